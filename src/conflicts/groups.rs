//! Grouping rows by the left side of keys and dependencies.

use std::ops::Range;

use super::repeats::perhaps_repeated;
use super::{Place, RowIds};
use crate::pg::base::bytes::{self, Blobs, Interner};
use crate::pg::base::watch;
use crate::pg::datum::keys::{Normaliser, PerfectHash};
use crate::pg::{Row, Type};
use crate::query::rule::{Dependency, Term, Typed};
use crate::repair::Lists;
use crate::repair::{Conflicts, ConstraintId, RowId};

/// Some adjacent columns of a result, and their types.
type Columns = (Range<usize>, Vec<Type>);

/// Where a statement has the two sides of constraints that share their left side.
#[derive(Clone)]
pub struct SideColumns {
    left: Columns,
    rights: Vec<(ConstraintId, Option<Columns>)>,
}

impl SideColumns {
    /// Adds the sides of `constraints` to a list of columns, the left side first.
    pub fn new(constraints: &[(ConstraintId, &Dependency)], list: &mut Vec<Term>) -> Self {
        let mut add = |side: &[Typed]| {
            list.extend(side.iter().map(|(term, _)| term.clone()));
            (list.len() - side.len()..list.len(), side.iter().map(|&(_, ty)| ty).collect())
        };
        let left = add(&constraints[0].1.left);
        Self {
            left,
            rights: constraints
                .iter()
                .map(|(id, dependency)| (*id, dependency.right.as_deref().map(&mut add)))
                .collect(),
        }
    }
}

/// One side of each row, as bytes that are the same when the sides are equal.
struct Side {
    columns: Range<usize>,
    normaliser: Normaliser,
    bytes: Blobs,
}

impl Side {
    fn new((columns, types): &Columns) -> Self {
        Self { columns: columns.clone(), normaliser: Normaliser::new(types), bytes: Blobs::default() }
    }

    #[inline]
    fn push(&mut self, row: Row) -> &[u8] {
        let position =
            self.bytes.push_with(|out| self.normaliser.write(row.slice(self.columns.clone()), out));
        self.bytes.get(position)
    }
}

/// What tells left sides with the same hash apart.
enum Left {
    /// No two have the same.
    Hash(PerfectHash),
    Bytes(Side),
}

/// Collects groups from a stream of rows. Most rows that are alone in their group never enter a hash table.
pub struct Grouper {
    places: Vec<Place>,
    /// Of each row's left side.
    hashes: Vec<u64>,
    columns: Range<usize>,
    left: Left,
    rights: Vec<(ConstraintId, Option<Side>)>,
}

impl Grouper {
    /// A grouper with room for so many rows.
    pub fn new(layout: &SideColumns, room: usize) -> Self {
        let rights = layout.rights.iter().map(|(id, columns)| (*id, columns.as_ref().map(Side::new)));
        Self {
            places: Vec::with_capacity(room),
            hashes: Vec::with_capacity(room),
            columns: layout.left.0.clone(),
            left: PerfectHash::new(&layout.left.1)
                .map_or_else(|| Left::Bytes(Side::new(&layout.left)), Left::Hash),
            rights: rights.collect(),
        }
    }

    /// Adds a row.
    #[inline]
    pub fn push(&mut self, place: Place, row: Row) {
        let left = row.slice(self.columns.clone());
        if !left.has_null() {
            self.places.push(place);
            self.hashes.push(match &mut self.left {
                Left::Hash(hash) => hash.of(left),
                Left::Bytes(side) => bytes::hash(side.push(row)),
            });
            self.rights
                .iter_mut()
                .filter_map(|(_, right)| right.as_mut())
                .for_each(|right| _ = right.push(row));
        }
    }

    /// Adds the groups that have more than one class.
    pub(super) fn finish(self, conflicts: &mut Conflicts, ids: &mut RowIds) {
        let Self { places, hashes, left, rights, .. } = self;
        bytes::require_room(places.len());
        let (rows, mut groups) = (perhaps_repeated(&hashes), Interner::default());
        let group_of = |&row: &u32| {
            watch::check();
            match &left {
                Left::Hash(_) => groups.intern(&hashes[row as usize].to_le_bytes()).0,
                Left::Bytes(side) => groups.intern(side.bytes.get(row)).0,
            }
        };
        let (numbers, count): (Vec<u32>, _) = (rows.iter().map(group_of).collect(), groups.blobs().count());
        drop((groups, hashes, left));
        let buckets = Lists::bucket(
            count,
            numbers.iter().map(|&group| group as usize).zip(rows.iter().copied()),
            super::WATCH,
        );
        ids.reserve(if rights.iter().any(|(_, right)| right.is_none()) { rows.len() } else { 0 });
        let mut members: Vec<(RowId, u32)> = Vec::new();
        let mut classes: hashbrown::HashMap<&[u8], u32> = hashbrown::HashMap::new();
        for group in buckets.iter().filter(|group| group.len() > 1) {
            for (constraint, right) in &rights {
                watch::check();
                let right = right.as_ref().map(|right| &right.bytes);
                if right.is_some_and(|right| group.iter().all(|&row| right.get(row) == right.get(group[0]))) {
                    continue;
                }
                classes.clear();
                classes.shrink_to(4 * group.len().max(16));
                members.clear();
                for (position, &row) in (0..).zip(group) {
                    watch::check();
                    let class =
                        right.map_or(position, |right| *classes.entry(right.get(row)).or_insert(position));
                    members.push((ids.id(places[row as usize]), class));
                }
                conflicts.add_group(*constraint, &members);
            }
        }
    }
}
