//! The whole groups of dependencies that ignore NULLs. Users are shown those, while the conflicts that repairs go
//! by hold only the rows that have a value in one column.

use hashbrown::HashMap;

use super::{ConflictDetector, scan};
use crate::catalog::Modifier;
use crate::repair::{Conflict, ConstraintId, Lists, RowId};

/// The whole group that each part belongs to.
#[derive(Default)]
pub struct WholeGroups {
    rows: Lists<RowId>,
    numbers: HashMap<(ConstraintId, RowId), usize>,
}

impl WholeGroups {
    /// The group that a conflict is a part of, if its dependency ignores NULLs.
    pub fn of(&self, part: &Conflict) -> Option<&[RowId]> {
        self.numbers.get(&(part.constraint, part.rows[0])).map(|&number| &self.rows[number])
    }
}

impl ConflictDetector {
    /// Finds them, and numbers their rows.
    pub fn whole_groups(&mut self) -> WholeGroups {
        let scope = self.scope.clone();
        let _trust = self.scope.trust.enter();
        let mut whole = WholeGroups::default();
        let ignores_nulls = |number: usize| scope.constraints[number].constraint.has(Modifier::IgnoreNulls);
        for (number, cluster) in scope.clusters.iter().enumerate() {
            if !cluster.constraints.iter().copied().any(ignores_nulls) {
                continue;
            }
            self.scan(number);
            let constraints = &scope.clusters[number].constraints;
            let shown = scan::add(&scope, constraints, &self.stores, Default::default(), &mut self.ids, true);
            for group in shown.iter().filter(|group| ignores_nulls(group.constraint.0 as usize)) {
                whole
                    .numbers
                    .extend(group.rows.iter().map(|&row| ((group.constraint, row), whole.rows.len())));
                whole.rows.push(group.rows.iter().copied());
            }
        }
        whole
    }
}
