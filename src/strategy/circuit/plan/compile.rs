//! From operators over slots to a plan: only the slots that are needed, and each aggregate's way to be computed.

use std::cell::OnceCell;
use std::rc::Rc;

use hashbrown::HashMap;

use super::aggregate::AggregatePlan;
use super::expr::{SlotExpr, SubqueryPlan};
use super::join::{JoinStep, Scan};
use super::rel::{GroupStep, MergeStep, SlotQuery, SlotRel, Slots, TopStep};
use super::window::WindowMethod;
use crate::exec::Analysis;
use crate::pg::Storage;
use crate::pg::base::watch;
use crate::pg::datum::sort::SortKey;
use crate::pg::datum::store::Stores;
use crate::pg::tree::node::slots::{NodeMaker, Slot};
use crate::query::algebra::Obstacle;
use crate::strategy::circuit::rows::SlotRows;
use crate::strategy::circuit::terms::{Comparator, SortOrder, test_of};

/// Slots whose values are kept for later.
pub type Carried = Rc<[(Slot, Storage)]>;

/// See `SlotRel`.
pub enum Operator<'a> {
    Scan(Rc<Scan<'a>>),
    Join(Vec<JoinStep<'a>>),
    /// With the slots to pad.
    Padded(Box<Self>, Vec<Slot>, bool),
    Concat(Vec<Self>),
    Project(Box<Self>, Vec<(Slot, SlotExpr<'a>)>),
    Group(Box<Self>, GroupPlan<'a>),
    Window(Box<Self>, Box<WindowPlan<'a>>),
    Top(Box<Self>, Box<TopPlan<'a>>),
    /// The carried slots are the compared ones, and then the side.
    Merge(Box<Self>, Rc<MergeStep>, Carried),
    Shared(Rc<SharedPlan<'a>>, Vec<Slot>),
    Recursion(Box<RecursionPlan<'a>>),
    LastRound(Slot, Vec<Slot>),
}

/// A query whose rows are computed once.
pub struct SharedPlan<'a> {
    pub operator: Operator<'a>,
    pub columns: Carried,
    pub rows: OnceCell<SlotRows>,
}

pub struct RecursionPlan<'a> {
    pub seed: Operator<'a>,
    pub step: Operator<'a>,
    pub columns: Carried,
    /// What names it in its step.
    pub round: Slot,
    pub is_distinct: bool,
}

pub struct GroupPlan<'a> {
    pub step: Rc<GroupStep<'a>>,
    /// The keys in the input.
    pub keys: Carried,
    pub aggregates: Vec<AggregatePlan<'a>>,
}

/// Rows in partitions, each in an order. The carried slots are those of the partition, then of the order, then
/// those that are needed later.
pub struct Partitioning {
    pub carried: Carried,
    pub width: usize,
    pub order: Rc<[SortOrder]>,
}

pub struct WindowPlan<'a> {
    pub slot: Slot,
    pub result: Storage,
    pub rows: Partitioning,
    pub method: WindowMethod<'a>,
}

pub struct TopPlan<'a> {
    pub rows: Partitioning,
    pub is_distinct_on: bool,
    pub limit: Option<SlotExpr<'a>>,
    pub offset: Option<SlotExpr<'a>>,
    pub with_ties: bool,
}

pub struct Compiler<'a, 'j> {
    pub maker: NodeMaker<'a>,
    pub lowered: SlotQuery<'a>,
    pub analysis: &'j Analysis,
    pub stores: &'j Stores,
    pub subqueries: HashMap<Slot, Rc<SubqueryPlan<'a>>>,
    pub shared: HashMap<usize, Rc<SharedPlan<'a>>>,
}

impl<'a> Compiler<'a, '_> {
    pub fn storage(&self, slot: Slot) -> Storage {
        Storage::of(self.lowered.types[slot.index()])
    }

    pub fn carried(&self, slots: impl IntoIterator<Item = Slot>) -> Carried {
        slots.into_iter().map(|slot| (slot, self.storage(slot))).collect()
    }

    /// The plan for the `needed` slots of `rel`. Those may include slots that it does not fill.
    pub fn compile(&mut self, rel: SlotRel<'a>, needed: &Slots) -> Result<Operator<'a>, Obstacle> {
        watch::check_depth();
        Ok(match rel {
            SlotRel::Leaf(_) | SlotRel::Join(..) => self.join(rel, needed)?,
            SlotRel::Barrier(input) => self.compile(*input, needed)?,
            SlotRel::Padded(input, only_padding) => {
                let padded = Vec::from_iter(needed & &self.lowered.usage(&input).filled);
                let needed = if only_padding { &Slots::new() } else { needed };
                Operator::Padded(Box::new(self.compile(*input, needed)?), padded, only_padding)
            }
            SlotRel::Concat(inputs) => Operator::Concat(
                inputs.into_iter().map(|input| self.compile(input, needed)).collect::<Result<_, _>>()?,
            ),
            SlotRel::Project(input, mut columns) => {
                columns.retain(|column| needed.contains(&column.0));
                let mut needed = needed.clone();
                needed.extend(columns.iter().flat_map(|column| self.lowered.reads(column.1)));
                let input = self.compile(*input, &needed)?;
                let columns = columns.into_iter().map(|(slot, node)| Ok((slot, self.expr(node)?)));
                Operator::Project(Box::new(input), columns.collect::<Result<_, _>>()?)
            }
            SlotRel::Group(input, step) => self.group(*input, step, needed)?,
            SlotRel::Window(input, step) if needed.contains(&step.slot) => {
                self.window(*input, &step, needed)?
            }
            SlotRel::Window(input, _) => self.compile(*input, needed)?,
            SlotRel::Top(input, step) => self.top(*input, &step, needed)?,
            SlotRel::Merge(input, step) => {
                let carried =
                    self.carried(step.columns.iter().copied().chain(step.sides.map(|sides| sides.2)));
                let needed = carried.iter().map(|column| column.0).collect();
                Operator::Merge(Box::new(self.compile(*input, &needed)?), step, carried)
            }
            SlotRel::Recursion(operands, recursion) => {
                let ([seed, step], needed) = (*operands, recursion.columns.iter().copied().collect());
                Operator::Recursion(Box::new(RecursionPlan {
                    seed: self.compile(seed, &needed)?,
                    step: self.compile(step, &needed)?,
                    columns: self.carried(recursion.columns.iter().copied()),
                    round: recursion.round,
                    is_distinct: recursion.is_distinct,
                }))
            }
            SlotRel::LastRound(round, slots) => Operator::LastRound(round, slots),
            SlotRel::Shared(number, slots) => {
                if !self.shared.contains_key(&number) {
                    let (rel, columns) = self.lowered.shared[number].clone();
                    let operator = self.compile(rel, &columns.iter().copied().collect())?;
                    let plan = SharedPlan { operator, columns: self.carried(columns), rows: OnceCell::new() };
                    self.shared.insert(number, Rc::new(plan));
                }
                Operator::Shared(self.shared[&number].clone(), slots)
            }
        })
    }

    fn group(
        &mut self,
        input: SlotRel<'a>,
        step: Rc<GroupStep<'a>>,
        needed: &Slots,
    ) -> Result<Operator<'a>, Obstacle> {
        let (keys, mut aggregates) = (self.carried(step.keys.iter().map(|key| key.0)), Vec::new());
        let mut below: Slots = keys.iter().map(|key| key.0).collect();
        for &(slot, node) in step.aggregates.iter().filter(|call| needed.contains(&call.0)) {
            below.extend(self.lowered.reads(node));
            aggregates.push(self.aggregate(slot, node)?);
        }
        Ok(Operator::Group(Box::new(self.compile(input, &below)?), GroupPlan { step, keys, aggregates }))
    }

    /// The plan for the input of a step that keeps its rows, which also reads the slots in `more`.
    pub fn partitioned(
        &mut self,
        input: SlotRel<'a>,
        (partition, order): (&[Slot], &[(Slot, SortKey)]),
        needed: &Slots,
        more: Slots,
    ) -> Result<(Box<Operator<'a>>, Partitioning), Obstacle> {
        let mut slots: Vec<Slot> = partition.iter().copied().chain(order.iter().map(|key| key.0)).collect();
        slots.extend(&(needed & &self.lowered.usage(&input).filled) - &slots.iter().copied().collect());
        let input = self.compile(input, &slots.iter().copied().chain(more).collect())?;
        let sort_order = |&(slot, key): &(Slot, SortKey)| {
            let ty = self.lowered.types[slot.index()];
            Some(SortOrder {
                comparator: Comparator::of(Storage::of(ty))?,
                test: test_of(ty.test_of(key.operator)?),
                nulls_first: key.nulls_first,
            })
        };
        let order = order
            .iter()
            .map(sort_order)
            .collect::<Option<_>>()
            .ok_or_else(|| Obstacle::new("ORDER BY with USING"))?;
        Ok((Box::new(input), Partitioning { carried: self.carried(slots), width: partition.len(), order }))
    }

    fn top(
        &mut self,
        input: SlotRel<'a>,
        step: &TopStep<'a>,
        needed: &Slots,
    ) -> Result<Operator<'a>, Obstacle> {
        let partition = step.partition.as_deref();
        let (input, rows) =
            self.partitioned(input, (partition.unwrap_or_default(), &step.order), needed, Slots::new())?;
        let [limit, offset] =
            [step.limit, step.offset].map(|count| count.map(|node| self.expr(node)).transpose());
        let plan = TopPlan {
            rows,
            is_distinct_on: partition.is_some(),
            limit: limit?,
            offset: offset?,
            with_ties: step.with_ties,
        };
        Ok(Operator::Top(input, Box::new(plan)))
    }
}
