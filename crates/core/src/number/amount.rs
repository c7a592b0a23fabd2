//! Exact sums of SQL values.

use std::cmp::Ordering;

use num_bigint::BigInt;
use num_traits::{Float, Pow, ToPrimitive};

use super::{Fraction, Interval};

/// A value, or a sum of values, of one type. Equal amounts have the same number of decimal places too.
#[derive(Clone, Debug, PartialEq)]
pub enum Amount {
    /// An integer that counts units of the last of so many decimal places.
    Decimal(i128, u16),
    /// The same, where that is too large.
    Long(Box<BigInt>, u16),
    Float(f64),
    /// Months, days and microseconds.
    Interval(Box<[i128; 3]>),
}

pub fn ten_to(power: impl Into<u32>) -> BigInt {
    BigInt::from(10).pow(power.into())
}

impl Amount {
    pub const ZERO: Self = Self::Decimal(0, 0);
    pub const ONE: Self = Self::Decimal(1, 0);

    /// The microseconds of a day.
    pub const DAY: i128 = 86_400_000_000;

    pub fn decimal(units: BigInt, scale: u16) -> Self {
        match i128::try_from(&units) {
            Ok(small) => Self::Decimal(small, scale),
            Err(_) => Self::Long(Box::new(units), scale),
        }
    }

    /// Adds `other`. A decimal gets the greater number of places, as in the server. A float is rounded.
    #[inline]
    pub fn add(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Decimal(sum, scale), Self::Decimal(term, same))
                if scale == same && sum.checked_add(*term).is_some() =>
            {
                *sum += term;
            }
            (_, Self::Decimal(0, 0)) => {}
            _ => self.add_unlike(other),
        }
    }

    fn add_unlike(&mut self, other: &Self) {
        match (&mut *self, other) {
            (Self::Float(sum), Self::Float(term)) => *sum += term,
            (Self::Interval(sum), Self::Interval(term)) => {
                sum.iter_mut().zip(**term).for_each(|(sum, term)| *sum += term)
            }
            (Self::Decimal(0, 0), _) => *self = other.clone(),
            _ => {
                let scale = self.places().max(other.places());
                let small = self.small_weight(scale).zip(other.small_weight(scale));
                *self = match small.and_then(|(one, other)| one.checked_add(other)) {
                    Some(sum) => Self::Decimal(sum, scale),
                    None => Self::decimal(self.weight(scale) + other.weight(scale), scale),
                };
            }
        }
    }

    pub fn negated(&self) -> Self {
        match self {
            Self::Decimal(units, scale) if *units != i128::MIN => Self::Decimal(-units, *scale),
            Self::Float(number) => Self::Float(-number),
            Self::Interval(parts) => Self::Interval(Box::new(parts.map(|part| -part))),
            _ => Self::decimal(-self.weight(self.places()), self.places()),
        }
    }

    /// The product of two decimals, which has the places of both.
    pub fn times(&self, other: &Self) -> Self {
        let scale = self.places() + other.places();
        if let (Self::Decimal(one, _), Self::Decimal(other, _)) = (self, other)
            && let Some(product) = one.checked_mul(*other)
        {
            return Self::Decimal(product, scale);
        }
        Self::decimal(self.weight(self.places()) * other.weight(other.places()), scale)
    }

    /// A decimal with so many places. Any beyond those are cut off.
    pub fn rescaled(&self, scale: u16) -> Self {
        match self.places() {
            own if own == scale => self.clone(),
            own if own < scale => Self::decimal(self.weight(scale), scale),
            own => Self::decimal(self.weight(own) / ten_to(own - scale), scale),
        }
    }

    /// The order of two decimals.
    #[inline]
    pub fn compare(&self, other: &Self) -> Ordering {
        let scale = self.places().max(other.places());
        match self.small_weight(scale).zip(other.small_weight(scale)) {
            Some((one, other)) => one.cmp(&other),
            None => self.weight(scale).cmp(&other.weight(scale)),
        }
    }

    /// The floats around a number.
    pub fn bounds(&self) -> Interval {
        match *self {
            Self::Float(number) => Interval::point(number),
            Self::Decimal(0, _) => Interval::point(0.0),
            // Both operands are exact, so the quotient is rounded once.
            Self::Decimal(units, scale @ ..=22) if units.unsigned_abs() < 1 << f64::MANTISSA_DIGITS => {
                let near = units as f64 / 10i128.pow(scale.into()) as f64;
                if scale == 0 { Interval::point(near) } else { Interval::around(near) }
            }
            Self::Interval(_) => Interval::NUMBER,
            _ => Interval::of_fraction(&self.fraction()),
        }
    }

    /// A number as a fraction.
    pub fn fraction(&self) -> Fraction {
        let places = self.places();
        let unit = if matches!(self, Self::Float(_)) { BigInt::from(1) << places } else { ten_to(places) };
        Fraction::new_raw(self.weight(places), unit)
    }

    /// How many places after the point it has: binary ones for a float, else decimal ones.
    #[inline]
    pub fn places(&self) -> u16 {
        match *self {
            Self::Decimal(_, scale) | Self::Long(_, scale) => scale,
            Self::Float(0.0) | Self::Interval(_) => 0,
            Self::Float(number) => {
                let (mantissa, exponent, _) = number.integer_decode();
                (-(exponent + mantissa.trailing_zeros() as i16)).max(0) as u16
            }
        }
    }

    /// Its size, in units of the last of so many `places`, which are at least its own.
    pub fn weight(&self, places: u16) -> BigInt {
        if let Some(small) = self.small_weight(places) {
            return small.into();
        }
        match self {
            Self::Decimal(number, scale) => ten_to(places - scale) * number,
            Self::Long(number, scale) => ten_to(places - scale) * &**number,
            Self::Float(number) => {
                let (mantissa, exponent, sign) = number.integer_decode();
                let size = BigInt::from(mantissa);
                let shift = i32::from(exponent) + i32::from(places);
                (if shift < 0 { size >> -shift } else { size << shift }) * sign
            }
            Self::Interval(parts) => BigInt::from((parts[0] * 30 + parts[1]) * Self::DAY + parts[2]),
        }
    }

    #[inline]
    fn small_weight(&self, places: u16) -> Option<i128> {
        match *self {
            Self::Decimal(units, scale) if scale == places || units == 0 => Some(units),
            Self::Decimal(units, scale) => units.checked_mul(10i128.checked_pow((places - scale).into())?),
            _ => None,
        }
    }

    /// An amount without decimal places, as a small integer.
    pub fn whole(&self) -> Option<i64> {
        if let Self::Decimal(units, 0) = self { units.to_i64() } else { None }
    }
}
