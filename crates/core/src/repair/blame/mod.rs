//! Which conflicts keep a result from being the same in every repair.
//!
//! `relevance` finds the rows on which a result depends, and `reach` the undecided conflicts on which those
//! rows depend in turn.

mod reach;
mod relevance;

pub use reach::Blamed;
pub use relevance::Terms;
