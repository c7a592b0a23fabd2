//! The variance and the standard deviation of integers and `numeric`s.
//!
//! The server keeps the count n, the sum S and the sum of squares Q exactly, and divides nQ - S² by n² or n(n - 1). That
//! top does not change when a constant is taken from each value. So the sums here are of the deviations from a number near
//! the mean: S is then small, and bounds on Q - S²/n lose next to nothing by taking Q and S as independent.

use std::rc::Rc;

use crate::circuit::terms::{Arithmetic, Arms, Condition, Operation, SumBuilder, Term, amount_of};
use crate::circuit::{Circuit, Host, Kind, TypeOf, ValueOf};
use crate::number::{Amount, Interval, division};

/// What the rows are taken to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Population {
    Whole,
    Sample,
}

impl Population {
    /// What is taken from the count before dividing by it.
    fn correction(self) -> i64 {
        i64::from(self == Self::Sample)
    }

    /// Bounds on a sum of squares or products divided by the corrected `count`. It is NULL where that is not positive.
    pub(super) fn share(self, moment: Interval, count: Interval) -> Interval {
        let divisor = count - Interval::point(self.correction() as f64);
        if divisor.high < 1.0 {
            return Interval::NULL;
        }
        moment.divided_by(Interval { low: divisor.low.max(1.0), ..divisor }).or_null(divisor.low < 1.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    Variance(Population),
    Deviation(Population),
}

impl Spread {
    pub(super) fn population(self) -> Population {
        let (Self::Variance(population) | Self::Deviation(population)) = self;
        population
    }

    /// Bounds from those on the count, the sum and the sum of squares.
    pub(in crate::circuit) fn bounds(self, count: Interval, sum: Interval, squares: Interval) -> Interval {
        let moment = squares
            - sum.squared().divided_by(Interval {
                low: count.low.max(1.0),
                high: count.high.max(1.0),
                ..count
            });
        let mut variance = self.population().share(moment, count);
        if variance.is_finite() {
            variance.low = variance.low.max(0.0);
        }
        match self {
            // The root has as many decimal places as the variance, which has 16 digits.
            Self::Deviation(_) if variance.is_finite() => variance.root().widened(variance.high * 2e-16),
            _ => variance,
        }
    }

    /// What the server gives.
    fn of_sums(self, count: i64, sum: &Amount, squares: &Amount) -> Option<Amount> {
        let divisor = i128::from(count) * i128::from(count - self.population().correction());
        if divisor <= 0 {
            return None;
        }
        let mut top = squares.times(&Amount::Decimal(count.into(), 0));
        top.add(&sum.times(sum).negated());
        if top.compare(&Amount::ZERO).is_le() {
            return Some(Amount::ZERO);
        }
        let variance = division::quotient(&top, &Amount::Decimal(divisor, 0));
        Some(if matches!(self, Self::Deviation(_)) { division::root(&variance) } else { variance })
    }

    /// It takes the count, the sum and the sum of squares.
    pub(in crate::circuit) fn operation<H: Host>(self) -> Rc<Operation<H>> {
        let [int8, numeric] = [Kind::Int8, Kind::Numeric].map(H::Type::of_kind);
        Operation::new(Arithmetic::Spread(self), vec![int8, numeric, numeric], numeric, move |values| {
            let count = amount_of::<H>(&values[0], int8).whole().expect("a count is whole");
            let spread = self.of_sums(
                count,
                &amount_of::<H>(&values[1], numeric),
                &amount_of::<H>(&values[2], numeric),
            );
            spread.map_or(H::Value::NULL, |spread| numeric.value(&spread))
        })
    }
}

impl<H: Host> Circuit<H> {
    /// A number near the mean of the `arms`, with no more decimal places than any of them.
    fn centre(&self, arms: &[(Condition, Term<H>)], ty: H::Type) -> Amount {
        let (mut total, mut count, mut scale) = (0.0, 0.0, 15);
        for (_, term) in arms.iter().filter(|arm| !arm.1.is_null()) {
            total += self.bounds(term, ty).middle();
            count += 1.0;
            scale = scale.min(self.scales(term, ty).map_or(0, |scales| *scales.start()));
        }
        Amount::Decimal((total / count * 10f64.powi(scale.into())).round() as i128, scale)
    }

    /// The `arms` less a constant, and the squares of that, as `numeric`s.
    pub(in crate::circuit) fn deviations(
        &mut self,
        arms: &[(Condition, Term<H>)],
        ty: H::Type,
    ) -> [Arms<H>; 2] {
        let numeric = self.summaries.numeric;
        let centre = Term::Known(numeric.value(&self.centre(arms, ty)));
        let subtract = Operation::new(Arithmetic::Subtract, vec![ty, numeric], numeric, move |values| {
            let mut difference = amount_of::<H>(&values[0], ty);
            difference.add(&amount_of::<H>(&values[1], numeric).negated());
            numeric.value(&difference)
        });
        let square = Operation::new(Arithmetic::Square, vec![numeric], numeric, move |values| {
            let amount = amount_of::<H>(&values[0], numeric);
            numeric.value(&amount.times(&amount))
        });
        let (mut deviations, mut squares) = (Arms::new(), Arms::new());
        for &(condition, ref term) in arms {
            H::WATCH.check();
            let deviation = self.call(&subtract, vec![term.clone(), centre.clone()], Condition::TRUE);
            squares.push((condition, self.call(&square, vec![deviation.clone()], Condition::TRUE)));
            deviations.push((condition, deviation));
        }
        [deviations, squares]
    }

    /// The variance or the deviation of the finite `arms` that count.
    pub fn spread(&mut self, spread: Spread, arms: &[(Condition, Term<H>)], ty: H::Type) -> Term<H> {
        let numeric = self.summaries.numeric;
        let count = self.count_values(arms);
        let [sum, squares] = self.deviations(arms, ty).map(|arms| {
            let mut sum = SumBuilder::new(numeric);
            arms.iter().for_each(|(condition, term)| sum.add(self, *condition, term, numeric));
            sum.finish(self)
        });
        self.call(&spread.operation(), vec![count, sum, squares], Condition::TRUE)
    }
}
