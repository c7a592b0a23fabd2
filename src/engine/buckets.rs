//! Items sorted into numbered buckets, in linear time.

use crate::pg::watch;

/// For each number below a bound, the items that came with it, in the order they came.
pub struct Buckets<T> {
    starts: Vec<u32>,
    items: Vec<T>,
}

impl<T: Copy> Buckets<T> {
    /// Sorts `entries`, whose numbers are below `count`.
    pub fn new(count: usize, entries: impl Iterator<Item = (u32, T)> + Clone) -> Self {
        let Some((_, filler)) = entries.clone().next() else {
            return Self { starts: Vec::new(), items: Vec::new() };
        };
        let mut starts = vec![0u32; count + 2];
        for (number, _) in entries.clone() {
            watch::check();
            starts[number as usize + 2] += 1;
        }
        for index in 2..starts.len() {
            starts[index] += starts[index - 1];
        }
        let mut items = vec![filler; starts[count + 1] as usize];
        for (number, item) in entries {
            watch::check();
            let next = &mut starts[number as usize + 1];
            items[*next as usize] = item;
            *next += 1;
        }
        Self { starts, items }
    }

    /// One bucket's items.
    #[inline]
    pub fn get(&self, number: u32) -> &[T] {
        match self.starts.get(number as usize..number as usize + 2) {
            Some(&[start, end]) => &self.items[start as usize..end as usize],
            _ => &[],
        }
    }
}
