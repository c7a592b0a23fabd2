//! The hooks around running a statement, which tell `caller` what is in progress.
//!
//! They call the server directly, not through pgrx, so an error passes them as if they were not there.

use std::cell::Cell;
use std::ffi::{c_char, c_int};

use pgrx::pg_sys::{self, NodeTag, PlannedStmt, QueryDesc};

use super::caller::{self, Frame};
use super::repaired::{self, Execution};
use super::{explain, is_on, parts, portal, scan};
use crate::exec::nested;
use crate::pg::base::list;
use crate::pg::tree::tag;
use crate::pg::{Error, Relation, Tree, boundary};
use crate::query::is_constrained;
use crate::settings::{self, Mode};

unsafe extern "C-unwind" {
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    fn standard_ExecutorFinish(query: *mut QueryDesc);
    fn standard_ProcessUtility(
        statement: *mut PlannedStmt,
        text: *const c_char,
        read_only: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        receiver: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
}

thread_local! {
    static NEXT_START: Cell<pg_sys::ExecutorStart_hook_type> = const { Cell::new(None) };
    static NEXT_FINISH: Cell<pg_sys::ExecutorFinish_hook_type> = const { Cell::new(None) };
    static NEXT_UTILITY: Cell<pg_sys::ProcessUtility_hook_type> = const { Cell::new(None) };
}

pub(super) fn install() {
    // SAFETY: a backend has one thread.
    unsafe {
        NEXT_START.set((&raw mut pg_sys::ExecutorStart_hook).replace(Some(start)));
        NEXT_FINISH.set((&raw mut pg_sys::ExecutorFinish_hook).replace(Some(finish)));
        NEXT_UTILITY.set((&raw mut pg_sys::ProcessUtility_hook).replace(Some(utility)));
        cqa_pg::hook_executor_run!(running);
    }
}

/// Runs a step of the executor.
///
/// # Safety
/// `query` is what the server has passed to a hook.
#[inline]
unsafe fn executing(query: *mut QueryDesc, step: impl FnOnce()) {
    if !is_on() {
        return step();
    }
    // SAFETY: the caller's promise.
    let is_write = unsafe { caller::wants_stored_rows((*query).plannedstmt) };
    caller::within(if is_write { Frame::Stored } else { Frame::Select }, step);
}

unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: the executor has not looked at the plan yet, and the ordinary one lives as long as ours.
    unsafe {
        nested::check_statement(|| list::oids((*(*query).plannedstmt).relationOids));
        portal::catch_up(query);
        if let Some(plan) = scan::CertainPlan::of((*query).plannedstmt) {
            boundary(|| {
                if settings::mode() != Mode::Certain || caller::reads_stored_rows() {
                    (*query).plannedstmt = plan.ordinary();
                } else if caller::is_select() {
                    refuse_nested(&plan.tree());
                }
            });
        }
        let filters =
            repaired::is_planned_in((*query).plannedstmt).then(|| boundary(|| Execution::prepare(query)));
        executing(query, || {
            NEXT_START.get().unwrap_or(standard_ExecutorStart)(query, flags);
            if let Some(filters) = filters {
                boundary(|| (*filters).start(query, flags));
            }
        });
        explain::note(query);
    }
}

/// # Safety
/// `query` is what the server has passed to `ExecutorRun`.
#[inline]
unsafe fn running(query: *mut QueryDesc, count: u64, step: impl FnOnce()) {
    // SAFETY: the caller's promise.
    unsafe {
        parts::note_run((*query).estate, count);
        executing(query, step);
    }
}

unsafe extern "C-unwind" fn finish(query: *mut QueryDesc) {
    // SAFETY: the next hook gets what we were given.
    unsafe { executing(query, || NEXT_FINISH.get().unwrap_or(standard_ExecutorFinish)(query)) }
}

unsafe extern "C-unwind" fn utility(
    statement: *mut PlannedStmt,
    text: *const c_char,
    read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    // SAFETY: the next hook gets what we were given.
    unsafe {
        // These choose cached plans before any statement of theirs starts.
        use NodeTag::{T_CallStmt, T_CreateTableAsStmt, T_DoStmt, T_ExecuteStmt, T_ExplainStmt};
        if let Some(T_ExecuteStmt | T_ExplainStmt | T_CreateTableAsStmt | T_CallStmt | T_DoStmt) =
            tag((*statement).utilityStmt)
        {
            portal::AcceptInvalidationMessages();
        }
        let next = NEXT_UTILITY.get().unwrap_or(standard_ProcessUtility);
        let run = || next(statement, text, read_only, context, parameters, environment, receiver, completion);
        if is_on() && caller::wants_stored_rows(statement) {
            caller::within(Frame::Stored, run);
        } else {
            run();
        }
    }
}

fn refuse_nested(query: &Tree) -> ! {
    let table = query.root().node().relations().into_iter().find(|&(oid, _)| is_constrained(oid));
    let table = table.map_or("a table".into(), |(oid, _)| format!("\"{}\"", Relation::open(oid).name));
    Error::unsupported("a function that a SELECT calls cannot read a constrained table in mode certain")
        .detail(format!(
            "The function reads {table}, and what is computed from certain answers need not be certain."
        ))
        .hint(
            "Put the function's query into the SELECT, or into a view. \
             To let the function read the stored rows, add it to cqa.trusted_functions.",
        )
        .raise()
}
