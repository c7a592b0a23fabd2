//! Counts, sums, averages and variances over frames.
//!
//! A frame's sum is that of its sure rows, which slides along the partition in exact arithmetic, plus for each row of its
//! fringe either that row's value or nothing. That bounds all frames in linear time.

use std::ops::{Range, RangeInclusive};
use std::rc::Rc;

use super::running::{KnownSum, OpenSum, slide};
use super::{Arguments, Framed, Layout};
use crate::circuit::statistics::Spread;
use crate::circuit::terms::{Arms, Condition, Gate, RankedRows, Sum, SumBuilder, Term, Valuation, amount_of};
use crate::circuit::{Circuit, Host, Kind, Test, TypeOf, ValueOf};
use crate::number::{Amount, Interval};

/// A frame of at most so many rows is written out at once.
const MAX_WRITTEN_ROWS: usize = 16;

/// The sum over each row's frame.
pub struct FrameSums<H: Host> {
    pub framed: Rc<Framed<H>>,
    /// For each row, when it counts and what it adds then.
    pub arms: Arms<H>,
    input: H::Type,
    result: H::Type,
    /// The rows that do not add the same in every repair, ascending.
    open: Vec<usize>,
    /// For each row, what the others among its frame's sure rows add.
    constants: Vec<Amount>,
    /// For each row whose frame has only tables and no fringe, exact bounds.
    ends: Vec<Option<[Amount; 2]>>,
    /// Whether some repair attains each of those.
    pub are_ends_attained: bool,
    /// The most decimal places of any table.
    open_scale: u16,
}

/// Sums of intervals over any range of rows.
struct Prefixes(Vec<Interval>);

impl Prefixes {
    fn new(bounds: impl Iterator<Item = Interval>) -> Self {
        let mut sums = vec![Interval::ZERO];
        bounds.for_each(|own| sums.push(sums[sums.len() - 1] + own));
        Self(sums)
    }

    /// Each sum was rounded outward from the one before, so their difference is wide enough too.
    fn over(&self, rows: Range<usize>) -> Interval {
        if rows.is_empty() { Interval::ZERO } else { self.0[rows.end].without(self.0[rows.start]) }
    }
}

impl<H: Host> FrameSums<H> {
    pub(in crate::circuit) fn ends(&self, row: usize) -> Option<[H::Value; 2]> {
        Some(self.ends[row].as_ref()?.each_ref().map(|end| self.result.value(end)))
    }

    /// The decimal places that a row's sum may have, if it has exact bounds.
    pub(in crate::circuit) fn scales(&self, row: usize) -> Option<RangeInclusive<u16>> {
        let least = self.constants[row].places();
        self.ends[row].is_some().then_some(least..=least.max(self.open_scale))
    }

    fn open_within(&self, rows: Range<usize>) -> Range<usize> {
        self.open.partition_point(|&row| row < rows.start)..self.open.partition_point(|&row| row < rows.end)
    }

    /// About the steps that `written_out` takes.
    pub(in crate::circuit) fn steps(&self, row: usize) -> usize {
        4 * (self.open_within(self.framed.sure(row)).len() + self.framed.fringe_steps(row))
    }

    /// One row's sum, as a term over the rows of its frame.
    pub(in crate::circuit) fn written_out(&self, circuit: &mut Circuit<H>, row: usize) -> Term<H> {
        let mut sum = SumBuilder::new(self.result);
        sum.add_constant(&self.constants[row]);
        for &other in &self.open[self.open_within(self.framed.sure(row))] {
            sum.add(circuit, self.arms[other].0, &self.arms[other].1, self.input);
        }
        for other in self.framed.fringe(row).into_iter().flatten() {
            let is_inside = self.framed.holds(circuit, row, other);
            let counts = circuit.and(self.arms[other].0, is_inside);
            sum.add(circuit, counts, &self.arms[other].1, self.input);
        }
        sum.finish(circuit)
    }

    pub(in crate::circuit) fn compute(
        &self,
        circuit: &Circuit<H>,
        repair: &mut Valuation<H>,
    ) -> Vec<H::Value> {
        let rows = &self.framed.layout.rows;
        repair.work += 4 * self.arms.len() as u64;
        let mut present: Vec<usize> =
            (0..self.arms.len()).filter(|&row| circuit.holds(rows.conditions[row], repair)).collect();
        if !self.framed.layout.is_sorted {
            present.sort_by_key(|&row| self.framed.layout.origins[row]);
        }
        let keys = present.iter().flat_map(|&row| rows.row(row));
        let layout = Rc::new(Layout::of_repair(&RankedRows {
            order: rows.order.clone(),
            ties: rows.ties,
            conditions: vec![Condition::TRUE; present.len()],
            cells: keys.map(|key| Term::Known(circuit.value(key, repair))).collect(),
        }));
        let sorted: Vec<usize> = layout.origins.iter().map(|&position| present[position]).collect();
        let mut amount = |row: usize| match &self.arms[row] {
            (counts, term) if circuit.holds(*counts, repair) => {
                amount_of::<H>(&circuit.value(term, repair), self.input)
            }
            _ => Amount::ZERO,
        };
        let amounts: Vec<Amount> = sorted.iter().map(|&row| amount(row)).collect();
        let framed =
            Framed::new(layout, self.framed.frame.clone()).expect("some of the rows have frames if all have");
        let mut results = vec![self.result.value(&Amount::ZERO); self.arms.len()];
        let (mut sum, mut range) = (KnownSum::EMPTY, 0..0);
        for (position, &row) in sorted.iter().enumerate() {
            H::WATCH.check();
            slide(&mut range, framed.sure(position), |other, change| sum.change(&amounts[other], change));
            results[row] = self.result.value(&sum.total());
        }
        results
    }
}

impl<H: Host> Circuit<H> {
    /// For each row, the sum over its frame of the `arms` that count. NULL adds nothing.
    fn frame_sums(
        &mut self,
        framed: &Rc<Framed<H>>,
        arms: Arms<H>,
        input: H::Type,
        result: H::Type,
    ) -> Vec<Term<H>> {
        let rows = arms.len();
        let mut sums = FrameSums {
            framed: framed.clone(),
            arms,
            input,
            result,
            open: Vec::new(),
            constants: Vec::with_capacity(rows),
            ends: Vec::with_capacity(rows),
            are_ends_attained: false,
            open_scale: 0,
        };
        let (amounts, pieces) = self.pieces(&mut sums);
        let mut tables = OpenSum::new(&pieces, self.spare_world());
        sums.are_ends_attained = tables.are_attained;
        sums.open_scale = tables.scale;
        let parts = Prefixes::new(pieces.iter().map(|piece| piece.bounds_of_parts(self)));
        let mut with_parts = vec![0];
        pieces.iter().for_each(|piece| with_parts.push(with_parts[with_parts.len() - 1] + piece.parts.len()));
        let mut optional = None;

        let (mut known, mut range, mut open_range) = (KnownSum::EMPTY, 0..0, 0..0);
        let mut results = Vec::with_capacity(rows);
        let mut unwritten = Vec::new();
        for row in 0..rows {
            H::WATCH.check();
            slide(&mut range, framed.sure(row), |other, change| known.change(&amounts[other], change));
            slide(&mut open_range, sums.open_within(framed.sure(row)), |other, change| {
                tables.change(other, change)
            });
            let constant = known.total();
            let [low, high] = tables.ends.clone().map(|mut end| {
                end.add(&constant);
                end
            });
            let is_exact = framed.sure(row) == framed.possible(row)
                && with_parts[open_range.start] == with_parts[open_range.end];
            // Equal sums are spelled the same if no open row can add a decimal place.
            let is_fixed =
                low.compare(&high).is_eq() && (open_range.is_empty() || constant.places() >= tables.scale);
            let scale = constant.places();
            sums.constants.push(constant);
            sums.ends.push(None);
            if is_exact && is_fixed {
                results.push(Term::Known(result.value(&low.rescaled(scale))));
            } else if framed.possible(row).len() <= MAX_WRITTEN_ROWS.min(self.max_cells())
                && framed.fringe_steps(row) < 256
            {
                results.push(sums.written_out(self, row));
            } else {
                let mut bounds = low.bounds().hull(high.bounds()) + parts.over(open_range.clone());
                for fringe in framed.fringe(row).into_iter().filter(|fringe| !fringe.is_empty()) {
                    let or_nothing = |arm: &(Condition, Term<H>)| {
                        self.bounds(&arm.1, input).hull(Interval::ZERO).not_null()
                    };
                    bounds = bounds
                        + optional
                            .get_or_insert_with(|| Prefixes::new(sums.arms.iter().map(or_nothing)))
                            .over(fringe);
                }
                sums.ends[row] = is_exact.then_some([low, high]);
                unwritten.push((row, if result.kind().is_integer() { bounds.whole() } else { bounds }));
                results.push(Term::NULL);
            }
        }
        if !unwritten.is_empty() {
            let list = self.push(Gate::FrameSums(Rc::new(sums)), result, Interval::UNKNOWN);
            unwritten.into_iter().for_each(|(row, bounds)| results[row] = self.item(list, row, bounds));
        }
        results
    }

    /// Finds the open rows. Returns each other row's amount, with zero for an open one, and each open one as a sum.
    fn pieces(&mut self, sums: &mut FrameSums<H>) -> (Vec<Amount>, Vec<Sum<H>>) {
        let mut amounts = vec![Amount::ZERO; sums.arms.len()];
        let mut pieces = Vec::new();
        for (row, (condition, term)) in sums.arms.iter().enumerate() {
            if let (Condition::TRUE, Term::Known(value)) = (*condition, term) {
                amounts[row] = amount_of::<H>(value, sums.input);
            } else if *condition != Condition::FALSE && !term.is_null() {
                let mut piece = SumBuilder::new(sums.result);
                piece.add(self, *condition, term, sums.input);
                pieces.push(piece.into_sum());
                sums.open.push(row);
            }
        }
        (amounts, pieces)
    }

    fn frame_arms(framed: &Framed<H>, values: &[Term<H>]) -> Arms<H> {
        framed.layout.rows.conditions.iter().copied().zip(values.iter().cloned()).collect()
    }

    pub(super) fn frame_counts(&mut self, framed: &Rc<Framed<H>>, arguments: &Arguments<H>) -> Vec<Term<H>> {
        let mut arms = Self::frame_arms(framed, &arguments.values);
        for (condition, term) in &mut arms {
            let is_null = self.is_null(&std::mem::replace(term, Term::Known(1i64.into())));
            *condition = self.and(*condition, !is_null);
        }
        let int8 = H::Type::of_kind(Kind::Int8);
        self.frame_sums(framed, arms, int8, int8)
    }

    /// The condition that the frame of `row`, which is there, has a value.
    fn is_filled(
        &mut self,
        framed: &Framed<H>,
        arguments: &Arguments<H>,
        row: usize,
        count: &Term<H>,
    ) -> Condition {
        let has_own = framed.possible(row).contains(&row) && framed.holds(self, row, row) == Condition::TRUE;
        if has_own && !self.bounds(&arguments.values[row], arguments.ty).nullable {
            return Condition::TRUE;
        }
        let by = self.summaries.count.clone();
        self.compare(&by, Test::Greater, [count, &Term::Known(0i64.into())])
    }

    pub(super) fn frame_totals(
        &mut self,
        framed: &Rc<Framed<H>>,
        arguments: &Arguments<H>,
        result: H::Type,
    ) -> Vec<Term<H>> {
        let counts = self.frame_counts(framed, arguments);
        let mut totals =
            self.frame_sums(framed, Self::frame_arms(framed, &arguments.values), arguments.ty, result);
        for (row, total) in totals.iter_mut().enumerate() {
            let is_filled = match counts[row].known() {
                Some(count) => Condition::constant(!count.is_identical(&0i64.into())),
                None => self.is_filled(framed, arguments, row, &counts[row]),
            };
            *total = self.first([(is_filled, std::mem::replace(total, Term::NULL))], result);
        }
        totals
    }

    pub(super) fn frame_means(&mut self, framed: &Rc<Framed<H>>, arguments: &Arguments<H>) -> Vec<Term<H>> {
        let summaries = self.summaries.clone();
        let counts = self.frame_counts(framed, arguments);
        let totals = self.frame_sums(
            framed,
            Self::frame_arms(framed, &arguments.values),
            arguments.ty,
            summaries.numeric,
        );
        let mean = |(total, count)| self.call(&summaries.quotient, vec![total, count], Condition::TRUE);
        totals.into_iter().zip(counts).map(mean).collect()
    }

    pub(super) fn frame_spreads(
        &mut self,
        framed: &Rc<Framed<H>>,
        arguments: &Arguments<H>,
        spread: Spread,
    ) -> Vec<Term<H>> {
        let numeric = self.summaries.numeric;
        let counts = self.frame_counts(framed, arguments);
        let [deviations, squares] = self
            .deviations(&Self::frame_arms(framed, &arguments.values), arguments.ty)
            .map(|arms| self.frame_sums(framed, arms, numeric, numeric));
        let operation = spread.operation();
        let moments = counts.into_iter().zip(deviations).zip(squares);
        moments
            .map(|((count, sum), squares)| self.call(&operation, vec![count, sum, squares], Condition::TRUE))
            .collect()
    }
}
