//! Statements that change rows, and the locks, snapshots around them.

use std::ffi::c_int;
use std::ops::ControlFlow;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::executor;
use crate::base::{list, session, text};
use crate::datum::store::Stores;
use crate::schema::relation;
use crate::{Error, Relation, Row, Tree};

/// Waits for the writers of a table and of its partitions or children, and keeps others out until the transaction
/// ends. Readers go on. So do the checks of foreign keys, whose writers could otherwise deadlock with us.
pub fn keep_writers_out(table: Oid) {
    // SAFETY: no preconditions; the relation need not exist.
    let lock = |oid: Oid| unsafe { pg_sys::LockRelationOid(oid, pg_sys::ShareRowExclusiveLock as c_int) };
    lock(table);
    relation::descendants(table).into_iter().for_each(lock);
}

/// Whether a table is temporary or unlogged.
pub fn is_lost_in_a_crash(table: Oid) -> bool {
    // SAFETY: raises an error for an unknown relation.
    unsafe { pg_sys::get_rel_persistence(table) as u8 != b'p' }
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
    with_snapshot(pg_sys::GetLatestSnapshot, body)
}

/// Runs one `INSERT`, `UPDATE` or `DELETE` of `table` on the latest rows, and returns how many it changed. `receive`
/// gets the rows of its `RETURNING`.
///
/// It is written as `generated` describes, and runs under the caller's settings, which its triggers may rely on. It is planned to
/// fetch rows by their addresses.
pub fn run(statement: &str, table: &Relation, stores: &Stores, mut receive: impl FnMut(Row)) -> usize {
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
            executor::run(|| executor::describe(planned, text, null_mut(), stores.environment()), receive)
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
