//! Percentiles, variances and correlations.

use std::rc::Rc;

use num_traits::Zero;

use super::model::{Value, compare};
use super::trial::{Column, Presence, Trial, arms, present, sum};
use crate::circuit::statistics::{FloatStatistic, Interpolation, Population, Quantile, Spread};
use crate::circuit::terms::{Comparator, SortOrder};
use crate::circuit::{Kind, Test};
use crate::number::{Amount, Interval, division};

pub const SPREADS: [Spread; 4] = [
    Spread::Variance(Population::Whole),
    Spread::Variance(Population::Sample),
    Spread::Deviation(Population::Whole),
    Spread::Deviation(Population::Sample),
];

impl Trial {
    fn rows(&mut self, kind: Kind) -> Vec<(Presence, Column)> {
        let row = |trial: &mut Self| {
            let column = if kind != Kind::Float8 && trial.random.u8(..8) == 0 {
                trial.total(kind)
            } else {
                trial.numbers(kind)
            };
            (trial.presence(), column)
        };
        (0..self.random.usize(1..14)).map(|_| row(self)).collect()
    }
}

/// From the plain sum and sum of squares, as the server has it.
pub fn spread_of(spread: Spread, amounts: &[Amount]) -> Option<Amount> {
    let count = amounts.len() as i128;
    let is_sample =
        matches!(spread, Spread::Variance(Population::Sample) | Spread::Deviation(Population::Sample));
    let divisor = Some(count * (count - i128::from(is_sample))).filter(|&divisor| divisor > 0)?;
    let (total, squares) =
        (sum(amounts)?, sum(&Vec::from_iter(amounts.iter().map(|amount| amount.times(amount))))?);
    let top = sum(&[squares.times(&Amount::Decimal(count, 0)), total.times(&total).negated()])?;
    if top.fraction().is_zero() {
        return Some(Amount::ZERO);
    }
    let variance = division::quotient(&top, &Amount::Decimal(divisor, 0));
    Some(if matches!(spread, Spread::Deviation(_)) { division::root(&variance) } else { variance })
}

fn assert_within(bounds: Interval, value: Option<f64>, seed: u64) {
    let is_within = value.map_or(bounds.nullable, |value| bounds.low <= value && value <= bounds.high);
    assert!(is_within, "seed {seed}: {value:?} in {bounds:?}");
}

#[test]
fn percentiles_agree_with_each_repair() {
    let mut wide_terms = 0;
    for seed in 0..1500 {
        let mut trial = Trial::new(seed);
        let interpolation =
            [Interpolation::None, Interpolation::Stepwise, Interpolation::Fused][seed as usize % 3];
        let kind = if interpolation == Interpolation::None { Kind::Int8 } else { Kind::Float8 };
        let fraction = [0.0, 0.1, 0.25, 0.5, 0.5, 0.7, 0.95, 1.0][trial.random.usize(..8)];
        let test = if trial.random.bool() { Test::Less } else { Test::Greater };
        let order = SortOrder { comparator: Comparator::of(kind).unwrap(), test, nulls_first: false };
        let (quantile, rows) = (Rc::new(Quantile { fraction, interpolation, order }), trial.rows(kind));
        let value = |world| {
            let mut values: Vec<Value> = present(&rows, world).into_iter().map(Value::Number).collect();
            values.sort_by(|one, other| {
                if test == Test::Less { compare(one, other) } else { compare(other, one) }.unwrap()
            });
            let last = values.len().checked_sub(1)? as f64;
            if interpolation == Interpolation::None {
                return Some(values[((fraction * (last + 1.0)).ceil() as usize).saturating_sub(1)].clone());
            }
            let (first, second) = ((fraction * last).floor(), (fraction * last).ceil());
            let (low, high) = (values[first as usize].float()?, values[second as usize].float()?);
            Some(Value::from(match interpolation {
                _ if first == second => low,
                Interpolation::Fused => fraction.mul_add(last, -first).mul_add(high - low, low),
                _ => low + (fraction * last - first) * (high - low),
            }))
        };
        let values: Vec<Value> =
            (0..trial.worlds.len()).map(|world| value(world).unwrap_or(Value::Null)).collect();
        let bounds = trial.circuit.percentile_bounds(&quantile, &arms(&rows));
        values
            .iter()
            .for_each(|value| assert_within(bounds, value.amount().map(|amount| amount.bounds().low), seed));
        let term = trial.circuit.percentile(&quantile, &arms(&rows)).unwrap();
        let given = if seed % 4 == 0 { trial.presence() } else { trial.always() };
        trial.check(&Column { term, values }, kind, &given);
        wide_terms += trial.wide_terms;
    }
    assert!(wide_terms > 700, "{wide_terms}");
}

#[test]
fn modes_agree_with_each_repair() {
    for seed in 0..200 {
        let mut trial = Trial::new(seed);
        let order = SortOrder {
            comparator: Comparator::of(Kind::Int8).unwrap(),
            test: Test::Greater,
            nulls_first: false,
        };
        let row = |_| (trial.presence(), trial.column(Kind::Int8, |random| random.i64(0..4).into()));
        let rows: Vec<_> = (0..=seed % 12).map(row).collect();
        let mode = |world| {
            let values = present(&rows, world);
            let count = |value: &Amount| values.iter().filter(|other| *other == value).count();
            values.iter().max_by_key(|value| (count(value), value.whole())).cloned().into()
        };
        let values = (0..trial.worlds.len()).map(mode).collect();
        let term = trial.circuit.mode(&order, &arms(&rows)).unwrap();
        trial.check(&Column { term, values }, Kind::Int8, &trial.always());
    }
}

#[test]
fn variances_agree_with_each_repair() {
    let mut wide_terms = 0;
    for seed in 0..200 {
        let mut trial = Trial::new(seed);
        let (spread, kind) =
            (SPREADS[seed as usize % 4], if trial.random.bool() { Kind::Int8 } else { Kind::Numeric });
        let rows = trial.rows(kind);
        let values =
            (0..trial.worlds.len()).map(|world| spread_of(spread, &present(&rows, world)).into()).collect();
        let term = trial.circuit.spread(spread, &arms(&rows), kind);
        trial.check(&Column { term, values }, Kind::Numeric, &trial.always());
        wide_terms += trial.wide_terms;
    }
    assert!(wide_terms > 100, "{wide_terms}");
}

/// The server's running sum of products of deviations.
fn moment(pairs: &[[f64; 2]], [one, other]: [usize; 2]) -> f64 {
    let (mut sums, mut moment) = ([0.0; 2], 0.0);
    for (count, pair) in (1..).map(f64::from).zip(pairs) {
        sums = [sums[0] + pair[one], sums[1] + pair[other]];
        if count > 1.0 {
            moment += (pair[one] * count - sums[0])
                * (pair[other] * count - sums[1])
                * (1.0 / (count * (count - 1.0)));
        }
    }
    moment
}

#[test]
fn the_bounds_on_float_statistics_hold_what_the_server_rounds() {
    let mut finite = 0;
    for seed in 0..1000 {
        let mut trial = Trial::new(seed);
        // A large mean makes the server lose digits.
        let offset = [0.0, 0.0, 1e4, 1e9][trial.random.usize(..4)];
        let mut row = || {
            let mut column = || trial.column(Kind::Float8, |random| (offset + random.f64()).into());
            ([column(), column()], trial.presence())
        };
        let rows: Vec<([Column; 2], Presence)> = (0..seed % 40 + 1).map(|_| row()).collect();
        let statistics = [
            FloatStatistic::Spread(Spread::Deviation(Population::Sample)),
            FloatStatistic::Covariance(Population::Whole),
            FloatStatistic::Correlation,
            FloatStatistic::Slope,
        ];
        let statistic = statistics[trial.random.usize(..4)];
        let terms = rows
            .iter()
            .map(|(pair, presence)| (presence.condition, pair.each_ref().map(|column| column.term.clone())));
        let bounds = trial.circuit.float_bounds(statistic, &Vec::from_iter(terms), Kind::Float8);
        finite += usize::from(bounds.is_finite());
        for world in 0..trial.worlds.len() {
            let there = rows.iter().filter(|row| row.1.holds[world]);
            let pairs: Vec<[f64; 2]> = there
                .map(|row| row.0.each_ref().map(|column| column.values[world].float().unwrap()))
                .collect();
            let (count, [xx, xy, yy]) =
                (pairs.len() as f64, [[0, 0], [0, 1], [1, 1]].map(|columns| moment(&pairs, columns)));
            let value = match statistic {
                FloatStatistic::Spread(_) => (count > 1.0).then(|| (xx / (count - 1.0)).sqrt()),
                FloatStatistic::Covariance(_) => (count > 0.0).then(|| xy / count),
                FloatStatistic::Correlation => (xx != 0.0 && yy != 0.0).then(|| xy / (xx * yy).sqrt()),
                FloatStatistic::Slope => (yy != 0.0).then(|| xy / yy),
            };
            assert_within(bounds, value, seed);
        }
    }
    assert!(finite > 500, "{finite}");
}
