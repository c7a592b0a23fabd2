//! Running statements and expressions, and receiving their rows.

pub mod command;
pub mod evaluator;
pub mod executor;
pub mod json;
pub mod probe;
pub mod routine;
pub mod snapshot;
mod spi;
pub mod statement;
pub mod trust;
pub mod visibility;
pub mod write;
