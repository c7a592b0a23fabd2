//! A random circuit over a few variables, and the checks that each of its terms must pass.

use std::cmp::Ordering;

use fastrand::Rng;

use super::model::{Model, Value, compare};
use crate::circuit::search::{Search, SearchBudget, Steps};
use crate::circuit::terms::table::{self, CaseTable, Variable};
use crate::circuit::terms::{Comparator, Condition, Gate, Term, Valuation};
use crate::circuit::{Circuit, Kind, Test, ValueOf};
use crate::number::{Amount, Fraction};

pub const TESTS: [Test; 6] =
    [Test::Less, Test::AtMost, Test::Equal, Test::AtLeast, Test::Greater, Test::Unequal];

/// A term, and what it should be in each repair.
#[derive(Clone)]
pub struct Column {
    pub term: Term<Model>,
    pub values: Vec<Value>,
}

/// The same for a condition.
#[derive(Clone)]
pub struct Presence {
    pub condition: Condition,
    pub holds: Vec<bool>,
}

pub struct Trial {
    pub seed: u64,
    pub random: Rng,
    pub circuit: Circuit<Model>,
    variables: Vec<Variable>,
    pub worlds: Vec<Vec<u32>>,
    /// The checked terms that are neither known nor tables, and the calls of the solver.
    pub wide_terms: usize,
    pub solver_calls: u64,
}

impl Trial {
    pub fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut circuit = Circuit::new(if random.u8(..4) == 0 { 32 } else { 1 });
        let variables: Vec<Variable> =
            [2, 2, 3, 2, 2].into_iter().map(|size| circuit.variable(size)).collect();
        let worlds = CaseTable::new(variables.clone(), &mut [0; 5], |world| world.to_vec()).cells;
        Self { seed, random, circuit, variables, worlds, wide_terms: 0, solver_calls: 0 }
    }

    fn table<T>(&mut self, mut cell: impl FnMut(&mut Rng) -> T) -> CaseTable<T> {
        let count = [0, 0, 1, 1, 1, 2][self.random.usize(..6)];
        let mut variables = self.random.choose_multiple(self.variables.iter().copied(), count);
        variables.sort_unstable();
        CaseTable {
            cells: (0..table::combinations(&variables)).map(|_| cell(&mut self.random)).collect(),
            variables,
        }
    }

    pub fn always(&self) -> Presence {
        Presence { condition: Condition::TRUE, holds: vec![true; self.worlds.len()] }
    }

    /// True in some repair.
    pub fn presence(&mut self) -> Presence {
        let mut table = self.table(Rng::bool);
        let sure = self.random.usize(..table.cells.len());
        table.cells[sure] = true;
        let holds = self.worlds.iter().map(|world| *table.get(world)).collect();
        Presence { holds, condition: self.circuit.truth(table) }
    }

    pub fn column(&mut self, kind: Kind, value: impl FnMut(&mut Rng) -> Value) -> Column {
        let table = self.table(value);
        let values = self.worlds.iter().map(|world| table.get(world).clone()).collect();
        Column { values, term: self.circuit.values(table.map(|value| Some(value.clone())), kind) }
    }

    /// Small numbers and a few NULLs. `numeric`s have mixed places, and some have more than a quotient gets.
    pub fn numbers(&mut self, kind: Kind) -> Column {
        self.column(kind, |random| match (random.u8(..12), kind) {
            (0, _) => Value::Null,
            (_, Kind::Float8) => (f64::from(random.i8(-20..60)) / 10.0).into(),
            (1..=3, Kind::Numeric) => Value::Number(Amount::Decimal(random.i128(-200..900), 2)),
            (4, Kind::Numeric) => Value::Number(Amount::Decimal(random.i128(1..9) * 10i128.pow(18), 18)),
            _ => random.i64(-2..9).into(),
        })
    }

    /// The `sum` of some rows, which is no table where tables are kept small.
    pub fn total(&mut self, kind: Kind) -> Column {
        let rows: Vec<(Presence, Column)> =
            (0..self.random.usize(1..5)).map(|_| (self.presence(), self.numbers(kind))).collect();
        let term = self.circuit.summary(&arms(&rows), kind, kind, false);
        Column {
            term,
            values: (0..self.worlds.len()).map(|world| sum(&present(&rows, world)).into()).collect(),
        }
    }

    /// Checks a term's value, its bounds, its extremes and comparisons with it, in the repairs where it is `given`.
    pub fn check(&mut self, column: &Column, kind: Kind, given: &Presence) {
        let seed = self.seed;
        let mut wanted = Vec::new();
        for (number, world) in self.worlds.iter().enumerate().filter(|(number, _)| given.holds[*number]) {
            let value = self.circuit.value(&column.term, &mut Valuation::new(world.clone()));
            assert_eq!(value, column.values[number], "seed {seed}, repair {world:?}");
            wanted.push(value);
        }
        self.check_bounds(&column.term, kind, &wanted);
        let Some(gate) = column.term.gate() else { return };
        self.wide_terms += usize::from(!matches!(self.circuit[gate].gate, Gate::Values(_)));
        let steps = [Steps::All, Steps::All, Steps::Splits, Steps::Solver][self.random.usize(..4)];
        let mut budget = SearchBudget::new(10_000, steps);
        let by = Comparator::of(kind).unwrap();
        let mut search = Search { circuit: &mut self.circuit, budget: &mut budget };
        wanted.retain(|value| !value.is_null());
        wanted.sort_by(|one, other| compare(one, other).unwrap());
        for (beats, end) in [(Test::Less, wanted.first()), (Test::Greater, wanted.last())] {
            let found = search.extreme(&column.term, given.condition, (&by, beats), Value::Null).unwrap();
            let is_right = end.map_or(found.is_null(), |end| compare(&found, end) == Some(Ordering::Equal));
            assert!(is_right, "seed {seed}: {beats:?} is {found:?}, not {end:?}");
        }
        for _ in 0..wanted.len().min(3) {
            let (bound, test) = (&wanted[self.random.usize(..wanted.len())], TESTS[self.random.usize(..6)]);
            let is_negated = self.random.bool();
            let passes = search.circuit.compare(&by, test, [&column.term, &Term::Known(bound.clone())]);
            let asked = search.circuit.and(given.condition, passes.negated_if(is_negated));
            let holds = |number: usize| {
                given.holds[number]
                    && compare(&column.values[number], bound).is_some_and(|order| test.accepts(order))
                        != is_negated
            };
            let found = search.find(asked).unwrap();
            assert_eq!(found.is_some(), (0..self.worlds.len()).any(holds), "seed {seed}: {test:?} {bound:?}");
            let agrees = |world: &[u32]| {
                found.iter().flatten().all(|(variable, value)| world[variable.number as usize] == *value)
            };
            let mut agreeing =
                (0..self.worlds.len()).filter(|&number| found.is_some() && agrees(&self.worlds[number]));
            assert!(agreeing.all(holds), "seed {seed}: the repair that was found does not do");
        }
        self.solver_calls += budget.solver_calls;
        // A search may tighten bounds.
        self.check_bounds(&column.term, kind, &wanted);
    }

    pub fn check_bounds(&self, term: &Term<Model>, kind: Kind, values: &[Value]) {
        let (seed, bounds) = (self.seed, self.circuit.bounds(term, kind));
        let ends = term.gate().and_then(|gate| self.circuit.ends(gate));
        for value in values {
            let Some(exact) = value.fraction() else {
                assert!(bounds.nullable, "seed {seed}: NULL in {bounds:?}");
                continue;
            };
            let [low, high] = [bounds.low, bounds.high].map(Fraction::from_float);
            let is_within = !bounds.is_empty()
                && low.is_none_or(|low| low <= exact)
                && high.is_none_or(|high| exact <= high);
            assert!(is_within, "seed {seed}: {value:?} in {bounds:?}");
            let is_between = |[low, high]: &[Value; 2]| {
                low.fraction().unwrap() <= exact && exact <= high.fraction().unwrap()
            };
            assert!(ends.as_ref().is_none_or(is_between), "seed {seed}: {value:?} in {ends:?}");
        }
    }
}

pub fn arms(rows: &[(Presence, Column)]) -> Vec<(Condition, Term<Model>)> {
    rows.iter().map(|(presence, column)| (presence.condition, column.term.clone())).collect()
}

/// The values other than NULL of the rows that a repair has.
pub fn present(rows: &[(Presence, Column)], world: usize) -> Vec<Amount> {
    rows.iter()
        .filter(|row| row.0.holds[world])
        .filter_map(|row| row.1.values[world].amount().cloned())
        .collect()
}

pub fn sum(amounts: &[Amount]) -> Option<Amount> {
    amounts.iter().cloned().reduce(|mut sum, amount| {
        sum.add(&amount);
        sum
    })
}
