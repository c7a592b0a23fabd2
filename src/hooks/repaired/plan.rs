//! What a finished plan says of its filters.
//!
//! It is a list of numbers in one more entry of the range table, which nothing refers to. The server
//! copies that with the plan, and leaves the list out of what it sends to parallel workers.

use pgrx::pg_sys::{self, NodeTag, Oid, PlannedStmt, RTEKind, RangeTblEntry};

use super::filters::{Filter, Filters, row_test};
use super::{Repairing, TableRead};
use crate::pg::base::{list, watch};
use crate::pg::tree::{self, as_node, tag};

/// About the least that the planner charges for a row.
const ROW_COST: f64 = 0.01;

const WAYS: [Option<Repairing>; 3] = [None, Some(Repairing::ByAddress), Some(Repairing::Whole)];

impl Filters {
    /// Completes the plan of the query.
    ///
    /// # Safety
    /// `statement` has just been made from it.
    pub unsafe fn finish(self, statement: *mut PlannedStmt) {
        // SAFETY: they are in the planner's memory.
        let own = self.own_parameters;
        let filters = unsafe { &*self.filters };
        if filters.is_empty() && !self.has_view {
            return;
        }
        let mut expected = vec![0.0; filters.len()];
        // SAFETY: the caller's promise; the entry is made here.
        unsafe {
            let top = (*statement).planTree;
            let test = row_test();
            for root in list::pointers((*statement).subplans).into_iter().chain([top]) {
                each_node(root, &mut |node| {
                    if let Some((parameter, rows)) = put_before_errors(node, test)
                        && let Some(total) = expected.get_mut((parameter - own - 1) as usize)
                    {
                        *total += rows;
                    }
                });
            }
            let numbers = filters.iter().zip(expected).flat_map(|(filter, rows)| {
                let TableRead { oid, only, role } = filter.read;
                let way = WAYS.iter().position(|&way| way == filter.way).unwrap_or(0) as u32;
                let rows = rows.min((*top).total_cost / ROW_COST) as u32;
                [oid.to_u32(), only.into(), role.map_or(0, Oid::to_u32), filter.always.into(), way, rows]
            });
            let entry = tree::make::<RangeTblEntry>();
            (*entry).rtekind = RTEKind::RTE_RESULT;
            (*entry).eref = pg_sys::makeAlias(c"*REPAIR*".as_ptr(), std::ptr::null_mut());
            for number in std::iter::once(own as u32).chain(numbers) {
                (*entry).coltypes = pg_sys::lappend_oid((*entry).coltypes, number.into());
            }
            (*statement).rtable = pg_sys::lappend((*statement).rtable, entry.cast());
        }
    }
}

/// # Safety
/// `node` is NULL, or a plan that may be changed.
unsafe fn each_node(node: *mut pg_sys::Plan, visit: &mut dyn FnMut(&mut pg_sys::Plan)) {
    watch::check_depth();
    // SAFETY: each cast follows the node's tag.
    unsafe {
        let more = match tag(node.cast()) {
            None => return,
            Some(NodeTag::T_Append) => list::pointers((*node.cast::<pg_sys::Append>()).appendplans),
            Some(NodeTag::T_MergeAppend) => list::pointers((*node.cast::<pg_sys::MergeAppend>()).mergeplans),
            Some(NodeTag::T_CustomScan) => list::pointers((*node.cast::<pg_sys::CustomScan>()).custom_plans),
            Some(NodeTag::T_SubqueryScan) => vec![(*node.cast::<pg_sys::SubqueryScan>()).subplan],
            Some(_) => Vec::new(),
        };
        visit(&mut *node);
        more.into_iter()
            .chain([(*node).lefttree, (*node).righttree])
            .for_each(|child| each_node(child, visit));
    }
}

/// Orders a scan's conditions so that no dropped row can raise an error or reach a user's function, and
/// that the others come first and spare the filter rows. Returns its parameter, and how many rows it gets.
///
/// # Safety
/// `node` is part of a finished plan, and `test` is `row_test()`.
unsafe fn put_before_errors(node: &mut pg_sys::Plan, test: Oid) -> Option<(i32, f64)> {
    // SAFETY: the conditions are expressions, and each cast follows the node's tag.
    unsafe {
        let conditions = list::cells(node.qual);
        let parameter_of = |cell: &pg_sys::ListCell| {
            let call =
                as_node::<pg_sys::FuncExpr>(cell.ptr_value.cast()).filter(|call| call.funcid == test)?;
            Some((*list::cells(call.args)[0].ptr_value.cast::<pg_sys::Param>()).paramid)
        };
        let parameter = conditions.iter().find_map(parameter_of)?;
        let turn = |cell: &pg_sys::ListCell| match parameter_of(cell) {
            Some(_) => 1,
            None if pg_sys::contain_leaked_vars(cell.ptr_value.cast()) => 2,
            None => 0,
        };
        conditions.sort_by_cached_key(turn);
        let is_last = conditions.last().and_then(parameter_of).is_some();
        Some((parameter, if is_last { node.plan_rows } else { node.total_cost / ROW_COST }))
    }
}

/// # Safety
/// `statement` is a plan. The planner clears this field in the entries that it makes.
#[inline]
unsafe fn numbers(statement: *mut PlannedStmt) -> *mut pg_sys::List {
    // SAFETY: the caller's promise.
    unsafe {
        let last =
            list::cells((*statement).rtable).last().map(|cell| &*cell.ptr_value.cast::<RangeTblEntry>());
        last.filter(|entry| entry.rtekind == RTEKind::RTE_RESULT)
            .map_or(std::ptr::null_mut(), |entry| entry.coltypes)
    }
}

/// Whether a plan was made to read the repair.
///
/// # Safety
/// `statement` is a plan.
#[inline]
pub unsafe fn is_planned_in(statement: *mut PlannedStmt) -> bool {
    // SAFETY: the caller's promise.
    unsafe { !numbers(statement).is_null() }
}

/// The number of the plan's own parameters, and its filters, each with the rows that it may be asked about.
///
/// # Safety
/// `is_planned_in` holds for `statement`.
pub(super) unsafe fn filters_of(statement: *mut PlannedStmt) -> (usize, Vec<(Filter, f64)>) {
    // SAFETY: the caller's promise.
    let numbers: Vec<u32> = unsafe { list::oids(numbers(statement)) }.into_iter().map(Oid::to_u32).collect();
    let filter = |&[oid, only, role, always, way, rows]: &[u32; 6]| {
        let read = TableRead { oid: oid.into(), only: only != 0, role: (role != 0).then(|| role.into()) };
        (Filter { read, always: always != 0, way: WAYS[way as usize] }, rows.into())
    };
    (numbers[0] as usize, numbers[1..].as_chunks().0.iter().map(filter).collect())
}
