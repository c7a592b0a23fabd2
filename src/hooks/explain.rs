//! The plans underneath a `scan`, for `EXPLAIN`.

use std::cell::RefCell;
use std::ffi::{CStr, c_int};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pgrx::pg_sys::{self, ExplainState, Oid, QueryDesc};

use crate::pg::base::{list, session, text};
use crate::pg::boundary;
use crate::pg::run::executor;
use crate::pg::schema::lookup;

/// The most plans that are shown for one scan.
const MAX_PLANS: usize = 12;

static RECORDING: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// The role whose statements are recorded, and their plans.
    static RECORD: RefCell<Option<(Oid, Vec<String>)>> = const { RefCell::new(None) };
}

/// Runs `body`, and adds to `plans` those of the statements that it starts.
pub(super) fn record<T>(plans: &mut Vec<String>, body: impl FnOnce() -> T) -> T {
    let outer = RECORD.replace(Some((session::user(), std::mem::take(plans))));
    scopeguard::defer! {
        RECORDING.store(outer.is_some(), Relaxed);
        *plans = RECORD.replace(outer).map_or(Vec::new(), |(_, plans)| plans);
    }
    RECORDING.store(true, Relaxed);
    body()
}

/// Records the plan of a statement, unless it runs as another role or reads only catalogs.
///
/// # Safety
/// `query` has just been started.
#[inline]
pub(super) unsafe fn note(query: *mut QueryDesc) {
    if !RECORDING.load(Relaxed) {
        return;
    }
    // SAFETY: the caller's promise.
    boundary(|| unsafe {
        let has_room = RECORD.with_borrow(|record| {
            record.as_ref().is_some_and(|(role, plans)| *role == session::user() && plans.len() < MAX_PLANS)
        });
        if has_room && !list::oids((*(*query).plannedstmt).relationOids).into_iter().all(lookup::is_built_in)
        {
            let plan = print(query, false);
            RECORD.with_borrow_mut(|record| {
                record
                    .iter_mut()
                    .for_each(|(_, plans)| plans.extend((!plans.contains(&plan)).then(|| plan.clone())))
            });
        }
    });
}

/// # Safety
/// `query` has been started, and not ended.
unsafe fn print(query: *mut QueryDesc, costs: bool) -> String {
    // SAFETY: the statement has been started, and the output is a C string.
    unsafe {
        let output = pg_sys::NewExplainState();
        (*output).costs = costs;
        pg_sys::ExplainPrintPlan(output, query);
        text::from_server((*(*output).str_).data)
    }
}

/// The text of a plan that stands for a part of what `outer` runs. The caller's privileges are checked.
///
/// # Safety
/// `statement` is a plan whose relations are locked, and takes these `parameters`. The outer snapshot is active.
pub(super) unsafe fn plan_text(
    statement: *mut pg_sys::PlannedStmt,
    parameters: pg_sys::ParamListInfo,
    outer: &pg_sys::EState,
    costs: bool,
) -> String {
    // SAFETY: the caller's promise; the executor's steps run in order. A plan may point into the outer text.
    unsafe {
        let flags = outer.es_top_eflags | pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int;
        let query = executor::describe(statement, outer.es_sourceText, parameters, null_mut());
        pg_sys::ExecutorStart(query, flags);
        let text = print(query, costs);
        pg_sys::ExecutorEnd(query);
        pg_sys::FreeQueryDesc(query);
        text
    }
}

/// Adds plans to the output: as indented lines, or in a structured format as a list of texts.
///
/// # Safety
/// `output` is in the middle of a node.
pub(super) unsafe fn show(label: &CStr, plans: &[String], output: *mut ExplainState) {
    // SAFETY: the caller's promise, and the texts are C strings.
    unsafe {
        if (*output).format != pg_sys::ExplainFormat::EXPLAIN_FORMAT_TEXT {
            let plans = list::of(plans.iter().map(|plan| text::to_server(plan)));
            return pg_sys::ExplainPropertyList(label.as_ptr(), plans, output);
        }
        let indent = "  ".repeat((*output).indent as usize);
        for plan in plans {
            let lines: String = plan.lines().map(|line| format!("{indent}  {line}\n")).collect();
            let block = format!("{indent}{}:\n{lines}", label.to_string_lossy());
            pg_sys::appendStringInfoString((*output).str_, text::to_server(&block));
        }
    }
}
