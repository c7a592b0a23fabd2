//! Values as functions of the repair, for the queries that have no lineage.
//!
//! [`terms`] builds a [`Circuit`] of gates over one variable for each component of the conflicts, with bounds on each
//! gate's value. [`search`] finds a repair in which a condition holds, or shows that there is none. Both leave all that
//! they do not know of values to a [`Host`]. [`window`] and [`statistics`] build the terms of window functions, percentiles
//! and variances.

mod host;
pub mod search;
pub mod statistics;
pub mod terms;
#[cfg(test)]
mod tests;
pub mod window;

pub use host::{Host, Kind, Sameness, Test, TypeOf, ValueOf};
pub use terms::Circuit;
