//! Finding the rows that share one row's left side, straight from the indexes. It goes by their definitions, so
//! statistics do not matter. Each partition that can hold such a row is searched once.

use std::ops::{ControlFlow, Range};
use std::rc::Rc;

use hashbrown::HashMap;

use crate::conflicts::cost;
use crate::conflicts::direct::{DirectRead, Reader};
use crate::pg::datum::keys::Normaliser;
use crate::pg::heap::Sight;
use crate::pg::heap::partitions::{may_prune, share_a_partition};
use crate::pg::heap::path::{AccessPath, Lookup};
use crate::pg::heap::row::StoredRow;
use crate::pg::schema::relation;
use crate::pg::{Oid, OwnedValue, Relation, RelationKind, Type};
use crate::query::rule::RuleTerm;
use crate::query::shape::Dependency;
use crate::scope::{Read, Scope};

/// The search for the groups of one key or dependency.
pub(super) struct GroupSearch {
    /// The caller's terms, which start with the left side, and then the predicate.
    read: Rc<DirectRead>,
    predicate: Range<usize>,
    left: Vec<Type>,
    nulls_agree: Vec<usize>,
    paths: HashMap<Oid, AccessPath>,
    /// For each table, those that can hold a row with the same left side as one of its own.
    neighbours: HashMap<Oid, Rc<[Oid]>>,
}

impl GroupSearch {
    /// `None` if a table has no index for it, or if only a statement can tell which partitions to search.
    pub fn new(scope: &Scope, read: &Read, dependency: &Dependency, terms: &[RuleTerm]) -> Option<Rc<Self>> {
        let all_terms = [terms, &dependency.predicate].concat();
        let direct = DirectRead::of(scope, read, &all_terms)?;
        let nodes = direct.nodes();
        let lookup =
            dependency.lookup(&read.relation, &nodes[..dependency.left.len()], &nodes[terms.len()..])?;
        let mut paths = HashMap::new();
        for &leaf in &read.leaves {
            let table = Relation::open(leaf);
            table.simplify_expressions();
            let path = AccessPath::choose(&table, &lookup);
            if !(0..lookup.tests.len()).any(|test| path.uses(test)) || !path.suits_snapshot() {
                return None;
            }
            paths.insert(leaf, path);
        }
        let neighbours = neighbours(read, &lookup)?;
        Some(Rc::new(Self {
            predicate: terms.len()..all_terms.len(),
            left: dependency.left.iter().map(|&(_, ty)| ty).collect(),
            nulls_agree: dependency.nulls_agree.clone(),
            read: direct,
            paths,
            neighbours,
        }))
    }

    /// Locks its tables, so that their indexes stay, and says whether those serve this snapshot too.
    pub fn revive(&self) -> bool {
        self.paths.keys().copied().for_each(relation::lock);
        self.paths.values().all(AccessPath::suits_snapshot)
    }

    /// What a search from a row of `table` costs, without the rows that it finds.
    pub fn cost_from(&self, table: Oid) -> f64 {
        cost::OPENING + (cost::SEARCH + cost::OPENING) * self.neighbours[&table].len() as f64
    }

    /// The same for any table.
    pub fn cost(&self) -> f64 {
        self.neighbours.keys().next().map_or(0.0, |&table| self.cost_from(table))
    }

    pub fn start(self: &Rc<Self>) -> Searcher {
        Searcher { reader: self.read.start(), normaliser: Normaliser::new(&self.left), search: self.clone() }
    }
}

/// `GroupSearch::neighbours`. Rows with one left side stay together for as long as it fixes the partition key.
fn neighbours(read: &Read, lookup: &Lookup) -> Option<HashMap<Oid, Rc<[Oid]>>> {
    let mut families: HashMap<Oid, Vec<Oid>> = HashMap::new();
    for &leaf in &read.leaves {
        let mut line = relation::ancestors(leaf);
        line.truncate(1 + line.iter().position(|&ancestor| ancestor == read.relation.oid)?);
        let mut from_top = line.into_iter().rev().map(Relation::open).skip_while(|table| {
            table.kind == RelationKind::Partitioned && share_a_partition(&read.relation, table, &lookup.tests)
        });
        let head = from_top.next()?;
        let family = head.oid;
        if std::iter::once(head).chain(from_top).any(|table| may_prune(&read.relation, &table, &lookup.tests))
        {
            return None;
        }
        families.entry(family).or_default().push(leaf);
    }
    let mut neighbours = HashMap::new();
    for family in families.into_values().map(Rc::<[Oid]>::from) {
        neighbours.extend(family.iter().map(|&leaf| (leaf, family.clone())));
    }
    Some(neighbours)
}

/// A row that meets the constraint's predicate.
pub(super) struct Member {
    pub row: StoredRow,
    pub left: Vec<OwnedValue>,
}

/// A `GroupSearch` for one call. It keeps nothing open.
pub(super) struct Searcher {
    pub reader: Reader,
    search: Rc<GroupSearch>,
    normaliser: Normaliser,
}

impl Searcher {
    /// The row at an address, if it takes part.
    pub fn member(&self, table: Oid, tid: u64) -> Option<Member> {
        let row = self
            .reader
            .fetch(table, tid)
            .filter(|row| self.reader.passes(row, self.search.predicate.clone()))?;
        Some(Member { left: self.reader.values(&row, 0..self.search.left.len()), row })
    }

    /// Whether a NULL on its left keeps a row out of every group.
    pub fn is_keyless(&self, member: &Member) -> bool {
        member
            .left
            .iter()
            .enumerate()
            .any(|(at, value)| value.is_null() && !self.search.nulls_agree.contains(&at))
    }

    /// Hands over the other rows of its group, until `visit` breaks. It must not be keyless. Returns how many rows
    /// the indexes gave, which may be more.
    pub fn others(
        &mut self,
        own: &Member,
        mut visit: impl FnMut(&Reader, StoredRow) -> ControlFlow<()>,
    ) -> usize {
        let Self { reader, search, normaliser } = self;
        let mut wanted = Vec::new();
        let mut found = Vec::new();
        normaliser.write(&own.left, &mut wanted);
        let mut count = 0;
        let mut offer = |row: StoredRow| {
            count += 1;
            if !reader.passes(&row, search.predicate.clone()) {
                return ControlFlow::Continue(());
            }
            // An index may go by some of the terms only, or by their hashes.
            found.clear();
            normaliser.write(&reader.values(&row, 0..own.left.len()), &mut found);
            if found == wanted { visit(reader, row) } else { ControlFlow::Continue(()) }
        };
        for &table in search.neighbours[&own.row.table].iter() {
            let skipped = (table == own.row.table).then_some(own.row.tid);
            let columns = reader.projection(table);
            if search.paths[&table].scan(columns, &own.left, Sight::Snapshot, skipped, &mut offer).is_break()
            {
                break;
            }
        }
        count
    }
}
