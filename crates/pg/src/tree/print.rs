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
