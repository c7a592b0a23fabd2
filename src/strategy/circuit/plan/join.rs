//! Planning joins. PostgreSQL joins the tables that conditions connect, in one statement. The other inputs are
//! joined to those here, by hashing.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use super::compile::{Carried, Compiler, Operator};
use super::expr::SlotExpr;
use super::rel::{Leaf, SlotRel, SlotUsage, Slots};
use crate::pg::base::watch;
use crate::pg::run::statement::{Plan, Statement};
use crate::pg::schema::relation;
use crate::pg::tree::node::slots::Slot;
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::{Sql, Test, Tree, Type};
use crate::query::algebra::Obstacle;
use crate::query::{Address, Source};
use crate::strategy::circuit::rows::HashedRows;

/// A grouping is taken to leave a tenth of its rows, but no fewer than this.
const FEW_ROWS: f64 = 1000.0;

/// A statement. Its first columns fill slots, and the others say where its stored rows are.
pub struct Scan<'a> {
    pub statement: Statement,
    plan: OnceCell<Rc<Plan>>,
    pub parameters: Vec<SlotExpr<'a>>,
    pub columns: Vec<Slot>,
    pub addresses: Vec<Address<usize>>,
}

impl Scan<'_> {
    /// Its plan for any arguments.
    pub fn plan(&self) -> &Rc<Plan> {
        self.plan.get_or_init(|| self.statement.general_plan())
    }
}

/// An equality between an input's rows and the slots that are filled before it.
pub struct HashKey<'a> {
    pub inner: SlotExpr<'a>,
    pub outer: SlotExpr<'a>,
    pub ty: Type,
    /// The whole condition, for the values that cannot be hashed.
    pub test: SlotExpr<'a>,
    /// Whether a NULL on either side passes, as it does in `NOT IN`. Such a key is the only one.
    pub passes_null: bool,
}

/// An input that is read once, and then looked into for each row before it.
pub struct Lookup<'a> {
    pub carried: Carried,
    pub keys: Vec<HashKey<'a>>,
    pub rows: OnceCell<HashedRows>,
}

/// One input of a join, with the conditions that can be tested once it has a row.
pub struct JoinStep<'a> {
    pub input: Operator<'a>,
    /// Without this, the input is run for each row before it.
    pub lookup: Option<Lookup<'a>>,
    /// The input with the step's conditions in its statement, and what has been spent on that.
    pub narrowed: Option<(Scan<'a>, Cell<f64>)>,
    pub filters: Vec<SlotExpr<'a>>,
}

/// Leaves that are joined by one statement, or one other input.
#[derive(Default)]
struct Part<'a> {
    rels: Vec<SlotRel<'a>>,
    /// For a statement, its conditions.
    conditions: Option<Vec<Node<'a>>>,
    usage: SlotUsage,
}

fn conjuncts<'a>(node: Node<'a>, found: &mut Vec<Node<'a>>) {
    watch::check_depth();
    match node.kind() {
        NodeKind::And(parts) => parts.into_iter().for_each(|part| conjuncts(part, found)),
        _ => found.push(node),
    }
}

fn flatten<'a>(rel: SlotRel<'a>, inputs: &mut Vec<SlotRel<'a>>, conditions: &mut Vec<Node<'a>>) {
    watch::check_depth();
    let SlotRel::Join(own, nodes) = rel else { return inputs.push(rel) };
    own.into_iter().for_each(|input| flatten(input, inputs, conditions));
    nodes.into_iter().for_each(|node| conjuncts(node, conditions));
}

impl Operator<'_> {
    fn rows(&self) -> f64 {
        match self {
            Self::Scan(scan) => scan.plan().rows(),
            Self::Join(steps) => steps.iter().map(|step| step.input.rows()).fold(1.0, f64::max),
            Self::Concat(inputs) => inputs.iter().map(Self::rows).sum(),
            Self::Group(_, plan) if plan.keys.is_empty() => 1.0,
            Self::Group(input, _) | Self::Top(input, _) => {
                let rows = input.rows();
                rows.min(FEW_ROWS.max(rows / 10.0))
            }
            Self::Project(input, _) | Self::Window(input, _) | Self::Merge(input, ..) => input.rows(),
            Self::Shared(shared, _) => shared.operator.rows(),
            Self::Padded(..) => 1.0,
            Self::Recursion(plan) => plan.seed.rows().max(FEW_ROWS),
            // It goes first, so that the other inputs are hashed once for all rounds.
            Self::LastRound(..) => f64::MAX,
        }
    }
}

impl<'a> Compiler<'a, '_> {
    /// Moves a condition over the slots of `rel` into it, where it then meets fewer rows. False if it cannot.
    fn push_down(&self, rel: &mut SlotRel<'a>, mut node: Node<'a>, reads: &Slots) -> bool {
        let is_plain = self.respects_equality(node);
        let within = |slots: &[Slot]| is_plain && reads.iter().all(|slot| slots.contains(slot));
        let input = match rel {
            SlotRel::Concat(inputs) => {
                inputs.iter_mut().for_each(|input| *input = input.clone().filter(vec![node]));
                return true;
            }
            SlotRel::Project(input, columns) => {
                let value =
                    |slot: Slot| columns.iter().find(|column| column.0 == slot).map(|column| column.1);
                let fits = |value: Node, ty: Type| {
                    !self.lowered.has_subquery(value) && value.ty().collation == ty.collation
                };
                if !node.slots().into_iter().all(|(slot, ty)| value(slot).is_none_or(|value| fits(value, ty)))
                {
                    return false;
                }
                node = self.maker.cut(node, &mut |part, _| value(part.slot()?));
                input
            }
            SlotRel::Group(input, step)
                if step.sets.is_none() && within(&Vec::from_iter(step.keys.iter().map(|key| key.0))) =>
            {
                input
            }
            SlotRel::Window(input, step) if within(&step.partition) => input,
            SlotRel::Top(input, step)
                if step.partition.as_deref().map_or(step.limit.or(step.offset).is_none(), within) =>
            {
                input
            }
            SlotRel::Merge(input, _) if is_plain => input,
            _ => return false,
        };
        **input = std::mem::replace(&mut **input, SlotRel::Concat(Vec::new())).filter(vec![node]);
        true
    }

    /// Whether a condition says the same of equal values, so that it keeps or drops a whole bucket.
    fn respects_equality(&self, node: Node<'a>) -> bool {
        let compares = |(_, ty, operands): (Test, Type, [Node; 2])| {
            let is_direct = |operand: &Node| {
                operand.slots().is_empty()
                    || operand.slot().is_some() && operand.ty().collation == ty.collation
            };
            operands.iter().all(is_direct)
        };
        self.comparison(node).is_some_and(compares) || node.slots().values().all(|ty| ty.has_one_spelling())
    }

    /// Sorts the inputs into parts, which take the conditions that they can test alone.
    fn parts(&self, inputs: Vec<SlotRel<'a>>, conditions: &mut Vec<Node<'a>>) -> Vec<Part<'a>> {
        let part = |rel: SlotRel<'a>| {
            let usage = self.lowered.usage(&rel);
            Part { conditions: matches!(rel, SlotRel::Leaf(_)).then(Vec::new), rels: vec![rel], usage }
        };
        let mut parts: Vec<Part> = inputs.into_iter().map(part).collect();
        conditions.retain(|&node| {
            let reads = self.lowered.reads(node);
            let mut touched: Vec<usize> =
                (0..parts.len()).filter(|&at| !parts[at].usage.filled.is_disjoint(&reads)).collect();
            let is_covered =
                reads.iter().all(|slot| touched.iter().any(|&at| parts[at].usage.filled.contains(slot)));
            if self.lowered.has_subquery(node) || !is_covered || touched.is_empty() {
                return true;
            }
            if !touched.iter().all(|&at| parts[at].conditions.is_some() && parts[at].usage.free().is_empty())
            {
                return !(touched.len() == 1 && self.push_down(&mut parts[touched[0]].rels[0], node, &reads));
            }
            let first = touched.remove(0);
            for other in touched.into_iter().rev() {
                let Part { rels, conditions, usage } = parts.remove(other);
                parts[first].rels.extend(rels);
                parts[first].conditions.iter_mut().for_each(|own| own.extend(conditions.iter().flatten()));
                parts[first].usage.filled.extend(usage.filled);
            }
            parts[first].conditions.iter_mut().for_each(|own| own.push(node));
            false
        });
        parts
    }

    /// A query for the `used` columns of a leaf that is a table, the slots that it fills, and those of the address.
    fn read_table(&mut self, leaf: usize, used: &Slots) -> Option<(Tree, Vec<Slot>, Option<Address<Slot>>)> {
        let Leaf::Table(table, columns) = &self.lowered.leaves[leaf] else { return None };
        let (scope, columns) =
            (&self.analysis.scope, columns.iter().filter(|column| used.contains(column.1)));
        let (source, name) = (scope.source(table), |attribute| {
            Source::column("t", &relation::attribute_name(table.oid, attribute))
        });
        let (mut list, mut slots): (Vec<_>, Vec<_>) =
            columns.map(|(&attribute, &slot)| (name(attribute), slot)).unzip();
        let address = table.tracked.then(|| source.address_of("t").select(&mut list));
        let tree =
            Sql::new(format!("SELECT {} FROM {} t", list.join(", "), source.from)).analyse(self.stores);
        slots.extend(
            tree.root().columns()[slots.len()..].iter().map(|column| self.lowered.new_slot(column.ty)),
        );
        let address = address.map(|address| address.map(|&position| slots[position]));
        Some((tree, slots, address))
    }

    fn scan(
        &mut self,
        rels: &[SlotRel<'a>],
        conditions: &[Node<'a>],
        needed: &Slots,
    ) -> Result<Scan<'a>, Obstacle> {
        let used: Slots = conditions
            .iter()
            .flat_map(|node| node.slots().into_keys())
            .chain(needed.iter().copied())
            .collect();
        let leaves: Vec<usize> = rels
            .iter()
            .filter_map(|rel| if let &SlotRel::Leaf(number) = rel { Some(number) } else { None })
            .collect();
        let tables: Vec<_> = leaves.iter().filter_map(|&leaf| self.read_table(leaf, &used)).collect();
        let mut items: Vec<_> = tables.iter().map(|table| (table.0.root(), table.1.clone())).collect();
        for &leaf in &leaves {
            if let Leaf::Query(query, slots) = &self.lowered.leaves[leaf] {
                items.push((*query, slots.clone()));
            }
        }
        let columns: Vec<Slot> =
            items.iter().flat_map(|item| &item.1).copied().filter(|slot| needed.contains(slot)).collect();
        let mut outputs = columns.clone();
        let mut place = |&slot: &Slot| {
            outputs.push(slot);
            outputs.len() - 1
        };
        let addresses = tables
            .iter()
            .filter_map(|table| table.2.as_ref())
            .map(|address| address.map(&mut place))
            .collect();
        let (tree, parameters) = Tree::join(&items, conditions, &outputs);
        let parameters =
            self.slot_exprs(&Vec::from_iter(parameters.into_iter().zip(tree.parameters.iter().copied())))?;
        Ok(Scan {
            statement: Statement::new(tree, &self.analysis.text),
            plan: OnceCell::new(),
            parameters,
            columns,
            addresses,
        })
    }

    /// The sides of an equality between `own` slots and others: the inner one, the outer one and their type. And
    /// whether NULL passes.
    fn equality(&self, node: Node<'a>, own: &Slots) -> Option<([Node<'a>; 2], Type, bool)> {
        let inner = node.unless_false();
        let (compared, wanted) = match inner.unwrap_or(node).kind() {
            NodeKind::Not(compared) => (compared, Test::Unequal),
            _ => (inner.unwrap_or(node), Test::Equal),
        };
        let (_, ty, [left, right]) = self.comparison(compared).filter(|found| found.0 == wanted)?;
        let fits = |&[inner, outer]: &[Node; 2]| {
            let reads = self.lowered.reads(inner);
            !reads.is_empty()
                && reads.is_subset(own)
                && !self.lowered.has_subquery(inner)
                && self.lowered.reads(outer).is_disjoint(own)
        };
        Some(([[left, right], [right, left]].into_iter().find(fits)?, ty, inner.is_some()))
    }

    pub(super) fn join(&mut self, rel: SlotRel<'a>, needed: &Slots) -> Result<Operator<'a>, Obstacle> {
        let (SlotUsage { filled, read }, mut inputs, mut conditions) =
            (self.lowered.usage(&rel), Vec::new(), Vec::new());
        let runs_again = !read.is_subset(&filled);
        flatten(rel, &mut inputs, &mut conditions);
        let parts = self.parts(inputs, &mut conditions);
        let mut needed = needed.clone();
        needed.extend(conditions.iter().flat_map(|&node| self.lowered.reads(node)));
        needed.extend(parts.iter().flat_map(|part| part.usage.free()));
        let mut waiting = Vec::new();
        for part in parts {
            let input = match &part.conditions {
                Some(own) => Operator::Scan(Rc::new(self.scan(&part.rels, own, &needed)?)),
                None => self.compile(part.rels[0].clone(), &needed)?,
            };
            waiting.push((part, input));
        }
        if waiting.is_empty() {
            waiting.push((Part::default(), Operator::Join(Vec::new())));
        }
        let (mut steps, mut unfilled) = (Vec::new(), filled.clone());
        while !waiting.is_empty() {
            let (part, input) =
                waiting.remove(self.next_part(&waiting, &conditions, &unfilled, steps.is_empty()));
            unfilled.retain(|slot| !part.usage.filled.contains(slot));
            // A subquery that runs for each row waits until the joins have dropped all that they can.
            let is_ready = |node: &mut Node<'a>| {
                let is_costly = |slot: &Slot| {
                    self.lowered.subqueries.get(slot).is_some_and(|subquery| !subquery.1.is_disjoint(&filled))
                };
                waiting.is_empty()
                    || self.lowered.reads(*node).is_disjoint(&unfilled) && !node.slots().keys().any(is_costly)
            };
            let mut ready: Vec<Node> = conditions.extract_if(.., is_ready).collect();
            ready.sort_by_key(|&node| self.lowered.has_subquery(node));
            let is_kept = part.usage.free().is_empty() && (runs_again || !steps.is_empty());
            steps.push(self.step(&part, input, ready, is_kept, &needed)?);
        }
        Ok(Operator::Join(steps))
    }

    /// The part to join next: one with an equality to what is there, else the largest at first and the smallest later.
    fn next_part(
        &self,
        waiting: &[(Part<'a>, Operator<'a>)],
        conditions: &[Node<'a>],
        unfilled: &Slots,
        is_first: bool,
    ) -> usize {
        let merit = |(part, input): &(Part<'a>, Operator<'a>)| {
            let is_key = |&node: &Node<'a>| {
                self.equality(node, &part.usage.filled).is_some_and(|(sides, ..)| {
                    let outer = self.lowered.reads(sides[1]);
                    !outer.is_empty() && outer.is_disjoint(unfilled)
                })
            };
            let rows = if waiting.len() == 1 { 1.0 } else { input.rows() };
            match () {
                () if !part.usage.free().is_disjoint(unfilled) => (0, 0.0),
                () if conditions.iter().any(is_key) => (3, -rows),
                () if !is_first && !part.usage.free().is_empty() => (2, -rows),
                () => (1, if is_first { rows } else { -rows }),
            }
        };
        let merits = waiting.iter().map(merit).enumerate().rev();
        merits
            .max_by(|(_, one), (_, other)| one.0.cmp(&other.0).then(one.1.total_cmp(&other.1)))
            .map_or(0, |best| best.0)
    }

    fn step(
        &mut self,
        part: &Part<'a>,
        input: Operator<'a>,
        mut conditions: Vec<Node<'a>>,
        is_kept: bool,
        needed: &Slots,
    ) -> Result<JoinStep<'a>, Obstacle> {
        let own = &part.usage.filled;
        let can_narrow = |node: &Node<'a>| {
            let slots = node.slots();
            let mut subqueries = slots.keys().filter_map(|slot| self.lowered.subqueries.get(slot));
            slots.keys().any(|slot| own.contains(slot))
                && subqueries.all(|subquery| subquery.1.is_disjoint(own))
        };
        let more: Vec<Node> = conditions.iter().copied().filter(can_narrow).collect();
        let narrowed =
            match part.conditions.as_ref().filter(|_| !more.is_empty() && part.usage.free().is_empty()) {
                Some(known) => {
                    Some((self.scan(&part.rels, &[&known[..], &more].concat(), needed)?, Cell::new(0.0)))
                }
                None => None,
            };
        let mut lookup = is_kept.then(|| Lookup {
            carried: self.carried(needed & own),
            keys: Vec::new(),
            rows: OnceCell::new(),
        });
        if let Some(Lookup { keys, .. }) = &mut lookup {
            for node in std::mem::take(&mut conditions) {
                match self
                    .equality(node, own)
                    .filter(|key| keys.iter().all(|other| !other.passes_null && !key.2))
                {
                    Some(([inner, outer], ty, passes_null)) => {
                        let (inner, outer, test) = (self.expr(inner)?, self.expr(outer)?, self.expr(node)?);
                        keys.push(HashKey { inner, outer, ty, test, passes_null });
                    }
                    None => conditions.push(node),
                }
            }
        }
        Ok(JoinStep { input, lookup, narrowed, filters: self.exprs(conditions)? })
    }
}
