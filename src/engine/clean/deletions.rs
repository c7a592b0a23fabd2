//! Which rows a clean deletes, all decided from one snapshot.

use hashbrown::{HashMap, HashSet};

use super::table::{ADDRESS, ChangedTable, RowAddress, address_values, filled, read_latest, store};
use super::{guard, quoted};
use crate::conflicts::{ConflictDetector, WholeGroups};
use crate::engine::Prepared;
use crate::engine::dropped::{Cause, Loser, rows_in};
use crate::pg::base::watch;
use crate::pg::run::store::Stores;
use crate::pg::run::write;
use crate::pg::schema::relation;
use crate::pg::{Code, Error, Oid, Relation, RelationKind, Type, Value};
use crate::repair::RowId;
use crate::scope::Read;

pub struct Deletions {
    /// Each with the row that displaced it under a key, if one did.
    rows: Vec<(RowAddress, Option<RowAddress>)>,
    /// The tables on whose rows the decision rests.
    consulted: HashSet<Oid>,
    /// How many of the table's rows will still be in a conflict, unless something else changes.
    undecided: Option<usize>,
    /// Whether a trigger of the user's may have run.
    pub saw_triggers: bool,
}

impl Deletions {
    pub fn decide(relation: &Relation, break_ties: bool) -> Self {
        let (prepared, consulted) = prepare_with_writers_out(relation);
        let read = Read::new(relation.clone(), false, Vec::new());
        if prepared.analysis.scope.copies.replaces(&read) {
            Error::unsupported(format!(
                "{} shares a constraint with rows that have no address",
                quoted(relation)
            ))
            .detail("The constraint is on a table that has a foreign table as a partition or child.")
            .raise();
        }
        if prepared.analysis.scope.constraints.is_empty() {
            Error::new(
                Code::ERRCODE_SUCCESSFUL_COMPLETION,
                format!("{} has no constraints", quoted(relation)),
            )
            .hint("cqa_suggest() finds some to register.")
            .notice();
        }
        let (wholes, detector, mut losers) = write::with_latest_snapshot(|| {
            let (mut detector, losers) = prepared.losers(&read);
            (detector.whole_groups(), detector, losers)
        });
        losers.retain(|loser| break_ties || loser.certain);
        let detector = &detector;
        spare_repointed_children(detector, &mut losers);
        warn_of_stored_parents(detector, &losers);
        let address = |row: RowId| {
            let place = detector.place_of(row);
            (detector.scope.table_of(place), place.position())
        };
        let deletion = |loser: &Loser| match loser.cause {
            Cause::Duplicate(winner) => (address(loser.row), Some(address(winner))),
            _ => (address(loser.row), None),
        };
        let undecided = Some(still_in_conflict(detector, &wholes, &read, &losers));
        Self { rows: losers.iter().map(deletion).collect(), consulted, undecided, saw_triggers: false }
    }

    /// The rows to delete from these tables.
    pub fn addresses_in(&self, leaves: &[Oid]) -> Vec<RowAddress> {
        let leaves: HashSet<&Oid> = leaves.iter().collect();
        self.rows.iter().map(|row| row.0).filter(|address| leaves.contains(&address.0)).collect()
    }

    /// The store `cqa_deletions`, with each row's address and its winner's.
    pub fn stores(&self) -> Stores {
        let winner = [("winner_leaf", Type::OID), ("winner_tid", Type::TID)];
        filled(store("cqa_deletions", ADDRESS.into_iter().chain(winner)), &self.rows, |&(row, winner)| {
            [address_values(row), winner.map_or([Value::NULL; 2], address_values)].concat()
        })
    }

    /// Takes note of a statement on `table`, which `was_update` or else deleted some of these rows.
    pub fn note_change(&mut self, table: &ChangedTable, was_update: bool) {
        let has_triggers = table.has_triggers();
        if has_triggers || (was_update && table.leaves.iter().any(|leaf| self.consulted.contains(leaf))) {
            self.undecided = None;
        }
        // A trigger that keeps a count of children, say, updates the very rows that are to go.
        if has_triggers {
            let mut tids = Vec::new();
            let query = "SELECT currtid2(leaf::regclass::text, tid) FROM cqa_deletions";
            read_latest(query.into(), &self.stores(), |row| tids.extend(row[0].tid()));
            self.rows.iter_mut().zip(tids).for_each(|(row, tid)| row.0.1 = tid);
            self.saw_triggers = true;
        }
    }

    /// How many of the table's rows are in a conflict, now that the others are gone.
    pub fn undecided(&self, relation: &Relation) -> usize {
        self.undecided.unwrap_or_else(|| {
            write::with_latest_snapshot(|| {
                let prepared = Prepared::of_table(relation);
                let mut detector = ConflictDetector::new(prepared.analysis.scope.clone());
                detector.scan_all();
                let wholes = detector.whole_groups();
                still_in_conflict(&detector, &wholes, &Read::new(relation.clone(), false, Vec::new()), &[])
            })
        })
    }
}

/// Analyses the table's constraints, and keeps writers out of all tables that they read, which it returns too.
fn prepare_with_writers_out(relation: &Relation) -> (Prepared, HashSet<Oid>) {
    let (mut locked, mut leaves) = (HashSet::new(), HashSet::new());
    loop {
        let prepared = write::with_latest_snapshot(|| Prepared::of_table(relation));
        let before = locked.len();
        let reads = prepared.analysis.scope.constraints.iter().flat_map(|bound| &bound.reads);
        for read in reads.filter(|read| locked.insert(read.relation.oid)) {
            guard::require_all_rows_visible(&read.relation);
            if read.leaves.iter().all(|&leaf| relation::kind(leaf) == RelationKind::Stored) {
                write::keep_writers_out(read.relation.oid);
                guard::require_whole_and_current(&read.relation, false);
            }
            leaves.extend(&read.leaves);
        }
        // Whoever we waited for may have registered a constraint.
        if locked.len() == before {
            return (prepared, leaves);
        }
    }
}

/// In a table that refers to itself, takes out the rows that only follow a parent which a key has displaced, and
/// their descendants. They will get the winner as their parent.
fn spare_repointed_children(detector: &ConflictDetector, losers: &mut Vec<Loser>) {
    let followers = losers.iter().filter(|loser| loser.cause == Cause::Parents);
    let followers: HashSet<RowId> = followers.map(|loser| loser.row).collect();
    if followers.is_empty() {
        return;
    }
    let mut children: HashMap<RowId, Vec<RowId>> = HashMap::new();
    for conflicts in detector.conflicts() {
        for reference in conflicts.references().iter().filter(|to| followers.contains(&to.child)) {
            watch::check();
            let parents = conflicts.parents(reference.parents).iter();
            parents.for_each(|&parent| children.entry(parent).or_default().push(reference.child));
        }
    }
    let duplicates = losers.iter().filter(|loser| matches!(loser.cause, Cause::Duplicate(_)));
    let (mut pending, mut spared) = (duplicates.map(|loser| loser.row).collect::<Vec<_>>(), HashSet::new());
    while let Some(parent) = pending.pop() {
        watch::check();
        pending.extend(children.remove(&parent).into_iter().flatten().filter(|&child| spared.insert(child)));
    }
    losers.retain(|loser| !spared.contains(&loser.row));
}

/// Cleaning the parents first might have repointed the rows that now go with them.
fn warn_of_stored_parents(detector: &ConflictDetector, losers: &[Loser]) {
    let mut followers = losers.iter().filter(|loser| loser.cause == Cause::Parents);
    if let Some(first) = followers.next() {
        let name = &detector.scope.constraints[first.constraint.0 as usize].constraint.name;
        Error::new(
            Code::ERRCODE_WARNING,
            "some rows are deleted only because the repair drops their parents",
        )
        .detail(format!(
            "There are {} such rows, the first under constraint \"{name}\".",
            1 + followers.count()
        ))
        .hint("Clean a parent table first, so that the children of its duplicates are repointed.")
        .warning();
    }
}

/// The number of rows of `read` that are in a conflict once the `losers` are gone.
fn still_in_conflict(
    detector: &ConflictDetector,
    wholes: &WholeGroups,
    read: &Read,
    losers: &[Loser],
) -> usize {
    let (mut stays, mut uncounted) = (vec![true; detector.rows()], rows_in(detector, read));
    losers.iter().for_each(|loser| stays[loser.row.index()] = false);
    let mut count = 0;
    for conflict in detector.conflicts().into_iter().flat_map(|conflicts| conflicts.iter()) {
        watch::check();
        let remaining = || conflict.rows.iter().enumerate().filter(|(_, row)| stays[row.index()]);
        let is_left = match (conflict.classes, remaining().next()) {
            (Some(classes), Some((first, _))) => {
                remaining().any(|(other, _)| classes[other] != classes[first])
            }
            _ => remaining().count() == conflict.rows.len(),
        };
        if is_left {
            let rows = wholes.of(&conflict).unwrap_or(conflict.rows).iter();
            count +=
                rows.filter(|row| stays[row.index()] && std::mem::take(&mut uncounted[row.index()])).count();
        }
    }
    count
}
