//! From a tree back to SQL, for people and for other servers. Our own statements never read it back.

use pgrx::pg_sys::{self};

use super::node::{Node, NodeKind, Query};
use super::{self as tree, Tree};
use crate::base::{list, session, text};

impl Tree {
    /// The query as SQL with qualified names. It may need `Node::schemas` on the search path.
    pub fn sql(&self) -> String {
        // SAFETY: the tree is valid.
        session::with_fixed_syntax(&[], || unsafe {
            text::from_server(pg_sys::pg_get_querydef(printable(self.query.cast()).cast(), false))
        })
    }
}

/// A copy for the deparser, which may scribble on it. It writes bare column names for a query with one
/// range table entry, and `ORDER BY` would take those for output columns. So each such query gets another.
/// And a negated constant gets a cast, or `ORDER BY` would take it for a position.
///
/// # Safety
/// `node` is part of a live tree.
unsafe fn printable(node: *mut pg_sys::Node) -> *mut pg_sys::Node {
    // SAFETY: the caller's promise. No part of a query refers to the new entry.
    unsafe {
        let copy = tree::copy(node);
        for (query, _) in tree::queries(copy) {
            for target in list::pointers::<pg_sys::TargetEntry>((*query).targetList) {
                let node = Node::new((*target).expr);
                if (*target).ressortgroupref != 0 && is_signed_constant(node) {
                    let (ty, cast) = (node.ty().oid, pg_sys::CoercionForm::COERCE_EXPLICIT_CAST);
                    (*target).expr =
                        pg_sys::makeRelabelType((*target).expr, ty, -1, pg_sys::Oid::INVALID, cast).cast();
                }
            }
            if matches!(Query::new(query).entries()[..], [only] if only.listed_rows() == 0) {
                tree::add_unused_entry(query, c"*RESULT*");
            }
        }
        copy
    }
}

fn is_signed_constant(mut node: Node) -> bool {
    while let NodeKind::Prefix(_, inner) = node.kind() {
        if matches!(inner.kind(), NodeKind::Constant) {
            return true;
        }
        node = inner;
    }
    false
}

impl Tree {
    /// Its select list for people, each item with the bare names of its columns.
    pub fn targets_sql(&self) -> Vec<String> {
        // SAFETY: the deparser reads nothing of the statement but its range table, and gets copies.
        unsafe {
            let statement = tree::make::<pg_sys::PlannedStmt>();
            (*statement).rtable = tree::copy((*self.query).rtable);
            let entries = list::pointers::<pg_sys::RangeTblEntry>((*statement).rtable);
            let names = list::of(entries.into_iter().map(|entry| (*(*entry).eref).aliasname));
            let context = pg_sys::deparse_context_for_plan_tree(statement, names);
            let print = |node: Node| pg_sys::deparse_expression(tree::copy(node.raw), context, false, false);
            self.root().targets().into_iter().map(|target| text::from_server(print(target.node))).collect()
        }
    }
}

impl Node<'_> {
    /// An expression over parameters, for people. `None` if it needs a query around it.
    pub fn sql(self) -> Option<String> {
        use NodeKind::{Column, Grouping, Subquery, SubqueryColumn, Window};
        let needs_query = |part: Node, _| {
            matches!(part.kind(), Column(..) | Grouping(_) | Subquery(..) | SubqueryColumn(_) | Window(_))
        };
        // SAFETY: the deparser gets a copy, which refers to no query.
        (!self.contains(needs_query)).then(|| unsafe {
            text::from_server(pg_sys::deparse_expression(
                tree::copy(self.raw),
                std::ptr::null_mut(),
                false,
                false,
            ))
        })
    }
}
