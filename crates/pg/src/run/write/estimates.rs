//! Telling the planner what it cannot know of a store.
//!
//! Without statistics, it expects a tenth of a store's rows to share each value. It then hashes the whole table that
//! the store is joined with, and not the store.

use std::cell::Cell;

use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};

use crate::boundary;

thread_local! {
    /// The hook that came before ours, once ours is installed.
    static PREVIOUS: Cell<Option<pg_sys::get_relation_stats_hook_type>> = const { Cell::new(None) };
    static ARE_DISTINCT: Cell<bool> = const { Cell::new(false) };
}

/// Runs `body` with the values in each column of a store estimated to be distinct. No result depends on that.
pub fn with_distinct_stores<T>(body: impl FnOnce() -> T) -> T {
    if PREVIOUS.get().is_none() {
        // SAFETY: a backend has one thread.
        PREVIOUS.set(Some(unsafe { (&raw mut pg_sys::get_relation_stats_hook).replace(Some(statistics)) }));
    }
    let outer = ARE_DISTINCT.replace(true);
    scopeguard::defer!(ARE_DISTINCT.set(outer));
    body()
}

unsafe extern "C-unwind" fn statistics(
    root: *mut pg_sys::PlannerInfo,
    entry: *mut pg_sys::RangeTblEntry,
    column: pg_sys::AttrNumber,
    found: *mut pg_sys::VariableStatData,
) -> bool {
    // SAFETY: the planner passes an entry, and a place for what is known of its column.
    boundary(|| unsafe {
        if ARE_DISTINCT.get() && (*entry).rtekind == pg_sys::RTEKind::RTE_NAMEDTUPLESTORE {
            (*found).isunique = true;
            return true;
        }
        PREVIOUS
            .get()
            .flatten()
            .is_some_and(|previous| pg_guard_ffi_boundary(|| previous(root, entry, column, found)))
    })
}
