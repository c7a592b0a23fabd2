//! Statements that change rows, and the locks, snapshots and transactions around them.

mod compound;
pub mod estimates;
pub mod locks;
pub mod spool;

use std::cell::Cell;
use std::ffi::c_int;
use std::ops::ControlFlow;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

pub use self::compound::Compound;
use super::executor;
use crate::base::{list, session, text};
use crate::datum::store::Stores;
use crate::schema::relation;
use crate::{Error, Relation, Row, Tree};

thread_local! {
    /// Whether `with_latest_snapshot` leaves the active snapshot in place.
    static KEEPS_SNAPSHOT: Cell<bool> = const { Cell::new(false) };
}

/// How long a table's rows last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Durability {
    Temporary,
    Unlogged,
    Permanent,
}

pub fn durability(table: Oid) -> Durability {
    // SAFETY: raises an error for an unknown relation.
    match unsafe { pg_sys::get_rel_persistence(table) } as u8 {
        b't' => Durability::Temporary,
        b'u' => Durability::Unlogged,
        _ => Durability::Permanent,
    }
}

/// Whether all statements of this transaction share one snapshot.
pub fn has_transaction_snapshot() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as c_int }
}

fn with_snapshot<T>(take: unsafe fn() -> pg_sys::Snapshot, body: impl FnOnce() -> T) -> T {
    // SAFETY: the snapshot is popped again; after an error, the abort pops it.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushCopiedSnapshot(take());
        pg_sys::UpdateActiveSnapshotCommandId();
        let result = body();
        pg_sys::PopActiveSnapshot();
        result
    }
}

/// Runs `body` on the rows that the caller's next statement would see.
pub fn with_transaction_snapshot<T>(body: impl FnOnce() -> T) -> T {
    with_snapshot(pg_sys::GetTransactionSnapshot, body)
}

/// Runs `body` on all that is committed by now, and all that this transaction has done.
pub fn with_latest_snapshot<T>(body: impl FnOnce() -> T) -> T {
    if KEEPS_SNAPSHOT.get() { body() } else { with_snapshot(pg_sys::GetLatestSnapshot, body) }
}

/// Runs `body` on the caller's snapshot alone, also where it asks for the latest. That is for work which locks nothing.
pub fn with_one_snapshot<T>(body: impl FnOnce() -> T) -> T {
    let outer = KEEPS_SNAPSHOT.replace(true);
    scopeguard::defer!(KEEPS_SNAPSHOT.set(outer));
    with_transaction_snapshot(body)
}

/// Runs one `INSERT`, `UPDATE` or `DELETE` of `table` on the latest rows, and returns how many it changed. `receive`
/// gets the rows of its `RETURNING`.
///
/// It is written as `generated` describes, and runs under the caller's settings, which its triggers may rely on. It is planned to
/// fetch rows by their addresses.
pub fn run(statement: &str, table: &Relation, stores: &Stores, receive: impl FnMut(Row)) -> usize {
    execute(statement, table, stores, 0, receive)
}

fn execute(
    statement: &str,
    table: &Relation,
    stores: &Stores,
    flags: u32,
    mut receive: impl FnMut(Row),
) -> usize {
    let by_address = [
        (c"enable_seqscan", "off"),
        (c"enable_hashjoin", "off"),
        (c"enable_mergejoin", "off"),
        (c"enable_tidscan", "on"),
        (c"enable_nestloop", "on"),
    ];
    with_latest_snapshot(|| {
        let tree = Tree::generated(statement, &[], stores);
        // SAFETY: the tree is valid.
        if has_rule(table, unsafe { (*tree.query).commandType }) {
            Error::unsupported(format!("table \"{}\" has a rule that would rewrite the change", table.name))
                .hint("Disable the rule for this transaction, with ALTER TABLE ... DISABLE RULE.")
                .raise();
        }
        let receive = |row: Row| {
            receive(row);
            ControlFlow::Continue(())
        };
        // SAFETY: without a rule, a statement is rewritten to one, here in the tree's own memory.
        tree.context.run(|| unsafe {
            let (text, query) =
                (text::to_server(statement), list::pointers(pg_sys::QueryRewrite(tree.query))[0]);
            let planned =
                session::with_settings(&by_address, || pg_sys::pg_plan_query(query, text, 0, null_mut()));
            (*planned).jitFlags = 0;
            let describe = || executor::describe(planned, text, null_mut(), stores.environment());
            executor::run_with(flags, describe, receive)
        })
    })
}

fn has_rule(table: &Relation, event: pg_sys::CmdType::Type) -> bool {
    // SAFETY: an open relation that has rules has that many.
    let applies = |relation: &mut pg_sys::RelationData| unsafe {
        relation.rd_rules.as_ref().is_some_and(|lock| {
            let rules = std::slice::from_raw_parts(lock.rules, lock.numLocks as usize);
            rules.iter().any(|&rule| (*rule).event == event && (*rule).enabled as u8 != b'D')
        })
    };
    relation::with_open(table.oid, applies) == Some(true)
}
