//! What a tree depends on: its relations and views, the schemas that its text needs, and the `code` that it runs.

mod code;
mod indexes;

pub use code::checking_roles;
pub use code::{cast_function, functions_run, json_casts};

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::generated::relation_sql;
use super::node::{EntryKind, Node, Query};
use super::{self as tree, Tree, tag};
use crate::base::list;
use crate::datum::store::Stores;
use crate::schema::lookup::{self};
use crate::schema::operators;
use crate::schema::relation;
use crate::tree::as_node;
use crate::{Relation, RelationKind};

impl Node<'_> {
    /// The relations named anywhere in it, each with whether it is read without its children.
    pub fn relations(self) -> Vec<(Oid, bool)> {
        let entries = self.queries().into_iter().flat_map(Query::entries);
        let relation = |kind| match kind {
            EntryKind::Relation { oid, only, .. } => Some((oid, only)),
            _ => None,
        };
        entries.filter_map(|entry| relation(entry.kind())).collect()
    }

    /// Whether its value depends on its columns alone.
    pub fn is_immutable(self) -> bool {
        // SAFETY: the node is part of a live tree, and only a copy is changed.
        unsafe {
            let node = tree::copy(self.raw);
            tree::walk(node, |node, _| {
                spell_out_concatenation(node);
                true
            });
            !pg_sys::contain_mutable_functions(node)
        }
    }

    /// The schemas that must be on the search path for its deparsed text to mean the same.
    ///
    /// SQL has no way to write the schema of the operator in `IS DISTINCT FROM`, `NULLIF`, a simple
    /// `CASE`, `USING` or a comparison of rows.
    pub fn schemas(self) -> Vec<String> {
        let mut operators = Vec::new();
        // SAFETY: each cast follows the node's tag.
        unsafe {
            let mut all_under = |root: *mut pg_sys::Node| {
                tree::walk(root, |node, _| {
                    match tag(node) {
                        Some(NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr) => {
                            operators.push((*node.cast::<pg_sys::OpExpr>()).opno);
                        }
                        Some(NodeTag::T_RowCompareExpr) => {
                            operators.extend(list::oids((*node.cast::<pg_sys::RowCompareExpr>()).opnos));
                        }
                        _ => {}
                    }
                    matches!(tag(node), Some(NodeTag::T_BoolExpr | NodeTag::T_List))
                });
            };
            tree::walk(self.raw, |node, _| {
                match tag(node) {
                    Some(NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr | NodeTag::T_RowCompareExpr) => {
                        all_under(node)
                    }
                    Some(NodeTag::T_CaseExpr) if !(*node.cast::<pg_sys::CaseExpr>()).arg.is_null() => {
                        let arms =
                            list::pointers::<pg_sys::CaseWhen>((*node.cast::<pg_sys::CaseExpr>()).args);
                        arms.into_iter().for_each(|arm| all_under((*arm).expr.cast()));
                    }
                    Some(NodeTag::T_JoinExpr)
                        if !(*node.cast::<pg_sys::JoinExpr>()).usingClause.is_null() =>
                    {
                        all_under((*node.cast::<pg_sys::JoinExpr>()).quals);
                    }
                    Some(NodeTag::T_SubLink) => all_under((*node.cast::<pg_sys::SubLink>()).testexpr),
                    _ => {}
                }
                true
            });
        }
        let added = operators.into_iter().filter(|&operator| !lookup::is_built_in(operator));
        let mut schemas: Vec<String> = added.map(|operator| operators::qualified_name(operator).0).collect();
        schemas.sort_unstable();
        schemas.dedup();
        schemas
    }
}

impl<'a> Query<'a> {
    /// The query as a node, for the functions that search a whole subtree.
    pub fn node(self) -> Node<'a> {
        // SAFETY: that is a part of a live tree.
        unsafe { Node::new(self.raw) }
    }
}

/// `||` on text and any other type is declared stable, but is as immutable as that type's text form.
///
/// # Safety
/// `node` is a node that may be changed.
unsafe fn spell_out_concatenation(node: *mut pg_sys::Node) {
    // SAFETY: the cast follows the node's tag, and an operator's arguments are expressions.
    unsafe {
        if let Some(operator) = as_node::<pg_sys::OpExpr>(node)
            && [pg_sys::F_ANYTEXTCAT, pg_sys::F_TEXTANYCAT].contains(&operator.opfuncid.to_u32())
        {
            operator.opfuncid = pg_sys::F_TEXTCAT.into();
            operator.args = list::of(list::pointers(operator.args).into_iter().map(|argument| {
                let cast = tree::make::<pg_sys::CoerceViaIO>();
                ((*cast).arg, (*cast).resulttype) = (argument, pg_sys::TEXTOID);
                cast
            }));
        }
    }
}

/// A scan of a relation with its views and policies written out, if it has any.
fn rewritten_scan(relation: &Relation, reader: Option<Oid>) -> Option<Tree> {
    (relation.row_security || relation.kind == RelationKind::View).then(|| {
        let mut tree = Tree::generated(
            &format!("SELECT FROM {}", relation_sql(relation.oid, reader)),
            &[],
            Stores::NONE,
        );
        // SAFETY: a SELECT is rewritten to exactly one query, here in the tree's own memory.
        tree.query = tree.context.run(|| unsafe { list::pointers(pg_sys::QueryRewrite(tree.query))[0] });
        tree
    })
}

/// Whether a relation's rows may tell of things that only the caller may know: a view or a policy of it reads
/// another relation with the caller's rights, a view asks the session, or a user mapping is used.
pub fn reveals_callers_data(relation: &Relation, reader: Option<Oid>) -> bool {
    let is_remote = |oid| {
        relation::descendants(oid).into_iter().any(|member| relation::kind(member) == RelationKind::Foreign)
    };
    let reads_as_caller = |level: Query| {
        level.entries().into_iter().any(|entry| match entry.kind() {
            EntryKind::Relation { oid, .. } => {
                oid != relation.oid && (level.reader(entry).is_none() || is_remote(oid))
            }
            _ => false,
        })
    };
    is_remote(relation.oid)
        || rewritten_scan(relation, reader).is_some_and(|tree| {
            let asks_session = relation.kind == RelationKind::View && !tree.root().node().is_immutable();
            asks_session || tree.root().levels().into_iter().any(reads_as_caller)
        })
}

pub struct View {
    /// Its query, with its relations locked.
    pub tree: Tree,
    /// Whether it reads its relations as the caller, not as its owner.
    pub invoker: bool,
    /// Whether it is a `security_barrier`.
    pub barrier: bool,
}

impl View {
    /// The definition of `oid`, if that is a view.
    pub fn get(oid: Oid) -> Option<Self> {
        // SAFETY: the relation is open, a view's options are `ViewOptions`, and the query is copied.
        relation::with_open(oid, |view| unsafe {
            if (*view.rd_rel).relkind as u8 != b'v' {
                return None;
            }
            let tree = Tree::adopt(pg_sys::get_view_query(view), Vec::new());
            let options = view.rd_options.cast::<pg_sys::ViewOptions>().as_ref();
            let (invoker, barrier) =
                options.map_or((false, false), |o| (o.security_invoker, o.security_barrier));
            Some(Self { tree, invoker, barrier })
        })?
    }
}
