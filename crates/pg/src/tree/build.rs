//! Making single nodes, and telling what a node is.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::Type;
use crate::base::{list, memory};

/// A struct that starts with this tag.
pub trait Tagged {
    const TAG: NodeTag;
}

macro_rules! tagged {
    ($($node:ident $tag:ident),*) => { $(impl Tagged for pg_sys::$node { const TAG: NodeTag = NodeTag::$tag; })* };
}

tagged! {
    A_Expr T_A_Expr, Aggref T_Aggref, ArrayExpr T_ArrayExpr, BooleanTest T_BooleanTest, CallContext T_CallContext,
    CoalesceExpr T_CoalesceExpr,
    CoerceViaIO T_CoerceViaIO, CollateClause T_CollateClause, CollateExpr T_CollateExpr,
    ColumnRef T_ColumnRef, Const T_Const, CustomPath T_CustomPath, CustomScan T_CustomScan,
    FuncCall T_FuncCall, FuncExpr T_FuncExpr, GroupingFunc T_GroupingFunc, IndexElem T_IndexElem,
    MinMaxExpr T_MinMaxExpr,
    NamedArgExpr T_NamedArgExpr, NullTest T_NullTest, OpExpr T_OpExpr, Param T_Param,
    PlannedStmt T_PlannedStmt, Query T_Query, RangeTblEntry T_RangeTblEntry,
    RangeTblFunction T_RangeTblFunction, RangeTblRef T_RangeTblRef, RangeVar T_RangeVar,
    RelabelType T_RelabelType, RenameStmt T_RenameStmt, RowExpr T_RowExpr,
    ScalarArrayOpExpr T_ScalarArrayOpExpr, SelectStmt T_SelectStmt, SortGroupClause T_SortGroupClause,
    String T_String, SubLink T_SubLink, TypeCast T_TypeCast, Var T_Var
}

/// # Safety
/// `node` is a node or NULL.
pub unsafe fn tag(node: *mut Node) -> Option<NodeTag> {
    // SAFETY: the caller's promise.
    unsafe { node.as_ref().map(|node| node.type_) }
}

/// The node as a `T`, if it is one.
///
/// # Safety
/// `node` is a node that lasts for `'a`, or NULL.
pub unsafe fn as_node<'a, T: Tagged>(node: *mut Node) -> Option<&'a mut T> {
    // SAFETY: the caller's promise.
    unsafe { (tag(node) == Some(T::TAG)).then(|| &mut *node.cast()) }
}

/// The same for a parameter that the statement's caller gives.
///
/// # Safety
/// `node` is NULL, or a node that lives for `'a`.
pub unsafe fn as_parameter<'a>(node: *mut Node) -> Option<&'a mut pg_sys::Param> {
    // SAFETY: the caller's promise.
    unsafe { as_node::<pg_sys::Param>(node) }
        .filter(|found| found.paramkind == pg_sys::ParamKind::PARAM_EXTERN)
}

/// A zeroed node in the current memory context.
pub fn make<T: Tagged>() -> *mut T {
    let node = memory::zeroed::<T>();
    // SAFETY: every node starts with its tag.
    unsafe { (*node.cast::<Node>()).type_ = T::TAG };
    node
}

/// A node that `fill` has changed from zeroes. It is not yet in any tree.
fn filled<T: Tagged>(fill: impl FnOnce(&mut T)) -> *mut Node {
    let node = make::<T>();
    // SAFETY: the node was just made.
    fill(unsafe { &mut *node });
    node.cast()
}

/// The parameter `$number`, of a type and a collation.
pub fn parameter(number: usize, ty: Type) -> *mut Node {
    filled(|node: &mut pg_sys::Param| {
        (node.paramkind, node.paramid, node.location) = (pg_sys::ParamKind::PARAM_EXTERN, number as i32, -1);
        (node.paramtype, node.paramtypmod, node.paramcollid) = (ty.oid, ty.modifier, ty.collation);
    })
}

/// A column of a query's own level; both numbers are counted from one.
pub fn variable(entry: i32, attribute: i16, ty: Type) -> *mut Node {
    // SAFETY: no preconditions.
    unsafe { pg_sys::makeVar(entry, attribute, ty.oid, ty.modifier, ty.collation, 0).cast() }
}

/// The `tableoid` and `ctid` of an entry.
pub fn row_address(entry: i32) -> [*mut Node; 2] {
    [
        (pg_sys::TableOidAttributeNumber, pg_sys::OIDOID),
        (pg_sys::SelfItemPointerAttributeNumber, pg_sys::TIDOID),
    ]
    .map(|(attribute, ty)| variable(entry, attribute as i16, Type::of(ty)))
}

pub fn call(function: Oid, result: Oid, arguments: &[*mut Node]) -> *mut pg_sys::FuncExpr {
    let (form, none) = (pg_sys::CoercionForm::COERCE_EXPLICIT_CALL, Oid::INVALID);
    // SAFETY: it only stores its arguments.
    unsafe { pg_sys::makeFuncExpr(function, result, list::of(arguments.iter().copied()), none, none, form) }
}

/// `value IS NOT NULL`, which does not look inside a row.
pub fn is_not_null(value: *mut Node) -> *mut Node {
    filled(|test: &mut pg_sys::NullTest| {
        (test.arg, test.nulltesttype, test.location) = (value.cast(), pg_sys::NullTestType::IS_NOT_NULL, -1);
    })
}

/// `condition IS TRUE`, or the like.
pub fn boolean_test(condition: *mut Node, kind: pg_sys::BoolTestType::Type) -> *mut Node {
    filled(|test: &mut pg_sys::BooleanTest| {
        (test.arg, test.booltesttype, test.location) = (condition.cast(), kind, -1)
    })
}

pub fn collate(value: *mut Node, collation: Oid) -> *mut Node {
    filled(|node: &mut pg_sys::CollateExpr| {
        (node.arg, node.collOid, node.location) = (value.cast(), collation, -1)
    })
}

/// `SELECT targets FROM entries WHERE conditions`, with columns that are all named `value`.
///
/// # Safety
/// The expressions use only those entries.
pub unsafe fn select(
    targets: Vec<*mut Node>,
    entries: Vec<*mut pg_sys::RangeTblEntry>,
    conditions: Vec<*mut Node>,
) -> *mut pg_sys::Query {
    let reference = |number| filled(|item: &mut pg_sys::RangeTblRef| item.rtindex = number as i32);
    // SAFETY: the caller's promise.
    let query = filled(|query: &mut pg_sys::Query| unsafe {
        let filter = if conditions.is_empty() {
            std::ptr::null_mut()
        } else {
            pg_sys::make_ands_explicit(list::of(conditions))
        };
        (query.commandType, query.canSetTag) = (pg_sys::CmdType::CMD_SELECT, true);
        query.jointree = pg_sys::makeFromExpr(list::of((1..=entries.len()).map(reference)), filter.cast());
        query.rtable = list::of(entries);
        query.hasTargetSRFs = targets.iter().any(|&target| pg_sys::expression_returns_set(target));
        let entry = |(number, target): (i16, *mut Node)| {
            pg_sys::makeTargetEntry(target.cast(), number, c"value".as_ptr().cast_mut(), false)
        };
        query.targetList = list::of((1..).zip(targets).map(entry));
    });
    query.cast()
}
