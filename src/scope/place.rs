//! Where a row is stored, as one number.

use super::Scope;
use crate::pg::{OwnedValue, Row, Value};
use crate::query::{Address, TableOf};

/// A stored row: the number of its table in the scope, and its `tid`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Place(u64);

impl Place {
    #[inline]
    pub fn new(leaf: u16, tid: u64) -> Self {
        Self(u64::from(leaf) << 48 | tid)
    }

    #[inline]
    pub fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The number of its table.
    #[inline]
    pub fn leaf(self) -> usize {
        (self.0 >> 48) as usize
    }

    /// The row with this `tid` in the same table.
    #[inline]
    pub fn with_tid(self, tid: u64) -> Self {
        Self::new(self.leaf() as u16, tid)
    }

    /// Its `tid`, as a number.
    #[inline]
    pub fn position(self) -> u64 {
        self.0 & ((1 << 48) - 1)
    }

    pub fn tid(self) -> OwnedValue {
        Value::from_tid(self.position())
    }
}

impl Scope {
    /// The place at `address` in a result row, unless that is NULL or no constraint binds its table.
    #[inline]
    pub fn place_in(&self, row: Row, address: &Address<usize>) -> Option<Place> {
        let table = match address.table {
            TableOf::Fixed(oid) => oid,
            TableOf::Given(column) => row[column].oid()?,
        };
        self.place(table, row[address.tid].tid()?)
    }
}
