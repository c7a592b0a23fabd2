//! Copying and walking the nodes of a tree.

use std::any::Any;
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, RTEKind};

use super::{as_node, make, select, tag};
use crate::base::{list, version, watch};

/// # Safety
/// `node` is a node or NULL.
pub unsafe fn copy<T>(node: *mut T) -> *mut T {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::copyObjectImpl(node.cast()).cast() }
}

/// Carries a closure through one of the server's walkers, and an error back around it.
struct Visit<'a> {
    child: &'a mut dyn FnMut(*mut Node) -> *mut Node,
    error: Option<Box<dyn Any + Send>>,
}

impl Visit<'_> {
    fn run<T>(mut child: impl FnMut(*mut Node) -> *mut Node, walk: impl FnOnce(*mut c_void) -> T) -> T {
        watch::check_depth();
        let mut visit = Visit { child: &mut child, error: None };
        let result = walk((&raw mut visit).cast());
        visit.error.map_or(result, |error| resume_unwind(error))
    }
}

unsafe extern "C-unwind" fn mutate_child(node: *mut Node, visit: *mut c_void) -> *mut Node {
    // SAFETY: `Visit::run` passes its own state.
    let visit = unsafe { &mut *visit.cast::<Visit>() };
    if node.is_null() || visit.error.is_some() {
        return node;
    }
    catch_unwind(AssertUnwindSafe(|| (visit.child)(node))).unwrap_or_else(|error| {
        visit.error = Some(error);
        node
    })
}

unsafe extern "C-unwind" fn walk_child(node: *mut Node, visit: *mut c_void) -> bool {
    // SAFETY: as for `mutate_child`.
    unsafe { mutate_child(node, visit) };
    false
}

/// The nodes directly under `node`: for a query, its expressions and the subqueries in its range table.
///
/// # Safety
/// `node` is part of an analysed tree.
pub unsafe fn children(node: *mut Node) -> Vec<*mut Node> {
    let mut found = Vec::new();
    let collect = |child| {
        found.push(child);
        child
    };
    // SAFETY: the caller's promise.
    Visit::run(collect, |visit| unsafe {
        match tag(node) {
            Some(NodeTag::T_Query) => pg_sys::query_tree_walker(node.cast(), Some(walk_child), visit, 0),
            _ => pg_sys::expression_tree_walker(node, Some(walk_child), visit),
        }
    });
    found
}

/// Visits `node` and all below it, parents first, each with the number of queries around it that
/// are `node` or below it. `visit` says whether to go below the node that it was given.
///
/// # Safety
/// `node` is part of an analysed tree, or NULL.
pub unsafe fn walk(node: *mut Node, mut visit: impl FnMut(*mut Node, u32) -> bool) {
    let mut stack = vec![(node, 0)];
    while let Some((node, depth)) = stack.pop() {
        if !node.is_null() && visit(node, depth) {
            // SAFETY: the caller's promise.
            unsafe {
                let depth = depth + u32::from(tag(node) == Some(NodeTag::T_Query));
                stack.extend(children(node).into_iter().rev().map(|child| (child, depth)));
            }
        }
    }
}

/// A copy of `node` in which `replace` has had its say on each node, parents first.
///
/// # Safety
/// `node` is part of an analysed tree, and `replace` returns nodes that fit.
pub unsafe fn rewrite(
    node: *mut Node,
    depth: u32,
    replace: &mut dyn FnMut(*mut Node, u32) -> Option<*mut Node>,
) -> *mut Node {
    // SAFETY: the caller's promise.
    unsafe {
        if let Some(replacement) = replace(node, depth) {
            return replacement;
        }
        let is_query = tag(node) == Some(NodeTag::T_Query);
        let child = |child| rewrite(child, depth + u32::from(is_query), replace);
        Visit::run(child, |visit| match is_query {
            true => version::mutate_query(node.cast(), mutate_child, visit).cast(),
            false => version::mutate_expression(node, mutate_child, visit),
        })
    }
}

/// The queries in and below `node`, parents first, with their depths.
///
/// # Safety
/// `node` is part of an analysed tree, or NULL.
pub unsafe fn queries(node: *mut Node) -> Vec<(*mut pg_sys::Query, u32)> {
    let mut found = Vec::new();
    // SAFETY: the caller's promise.
    unsafe {
        walk(node, |node, depth| {
            found.extend(as_node::<pg_sys::Query>(node).map(|_| (node.cast(), depth)));
            true
        });
    }
    found
}

/// `SELECT` all columns `FROM entry`, which must not be a relation.
///
/// # Safety
/// `entry` is a valid range table entry that refers to no other entry of its own level.
pub unsafe fn select_all(entry: *mut pg_sys::RangeTblEntry) -> *mut pg_sys::Query {
    // SAFETY: the caller's promise; the nodes are made here.
    unsafe {
        debug_assert_ne!((*entry).rtekind, RTEKind::RTE_RELATION);
        let (mut names, mut columns) = (null_mut(), null_mut());
        version::expand_entry(entry, &mut names, &mut columns);
        let query = select(list::pointers(columns), vec![entry], Vec::new());
        let targets = list::pointers::<pg_sys::TargetEntry>((*query).targetList);
        for (target, name) in targets.into_iter().zip(list::pointers::<pg_sys::String>(names)) {
            (*target).resname = (*name).sval;
        }
        query
    }
}

/// Adds an entry with this name to the range table, to which nothing refers.
///
/// # Safety
/// `query` is a query that may be changed, in the current memory context.
pub unsafe fn add_unused_entry(query: *mut pg_sys::Query, name: &std::ffi::CStr) {
    let unused = make::<pg_sys::RangeTblEntry>();
    // SAFETY: the caller's promise; the entry was just made.
    unsafe {
        ((*unused).rtekind, (*unused).eref) =
            (RTEKind::RTE_RESULT, pg_sys::makeAlias(name.as_ptr(), null_mut()));
        (*query).rtable = pg_sys::lappend((*query).rtable, unused.cast());
    }
}

/// The text of a string node.
///
/// # Safety
/// `node` is a node or NULL.
pub unsafe fn string(node: *mut pg_sys::Node) -> Option<String> {
    // SAFETY: the cast follows the node's tag.
    unsafe { as_node::<pg_sys::String>(node).map(|string| crate::base::text::from_server(string.sval)) }
}
