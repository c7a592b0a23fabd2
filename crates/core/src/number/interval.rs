//! Intervals of floats around exact numbers. They are always wide enough, so they can prove but never refute.
//!
//! Why they are sound: a float operation returns the float nearest to its exact result, so that result lies between the
//! neighbours of what it returns. That holds of an underflow too, whose neighbour is the least float that is not zero. An
//! end stays where it is only if the operation is known to be exact. An overflow gives an interval that says nothing.

use std::ops::{Add, Mul, Neg, Sub};

use num_traits::{Signed, ToPrimitive, Zero};

use super::Fraction;

/// Some values, of which those other than NULL lie between two numbers. If there are none, `low` is above `high`.
/// Infinite ends say nothing, and are what NaN and values that are not numbers get.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub low: f64,
    pub high: f64,
    pub nullable: bool,
}

/// How far one of the server's operations may round its result: by a part of it, and near zero by a fixed amount.
#[derive(Clone, Copy, Debug)]
pub struct Precision {
    pub relative: f64,
    pub absolute: f64,
}

impl Precision {
    /// With a `real`, which keeps 6 digits in a cast to `numeric`. Its least step is 1.4e-45.
    pub const SINGLE: Self = Self { relative: 1e-5, absolute: 2e-45 };

    /// Otherwise. A `double precision` keeps 15 digits in a cast to `numeric`, and a quotient of `numeric`s has 16, or
    /// else 1,000 places.
    pub const DOUBLE: Self = Self { relative: 1e-14, absolute: f64::MIN_POSITIVE };

    /// The most that a result of at most this size is moved.
    pub fn error(self, size: f64) -> f64 {
        ((size * self.relative).next_up() + self.absolute).next_up()
    }
}

/// A sum, or the float next to it toward minus infinity if it was rounded up. The error is exact (Knuth's two-sum).
fn sum_down(one: f64, other: f64) -> f64 {
    let sum = one + other;
    let part = sum - one;
    let error = (one - (sum - part)) + (other - part);
    if error >= 0.0 { sum } else { sum.next_down() }
}

fn sum_up(one: f64, other: f64) -> f64 {
    -sum_down(-one, -other)
}

impl Interval {
    pub const EMPTY: Self = Self { low: f64::INFINITY, high: f64::NEG_INFINITY, nullable: false };
    pub const UNKNOWN: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY, nullable: true };
    /// Anything but NULL.
    pub const NUMBER: Self = Self { nullable: false, ..Self::UNKNOWN };
    pub const NULL: Self = Self { nullable: true, ..Self::EMPTY };
    pub const ZERO: Self = Self { low: 0.0, high: 0.0, nullable: false };

    #[inline]
    pub fn between(low: f64, high: f64) -> Self {
        if low.is_finite() && high.is_finite() { Self { low, high, nullable: false } } else { Self::NUMBER }
    }

    #[inline]
    pub fn point(number: f64) -> Self {
        Self::between(number, number)
    }

    /// Around a number that is not zero, and was rounded once to `near`. A zero there still has the number's sign.
    pub fn around(near: f64) -> Self {
        match near {
            0.0 if near.is_sign_positive() => Self::between(0.0, near.next_up()),
            0.0 => Self::between(near.next_down(), 0.0),
            _ => Self::between(near.next_down(), near.next_up()),
        }
    }

    pub fn of_fraction(fraction: &Fraction) -> Self {
        if fraction.is_zero() {
            return Self::ZERO;
        }
        let near = fraction.to_f64().unwrap_or(f64::NAN);
        Self::around(near.copysign(if fraction.is_negative() { -1.0 } else { 1.0 }))
    }

    pub fn is_empty(self) -> bool {
        self.low > self.high
    }

    pub fn is_finite(self) -> bool {
        self.low.is_finite() && self.high.is_finite()
    }

    pub fn has_zero(self) -> bool {
        self.low <= 0.0 && self.high >= 0.0
    }

    /// The greatest absolute value.
    pub fn size(self) -> f64 {
        self.low.abs().max(self.high.abs())
    }

    /// A typical value, for guesses.
    pub fn middle(self) -> f64 {
        if self.is_finite() { self.low / 2.0 + self.high / 2.0 } else { 1.0 }
    }

    pub fn or_null(self, nullable: bool) -> Self {
        Self { nullable: self.nullable || nullable, ..self }
    }

    pub fn not_null(self) -> Self {
        Self { nullable: false, ..self }
    }

    /// The values of either.
    pub fn hull(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high), ..self }.or_null(other.nullable)
    }

    /// The values of both.
    pub fn within(self, other: Self) -> Self {
        Self {
            low: self.low.max(other.low),
            high: self.high.min(other.high),
            nullable: self.nullable && other.nullable,
        }
    }

    /// With each end moved outward by a fixed amount.
    pub fn widened(self, amount: f64) -> Self {
        if self.is_empty() { self } else { self + Self::between(-amount, amount) }
    }

    /// What these numbers may become when they are rounded. No rounding changes a sign.
    pub fn rounded(self, precision: Precision) -> Self {
        if !self.is_finite() {
            return self;
        }
        let low = sum_down(self.low, -precision.error(self.low.abs()));
        let high = sum_up(self.high, precision.error(self.high.abs()));
        let low = if self.low >= 0.0 { low.max(0.0) } else { low };
        let high = if self.high <= 0.0 { high.min(0.0) } else { high };
        Self::between(low, high).or_null(self.nullable)
    }

    /// The integers in it.
    pub fn whole(self) -> Self {
        Self { low: self.low.ceil(), high: self.high.floor(), ..self }
    }

    /// For a sum that `part` was added to: the sum of the other parts.
    pub fn without(self, part: Self) -> Self {
        Self::between(sum_down(self.low, -part.low), sum_up(self.high, -part.high))
    }

    pub fn absolute(self) -> Self {
        Self::between(self.low.max(-self.high).max(0.0), self.size()).or_null(self.nullable)
    }

    pub fn squared(self) -> Self {
        self.absolute() * self.absolute()
    }

    /// The square roots of the values that are not negative.
    pub fn root(self) -> Self {
        let low = self.low.max(0.0).sqrt().next_down().max(0.0);
        Self::between(low, self.high.max(0.0).sqrt().next_up()).or_null(self.nullable)
    }

    /// The quotients, with NULL for a divisor of zero.
    pub fn divided_by(self, divisor: Self) -> Self {
        if divisor.has_zero() {
            return Self::UNKNOWN;
        }
        self.corners(divisor, |top, bottom| top / bottom)
    }

    /// For a product or a quotient, which is monotone in each operand and so extreme at a corner.
    fn corners(self, other: Self, apply: fn(f64, f64) -> f64) -> Self {
        let mut hull = Self::EMPTY.or_null(self.nullable || other.nullable);
        if !self.is_finite() || !other.is_finite() {
            return hull.hull(Self::NUMBER);
        }
        for left in [self.low, self.high] {
            for right in [other.low, other.high] {
                let is_zero = left == 0.0 || right == 0.0;
                hull = hull.hull(if is_zero { Self::ZERO } else { Self::around(apply(left, right)) });
            }
        }
        hull
    }
}

impl Add for Interval {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self::between(sum_down(self.low, other.low), sum_up(self.high, other.high))
            .or_null(self.nullable || other.nullable)
    }
}

impl Neg for Interval {
    type Output = Self;

    fn neg(self) -> Self {
        Self { low: -self.high, high: -self.low, ..self }
    }
}

impl Sub for Interval {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self + -other
    }
}

impl Mul for Interval {
    type Output = Self;

    fn mul(self, other: Self) -> Self {
        self.corners(other, |one, other| one * other)
    }
}
