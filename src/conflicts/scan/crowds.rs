//! Many intervals that overlap one another, as a few groups in the place of all their pairs.
//!
//! Sorted by their starts, the intervals are cut into runs that have a point in common. Each run is one group. An
//! interval also overlaps a stretch of those that follow its run. These stretches are cut along a binary tree, and
//! all intervals that cover one of its nodes make one group with it. So each pair is in exactly one block, and the
//! blocks have `n log n` members in all.

use std::ops::Range;

use crate::pg::base::watch;

/// Some of the pairs, by the positions of their intervals.
pub(super) enum Block<'a> {
    /// Each of these overlaps each other.
    Within(Range<usize>),
    /// Each of the first overlaps each of the second.
    Between(&'a [usize], Range<usize>),
}

/// Closed intervals, none of them empty, in the order of their starts.
pub(super) struct Crowd {
    /// For each, the position of the first that starts after its end.
    reach: Vec<usize>,
}

impl Crowd {
    pub fn new<P: Ord, T>(sorted: &[([P; 2], T)]) -> Self {
        let reach = |([_, end], _): &([P; 2], T)| {
            watch::check();
            sorted.partition_point(|([start, _], _)| start <= end)
        };
        Self { reach: sorted.iter().map(reach).collect() }
    }

    /// The number of pairs that overlap.
    pub fn pairs(&self) -> usize {
        self.reach.iter().enumerate().map(|(position, reach)| reach - position - 1).sum()
    }

    pub fn blocks(&self, mut found: impl FnMut(Block)) {
        // For each interval, those after its run that it overlaps.
        let mut stretches: Vec<Range<usize>> = Vec::with_capacity(self.reach.len());
        while stretches.len() < self.reach.len() {
            let run = self.run_from(stretches.len());
            stretches.extend(run.clone().map(|member| run.end..self.reach[member]));
            found(Block::Within(run));
        }
        let all: Vec<usize> =
            (0..stretches.len()).filter(|&position| !stretches[position].is_empty()).collect();
        cover(0..stretches.len(), &all, &stretches, &mut found);
    }

    /// The longest run from `start` in which each interval reaches the last.
    fn run_from(&self, start: usize) -> Range<usize> {
        let mut limit = self.reach[start];
        let mut end = start;
        while end < limit {
            limit = limit.min(self.reach[end]);
            end += 1;
        }
        start..end
    }
}

/// Hands over the pairs of the `candidates` with the intervals of `node`, each of whose stretches has some of those.
fn cover(
    node: Range<usize>,
    candidates: &[usize],
    stretches: &[Range<usize>],
    found: &mut impl FnMut(Block),
) {
    watch::check();
    let covers =
        |&position: &usize| stretches[position].start <= node.start && node.end <= stretches[position].end;
    let (whole, partial): (Vec<usize>, Vec<usize>) = candidates.iter().copied().partition(covers);
    if !whole.is_empty() {
        found(Block::Between(&whole, node.clone()));
    }
    if partial.is_empty() {
        return;
    }
    let middle = node.start.midpoint(node.end);
    for half in [node.start..middle, middle..node.end] {
        let meets =
            |&position: &usize| stretches[position].start < half.end && half.start < stretches[position].end;
        let inside: Vec<usize> = partial.iter().copied().filter(meets).collect();
        cover(half, &inside, stretches, found);
    }
}
