//! Window functions, against frames that are found row by row in each repair.

use std::cmp::Ordering;
use std::rc::Rc;

use super::model::{Model, Value, compare};
use super::statistics::{SPREADS, spread_of};
use super::trial::{Column, Presence, Trial, sum};
use crate::circuit::terms::{BucketFunction, Comparator, RankedRows, SortOrder, Term, Ties};
use crate::circuit::window::{Arguments, Cut, Frame, Framed, Function, Layout};
use crate::circuit::{Kind, Test};
use crate::number::{Amount, division};

/// A cut as plain data. One by range is so far along the order, and lies before or after the keys that are just there.
#[derive(Clone, Copy)]
enum Place {
    Start,
    End,
    Rows(i64),
    Groups(i64),
    Range(i64, i64),
}

#[derive(Clone, Copy)]
struct Window {
    is_descending: bool,
    nulls_first: bool,
    start: Place,
    end: Place,
}

impl Window {
    fn draw(trial: &mut Trial, is_one_row: bool) -> Self {
        let random = &mut trial.random;
        let unit = random.u8(..3);
        let mut place = |past: i64| match (random.i64(-3..4) * i64::from(random.u8(..3) > 0), unit) {
            _ if random.u8(..3) == 0 => [Place::Start, Place::End][past as usize],
            (offset, 0) => Place::Rows(offset + past),
            (offset, 1) => Place::Groups(offset + past),
            (offset, _) => Place::Range(offset, past),
        };
        let (start, end) = (place(0), place(1));
        let offset = random.i64(-3..4);
        let (start, end) =
            if is_one_row { (Place::Rows(offset), Place::Rows(offset + 1)) } else { (start, end) };
        Self { is_descending: random.bool(), nulls_first: random.bool(), start, end }
    }

    /// A number that grows along the order.
    fn position(self, key: &Value) -> i64 {
        match key.amount().and_then(Amount::whole) {
            Some(key) => key * if self.is_descending { -1 } else { 1 },
            None => 1000 * if self.nulls_first { -1 } else { 1 },
        }
    }

    fn cut(self, place: Place) -> Cut<Value> {
        match place {
            Place::Start => Cut::Start,
            Place::End => Cut::End,
            Place::Rows(offset) => Cut::Rows(offset),
            Place::Groups(offset) => Cut::Groups(offset),
            Place::Range(offset, past) => Cut::Range(
                Box::new(move |key, current| self.position(key) < self.position(current) + offset + past),
                past,
            ),
        }
    }

    /// For rows with a key and a value: the values in each one's frame, in order.
    fn frames(self, rows: &[&[Value]]) -> Vec<Vec<Value>> {
        let position = |row: usize| self.position(&rows[row][0]);
        let mut sorted = Vec::from_iter(0..rows.len());
        sorted.sort_by_key(|&row| position(row));
        let mut groups: Vec<i64> = sorted.iter().map(|&row| position(row)).collect();
        groups.dedup();
        let place_of = |row| sorted.iter().position(|&other| other == row).unwrap() as i64;
        let group_of = |row| groups.binary_search(&position(row)).unwrap() as i64;
        let is_before = |place, row: usize, current: usize| match place {
            Place::Start => false,
            Place::End => true,
            Place::Rows(offset) => place_of(row) - place_of(current) < offset,
            Place::Groups(offset) => group_of(row) - group_of(current) < offset,
            Place::Range(_, past) if rows[current][0] == Value::Null => {
                position(row) < position(current) + past
            }
            Place::Range(offset, past) => position(row) < position(current) + offset + past,
        };
        let frame = |current| {
            let inside = sorted
                .iter()
                .filter(|&&row| !is_before(self.start, row, current) && is_before(self.end, row, current));
            inside.map(|&row| rows[row][1].clone()).collect()
        };
        (0..rows.len()).map(frame).collect()
    }
}

fn result_of(function: &Function<Model>, frame: &[Value], default: &Value) -> Value {
    let amounts: Vec<Amount> = frame.iter().filter_map(Value::amount).cloned().collect();
    let count = Amount::Decimal(amounts.len() as i128, 0);
    match function {
        Function::Count => Value::Number(count),
        Function::Sum => sum(&amounts).into(),
        Function::Mean => sum(&amounts).map(|sum| division::quotient(&sum, &count)).into(),
        Function::Spread(spread) => spread_of(*spread, &amounts).into(),
        Function::Extreme(_, Test::Less) => amounts.into_iter().min_by(Amount::compare).into(),
        Function::Extreme(..) => amounts.into_iter().max_by(Amount::compare).into(),
        Function::Nth(skipped) => frame.get(*skipped).cloned().unwrap_or(Value::Null),
        Function::Last => frame.last().cloned().unwrap_or(Value::Null),
        Function::Only => frame.first().unwrap_or(default).clone(),
    }
}

struct Row {
    presence: Presence,
    key: Column,
    value: Column,
}

impl Trial {
    /// The keys are known, or tables, or sums that are spread along the order. Some rows exclude the one before.
    fn partition(&mut self, kind: Kind) -> Vec<Row> {
        let key_form = self.random.u8(..4);
        let mut rows: Vec<Row> = Vec::new();
        for _ in 0..self.random.usize(1..10) {
            let near = self.random.i64(0..12);
            let key = match key_form {
                0 | 1 => self.column(Kind::Int8, |_| if near == 0 { Value::Null } else { near.into() }),
                2 if self.random.u8(..3) == 0 => self.total(Kind::Int8),
                _ => self.column(Kind::Int8, |random| (near + random.i64(0..3)).into()),
            };
            let presence = match rows
                .last()
                .filter(|last| last.presence.condition.gate().is_some() && self.random.bool())
            {
                Some(Row { presence, .. }) => Presence {
                    condition: !presence.condition,
                    holds: presence.holds.iter().map(|holds| !holds).collect(),
                },
                None => self.presence(),
            };
            let value = if self.random.u8(..6) == 0 { self.total(kind) } else { self.numbers(kind) };
            rows.push(Row { presence, key, value });
        }
        rows
    }

    fn framed(&mut self, window: Window, rows: &[Row]) -> Option<Rc<Framed<Model>>> {
        let test = if window.is_descending { Test::Greater } else { Test::Less };
        let ranking = RankedRows {
            order: Rc::new([SortOrder {
                comparator: Comparator::of(Kind::Int8).unwrap(),
                test,
                nulls_first: window.nulls_first,
            }]),
            ties: Ties::Share,
            conditions: rows.iter().map(|row| row.presence.condition).collect(),
            cells: rows.iter().map(|row| row.key.term.clone()).collect(),
        };
        let frame = Frame { start: window.cut(window.start), end: window.cut(window.end) };
        Framed::new(Rc::new(Layout::new(&mut self.circuit, ranking)), Rc::new(frame)).map(Rc::new)
    }

    fn check_window(
        &mut self,
        window: Window,
        rows: &[Row],
        function: &Function<Model>,
        results: Vec<(usize, Term<Model>)>,
        kind: Kind,
    ) {
        let mut wanted = vec![Vec::new(); rows.len()];
        for world in 0..self.worlds.len() {
            wanted.iter_mut().for_each(|values| values.push(Value::Null));
            let present: Vec<usize> =
                (0..rows.len()).filter(|&row| rows[row].presence.holds[world]).collect();
            let cells: Vec<[Value; 2]> = present
                .iter()
                .map(|&row| [&rows[row].key, &rows[row].value].map(|column| column.values[world].clone()))
                .collect();
            for (row, frame) in
                present.into_iter().zip(window.frames(&Vec::from_iter(cells.iter().map(|row| &row[..]))))
            {
                *wanted[row].last_mut().unwrap() =
                    result_of(function, &frame, &rows[row].value.values[world]);
            }
        }
        assert_eq!(results.len(), rows.len());
        for (row, term) in results {
            self.check(&Column { term, values: wanted[row].clone() }, kind, &rows[row].presence);
        }
    }
}

#[test]
fn window_functions_agree_with_each_repair() {
    let mut wide_terms = 0;
    for seed in 0..900 {
        let mut trial = Trial::new(seed);
        let beats = if trial.random.bool() { Test::Less } else { Test::Greater };
        let (function, input, result) = match seed % 9 {
            0 => (Function::Count, Kind::Int8, Kind::Int8),
            1 => (Function::Sum, Kind::Int8, Kind::Int8),
            2 => (Function::Sum, Kind::Numeric, Kind::Numeric),
            3 => (Function::Mean, Kind::Numeric, Kind::Numeric),
            4 => (Function::Spread(SPREADS[trial.random.usize(..4)]), Kind::Int8, Kind::Numeric),
            5 => (Function::Extreme(Comparator::of(Kind::Int8).unwrap(), beats), Kind::Int8, Kind::Int8),
            6 => (Function::Nth(trial.random.usize(..3)), Kind::Int8, Kind::Int8),
            7 => (Function::Last, Kind::Int8, Kind::Int8),
            _ => (Function::Only, Kind::Int8, Kind::Int8),
        };
        let is_shift = matches!(function, Function::Only);
        let (window, rows) = (Window::draw(&mut trial, is_shift), trial.partition(input));
        let Some(framed) = trial.framed(window, &rows) else { continue };
        let values: Vec<_> = framed.layout.origins.iter().map(|&row| rows[row].value.term.clone()).collect();
        let arguments =
            Arguments { defaults: if is_shift { values.clone() } else { Vec::new() }, values, ty: input };
        let results = trial.circuit.window(&framed, &function, &arguments, result).unwrap();
        let results = framed.layout.gather(&mut trial.circuit, results, result);
        trial.check_window(window, &rows, &function, results, result);
        wide_terms += trial.wide_terms;
    }
    assert!(wide_terms > 1000, "{wide_terms}");
}

#[test]
fn the_hosts_function_needs_no_rows_beyond_a_frames_reach() {
    for seed in 0..300 {
        let mut trial = Trial::new(seed);
        let (window, rows) = (Window::draw(&mut trial, false), trial.partition(Kind::Int8));
        let Some(framed) = trial.framed(window, &rows) else { continue };
        // The third input is the row's number, by which ties are split.
        let run = move |_, inputs: &[Value]| {
            let mut rows: Vec<(usize, &[Value])> = inputs.chunks(3).enumerate().collect();
            rows.sort_by(|one, other| compare(&one.1[2], &other.1[2]).unwrap_or(Ordering::Equal));
            let mut results = vec![Value::Null; rows.len()];
            for (row, frame) in rows.iter().zip(window.frames(&Vec::from_iter(rows.iter().map(|row| row.1))))
            {
                results[row.0] = result_of(&Function::Sum, &frame, &Value::Null);
            }
            results
        };
        let function =
            Rc::new(BucketFunction { run: Box::new(run), inputs: vec![Kind::Int8; 3], result: Kind::Int8 });
        let inputs = |&row: &usize| {
            [rows[row].key.term.clone(), rows[row].value.term.clone(), Term::Known((row as i64).into())]
        };
        let cells = framed.layout.origins.iter().flat_map(inputs).collect();
        let results = trial.circuit.host_window(&framed.layout, Some(&framed), function, cells, true);
        let results = framed.layout.gather(&mut trial.circuit, results, Kind::Int8);
        trial.check_window(window, &rows, &Function::Sum, results, Kind::Int8);
    }
}
