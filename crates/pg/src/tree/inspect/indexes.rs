//! Comparing expressions with those of a table's indexes.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use crate::Relation;
use crate::base::list;
use crate::schema::relation::with_open;
use crate::tree::node::{Node, NodeKind};
use crate::tree::{self, tag};

impl Relation {
    /// Whether a valid index, partial or not, starts with this column or expression of the first range table entry.
    pub fn has_index_on(&self, mut value: Node) -> bool {
        // SAFETY: each cast follows the node's tag. An open index has its pg_index row, and the lists are copies.
        unsafe {
            // Neither shows in what the server keeps of an index's element.
            while matches!(tag(value.raw), Some(NodeTag::T_CollateExpr | NodeTag::T_RelabelType)) {
                value = Node::new(tree::children(value.raw)[0]);
            }
            let wanted = pg_sys::eval_const_expressions(null_mut(), tree::copy(value.raw));
            let starts_with_it = |index: &mut pg_sys::RelationData| {
                let is_same = match ((*index.rd_index).indkey.values.as_slice(1)[0], value.kind()) {
                    (0, _) => {
                        let first =
                            list::pointers::<pg_sys::Node>(pg_sys::RelationGetIndexExpressions(index))[0];
                        Node::new(first).same_as(Node::new(wanted))
                    }
                    (first, kind) => matches!(kind, NodeKind::Column(_, _, number) if number == first),
                };
                is_same && (*index.rd_index).indisvalid
            };
            let indexes = with_open(self.oid, |table| list::oids(pg_sys::RelationGetIndexList(table)));
            indexes.into_iter().flatten().any(|index| with_open(index, starts_with_it) == Some(true))
        }
    }
}
