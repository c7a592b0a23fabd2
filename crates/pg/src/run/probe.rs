//! Finding the rows that share a row's key, through a B-tree and without the executor.
//!
//! A statement costs more to start than it takes to find a few rows through an index. A probe is used only where
//! a statement would see the same rows, and makes the executor's check of privileges, hook included.

use std::ffi::c_int;
use std::ops::ControlFlow;
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::ScanDirection::ForwardScanDirection as FORWARD;
use pgrx::pg_sys::{self, Oid, TupleTableSlot};

use crate::base::{text, version, watch};
use crate::datum::convert::tid_number;
use crate::datum::descriptor::Descriptor;
use crate::datum::store::Stores;
use crate::schema::relation::{SHARE, with_open};
use crate::tree::generated::relation_sql;
use crate::{Context, Relation, RelationKind, Row, RowBuffer, Sql, Tree};

unsafe extern "C-unwind" {
    /// As `pg_sys` has it, but without the price of catching errors for each row.
    fn slot_getsomeattrs_int(slot: *mut TupleTableSlot, count: c_int);
}

/// Makes the slot's first `count` columns readable.
///
/// # Safety
/// The slot holds a row with that many columns, and errors are caught.
#[inline]
unsafe fn deform(slot: *mut TupleTableSlot, count: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        if ((*slot).tts_nvalid as usize) < count {
            slot_getsomeattrs_int(slot, count as c_int);
        }
    }
}

/// Finds the rows of a table with equal values in some columns. The table must be locked.
#[derive(Clone)]
pub struct Finder {
    table: Oid,
    index: Oid,
    /// The columns that are handed over, counted from zero.
    attributes: Vec<usize>,
    /// For the index's first columns: the table's column, the collation and the equality function.
    keys: Vec<(usize, Oid, Oid)>,
    /// A query of those columns, whose privileges are the ones needed.
    statement: Rc<Tree>,
}

/// Whether a table is a heap that a statement could read now.
pub fn is_plain_heap(relation: &Relation) -> bool {
    // SAFETY: an open relation has its catalog row.
    let is_plain = |table: &mut pg_sys::RelationData| unsafe {
        table.rd_tableam == pg_sys::GetHeapamTableAmRoutine()
            && (*table.rd_rel).relispopulated
            && ((*table.rd_rel).relpersistence as u8 == b'p' || !pg_sys::RecoveryInProgress())
    };
    relation.kind == RelationKind::Stored
        && !relation.foreign_temporary
        && with_open(relation.oid, is_plain) == Some(true)
}

/// The positions of the columns, unless a statement could see other rows or values than those in the heap.
fn stored_columns(relation: &Relation, columns: &[&str]) -> Option<Vec<usize>> {
    if relation.row_security || !is_plain_heap(relation) {
        return None;
    }
    let position = |&name: &&str| {
        relation.attributes.iter().position(|column| column.as_ref().is_some_and(|c| c.name == name))
    };
    let attributes = columns.iter().map(position).collect::<Option<Vec<usize>>>()?;
    // SAFETY: an open relation has its descriptor.
    let has_virtual = with_open(relation.oid, |table| unsafe {
        attributes.iter().any(|&at| version::attributes(table.rd_att)[at].attgenerated as u8 == b'v')
    })?;
    (!has_virtual).then_some(attributes)
}

/// `Finder::keys` for an index that has `count` key columns or more, if it is a B-tree that every
/// snapshot can use.
fn equalities(index: &pg_sys::RelationData, count: usize) -> Option<Vec<(usize, Oid, Oid)>> {
    // SAFETY: an open index has its catalog rows, and a family, a type and a collation for each key.
    unsafe {
        if (*index.rd_rel).relam != pg_sys::BTREE_AM_OID || (*index.rd_index).indcheckxmin {
            return None;
        }
        let key = |(key, &number): (usize, &i16)| {
            let (family, ty) = (*index.rd_opfamily.add(key), *index.rd_opcintype.add(key));
            let equal = pg_sys::get_opfamily_member(family, ty, ty, pg_sys::BTEqualStrategyNumber as i16);
            let function = Some(pg_sys::get_opcode(equal)).filter(|&oid| oid != Oid::INVALID)?;
            Some((usize::try_from(number - 1).ok()?, *index.rd_indcollation.add(key), function))
        };
        (*index.rd_index).indkey.values.as_slice(count).iter().enumerate().map(key).collect()
    }
}

impl Finder {
    /// A finder of `columns` by the first `count` of them, if a B-tree starts with just those, in any order. With
    /// a `reader`, that role's privileges are the ones checked.
    pub fn new(relation: &Relation, reader: Option<Oid>, columns: &[&str], count: usize) -> Option<Self> {
        let attributes = stored_columns(relation, columns)?;
        let wanted = &attributes[..count];
        let (index, keys) = relation.indexes().into_iter().find_map(|index| {
            let own = index.columns.get(..count).filter(|own| !own.is_empty())?.iter().all(Option::is_some);
            let keys = with_open(index.oid, |index| equalities(index, count)).flatten().filter(|_| own)?;
            let attributes = || keys.iter().map(|key| key.0);
            let is_same = attributes().all(|at| wanted.contains(&at))
                && wanted.iter().all(|&at| attributes().any(|other| other == at));
            is_same.then_some((index.oid, keys))
        })?;
        let list: Vec<String> = columns.iter().map(|name| text::identifier(name)).collect();
        let sql = Sql::new(format!("SELECT {} FROM {}", list.join(", "), relation_sql(relation.oid, reader)));
        Some(Self {
            table: relation.oid,
            index,
            attributes,
            keys,
            statement: Rc::new(sql.analyse(Stores::NONE)),
        })
    }

    fn width(&self) -> usize {
        self.attributes.iter().max().map_or(0, |last| last + 1)
    }

    /// Opens the table and the index for many searches, in the calling statement's snapshot.
    pub fn open(&self) -> IndexSearch {
        let context = Context::default();
        // SAFETY: the table is locked, so it and its index exist. `IndexSearch` closes them.
        let scan = context.run(|| unsafe {
            version::check_privileges(self.statement.query);
            let table = pg_sys::table_open(self.table, SHARE);
            let index = pg_sys::index_open(self.index, SHARE);
            let key = |(&(_, collation, function), number): (&(usize, Oid, Oid), i16)| {
                let (mut key, equal) = (pg_sys::ScanKeyData::default(), pg_sys::BTEqualStrategyNumber as u16);
                let (any, unset) = (Oid::INVALID, pg_sys::Datum::null());
                pg_sys::ScanKeyEntryInitialize(&mut key, 0, number, equal, any, collation, function, unset);
                key
            };
            Scan {
                descriptor: version::begin_index_scan(
                    table,
                    index,
                    pg_sys::GetActiveSnapshot(),
                    self.keys.len() as c_int,
                ),
                columns: Descriptor::of((*table).rd_att),
                slots: [(); 2].map(|()| pg_sys::table_slot_create(table, null_mut())),
                keys: self.keys.iter().zip(1..).map(key).collect(),
                blocks: pg_sys::RelationGetNumberOfBlocksInFork(table, pg_sys::ForkNumber::MAIN_FORKNUM),
                owner: pg_sys::CurrentResourceOwner,
            }
        });
        IndexSearch { finder: self.clone(), scan: Some(scan), context }
    }
}

/// An open `Finder`. It must not outlive the call that opened it.
pub struct IndexSearch {
    finder: Finder,
    /// `None` after an error, when the abort releases what the scan holds.
    scan: Option<Scan>,
    context: Context,
}

struct Scan {
    descriptor: pg_sys::IndexScanDesc,
    columns: Descriptor,
    /// For the row that is asked about, and for the others.
    slots: [*mut TupleTableSlot; 2],
    keys: Vec<pg_sys::ScanKeyData>,
    /// The table's size. No row of the snapshot lies beyond it.
    blocks: u32,
    /// Who holds the scan's pins.
    owner: pg_sys::ResourceOwner,
}

impl IndexSearch {
    /// If other rows equal the one at `tid` in the first columns, none of them NULL, hands over all
    /// these rows until `visit` breaks. A row with a NULL there is handed over alone. Returns false if the
    /// search cannot be used any more.
    pub fn group(&mut self, tid: u64, mut visit: impl FnMut(u64, Row) -> ControlFlow<()>) -> bool {
        // SAFETY: a backend has one thread. Under another owner, a pin could end before the scan does.
        let usable = self.scan.take_if(|scan| scan.owner == unsafe { pg_sys::CurrentResourceOwner });
        let Some(mut scan) = usable else { return false };
        let (finder, mut buffer) = (&self.finder, RowBuffer::default());
        let mut hand_over = |scan: &Scan, slot: usize, tid: u64| {
            // SAFETY: the slot's columns have been read, and it keeps its row until the scan goes on.
            let value = |&at: &usize| unsafe { scan.columns.value(&*scan.slots[slot], at) };
            visit(tid, buffer.set(finder.attributes.iter().map(value))).is_continue()
        };
        let has_key = self.context.run(|| scan.start(finder, tid));
        if has_key == Some(false) {
            hand_over(&scan, 0, tid);
        }
        let (mut is_open, mut is_first) = (has_key == Some(true), true);
        while is_open && let Some(other) = self.context.run(|| scan.next(finder, tid)) {
            watch::check_row();
            is_open =
                (!std::mem::take(&mut is_first) || hand_over(&scan, 0, tid)) && hand_over(&scan, 1, other);
        }
        self.scan = Some(scan);
        true
    }
}

impl Scan {
    /// Fetches the row at `tid`, if there is one, and starts the search for its key. False if that has a NULL.
    fn start(&mut self, finder: &Finder, tid: u64) -> Option<bool> {
        let mut address = [(tid >> 32) as u16, (tid >> 16) as u16, tid as u16];
        // SAFETY: the table is a heap, whose blocks below its size exist, and `address` is laid out as a
        // `tid`. The keys' values belong to the first slot.
        unsafe {
            let (table, snapshot) = ((*self.descriptor).heapRelation, (*self.descriptor).xs_snapshot);
            let fetch = (*(*table).rd_tableam).tuple_fetch_row_version.expect("a heap can fetch a row");
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                (tid >> 16 < self.blocks.into()
                    && fetch(table, address.as_mut_ptr().cast(), snapshot, self.slots[0]))
                .then(|| deform(self.slots[0], finder.width()))
            })?;
            for (key, &(at, ..)) in self.keys.iter_mut().zip(&finder.keys) {
                if *(*self.slots[0]).tts_isnull.add(at) {
                    return Some(false);
                }
                key.sk_argument = *(*self.slots[0]).tts_values.add(at);
            }
            let count = self.keys.len() as c_int;
            pg_sys::index_rescan(self.descriptor, self.keys.as_mut_ptr(), count, null_mut(), 0);
            Some(true)
        }
    }

    /// Fetches the next row with the key, other than the one at `own`, and returns its `tid`.
    fn next(&mut self, finder: &Finder, own: u64) -> Option<u64> {
        let slot = self.slots[1];
        // SAFETY: the scan has been started. An index entry leads to at most one row of a snapshot.
        unsafe {
            loop {
                let entry = pg_sys::index_getnext_tid(self.descriptor, FORWARD);
                if entry.is_null() {
                    return None;
                }
                watch::check();
                if tid_number(*entry) != own
                    && pg_sys::index_fetch_heap(self.descriptor, slot)
                    && tid_number((*slot).tts_tid) != own
                {
                    pg_sys::ffi::pg_guard_ffi_boundary(|| deform(slot, finder.width()));
                    return Some(tid_number((*slot).tts_tid));
                }
            }
        }
    }
}

impl Drop for IndexSearch {
    fn drop(&mut self) {
        // SAFETY: the scan is whole and its owner is current, so its parts are closed in order.
        unsafe {
            let is_whole =
                |scan: &mut Scan| !std::thread::panicking() && scan.owner == pg_sys::CurrentResourceOwner;
            let Some(Scan { descriptor, slots, .. }) = self.scan.take_if(is_whole) else { return };
            let (table, index) = ((*descriptor).heapRelation, (*descriptor).indexRelation);
            slots.into_iter().for_each(|slot| pg_sys::ExecDropSingleTupleTableSlot(slot));
            pg_sys::index_endscan(descriptor);
            pg_sys::index_close(index, pg_sys::NoLock as c_int);
            pg_sys::table_close(table, pg_sys::NoLock as c_int);
        }
    }
}
