//! Rows of terms that are kept while a plan runs.

use std::cell::RefCell;

use super::terms::{Condition, Term};
use crate::pg::Storage;
use crate::pg::datum::keys::Keys;
use crate::pg::datum::pool::Pool;
use crate::repair::Lists;

const MANY_CELLS: usize = 1 << 20;

/// Rows, each with when it is there. Their known values are packed in a pool.
pub struct SlotRows {
    pub storages: Vec<Storage>,
    pub conditions: Vec<Condition>,
    cells: Vec<Term>,
    pool: Pool,
}

impl SlotRows {
    pub fn new(storages: impl IntoIterator<Item = Storage>) -> Self {
        Self {
            storages: Vec::from_iter(storages),
            conditions: Vec::new(),
            cells: Vec::new(),
            pool: Pool::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.conditions.len()
    }

    /// Adds a row with a term for each column, and returns its position.
    #[inline]
    pub fn push<'t>(&mut self, condition: Condition, terms: impl IntoIterator<Item = &'t Term>) -> u32 {
        // Doubling would leave up to half of `cqa.max_memory` unused.
        if self.cells.len() >= MANY_CELLS && self.cells.capacity() - self.cells.len() < self.storages.len() {
            self.cells.reserve_exact(self.cells.len() / 8);
        }
        let copy = |term: &Term| {
            term.known().map_or_else(|| term.clone(), |value| Term::Known(self.pool.keep(value)))
        };
        self.cells.extend(terms.into_iter().take(self.storages.len()).map(copy));
        self.conditions.push(condition);
        self.conditions.len() as u32 - 1
    }

    #[inline]
    pub fn row(&self, position: u32) -> &[Term] {
        &self.cells[position as usize * self.storages.len()..][..self.storages.len()]
    }
}

/// A row by its position, and when it counts.
pub type Counted = (u32, Condition);

/// Rows by the values of their keys, which are their last columns.
pub struct HashedRows {
    pub rows: SlotRows,
    /// The positions of the keys that are hashed. The others must be tested.
    pub hashed: Vec<usize>,
    pub numbers: RefCell<Keys>,
    /// For each number, the rows that have those keys, each with when it does.
    pub lists: Lists<Counted>,
    /// The rows that must be tested against any keys.
    pub unhashed: Vec<u32>,
}
