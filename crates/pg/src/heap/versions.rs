//! Telling whether an address still holds the same version of a row.

use std::ffi::c_int;

use pgrx::pg_sys::{self, Oid};

use super::row::item_pointer;
use crate::Relation;
use crate::base::watch;
use crate::schema::relation::with_open;

/// A committed version. Once its writer has ended, no other version at its address can have the same.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    pub tid: u64,
    writer: u32,
}

/// The version that the active snapshot sees at each of these addresses of a heap. They need not have come from it.
/// Each page is read once if they are sorted.
pub fn versions_at(table: Oid, tids: &[u64]) -> Vec<Option<Version>> {
    // SAFETY: the table is a heap, and each page is one of it. After an error, the abort releases the page.
    let read = |table: &mut pg_sys::RelationData| unsafe {
        assert!(table.rd_tableam == pg_sys::GetHeapamTableAmRoutine(), "the table is a heap");
        let blocks = pg_sys::RelationGetNumberOfBlocksInFork(table, pg_sys::ForkNumber::MAIN_FORKNUM);
        let (snapshot, mut versions) = (pg_sys::GetActiveSnapshot(), Vec::with_capacity(tids.len()));
        for of_page in tids.chunk_by(|one, other| one >> 16 == other >> 16) {
            watch::check();
            let block = of_page[0] >> 16;
            if block >= blocks.into() {
                versions.extend(of_page.iter().map(|_| None));
                continue;
            }
            let buffer = pg_sys::ReadBuffer(table, block as u32);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as c_int);
            versions.extend(of_page.iter().map(|&tid| version_at(table.rd_id, buffer, tid, snapshot)));
            pg_sys::UnlockReleaseBuffer(buffer);
        }
        versions
    };
    with_open(table, read).unwrap_or_else(|| Relation::missing(table))
}

/// # Safety
/// `buffer` is the address's page of that heap, and is locked. `snapshot` is an MVCC snapshot.
unsafe fn version_at(
    table: Oid,
    buffer: pg_sys::Buffer,
    tid: u64,
    snapshot: pg_sys::Snapshot,
) -> Option<Version> {
    // SAFETY: the caller's promise. A normal item is a row.
    unsafe {
        let (page, offset) = (pg_sys::BufferGetPage(buffer), tid as u16);
        if !(1..=pg_sys::PageGetMaxOffsetNumber(page)).contains(&offset) {
            return None;
        }
        let item = pg_sys::PageGetItemId(page, offset);
        if (*item).lp_flags() != pg_sys::LP_NORMAL {
            return None;
        }
        let mut tuple = pg_sys::HeapTupleData {
            t_len: (*item).lp_len(),
            t_self: item_pointer(tid),
            t_tableOid: table,
            t_data: pg_sys::PageGetItem(page, item).cast(),
        };
        // Freezing sets a flag, and leaves this number as it is.
        let writer = (*tuple.t_data).t_choice.t_heap.t_xmin.into_inner();
        pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, snapshot, buffer).then_some(Version { tid, writer })
    }
}
