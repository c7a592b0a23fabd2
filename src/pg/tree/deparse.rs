//! From parts of a tree back to SQL, with gaps where the caller will put SQL of its own.
//!
//! The server's deparser writes all the text. A gap goes through it as a parameter with a number
//! that no query can have, and is then cut out again. Call these under `session::with_fixed_syntax`.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag};

use super::node::{Entry, Node, NodeKind, Query};
use super::{self as tree, tag};
use crate::pg::Type;
use crate::pg::base::{list, text};

/// The protocol allows a statement 65,535 parameters.
const FIRST_GAP: usize = 1_000_000;

/// A piece of deparsed SQL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece<T> {
    /// Text.
    Sql(String),
    /// A gap, with what the caller wants in it.
    Gap(T),
}

/// Decides whether a node, so many subqueries deep, becomes a gap.
pub type Gaps<'f, 'a, T> = &'f mut dyn FnMut(Node<'a>, u32) -> Option<T>;

/// # Safety
/// `node` is part of a live tree.
unsafe fn cut_out<T>(node: *mut pg_sys::Node, gaps: Gaps<T>) -> (*mut pg_sys::Node, Vec<T>) {
    let mut fillings = Vec::new();
    // SAFETY: a gap has the type of the expression that it replaces.
    let node = unsafe {
        tree::rewrite(node, 0, &mut |node, depth| {
            if matches!(tag(node), Some(NodeTag::T_Query | NodeTag::T_List)) {
                return None;
            }
            let filling = gaps(Node::new(node), depth)?;
            let (gap, ty) = (tree::make::<pg_sys::Param>(NodeTag::T_Param), Node::new(node).ty());
            (*gap).paramid = (FIRST_GAP + fillings.len()) as i32;
            ((*gap).paramtype, (*gap).paramtypmod, (*gap).paramcollid) = (ty.oid, ty.modifier, ty.collation);
            fillings.push(filling);
            Some(gap.cast())
        })
    };
    // SAFETY: the rewritten node is part of a live tree.
    (unsafe { printable(node) }, fillings)
}

/// A copy for the deparser, which may scribble on it. It writes bare column names for a query with one
/// range table entry, and `ORDER BY` would take those for output columns. So each such query gets another.
/// And a negated constant gets a cast, or `ORDER BY` would take it for a position.
///
/// # Safety
/// `node` is part of a live tree.
pub(in crate::pg) unsafe fn printable(node: *mut pg_sys::Node) -> *mut pg_sys::Node {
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
                let unused = tree::make::<pg_sys::RangeTblEntry>(NodeTag::T_RangeTblEntry);
                (*unused).rtekind = pg_sys::RTEKind::RTE_RESULT;
                (*unused).eref = pg_sys::makeAlias(c"*RESULT*".as_ptr(), null_mut());
                (*query).rtable = pg_sys::lappend((*query).rtable, unused.cast());
            }
        }
        copy
    }
}

fn is_signed_constant(mut node: Node) -> bool {
    while let NodeKind::Prefix(_, inner) = node.kind() {
        if matches!(inner.kind(), NodeKind::Constant(_)) {
            return true;
        }
        node = inner;
    }
    false
}

/// Splits the deparser's output at the gaps. It doubles quotes inside quotes and writes neither
/// comments nor dollar quoting, and a name with a `$` is quoted, so any other `$` starts a parameter.
fn split<T: Clone>(sql: &str, fillings: &[T]) -> Vec<Piece<T>> {
    let (mut pieces, mut start, mut quote) = (Vec::new(), 0, None);
    for (at, byte) in sql.bytes().enumerate() {
        match (quote, byte) {
            (None, b'\'' | b'"') => quote = Some(byte),
            (Some(open), _) if open == byte => quote = None,
            (None, b'$') => {
                let end = at + 1 + sql[at + 1..].bytes().take_while(u8::is_ascii_digit).count();
                let gap =
                    sql[at + 1..end].parse::<usize>().ok().and_then(|number| number.checked_sub(FIRST_GAP));
                if let Some(filling) = gap.and_then(|gap| fillings.get(gap)) {
                    pieces.extend([Piece::Sql(sql[start..at].to_owned()), Piece::Gap(filling.clone())]);
                    start = end;
                }
            }
            _ => {}
        }
    }
    pieces.push(Piece::Sql(sql[start..].to_owned()));
    pieces.retain(|piece| !matches!(piece, Piece::Sql(sql) if sql.is_empty()));
    pieces
}

/// An expression. Every column from outside it must become a gap.
pub fn expression<'a, T: Clone>(node: Node<'a>, gaps: Gaps<'_, 'a, T>) -> Vec<Piece<T>> {
    // SAFETY: without columns from outside, the deparser needs no context.
    unsafe {
        let (node, fillings) = cut_out(node.raw, gaps);
        if tag(node) == Some(NodeTag::T_Param) && fillings.len() == 1 {
            return fillings.into_iter().map(Piece::Gap).collect();
        }
        split(&text::from_server(pg_sys::deparse_expression(node, null_mut(), false, true)), &fillings)
    }
}

/// A query, whose own level is at depth one. Every column from outside it must become a gap.
pub fn query<'a, T: Clone>(query: Query<'a>, gaps: Gaps<'_, 'a, T>) -> Vec<Piece<T>> {
    // SAFETY: without columns from outside, the query stands alone.
    unsafe {
        let (query, fillings) = cut_out(query.raw.cast(), gaps);
        split(&text::from_server(pg_sys::pg_get_querydef(query.cast(), false)), &fillings)
    }
}

/// A query for all columns of a function, `VALUES` or table function in `FROM`, and their types. Its
/// expressions are at depth zero, and every column in them must become a gap.
pub fn computed<'a, T: Clone>(entry: Entry<'a>, gaps: Gaps<'_, 'a, T>) -> (Vec<Piece<T>>, Vec<Type>) {
    // SAFETY: the three fields are expressions, and are put back in the order they were taken.
    unsafe {
        let entry = tree::copy(entry.raw);
        let parts = list::of([(*entry).functions, (*entry).values_lists, (*entry).tablefunc.cast()]);
        let (parts, fillings) = cut_out(parts.cast(), gaps);
        let parts = list::pointers::<pg_sys::List>(parts.cast());
        ((*entry).functions, (*entry).values_lists, (*entry).tablefunc) =
            (parts[0], parts[1], parts[2].cast());
        (*entry).lateral = false;
        let query = tree::select_all(entry);
        let types = Query::new(query).columns().into_iter().map(|column| column.ty).collect();
        (split(&text::from_server(pg_sys::pg_get_querydef(query, false)), &fillings), types)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_are_found_outside_quotes_only() {
        let pieces = split(r#"f($1000001, 'it''s $1000000', "a""$1000000", $2)"#, &['a', 'b']);
        let rest = r#", 'it''s $1000000', "a""$1000000", $2)"#;
        assert_eq!(pieces, [Piece::Sql("f(".into()), Piece::Gap('b'), Piece::Sql(rest.into())]);
    }
}
