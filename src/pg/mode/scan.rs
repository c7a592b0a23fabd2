//! The plan node that returns certain answers. It is always the whole plan.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CustomScan, CustomScanState, NodeTag, Oid, PlannedStmt, TargetEntry};

use super::policy;
use crate::pg::base::{list, session, text, version};
use crate::pg::tree::node::Query;
use crate::pg::tree::{self, Tree, tag, written};
use crate::pg::{Error, Type, Value, boundary};

const NAME: &CStr = c"cqa_ext";

struct Methods<T>(T);

// SAFETY: the tables are never changed.
unsafe impl<T> Sync for Methods<T> {}

static PLAN_METHODS: Methods<pg_sys::CustomScanMethods> =
    Methods(pg_sys::CustomScanMethods { CustomName: NAME.as_ptr(), CreateCustomScanState: Some(create) });

static STATE_METHODS: Methods<pg_sys::CustomExecMethods> = Methods(pg_sys::CustomExecMethods {
    CustomName: NAME.as_ptr(),
    BeginCustomScan: Some(begin),
    ExecCustomScan: Some(next),
    EndCustomScan: Some(end),
    ReScanCustomScan: Some(rewind),
    ExplainCustomScan: Some(explain),
    // SAFETY: the other methods are optional.
    ..unsafe { std::mem::zeroed() }
});

pub(super) fn register() {
    // SAFETY: the table is static.
    unsafe { pg_sys::RegisterCustomScanMethods(&PLAN_METHODS.0) }
}

/// The plan for a query as it was `written`. It takes over from the `ordinary` plan all that the server
/// goes by: the locks, privileges and dependencies, the costs, the columns, and whether it can scroll.
///
/// # Safety
/// Both are of the same `SELECT`, and `written` may be changed.
pub(super) unsafe fn plan(written: *mut pg_sys::Query, ordinary: *mut PlannedStmt) -> *mut PlannedStmt {
    // SAFETY: the caller's promise; the nodes are made here.
    unsafe {
        let statement = tree::make::<PlannedStmt>(NodeTag::T_PlannedStmt);
        *statement = *ordinary;
        let (top, columns) = (&*(*ordinary).planTree, Query::new(written).columns());
        // EXPLAIN VERBOSE takes the names of a scan's columns from an entry of the range table.
        let entry = tree::make::<pg_sys::RangeTblEntry>(NodeTag::T_RangeTblEntry);
        let names = columns.iter().map(|column| pg_sys::makeString(text::to_server(&column.name)));
        (*entry).rtekind = pg_sys::RTEKind::RTE_RESULT;
        (*entry).eref = pg_sys::makeAlias(c"certain".as_ptr(), list::of(names));
        (*statement).rtable = pg_sys::lappend(pg_sys::list_copy((*ordinary).rtable), entry.cast());
        let source = (*(*statement).rtable).length;
        let targets = |source: c_int| {
            let originals = list::pointers::<TargetEntry>((*written).targetList);
            list::of(originals.into_iter().zip(&columns).map(|(original, column)| {
                let (target, Type { oid, modifier, collation }) =
                    (pg_sys::flatCopyTargetEntry(original), column.ty);
                (*target).expr = pg_sys::makeVar(source, (*target).resno, oid, modifier, collation, 0).cast();
                target
            }))
        };

        let scan = tree::make::<CustomScan>(NodeTag::T_CustomScan);
        let plan = &mut (*scan).scan.plan;
        (plan.startup_cost, plan.total_cost) = (top.total_cost, top.total_cost);
        (plan.plan_rows, plan.plan_width) = (top.plan_rows, top.plan_width);
        plan.targetlist = targets(pg_sys::INDEX_VAR);
        (*scan).custom_scan_tlist = targets(source);
        (*scan).custom_relids = pg_sys::bms_make_singleton(source);
        (*scan).custom_exprs = written::take_parameters(written);
        (*scan).custom_private = list::of([written.cast::<pg_sys::Node>(), ordinary.cast()]);
        (*scan).methods = &PLAN_METHODS.0;
        if pg_sys::ExecSupportsBackwardScan((*ordinary).planTree) {
            (*scan).flags = pg_sys::CUSTOMPATH_SUPPORT_BACKWARD_SCAN;
        }
        (*statement).planTree = scan.cast();
        ((*statement).subplans, (*statement).rewindPlanIDs) = (null_mut(), null_mut());
        ((*statement).parallelModeNeeded, (*statement).jitFlags) = (false, 0);
        (*statement).rowMarks = null_mut();
        version::forget_pruning(statement);
        statement
    }
}

/// A node that `plan` has made.
#[derive(Clone, Copy)]
pub(super) struct CertainPlan(*mut CustomScan);

impl CertainPlan {
    /// # Safety
    /// `statement` is a plan that outlives the result.
    #[inline]
    pub(super) unsafe fn of(statement: *mut PlannedStmt) -> Option<Self> {
        // SAFETY: the cast follows the node's tag.
        unsafe {
            let top = (*statement).planTree.cast::<CustomScan>();
            (tag(top.cast()) == Some(NodeTag::T_CustomScan) && std::ptr::eq((*top).methods, &PLAN_METHODS.0))
                .then_some(Self(top))
        }
    }

    /// The plan that reads the stored rows.
    pub(super) fn ordinary(self) -> *mut PlannedStmt {
        // SAFETY: `plan` has put it there.
        unsafe { list::pointers((*self.0).custom_private)[1] }
    }

    pub(super) fn tree(self) -> Tree {
        // SAFETY: `plan` has put the query and its parameters there.
        unsafe {
            let parameters = list::pointers::<pg_sys::Param>((*self.0).custom_exprs);
            let types = parameters.into_iter().map(|parameter| Type::of((*parameter).paramtype)).collect();
            Tree::adopt(list::pointers((*self.0).custom_private)[0], types)
        }
    }
}

#[repr(C)]
struct State {
    base: CustomScanState,
    arguments: *mut pg_sys::List,
    /// The answers, once the first has been asked for.
    rows: *mut pg_sys::Tuplestorestate,
    slot: *mut pg_sys::TupleTableSlot,
    /// The strategy that found them.
    strategy: Option<&'static str>,
    scrolls: bool,
    /// The role that started the statement.
    user: Oid,
}

impl State {
    fn answer(&mut self) {
        if session::user() != self.user {
            Error::unsupported("a cursor for certain answers must first be read by the role that opened it")
                .detail("The repairs are those of the rows that this role can see.")
                .hint("Fetch from the cursor before changing roles.")
                .raise();
        }
        // SAFETY: the executor has set the node up, and the query's memory is current.
        unsafe {
            let node = &self.base.ss.ps;
            let evaluate = |argument: *mut pg_sys::ExprState| {
                let mut null = false;
                let datum = pg_sys::ExecEvalExprSwitchContext(argument, node.ps_ExprContext, &mut null);
                Value { datum, null }
            };
            let arguments: Vec<Value> = list::pointers(self.arguments).into_iter().map(evaluate).collect();
            let (text, tree) =
                (text::from_server((*node.state).es_sourceText), CertainPlan(node.plan.cast()).tree());
            let rows = pg_sys::tuplestore_begin_heap(self.scrolls, false, pg_sys::work_mem);
            let descriptor = (*self.slot).tts_tupleDescriptor;
            pg_sys::PushActiveSnapshot((*node.state).es_snapshot);
            let strategy = (policy().answer)(&text, tree, &arguments, &mut |row| {
                assert_eq!(row.width(), (*descriptor).natts as usize);
                let (datums, nulls) = (row.datums.as_ptr().cast_mut(), row.nulls.as_ptr().cast_mut());
                pg_sys::tuplestore_putvalues(rows, descriptor, datums, nulls);
            });
            pg_sys::PopActiveSnapshot();
            (self.rows, self.strategy) = (rows, Some(strategy));
        }
    }
}

unsafe extern "C-unwind" fn create(_: *mut CustomScan) -> *mut pg_sys::Node {
    boundary(|| {
        let state = tree::make::<State>(NodeTag::T_CustomScanState);
        // SAFETY: the node was just made.
        unsafe { (*state).base.methods = &STATE_METHODS.0 };
        state.cast()
    })
}

unsafe extern "C-unwind" fn begin(node: *mut CustomScanState, executor: *mut pg_sys::EState, flags: c_int) {
    // SAFETY: the executor passes what `create` has made.
    boundary(|| unsafe {
        let parameters = (*(*node).ss.ps.plan.cast::<CustomScan>()).custom_exprs;
        let arguments = pg_sys::ExecInitExprList(parameters, node.cast());
        let state = &mut *node.cast::<State>();
        let descriptor = state.base.ss.ps.ps_ResultTupleDesc;
        state.arguments = arguments;
        state.slot =
            pg_sys::ExecInitExtraTupleSlot(executor, descriptor, &raw const pg_sys::TTSOpsMinimalTuple);
        (state.base.ss.ps.resultopsset, state.base.ss.ps.resultopsfixed) = (true, false);
        state.scrolls = flags & pg_sys::EXEC_FLAG_BACKWARD as c_int != 0;
        state.user = session::user();
        // A security definer may hand a cursor to its caller, who could not answer the query.
        if pg_sys::InLocalUserIdChange() && flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
            state.answer();
        }
    });
}

unsafe extern "C-unwind" fn next(node: *mut CustomScanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: the executor passes what `begin` has set up.
    boundary(|| unsafe {
        let state = &mut *node.cast::<State>();
        if state.rows.is_null() {
            state.answer();
        }
        let forward = (*state.base.ss.ps.state).es_direction != pg_sys::ScanDirection::BackwardScanDirection;
        pg_sys::tuplestore_gettupleslot(state.rows, forward, false, state.slot);
        state.slot
    })
}

/// Applies `step` to the answers, if there are any yet.
///
/// # Safety
/// `node` is what `begin` has set up.
unsafe fn with_rows(node: *mut CustomScanState, step: unsafe fn(*mut pg_sys::Tuplestorestate)) {
    // SAFETY: the caller's promise. The slot may point into the store.
    boundary(|| unsafe {
        let state = &*node.cast::<State>();
        if !state.rows.is_null() {
            pg_sys::ExecClearTuple(state.slot);
            step(state.rows);
        }
    });
}

unsafe extern "C-unwind" fn rewind(node: *mut CustomScanState) {
    // SAFETY: the executor passes what `begin` has set up.
    unsafe { with_rows(node, pg_sys::tuplestore_rescan) }
}

unsafe extern "C-unwind" fn end(node: *mut CustomScanState) {
    // SAFETY: the executor passes what `begin` has set up.
    unsafe { with_rows(node, pg_sys::tuplestore_end) }
}

unsafe extern "C-unwind" fn explain(
    node: *mut CustomScanState,
    _: *mut pg_sys::List,
    output: *mut pg_sys::ExplainState,
) {
    // SAFETY: the executor passes what `begin` has set up, and the labels and values are C strings.
    boundary(|| unsafe {
        pg_sys::ExplainPropertyText(c"Answers".as_ptr(), c"certain".as_ptr(), output);
        if let Some(strategy) = (*node.cast::<State>()).strategy {
            pg_sys::ExplainPropertyText(c"Found By".as_ptr(), text::to_server(strategy), output);
        }
    });
}
