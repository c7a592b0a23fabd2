//! Values and rows. The compiler checks how long a value lasts, and each reader checks its type.

use std::borrow::Cow;
use std::ffi::CStr;
use std::marker::PhantomData;
use std::num::NonZeroU32;

use pgrx::pg_sys::{self, Datum};

use super::pool::{Chunk, Pool};
use super::tag::{Layout, Tag};
use crate::base::memory;

/// A value of some SQL type, or NULL. It is either lent for `'a`, as by the executor, or owns its memory. None points
/// into a memory context that safe code could reset. A clone never copies the contents.
///
/// So a value cannot be kept beyond the row that it came in:
///
/// ```compile_fail,E0521
/// # use cqa_pg::{Sql, datum::store::Stores};
/// let mut kept = Vec::new();
/// Sql::new("SELECT 'a'").run(&[], Stores::NONE, |row| kept.push(row[0].clone()));
/// ```
///
/// That takes a copy:
///
/// ```no_run,standalone_crate
/// # use cqa_pg::{Sql, datum::store::Stores};
/// let mut kept = Vec::new();
/// Sql::new("SELECT 'a'").run(&[], Stores::NONE, |row| kept.push(row[0].owned()));
/// ```
///
/// To read a value as a type that it does not have is a panic, which the user sees as `58000`.
#[derive(Clone)]
pub struct Value<'a>(TaggedDatum, PhantomData<&'a ()>);

/// A value that may be kept for any time.
pub type OwnedValue = Value<'static>;

pub type Row<'a> = &'a [Value<'a>];

/// Twelve bytes, not sixteen: a circuit may hold one for each cell of a table.
#[repr(C, packed(4))]
struct TaggedDatum {
    datum: Datum,
    /// The tag, and `SHARES` if the datum points into a `Chunk` and counts as its user.
    bits: NonZeroU32,
}

const SHARES: u32 = 1;

impl TaggedDatum {
    #[inline]
    fn count(&self, change: isize) {
        if self.bits.get() & SHARES != 0 {
            // SAFETY: this is one of the chunk's users.
            unsafe { Chunk::count({ self.datum }.cast_mut_ptr(), change) }
        }
    }
}

impl Clone for TaggedDatum {
    #[inline]
    fn clone(&self) -> Self {
        self.count(1);
        Self { ..*self }
    }
}

impl Drop for TaggedDatum {
    #[inline]
    fn drop(&mut self) {
        self.count(-1);
    }
}

impl OwnedValue {
    /// NULL, of any type.
    pub const NULL: Self = Self::with_bits(Tag::NULL.0, Datum::null());

    /// The result of a function that returns `void`, and of a trigger that returns no row.
    pub const VOID: Self = Self::with_bits(Tag::VOID.0, Datum::null());

    /// A value of a type that is passed by value.
    #[inline]
    pub fn word(tag: Tag, word: impl Into<Datum>) -> Self {
        assert!(tag.is_by_value());
        Self::with_bits(tag.0, word.into())
    }

    /// # Safety
    /// `place` holds a value with this tag, and is one that `Chunk::of` takes.
    #[inline]
    pub(super) unsafe fn sharing(tag: Tag, place: *mut u8) -> Self {
        let value = Self::with_bits(tag.0 | SHARES, place.into());
        value.0.count(1);
        value
    }

    /// A copy of what the server has returned.
    ///
    /// # Safety
    /// Unless it is NULL, the datum is a value with this tag.
    #[inline]
    pub unsafe fn copied(tag: Tag, datum: impl Into<Datum>, null: bool) -> Self {
        // SAFETY: the caller's promise.
        unsafe { Value::lent(tag, datum.into(), null) }.owned()
    }
}

impl Value<'_> {
    #[inline]
    const fn with_bits(bits: u32, datum: Datum) -> Self {
        // SAFETY: no tag is zero.
        Self(TaggedDatum { datum, bits: unsafe { NonZeroU32::new_unchecked(bits) } }, PhantomData)
    }

    /// # Safety
    /// Unless it is NULL, the datum is a value with this tag, and lasts for the result's lifetime.
    #[inline]
    pub(crate) unsafe fn lent(tag: Tag, datum: Datum, null: bool) -> Self {
        Self::with_bits(if null { Tag::NULL.0 } else { tag.0 & !SHARES }, datum)
    }

    #[inline]
    pub(crate) fn tag(&self) -> Tag {
        Tag(self.0.bits.get() & !SHARES)
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        self.0.bits.get() == Tag::NULL.0
    }

    /// The datum, unless it is NULL, for a reader of values with this tag. It lasts as long as `self`.
    #[inline]
    pub(crate) fn datum(&self, wanted: Tag) -> Option<Datum> {
        if self.tag() != wanted {
            (!self.is_null()).then(|| self.tag().require(wanted))?;
        }
        Some(self.0.datum)
    }

    /// The same as the server takes it: the datum, and whether it is NULL.
    #[inline]
    pub(crate) fn nullable(&self, wanted: Tag) -> (Datum, bool) {
        self.datum(wanted).map_or((Datum::null(), true), |datum| (datum, false))
    }

    /// The same for a copy in the current memory context, for the server to keep.
    #[inline]
    pub(crate) fn hand_over(&self, wanted: Tag) -> (Datum, bool) {
        match self.nullable(wanted) {
            as_it_is if self.tag().is_by_value() => as_it_is,
            _ if wanted.is_variable() => {
                let contents = self.contents(Layout::Variable);
                // SAFETY: text is the plain value of variable length: a header, then the bytes.
                let copy = unsafe {
                    pg_sys::cstring_to_text_with_len(contents.as_ptr().cast(), contents.len() as _)
                };
                (copy.into(), false)
            }
            _ => (memory::array(&self.contents(wanted.layout())).into(), false),
        }
    }

    #[inline]
    pub(super) fn pointer(&self) -> *mut u8 {
        { self.0.datum }.cast_mut_ptr()
    }

    /// Itself, if it is NULL or passed by value.
    #[inline]
    pub(super) fn if_by_value(&self) -> Option<OwnedValue> {
        self.tag().is_by_value().then(|| Value::with_bits(self.tag().0, self.0.datum))
    }

    /// The same value, for keeping. It holds on to no large chunk of other values.
    #[inline]
    pub fn owned(&self) -> OwnedValue {
        self.if_by_value().unwrap_or_else(|| self.owned_reference())
    }

    fn owned_reference(&self) -> OwnedValue {
        const SMALL_CHUNK: u32 = 128;
        // SAFETY: such a value is a user of its chunk.
        unsafe {
            match self.0.bits.get() & SHARES != 0 && (*Chunk::of(self.pointer())).size <= SMALL_CHUNK {
                true => Value::sharing(self.tag(), self.pointer()),
                false => Pool::default().keep(self),
            }
        }
    }

    /// The bytes of a value that is passed by reference, detoasted and without any header. `layout` is its tag's,
    /// which takes a look-up for some.
    #[inline]
    pub(crate) fn contents(&self, layout: Layout) -> Cow<'_, [u8]> {
        let (start, varlena) = (self.pointer(), self.pointer().cast::<pg_sys::varlena>());
        // SAFETY: the value has that layout.
        Cow::Borrowed(unsafe {
            match layout {
                Layout::ByValue(_) => unreachable!("it has no contents"),
                Layout::Fixed(length) => std::slice::from_raw_parts(start, length),
                Layout::Terminated => CStr::from_ptr(start.cast()).to_bytes_with_nul(),
                Layout::Variable if pgrx::varatt_is_1b_e(varlena) => return self.detoasted().into(),
                Layout::Variable if pgrx::varatt_is_4b(varlena) && !pgrx::varatt_is_4b_u(varlena) => {
                    return self.detoasted().into();
                }
                Layout::Variable => pgrx::varlena_to_byte_slice(varlena),
            }
        })
    }

    #[cold]
    fn detoasted(&self) -> Vec<u8> {
        // SAFETY: the value is compressed or stored elsewhere, so the plain one is a new copy.
        unsafe {
            let plain = pg_sys::pg_detoast_datum_packed(self.pointer().cast());
            let contents = pgrx::varlena_to_byte_slice(plain).to_vec();
            pg_sys::pfree(plain.cast());
            contents
        }
    }

    /// The contents of a value of variable length with this tag, unless it is NULL.
    #[inline]
    pub(super) fn bytes(&self, wanted: Tag) -> Option<Cow<'_, [u8]>> {
        assert!(wanted.is_variable());
        self.datum(wanted).map(|_| self.contents(Layout::Variable))
    }

    /// Whether two values of one type are both NULL, or have the same bytes.
    pub fn is_identical(&self, other: &Value) -> bool {
        if self.is_null() || other.is_null() {
            return self.is_null() == other.is_null();
        }
        match (other.nullable(self.tag()).0, self.tag().layout()) {
            (word, Layout::ByValue(length)) => {
                (word.value() ^ self.pointer().addr()) << (64 - 8 * length) == 0
            }
            (_, layout) => self.contents(layout) == other.contents(layout),
        }
    }
}

/// Room in which one row after another is put together.
#[derive(Default)]
pub struct RowBuffer {
    /// What is left here after a row's lifetime is only ever dropped.
    values: Vec<OwnedValue>,
    pool: Pool,
}

impl RowBuffer {
    #[inline]
    pub fn set<'a>(&'a mut self, values: impl IntoIterator<Item = Value<'a>>) -> Row<'a> {
        self.values.clear();
        self.values.extend(values.into_iter().map(|value| Value(value.0, PhantomData)));
        &self.values
    }

    /// The same for a buffer that only ever gets lent values, which need no dropping.
    #[inline(always)]
    pub(super) fn lend<'a>(&'a mut self, values: impl Iterator<Item = Value<'a>>) -> Row<'a> {
        // SAFETY: it forgets values, and makes none up.
        unsafe { self.values.set_len(0) };
        self.set(values)
    }

    /// The row of some of the columns of another.
    #[inline]
    pub fn pick<'a>(&'a mut self, row: Row<'a>, columns: &[usize]) -> Row<'a> {
        self.set(columns.iter().map(|&column| row[column].clone()))
    }

    /// The row of what `make` makes of each item.
    #[inline]
    pub(super) fn fill<T>(
        &mut self,
        items: &[T],
        mut make: impl FnMut(&T, &mut Pool) -> OwnedValue,
    ) -> &[OwnedValue] {
        self.values.clear();
        self.values.extend(items.iter().map(|item| make(item, &mut self.pool)));
        &self.values
    }
}
