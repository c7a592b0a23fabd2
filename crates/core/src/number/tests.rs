//! Intervals and roundings against exact fractions.

use fastrand::Rng;
use num_traits::Zero;

use super::division::{self, Operand};
use super::{Amount, Fraction, Interval};

fn exact(number: f64) -> Fraction {
    Fraction::from_float(number).unwrap()
}

fn encloses(bounds: Interval, number: &Fraction) -> bool {
    !bounds.is_finite() && !bounds.is_empty() || exact(bounds.low) <= *number && *number <= exact(bounds.high)
}

/// Of any size, down to those that underflow in a product.
fn any_float(random: &mut Rng) -> f64 {
    let size = match random.u8(..4) {
        0 => f64::from(random.u8(..4)),
        1 => f64::from_bits(random.u64(..8)),
        2 => random.f64() * 100.0,
        _ => random.f64() * 2f64.powi(random.i32(-1000..1000)),
    };
    if random.bool() { size } else { -size }
}

#[test]
fn each_operation_encloses_its_exact_result() {
    let mut random = Rng::with_seed(1);
    for _ in 0..2000 {
        let [a, b, c, d] = [(); 4].map(|()| any_float(&mut random));
        let (left, right) = (Interval::between(a.min(b), a.max(b)), Interval::between(c.min(d), c.max(d)));
        let (x, y) = (exact(a), exact(c));
        assert!(encloses(left + right, &(&x + &y)), "{a:e} + {c:e}");
        assert!(encloses(left - right, &(&x - &y)), "{a:e} - {c:e}");
        assert!(encloses(left * right, &(&x * &y)), "{a:e} * {c:e}");
        assert!(encloses(left.squared(), &(&x * &x)), "{a:e} squared");
        assert!(encloses((left + right).without(right), &x), "{a:e} beside {c:e}");
        assert!(y.is_zero() || encloses(left.divided_by(right), &(&x / &y)), "{a:e} / {c:e}");
        let root = left.absolute().root();
        assert!(exact(root.low).pow(2) <= exact(a.abs()) && exact(a.abs()) <= exact(root.high).pow(2));
    }
}

#[test]
fn an_amount_of_any_size_is_enclosed_and_keeps_its_sign() {
    let mut random = Rng::with_seed(2);
    for _ in 0..2000 {
        let scale = if random.bool() { random.u16(..30) } else { random.u16(..500) };
        let amount = Amount::Decimal(random.i128(..) >> random.u32(..127), scale);
        let (bounds, number) = (amount.bounds(), amount.fraction());
        assert!(bounds.is_finite() && encloses(bounds, &number), "{amount:?}");
        assert_eq!(bounds.size() == 0.0, number.is_zero(), "{amount:?}");
    }
}

#[test]
fn a_quotient_has_the_places_that_the_server_gives_it() {
    let divide = |top, bottom| division::quotient(&top, &Amount::Decimal(bottom, 0));
    assert_eq!(divide(Amount::Decimal(5, 0), 3), Amount::Decimal(16_666_666_666_666_667, 16));
    assert_eq!(divide(Amount::Decimal(350, 2), 3), Amount::Decimal(116_666_666_666_666_666_667, 20));
    assert_eq!(divide(Amount::Decimal(-100_000, 0), 3), Amount::Decimal(-33_333_333_333_333_333, 12));
    assert_eq!(division::root(&Amount::Decimal(20_000, 4)), Amount::Decimal(14_142, 4));
}

#[test]
fn an_extreme_quotient_that_is_said_to_be_kept_is_kept() {
    let mut random = Rng::with_seed(3);
    let (mut kept, mut lost) = (0, 0);
    for _ in 0..3000 {
        // Nearly equal fractions, with operands of other sizes and places.
        let (top, bottom) = (random.i128(1..30), random.i128(1..12));
        let mut pair = || {
            let factor = [1, 1, 2, 3, 4000][random.usize(..5)];
            let scale = [0, 0, 2, 20][random.usize(..4)];
            let units = top * factor * 10i128.pow(scale) + i128::from(random.u8(..4) == 0);
            [Amount::Decimal(units, scale as u16), Amount::Decimal(bottom * factor, 0)]
        };
        let pairs = [pair(), pair()];
        let [tops, bottoms] = [0, 1].map(|side| {
            let (one, other) = (&pairs[0][side], &pairs[1][side]);
            let scales = one.places().min(other.places())..=one.places().max(other.places());
            Operand { bounds: one.bounds().hull(other.bounds()), scales, is_fixed: one == other }
        });
        let exact = pairs.each_ref().map(|[top, bottom]| top.fraction() / bottom.fraction());
        let rounded = pairs.each_ref().map(|[top, bottom]| division::quotient(top, bottom).fraction());
        let is_lost = exact[0] <= exact[1] && rounded[0] > rounded[1]
            || exact[0] >= exact[1] && rounded[0] < rounded[1];
        let is_kept = division::keeps_extreme(&exact[0], &tops, &bottoms);
        assert!(!(is_kept && is_lost), "{pairs:?}");
        kept += usize::from(is_kept);
        lost += usize::from(is_lost);
    }
    assert!(kept > 1000 && lost > 100, "{kept} kept, {lost} lost");
}
