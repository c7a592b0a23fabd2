//! One group's count, sum or average, as a function of the repair.

mod compare;

use num_bigint::BigInt;
use num_traits::Signed;

use super::amounts::{Amount, Special, SqlAmount, Total};
use super::{AggregateValue, LineageDecider, Zero};
use crate::pg::base::watch;
use crate::pg::{Kind, OwnedValue, Type, Value};
use crate::query::algebra::Obstacle;
use crate::repair::{Formula, Goal, Lineage, Terms};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SumKind {
    Count,
    Sum,
    Average,
}

#[derive(Clone, Copy)]
pub(super) struct Summing {
    pub summary: SumKind,
    /// The kind of its argument.
    pub input: Kind,
    pub result: (Type, Kind),
}

impl Summing {
    /// What a value that is not NULL adds.
    #[inline]
    pub fn term(&self, value: &Value) -> Result<Amount, Special> {
        if self.summary == SumKind::Count {
            Ok(Amount::Decimal(1, 0))
        } else {
            Amount::read(value, self.input)
        }
    }

    fn reading(&self, amount: &Amount, count: u64) -> AggregateValue {
        let value = amount.value((self.summary == SumKind::Average).then_some(count), self.result);
        AggregateValue { value, count, scale: amount.places() }
    }

    fn empty(&self) -> AggregateValue {
        if self.summary == SumKind::Count { Value::from(0i64) } else { Value::NULL }.into()
    }
}

/// A weighted sum of formulas.
pub(super) struct LineageSum {
    summing: Summing,
    /// The finite terms in units of the last of so many `places`, with the number of values in each.
    /// The first stands for all that are in every repair.
    terms: Vec<(Formula, BigInt)>,
    amounts: Vec<Amount>,
    sure: u64,
    /// For floats, the sum of the sizes of those that are in every repair.
    clean_size: f64,
    places: u16,
    /// When the result is each special value.
    specials: [Formula; 3],
    /// When no value is special.
    finite: Formula,
    /// When there is a finite value.
    filled: Formula,
}

impl LineageSum {
    /// The sum of `clean`, and of those `open` terms whose formulas hold.
    pub fn new(
        summing: Summing,
        clean: &Total,
        open: impl Iterator<Item = (Formula, OwnedValue)>,
        lineage: &mut Lineage,
    ) -> Result<Self, Obstacle> {
        let constant = |holds: bool| if holds { Formula::TRUE } else { Formula::FALSE };
        let mut formulas = vec![constant(clean.count > 0)];
        let mut amounts = vec![clean.amount.clone()];
        let mut specials: [Vec<Formula>; 3] =
            clean.specials.map(|seen| seen.then_some(Formula::TRUE).into_iter().collect());
        for (formula, value) in open {
            watch::check();
            match summing.term(&value) {
                Ok(amount) => {
                    formulas.push(formula);
                    amounts.push(amount);
                }
                Err(special) => specials[special as usize].push(formula),
            }
        }
        let [below, above, nan] = specials.map(|formulas| lineage.or(&formulas));
        let finite = lineage.and(&[!below, !above, !nan]);
        if finite != Formula::TRUE && summing.input == Kind::Interval {
            return Err(Obstacle::new("a sum of infinite intervals"));
        }
        let both = lineage.and(&[below, above]);
        let nan = lineage.or(&[nan, both]);
        let places = amounts.iter().map(Amount::places).fold(clean.float_places, u16::max);
        Ok(Self {
            summing,
            filled: lineage.or(&formulas),
            terms: formulas.into_iter().zip(amounts.iter().map(|amount| amount.weight(places))).collect(),
            amounts,
            sure: clean.count,
            clean_size: clean.float_size,
            places,
            specials: [lineage.and(&[below, !nan]), lineage.and(&[above, !nan]), nan],
            finite,
        })
    }

    /// The number of terms that depend on the repair.
    pub fn open(&self) -> usize {
        self.terms.len() - 1 + usize::from(!matches!(self.finite, Formula::TRUE | Formula::FALSE))
    }

    pub fn is_count(&self) -> bool {
        self.summing.summary == SumKind::Count
    }

    /// The formulas, labelled alike where they add the same.
    pub fn terms(&self) -> Terms {
        let finite = self.terms.iter().map(|(formula, weight)| (*formula, Terms::label(weight)));
        let special = self.specials.into_iter().zip(["-Infinity", "Infinity", "NaN"].map(Terms::label));
        Terms { labelled: finite.chain(special).collect(), counts: true }
    }

    /// How far a sum or mean of floats may be from what the server gives, if it may differ at all.
    pub fn rounding(&self) -> Option<f64> {
        let error = Some(self.float_error()).filter(|error| error.is_positive() && self.terms.len() > 1)?;
        Some(2f64.powi(error.bits() as i32 - i32::from(self.places)))
    }

    /// The decimal places that a sum of `numeric`s may have, from the fewest to the most.
    pub fn scales(&self) -> std::ops::RangeInclusive<u16> {
        let least_open = || self.amounts[1..].iter().map(Amount::places).min().unwrap_or(0);
        let least = if self.sure > 0 { self.amounts[0].places() } else { least_open() };
        if self.summing.input == Kind::Numeric { least..=self.places } else { 0..=0 }
    }

    /// Whether a result is a number other than the special ones.
    pub fn is_finite(&self, result: &Value) -> bool {
        !result.is_null() && Amount::read(result, self.summing.result.1).is_ok()
    }

    fn counts(&self) -> impl Iterator<Item = u64> {
        std::iter::once(self.sure).chain(std::iter::repeat_n(1, self.terms.len() - 1))
    }

    fn special_readings(&self) -> impl Iterator<Item = (Formula, AggregateValue)> {
        let cases = self.specials.into_iter().zip([Special::Below, Special::Above, Special::NaN]);
        let possible = cases.filter(|&(formula, _)| formula != Formula::FALSE);
        possible.map(|(formula, special)| (formula, special.value(self.summing.result.0).into()))
    }

    /// The result when no value is special, and the terms are `chosen`.
    fn read(&self, chosen: &[bool]) -> AggregateValue {
        let count: u64 =
            self.counts().zip(chosen).filter(|(_, chosen)| **chosen).map(|(count, _)| count).sum();
        let picked = || (0..chosen.len()).filter(|&term| chosen[term]);
        let result = self.summing.result;
        let amount = match result.1 {
            _ if count == 0 => return self.summing.empty(),
            // Rounded once, so that a greater exact sum never gives a lesser result.
            Kind::Float4 | Kind::Float8 if count > self.sure => {
                Amount::of_weight(&picked().map(|term| &self.terms[term].1).sum(), self.places, 0, result)
            }
            _ => picked().fold(Amount::ZERO, |mut sum, term| {
                sum.add_as(&self.amounts[term], result);
                sum
            }),
        };
        self.summing.reading(&amount, count)
    }

    pub fn sample(&self, repairs: &mut LineageDecider) -> AggregateValue {
        let special = self.special_readings().find(|&(formula, _)| repairs.sample(&[formula])[0]);
        let formulas = || self.terms.iter().map(|term| term.0).collect::<Vec<_>>();
        special.map_or_else(|| self.read(&repairs.sample(&formulas())), |(_, reading)| reading)
    }

    /// Results of the repairs where `given` holds: the least and the greatest finite one, each special one,
    /// and NULL. Those that `zero` makes needless may be missing.
    pub fn extremes(
        &self,
        given: Formula,
        zero: Zero,
        repairs: &mut LineageDecider,
    ) -> Result<Vec<AggregateValue>, Obstacle> {
        let mut found: Vec<AggregateValue> = (self.special_readings())
            .filter_map(|(formula, reading)| repairs.allow(&[given, formula]).then_some(reading))
            .collect();
        let given = repairs.lineage.and(&[given, self.finite]);
        let summary = self.summing.summary;
        let spans_empty = summary == SumKind::Count || (summary == SumKind::Sum && zero != Zero::Ordinary);
        if summary != SumKind::Count && repairs.allow(&[given, !self.filled]) {
            found.push(self.summing.empty());
        }
        if self.terms.len() == 1 {
            found.extend(repairs.allow(&[given]).then(|| self.read(&[true])));
            return Ok(found);
        }
        let ratios: Vec<_> = match summary {
            SumKind::Average => (self.terms.iter().zip(self.counts()))
                .map(|((formula, weight), count)| (*formula, weight.clone(), count))
                .collect(),
            _ => Vec::new(),
        };
        let within = if spans_empty { given } else { repairs.lineage.and(&[given, self.filled]) };
        // The least sum that passes `HAVING sum(x) > c` is a subset-sum problem, and seldom needed.
        let (low, high) = if zero == Zero::Included { self.bounds() } else { ((-1).into(), 1.into()) };
        let goals =
            [(Goal::Least, low.is_negative()), (Goal::Greatest, high.is_positive() || !low.is_negative())];
        for (goal, _) in goals.into_iter().filter(|&(_, is_needed)| is_needed) {
            let LineageDecider { decider, lineage } = repairs;
            let chosen = match summary {
                SumKind::Average => decider.extreme_ratio(lineage, &ratios, given, goal),
                _ => decider.extreme_sum(lineage, &self.terms, within, goal),
            };
            let is_quotient = summary == SumKind::Average && self.summing.result.1 == Kind::Numeric;
            if is_quotient
                && chosen.as_ref().is_some_and(|chosen| !self.keeps_extreme(chosen, within, repairs))
            {
                return Err(Obstacle::new("a range that depends on how an average is rounded"));
            }
            found.extend(chosen.map(|chosen| self.read(&chosen)));
        }
        // Both ends may be the sum of nothing, while another repair has values that add up to zero.
        if found.iter().all(|reading| reading.value.is_null())
            && spans_empty
            && repairs.allow(&[given, self.filled])
        {
            return self.extremes(given, Zero::Ordinary, repairs);
        }
        Ok(found)
    }

    /// Integers between which every finite result lies, in the terms' units.
    fn bounds(&self) -> (BigInt, BigInt) {
        let sure = &self.terms[0].1;
        let open = self.terms[1..].iter().map(|term| &term.1);
        if self.summing.summary != SumKind::Average {
            let part =
                |negative| open.clone().filter(|weight| weight.is_negative() == negative).sum::<BigInt>();
            return (sure + part(true), sure + part(false));
        }
        let mean = (self.sure > 0).then(|| sure / self.sure).map(|mean| [&mean - 1, mean + 1]);
        let all = || open.clone().chain(mean.iter().flatten());
        (all().min().cloned().unwrap_or_default(), all().max().cloned().unwrap_or_default())
    }
}
