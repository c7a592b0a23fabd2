//! Which rows exclude which: the conflicts as found, and the hypergraph that they reduce to.

mod conflicts;
mod dominance;
mod hypergraph;
mod reduce;

pub use conflicts::{Conflict, Conflicts, ConstraintId, RowId, violations};
pub use dominance::dominated_pairs;
pub use hypergraph::{EdgeId, GroupId, Hypergraph, Literal, Membership, Node, RowStatus};
