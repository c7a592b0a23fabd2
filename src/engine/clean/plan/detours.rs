//! Keeping children out of the way while a winner takes the very key of its loser.

use hashbrown::HashMap;

use super::children::{Departure, Link};
use super::moves::{Destination, casts_of};
use super::rows::{Cause, Cell, Parentage, RowRef};
use super::steps::Change;
use super::{Finding, Plan};
use crate::engine::clean::schema::foreign_keys::{Action, ColumnLink, ForeignKey};
use crate::engine::clean::{Outcome, quoted};
use crate::pg::{Code, Error, OwnedValue};

impl Plan<'_> {
    /// A winner may take the very key of its loser. `ON DELETE` would then act on the loser's children, and on the
    /// winner's, as `ON UPDATE` would in an undo. So the children first go to the key that the winner has now, and
    /// move back with it.
    pub(super) fn detours(&mut self) -> Vec<(u32, Change)> {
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
                    cause: Cause::Returned,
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
        departures.iter().any(|departure| self.rekeyed_heir(key, departure.rows[0]).is_some())
    }

    /// The heir of a deleted row, if it is among the key's parents and changes its key.
    fn rekeyed_heir(&self, key: &ForeignKey, row: RowRef) -> Option<RowRef> {
        let heir = self.get(row).is_deleted.then(|| self.heir_of(row))??;
        (key.parent.leaves.contains(&self.get(heir).address.0) && self.changes_its_key(key, heir))
            .then_some(heir)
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

    /// Among tables that refer to each other, a child may get that key in the very step that deletes the loser. Its
    /// `ON DELETE` would then act after all, which is an obstacle.
    pub(super) fn find_early_returns(&mut self, link: usize, steps: &[Vec<Change>]) {
        let Link { key, departures, .. } = &self.links[link];
        if key.enforcement.as_ref().is_none_or(|own| own.on_delete == Action::Nothing) {
            return;
        }
        let step_of = |row: RowRef| {
            let is_last = |change: &Change| {
                (change.table, Some(change.outcome)) == (row.table as usize, self.get(row).outcome)
                    && change.interim.is_none()
            };
            steps.iter().position(|step| step.iter().any(is_last))
        };
        let successor = |departure: &Departure| {
            let loser = departure.rows[0];
            let heir = self.rekeyed_heir(key, loser)?;
            let (plan, columns) =
                (&self.tables[heir.table as usize], self.referenced_columns(key, heir.table as usize));
            let is_taken =
                |(&at, old): (&usize, &OwnedValue)| plan.planned(self.get(heir), at).is_identical(old);
            // A preview still has the losers of its earlier stages, which are in no step.
            columns.iter().zip(&departure.old).all(is_taken).then_some((heir, step_of(loser)?))
        };
        let successors: HashMap<RowRef, usize> = departures.iter().filter_map(successor).collect();
        if successors.is_empty() {
            return;
        }
        let is_back = |child: RowRef, parent: &Parentage| match self.departure_of(parent).destination {
            Destination::Row(heir, _) if parent.link as usize == link => successors
                .get(&heir)
                .is_some_and(|&deletion| step_of(child).is_none_or(|step| step <= deletion)),
            _ => false,
        };
        let staying = self.all_rows().filter(|(_, planned)| !planned.is_deleted);
        let found = Vec::from_iter(
            staying
                .filter(|(child, planned)| planned.parents.iter().any(|parent| is_back(*child, parent)))
                .map(|(child, _)| child),
        );
        let Some(first) = found.first() else { return };
        let (child, parent) = (&key.child.relation, quoted(&key.parent.relation));
        let message = format!("a row of {} would lose its parent under {}", quoted(child), key.title());
        let words = Error::new(Code::ERRCODE_FOREIGN_KEY_VIOLATION, message)
            .detail(format!(
                "Row {} is to refer to a row of {parent} that takes the key of a deleted one. The tables refer to each other, so ON DELETE would act on it in any order.",
                self.tables[first.table as usize].shown(first.row)
            ))
            .hint("Make the foreign key ON DELETE NO ACTION while you clean, and call again.");
        let finding = Finding { relation: child.oid, subject: key.name.clone(), count: found.len(), words };
        self.tables[first.table as usize].obstacles.push(finding);
    }
}
