//! Values that can be summed, other than `numeric`, and what the server knows of aggregates.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier as Id};

use crate::pg::Value;
use crate::pg::base::memory;
use crate::pg::schema::lookup;

/// The position of `aggsortop` in `pg_aggregate`.
const SORT_OPERATOR: i16 = 16;

/// For an aggregate that returns the first of its inputs in some order, as `min` does, the operator
/// of that order.
pub fn sort_operator(aggregate: Oid) -> Option<Oid> {
    // SAFETY: the column is an OID that is never NULL.
    let read = |row| unsafe { pg_sys::SysCacheGetAttr(Id::AGGFNOID as i32, row, SORT_OPERATOR, &mut false) };
    Value::new(lookup::find(Id::AGGFNOID, aggregate, read)?)
        .oid()
        .filter(|&operator| operator != Oid::INVALID)
}

impl Value {
    /// This `real`, which is not NULL.
    pub fn float4(self) -> f32 {
        f32::from_bits(self.datum.value() as u32)
    }

    /// This `double precision`, which is not NULL.
    pub fn float8(self) -> f64 {
        f64::from_bits(self.datum.value() as u64)
    }

    /// A `real`.
    pub fn from_float4(value: f32) -> Self {
        Self::new(value.to_bits() as i32)
    }

    /// A `double precision`.
    pub fn from_float8(value: f64) -> Self {
        Self::new(value.to_bits() as i64)
    }

    /// The months, days and microseconds of this `interval`, which is not NULL.
    pub fn interval(self) -> (i32, i32, i64) {
        // SAFETY: an interval is passed by reference.
        let pg_sys::Interval { month, day, time } =
            unsafe { self.datum.cast_mut_ptr::<pg_sys::Interval>().read_unaligned() };
        (month, day, time)
    }

    /// An `interval`.
    pub fn from_interval(month: i32, day: i32, time: i64) -> Self {
        Self::new(memory::array(&[pg_sys::Interval { time, day, month }]))
    }

    /// This `numeric` divided by another, as `avg` divides.
    pub fn numeric_quotient(self, divisor: Self) -> Self {
        self.quotient(pg_sys::F_NUMERIC_DIV, divisor)
    }

    /// This `interval` divided by a number, as `avg` divides.
    pub fn interval_quotient(self, divisor: f64) -> Self {
        self.quotient(pg_sys::F_INTERVAL_DIV, Self::from_float8(divisor))
    }

    fn quotient(self, function: u32, divisor: Self) -> Self {
        // SAFETY: the values are of the function's types, and not NULL.
        Self::new(unsafe {
            pg_sys::OidFunctionCall2Coll(function.into(), Oid::INVALID, self.datum, divisor.datum)
        })
    }
}
