//! The statements that carry out a plan, in an order that no constraint minds, and the numbers of its conflicts.
//!
//! Children move or go before their parents go, and a row goes before another takes its unique values. Statements that
//! would each have to come first are one step, whose foreign keys are checked at its end.

use hashbrown::{HashMap, HashSet};

use super::Plan;
use super::children::{Departure, Link};
use super::moves::{Destination, casts_of};
use super::rows::{Cause, Cell, Parentage, RowRef};
use crate::engine::clean::Outcome;
use crate::engine::clean::schema::foreign_keys::{Action, ColumnLink, ForeignKey};
use crate::pg::OwnedValue;
use crate::pg::base::watch;
use crate::repair::UnionFind;

/// What one statement does to some rows of a table.
pub struct Change {
    pub table: usize,
    pub outcome: Outcome,
    pub rows: Vec<u32>,
    /// By row, the values that it gets for the time being, instead of those of the plan.
    pub interim: Option<Vec<Vec<(usize, OwnedValue)>>>,
}

/// The changes, and which must come before which.
#[derive(Default)]
struct Precedence {
    changes: Vec<Change>,
    edges: HashSet<(usize, usize)>,
}

impl Precedence {
    fn find(&self, table: usize, outcome: Option<Outcome>) -> Option<usize> {
        let is_it = |change: &Change| {
            (change.table, Some(change.outcome)) == (table, outcome) && change.interim.is_none()
        };
        self.changes.iter().position(is_it)
    }

    fn require(&mut self, first: Option<usize>, second: Option<usize>) {
        self.edges.extend(first.zip(second).filter(|(first, second)| first != second));
    }

    /// The changes in steps. Otherwise they stay in their order, but within a step the deletions come first.
    fn into_steps(self) -> Vec<Vec<Change>> {
        let all = 0..self.changes.len();
        let reach = |start: usize| {
            let (mut found, mut pending) = (HashSet::<usize>::from_iter([start]), vec![start]);
            while let Some(next) = pending.pop() {
                pending.extend(
                    self.edges
                        .iter()
                        .filter(|edge| edge.0 == next)
                        .map(|edge| edge.1)
                        .filter(|&to| found.insert(to)),
                );
            }
            found
        };
        let reached = Vec::from_iter(all.clone().map(reach));
        let (mut left, mut steps) = (Vec::from_iter(self.changes.into_iter().map(Some)), Vec::new());
        loop {
            let is_due = |&at: &usize| {
                let waits_for = |other: usize| {
                    left[other].is_some() && reached[other].contains(&at) && !reached[at].contains(&other)
                };
                left[at].is_some() && !all.clone().any(waits_for)
            };
            let Some(due) = all.clone().find(is_due) else { return steps };
            let members =
                all.clone().filter(|&other| reached[due].contains(&other) && reached[other].contains(&due));
            let mut step = Vec::from_iter(members.filter_map(|at| left[at].take()));
            step.sort_by_key(|change| (change.outcome != Outcome::Deleted, change.interim.is_none()));
            steps.push(step);
        }
    }
}

impl Plan<'_> {
    pub fn steps(&mut self) -> Vec<Vec<Change>> {
        let detours = self.detours();
        let mut order = Precedence::default();
        let tables = 0..self.tables.len();
        let updates = [Outcome::Amended, Outcome::Repointed, Outcome::Merged, Outcome::Corrected];
        let updated = tables.clone().flat_map(|table| updates.map(|outcome| (table, outcome)));
        for (table, outcome) in updated.chain(tables.clone().rev().map(|table| (table, Outcome::Deleted))) {
            let rows = self.tables[table].rows_where(|row| row.outcome == Some(outcome));
            order.changes.extend((!rows.is_empty()).then_some(Change {
                table,
                outcome,
                rows,
                interim: None,
            }));
        }
        for table in tables.filter(|&table| self.tables[table].deletes_first) {
            for outcome in updates {
                order.require(order.find(table, Some(Outcome::Deleted)), order.find(table, Some(outcome)));
            }
        }
        let mut detoured = HashMap::new();
        for (link, change) in detours {
            let (table, at) = (change.table, Some(order.changes.len()));
            order.changes.push(change);
            detoured.insert(link, at);
            order.require(order.find(table, Some(Outcome::Deleted)), at);
            updates.into_iter().for_each(|outcome| order.require(at, order.find(table, Some(outcome))));
        }
        for (row, planned) in
            self.all_rows().filter(|(_, planned)| planned.outcome.is_some() || !planned.parents.is_empty())
        {
            watch::check();
            for parent in &planned.parents {
                let (key, departure) = (&self.links[parent.link as usize].key, self.departure_of(parent));
                if key.enforcement.is_none() {
                    continue;
                }
                let change_of =
                    |order: &Precedence, row: RowRef| order.find(row.table as usize, self.get(row).outcome);
                let (own, old) = (change_of(&order, row), self.get(departure.rows[0]));
                let leaves = change_of(&order, departure.rows[0])
                    .filter(|_| old.is_deleted || self.changes_its_key(key, departure.rows[0]));
                let detour =
                    detoured.get(&parent.link).copied().filter(|_| old.is_deleted && !planned.is_deleted);
                order.require(detour.unwrap_or(own), leaves);
                if let Destination::Row(heir, _) = departure.destination
                    && !planned.is_deleted
                    && self.changes_its_key(key, heir)
                {
                    // The new key must be there before the child names it, or loses the row that had it.
                    let arrives = change_of(&order, heir);
                    order.require(arrives, own.or(leaves));
                    order.require(own.filter(|_| detour.is_some()), arrives);
                }
            }
        }
        order.into_steps()
    }

    /// A winner may take the very key of its loser. `ON DELETE` would then act on the loser's children, and on the
    /// winner's, as `ON UPDATE` would in an undo. So the children first go to the key that the winner has now, and
    /// move back with it.
    fn detours(&mut self) -> Vec<(u32, Change)> {
        let acts = |link: usize| {
            let actions =
                self.links[link].key.enforcement.iter().flat_map(|own| [own.on_delete, own.on_update]);
            actions.into_iter().any(|action| action != Action::Nothing)
        };
        let (links, mut detours) = (0..self.links.len(), Vec::new());
        if !links.clone().any(|link| acts(link) && self.reuses_a_key(link)) {
            return detours;
        }
        for link in Vec::from_iter(links.filter(|&link| self.needs_a_detour(link))) {
            let key = self.links[link].key.clone();
            let (table, trusted) = (self.table(&key.child), self.manner.trusted.clone());
            let (rows, interim) = trusted.run(&key.child.relation, || self.detour(&key, link as u32, table));
            for (&row, values) in rows.iter().zip(&interim) {
                let plan = &self.tables[table];
                let planned = &plan.rows[row as usize];
                let unset = values
                    .iter()
                    .filter(|(column, _)| planned.cells.iter().all(|cell| cell.column != *column));
                let back = |&(column, _): &(usize, OwnedValue)| Cell {
                    column,
                    cause: Cause::Followed,
                    value: plan.stored(planned, column).clone(),
                };
                let back = Vec::from_iter(unset.map(back));
                let planned = &mut self.tables[table].rows[row as usize];
                planned.cells.extend(back);
                planned.outcome.get_or_insert(Outcome::Repointed);
            }
            if !rows.is_empty() {
                detours.push((
                    link as u32,
                    Change { table, outcome: Outcome::Repointed, rows, interim: Some(interim) },
                ));
            }
        }
        detours
    }

    /// Whether a link's children move together with some parent, and so only after the merged rows of this one go.
    fn needs_a_detour(&self, link: usize) -> bool {
        let (key, departures) = (&self.links[link].key, &self.links[link].departures);
        let is_tied = |other: &Link| {
            let is_rekeyed = |departure: &Departure| match departure.destination {
                Destination::Row(heir, _) => self.changes_its_key(&other.key, heir),
                _ => false,
            };
            other.departures.iter().any(is_rekeyed)
                && (other.key.binds_any(&key.child.leaves) || other.key.parent.overlaps(&key.child.leaves))
        };
        let deleted = departures
            .iter()
            .find(|departure| departure.has_children && self.get(departure.rows[0]).is_deleted);
        // The rows of a table that follows no other can go last.
        let follows = |departure: &Departure| {
            let table = departure.rows[0].table;
            let mut parents = self.tables[table as usize].rows.iter().flat_map(|row| &row.parents);
            parents.any(|parent| self.departure_of(parent).rows[0].table != table)
        };
        // A detour must not itself change what others refer to, unless nothing else would do.
        let refers_to_it = |other: &Link| {
            let is_set = |pair: &ColumnLink| key.columns.iter().any(|own| own.child.name == pair.parent.name);
            other.key.parent.overlaps(&key.child.leaves) && other.key.columns.iter().any(is_set)
        };
        let is_free = self.reuses_a_key(link) || !self.links.iter().any(refers_to_it);
        key.enforcement.is_some() && deleted.is_some_and(follows) && self.links.iter().any(is_tied) && is_free
    }

    /// Whether some deleted row's heir changes its key, which it may do to take that row's.
    fn reuses_a_key(&self, link: usize) -> bool {
        let (key, departures) = (&self.links[link].key, &self.links[link].departures);
        let deleted =
            departures.iter().map(|departure| departure.rows[0]).filter(|&row| self.get(row).is_deleted);
        let heirs = deleted.filter_map(|row| self.heir_of(row));
        heirs
            .filter(|&heir| key.parent.leaves.contains(&self.get(heir).address.0))
            .any(|heir| self.changes_its_key(key, heir))
    }

    /// The children of a link's deleted rows, each with the key that its new parent has now.
    fn detour(&self, key: &ForeignKey, link: u32, table: usize) -> (Vec<u32>, Vec<Vec<(usize, OwnedValue)>>) {
        let (plan, casts) = (&self.tables[table], casts_of(key));
        let present_key = |parent: &Parentage| {
            let departure = self.departure_of(parent);
            let Destination::Row(heir, _) = departure.destination else { return None };
            let columns =
                self.referenced_columns(key, heir.table as usize).into_iter().zip(&key.columns).zip(&casts);
            let given = columns.filter(|((_, pair), _)| !plan.whole.is_generated(&pair.child.name));
            let cells = given.map(|((at, pair), cast)| {
                let value = self.tables[heir.table as usize].stored(self.get(heir), at);
                (plan.position_of(&pair.child.name), cast.apply(value).owned())
            });
            self.get(departure.rows[0]).is_deleted.then(|| Vec::from_iter(cells))
        };
        let staying = plan.rows.iter().zip(0..).filter(|(row, _)| !row.is_deleted);
        staying
            .filter_map(|(row, at)| {
                let parent = row.parents.iter().find(|parent| parent.link == link)?;
                let orphaned = || {
                    row.cells
                        .iter()
                        .filter(|cell| cell.cause == Cause::Cleared)
                        .map(|cell| (cell.column, cell.value.clone()))
                };
                Some((
                    at,
                    present_key(parent)
                        .or_else(|| Some(Vec::from_iter(orphaned())).filter(|cells| !cells.is_empty()))?,
                ))
            })
            .unzip()
    }

    /// Gives each row that changes the number of its conflict. All that is done for one winner shares one, and so do
    /// conflicts that meet in a row, since neither could be undone alone.
    pub fn number_conflicts(&mut self, mut next_number: impl FnMut() -> i64) {
        let mut firsts = vec![0];
        self.tables.iter().for_each(|table| firsts.push(firsts[firsts.len() - 1] + table.rows.len()));
        let index = |row: RowRef| firsts[row.table as usize] + row.row as usize;
        let count = firsts[self.tables.len()];
        let mut sets = UnionFind::new(count);
        for (row, planned) in self.all_rows().filter(|(_, planned)| planned.outcome.is_some()) {
            watch::check();
            let parents = planned.parents.iter().flat_map(|parent| &self.departure_of(parent).rows);
            for &other in planned.winner.iter().chain(parents) {
                sets.union(index(row), index(other));
            }
        }
        let mut numbers: Vec<Option<i64>> = vec![None; count];
        for (row, planned) in self.all_rows().filter(|(_, planned)| planned.conflict.is_some()) {
            numbers[sets.find(index(row))] = planned.conflict;
        }
        let changes = Vec::from_iter(
            self.all_rows().filter(|(_, planned)| planned.outcome.is_some()).map(|(row, _)| row),
        );
        changes
            .into_iter()
            .for_each(|row| _ = numbers[sets.find(index(row))].get_or_insert_with(&mut next_number));
        for (at, row) in self.tables.iter_mut().flat_map(|table| &mut table.rows).enumerate() {
            row.conflict = numbers[sets.find(at)];
        }
    }
}
