//! The measure by which a dependency is scored.

use super::encoded::{self, EncodedColumn, Nulls};
use super::partition::{Partition, is_complete};
use crate::pg::base::watch;

/// How well a left side determines one column.
pub struct Fit {
    /// The chance that two rows of a group differ. A group weighs one less than it has rows.
    pub within: f64,
    /// The chance that any two rows differ.
    pub overall: f64,
    /// The rows of the groups that differ, those with a NULL included.
    pub rows_in_conflict: usize,
    /// The sum of the groups' weights.
    pub pairs: usize,
}

impl Fit {
    /// One less μ⁺: the share of the disagreement that the left side leaves.
    pub fn error(&self) -> f64 {
        if self.overall > 0.0 { (self.within / self.overall).min(1.0) } else { 1.0 }
    }
}

impl Partition {
    /// Measures `left → right`, where this is the partition of the table by `left`.
    pub fn fit(&self, left: &[&EncodedColumn], right: &EncodedColumn, nulls: Nulls) -> Fit {
        let (values, mut counts) = (self.values(right), vec![0u32; right.code_count]);
        let (mut weighted, mut rows_in_conflict, mut pairs) = (0.0, 0, 0);
        for group in self.ranges().map(|range| &values[range]) {
            watch::check();
            let admitted = || group.iter().copied().filter(|&value| nulls.admit(value));
            let (size, first) = (admitted().count(), admitted().next());
            pairs += size.saturating_sub(1);
            if admitted().all(|value| Some(value) == first) {
                continue;
            }
            admitted().for_each(|value| counts[value as usize] += 1);
            let squares: u64 =
                admitted().map(|value| u64::from(std::mem::take(&mut counts[value as usize])).pow(2)).sum();
            weighted += ((size as u64).pow(2) - squares) as f64 / size as f64;
            rows_in_conflict += group.len();
        }
        let overall = if self.rows == right.codes.len() {
            right.disagreement_with(nulls)
        } else {
            let bound =
                (0..).zip(&right.codes).filter(|&(row, &code)| is_complete(left, row) && nulls.admit(code));
            encoded::disagreement(&encoded::counts(right.code_count, bound.map(|(_, &code)| code)))
        };
        Fit { within: weighted / pairs.max(1) as f64, overall, rows_in_conflict, pairs }
    }
}
