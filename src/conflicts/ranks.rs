//! The ranks of the rows that are in conflicts.

use super::ConflictDetector;
use super::WATCH;
use crate::pg::Type;
use crate::pg::base::watch;
use crate::pg::datum::keys::RowSet;
use crate::pg::datum::sort::{self, Direction};
use crate::repair::{RowId, violations};
use crate::scope::{Rank, Ranking};

/// Each row's rank, if any cluster has a preference. Equal ranks mean the same as no preference.
pub(super) fn of(detector: &ConflictDetector) -> Option<Vec<u64>> {
    let scope = &detector.scope;
    if detector.rows() == 0 || scope.clusters.iter().all(|cluster| cluster.rankings.is_empty()) {
        return None;
    }
    watch::enter_phase("ranks");
    let mut ranks = vec![0; detector.rows()];
    for (cluster, conflicts) in scope.clusters.iter().zip(detector.conflicts()) {
        for ranking in &cluster.rankings {
            match ranking {
                Ranking::Majority(tables) => {
                    let tables: hashbrown::HashSet<_> = tables.iter().collect();
                    for (row, count) in (0..).zip(violations(detector.rows(), &[conflicts], WATCH)) {
                        if tables.contains(&scope.table_of(detector.place_of(RowId(row)))) {
                            ranks[row as usize] = u64::MAX - count;
                        }
                    }
                }
                Ranking::By(keys, expressions) => by_expression(detector, keys, expressions, &mut ranks),
            }
        }
    }
    Some(ranks)
}

fn by_expression(
    detector: &ConflictDetector,
    keys: &[(Type, Direction)],
    expressions: &[Rank],
    ranks: &mut [u64],
) {
    let types: Vec<Type> = keys.iter().map(|&(ty, _)| ty).collect();
    let mut values = RowSet::by_equality(&types);
    let mut rows = Vec::new();
    for Rank { read, terms, tables, runner, .. } in expressions {
        let terms: Vec<_> =
            terms.iter().zip(&types).map(|(stored, &ty)| stored.term.clone().cast(ty)).collect();
        let tables: hashbrown::HashSet<_> = tables.iter().collect();
        let wanted = |row| tables.contains(&detector.scope.table_of(detector.place_of(row)));
        detector.visit((read, *runner), &terms, wanted, |id, row| rows.push((id, values.intern(row).0)));
    }
    let places = sort::places(&values, keys);
    rows.into_iter().for_each(|(row, value)| ranks[row.index()] = (u32::MAX - places[value as usize]).into());
}
