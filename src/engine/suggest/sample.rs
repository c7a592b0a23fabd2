//! A quick look at a left side, which spares most candidates the exact count.
//!
//! A sample of rows would hardly ever hold two of one small group. So rows are drawn by the hash of their
//! left side, which takes whole groups. Only where that finds few groups, which must then be large, are
//! they drawn one by one. No draw is random: the same rows in the same order give the same sample.

use super::encoded::{EncodedColumn, Nulls};
use super::partition::{Partition, is_complete};
use crate::pg::base::watch;

/// About how many rows are drawn.
const ROWS: usize = 8192;
/// The fewest groups that stand for a table.
const MIN_GROUPS: usize = 200;
/// The most pairs of rows that are compared, and how many between two decisions to give up.
const PAIRS: usize = 1024;
const ROUND: usize = 64;
/// How many rows are hashed at a time.
const BLOCK: usize = 1024;

#[inline]
fn mix(hash: u32, code: u32) -> u32 {
    let mixed = (hash ^ code).wrapping_mul(0x9E37_79B1);
    (mixed ^ mixed >> 15).wrapping_mul(0x85EB_CA6B)
}

/// A number below `bound` that looks random.
fn draw(seed: usize, bound: usize) -> usize {
    ((u64::from(mix(mix(1, seed as u32), 0)) * bound as u64) >> 32) as usize
}

/// Estimates for one left side.
pub struct Sample {
    /// As `Partition::uniqueness`.
    pub uniqueness: f64,
    /// As `Partition::companions`.
    pub companions: f64,
    /// Pairs of rows of one group, with each group as often as it weighs in `Fit::within`.
    pairs: Vec<[u32; 2]>,
    /// Whether some rows are left out for a NULL.
    has_nulls: bool,
}

impl Sample {
    /// Draws from the rows that have a value in each column of `left`.
    pub fn of(left: &[&EncodedColumn]) -> Self {
        let total = left[0].codes.len();
        let bound = left.iter().map(|column| total - column.nulls).min().unwrap_or(total);
        let share = (ROWS as f64 / bound.max(1) as f64).min(1.0);
        let combinations: f64 = left.iter().map(|column| column.code_count as f64).product();
        let stands_for_all = |groups: f64| share == 1.0 || groups >= MIN_GROUPS as f64;
        let by_group = stands_for_all(combinations * share)
            .then(|| whole_groups(left, share))
            .filter(|groups| stands_for_all((groups.rows - groups.surplus()) as f64));
        let (partition, row_share) =
            by_group.map_or_else(|| (single_rows(left, share), share), |all| (all, 1.0));
        Self {
            uniqueness: partition.uniqueness() * row_share,
            companions: partition.companions() / row_share,
            pairs: pairs(&partition),
            has_nulls: bound < total,
        }
    }

    /// Estimates `Fit::error`, and says whether it may be at most `limit`.
    pub fn error(&self, right: &EncodedColumn, nulls: Nulls, limit: f64) -> (f64, bool) {
        // How many of these pairs take part, and how many of those differ.
        let compare = |pairs: &mut dyn Iterator<Item = [u32; 2]>| {
            let codes = pairs.map(|pair| pair.map(|row| right.codes[row as usize]));
            let admitted = codes.filter(|&[a, b]| nulls.admit(a) && nulls.admit(b));
            admitted.fold((0.0, 0.0), |(all, different), [a, b]| (all + 1.0, different + f64::from(a != b)))
        };
        let mut overall = right.disagreement_with(nulls);
        if self.has_nulls {
            let (all, different) =
                compare(&mut self.pairs.iter().zip(self.pairs.iter().rev()).map(|(a, b)| [a[0], b[0]]));
            overall = overall.max(different / f64::max(all, 1.0));
        }
        let (mut compared, mut different, mut is_open) = (0.0, 0.0, !self.pairs.is_empty());
        for round in self.pairs.chunks(ROUND) {
            let counts = compare(&mut round.iter().copied());
            compared += counts.0;
            different += counts.1;
            let allowed = limit * overall * compared;
            is_open = different <= allowed + 4.0 * allowed.sqrt() + 2.0;
            if !is_open {
                break;
            }
        }
        (if compared > 0.0 { (different / (overall * compared)).min(1.0) } else { 1.0 }, is_open)
    }
}

fn whole_groups(left: &[&EncodedColumn], share: f64) -> Partition {
    let (limit, total, mut rows) = ((share * f64::from(u32::MAX)) as u32, left[0].codes.len(), Vec::new());
    for start in (0..total).step_by(BLOCK) {
        watch::check();
        let mut block = [1; BLOCK];
        let hashes = &mut block[..BLOCK.min(total - start)];
        for column in left {
            hashes.iter_mut().zip(&column.codes[start..]).for_each(|(hash, &code)| *hash = mix(*hash, code));
        }
        let drawn = hashes.iter().copied().zip(start as u32..).filter(|&(hash, _)| hash <= limit);
        rows.extend(drawn.filter(|&(_, row)| is_complete(left, row)));
    }
    Partition::of_sample(rows)
}

/// One row from each stretch of the table.
fn single_rows(left: &[&EncodedColumn], share: f64) -> Partition {
    let (stretch, total) = ((1.0 / share).round() as usize, left[0].codes.len());
    let rows = (0..total / stretch).map(|number| (number * stretch + draw(number, stretch)) as u32);
    let hash = |row: u32| left.iter().fold(1, |hash, column| mix(hash, column.codes[row as usize]));
    Partition::of_sample(rows.filter(|&row| is_complete(left, row)).map(|row| (hash(row), row)).collect())
}

/// Pairs in an order in which any first few stand for all.
fn pairs(partition: &Partition) -> Vec<[u32; 2]> {
    let mut pairs = Vec::with_capacity(partition.surplus());
    for group in partition.groups() {
        for position in 1..group.len() {
            let other = (position + 1 + draw(pairs.len(), group.len() - 1)) % group.len();
            pairs.push([group[position], group[other]]);
        }
    }
    for position in 0..pairs.len().min(PAIRS) {
        let other = position + draw(!position, pairs.len() - position);
        pairs.swap(position, other);
    }
    pairs.truncate(PAIRS);
    pairs
}
