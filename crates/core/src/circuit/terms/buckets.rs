//! Any aggregate or window function over the rows of one group or partition. The host computes it, for each
//! repair of those rows that is asked about.

use std::ops::Range;
use std::rc::Rc;

use super::{Circuit, Condition, Gate, GateId, Term, Valuation};
use crate::circuit::{Host, ValueOf};
use crate::number::Interval;

/// A bucket is enumerated only if that takes no more than so many rows in all, or it has one variable.
const MAX_ENUMERATED_ROWS: usize = 8192;

/// The steps that it takes the host to start a function, to go through one row, and to meet it again in a frame.
const STEPS_PER_RUN: u64 = 40;
const STEPS_PER_ROW: u64 = 8;
const STEPS_PER_REREAD: u64 = 2;

/// Takes the number of rows, and their inputs one row after the other. Returns one result, or for a window one a row.
pub type Run<V> = Box<dyn Fn(usize, &[V]) -> Vec<V>>;

pub struct BucketFunction<H: Host> {
    pub run: Run<H::Value>,
    pub inputs: Vec<H::Type>,
    pub result: H::Type,
}

/// Rows, each with when it is there and with a cell for each input.
pub struct Bucket<H: Host> {
    pub function: Rc<BucketFunction<H>>,
    pub conditions: Vec<Condition>,
    pub cells: Vec<Term<H>>,
    /// For a window, the rows on which each row's result can depend.
    pub frames: Option<Vec<Range<usize>>>,
    /// Whether the host goes through each frame from its start.
    pub rereads_frames: bool,
}

impl<H: Host> Bucket<H> {
    pub fn row(&self, position: usize) -> &[Term<H>] {
        let width = self.function.inputs.len();
        &self.cells[position * width..][..width]
    }

    pub(in crate::circuit) fn compute(
        &self,
        circuit: &Circuit<H>,
        repair: &mut Valuation<H>,
    ) -> Vec<H::Value> {
        let rows = self.conditions.len();
        repair.work += STEPS_PER_RUN + STEPS_PER_ROW * rows as u64;
        if self.rereads_frames {
            repair.work += STEPS_PER_REREAD * (0..rows).map(|row| self.frame(row).len() as u64).sum::<u64>();
        }
        let present: Vec<usize> =
            (0..rows).filter(|&row| circuit.holds(self.conditions[row], repair)).collect();
        let inputs = present.iter().flat_map(|&row| self.row(row));
        let inputs: Vec<H::Value> = inputs.map(|term| circuit.value(term, repair)).collect();
        let results = (self.function.run)(present.len(), &inputs);
        if self.frames.is_none() {
            return results;
        }
        let mut all = vec![H::Value::NULL; rows];
        present.into_iter().zip(results).for_each(|(row, result)| all[row] = result);
        all
    }

    /// The rows on which one result can depend.
    pub fn frame(&self, position: usize) -> Range<usize> {
        self.frames.as_ref().map_or(0..self.conditions.len(), |frames| frames[position].clone())
    }

    /// Some of its rows, all of which one result depends on.
    pub fn slice(&self, rows: Range<usize>) -> Self {
        let width = self.function.inputs.len();
        Self {
            function: self.function.clone(),
            cells: self.cells[rows.start * width..rows.end * width].to_vec(),
            frames: self.frames.as_ref().map(|_| vec![0..rows.len(); rows.len()]),
            rereads_frames: self.rereads_frames,
            conditions: self.conditions[rows].to_vec(),
        }
    }
}

impl<H: Host> Circuit<H> {
    /// A bucket's results. That for a row of a window means something only where the row is there.
    pub fn bucket(&mut self, bucket: Bucket<H>) -> Vec<Term<H>> {
        let (result, rows) = (bucket.function.result, bucket.conditions.len());
        let owners = if bucket.frames.is_some() { bucket.conditions.clone() } else { vec![Condition::TRUE] };
        let gate = Gate::Bucket(Rc::new(bucket));
        if let Some(results) = self.enumerate_list(&gate, rows, &owners, result) {
            return results;
        }
        let list = self.push(gate, result, Interval::UNKNOWN);
        (0..owners.len()).map(|position| self.item(list, position, Interval::UNKNOWN)).collect()
    }

    /// The work of all tables that it has filled.
    pub(in crate::circuit) fn work(&self) -> u64 {
        self.scratch.work
    }

    pub(in crate::circuit) fn item(&mut self, list: GateId, position: usize, bounds: Interval) -> Term<H> {
        self.push_value(Gate::Item(list, position as u32), self[list].storage, bounds)
    }

    /// The results of a list of so many `rows` as tables, if it is local. Each matters only where its owner holds.
    pub(super) fn enumerate_list(
        &mut self,
        list: &Gate<H>,
        rows: usize,
        owners: &[Condition],
        result: H::Type,
    ) -> Option<Vec<Term<H>>> {
        let variables = self.local_variables(list, self.max_cells.min(MAX_ENUMERATED_ROWS / rows.max(1)))?;
        let worlds = self.tabulate(variables, |circuit, repair| {
            let results = circuit.compute_list(list, repair).into_iter().zip(owners);
            results.map(|(value, &owner)| circuit.holds(owner, repair).then_some(value)).collect::<Vec<_>>()
        });
        if let [only] = &worlds.cells[..] {
            return Some(only.iter().map(|value| value.clone().map_or(Term::NULL, Term::Known)).collect());
        }
        let column = |position: usize| worlds.map(|results| results[position].clone());
        Some((0..owners.len()).map(|position| self.values(column(position), result)).collect())
    }
}
