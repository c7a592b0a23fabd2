//! What a function does to numbers, as far as bounds can follow it.
//!
//! Each shape's bounds are those of the exact result, by `Interval`'s own arithmetic, widened by what the server may round
//! away. A result that overflows its type is an error, and so has no value to bound.

use crate::circuit::Kind;
use crate::circuit::statistics::Spread;
use crate::number::{Amount, Interval, Precision};

/// Any shape but `Opaque` is NULL when an argument is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    /// In a circuit it is NULL for a divisor of zero.
    Divide,
    Negate,
    Absolute,
    Square,
    /// Of a count, a sum and a sum of squares.
    Spread(Spread),
    /// The same number in another type, as nearly as that can hold it.
    Convert,
    /// To so many decimal places.
    Round(i32, Rounding),
    Opaque,
}

/// Which of the two neighbours a number is rounded to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rounding {
    /// A half may go either way.
    Nearest,
    Down,
    Up,
    TowardZero,
}

/// The floats around ten to this power.
fn unit(power: i32) -> Interval {
    match u16::try_from(-power) {
        Ok(places) => Amount::Decimal(1, places).bounds(),
        Err(_) => Amount::Decimal(10i128.pow(power as u32), 0).bounds(),
    }
}

impl Rounding {
    /// The results for numbers within `bounds`, in units of the last of so many `places`. Each rounding keeps order, and
    /// the margin moves an end off any half or whole number that it lies on.
    pub fn steps(self, bounds: Interval, places: i32, precision: Precision) -> Interval {
        let scaled = (bounds * unit(places)).rounded(precision);
        let step = |number: f64| match self {
            Self::Nearest => number.round(),
            Self::Down => number.floor(),
            Self::Up => number.ceil(),
            Self::TowardZero => number.trunc(),
        };
        Interval::between(step(scaled.low), step(scaled.high))
    }
}

impl Arithmetic {
    /// Bounds on a result of this `kind`.
    pub fn bounds(self, arguments: &[Interval], kind: Kind, precision: Precision) -> Interval {
        if self == Self::Opaque {
            return Interval::UNKNOWN;
        }
        if arguments.iter().any(|argument| argument.is_empty()) {
            return Interval::NULL;
        }
        let (left, right) = (arguments[0], arguments[arguments.len() - 1]);
        let exact = match self {
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Divide => left.divided_by(right),
            Self::Negate => -left,
            Self::Absolute => left.absolute(),
            Self::Square => left.squared(),
            Self::Spread(spread) => spread.bounds(left, arguments[1], right),
            Self::Round(places, rounding) => rounding.steps(left, places, precision) * unit(-places),
            Self::Convert | Self::Opaque => left,
        };
        let wide = exact.rounded(precision).or_null(arguments.iter().any(|argument| argument.nullable));
        match self {
            _ if !kind.is_integer() => wide,
            Self::Divide => Interval { low: wide.low.trunc(), high: wide.high.trunc(), ..wide },
            _ => wide.whole(),
        }
    }
}
