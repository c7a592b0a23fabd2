//! Watching writes: enforcing a constraint, and tracking its conflicts.
//!
//! Both rest on one trigger (`triggers`), which hands each written row to `writes`. That looks for the other rows of a
//! violation (`forms`, `pattern`, `search`) through the table's `indexes`. `enforce` refuses the write if the violation is
//! new, with a `refusal` in PostgreSQL's words. Otherwise the row's values become one of the `suspects`, from which a
//! reader finds all conflicts again, for as long as the `seal` says that no write has gone unseen.

mod enforcing;
mod finding;
mod tracking;

pub mod ddl;
pub mod indexes;
pub mod triggers;
mod watched;
mod writes;

pub use enforcing::exemption::let_through;
pub use finding::tables;
pub use tracking::{seal, store, suspects};
pub use watched::Watched;
pub use writes::after_write;

use enforcing::{enforce, exemption, refusal};
use finding::{forms, pattern, search};

mod journal;

use crate::catalog::{Constraint, Modifier};

/// Whether `cqa_enforce` is on for a constraint.
pub fn is_enforced(constraint: &Constraint) -> bool {
    constraint.has(Modifier::Enforced)
}

/// Whether that or `cqa_track` is.
pub fn is_watched(constraint: &Constraint) -> bool {
    constraint.has(Modifier::Enforced) || constraint.has(Modifier::Tracked)
}
