//! The ranks of the rows that are in conflicts.

use super::ConflictDetector;
use super::WATCH;
use crate::pg::Type;
use crate::pg::base::watch;
use crate::pg::datum::keys::RowSet;
use crate::pg::datum::sort;
use crate::repair::{RowId, violations};
use crate::scope::{Rank, Ranking};

/// Each row's rank, if any cluster has a preference. Equal ranks mean the same as no preference.
pub(super) fn of(detector: &ConflictDetector) -> Option<Vec<u64>> {
    let scope = &detector.scope;
    if detector.rows() == 0 || scope.clusters.iter().all(|cluster| matches!(cluster.ranking, Ranking::None)) {
        return None;
    }
    watch::enter_phase("ranks");
    let mut ranks = vec![0; detector.rows()];
    for (number, (cluster, conflicts)) in scope.clusters.iter().zip(detector.conflicts()).enumerate() {
        match &cluster.ranking {
            Ranking::None => {}
            Ranking::Majority => {
                for (row, count) in (0..).zip(violations(detector.rows(), &[conflicts], WATCH)) {
                    if scope.cluster_of(detector.place_of(RowId(row))) == number {
                        ranks[row as usize] = u64::MAX - count;
                    }
                }
            }
            Ranking::By(ty, expressions) => by_expression(detector, *ty, expressions, &mut ranks),
        }
    }
    Some(ranks)
}

fn by_expression(detector: &ConflictDetector, ty: Type, expressions: &[Rank], ranks: &mut [u64]) {
    let (mut values, mut rows) = (RowSet::by_equality(&[ty]), Vec::new());
    for Rank { read, stored, tables, runner } in expressions {
        let term = match stored.ty == ty && stored.term.as_column().is_some() {
            true => stored.term.clone(),
            false => stored.term.clone().between("(", &format!(")::{}", ty.sql())),
        };
        let tables: hashbrown::HashSet<_> = tables.iter().collect();
        let wanted = |row| tables.contains(&detector.scope.table_of(detector.place_of(row)));
        detector.visit((read, *runner), (&[term], &stored.schemas), wanted, |id, row| {
            rows.push((id, values.intern(row).0))
        });
    }
    let order = sort::ranks(&values, ty);
    rows.into_iter().for_each(|(row, value)| ranks[row.index()] = order[value as usize].into());
}
