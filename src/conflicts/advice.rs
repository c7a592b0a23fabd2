//! Telling the user of the index that would have spared a scan.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::pg::{Code, Error};
use crate::scope::Scope;

/// Is called when a large cluster is read for the sake of a few rows. Warns once a connection.
pub(super) fn warn_of_scan(scope: &Scope, cluster: usize) {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    if HAS_WARNED.load(Relaxed) {
        return;
    }
    let constraints = scope.clusters[cluster].constraints.iter().map(|&number| &scope.constraints[number]);
    let unindexed: Vec<_> = constraints.filter_map(|bound| Some((bound, bound.missing_index()?))).collect();
    let Some((first, _)) = unindexed.first() else { return };
    HAS_WARNED.store(true, Relaxed);
    let table = &first.reads[first.reads.len() - 1].relation.name;
    let statements: std::collections::BTreeSet<&str> =
        unindexed.iter().map(|(_, statement)| &**statement).collect();
    Error::new(
        Code::ERRCODE_WARNING,
        format!("all of \"{table}\" is read to find the conflicts of a few rows"),
    )
    .detail(format!(
        "No index serves constraint \"{}\". This warning comes once a connection.",
        first.constraint.name
    ))
    .hint(format!("Run {}.", Vec::from_iter(statements).join("; ")))
    .warning();
}
