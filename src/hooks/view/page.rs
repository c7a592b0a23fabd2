//! Moving an `ORDER BY`, a `LIMIT`, an `EXISTS`, a `min` or a `max` over a view into its query.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, Oid, PlannerInfo, RelOptInfo, SortGroupClause, TargetEntry};

use super::conditions::{self, Narrowed, column_of};
use crate::pg::base::{list, version};
use crate::pg::schema::lookup;
use crate::pg::tree::node::Query;
use crate::pg::tree::{self, as_node};
use crate::pg::{Test, Type};

/// The first rows of a view, which are all that the query around it will use.
pub(super) struct PushedPage {
    /// The queries whose rows, one after the other, stand for the view's. Any limit is the last parameter.
    pub queries: Vec<*mut pg_sys::Query>,
    /// The outer query's expressions whose sum is that limit; none if only the order is moved.
    pub counts: Vec<*mut Node>,
    /// Whether the rows come in the outer query's order.
    pub is_sorted: bool,
    /// For `EXPLAIN`.
    pub description: String,
}

/// A column, counted from zero, and how it is sorted.
type Key = (usize, SortGroupClause);

impl PushedPage {
    /// The page that the query of `root` takes of `rel`, if it reads nothing else. Where it filters further or
    /// has no limit, the view can still give its rows in order, a part at a time.
    ///
    /// # Safety
    /// The planner is at work on `root`, and `view` was made for its `rel`.
    pub unsafe fn of(root: *mut PlannerInfo, rel: *mut RelOptInfo, view: &Narrowed) -> Option<Self> {
        // SAFETY: the planner's structures are whole, and only copies are changed.
        unsafe {
            let outer = &*(*root).parse;
            let is_simple = (*rel).reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL
                && pg_sys::bms_membership((*root).all_baserels) == pg_sys::BMS_Membership::BMS_SINGLETON
                && [outer.groupClause, outer.groupingSets, outer.distinctClause]
                    .iter()
                    .all(|it| it.is_null())
                && !(outer.hasWindowFuncs || outer.hasTargetSRFs || (*root).hasHavingQual);
            let is_cut = view.is_exact() && outer.limitOption != pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES;
            if !is_simple || (outer.hasAggs && !is_cut) {
                return None;
            }
            let (parts, counts) = if outer.hasAggs {
                (extremes(outer, rel, view)?, vec![one()])
            } else if is_cut && is_under_exists(root) {
                (vec![(view.query, Vec::new())], vec![one()])
            } else if !is_cut || outer.limitCount.is_null() {
                (vec![(view.query, order(outer, rel).filter(|keys| !keys.is_empty())?)], Vec::new())
            } else {
                let counts =
                    [outer.limitCount, outer.limitOffset].into_iter().filter(|count| !count.is_null());
                (vec![(view.query, order(outer, rel)?)], counts.collect())
            };
            if conditions::is_closed(view.query)
                || !counts.iter().all(|&count| conditions::is_outer(count, rel))
            {
                return None;
            }
            let limit = tree::parameter(view.arguments.len() + 1, Type::INT8);
            let mut queries = Vec::new();
            let mut descriptions = Vec::new();
            for (query, keys) in parts {
                let query = tree::copy(query);
                descriptions.push(sort(query, &keys, view)?);
                if !counts.is_empty() {
                    ((*query).limitCount, (*query).limitOption) =
                        (limit, pg_sys::LimitOption::LIMIT_OPTION_COUNT);
                }
                queries.push(query);
            }
            Some(Self { queries, counts, is_sorted: !outer.hasAggs, description: descriptions.join("; ") })
        }
    }
}

fn one() -> *mut Node {
    // SAFETY: a bigint is passed by value.
    unsafe { pg_sys::makeConst(pg_sys::INT8OID, -1, Oid::INVALID, 8, 1i64.into(), false, true).cast() }
}

/// Only `EXISTS` has a subquery planned for one row before its parent's tables are.
///
/// # Safety
/// The planner is at work on `root`.
unsafe fn is_under_exists(root: *mut PlannerInfo) -> bool {
    // SAFETY: the planner's structures are whole.
    unsafe {
        let query = &*(*root).parse;
        (*root).tuple_fraction == 1.0
            && (*root).parent_root.as_ref().is_some_and(|parent| parent.simple_rel_array.is_null())
            && query.targetList.is_null()
            && query.limitCount.is_null()
            && query.limitOffset.is_null()
    }
}

/// The column that an expression is, under its own collation.
///
/// # Safety
/// `node` is an expression of the query that has `rel`.
unsafe fn plain_column(node: *mut Node, rel: *mut RelOptInfo) -> Option<usize> {
    // SAFETY: it is an expression, and a binary coercion has one argument.
    unsafe {
        let inner = tree::children(node).first().copied().unwrap_or(node);
        column_of(node, rel).filter(|_| pg_sys::exprCollation(node) == pg_sys::exprCollation(inner))
    }
}

/// The outer `ORDER BY`, if it names only columns of the view.
///
/// # Safety
/// The planner is at work on `outer`, which has `rel`.
unsafe fn order(outer: &pg_sys::Query, rel: *mut RelOptInfo) -> Option<Vec<Key>> {
    // SAFETY: each sort clause refers to a target.
    unsafe {
        let key = |clause: *mut SortGroupClause| {
            Some((plain_column(pg_sys::get_sortgroupclause_expr(clause, outer.targetList), rel)?, *clause))
        };
        list::pointers(outer.sortClause).into_iter().map(key).collect()
    }
}

/// If all aggregates are like `min` and `max`: for each, the view's rows without NULL, and their order.
///
/// # Safety
/// The planner is at work on `outer`, and `view` was made for its `rel`.
unsafe fn extremes(
    outer: &pg_sys::Query,
    rel: *mut RelOptInfo,
    view: &Narrowed,
) -> Option<Vec<(*mut pg_sys::Query, Vec<Key>)>> {
    // SAFETY: each cast follows the node's tag, and the nodes are made here.
    unsafe {
        let flags = pg_sys::PVC_INCLUDE_AGGREGATES
            | pg_sys::PVC_INCLUDE_WINDOWFUNCS
            | pg_sys::PVC_INCLUDE_PLACEHOLDERS;
        let part = |node: *mut Node| {
            let call = as_node::<pg_sys::Aggref>(node)?;
            let [argument] = list::pointers::<TargetEntry>(call.args)[..] else { return None };
            let column = plain_column((*argument).expr.cast(), rel)?;
            let operator = lookup::sort_operator(call.aggfnoid)?;
            if !call.aggfilter.is_null() || view.type_of(column).is_row() {
                return None;
            }
            let mut clause = *tree::make::<SortGroupClause>();
            clause.eqop = pg_sys::get_equality_op_for_ordering_op(operator, &mut clause.nulls_first);
            clause.sortop = operator;
            let is_descending = clause.nulls_first;
            version::set_descending(&mut clause, is_descending);
            let test = tree::is_not_null((*argument).expr.cast());
            let mut query = tree::copy(view.query);
            conditions::restrict(&mut query, test, rel).then(|| (query, vec![(column, clause)]))
        };
        let calls = list::pointers(pg_sys::pull_var_clause(outer.targetList.cast(), flags as i32));
        calls.into_iter().map(part).collect::<Option<Vec<_>>>().filter(|parts| (1..=2).contains(&parts.len()))
    }
}

/// Makes `query` sort by `keys`, if it can, and describes the page.
///
/// # Safety
/// `query` is a copy of the view's, and the `keys` name its columns.
unsafe fn sort(query: *mut pg_sys::Query, keys: &[Key], view: &Narrowed) -> Option<String> {
    if keys.is_empty() {
        return Some("first rows".into());
    }
    // SAFETY: the query is a copy of ours, and the nodes are made here.
    unsafe {
        let targets = list::pointers::<TargetEntry>((*query).targetList);
        let columns = Query::new(query).columns();
        let sorts_by_hidden = Query::new(query).order().iter().any(|key| key.column >= columns.len());
        if (*query).hasDistinctOn || sorts_by_hidden {
            return None;
        }
        (*query).sortClause = null_mut();
        let mut names = Vec::new();
        for &(column, mut clause) in keys {
            let ty: Type = view.type_of(column);
            let is_descending = ty.test_of(clause.sortop)? == Test::Greater;
            let highest = targets.iter().map(|&target| (*target).ressortgroupref).max().unwrap_or(0);
            let target = targets[column].as_mut()?;
            if target.ressortgroupref == 0 {
                target.ressortgroupref = highest + 1;
            }
            clause.tleSortGroupRef = target.ressortgroupref;
            (*query).sortClause = pg_sys::lappend((*query).sortClause, tree::copy(&raw mut clause).cast());
            names.push(format!("{}{}", columns[column].name, if is_descending { " DESC" } else { "" }));
        }
        Some(format!("first rows by {}", names.join(", ")))
    }
}
