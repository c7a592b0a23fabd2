//! The core's circuits, over the server's values.

use std::cell::RefCell;
use std::cmp::Ordering;

pub use cqa_core::circuit::terms::{Arithmetic, Condition, GateId, Guarding, Rounding, Ties, table};
use cqa_core::circuit::{self as core, Host, TypeOf, ValueOf, terms};
pub use cqa_core::circuit::{Sameness, Test};
use cqa_core::number::{Amount, Interval};

use crate::conflicts::WATCH;
use crate::pg::base::watch;
use crate::pg::datum::keys::Keys;
use crate::pg::datum::sort::Order;
use crate::pg::{self, Context, Error, Kind, OwnedValue, Storage, Type, Value};
use crate::repair::Watch;
use crate::strategy::aggregate::amounts::SqlAmount;

pub type Arms = terms::Arms<Server>;
pub type Bucket = terms::Bucket<Server>;
pub type BucketFunction = terms::BucketFunction<Server>;
pub type Circuit = terms::Circuit<Server>;
pub type Comparator = terms::Comparator<Server>;
pub type Gate = terms::Gate<Server>;
pub type Operation = terms::Operation<Server>;
pub type RankedRows = terms::RankedRows<Server>;
pub type Search<'c> = core::search::Search<'c, Server>;
pub type SortOrder = terms::SortOrder<Server>;
pub type SumBuilder = terms::SumBuilder<Server>;
pub type Term = terms::Term<Server>;
pub type Valuation = terms::Valuation<Server>;

const _: () = assert!(size_of::<Term>() == size_of::<Value>());

/// What an operator of the server tests, in the core's words.
pub fn test_of(test: pg::Test) -> Test {
    match test {
        pg::Test::Less => Test::Less,
        pg::Test::AtMost => Test::AtMost,
        pg::Test::Equal => Test::Equal,
        pg::Test::AtLeast => Test::AtLeast,
        pg::Test::Greater => Test::Greater,
        pg::Test::Unequal => Test::Unequal,
    }
}

#[derive(Clone, Copy, Default)]
pub struct Server;

impl Host for Server {
    type Value = OwnedValue;
    type Type = Storage;
    type Order = Order;

    const WATCH: Watch = WATCH;

    fn check_depth() {
        watch::check_depth();
    }

    fn scoped<T>(body: impl FnOnce() -> T) -> T {
        Context::default().run(body)
    }

    fn out_of_room() -> ! {
        Error::limit("the query's circuit has too many gates")
            .hint("Narrow the query or the constraints.")
            .raise()
    }

    fn not_finite() -> ! {
        Error::unsupported("a sum that may be infinite or NaN is not supported here").raise()
    }

    #[inline]
    fn compare(order: &Order, left: &OwnedValue, right: &OwnedValue) -> Option<Ordering> {
        order.compare(left, right)
    }
}

impl ValueOf<Server> for OwnedValue {
    const NULL: Self = Value::NULL;

    #[inline]
    fn is_null(&self) -> bool {
        Value::is_null(self)
    }

    #[inline]
    fn boolean(&self) -> Option<bool> {
        Value::boolean(self)
    }

    #[inline]
    fn owned(&self) -> Self {
        Value::owned(self)
    }

    #[inline]
    fn is_identical(&self, other: &Self) -> bool {
        Value::is_identical(self, other)
    }
}

impl TypeOf<Server> for Storage {
    fn of_kind(kind: core::Kind) -> Self {
        Self::of(match kind {
            core::Kind::Bool => Type::BOOL,
            core::Kind::Int8 => Type::INT8,
            core::Kind::Numeric => Type::NUMERIC,
            core::Kind::Float8 => Type::FLOAT8,
            _ => unreachable!("a circuit makes no such values of its own"),
        })
    }

    #[inline]
    fn kind(self) -> core::Kind {
        match self.kind {
            Kind::Bool => core::Kind::Bool,
            Kind::Int2 => core::Kind::Int2,
            Kind::Int4 => core::Kind::Int4,
            Kind::Int8 => core::Kind::Int8,
            Kind::Numeric => core::Kind::Numeric,
            Kind::Float4 => core::Kind::Float4,
            Kind::Float8 => core::Kind::Float8,
            _ => core::Kind::Other,
        }
    }

    fn is_same(self, other: Self) -> bool {
        self.ty == other.ty
    }

    fn order(self) -> Option<Order> {
        Order::of(self.ty)
    }

    fn equates_by_order(self) -> bool {
        !self.ty.is_row()
    }

    fn has_one_spelling(self) -> bool {
        self.ty.has_one_spelling()
    }

    fn equality(self) -> impl Fn(&OwnedValue, &OwnedValue) -> bool + 'static {
        let keys = RefCell::new(Keys::by_equality(&[self.ty]));
        move |one, other| {
            let number = |value| keys.borrow_mut().intern(std::slice::from_ref(value)).0;
            number(one) == number(other)
        }
    }

    #[inline]
    fn enclose(self, value: &OwnedValue) -> Interval {
        Storage::enclose(self, value).map_or(Interval::NUMBER, |(low, high)| Interval::between(low, high))
    }

    #[inline]
    fn amount(self, value: &OwnedValue) -> Option<Amount> {
        Amount::read(value, self.kind).ok()
    }

    #[inline]
    fn value(self, amount: &Amount) -> OwnedValue {
        match (self.kind, amount.whole()) {
            (Kind::Float8, Some(whole)) => (whole as f64).into(),
            (Kind::Int2 | Kind::Int4 | Kind::Float4, Some(whole)) => self.whole(whole),
            _ => amount.value(None, (self.ty, self.kind)),
        }
    }
}
