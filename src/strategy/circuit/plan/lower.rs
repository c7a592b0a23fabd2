//! From an analysed tree to operators over slots: its levels and their clauses.

use std::rc::Rc;

use super::recursion::OpenRecursion;
use super::rel::{GroupStep, Leaf, MergeStep, SlotQuery, SlotRel, TopStep, WindowStep};
use crate::pg::base::watch;
use crate::pg::tree::node::slots::{NodeMaker, Slot};
use crate::pg::tree::node::{
    EntryKind, FromItem, FromKind, JoinKind, Node, NodeKind, Query, SetItem, SetKind, SetOperator,
};
use crate::pg::{Oid, Type};
use crate::query::algebra::{Obstacle, Table};

/// The most full joins in one query. Each has its inputs twice.
const MAX_FULL_JOINS: usize = 8;

/// Where the columns of a range table entry are.
#[derive(Clone)]
pub enum EntryColumns {
    /// In this one of `SlotQuery::leaves`, which is a table.
    Table(usize),
    /// In these slots, by attribute. A dropped column has none.
    Slots(Vec<Option<Slot>>),
}

pub struct QueryLevel<'a> {
    pub query: Query<'a>,
    pub parent: Option<usize>,
    pub entries: hashbrown::HashMap<usize, EntryColumns>,
    /// The slot of each entry whose whole row is used.
    pub whole_rows: hashbrown::HashMap<usize, Slot>,
    /// While expressions above the grouping step are lowered: that step, and the expression of each of its keys.
    pub grouping: Option<(GroupStep<'a>, Vec<Node<'a>>)>,
    /// The window functions that were met, each with its slot.
    pub windows: Vec<(Slot, Node<'a>)>,
}

/// Rows, and the slots of the select list.
pub type Selected<'a> = (SlotRel<'a>, Vec<Slot>);

/// What the outermost level leaves out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Skipped {
    Nothing,
    /// `ORDER BY`, `LIMIT` and `OFFSET`.
    Paging,
    /// Those, and a plain `DISTINCT`.
    PagingAndDistinct,
}

pub struct Lowerer<'a, 'f> {
    pub maker: NodeMaker<'a>,
    /// Whether a relation's rows, with or without its children's, may differ between repairs.
    tracked: &'f dyn Fn(Oid, bool) -> bool,
    pub lowered: SlotQuery<'a>,
    pub levels: Vec<QueryLevel<'a>>,
    /// All levels of the tree, and those among them that have become `SlotQuery::shared`.
    all: Vec<Query<'a>>,
    shared: Vec<(Query<'a>, usize)>,
    pub recursions: Vec<OpenRecursion>,
    full_joins: usize,
    /// The first obstacle. Lowering goes on after one, but its result is thrown away.
    obstacle: Option<Obstacle>,
}

/// Lowers a tree that has no parameters, and whose views and `WITH` queries are expanded.
pub fn lower<'a>(
    root: Query<'a>,
    skipped: Skipped,
    maker: NodeMaker<'a>,
    tracked: &dyn Fn(Oid, bool) -> bool,
) -> Result<(SlotQuery<'a>, Selected<'a>), Obstacle> {
    let (lowered, levels, shared) = Default::default();
    let mut lowerer = Lowerer {
        maker,
        tracked,
        lowered,
        levels,
        all: root.levels(),
        shared,
        recursions: Vec::new(),
        full_joins: 0,
        obstacle: None,
    };
    let selected = maker.within(|| lowerer.level(root, None, skipped));
    lowerer.obstacle.map_or(Ok((lowerer.lowered, selected)), Err)
}

impl<'a> Lowerer<'a, '_> {
    pub fn refuse(&mut self, construct: &str) {
        self.obstacle.get_or_insert_with(|| Obstacle::new(construct));
    }

    fn slots_for(&mut self, query: Query) -> Vec<Slot> {
        query.columns().iter().map(|column| self.lowered.new_slot(column.ty)).collect()
    }

    fn leaf(&mut self, leaf: Leaf<'a>) -> SlotRel<'a> {
        self.lowered.leaves.push(leaf);
        SlotRel::Leaf(self.lowered.leaves.len() - 1)
    }

    fn whole(&mut self, query: Query<'a>) -> Selected<'a> {
        let slots = self.slots_for(query);
        (self.leaf(Leaf::Query(query, slots.clone())), slots)
    }

    /// A subquery of level `parent`, with its visible columns.
    pub fn subquery(&mut self, query: Query<'a>, parent: usize) -> Selected<'a> {
        let (node, width) = (query.node(), query.columns().len());
        let is_in_step = self.reads_last_round(query);
        if !is_in_step && !node.relations().into_iter().any(|(oid, only)| (self.tracked)(oid, only)) {
            let query = self.maker.cut_query(query, &mut |part, depth| self.outer_part(part, depth, parent));
            return self.whole(query);
        }
        let is_shared = !is_in_step
            && !node.uses_outer_levels()
            && query.levels().into_iter().any(Query::is_grouped)
            && self.all.iter().filter(|other| other.node().same_as(node)).count() > 1;
        if let Some(&(_, number)) = self.shared.iter().find(|other| is_shared && other.0.node().same_as(node))
        {
            let slots = self.slots_for(query);
            return (SlotRel::Shared(number, slots.clone()), slots);
        }
        let (rel, mut slots) = self.level(query, Some(parent), Skipped::Nothing);
        slots.truncate(width);
        if !is_shared {
            return (rel, slots);
        }
        self.shared.push((query, self.lowered.shared.len()));
        self.lowered.shared.push((rel, slots));
        self.subquery(query, parent)
    }

    /// Adds a level, and returns its number.
    pub fn enter(&mut self, query: Query<'a>, parent: Option<usize>) -> usize {
        watch::check_depth();
        self.levels.push(QueryLevel {
            query,
            parent,
            entries: Default::default(),
            whole_rows: Default::default(),
            grouping: None,
            windows: Vec::new(),
        });
        self.levels.len() - 1
    }

    fn level(&mut self, query: Query<'a>, parent: Option<usize>, skipped: Skipped) -> Selected<'a> {
        let at = self.enter(query, parent);
        let (mut rel, slots) = match query.set_operations() {
            Some(item) => self.set(item, at),
            None => self.select(query, at),
        };
        let order: Vec<_> = query.order().into_iter().map(|key| (slots[key.column], key)).collect();
        let keys: Vec<Slot> = query.distinct_keys().into_iter().map(|column| slots[column]).collect();
        if query.is_distinct_on() {
            let order = order.iter().copied().filter(|key| !keys.contains(&key.0)).collect();
            let step = TopStep { partition: Some(keys), order, limit: None, offset: None, with_ties: false };
            rel = SlotRel::Top(Box::new(rel), Rc::new(step));
        } else if query.is_distinct() && skipped != Skipped::PagingAndDistinct {
            rel = SlotRel::Merge(Box::new(rel), Rc::new(MergeStep { columns: keys, sides: None }));
        }
        if skipped == Skipped::Nothing && (!order.is_empty() || query.limit().or(query.offset()).is_some()) {
            let [limit, offset] =
                [query.limit(), query.offset()].map(|count| count.map(|node| self.expr(node, at)));
            let step = TopStep { partition: None, order, limit, offset, with_ties: query.with_ties() };
            rel = SlotRel::Top(Box::new(rel), Rc::new(step));
        }
        (rel, slots)
    }

    /// The slot for `cut`, which was cut from `original`: the one that it is, or a new one among `columns`.
    fn column(&mut self, original: Node<'a>, cut: Node<'a>, columns: &mut Vec<(Slot, Node<'a>)>) -> Slot {
        let is_outer = original.contains(|part, _| matches!(part.kind(), NodeKind::Column(1.., ..)));
        let is_own = |slot: &Slot| {
            !is_outer
                && !self.lowered.subqueries.contains_key(slot)
                && self.lowered.types[slot.index()] == cut.ty()
        };
        cut.slot().filter(is_own).unwrap_or_else(|| {
            columns.push((self.lowered.new_slot(cut.ty()), cut));
            columns[columns.len() - 1].0
        })
    }

    /// Starts the level's grouping step, and returns `rel` with its keys.
    fn start_grouping(&mut self, rel: SlotRel<'a>, at: usize) -> SlotRel<'a> {
        let query = self.levels[at].query;
        let (targets, mut step, mut nodes, mut columns) =
            (query.targets(), GroupStep::default(), Vec::new(), Vec::new());
        let grouped: Vec<usize> = (0..targets.len()).filter(|&position| targets[position].grouped).collect();
        let mut cuts = Vec::new();
        for node in grouped.iter().map(|&position| targets[position].node) {
            let cut = self.expr(node, at);
            if cut.returns_set() {
                self.refuse("a set-returning function in GROUP BY");
            }
            // Which of the two a mention then stands for depends on the version of the server.
            if query.has_grouping_sets() && cuts.iter().any(|other: &Node| other.same_as(cut)) {
                self.refuse("one expression twice in grouping sets");
            }
            cuts.push(cut);
            let slot = self.column(node, cut, &mut columns);
            step.keys
                .push((slot, if query.has_grouping_sets() { self.lowered.new_slot(cut.ty()) } else { slot }));
            nodes.push(node);
        }
        let key_of = |position| grouped.partition_point(|&other| other < position);
        let sets =
            || query.grouping_sets().into_iter().map(|set| set.into_iter().map(key_of).collect()).collect();
        step.sets = query.has_grouping_sets().then(sets);
        self.levels[at].grouping = Some((step, nodes));
        rel.project(columns)
    }

    fn select(&mut self, query: Query<'a>, at: usize) -> Selected<'a> {
        let (mut rel, targets) = (self.from(query.from(), at), query.targets());
        if query.is_grouped() {
            rel = self.start_grouping(rel, at);
        }
        let having = query.having().map(|node| self.expr(node, at));
        let cuts: Vec<Node> = targets.iter().map(|target| self.expr(target.node, at)).collect();
        if let Some((step, _)) = self.levels[at].grouping.take() {
            rel = SlotRel::Group(Box::new(rel), Rc::new(step)).filter(Vec::from_iter(having));
        }

        // What is computed before the window functions, after them, and last by set-returning functions.
        let (windows, mut stages) =
            (std::mem::take(&mut self.levels[at].windows), [Vec::new(), Vec::new(), Vec::new()]);
        let mut slots = Vec::new();
        for (target, &cut) in targets.iter().zip(&cuts) {
            let has_window = windows.iter().any(|window| self.lowered.reads(cut).contains(&window.0));
            let stage = if query.returns_sets() && cut.returns_set() { 2 } else { usize::from(has_window) };
            slots.push(self.column(target.node, cut, &mut stages[stage]));
        }
        let [before, after, sets] = stages;
        rel = rel.project(before);
        for (slot, call) in windows {
            let window = query.window(call);
            let partition: Vec<Slot> = window.partition.iter().map(|&column| slots[column]).collect();
            let order: Vec<_> = window.order.iter().map(|&key| (slots[key.column], key)).collect();
            let is_key = |slot| partition.contains(&slot) || order.iter().any(|key| key.0 == slot);
            if !window.is_fixed || sets.iter().any(|set| is_key(set.0)) {
                self.refuse("a window that is not the same for all rows");
            }
            rel = SlotRel::Window(
                Box::new(rel),
                Rc::new(WindowStep { slot, call, level: query, partition, order }),
            );
        }
        rel = rel.project(after);
        if !sets.is_empty() {
            let (columns, calls): (Vec<_>, Vec<_>) = sets.into_iter().unzip();
            rel = SlotRel::Join(
                vec![rel, self.leaf(Leaf::Query(self.maker.select(&calls), columns))],
                Vec::new(),
            );
        }
        (rel, slots)
    }

    fn from(&mut self, item: FromItem<'a>, at: usize) -> SlotRel<'a> {
        watch::check_depth();
        let (kind, left, right, condition) = match item.kind() {
            FromKind::Entry(number) => {
                let rel = self.entry(number, at);
                return self.with_whole_row(rel, number, at);
            }
            FromKind::List(items, condition) => {
                let inputs = items.into_iter().map(|item| self.from(item, at)).collect();
                return SlotRel::Join(inputs, Vec::from_iter(condition.map(|node| self.expr(node, at))));
            }
            FromKind::Join(kind, left, right, condition) => {
                (kind, self.from(left, at), self.from(right, at), condition)
            }
        };
        let conditions = Vec::from_iter(condition.map(|node| self.expr(node, at)));
        let outer = |kept: &SlotRel<'a>, padded: &SlotRel<'a>, only_padding| {
            let matches = SlotRel::Join(vec![padded.clone()], conditions.clone());
            SlotRel::Join(vec![kept.clone(), SlotRel::Padded(Box::new(matches), only_padding)], Vec::new())
        };
        match kind {
            JoinKind::Inner => SlotRel::Join(vec![left, right], conditions),
            JoinKind::Left => outer(&left, &right, false),
            JoinKind::Right => outer(&right, &left, false),
            JoinKind::Full if self.full_joins < MAX_FULL_JOINS => {
                self.full_joins += 1;
                SlotRel::Concat(vec![outer(&left, &right, false), outer(&right, &left, true)])
            }
            JoinKind::Full => {
                self.refuse("so many full joins");
                left
            }
        }
    }

    fn entry(&mut self, number: usize, at: usize) -> SlotRel<'a> {
        let entry = self.levels[at].query.entry(number);
        let (rel, slots) = match entry.kind() {
            EntryKind::Relation { oid, only, sample } => {
                if sample.is_some() {
                    self.refuse("TABLESAMPLE");
                }
                self.levels[at].entries.insert(number, EntryColumns::Table(self.lowered.leaves.len()));
                let (reader, tracked) = (self.levels[at].query.reader(entry), (self.tracked)(oid, only));
                return self.leaf(Leaf::Table(
                    Table { oid, only, reader, tracked, columns: Vec::new() },
                    Default::default(),
                ));
            }
            EntryKind::Subquery(query) => self.subquery(query, at),
            EntryKind::Computed => {
                let query = self.maker.cut_entry(entry, &mut |part, depth| self.part(part, depth, at, &[]));
                self.whole(query)
            }
            // Every other WITH query has been inlined.
            _ => self.recursive_entry(entry, at).unwrap_or_else(|| {
                self.refuse("recursive WITH");
                (SlotRel::Join(Vec::new(), Vec::new()), Vec::new())
            }),
        };
        let mut remaining = slots.into_iter();
        let columns = entry
            .column_names()
            .into_iter()
            .map(|name| if name.is_empty() { None } else { remaining.next() });
        self.levels[at].entries.insert(number, EntryColumns::Slots(columns.collect()));
        if entry.is_barrier() { SlotRel::Barrier(Box::new(rel)) } else { rel }
    }

    /// An operand of a set operation, which fills its `columns`, and `more` slots.
    pub fn operand(
        &mut self,
        item: SetItem<'a>,
        at: usize,
        columns: &[Slot],
        more: Vec<(Slot, Node<'a>)>,
    ) -> SlotRel<'a> {
        let (rel, slots) = self.set(item, at);
        let type_of = |slot: Slot| self.lowered.types[slot.index()];
        let cast = |(&column, slot): (&Slot, Slot)| {
            (column, self.maker.cast(self.maker.slot(slot, type_of(slot)), type_of(column)))
        };
        rel.project(columns.iter().zip(slots).map(cast).chain(more).collect())
    }

    fn set(&mut self, item: SetItem<'a>, at: usize) -> Selected<'a> {
        watch::check_depth();
        let (operator, all, operands, types) = match item.kind() {
            SetKind::Operation(operator, all, operands, types) => (operator, all, operands, types),
            SetKind::Entry(number) => match self.levels[at].query.entry(number).kind() {
                EntryKind::Subquery(query) => return self.subquery(query, at),
                _ => unreachable!("an operand of a set operation is a subquery"),
            },
        };
        let columns: Vec<Slot> = types.iter().map(|&ty| self.lowered.new_slot(ty)).collect();
        let side = (operator != SetOperator::Union).then(|| self.lowered.new_slot(Type::BOOL));
        let mut branches = Vec::new();
        for (operand, is_left) in operands.into_iter().zip([true, false]) {
            let side = Vec::from_iter(side.map(|side| (side, self.maker.boolean(is_left))));
            branches.push(self.operand(operand, at, &columns, side));
        }
        let (rel, sides) = (SlotRel::Concat(branches), side.map(|side| (operator, all, side)));
        let step = MergeStep { columns: columns.clone(), sides };
        (if all && sides.is_none() { rel } else { SlotRel::Merge(Box::new(rel), Rc::new(step)) }, columns)
    }
}
