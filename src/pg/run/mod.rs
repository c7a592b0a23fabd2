//! Running statements and expressions, and receiving their rows.

pub mod command;
pub mod evaluator;
pub(super) mod executor;
pub mod nested;
pub mod probe;
pub mod routine;
pub mod snapshot;
mod spi;
pub mod statement;
pub mod store;
pub mod trust;
pub mod write;
