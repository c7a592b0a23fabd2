//! `cqa_dropped`: the rows that `cqa_repair` leaves out, each with the reason.

use hashbrown::{HashMap, HashSet};
use num_bigint::BigInt;

use super::Prepared;
use super::survey::refuse_view_over_constraints;
use crate::catalog::Declaration;
use crate::conflicts::ConflictDetector;
use crate::exec::one_repair::kept_rows;
use crate::pg::base::watch;
use crate::pg::datum::descriptor::Records;
use crate::pg::datum::keys::Keys;
use crate::pg::datum::rows::Rows;
use crate::pg::{Context, Oid, OwnedValue, Relation, Row, RowBuffer, Type};
use crate::query::rule::RuleTerm;
use crate::repair::{Conflict, ConstraintId, Decider, Formula, Goal, Lineage, Lists, RowId};
use crate::scope::Read;

/// Why the repair leaves a row out. Of several reasons, the one that comes first here is given.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cause {
    /// This kept row has the same key.
    Duplicate(RowId),
    /// It violates a constraint alone.
    Invalid,
    /// It contradicts this kept row of its relation.
    Rival(RowId),
    /// It contradicts kept rows of other relations, or several of its own.
    Others,
    /// None of its parents is kept.
    Parents,
}

/// A row that the repair leaves out.
#[derive(Clone, Copy)]
pub(super) struct Loser {
    pub row: RowId,
    pub cause: Cause,
    pub constraint: ConstraintId,
    /// Whether no preferred repair keeps it.
    pub certain: bool,
}

impl Loser {
    pub fn winner(&self) -> Option<RowId> {
        match self.cause {
            Cause::Duplicate(winner) | Cause::Rival(winner) => Some(winner),
            _ => None,
        }
    }
}

/// Hands over each row that `cqa_repair` leaves out: the row, the one that displaced it or NULL, the name of the
/// constraint, and whether no preferred repair keeps it.
pub fn dropped(relation: &Relation, mut emit: impl FnMut(OwnedValue, OwnedValue, &str, bool)) {
    refuse_view_over_constraints(relation);
    let prepared = Prepared::of_table(relation);
    let read = Read::new(relation.clone(), false, Vec::new());
    let mut detector = ConflictDetector::new(prepared.analysis.scope.clone());
    detector.scan_all();
    let losers = losers(&mut detector, &read);
    let detector = &detector;
    let mut is_shown = vec![false; detector.rows()];
    let shown = losers.iter().flat_map(|loser| [Some(loser.row), loser.winner()]).flatten();
    shown.for_each(|row| is_shown[row.index()] = true);
    let (mut rows, mut positions) = (Rows::new(&column_types(relation)), vec![None; detector.rows()]);
    visit_whole(
        detector,
        &read,
        |id| is_shown[id.index()],
        |id, row| positions[id.index()] = Some(rows.push(row)),
    );

    let (records, mut buffer, mut scratch) =
        (Records::of(relation.row_type), RowBuffer::default(), Context::default());
    for loser in losers {
        watch::check();
        scratch.scratch(|| {
            let [dropped, kept] = [Some(loser.row), loser.winner()].map(|row| {
                let position = row.and_then(|row| positions[row.index()]);
                position.map(|position| records.make(rows.get(position, &mut buffer))).into()
            });
            let constraint = &detector.scope.constraints[loser.constraint.0 as usize].constraint;
            emit(dropped, kept, &constraint.name, loser.certain);
        });
    }
}

fn column_types(relation: &Relation) -> Vec<Type> {
    relation.columns().map(|column| column.ty).collect()
}

fn visit_whole(
    detector: &ConflictDetector,
    read: &Read,
    wanted: impl Fn(RowId) -> bool,
    visit: impl FnMut(RowId, Row),
) {
    let terms: Vec<RuleTerm> =
        read.relation.columns().map(|column| RuleTerm::column((0, column.name.clone()))).collect();
    detector.visit((read, None), &terms, wanted, visit);
}

/// By row, whether it is one of those that a `read` returns.
pub(super) fn rows_in(detector: &ConflictDetector, read: &Read) -> Vec<bool> {
    let leaves: HashSet<Oid> = read.leaves.iter().copied().collect();
    let table = |row: u32| detector.scope.table_of(detector.place_of(RowId(row)));
    (0..detector.rows() as u32).map(|row| leaves.contains(&table(row))).collect()
}

/// The rows of `read` that the one repair leaves out for the conflicts that are known, in the order in which they
/// are stored.
pub(super) fn losers(detector: &mut ConflictDetector, read: &Read) -> Vec<Loser> {
    let mut decider = detector.decider();
    watch::enter_phase("decide");
    let (kept, is_own) = (kept_rows(detector, &decider), rows_in(detector, read));
    let certain = certain_losers((detector, &mut decider), read, &kept, &is_own);
    with_causes(&ChosenRepair { detector, decider: &decider, kept: &kept, is_own: &is_own }, &certain)
}

/// The relation's rows that the repair leaves out.
fn with_causes(repair: &ChosenRepair, certain: &[bool]) -> Vec<Loser> {
    let ChosenRepair { detector, kept, is_own, .. } = *repair;
    let mut causes: Vec<Option<(Cause, ConstraintId)>> = vec![None; kept.len()];
    // The choice among reasons of one kind must not depend on how the rows were numbered.
    let order = |(cause, constraint): (Cause, ConstraintId)| match cause {
        Cause::Duplicate(winner) => (Cause::Duplicate(RowId(0)), constraint, Some(detector.place_of(winner))),
        Cause::Rival(winner) => (Cause::Rival(RowId(0)), constraint, Some(detector.place_of(winner))),
        other => (other, constraint, None),
    };
    let mut offer = |row: RowId, new: (Cause, ConstraintId)| {
        if causes[row.index()].is_none_or(|old| order(new) < order(old)) {
            causes[row.index()] = Some(new);
        }
    };
    for conflicts in detector.conflicts() {
        for conflict in conflicts.iter() {
            watch::check();
            repair.explain(conflict, |row, cause| offer(row, (cause, conflict.constraint)));
        }
        let mut have_one = HashMap::new();
        for reference in conflicts.references().iter().filter(|reference| !kept[reference.child.index()]) {
            watch::check();
            let any_kept = || conflicts.parents(reference.parents).iter().any(|parent| kept[parent.index()]);
            if !*have_one.entry(reference.parents).or_insert_with(any_kept) {
                offer(reference.child, (Cause::Parents, reference.constraint));
            }
        }
    }
    let loser = |row: RowId| {
        let (cause, constraint) =
            causes[row.index()].expect("a repair has a reason for each row that it drops");
        Loser { row, cause, constraint, certain: certain[row.index()] }
    };
    let dropped = (0..kept.len() as u32).map(RowId).filter(|row| is_own[row.index()] && !kept[row.index()]);
    let mut losers: Vec<Loser> = dropped.map(loser).collect();
    crate::conflicts::WATCH.sort_by_key(&mut losers, |loser| detector.place_of(loser.row));
    losers
}

/// What is known of each row in the repair that `cqa_repair` returns.
struct ChosenRepair<'a> {
    detector: &'a ConflictDetector,
    kept: &'a [bool],
    decider: &'a Decider,
    is_own: &'a [bool],
}

impl ChosenRepair<'_> {
    /// Hands over the rows that one conflict is a reason to drop: the rest is kept, and ranks no lower.
    fn explain(&self, conflict: Conflict, mut found: impl FnMut(RowId, Cause)) {
        let (is_kept, rank) = (|row: RowId| self.kept[row.index()], |row: RowId| self.decider.rank(row));
        let is_key = self.detector.scope.constraints[conflict.constraint.0 as usize].constraint.kind
            == Declaration::Key;
        let displaced_by = if is_key { Cause::Duplicate } else { Cause::Rival };
        let rows = conflict.rows.iter().copied();
        if let Some(classes) = conflict.classes {
            let members = rows.zip(classes.iter().copied());
            let merit =
                |&(row, _): &(RowId, u32)| (rank(row), std::cmp::Reverse(self.detector.place_of(row)));
            if let Some((winner, won)) = members.clone().filter(|&(row, _)| is_kept(row)).max_by_key(merit) {
                let losers = members.filter(|&(row, class)| class != won && rank(row) <= rank(winner));
                losers.for_each(|(row, _)| found(row, displaced_by(winner)));
            }
            return;
        }
        let (winners, losers): (Vec<RowId>, Vec<RowId>) = rows.partition(|&row| is_kept(row));
        if let [loser] = losers[..]
            && winners.iter().all(|&winner| rank(winner) >= rank(loser))
        {
            let own: Vec<RowId> = winners.iter().copied().filter(|row| self.is_own[row.index()]).collect();
            let cause = match (&winners[..], &own[..]) {
                ([], _) => Cause::Invalid,
                (&[winner], _) if is_key => Cause::Duplicate(winner),
                (_, &[winner]) => Cause::Rival(winner),
                _ => Cause::Others,
            };
            found(loser, cause);
        }
    }
}

/// By row, whether it is dropped for certain. Nothing tells identical copies apart, so of those, as many are
/// as exceed the most that any repair keeps.
fn certain_losers(
    (detector, decider): (&ConflictDetector, &mut Decider),
    read: &Read,
    kept: &[bool],
    is_own: &[bool],
) -> Vec<bool> {
    let rows = (0..kept.len() as u32).map(RowId);
    let settled: Vec<Option<bool>> = rows.map(|row| decider.settled(row)).collect();
    let mut certain: Vec<bool> = settled.iter().map(|&settled| settled == Some(false)).collect();
    let copies = copies(detector, read, |row| is_own[row.index()] && settled[row.index()].is_none());
    let exclusive = exclusive_copies(detector, &copies);

    let lineage = &mut Lineage::default();
    let kept_now = |rows: &[RowId]| rows.iter().filter(|row| kept[row.index()]).count();
    let absent: Vec<Formula> =
        copies.iter().filter(|rows| kept_now(rows) == 0).map(|rows| Formula::row(rows[0])).collect();
    let mut possible = decider.satisfiable(lineage, &absent).into_iter();
    for (rows, is_exclusive) in copies.iter().zip(exclusive) {
        watch::check();
        let most = match kept_now(rows) {
            0 if possible.next() == Some(false) => 0,
            _ if is_exclusive || rows.len() == 1 => 1,
            all if all == rows.len() => all,
            _ => {
                let terms: Vec<_> = rows.iter().map(|&row| (Formula::row(row), BigInt::from(1))).collect();
                let chosen = decider.extreme_sum(lineage, &terms, Formula::TRUE, Goal::Greatest);
                chosen.into_iter().flatten().filter(|&is_kept| is_kept).count()
            }
        };
        let surplus = rows.iter().rev().filter(|row| !kept[row.index()]).take(rows.len() - most);
        surplus.for_each(|row| certain[row.index()] = true);
    }
    certain
}

/// The `wanted` rows of `read`, in sets of identical ones.
fn copies(detector: &ConflictDetector, read: &Read, wanted: impl Fn(RowId) -> bool) -> Lists<RowId> {
    let table = |row| detector.scope.table_of(detector.place_of(row));
    // A child by inheritance may have further columns, in which its rows differ.
    let is_wider = |leaf: &Relation| leaf.columns().count() > read.relation.columns().count();
    let wider: Vec<Relation> =
        read.leaves.iter().map(|&leaf| Relation::open(leaf)).filter(is_wider).collect();
    let (mut numbers, mut members) = (HashMap::new(), Vec::new());
    let mut add = |read: &Read, wanted: &dyn Fn(RowId) -> bool, is_whole: bool| {
        let mut contents = Keys::by_identity(&column_types(&read.relation));
        visit_whole(detector, read, wanted, |id, row| {
            let next = numbers.len();
            let content = if is_whole { contents.intern(row).0 } else { id.0 };
            members.push((*numbers.entry((table(id), content)).or_insert(next), id));
        });
    };
    add(read, &|row| wanted(row) && wider.iter().all(|leaf| leaf.oid != table(row)), true);
    for leaf in &wider {
        let own = Read::new(leaf.clone(), true, Vec::new());
        let is_open = leaf.is_readable(None) && !leaf.row_security && !detector.scope.copies.replaces(read);
        add(if is_open { &own } else { read }, &|row| wanted(row) && table(row) == leaf.oid, is_open);
    }
    Lists::bucket(numbers.len(), members.iter().copied(), crate::conflicts::WATCH)
}

/// For each set of copies, whether a key is seen to allow only one of them.
fn exclusive_copies(detector: &ConflictDetector, copies: &Lists<RowId>) -> Vec<bool> {
    let mut set_of = vec![None; detector.rows()];
    copies
        .pairs()
        .filter(|&(set, _)| copies[set].len() > 1)
        .for_each(|(set, row)| set_of[row.index()] = Some(set));
    let (mut exclusive, mut last_seen) = (vec![false; copies.len()], vec![None; copies.len()]);
    for (number, conflict) in detector.conflicts().into_iter().flat_map(|all| all.iter()).enumerate() {
        watch::check();
        for (row, &class) in conflict.rows.iter().zip(conflict.classes.unwrap_or_default()) {
            if let Some(set) = set_of[row.index()] {
                let before = last_seen[set].replace((number, class));
                exclusive[set] |= before.is_some_and(|(group, other)| group == number && other != class);
            }
        }
    }
    exclusive
}
