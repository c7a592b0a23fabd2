//! Reading a table along an `AccessPath`.

use std::ffi::c_int;
use std::ops::ControlFlow;
use std::ptr::null_mut;

use pgrx::pg_sys::ScanDirection::ForwardScanDirection as FORWARD;
use pgrx::pg_sys::{self, Oid, ScanKeyData, TupleTableSlot};

use super::path::{AccessPath, Key};
use super::row::{PinnedRow, Projection, Standing, StoredRow, item_pointer};
use crate::base::{memory, version, watch};
use crate::datum::convert::tid_number;
use crate::run::write::has_transaction_snapshot;
use crate::schema::relation::{SHARE, with_open};
use crate::{Context, OwnedValue};

/// Which versions a scan finds.
///
/// A scan under a dirty snapshot can miss a row altogether, if an update of it commits meanwhile: the old version
/// is dead when the scan gets there, and the new one lies behind it. So the last two also find the versions that
/// have been `Replaced` since a snapshot that is older than the scan.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sight {
    /// Those that the active snapshot sees. All count as `Settled`.
    Snapshot,
    /// Those that it sees, and all later ones that have not been rolled back.
    SinceSnapshot,
    /// The same for the oldest snapshot in which this transaction may read what it writes now.
    SinceTransaction,
}

/// One table, open for one scan.
struct Reading<'a> {
    table: pg_sys::Relation,
    columns: &'a Projection,
    /// The snapshot that the scan runs under.
    snapshot: pg_sys::Snapshot,
    /// The one that each version's `Standing` is told by, if that is another.
    since: Option<pg_sys::Snapshot>,
    skipped: u64,
    /// Made for the first row, as most scans find none.
    slot: *mut TupleTableSlot,
    scratch: Option<Context>,
}

type Visit<'a> = &'a mut dyn FnMut(StoredRow) -> ControlFlow<()>;

impl AccessPath {
    /// Hands over the rows of the table that this path was chosen for, until `visit` breaks, but not the one at
    /// `skipped`. `given` has a value for each test and difference of the lookup. The table must be locked, and its
    /// indexes as they were.
    pub fn scan(
        &self,
        columns: &Projection,
        given: &[OwnedValue],
        sight: Sight,
        skipped: Option<u64>,
        visit: Visit,
    ) -> ControlFlow<()> {
        if self.keys.iter().any(|key| given[key.test].is_null() && !key.nulls_agree) {
            return ControlFlow::Continue(());
        }
        let mut undead = pg_sys::SnapshotData::default();
        // SAFETY: all is closed in the order it was opened; after an error, the abort does that.
        unsafe {
            let table = pg_sys::table_open(columns.table, SHARE);
            let since = match sight {
                Sight::Snapshot => None,
                Sight::SinceTransaction if has_transaction_snapshot() => {
                    Some(pg_sys::GetTransactionSnapshot())
                }
                _ => Some(pg_sys::GetActiveSnapshot()),
            };
            let snapshot = if since.is_some() {
                undead.snapshot_type = pg_sys::SnapshotType::SNAPSHOT_NON_VACUUMABLE;
                undead.vistest = pg_sys::GlobalVisTestFor(table);
                &raw mut undead
            } else {
                pg_sys::GetActiveSnapshot()
            };
            let skipped = skipped.unwrap_or(0);
            let mut reading =
                Reading { table, columns, snapshot, since, skipped, slot: null_mut(), scratch: None };
            let outcome = match self.index {
                Some(index) => self.scan_index(index, &mut reading, given, visit),
                None => reading.whole_table(visit),
            };
            if !reading.slot.is_null() {
                pg_sys::ExecDropSingleTupleTableSlot(reading.slot);
            }
            pg_sys::table_close(table, pg_sys::NoLock as c_int);
            outcome
        }
    }

    fn scan_index(
        &self,
        index: Oid,
        reading: &mut Reading,
        given: &[OwnedValue],
        visit: Visit,
    ) -> ControlFlow<()> {
        let mut keys: Vec<ScanKeyData> = self.keys.iter().map(|key| key.with(&given[key.test])).collect();
        if self.differences.is_empty() {
            return reading.index_range(index, &mut keys, visit);
        }
        // A row that differs does so in some first column, where it is less, greater, or NULL.
        for [less, equal, greater] in &self.differences {
            let value = &given[equal.test];
            let ranges = match value.is_null() {
                true => vec![equal.null_test(pg_sys::SK_SEARCHNOTNULL)],
                false => vec![less.with(value), greater.with(value), equal.null_test(pg_sys::SK_SEARCHNULL)],
            };
            for range in ranges {
                keys.push(range);
                reading.index_range(index, &mut keys, visit)?;
                keys.pop();
            }
            keys.push(equal.with(value));
        }
        ControlFlow::Continue(())
    }
}

impl Key {
    /// The test against a value, which must outlive the result. For NULL, the test is `IS NULL`.
    fn with(&self, value: &OwnedValue) -> ScanKeyData {
        let Some(datum) = value.any_datum() else { return self.null_test(pg_sys::SK_SEARCHNULL) };
        let (mut key, Self { column, strategy, subtype, collation, function, .. }) =
            (ScanKeyData::default(), *self);
        // SAFETY: this fills the key in.
        unsafe {
            pg_sys::ScanKeyEntryInitialize(&mut key, 0, column, strategy, subtype, collation, function, datum)
        };
        key
    }

    fn null_test(&self, kind: u32) -> ScanKeyData {
        ScanKeyData {
            sk_flags: (pg_sys::SK_ISNULL | kind) as c_int,
            sk_attno: self.column,
            ..Default::default()
        }
    }
}

impl Reading<'_> {
    fn slot(&mut self) -> *mut TupleTableSlot {
        if self.slot.is_null() {
            // SAFETY: the table is open.
            self.slot = unsafe { pg_sys::table_slot_create(self.table, null_mut()) };
        }
        self.slot
    }

    fn index_range(&mut self, index: Oid, keys: &mut [ScanKeyData], visit: Visit) -> ControlFlow<()> {
        let count = keys.len() as c_int;
        // SAFETY: the keys are in the order of the index's columns, and all is closed after use.
        unsafe {
            let index = pg_sys::index_open(index, SHARE);
            let scan = version::begin_index_scan(self.table, index, self.snapshot, count);
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), count, null_mut(), 0);
            let mut outcome = ControlFlow::Continue(());
            while outcome.is_continue()
                && let Some(entry) = pg_sys::index_getnext_tid(scan, FORWARD).as_ref()
            {
                watch::check();
                // An entry leads to a chain of versions, of which the skipped one is the last that counts.
                let mut has_more = tid_number(*entry) != self.skipped;
                while has_more && outcome.is_continue() && pg_sys::index_fetch_heap(scan, self.slot()) {
                    has_more = (*scan).xs_heap_continue;
                    outcome = self.hand_over(visit);
                }
            }
            pg_sys::index_endscan(scan);
            pg_sys::index_close(index, pg_sys::NoLock as c_int);
            outcome
        }
    }

    fn whole_table(&mut self, visit: Visit) -> ControlFlow<()> {
        let options = pg_sys::ScanOptions::SO_TYPE_SEQSCAN | pg_sys::ScanOptions::SO_ALLOW_STRAT;
        // SAFETY: the table is a heap, and the scan is ended after use.
        unsafe {
            let scan = pg_sys::heap_beginscan(self.table, self.snapshot, 0, null_mut(), null_mut(), options);
            let mut outcome = ControlFlow::Continue(());
            while outcome.is_continue() && pg_sys::heap_getnextslot(scan, FORWARD, self.slot()) {
                watch::check();
                outcome = self.hand_over(visit);
            }
            pg_sys::heap_endscan(scan);
            outcome
        }
    }

    /// Visits the row in the slot, and frees what that allocates.
    fn hand_over(&mut self, visit: Visit) -> ControlFlow<()> {
        // SAFETY: the scan has just filled the slot, and `since` is an MVCC snapshot.
        let (row, standing) = unsafe {
            let row = PinnedRow::new(self.slot);
            (row, self.since.map_or(Some(Standing::Settled), |since| row.standing(since)))
        };
        match standing.filter(|_| row.tid() != self.skipped) {
            Some(standing) => {
                self.scratch.get_or_insert_default().scratch(|| visit(self.columns.read(row, standing)))
            }
            None => ControlFlow::Continue(()),
        }
    }
}

impl Projection {
    /// The row at `tid`, if the active snapshot sees one there. The address must have come from the table.
    pub fn fetch(&self, tid: u64) -> Option<StoredRow> {
        // SAFETY: the table is a heap, which checks the address, and the slot is dropped after use.
        with_open(self.table, |table| unsafe {
            let slot = pg_sys::table_slot_create(table, null_mut());
            let fetch = (*table.rd_tableam).tuple_fetch_row_version.expect("a heap can fetch a row");
            let (address, snapshot) = (memory::array(&[item_pointer(tid)]), pg_sys::GetActiveSnapshot());
            let is_there = pg_sys::ffi::pg_guard_ffi_boundary(|| fetch(table, address, snapshot, slot));
            let row = is_there.then(|| self.read(PinnedRow::new(slot), Standing::Settled));
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            row
        })?
    }
}
