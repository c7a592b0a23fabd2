//! Strategy `hypergraph` for a query with aggregates at its top.
//!
//! The witnesses of the query's input are listed once. `collect` folds those that are in every repair as
//! they come, and keeps the others. Then each `group` in turn becomes a function of the repair, from which
//! `answers` and `extremes` read what they need. An aggregate is a weighted sum of formulas (`sums`), or the
//! first true one in an order (`picks`).

pub mod amounts;
pub mod answers;
pub mod blame;
mod collect;
pub mod extremes;
mod group;
mod omitted;
mod picks;
mod program;
mod sums;

use std::cmp::Ordering;

use crate::pg::OwnedValue;
use crate::repair::{Decider, Formula, Lineage};

/// Asks questions about the repairs, and answers those about constants itself.
struct LineageDecider<'a> {
    decider: &'a mut Decider,
    lineage: &'a mut Lineage,
}

impl LineageDecider<'_> {
    /// Whether some repair makes all of `formulas` true.
    fn allow(&mut self, formulas: &[Formula]) -> bool {
        match self.lineage.and(formulas) {
            Formula::TRUE => true,
            Formula::FALSE => false,
            formula => self.decider.satisfiable(self.lineage, &[formula])[0],
        }
    }

    /// The formulas' values in one repair, the same at each call.
    fn sample(&mut self, formulas: &[Formula]) -> Vec<bool> {
        match formulas.iter().all(|&formula| formula == Formula::TRUE || formula == Formula::FALSE) {
            true => formulas.iter().map(|&formula| formula == Formula::TRUE).collect(),
            false => self.decider.sample(self.lineage, formulas),
        }
    }
}

/// A value that some repair gives, with what else decides how a quotient of it is rounded.
#[derive(Clone)]
struct AggregateValue {
    value: OwnedValue,
    /// The number of values that were summed.
    count: u64,
    /// The decimal places of their sum.
    scale: u16,
}

impl From<OwnedValue> for AggregateValue {
    fn from(value: OwnedValue) -> Self {
        Self { value, count: 0, scale: 0 }
    }
}

/// What zero is to whoever asks for the extremes of a count or a sum.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Zero {
    Ordinary,
    /// The same as NULL, so either may stand for the other.
    Null,
    /// The same, and one of the values in any case.
    Included,
}

/// How a value compares with another; `None` if one is NULL.
type Sign = Option<Ordering>;

/// Exclusive cases that cover every repair, each with the sign that an aggregate's value then gives.
type Cases = Vec<(Formula, Sign)>;
