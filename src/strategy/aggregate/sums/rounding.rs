//! How the server rounds an average of exact numbers.
//!
//! It gives a quotient about 16 significant digits, but the exact number depends on the first digits of the
//! sum and the count, and is never below the sum's decimal places. So two repairs with one mean may
//! return values that differ in the last digits, and a comparison may be able to tell.

use std::ops::RangeInclusive;

use num_bigint::BigInt;
use num_traits::{Pow, Signed, Zero};

use super::cut::Fraction;

/// The base in which the server counts digits.
const BASE: u64 = 10_000;

/// The averages that one group can have. A `Fraction` is in units of the last of so many `places`.
pub(super) struct Means {
    pub places: u16,
    /// The decimal places that the sum may have.
    pub scales: Vec<u16>,
    pub counts: RangeInclusive<u64>,
}

fn ten_to(power: impl Into<u32>) -> BigInt {
    BigInt::from(10).pow(power.into())
}

impl Means {
    /// The decimal places to which a mean at or next to this one may be rounded, ascending.
    pub fn roundings(&self, (weight, divisor): &Fraction) -> Vec<u16> {
        const SHIFT: u16 = 40;
        if weight.is_zero() {
            return Vec::new();
        }
        let digits = (weight.abs() * ten_to(SHIFT) / divisor).to_string();
        let exponent = digits.len() as i32 - 1 - i32::from(SHIFT) - i32::from(self.places);
        // The server takes the quotient to be a digit shorter when the two first digits are the same.
        let (least, most) = (*self.counts.start(), *self.counts.end());
        let first = if least.ilog(BASE) == most.ilog(BASE) { least / BASE.pow(least.ilog(BASE)) } else { 1 };
        let leading = format!("{digits}000000000")[..9].parse::<u64>().unwrap_or(0);
        let may_tie = exponent % 4 == 0 && leading * first <= 100_000_000 * (first + 1);
        let significant = (0..=i32::from(may_tie)).map(|less| 16 - 4 * (exponent.div_euclid(4) - less));
        let mut all: Vec<u16> = significant
            .flat_map(|places| {
                self.scales.iter().map(move |&scale| places.max(scale.into()).min(1000) as u16)
            })
            .collect();
        all.sort_unstable();
        all.dedup();
        all
    }

    /// How far rounding may move a mean of about this weight, if that is as much as a unit.
    pub fn error(&self, near: &BigInt) -> BigInt {
        let coarsest = self.roundings(&(near.clone(), 1)).first().copied();
        coarsest
            .filter(|&places| places < self.places)
            .map_or(BigInt::zero(), |places| ten_to(self.places - places))
    }

    /// The mean in units of the last of so many decimal `places`, with halves away from zero.
    pub fn rounded(&self, (weight, divisor): &Fraction, places: u16) -> BigInt {
        let divisor = ten_to(self.places) * divisor;
        (weight.abs() * ten_to(places) * 2 + &divisor) / (divisor * 2) * weight.signum()
    }

    /// The counts that can give this mean, unless another mean may be as near to it as its roundings to so
    /// many `places` are.
    pub fn counts_of(&self, &(_, divisor): &Fraction, places: u16) -> Option<impl Iterator<Item = u64>> {
        let (least, most) = (*self.counts.start(), *self.counts.end());
        let is_alone = ten_to(places) > ten_to(self.places) * divisor * most * 2;
        is_alone.then(|| (least.next_multiple_of(divisor)..=most).step_by(divisor as usize))
    }
}
