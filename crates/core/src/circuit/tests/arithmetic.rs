//! Sums, and expressions over them.

use std::rc::Rc;

use num_traits::{Signed, ToPrimitive, Zero};

use super::model::{Model, Value, compare};
use super::trial::{Column, Presence, TESTS, Trial, arms, present, sum};
use crate::circuit::search::{Search, SearchBudget, Steps};
use crate::circuit::terms::table::CaseTable;
use crate::circuit::terms::{Arithmetic, Comparator, Guarding, Operation, Rounding, Term, Valuation};
use crate::circuit::{Circuit, Kind, Test};
use crate::number::{Amount, Fraction, division, ten_to};

/// The server's result for `numeric`s, or that rounded to a float of this `kind`.
fn apply(shape: Arithmetic, kind: Kind, values: &[Value]) -> Value {
    let Some(amounts) = values.iter().map(Value::amount).collect::<Option<Vec<_>>>() else {
        return Value::Null;
    };
    let (left, right) = (amounts[0], amounts[amounts.len() - 1]);
    if shape == Arithmetic::Divide && right.fraction().is_zero() {
        return Value::Null;
    }
    if kind.is_float() {
        let [left, right] = [left, right].map(Amount::fraction);
        let exact = match shape {
            Arithmetic::Add => left + right,
            Arithmetic::Multiply => left * right,
            Arithmetic::Divide => left / right,
            _ => left,
        };
        return if kind == Kind::Float4 {
            f64::from(exact.to_f32().unwrap())
        } else {
            exact.to_f64().unwrap()
        }
        .into();
    }
    Value::from(match shape {
        Arithmetic::Add => sum(&[left.clone(), right.clone()]),
        Arithmetic::Subtract => sum(&[left.clone(), right.negated()]),
        Arithmetic::Multiply => Some(left.times(right)),
        Arithmetic::Divide => Some(division::quotient(left, right)),
        Arithmetic::Absolute if !left.fraction().is_negative() => Some(left.clone()),
        Arithmetic::Negate | Arithmetic::Absolute => Some(left.negated()),
        Arithmetic::Round(places, rounding) => {
            let scaled = left.fraction() * Fraction::from(ten_to(places as u16));
            let steps = match rounding {
                Rounding::Nearest => scaled.round(),
                Rounding::Down => scaled.floor(),
                Rounding::Up => scaled.ceil(),
                Rounding::TowardZero => scaled.trunc(),
            };
            Some(Amount::decimal(steps.to_integer(), places as u16))
        }
        _ => unreachable!("it is not drawn"),
    })
}

impl Trial {
    pub fn call(&mut self, shape: Arithmetic, input: Kind, result: Kind, arguments: &[Column]) -> Column {
        let operation = Operation::new(shape, vec![input; arguments.len()], result, move |values| {
            apply(shape, result, values)
        });
        let terms = arguments.iter().map(|argument| argument.term.clone()).collect();
        let value = |world: usize| {
            apply(
                shape,
                result,
                &Vec::from_iter(arguments.iter().map(|argument| argument.values[world].clone())),
            )
        };
        Column {
            values: (0..self.worlds.len()).map(value).collect(),
            term: self.circuit.call(&operation, terms, self.always().condition),
        }
    }

    fn constant(&self, amount: Amount) -> Column {
        let value = Value::Number(amount);
        Column { values: vec![value.clone(); self.worlds.len()], term: Term::Known(value) }
    }

    fn comparison(&mut self, depth: u32) -> Presence {
        let (left, right, test) = (self.expression(depth), self.expression(0), TESTS[self.random.usize(..6)]);
        let holds = |(left, right)| compare(left, right).is_some_and(|order| test.accepts(order));
        Presence {
            holds: left.values.iter().zip(&right.values).map(holds).collect(),
            condition: self.circuit.compare(
                &Comparator::of(Kind::Numeric).unwrap(),
                test,
                [&left.term, &right.term],
            ),
        }
    }

    fn expression(&mut self, depth: u32) -> Column {
        let kind = Kind::Numeric;
        let Some(below) = depth.checked_sub(1) else {
            let constant = Amount::Decimal(self.random.i128(-3..12), 0);
            return if self.random.u8(..3) == 0 { self.constant(constant) } else { self.total(kind) };
        };
        let rounding =
            [Rounding::Nearest, Rounding::Down, Rounding::Up, Rounding::TowardZero][self.random.usize(..4)];
        let (shape, count) = match self.random.u8(..11) {
            0 => (Arithmetic::Add, 2),
            1 => (Arithmetic::Subtract, 2),
            2 => (Arithmetic::Multiply, 2),
            3 | 4 => (Arithmetic::Divide, 2),
            5 => (if self.random.bool() { Arithmetic::Negate } else { Arithmetic::Absolute }, 1),
            6 | 7 => (Arithmetic::Round(self.random.i32(0..3), rounding), 1),
            form => {
                let rows: Vec<_> = (0..3).map(|_| (self.comparison(0), self.expression(below))).collect();
                return self.aggregate(form, &rows);
            }
        };
        let arguments: Vec<Column> = (0..count).map(|_| self.expression(below)).collect();
        self.call(shape, kind, kind, &arguments)
    }

    /// A `CASE`, a sum or a mean.
    fn aggregate(&mut self, form: u8, rows: &[(Presence, Column)]) -> Column {
        let kind = Kind::Numeric;
        let value = |world: usize| {
            let amounts = present(rows, world);
            match form {
                8 => rows
                    .iter()
                    .find(|row| row.0.holds[world])
                    .map_or(Value::Null, |row| row.1.values[world].clone()),
                9 => sum(&amounts).into(),
                _ => sum(&amounts)
                    .map(|sum| division::quotient(&sum, &Amount::Decimal(amounts.len() as i128, 0)))
                    .into(),
            }
        };
        let term = if form == 8 {
            self.circuit.first(arms(rows), kind)
        } else {
            self.circuit.summary(&arms(rows), kind, kind, form > 9)
        };
        Column { term, values: (0..self.worlds.len()).map(value).collect() }
    }
}

#[test]
fn expressions_over_sums_agree_with_each_repair() {
    let (mut wide_terms, mut solver_calls) = (0, 0);
    for seed in 0..600 {
        let mut trial = Trial::new(seed);
        let column = trial.expression(seed as u32 % 3);
        let given = if seed % 2 == 0 { trial.always() } else { trial.comparison(0) };
        trial.check(&column, Kind::Numeric, &given);
        wide_terms += trial.wide_terms;
        solver_calls += trial.solver_calls;
    }
    assert!(wide_terms > 200 && solver_calls > 100, "{wide_terms} wide terms, {solver_calls} calls");
}

#[test]
fn bounds_hold_where_floats_underflow() {
    for seed in 0..300 {
        let mut trial = Trial::new(seed);
        let kind = [Kind::Numeric, Kind::Float4, Kind::Float8][seed as usize % 3];
        let places = if kind == Kind::Float4 { trial.random.u16(36..48) } else { trial.random.u16(305..330) };
        let mut column = trial.total(Kind::Numeric);
        for places in [places / 2, places - places / 2] {
            column = trial.call(
                Arithmetic::Multiply,
                Kind::Numeric,
                Kind::Numeric,
                &[column, trial.constant(Amount::Decimal(1, places))],
            );
        }
        if kind.is_float() {
            column = trial.call(Arithmetic::Convert, Kind::Numeric, kind, &[column]);
            let shape = if trial.random.bool() { Arithmetic::Multiply } else { Arithmetic::Divide };
            column = trial.call(shape, kind, kind, &[column, trial.constant(Amount::Float(3.0))]);
        }
        trial.check(&column, kind, &trial.always());
    }
}

#[test]
fn a_strictly_guarded_call_is_never_made_where_its_guard_fails() {
    for seed in 0..200 {
        let mut trial = Trial::new(seed);
        trial.circuit.guarding = Guarding::Strict;
        let (kind, total) = (Kind::Int8, trial.total(Kind::Int8));
        let is_positive = |value: &Value| value.fraction().is_some_and(|number| number.is_positive());
        let operation: Rc<Operation<Model>> =
            Operation::new(Arithmetic::Opaque, vec![kind], kind, move |values: &[Value]| {
                assert!(is_positive(&values[0]), "seed {seed}");
                values[0].clone()
            });
        let guard = trial.circuit.compare(
            &Comparator::of(kind).unwrap(),
            Test::Greater,
            [&total.term, &Term::Known(0i64.into())],
        );
        let called = trial.circuit.call(&operation, vec![total.term], guard);
        let term = trial
            .circuit
            .first([(guard, called), (trial.always().condition, Term::Known(0i64.into()))], kind);
        let values = total
            .values
            .into_iter()
            .map(|value| if is_positive(&value) { value } else { 0i64.into() })
            .collect();
        trial.check(&Column { term, values }, kind, &trial.always());
    }
}

#[test]
fn the_listed_rows_are_those_of_the_repairs() {
    for seed in 0..200 {
        let mut trial = Trial::new(seed);
        let (columns, given) = ([trial.total(Kind::Int8), trial.total(Kind::Numeric)], trial.presence());
        let mut budget = SearchBudget::new(10_000, if seed % 4 == 0 { Steps::Splits } else { Steps::All });
        let mut search = Search { circuit: &mut trial.circuit, budget: &mut budget };
        let rows =
            search.rows(&columns.each_ref().map(|column| column.term.clone()), given.condition).unwrap();
        for (number, world) in trial.worlds.iter().enumerate() {
            let mut repair = Valuation::new(world.clone());
            let found =
                rows.iter().filter(|row| trial.circuit.holds(row.0, &mut repair)).map(|row| row.1.clone());
            let wanted = given.holds[number]
                .then(|| columns.iter().map(|column| column.values[number].clone()).collect());
            assert_eq!(Vec::from_iter(found), Vec::<Vec<Value>>::from_iter(wanted), "seed {seed}");
        }
    }
}

#[test]
fn the_solver_settles_what_case_splits_do_not() {
    // Eight rows want a place each among seven, where at most one may stand.
    let mut circuit = Circuit::<Model>::new(1);
    let rows: Vec<_> = (0..8).map(|_| circuit.variable(7)).collect();
    let mut places = Vec::new();
    for place in 0..7 {
        let is_there = |&row| {
            circuit.truth(CaseTable { variables: vec![row], cells: (0..7).map(|own| own == place).collect() })
        };
        let there: Vec<_> = rows.iter().map(is_there).collect();
        let count = circuit.count(there);
        places.push(circuit.compare(
            &Comparator::of(Kind::Int8).unwrap(),
            Test::AtMost,
            [&count, &Term::Known(1i64.into())],
        ));
    }
    let all = circuit.all(places);
    let mut allows = |steps| {
        Search { circuit: &mut circuit, budget: &mut SearchBudget::new(8000, steps) }.allows(all).ok()
    };
    assert_eq!([allows(Steps::Splits), allows(Steps::All)], [None, Some(false)]);
}
