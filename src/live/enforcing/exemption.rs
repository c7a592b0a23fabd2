//! The writes that may bring old violations back.

use std::cell::Cell;

use crate::pg::Oid;
use crate::pg::base::session;
use crate::pg::heap::firing::{is_replicating, trigger_depth};

thread_local! {
    /// The depth at which the triggers of the exempt statements run.
    static DEPTH: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Runs `body`, whose own writes to the caller's tables no enforced constraint refuses.
pub fn let_through<T>(body: impl FnOnce() -> T) -> T {
    let outer = DEPTH.replace(Some(trigger_depth() + 1));
    scopeguard::defer!(DEPTH.set(outer));
    body()
}

/// Whether the write to `table` whose trigger is running goes unchecked. An owner could as well switch the check off.
pub fn applies_to(table: Oid) -> bool {
    is_replicating() || DEPTH.get().is_some_and(|depth| depth == trigger_depth() && session::is_owner(table))
}
