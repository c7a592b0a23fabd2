//! From an analysed query to a small algebra, and from the algebra back to SQL.

pub mod aggregates;
pub mod algebra;
pub mod certain_view;
pub mod checks;
pub mod guards;
pub mod literals;
pub mod lower;
pub mod obstacle;
mod one_row;
mod reach;
pub mod rewriting;
pub mod rule;
pub mod shape;
mod source;
pub mod witness;

pub use one_row::returns_one_row;
pub use reach::{constraints_on, expand_views, is_constrained, keys_of, refuse_double_constraints};
pub use source::{Address, Source, TableOf};
