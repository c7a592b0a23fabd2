//! What it takes to write `CREATE INDEX` for a lookup.

use std::ffi::CStr;

use pgrx::pg_sys::{self, NodeTag, Oid, SysCacheIdentifier as Id};

use super::path::{KeyTest, bare, translate};
use crate::base::{session, syscache, text};
use crate::datum::store::Stores;
use crate::schema::relation;
use crate::tree::node::{Node, NodeKind};
use crate::tree::tag;
use crate::{Relation, Sql, Type, Value};

/// The access methods that return rows one by one, the better first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Btree,
    Gist,
    Hash,
    Spgist,
}

impl Method {
    pub fn name(self) -> &'static CStr {
        match self {
            Self::Btree => c"btree",
            Self::Gist => c"gist",
            Self::Hash => c"hash",
            Self::Spgist => c"spgist",
        }
    }
}

/// An expression over one relation, as `pg_get_expr` prints it for people.
pub fn expression_sql(node: Node, relation: &Relation) -> String {
    // SAFETY: the function takes a stored tree, its relation and a flag, and returns text.
    unsafe {
        let stored =
            pg_sys::cstring_to_text(pg_sys::nodeToString(translate(node, relation, relation).cast()));
        let function = pg_sys::F_PG_GET_EXPR_PG_NODE_TREE_OID_BOOL.into();
        let printed = pg_sys::OidFunctionCall3Coll(
            function,
            Oid::INVALID,
            stored.into(),
            relation.oid.into(),
            true.into(),
        );
        text::from_server(pg_sys::text_to_cstring(printed.cast_mut_ptr()))
    }
}

/// The same for an index's column, as the server's messages print it.
pub fn element_sql(node: Node, relation: &Relation) -> String {
    use NodeTag::{T_CoalesceExpr, T_FuncExpr, T_MinMaxExpr, T_NullIfExpr, T_Var};
    let node = bare(node);
    // SAFETY: the cast follows the node's tag.
    let stands_alone = unsafe {
        match tag(node.raw) {
            Some(T_FuncExpr) => {
                use pg_sys::CoercionForm::{COERCE_EXPLICIT_CALL, COERCE_SQL_SYNTAX};
                matches!(
                    (*node.raw.cast::<pg_sys::FuncExpr>()).funcformat,
                    COERCE_EXPLICIT_CALL | COERCE_SQL_SYNTAX
                )
            }
            other => matches!(other, Some(T_Var | T_CoalesceExpr | T_MinMaxExpr | T_NullIfExpr)),
        }
    };
    let sql = expression_sql(node, relation);
    if stands_alone { sql } else { format!("({sql})") }
}

/// The table's column that an index's column is, if it is one.
pub fn plain_column(node: Node, relation: &Relation) -> Option<String> {
    match bare(node).kind() {
        NodeKind::Column(_, _, attribute) => Some(relation::attribute_name(relation.oid, attribute)),
        _ => None,
    }
}

/// The most bytes that a column's value takes. `None` if its type sets no limit, and for an expression, which may fail.
pub fn most_bytes(node: Node) -> Option<usize> {
    let node = Some(bare(node)).filter(|node| matches!(node.kind(), NodeKind::Column(..)))?;
    // SAFETY: the node is an expression, and the others look its type up.
    let bytes = unsafe {
        let mut modifier = pg_sys::exprTypmod(node.raw);
        let ty = pg_sys::getBaseTypeAndTypmod(node.ty().oid, &mut modifier);
        i32::from(pg_sys::get_typlen(ty)).max(pg_sys::type_maximum_size(ty, modifier))
    };
    usize::try_from(bytes).ok()
}

const CLASSES: &str = "
    SELECT format('%s.%I', opcnamespace::regnamespace, opcname)
      FROM pg_amop JOIN pg_opclass ON (opcfamily, opcintype) = (amopfamily, amoplefttype)
     WHERE amopopr = $1 AND amopmethod = $2 AND amoppurpose = 's'
     ORDER BY NOT opcdefault, opcname LIMIT 1";

impl KeyTest<'_> {
    /// The column of an index of this kind that answers the test, if there can be one.
    pub fn element(&self, relation: &Relation, method: Method) -> Option<String> {
        let ty = bare(self.indexed).ty();
        // SAFETY: the name is that of a built-in method, and a class is asked about only if there is one.
        let (method, is_default) = unsafe {
            let method = pg_sys::get_am_oid(method.name().as_ptr(), false);
            let class = pg_sys::GetDefaultOpClass(ty.oid, method);
            (
                method,
                class != Oid::INVALID
                    && pg_sys::op_in_opfamily(self.operator, pg_sys::get_opclass_family(class)),
            )
        };
        let mut class = is_default.then(String::new);
        if !is_default {
            let sql = Sql { parameters: vec![Type::OID; 2], ..Sql::new(CLASSES) };
            let arguments: [Value; 2] = [self.operator.into(), method.into()];
            sql.run(&arguments, Stores::NONE, |row| class = row[0].text().map(|name| format!(" {name}")));
        }
        let collation = match self.suits(ty.collation) || self.collation == Oid::INVALID {
            true => String::new(),
            false => Type { collation: self.collation, ..ty }.collate_sql(),
        };
        let sql = session::with_fixed_syntax(&[], || element_sql(self.indexed, relation));
        Some(format!("{sql}{collation}{}", class?))
    }
}

/// A name for an index of a table that no relation of its schema has, and that is not `avoided`. It ends in `label`.
pub fn free_index_name(table: Oid, words: &[String], label: &str, avoided: &str) -> String {
    let class = syscache::row::<pg_sys::FormData_pg_class>(Id::RELOID, table);
    let name = |number: usize| {
        let label = if number == 0 { label.to_owned() } else { format!("{label}{number}") };
        crate::schema::names::make_up(&syscache::name(&class.relname), words, &label)
    };
    // SAFETY: the name is a C string.
    let is_free = |name: &String| unsafe {
        name != avoided
            && pg_sys::get_relname_relid(text::to_server(name), class.relnamespace) == Oid::INVALID
    };
    (0..).map(name).find(is_free).expect("some number is free")
}

/// The operator that gives the same result for swapped operands.
pub fn commutator(operator: Oid) -> Option<Oid> {
    // SAFETY: this looks the operator up.
    Some(unsafe { pg_sys::get_commutator(operator) }).filter(|&oid| oid != Oid::INVALID)
}

/// The operator that gives the opposite result.
pub fn negator(operator: Oid) -> Option<Oid> {
    // SAFETY: this looks the operator up.
    Some(unsafe { pg_sys::get_negator(operator) }).filter(|&oid| oid != Oid::INVALID)
}
