//! Bounds on a term's value. They are always wide enough, so they can prove but never refute.

use crate::pg::{Kind, Storage, Test, Value};

/// A term's values other than NULL lie between two numbers. If it has none, `low` is above `high`.
/// An infinite end says nothing, and is what NaN and values that are not numbers get.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub low: f64,
    pub high: f64,
    pub nullable: bool,
}

/// What a function does to numbers. Any but `Opaque` is NULL just when an argument is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    /// In a circuit it is NULL for a divisor of zero.
    Divide,
    Negate,
    Absolute,
    /// The same number in another type, as nearly as that can hold it.
    Convert,
    /// To so many decimal places.
    Round(i32, Rounding),
    Opaque,
}

/// Which of the two neighbours a number is rounded to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rounding {
    Nearest,
    Down,
    Up,
    TowardZero,
}

/// By what part of itself a result may be off, where values of these types are involved.
pub fn relative_error(types: impl IntoIterator<Item = Storage>) -> f64 {
    if types.into_iter().any(|storage| storage.kind == Kind::Float4) { 1e-5 } else { 1e-13 }
}

impl Interval {
    pub const EMPTY: Self = Self { low: f64::INFINITY, high: f64::NEG_INFINITY, nullable: false };
    pub const UNKNOWN: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY, nullable: true };

    pub fn between(low: f64, high: f64) -> Self {
        match low.is_finite() && high.is_finite() {
            true => Self { low, high, nullable: false },
            false => Self { nullable: false, ..Self::UNKNOWN },
        }
    }

    #[inline]
    pub fn of(value: &Value, storage: Storage) -> Self {
        if value.is_null() {
            return Self::EMPTY.or_null(true);
        }
        let (low, high) = storage.enclose(value).unwrap_or((f64::NAN, f64::NAN));
        Self::between(low, high)
    }

    pub fn is_empty(self) -> bool {
        self.low > self.high
    }

    pub fn is_finite(self) -> bool {
        self.low.is_finite() && self.high.is_finite()
    }

    /// The greatest absolute value.
    pub fn size(self) -> f64 {
        self.low.abs().max(self.high.abs())
    }

    /// A typical value, for guesses.
    pub fn middle(self) -> f64 {
        if self.is_finite() { (self.low + self.high) / 2.0 } else { 1.0 }
    }

    pub fn or_null(self, nullable: bool) -> Self {
        Self { nullable: self.nullable || nullable, ..self }
    }

    /// The values of either.
    pub fn hull(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high), ..self }.or_null(other.nullable)
    }

    /// The values of both.
    pub fn within(self, other: Self) -> Self {
        Self {
            low: self.low.max(other.low),
            high: self.high.min(other.high),
            nullable: self.nullable && other.nullable,
        }
    }

    /// With each end moved outward by a part of itself, and by a fixed amount.
    pub fn widened(self, part: f64, amount: f64) -> Self {
        if self.is_empty() {
            return self;
        }
        let (low, high) =
            (self.low - self.low.abs() * part - amount, self.high + self.high.abs() * part + amount);
        Self::between(low, high).or_null(self.nullable)
    }

    /// The outcome of a test of two values that are not NULL, if the bounds tell.
    pub fn decides(self, test: Test, other: Self) -> Option<bool> {
        let orders = [
            (std::cmp::Ordering::Less, self.low < other.high),
            (std::cmp::Ordering::Equal, self.low <= other.high && other.low <= self.high),
            (std::cmp::Ordering::Greater, self.high > other.low),
        ];
        let mut outcomes = orders.into_iter().filter(|order| order.1).map(|order| test.accepts(order.0));
        let first = outcomes.next().unwrap_or(false);
        outcomes.all(|outcome| outcome == first).then_some(first)
    }

    /// The least and the greatest result of a rounding, in units of its last place.
    pub fn steps(self, places: i32, rounding: Rounding, error: f64) -> (f64, f64) {
        let scaled =
            Self::between(self.low * 10f64.powi(places), self.high * 10f64.powi(places)).widened(error, 0.0);
        let step = |number: f64| match rounding {
            Rounding::Nearest => number.round(),
            Rounding::Down => number.floor(),
            Rounding::Up => number.ceil(),
            Rounding::TowardZero => number.trunc(),
        };
        (step(scaled.low), step(scaled.high))
    }
}

impl Arithmetic {
    /// Bounds on the result, which is of type `result` and may be off by the part `error`.
    pub fn bounds(self, arguments: &[Interval], result: Storage, error: f64) -> Interval {
        if self == Self::Opaque {
            return Interval::UNKNOWN;
        }
        let (left, right) = (arguments[0], arguments[arguments.len() - 1]);
        if left.is_empty() || right.is_empty() {
            return Interval::EMPTY.or_null(true);
        }
        let may_be_zero = self == Self::Divide && right.low <= 0.0 && right.high >= 0.0;
        let nullable = left.nullable || right.nullable || may_be_zero;
        if may_be_zero || !left.is_finite() || !right.is_finite() {
            return Interval { nullable, ..Interval::UNKNOWN };
        }
        let corners = |apply: fn(f64, f64) -> f64| {
            let all = [left.low, left.high].map(|one| [right.low, right.high].map(|other| apply(one, other)));
            all.as_flattened()
                .iter()
                .fold(Interval::EMPTY, |hull, &end| hull.hull(Interval::between(end, end)))
        };
        let exact = match self {
            Self::Add => corners(|one, other| one + other),
            Self::Subtract => corners(|one, other| one - other),
            Self::Multiply => corners(|one, other| one * other),
            Self::Divide => corners(|one, other| one / other),
            Self::Negate => Interval::between(-left.high, -left.low),
            Self::Absolute => Interval::between(left.low.max(-left.high).max(0.0), left.size()),
            Self::Round(places, rounding) => {
                let (low, high) = left.steps(places, rounding, error);
                Interval::between(low / 10f64.powi(places), high / 10f64.powi(places))
            }
            Self::Convert | Self::Opaque => left,
        };
        let wide = exact.widened(error, 0.0);
        let bounds = match (result.is_integer(), self) {
            (true, Self::Divide) => Interval::between(wide.low.trunc(), wide.high.trunc()),
            (true, _) => Interval::between(wide.low.ceil(), wide.high.floor()),
            (false, _) => wide,
        };
        bounds.or_null(nullable)
    }
}
