//! Finding the fraction at which a monotone test turns true.

use num_bigint::BigInt;

pub(super) type Fraction = (BigInt, u64);

/// The two neighbours, among the fractions with a denominator of at most `limit`, between which `holds` turns
/// true. It must be false of the integer `low`, true of the integer `high`, and stay true from there on.
pub(super) fn turning_point(
    (mut low, mut high): (BigInt, BigInt),
    limit: u64,
    mut holds: impl FnMut(&Fraction) -> bool,
) -> [Fraction; 2] {
    while &high - &low > BigInt::from(1) {
        let middle: Fraction = ((&low + &high) >> 1, 1);
        if holds(&middle) { high = middle.0 } else { low = middle.0 }
    }
    // The two stay neighbours in the Stern-Brocot tree: all between them has a denominator of at least their sum.
    let mut ends = [(low, 1), (high, 1)];
    while ends[0].1 + ends[1].1 <= limit {
        let stepped =
            |from: &Fraction, to: &Fraction, steps: u64| (&from.0 + &to.0 * steps, from.1 + to.1 * steps);
        let side = holds(&stepped(&ends[0], &ends[1], 1));
        let (moving, fixed) = (&ends[usize::from(side)], &ends[usize::from(!side)]);
        let (mut good, mut bad) = (1, (limit - moving.1) / fixed.1 + 1);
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
    use num_bigint::BigInt;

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
            let [_, found] = super::turning_point(((-6).into(), 6.into()), limit as u64, |(top, bottom)| {
                holds(top.try_into().unwrap(), *bottom as i64)
            });
            assert_eq!(Some(found), least.map(|(top, bottom)| (BigInt::from(top), bottom as u64)));
        }
    }
}
