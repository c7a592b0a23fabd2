//! How the server divides `numeric`s.
//!
//! It gives a quotient about 16 significant digits. The exact number of places follows from the first digits of both
//! operands, in base 10,000, and is never below the decimal places of either. So a greater fraction may give a lesser
//! result, and two equal fractions may give results that differ in their last digits.

use std::ops::RangeInclusive;

use num_bigint::BigInt;
use num_traits::{Signed, Zero};

use super::{Amount, Fraction, Interval, ten_to};

const SIGNIFICANT: i32 = 16;
const MAX_PLACES: i32 = 1000;

/// The place of a number's first digit in base 10,000, and that digit. Zero has zeros.
fn first_digit(number: &Fraction) -> (i32, u32) {
    if number.is_zero() {
        return (0, 0);
    }
    let digit_at = |place: i32| {
        let shift = ten_to(4 * place.unsigned_abs());
        let top = number.numer().abs();
        if place < 0 { top * shift / number.denom() } else { top / (number.denom() * shift) }
    };
    let bits = number.numer().bits() as f64 - number.denom().bits() as f64;
    let mut place = ((bits + 1.0) / 10_000f64.log2()).floor() as i32;
    while digit_at(place).is_zero() {
        place -= 1;
    }
    (place, digit_at(place).try_into().expect("a digit is below the base"))
}

/// The places that the server wants for the digits of a quotient. They fall as the top grows, and rise with the bottom.
fn significant_places(top: &Fraction, bottom: &Fraction) -> i32 {
    let (top_place, top_digit) = first_digit(top);
    let (bottom_place, bottom_digit) = first_digit(bottom);
    SIGNIFICANT - 4 * (top_place - bottom_place - i32::from(top_digit <= bottom_digit))
}

fn places(significant: i32, scale: u16) -> u16 {
    significant.max(scale.into()).min(MAX_PLACES) as u16
}

/// A fraction with so many decimal places. Halves go away from zero.
pub fn rounded(number: &Fraction, places: u16) -> Amount {
    let size = (number.numer().abs() * ten_to(places) * 2 + number.denom()) / (number.denom() * 2);
    let size: BigInt = size;
    Amount::decimal(size * number.numer().signum(), places)
}

/// The server's quotient of two decimals. The second is not zero.
pub fn quotient(top: &Amount, bottom: &Amount) -> Amount {
    let scale = top.places().max(bottom.places());
    let significant = significant_places(&top.fraction(), &bottom.fraction());
    let bottom = bottom.weight(scale);
    let exact = Fraction::new_raw(top.weight(scale) * bottom.signum(), bottom.abs());
    rounded(&exact, places(significant, scale))
}

/// The square root of a decimal that is not negative, rounded to the places that it has.
pub fn root(number: &Amount) -> Amount {
    let scale = number.places();
    let doubled: BigInt = (number.weight(scale) * ten_to(scale) * 4u8).sqrt();
    Amount::decimal((doubled + 1) / 2, scale)
}

/// What is known of an operand in all repairs.
#[derive(Clone, Debug)]
pub struct Operand {
    pub bounds: Interval,
    /// The decimal places that it may have.
    pub scales: RangeInclusive<u16>,
    /// Whether it is the same in all.
    pub is_fixed: bool,
}

/// The significant places that a quotient at or next to this one may get, fewest first. There are two where the operands
/// may or may not have the same first digit, which takes a quotient whose own first digit is 1.
pub fn significant_places_near(quotient: &Fraction, bottom: Interval) -> RangeInclusive<i32> {
    let least_digit = match ends(bottom).map(|ends| ends.map(|end| first_digit(&end))) {
        Some([least, most]) if least.0 == most.0 => least.1,
        _ => 1,
    };
    let (place, _) = first_digit(quotient);
    let unit = Fraction::from(BigInt::from(10_000)).pow(place);
    let may_tie = quotient.abs() / unit <= Fraction::new((least_digit + 1).into(), least_digit.into());
    let fewest = SIGNIFICANT - 4 * place;
    fewest..=fewest + 4 * i32::from(may_tie)
}

/// The least and the greatest size in some bounds that exclude zero.
fn ends(bounds: Interval) -> Option<[Fraction; 2]> {
    let sizes = Some(bounds.absolute()).filter(|sizes| sizes.low > 0.0)?;
    Some([Fraction::from_float(sizes.low)?, Fraction::from_float(sizes.high)?])
}

/// For the least or greatest exact `quotient` of any repair: whether the server's result there is the least or greatest too.
///
/// Rounding to a fixed number of places keeps order. So only a repair with other places can beat it, and only if its
/// quotient is within one unit of the coarser last place.
pub fn keeps_extreme(quotient: &Fraction, top: &Operand, bottom: &Operand) -> bool {
    if quotient.is_zero() {
        return true;
    }
    let mut significant = significant_places_near(quotient, bottom.bounds);
    if let (Some([least_top, most_top]), Some([least_bottom, most_bottom])) =
        (ends(top.bounds), ends(bottom.bounds))
    {
        let fewest = significant_places(&most_top, &least_bottom).max(*significant.start());
        let most = significant_places(&least_top, &most_bottom).min(*significant.end());
        significant = fewest..=most;
    }
    let least_scale = *top.scales.start().max(bottom.scales.start());
    let most_scale = *top.scales.end().max(bottom.scales.end());
    let coarsest = places(*significant.start(), least_scale);
    // No rounding moves a number past one that it can write.
    let is_written = rounded(quotient, coarsest).fraction() == *quotient;
    let digits = |operand: &Operand| operand.bounds.size() * 10f64.powi((*operand.scales.end()).into());
    // With one operand fixed, the other's few digits make the quotients far apart, and fix their places.
    let are_apart = (top.is_fixed && digits(bottom) < 1e14 || bottom.is_fixed && digits(top) < 1e14)
        && most_scale <= coarsest;
    let is_at_new_place = || {
        let margin = Fraction::new(1.into(), ten_to(14u8));
        first_digit(&(quotient * (Fraction::from(BigInt::from(1)) + &margin))).0
            != first_digit(&(quotient * (Fraction::from(BigInt::from(1)) - margin))).0
    };
    is_written || are_apart || coarsest == places(*significant.end(), most_scale) && !is_at_new_place()
}

/// The places to which a quotient at or next to this one may be rounded, ascending, if its operands have these `scales`.
pub fn roundings(quotient: &Fraction, bottom: Interval, scales: &[u16]) -> Vec<u16> {
    if quotient.is_zero() {
        return Vec::new();
    }
    let significant = significant_places_near(quotient, bottom).step_by(4);
    let mut all: Vec<u16> = significant
        .flat_map(|significant| scales.iter().map(move |&scale| places(significant, scale)))
        .collect();
    all.sort_unstable();
    all.dedup();
    all
}
