//! The one hook on function calls, which knows the functions that are running.
//!
//! The server reports the calls of the functions that a hook asks for, and does not inline those.

use std::cell::Cell;

use pgrx::pg_sys::{self, Datum, FmgrHookEventType as Event, Oid};

use super::caller::{self, Frame};
use super::is_on;
use crate::exec::nested;
use crate::pg::boundary;
use crate::pg::schema::lookup::Function;
use crate::pg::schema::other_role;
use crate::query::checks;
use crate::settings::{self, Mode};

thread_local! {
    static NEXT: Cell<(pg_sys::needs_fmgr_hook_type, pg_sys::fmgr_hook_type)> = const { Cell::new((None, None)) };
}

pub(super) fn install() {
    // SAFETY: a backend has one thread.
    unsafe {
        NEXT.set((pg_sys::needs_fmgr_hook, pg_sys::fmgr_hook));
        pg_sys::needs_fmgr_hook = Some(is_watched);
        pg_sys::fmgr_hook = Some(note_call);
    }
}

/// Some of the functions that are running, among them all that are vouched for. No procedures.
pub fn running() -> Vec<Function> {
    // SAFETY: raises an error for an unknown function.
    let is_function = |&oid: &Oid| unsafe { pg_sys::get_func_prokind(oid) } as u8 != b'p';
    nested::running().into_iter().filter(is_function).map(Function::get).collect()
}

unsafe extern "C-unwind" fn is_watched(function: Oid) -> bool {
    // SAFETY: the server asks about a function that exists.
    let is_ours = || unsafe {
        if caller::is_within(Frame::NoInlining) && pg_sys::get_func_retset(function) {
            return true;
        }
        settings::mode() == Mode::Certain && !settings::trusted_functions().is_empty() && {
            let function = Function::get(function);
            !function.name.starts_with("_cqa_") && checks::is_vouched_for(&function)
        }
    };
    // SAFETY: the next hook gets what we were given.
    (is_on() && boundary(is_ours))
        || nested::is_watched(function)
        || NEXT.get().0.is_some_and(|next| unsafe { next(function) })
}

unsafe extern "C-unwind" fn note_call(event: Event::Type, call: *mut pg_sys::FmgrInfo, state: *mut Datum) {
    // The server follows a start with an end or an abort, unless the next hook refuses that start.
    match event {
        Event::FHET_START => other_role::put_temporary_schema_last(),
        _ => nested::note_return(),
    }
    // SAFETY: the server passes the function's call site, and the next hook gets what we were given.
    unsafe {
        if let Some(next) = NEXT.get().1 {
            next(event, call, state);
        }
        if event == Event::FHET_START {
            nested::note_call((*call).fn_oid);
        } else if event == Event::FHET_END {
            nested::insist_again();
        }
    }
}
