//! How far the catalogs are believed. `run/trust.rs` holds the planner to it.

use std::cell::Cell;

/// What is taken as true of the rows, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Trust {
    /// Only the tables themselves.
    Tables,
    /// Also that their indexes find every row.
    Indexes,
    /// Also `NOT NULL` and uniqueness.
    Declarations,
}

thread_local! {
    static CURRENT: Cell<Trust> = const { Cell::new(Trust::Declarations) };
}

/// Keeps a level in force while it lives.
pub struct TrustGuard(Trust);

impl Drop for TrustGuard {
    fn drop(&mut self) {
        CURRENT.set(self.0);
    }
}

impl Trust {
    pub fn current() -> Self {
        CURRENT.get()
    }

    pub fn enter(self) -> TrustGuard {
        TrustGuard(CURRENT.replace(self))
    }
}
