//! Running statements and expressions, and receiving their rows.

pub mod command;
pub mod nested;
pub mod probe;
mod receiver;
pub mod routine;
pub mod scalar;
pub mod snapshot;
mod spi;
pub mod statement;
pub mod store;
pub mod trust;
pub mod write;
