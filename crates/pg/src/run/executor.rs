//! Running a plan, and handing its rows to a closure as the executor makes them.

use std::ffi::{c_char, c_int};
use std::ops::ControlFlow;
use std::ptr::null_mut;

use pgrx::pg_sys;

use crate::base::{version, watch};
use crate::datum::descriptor::Descriptor;
use crate::{Context, Row, RowBuffer, boundary};

#[repr(C)]
struct Receiver<F> {
    base: pg_sys::DestReceiver,
    scratch: Context,
    /// Known from the first row on.
    columns: Option<Descriptor>,
    buffer: RowBuffer,
    receive: F,
}

unsafe extern "C-unwind" fn receive<F: FnMut(Row) -> ControlFlow<()>>(
    slot: *mut pg_sys::TupleTableSlot,
    receiver: *mut pg_sys::DestReceiver,
) -> bool {
    // SAFETY: the executor passes a filled slot, and the receiver that `with_receiver` made.
    boundary(|| unsafe {
        let Receiver { scratch, columns, buffer, receive, .. } = &mut *receiver.cast::<Receiver<F>>();
        let row =
            columns.get_or_insert_with(|| Descriptor::of((*slot).tts_tupleDescriptor)).read(slot, buffer);
        watch::check_row();
        scratch.scratch(|| receive(row)).is_continue()
    })
}

unsafe extern "C-unwind" fn start(_: *mut pg_sys::DestReceiver, _: c_int, _: pg_sys::TupleDesc) {}

unsafe extern "C-unwind" fn stop(_: *mut pg_sys::DestReceiver) {}

/// Gives `run` a destination that hands each row to `receive` until that breaks. What `receive` allocates in the
/// current memory context is freed after each row.
pub(super) fn with_receiver<F: FnMut(Row) -> ControlFlow<()>, T>(
    receive: F,
    run: impl FnOnce(*mut pg_sys::DestReceiver) -> T,
) -> T {
    let base = pg_sys::DestReceiver {
        receiveSlot: Some(self::receive::<F>),
        rStartup: Some(start),
        rShutdown: Some(stop),
        rDestroy: Some(stop),
        mydest: pg_sys::CommandDest::DestNone,
    };
    let mut receiver =
        Receiver { base, scratch: Context::default(), columns: None, buffer: RowBuffer::default(), receive };
    Context::default().run(|| run((&raw mut receiver).cast()))
}

/// What the executor needs to run a plan in the active snapshot.
///
/// # Safety
/// The plan takes these `parameters`, and reads no stores but those in `environment`. All outlive the result.
pub unsafe fn describe(
    plan: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) -> *mut pg_sys::QueryDesc {
    // SAFETY: the caller's promise.
    unsafe {
        let (snapshot, nowhere) = (pg_sys::GetActiveSnapshot(), pg_sys::None_Receiver);
        pg_sys::CreateQueryDesc(plan, text, snapshot, null_mut(), nowhere, parameters, environment, 0)
    }
}

/// Runs the query that `describe` makes, with a receiver as above, and returns how many rows it has processed.
///
/// # Safety
/// `describe` calls the function of that name.
pub(super) unsafe fn run(
    describe: impl FnOnce() -> *mut pg_sys::QueryDesc,
    receive: impl FnMut(Row) -> ControlFlow<()>,
) -> usize {
    // SAFETY: the caller's promise.
    unsafe { run_with(0, describe, receive) }
}

/// The same, with the executor's `flags`.
///
/// # Safety
/// As for `run`, and the flags suit the query.
pub(super) unsafe fn run_with(
    flags: u32,
    describe: impl FnOnce() -> *mut pg_sys::QueryDesc,
    receive: impl FnMut(Row) -> ControlFlow<()>,
) -> usize {
    // SAFETY: the executor's steps run in order; after an error, the abort releases what it holds.
    with_receiver(receive, |receiver| unsafe {
        let query = describe();
        (*query).dest = receiver;
        pg_sys::ExecutorStart(query, flags as c_int);
        version::run_executor(query);
        let count = (*(*query).estate).es_processed as usize;
        end(query);
        count
    })
}

/// # Safety
/// The query has been started, and is not used again.
pub(super) unsafe fn end(query: *mut pg_sys::QueryDesc) {
    // SAFETY: the caller's promise.
    unsafe {
        pg_sys::ExecutorFinish(query);
        pg_sys::ExecutorEnd(query);
        pg_sys::FreeQueryDesc(query);
    }
}

/// How many blocks this connection has asked for so far, whether or not they were in memory.
pub fn blocks_read() -> i64 {
    // SAFETY: a backend has one thread.
    let usage = unsafe { pg_sys::pgBufferUsage };
    usage.shared_blks_hit + usage.shared_blks_read + usage.local_blks_hit + usage.local_blks_read
}
