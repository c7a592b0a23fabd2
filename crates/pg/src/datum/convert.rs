//! Values of particular types: reading them as Rust's, and making them. A reader gives `None` for NULL.

use std::borrow::Cow;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid};

use super::pool::Pool;
use super::tag::Tag;
use crate::base::text;
use crate::{OwnedValue, Type, Value};

/// The types whose values are stored as integers that sort as they do.
pub(super) const COUNTED: [Oid; 7] = {
    use pg_sys::{DATEOID, INT2OID, INT4OID, INT8OID, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID};
    [INT2OID, INT4OID, INT8OID, DATEOID, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID]
};

/// One end of a range that is not empty.
pub struct RangeEnd {
    /// NULL where the range has no end.
    pub value: OwnedValue,
    /// Whether the value itself is in the range.
    pub inclusive: bool,
}

/// Takes apart ranges that are all of one type. It looks that up at the first.
#[derive(Default)]
pub struct RangeReader(Option<(*mut pg_sys::TypeCacheEntry, Tag, Tag)>);

impl RangeReader {
    /// The lower and the upper end, unless the range is NULL or empty.
    pub fn ends(&mut self, range: &Value) -> Option<[RangeEnd; 2]> {
        let look_up = || {
            let entry = range.tag().ty().entry(pg_sys::TYPECACHE_RANGE_INFO);
            // SAFETY: the server never frees an entry of the type cache.
            let bound = unsafe { entry.rngelemtype.as_ref() }.expect("only a range has ends").type_id;
            (&raw mut *entry, range.tag(), Tag::of(Type::of(bound)))
        };
        let (entry, tag, bound) = (!range.is_null()).then(|| *self.0.get_or_insert_with(look_up))?;
        let ([mut lower, mut upper], mut empty) = ([pg_sys::RangeBound::default(); 2], false);
        // SAFETY: the value is a range of the entry's type, so its bounds have that tag.
        unsafe {
            let range = pg_sys::pg_detoast_datum(range.datum(tag)?.cast_mut_ptr()).cast();
            pg_sys::range_deserialize(entry, range, &mut lower, &mut upper, &mut empty);
            let end = |end: pg_sys::RangeBound| RangeEnd {
                value: Value::copied(bound, end.val, end.infinite),
                inclusive: end.inclusive,
            };
            (!empty).then(|| [end(lower), end(upper)])
        }
    }
}

macro_rules! words {
    ($($reader:ident: $rust:ty = $tag:ident, $read:expr, $write:expr;)*) => {$(
        impl Value<'_> {
            #[doc = concat!("This value of type `", stringify!($reader), "`.")]
            #[inline]
            pub fn $reader(&self) -> Option<$rust> {
                self.datum(Tag::$tag).map(Datum::value).map($read)
            }
        }

        impl From<$rust> for Value<'_> {
            #[inline]
            fn from(value: $rust) -> Self {
                Value::word(Tag::$tag, $write(value))
            }
        }
    )*};
}

words! {
    boolean: bool = BOOL, |word| word as u8 != 0, Datum::from;
    int2: i16 = INT2, |word| word as i16, Datum::from;
    int4: i32 = INT4, |word| word as i32, Datum::from;
    int8: i64 = INT8, |word| word as i64, Datum::from;
    oid: Oid = OID, |word| Oid::from(word as u32), Datum::from;
    float4: f32 = FLOAT4, |word| f32::from_bits(word as u32), |number: f32| number.to_bits() as i32;
    float8: f64 = FLOAT8, |word| f64::from_bits(word as u64), f64::to_bits;
}

impl From<&str> for Value<'_> {
    fn from(value: &str) -> Self {
        // SAFETY: `to_bytes` gives text in the database's encoding.
        unsafe { Pool::default().put(Tag::TEXT, &text::to_bytes(value)) }
    }
}

impl<T: Into<Self>> From<Option<T>> for Value<'_> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Value::NULL, Into::into)
    }
}

/// A `tid` as its block and offset, in the low 48 bits.
#[inline]
pub(crate) fn tid_number(tid: pg_sys::ItemPointerData) -> u64 {
    u64::from(tid.ip_blkid.bi_hi) << 32 | u64::from(tid.ip_blkid.bi_lo) << 16 | u64::from(tid.ip_posid)
}

impl Value<'_> {
    #[inline]
    pub fn is_true(&self) -> bool {
        self.boolean() == Some(true)
    }

    /// This `money`, in its smallest unit.
    pub fn money(&self) -> Option<i64> {
        self.datum(Tag::MONEY).map(|datum| datum.value() as i64)
    }

    /// A value of a type that `is_counted`, as the number that gives its order.
    #[inline]
    pub fn count(&self) -> Option<i64> {
        (!self.is_null()).then(|| assert!(COUNTED.iter().any(|&ty| self.tag().is(ty))))?;
        Some(self.pointer().addr() as i64)
    }

    /// This `tid`, as its block and offset in the low 48 bits.
    #[inline]
    pub fn tid(&self) -> Option<u64> {
        // SAFETY: a tid is passed by reference.
        Some(tid_number(unsafe {
            self.datum(Tag::TID)?.cast_mut_ptr::<pg_sys::ItemPointerData>().read_unaligned()
        }))
    }

    /// The months, days and microseconds of this `interval`.
    pub fn interval(&self) -> Option<(i32, i32, i64)> {
        // SAFETY: an interval is passed by reference.
        let parts = unsafe { self.datum(Tag::INTERVAL)?.cast_mut_ptr::<pg_sys::Interval>().read_unaligned() };
        Some((parts.month, parts.day, parts.time))
    }

    pub fn bytea(&self) -> Option<Cow<'_, [u8]>> {
        self.bytes(Tag::BYTEA)
    }

    pub fn text(&self) -> Option<String> {
        self.bytes(Tag::TEXT).map(|bytes| text::from_bytes(&bytes))
    }

    pub fn cstring(&self) -> Option<String> {
        // SAFETY: the value is a C string.
        self.datum(Tag::CSTRING).map(|datum| unsafe { text::from_server(datum.cast_mut_ptr()) })
    }

    /// The text form of this value of type `ty`.
    pub fn print(&self, ty: Type) -> Option<String> {
        let (datum, mut function, mut variable) = (self.datum(Tag::of(ty))?, Oid::INVALID, false);
        // SAFETY: the value is of that type.
        unsafe {
            pg_sys::getTypeOutputInfo(ty.oid, &mut function, &mut variable);
            Some(text::from_server(pg_sys::OidOutputFunctionCall(function, datum)))
        }
    }

    /// The elements of this array, of any number of dimensions. NULL has none.
    pub fn elements(&self) -> Vec<OwnedValue> {
        if self.is_null() {
            return Vec::new();
        }
        let ty = self.tag().ty().element().expect("only an array has elements");
        let (entry, tag) = (ty.entry(0), Tag::of(ty));
        let (length, by_value, align) = (entry.typlen.into(), entry.typbyval, entry.typalign);
        let (mut datums, mut nulls, mut count) = (null_mut(), null_mut(), 0);
        // SAFETY: the value is an array of that type, and gives so many elements.
        unsafe {
            let array = pg_sys::pg_detoast_datum(self.pointer().cast()).cast();
            pg_sys::deconstruct_array(
                array,
                ty.oid,
                length,
                by_value,
                align,
                &mut datums,
                &mut nulls,
                &mut count,
            );
            (0..count as usize).map(|at| Value::copied(tag, *datums.add(at), *nulls.add(at))).collect()
        }
    }

    /// This `numeric` divided by another, or this `interval` by a `double precision`, as `avg` divides.
    pub fn quotient(&self, divisor: &Value) -> OwnedValue {
        let (function, tag, by) = match self.tag() {
            Tag::INTERVAL => (pg_sys::F_INTERVAL_DIV, Tag::INTERVAL, Tag::FLOAT8),
            _ => (pg_sys::F_NUMERIC_DIV, Tag::NUMERIC, Tag::NUMERIC),
        };
        // SAFETY: the values are of the function's types, and not NULL.
        self.datum(tag).zip(divisor.datum(by)).map_or(Value::NULL, |(top, bottom)| unsafe {
            Value::copied(
                tag,
                pg_sys::OidFunctionCall2Coll(function.into(), Oid::INVALID, top, bottom),
                false,
            )
        })
    }
}

impl OwnedValue {
    /// So many of the smallest unit of `money`.
    pub fn from_money(units: i64) -> Self {
        Self::word(Tag::MONEY, units)
    }

    /// The `tid` that `tid` would give this number for.
    pub fn from_tid(tid: u64) -> Self {
        let parts = [32, 16, 0].map(|shift| ((tid >> shift) as u16).to_ne_bytes());
        // SAFETY: a tid is any three 16-bit numbers.
        unsafe { Pool::default().put(Tag::TID, parts.as_flattened()) }
    }

    pub fn from_interval(month: i32, day: i32, time: i64) -> Self {
        // SAFETY: an interval is passed by reference.
        unsafe {
            Self::copied(Tag::INTERVAL, std::ptr::from_ref(&pg_sys::Interval { time, day, month }), false)
        }
    }

    pub fn from_bytea(bytes: &[u8]) -> Self {
        // SAFETY: any bytes are one.
        unsafe { Pool::default().put(Tag::BYTEA, bytes) }
    }

    pub fn from_cstring(string: &str) -> Self {
        // SAFETY: it is terminated.
        unsafe { Self::copied(Tag::CSTRING, text::to_server(string), false) }
    }

    /// Reads a value of type `ty` from its text form.
    pub fn parse(ty: Type, input: &str) -> Self {
        let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: an input function takes any C string, and returns a value of its type.
        unsafe {
            pg_sys::getTypeInputInfo(ty.oid, &mut function, &mut parameter);
            let datum =
                pg_sys::OidInputFunctionCall(function, text::to_server(input), parameter, ty.modifier);
            Self::copied(Tag::of(ty), datum, false)
        }
    }

    /// What `ARRAY(…)` makes of values of type `ty`, which may be NULL or arrays.
    pub fn array<'a>(ty: Type, values: impl IntoIterator<Item = impl Into<Value<'a>>>) -> Self {
        let (values, tag): (Vec<Value>, _) = (values.into_iter().map(Into::into).collect(), Tag::of(ty));
        // SAFETY: the values are of that type. The server copies them, and frees its state at the end.
        unsafe {
            let context = pg_sys::CurrentMemoryContext;
            let state =
                values.iter().fold(pg_sys::initArrayResultAny(ty.oid, context, true), |state, value| {
                    let (datum, null) = value.nullable(tag);
                    pg_sys::accumArrayResultAny(state, datum, null, ty.oid, context)
                });
            let result = Tag::of(Type::of(pg_sys::get_promoted_array_type(ty.oid)));
            Self::copied(result, pg_sys::makeArrayResultAny(state, context, true), false)
        }
    }
}
