//! The list of an `UPDATE … SET`, as one expression: `ROW(column, value, column, value, …)`.
//!
//! Each value is the whole new content of its column, in the column's type. So whatever follows names in a stored
//! expression follows those of the list too.

use std::ffi::c_char;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, ParseExprKind};

use super::expression::{RangeVariable, with_stored_syntax};
use crate::pg::base::{list, text, version};
use crate::pg::schema::relation;
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::tree::{self, Tree, as_node, tag};
use crate::pg::{Code, Error, Oid, Relation};

unsafe extern "C-unwind" {
    fn transformAssignedExpr(
        state: *mut pg_sys::ParseState,
        value: *mut pg_sys::Node,
        kind: ParseExprKind::Type,
        column: *const c_char,
        number: i32,
        indirection: *mut pg_sys::List,
        location: i32,
    ) -> *mut pg_sys::Node;
}

/// What stands before the list in the text that the parser is given.
pub(super) const PREFIX: &str = "UPDATE t SET ";

/// # Safety
/// `sql` is a C string.
unsafe fn only_statement(sql: *const c_char) -> Option<*mut pg_sys::Node> {
    // SAFETY: the caller's promise; the parser returns a list of statements.
    unsafe {
        let statements = pg_sys::raw_parser(sql, pg_sys::RawParseMode::RAW_PARSE_DEFAULT);
        let [statement] = list::pointers::<pg_sys::RawStmt>(statements)[..] else { return None };
        Some((*statement).stmt)
    }
}

/// The parsed list, unless the text has more than that.
///
/// # Safety
/// `sql` is a C string that starts with `PREFIX`.
pub(super) unsafe fn parse(sql: *const c_char) -> Option<*mut pg_sys::Node> {
    // SAFETY: the caller's promise, by which both statements are updates.
    unsafe {
        let update = only_statement(sql)?.cast::<pg_sys::UpdateStmt>();
        let bare = only_statement(text::to_server(&format!("{PREFIX}c = 1")))?.cast::<pg_sys::UpdateStmt>();
        let targets = std::mem::replace(&mut (*update).targetList, (*bare).targetList);
        if !pg_sys::equal(update.cast(), bare.cast()) {
            return None;
        }
        for target in list::pointers::<pg_sys::ResTarget>(targets) {
            if tag((*target).val) == Some(NodeTag::T_MultiAssignRef) {
                (*target).val = one_of_several(&*(*target).val.cast());
            }
        }
        Some(targets.cast())
    }
}

fn refuse_count() -> ! {
    Error::new(Code::ERRCODE_SYNTAX_ERROR, "number of columns does not match number of values").raise()
}

/// The alias of a subquery that gives several columns their values.
const SEVERAL: &str = "_several";

/// The value that one column gets of `(a, b) = …`.
///
/// # Safety
/// `part` is of a parsed list.
unsafe fn one_of_several(part: &pg_sys::MultiAssignRef) -> *mut pg_sys::Node {
    // SAFETY: each cast follows the node's tag, or the text that is parsed here.
    unsafe {
        if let Some(row) = as_node::<pg_sys::RowExpr>(part.source) {
            let values = list::pointers::<pg_sys::Node>(row.args);
            if values.len() != part.ncolumns as usize {
                refuse_count();
            }
            return values[part.colno as usize - 1];
        }
        let link = as_node::<pg_sys::SubLink>(tree::copy(part.source));
        let Some(link) = link.filter(|link| link.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK) else {
            let message = "source for a multiple-column UPDATE item must be a sub-SELECT or ROW() expression";
            Error::unsupported(message).raise()
        };
        let names: Vec<String> = (1..=part.ncolumns).map(|number| format!("c{number}")).collect();
        let pick = format!("SELECT c{} FROM (SELECT) {SEVERAL} ({})", part.colno, names.join(", "));
        let pick = only_statement(text::to_server(&pick)).expect("we wrote one statement");
        let from =
            list::pointers::<pg_sys::RangeSubselect>((*pick.cast::<pg_sys::SelectStmt>()).fromClause)[0];
        (*from).subquery = std::mem::replace(&mut link.subselect, pick);
        (&raw mut *link).cast()
    }
}

/// Checks what `one_of_several` could not.
///
/// # Safety
/// `value` is an analysed expression.
unsafe fn check_several(value: *mut pg_sys::Node) {
    // SAFETY: the caller's promise; a subquery has a range table, and each entry its names.
    unsafe {
        let Some(link) = as_node::<pg_sys::SubLink>(value) else { return };
        let entries = (*link.subselect.cast::<pg_sys::Query>()).rtable;
        let [entry] = list::pointers::<pg_sys::RangeTblEntry>(entries)[..] else { return };
        let Some(alias) = (*entry).alias.as_ref() else { return };
        if text::from_server(alias.aliasname) != SEVERAL {
            return;
        }
        if list::cells(alias.colnames).len() != list::cells((*(*entry).eref).colnames).len() {
            refuse_count();
        }
        if pg_sys::contain_volatile_functions(value) {
            Error::unsupported("a subquery that sets several columns must not be volatile")
                .detail("It runs once for each of them.")
                .raise();
        }
    }
}

/// The number of a column that an `UPDATE` may set.
fn settable(relation: &Relation, name: &str) -> i16 {
    let (number, _) = relation.require_column(name);
    let is_generated = relation::with_open(relation.oid, |open| {
        // SAFETY: an open relation has its descriptor.
        let attribute = unsafe { &version::attributes(open.rd_att)[number as usize - 1] };
        attribute.attgenerated != 0 || attribute.attidentity as u8 == b'a'
    });
    if is_generated == Some(true) {
        Error::new(Code::ERRCODE_GENERATED_ALWAYS, format!("column \"{name}\" cannot be set"))
            .detail("It is always generated.")
            .raise();
    }
    number
}

/// Analyses a list that sets the columns of `table`, the first relation of `state`. As in an `UPDATE … FROM`, but
/// that the columns of the other relations need their aliases.
///
/// # Safety
/// `targets` is what `parse` gives, and `state` is what `parse_state` gives.
pub(super) unsafe fn analyse(
    state: *mut pg_sys::ParseState,
    table: Oid,
    targets: *mut pg_sys::Node,
) -> *mut pg_sys::Node {
    let (relation, kind) = (Relation::open(table), ParseExprKind::EXPR_KIND_SELECT_TARGET);
    let (mut fields, mut assigned) = (Vec::new(), Vec::new());
    // SAFETY: these are the analyser's own steps for an UPDATE. After an error, the abort closes the table.
    unsafe {
        let items = list::pointers::<pg_sys::ParseNamespaceItem>((*state).p_namespace);
        items[1..].iter().for_each(|&item| (*item).p_cols_visible = false);
        (*state).p_target_nsitem = items[0];
        (*state).p_target_relation = pg_sys::relation_open(table, pg_sys::NoLock as i32);
        for target in list::pointers::<pg_sys::ResTarget>(targets.cast()) {
            let pg_sys::ResTarget { name, indirection, val, location, .. } = *target;
            let column = text::from_server(name);
            let number = settable(&relation, &column);
            if assigned.contains(&number) {
                let message = format!("multiple assignments to same column \"{column}\"");
                Error::new(Code::ERRCODE_SYNTAX_ERROR, message).hint("Set the whole column at once.").raise();
            }
            assigned.push(number);
            let is_default = tag(val) == Some(NodeTag::T_SetToDefault);
            let value = if is_default { val } else { pg_sys::transformExpr(state, val, kind) };
            check_several(value);
            fields.push(tree::variable(1, number, relation.require_column(&column).1.ty));
            fields.push(pg_sys::ffi::pg_guard_ffi_boundary(|| {
                transformAssignedExpr(state, value, kind, name, number.into(), indirection, location)
            }));
        }
        pg_sys::relation_close(std::mem::take(&mut (*state).p_target_relation), pg_sys::NoLock as i32);
        let row = tree::make::<pg_sys::RowExpr>();
        (*row).args = list::of(fields);
        (*row).row_typeid = pg_sys::RECORDOID;
        (*row).location = -1;
        row.cast()
    }
}

/// Of an analysed list, each column's number and its value.
fn assigned(tree: &Tree) -> Vec<(i16, Node<'_>)> {
    let fields = tree.root().targets()[0].node.row_fields().expect("a list is analysed as a row");
    let pair = |pair: &[_]| match Node::kind(pair[0]) {
        NodeKind::Column(_, _, number) => (number, pair[1]),
        _ => unreachable!("a column stands before each value"),
    };
    fields.chunks(2).map(pair).collect()
}

/// Of an analysed list for `table`, each column's name and its value. `DEFAULT` is the column's present default.
pub fn values<'a>(tree: &'a Tree, table: &Relation) -> Vec<(String, Node<'a>)> {
    // SAFETY: the column exists, and the new node is made in the tree's memory.
    let default = |number: i16, value: Node| {
        tree.allocating(|| unsafe {
            let ty = value.ty();
            let own =
                relation::with_open(table.oid, |open| pg_sys::build_column_default(open, number.into()));
            let null = || pg_sys::makeNullConst(ty.oid, ty.modifier, ty.collation).cast();
            Node::new(own.filter(|node| !node.is_null()).unwrap_or_else(null))
        })
    };
    let assignment = |(number, value): (i16, Node<'a>)| {
        // SAFETY: the node is part of this tree.
        let is_default = unsafe { tag(value.raw()) } == Some(NodeTag::T_SetToDefault);
        let value = if is_default { default(number, value) } else { value };
        (relation::attribute_name(table.oid, number), value)
    };
    assigned(tree).into_iter().map(assignment).collect()
}

/// An analysed list as text, with the names that things have now.
pub fn deparse(variables: &[RangeVariable], tree: &Tree) -> String {
    // SAFETY: the deparser gets copies, each a well-formed UPDATE.
    with_stored_syntax(&[], || unsafe {
        let print = |targets: Vec<*mut pg_sys::TargetEntry>| {
            let update = tree::copy(tree.root().raw());
            (*update).commandType = pg_sys::CmdType::CMD_UPDATE;
            (*update).resultRelation = 1;
            for (entry, variable) in
                list::pointers::<pg_sys::RangeTblEntry>((*update).rtable).into_iter().zip(variables)
            {
                let alias = variable.alias.as_deref().map(text::to_server);
                (*entry).alias = alias.map_or(null_mut(), |alias| pg_sys::makeAlias(alias, null_mut()));
            }
            (*update).targetList = list::of(targets);
            (*(*update).jointree).fromlist = null_mut();
            text::from_server(pg_sys::pg_get_querydef(update, false))
        };
        let target = |(number, value): (i16, Node)| {
            pg_sys::makeTargetEntry(tree::copy(value.raw()).cast(), number, null_mut(), false)
        };
        let whole = print(assigned(tree).into_iter().map(target).collect());
        whole.strip_prefix(&print(Vec::new())).expect("an UPDATE ends with its list").to_owned()
    })
}

/// A copy of an aggregate call that stands so many subqueries deep, as it would be at the level it belongs to.
pub fn lifted<'a>(tree: &'a Tree, call: Node<'a>, depth: u32) -> Node<'a> {
    // SAFETY: only the copy is changed, which is in the tree's memory.
    tree.allocating(|| unsafe {
        let copy = tree::copy(call.raw());
        pg_sys::IncrementVarSublevelsUp(copy, -(depth as i32), depth as i32);
        Node::new(copy)
    })
}
