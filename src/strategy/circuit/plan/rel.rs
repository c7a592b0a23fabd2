//! A query as operators over slots. Its expressions are the analysed ones, with a slot for each column,
//! aggregate, window function and subquery.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use crate::pg::Type;
use crate::pg::base::watch;
use crate::pg::datum::sort::SortKey;
use crate::pg::tree::node::slots::Slot;
use crate::pg::tree::node::{Node, Query, SetOperator};
use crate::query::algebra::Table;

pub type Slots = BTreeSet<Slot>;

/// What PostgreSQL reads for us.
pub enum Leaf<'a> {
    /// A table or view, and the slot of each column that is used.
    Table(Table, BTreeMap<i16, Slot>),
    /// A query that reads no row that may be in a conflict, and the slots of its columns.
    Query(Query<'a>, Vec<Slot>),
}

/// A bag of rows, each of which fills some slots. It may use slots that are filled around it.
#[derive(Clone)]
pub enum SlotRel<'a> {
    /// One of `SlotQuery::leaves`.
    Leaf(usize),
    /// The combinations of rows that meet all conditions. An input may use the slots of those before it.
    Join(Vec<Self>, Vec<Node<'a>>),
    /// The rows, or one row of NULLs if there are none. If true, only that row.
    Padded(Box<Self>, bool),
    /// The rows of each, which all fill the same slots.
    Concat(Vec<Self>),
    /// Fills more slots.
    Project(Box<Self>, Vec<(Slot, Node<'a>)>),
    Group(Box<Self>, Rc<GroupStep<'a>>),
    Window(Box<Self>, Rc<WindowStep<'a>>),
    Top(Box<Self>, Rc<TopStep<'a>>),
    Merge(Box<Self>, Rc<MergeStep>),
    /// One of `SlotQuery::shared`, with its columns in these slots.
    Shared(usize, Vec<Slot>),
    /// A recursive `WITH`: its first term, and its step. Both fill its columns.
    Recursion(Box<[Self; 2]>, Rc<RecursionStep>),
    /// In the step of the recursion with this `round`, the rows of the round before, in these slots.
    LastRound(Slot, Vec<Slot>),
    /// No condition from outside may be evaluated inside.
    Barrier(Box<Self>),
}

#[derive(Default)]
pub struct GroupStep<'a> {
    /// Each key's slot in the input, and in the result. Without grouping sets those are the same.
    pub keys: Vec<(Slot, Slot)>,
    /// The grouping sets, by positions in `keys`; `None` for the one set of all keys.
    pub sets: Option<Vec<Vec<usize>>>,
    pub aggregates: Vec<(Slot, Node<'a>)>,
    /// Each `GROUPING(…)`, with its arguments' positions in `keys`.
    pub groupings: Vec<(Slot, Vec<usize>)>,
}

pub struct WindowStep<'a> {
    pub slot: Slot,
    pub call: Node<'a>,
    /// The query level that has its window.
    pub level: Query<'a>,
    pub partition: Vec<Slot>,
    pub order: Vec<(Slot, SortKey)>,
}

/// `ORDER BY`, `LIMIT` and `OFFSET`, or `DISTINCT ON`.
pub struct TopStep<'a> {
    /// For `DISTINCT ON`, its keys. Each partition then gives one row.
    pub partition: Option<Vec<Slot>>,
    pub order: Vec<(Slot, SortKey)>,
    pub limit: Option<Node<'a>>,
    pub offset: Option<Node<'a>>,
    pub with_ties: bool,
}

pub struct RecursionStep {
    pub columns: Vec<Slot>,
    /// A slot without a value. All that depends on the last round reads it, and so is not kept from one round to the next.
    pub round: Slot,
    /// Whether it is a `UNION` without `ALL`.
    pub is_distinct: bool,
}

/// `DISTINCT`, or a set operation on rows that say which side they are from.
pub struct MergeStep {
    pub columns: Vec<Slot>,
    /// The operator, whether it is `ALL`, and the slot that is true of the rows on the left.
    pub sides: Option<(SetOperator, bool, Slot)>,
}

/// What a slot stands for that is computed only when it is read.
#[derive(Clone)]
pub enum Subquery<'a> {
    Exists(SlotRel<'a>),
    /// The one value in this slot.
    Scalar(SlotRel<'a>, Slot),
    /// All values in this slot.
    Array(SlotRel<'a>, Slot),
}

/// The parts that the operators of one query refer to.
#[derive(Default)]
pub struct SlotQuery<'a> {
    pub types: Vec<Type>,
    pub leaves: Vec<Leaf<'a>>,
    /// Each with the slots that it uses from around it.
    pub subqueries: BTreeMap<Slot, (Subquery<'a>, Slots)>,
    /// The queries that stand in several places and are computed once, with the slots of their columns.
    pub shared: Vec<(SlotRel<'a>, Vec<Slot>)>,
}

/// The slots that a part of a query reads, and those that it fills.
#[derive(Default)]
pub struct SlotUsage {
    pub read: Slots,
    pub filled: Slots,
}

impl SlotUsage {
    /// Those that must be filled around it.
    pub fn free(&self) -> Slots {
        &self.read - &self.filled
    }
}

impl<'a> SlotRel<'a> {
    pub fn filter(self, conditions: Vec<Node<'a>>) -> Self {
        if conditions.is_empty() { self } else { Self::Join(vec![self], conditions) }
    }

    pub fn project(self, columns: Vec<(Slot, Node<'a>)>) -> Self {
        if columns.is_empty() { self } else { Self::Project(Box::new(self), columns) }
    }
}

impl<'a> SlotQuery<'a> {
    pub fn new_slot(&mut self, ty: Type) -> Slot {
        self.types.push(ty);
        Slot(self.types.len() as u32 - 1)
    }

    /// The slots that must be filled for an expression to be evaluated.
    pub fn reads(&self, node: Node) -> Slots {
        let each = |slot| {
            self.subqueries.get(&slot).map_or_else(|| Slots::from([slot]), |subquery| subquery.1.clone())
        };
        node.slots().into_keys().flat_map(each).collect()
    }

    pub fn has_subquery(&self, node: Node) -> bool {
        node.slots().keys().any(|slot| self.subqueries.contains_key(slot))
    }

    pub fn usage(&self, rel: &SlotRel<'a>) -> SlotUsage {
        let mut usage = SlotUsage::default();
        self.add_usage(rel, &mut usage);
        usage
    }

    fn add_usage(&self, rel: &SlotRel<'a>, usage: &mut SlotUsage) {
        watch::check_depth();
        let (mut nodes, SlotUsage { read, filled }) = (Vec::new(), &mut *usage);
        let inputs = match rel {
            SlotRel::Leaf(number) => {
                match &self.leaves[*number] {
                    Leaf::Table(_, columns) => filled.extend(columns.values()),
                    Leaf::Query(query, columns) => {
                        nodes.push(query.node());
                        filled.extend(columns);
                    }
                }
                &[][..]
            }
            SlotRel::Shared(_, columns) => {
                filled.extend(columns);
                &[]
            }
            SlotRel::Join(inputs, conditions) => {
                nodes.extend(conditions);
                inputs
            }
            SlotRel::Recursion(operands, step) => {
                filled.insert(step.round);
                &operands[..]
            }
            SlotRel::LastRound(round, columns) => {
                read.insert(*round);
                filled.extend(columns);
                &[]
            }
            SlotRel::Concat(inputs) => inputs,
            SlotRel::Padded(input, _) | SlotRel::Barrier(input) | SlotRel::Merge(input, _) => {
                std::slice::from_ref(&**input)
            }
            SlotRel::Project(input, columns) => {
                filled.extend(columns.iter().map(|column| column.0));
                nodes.extend(columns.iter().map(|column| column.1));
                std::slice::from_ref(&**input)
            }
            SlotRel::Group(input, step) => {
                let (keys, groupings) =
                    (step.keys.iter().map(|key| key.1), step.groupings.iter().map(|call| call.0));
                filled.extend(step.aggregates.iter().map(|call| call.0).chain(keys).chain(groupings));
                nodes.extend(step.aggregates.iter().map(|call| call.1));
                std::slice::from_ref(&**input)
            }
            SlotRel::Window(input, step) => {
                filled.insert(step.slot);
                nodes.push(step.call);
                std::slice::from_ref(&**input)
            }
            SlotRel::Top(input, step) => {
                nodes.extend(step.limit.into_iter().chain(step.offset));
                std::slice::from_ref(&**input)
            }
        };
        read.extend(nodes.into_iter().flat_map(|node| self.reads(node)));
        inputs.iter().for_each(|input| self.add_usage(input, usage));
    }
}
