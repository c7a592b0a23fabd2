//! Making values.

use std::rc::Rc;

use super::table::{self, CaseTable, Variable};
use super::{Arithmetic, Arms, Circuit, Comparator, Condition, Gate, GateId, Teller, Term};
use crate::circuit::{Host, Kind, Sameness, Test, TypeOf, ValueOf};
use crate::number::{Amount, Interval, Precision};

/// Only so many parts of a guard are looked at.
const MAX_GUARDS: usize = 16;

type Apply<V> = Box<dyn Fn(&[V]) -> V>;

/// How a call is kept from values that the query would never give it, as in `CASE WHEN x > 0 THEN ln(x) END`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Guarding {
    /// It is spared only what its guard plainly rules out, so it may raise an error that no repair raises.
    Quick,
    /// It is only made in repairs where its guard holds. That costs bounds and tables.
    Strict,
}

pub struct Operation<H: Host> {
    pub shape: Arithmetic,
    pub inputs: Vec<H::Type>,
    pub result: H::Type,
    function: Apply<H::Value>,
}

impl<H: Host> Operation<H> {
    pub fn new(
        shape: Arithmetic,
        inputs: Vec<H::Type>,
        result: H::Type,
        function: impl Fn(&[H::Value]) -> H::Value + 'static,
    ) -> Rc<Self> {
        Rc::new(Self { shape, inputs, result, function: Box::new(function) })
    }

    /// Whether two values of a type are the same.
    fn same(ty: H::Type, sameness: Sameness) -> Rc<Self> {
        let are_equal = ty.equality();
        Self::new(Arithmetic::Opaque, vec![ty, ty], H::Type::of_kind(Kind::Bool), move |values| {
            let (one, other) = (&values[0], &values[1]);
            (one.is_identical(other) || sameness == Sameness::Equal && are_equal(one, other)).into()
        })
    }

    /// How far the server may round its result.
    pub fn precision(&self) -> Precision {
        let has_real = self.inputs.iter().chain([&self.result]).any(|ty| ty.kind() == Kind::Float4);
        if has_real { Precision::SINGLE } else { Precision::DOUBLE }
    }

    /// Plain arithmetic on `numeric`s has room for any result. A rounding may be a cast that has not.
    fn may_fail(&self) -> bool {
        matches!(self.shape, Arithmetic::Opaque | Arithmetic::Round(..))
            || self.result.kind() != Kind::Numeric
    }

    #[inline]
    pub fn apply(&self, arguments: &[H::Value]) -> H::Value {
        let is_zero = |value| self.inputs[1].bounds_of(value).size() == 0.0;
        match self.shape {
            Arithmetic::Opaque => (self.function)(arguments),
            _ if arguments.iter().any(|value| value.is_null()) => H::Value::NULL,
            Arithmetic::Divide if is_zero(&arguments[1]) => H::Value::NULL,
            _ => (self.function)(arguments),
        }
    }
}

impl<H: Host> Circuit<H> {
    /// The term that a table gives, whose empty cells do not matter.
    pub fn values(&mut self, table: CaseTable<Option<H::Value>>, storage: H::Type) -> Term<H> {
        match table.reduced(|one, other| one.is_identical(other)) {
            Some(table) if !table.variables.is_empty() => {
                let table = table.map(ValueOf::owned);
                let bounds = table
                    .cells
                    .iter()
                    .map(|value| storage.bounds_of(value))
                    .fold(Interval::EMPTY, Interval::hull);
                Term::Open(self.push(Gate::Values(table), storage, bounds))
            }
            constant => constant.map_or(Term::NULL, |table| Term::Known(table.cells[0].clone())),
        }
    }

    /// For each combination of `variables`: false if that plainly makes `guard` false.
    fn allowed(&mut self, variables: &[Variable], guard: Condition) -> Vec<bool> {
        let mut allowed = vec![guard != Condition::FALSE; table::combinations(variables)];
        let parts: Vec<Condition> = self.conjuncts(&guard).iter().copied().take(MAX_GUARDS).collect();
        for part in parts {
            let own = self.table_variables(part).unwrap_or_default().to_vec();
            let shared: Vec<Variable> =
                own.iter().copied().filter(|variable| variables.contains(variable)).collect();
            if shared.is_empty() {
                continue;
            }
            let numbers = CaseTable { cells: (0..table::combinations(&shared)).collect(), variables: shared };
            let mut can_hold = vec![false; numbers.cells.len()];
            self.tabulate(own, |circuit, repair| {
                can_hold[*numbers.get(&repair.world)] |= circuit.holds(part, repair)
            });
            let passes =
                CaseTable::new(variables.to_vec(), self.spare_world(), |world| can_hold[*numbers.get(world)]);
            allowed.iter_mut().zip(passes.cells).for_each(|(cell, passes)| *cell &= passes);
        }
        allowed
    }

    /// The gate as a table, if it is local. It is not evaluated where `guard` is plainly false.
    pub(super) fn as_table(&mut self, gate: &Gate<H>, storage: H::Type, guard: Condition) -> Option<Term<H>> {
        let variables = self.local_variables(gate, self.max_cells)?;
        Some(self.fill(gate, variables, storage, guard))
    }

    pub(in crate::circuit) fn fill(
        &mut self,
        gate: &Gate<H>,
        variables: Vec<Variable>,
        storage: H::Type,
        guard: Condition,
    ) -> Term<H> {
        let mut allowed = self.allowed(&variables, guard).into_iter();
        let table = self
            .tabulate(variables, |circuit, repair| allowed.next()?.then(|| circuit.compute(gate, repair)));
        self.values(table, storage)
    }

    /// A term that is the same as `term` where `guard` holds, and may be simpler.
    #[inline]
    pub fn given(&mut self, term: &Term<H>, guard: Condition) -> Term<H> {
        let Some(gate) = term.gate().filter(|_| guard != Condition::TRUE) else { return term.clone() };
        match &self[gate].gate {
            Gate::Values(table) => {
                let table = table.clone();
                let mut allowed = self.allowed(&table.variables, guard).into_iter();
                if allowed.as_slice().contains(&false) {
                    return self.values(
                        table.map(|value| allowed.next()?.then(|| value.clone())),
                        self[gate].storage,
                    );
                }
                term.clone()
            }
            Gate::First(arms) if self.conjuncts(&guard).contains(&arms[0].0) || guard == arms[0].0 => {
                arms[0].1.clone()
            }
            _ => term.clone(),
        }
    }

    /// The first of the `arms` that counts, or NULL.
    pub fn first(
        &mut self,
        arms: impl IntoIterator<Item = (Condition, Term<H>)>,
        storage: H::Type,
    ) -> Term<H> {
        let mut kept = Arms::new();
        for arm in arms.into_iter().filter(|arm| arm.0 != Condition::FALSE) {
            if arm.0 == Condition::TRUE && kept.is_empty() {
                return arm.1;
            }
            kept.push((arm.0, arm.1.kept()));
            if arm.0 == Condition::TRUE {
                break;
            }
        }
        while kept.pop_if(|arm| arm.1.is_null()).is_some() {}
        let is_total = kept.last().is_some_and(|arm| arm.0 == Condition::TRUE);
        let bounds = self.hull(&kept, storage).or_null(!is_total);
        let gate = Gate::First(kept);
        self.as_table(&gate, storage, Condition::TRUE)
            .unwrap_or_else(|| self.push_value(gate, storage, bounds))
    }

    /// Bounds on the values of all `arms`.
    pub(super) fn hull(&self, arms: &[(Condition, Term<H>)], storage: H::Type) -> Interval {
        arms.iter().map(|arm| self.bounds(&arm.1, storage)).fold(Interval::EMPTY, Interval::hull)
    }

    /// `min` of the `arms` that count, for `Test::Less`, or their `max`.
    pub fn extreme(&mut self, comparator: &Rc<Comparator<H>>, beats: Test, mut arms: Arms<H>) -> Term<H> {
        let (storage, mut best, mut winner) = (comparator.storage, H::Value::NULL, 0);
        for (position, arm) in arms.iter().enumerate() {
            if let (Condition::TRUE, Term::Known(value)) = arm
                && comparator.replaces(value, beats, &best)
            {
                (best, winner) = (value.clone(), position);
            }
        }
        // In the direction of the extreme: how far each arm may get, and how far some arm surely does.
        let reach = |term: &Term<H>| match (self.bounds(term, storage), beats) {
            (bounds, Test::Less) => (-bounds.high, -bounds.low, bounds.nullable),
            (bounds, _) => (bounds.low, bounds.high, bounds.nullable),
        };
        let mut positions = 0..;
        arms.retain(|&(condition, ref term)| {
            let (position, order) =
                (positions.next(), term.known().and_then(|value| comparator.compare(&best, value)));
            let is_beaten =
                order.is_some_and(|order| beats.accepts(order) || order.is_eq() && position < Some(winner));
            condition != Condition::FALSE && !term.is_null() && !is_beaten
        });
        let sure = arms
            .iter()
            .filter(|arm| arm.0 == Condition::TRUE)
            .map(|arm| reach(&arm.1))
            .filter(|ends| !ends.2);
        let floor = sure.map(|ends| ends.0).reduce(f64::max);
        arms.retain(|arm| floor.is_none_or(|floor| reach(&arm.1).1 >= floor));
        if arms.len() == 1 {
            return self.first(arms, storage);
        }
        let mut bounds = Interval { nullable: floor.is_none(), ..self.hull(&arms, storage) };
        match (floor.filter(|_| bounds.is_finite()), beats) {
            (Some(floor), Test::Less) => bounds.high = -floor,
            (Some(floor), _) => bounds.low = floor,
            (None, _) => {}
        }
        let gate =
            Gate::Extreme(comparator.clone(), beats, arms.iter().map(|arm| (arm.0, arm.1.kept())).collect());
        self.as_table(&gate, storage, Condition::TRUE)
            .unwrap_or_else(|| self.push_value(gate, storage, bounds))
    }

    /// A function of some terms, where `guard` holds.
    pub fn call(
        &mut self,
        operation: &Rc<Operation<H>>,
        mut arguments: Vec<Term<H>>,
        guard: Condition,
    ) -> Term<H> {
        let storage = operation.result;
        if self.guarding == Guarding::Strict && guard != Condition::TRUE && operation.may_fail() {
            return self.guarded_call(operation, &arguments, guard);
        }
        if let Some(values) = Term::values(&arguments) {
            return Term::Known(operation.apply(&values));
        }
        // A value that is NULL unless a condition holds, as a sum is, gives a result that is so too.
        for position in (0..arguments.len()).filter(|_| operation.shape != Arithmetic::Opaque) {
            if let Some(Gate::First(arms)) = arguments[position].gate().map(|gate| &self[gate].gate)
                && let [(condition, ref inner)] = arms[..]
            {
                arguments[position] = inner.clone();
                let guard = self.and(guard, condition);
                let result = self.call(operation, arguments, guard);
                return self.first([(condition, result)], storage);
            }
        }
        let gate = Gate::Call(operation.clone(), arguments.iter().map(Term::kept).collect());
        if let Some(table) = self.as_table(&gate, storage, guard) {
            return table;
        }
        if let Some([low, high]) = self.rounded_ends(operation, &arguments)
            && low.is_identical(&high)
            && !self.bounds(&arguments[0], operation.inputs[0]).nullable
        {
            return Term::Known(low);
        }
        let bounds = self.call_bounds(operation, &arguments);
        self.push_value(gate, storage, bounds)
    }

    fn call_bounds(&self, operation: &Operation<H>, arguments: &[Term<H>]) -> Interval {
        let inputs = arguments.iter().zip(&operation.inputs);
        let bounds: Vec<Interval> = inputs.map(|(term, &input)| self.bounds(term, input)).collect();
        operation.shape.bounds(&bounds, operation.result.kind(), operation.precision())
    }

    fn guarded_call(
        &mut self,
        operation: &Rc<Operation<H>>,
        arguments: &[Term<H>],
        guard: Condition,
    ) -> Term<H> {
        if guard == Condition::FALSE {
            return Term::NULL;
        }
        let gate = Gate::Guarded(guard, operation.clone(), arguments.iter().map(Term::kept).collect());
        self.as_table(&gate, operation.result, guard).unwrap_or_else(|| {
            let bounds = self.call_bounds(operation, arguments).or_null(true);
            self.push_value(gate, operation.result, bounds)
        })
    }

    /// For a rounding of a `numeric`, the least and the greatest result that its argument's bounds allow.
    fn rounded_ends(&self, operation: &Operation<H>, arguments: &[Term<H>]) -> Option<[H::Value; 2]> {
        let (Arithmetic::Round(places @ 0.., rounding), Kind::Numeric) =
            (operation.shape, operation.result.kind())
        else {
            return None;
        };
        let steps =
            rounding.steps(self.bounds(&arguments[0], operation.inputs[0]), places, operation.precision());
        let value = |step: f64| operation.result.value(&Amount::Decimal(step as i128, places as u16));
        (steps.size() < 1e15).then(|| [value(steps.low), value(steps.high)])
    }

    /// Two values of a gate's own type between which all its values lie, if that says more than its bounds do.
    pub fn ends(&self, gate: GateId) -> Option<[H::Value; 2]> {
        match &self[gate].gate {
            Gate::Call(operation, arguments) => self.rounded_ends(operation, arguments),
            Gate::Percentile(percentile) => percentile.outer_ends(),
            &Gate::Item(list, row) => match &self[list].gate {
                Gate::FrameSums(sums) => sums.ends(row as usize),
                _ => None,
            },
            _ => None,
        }
    }

    /// `exact`, which is within `distance` of `like`, and NULL just when that is.
    pub fn near(&mut self, exact: Term<H>, like: Term<H>, distance: f64) -> Term<H> {
        let Some(gate) = exact.gate().filter(|&gate| self[gate].gate.variables().is_none()) else {
            return exact;
        };
        let (storage, double) = (self[gate].storage, self.summaries.double);
        let bounds = self.bounds(&like, double).widened(distance);
        self.push_value(Gate::Near(gate, like, distance), storage, bounds)
    }

    fn teller(&mut self, ty: H::Type, sameness: Sameness) -> Teller<H> {
        if let Some(known) =
            self.tellers.iter().find(|known| known.sameness == sameness && known.ty.is_same(ty))
        {
            return known.clone();
        }
        let comparator = Comparator::of(ty).filter(|_| ty.equates_by_order());
        let needs_more = comparator.is_none() || sameness == Sameness::Identical && !ty.has_one_spelling();
        let function = needs_more.then(|| Operation::same(ty, sameness));
        self.tellers.push(Teller { ty, sameness, comparator, function });
        self.teller(ty, sameness)
    }

    /// The condition that two values of type `ty` are the same.
    pub fn are_same(&mut self, ty: H::Type, sides: [&Term<H>; 2], sameness: Sameness) -> Condition {
        let Teller { comparator, function: more, .. } = self.teller(ty, sameness);
        let equal = comparator.map_or(Condition::TRUE, |comparator| self.is_not_distinct(&comparator, sides));
        let Some(more) = more.filter(|_| equal != Condition::FALSE) else { return equal };
        let same = self.call(&more, sides.map(Term::clone).to_vec(), Condition::TRUE);
        let same = self.is(&same, true);
        self.and(equal, same)
    }
}
