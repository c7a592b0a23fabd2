//! A model of the server, with booleans and numbers.

use std::cmp::Ordering;

use crate::circuit::{Host, Kind, TypeOf, ValueOf};
use crate::number::{Amount, Fraction, Interval};
use crate::repair::Watch;

#[derive(Clone, Copy, Default)]
pub struct Model;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Bool(bool),
    Number(Amount),
}

impl Value {
    pub fn amount(&self) -> Option<&Amount> {
        if let Self::Number(amount) = self { Some(amount) } else { None }
    }

    pub fn fraction(&self) -> Option<Fraction> {
        self.amount().map(Amount::fraction)
    }

    pub fn float(&self) -> Option<f64> {
        if let Self::Number(Amount::Float(number)) = self { Some(*number) } else { None }
    }
}

impl From<bool> for Value {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl From<i64> for Value {
    fn from(value: i64) -> Self {
        Self::Number(Amount::Decimal(value.into(), 0))
    }
}

impl From<f64> for Value {
    fn from(value: f64) -> Self {
        Self::Number(Amount::Float(value))
    }
}

impl From<Option<Amount>> for Value {
    fn from(amount: Option<Amount>) -> Self {
        amount.map_or(Self::Null, Self::Number)
    }
}

pub fn compare(left: &Value, right: &Value) -> Option<Ordering> {
    match (left, right) {
        (Value::Bool(left), Value::Bool(right)) => Some(left.cmp(right)),
        (Value::Number(Amount::Float(left)), Value::Number(Amount::Float(right))) => left.partial_cmp(right),
        (Value::Number(left), Value::Number(right)) => Some(left.compare(right)),
        _ => None,
    }
}

impl Host for Model {
    type Value = Value;
    type Type = Kind;
    type Order = ();

    const WATCH: Watch = Watch::NEVER;

    fn check_depth() {}

    fn scoped<T>(body: impl FnOnce() -> T) -> T {
        body()
    }

    fn out_of_room() -> ! {
        panic!("too many gates")
    }

    fn not_finite() -> ! {
        panic!("a sum is not finite")
    }

    fn compare((): &(), left: &Value, right: &Value) -> Option<Ordering> {
        compare(left, right)
    }
}

impl ValueOf<Model> for Value {
    const NULL: Self = Self::Null;

    fn is_null(&self) -> bool {
        *self == Self::Null
    }

    fn boolean(&self) -> Option<bool> {
        if let Self::Bool(value) = self { Some(*value) } else { None }
    }

    fn owned(&self) -> Self {
        self.clone()
    }

    fn is_identical(&self, other: &Self) -> bool {
        self == other
    }
}

impl TypeOf<Model> for Kind {
    fn of_kind(kind: Kind) -> Self {
        kind
    }

    fn kind(self) -> Kind {
        self
    }

    fn is_same(self, other: Self) -> bool {
        self == other
    }

    fn order(self) -> Option<()> {
        Some(())
    }

    fn equates_by_order(self) -> bool {
        true
    }

    fn has_one_spelling(self) -> bool {
        self != Kind::Numeric
    }

    fn equality(self) -> impl Fn(&Value, &Value) -> bool + 'static {
        |one, other| one == other || compare(one, other) == Some(Ordering::Equal)
    }

    fn enclose(self, value: &Value) -> Interval {
        value.amount().map_or(Interval::NUMBER, Amount::bounds)
    }

    fn amount(self, value: &Value) -> Option<Amount> {
        Some(value.amount().cloned().unwrap_or(Amount::ZERO))
    }

    fn value(self, amount: &Amount) -> Value {
        match amount.whole() {
            Some(whole) if self.is_float() => (whole as f64).into(),
            _ => Value::Number(amount.clone()),
        }
    }
}
