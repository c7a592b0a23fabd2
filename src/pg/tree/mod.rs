//! Analysed queries: making them, reading them and changing them.

mod amend;
mod analyse;
pub mod deparse;
pub mod edit;
pub mod expression;
pub mod inspect;
pub mod node;
mod walk;
pub(super) mod written;

pub use analyse::Tree;
pub(super) use walk::*;
