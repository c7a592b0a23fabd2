//! What the checks of one transaction must remember of each other.

use std::cell::RefCell;

use hashbrown::HashMap;

use crate::pg::Oid;
use crate::pg::heap::firing::{Command, trigger_depth};
use crate::pg::heap::row::StoredRow;

/// A constraint's id, and a row's address.
type RowKey = (i64, (Oid, u64));

#[derive(Default)]
struct Journal {
    /// The command during which the latest check ran.
    latest: Option<Command>,
    /// The rows that have new values and were let stay in an old violation, each with the command that changed it.
    excused: HashMap<RowKey, u32>,
    /// The highest of those commands.
    latest_excused: Option<u32>,
    /// By constraint and trigger depth, the row that has just left its partition, and the command that moved it.
    moving: HashMap<(i64, usize), (StoredRow, u32)>,
}

thread_local! {
    static JOURNAL: RefCell<Journal> = RefCell::default();
}

/// Each check starts with this.
pub fn begin_check() {
    let now = Command::current();
    JOURNAL.with_borrow_mut(|journal| {
        if journal.latest.is_some_and(|latest| latest.transaction != now.transaction) {
            *journal = Journal::default();
        }
        journal.latest = Some(now);
    });
}

/// Whether the active snapshot is older than one of this transaction's checks. It may then see a row, and not what
/// the row's check has written.
pub fn is_ahead_of(snapshot: Command) -> bool {
    let latest = JOURNAL.with_borrow(|journal| journal.latest);
    latest
        .is_some_and(|latest| latest.transaction == snapshot.transaction && latest.number >= snapshot.number)
}

pub fn excuse(id: i64, row: &StoredRow) {
    let command = row.command.unwrap_or_default();
    JOURNAL.with_borrow_mut(|journal| {
        journal.excused.insert((id, row.address()), command);
        journal.latest_excused = journal.latest_excused.max(Some(command));
    });
}

/// Whether `other` was excused for a change that is no older than that of `row`.
pub fn is_excused_since(id: i64, other: &StoredRow, row: &StoredRow) -> bool {
    JOURNAL.with_borrow(|journal| {
        journal.excused.get(&(id, other.address())).is_some_and(|&own| Some(own) >= row.command)
    })
}

/// Whether any row was.
pub fn has_excused_since(row: &StoredRow) -> bool {
    JOURNAL.with_borrow(|journal| journal.latest_excused.is_some() && journal.latest_excused >= row.command)
}

/// Notes that a row has a new version with the same conflicts.
pub fn carry_over(id: i64, addresses: impl FnOnce() -> [(Oid, u64); 2]) {
    JOURNAL.with_borrow_mut(|journal| {
        if !journal.excused.is_empty() {
            let [old, new] = addresses();
            if let Some(&command) = journal.excused.get(&(id, old)) {
                journal.excused.insert((id, new), command);
            }
        }
    });
}

/// An update that moves a row to another partition fires as a delete, and right after that as an insert.
pub fn begin_move(id: i64, row: StoredRow, command: u32) {
    let key = (id, trigger_depth());
    JOURNAL.with_borrow_mut(|journal| journal.moving.insert(key, (row, command)));
}

/// The earlier version of an inserted row, if it has moved here.
pub fn end_move(id: i64, row: &StoredRow) -> Option<StoredRow> {
    if JOURNAL.with_borrow(|journal| journal.moving.is_empty()) {
        return None;
    }
    let key = (id, trigger_depth());
    let (old, command) = JOURNAL.with_borrow_mut(|journal| journal.moving.remove(&key))?;
    (row.command == Some(command)).then_some(old)
}
