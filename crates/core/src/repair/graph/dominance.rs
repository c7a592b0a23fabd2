//! The pairs that satisfy two inequalities, found by sorting instead of pairing.

use std::collections::BTreeSet;

use crate::repair::Watch;

/// Calls `found(i, j)` for each `left[i]` that is below `right[j]` in both coordinates, in
/// O(n log n + output).
pub fn dominated_pairs<T: Ord + Copy>(
    left: &[(T, T)],
    right: &[(T, T)],
    watch: Watch,
    mut found: impl FnMut(usize, usize),
) {
    let sorted = |points: &[(T, T)]| {
        let mut points: Vec<_> = points.iter().enumerate().map(|(at, &(x, y))| (x, y, at)).collect();
        watch.sort_by_key(&mut points, |point| point.0);
        points.into_iter()
    };
    let mut ahead = sorted(left).peekable();
    let mut passed = BTreeSet::new();
    for (x, y, j) in sorted(right) {
        watch.check();
        while let Some((_, y, i)) = ahead.next_if(|point| point.0 < x) {
            watch.check();
            passed.insert((y, i));
        }
        for &(_, i) in passed.iter().take_while(|point| point.0 < y) {
            watch.check();
            found(i, j);
        }
    }
}
