//! The search for keys and dependencies, from short left sides to long ones.
//!
//! A dependency's score is μ⁺ (Piatetsky-Shapiro and Matheus): one less the chance that two rows with the
//! same left side differ, over the chance that any two rows do. So it gains nothing from a left side that is
//! nearly a key, or from a right side that is nearly constant. A key's score is the share of rows it keeps.

use std::cell::LazyCell;
use std::collections::BTreeMap;

use super::encoded::{EncodedColumn, Nulls};
use super::partition::Partition;
use super::sample::Sample;
use super::score::Fit;
use crate::pg::base::watch;

/// The greatest error, one less μ⁺, of a dependency that is listed.
const MAX_ERROR: f64 = 0.5;
/// Where the right side is nearly constant, a few slips are much of all its disagreement. So the error may be
/// as great as the first number, if two rows of a group differ no more often than the second says.
const MAX_ERROR_OF_SLIPS: (f64, f64) = (0.7, 0.1);
/// Sources that leave this share of a column's values out also get many of the others wrong. With a third wrong, each
/// in its own way, the error is 5/9. So in such a column it may be as great as the second number.
const MAX_ERROR_WITH_GAPS: (f64, f64) = (0.1, 0.65);
/// Up to this error a dependency explains every longer one. Above it, a longer one can take its place.
const SMALL_ERROR: f64 = 0.2;
/// A further column on the left must cut the error to this share.
const GAIN: f64 = 1.0 / 3.0;
/// Chance may explain one in this many of the dependencies of each length.
const ODDS: f64 = 20.0;
/// From this uniqueness on, a left side is a key.
const UNIQUE: f64 = 0.9;
/// From this one, it is a key if it determines nothing.
const FAIRLY_UNIQUE: f64 = 0.8;
/// From this one, it is a key if its groups are copies of one row, as when a batch is loaded twice.
const HALF_UNIQUE: f64 = 0.45;
/// How far a sample's uniqueness may be off.
const MARGIN: f64 = 0.03;
/// The least share of the rows in which a key, or a column whose NULLs are ignored, must have values.
const MIN_FILLED: f64 = 0.1;
/// Any few columns with many values are unique together. So many such keys are listed, at half their score.
const CHANCE_KEYS: usize = 3;

/// A key or dependency. Columns are given by their positions.
pub struct Candidate {
    /// The left side, ascending.
    pub left: Vec<usize>,
    /// The right side; none for a key.
    pub right: Option<usize>,
    pub nulls: Nulls,
    /// From 0 to 1.
    pub score: f64,
    /// As in `cqa_summary`.
    pub rows_in_conflict: usize,
}

/// What is known of a left side that is no key.
struct LeftSide {
    /// By column, the least error of this side or a part of it.
    errors: Vec<f32>,
    /// The columns that this side or a part of it determines with a small error.
    determined: Vec<usize>,
    companions: f64,
}

/// The left sides of one length that longer ones can be made of.
type Level = BTreeMap<Vec<usize>, LeftSide>;

struct Search<'a> {
    table: &'a [EncodedColumn],
    /// The columns that are neither constant nor keys.
    ordinary: Vec<usize>,
    found: Vec<Candidate>,
    /// The left sides that are nearly unique, but no more than independent columns would be.
    chance_keys: Vec<Vec<usize>>,
    /// The logarithm of the odds against chance that a dependency of the current length needs.
    evidence: f64,
}

/// The keys and dependencies with at most `max_columns` on the left, likeliest first.
pub fn search(table: &[EncodedColumn], max_columns: usize) -> Vec<Candidate> {
    let varying: Vec<usize> = (0..table.len()).filter(|&column| table[column].varies()).collect();
    let is_ordinary = |&column: &usize| {
        let EncodedColumn { codes, code_count, nulls, .. } = &table[column];
        ((code_count - 1) as f64) < UNIQUE * (codes.len() - nulls) as f64
    };
    let ordinary = varying.iter().copied().filter(is_ordinary).collect();
    let mut search = Search { table, ordinary, found: Vec::new(), chance_keys: Vec::new(), evidence: 0.0 };
    let empty = LeftSide { errors: vec![1.0; table.len()], determined: Vec::new(), companions: 0.0 };
    let (mut level, mut tests) = (Level::from([(Vec::new(), empty)]), varying.len() as f64);
    for length in 1..=max_columns.min(varying.len()) {
        tests *= (varying.len() - length).max(1) as f64 / length as f64;
        search.evidence = (ODDS * tests).ln();
        let mut next = Level::new();
        for start in level.keys() {
            for &column in varying.iter().filter(|&column| start.last() < Some(column)) {
                watch::check();
                let left = [start.as_slice(), &[column]].concat();
                let side = parts(&left, &level).and_then(|parts| search.visit(&left, &parts));
                next.extend(side.filter(|_| length < max_columns).map(|side| (left, side)));
            }
        }
        level = next;
    }
    search.finish()
}

/// For each column of `left`, the side without it. `None` if one of those is a key or determines the column.
fn parts<'a>(left: &[usize], level: &'a Level) -> Option<Vec<&'a LeftSide>> {
    let without = |position: usize| {
        let part = level.get(&[&left[..position], &left[position + 1..]].concat())?;
        (!part.determined.contains(&left[position])).then_some(part)
    };
    (0..left.len()).map(without).collect()
}

impl<'a> Search<'a> {
    fn columns(&self, left: &[usize]) -> Vec<&'a EncodedColumn> {
        left.iter().map(|&column| &self.table[column]).collect()
    }

    /// Notes the key or the dependencies of one left side. Returns it unless it is a key.
    fn visit(&mut self, left: &[usize], parts: &[&LeftSide]) -> Option<LeftSide> {
        let columns = self.columns(left);
        let (sample, partition) = (Sample::of(&columns), LazyCell::new(|| Partition::of_table(&columns)));
        let is_chance = left.len() > 1 && 1.0 - sample.uniqueness >= 0.5 * surplus_by_chance(&columns, parts);
        let reaches = |uniqueness: f64| match sample.uniqueness - uniqueness {
            excess if excess < -MARGIN => false,
            excess if excess > MARGIN && is_chance => true,
            _ => partition.uniqueness() >= uniqueness,
        };
        let is_key = reaches(UNIQUE) || (self.has_only_copies(left, &sample) && reaches(HALF_UNIQUE));
        if !is_key {
            let before = self.found.len();
            let side = self.add_dependencies(left, parts, &sample, || &partition);
            if self.found.len() > before || is_chance || !reaches(FAIRLY_UNIQUE) {
                return Some(side);
            }
        }
        match is_chance {
            true => self.chance_keys.push(left.to_vec()),
            false => self.found.extend(self.key(left, &partition, 1.0)),
        }
        None
    }

    /// Whether the rows of a group agree on nearly all that they could agree on.
    fn has_only_copies(&self, left: &[usize], sample: &Sample) -> bool {
        let others = || self.ordinary.iter().filter(|column| !left.contains(column));
        let agrees =
            |&&column: &&usize| sample.error(&self.table[column], Nulls::Counted, MAX_ERROR).0 <= MAX_ERROR;
        sample.uniqueness >= HALF_UNIQUE - MARGIN && {
            let agreeing = others().filter(agrees).count();
            agreeing >= 3 && 4 * agreeing >= 3 * others().count()
        }
    }

    fn key(&self, left: &[usize], partition: &Partition, weight: f64) -> Option<Candidate> {
        let is_filled = partition.rows as f64 >= (MIN_FILLED * self.table[0].codes.len() as f64).max(2.0);
        is_filled.then(|| Candidate {
            left: left.to_vec(),
            right: None,
            nulls: Nulls::Counted,
            score: weight * partition.uniqueness(),
            rows_in_conflict: partition.repeated(),
        })
    }

    fn add_dependencies<'p>(
        &mut self,
        left: &[usize],
        parts: &[&LeftSide],
        sample: &Sample,
        partition: impl Fn() -> &'p Partition,
    ) -> LeftSide {
        let least = |column: usize| parts.iter().map(|part| part.errors[column]).fold(1.0, f32::min);
        let mut errors: Vec<f32> = (0..self.table.len()).map(least).collect();
        let mut determined: Vec<usize> = parts.iter().flat_map(|part| &part.determined).copied().collect();
        determined.sort_unstable();
        determined.dedup();
        for (right, column) in self.table.iter().enumerate() {
            if !column.varies() || left.contains(&right) || determined.contains(&right) {
                continue;
            }
            let shorter = f64::from(errors[right]);
            let mut best: Option<(Fit, Nulls)> = None;
            for &nulls in readings(column) {
                let limit = max_error(left, column, nulls, shorter);
                let (mut error, is_open) = sample.error(column, nulls, limit);
                if is_open {
                    let fit = partition().fit(&self.columns(left), column, nulls);
                    error = fit.error();
                    let is_better = best
                        .as_ref()
                        .is_none_or(|(other, _)| error < other.error() && fit.within < other.within);
                    if error <= limit && evidence(&fit, shorter) >= self.evidence && is_better {
                        best = Some((fit, nulls));
                    }
                } else if nulls == Nulls::Ignored {
                    continue;
                }
                errors[right] = errors[right].min(error as f32);
            }
            if let Some((fit, nulls)) = best {
                self.add_dependency(left, right, nulls, &fit);
                determined.extend((fit.error() <= SMALL_ERROR).then_some(right));
            }
        }
        LeftSide { errors, determined, companions: sample.companions }
    }

    /// Adds a dependency in the place of the shorter and much weaker ones.
    fn add_dependency(&mut self, left: &[usize], right: usize, nulls: Nulls, fit: &Fit) {
        let is_part = |other: &Candidate| other.left.iter().all(|column| left.contains(column));
        self.found.retain(|other| other.right != Some(right) || !is_part(other));
        self.found.push(Candidate {
            left: left.to_vec(),
            right: Some(right),
            nulls,
            score: 1.0 - fit.error(),
            rows_in_conflict: fit.rows_in_conflict,
        });
    }

    fn finish(mut self) -> Vec<Candidate> {
        // Nothing in the values tells these apart, but a table's key tends to be in its first columns.
        self.chance_keys.sort_by_key(|left| (left.len(), left.last().copied()));
        let key = |left: &Vec<usize>| self.key(left, &Partition::of_table(&self.columns(left)), 0.5);
        let chance_keys: Vec<Candidate> = self.chance_keys.iter().filter_map(key).take(CHANCE_KEYS).collect();
        self.found.extend(chance_keys);
        let place = |candidate: &Candidate| (candidate.right.is_some(), candidate.left.len());
        self.found.sort_by(|a, b| b.score.total_cmp(&a.score).then(place(a).cmp(&place(b))));
        without_implied_keys(self.found)
    }
}

/// The ways to take a column's NULLs that are worth trying, the plain one first.
fn readings(right: &EncodedColumn) -> &'static [Nulls] {
    let has_values = right.gaps() <= 1.0 - MIN_FILLED && right.disagreement_of_values > 0.0;
    if right.nulls > 0 && has_values { &[Nulls::Counted, Nulls::Ignored] } else { &[Nulls::Counted] }
}

/// The greatest error with which a dependency is listed, where a part of its left side has the error `shorter`.
fn max_error(left: &[usize], right: &EncodedColumn, nulls: Nulls, shorter: f64) -> f64 {
    let (ceiling, slips) = MAX_ERROR_OF_SLIPS;
    let usual = match left {
        [_] => (slips / right.disagreement_with(nulls)).clamp(MAX_ERROR, ceiling),
        _ => GAIN * shorter,
    };
    let (gaps, with_gaps) = MAX_ERROR_WITH_GAPS;
    let is_unexplained = shorter >= 1.0 - SMALL_ERROR / 2.0;
    if nulls == Nulls::Ignored && right.gaps() >= gaps && is_unexplained {
        usual.max(with_gaps)
    } else {
        usual
    }
}

/// Leaves out each key that only follows from a likelier one, by the dependencies between their columns.
fn without_implied_keys(candidates: Vec<Candidate>) -> Vec<Candidate> {
    let is_strong = |candidate: &&Candidate| {
        candidate.left.len() == 1 && candidate.nulls == Nulls::Counted && candidate.score >= 1.0 - SMALL_ERROR
    };
    let arrows: hashbrown::HashSet<(usize, usize)> =
        candidates.iter().filter(is_strong).filter_map(|found| Some((found.left[0], found.right?))).collect();
    let determines = |left: &[usize], key: &[usize]| {
        key.iter().all(|&to| left.iter().any(|&from| from == to || arrows.contains(&(from, to))))
    };
    let mut keys: Vec<Vec<usize>> = Vec::new();
    let is_new = |candidate: &Candidate| {
        watch::check();
        let is_new_key =
            candidate.right.is_none() && !keys.iter().any(|key| determines(&candidate.left, key));
        keys.extend(is_new_key.then(|| candidate.left.clone()));
        is_new_key || candidate.right.is_some()
    };
    candidates.into_iter().filter(is_new).collect()
}

/// The share of rows that a key would drop if one of its columns were independent of the others.
fn surplus_by_chance(left: &[&EncodedColumn], parts: &[&LeftSide]) -> f64 {
    let surplus = |(column, part): (&&EncodedColumn, &&LeftSide)| {
        let (size, agreement) = (part.companions + 1.0, (1.0 - column.disagreement).max(1e-9));
        let distinct = (1.0 - (1.0 - agreement).powf(size)) / agreement;
        1.0 - distinct / size
    };
    let least = left.iter().zip(parts).map(surplus).fold(1.0, f64::min);
    // A handful of repeats can be missing by luck.
    least - 10.0 / left[0].codes.len() as f64
}

/// The logarithm of the odds against so few pairs differing, were the error still `shorter`.
/// This is the Chernoff bound.
fn evidence(fit: &Fit, shorter: f64) -> f64 {
    let (seen, expected) = (fit.within, (shorter * fit.overall).min(1.0 - 1e-9));
    let term = |seen: f64, expected: f64| if seen > 0.0 { seen * (seen / expected).ln() } else { 0.0 };
    fit.pairs as f64 * (term(seen, expected) + term(1.0 - seen, 1.0 - expected))
}
