//! Watching the statements that a query's own functions run.
//!
//! A stable function may read any table. While a `FunctionWatch` lives, such functions are neither inlined nor
//! run by parallel workers, and each statement that starts inside one is shown to a check.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;

use pgrx::pg_sys::{self, Datum, FmgrHookEventType as Event, Oid, QueryDesc};

use crate::pg::base::list;
use crate::pg::boundary;
use crate::pg::schema::lookup::{self, Function, Volatility};

/// Is given the stable functions that are running, outermost first, and the relations of a statement in them.
pub type NestedCheck = fn(&[Function], &[Oid]);

type Hooks = (pg_sys::needs_fmgr_hook_type, pg_sys::fmgr_hook_type, pg_sys::ExecutorStart_hook_type);

thread_local! {
    /// The check, and how many of `RUNNING` had started before its watch did.
    static WATCHING: Cell<Option<(NestedCheck, usize)>> = const { Cell::new(None) };
    static RUNNING: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
    /// What the check has refused inside the functions that are running. One of them may catch the error.
    static REFUSED: Cell<Option<(Vec<Function>, Vec<Oid>)>> = const { Cell::new(None) };
    /// The hooks before ours, once those are installed.
    static NEXT: Cell<Option<Hooks>> = const { Cell::new(None) };
}

unsafe extern "C-unwind" {
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
}

/// Keeps a check in force while it lives.
pub struct FunctionWatch(Option<(NestedCheck, usize)>);

impl FunctionWatch {
    /// Starts watching, unless a call around this one is: its functions are still running.
    pub fn start(check: NestedCheck) -> Self {
        if NEXT.get().is_none() {
            // SAFETY: a backend has one thread.
            NEXT.set(Some(unsafe {
                (
                    (&raw mut pg_sys::needs_fmgr_hook).replace(Some(is_watched)),
                    (&raw mut pg_sys::fmgr_hook).replace(Some(note_call)),
                    (&raw mut pg_sys::ExecutorStart_hook).replace(Some(start)),
                )
            }));
        }
        Self(WATCHING.replace(WATCHING.get().or(Some((check, RUNNING.with_borrow(Vec::len))))))
    }

    /// Whether one is in force.
    pub fn is_on() -> bool {
        WATCHING.get().is_some()
    }
}

impl Drop for FunctionWatch {
    fn drop(&mut self) {
        WATCHING.set(self.0);
        if self.0.is_none() {
            REFUSED.set(None);
        }
    }
}

fn stable(oid: Oid) -> Option<Function> {
    let function = (!lookup::is_built_in(oid)).then(|| Function::get(oid))?;
    // Only a superuser can give a function in C such a name.
    let is_ours = function.name.starts_with("_cqa_") && lookup::is_written_in_c(oid);
    (function.volatility != Volatility::Immutable && !is_ours).then_some(function)
}

fn next() -> Hooks {
    NEXT.get().unwrap_or_default()
}

unsafe extern "C-unwind" fn is_watched(function: Oid) -> bool {
    // SAFETY: the next hook gets what we were given.
    (FunctionWatch::is_on() && boundary(|| stable(function).is_some()))
        || next().0.is_some_and(|next| unsafe { next(function) })
}

unsafe extern "C-unwind" fn note_call(event: Event::Type, call: *mut pg_sys::FmgrInfo, state: *mut Datum) {
    // The server follows a start with an end or an abort, unless the next hook refuses that start.
    if event != Event::FHET_START {
        RUNNING.with_borrow_mut(Vec::pop);
    }
    // SAFETY: the server passes the function's call site, and the next hook gets what we were given.
    unsafe {
        if let Some(next) = next().1 {
            next(event, call, state);
        }
        if event == Event::FHET_START {
            RUNNING.with_borrow_mut(|running| running.push((*call).fn_oid));
        }
    }
    if let Some((check, _)) = WATCHING.get().filter(|_| event == Event::FHET_END) {
        boundary(|| REFUSED.take().into_iter().for_each(|refused| insist(check, refused)));
    }
}

/// Makes the check, and if that fails, has it made again whenever a function returns.
fn insist(check: NestedCheck, (functions, relations): (Vec<Function>, Vec<Oid>)) {
    let earlier = REFUSED.replace(Some((functions.clone(), relations.clone())));
    check(&functions, &relations);
    REFUSED.set(earlier);
}

unsafe extern "C-unwind" fn start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: a plan lists its relations, and the next hook gets what we were given.
    unsafe {
        if let Some((check, outside)) = WATCHING.get() {
            boundary(|| {
                let running = RUNNING.with_borrow(|running| running[outside.min(running.len())..].to_vec());
                let functions: Vec<Function> = running.into_iter().filter_map(stable).collect();
                if !functions.is_empty() {
                    insist(check, (functions, list::oids((*(*query).plannedstmt).relationOids)));
                }
            });
        }
        next().2.unwrap_or(standard_ExecutorStart)(query, flags);
    }
}
