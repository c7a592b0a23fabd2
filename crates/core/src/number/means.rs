//! The averages that one group can have, and how the server may round them.

use std::ops::RangeInclusive;

use num_bigint::BigInt;
use num_traits::{ToPrimitive, Zero};

use super::{Amount, Fraction, Interval, division, ten_to};

/// Each mean is a fraction in units of the last of so many `places`.
pub struct Means {
    pub places: u16,
    /// The decimal places that the sum may have.
    pub scales: Vec<u16>,
    pub counts: RangeInclusive<u64>,
}

impl Means {
    fn size(&self, mean: &Fraction) -> Fraction {
        Fraction::new_raw(mean.numer().clone(), mean.denom() * ten_to(self.places))
    }

    /// The decimal places to which a mean at or next to this one may be rounded, ascending.
    pub fn roundings(&self, mean: &Fraction) -> Vec<u16> {
        let counts = Interval::between(*self.counts.start() as f64, *self.counts.end() as f64);
        division::roundings(&self.size(mean), counts, &self.scales)
    }

    /// How far rounding may move a mean of about this weight, if that is as much as a unit.
    pub fn error(&self, near: &BigInt) -> BigInt {
        match self.roundings(&near.clone().into()).first() {
            Some(&coarsest) if coarsest < self.places => ten_to(self.places - coarsest),
            _ => BigInt::zero(),
        }
    }

    pub fn rounded(&self, mean: &Fraction, places: u16) -> Amount {
        division::rounded(&self.size(mean), places)
    }

    /// The counts that can give this mean, unless another mean may be as near to it as its roundings to so
    /// many `places` are.
    pub fn counts_of(&self, mean: &Fraction, places: u16) -> Option<impl Iterator<Item = u64>> {
        let (least, most) = (*self.counts.start(), *self.counts.end());
        let divisor = mean.denom().to_u64()?;
        let is_alone = ten_to(places) > ten_to(self.places) * divisor * most * 2;
        is_alone.then(|| (least.next_multiple_of(divisor)..=most).step_by(divisor as usize))
    }
}
