//! Foreign keys between rows: a child is kept only with one of its parents.

use super::conflicts::{Conflict, Conflicts};
use crate::repair::{ConstraintId, Lists, RowId, Watch};

/// The rows that have one value of a referenced key. All children with that value share it.
#[derive(Copy, Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ParentsId(pub(super) u32);

impl ParentsId {
    pub(in crate::repair) fn index(self) -> usize {
        self.0 as usize
    }
}

/// A row that a repair keeps only with one of its parents.
#[derive(Copy, Clone, Debug)]
pub struct RowReference {
    pub constraint: ConstraintId,
    pub child: RowId,
    /// For [`Conflicts::parents`].
    pub parents: ParentsId,
}

#[derive(Default, Clone)]
pub struct References {
    /// By [`ParentsId`], each ascending.
    pub parents: Lists<RowId>,
    pub list: Vec<RowReference>,
}

/// How a mark spread from parents to children.
pub struct Spread {
    /// The references that marked a child, parents first.
    pub causes: Vec<RowReference>,
    /// By [`ParentsId`], how many of the parents that count are left without a mark.
    pub unmarked: Vec<u32>,
}

impl References {
    pub fn append(&mut self, other: &Self) {
        let offset = self.parents.len() as u32;
        other.parents.iter().for_each(|rows| self.parents.push(rows.iter().copied()));
        let moved = |old: &RowReference| RowReference { parents: ParentsId(old.parents.0 + offset), ..*old };
        self.list.extend(other.list.iter().map(moved));
    }

    /// For each row, the parents that it needs one of.
    pub fn by_child(&self, rows: usize, watch: Watch) -> Lists<ParentsId> {
        Lists::bucket(rows, self.list.iter().map(|to| (to.child.index(), to.parents)), watch)
    }

    /// Marks each child whose parents under some foreign key are all marked, until there is none left.
    /// Only the parents in `counted` count, which has a list for each [`ParentsId`].
    pub fn spread(&self, counted: &Lists<RowId>, marked: &mut [bool], watch: Watch) -> Spread {
        let members = counted.pairs().filter(|(_, row)| !marked[row.index()]);
        let sets_of = Lists::bucket(marked.len(), members.map(|(set, row)| (row.index(), set)), watch);
        let children =
            Lists::bucket(counted.len(), self.list.iter().map(|&to| (to.parents.index(), to)), watch);
        let mut unmarked = vec![0; counted.len()];
        sets_of.pairs().for_each(|(_, set)| unmarked[set] += 1);
        let mut pending: Vec<usize> = (0..counted.len()).filter(|&set| unmarked[set] == 0).collect();
        let mut causes = Vec::new();
        while let Some(set) = pending.pop() {
            for &reference in &children[set] {
                watch.check();
                if std::mem::replace(&mut marked[reference.child.index()], true) {
                    continue;
                }
                causes.push(reference);
                for &set in &sets_of[reference.child.index()] {
                    unmarked[set] -= 1;
                    pending.extend((unmarked[set] == 0).then_some(set));
                }
            }
        }
        Spread { causes, unmarked }
    }
}

impl Conflicts {
    /// By row, whether it violates a constraint alone, or descends only from such rows.
    pub(super) fn excluded(&self, rows: usize, watch: Watch) -> Vec<bool> {
        let mut excluded = vec![false; rows];
        for row in self.iter().inspect(|_| watch.check()).filter_map(|conflict| conflict.lone_row()) {
            excluded[row.index()] = true;
        }
        if !self.references.list.is_empty() {
            self.references.spread(&self.references.parents, &mut excluded, watch);
        }
        excluded
    }

    /// The references that some repair might lack the parents for. Without the others, the repairs are the same.
    ///
    /// A parent is an *anchor* if only the other parents can exclude it, as when they share a key. While
    /// an anchor's own references are met, every repair keeps it or another of them. This holds around
    /// cycles too, as all anchors that a set lacks can be added to it together.
    pub(super) fn doubtful_references(&self, excluded: &[bool], watch: Watch) -> References {
        let References { parents, list } = &self.references;
        if list.is_empty() {
            return References::default();
        }
        let anchors = self.anchors(excluded, watch);
        let unmarked = self.references.spread(&anchors, &mut excluded.to_vec(), watch).unmarked;
        let mut doubtful = References { parents: Lists::default(), list: list.clone() };
        doubtful.list.retain(|to| unmarked[to.parents.index()] == 0 && !excluded[to.child.index()]);
        let mut used = vec![false; parents.len()];
        doubtful.list.iter().for_each(|to| used[to.parents.index()] = true);
        for (rows, used) in parents.iter().zip(used) {
            doubtful.parents.push(rows.iter().copied().filter(|row| used && !excluded[row.index()]));
        }
        doubtful
    }

    fn anchors(&self, excluded: &[bool], watch: Watch) -> Lists<RowId> {
        let is_live = |row: &&RowId| !excluded[row.index()];
        // How many rows of each conflict must be parents, for it to exclude none of them in favour of other rows.
        let enough =
            |conflict: Conflict| match (conflict.classes, conflict.rows.iter().filter(is_live).count()) {
                (Some(_), live) => live,
                (None, live) if live == conflict.rows.len() => 2,
                (None, _) => 0,
            };
        let enough: Vec<usize> = self.iter().map(enough).collect();
        let rows =
            self.iter().enumerate().flat_map(|(at, c)| c.rows.iter().map(move |row| (row.index(), at)));
        let conflicts_of = Lists::bucket(excluded.len(), rows, watch);
        let (mut anchors, mut inside) = (Lists::default(), vec![0; enough.len()]);
        for parents in self.references.parents.iter() {
            let live = parents.iter().filter(is_live).inspect(|_| watch.check());
            let conflicts = live.clone().flat_map(|row| &conflicts_of[row.index()]);
            conflicts.clone().for_each(|&at| inside[at] += 1);
            let is_anchor =
                |row: &RowId| conflicts_of[row.index()].iter().all(|&at| inside[at] >= enough[at]);
            anchors.push(live.copied().filter(is_anchor));
            conflicts.for_each(|&at| inside[at] = 0);
        }
        anchors
    }
}
