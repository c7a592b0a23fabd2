//! The statements that carry out a plan, in an order that no constraint minds, and the numbers of its conflicts.
//!
//! Children move or go before their parents go, and a row goes before another takes its unique values. Statements that
//! would each have to come first are one step, whose foreign keys are checked at its end.

use hashbrown::{HashMap, HashSet};

use super::Plan;
use super::moves::Destination;
use super::rows::RowRef;
use crate::engine::clean::Outcome;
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
    /// Where no order would do, that is an obstacle.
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
        let steps = order.into_steps();
        (0..self.links.len()).for_each(|link| self.find_early_returns(link, &steps));
        steps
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
