//! The one source of conflicts. It finds all of a cluster's at once by a `scan`, or one row's at a time by a `probe`.
//! Where a constraint is `tracked`, its suspects take the scan's place, and spare most rows their probes.
//! Callers say which rows they care about, and `cost` chooses.

mod advice;
pub mod changes;
pub mod cost;
mod cycle;
mod direct;
mod groups;
mod ids;
mod probe;
mod ranks;
mod references;
mod repeats;
mod revised;
mod scan;
mod visit;
mod whole;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

pub use cost::Demand;
use ids::RowIds;
use probe::{Prober, Probes};
use scan::tracked::Tracking;
pub use scan::workers;

use crate::pg::base::watch;
use crate::pg::datum::store::Stores;
use crate::pg::run::statement::Plan;
use crate::pg::run::trust::Trust;
use crate::pg::schema::other_role;
use crate::pg::{Oid, in_context};
use crate::query::Source;
use crate::query::rule::RuleTerm;
use crate::repair::{Conflicts, Decider, Effort, Hypergraph, RowId, Watch};
use crate::scope::{BoundConstraint, Place, Purpose, Scope};
use crate::settings::{self, Path};

/// How the theory's long computations notice a cancel and the memory limit.
pub const WATCH: Watch = Watch { check: watch::check, pending: watch::pending };

/// How much is known of a cluster's conflicts.
enum Known {
    Nothing,
    /// Whole connected parts, around the rows that were asked about.
    Some(Box<Prober>),
    All,
}

/// What has been found of one cluster.
struct Progress {
    known: Known,
    conflicts: Conflicts,
    /// Whether the caller has announced so few rows that a scan calls for advice.
    deserves_probes: bool,
    /// Its tracking, if that is of use.
    tracking: Option<Tracking>,
    /// What it costs to find all its conflicts, in the planner's units.
    scan_cost: f64,
    /// What it costs to ask the tracking about a row before it is probed, if that pays.
    clearing_cost: Option<f64>,
}

impl Progress {
    fn new(scope: &Scope, cluster: usize, tracking: Option<Tracking>) -> Self {
        let tracked_cost = tracking.as_ref().and_then(|tracking| tracking.cost(scope, cluster));
        Self {
            known: Known::Nothing,
            conflicts: Conflicts::default(),
            deserves_probes: false,
            tracking,
            scan_cost: tracked_cost.unwrap_or(scope.clusters[cluster].scan_cost),
            clearing_cost: None,
        }
    }

    /// Whether the tracking shows that a row needs no probe. That is charged to the probes.
    fn clears(&mut self, scope: &Scope, place: Place) -> bool {
        let (Known::Some(prober), Some(tracking), Some(cost)) =
            (&mut self.known, &self.tracking, self.clearing_cost)
        else {
            return false;
        };
        prober.spend(cost);
        !prober.is_spent() && tracking.clears(scope, place)
    }
}

/// The conflicts of one call, as far as it has needed them.
pub struct ConflictDetector {
    pub scope: Rc<Scope>,
    /// The copies that the call's statements read.
    pub stores: Rc<Stores>,
    pub time: Duration,
    pub probes: u64,
    ids: RowIds,
    clusters: Vec<Progress>,
}

/// SQL for a term, whose aliases are `t0`, `t1`, … from `first` on.
fn render(term: &RuleTerm, first: usize) -> String {
    term.render(|(alias, name)| Source::column(&format!("t{}", first + alias), name))
}

fn select(list: &[String], from: &[String], conditions: &[String]) -> String {
    let filter = if conditions.is_empty() {
        String::new()
    } else {
        format!(" WHERE ({})", conditions.join(") AND ("))
    };
    format!("SELECT {} FROM {}{filter}", list.join(", "), from.join(", "))
}

impl BoundConstraint {
    /// Runs statements that evaluate the constraint, so that their errors name it.
    fn evaluate<T>(&self, body: impl FnOnce() -> T) -> T {
        match self.form.condition {
            Some(_) => in_context(&format!("checking constraint \"{}\"", self.constraint.name), || {
                run_as(self.runner, body)
            }),
            None => body(),
        }
    }
}

/// Runs `body` as `runner`, if there is one.
fn run_as<T>(runner: Option<Oid>, body: impl FnOnce() -> T) -> T {
    match runner {
        Some(role) => other_role::as_role(role, body),
        None => body(),
    }
}

impl ConflictDetector {
    /// Makes the scope's copies, but finds no conflict yet.
    pub fn new(scope: Rc<Scope>) -> Self {
        let started = Instant::now();
        scope.require_rows();
        let stores = Rc::new(scope.copies.make());
        let nothing = |number| Progress::new(&scope, number, Tracking::of(&scope, number));
        let clusters = (0..scope.clusters.len()).map(nothing).collect();
        Self { scope, stores, time: started.elapsed(), probes: 0, ids: RowIds::default(), clusters }
    }

    /// Gets ready to be asked about some rows. A cluster that is not worth probing is scanned now.
    pub fn expect(&mut self, demand: Demand) {
        self.expect_later(demand);
        for number in 0..self.clusters.len() {
            if matches!(self.clusters[number].known, Known::Nothing) {
                self.scan(number);
            }
        }
    }

    /// The same, but a scan waits for the first row that needs it.
    pub fn expect_later(&mut self, demand: Demand) {
        for (number, cluster) in self.clusters.iter_mut().enumerate() {
            if !matches!(cluster.known, Known::Nothing) {
                continue;
            }
            let scan_cost = cluster.scan_cost;
            cluster.deserves_probes = demand.is_dwarfed_by(scan_cost);
            let is_worth_a_try = demand.probe_budget(0.0, scan_cost).is_some();
            let Some(probes) = is_worth_a_try.then(|| Probes::of(&self.scope, number)).flatten() else {
                continue;
            };
            let probing = probes.cost();
            let clearing = cluster.tracking.as_ref().and_then(Tracking::clearing_cost);
            cluster.clearing_cost =
                clearing.filter(|&cost| cost < probing || settings::forces(Path::Tracked));
            if let Some(budget) = demand.probe_budget(cluster.clearing_cost.unwrap_or(probing), scan_cost) {
                cluster.known = Known::Some(Box::new(Prober::new(budget, probes)));
            }
        }
    }

    /// What probing for so many `rows` is likely to save, beside the scans.
    pub fn saving(&mut self, rows: f64) -> f64 {
        let _trust = self.scope.trust.enter();
        let mut saving = 0.0;
        for progress in &mut self.clusters {
            let Known::Some(prober) = &mut progress.known else { return 0.0 };
            saving += progress.scan_cost
                - rows * progress.clearing_cost.unwrap_or_else(|| prober.planned_cost(&self.scope));
        }
        saving.max(0.0)
    }

    /// What finding all conflicts costs.
    pub fn scan_cost(&self) -> f64 {
        self.clusters.iter().map(|cluster| cluster.scan_cost).sum()
    }

    /// What the probes have cost so far. `None` if the next row may take a scan.
    pub fn spent(&self) -> Option<f64> {
        let spent = |cluster: &Progress| match &cluster.known {
            Known::Some(prober) if !prober.is_spent() => Some(prober.spent()),
            _ => None,
        };
        self.clusters.iter().map(spent).sum()
    }

    /// Finds all conflicts if that adds little to running `plan`. Returns whether all are known.
    pub fn find_all_beside(&mut self, plan: &Plan) -> bool {
        if cost::outweighs_scans(plan, self.scan_cost()) {
            self.scan_all();
        }
        self.is_complete()
    }

    fn probers(&mut self) -> impl Iterator<Item = &mut Prober> {
        self.clusters.iter_mut().filter_map(|cluster| match &mut cluster.known {
            Known::Some(prober) => Some(&mut **prober),
            Known::Nothing | Known::All => None,
        })
    }

    /// Lets go of what the probes hold open. Whoever starts or ends a subtransaction must, since that owns it.
    pub fn release(&mut self) {
        self.probers().for_each(Prober::close);
    }

    /// Forgets the conflicts and the numbers of their rows, for a caller that has decided them all. A cluster
    /// that was scanned is not scanned again, and the probes go on with what is left of their budget.
    pub fn forget(&mut self) {
        self.ids = RowIds::default();
        for cluster in &mut self.clusters {
            cluster.conflicts = Conflicts::default();
        }
        self.probers().for_each(Prober::forget);
    }

    /// Finds all conflicts.
    pub fn scan_all(&mut self) {
        (0..self.clusters.len()).for_each(|number| self.scan(number));
    }

    fn scan(&mut self, number: usize) {
        if !matches!(self.clusters[number].known, Known::All) {
            if self.clusters[number].deserves_probes {
                advice::warn_of_scan(&self.scope, number);
            }
            watch::enter_phase("conflicts");
            let started = Instant::now();
            // What shows or settles the conflicts themselves reads the tables, whatever their indexes claim.
            let shows_rows = matches!(self.scope.purpose, Purpose::Rows | Purpose::Survey);
            let _trust = if shows_rows { Trust::Tables } else { self.scope.trust }.enter();
            let shows_groups = self.scope.purpose == Purpose::Survey;
            let (scope, stores) = (&*self.scope, &*self.stores);
            let scan = |constraints: &[usize], found, ids: &mut RowIds| {
                scan::add(scope, constraints, stores, found, ids, shows_groups)
            };
            let tracked = self.clusters[number]
                .tracking
                .take()
                .and_then(|tracking| tracking.find_all(scope, number, &mut self.ids, scan));
            let conflicts = tracked.unwrap_or_else(|| {
                scan(&scope.clusters[number].constraints, Conflicts::default(), &mut self.ids)
            });
            if shows_rows {
                let violated: BTreeSet<u32> =
                    conflicts.iter().map(|conflict| conflict.constraint.0).collect();
                violated
                    .into_iter()
                    .for_each(|id| self.scope.constraints[id as usize].warn_of_corrupt_index());
            }
            self.clusters[number] =
                Progress { known: Known::All, conflicts, ..Progress::new(scope, number, None) };
            self.scope.families.confirm();
            self.time += started.elapsed();
            watch::enter_phase("query");
        }
    }

    pub fn is_complete(&self) -> bool {
        self.clusters.iter().all(|cluster| matches!(cluster.known, Known::All))
    }

    /// The number of rows that are known to be in a conflict.
    pub fn rows(&self) -> usize {
        self.ids.places.len()
    }

    pub fn place_of(&self, row: RowId) -> Place {
        self.ids.places[row.index()]
    }

    /// The conflicts that are known, cluster by cluster.
    pub fn conflicts(&self) -> Vec<&Conflicts> {
        self.clusters.iter().map(|cluster| &cluster.conflicts).collect()
    }

    /// The row's number if it is in a conflict, or a repair may lack its parents. All that bears on it is then
    /// known too.
    #[inline]
    pub fn lookup(&mut self, place: Place) -> Option<RowId> {
        let number = self.scope.cluster_of(place);
        if !matches!(self.clusters[number].known, Known::All) {
            self.explore(number, place);
        }
        self.ids.get(place)
    }

    /// Whether the one repair of mode `repaired` keeps a row, where that can be told without listing its conflicts.
    pub fn is_kept(&mut self, place: Place) -> Option<bool> {
        let cluster = &mut self.clusters[self.scope.cluster_of(place)];
        let is_clear = cluster.clears(&self.scope, place);
        let Known::Some(prober) = &mut cluster.known else { return None };
        let is_kept = is_clear || prober.is_kept(&self.scope, place)?;
        self.probes += 1;
        self.scope.families.confirm();
        Some(is_kept)
    }

    #[cold]
    fn explore(&mut self, number: usize, place: Place) {
        let started = Instant::now();
        let _trust = self.scope.trust.enter();
        let cluster = &mut self.clusters[number];
        let mut within_budget = cluster.clears(&self.scope, place);
        if !within_budget && let Known::Some(prober) = &mut cluster.known {
            let spent = prober.spent();
            within_budget =
                prober.explore(&self.scope, place, &mut cluster.conflicts, &mut self.ids, &mut self.probes);
            // Without an index, a probe reads the table too.
            if cluster.deserves_probes && prober.spent() - spent > self.scope.clusters[number].scan_cost / 4.0
            {
                advice::warn_of_scan(&self.scope, number);
            }
        }
        self.scope.families.confirm();
        self.time += started.elapsed();
        if !within_budget {
            self.scan(number);
        }
    }

    /// A decider for the conflicts that are known. It is charged to the probes, since a scan would make it the last.
    pub fn decider(&mut self) -> Decider {
        let charge = cost::DECIDER + cost::ROW * self.rows() as f64;
        self.probers().for_each(|prober| prober.spend(charge));
        let started = Instant::now();
        let ranks = ranks::of(self);
        self.time += started.elapsed();
        let effort = match settings::paths() {
            paths if paths.contains(&Path::Solver) => Effort::Solver,
            paths if paths.contains(&Path::Search) => Effort::Search,
            _ => Effort::Cheapest,
        };
        let graph = Hypergraph::try_new(self.rows(), &self.conflicts(), ranks.as_deref(), WATCH);
        Decider::new(graph.unwrap_or_else(|cycle| self.refuse(cycle)), effort, WATCH)
    }
}
