//! Reading columns of one table without the executor.
//!
//! A statement costs more to start than it takes to find a few rows through an index, and about as
//! much for each row as it takes to read that. Rows are those of the calling statement's snapshot.

mod search;

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::ScanDirection::ForwardScanDirection as FORWARD;
use pgrx::pg_sys::{self, Oid, ScanOptions, TupleTableSlot};

pub use search::{Finder, Search};

use crate::pg::base::{version, watch};
use crate::pg::schema::relation::with_open;
use crate::pg::{Context, Relation, RelationKind, Row, RowBuffer, Value};

unsafe extern "C-unwind" {
    /// As `pg_sys` has it, but without the price of catching errors for each row.
    fn slot_getsomeattrs_int(slot: *mut TupleTableSlot, count: c_int);
}

/// Reads some columns of a table, which must be locked. Only `new` checks privileges.
#[derive(Clone)]
pub struct Reader {
    table: Oid,
    /// The columns, counted from zero.
    attributes: Vec<usize>,
}

/// Makes the slot's first `count` columns readable, and returns them.
///
/// # Safety
/// The slot holds a row with that many columns, and errors are caught.
#[inline]
unsafe fn deformed<'a>(slot: *mut TupleTableSlot, count: usize) -> Row<'a> {
    // SAFETY: the caller's promise.
    unsafe {
        if ((*slot).tts_nvalid as usize) < count {
            slot_getsomeattrs_int(slot, count as c_int);
        }
        Row::new((*slot).tts_values, (*slot).tts_isnull, count)
    }
}

/// The `tid` of the slot's row, as `Value::tid` gives it.
#[inline]
fn tid_of(slot: &TupleTableSlot) -> u64 {
    Value::new(&raw const slot.tts_tid).tid().unwrap_or_default()
}

impl Reader {
    /// A reader, unless a statement could see other rows or values than those in the table's own heap.
    pub fn new(relation: &Relation, columns: &[&str]) -> Option<Self> {
        if relation.kind != RelationKind::Stored || relation.row_security || relation.foreign_temporary {
            return None;
        }
        if !columns.iter().all(|&name| relation.is_readable(Some(name))) || columns.is_empty() {
            return None;
        }
        let position = |&name: &&str| {
            relation.attributes.iter().position(|column| column.as_ref().is_some_and(|c| c.name == name))
        };
        let attributes = columns.iter().map(position).collect::<Option<Vec<usize>>>()?;
        // SAFETY: an open relation has its catalog row and its descriptor.
        let is_plain = with_open(relation.oid, |table| unsafe {
            let is_virtual = |&at: &usize| version::attributes(table.rd_att)[at].attgenerated as u8 == b'v';
            table.rd_tableam == pg_sys::GetHeapamTableAmRoutine()
                && (*table.rd_rel).relispopulated
                && ((*table.rd_rel).relpersistence as u8 == b'p' || !pg_sys::RecoveryInProgress())
                && !attributes.iter().any(is_virtual)
        })?;
        is_plain.then_some(Self { table: relation.oid, attributes })
    }

    fn width(&self) -> usize {
        self.attributes.iter().max().map_or(0, |last| last + 1)
    }

    #[inline]
    fn project<'b>(&self, stored: Row, buffer: &'b mut RowBuffer) -> Row<'b> {
        buffer.set(self.attributes.iter().map(|&at| stored.get(at)))
    }

    /// Hands over each row with its `tid`. What `visit` allocates in the current memory context is
    /// freed after each row.
    pub fn scan(&self, mut visit: impl FnMut(u64, Row)) {
        let flags = ScanOptions::SO_TYPE_SEQSCAN
            | ScanOptions::SO_ALLOW_STRAT
            | ScanOptions::SO_ALLOW_SYNC
            | ScanOptions::SO_ALLOW_PAGEMODE;
        let (mut scratch, mut page) = (Context::default(), Page::new(self.attributes.len()));
        // SAFETY: the steps of a scan run in order; after an error, the abort releases what it holds.
        let read = |table: &mut pg_sys::RelationData| unsafe {
            let slot = pg_sys::table_slot_create(table, null_mut());
            let scan =
                pg_sys::heap_beginscan(table, pg_sys::GetActiveSnapshot(), 0, null_mut(), null_mut(), flags);
            while pg_sys::ffi::pg_guard_ffi_boundary(|| page.fill(self, scan, slot)) {
                for (tid, row) in page.rows() {
                    watch::check_row();
                    scratch.scratch(|| visit(tid, row));
                }
            }
            pg_sys::ExecDropSingleTupleTableSlot(slot);
            pg_sys::heap_endscan(scan);
        };
        Context::default().run(|| with_open(self.table, read));
    }
}

/// Rows from one page of a scan. Their values last while the scan stays on that page.
struct Page {
    tids: [u64; Self::ROWS],
    count: usize,
    width: usize,
    datums: Vec<pg_sys::Datum>,
    nulls: Vec<bool>,
}

impl Page {
    const ROWS: usize = 64;

    fn new(width: usize) -> Self {
        let (datums, nulls) =
            (vec![pg_sys::Datum::null(); Self::ROWS * width], vec![false; Self::ROWS * width]);
        Self { tids: [0; Self::ROWS], count: 0, width, datums, nulls }
    }

    /// Takes the next rows, and says whether there were any.
    ///
    /// # Safety
    /// `scan` reads the reader's heap, `slot` is for that, and errors are caught.
    #[inline]
    unsafe fn fill(
        &mut self,
        reader: &Reader,
        scan: pg_sys::TableScanDesc,
        slot: *mut TupleTableSlot,
    ) -> bool {
        // SAFETY: the caller's promise. A scan in an MVCC snapshot lists each page's visible rows first.
        unsafe {
            let next = (*(*(*scan).rs_rd).rd_tableam).scan_getnextslot.expect("a heap can be scanned");
            let (heap, stored) = (scan.cast::<pg_sys::HeapScanDescData>(), reader.width());
            let places =
                self.datums.chunks_exact_mut(self.width).zip(self.nulls.chunks_exact_mut(self.width));
            self.count = 0;
            for (tid, (datums, nulls)) in self.tids.iter_mut().zip(places) {
                if !next(scan, FORWARD, slot) {
                    break;
                }
                let row = deformed(slot, stored);
                for ((datum, null), &at) in datums.iter_mut().zip(nulls).zip(&reader.attributes) {
                    (*datum, *null) = (row.datums[at], row.nulls[at]);
                }
                *tid = tid_of(&*slot);
                self.count += 1;
                if (*heap).rs_cindex + 1 >= (*heap).rs_ntuples {
                    break;
                }
            }
            self.count > 0
        }
    }

    #[inline]
    fn rows(&self) -> impl Iterator<Item = (u64, Row<'_>)> {
        let rows = self.datums.chunks_exact(self.width).zip(self.nulls.chunks_exact(self.width));
        self.tids[..self.count].iter().copied().zip(rows.map(|(datums, nulls)| Row { datums, nulls }))
    }
}
