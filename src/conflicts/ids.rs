//! Numbers for the rows that are in a conflict.

use hashbrown::HashMap;

use super::Place;
use crate::repair::RowId;

/// The filter has at least a word for this many rows.
const ROWS_PER_WORD: usize = 2;

/// Numbers the rows that are in a conflict. No other row gets a number.
#[derive(Default)]
pub(super) struct RowIds {
    by_place: HashMap<Place, RowId>,
    pub places: Vec<Place>,
    /// Has a bit for each numbered row, and is empty or a power of two long. Neighbours in a table are
    /// neighbours here, so a scan learns that a row is clean without waiting for memory.
    filter: Vec<u64>,
}

impl RowIds {
    /// The row's word in the filter, and its bit there.
    #[inline]
    fn spot(&self, place: Place) -> (usize, u64) {
        let block = place.position() as usize >> 16;
        let offset = place.position() as usize & 0xFFFF;
        let word = place.leaf().wrapping_mul(0x9E37_79B1).wrapping_add(3 * block + offset / 64);
        (word & self.filter.len().wrapping_sub(1), 1 << ((offset + (block >> 8)) % 64))
    }

    /// The row's number, if it has one.
    #[inline]
    pub fn get(&self, place: Place) -> Option<RowId> {
        let (word, bit) = self.spot(place);
        if self.filter.get(word)? & bit == 0 { None } else { self.by_place.get(&place).copied() }
    }

    /// The row's number, which it gets now if it has none.
    #[inline]
    pub fn id(&mut self, place: Place) -> RowId {
        let next = RowId(self.places.len() as u32);
        let id = *self.by_place.entry(place).or_insert(next);
        if id == next {
            self.places.push(place);
            self.mark(next.index());
        }
        id
    }

    pub fn reserve(&mut self, rows: usize) {
        self.by_place.reserve(rows);
    }

    /// Puts the rows from number `first` on into the filter.
    #[inline]
    fn mark(&mut self, mut first: usize) {
        if self.places.len() > ROWS_PER_WORD * self.filter.len() {
            (self.filter, first) = (vec![0; (2 * self.filter.len()).max(16)], 0);
        }
        for &place in &self.places[first..] {
            let (word, bit) = self.spot(place);
            self.filter[word] |= bit;
        }
    }
}
