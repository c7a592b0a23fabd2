//! Conflicts that the caller knows better than a scan: those among some locked rows, or those that a clean leaves.

use hashbrown::HashMap;

use super::{ConflictDetector, Known, Progress};
use crate::pg::base::watch;
use crate::repair::{Conflicts, ConstraintId, RowId};
use crate::scope::Place;

impl ConflictDetector {
    /// The number of a row that is among those known.
    pub fn number_of(&self, place: Place) -> Option<RowId> {
        self.ids.get(place)
    }

    /// Takes these groups for all conflicts of a scope that has one constraint, a key.
    pub fn assume_groups(&mut self, groups: impl IntoIterator<Item = Vec<Place>>) {
        let mut conflicts = Conflicts::default();
        for group in groups.into_iter().filter(|group| group.len() > 1) {
            let members = group.into_iter().zip(0..).map(|(place, class)| (self.ids.id(place), class));
            conflicts.add_group(ConstraintId(0), &Vec::from_iter(members));
        }
        (self.clusters[0].known, self.clusters[0].conflicts) = (Known::All, conflicts);
    }

    /// Takes rows out of the known conflicts of some constraints. `heir` says which row has a parent's children now.
    pub fn leave_out(
        &mut self,
        is_out: impl Fn(ConstraintId, RowId) -> bool,
        heir: impl Fn(RowId) -> Option<RowId>,
    ) {
        for Progress { conflicts, .. } in &mut self.clusters {
            let mut left = Conflicts::default();
            for conflict in conflicts.iter() {
                watch::check();
                let stays = |row: &RowId| !is_out(conflict.constraint, *row);
                let Some(classes) = conflict.classes else {
                    if conflict.rows.iter().all(stays) {
                        left.add_edge(conflict.constraint, conflict.rows);
                    }
                    continue;
                };
                let members = conflict.rows.iter().copied().zip(classes.iter().copied());
                let members = Vec::from_iter(members.filter(|(row, _)| stays(row)));
                if members.iter().any(|member| member.1 != members[0].1) {
                    left.add_group(conflict.constraint, &members);
                }
            }
            let mut lists = HashMap::new();
            for reference in conflicts.references().iter().filter(|to| !is_out(to.constraint, to.child)) {
                watch::check();
                let heirs = || {
                    let mut rows = Vec::from_iter(
                        conflicts.parents(reference.parents).iter().filter_map(|&row| heir(row)),
                    );
                    rows.sort_unstable();
                    rows.dedup();
                    (!rows.is_empty()).then(|| left.add_parents(rows))
                };
                match *lists.entry(reference.parents).or_insert_with(heirs) {
                    Some(parents) => left.add_reference(reference.constraint, reference.child, parents),
                    None => left.add_edge(reference.constraint, &[reference.child]),
                }
            }
            *conflicts = left;
        }
    }
}
