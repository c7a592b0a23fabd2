//! Several statements whose `AFTER` triggers fire together, as those of one `WITH` do.
//!
//! Foreign keys are such triggers, so they see only the outcome. While they fire, a hook of the executor notes any
//! row that their `ON DELETE` or `ON UPDATE` action changes. That is the server's own account, and depends neither
//! on how we compare keys nor on `track_counts`.

use std::cell::Cell;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, ffi::pg_guard_ffi_boundary};

use super::{execute, with_latest_snapshot};
use crate::base::list;
use crate::datum::store::Stores;
use crate::{Relation, Row, boundary};

thread_local! {
    /// The hook that came before ours, once ours is installed.
    static PREVIOUS: Cell<Option<pg_sys::ExecutorFinish_hook_type>> = const { Cell::new(None) };
    /// Whether our own triggers are firing, and not those of a statement that one of them runs.
    static IS_WATCHING: Cell<bool> = const { Cell::new(false) };
    static CASCADED: Cell<Option<Oid>> = const { Cell::new(None) };
}

/// Statements whose `AFTER` triggers are still to fire.
pub struct Compound(());

impl Compound {
    /// Runs the `statements`, and then has `firing` call the function that fires their triggers. Also returns a table
    /// in which the action of a foreign key has changed a row, if there is one.
    pub fn run<T>(
        statements: impl FnOnce(&Self) -> T,
        firing: impl FnOnce(&mut dyn FnMut()),
    ) -> (T, Option<Oid>) {
        // SAFETY: the level is closed below; after an error, the abort closes it.
        unsafe { pg_sys::AfterTriggerBeginQuery() };
        let (result, mut outcome) = (statements(&Self(())), None);
        firing(&mut || _ = outcome.get_or_insert_with(fire_triggers));
        (result, outcome.unwrap_or_else(fire_triggers))
    }

    /// As `write::run`.
    pub fn add(&self, statement: &str, table: &Relation, stores: &Stores, receive: impl FnMut(Row)) -> usize {
        execute(statement, table, stores, pg_sys::EXEC_FLAG_SKIP_TRIGGERS, receive)
    }
}

fn fire_triggers() -> Option<Oid> {
    if PREVIOUS.get().is_none() {
        // SAFETY: a backend has one thread.
        PREVIOUS.set(Some(unsafe { (&raw mut pg_sys::ExecutorFinish_hook).replace(Some(finish)) }));
    }
    let outer = (IS_WATCHING.replace(true), CASCADED.take());
    scopeguard::defer! {
        IS_WATCHING.set(outer.0);
        CASCADED.set(outer.1);
    }
    // SAFETY: `Compound::run` has opened the level. Without an executor's state, the server makes one.
    with_latest_snapshot(|| unsafe { pg_sys::AfterTriggerEndQuery(null_mut()) });
    CASCADED.get()
}

unsafe extern "C-unwind" fn finish(query: *mut pg_sys::QueryDesc) {
    // SAFETY: the executor passes a query that has run, and a statement that changes rows has a result relation.
    boundary(|| unsafe {
        let was_watching = IS_WATCHING.replace(false);
        scopeguard::defer!(IS_WATCHING.set(was_watching));
        let state = &*(*query).estate;
        // Only the statements of foreign keys leave their own triggers to the statement around them.
        let is_action = (*query).operation != pg_sys::CmdType::CMD_SELECT
            && state.es_top_eflags as u32 & pg_sys::EXEC_FLAG_SKIP_TRIGGERS != 0;
        if was_watching && is_action && state.es_processed > 0 {
            let tables = list::pointers::<pg_sys::RangeTblEntry>((*(*query).plannedstmt).rtable);
            CASCADED.set(CASCADED.get().or(Some((*tables[0]).relid)));
        }
        match PREVIOUS.get().flatten() {
            Some(previous) => pg_guard_ffi_boundary(|| previous(query)),
            None => pg_sys::standard_ExecutorFinish(query),
        }
    })
}
