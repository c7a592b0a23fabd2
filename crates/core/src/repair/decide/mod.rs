//! Whether some repair makes a formula true, which rows show that, and which repairs there are.

mod decider;
mod enumerator;
mod explain;
mod free_clauses;
mod satisfy;
mod search;
mod ways;

#[cfg(test)]
pub use decider::Limits;
pub use decider::{Decider, Effort, Stats};
pub use enumerator::{RepairEnumerator, TooMany};
pub use explain::Line;
pub use ways::Ways;
