//! The one rule for probing or scanning. Callers say which rows they will ask about, and never choose.
//!
//! All costs are in the planner's units. Estimates can be wrong, so probes get a budget, and once that is spent all
//! conflicts are found after all. A call so costs a few scans at most.

use crate::pg::run::statement::Plan;
use crate::settings::{self, Path};

/// A search straight through an open index, measured against `Cluster::scan_cost`.
pub const SEARCH: f64 = 0.4;

/// Opening a table and its index.
pub const OPENING: f64 = 0.4;

/// About what the planner charges for a statement that probes through an index.
pub const STATEMENT: f64 = 15.0;

/// Each block that such a statement reads, with the rows that it tests there.
pub const BLOCK: f64 = 3.0;

/// Each row that a probe returns, or that a decider is made for.
pub const ROW: f64 = 0.5;

/// Each row that a search only looks at.
pub const PASSED_ROW: f64 = 0.05;

/// Making a decider. Each new conflict that a probe finds may call for one.
pub const DECIDER: f64 = 10.0;

/// Each row of a scan.
pub const SCANNED_ROW: f64 = 0.02;

/// Each index scan and each row on the way from a tracked constraint's suspects to its conflicts.
pub const TRACKED_STEP: f64 = 0.25;

/// Fetching a row, and looking for its key among the suspects.
pub const CLEARING: f64 = 0.25;

/// Getting ready to decide a statement's rows.
pub const START: f64 = 2.0;

/// Testing that a version which an earlier statement has listed is still there.
const LISTED_VERSION: f64 = 0.02;

/// Searching a group, and deciding its rows.
const OPEN_GROUP: f64 = 2.0;

/// What any statement may spend for the sake of later ones.
const UNNOTICED: f64 = 100.0;

/// Below this, a scan is as quick as a few probes.
const SMALL_SCAN: f64 = 20.0;

/// That of 100,000 rows. Above it, a scan for the sake of a few rows draws a warning.
const LARGE_SCAN: f64 = 2000.0;

/// Where a scan is expected to be needed, probes still get this share of it, in case the reader stops early.
const TRIAL_SHARE: f64 = 0.03;

/// The rows that a caller will ask about.
#[derive(Clone, Copy)]
pub enum Demand<'a> {
    /// Each row of a plan.
    EachRow(&'a Plan),
    /// Perhaps far fewer than those of a plan, as when many witnesses have few answers, each settled by its first
    /// clean one.
    SomeRows(&'a Plan),
    /// About so many, for a reader that may stop at any time.
    Stream(f64),
}

impl Demand<'_> {
    fn rows(self) -> f64 {
        match self {
            Self::EachRow(plan) | Self::SomeRows(plan) => plan.rows(),
            Self::Stream(rows) => rows,
        }
    }

    /// What the probes of a cluster may cost in all, unless it is to be scanned at once.
    pub(super) fn probe_budget(self, row_cost: f64, scan_cost: f64) -> Option<f64> {
        if settings::forces(Path::Probe) {
            return Some(f64::INFINITY);
        }
        if settings::forces(Path::Scan) || scan_cost <= SMALL_SCAN {
            return None;
        }
        let expected = self.rows() * row_cost;
        match self {
            // A plan that is cheaper than a scan is selective, and its estimate gets the benefit of the doubt.
            Self::EachRow(plan) | Self::SomeRows(plan)
                if plan.cost() < scan_cost && expected < 3.0 * scan_cost =>
            {
                Some(3.0 * scan_cost)
            }
            _ if expected < scan_cost => Some(scan_cost),
            Self::EachRow(_) => None,
            Self::SomeRows(_) => Some(scan_cost * scan_cost / expected),
            Self::Stream(_) => Some(scan_cost * TRIAL_SHARE),
        }
    }

    /// Whether a scan is large, and out of all proportion to these rows.
    pub(super) fn is_dwarfed_by(self, scan_cost: f64) -> bool {
        let own_cost = match self {
            Self::EachRow(plan) | Self::SomeRows(plan) => plan.cost().max(plan.rows()),
            Self::Stream(rows) => rows,
        };
        scan_cost >= LARGE_SCAN && own_cost < scan_cost / 10.0 && !settings::forces(Path::Scan)
    }
}

/// Finding all conflicts from suspects, in so many steps. As soon as there is one conflict, it must be decided too.
pub(super) fn of_tracked(steps: f64) -> f64 {
    if steps == 0.0 { 0.0 } else { SMALL_SCAN + steps * TRACKED_STEP }
}

/// Finding out that none of so many listed versions has ended, and what has become of the open groups.
pub(super) fn of_ledgers(versions: usize, open_groups: usize) -> f64 {
    SEARCH + OPENING + versions as f64 * LISTED_VERSION + open_groups as f64 * OPEN_GROUP
}

/// Whether to do work that spares later statements their probes. The connection must have spent as much `in_all` since
/// it was last done, and it must not be out of proportion to this statement's `own` share of that.
pub fn is_worth_investing(cost: f64, own: f64, in_all: f64) -> bool {
    (in_all >= cost && cost <= UNNOTICED.max(8.0 * own)) || settings::forces(Path::Tracked)
}

/// Whether a plan costs so much that finding all conflicts adds little to it.
pub(super) fn outweighs_scans(plan: &Plan, scan_cost: f64) -> bool {
    !settings::forces(Path::Probe) && plan.cost() >= scan_cost
}

/// Whether a parallel plan is better run without its workers, which cannot probe, than after the scans that it then
/// `saves`. Alone it takes about twice as long, but a unit of its cost takes half as long as one of a scan's.
pub fn is_quicker_alone(plan_cost: f64, saves: f64) -> bool {
    settings::forces(Path::Probe) || saves > plan_cost / 2.0
}
