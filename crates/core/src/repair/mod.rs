//! Repairs, without PostgreSQL: which rows conflict, and what holds in some repair or in all.
//!
//! [`Conflicts`] become a [`Hypergraph`]. A query's answers carry formulas over rows, kept in a
//! [`Lineage`]. A [`Decider`] says which formulas some repair makes true and how far an aggregate
//! ranges, always exactly and by the cheapest step that applies. A [`RepairEnumerator`] visits the
//! repairs themselves, for queries that have no lineage.

mod blame;
mod collections;
mod decide;
mod graph;
mod lineage;
mod optimise;
mod sat;
#[cfg(test)]
mod tests;
mod watch;

pub use blame::{Blamed, Terms};
pub use collections::{Lists, UnionFind};
pub use decide::{Decider, Effort, Line, RepairEnumerator, Stats, TooMany, Ways};
pub use graph::{
    Conflict, Conflicts, ConstraintId, Hypergraph, ParentsId, ReferenceCycle, RowId, RowReference,
    dominated_pairs, violations,
};
pub(crate) use lineage::Threshold;
pub use lineage::{Formula, Lineage};
pub use optimise::Goal;
pub(crate) use sat::{Lit, Solver, at_least};
pub use watch::Watch;
