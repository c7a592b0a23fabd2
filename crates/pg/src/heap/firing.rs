//! What a row trigger is fired for, and the state of the transaction around it.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CommandId, NodeTag, Oid};

use super::row::{PinnedRow, Projection, Standing, StoredRow, item_pointer};
use crate::base::{text, watch};
use crate::datum::convert::tid_number;
use crate::{Call, Code, Error};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Insert,
    Update,
    Delete,
    Truncate,
}

/// The firing of a trigger `AFTER` a row was written, or a table truncated.
pub struct Firing<'a>(&'a pg_sys::TriggerData);

/// What has become of a new version by the time that its trigger fires. Commands in functions and in earlier
/// triggers may have changed it.
pub enum Fate {
    /// This is the row now.
    Stored(StoredRow),
    /// This was the row when that command moved it to another partition.
    Moved(StoredRow, CommandId),
    Deleted,
}

impl Call {
    /// Raises an error unless such a trigger has called.
    pub fn firing(&self) -> Firing<'_> {
        let firing = Firing(self.context(NodeTag::T_TriggerData));
        let event = firing.0.tg_event;
        let is_after = event & pg_sys::TRIGGER_EVENT_TIMINGMASK == pg_sys::TRIGGER_EVENT_AFTER;
        if !is_after || (event & pg_sys::TRIGGER_EVENT_ROW == 0 && firing.operation() != Operation::Truncate)
        {
            let message = "this function must be fired after each row";
            Error::new(Code::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, message).raise();
        }
        firing
    }
}

impl Firing<'_> {
    pub fn operation(&self) -> Operation {
        match self.0.tg_event & pg_sys::TRIGGER_EVENT_OPMASK {
            pg_sys::TRIGGER_EVENT_INSERT => Operation::Insert,
            pg_sys::TRIGGER_EVENT_UPDATE => Operation::Update,
            pg_sys::TRIGGER_EVENT_DELETE => Operation::Delete,
            _ => Operation::Truncate,
        }
    }

    pub fn table(&self) -> Oid {
        // SAFETY: the table is open.
        unsafe { (*self.0.tg_relation).rd_id }
    }

    pub fn trigger(&self) -> Oid {
        // SAFETY: the trigger's description lasts for the call.
        unsafe { (*self.0.tg_trigger).tgoid }
    }

    /// The trigger's first argument.
    pub fn argument(&self) -> Option<String> {
        // SAFETY: the trigger has that many C strings.
        unsafe { ((*self.0.tg_trigger).tgnargs > 0).then(|| text::from_server(*(*self.0.tg_trigger).tgargs)) }
    }

    fn before(&self) -> PinnedRow {
        assert!(matches!(self.operation(), Operation::Update | Operation::Delete));
        // SAFETY: the server has fetched the version from the table, for this call.
        unsafe { PinnedRow::new(self.0.tg_trigslot) }
    }

    fn after(&self) -> PinnedRow {
        let slot = match self.operation() {
            Operation::Insert => self.0.tg_trigslot,
            Operation::Update => self.0.tg_newslot,
            _ => unreachable!("no row was written"),
        };
        // SAFETY: as above.
        unsafe { PinnedRow::new(slot) }
    }

    /// Whether an update has left these columns as they were, byte for byte.
    pub fn keeps(&self, columns: &Projection) -> bool {
        columns.is_same(self.before(), self.after())
    }

    /// The addresses of the two versions of an update.
    pub fn tids(&self) -> [u64; 2] {
        [self.before().tid(), self.after().tid()]
    }

    /// The version that an update or a delete has ended.
    pub fn old_row(&self, columns: &Projection) -> StoredRow {
        columns.read(self.before(), Standing::Settled)
    }

    /// For a delete that is half of a move to another partition, the command. The other half is an insert.
    pub fn moving_command(&self) -> Option<CommandId> {
        moving_command(self.before())
    }

    /// The row of an insert or an update, with the command of that write.
    pub fn new_row(&self, columns: &Projection) -> Fate {
        let written = columns.read(self.after(), Standing::Settled);
        // SAFETY: nobody else can change a version that is not committed.
        if u32::from(unsafe { (*self.after().header()).t_infomask }) & pg_sys::HEAP_XMAX_INVALID != 0 {
            return Fate::Stored(written);
        }
        self.follow(written, columns)
    }

    #[cold]
    fn follow(&self, written: StoredRow, columns: &Projection) -> Fate {
        let table = self.0.tg_relation;
        // SAFETY: all these versions are this transaction's own, so none is pruned or changed meanwhile.
        unsafe {
            let slot = pg_sys::table_slot_create(table, null_mut());
            let fetch = (*(*table).rd_tableam).tuple_fetch_row_version.expect("a heap can fetch a row");
            let mut address = item_pointer(written.tid);
            let fate = loop {
                watch::check();
                let any = &raw mut pg_sys::SnapshotAnyData;
                assert!(pg_sys::ffi::pg_guard_ffi_boundary(|| fetch(table, &mut address, any, slot)));
                let version = PinnedRow::new(slot);
                let row =
                    || StoredRow { command: written.command, ..columns.read(version, Standing::Settled) };
                if version.standing(pg_sys::GetActiveSnapshot()).is_some() {
                    break Fate::Stored(row());
                }
                if let Some(command) = moving_command(version) {
                    break Fate::Moved(row(), command);
                }
                address = (*version.header()).t_ctid;
                if tid_number(address) == version.tid() {
                    break Fate::Deleted;
                }
            };
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            fate
        }
    }
}

/// For a version that this transaction has ended.
fn moving_command(version: PinnedRow) -> Option<CommandId> {
    /// What stands in place of the next version's address: an invalid block, and a special offset.
    const MOVED: u64 = 0xFFFF_FFFF_FFFD;
    // SAFETY: nobody else changes such a version.
    unsafe {
        let header = version.header();
        (tid_number((*header).t_ctid) == MOVED).then(|| pg_sys::HeapTupleHeaderGetCmax(header))
    }
}

/// How many triggers are running.
pub fn trigger_depth() -> usize {
    // SAFETY: the function reads no argument.
    unsafe { pg_sys::pg_trigger_depth(null_mut()).value() }
}

/// Whether `session_replication_role` is `replica`.
pub fn is_replicating() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::SessionReplicationRole == pg_sys::SESSION_REPLICATION_ROLE_REPLICA as c_int }
}

/// Whether this transaction has written rows of a table whose triggers are still to fire.
pub fn has_pending_triggers(table: Oid) -> bool {
    // SAFETY: no preconditions.
    unsafe { pg_sys::AfterTriggerPendingOnRel(table) }
}

/// A command of a transaction that writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Command {
    pub transaction: u64,
    pub number: CommandId,
}

impl Command {
    /// The one that a write would be part of now. The next statement has a higher number.
    pub fn current() -> Self {
        // SAFETY: callers have written, so the transaction may.
        unsafe {
            Self {
                transaction: pg_sys::GetTopFullTransactionId().value,
                number: pg_sys::GetCurrentCommandId(true),
            }
        }
    }

    /// The first one that the active snapshot does not see, if the transaction has written anything.
    pub fn of_snapshot() -> Option<Self> {
        // SAFETY: a statement is running, so there is a snapshot.
        unsafe {
            let transaction = Some(pg_sys::GetTopFullTransactionIdIfAny().value).filter(|&id| id != 0)?;
            Some(Self { transaction, number: (*pg_sys::GetActiveSnapshot()).curcid })
        }
    }
}
