//! Sending one notice of omitted rows for a scan, though that starts again for each row of a join.

use std::cell::Cell;

thread_local! {
    /// Whether the scan that is running has sent its notice. `None` outside a scan.
    static HAS_NOTICED: Cell<Option<bool>> = const { Cell::new(None) };
}

/// Whether to send a notice of omitted rows.
pub fn is_first() -> bool {
    HAS_NOTICED.get().is_none() || HAS_NOTICED.replace(Some(true)) == Some(false)
}

/// Runs `body` for a scan, which keeps `has_noticed` from one start to the next.
pub fn within_scan<T>(has_noticed: &mut bool, body: impl FnOnce() -> T) -> T {
    let outer = HAS_NOTICED.replace(Some(*has_noticed));
    scopeguard::defer!(*has_noticed = HAS_NOTICED.replace(outer) == Some(true));
    body()
}
