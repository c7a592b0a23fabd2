//! The rows that agree on some columns, and exact counts over them.

use super::encoded::{EncodedColumn, NULL};
use crate::conflicts::WATCH;
use crate::pg::base::watch;
use crate::repair::Lists;

/// Some rows, grouped by a left side. Rows with a NULL there are left out, as they conflict with nothing.
pub struct Partition {
    /// The members of the groups of two or more, group by group.
    members: Vec<u32>,
    ends: Vec<usize>,
    /// The number of rows, those that are alone included.
    pub rows: usize,
}

/// Whether a row has a value in each of the columns.
#[inline]
pub fn is_complete(left: &[&EncodedColumn], row: u32) -> bool {
    left.iter().all(|column| column.nulls == 0 || column.codes[row as usize] != NULL)
}

impl Partition {
    /// Groups all rows.
    pub fn of_table(left: &[&EncodedColumn]) -> Self {
        let mut left = left.to_vec();
        left.sort_by_key(|column| std::cmp::Reverse(column.code_count));
        let rows = (0..left[0].codes.len() as u32).filter(|&row| is_complete(&left, row));
        let coded = rows.map(|row| (left[0].codes[row as usize] as usize, row));
        let mut partition = Self::empty();
        Lists::bucket(left[0].code_count, coded, WATCH)
            .iter()
            .for_each(|rows| partition.add(rows.iter().copied()));
        left[1..].iter().fold(partition, |partition, column| partition.refined(column))
    }

    /// Groups a few rows, each of which comes with the hash of its left side.
    pub fn of_sample(mut rows: Vec<(u32, u32)>) -> Self {
        rows.sort_unstable_by_key(|&(hash, row)| u64::from(hash) << 32 | u64::from(row));
        let mut partition = Self::empty();
        rows.chunk_by(|a, b| a.0 == b.0).for_each(|group| partition.add(group.iter().map(|row| row.1)));
        partition
    }

    fn empty() -> Self {
        Self { members: Vec::new(), ends: Vec::new(), rows: 0 }
    }

    #[inline]
    fn add(&mut self, group: impl ExactSizeIterator<Item = u32>) {
        self.rows += group.len();
        if group.len() > 1 {
            self.members.extend(group);
            self.ends.push(self.members.len());
        }
    }

    /// The column's value for each member. Fetching them in one go lets the waits for memory overlap.
    pub fn values(&self, column: &EncodedColumn) -> Vec<u32> {
        watch::check();
        self.members.iter().map(|&row| column.codes[row as usize]).collect()
    }

    /// Splits each group by one more column.
    fn refined(&self, column: &EncodedColumn) -> Self {
        let (values, mut refined, mut sorted) = (self.values(column), Self::empty(), Vec::new());
        for range in self.ranges() {
            sorted.clear();
            sorted.extend(values[range.clone()].iter().copied().zip(self.members[range].iter().copied()));
            WATCH.sort_by_key(&mut sorted, |&(value, _)| value);
            sorted.chunk_by(|a, b| a.0 == b.0).for_each(|group| refined.add(group.iter().map(|row| row.1)));
        }
        Self { rows: self.rows, ..refined }
    }

    /// Where each group is among the members.
    pub fn ranges(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
        std::iter::once(&0).chain(&self.ends).zip(&self.ends).map(|(&start, &end)| start..end)
    }

    /// The groups of two rows or more.
    pub fn groups(&self) -> impl Iterator<Item = &[u32]> {
        self.ranges().map(|range| &self.members[range])
    }

    /// The number of rows that share their left side with another.
    pub fn repeated(&self) -> usize {
        self.members.len()
    }

    /// The number of rows that a key would drop.
    pub fn surplus(&self) -> usize {
        self.members.len() - self.ends.len()
    }

    /// The share of the rows that a key would keep.
    pub fn uniqueness(&self) -> f64 {
        1.0 - self.surplus() as f64 / self.rows.max(1) as f64
    }

    /// How many others share a row's left side, on average.
    pub fn companions(&self) -> f64 {
        let pairs: usize = self.groups().map(|group| group.len() * (group.len() - 1)).sum();
        pairs as f64 / self.rows.max(1) as f64
    }
}
