//! Copies of values that outlive the row that they came in, and can be read without another copy.

use std::ffi::CStr;

use pgrx::pg_sys;

use super::numeric::Numeric;
use super::rows::Layout;
use crate::pg::base::memory;
use crate::pg::{Kind, Type, Value};

const WORD: usize = size_of::<u64>();

/// A pool's chunks double in size, between so many words.
const CHUNK_WORDS: std::ops::RangeInclusive<usize> = 32..=1 << 16;

/// Integers up to this size are exact as a `f64`.
const EXACT: f64 = (1u64 << 53) as f64;

impl Type {
    /// `double precision`.
    pub const FLOAT8: Self = Self::of(pg_sys::FLOAT8OID);
}

/// What is needed of a type for each of its values, looked up once.
#[derive(Clone, Copy)]
pub struct Storage {
    /// The type.
    pub ty: Type,
    /// Its kind.
    pub kind: Kind,
    layout: Layout,
    /// The kind of number whose order its values have, if any.
    number: Option<Kind>,
}

impl Storage {
    /// Looks a type up.
    pub fn of(ty: Type) -> Self {
        let number = match (ty.kind(), ty.base()) {
            (_, pg_sys::DATEOID) => Some(Kind::Int4),
            (_, pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID) => Some(Kind::Int8),
            (kind @ (Kind::Numeric | Kind::Float4 | Kind::Float8), _) => Some(kind),
            (kind, _) => ty.is_integer().then_some(kind),
        };
        Self { ty, kind: ty.kind(), layout: Layout::of(ty), number }
    }

    /// Whether this is `smallint`, `integer` or `bigint`.
    pub fn is_integer(self) -> bool {
        matches!(self.kind, Kind::Int2 | Kind::Int4 | Kind::Int8)
    }

    /// Whether two values are both NULL, or have the same bytes.
    pub fn are_identical(self, one: Value, other: Value) -> bool {
        match self.layout {
            _ if one.null || other.null => one.null == other.null,
            Layout::ByValue(length) => {
                (one.datum.value() ^ other.datum.value()) << (8 * (WORD - length)) == 0
            }
            _ => self.contents(one) == self.contents(other),
        }
    }

    /// A copy of a value in the current memory context.
    pub fn copy(self, value: Value) -> Value {
        match self.layout {
            _ if value.null => value,
            Layout::ByValue(_) => value,
            Layout::Variable => Value::from_bytes(self.contents(value)),
            _ => Value::new(memory::array(self.contents(value))),
        }
    }

    /// The value of an integer type, or of `numeric`, that is this number.
    pub fn whole(self, number: i64) -> Value {
        match self.kind {
            Kind::Int8 => number.into(),
            Kind::Int4 => (number as i32).into(),
            _ => Value::parse(Type::of(self.ty.base()), &number.to_string()),
        }
    }

    /// The bytes of a value that is passed by reference and is not NULL, without any header.
    fn contents<'a>(self, value: Value) -> &'a [u8] {
        // SAFETY: the value has this layout.
        unsafe {
            match self.layout {
                Layout::Variable => value.bytes(),
                Layout::Fixed(length) => std::slice::from_raw_parts(value.datum.cast_mut_ptr(), length),
                _ => CStr::from_ptr(value.datum.cast_mut_ptr()).to_bytes_with_nul(),
            }
        }
    }

    /// Two numbers around a value that is not NULL, in the type's own order. They are the same only if
    /// they are exact. `None` for a type that is not ordered as numbers are, and for NaN and the infinities.
    #[inline]
    pub fn enclose(self, value: Value) -> Option<(f64, f64)> {
        let word = value.datum.value();
        let (near, is_exact) = match self.number? {
            Kind::Int2 => (f64::from(word as i16), true),
            Kind::Int4 => (f64::from(word as i32), true),
            Kind::Int8 => (word as i64 as f64, (word as i64 as f64).abs() < EXACT),
            Kind::Float4 => (f32::from_bits(word as u32).into(), true),
            Kind::Float8 => (f64::from_bits(word as u64), true),
            _ => approximate(Numeric::read(value))?,
        };
        let error = if is_exact { 0.0 } else { near.abs() * 1e-13 };
        near.is_finite().then_some((near - error, near + error))
    }
}

/// A `numeric` to at least 14 digits, and whether that is exact.
fn approximate(numeric: Numeric) -> Option<(f64, bool)> {
    let Numeric::Finite { negative, weight: weight @ -12..=12, digits, .. } = numeric else { return None };
    let first = digits.chunks_exact(2).take(5);
    let shift = i32::from(weight) + 1 - first.len() as i32;
    let leading = first.fold(0.0, |sum, pair| sum * 1e4 + f64::from(u16::from_ne_bytes([pair[0], pair[1]])));
    let size = leading * 1e4f64.powi(shift);
    Some((if negative { -size } else { size }, shift >= 0 && size < EXACT))
}

/// Memory for values, in Rust's heap. They live until the pool is dropped or cut back.
#[derive(Default)]
pub struct Pool {
    /// None grows beyond the capacity that it starts with, so none moves.
    chunks: Vec<Vec<u64>>,
}

/// How full a pool was.
#[derive(Clone, Copy)]
pub struct PoolMark(usize, usize);

impl Pool {
    /// A copy of a value, detoasted.
    #[inline]
    pub fn keep(&mut self, value: Value, storage: Storage) -> Value {
        if value.null || matches!(storage.layout, Layout::ByValue(_)) {
            value
        } else {
            self.copy(value, storage)
        }
    }

    fn copy(&mut self, value: Value, storage: Storage) -> Value {
        let bytes = storage.contents(value);
        let header = if matches!(storage.layout, Layout::Variable) { pg_sys::VARHDRSZ } else { 0 };
        let words = (header + bytes.len()).div_ceil(WORD);
        if self.chunks.last().is_none_or(|chunk| chunk.capacity() - chunk.len() < words) {
            let doubled = self.chunks.last().map_or(0, |chunk| 2 * chunk.capacity());
            self.chunks
                .push(Vec::with_capacity(doubled.clamp(*CHUNK_WORDS.start(), *CHUNK_WORDS.end()).max(words)));
        }
        let chunk = self.chunks.last_mut().expect("there is a chunk with room");
        let start = chunk.len();
        chunk.resize(start + words, 0);
        // SAFETY: the new words have room for the header and the bytes, and are aligned for any type.
        unsafe {
            let place = chunk.as_mut_ptr().add(start).cast::<u8>();
            place.add(header).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            if header > 0 {
                pgrx::set_varsize_4b(place.cast(), (header + bytes.len()) as i32);
            }
            Value::new(place)
        }
    }

    /// How full it is now.
    pub fn mark(&self) -> PoolMark {
        PoolMark(self.chunks.len(), self.chunks.last().map_or(0, Vec::len))
    }

    /// Frees the values that were kept since `mark`.
    pub fn cut_back(&mut self, PoolMark(chunks, words): PoolMark) {
        self.chunks.truncate(chunks);
        self.chunks.last_mut().into_iter().for_each(|chunk| chunk.truncate(words));
    }
}

impl Value {
    /// What `ARRAY(…)` makes of a subquery's values, which are of type `ty` and may be NULL or arrays.
    pub fn collect_array(ty: Type, values: impl Iterator<Item = Self>) -> Self {
        // SAFETY: the values are of that type, and all is made in the current memory context.
        unsafe {
            let context = pg_sys::CurrentMemoryContext;
            let state = values.fold(pg_sys::initArrayResultAny(ty.oid, context, true), |state, value| {
                pg_sys::accumArrayResultAny(state, value.datum, value.null, ty.oid, context)
            });
            Self::new(pg_sys::makeArrayResultAny(state, context, true))
        }
    }
}
