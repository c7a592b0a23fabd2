//! The violations that scans find, as they were found.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::references::{ParentsId, References, RowReference};
use crate::repair::Watch;

/// A stored row, numbered densely from 0.
#[derive(Copy, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct RowId(pub u32);

impl RowId {
    /// The row's position in a slice that has an entry for each row.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A constraint, numbered by the caller.
#[derive(Copy, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Debug, serde::Serialize, serde::Deserialize)]
pub struct ConstraintId(pub u32);

/// A violated group of a key or dependency, or one edge of a denial.
#[derive(Copy, Clone, Debug)]
pub struct Conflict<'a> {
    pub constraint: ConstraintId,
    /// A group's rows in the order given, or an edge's rows in ascending order.
    pub rows: &'a [RowId],
    /// For a group, each row's class: rows of different classes exclude each other.
    pub classes: Option<&'a [u32]>,
}

/// Where a conflict ends in the flat arrays. It starts where the one before it ends.
#[derive(Copy, Clone)]
struct ConflictEnd {
    constraint: ConstraintId,
    rows: usize,
    classes: usize,
}

/// The index of edges is cut up so that no single rehash delays a cancel.
const SHARDS: usize = 64;

/// A list of conflicts, and of the references that hand them on to children. A group costs as much as its
/// rows, never as its pairs.
#[derive(Default, Clone)]
pub struct Conflicts {
    entries: Vec<ConflictEnd>,
    rows: Vec<RowId>,
    classes: Vec<u32>,
    /// Each edge's hash and position in `entries`.
    edges: Vec<HashTable<(u64, usize)>>,
    hasher: RandomState,
    pub(in crate::repair) references: References,
}

impl Conflicts {
    /// Adds a group of distinct rows, each with its class. Under a key each row is its own class.
    pub fn add_group(&mut self, c: ConstraintId, members: &[(RowId, u32)]) {
        if !members.is_empty() {
            self.rows.extend(members.iter().map(|member| member.0));
            self.classes.extend(members.iter().map(|member| member.1));
            self.close(c);
        }
    }

    /// Adds a set of rows that no repair keeps together, unless `c` has that edge already.
    pub fn add_edge(&mut self, c: ConstraintId, rows: &[RowId]) {
        let start = self.rows.len();
        for row in rows {
            if !self.rows[start..].contains(row) {
                self.rows.push(*row);
            }
        }
        self.rows[start..].sort_unstable();
        self.edges.resize_with(SHARDS, HashTable::new);
        let edge = &self.rows[start..];
        let hash = self.hasher.hash_one((c, edge));
        let shard = (hash >> 32) as usize % SHARDS;
        let same = |&(_, at): &(u64, usize)| self.get(at).constraint == c && self.get(at).rows == edge;
        if edge.is_empty() || self.edges[shard].find(hash, same).is_some() {
            return self.rows.truncate(start);
        }
        self.edges[shard].insert_unique(hash, (hash, self.entries.len()), |edge| edge.0);
        self.close(c);
    }

    /// Notes all the rows that have one value of a referenced key.
    pub fn add_parents(&mut self, rows: impl IntoIterator<Item = RowId>) -> ParentsId {
        let parents = &mut self.references.parents;
        parents.push(rows);
        let last = parents.len() - 1;
        parents[last].sort_unstable();
        ParentsId(last as u32)
    }

    /// Adds that `child` is kept only with one of `parents`, unless it is one of them. A row without any
    /// parent is an edge of its own.
    pub fn add_reference(&mut self, constraint: ConstraintId, child: RowId, parents: ParentsId) {
        if self.parents(parents).binary_search(&child).is_err() {
            self.references.list.push(RowReference { constraint, child, parents });
        }
    }

    /// The references. Their children need be in no conflict.
    pub fn references(&self) -> &[RowReference] {
        &self.references.list
    }

    /// The rows of a set of parents, ascending.
    pub fn parents(&self, parents: ParentsId) -> &[RowId] {
        &self.references.parents[parents.index()]
    }

    /// The conflicts, in the order in which they were added.
    pub fn iter(&self) -> impl Iterator<Item = Conflict<'_>> + Clone {
        (0..self.entries.len()).map(|at| self.get(at))
    }

    pub(in crate::repair) fn get(&self, at: usize) -> Conflict<'_> {
        let end = self.entries[at];
        let start = at.checked_sub(1).map(|before| self.entries[before]);
        let (rows, classes) = start.map_or((0, 0), |start| (start.rows, start.classes));
        Conflict {
            constraint: end.constraint,
            rows: &self.rows[rows..end.rows],
            classes: (classes < end.classes).then(|| &self.classes[classes..end.classes]),
        }
    }

    /// All of `lists` in one, for reading only: it has no index of its edges.
    pub(in crate::repair) fn concat(lists: &[&Conflicts], watch: Watch) -> Self {
        let mut all = Self::default();
        all.entries.reserve_exact(lists.iter().map(|list| list.entries.len()).sum());
        all.rows.reserve_exact(lists.iter().map(|list| list.rows.len()).sum());
        all.classes.reserve_exact(lists.iter().map(|list| list.classes.len()).sum());
        for conflict in lists.iter().flat_map(|list| list.iter()) {
            watch.check();
            all.rows.extend(conflict.rows);
            all.classes.extend(conflict.classes.unwrap_or_default());
            all.close(conflict.constraint);
        }
        lists.iter().for_each(|list| all.references.append(&list.references));
        all
    }

    fn close(&mut self, constraint: ConstraintId) {
        self.entries.push(ConflictEnd { constraint, rows: self.rows.len(), classes: self.classes.len() });
    }
}

impl Conflict<'_> {
    /// The row of an edge that has only one, and which is therefore in no repair.
    pub(in crate::repair) fn lone_row(&self) -> Option<RowId> {
        (self.classes.is_none() && self.rows.len() == 1).then(|| self.rows[0])
    }

    /// A group's rows with their classes; nothing for an edge.
    pub(in crate::repair) fn members(self) -> impl Iterator<Item = (RowId, u32)> + Clone {
        self.rows.iter().copied().zip(self.classes.unwrap_or_default().iter().copied())
    }
}
