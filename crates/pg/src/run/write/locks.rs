//! Keeping other writers out of tables, without ever closing a circle of waits.
//!
//! Work that needs several locks runs in a subtransaction, and waits for next to no time. When a lock is busy, the
//! subtransaction is rolled back, which frees all that it held. Only then does it wait, and start again.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Oid};

use crate::base::error::{noticing_lock_timeouts, unless};
use crate::base::{session, watch};
use crate::schema::relation;
use crate::{Code, Error};

/// It lets readers go on, and the checks of foreign keys.
const NO_WRITERS: c_int = pg_sys::ShareRowExclusiveLock as c_int;

/// From this try on, a lock is queued for briefly. Tables whose writers overlap are never all free at once.
const FIRST_TRY_THAT_QUEUES: u32 = 3;

/// The tables that one try of `giving_way` has locked.
#[derive(Default)]
pub struct TableLocks {
    held: RefCell<Vec<Oid>>,
    /// The table whose lock was asked for and not granted.
    busy: Cell<Option<Oid>>,
    may_queue: Cell<bool>,
}

impl TableLocks {
    /// Keeps other writers out of a table and its partitions or children, until the transaction ends.
    pub fn keep_writers_out(&self, table: Oid) {
        self.take(table);
        relation::descendants(table).into_iter().for_each(|member| self.take(member));
    }

    fn take(&self, table: Oid) {
        self.busy.set(Some(table));
        // SAFETY: no preconditions; the relation need not exist.
        unsafe {
            if self.may_queue.get() {
                pg_sys::LockRelationOid(table, NO_WRITERS);
            } else if !pg_sys::ConditionalLockRelationOid(table, NO_WRITERS) {
                Error::new(Code::ERRCODE_LOCK_NOT_AVAILABLE, "a table is being written").raise();
            }
        }
        self.busy.set(None);
        self.held.borrow_mut().push(table);
    }
}

/// Runs `body` until it has found none of its tables or rows busy. The caller's `lock_timeout` limits the waiting.
pub fn giving_way<T>(mut body: impl FnMut(&TableLocks) -> T) -> T {
    let (mut awaited, mut first_refusal) = (None, None::<Instant>);
    for tries in 0.. {
        let (locks, has_begun) = (TableLocks::default(), Cell::new(false));
        let wait = Duration::from_millis(2 << tries.min(10)).min(deadlock_timeout() / 10);
        let attempt = || {
            let started = Instant::now();
            // SAFETY: no preconditions.
            awaited.inspect(|&table| unsafe { pg_sys::LockRelationOid(table, NO_WRITERS) });
            // Whoever has queued behind us looks for a deadlock once, after `deadlock_timeout`.
            locks.may_queue.set(tries >= FIRST_TRY_THAT_QUEUES && started.elapsed() < deadlock_timeout() / 2);
            has_begun.set(true);
            waiting_at_most(wait, || body(&locks))
        };
        if let Some(result) =
            unless(|code| code == Code::ERRCODE_LOCK_NOT_AVAILABLE && has_begun.get(), attempt)
        {
            return result;
        }
        if lock_timeout().is_some_and(|most| first_refusal.get_or_insert_with(Instant::now).elapsed() > most)
        {
            break;
        }
        awaited = locks.busy.get();
        if awaited.is_none() {
            locks.held.take().into_iter().for_each(wait_for_row_lockers);
            // The row may be in a table that only a trigger or a foreign key reaches.
            watch::sleep(2 * wait);
        }
    }
    Error::new(Code::ERRCODE_LOCK_NOT_AVAILABLE, "canceling statement due to lock timeout").raise()
}

/// Runs `body` under a `lock_timeout`, unless the caller's is shorter. A trigger that catches all errors cannot hide it.
pub fn waiting_at_most<T>(wait: Duration, body: impl FnOnce() -> T) -> T {
    let wait = lock_timeout().map_or(wait, |own| own.min(wait)).as_millis().max(1);
    let (result, timed_out) =
        noticing_lock_timeouts(|| session::with_settings(&[(c"lock_timeout", &wait.to_string())], body));
    if timed_out {
        Error::new(Code::ERRCODE_LOCK_NOT_AVAILABLE, "a trigger could not obtain a lock").raise();
    }
    result
}

/// Waits for the transactions that may now hold rows of a table. It takes no lock, so it holds nobody up.
fn wait_for_row_lockers(table: Oid) {
    // SAFETY: this is the tag that `SET_LOCKTAG_RELATION` makes.
    unsafe {
        let tag = pg_sys::LOCKTAG {
            locktag_field1: pg_sys::MyDatabaseId.to_u32(),
            locktag_field2: table.to_u32(),
            locktag_type: pg_sys::LockTagType::LOCKTAG_RELATION as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
            ..Default::default()
        };
        pg_sys::WaitForLockers(tag, pg_sys::ExclusiveLock as c_int, false);
    }
}

/// The caller's `lock_timeout`, if it has set one.
pub fn lock_timeout() -> Option<Duration> {
    // SAFETY: a backend has one thread.
    Some(unsafe { pg_sys::LockTimeout })
        .filter(|&most| most > 0)
        .map(|most| Duration::from_millis(most as u64))
}

pub fn deadlock_timeout() -> Duration {
    // SAFETY: a backend has one thread.
    Duration::from_millis(unsafe { pg_sys::DeadlockTimeout } as u64)
}

/// Whether `LOCK TABLE` would let the current role hold up a table's writers.
pub fn may_keep_writers_out(table: Oid) -> bool {
    let rights = pg_sys::ACL_UPDATE | pg_sys::ACL_DELETE | pg_sys::ACL_TRUNCATE;
    // SAFETY: raises an error for an unknown relation.
    session::is_owner(table)
        || unsafe { pg_sys::pg_class_aclcheck(table, session::user(), rights as pg_sys::AclMode) }
            == pg_sys::AclResult::ACLCHECK_OK
}

/// Runs `body` with other writers kept out of a table, also between its transactions. An abort frees the lock.
pub fn across_transactions<T>(table: Oid, body: impl FnOnce() -> T) -> T {
    // SAFETY: the lock is freed as it was taken.
    unsafe {
        let mut id = pg_sys::LockRelId { relId: table, dbId: pg_sys::MyDatabaseId };
        pg_sys::LockRelationIdForSession(&mut id, NO_WRITERS);
        let result = body();
        pg_sys::UnlockRelationIdForSession(&mut id, NO_WRITERS);
        result
    }
}
