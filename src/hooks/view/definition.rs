//! How a certain view holds its query.
//!
//! The view is `SELECT * FROM _cqa_view(EXISTS (query)) AS answers(…)`, with its mode as a second argument
//! if it has one. The query is then part of its definition, so the server tracks what it depends on,
//! follows renames, and dumps it. `EXISTS` is never evaluated: the planner asks `simplify` about the call,
//! and gets back a call of `_cqa_view_rows` on the query's tree. No SQL can call that one, as its argument
//! is `internal`. `mod.rs` then plans it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pgrx::pg_sys::{self, NodeTag, Oid, RTEKind, RangeTblEntry};

use crate::pg::base::list;
use crate::pg::datum::tag::Tag;
use crate::pg::schema::lookup;
use crate::pg::tree::node::{Node, NodeKind, Query};
use crate::pg::tree::{self, Tree, as_node, tag, written};
use crate::pg::{Call, Error, OwnedValue, Value};
use crate::query::certain_view::{FUNCTION, Meaning, ViewCall, is_ours};

/// Whether this connection has read a view with mode `repaired`.
static HAS_MET_REPAIRED: AtomicBool = AtomicBool::new(false);

const ROWS_FUNCTION: &str = "_cqa_view_rows";

/// The error for a call of `FUNCTION` that `cqa_create_view` would not have written.
pub fn misuse() -> Error {
    Error::unsupported(format!("function {FUNCTION} is only for the definitions of certain views"))
        .detail("Its argument must be EXISTS of a query that refers to nothing outside itself.")
        .hint("Use cqa_create_view().")
}

/// The call of `FUNCTION` that `node` is, if it is one.
///
/// # Safety
/// `node` is an expression that outlives the result.
pub(in crate::hooks) unsafe fn view_call<'a>(node: *mut pg_sys::Node) -> Option<ViewCall<'a>> {
    // SAFETY: the caller's promise. Most calls are told apart without a look at the catalog.
    unsafe {
        let has_subquery = tag(first_argument(node)?) == Some(NodeTag::T_SubLink);
        if has_subquery { ViewCall::of(Node::new(node)) } else { None }
    }
}

/// # Safety
/// `node` is an expression.
unsafe fn first_argument(node: *mut pg_sys::Node) -> Option<*mut pg_sys::Node> {
    // SAFETY: the cast follows the node's tag.
    unsafe {
        let call = as_node::<pg_sys::FuncExpr>(node)?;
        Some(list::cells(call.args).first()?.ptr_value.cast())
    }
}

/// # Safety
/// `entry` is an entry of a range table that lives for `'a`.
unsafe fn only_function<'a>(entry: *mut RangeTblEntry) -> Option<&'a pg_sys::RangeTblFunction> {
    // SAFETY: this is a list of such nodes, which is empty unless the entry has functions.
    unsafe {
        let [only] = list::cells((*entry).functions) else { return None };
        ((*entry).rtekind == RTEKind::RTE_FUNCTION && !(*entry).funcordinality)
            .then(|| &*only.ptr_value.cast())
    }
}

/// The expression that an entry of a range table calls, if it is one call.
///
/// # Safety
/// `entry` is part of a live tree.
pub(in crate::hooks) unsafe fn call_in(entry: *mut RangeTblEntry) -> Option<*mut pg_sys::Node> {
    // SAFETY: the caller's promise.
    unsafe { only_function(entry).map(|function| function.funcexpr) }
}

/// Whether the column list of the call in `entry` has the types of `query`, so that no row must be cast.
///
/// # Safety
/// `entry` is part of a live tree.
pub(in crate::hooks) unsafe fn has_columns_of(entry: *mut RangeTblEntry, query: Query) -> bool {
    // SAFETY: the caller's promise; a column list has a type, a modifier and a collation for each column.
    unsafe {
        only_function(entry).is_some_and(|function| {
            let modifiers = list::cells(function.funccoltypmods).iter().map(|cell| cell.int_value);
            let listed = list::oids(function.funccoltypes)
                .into_iter()
                .zip(modifiers)
                .zip(list::oids(function.funccolcollations));
            listed.eq(query.columns().into_iter().map(|it| ((it.ty.oid, it.ty.modifier), it.ty.collation)))
        })
    }
}

/// Whether a query may read a view with mode `repaired`. Every statement pays for this, so it searches no
/// expression. Once such a view has been met, any query with a subquery there is suspected.
///
/// # Safety
/// `query` is a rewritten query. An error leaves by `longjmp`.
pub(in crate::hooks) unsafe fn may_have_repaired(query: *mut pg_sys::Query) -> bool {
    unsafe extern "C-unwind" {
        fn check_stack_depth();
    }
    // SAFETY: the caller's promise; each cast follows the node's tag.
    unsafe {
        check_stack_depth();
        let in_entry = |cell: &pg_sys::ListCell| {
            let entry = cell.ptr_value.cast::<RangeTblEntry>();
            match call_in(entry) {
                Some(call) => {
                    first_argument(call).is_some_and(|argument| tag(argument) == Some(NodeTag::T_SubLink))
                        && list::cells((*call.cast::<pg_sys::FuncExpr>()).args).len() == 2
                }
                None => (*entry).rtekind == RTEKind::RTE_SUBQUERY && may_have_repaired((*entry).subquery),
            }
        };
        let in_with = |cell: &pg_sys::ListCell| {
            may_have_repaired((*cell.ptr_value.cast::<pg_sys::CommonTableExpr>()).ctequery.cast())
        };
        ((*query).hasSubLinks && HAS_MET_REPAIRED.load(Relaxed))
            || list::cells((*query).rtable).iter().any(in_entry)
            || list::cells((*query).cteList).iter().any(in_with)
    }
}

fn row_locks_refusal() -> Error {
    Error::unsupported("FOR UPDATE and FOR SHARE are not supported on a view with mode repaired")
        .detail("The server would lock no row of the view's tables.")
        .hint("Lock the table's own rows in mode repaired, or name the other tables after FOR UPDATE OF.")
}

/// The subqueries and views whose rows a level locks. The server passes the lock on to their tables, and passes over a call.
///
/// # Safety
/// `level` is a rewritten query.
unsafe fn locked_subqueries(level: *mut pg_sys::Query) -> Vec<*mut RangeTblEntry> {
    // SAFETY: the caller's promise; each mark has the number of an entry.
    unsafe {
        let entry = |mark: *mut pg_sys::RowMarkClause| Query::new(level).entry((*mark).rti as usize).raw();
        let entries = list::pointers((*level).rowMarks).into_iter().map(entry);
        entries.filter(|&entry| (*entry).rtekind == RTEKind::RTE_SUBQUERY).collect()
    }
}

/// Refuses a level that would lock the rows of a view with mode `repaired`.
///
/// # Safety
/// `level` is a rewritten query, in whose subqueries no such view has been inlined.
pub(in crate::hooks) unsafe fn refuse_row_locks(level: *mut pg_sys::Query) {
    // SAFETY: the caller's promise.
    unsafe {
        for locked in locked_subqueries(level) {
            let entries = list::pointers((*(*locked).subquery).rtable).into_iter();
            let mut calls = entries.filter_map(|entry| view_call(call_in(entry)?));
            if calls.any(|call| call.meaning == Meaning::Repaired) {
                row_locks_refusal().raise();
            }
        }
    }
}

/// The same for a view that the planner's hook has not seen, as in the statement that loads the library. The planner
/// has merged it into `root` by now, so any subquery that is locked there may have been the view.
///
/// # Safety
/// The planner is making the paths of `root`.
pub(super) unsafe fn refuse_row_locks_around(root: &pg_sys::PlannerInfo) {
    // SAFETY: the caller's promise. A subquery of an expression is planned before its parent's tables are.
    unsafe {
        let outer = |level: &&pg_sys::PlannerInfo| {
            level.parent_root.as_ref().filter(|it| !it.simple_rel_array.is_null())
        };
        if std::iter::successors(Some(root), outer).any(|level| !locked_subqueries(level.parse).is_empty()) {
            row_locks_refusal().raise();
        }
    }
}

/// Whether a query has neither parameters nor references to the queries around it.
pub(in crate::hooks) fn stands_alone(query: Query) -> bool {
    let reaches_out = |node: Node, depth: u32| match node.kind() {
        NodeKind::Column(levels_up, ..) | NodeKind::Grouping(levels_up) => levels_up >= depth,
        NodeKind::Aggregate(call) => call.levels_up >= depth,
        NodeKind::SubqueryColumn(_) => false,
        // SAFETY: the node is part of a live tree.
        _ => (unsafe { tag(node.raw()) }) == Some(NodeTag::T_Param),
    };
    // SAFETY: the levels and their entries are part of a live tree.
    let uses_outer_with = unsafe {
        tree::queries(query.raw().cast()).into_iter().any(|(level, depth)| {
            Query::new(level).entries().into_iter().any(|entry| (*entry.raw()).ctelevelsup > depth)
        })
    };
    !uses_outer_with && !query.node().contains(reaches_out)
}

/// The planner's support function for `FUNCTION`.
pub fn simplify(call: &Call) -> OwnedValue {
    // SAFETY: the planner passes a request, and each cast follows the node's tag.
    unsafe {
        let request = call.pointer::<pg_sys::SupportRequestSimplify>();
        if tag(request.cast()) != Some(NodeTag::T_SupportRequestSimplify) {
            return Value::VOID;
        }
        let view = view_call((*request).fcall.cast()).filter(|view| stands_alone(view.query));
        let ViewCall { query, meaning } = view.unwrap_or_else(|| misuse().raise());
        HAS_MET_REPAIRED.fetch_or(meaning == Meaning::Repaired, Relaxed);
        let tree = std::ffi::CStr::from_ptr(pg_sys::nodeToString(written::restore(query.raw()).cast()));
        let encoded = [&[meaning as u8], tree.to_bytes_with_nul()].concat();
        let encoded = pg_sys::cstring_to_text_with_len(encoded.as_ptr().cast(), encoded.len() as i32);
        // As a constant of type void, EXPLAIN VERBOSE does not print it.
        let encoded = pg_sys::makeConst(pg_sys::VOIDOID, -1, Oid::INVALID, -1, encoded.into(), false, false);
        let replacement =
            tree::call(lookup::own_function(ROWS_FUNCTION, 1), pg_sys::RECORDOID, &[encoded.cast()]);
        (*replacement).funcretset = true;
        Value::word(Tag::VOID, replacement)
    }
}

/// # Safety
/// `simplify` has made the value.
unsafe fn decode(encoded: pg_sys::Datum) -> (Meaning, *mut pg_sys::Query) {
    // SAFETY: the caller's promise.
    unsafe {
        let bytes = pgrx::varlena_to_byte_slice(encoded.cast_mut_ptr());
        (Meaning::of_number(bytes[0].into()), pg_sys::stringToNode(bytes[1..].as_ptr().cast()).cast())
    }
}

/// The query of an entry that calls `_cqa_view_rows`.
///
/// # Safety
/// `entry` is part of a live tree.
pub(in crate::hooks) unsafe fn planned_in(
    entry: *mut RangeTblEntry,
) -> Option<(Meaning, *mut pg_sys::Query)> {
    // SAFETY: only `simplify` makes such a call, with a constant. Each cast follows the node's tag.
    unsafe {
        let call = call_in(entry)?;
        let argument = as_node::<pg_sys::Const>(first_argument(call)?)?;
        (argument.consttype == pg_sys::VOIDOID
            && is_ours((*call.cast::<pg_sys::FuncExpr>()).funcid, ROWS_FUNCTION))
        .then(|| decode(argument.constvalue))
    }
}

/// The query that a call of `_cqa_view_rows` is to answer.
pub fn query(call: &Call) -> (Meaning, Tree) {
    // SAFETY: only `simplify` makes such a call.
    unsafe {
        let (meaning, query) = decode(call.pointer::<u8>().into());
        (meaning, Tree::adopt(query, Vec::new()))
    }
}
