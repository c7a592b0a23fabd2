//! The writes that may bring old violations back.

use std::cell::Cell;

thread_local! {
    static IS_OPEN: Cell<bool> = const { Cell::new(false) };
}

/// Runs `body`, whose own writes to the caller's tables no enforced constraint refuses.
pub fn let_through<T>(body: impl FnOnce() -> T) -> T {
    let outer = IS_OPEN.replace(true);
    scopeguard::defer!(IS_OPEN.set(outer));
    body()
}
