//! What a circuit needs of the server whose values it computes with.

use std::cmp::Ordering;

use crate::number::{Amount, Interval};
use crate::repair::Watch;

/// The server, or in tests a model of it.
pub trait Host: Copy + Default + 'static {
    type Value: ValueOf<Self>;
    type Type: TypeOf<Self>;
    /// What compares the values of one type.
    type Order;

    const WATCH: Watch;

    /// As `Watch::check`, for a recursive function: also unwinds before the stack overflows.
    fn check_depth();

    /// Runs `body`, and then frees what the server allocated for it.
    fn scoped<T>(body: impl FnOnce() -> T) -> T;

    /// Unwinds, since the circuit has no room for another gate.
    fn out_of_room() -> !;

    /// Unwinds, since a sum has met NaN or an infinity.
    fn not_finite() -> !;

    /// `None` if either is NULL.
    fn compare(order: &Self::Order, left: &Self::Value, right: &Self::Value) -> Option<Ordering>;
}

/// A value of any type, or NULL. The host is a parameter so that it may implement this for another crate's type.
pub trait ValueOf<H>: Clone + From<bool> + From<i64> + From<f64> + 'static {
    const NULL: Self;

    fn is_null(&self) -> bool;

    fn boolean(&self) -> Option<bool>;

    fn is_true(&self) -> bool {
        self.boolean() == Some(true)
    }

    /// The same value for a gate to keep, without the rows that it may share memory with.
    fn owned(&self) -> Self;

    /// Whether two values of one type are both NULL, or spelled the same.
    fn is_identical(&self, other: &Self) -> bool;
}

/// Which values of a type count as the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sameness {
    /// Those that are one answer, as `1.0` and `1.00` are.
    Equal,
    /// Those that are spelled the same too.
    Identical,
}

/// A type of values.
pub trait TypeOf<H: Host>: Copy + 'static {
    /// The plain type of kind `Bool`, `Int8`, `Numeric` or `Float8`.
    fn of_kind(kind: Kind) -> Self;

    fn kind(self) -> Kind;

    fn is_same(self, other: Self) -> bool;

    /// Its own order, if it has one.
    fn order(self) -> Option<H::Order>;

    /// Whether being equal in that order is enough for two values to be one answer.
    fn equates_by_order(self) -> bool;

    /// Whether equal values are identical.
    fn has_one_spelling(self) -> bool;

    /// A test of whether two values are one answer. NULL is the same as NULL.
    fn equality(self) -> impl Fn(&H::Value, &H::Value) -> bool + 'static;

    /// Numbers around a value that is not NULL, which keep the type's order. They meet only if they are exact.
    fn enclose(self, value: &H::Value) -> Interval;

    /// A number, unless it is NaN or infinite. NULL is zero.
    fn amount(self, value: &H::Value) -> Option<Amount>;

    /// A number as a value of this type, which must be able to hold it.
    fn value(self, amount: &Amount) -> H::Value;

    #[inline]
    fn bounds_of(self, value: &H::Value) -> Interval {
        if value.is_null() { Interval::NULL } else { self.enclose(value) }
    }
}

/// The types that a circuit can reckon with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Bool,
    Int2,
    Int4,
    Int8,
    Numeric,
    Float4,
    Float8,
    Other,
}

impl Kind {
    pub fn is_integer(self) -> bool {
        matches!(self, Self::Int2 | Self::Int4 | Self::Int8)
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::Float4 | Self::Float8)
    }

    /// Whether its sums are exact.
    pub fn is_decimal(self) -> bool {
        self.is_integer() || self == Self::Numeric
    }

    pub fn is_number(self) -> bool {
        self.is_decimal() || self.is_float()
    }
}

/// What a comparison tests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Less,
    AtMost,
    Equal,
    AtLeast,
    Greater,
    Unequal,
}

impl Test {
    /// The same test with its operands swapped.
    pub fn flipped(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::AtLeast => Self::AtMost,
            Self::Greater => Self::Less,
            other => other,
        }
    }

    /// Whether it holds of two values in this order.
    pub fn accepts(self, order: Ordering) -> bool {
        match self {
            Self::Less => order.is_lt(),
            Self::AtMost => order.is_le(),
            Self::Equal => order.is_eq(),
            Self::AtLeast => order.is_ge(),
            Self::Greater => order.is_gt(),
            Self::Unequal => order.is_ne(),
        }
    }

    /// The test that holds of two values that are not NULL exactly when this one fails.
    pub fn negated(self) -> Self {
        match self {
            Self::Less => Self::AtLeast,
            Self::AtMost => Self::Greater,
            Self::Equal => Self::Unequal,
            Self::AtLeast => Self::Less,
            Self::Greater => Self::AtMost,
            Self::Unequal => Self::Equal,
        }
    }

    /// Its outcome for two values that are not NULL, if their bounds tell.
    pub fn outcome(self, left: Interval, right: Interval) -> Option<bool> {
        let orders = [
            (Ordering::Less, left.low < right.high),
            (Ordering::Equal, left.low <= right.high && right.low <= left.high),
            (Ordering::Greater, left.high > right.low),
        ];
        let mut outcomes = orders.into_iter().filter(|order| order.1).map(|order| self.accepts(order.0));
        let first = outcomes.next().unwrap_or(false);
        outcomes.all(|outcome| outcome == first).then_some(first)
    }
}
