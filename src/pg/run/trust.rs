//! How far the planner may believe the catalogs while it plans our statements.
//!
//! It stops a join at the first match under a unique index, and from version 17 on drops `IS NULL` on a
//! `NOT NULL` column. Neither need be true of an older snapshot, and an index may be corrupt.

use std::cell::Cell;
use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid, PlannerInfo, RelOptInfo};

use crate::pg::base::{list, version};
use crate::pg::tree;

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

/// A tree carries its level as an unused entry with one of these names, so it holds whenever that is planned.
const MARKS: [(Trust, &CStr); 2] = [(Trust::Tables, c"*TABLES*"), (Trust::Indexes, c"*INDEXES*")];

thread_local! {
    static CURRENT: Cell<Trust> = const { Cell::new(Trust::Declarations) };
    /// The hook before ours, once that is installed.
    static NEXT: Cell<Option<pg_sys::get_relation_info_hook_type>> = const { Cell::new(None) };
}

/// Keeps a level in force while it lives.
pub struct TrustGuard(Trust);

impl Drop for TrustGuard {
    fn drop(&mut self) {
        CURRENT.set(self.0);
    }
}

impl Trust {
    /// The level for the statements that are planned now.
    pub fn current() -> Self {
        CURRENT.get()
    }

    /// Makes this the current level.
    pub fn enter(self) -> TrustGuard {
        TrustGuard(CURRENT.replace(self))
    }

    /// Makes the planner keep to this level for `query`.
    ///
    /// # Safety
    /// `query` is a query that may be changed, in the current memory context.
    pub(super) unsafe fn mark(self, query: *mut pg_sys::Query) {
        let Some((_, name)) = MARKS.iter().find(|(level, _)| *level == self) else { return };
        // SAFETY: the caller's promise; a backend has one thread.
        unsafe {
            if NEXT.get().is_none() {
                NEXT.set(Some((&raw mut pg_sys::get_relation_info_hook).replace(Some(distrust))));
            }
            tree::add_unused_entry(query, name);
        }
    }
}

unsafe extern "C-unwind" fn distrust(
    root: *mut PlannerInfo,
    oid: Oid,
    is_parent: bool,
    table: *mut RelOptInfo,
) {
    // SAFETY: the planner passes its own state, and the next hook gets what we were given.
    unsafe {
        if let Some(Some(next)) = NEXT.get() {
            next(root, oid, is_parent, table);
        }
        let levels = std::iter::successors(root.as_ref(), |level| level.parent_root.as_ref());
        let cells = levels.flat_map(|level| list::cells((*level.parse).rtable).iter());
        let mark = cells.map(|cell| &*cell.ptr_value.cast::<pg_sys::RangeTblEntry>()).find_map(|entry| {
            let name = (entry.rtekind == pg_sys::RTEKind::RTE_RESULT)
                .then(|| CStr::from_ptr((*entry.eref).aliasname))?;
            MARKS.iter().find(|(_, mark)| *mark == name)
        });
        match mark {
            None => return,
            Some((Trust::Tables, _)) => (*table).indexlist = std::ptr::null_mut(),
            Some(_) => {
                for index in list::pointers::<pg_sys::IndexOptInfo>((*table).indexlist) {
                    (*index).unique = false;
                }
            }
        }
        version::forget_not_null(table);
    }
}
