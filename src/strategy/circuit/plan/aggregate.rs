//! Choosing how an aggregate is computed: from terms of its own, or by the server on each repair that is asked about.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use cqa_core::circuit::statistics::{FloatStatistic, Interpolation, Quantile, Spread};
use cqa_core::circuit::terms::Run;

use super::compile::Compiler;
use super::expr::SlotExpr;
use crate::pg::datum::store::Stores;
use crate::pg::run::routine::Routine;
use crate::pg::tree::node::slots::Slot;
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::{Kind, Oid, OwnedValue, Sql, Storage, Type, Value};
use crate::query::aggregates::Summary;
use crate::query::algebra::Obstacle;
use crate::strategy::circuit::terms::{BucketFunction, Comparator, Server, SortOrder, Test, test_of};

/// How an aggregate follows from its arguments.
pub enum AggregateKind {
    Count,
    /// This and the next two are of exact numbers.
    Sum,
    Mean,
    Spread(Spread),
    Extreme(Rc<Comparator>, Test),
    Mode(SortOrder),
    Percentile(Rc<Quantile<Server>>),
    /// The server computes this and the next two, and they only get bounds.
    FloatSum,
    FloatMean,
    FloatStatistic(FloatStatistic),
}

/// An aggregate. A row has a cell for its filter, then for each of its arguments, then for each of its inputs.
pub struct AggregatePlan<'a> {
    pub slot: Slot,
    pub result: Storage,
    pub filter: Option<SlotExpr<'a>>,
    /// Only where there is a `kind`.
    pub arguments: Vec<SlotExpr<'a>>,
    /// What the server's function takes. If there are none, it takes the arguments.
    pub inputs: Vec<SlotExpr<'a>>,
    pub kind: Option<AggregateKind>,
    pub distinct: bool,
    /// Whether it may depend on the order in which its rows come.
    pub follows_order: bool,
    /// Whether the server's function is a window's, which gives no result for no rows.
    pub is_window: bool,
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
        self.filter.iter().chain(&self.arguments).chain(&self.inputs).map(|expr| expr.storage)
    }
}

/// A call of an aggregate or a window function.
pub struct Called<'a> {
    pub kind: Option<AggregateKind>,
    /// Those that are evaluated apart from the server's function.
    pub arguments: Vec<Node<'a>>,
    pub filter: Option<Node<'a>>,
}

impl<'a> Called<'a> {
    /// `call` is the whole of it.
    pub fn aggregate(
        call: Node<'a>,
        function: Oid,
        mut arguments: Vec<Node<'a>>,
        filter: Option<Node<'a>>,
    ) -> Self {
        let kind = kind_of(call, function, &arguments);
        arguments.truncate(match kind {
            None => 0,
            Some(AggregateKind::FloatStatistic(FloatStatistic::Spread(_))) => 1,
            Some(AggregateKind::FloatStatistic(_)) => 2,
            Some(_) => 1,
        });
        Self { kind, arguments, filter }
    }
}

fn kind_of(call: Node, function: Oid, arguments: &[Node]) -> Option<AggregateKind> {
    let summary = Summary::of(function)?;
    if summary == Summary::Count {
        return Some(AggregateKind::Count);
    }
    let ty = arguments.first()?.ty();
    let is_exact = ty.is_integer() || ty.kind() == Kind::Numeric;
    let is_float = matches!(ty.kind(), Kind::Float4 | Kind::Float8);
    Some(match summary {
        Summary::Sum if is_exact => AggregateKind::Sum,
        Summary::Sum if is_float => AggregateKind::FloatSum,
        Summary::Average if is_exact => AggregateKind::Mean,
        Summary::Average if is_float => AggregateKind::FloatMean,
        Summary::Spread(spread) if is_exact => AggregateKind::Spread(spread),
        Summary::Spread(spread) if is_float => AggregateKind::FloatStatistic(FloatStatistic::Spread(spread)),
        Summary::Paired(statistic) => AggregateKind::FloatStatistic(statistic),
        Summary::First(operator) if ty.base() == call.ty().base() && !ty.is_row() => {
            AggregateKind::Extreme(Comparator::of(Storage::of(ty))?, test_of(ty.test_of(operator)?))
        }
        Summary::Mode => AggregateKind::Mode(order_of(call)?),
        Summary::DiscretePercentile => AggregateKind::Percentile(quantile(call, Interpolation::None)?),
        Summary::ContinuousPercentile if is_float => {
            AggregateKind::Percentile(quantile(call, interpolation()?)?)
        }
        _ => return None,
    })
}

fn quantile(call: Node, interpolation: Interpolation) -> Option<Rc<Quantile<Server>>> {
    let fraction =
        *call.aggregate_order().0.first().filter(|fraction| fraction.ty().kind() == Kind::Float8)?;
    let fraction = fraction.constant()?.float8().filter(|fraction| (0.0..=1.0).contains(fraction))?;
    Some(Rc::new(Quantile { fraction, interpolation, order: order_of(call)? }))
}

/// The order in `WITHIN GROUP`, whose NULLs do not count.
fn order_of(call: Node) -> Option<SortOrder> {
    let (key, direction) = *call.aggregate_sort().first()?;
    Some(SortOrder {
        comparator: Comparator::of(Storage::of(key.ty()))?,
        test: if direction?.descending { Test::Greater } else { Test::Less },
        nulls_first: false,
    })
}

/// How this server was compiled to interpolate, by a case in which the two ways differ.
fn interpolation() -> Option<Interpolation> {
    thread_local!(static FOUND: OnceCell<Option<Interpolation>> = const { OnceCell::new() });
    let find = || {
        let mut result = None;
        Sql::new(
            "SELECT pg_catalog.percentile_cont(0.1) WITHIN GROUP (ORDER BY x) FROM (VALUES (-1), (9)) v(x)",
        )
        .run(&[], Stores::NONE, |row| result = row[0].float8());
        [Interpolation::Stepwise, Interpolation::Fused]
            .into_iter()
            .find(|way| Some(way.between(-1.0, 9.0, 0.1)) == result)
    };
    FOUND.with(|found| *found.get_or_init(find))
}

/// Runs an aggregate's routine on rows of so many inputs.
fn run_aggregate(routine: Routine, width: usize) -> Run<OwnedValue> {
    let routine = RefCell::new(routine);
    Box::new(move |rows, inputs| {
        let routine = &mut *routine.borrow_mut();
        (0..rows).for_each(|row| routine.push(&inputs[row * width..][..width]));
        let mut result = Value::NULL;
        routine.run(|row| result = row[0].owned());
        vec![result]
    })
}

impl<'a> Compiler<'a, '_> {
    /// `make` gives the server's function. That takes the `inputs`, or without any the arguments.
    pub fn called(
        &mut self,
        slot: Slot,
        Called { kind, arguments, filter }: Called<'a>,
        inputs: Option<&[(Slot, Type)]>,
        make: impl Fn() -> Run<OwnedValue> + 'a,
    ) -> Result<AggregatePlan<'a>, Obstacle> {
        let result = self.storage(slot);
        let storages: Vec<Storage> = match inputs {
            Some(inputs) => inputs.iter().map(|input| Storage::of(input.1)).collect(),
            None => arguments.iter().map(|argument| Storage::of(argument.ty())).collect(),
        };
        Ok(AggregatePlan {
            slot,
            result,
            filter: filter.map(|node| self.expr(node)).transpose()?,
            arguments: self.exprs(arguments)?,
            inputs: self.slot_exprs(inputs.unwrap_or_default())?,
            follows_order: matches!(kind, None | Some(AggregateKind::FloatStatistic(_))),
            kind,
            distinct: false,
            is_window: false,
            make: Box::new(move || BucketFunction { run: make(), inputs: storages.clone(), result }),
            function: OnceCell::new(),
        })
    }

    /// An aggregate of a grouping.
    pub fn aggregate(&mut self, slot: Slot, node: Node<'a>) -> Result<AggregatePlan<'a>, Obstacle> {
        let NodeKind::Aggregate(call) = node.kind() else { unreachable!("it was cut from an aggregate") };
        let called = Called::aggregate(node, call.function, call.arguments, call.filter);
        let is_sorted = node.aggregate_order().1;
        let only = match called.arguments[..] {
            [only] if !is_sorted => Some(only.ty()),
            _ => None,
        };
        let (function, inputs) = match only {
            Some(ty) => (self.maker.aggregate_of(node, self.maker.slot(Slot(0), ty)), vec![(Slot(0), ty)]),
            None => (node, Vec::from_iter(node.slots())),
        };
        let own = inputs.clone();
        let make = move || run_aggregate(Routine::aggregate(function, &own), own.len());
        let mut plan = self.called(slot, called, only.is_none().then_some(&inputs[..]), make)?;
        plan.distinct = call.distinct;
        plan.follows_order &= !is_sorted && !call.distinct;
        Ok(plan)
    }
}
