//! Fractions, and two searches among them.

use num_bigint::BigInt;

/// Its denominator is positive. It need not be reduced.
pub type Fraction = num_rational::BigRational;

/// Dinkelbach's method for the greatest of many ratios, from a first one. A ratio beats q just when its top, less q times
/// its bottom, is above zero. That is a sum, so `greatest_gain` can find the ratio for which it is greatest. It returns
/// that with its witness, or nothing if it has no bottom.
pub fn greatest_ratio<W, E>(
    mut best: (Fraction, W),
    mut greatest_gain: impl FnMut(&Fraction) -> Result<Option<(Fraction, W)>, E>,
) -> Result<(Fraction, W), E> {
    while let Some(better) = greatest_gain(&best.0)?.filter(|found| found.0 > best.0) {
        best = better;
    }
    Ok(best)
}

/// The two neighbours, among the fractions with a denominator of at most `limit`, between which `holds` turns
/// true. It must be false of the integer `low`, true of the integer `high`, and stay true from there on.
pub fn turning_point(
    (mut low, mut high): (BigInt, BigInt),
    limit: u64,
    mut holds: impl FnMut(&Fraction) -> bool,
) -> [Fraction; 2] {
    while &high - &low > BigInt::from(1) {
        let middle: BigInt = (&low + &high) >> 1;
        if holds(&middle.clone().into()) { high = middle } else { low = middle }
    }
    let stepped = |from: &Fraction, to: &Fraction, steps: u64| {
        Fraction::new_raw(from.numer() + to.numer() * steps, from.denom() + to.denom() * steps)
    };
    let bottom = |end: &Fraction| u64::try_from(end.denom()).expect("it is within the limit");
    // The two stay neighbours in the Stern-Brocot tree: all between them has a denominator of at least their sum.
    let mut ends = [Fraction::from(low), Fraction::from(high)];
    while bottom(&ends[0]) + bottom(&ends[1]) <= limit {
        let side = holds(&stepped(&ends[0], &ends[1], 1));
        let (moving, fixed) = (&ends[usize::from(side)], &ends[usize::from(!side)]);
        let mut good = 1;
        let mut bad = (limit - bottom(moving)) / bottom(fixed) + 1;
        while bad - good > 1 {
            let steps = (good + (bad - good) / 2).min(2 * good);
            if holds(&stepped(moving, fixed, steps)) == side { good = steps } else { bad = steps }
        }
        ends[usize::from(side)] = stepped(moving, fixed, good);
    }
    ends
}

#[cfg(test)]
mod tests {
    #[test]
    fn agrees_with_trying_every_fraction() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..2000 {
            let (bound, scale, limit) = (random.i64(-200..200), random.i64(41..90), random.i64(1..30));
            let strict = i64::from(random.bool());
            let holds = |top: i64, bottom: i64| top * scale >= bound * bottom + strict;
            let all = (1..=limit).flat_map(|bottom| (-6 * bottom..=6 * bottom).map(move |top| (top, bottom)));
            let least =
                all.filter(|&(top, bottom)| holds(top, bottom)).min_by(|a, b| (a.0 * b.1).cmp(&(b.0 * a.1)));
            let [_, found] = super::turning_point(((-6).into(), 6.into()), limit as u64, |at| {
                holds(at.numer().try_into().unwrap(), at.denom().try_into().unwrap())
            });
            assert_eq!(
                Some(found),
                least.map(|(top, bottom)| super::Fraction::new(top.into(), bottom.into()))
            );
        }
    }
}
