//! Grouping rows by the left side of keys and dependencies.

use std::borrow::Cow;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::repeats::perhaps_repeated;
use super::{Place, RowIds};
use crate::pg::base::bytes::{self, Blobs, Interner, read_words, write_words};
use crate::pg::base::watch;
use crate::pg::datum::keys::{Normaliser, PerfectHash};
use crate::pg::{Row, Type, Value};
use crate::query::rule::{RuleTerm, Typed};
use crate::query::shape::Dependency;
use crate::repair::Lists;
use crate::repair::{Conflicts, ConstraintId};

/// Some adjacent columns of a result, and their types. A worker takes those from its arguments.
#[derive(Clone, Serialize, Deserialize)]
struct Columns(Range<usize>, #[serde(skip)] Vec<Type>);

/// Where a statement has the two sides of constraints that share their left side.
#[derive(Clone, Serialize, Deserialize)]
pub struct SideColumns {
    left: Columns,
    /// The positions on the left at which a NULL keeps a row out of every group, unless that is all of them.
    strict: Option<Vec<usize>>,
    /// The primary keys among the constraints.
    primary: Vec<ConstraintId>,
    /// Each constraint, whether it ignores NULLs on its right side, and that side.
    rights: Vec<(ConstraintId, bool, Option<Columns>)>,
}

impl SideColumns {
    /// Adds the sides of `constraints` to a list of columns, the left side first.
    pub fn new(constraints: &[(ConstraintId, &Dependency)], list: &mut Vec<RuleTerm>) -> Self {
        let mut add = |side: &[Typed]| {
            list.extend(side.iter().map(|(term, _)| term.clone()));
            Columns(list.len() - side.len()..list.len(), side.iter().map(|&(_, ty)| ty).collect())
        };
        let left = add(&constraints[0].1.left);
        let Dependency { left: terms, nulls_agree, .. } = constraints[0].1;
        let strict = (0..terms.len()).filter(|at| !nulls_agree.contains(at));
        Self {
            left,
            strict: (!nulls_agree.is_empty()).then(|| strict.collect()),
            primary: constraints
                .iter()
                .filter(|(_, dependency)| dependency.primary)
                .map(|&(id, _)| id)
                .collect(),
            rights: constraints
                .iter()
                .map(|(id, dependency)| {
                    (*id, dependency.ignore_nulls, dependency.right.as_deref().map(&mut add))
                })
                .collect(),
        }
    }

    /// The types of its columns, in their order.
    pub fn types(&self) -> impl Iterator<Item = Type> {
        let rights = self.rights.iter().filter_map(|(.., columns)| columns.as_ref());
        [&self.left].into_iter().chain(rights).flat_map(|columns| columns.1.iter().copied())
    }

    /// Takes its columns' types from those of a whole row, if that has them all.
    pub fn with_types(&mut self, types: &[Type]) -> Option<&Self> {
        let rights = self.rights.iter_mut().filter_map(|(.., columns)| columns.as_mut());
        for Columns(range, own) in [&mut self.left].into_iter().chain(rights) {
            *own = types.get(range.clone())?.to_vec();
        }
        self.strict.iter().flatten().all(|&at| at < self.left.1.len()).then_some(self)
    }
}

/// One side of each row, as bytes that are the same when the sides are equal.
struct Side {
    columns: Range<usize>,
    normaliser: Normaliser,
    bytes: Blobs,
}

impl Side {
    fn new(Columns(columns, types): &Columns) -> Self {
        Self { columns: columns.clone(), normaliser: Normaliser::new(types), bytes: Blobs::default() }
    }

    #[inline]
    fn push(&mut self, row: Row) -> &[u8] {
        let position = self.bytes.push_with(|out| self.normaliser.write(&row[self.columns.clone()], out));
        self.bytes.get(position)
    }
}

/// What tells left sides with the same hash apart.
enum Left {
    /// No two have the same.
    Hash(PerfectHash),
    Bytes(Side),
}

/// What tells the rows of a group apart under one constraint.
enum Right {
    /// Under a key, every row differs from the others.
    Rows,
    Whole(Side),
    /// Where NULLs are ignored, each column by itself.
    Columns(Vec<Side>),
}

/// How a `Normaliser` writes one NULL.
const NULL: &[u8] = &[0];

/// Collects groups from a stream of rows. Most rows that are alone in their group never enter a hash table.
pub struct Grouper {
    places: Vec<Place>,
    /// Of each row's left side.
    hashes: Vec<u64>,
    columns: Range<usize>,
    left: Left,
    strict: Option<Vec<usize>>,
    rights: Vec<(ConstraintId, Right)>,
    primary: Vec<ConstraintId>,
    /// The rows with a NULL on the left, if there is a primary key.
    keyless: Vec<Place>,
}

impl Grouper {
    pub fn new(layout: &SideColumns, room: usize) -> Self {
        let right = |ignores_nulls, columns: &Option<Columns>| match columns {
            None => Right::Rows,
            Some(Columns(range, types)) if ignores_nulls => Right::Columns(
                range.clone().zip(types).map(|(at, &ty)| Side::new(&Columns(at..at + 1, vec![ty]))).collect(),
            ),
            Some(columns) => Right::Whole(Side::new(columns)),
        };
        let rights =
            layout.rights.iter().map(|(id, ignores_nulls, columns)| (*id, right(*ignores_nulls, columns)));
        Self {
            places: Vec::with_capacity(room),
            hashes: Vec::with_capacity(room),
            columns: layout.left.0.clone(),
            left: PerfectHash::new(&layout.left.1)
                .filter(|_| layout.strict.is_none())
                .map_or_else(|| Left::Bytes(Side::new(&layout.left)), Left::Hash),
            strict: layout.strict.clone(),
            rights: rights.collect(),
            primary: layout.primary.clone(),
            keyless: Vec::new(),
        }
    }

    #[inline]
    pub fn push(&mut self, place: Place, row: Row) {
        let left = &row[self.columns.clone()];
        if left.iter().any(Value::is_null)
            && self.strict.as_ref().is_none_or(|strict| strict.iter().any(|&at| left[at].is_null()))
        {
            return self.keyless.extend((!self.primary.is_empty()).then_some(place));
        }
        self.places.push(place);
        self.hashes.push(match &mut self.left {
            Left::Hash(hash) => hash.of(left),
            Left::Bytes(side) => bytes::hash(side.push(row)),
        });
        for (_, right) in &mut self.rights {
            match right {
                Right::Rows => {}
                Right::Whole(side) => _ = side.push(row),
                Right::Columns(sides) => sides.iter_mut().for_each(|side| _ = side.push(row)),
            }
        }
    }

    fn sides(&mut self) -> impl Iterator<Item = &mut Side> {
        let left = if let Left::Bytes(side) = &mut self.left { Some(side) } else { None };
        left.into_iter().chain(self.rights.iter_mut().flat_map(|(_, right)| match right {
            Right::Rows => &mut [],
            Right::Whole(side) => std::slice::from_mut(side),
            Right::Columns(sides) => &mut sides[..],
        }))
    }

    /// Whether another process would collect the same from the same rows.
    pub fn is_portable(&mut self) -> bool {
        self.sides().all(|side| side.normaliser.is_portable())
    }

    pub fn write(mut self, out: &mut Vec<u8>) {
        out.reserve(16 * self.places.len() + 64);
        write_words(self.keyless.iter().map(|place| place.bits()), out);
        write_words(self.places.iter().map(|place| place.bits()), out);
        write_words(self.hashes.iter().copied(), out);
        self.sides().for_each(|side| side.bytes.write(out));
    }

    /// Adds what a grouper with the same layout has written.
    pub fn append(&mut self, input: &mut &[u8]) {
        self.keyless.extend(read_words(input).map(Place::from_bits));
        self.places.extend(read_words(input).map(Place::from_bits));
        self.hashes.extend(read_words(input));
        self.sides().for_each(|side| side.bytes.append(input));
    }

    /// Adds the groups that have more than one class. Where NULLs are ignored, there may be one for each column
    /// on the right. With `to_show`, all their rows make one group instead, of which the classes mean nothing.
    pub(super) fn finish(self, conflicts: &mut Conflicts, ids: &mut RowIds, to_show: bool) {
        let Self { places, hashes, left, rights, primary, keyless, .. } = self;
        for (&key, &place) in primary.iter().flat_map(|key| keyless.iter().map(move |place| (key, place))) {
            watch::check();
            conflicts.add_edge(key, &[ids.id(place)]);
        }
        bytes::require_room(places.len());
        let rows = perhaps_repeated(&hashes);
        let mut groups = Interner::default();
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
        ids.reserve(if rights.iter().any(|(_, right)| matches!(right, Right::Rows)) {
            rows.len()
        } else {
            0
        });
        let mut members = Vec::new();
        let mut classes = hashbrown::HashMap::new();
        for group in buckets.iter().filter(|group| group.len() > 1) {
            for (constraint, right) in &rights {
                watch::check();
                for (rows, values) in right.violated(group, to_show) {
                    classes.clear();
                    classes.shrink_to(4 * rows.len().max(16));
                    members.clear();
                    for (position, &row) in (0..).zip(rows.iter()) {
                        watch::check();
                        let class = values
                            .map_or(position, |values| *classes.entry(values.get(row)).or_insert(position));
                        members.push((ids.id(places[row as usize]), class));
                    }
                    conflicts.add_group(*constraint, &members);
                }
            }
        }
    }
}

impl Right {
    /// The rows of a group that conflict, with the values that are their classes, unless each is its own.
    fn violated<'a, 'g>(
        &'a self,
        group: &'g [u32],
        to_show: bool,
    ) -> impl Iterator<Item = (Cow<'g, [u32]>, Option<&'a Blobs>)> {
        let differ =
            |rows: &[u32], values: &Blobs| rows.iter().any(|&row| values.get(row) != values.get(rows[0]));
        let (whole, columns) = match self {
            Self::Rows => (Some(None), &[][..]),
            Self::Whole(side) => (differ(group, &side.bytes).then_some(Some(&side.bytes)), &[][..]),
            Self::Columns(sides) => (None, &sides[..]),
        };
        let by_column = columns.iter().filter_map(move |Side { bytes, .. }| {
            let rows: Vec<u32> = group.iter().copied().filter(|&row| bytes.get(row) != NULL).collect();
            differ(&rows, bytes).then(|| (if to_show { group.into() } else { rows.into() }, Some(bytes)))
        });
        whole.map(|values| (group.into(), values)).into_iter().chain(by_column.take(if to_show {
            1
        } else {
            usize::MAX
        }))
    }
}
