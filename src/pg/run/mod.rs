//! Running statements and expressions, and receiving their rows.

pub mod command;
pub mod direct;
pub mod scalar;
pub mod statement;
pub mod store;
