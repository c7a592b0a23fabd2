//! Any aggregate or window function over the rows of one group or partition. PostgreSQL computes it, for each
//! repair of those rows that is asked about.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use super::{Circuit, Condition, Gate, GateId, Interval, SortOrder, Term, Valuation};
use crate::pg::run::evaluator::Evaluator;
use crate::pg::run::routine::Routine;
use crate::pg::tree::node::FrameReach;
use crate::pg::{OwnedValue, RowBuffer, Storage, Value};

/// A bucket is enumerated only if that takes no more than so many rows in all, or it has one variable.
const MAX_ENUMERATED_ROWS: usize = 8192;

pub enum BucketKind {
    /// One result.
    Aggregate(RefCell<Routine>),
    /// The same, for `ARRAY(…)`.
    Array,
    /// A result for each row. The first inputs are the sort keys.
    Window {
        routine: RefCell<Routine>,
        order: Rc<[SortOrder]>,
        /// How far a result depends on other rows, back and forward, each with its test if it is a range.
        reach: [(FrameReach, Option<Evaluator>); 2],
    },
}

pub struct BucketFunction {
    pub kind: BucketKind,
    pub inputs: Vec<Storage>,
    pub result: Storage,
}

/// Rows, each with when it is there and with a cell for each input.
pub struct Bucket {
    pub function: Rc<BucketFunction>,
    pub conditions: Vec<Condition>,
    pub cells: Vec<Term>,
    /// Whether it is a window's, with known keys, in their order.
    pub is_sorted: bool,
}

impl Bucket {
    fn row(&self, position: usize) -> &[Term] {
        let width = self.function.inputs.len();
        &self.cells[position * width..][..width]
    }

    pub(super) fn compute(&self, circuit: &Circuit, repair: &mut Valuation) -> Vec<OwnedValue> {
        let (function, mut buffer) = (&*self.function, RowBuffer::default());
        repair.work += 4 * self.conditions.len() as u64;
        // All inputs are found first, since one may need the same routine.
        let present: Vec<usize> =
            (0..self.conditions.len()).filter(|&row| circuit.holds(self.conditions[row], repair)).collect();
        present.iter().flat_map(|&row| self.row(row)).for_each(|term| _ = circuit.value(term, repair));
        let (routine, is_window) = match &function.kind {
            BucketKind::Aggregate(routine) => (routine, false),
            BucketKind::Window { routine, .. } => (routine, true),
            BucketKind::Array => {
                let values = present.iter().map(|&row| circuit.value(&self.cells[row], repair));
                return vec![Value::array(function.inputs[0].ty, values)];
            }
        };
        let routine = &mut *routine.borrow_mut();
        for &row in &present {
            let values = self.row(row).iter().map(|term| circuit.value(term, repair));
            routine.push(buffer.set(values.chain(is_window.then(|| (row as i64).into()))));
        }
        let mut results = vec![Value::NULL; if is_window { self.conditions.len() } else { 1 }];
        routine.run(|row| {
            let position = if is_window { row[1].int8().unwrap_or(0) as usize } else { 0 };
            results[position] = row[0].owned();
        });
        results
    }

    /// The rows on which a window's result for one row can depend.
    pub fn frame(&self, position: usize) -> Range<usize> {
        let count = self.conditions.len();
        let BucketKind::Window { order, reach, .. } = &self.function.kind else { return 0..count };
        let are_peers = |one, other| SortOrder::compare_rows(order, self.row(one), self.row(other)).is_eq();
        let key = |row: usize| self.row(row)[0].known().filter(|key| !key.is_null());
        // Passes the row's peers, then so many rows or groups that are always there, then the last one's peers.
        let extent = |rows: &mut dyn Iterator<Item = usize>,
                      (reach, in_range): &(FrameReach, Option<Evaluator>)| {
            let (mut last, mut counted) = (position, position);
            let mut left = match *reach {
                _ if !self.is_sorted => return rows.count(),
                FrameReach::All => return rows.count(),
                FrameReach::Rows(count) | FrameReach::Groups(count) => count,
                FrameReach::Range => 0,
            };
            let is_near = |row| {
                let keys = in_range.as_ref().and_then(|test| Some((test, [key(row)?, key(position)?])));
                keys.is_some_and(|(test, keys)| test.evaluate(&keys.map(Value::clone)).is_true())
            };
            rows.take_while(|&row| {
                let is_inside = left > 0 || are_peers(row, last) || is_near(row);
                if left > 0 && self.conditions[row] == Condition::TRUE && !are_peers(row, counted) {
                    left -= 1;
                    counted = if matches!(reach, FrameReach::Groups(_)) { row } else { counted };
                }
                last = row;
                is_inside
            })
            .count()
        };
        position - extent(&mut (0..position).rev(), &reach[0])
            ..position + 1 + extent(&mut (position + 1..count), &reach[1])
    }

    pub fn slice(&self, rows: Range<usize>) -> Self {
        let width = self.function.inputs.len();
        let cells = self.cells[rows.start * width..rows.end * width].to_vec();
        Self { function: self.function.clone(), conditions: self.conditions[rows].to_vec(), cells, ..*self }
    }
}

impl Circuit {
    /// A bucket's results. That for a row of a window means something only where the row is there.
    pub fn bucket(&mut self, bucket: Bucket) -> Vec<Term> {
        let (function, rows) = (bucket.function.clone(), bucket.conditions.len());
        let is_window = matches!(function.kind, BucketKind::Window { .. });
        let owners = if is_window { bucket.conditions.clone() } else { vec![Condition::TRUE] };
        let gate = Gate::Bucket(Rc::new(bucket));
        if let Some(results) = self.enumerate_list(&gate, rows, &owners, function.result) {
            return results;
        }
        let list = self.push(gate, function.result, Interval::UNKNOWN);
        (0..owners.len()).map(|position| self.item(list, position, Interval::UNKNOWN)).collect()
    }

    pub(super) fn item(&mut self, list: GateId, position: usize, bounds: Interval) -> Term {
        self.push_value(Gate::Item(list, position as u32), self[list].storage, bounds)
    }

    /// The results of a list of so many `rows` as tables, if it is local. Each matters only where its owner holds.
    pub(super) fn enumerate_list(
        &mut self,
        list: &Gate,
        rows: usize,
        owners: &[Condition],
        result: Storage,
    ) -> Option<Vec<Term>> {
        let variables = self.local_variables(list, self.max_cells.min(MAX_ENUMERATED_ROWS / rows.max(1)))?;
        let worlds = self.tabulate(variables, |circuit, repair| {
            let results = circuit.compute_list(list, repair).into_iter().zip(owners);
            results.map(|(value, &owner)| circuit.holds(owner, repair).then_some(value)).collect::<Vec<_>>()
        });
        if let [only] = &worlds.cells[..] {
            return Some(only.iter().map(|value| Term::Known(value.clone().into())).collect());
        }
        let column = |position: usize| worlds.map(|results| results[position].clone());
        Some((0..owners.len()).map(|position| self.values(column(position), result)).collect())
    }
}
