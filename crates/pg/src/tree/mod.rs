//! Analysed queries: making them, reading them and changing them.

mod analyse;
mod build;
pub mod edit;
pub mod generated;
pub mod inspect;
pub mod node;
mod print;
pub mod resolve;
pub mod template;
mod walk;
pub mod written;

pub use analyse::Tree;
pub use {build::*, walk::*};
