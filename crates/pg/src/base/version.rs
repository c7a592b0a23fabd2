//! Everything that differs between the supported versions of PostgreSQL.
//!
//! Each function here has the contract of the server function that it stands for.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Bitmapset, Node, Query, RangeTblEntry};

/// The settings under which an aggregate gets its rows in the order of its input, whatever another one sorts by.
pub const UNSORTED_AGGREGATES: &[(&std::ffi::CStr, &str)] =
    if pg_sys::PG_MAJORVERSION_NUM >= 16 { &[(c"enable_presorted_aggregate", "off")] } else { &[] };

/// Whether the planner drops columns from `GROUP BY` only by the indexes that its hook has left it.
pub const SHRINKS_GROUPING_BY_INDEXES: bool = pg_sys::PG_MAJORVERSION_NUM >= 18;

pub type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;

#[cfg(feature = "pg15")]
fn untyped(mutator: Mutator) -> unsafe extern "C-unwind" fn() -> *mut Node {
    // SAFETY: version 15 declares the callback without arguments, but passes these two.
    unsafe { std::mem::transmute(mutator) }
}

/// # Safety
/// `node` is an expression or NULL, and `mutator` takes this `context`.
pub unsafe fn mutate_expression(node: *mut Node, mutator: Mutator, context: *mut c_void) -> *mut Node {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::expression_tree_mutator(node, Some(untyped(mutator)), context);
        #[cfg(not(feature = "pg15"))]
        return pg_sys::expression_tree_mutator_impl(node, Some(mutator), context);
    }
}

/// # Safety
/// `query` is an analysed query, and `mutator` takes this `context`.
pub unsafe fn mutate_query(query: *mut Query, mutator: Mutator, context: *mut c_void) -> *mut Query {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::query_tree_mutator(query, Some(untyped(mutator)), context, 0);
        #[cfg(not(feature = "pg15"))]
        return pg_sys::query_tree_mutator_impl(query, Some(mutator), context, 0);
    }
}

/// # Safety
/// `descriptor` is valid for `'a`.
pub unsafe fn attributes<'a>(descriptor: pg_sys::TupleDesc) -> &'a [pg_sys::FormData_pg_attribute] {
    // SAFETY: the caller's promise. In 18, the full attributes follow the compact ones.
    unsafe {
        let count = (*descriptor).natts as usize;
        #[cfg(not(feature = "pg18"))]
        let first = (*descriptor).attrs.as_ptr();
        #[cfg(feature = "pg18")]
        let first = (*descriptor).compact_attrs.as_ptr().add(count).cast();
        std::slice::from_raw_parts(first, count)
    }
}

/// # Safety
/// `query` has been started, and has a receiver.
pub unsafe fn run_executor(query: *mut pg_sys::QueryDesc) {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0, true);
        #[cfg(feature = "pg18")]
        pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0);
    }
}

/// Starts a scan with so many keys.
///
/// # Safety
/// `index` is one of `table`'s. Both stay open, and the snapshot valid, until the scan is ended.
pub unsafe fn begin_index_scan(
    table: pg_sys::Relation,
    index: pg_sys::Relation,
    snapshot: pg_sys::Snapshot,
    keys: i32,
) -> pg_sys::IndexScanDesc {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        return pg_sys::index_beginscan(table, index, snapshot, keys, 0);
        #[cfg(feature = "pg18")]
        return pg_sys::index_beginscan(table, index, snapshot, std::ptr::null_mut(), keys, 0);
    }
}

/// Gives `query` the range table that the analyser has gathered.
///
/// # Safety
/// `query` may be changed, and `state` is the analyser's.
pub unsafe fn take_range_table(query: *mut Query, state: *mut pg_sys::ParseState) {
    // SAFETY: the caller's promise.
    unsafe {
        (*query).rtable = (*state).p_rtable;
        #[cfg(not(feature = "pg15"))]
        {
            (*query).rteperminfos = (*state).p_rteperminfos;
        }
    }
}

/// Raises `42501` unless the caller may read what this level of the query names.
///
/// # Safety
/// `query` is an analysed query.
pub unsafe fn check_privileges(query: *mut Query) {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg15")]
        pg_sys::ExecCheckRTPerms((*query).rtable, true);
        #[cfg(not(feature = "pg15"))]
        pg_sys::ExecCheckPermissions((*query).rtable, (*query).rteperminfos, true);
    }
}

/// Makes this level of a view's query read its relations as the caller, not as the view's owner.
///
/// # Safety
/// `query` is an analysed query that may be changed.
pub unsafe fn read_as_caller(query: *mut Query) {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg15")]
        let checks = super::list::pointers::<RangeTblEntry>((*query).rtable);
        #[cfg(not(feature = "pg15"))]
        let checks = super::list::pointers::<pg_sys::RTEPermissionInfo>((*query).rteperminfos);
        checks.into_iter().for_each(|check| (*check).checkAsUser = pg_sys::Oid::INVALID);
    }
}

/// Where `query` says whose privileges the relation `entry` is read with. None stands for the caller.
///
/// # Safety
/// `entry` is a relation in the range table of `query`.
pub unsafe fn reader(query: *mut Query, entry: *mut RangeTblEntry) -> Option<*mut pg_sys::Oid> {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg15")]
        return (!query.is_null()).then_some(&raw mut (*entry).checkAsUser);
        #[cfg(not(feature = "pg15"))]
        return ((*entry).perminfoindex != 0)
            .then(|| &raw mut (*pg_sys::getRTEPermissionInfo((*query).rteperminfos, entry)).checkAsUser);
    }
}

/// The columns that `query` reads from the relation `entry`.
///
/// # Safety
/// `entry` is a relation in the range table of `query`.
pub unsafe fn selected_columns(query: *mut Query, entry: *mut RangeTblEntry) -> Option<*mut *mut Bitmapset> {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg15")]
        return (!query.is_null()).then_some(&raw mut (*entry).selectedCols);
        #[cfg(not(feature = "pg15"))]
        return ((*entry).perminfoindex != 0)
            .then(|| &raw mut (*pg_sys::getRTEPermissionInfo((*query).rteperminfos, entry)).selectedCols);
    }
}

/// Makes a relation's entry stand for `subquery`, whose privileges are then the only ones checked.
///
/// # Safety
/// `entry` is an entry of a range table that may be changed, and `subquery` is a query or NULL.
pub unsafe fn become_subquery(entry: *mut RangeTblEntry, subquery: *mut Query) {
    // SAFETY: the caller's promise.
    let entry = unsafe { &mut *entry };
    entry.rtekind = pg_sys::RTEKind::RTE_SUBQUERY;
    entry.subquery = subquery;
    entry.inh = false;
    entry.tablesample = std::ptr::null_mut();
    (entry.relid, entry.relkind, entry.rellockmode) = (pg_sys::Oid::INVALID, 0, 0);
    #[cfg(feature = "pg15")]
    {
        (entry.requiredPerms, entry.selectedCols) = (0, std::ptr::null_mut());
    }
    #[cfg(not(feature = "pg15"))]
    {
        entry.perminfoindex = 0;
    }
}

/// The expressions that a `Var` of this entry stands for, if the entry is only a list of aliases:
/// a join or, from 18 on, the grouping step.
///
/// # Safety
/// `entry` is an entry of a range table.
pub unsafe fn alias_expressions(entry: *mut RangeTblEntry) -> Option<*mut pg_sys::List> {
    // SAFETY: the caller's promise.
    let entry = unsafe { &*entry };
    match entry.rtekind {
        pg_sys::RTEKind::RTE_JOIN => Some(entry.joinaliasvars),
        #[cfg(feature = "pg18")]
        pg_sys::RTEKind::RTE_GROUP => Some(entry.groupexprs),
        _ => None,
    }
}

/// Puts the grouping expressions back where version 18 refers to them by `Var`s.
///
/// # Safety
/// `query` is an analysed query that may be changed.
pub unsafe fn inline_grouping(query: *mut Query) {
    // SAFETY: the caller's promise.
    #[cfg(feature = "pg18")]
    unsafe {
        if (*query).hasGroupRTE {
            let flatten =
                move |node: *mut Node| pg_sys::flatten_group_exprs(std::ptr::null_mut(), query, node);
            (*query).targetList = flatten((*query).targetList.cast()).cast();
            (*query).havingQual = flatten((*query).havingQual);
        }
    }
    let _ = query;
}

/// From 17 on, the planner goes by a table's `NOT NULL` columns.
///
/// # Safety
/// `table` is a relation that the planner is setting up.
pub unsafe fn forget_not_null(table: *mut pg_sys::RelOptInfo) {
    // SAFETY: the caller's promise.
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    unsafe {
        (*table).notnullattnums = std::ptr::null_mut();
    }
    let _ = table;
}

/// Whether the query keeps the entries `OLD` and `NEW` of a view's rule, as in version 15.
///
/// # Safety
/// `entry` is an entry of a range table.
pub unsafe fn is_placeholder(entry: *mut RangeTblEntry) -> bool {
    // SAFETY: the caller's promise.
    cfg!(feature = "pg15")
        && unsafe { !(*entry).inFromCl && (*entry).rtekind == pg_sys::RTEKind::RTE_RELATION }
}

/// Whether a column that is marked `NOT NULL` is known to hold no NULL. From 18 on, the constraint
/// may be `NOT VALID`.
///
/// # Safety
/// `descriptor` is that of an open relation, which has a column with this `number`.
pub unsafe fn is_validated_not_null(descriptor: pg_sys::TupleDesc, number: i16) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(feature = "pg18")]
        return (*(*descriptor).compact_attrs.as_ptr().add(number as usize - 1)).attnullability as u8 == b'v';
        #[cfg(not(feature = "pg18"))]
        return i32::from(number) <= (*descriptor).natts;
    }
}

/// The names of an entry's columns, and `Var`s for them as if it were the first entry.
///
/// # Safety
/// `entry` is an entry of a range table, whose relation is locked.
pub unsafe fn expand_entry(
    entry: *mut RangeTblEntry,
    names: &mut *mut pg_sys::List,
    columns: &mut *mut pg_sys::List,
) {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(not(feature = "pg18"))]
        pg_sys::expandRTE(entry, 1, 0, -1, false, names, columns);
        #[cfg(feature = "pg18")]
        pg_sys::expandRTE(
            entry,
            1,
            0,
            pg_sys::VarReturningType::VAR_RETURNING_DEFAULT,
            -1,
            false,
            names,
            columns,
        );
    }
}

/// Undoes the rewriter's expansion of a view, if `entry` is one.
///
/// # Safety
/// `entry` is an entry of a range table that may be changed.
pub unsafe fn fold_view(entry: *mut RangeTblEntry) {
    // SAFETY: the caller's promise.
    let entry = unsafe { &mut *entry };
    if entry.rtekind != pg_sys::RTEKind::RTE_SUBQUERY {
        return;
    }
    // Version 15 moves what it knew of the view to the entry `OLD` of the view's query.
    #[cfg(feature = "pg15")]
    // SAFETY: a subquery's range table is a list of entries.
    unsafe {
        let first = super::list::pointers::<RangeTblEntry>((*entry.subquery).rtable).first().copied();
        if let Some(old) = first.filter(|&first| is_placeholder(first)).map(|old| &*old) {
            (entry.relid, entry.requiredPerms) = (old.relid, old.requiredPerms);
            (entry.selectedCols, entry.checkAsUser) = (old.selectedCols, old.checkAsUser);
        }
    }
    if entry.relid != pg_sys::Oid::INVALID {
        (entry.rtekind, entry.subquery) = (pg_sys::RTEKind::RTE_RELATION, std::ptr::null_mut());
        (entry.relkind, entry.rellockmode) = (b'v' as _, pg_sys::AccessShareLock as _);
        (entry.inh, entry.security_barrier) = (true, false);
    }
}

/// From 18 on, a sort clause says whether its operator is a "greater than".
pub fn set_descending(clause: &mut pg_sys::SortGroupClause, is_descending: bool) {
    #[cfg(feature = "pg18")]
    {
        clause.reverse_sort = is_descending;
    }
    let _ = (clause, is_descending);
}

/// For a statement whose plan was replaced: from 18 on, the executor prunes partitions ahead of the plan.
///
/// # Safety
/// `statement` is a plan that may be changed.
pub unsafe fn forget_pruning(statement: *mut pg_sys::PlannedStmt) {
    // SAFETY: the caller's promise.
    #[cfg(feature = "pg18")]
    unsafe {
        (*statement).partPruneInfos = std::ptr::null_mut();
    }
    let _ = statement;
}

/// Whether a parsed constraint has `WITHOUT OVERLAPS` or `PERIOD`, which came with version 18.
pub fn has_period(constraint: &pg_sys::Constraint) -> bool {
    #[cfg(feature = "pg18")]
    return constraint.without_overlaps || constraint.fk_with_period || constraint.pk_with_period;
    #[cfg(not(feature = "pg18"))]
    {
        let _ = constraint;
        false
    }
}

/// Makes each `ExecutorRun` a call of `$around(query, count, run)`, where `run()` goes on with it.
#[macro_export]
#[cfg(not(feature = "pg18"))]
macro_rules! hook_executor_run {
    ($around:path) => {
        $crate::hook_executor_run_with!($around, count, direction: pg_sys::ScanDirection::Type, count: u64, once: bool)
    };
}

/// Makes each `ExecutorRun` a call of `$around(query, count, run)`, where `run()` goes on with it.
#[macro_export]
#[cfg(feature = "pg18")]
macro_rules! hook_executor_run {
    ($around:path) => {
        $crate::hook_executor_run_with!($around, count, direction: pg_sys::ScanDirection::Type, count: u64)
    };
}

#[macro_export]
#[doc(hidden)]
macro_rules! hook_executor_run_with {
    ($around:path, $count:ident, $($argument:ident: $type:ty),*) => {{
        unsafe extern "C-unwind" {
            fn standard_ExecutorRun(query: *mut pg_sys::QueryDesc, $($argument: $type),*);
        }
        static mut NEXT: pg_sys::ExecutorRun_hook_type = None;
        unsafe extern "C-unwind" fn run(query: *mut pg_sys::QueryDesc, $($argument: $type),*) {
            // SAFETY: the next hook gets what we were given.
            unsafe {
                let next = NEXT.unwrap_or(standard_ExecutorRun);
                $around(query, $count, || next(query, $($argument),*));
            }
        }
        NEXT = (&raw mut pg_sys::ExecutorRun_hook).replace(Some(run));
    }};
}

/// The steps of `ALTER TABLE` that compute a column's values anew.
pub const RECOMPUTING_STEPS: &[pg_sys::AlterTableType::Type] = &[
    pg_sys::AlterTableType::AT_AlterColumnType,
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    pg_sys::AlterTableType::AT_SetExpression,
];
