//! Which rows exclude which: the conflicts as found, and the hypergraph that they reduce to.

mod conflicts;
mod cycles;
mod dominance;
mod hypergraph;
mod majority;
mod reduce;
mod references;

pub use conflicts::{Conflict, Conflicts, ConstraintId, RowId};
pub use cycles::ReferenceCycle;
pub use dominance::dominated_pairs;
pub use hypergraph::{EdgeId, GroupId, Hypergraph, Literal, Membership, Node, RowStatus};
pub use majority::violations;
pub use references::{ParentsId, RowReference};
