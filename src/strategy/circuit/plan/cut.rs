//! Cutting expressions loose: each column, aggregate, window function and subquery becomes a slot.

use super::lower::{EntryColumns, Lowerer};
use super::rel::{Leaf, SlotRel, Subquery};
use crate::pg::tree::node::slots::Slot;
use crate::pg::tree::node::{EntryKind, Link, Node, NodeKind, Query};
use crate::pg::{Kind, Relation, Type};

impl<'a> Lowerer<'a, '_> {
    /// An expression of level `at`.
    pub fn expr(&mut self, node: Node<'a>, at: usize) -> Node<'a> {
        self.maker.cut(node, &mut |part, depth| self.part(part, depth, at, &[]))
    }

    /// A call with its arguments cut.
    fn call(&mut self, node: Node<'a>, at: usize) -> Node<'a> {
        let mut is_inside = false;
        self.maker.cut(node, &mut |part, depth| {
            std::mem::replace(&mut is_inside, true).then(|| self.part(part, depth, at, &[]))?
        })
    }

    fn refused(&mut self, construct: &str, node: Node<'a>) -> Node<'a> {
        self.refuse(construct);
        self.maker.slot(self.lowered.new_slot(node.ty()), node.ty())
    }

    /// What stands for a part of a subquery of level `at` that PostgreSQL runs whole.
    pub fn outer_part(&mut self, part: Node<'a>, depth: u32, at: usize) -> Option<Node<'a>> {
        let is_outer = |node: Node| matches!(node.kind(), NodeKind::Column(up, ..) if up >= depth);
        match part.kind() {
            NodeKind::Column(up, entry, attribute) if up >= depth => {
                let level = (depth..up).try_fold(at, |level, _| self.levels[level].parent)?;
                Some(self.column_of(level, entry, attribute, part))
            }
            NodeKind::Aggregate(call) if call.levels_up >= depth => {
                Some(self.refused("an aggregate of an outer query", part))
            }
            NodeKind::Grouping(up) if up >= depth => Some(self.refused("GROUPING of an outer query", part)),
            NodeKind::Field(row) if row.ty().kind() == Kind::Record && is_outer(row) => {
                Some(self.refused("a field of an anonymous record", part))
            }
            _ => None,
        }
    }

    /// What stands for a part of an expression of level `at`. `link` has the columns of the subquery whose test it is in.
    pub fn part(&mut self, part: Node<'a>, depth: u32, at: usize, link: &[Slot]) -> Option<Node<'a>> {
        // Whether a grouping set makes a constant NULL depends on the version of the server.
        let grouping = self.levels[at].grouping.as_ref();
        let key = grouping
            .and_then(|(step, nodes)| Some(step.keys[nodes.iter().position(|key| key.same_as(part))?].1));
        let slot = match (key, part.kind()) {
            (Some(_), NodeKind::Constant) if self.levels[at].query.has_grouping_sets() => {
                return Some(self.refused("a constant in a grouping set", part));
            }
            (Some(slot), _) => slot,
            (_, NodeKind::SubqueryColumn(number)) => link[number - 1],
            (_, NodeKind::Aggregate(call)) if call.levels_up == 0 => self.aggregate(part, at),
            (_, NodeKind::Grouping(0)) => self.grouping(part, at),
            (_, NodeKind::Window(_)) => {
                let call = self.call(part, at);
                let known = self.levels[at]
                    .windows
                    .iter()
                    .find(|window| window.1.same_as(call))
                    .map(|window| window.0);
                known.unwrap_or_else(|| {
                    let slot = self.lowered.new_slot(part.ty());
                    self.levels[at].windows.push((slot, call));
                    slot
                })
            }
            (_, NodeKind::Subquery(link, query)) => return Some(self.linked(part, link, query, at)),
            _ => return self.outer_part(part, depth, at),
        };
        Some(self.maker.slot(slot, part.ty()))
    }

    fn aggregate(&mut self, node: Node<'a>, at: usize) -> Slot {
        let (mut step, keys) = self.levels[at].grouping.take().unwrap_or_default();
        let call = self.call(node, at);
        if call.aggregate_order().0.iter().any(|direct| !direct.slots().is_empty()) {
            self.refuse("an ordered-set aggregate whose direct arguments vary");
        }
        let known = step.aggregates.iter().find(|other| other.1.same_as(call)).map(|other| other.0);
        let slot = known.unwrap_or_else(|| self.lowered.new_slot(node.ty()));
        step.aggregates.extend(known.is_none().then_some((slot, call)));
        self.levels[at].grouping = Some((step, keys));
        slot
    }

    fn grouping(&mut self, node: Node<'a>, at: usize) -> Slot {
        let (query, slot) = (self.levels[at].query, self.lowered.new_slot(Type::INT4));
        let key_of =
            |position: usize| query.targets()[..position].iter().filter(|target| target.grouped).count();
        let arguments = query.grouping_arguments(node).into_iter().map(key_of).collect();
        self.levels[at].grouping.get_or_insert_default().0.groupings.push((slot, arguments));
        slot
    }

    /// The slot of an entry's column, which is of type `ty`.
    fn slot_of(&mut self, at: usize, entry: usize, attribute: i16, ty: Type) -> Option<Slot> {
        match self.levels[at].entries.get(&entry)? {
            EntryColumns::Slots(slots) => *slots.get(usize::try_from(attribute - 1).ok()?)?,
            &EntryColumns::Table(number) => {
                let fresh = self.lowered.new_slot(ty);
                let Leaf::Table(_, columns) = &mut self.lowered.leaves[number] else {
                    unreachable!("it is a table")
                };
                Some(*columns.entry(attribute).or_insert(fresh))
            }
        }
    }

    /// `rel`, which is an entry's, with a slot for its whole row if that is used. It is made below any outer join,
    /// which can then make it NULL.
    pub fn with_whole_row(&mut self, rel: SlotRel<'a>, entry: usize, at: usize) -> SlotRel<'a> {
        let (query, mut used) = (self.levels[at].query, None);
        query.node().contains(|part, depth| {
            if matches!(part.kind(), NodeKind::Column(up, own, 0) if own == entry && up + 1 == depth) {
                used = Some(part.ty());
            }
            used.is_some()
        });
        let Some(ty) = used.filter(|ty| ty.is_row()) else { return rel };
        let types: Vec<Option<Type>> = match (query.entry(entry).kind(), &self.levels[at].entries[&entry]) {
            (_, EntryColumns::Slots(slots)) => {
                slots.iter().map(|slot| slot.map(|slot| self.lowered.types[slot.index()])).collect()
            }
            (EntryKind::Relation { oid, .. }, _) => {
                Relation::open(oid).attributes.iter().map(|column| Some(column.as_ref()?.ty)).collect()
            }
            _ => return rel,
        };
        let field = |(attribute, ty): (i16, Option<Type>)| {
            Some(self.maker.slot(self.slot_of(at, entry, attribute, ty?)?, ty?))
        };
        let fields: Vec<_> = (1..).zip(types).map(field).collect();
        let (row, slot) =
            (self.maker.row(ty, &fields, &query.entry(entry).column_names()), self.lowered.new_slot(ty));
        self.levels[at].whole_rows.insert(entry, slot);
        rel.project(vec![(slot, row)])
    }

    fn column_of(&mut self, at: usize, entry: usize, attribute: i16, node: Node<'a>) -> Node<'a> {
        let level = &self.levels[at];
        let is_it = |key: &Node| matches!(key.kind(), NodeKind::Column(0, own, number) if (own, number) == (entry, attribute));
        if let Some((step, keys)) = &level.grouping
            && let Some(position) = keys.iter().position(is_it)
        {
            return self.maker.slot(step.keys[position].1, node.ty());
        }
        let position = usize::try_from(attribute - 1).ok();
        if let EntryKind::Aliases(aliases) = level.query.entry(entry).kind() {
            return match position.and_then(|position| aliases[position]) {
                Some(alias) => self.expr(alias, at),
                None => self.refused("a reference to a whole row", node),
            };
        }
        let slot = if attribute == 0 {
            level.whole_rows.get(&entry).copied()
        } else {
            self.slot_of(at, entry, attribute, node.ty())
        };
        let Some(slot) = slot else { return self.refused("a reference to a whole row", node) };
        let level = &mut self.levels[at];
        let Some((step, _)) = &mut level.grouping else { return self.maker.slot(slot, node.ty()) };
        let key = step.keys.iter().find(|key| key.0 == slot).map(|key| key.1);
        // A column that the table's primary key determines is one more key.
        if key.is_none()
            && !(level.query.has_dependent_columns() && step.sets.is_none() && node.ty().equality().is_some())
        {
            return self.refused("a column that is not grouped by", node);
        }
        step.keys.extend(key.is_none().then_some((slot, slot)));
        self.maker.slot(key.unwrap_or(slot), node.ty())
    }

    fn lazy(&mut self, ty: Type, subquery: Subquery<'a>) -> Node<'a> {
        let (Subquery::Exists(rel) | Subquery::Scalar(rel, _) | Subquery::Array(rel, _)) = &subquery;
        let (free, slot) = (self.lowered.usage(rel).free(), self.lowered.new_slot(ty));
        self.lowered.subqueries.insert(slot, (subquery, free));
        self.maker.slot(slot, ty)
    }

    fn linked(&mut self, node: Node<'a>, link: Link<'a>, query: Query<'a>, at: usize) -> Node<'a> {
        if node.compares_row_with_subquery() {
            return self.refused("a comparison of a row with a subquery", node);
        }
        let ((rel, columns), maker) = (self.subquery(query, at), self.maker);
        let (test, is_all) = match link {
            Link::Exists => return self.lazy(Type::BOOL, Subquery::Exists(rel)),
            Link::Scalar => return self.lazy(node.ty(), Subquery::Scalar(rel, columns[0])),
            Link::Array => return self.lazy(node.ty(), Subquery::Array(rel, columns[0])),
            Link::Any(test) => (test, false),
            Link::All(test) => (test, true),
        };
        // `ALL` is the negation of `ANY` of the negated test.
        let negated = |node| if is_all { maker.not(node) } else { node };
        let test = negated(maker.cut(test, &mut |part, depth| self.part(part, depth, at, &columns)));
        let mut exists =
            |test| self.lazy(Type::BOOL, Subquery::Exists(SlotRel::Join(vec![rel.clone()], vec![test])));
        negated(maker.three_valued(exists(test), exists(maker.is_not_false(test))))
    }
}
