//! From operators over slots to a plan: only the slots that are needed, and each aggregate's way to be computed.

use std::cell::OnceCell;
use std::rc::Rc;

use hashbrown::HashMap;

use super::expr::{SlotExpr, SubqueryPlan};
use super::join::{JoinStep, Scan};
use super::rel::{GroupStep, MergeStep, SlotQuery, SlotRel, Slots, TopStep};
use super::window::WindowMethod;
use crate::exec::Analysis;
use crate::pg::base::watch;
use crate::pg::datum::sort::SortKey;
use crate::pg::run::routine::Routine;
use crate::pg::run::store::Stores;
use crate::pg::schema::lookup;
use crate::pg::tree::node::slots::{NodeMaker, Slot};
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::{Kind, Oid, Storage, Test, Type};
use crate::query::algebra::Obstacle;
use crate::query::measure::built_in_name;
use crate::strategy::circuit::rows::SlotRows;
use crate::strategy::circuit::terms::{BucketFunction, BucketKind, Comparator, SortOrder};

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
}

/// A query whose rows are computed once.
pub struct SharedPlan<'a> {
    pub operator: Operator<'a>,
    pub columns: Carried,
    pub rows: OnceCell<SlotRows>,
}

/// How an aggregate follows from its argument.
pub enum AggregateKind {
    Count,
    /// `sum`, or `avg` if true, of exact numbers.
    Exact(bool),
    /// The same of floats, for their bounds alone.
    Float(bool),
    Extreme(Rc<Comparator>, Test),
}

/// An aggregate. A row has a cell for its filter, then for its argument, then for each of its inputs.
pub struct AggregatePlan<'a> {
    pub slot: Slot,
    pub result: Storage,
    pub filter: Option<SlotExpr<'a>>,
    /// Only where there is a `kind`.
    pub argument: Option<SlotExpr<'a>>,
    /// What the server's function takes. If there are none, it takes the argument.
    pub inputs: Vec<SlotExpr<'a>>,
    pub kind: Option<AggregateKind>,
    pub distinct: bool,
    /// Whether it may depend on the order in which its rows come.
    pub follows_order: bool,
    make: Box<dyn Fn() -> BucketFunction + 'a>,
    function: OnceCell<Rc<BucketFunction>>,
}

impl AggregatePlan<'_> {
    /// The server's own function, for where the kind does not serve.
    pub fn function(&self) -> Rc<BucketFunction> {
        self.function.get_or_init(|| Rc::new((self.make)())).clone()
    }

    /// The types of a row's cells.
    pub fn cells(&self) -> impl Iterator<Item = Storage> {
        self.filter.iter().chain(&self.argument).chain(&self.inputs).map(|expr| expr.storage)
    }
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

/// A call of an aggregate, in a grouping or over a window.
pub struct Called<'a> {
    pub function: Oid,
    pub arguments: Vec<Node<'a>>,
    pub filter: Option<Node<'a>>,
}

fn kind_of(Called { function, arguments, .. }: &Called, result: Type) -> Option<AggregateKind> {
    let (name, input) = (built_in_name(*function)?, arguments.first().map(|argument| argument.ty()));
    match (&*name, input) {
        ("count", _) => Some(AggregateKind::Count),
        ("sum" | "avg", Some(ty)) if ty.is_integer() || ty.kind() == Kind::Numeric => {
            Some(AggregateKind::Exact(name == "avg"))
        }
        ("sum" | "avg", Some(ty)) if matches!(ty.kind(), Kind::Float4 | Kind::Float8) => {
            Some(AggregateKind::Float(name == "avg"))
        }
        ("min" | "max" | "bool_and" | "bool_or" | "every", Some(ty))
            if ty.base() == result.base() && !ty.is_row() =>
        {
            Some(AggregateKind::Extreme(Comparator::of(ty)?, ty.test_of(lookup::sort_operator(*function)?)?))
        }
        _ => None,
    }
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

    /// `make` gives the server's function. That takes the `inputs`, or without any just the argument.
    pub fn aggregate(
        &mut self,
        slot: Slot,
        called: &Called<'a>,
        inputs: Option<&[(Slot, Type)]>,
        make: impl Fn() -> BucketKind + 'a,
    ) -> Result<AggregatePlan<'a>, Obstacle> {
        let (result, kind) = (self.storage(slot), kind_of(called, self.lowered.types[slot.index()]));
        let argument = called.arguments.first().filter(|_| kind.is_some());
        let storages: Vec<Storage> = match inputs {
            Some(inputs) => inputs.iter().map(|input| Storage::of(input.1)).collect(),
            None => Vec::from_iter(argument.map(|argument| Storage::of(argument.ty()))),
        };
        Ok(AggregatePlan {
            slot,
            result,
            filter: called.filter.map(|node| self.expr(node)).transpose()?,
            argument: argument.map(|&node| self.expr(node)).transpose()?,
            inputs: self.slot_exprs(inputs.unwrap_or_default())?,
            follows_order: kind.is_none(),
            kind,
            distinct: false,
            make: Box::new(move || BucketFunction { kind: make(), inputs: storages.clone(), result }),
            function: OnceCell::new(),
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
            let NodeKind::Aggregate(call) = node.kind() else { unreachable!("it was cut from an aggregate") };
            below.extend(self.lowered.reads(node));
            let called = Called { function: call.function, arguments: call.arguments, filter: call.filter };
            let is_sorted = node.aggregate_order().1;
            let only =
                called.arguments.first().filter(|_| !is_sorted && kind_of(&called, node.ty()).is_some());
            let (function, inputs) = match only.map(|argument| argument.ty()) {
                Some(ty) => {
                    (self.maker.aggregate_of(node, self.maker.slot(Slot(0), ty)), vec![(Slot(0), ty)])
                }
                None => (node, Vec::from_iter(node.slots())),
            };
            let own = inputs.clone();
            let make = move || BucketKind::Aggregate(Routine::aggregate(function, &own).into());
            let mut plan = self.aggregate(slot, &called, only.is_none().then_some(&inputs[..]), make)?;
            (plan.distinct, plan.follows_order) =
                (call.distinct, plan.follows_order && !is_sorted && !call.distinct);
            aggregates.push(plan);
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
                comparator: Comparator::of(ty)?,
                test: ty.test_of(key.operator)?,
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
