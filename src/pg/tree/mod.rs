//! Analysed queries: making them, reading them and changing them.

mod analyse;
mod build;
pub mod edit;
pub mod generated;
pub mod inspect;
mod literals;
pub mod node;
mod print;
mod resolve;
pub mod stored;
pub mod template;
mod walk;
pub(super) mod written;

pub use analyse::Tree;
pub(super) use {build::*, walk::*};
