//! The least and greatest value of an aggregate over the repairs.

use std::convert::Infallible;

use num_bigint::BigInt;
use num_traits::Zero;

use crate::number::{Fraction, fraction};
use crate::repair::{Decider, Formula, Lineage};

/// Within a term, thresholds with fewer operands are cheaper to search than to bound.
const WIDE_THRESHOLD: usize = 8;

/// Which end of a range is wanted.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum Goal {
    Least,
    Greatest,
}

impl Decider {
    /// Which terms are true in a repair with the least or greatest sum, among those where `given`
    /// holds. `None` if there is no such repair.
    pub fn extreme_sum(
        &mut self,
        l: &mut Lineage,
        terms: &[(Formula, BigInt)],
        given: Formula,
        goal: Goal,
    ) -> Option<Vec<bool>> {
        l.scoped(|l| {
            let (formulas, musts) = self.prepare(l, terms.iter().map(|term| term.0), given)?;
            self.best_values(l, &formulas, terms.iter().map(|term| &term.1), musts, goal)
        })
    }

    /// The same for the sum of the true terms' weights divided by the sum of their counts, among the
    /// repairs where `given` holds and that divisor is not 0.
    pub fn extreme_ratio(
        &mut self,
        l: &mut Lineage,
        terms: &[(Formula, BigInt, u64)],
        given: Formula,
        goal: Goal,
    ) -> Option<Vec<bool>> {
        l.scoped(|l| {
            let (formulas, musts) = self.prepare(l, terms.iter().map(|term| term.0), given)?;
            let some = !l.all(formulas.iter().zip(terms).filter(|(_, term)| term.2 > 0).map(|(&f, _)| !f));
            let watch = self.watch;
            let totals = |values: &[bool]| {
                let (mut sum, mut count) = (BigInt::zero(), BigInt::zero());
                for (term, _) in terms.iter().zip(values).filter(|term| *term.1) {
                    watch.check();
                    sum += &term.1;
                    count += term.2;
                }
                (sum, count)
            };
            // The least ratio is the greatest of the negated ones.
            let sign = if goal == Goal::Greatest { 1 } else { -1 };
            let mut best_against = |ratio: &(BigInt, BigInt), needs_divisor: bool| {
                let weight = |term: &(Formula, BigInt, u64)| {
                    watch.check();
                    scaled(&term.1, term.2, ratio)
                };
                let weights: Vec<BigInt> = terms.iter().map(weight).collect();
                // Asking for a divisor ties all parts together, and the optimum mostly has one anyway.
                let mut values = self.best_values(l, &formulas, weights.iter(), musts.clone(), goal)?;
                if needs_divisor && totals(&values).1.is_zero() {
                    let musts = [&musts[..], &[some]].concat();
                    values = self.best_values(l, &formulas, weights.iter(), musts, goal)?;
                }
                let (sum, count) = totals(&values);
                (!count.is_zero()).then(|| (Fraction::new_raw(sum * sign, count), values))
            };
            let first = best_against(&totals(&vec![true; terms.len()]), true)?;
            // Whatever beats a ratio has a divisor, unless a term has weight but no count.
            let may_lack_divisor = terms.iter().any(|term| term.2 == 0 && !term.1.is_zero());
            let Ok((_, values)) = fraction::greatest_ratio::<_, Infallible>(first, |best| {
                Ok(best_against(&(best.numer() * sign, best.denom().clone()), may_lack_divisor))
            });
            Some(values)
        })
    }

    /// The least or greatest index of the first true formula, among the repairs where `given` and one of
    /// the formulas hold. `None` if there is no such repair.
    pub fn extreme_first(
        &mut self,
        l: &mut Lineage,
        ordered: &[Formula],
        given: Formula,
        goal: Goal,
    ) -> Option<usize> {
        let end = ordered.iter().position(|&f| f == Formula::TRUE).map_or(ordered.len(), |at| at + 1);
        let ordered = &ordered[..end];
        // Whether the first true formula can lie in `from..to`.
        let mut within = |from: usize, to: usize| {
            l.scoped(|l| {
                let some = l.or(&ordered[from..to]);
                let f = l.all(ordered[..from].iter().map(|&f| !f).chain([given, some]));
                self.possible(l, f)
            })
        };
        match goal {
            Goal::Least => Some(first_where(end, |at| within(0, at + 1))).filter(|&at| at < end),
            Goal::Greatest => first_where(end, |at| !within(at, end)).checked_sub(1),
        }
    }

    /// The formulas and `given` as a problem needs them. `None` if `given` is plainly false.
    fn prepare(
        &mut self,
        l: &mut Lineage,
        formulas: impl Iterator<Item = Formula>,
        given: Formula,
    ) -> Option<(Vec<Formula>, Vec<Formula>)> {
        let mut roots: Vec<Formula> = formulas.chain([given]).collect();
        self.walker.simplify(l, &self.graph, &mut roots);
        let given = roots.pop().filter(|&given| given != Formula::FALSE)?;
        if let Some(depth) = self.limits.depth.checked_sub(1) {
            self.settle_thresholds(l, &mut roots, WIDE_THRESHOLD, depth);
        }
        Some((roots, if given == Formula::TRUE { Vec::new() } else { vec![given] }))
    }

    fn best_values<'a>(
        &mut self,
        l: &mut Lineage,
        formulas: &[Formula],
        weights: impl Iterator<Item = &'a BigInt> + Clone,
        musts: Vec<Formula>,
        goal: Goal,
    ) -> Option<Vec<bool>> {
        let terms = formulas.iter().copied().zip(weights);
        let witness = self.maximise(l, terms, goal == Goal::Least, musts, self.limits.depth)?;
        Some(self.walker.evaluate_on(l, &self.graph, formulas, &witness))
    }
}

/// `c * weight - s * count` for the ratio `(s, c)`.
fn scaled(weight: &BigInt, count: u64, (s, c): &(BigInt, BigInt)) -> BigInt {
    let small = || {
        let product = i128::try_from(weight).ok()?.checked_mul(c.try_into().ok()?)?;
        product.checked_sub(i128::try_from(s).ok()?.checked_mul(count.into())?)
    };
    small().map_or_else(|| weight * c - s * count, BigInt::from)
}

/// The first index below `end` at which a condition that stays true holds, or `end`. Small answers,
/// the usual ones, take few and cheap probes.
fn first_where(end: usize, mut holds: impl FnMut(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, end);
    while low < high {
        let probe = (low + (high - low) / 2).min(2 * low);
        if holds(probe) { high = probe } else { low = probe + 1 }
    }
    low
}
