//! A table of the extension's, read and written as the server does its own catalogs: without SQL or
//! privileges, and as last committed whatever the transaction's isolation level.

use std::ffi::CStr;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::lookup;
use crate::base::cache;
use crate::base::memory::Context;
use crate::datum::descriptor::Descriptor;
use crate::{Row, RowBuffer};

/// A table whose indexes are all plain ones.
#[derive(Clone, Copy)]
pub struct OwnTable(pub Oid);

/// Catches up with what other connections have committed, as taking a new lock would.
#[inline]
pub fn catch_up() {
    // SAFETY: safe wherever taking a lock is.
    unsafe { pg_sys::AcceptInvalidationMessages() }
}

/// Raises `25006` in a read-only transaction, and so on a standby.
pub fn require_writable(command: &CStr) {
    // SAFETY: the name is a C string.
    unsafe {
        pg_sys::PreventCommandIfReadOnly(command.as_ptr());
        pg_sys::PreventCommandIfParallelMode(command.as_ptr());
    }
}

/// Runs `body` with a snapshot, which some DDL and some planning lack.
pub fn with_snapshot<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: the snapshot is popped again; after an error, the abort pops it.
    unsafe {
        if pg_sys::ActiveSnapshotSet() {
            return body();
        }
        pg_sys::PushActiveSnapshot(pg_sys::GetCatalogSnapshot(pg_sys::RelationRelationId));
        let result = body();
        pg_sys::PopActiveSnapshot();
        result
    }
}

impl OwnTable {
    /// The table with this name, unless the extension is being made or dropped.
    pub fn find(schema: Oid, name: &CStr) -> Option<Self> {
        // SAFETY: the name is a C string.
        let oid = unsafe { pg_sys::get_relname_relid(name.as_ptr(), schema) };
        lookup::relation_class(oid).map(|_| Self(oid))
    }

    fn with_open(self, lock: u32, body: impl FnOnce(pg_sys::Relation)) {
        // SAFETY: the table is closed after use; after an error, the abort closes it.
        with_snapshot(|| unsafe {
            let table = pg_sys::try_table_open(self.0, lock as i32);
            if !table.is_null() {
                Context::default().run(|| body(table));
                let release = if lock == pg_sys::AccessShareLock { lock } else { pg_sys::NoLock };
                pg_sys::table_close(table, release as i32);
            }
        });
    }

    /// Visits each row, and deletes those for which `visit` says so.
    fn visit(self, lock: u32, mut visit: impl FnMut(Row) -> bool) {
        // SAFETY: the slot is one for the table, and the scan is ended after use.
        self.with_open(lock, |table| unsafe {
            let (columns, mut buffer) = (Descriptor::of((*table).rd_att), RowBuffer::default());
            let slot = pg_sys::MakeSingleTupleTableSlot(columns.raw, &raw const pg_sys::TTSOpsHeapTuple);
            let scan = pg_sys::systable_beginscan(table, Oid::INVALID, false, null_mut(), 0, null_mut());
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                if visit(columns.read(pg_sys::ExecStoreHeapTuple(tuple, slot, false), &mut buffer)) {
                    pg_sys::CatalogTupleDelete(table, &raw mut tuple.t_self);
                }
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::systable_endscan(scan);
        });
    }

    /// Hands each row to `receive`.
    pub fn scan(self, mut receive: impl FnMut(Row)) {
        self.visit(pg_sys::AccessShareLock, |row| {
            receive(row);
            false
        });
    }

    /// Deletes the rows that pass `test`. The caller has locked their keys.
    pub fn delete(self, test: impl FnMut(Row) -> bool) {
        self.visit(pg_sys::RowExclusiveLock, test);
        Self::publish();
    }

    /// Adds a row, which has a value of the right type for each column.
    pub fn insert(self, row: Row) {
        // SAFETY: the tuple is one of the table.
        self.with_open(pg_sys::RowExclusiveLock, |table| unsafe {
            pg_sys::CatalogTupleInsert(table, Descriptor::of((*table).rd_att).tuple(row));
        });
        Self::publish();
    }

    /// Makes the rows that were just written count: here at once, and for others at the commit.
    pub fn publish() {
        cache::invalidate();
        // SAFETY: we are not in parallel mode, as we have just written.
        unsafe { pg_sys::CommandCounterIncrement() }
    }

    /// Excludes other writers of `key` until the transaction ends. Without `wait`, this fails where
    /// it would have had to.
    pub fn lock_key(self, key: impl Hash, wait: bool) -> bool {
        let mut hasher = DefaultHasher::new();
        key.hash(&mut hasher);
        let hash = hasher.finish();
        // SAFETY: any numbers make a tag. This one names an object whose catalog is our table.
        let outcome = unsafe {
            let tag = pg_sys::LOCKTAG {
                locktag_field1: pg_sys::MyDatabaseId.to_u32(),
                locktag_field2: self.0.to_u32(),
                locktag_field3: hash as u32,
                locktag_field4: (hash >> 32) as u16,
                locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
                locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
            };
            pg_sys::LockAcquire(&tag, pg_sys::ExclusiveLock as i32, false, !wait)
        };
        catch_up();
        outcome != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
    }
}
