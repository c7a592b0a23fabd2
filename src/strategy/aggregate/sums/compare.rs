//! Comparing a count, a sum or an average with a value: the repairs on each side, as formulas.

use cqa_core::number::division::{self, Operand};
use cqa_core::number::{Fraction, Interval, Means, fraction, ten_to};
use num_bigint::BigInt;
use num_traits::{Signed, Zero};

use super::{LineageSum, SumKind};
use crate::pg::base::watch;
use crate::pg::{Kind, OwnedValue, Value};
use crate::query::algebra::Obstacle;
use crate::repair::{Formula, Lineage};
use crate::strategy::aggregate::amounts::{Amount, SqlAmount};
use crate::strategy::aggregate::{AggregateValue, Cases, LineageDecider, Sign};

/// With up to this many terms, it is cheap to ask whether some repair's sum is close to a value.
const FEW_TERMS: usize = 16;

impl LineageSum {
    /// The result for a sum, or a mean, of this size. The server rounds a quotient by the size and the
    /// places of its operands, so those of `like` are used wherever they can give the fraction.
    fn probe(&self, result: &Fraction, like: &AggregateValue) -> OwnedValue {
        let (weight, divisor) =
            (result.numer(), &u64::try_from(result.denom()).expect("it is at most a count"));
        let scale = like.scale.clamp(*self.scales().start(), *self.scales().end());
        let factor = match self.summing.summary {
            SumKind::Average if like.count > 0 && like.count.is_multiple_of(*divisor) => like.count / divisor,
            SumKind::Average => self.sure.div_ceil(*divisor).max(1),
            _ => 1,
        };
        let amount = Amount::of_weight(&(weight * factor), self.places, scale, self.summing.result);
        self.summing.reading(&amount, divisor * factor).value
    }

    /// The cases of `sign`, which must keep or reverse the order of finite results.
    pub fn cases(
        &self,
        sign: &mut dyn FnMut(&OwnedValue) -> Sign,
        like: &AggregateValue,
        repairs: &mut LineageDecider,
    ) -> Result<Cases, Obstacle> {
        let mut cases: Cases =
            self.special_readings().map(|(formula, reading)| (formula, sign(&reading.value))).collect();
        let mut within = self.finite;
        if self.summing.summary != SumKind::Count {
            let empty = repairs.lineage.and(&[within, !self.filled]);
            cases.extend((empty != Formula::FALSE).then(|| (empty, sign(&Value::NULL))));
            within = repairs.lineage.and(&[within, self.filled]);
        }
        if self.terms.len() == 1 || within == Formula::FALSE {
            cases.extend((within != Formula::FALSE).then(|| (within, sign(&self.read(&[true]).value))));
            return Ok(cases);
        }
        let is_mean = self.summing.summary == SumKind::Average;
        if is_mean && self.summing.input == Kind::Interval {
            return Err(Obstacle::new("a comparison of an average of intervals"));
        }
        let means = (is_mean && self.summing.result.1 == Kind::Numeric).then(|| self.means());
        let (float_error, (low, high)) = (self.float_error(), self.bounds());
        let error =
            |near: &BigInt| means.as_ref().map_or_else(|| float_error.clone(), |means| means.error(near));
        let (bounds, filled) = ((&low - error(&low), &high + error(&high)), within);
        let [first, last] =
            [&bounds.0, &bounds.1].map(|bound| sign(&self.probe(&bound.clone().into(), like)));
        let mut current = first;
        while current != last {
            let limit = if is_mean { self.counts().sum() } else { 1 };
            let is_past = |sign: Sign| sign.cmp(&current) == last.cmp(&first);
            let [before, cut] = fraction::turning_point(bounds.clone(), limit, |fraction| {
                watch::check();
                is_past(sign(&self.probe(fraction, like)))
            });
            let past = self.at_least(&cut, repairs.lineage);
            cases.push((repairs.lineage.and(&[within, !past]), current));
            within = repairs.lineage.and(&[within, past]);
            let next = sign(&self.probe(&cut, like));
            if !is_past(next) || next.cmp(&last) == last.cmp(&first) || first.and(last).is_none() {
                return Err(Obstacle::new("an expression that does not keep the order of its aggregate"));
            }
            let is_sharp = match &means {
                Some(means) => [(&before, current), (&cut, next)].into_iter().all(|(mean, expected)| {
                    self.rounds_alike(means, mean, &mut |value| sign(&value) == expected)
                }),
                None => float_error.is_zero(),
            };
            if !is_sharp && self.is_close(&cut, error(&cut.to_integer()), filled, repairs) {
                return Err(match means {
                    Some(_) => Obstacle::new("a comparison that depends on how an average is rounded"),
                    None => Obstacle::FloatRounding,
                });
            }
            current = next;
        }
        cases.push((within, last));
        Ok(cases)
    }

    /// For the least or greatest exact mean where `given` holds, that of the `chosen` terms: whether the server's result
    /// there is extreme too.
    pub(super) fn keeps_extreme(
        &self,
        chosen: &[bool],
        given: Formula,
        repairs: &mut LineageDecider,
    ) -> bool {
        let (mut sum, mut count) = (BigInt::ZERO, 0);
        for ((term, own), _) in self.terms.iter().zip(self.counts()).zip(chosen).filter(|term| *term.1) {
            sum += &term.1;
            count += own;
        }
        let unit = ten_to(self.places);
        let mut ends = [self.terms[0].1.clone(), self.terms[0].1.clone()];
        self.terms[1..].iter().for_each(|term| ends[usize::from(term.1.is_positive())] += &term.1);
        let [low, high] = ends.map(|end| Interval::of_fraction(&Fraction::new_raw(end, unit.clone())));
        let counts = Interval::between(self.sure.max(1) as f64, self.counts().sum::<u64>() as f64);
        let top = Operand { bounds: low.hull(high), scales: self.scales(), is_fixed: false };
        let bottom = Operand { bounds: counts, scales: 0..=0, is_fixed: false };
        if count == 0
            || division::keeps_extreme(&Fraction::new_raw(sum.clone(), &unit * count), &top, &bottom)
        {
            return true;
        }
        // Otherwise it is enough that no other choice of terms comes within a rounding of it.
        self.open() <= FEW_TERMS && {
            let mean = Fraction::new(sum, count.into());
            let margin = Fraction::new(unit * 2, ten_to(self.means().roundings(&mean)[0]));
            let [reaches, exceeds] =
                [&mean - &margin, mean + margin].map(|end| self.at_least(&end, repairs.lineage));
            let as_chosen =
                |(term, &is_chosen): (&(Formula, BigInt), &bool)| if is_chosen { term.0 } else { !term.0 };
            let is_same = repairs.lineage.and(&Vec::from_iter(self.terms.iter().zip(chosen).map(as_chosen)));
            !repairs.allow(&[given, reaches, !exceeds, !is_same])
        }
    }

    fn means(&self) -> Means {
        let mut scales: Vec<u16> =
            self.amounts[usize::from(self.sure == 0)..].iter().map(Amount::places).collect();
        scales.retain(|&scale| scale >= self.amounts[0].places());
        scales.sort_unstable();
        scales.dedup();
        Means { places: self.places, scales, counts: self.sure.max(1)..=self.counts().sum() }
    }

    /// Whether `agrees` is true of the result of a mean, however the server rounds it.
    fn rounds_alike(
        &self,
        means: &Means,
        mean: &Fraction,
        agrees: &mut dyn FnMut(OwnedValue) -> bool,
    ) -> bool {
        let roundings = means.roundings(mean);
        let rounded = |&places: &u16| means.rounded(mean, places).value(None, self.summing.result);
        roundings.iter().map(rounded).all(&mut *agrees)
            || means.counts_of(mean, roundings[0]).is_some_and(|mut counts| {
                counts.all(|count| {
                    watch::check();
                    let like = |scale| AggregateValue { value: Value::NULL, count, scale };
                    means.scales.iter().all(|&scale| agrees(self.probe(mean, &like(scale))))
                })
            })
    }

    /// How far the server's sum or mean of floats may be from the exact one, as it rounds after each row.
    pub(super) fn float_error(&self) -> BigInt {
        let bits = match self.summing.result.1 {
            Kind::Float4 => f32::MANTISSA_DIGITS,
            Kind::Float8 => f64::MANTISSA_DIGITS,
            _ => return BigInt::zero(),
        };
        // The rows that are in every repair count one by one, since they may cancel and others come between them.
        let clean = Amount::Float(self.clean_size.min(f64::MAX)).weight(self.places);
        let size: BigInt = self.terms[1..].iter().map(|term| term.1.abs()).sum::<BigInt>() + clean;
        if size.bits() <= bits.into() {
            return BigInt::zero();
        }
        let least_count = if self.summing.summary == SumKind::Average { self.sure.max(1) } else { 1 };
        // A sum of `real`s may have so many terms that its errors compound.
        let steps = self.counts().sum::<u64>() + 1;
        if steps >> (bits - 1) > 0 { size << 64 } else { ((size * steps * 4 / least_count) >> bits) + 1 }
    }

    /// Whether rounding by up to `error` may decide on which side of `cut` a repair is. Among many terms on both
    /// sides some repair is nearly always that close, and finding it is a subset-sum problem, so that is assumed.
    fn is_close(&self, cut: &Fraction, error: BigInt, within: Formula, repairs: &mut LineageDecider) -> bool {
        let (weight, divisor) = (cut.numer(), cut.denom());
        let error: BigInt = (error + 1) * divisor;
        let [reaches, exceeds] = [weight - &error, weight + &error]
            .map(|weight| self.at_least(&Fraction::new_raw(weight, divisor.clone()), repairs.lineage));
        if self.open() <= FEW_TERMS {
            return repairs.allow(&[within, reaches, !exceeds]);
        }
        match [!reaches, exceeds].map(|side| repairs.allow(&[within, side])) {
            [true, true] => true,
            [true, false] => repairs.allow(&[within, reaches]),
            [false, _] => repairs.allow(&[within, !exceeds]),
        }
    }

    /// The formula that the finite result is at least this.
    fn at_least(&self, result: &Fraction, lineage: &mut Lineage) -> Formula {
        let (weight, divisor) = (result.numer(), result.denom());
        if self.summing.summary != SumKind::Average {
            return lineage.at_least(self.terms.clone(), weight.clone());
        }
        let excess = self
            .terms
            .iter()
            .zip(self.counts())
            .map(|((formula, own), count)| (*formula, own * divisor - weight * count));
        lineage.at_least(excess.collect(), BigInt::zero())
    }
}
