//! Each row's place in an order: one more than the number of rows before it. `rank`, `row_number`, `LIMIT` and
//! `DISTINCT ON` are made of that.

use std::cmp::Ordering;
use std::rc::Rc;

use super::{Circuit, Comparator, Condition, Gate, SumBuilder, Term, Valuation};
use crate::circuit::{Host, Test, ValueOf};
use crate::number::{Amount, Interval};

/// The count of the rows before a row is written out for it while that has no more open terms than this.
const MAX_COPIED: usize = 8;

pub struct SortOrder<H: Host> {
    pub comparator: Rc<Comparator<H>>,
    /// `Less` or `Greater`: what holds of a value and a later one.
    pub test: Test,
    pub nulls_first: bool,
}

impl<H: Host> SortOrder<H> {
    pub fn reversed(&self) -> Self {
        Self {
            comparator: self.comparator.clone(),
            test: self.test.flipped(),
            nulls_first: !self.nulls_first,
        }
    }

    #[inline]
    pub fn compare(&self, left: &H::Value, right: &H::Value) -> Ordering {
        match self.comparator.compare(left, right) {
            Some(order) => {
                if self.test == Test::Less {
                    order
                } else {
                    order.reverse()
                }
            }
            None => (left.is_null() != self.nulls_first).cmp(&(right.is_null() != self.nulls_first)),
        }
    }

    /// The order of two rows that start with known keys.
    #[inline]
    pub fn compare_rows(keys: &[Self], left: &[Term<H>], right: &[Term<H>]) -> Ordering {
        let order = |(key, sides): (&Self, (&Term<H>, &Term<H>))| {
            Some(key.compare(sides.0.known()?, sides.1.known()?))
        };
        let mut orders = keys.iter().zip(left.iter().zip(right)).filter_map(order);
        orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }

    /// Bounds on a value's place, as numbers that grow along the order.
    pub(in crate::circuit) fn places(&self, bounds: Interval) -> (f64, f64) {
        let (first, last) =
            if self.test == Test::Less { (bounds.low, bounds.high) } else { (-bounds.high, -bounds.low) };
        let null = if self.nulls_first { f64::NEG_INFINITY } else { f64::INFINITY };
        if bounds.nullable { (first.min(null), last.max(null)) } else { (first, last) }
    }
}

/// What rows with equal keys get.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ties {
    /// The same place.
    Share,
    /// Places in the order in which they came.
    Split,
}

/// Rows, each with when it is there and with a cell for each key.
pub struct RankedRows<H: Host> {
    pub order: Rc<[SortOrder<H>]>,
    pub ties: Ties,
    pub conditions: Vec<Condition>,
    pub cells: Vec<Term<H>>,
}

impl<H: Host> RankedRows<H> {
    pub fn row(&self, position: usize) -> &[Term<H>] {
        &self.cells[position * self.order.len()..][..self.order.len()]
    }

    pub(in crate::circuit) fn compare(&self, one: usize, other: usize) -> Ordering {
        SortOrder::compare_rows(&self.order, self.row(one), self.row(other))
    }

    /// The positions of rows with known keys, sorted.
    pub fn sorted(&self) -> Vec<usize> {
        let mut rows: Vec<usize> = (0..self.conditions.len()).collect();
        rows.sort_by(|&one, &other| {
            H::WATCH.check();
            self.compare(one, other)
        });
        rows
    }

    fn runs<'a>(&'a self, sorted: &'a [usize]) -> impl Iterator<Item = &'a [usize]> {
        sorted.chunk_by(|&one, &other| self.ties == Ties::Share && self.compare(one, other).is_eq())
    }

    pub(super) fn compute(&self, circuit: &Circuit<H>, repair: &mut Valuation<H>) -> Vec<H::Value> {
        repair.work += 4 * self.conditions.len() as u64;
        let present: Vec<usize> =
            (0..self.conditions.len()).filter(|&row| circuit.holds(self.conditions[row], repair)).collect();
        let cells = present
            .iter()
            .flat_map(|&row| self.row(row))
            .map(|term| Term::Known(circuit.value(term, repair)));
        let conditions = vec![Condition::TRUE; present.len()];
        let known = Self { order: self.order.clone(), ties: self.ties, conditions, cells: cells.collect() };
        let (mut places, mut before) = (vec![H::Value::from(1i64); self.conditions.len()], 0);
        for run in known.runs(&known.sorted()) {
            run.iter().for_each(|&row| places[present[row]] = H::Value::from(before + 1i64));
            before += run.len() as i64;
        }
        places
    }
}

impl<H: Host> Circuit<H> {
    /// The rows by their positions, each with its place where it is there. Rows with known keys come in their
    /// order. A row whose place is surely beyond `last` may be left out.
    pub fn ranks(&mut self, ranking: RankedRows<H>, last: f64) -> Vec<(usize, Term<H>)> {
        let (ranking, storage) = (Rc::new(ranking), self.summaries.count.storage);
        let rows = ranking.conditions.len();
        let mut list = None;
        let mut item = |circuit: &mut Self, position, bounds| {
            let gate = || Gate::RankedRows(ranking.clone());
            let list = *list.get_or_insert_with(|| circuit.push(gate(), storage, Interval::UNKNOWN));
            circuit.item(list, position, bounds)
        };
        if ranking.cells.iter().any(|term| term.known().is_none()) {
            let gate = Gate::RankedRows(ranking.clone());
            if let Some(places) = self.enumerate_list(&gate, rows, &ranking.conditions, storage) {
                return places.into_iter().enumerate().collect();
            }
            let bounds =
                self.rank_bounds(&ranking).into_iter().enumerate().filter(|(_, bounds)| bounds.low <= last);
            return bounds.map(|(position, bounds)| (position, item(self, position, bounds))).collect();
        }
        let (mut place, mut places) = (SumBuilder::new(storage), Vec::new());
        place.add_constant(&Amount::ONE);
        for run in ranking.runs(&ranking.sorted()) {
            if last.is_finite() && place.bounds().low > last {
                break;
            }
            let written = (place.open() <= MAX_COPIED.min(self.max_cells)).then(|| place.so_far(self));
            for &row in run {
                let term = written.clone().unwrap_or_else(|| item(self, row, place.bounds()));
                places.push((row, self.given(&term, ranking.conditions[row])));
            }
            run.iter().for_each(|&row| place.count(self, ranking.conditions[row]));
        }
        places
    }

    /// For rows with known keys whose ties share a place: the rank of each row's tie among the ties.
    pub fn dense_ranks(&mut self, ranking: &RankedRows<H>) -> Vec<(usize, Term<H>)> {
        let sorted = ranking.sorted();
        let runs: Vec<&[usize]> = ranking.runs(&sorted).collect();
        let conditions =
            runs.iter().map(|run| self.any(run.iter().map(|&row| ranking.conditions[row]))).collect();
        let cells = runs.iter().flat_map(|run| ranking.row(run[0])).cloned().collect();
        let ties = RankedRows { order: ranking.order.clone(), ties: Ties::Split, conditions, cells };
        let places = self.ranks(ties, f64::INFINITY).into_iter();
        let rows = places.flat_map(|(tie, place)| runs[tie].iter().map(move |&row| (row, place.clone())));
        rows.map(|(row, place)| (row, self.given(&place, ranking.conditions[row]))).collect()
    }

    /// By the first key alone: the rows that are surely before each row, and those that may be.
    fn rank_bounds(&self, ranking: &RankedRows<H>) -> Vec<Interval> {
        let key = &ranking.order[0];
        let place = |row| key.places(self.bounds(&ranking.row(row)[0], key.comparator.storage));
        let places: Vec<(f64, f64)> = (0..ranking.conditions.len()).map(place).collect();
        let sure = places.iter().zip(&ranking.conditions).filter(|row| *row.1 == Condition::TRUE);
        let mut ends: Vec<f64> = sure.map(|row| row.0.1).collect();
        let mut starts: Vec<f64> = places.iter().map(|place| place.0).collect();
        ends.sort_unstable_by(f64::total_cmp);
        starts.sort_unstable_by(f64::total_cmp);
        let bounds = |&(start, end): &(f64, f64)| {
            let surely = ends.partition_point(|&other| other < start);
            Interval::between((surely + 1) as f64, starts.partition_point(|&other| other <= end) as f64)
        };
        places.iter().map(bounds).collect()
    }

    /// One row's place, written out as a sum over the other rows.
    pub fn rank_as_sum(&mut self, ranking: &RankedRows<H>, position: usize) -> Term<H> {
        let mut place = SumBuilder::new(self.summaries.count.storage);
        place.add_constant(&Amount::ONE);
        for other in (0..ranking.conditions.len()).filter(|&other| other != position) {
            let wins_tie = ranking.ties == Ties::Split && other < position;
            let is_before =
                self.precedes(&ranking.order, ranking.row(other), ranking.row(position), wins_tie);
            let counts = if is_before == Condition::FALSE {
                is_before
            } else {
                self.and(ranking.conditions[other], is_before)
            };
            place.count(self, counts);
        }
        let place = place.finish(self);
        self.given(&place, ranking.conditions[position])
    }

    pub(in crate::circuit) fn precedes(
        &mut self,
        order: &[SortOrder<H>],
        left: &[Term<H>],
        right: &[Term<H>],
        wins_tie: bool,
    ) -> Condition {
        let Some((key, later)) = order.split_first() else { return Condition::constant(wins_tie) };
        let sides = [&left[0], &right[0]];
        let [left_null, right_null] = sides.map(|side| self.is_null(side));
        let by_null =
            if key.nulls_first { self.and(left_null, !right_null) } else { self.and(!left_null, right_null) };
        let by_value = self.compare(&key.comparator, key.test, sides);
        let is_before = self.or(by_null, by_value);
        if is_before == Condition::TRUE {
            return is_before;
        }
        let by_rest = self.precedes(later, &left[1..], &right[1..], wins_tie);
        if by_rest == Condition::FALSE {
            return is_before;
        }
        let is_tied = self.is_not_distinct(&key.comparator, sides);
        let by_rest = self.and(is_tied, by_rest);
        self.or(is_before, by_rest)
    }

    /// The condition that two values are equal, or both NULL.
    pub fn is_not_distinct(&mut self, comparator: &Rc<Comparator<H>>, sides: [&Term<H>; 2]) -> Condition {
        let [left, right] = sides.map(|side| self.is_null(side));
        let (are_null, are_equal) = (self.and(left, right), self.compare(comparator, Test::Equal, sides));
        self.or(are_null, are_equal)
    }
}
