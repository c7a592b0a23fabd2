//! How a certain view holds its query.
//!
//! The view is `SELECT * FROM _cqa_view(EXISTS (query)) AS answers(…)`. The query is then part of
//! its definition, so the server tracks what it depends on, follows renames, and dumps it. `EXISTS` is
//! never evaluated: the planner asks `simplify` about the call, and gets back a call of
//! `_cqa_view_rows` on the query's tree. No SQL can call that one, as its argument is `internal`.

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::pg::base::{list, text};
use crate::pg::schema::lookup::{self, Function};
use crate::pg::tree::inspect::View;
use crate::pg::tree::node::{EntryKind, FromKind, Link, Node, NodeKind, Query};
use crate::pg::tree::{self, Tree, tag, written};
use crate::pg::{Call, Error, Value};

/// The function that a certain view reads from.
pub const FUNCTION: &str = "_cqa_view";

/// The error for a call of `FUNCTION` that `cqa_create_view` would not have written.
pub fn misuse() -> Error {
    Error::unsupported(format!("function {FUNCTION} is only for the definitions of certain views"))
        .detail("Its argument must be EXISTS of a query that refers to nothing outside itself.")
        .hint("Use cqa_create_view().")
}

/// The query in the arguments of a call of `FUNCTION`.
fn held<'a>(arguments: &[Node<'a>]) -> Option<Query<'a>> {
    match arguments.first()?.kind() {
        NodeKind::Subquery(Link::Exists, query) => Some(query),
        _ => None,
    }
}

/// Whether a query has neither parameters nor references to the queries around it.
fn stands_alone(query: Query) -> bool {
    let reaches_out = |node: Node, depth: u32| match node.kind() {
        NodeKind::Column(levels_up, ..) | NodeKind::Grouping(levels_up) => levels_up >= depth,
        NodeKind::Aggregate(call) => call.levels_up >= depth,
        NodeKind::SubqueryColumn(_) => false,
        // SAFETY: the node is part of a live tree.
        _ => (unsafe { tag(node.raw) }) == Some(NodeTag::T_Param),
    };
    // SAFETY: the levels and their entries are part of a live tree.
    let uses_outer_with = unsafe {
        tree::queries(query.raw.cast()).into_iter().any(|(level, depth)| {
            Query::new(level).entries().into_iter().any(|entry| (*entry.raw).ctelevelsup > depth)
        })
    };
    !uses_outer_with && !query.node().contains(reaches_out)
}

/// The planner's support function for `FUNCTION`.
pub fn simplify(call: &Call) -> Value {
    // SAFETY: the planner passes a request, and each cast follows the node's tag.
    unsafe {
        let request = call.argument(0).datum.cast_mut_ptr::<pg_sys::SupportRequestSimplify>();
        if tag(request.cast()) != Some(NodeTag::T_SupportRequestSimplify) {
            return Value::VOID;
        }
        let original = Node::new((*request).fcall);
        let NodeKind::Function(function, arguments) = original.kind() else { return Value::VOID };
        let query = held(&arguments).filter(|&query| stands_alone(query)).unwrap_or_else(|| misuse().raise());
        let tree =
            Value::new(pg_sys::cstring_to_text(pg_sys::nodeToString(written::restore(query.raw).cast())));
        // As a constant of type void, EXPLAIN VERBOSE does not print it.
        let tree = pg_sys::makeConst(pg_sys::VOIDOID, -1, Oid::INVALID, -1, tree.datum, false, false);
        let rows = pg_sys::SearchSysCache3(
            pg_sys::SysCacheIdentifier::PROCNAMEARGSNSP as i32,
            c"_cqa_view_rows".as_ptr().into(),
            pg_sys::buildoidvector([pg_sys::INTERNALOID].as_ptr(), 1).into(),
            Function::get(function).schema.into(),
        );
        if rows.is_null() {
            misuse().raise();
        }
        let replacement = tree::copy((*request).fcall);
        (*replacement).funcid = (*pg_sys::GETSTRUCT(rows).cast::<pg_sys::FormData_pg_proc>()).oid;
        (*replacement).args = list::of([tree]);
        pg_sys::ReleaseSysCache(rows);
        Value::new(replacement)
    }
}

/// The query that a call of `_cqa_view_rows` is to answer.
pub fn query(call: &Call) -> Tree {
    // SAFETY: only `simplify` makes such a call.
    unsafe {
        let tree = pg_sys::text_to_cstring(call.argument(0).datum.cast_mut_ptr());
        Tree::adopt(pg_sys::stringToNode(tree).cast(), Vec::new())
    }
}

impl View {
    /// Whether it is a certain view. Its rows are the same in every repair.
    pub fn is_certain(&self) -> bool {
        let root = self.tree.root();
        let FromKind::List(items, None) = root.from().kind() else { return false };
        let [item] = items[..] else { return false };
        let FromKind::Entry(number) = item.kind() else { return false };
        let entry = root.entry(number);
        if !matches!(entry.kind(), EntryKind::Computed) {
            return false;
        }
        // SAFETY: this is a list of such nodes, which is empty unless the entry has functions.
        let calls = unsafe { list::pointers::<pg_sys::RangeTblFunction>((*entry.raw).functions) };
        let [call] = calls[..] else { return false };
        // SAFETY: the node is part of a live tree.
        let call = Node::new(unsafe { (*call).funcexpr });
        let NodeKind::Function(function, arguments) = call.kind() else { return false };
        let function = Function::get(function);
        function.name == FUNCTION
            && Some(function.schema) == lookup::extension_schema()
            && held(&arguments).is_some_and(|query| root.levels().len() == query.levels().len() + 1)
            && root.targets().iter().all(|target| matches!(target.node.kind(), NodeKind::Column(..)))
            && root.limit().or(root.offset()).or(root.having()).is_none()
    }
}

impl Tree {
    /// The part of `sql`, from which the tree was analysed, that is its statement without a semicolon.
    pub fn statement_in(&self, sql: &str) -> String {
        // SAFETY: the tree is valid.
        let (start, length) = unsafe { ((*self.query).stmt_location.max(0), (*self.query).stmt_len) };
        let rest = &text::to_bytes(sql)[start as usize..];
        text::from_bytes(if length > 0 { &rest[..length as usize] } else { rest })
    }
}
