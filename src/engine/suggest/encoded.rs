//! A table in which each value has been replaced by a small number.

use crate::pg::base::bytes::{self, Interner};
use crate::pg::base::watch;

pub const NULL: u32 = 0;

/// How many values of a column are numbered at a time. Look-ups that follow each other closely wait
/// for memory together.
const BATCH: usize = 2048;

/// What a NULL on the right of a dependency is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nulls {
    /// A value of its own.
    Counted,
    /// No statement at all, as with `ignore_nulls`.
    Ignored,
}

impl Nulls {
    /// Whether a row with this code on the right takes part.
    #[inline]
    pub fn admit(self, code: u32) -> bool {
        self == Self::Counted || code != NULL
    }
}

/// One column. Equal values have the same code, and codes are dense.
pub struct EncodedColumn {
    /// By row.
    pub codes: Vec<u32>,
    /// The number of codes, that of NULL included.
    pub code_count: usize,
    pub nulls: usize,
    /// The chance that two rows differ. NULL is a value of its own.
    pub disagreement: f64,
    /// The same among the rows that have a value.
    pub disagreement_of_values: f64,
}

impl EncodedColumn {
    /// Whether rows differ in it at all.
    pub fn varies(&self) -> bool {
        self.disagreement > 0.0
    }

    pub fn disagreement_with(&self, nulls: Nulls) -> f64 {
        if nulls == Nulls::Counted { self.disagreement } else { self.disagreement_of_values }
    }

    /// The share of the rows that have no value.
    pub fn gaps(&self) -> f64 {
        self.nulls as f64 / self.codes.len() as f64
    }
}

/// The chance that two of the things differ, given how many there are of each kind.
pub fn disagreement(counts: &[u32]) -> f64 {
    let total: u64 = counts.iter().map(|&count| u64::from(count)).sum();
    let squares: u64 = counts.iter().map(|&count| u64::from(count).pow(2)).sum();
    if total < 2 { 0.0 } else { (total * total - squares) as f64 / (total * (total - 1)) as f64 }
}

/// How many of `codes` there are of each code below `code_count`.
pub fn counts(code_count: usize, codes: impl Iterator<Item = u32>) -> Vec<u32> {
    watch::check();
    let mut counts = vec![0; code_count];
    codes.for_each(|code| counts[code as usize] += 1);
    counts
}

/// Numbers the values of one column. It keeps their 64-bit hashes only, so long values take no room.
#[derive(Default)]
pub struct ColumnEncoder {
    hashes: Interner,
    waiting: Vec<Option<u64>>,
    codes: Vec<u32>,
}

impl ColumnEncoder {
    /// Adds the next row's value, as bytes that are the same for equal values.
    #[inline]
    pub fn push(&mut self, value: Option<&[u8]>) {
        self.waiting.push(value.map(bytes::hash));
        if self.waiting.len() == BATCH {
            self.flush();
        }
    }

    fn flush(&mut self) {
        bytes::require_room(self.codes.len() + BATCH);
        let code =
            |hash: Option<u64>| hash.map_or(NULL, |hash| self.hashes.intern(&hash.to_le_bytes()).0 + 1);
        self.codes.extend(self.waiting.drain(..).map(code));
    }

    /// The column of all values that were added.
    pub fn finish(mut self) -> EncodedColumn {
        self.flush();
        let code_count = self.hashes.blobs().count() + 1;
        let counts = counts(code_count, self.codes.iter().copied());
        EncodedColumn {
            codes: self.codes,
            code_count,
            nulls: counts[NULL as usize] as usize,
            disagreement: disagreement(&counts),
            disagreement_of_values: disagreement(&counts[1..]),
        }
    }
}
