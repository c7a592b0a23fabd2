//! Repairs, without PostgreSQL: which rows conflict, and what holds in some repair or in all.
//!
//! [`Conflicts`] become a [`Hypergraph`]. A query's answers carry formulas over rows, kept in a
//! [`Lineage`]. A [`Decider`] says which formulas some repair makes true and how far an aggregate
//! ranges, always exactly and by the cheapest step that applies. A [`Tour`] visits the repairs
//! themselves, for queries that have no lineage.

mod adder;
mod collections;
mod conflicts;
mod decider;
mod dominance;
mod encoding;
mod explain;
mod hypergraph;
mod knapsack;
mod lineage;
mod maxsat;
mod optimum;
mod products;
mod pure;
mod ranges;
mod reduce;
mod satisfy;
mod search;
mod solver;
mod table;
#[cfg(test)]
mod tests;
mod thresholds;
mod tour;
mod walker;
mod watch;

pub use conflicts::{Conflict, Conflicts, ConstraintId, RowId, violations};
pub use decider::{Decider, Effort, Stats};
pub use dominance::dominated_pairs;
pub use explain::Line;
pub use hypergraph::Hypergraph;
pub use lineage::{Formula, Lineage};
pub use ranges::Goal;
pub use tour::{TooMany, Tour};
pub use watch::Watch;
