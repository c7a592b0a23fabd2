//! Rows on their way from the server and to it, which are checked against its description of their columns.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Datum, TupleTableSlot};

use super::tag::Tag;
use super::types;
use crate::base::version;
use crate::{Column, Context, OwnedValue, Row, RowBuffer, Type, Value};

/// A `TupleDesc`, with the tag of each column. A dropped one has that of NULL.
pub struct Descriptor {
    pub raw: pg_sys::TupleDesc,
    tags: Vec<Tag>,
    arrays: RefCell<(Vec<Datum>, Vec<bool>)>,
}

impl Descriptor {
    /// # Safety
    /// `raw` is valid, and stays so for as long as rows are written with the result.
    pub unsafe fn of(raw: pg_sys::TupleDesc) -> Self {
        let tag = |column: &pg_sys::FormData_pg_attribute| match column.attisdropped {
            true => Tag::NULL,
            false => Tag::stored_as(Type::of(column.atttypid).base(), column.attlen, column.attbyval),
        };
        // SAFETY: the caller's promise.
        Self {
            raw,
            tags: unsafe { version::attributes(raw) }.iter().map(tag).collect(),
            arrays: RefCell::default(),
        }
    }

    /// # Safety
    /// The current memory context outlives the result.
    pub unsafe fn new(columns: &[Column]) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Self::of(types::descriptor(columns)) }
    }

    /// The value in a column, counted from zero.
    ///
    /// # Safety
    /// The slot has these columns, of which that one has been read. It keeps its row for `'a`.
    #[inline]
    pub unsafe fn value<'a>(&self, slot: &TupleTableSlot, at: usize) -> Value<'a> {
        // SAFETY: the caller's promise.
        unsafe { Value::lent(self.tags[at], *slot.tts_values.add(at), *slot.tts_isnull.add(at)) }
    }

    /// The row in a slot.
    ///
    /// # Safety
    /// The slot has a row with these columns, and keeps it for as long as `buffer` is borrowed.
    #[inline(always)]
    pub unsafe fn read<'a>(&self, slot: *mut TupleTableSlot, buffer: &'a mut RowBuffer) -> Row<'a> {
        // SAFETY: the caller's promise.
        unsafe {
            if ((*slot).tts_nvalid as usize) < self.tags.len() {
                pg_sys::slot_getsomeattrs_int(slot, self.tags.len() as i32);
            }
            let (datums, nulls) = ((*slot).tts_values, (*slot).tts_isnull);
            let value = |(at, &tag)| Value::lent(tag, *datums.add(at), *nulls.add(at));
            buffer.lend(self.tags.iter().enumerate().map(value))
        }
    }

    /// Hands `write` the arrays of a row that has a value for each column that has not been dropped.
    #[inline]
    fn with_arrays<T>(&self, row: Row, write: impl FnOnce(*mut Datum, *mut bool) -> T) -> T {
        let (arrays, mut values) = (&mut *self.arrays.borrow_mut(), row.iter());
        arrays.0.clear();
        arrays.1.clear();
        arrays.extend(self.tags.iter().map(|&tag| match tag {
            Tag::NULL => (Datum::null(), true),
            _ => values.next().expect("a row has a value for each column").nullable(tag),
        }));
        assert_eq!(values.len(), 0);
        write(arrays.0.as_mut_ptr(), arrays.1.as_mut_ptr())
    }

    /// Such a row as a tuple in the current memory context.
    pub fn tuple(&self, row: Row) -> pg_sys::HeapTuple {
        // SAFETY: the arrays fit the descriptor.
        self.with_arrays(row, |datums, nulls| unsafe { pg_sys::heap_form_tuple(self.raw, datums, nulls) })
    }

    /// Adds a copy of such a row to a store.
    ///
    /// # Safety
    /// The store is open, and its rows have these columns.
    #[inline]
    pub unsafe fn store(&self, store: *mut pg_sys::Tuplestorestate, row: Row) {
        // SAFETY: the caller's promise.
        self.with_arrays(row, |datums, nulls| unsafe {
            pg_sys::tuplestore_putvalues(store, self.raw, datums, nulls)
        })
    }
}

/// Makes values of a relation's row type.
pub struct Records {
    descriptor: Descriptor,
    tag: Tag,
    _context: Context,
}

impl Records {
    pub fn of(ty: Type) -> Self {
        let context = Context::default();
        // SAFETY: the copy lives in our own context.
        let descriptor =
            context.run(|| unsafe { Descriptor::of(pg_sys::lookup_rowtype_tupdesc_copy(ty.oid, -1)) });
        Self { descriptor, tag: Tag::of(ty), _context: context }
    }

    /// The value for a row that has each column that has not been dropped.
    pub fn make(&self, row: Row) -> OwnedValue {
        // SAFETY: the tuple is of that row type.
        unsafe {
            Value::copied(
                self.tag,
                pg_sys::HeapTupleHeaderGetDatum((*self.descriptor.tuple(row)).t_data),
                false,
            )
        }
    }
}
