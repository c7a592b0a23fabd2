//! Watching writes: enforcing a constraint, and tracking its conflicts.

mod exemption;

pub use exemption::let_through;

use crate::catalog::{Constraint, Modifier};

/// Whether `cqa_enforce` is on for a constraint.
pub fn is_enforced(constraint: &Constraint) -> bool {
    constraint.has(Modifier::Enforced)
}
