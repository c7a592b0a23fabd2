//! The two sides of a key or a dependency, computed from a row's values.

use super::pattern::{self, render};
use super::tables::Tables;
use crate::pg::OwnedValue;
use crate::pg::heap::formula::{EqualityHash, Formula};
use crate::pg::heap::row::StoredRow;
use crate::query::rule::{RuleTerm, Typed};
use crate::query::shape::Dependency;

pub struct Sides {
    filters: Vec<Formula>,
    left: Vec<Formula>,
    right: Vec<Formula>,
    is_primary: bool,
    /// For each value on the left, if all their types can be hashed.
    hashes: Option<Vec<EqualityHash>>,
}

impl Sides {
    pub fn new(tables: &Tables, dependency: &Dependency) -> Self {
        let compile = |terms: Vec<&RuleTerm>| {
            pattern::formulas(tables, &Vec::from_iter(terms.into_iter().map(|term| render(term, 0))))
        };
        let side = |side: &[Typed]| compile(side.iter().map(|(term, _)| term).collect());
        Self {
            filters: compile(dependency.predicate.iter().collect()),
            left: side(&dependency.left),
            right: side(dependency.right.as_deref().unwrap_or_default()),
            is_primary: dependency.primary,
            hashes: dependency.left.iter().map(|&(_, ty)| EqualityHash::of(ty)).collect(),
        }
    }

    pub fn takes_part(&self, row: &StoredRow) -> bool {
        self.filters.iter().all(|filter| filter.is_true(&[row]))
    }

    /// Whether the row has a NULL in a primary key.
    pub fn lacks_key(&self, row: &StoredRow) -> bool {
        self.is_primary && self.left.iter().any(|value| value.value(&[row]).is_null())
    }

    pub fn is_hashed(&self) -> bool {
        self.hashes.is_some()
    }

    /// A number that all rows of a group share. The row must take part.
    pub fn digest(&self, row: &StoredRow) -> Option<i64> {
        let parts = self.hashes.as_ref()?.iter().zip(&self.left);
        Some(parts.fold(0, |seed, (hash, value)| hash.of_value(&value.value(&[row]), seed)))
    }

    pub fn right(&self, row: &StoredRow) -> Vec<OwnedValue> {
        self.right.iter().map(|value| value.value(&[row])).collect()
    }
}
