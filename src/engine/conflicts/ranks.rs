//! The ranks of the rows that are in conflicts.

use super::Loader;
use crate::engine::WATCH;
use crate::engine::scope::{Rank, Ranking};
use crate::pg::keys::RowSet;
use crate::pg::{Type, sort, watch};
use crate::repair::{RowId, violations};

/// Each row's rank, if any cluster has a preference. Equal ranks mean the same as no preference.
pub(super) fn of(loader: &Loader) -> Option<Vec<u64>> {
    let scope = &loader.scope;
    if loader.rows() == 0 || scope.clusters.iter().all(|cluster| matches!(cluster.ranking, Ranking::None)) {
        return None;
    }
    watch::enter_phase("ranks");
    let mut ranks = vec![0; loader.rows()];
    for (number, (cluster, conflicts)) in scope.clusters.iter().zip(loader.conflicts()).enumerate() {
        match &cluster.ranking {
            Ranking::None => {}
            Ranking::Majority => {
                for (row, count) in (0..).zip(violations(loader.rows(), &[conflicts], WATCH)) {
                    if scope.cluster_of(loader.place_of(RowId(row))) == number {
                        ranks[row as usize] = u64::MAX - count;
                    }
                }
            }
            Ranking::By(ty, expressions) => by_expression(loader, *ty, expressions, &mut ranks),
        }
    }
    Some(ranks)
}

fn by_expression(loader: &Loader, ty: Type, expressions: &[Rank], ranks: &mut [u64]) {
    let (mut values, mut rows) = (RowSet::by_equality(&[ty]), Vec::new());
    for Rank { read, program, tables, runner } in expressions {
        let term = match program.ty == ty && program.term.as_column().is_some() {
            true => program.term.clone(),
            false => program.term.clone().between("(", &format!(")::{}", ty.sql())),
        };
        let tables: hashbrown::HashSet<_> = tables.iter().collect();
        let wanted = |row| tables.contains(&loader.scope.table_of(loader.place_of(row)));
        loader.visit((read, *runner), (&[term], &program.schemas), wanted, |id, row| {
            rows.push((id, values.intern(row).0))
        });
    }
    let order = sort::ranks(&values, ty);
    rows.into_iter().for_each(|(row, value)| ranks[row.index()] = order[value as usize].into());
}
