//! The rows whose conflicts may have changed since an earlier statement, where tracking can tell.

use super::cost;
use super::scan::tracked::open;
use crate::catalog::Modifier;
pub use crate::live::ledger::Changes;
use crate::live::ledger::Ledger;
use crate::pg::base::{cache, session, watch};
use crate::pg::run::trust::Trust;
use crate::query::shape::Shape;
use crate::scope::{BoundConstraint, Scope};
use crate::settings::{self, Path};

/// The most bytes that a scope's ledgers may take.
const MAX_BYTES: usize = 8 << 20;

/// One for each constraint of a scope.
pub struct Ledgers(Vec<Ledger>);

impl Ledgers {
    /// Empty ones, if all constraints are tracked keys or dependencies. A standby cannot tell which rows are uncommitted
    /// as a writer does.
    pub fn new(scope: &Scope) -> Option<Self> {
        let is_suited = |bound: &BoundConstraint| {
            bound.constraint.has(Modifier::Tracked) && matches!(bound.form.shape, Shape::Dependency(_))
        };
        let is_possible = scope.trust != Trust::Tables && scope.constraints.iter().all(is_suited);
        (is_possible && !session::is_standby())
            .then(|| Self(scope.constraints.iter().map(|_| Ledger::default()).collect()))
    }

    /// What `advance` costs where nothing has changed.
    pub fn cost(&self) -> f64 {
        cost::of_ledgers(
            self.0.iter().map(Ledger::versions).sum(),
            self.0.iter().map(Ledger::open_groups).sum(),
        )
    }

    /// As `Ledger::advance`. It gives up where that would cost more than a scan, or take much of the statement's memory.
    pub fn advance(self, scope: &Scope) -> Option<(Self, Changes)> {
        let scans: f64 = scope.clusters.iter().map(|cluster| cluster.scan_cost).sum();
        let allowed =
            if settings::forces(Path::Tracked) { f64::INFINITY } else { scans / cost::TRACKED_STEP };
        let (generation, mut changes) = (cache::generation(), Changes::default());
        // Going on takes several times the memory of the lines that it adds.
        let mut room = MAX_BYTES.min(watch::headroom() / 8);
        let advance = |(ledger, bound): (Ledger, &BoundConstraint)| {
            let advanced = ledger.advance(&open(scope, bound)?, allowed, room, &mut changes)?;
            room = room.checked_sub(advanced.bytes())?;
            Some(advanced)
        };
        let ledgers = self.0.into_iter().zip(&scope.constraints).map(advance).collect::<Option<_>>()?;
        scope.families.confirm();
        (generation == cache::generation()).then_some((Self(ledgers), changes))
    }
}
