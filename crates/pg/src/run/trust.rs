//! How far the planner may believe the catalogs while it plans our statements.
//!
//! It stops a join at the first match under a unique index, groups by a primary key alone, and from version 17
//! on drops `IS NULL` on a `NOT NULL` column. None of these need be true of an older snapshot, and an index may be corrupt.

use std::cell::Cell;
use std::ffi::CStr;

use pgrx::pg_sys::{self, NodeTag, Oid, PlannerInfo, RelOptInfo};

use crate::base::{list, version};
pub use crate::schema::trust::{Trust, TrustGuard};
use crate::tree::node::Query;
use crate::{Relation, tree};

/// A tree carries its level as an unused entry with one of these names, so it holds whenever that is planned.
const MARKS: [(Trust, &CStr); 2] = [(Trust::Tables, c"*TABLES*"), (Trust::Indexes, c"*INDEXES*")];

thread_local! {
    /// The hook before ours, once that is installed.
    static NEXT: Cell<Option<pg_sys::get_relation_info_hook_type>> = const { Cell::new(None) };
}

impl Trust {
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
            Query::new(query).levels().into_iter().for_each(|level| keep_grouping(level));
        }
    }
}

/// Before version 18, the planner takes a table's other columns out of a `GROUP BY` that has its primary key,
/// without a hook. So each column is grouped by once more, inside an expression.
///
/// # Safety
/// The level may be changed, in the current memory context.
unsafe fn keep_grouping(level: Query) {
    let has_key = |(oid, _): (Oid, bool)| !Relation::open(oid).primary_key().is_empty();
    // SAFETY: the caller's promise; each new target gets numbers that no other has.
    unsafe {
        let query = &mut *level.raw;
        let keys = list::pointers::<pg_sys::SortGroupClause>(query.groupClause);
        if keys.len() < 2
            || level.has_grouping_sets()
            || !level.node().relations().into_iter().any(has_key)
            || version::SHRINKS_GROUPING_BY_INDEXES
        {
            return;
        }
        for key in keys {
            let column = pg_sys::get_sortgroupclause_expr(key, query.targetList);
            if !matches!(
                tree::tag(column),
                Some(NodeTag::T_Var | NodeTag::T_RelabelType | NodeTag::T_CollateExpr)
            ) {
                continue;
            }
            let (same, key) = (tree::make::<pg_sys::CoalesceExpr>(), tree::copy(key));
            ((*same).coalescetype, (*same).coalescecollid) =
                (pg_sys::exprType(column), pg_sys::exprCollation(column));
            ((*same).args, (*same).location) = (list::of([tree::copy(column)]), -1);
            let targets = list::pointers::<pg_sys::TargetEntry>(query.targetList);
            let target =
                pg_sys::makeTargetEntry(same.cast(), targets.len() as i16 + 1, std::ptr::null_mut(), true);
            (*key).tleSortGroupRef =
                1 + targets.iter().map(|&other| (*other).ressortgroupref).max().unwrap_or(0);
            (*target).ressortgroupref = (*key).tleSortGroupRef;
            query.targetList = pg_sys::lappend(query.targetList, target.cast());
            query.groupClause = pg_sys::lappend(query.groupClause, key.cast());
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
