//! Planning the read of a certain view, so that it computes only the rows that the query around it needs.
//!
//! The planner has made the view a call of `_cqa_view_rows`. We replace the scan of that function by our
//! own `scan`, with the query's `conditions` and its `page` moved into the view's query. For a join, there
//! is also a scan that takes each outer row's values, and the planner chooses by cost.

mod conditions;
pub mod definition;
mod page;

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CustomPath, List, NodeTag, PlannerInfo, RangeTblEntry, RelOptInfo, RestrictInfo};

use super::Meaning;
use super::scan::{self, Methods, ScanSpec};
use crate::pg::base::{list, text};
use crate::pg::run::statement::OWN_STATEMENT;
use crate::pg::tree::node::Query;
use crate::pg::tree::{self, as_node, tag};
use crate::pg::{Oid, boundary};
use conditions::Narrowed;

/// What starting a call costs, in the planner's units, and how much more than the plain query it then does.
const CALL_COST: f64 = 25.0;
const WORK: f64 = 1.5;

static PATH_METHODS: Methods<pg_sys::CustomPathMethods> = Methods(pg_sys::CustomPathMethods {
    CustomName: scan::NAME.as_ptr(),
    PlanCustomPath: Some(make_plan),
    ReparameterizeCustomPathByChild: None,
});

thread_local! {
    static NEXT: Cell<pg_sys::set_rel_pathlist_hook_type> = const { Cell::new(None) };
}

pub(super) fn install() {
    // SAFETY: a backend has one thread.
    NEXT.set(unsafe { (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(add_paths)) });
}

unsafe extern "C-unwind" fn add_paths(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    number: pg_sys::Index,
    entry: *mut RangeTblEntry,
) {
    // SAFETY: the planner passes a relation with its paths, and the next hook gets what we were given.
    unsafe {
        if (*entry).rtekind == pg_sys::RTEKind::RTE_FUNCTION {
            boundary(|| replace_paths(root, rel, entry));
        }
        if let Some(next) = NEXT.get() {
            next(root, rel, number, entry);
        }
    }
}

/// # Safety
/// These are what the planner has passed to the hook.
unsafe fn replace_paths(root: *mut PlannerInfo, rel: *mut RelOptInfo, entry: *mut RangeTblEntry) {
    // SAFETY: the planner's structures are whole, and the nodes are made here.
    unsafe {
        let Some((meaning, query)) = definition::planned_in(entry) else { return };
        if meaning == Meaning::Repaired {
            definition::refuse_row_locks_around(&*root);
        }
        // A row lock or a write copies whole rows, which only the function's own scan can give.
        let needs_whole_rows = !(*(*rel).attr_needed.offset(-isize::from((*rel).min_attr))).is_null();
        if needs_whole_rows
            || !(*root).rowMarks.is_null()
            || !(*rel).lateral_relids.is_null()
            || pg_sys::is_dummy_rel(rel)
            || (*rel).reloptkind != pg_sys::RelOptKind::RELOPT_BASEREL && has_whole_row(rel)
            || !definition::has_columns_of(entry, Query::new(query))
        {
            return;
        }
        pg_sys::AcquireRewriteLocks(query, true, false);
        let function_scan = list::pointers::<pg_sys::Path>((*rel).pathlist)[0];
        let is_alone = pg_sys::bms_membership((*root).all_baserels) == pg_sys::BMS_Membership::BMS_SINGLETON;
        let path = move |parameters: *mut pg_sys::ParamPathInfo| {
            let path = tree::make::<CustomPath>();
            (*path).path = pg_sys::Path {
                type_: NodeTag::T_CustomPath,
                pathtype: NodeTag::T_CustomScan,
                param_info: parameters,
                pathkeys: null_mut(),
                parallel_safe: false,
                ..*function_scan
            };
            (*path).flags = pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN;
            (*path).custom_private = list::of([query.cast(), pg_sys::makeInteger(meaning as c_int)]);
            (*path).methods = &PATH_METHODS.0;
            let path = &mut (*path).path;
            // With no join there is no choice to make, and estimating would take longer than a lookup.
            if !is_alone {
                let joined = parameters.as_ref().map_or(null_mut(), |parameters| parameters.ppi_clauses);
                let clauses = pg_sys::list_concat_copy((*rel).baserestrictinfo, joined);
                estimate(path, Narrowed::new(query, rel, clauses).query);
            }
            path
        };
        let whole = path(null_mut());
        if is_alone
            && page::PushedPage::of(root, rel, &Narrowed::new(query, rel, (*rel).baserestrictinfo))
                .is_some_and(|page| page.is_sorted)
        {
            whole.pathkeys = (*root).sort_pathkeys;
        }
        ((*rel).rows, (*rel).pathlist, (*rel).partial_pathlist) = (whole.rows, null_mut(), null_mut());
        (*rel).consider_parallel = false;
        pg_sys::add_path(rel, whole);
        for parameters in join_parameters(root, rel, query) {
            let lookup = path(parameters);
            (*parameters).ppi_rows = lookup.rows;
            pg_sys::add_path(rel, lookup);
        }
    }
}

/// A member of a `UNION ALL` has its columns in its target list only.
///
/// # Safety
/// The planner has set `rel` up.
unsafe fn has_whole_row(rel: *mut RelOptInfo) -> bool {
    let mut found = false;
    // SAFETY: the target list holds expressions, and the cast follows the node's tag.
    unsafe {
        tree::walk((*(*rel).reltarget).exprs.cast(), |node, _| {
            found |= as_node::<pg_sys::Var>(node).is_some_and(|column| column.varattno <= 0);
            true
        });
    }
    found
}

/// Sets the path's rows and costs from the plan that the plain `query` would get.
///
/// # Safety
/// As for `plan_plain`.
unsafe fn estimate(path: &mut pg_sys::Path, query: *mut pg_sys::Query) {
    // SAFETY: a `SELECT` is rewritten to one query, and its plan has a top.
    let top = unsafe { &*(*plan_plain(query, null_mut())).planTree };
    path.rows = top.plan_rows.max(1.0);
    path.total_cost = CALL_COST + WORK * top.total_cost;
    path.startup_cost = path.total_cost;
}

/// The plan of `query`, which may be changed, on the stored rows.
///
/// # Safety
/// `query` is an analysed `SELECT` whose relations are locked, and takes these `parameters`.
pub(super) unsafe fn plan_plain(
    query: *mut pg_sys::Query,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the query's relations are locked, and a `SELECT` is rewritten to one query.
    unsafe {
        let rewritten = list::pointers(pg_sys::QueryRewrite(query))[0];
        pg_sys::pg_plan_query(rewritten, c"".as_ptr(), OWN_STATEMENT, parameters)
    }
}

/// For each set of tables that the view is joined to by a condition that can be moved into it, its parameters.
///
/// # Safety
/// The planner is making the paths of `rel`, whose query is `query`.
unsafe fn join_parameters(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    query: *mut pg_sys::Query,
) -> Vec<*mut pg_sys::ParamPathInfo> {
    unsafe extern "C-unwind" fn is_column(
        _: *mut PlannerInfo,
        rel: *mut RelOptInfo,
        _: *mut pg_sys::EquivalenceClass,
        member: *mut pg_sys::EquivalenceMember,
        column: *mut c_void,
    ) -> bool {
        // SAFETY: the planner passes a member of a class, and the number that it was given.
        unsafe { conditions::column_of((*member).em_expr.cast(), rel) == Some(column as usize) }
    }
    // SAFETY: the planner's structures are whole.
    unsafe {
        if (*rel).reloptkind != pg_sys::RelOptKind::RELOPT_BASEREL {
            return Vec::new();
        }
        let mut clauses = list::pointers::<RestrictInfo>((*rel).joininfo);
        for column in (0..(*rel).max_attr as usize).filter(|_| (*rel).has_eclass_joins) {
            let column = column as *mut c_void;
            let barred = (*rel).lateral_referencers;
            clauses.extend(list::pointers(pg_sys::generate_implied_equalities_for_column(
                root,
                rel,
                Some(is_column),
                column,
                barred,
            )));
        }
        let mut found = Vec::new();
        for clause in clauses {
            if pg_sys::join_clause_is_movable_to(clause, rel)
                && Narrowed::new(query, rel, list::of([clause])).is_exact()
            {
                let outer = pg_sys::bms_difference((*clause).clause_relids, (*rel).relids);
                let parameters = pg_sys::get_baserel_parampathinfo(root, rel, outer);
                found.extend(Some(parameters).filter(|new| !new.is_null() && !found.contains(new)));
            }
        }
        found
    }
}

unsafe extern "C-unwind" fn make_plan(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    path: *mut CustomPath,
    targets: *mut List,
    clauses: *mut List,
    _: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the planner passes what `replace_paths` has made, and the nodes are made here.
    boundary(|| unsafe {
        let [query, meaning] = list::pointers::<pg_sys::Node>((*path).custom_private)[..] else {
            unreachable!("a path has these two")
        };
        let meaning = Meaning::of_number((*meaning.cast::<pg_sys::Integer>()).ival as usize);
        let narrowed = Narrowed::new(query.cast(), rel, clauses);
        let page = page::PushedPage::of(root, rel, &narrowed);
        let queries = page.as_ref().map_or(vec![narrowed.query], |page| page.queries.clone());
        let column = |(number, column): (i16, crate::pg::Column)| {
            let var = tree::variable((*rel).relid as c_int, number, column.ty);
            pg_sys::makeTargetEntry(var.cast(), number, null_mut(), false)
        };
        let columns = list::of((1..).zip(Query::new(query).columns()).map(column));
        let scan = ScanSpec {
            meaning,
            label: label(&queries),
            queries,
            ordinary: null_mut(),
            arguments: narrowed.arguments,
            counts: page.as_ref().map_or(Vec::new(), |page| page.counts.clone()),
            moved: narrowed.moved,
            page: page.map_or(String::new(), |page| page.description),
            may_stop: stops_early(root, &(*path).path),
        }
        .node(columns);
        ((*scan).scan.plan.targetlist, (*scan).scan.plan.qual) = (targets, list::of(narrowed.left));
        (*scan).flags = (*path).flags;
        scan.cast()
    })
}

/// Whether the first rows of `path` can reach the top of a query that may want no others.
///
/// # Safety
/// The planner has made `path` for `root`.
unsafe fn stops_early(root: *mut PlannerInfo, path: &pg_sys::Path) -> bool {
    // SAFETY: the planner's structures are whole.
    unsafe {
        (*root).tuple_fraction > 0.0
            && !(*(*root).parse).hasAggs
            && ((*root).query_pathkeys.is_null() || !path.pathkeys.is_null())
    }
}

/// What stands for the text of the queries: in the connection's cache, and where a statement is shown.
///
/// # Safety
/// They are analysed queries.
unsafe fn label(queries: &[*mut pg_sys::Query]) -> String {
    let mut hasher = DefaultHasher::new();
    // SAFETY: they are trees, and each cast follows the node's tag.
    unsafe {
        for &query in queries {
            tree::walk(query.cast(), |node, _| {
                let detail = match tag(node) {
                    Some(NodeTag::T_OpExpr) => (*node.cast::<pg_sys::OpExpr>()).opno,
                    Some(NodeTag::T_Var) => Oid::from((*node.cast::<pg_sys::Var>()).varattno as u32),
                    _ => Oid::INVALID,
                };
                (tag(node).map(|tag| tag as u32), detail).hash(&mut hasher);
                true
            });
            Query::new(query).node().relations().hash(&mut hasher);
            text::from_server(pg_sys::nodeToString((*query).sortClause.cast())).hash(&mut hasher);
        }
    }
    format!("-- certain view {:x}", hasher.finish())
}
