//! Making values.

use std::cell::RefCell;
use std::rc::Rc;

use super::table::{self, CaseTable, Variable};
use super::{Arithmetic, Arms, Circuit, Comparator, Condition, Gate, Interval, Term, relative_error};
use crate::pg::datum::keys::Keys;
use crate::pg::{Kind, OwnedValue, Row, Storage, Test, Type, Value};

/// Only so many parts of a guard are looked at.
const MAX_GUARDS: usize = 16;

type Apply = Box<dyn Fn(Row) -> OwnedValue>;

pub struct Operation {
    pub shape: Arithmetic,
    pub inputs: Vec<Storage>,
    pub result: Storage,
    function: Apply,
}

impl Operation {
    pub fn new(
        shape: Arithmetic,
        inputs: &[Type],
        result: Type,
        function: impl Fn(Row) -> OwnedValue + 'static,
    ) -> Rc<Self> {
        let inputs = inputs.iter().copied().map(Storage::of).collect();
        Rc::new(Self { shape, inputs, result: Storage::of(result), function: Box::new(function) })
    }

    /// Whether two values of a type are the same answer; with `identical`, whether they are spelled the same too.
    pub fn same(ty: Type, identical: bool) -> Rc<Self> {
        let keys = RefCell::new(Keys::by_equality(&[ty]));
        Self::new(Arithmetic::Opaque, &[ty, ty], Type::BOOL, move |values| {
            let number = |at: usize| keys.borrow_mut().intern(&values[at..]).0;
            (values[0].is_identical(&values[1]) || !identical && number(0) == number(1)).into()
        })
    }

    /// The part of a result that rounding may change.
    pub fn error(&self) -> f64 {
        relative_error(self.inputs.iter().copied().chain([self.result]))
    }

    #[inline]
    pub fn apply(&self, arguments: Row) -> OwnedValue {
        let is_zero = |value| Interval::of(value, self.inputs[1]).size() == 0.0;
        match self.shape {
            Arithmetic::Opaque => (self.function)(arguments),
            _ if arguments.iter().any(|value| value.is_null()) => Value::NULL,
            Arithmetic::Divide if is_zero(&arguments[1]) => Value::NULL,
            _ => (self.function)(arguments),
        }
    }
}

impl Circuit {
    /// The term that a table gives, whose empty cells do not matter.
    pub fn values(&mut self, table: CaseTable<Option<OwnedValue>>, storage: Storage) -> Term {
        match table.reduced(|one, other| one.is_identical(other)) {
            Some(table) if !table.variables.is_empty() => {
                let table = table.map(Value::owned);
                let bounds = table
                    .cells
                    .iter()
                    .map(|value| Interval::of(value, storage))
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
    pub(super) fn as_table(&mut self, gate: &Gate, storage: Storage, guard: Condition) -> Option<Term> {
        let variables = self.local_variables(gate, self.max_cells)?;
        Some(self.fill(gate, variables, storage, guard))
    }

    pub(super) fn fill(
        &mut self,
        gate: &Gate,
        variables: Vec<Variable>,
        storage: Storage,
        guard: Condition,
    ) -> Term {
        let mut allowed = self.allowed(&variables, guard).into_iter();
        let table = self
            .tabulate(variables, |circuit, repair| allowed.next()?.then(|| circuit.compute(gate, repair)));
        self.values(table, storage)
    }

    /// A term that is the same as `term` where `guard` holds, and may be simpler.
    #[inline]
    pub fn given(&mut self, term: &Term, guard: Condition) -> Term {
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
    pub fn first(&mut self, arms: impl IntoIterator<Item = (Condition, Term)>, storage: Storage) -> Term {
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
    pub(super) fn hull(&self, arms: &[(Condition, Term)], storage: Storage) -> Interval {
        arms.iter().map(|arm| self.bounds(&arm.1, storage)).fold(Interval::EMPTY, Interval::hull)
    }

    /// `min` of the `arms` that count, for `Test::Less`, or their `max`.
    pub fn extreme(&mut self, comparator: &Rc<Comparator>, beats: Test, mut arms: Arms) -> Term {
        let (storage, mut best, mut winner) = (comparator.storage, Value::NULL, 0);
        for (position, arm) in arms.iter().enumerate() {
            if let (Condition::TRUE, Term::Known(value)) = arm
                && comparator.replaces(value, beats, &best)
            {
                (best, winner) = (value.clone(), position);
            }
        }
        // In the direction of the extreme: how far each arm may get, and how far some arm surely does.
        let reach = |term: &Term| match (self.bounds(term, storage), beats) {
            (bounds, Test::Less) => (-bounds.high, -bounds.low, bounds.nullable),
            (bounds, _) => (bounds.low, bounds.high, bounds.nullable),
        };
        let mut positions = 0..;
        arms.retain(|&(condition, ref term)| {
            let (position, order) =
                (positions.next(), term.known().and_then(|value| comparator.order.compare(&best, value)));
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
    pub fn call(&mut self, operation: &Rc<Operation>, mut arguments: Vec<Term>, guard: Condition) -> Term {
        if let Some(values) = Term::values(&arguments) {
            return Term::Known(operation.apply(&values));
        }
        let storage = operation.result;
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
        let ends: Vec<Interval> =
            arguments.iter().zip(&operation.inputs).map(|(term, &input)| self.bounds(term, input)).collect();
        if let (Arithmetic::Round(places @ 0.., rounding), Kind::Numeric) = (operation.shape, storage.kind) {
            let (low, high) = ends[0].steps(places, rounding, operation.error());
            if low == high && low.abs() < 1e15 && !ends[0].nullable {
                return Term::Known(Value::parse(Type::NUMERIC, &format!("{}e-{places}", low as i64)));
            }
        }

        self.push_value(gate, storage, operation.shape.bounds(&ends, storage, operation.error()))
    }

    /// `exact`, which is within `distance` of `like`, and NULL just when that is.
    pub fn near(&mut self, exact: Term, like: Term, distance: f64) -> Term {
        let Some(gate) = exact.gate().filter(|&gate| self[gate].gate.variables().is_none()) else {
            return exact;
        };
        let (storage, double) = (self[gate].storage, self.summaries.double);
        let bounds = self.bounds(&like, double).widened(0.0, distance);
        self.push_value(Gate::Near(gate, like, distance), storage, bounds)
    }

    /// The condition that two values of type `ty` are the same answer; with `identical`, spelled the same too.
    pub fn are_same(&mut self, ty: Type, sides: [&Term; 2], identical: bool) -> Condition {
        let find = || {
            let comparator = Comparator::of(ty).filter(|_| !ty.is_row());
            let needs_more = comparator.is_none() || identical && !ty.has_one_spelling();
            (comparator, needs_more.then(|| Operation::same(ty, identical)))
        };
        let (comparator, more) = self.sameness.entry((ty, identical)).or_insert_with(find).clone();
        let equal = comparator.map_or(Condition::TRUE, |comparator| self.is_not_distinct(&comparator, sides));
        let Some(more) = more.filter(|_| equal != Condition::FALSE) else { return equal };
        let same = self.call(&more, sides.map(Term::clone).to_vec(), Condition::TRUE);
        let same = self.is(&same, true);
        self.and(equal, same)
    }

    /// The rows that `terms` make where `given` holds, each with when, if the terms are tables that together have
    /// at most `max_cells` cells.
    pub fn cases(
        &mut self,
        terms: &[Term],
        given: Condition,
        max_cells: usize,
    ) -> Option<Vec<(Condition, Vec<OwnedValue>)>> {
        let mut variables = Vec::new();
        let mut gates = terms.iter().filter_map(|term| term.gate());
        gates.all(|gate| self.join_variables(&mut variables, gate, max_cells)).then_some(())?;
        let mut rows: Vec<Vec<OwnedValue>> = Vec::new();
        let numbers = self.tabulate(variables, |circuit, repair| {
            let row: Vec<OwnedValue> = terms.iter().map(|term| circuit.value(term, repair)).collect();
            let is_same = |other: &Vec<OwnedValue>| {
                let mut columns = terms.iter().zip(row.iter().zip(other));
                columns.all(|(term, (one, other))| term.gate().is_none() || one.is_identical(other))
            };
            rows.iter().position(is_same).unwrap_or_else(|| {
                rows.push(row);
                rows.len() - 1
            })
        });
        let case = |(number, row)| {
            let when = self.truth(numbers.map(|&other| other == number));
            Some((self.and(given, when), row)).filter(|case| case.0 != Condition::FALSE)
        };
        Some(rows.into_iter().enumerate().filter_map(case).collect())
    }
}
