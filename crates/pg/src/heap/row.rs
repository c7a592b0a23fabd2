//! A version of a row, and how it stands with the transactions that wrote it.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, CommandId, Oid, TransactionId, TupleTableSlot};

use crate::base::version;
use crate::datum::convert::tid_number;
use crate::datum::tag::{Layout, Tag};
use crate::schema::relation::with_open;
use crate::{Error, OwnedValue, Relation, Type, Value};

/// Some values of one version of a row.
#[derive(Clone)]
pub struct StoredRow {
    pub table: Oid,
    /// Its `ctid` as a number; zero for values that are not those of a stored row.
    pub tid: u64,
    pub values: Vec<OwnedValue>,
    pub standing: Standing,
    /// The command that wrote it, if this transaction did.
    pub command: Option<CommandId>,
}

impl StoredRow {
    /// Values that stand for a row, though none need have them.
    pub fn imagined(table: Oid, values: Vec<OwnedValue>) -> Self {
        Self { table, tid: 0, values, standing: Standing::Settled, command: None }
    }

    pub fn address(&self) -> (Oid, u64) {
        (self.table, self.tid)
    }

    pub fn has_values_of(&self, other: &Self) -> bool {
        self.values
            .iter()
            .zip(&other.values)
            .all(|(own, other)| own.tag() == other.tag() && own.is_identical(other))
    }

    /// The tag of a lock on the row as an object, which the server itself never takes. The trigger stands for both
    /// the table and the constraint.
    fn lock_tag(&self, trigger: Oid) -> pg_sys::LOCKTAG {
        pg_sys::LOCKTAG {
            // SAFETY: a backend has one thread.
            locktag_field1: unsafe { pg_sys::MyDatabaseId }.to_u32(),
            locktag_field2: trigger.to_u32(),
            locktag_field3: (self.tid >> 16) as u32,
            locktag_field4: self.tid as u16,
            locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        }
    }

    /// Runs `body` while other connections see a flag on this version, which this transaction has written.
    pub fn with_flag<T>(&self, trigger: Oid, body: impl FnOnce() -> T) -> T {
        let (tag, mode) = (self.lock_tag(trigger), pg_sys::ExclusiveLock as c_int);
        // SAFETY: the lock is released again; after an error, the abort releases it.
        unsafe {
            pg_sys::LockAcquire(&tag, mode, false, false);
            let result = body();
            pg_sys::LockRelease(&tag, mode, false);
            result
        }
    }

    /// Whether another connection is inside `with_flag` for this version and this trigger of its table.
    pub fn is_flagged(&self, trigger: Oid) -> bool {
        let (tag, mode) = (self.lock_tag(trigger), pg_sys::ShareLock as c_int);
        // SAFETY: the lock is released at once if it was granted.
        unsafe {
            let is_held = pg_sys::LockAcquire(&tag, mode, false, true)
                == pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL;
            if !is_held {
                pg_sys::LockRelease(&tag, mode, false);
            }
            is_held
        }
    }
}

/// How a version stands now, and with a snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It is committed or this transaction's own, and the snapshot sees it.
    Settled,
    /// It was committed after the snapshot was taken.
    Recent,
    /// An open transaction is inserting, updating or deleting it.
    Unsettled(OpenWrite),
    /// It was updated or deleted after the snapshot was taken, and that is committed.
    Replaced,
}

/// A change of a row that may yet be rolled back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct OpenWrite {
    transaction: TransactionId,
    /// Not zero while `ON CONFLICT` may take the row back.
    token: u32,
}

impl OpenWrite {
    /// Waits for the outcome. No scan may be open.
    pub fn wait(self) {
        // SAFETY: without an operation to report, the server reads neither a relation nor an address.
        unsafe {
            match self.token {
                0 => pg_sys::XactLockTableWait(
                    self.transaction,
                    null_mut(),
                    null_mut(),
                    pg_sys::XLTW_Oper::XLTW_None,
                ),
                token => pg_sys::SpeculativeInsertionWait(self.transaction, token),
            }
        }
    }
}

pub(super) fn item_pointer(tid: u64) -> pg_sys::ItemPointerData {
    let block = pg_sys::BlockIdData { bi_hi: (tid >> 32) as u16, bi_lo: (tid >> 16) as u16 };
    pg_sys::ItemPointerData { ip_blkid: block, ip_posid: tid as u16 }
}

/// A version on a pinned page of a heap.
#[derive(Clone, Copy)]
pub(super) struct PinnedRow(*mut pg_sys::BufferHeapTupleTableSlot);

impl PinnedRow {
    /// # Safety
    /// A heap has filled the slot from one of its pages, and it keeps that row while the result is used.
    pub unsafe fn new(slot: *mut TupleTableSlot) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            assert!((*slot).tts_ops == &raw const pg_sys::TTSOpsBufferHeapTuple, "the table is a heap");
            assert_ne!((*slot.cast::<pg_sys::BufferHeapTupleTableSlot>()).buffer, 0, "the page is pinned");
        }
        Self(slot.cast())
    }

    pub fn slot(self) -> *mut TupleTableSlot {
        self.0.cast()
    }

    pub fn tid(self) -> u64 {
        // SAFETY: the slot has a row.
        tid_number(unsafe { (*self.slot()).tts_tid })
    }

    pub fn header(self) -> pg_sys::HeapTupleHeader {
        // SAFETY: the slot has a row.
        unsafe { (*(*self.0).base.tuple).t_data }
    }

    /// How it stands with `snapshot`; `None` if it was rolled back, or is gone for this transaction.
    ///
    /// # Safety
    /// `snapshot` is an MVCC snapshot.
    pub unsafe fn standing(self, snapshot: pg_sys::Snapshot) -> Option<Standing> {
        let mut dirty = pg_sys::SnapshotData {
            snapshot_type: pg_sys::SnapshotType::SNAPSHOT_DIRTY,
            ..Default::default()
        };
        // SAFETY: the page is locked while the header is read; after an error, the abort unlocks it.
        unsafe {
            let (tuple, buffer, header) = ((*self.0).base.tuple, (*self.0).buffer, self.header());
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as c_int);
            let may_last = pg_sys::HeapTupleSatisfiesVisibility(tuple, &mut dirty, buffer);
            let inserter = pg_sys::htup::HeapTupleHeaderGetXmin(header);
            let deleter = if may_last { None } else { deleter(header) };
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as c_int);

            let is_later = |transaction| {
                pg_sys::TransactionIdIsNormal(transaction)
                    && pg_sys::XidInMVCCSnapshot(transaction, snapshot)
                    && !pg_sys::TransactionIdIsCurrentTransactionId(transaction)
            };
            if !may_last {
                let is_replaced =
                    deleter.is_some_and(|xid| is_later(xid) && pg_sys::TransactionIdDidCommit(xid));
                return is_replaced.then_some(Standing::Replaced);
            }
            Some(
                match [dirty.xmin, dirty.xmax].into_iter().find(|&xid| xid != pg_sys::InvalidTransactionId) {
                    Some(transaction) => {
                        Standing::Unsettled(OpenWrite { transaction, token: dirty.speculativeToken })
                    }
                    None if is_later(inserter) => Standing::Recent,
                    None => Standing::Settled,
                },
            )
        }
    }

    fn command(self) -> Option<CommandId> {
        // SAFETY: the header's first transaction never changes, and only this one changes its own commands.
        unsafe {
            let inserter = (*self.header()).t_choice.t_heap.t_xmin;
            let is_own = pg_sys::TransactionIdIsCurrentTransactionId(inserter);
            is_own.then(|| pg_sys::HeapTupleHeaderGetCmin(self.header()))
        }
    }
}

/// The transaction that has updated or deleted a version, if any has.
///
/// # Safety
/// The header's page is locked.
unsafe fn deleter(header: pg_sys::HeapTupleHeader) -> Option<TransactionId> {
    // SAFETY: the caller's promise.
    unsafe {
        let flags = u32::from((*header).t_infomask);
        if flags & (pg_sys::HEAP_XMAX_INVALID | pg_sys::HEAP_XMAX_LOCK_ONLY) != 0 {
            return None;
        }
        Some(match flags & pg_sys::HEAP_XMAX_IS_MULTI {
            0 => (*header).t_choice.t_heap.t_xmax,
            _ => pg_sys::HeapTupleGetUpdateXid(header),
        })
    }
}

/// Which columns of one table make the values of a `StoredRow`.
pub struct Projection {
    pub(super) table: Oid,
    /// Each value's column, counted from zero. Without one, the value is NULL.
    columns: Vec<Option<(usize, Tag)>>,
    /// How many of the table's columns must be taken apart.
    width: usize,
}

impl Projection {
    /// Fails unless the table is a heap that stores these columns.
    pub fn new(table: Oid, names: &[Option<&str>]) -> Result<Self, Error> {
        let relation = Relation::open(table);
        // SAFETY: an open relation has its descriptor, with an entry for each column.
        let describe = |open: &mut pg_sys::RelationData| unsafe {
            if open.rd_tableam != pg_sys::GetHeapamTableAmRoutine() || relation.foreign_temporary {
                return Err(Error::unsupported(format!("\"{}\" is not an ordinary table", relation.name)));
            }
            let column = |name: &str| {
                let at = relation.require_column(name).0 as usize - 1;
                let attribute = &version::attributes(open.rd_att)[at];
                if attribute.attgenerated as u8 == b'v' {
                    return Err(Error::unsupported(format!(
                        "column \"{name}\" of \"{}\" is virtual",
                        relation.name
                    )));
                }
                Ok((at, Tag::of(Type::of(attribute.atttypid))))
            };
            names.iter().map(|name| name.map(column).transpose()).collect::<Result<Vec<_>, _>>()
        };
        let columns = with_open(table, describe).unwrap_or_else(|| Relation::missing(table))?;
        let width = columns.iter().flatten().map(|&(at, _)| at + 1).max().unwrap_or(0);
        Ok(Self { table, columns, width })
    }

    pub fn table(&self) -> Oid {
        self.table
    }

    /// Each value, for as long as the row is pinned.
    fn lend<'a>(&'a self, row: PinnedRow) -> impl Iterator<Item = Value<'a>> {
        let slot = row.slot();
        // SAFETY: the slot has a row of this table, whose first columns are taken apart here.
        unsafe {
            assert!((*slot).tts_tableOid == self.table, "the row is one of this table");
            if ((*slot).tts_nvalid as usize) < self.width {
                pg_sys::slot_getsomeattrs_int(slot, self.width as c_int);
            }
            self.columns.iter().map(move |column| match *column {
                Some((at, tag)) => Value::lent(tag, *(*slot).tts_values.add(at), *(*slot).tts_isnull.add(at)),
                None => Value::NULL,
            })
        }
    }

    pub(super) fn read(&self, row: PinnedRow, standing: Standing) -> StoredRow {
        let values = self.lend(row).map(|value| value.owned()).collect();
        StoredRow { table: self.table, tid: row.tid(), values, standing, command: row.command() }
    }

    /// Whether two versions have the same bytes in these columns.
    pub(super) fn is_same(&self, one: PinnedRow, other: PinnedRow) -> bool {
        self.lend(one).zip(self.lend(other)).all(|(one, other)| one.is_identical(&other))
    }
}

impl Value<'_> {
    /// The datum, unless it is NULL, for a reader that knows its type by other means.
    pub(super) fn any_datum(&self) -> Option<pg_sys::Datum> {
        if self.is_null() { None } else { self.datum(self.tag()) }
    }
}

/// The bytes of some values, in a form that lasts as long as the server's own files can be read.
pub fn pack<'a>(values: impl IntoIterator<Item = &'a OwnedValue>) -> Vec<u8> {
    let mut packed = Vec::new();
    for value in values {
        let Some(datum) = value.any_datum() else {
            packed.extend(u32::MAX.to_ne_bytes());
            continue;
        };
        let contents = match value.tag().layout() {
            // Only the type's own bytes are defined, and those are the low ones.
            Layout::ByValue(length) => datum.value().to_le_bytes()[..length].to_vec().into(),
            layout => value.contents(layout),
        };
        packed.extend((contents.len() as u32).to_ne_bytes());
        packed.extend_from_slice(&contents);
    }
    packed
}

/// Reads what `pack` wrote of values of these types. One without a type is NULL.
///
/// The bytes become values as they are, so they must come from a table that only `private` writes, with
/// something that vouches for the types.
pub fn unpack(mut packed: &[u8], types: &[Option<Type>]) -> Vec<OwnedValue> {
    let mut take = |count: usize| packed.split_off(..count).expect("the values are whole");
    let mut pool = crate::datum::pool::Pool::default();
    let value = |ty: &Option<Type>| {
        let length = u32::from_ne_bytes(take(4).try_into().expect("four bytes were taken"));
        if length == u32::MAX {
            return Value::NULL;
        }
        let (contents, tag) = (take(length as usize), Tag::of(ty.expect("a value has a type")));
        match tag.layout() {
            Layout::ByValue(size) => {
                let (mut word, unused) = ([0; 8], 64 - 8 * size);
                word[..size].copy_from_slice(contents);
                Value::word(tag, i64::from_le_bytes(word) << unused >> unused)
            }
            layout => {
                assert!(!matches!(layout, Layout::Fixed(size) if size != contents.len()));
                // SAFETY: these are the contents of a value of that type.
                unsafe { pool.put(tag, contents) }
            }
        }
    };
    types.iter().map(value).collect()
}
