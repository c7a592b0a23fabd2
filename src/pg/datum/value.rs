//! Values and rows as the server holds them.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::Type;
use crate::pg::base::{memory, text};

/// A value of some SQL type, or NULL.
///
/// A value that is passed by reference belongs to the row or the memory context that it came from.
/// To keep one beyond the callback that received it, put its row in `Rows`.
#[derive(Clone, Copy, Debug)]
// Twelve bytes, not sixteen: a circuit may hold one for each cell of a table.
#[repr(C, packed(4))]
pub struct Value {
    pub(in crate::pg) datum: Datum,
    pub(in crate::pg) null: bool,
}

impl Value {
    /// NULL, of any type.
    pub const NULL: Self = Self { datum: Datum::null(), null: true };

    /// The result of a function that returns `void`, and of a trigger that returns no row.
    pub const VOID: Self = Self { datum: Datum::null(), null: false };

    #[inline]
    pub(in crate::pg) fn new(datum: impl Into<Datum>) -> Self {
        Self { datum: datum.into(), null: false }
    }

    /// Whether this is NULL.
    #[inline]
    pub fn is_null(self) -> bool {
        self.null
    }

    #[inline]
    fn present(self) -> Option<Datum> {
        (!self.null).then_some(self.datum)
    }

    /// Whether this `boolean` is true.
    #[inline]
    pub fn is_true(self) -> bool {
        !self.null && self.datum.value() as u8 != 0
    }

    /// This `integer`.
    #[inline]
    pub fn int4(self) -> Option<i32> {
        self.present().map(|datum| datum.value() as i32)
    }

    /// This `bigint`.
    #[inline]
    pub fn int8(self) -> Option<i64> {
        self.present().map(|datum| datum.value() as i64)
    }

    /// This `oid`, `regclass` or `regrole`.
    #[inline]
    pub fn oid(self) -> Option<Oid> {
        self.present().map(|datum| Oid::from(datum.value() as u32))
    }

    /// This `tid`, as its block and offset in the low 48 bits.
    #[inline]
    pub fn tid(self) -> Option<u64> {
        // SAFETY: a tid is three 16-bit numbers, passed by reference.
        let [high, low, offset] = unsafe { self.present()?.cast_mut_ptr::<[u16; 3]>().read_unaligned() };
        Some(u64::from(high) << 32 | u64::from(low) << 16 | u64::from(offset))
    }

    /// The `tid` that `tid` would give this number for.
    pub fn from_tid(tid: u64) -> Self {
        Self::new(memory::array(&[(tid >> 32) as u16, (tid >> 16) as u16, tid as u16]))
    }

    /// The bytes of this value of variable length, without its header, detoasted.
    #[inline]
    pub(in crate::pg) fn bytes<'a>(self) -> &'a [u8] {
        // SAFETY: the value is a varlena that is not NULL, and it is plain once detoasted.
        unsafe {
            let mut value = self.datum.cast_mut_ptr::<pg_sys::varlena>();
            if pgrx::varatt_is_1b_e(value) || (pgrx::varatt_is_4b(value) && !pgrx::varatt_is_4b_u(value)) {
                value = pg_sys::pg_detoast_datum_packed(value);
            }
            pgrx::varlena_to_byte_slice(value)
        }
    }

    /// A value of variable length with these contents.
    pub(in crate::pg) fn from_bytes(bytes: &[u8]) -> Self {
        // SAFETY: text is the plain varlena: a header, then the bytes.
        Self::new(unsafe { pg_sys::cstring_to_text_with_len(bytes.as_ptr().cast(), bytes.len() as c_int) })
    }

    /// A `bytea`.
    pub fn from_bytea(bytes: &[u8]) -> Self {
        Self::from_bytes(bytes)
    }

    /// Hands `read` the contents of this `bytea`, which is not NULL.
    pub fn with_bytea<T>(self, read: impl FnOnce(&[u8]) -> T) -> T {
        read(self.bytes())
    }

    /// This `text`.
    pub fn text(self) -> Option<String> {
        (!self.null).then(|| text::from_bytes(self.bytes()))
    }

    /// The elements of this array, of any number of dimensions.
    pub fn elements(self) -> Option<Vec<Self>> {
        // SAFETY: the value is an array, which names its own element type.
        unsafe {
            let array = pg_sys::pg_detoast_datum(self.present()?.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
            let ty = Type::of((*array).elemtype).entry(0);
            let (mut values, mut nulls, mut count) = (null_mut(), null_mut(), 0);
            let (length, by_value, align) = (ty.typlen.into(), ty.typbyval, ty.typalign);
            pg_sys::deconstruct_array(
                array,
                (*array).elemtype,
                length,
                by_value,
                align,
                &mut values,
                &mut nulls,
                &mut count,
            );
            Some(Row::new(values, nulls, count as usize).values().collect())
        }
    }

    /// An array of `elements` of type `ty`, none of them NULL.
    pub fn array(ty: Type, elements: impl IntoIterator<Item = Self>) -> Self {
        let mut datums: Vec<Datum> = elements.into_iter().map(|element| element.datum).collect();
        let entry = ty.entry(0);
        let (length, by_value, align) = (entry.typlen.into(), entry.typbyval, entry.typalign);
        // SAFETY: the count and the storage are those of the elements.
        Self::new(unsafe {
            pg_sys::construct_array(
                datums.as_mut_ptr(),
                datums.len() as c_int,
                ty.oid,
                length,
                by_value,
                align,
            )
        })
    }

    /// Reads a value of type `ty` from its text form.
    pub fn parse(ty: Type, input: &str) -> Self {
        let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: an input function takes any C string.
        unsafe {
            pg_sys::getTypeInputInfo(ty.oid, &mut function, &mut parameter);
            Self::new(pg_sys::OidInputFunctionCall(function, text::to_server(input), parameter, ty.modifier))
        }
    }

    /// The text form of this value of type `ty`.
    pub fn print(self, ty: Type) -> Option<String> {
        let (mut function, mut variable) = (Oid::INVALID, false);
        // SAFETY: the value is of that type.
        unsafe {
            pg_sys::getTypeOutputInfo(ty.oid, &mut function, &mut variable);
            Some(text::from_server(pg_sys::OidOutputFunctionCall(function, self.present()?)))
        }
    }
}

macro_rules! by_value {
    ($($rust:ty),*) => {$(
        impl From<$rust> for Value {
            #[inline]
            fn from(value: $rust) -> Self {
                Self::new(value)
            }
        }
    )*};
}

by_value!(bool, i32, i64, Oid);

impl From<&str> for Value {
    fn from(value: &str) -> Self {
        Self::from_bytes(&text::to_bytes(value))
    }
}

impl<T: Into<Self>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::NULL, Into::into)
    }
}

/// A borrowed row of values.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub(in crate::pg) datums: &'a [Datum],
    pub(in crate::pg) nulls: &'a [bool],
}

impl<'a> Row<'a> {
    /// The row without columns.
    pub const EMPTY: Self = Self { datums: &[], nulls: &[] };

    /// # Safety
    /// Both arrays have `count` entries and outlive the row.
    #[inline]
    pub(in crate::pg) unsafe fn new(datums: *const Datum, nulls: *const bool, count: usize) -> Self {
        if count == 0 {
            return Self::EMPTY;
        }
        // SAFETY: the caller's promise.
        unsafe {
            Self {
                datums: std::slice::from_raw_parts(datums, count),
                nulls: std::slice::from_raw_parts(nulls, count),
            }
        }
    }

    /// The number of columns.
    #[inline]
    pub fn width(self) -> usize {
        self.datums.len()
    }

    /// The value in a column, counted from zero.
    #[inline]
    pub fn get(self, column: usize) -> Value {
        Value { datum: self.datums[column], null: self.nulls[column] }
    }

    /// Some adjacent columns.
    #[inline]
    pub fn slice(self, columns: std::ops::Range<usize>) -> Self {
        Self { datums: &self.datums[columns.clone()], nulls: &self.nulls[columns] }
    }

    /// Whether any column is NULL.
    #[inline]
    pub fn has_null(self) -> bool {
        self.nulls.iter().any(|&null| null)
    }

    /// The values, in order.
    #[inline]
    pub fn values(self) -> impl Iterator<Item = Value> + 'a {
        self.datums.iter().zip(self.nulls).map(|(&datum, &null)| Value { datum, null })
    }
}

/// A row being put together. It holds the values, not the memory that they point to.
#[derive(Clone, Default)]
pub struct RowBuffer {
    datums: Vec<Datum>,
    nulls: Vec<bool>,
}

impl RowBuffer {
    /// Makes it empty.
    #[inline]
    pub fn clear(&mut self) {
        self.datums.clear();
        self.nulls.clear();
    }

    /// Adds a column.
    #[inline]
    pub fn push(&mut self, value: Value) {
        self.datums.push(value.datum);
        self.nulls.push(value.null);
    }

    /// Replaces the columns, and returns the row.
    #[inline]
    pub fn set(&mut self, values: impl IntoIterator<Item = Value>) -> Row<'_> {
        self.clear();
        values.into_iter().for_each(|value| self.push(value));
        self.row()
    }

    /// The row so far.
    #[inline]
    pub fn row(&self) -> Row<'_> {
        Row { datums: &self.datums, nulls: &self.nulls }
    }
}

impl FromIterator<Value> for RowBuffer {
    fn from_iter<I: IntoIterator<Item = Value>>(values: I) -> Self {
        let mut buffer = Self::default();
        buffer.set(values);
        buffer
    }
}
