//! On whose behalf a statement starts.
//!
//! The statements in progress are kept as entries of the server's stack of error contexts. The server
//! cuts that stack back whenever it recovers from an error, so the hooks need not catch any.

use std::ffi::{CStr, c_char, c_void};

use pgrx::pg_sys::{self, NodeTag, PlannedStmt};

pub use super::functions::running as functions;
use crate::pg::base::list;
use crate::pg::tree::as_node;
use crate::pg::tree::tag;
use crate::query::checks;
use crate::settings::{self, Mode};

/// What a statement in progress means for the statements that it causes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Frame {
    /// It is a plain `SELECT`.
    Select,
    /// It writes, locks rows or maintains the database.
    Stored,
    /// It is being planned without inlining the functions in its `FROM` clauses.
    NoInlining,
    /// It reads a view with mode `repaired`, whatever the statements around it are for.
    Repaired,
}

/// An entry of ours is known by its argument, which points to one of these.
static MARKS: [Frame; 4] = [Frame::Select, Frame::Stored, Frame::NoInlining, Frame::Repaired];

unsafe extern "C-unwind" fn add_no_context(_: *mut c_void) {}

/// Runs `body` inside `frame`. The server may leave it by `longjmp`, so it must hold nothing to drop.
#[inline]
pub(super) fn within<T>(frame: Frame, body: impl FnOnce() -> T) -> T {
    let arg = (&raw const MARKS[frame as usize]).cast_mut().cast();
    // SAFETY: the entry is unlinked before this frame ends; after an error, whoever catches it does that.
    unsafe {
        let previous = pg_sys::error_context_stack;
        let mut entry = pg_sys::ErrorContextCallback { previous, callback: Some(add_no_context), arg };
        pg_sys::error_context_stack = &raw mut entry;
        let result = body();
        pg_sys::error_context_stack = previous;
        result
    }
}

/// The frames in progress, innermost first.
pub(super) fn frames() -> impl Iterator<Item = Frame> {
    // SAFETY: every entry belongs to a function that is still running.
    let entries = unsafe {
        std::iter::successors(pg_sys::error_context_stack.as_ref(), |entry| entry.previous.as_ref())
    };
    entries.filter_map(|entry| MARKS.iter().find(|&mark| std::ptr::eq(entry.arg.cast(), mark)).copied())
}

pub(super) fn is_within(frame: Frame) -> bool {
    frames().any(|found| found == frame)
}

/// Whether a `SELECT` that starts now reads the stored rows, although a mode is on.
pub(super) fn reads_stored_rows() -> bool {
    let is_vouched_for = || functions().iter().any(checks::is_vouched_for);
    frames().find(|frame| matches!(frame, Frame::Stored | Frame::Repaired)) != Some(Frame::Repaired)
        && (is_write_or_maintenance()
            || is_backup()
            || (settings::mode() == Mode::Certain && is_vouched_for()))
}

/// Whether a `SELECT` is being planned or run, so that a new statement comes from a function in it.
pub fn is_select() -> bool {
    is_within(Frame::Select)
}

/// Whether the caller is a write, a row lock, a trigger, maintenance or replication.
fn is_write_or_maintenance() -> bool {
    // SAFETY: a backend has one thread, and `pg_trigger_depth` takes no arguments.
    is_within(Frame::Stored)
        || portal_wants_stored_rows()
        || unsafe {
            pg_sys::am_walsender
                || pg_sys::InSecurityRestrictedOperation()
                || pg_sys::pg_trigger_depth(std::ptr::null_mut()).value() > 0
        }
}

/// A command has no frame if the mode came on while it ran. `ALTER TABLE` can cause that: it loads the
/// library, by an event trigger, and then checks a foreign key.
fn portal_wants_stored_rows() -> bool {
    // SAFETY: the active portal has a list of plans, which is emptied when they are released.
    unsafe {
        pg_sys::ActivePortal.as_ref().is_some_and(|portal| {
            list::pointers(portal.stmts).into_iter().any(|plan| wants_stored_rows(plan))
        })
    }
}

/// Whether a statement writes, maintains the database or, in mode `certain`, locks rows.
///
/// # Safety
/// `statement` is a plan, or stands for a utility statement.
#[inline]
pub(super) unsafe fn wants_stored_rows(statement: *mut PlannedStmt) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let plan = &*statement;
        match plan.commandType {
            pg_sys::CmdType::CMD_SELECT => {
                plan.hasModifyingCTE || (!plan.rowMarks.is_null() && settings::mode() != Mode::Repaired)
            }
            pg_sys::CmdType::CMD_UTILITY => !only_passes_queries_on(plan.utilityStmt),
            _ => true,
        }
    }
}

/// Whether the queries that a utility statement runs are the client's own.
///
/// # Safety
/// `statement` is an analysed utility statement, or NULL.
unsafe fn only_passes_queries_on(statement: *mut pg_sys::Node) -> bool {
    // SAFETY: each cast follows the node's tag. Analysis has made a query of what `EXPLAIN` holds.
    unsafe {
        match tag(statement) {
            Some(NodeTag::T_CopyStmt) => (*statement.cast::<pg_sys::CopyStmt>()).relation.is_null(),
            Some(NodeTag::T_DeclareCursorStmt) => {
                CStr::from_ptr((*statement.cast::<pg_sys::DeclareCursorStmt>()).portalname) != BACKUP_CURSOR
            }
            // A materialized view is refreshed as maintenance, so it is also made from the stored rows.
            Some(NodeTag::T_CreateTableAsStmt) => {
                settings::mode() == Mode::Repaired
                    && (*statement.cast::<pg_sys::CreateTableAsStmt>()).objtype
                        == pg_sys::ObjectType::OBJECT_TABLE
            }
            Some(NodeTag::T_ExplainStmt) => {
                as_node::<pg_sys::Query>((*statement.cast::<pg_sys::ExplainStmt>()).query)
                    .is_some_and(|query| only_passes_queries_on(query.utilityStmt))
            }
            Some(
                NodeTag::T_ExecuteStmt
                | NodeTag::T_FetchStmt
                | NodeTag::T_DoStmt
                | NodeTag::T_CallStmt
                | NodeTag::T_TransactionStmt,
            )
            | None => true,
            Some(_) => false,
        }
    }
}

/// The cursor through which `pg_dump --inserts` reads a table.
const BACKUP_CURSOR: &CStr = c"_pg_dump_cursor";

/// Whether the client is `pg_dump`: by its name, which a user can change, or by the way in which it
/// sets up every connection.
fn is_backup() -> bool {
    // SAFETY: a backend has one thread, and a setting is a C string or NULL.
    unsafe {
        let is = |setting: *mut c_char, value: &CStr| !setting.is_null() && CStr::from_ptr(setting) == value;
        is(pg_sys::application_name, c"pg_dump")
            || (pg_sys::XactReadOnly
                && pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32
                && !pg_sys::synchronize_seqscans
                && is(pg_sys::namespace_search_path, c""))
    }
}
