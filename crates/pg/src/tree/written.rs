//! From a query that the planner is given back to the query as it was written.
//!
//! The rewriter has expanded its views and added the conditions of row-level security. The engine
//! must do both itself: a view may have constraints, and a policy also limits the rows in conflict.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, RangeTblEntry};

use super::{self as tree, Tree};
use crate::base::{list, version};
use crate::tree::as_node;
use crate::{Context, Type};

/// A copy of `query` without the rewriter's work.
///
/// # Safety
/// `query` is a rewritten `SELECT`.
pub unsafe fn restore(query: *mut pg_sys::Query) -> *mut pg_sys::Query {
    // SAFETY: the copy is ours. A level is changed before the walk goes below it.
    unsafe {
        let query = tree::copy(query);
        tree::walk(query.cast(), |node, _| {
            if let Some(level) = as_node::<pg_sys::Query>(node) {
                level.hasRowSecurity = false;
                for entry in list::pointers::<RangeTblEntry>(level.rtable) {
                    (*entry).securityQuals = null_mut();
                    version::fold_view(entry);
                }
            }
            true
        });
        // Monitoring must not take the engine's statements for the client's.
        ((*query).queryId, (*query).stmt_location, (*query).stmt_len) = (0, 0, 0);
        (*query).canSetTag = true;
        query
    }
}

/// Numbers the parameters of `query` from one without gaps, and returns them as they were. PL/pgSQL
/// numbers them by its variables, and gives them collations, which a `$1` in text cannot have.
///
/// # Safety
/// `query` is an analysed query that may be changed.
pub unsafe fn take_parameters(query: *mut pg_sys::Query) -> *mut pg_sys::List {
    let mut originals: Vec<*mut pg_sys::Param> = Vec::new();
    // SAFETY: each cast follows the node's tag, and a replacement has the type of what it replaces.
    unsafe {
        let renumbered = tree::rewrite(query.cast(), 0, &mut |node, _| {
            let original: *mut _ = tree::as_parameter(node)?;
            let known = originals.iter().position(|&known| (*known).paramid == (*original).paramid);
            originals.extend(known.is_none().then_some(original));
            let parameter = tree::copy(original);
            (*parameter).paramid = known.map_or(originals.len(), |index| index + 1) as i32;
            let collation = (*original).paramcollid;
            if [Oid::INVALID, pg_sys::get_typcollation((*original).paramtype)].contains(&collation) {
                return Some(parameter.cast());
            }
            Some(tree::collate(parameter.cast(), collation))
        });
        *query = *renumbered.cast();
    }
    list::of(originals)
}

impl Tree {
    /// The tree of the query that `make` returns.
    ///
    /// # Safety
    /// That is an analysed `SELECT` without parameters, all of it in the current memory context.
    pub unsafe fn build(make: impl FnOnce() -> *mut pg_sys::Query) -> Self {
        let context = Context::default();
        let query = context.run(make);
        Self { context, query, parameters: Vec::new() }
    }

    /// A copy of a query that was kept in a plan or a view, with its relations locked.
    ///
    /// # Safety
    /// `query` is not rewritten, or comes from `restore`. It has parameters of these types.
    pub unsafe fn adopt(query: *mut pg_sys::Query, parameters: Vec<Type>) -> Self {
        let context = Context::default();
        // SAFETY: the caller's promise.
        let query = context.run(|| unsafe {
            let query = tree::copy(query);
            pg_sys::AcquireRewriteLocks(query, true, false);
            query
        });
        Self { context, query, parameters }
    }
}
