//! What users declare and we store: the statement of a constraint, its expressions, and the functions that those call.

pub mod assignments;
pub mod callees;
pub mod declared;
pub mod expression;
mod pending;
pub mod script;
