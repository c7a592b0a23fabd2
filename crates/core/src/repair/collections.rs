//! Flat containers that the algorithms share.

use std::ops::{Index, IndexMut, Range};

use super::Watch;

/// Many short lists in one allocation.
#[derive(Clone)]
pub struct Lists<T> {
    items: Vec<T>,
    ends: Vec<usize>,
}

impl<T> Default for Lists<T> {
    fn default() -> Self {
        Self { items: Vec::new(), ends: Vec::new() }
    }
}

impl<T: Copy> Lists<T> {
    /// Makes `count` lists from pairs of a list's index and an item, keeping the items' order.
    pub fn bucket(count: usize, pairs: impl Iterator<Item = (usize, T)> + Clone, watch: Watch) -> Self {
        let mut ends = vec![0; count];
        let mut filler = None;
        for (list, item) in pairs.clone() {
            watch.check();
            ends[list] += 1;
            filler = Some(item);
        }
        let mut total = 0;
        for end in &mut ends {
            total += std::mem::replace(end, total);
        }
        let mut items = filler.map_or_else(Vec::new, |item| vec![item; total]);
        for (list, item) in pairs {
            watch.check();
            items[ends[list]] = item;
            ends[list] += 1;
        }
        Self { items, ends }
    }

    pub fn push(&mut self, list: impl IntoIterator<Item = T>) {
        self.items.extend(list);
        self.ends.push(self.items.len());
    }

    /// The number of lists, not of items.
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether there is no list, not even an empty one.
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &[T]> + Clone {
        (0..self.len()).map(|list| &self[list])
    }

    /// Each item with the index of its list.
    pub fn pairs(&self) -> impl Iterator<Item = (usize, T)> + Clone {
        self.iter().enumerate().flat_map(|(list, items)| items.iter().map(move |&item| (list, item)))
    }
}

impl<T> Lists<T> {
    fn range(&self, list: usize) -> Range<usize> {
        list.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[list]
    }
}

impl<T> Index<usize> for Lists<T> {
    type Output = [T];

    fn index(&self, list: usize) -> &[T] {
        &self.items[self.range(list)]
    }
}

impl<T> IndexMut<usize> for Lists<T> {
    fn index_mut(&mut self, list: usize) -> &mut [T] {
        let range = self.range(list);
        &mut self.items[range]
    }
}

/// A map from dense indexes to numbers that is emptied in constant time.
#[derive(Default)]
pub(super) struct Marks {
    /// An entry is present when its first half is `cleared + 1`.
    entries: Vec<(u32, u32)>,
    cleared: u32,
}

impl Marks {
    pub fn clear(&mut self) {
        self.cleared += 1;
        if self.cleared == u32::MAX {
            *self = Self::default();
        }
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<usize> {
        self.entries.get(index).filter(|entry| entry.0 > self.cleared).map(|entry| entry.1 as usize)
    }

    /// The number of an index that is known to be present.
    #[inline]
    pub fn at(&self, index: usize) -> usize {
        debug_assert!(self.get(index).is_some());
        self.entries[index].1 as usize
    }

    #[inline]
    pub fn set(&mut self, index: usize, number: usize) {
        if index >= self.entries.len() {
            self.entries.resize(index + 64, (0, 0));
        }
        self.entries[index] = (self.cleared + 1, number as u32);
    }

    /// The number of `index`, or else `None` after setting it to `number`.
    #[inline]
    pub fn get_or_set(&mut self, index: usize, number: usize) -> Option<usize> {
        let old = self.get(index);
        if old.is_none() {
            self.set(index, number);
        }
        old
    }
}

/// Disjoint sets of indexes. The root of a set is its least member.
pub struct UnionFind(Vec<u32>);

impl UnionFind {
    pub fn new(count: usize) -> Self {
        Self((0..count as u32).collect())
    }

    pub fn find(&mut self, mut index: usize) -> usize {
        while self.0[index] as usize != index {
            self.0[index] = self.0[self.0[index] as usize];
            index = self.0[index] as usize;
        }
        index
    }

    pub fn union(&mut self, a: usize, b: usize) {
        let (a, b) = (self.find(a), self.find(b));
        self.0[a.max(b)] = a.min(b) as u32;
    }

    pub fn into_sets(mut self, watch: Watch) -> Lists<usize> {
        // A parent precedes its children, so it has been replaced by its set's number before they are.
        let mut count = 0;
        for index in 0..self.0.len() {
            let parent = self.0[index] as usize;
            self.0[index] = if parent == index { count } else { self.0[parent] };
            count += u32::from(parent == index);
        }
        let members = self.0.iter().enumerate().map(|(index, &set)| (set as usize, index));
        Lists::bucket(count as usize, members, watch)
    }
}

/// The strongly connected components of a directed graph, each after all that it leads to. Within one, a
/// vertex comes before the one from which it was first reached. This is Tarjan's algorithm, without recursion.
pub(super) fn strong_components(successors: &Lists<u32>, watch: Watch) -> Lists<u32> {
    const DONE: usize = usize::MAX;
    // 0 before a vertex is reached; then the lowest height on the stack that it is known to lead to.
    let mut lows = vec![0; successors.len()];
    let (mut components, mut stack, mut path) = (Lists::default(), Vec::new(), Vec::new());
    for root in 0..successors.len() {
        let mut entering = Some(root).filter(|&root| lows[root] == 0);
        while entering.is_some() || !path.is_empty() {
            watch.check();
            if let Some(vertex) = entering.take() {
                stack.push(vertex as u32);
                lows[vertex] = stack.len();
                path.push((vertex, stack.len(), 0));
            }
            let Some((vertex, height, position)) = path.last_mut() else { break };
            match successors[*vertex].get(*position).map(|&next| next as usize) {
                Some(next) if lows[next] == 0 => entering = Some(next),
                Some(next) => (lows[*vertex], *position) = (lows[*vertex].min(lows[next]), *position + 1),
                None => {
                    if lows[*vertex] == *height {
                        components.push(
                            stack.drain(*height - 1..).rev().inspect(|&done| lows[done as usize] = DONE),
                        );
                    }
                    path.pop();
                }
            }
        }
    }
    components
}
