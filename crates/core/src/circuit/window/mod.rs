//! Window functions over rows that may be absent, in an order that may be uncertain.
//!
//! A [`Layout`] sorts a partition as far as all repairs agree. Each row's frame then lies between two ranges of it: the
//! rows that are surely in the frame if they are there, and those that may be. This is the idea of Feng, Glavic and
//! Kennedy's bounds for ranking and windows over uncertain data. Only the rows between the two, the *fringe*, need a
//! condition for being in the frame.
//!
//! - `sums`: a sum over a frame has running bounds, and is written out only when a search asks about it.
//! - `row_values`: `lag`, `first_value` and their kin choose among a few rows, and `min` and `max` among a few subtrees.
//! - Any other function is left to the host, on just the rows that a frame can reach.

mod frame;
mod layout;
mod row_values;
mod running;
mod sums;

use std::ops::Range;
use std::rc::Rc;

pub use frame::{Cut, Frame, Framed};
pub use layout::Layout;
pub use sums::FrameSums;

use super::statistics::Spread;
use super::terms::{Bucket, BucketFunction, Comparator, Condition, Term, Valuation};
use super::{Circuit, Host, Test};

/// A function of one value of each row in a frame.
pub enum Function<H: Host> {
    Count,
    /// This and the next two take finite integers or `numeric`s.
    Sum,
    Mean,
    Spread(Spread),
    /// `min` for `Test::Less`, or `max`.
    Extreme(Rc<Comparator<H>>, Test),
    /// The value of the row with so many before it.
    Nth(usize),
    Last,
    /// For `lag` and `lead`, whose frame has at most one row: its value, or else the default of the current row.
    Only,
}

/// What a function is given, for each row of a layout.
pub struct Arguments<H: Host> {
    pub values: Vec<Term<H>>,
    pub ty: H::Type,
    /// For `Function::Only`. Without any they are NULL.
    pub defaults: Vec<Term<H>>,
}

impl<H: Host> Circuit<H> {
    /// A function's result for each row of a layout, which means something where that row is there. `None` if the frames
    /// are too uncertain to be written out.
    pub fn window(
        &mut self,
        framed: &Rc<Framed<H>>,
        function: &Function<H>,
        arguments: &Arguments<H>,
        result: H::Type,
    ) -> Option<Vec<Term<H>>> {
        match function {
            Function::Count => Some(self.frame_counts(framed, arguments)),
            Function::Sum => Some(self.frame_totals(framed, arguments, result)),
            Function::Mean => Some(self.frame_means(framed, arguments)),
            Function::Spread(spread) => Some(self.frame_spreads(framed, arguments, *spread)),
            Function::Extreme(by, beats) => self.frame_extremes(framed, arguments, by, *beats),
            Function::Nth(_) | Function::Last | Function::Only => {
                self.frame_picks(framed, function, arguments)
            }
        }
    }

    /// The host's own function for each row of a layout. `cells` has its inputs, row after row. Without frames, each
    /// result may depend on all rows.
    pub fn host_window(
        &mut self,
        layout: &Layout<H>,
        framed: Option<&Framed<H>>,
        function: Rc<BucketFunction<H>>,
        cells: Vec<Term<H>>,
        rereads_frames: bool,
    ) -> Vec<Term<H>> {
        let rows = layout.len();
        let reach = |row| framed.map_or(0..rows, |framed| framed.reach(row));
        let frames: Vec<Range<usize>> = (0..rows).map(reach).collect();
        let bucket = Bucket {
            function,
            conditions: layout.rows.conditions.clone(),
            cells,
            frames: Some(frames),
            rereads_frames,
        };
        let mut open_before = vec![0];
        for row in 0..rows {
            let is_open = bucket.conditions[row] != Condition::TRUE || !Term::are_known(bucket.row(row));
            open_before.push(open_before[row] + usize::from(is_open));
        }
        let mut results = self.bucket(bucket);
        // A result that reaches no open row is the same in every repair, so any one tells it.
        let mut repair = None;
        for (row, result) in results.iter_mut().enumerate().filter(|(_, result)| result.gate().is_some()) {
            let reach = reach(row);
            if open_before[reach.start] == open_before[reach.end] {
                let repair = repair.get_or_insert_with(|| Valuation::new(vec![0; self.variables()]));
                *result = Term::Known(self.value(result, repair));
            }
        }
        results
    }
}
