//! Handing a statement's rows to a closure as the executor makes them.

use std::ffi::c_int;
use std::ops::ControlFlow;

use pgrx::pg_sys;

use crate::pg::base::watch;
use crate::pg::{Context, Row, boundary};

#[repr(C)]
struct Receiver<F> {
    base: pg_sys::DestReceiver,
    scratch: Context,
    receive: F,
}

unsafe extern "C-unwind" fn receive<F: FnMut(Row) -> ControlFlow<()>>(
    slot: *mut pg_sys::TupleTableSlot,
    receiver: *mut pg_sys::DestReceiver,
) -> bool {
    // SAFETY: the executor passes a filled slot, and the receiver that `with_receiver` made.
    boundary(|| unsafe {
        let Receiver { scratch, receive, .. } = &mut *receiver.cast::<Receiver<F>>();
        let width = (*(*slot).tts_tupleDescriptor).natts;
        if i32::from((*slot).tts_nvalid) < width {
            pg_sys::slot_getsomeattrs_int(slot, width);
        }
        watch::check_row();
        scratch
            .scratch(|| receive(Row::new((*slot).tts_values, (*slot).tts_isnull, width as usize)))
            .is_continue()
    })
}

unsafe extern "C-unwind" fn start(_: *mut pg_sys::DestReceiver, _: c_int, _: pg_sys::TupleDesc) {}

unsafe extern "C-unwind" fn stop(_: *mut pg_sys::DestReceiver) {}

/// Gives `run` a destination that hands each row to `receive` until that breaks. What `receive` allocates in the
/// current memory context is freed after each row.
pub(super) fn with_receiver<F: FnMut(Row) -> ControlFlow<()>>(
    receive: F,
    run: impl FnOnce(*mut pg_sys::DestReceiver),
) {
    let base = pg_sys::DestReceiver {
        receiveSlot: Some(self::receive::<F>),
        rStartup: Some(start),
        rShutdown: Some(stop),
        rDestroy: Some(stop),
        mydest: pg_sys::CommandDest::DestNone,
    };
    let mut receiver = Receiver { base, scratch: Context::default(), receive };
    Context::default().run(|| run((&raw mut receiver).cast()));
}
