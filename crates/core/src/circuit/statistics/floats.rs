//! Bounds on the statistics that the server computes in floats.
//!
//! Each is made of *moments*, the sums of (x - mean x)(y - mean y). For any constants a and b a moment is
//! Σ(x - a)(y - b) - Σ(x - a) Σ(y - b) / n, and with those near the means the second part is small.
//!
//! Rounding: with n rows, sizes up to X and Y, and u the unit of a float, the server's running sums are off by at most
//! n²uX and n²uY. So each of its n updates of a moment (Youngs and Cramer's) is off by less than 16nuXY, and adding them
//! up by less than 4n²uXY. The sums here are off by less than 32n²uXY. The bounds allow 128(n + 1)²uXY.

use super::{Population, Spread};
use crate::circuit::terms::{Arithmetic, Condition, Operation, SumBuilder, Term};
use crate::circuit::{Circuit, Host, TypeOf};
use crate::number::{Interval, Precision};

/// Sizes between these neither overflow nor lose more to underflow than the bounds allow.
const SIZES: std::ops::Range<f64> = 1e-50..1e50;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloatStatistic {
    /// Of the first value.
    Spread(Spread),
    Covariance(Population),
    Correlation,
    /// Of the first value against the second.
    Slope,
}

impl<H: Host> Circuit<H> {
    /// Bounds on a statistic of the `rows` that count, each with two floats of type `ty`.
    pub fn float_bounds(
        &mut self,
        statistic: FloatStatistic,
        rows: &[(Condition, [Term<H>; 2])],
        ty: H::Type,
    ) -> Interval {
        let mut counted = Vec::new();
        for (condition, pair) in rows {
            let [first, second] = pair.each_ref().map(|term| !self.is_null(term));
            let has_both = self.and(first, second);
            counted.push((self.and(*condition, has_both), pair.clone()));
        }
        counted.retain(|row| row.0 != Condition::FALSE);
        let count = self.count(counted.iter().map(|row| row.0));
        let count = self.bounds(&count, self.summaries.count.storage);
        let mut moment = |columns| self.moment(&counted, columns, count, ty);
        let bounds = match statistic {
            FloatStatistic::Spread(spread) => {
                let variance = spread.population().share(moment([0, 0]), count);
                if matches!(spread, Spread::Deviation(_)) && variance.is_finite() {
                    variance.root()
                } else {
                    variance
                }
            }
            FloatStatistic::Covariance(population) => population.share(moment([0, 1]), count),
            FloatStatistic::Correlation => {
                let (first, second) = (moment([0, 0]), moment([1, 1]));
                if first.has_zero() || second.has_zero() {
                    return Interval::UNKNOWN;
                }
                moment([0, 1]).divided_by((first * second).root())
            }
            FloatStatistic::Slope => moment([0, 1]).divided_by(moment([1, 1])),
        };
        bounds.rounded(Precision::DOUBLE).or_null(count.low < 1.0)
    }

    fn moment(
        &mut self,
        rows: &[(Condition, [Term<H>; 2])],
        columns: [usize; 2],
        count: Interval,
        ty: H::Type,
    ) -> Interval {
        let column = |column: usize| rows.iter().map(move |row| &row.1[column]);
        let sizes = columns.map(|at| column(at).map(|term| self.bounds(term, ty).size()).fold(0.0, f64::max));
        if !sizes.iter().all(|size| SIZES.contains(size)) {
            return Interval::NUMBER;
        }
        let [a, b] = columns
            .map(|at| column(at).map(|term| self.bounds(term, ty).middle()).sum::<f64>() / rows.len() as f64);
        let double = self.summaries.double;
        let less =
            Operation::new(Arithmetic::Subtract, vec![ty, double], double, move |values: &[H::Value]| {
                (ty.enclose(&values[0]).low - double.enclose(&values[1]).low).into()
            });
        let times =
            Operation::new(Arithmetic::Multiply, vec![double; 2], double, move |values: &[H::Value]| {
                (double.enclose(&values[0]).low * double.enclose(&values[1]).low).into()
            });
        let mut sums = [(); 3].map(|()| SumBuilder::new(double));
        for (condition, pair) in rows {
            H::WATCH.check();
            let [x, y] = [(columns[0], a), (columns[1], b)].map(|(at, mean)| {
                self.call(&less, vec![pair[at].clone(), Term::Known(mean.into())], Condition::TRUE)
            });
            let product = self.call(&times, vec![x.clone(), y.clone()], Condition::TRUE);
            sums.iter_mut()
                .zip([x, y, product])
                .for_each(|(sum, term)| sum.add(self, *condition, &term, double));
        }
        let [x, y, products] = sums.map(|sum| sum.bounds());
        let count = Interval::between(count.low.max(1.0), count.high.max(1.0));
        let error = 128.0 * (rows.len() as f64 + 1.0).powi(2) * f64::EPSILON * sizes[0] * sizes[1];
        (products - (x * y).divided_by(count)).widened(error)
    }
}
