//! Values as numbers. A `numeric` is read from its stored form, which `pg_upgrade` keeps from ever changing.

use pgrx::pg_sys;

use super::pool::Pool;
use super::tag::Tag;
use crate::{Kind, OwnedValue, Storage, Type, Value};

/// Integers up to this size are exact as a `f64`.
const EXACT: f64 = (1u64 << 53) as f64;

#[derive(Clone, Copy)]
pub enum Numeric<'a> {
    /// `NaN` or an infinity, by the header that tells them apart.
    Special(u16),
    /// The sum of `digit[i] × 10000^(weight − i)`.
    Finite {
        negative: bool,
        /// The place of the first digit.
        weight: i16,
        /// The number of decimal places that it is printed with.
        scale: u16,
        /// Two bytes for each digit, in the machine's order. Neither the first nor the last is zero.
        digits: &'a [u8],
    },
}

impl<'a> Numeric<'a> {
    /// Hands a `numeric` to `read`, unless it is NULL.
    #[inline]
    pub fn read<T>(value: &Value, read: impl FnOnce(Numeric) -> T) -> Option<T> {
        value.bytes(Tag::NUMERIC).map(|bytes| read(Numeric::parse(&bytes)))
    }

    /// Its size to at least 14 digits, and whether that is exact.
    fn approximate(self) -> Option<(f64, bool)> {
        let Self::Finite { negative, weight: weight @ -12..=12, digits, .. } = self else { return None };
        let first = digits.chunks_exact(2).take(5);
        let shift = i32::from(weight) + 1 - first.len() as i32;
        let leading =
            first.fold(0.0, |sum, pair| sum * 1e4 + f64::from(u16::from_ne_bytes([pair[0], pair[1]])));
        let size = leading * 1e4f64.powi(shift);
        Some((if negative { -size } else { size }, shift >= 0 && size < EXACT))
    }

    #[inline]
    fn parse(bytes: &'a [u8]) -> Self {
        let word = |at: usize| u16::from_ne_bytes([bytes[at], bytes[at + 1]]);
        let header = word(0);
        match header & 0xC000 {
            0xC000 => Self::Special(header & 0xF000),
            0x8000 => Self::Finite {
                negative: header & 0x2000 != 0,
                weight: (header << 9) as i16 >> 9,
                scale: (header & 0x1F80) >> 7,
                digits: &bytes[2..],
            },
            sign => Self::Finite {
                negative: sign != 0,
                weight: word(2) as i16,
                scale: header & 0x3FFF,
                digits: &bytes[4..],
            },
        }
    }
}

impl OwnedValue {
    /// The `numeric` of so many units of the last of `scale` decimal places, stored just as the server would store it.
    pub fn from_decimal(units: i128, scale: u16) -> Self {
        const MAX_SHORT_SCALE: u16 = 63;
        let padding = (4 - scale % 4) % 4;
        let size = u64::try_from(units.unsigned_abs()).ok().filter(|_| scale <= MAX_SHORT_SCALE);
        let Some(size) = size else { return Self::parse(Type::NUMERIC, &format!("{units}e-{scale}")) };
        // A header and six digits hold any such number. They are written from the end.
        let mut words = [0u16; 7];
        let last_digit = 10u64.pow(4 - u32::from(padding));
        words[6] = (size % last_digit) as u16 * 10u16.pow(padding.into());
        let (mut first, mut rest) = (6, size / last_digit);
        while rest > 0 {
            first -= 1;
            words[first] = (rest % 10_000) as u16;
            rest /= 10_000;
        }
        let end = words.iter().rposition(|&digit| digit != 0).map_or(first, |last| last + 1);
        let weight = if size == 0 { 0 } else { 6 - first as i16 - ((scale + padding) / 4) as i16 };
        words[first - 1] = 0x8000 | u16::from(units < 0) << 13 | scale << 7 | weight as u16 & 0x7F;
        let bytes = words.map(u16::to_ne_bytes);
        // SAFETY: that is the short form of a `numeric`, without zeros at either end.
        unsafe { Pool::default().put(Tag::NUMERIC, bytes[first - 1..end].as_flattened()) }
    }
}

impl Storage {
    /// The value of an integer type, or of `numeric`, that is this number.
    pub fn whole(self, number: i64) -> OwnedValue {
        match self.kind {
            Kind::Int8 => number.into(),
            Kind::Int4 => (number as i32).into(),
            Kind::Numeric => Value::from_decimal(number.into(), 0),
            _ => Value::parse(Type::of(self.ty.base()), &number.to_string()),
        }
    }

    /// Two numbers around a value, in the type's own order. They are the same only if they are exact. `None` for a
    /// type that is not ordered as numbers are, and for NULL, NaN and the infinities.
    #[inline]
    pub fn enclose(self, value: &Value) -> Option<(f64, f64)> {
        let is_time = || {
            [pg_sys::DATEOID, pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID]
                .iter()
                .any(|&oid| self.tag.is(oid))
        };
        let (near, is_exact) = match self.kind {
            Kind::Float4 => (value.float4()?.into(), true),
            Kind::Float8 => (value.float8()?, true),
            Kind::Numeric => Numeric::read(value, |numeric| numeric.approximate())??,
            _ if self.is_integer() || is_time() => {
                let near = value.datum(self.tag)?.value() as i64 as f64;
                (near, near.abs() < EXACT)
            }
            _ => return None,
        };
        let error = if is_exact { 0.0 } else { near.abs() * 1e-13 };
        near.is_finite().then_some((near - error, near + error))
    }
}
