//! Finding the conflicts of a scope: all at once by scans, or one row's at a time by probes.

mod cycle;
mod groups;
mod ids;
mod probe;
mod ranks;
mod references;
mod repeats;
mod scan;
mod sweep;
mod whole;
pub mod workers;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use ids::RowIds;
use probe::{Probe, Prober};
pub use whole::WholeGroups;

use crate::pg::base::settings::{self, Path};
use crate::pg::base::{session, watch};
use crate::pg::run::statement::Plan;
use crate::pg::run::store::Stores;
use crate::pg::run::trust::Trust;
use crate::pg::schema::relation;
use crate::pg::{Oid, Row, Sql, Type, Value, in_context};
use crate::query::Source;
use crate::query::rule::RuleTerm;
use crate::repair::{Conflicts, Decider, Effort, Hypergraph, RowId, Watch};
use crate::scope::{BoundConstraint, Cluster, Place, Purpose, Read, Scope};

/// Below this cost, a scan is as quick as a few probes.
const SMALL_SCAN: f64 = 20.0;

/// How the theory's long computations notice a cancel and the memory limit.
pub const WATCH: Watch = Watch { check: watch::check, pending: watch::pending };

/// How much is known of a cluster's conflicts.
enum Known {
    Nothing,
    /// Whole connected parts, around the rows that were asked about.
    Some(Box<Prober>),
    All,
}

/// The conflicts of one call, as far as it has needed them.
pub struct ConflictDetector {
    pub scope: Rc<Scope>,
    /// The copies that the call's statements read.
    pub stores: Rc<Stores>,
    pub time: Duration,
    pub probes: u64,
    ids: RowIds,
    clusters: Vec<(Known, Conflicts)>,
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
        Some(role) => session::as_role(role, body),
        None => body(),
    }
}

impl ConflictDetector {
    /// Makes the scope's copies, but finds no conflict yet.
    pub fn new(scope: Rc<Scope>) -> Self {
        let started = Instant::now();
        scope.require_rows();
        let stores = Rc::new(scope.copies.make());
        let clusters = scope.clusters.iter().map(|_| (Known::Nothing, Conflicts::default())).collect();
        Self { scope, stores, time: started.elapsed(), probes: 0, ids: RowIds::default(), clusters }
    }

    /// Gets ready to be asked about each row of `plan`: scans each cluster, unless probes look cheaper.
    /// Estimates can be wrong, so the probes have a budget, after which the cluster is scanned all the same.
    pub fn expect(&mut self, plan: &Plan) {
        self.prepare(plan, false);
    }

    /// The same where far fewer rows may be asked about, as when many witnesses have few answers, each
    /// settled by its first clean one. Probes always get a try: the smaller, the more rows there are.
    pub fn expect_some(&mut self, plan: &Plan) {
        self.prepare(plan, true);
    }

    fn prepare(&mut self, plan: &Plan, tries: bool) {
        self.probe_or_scan(|probes, scan_cost| {
            let expected = plan.rows() * probes.iter().map(Probe::cost).sum::<f64>();
            match plan.cost() < scan_cost && expected < 3.0 * scan_cost {
                true => Some(3.0 * scan_cost),
                false => (tries || expected < scan_cost).then(|| scan_cost * (scan_cost / expected).min(1.0)),
            }
        });
    }

    /// Gets ready to be asked about an unknown number of rows: probes until they have cost so many scans.
    pub fn probe_within(&mut self, scans: f64) {
        self.probe_or_scan(|_, scan_cost| Some(scans * scan_cost));
    }

    /// Gives each cluster's probes their `budget`, for the cost of its scan, or else scans it now.
    fn probe_or_scan(&mut self, budget: impl Fn(&[Probe], f64) -> Option<f64>) {
        let (scope, paths) = (self.scope.clone(), settings::paths());
        for (number, &Cluster { scan_cost, .. }) in scope.clusters.iter().enumerate() {
            let budget = |probes: &[Probe]| match () {
                () if paths.contains(&Path::Probe) => Some(f64::INFINITY),
                () if paths.contains(&Path::Scan) || scan_cost <= SMALL_SCAN => None,
                () => budget(probes, scan_cost),
            };
            if matches!(self.clusters[number].0, Known::Nothing) {
                let probes = scope.memo.get(number, || Probe::all(&scope, number));
                match Option::clone(&probes).and_then(|probes| Some(Prober::new(budget(&probes)?, probes))) {
                    Some(prober) => self.clusters[number].0 = Known::Some(Box::new(prober)),
                    None => self.scan(number),
                }
            }
        }
    }

    /// Lets go of what the probes hold open. Whoever starts or ends a subtransaction must, since that owns it.
    pub fn release(&mut self) {
        for (known, _) in &mut self.clusters {
            if let Known::Some(prober) = known {
                prober.close();
            }
        }
    }

    pub fn scan_all(&mut self) {
        (0..self.clusters.len()).for_each(|number| self.scan(number));
    }

    fn scan(&mut self, number: usize) {
        if !matches!(self.clusters[number].0, Known::All) {
            watch::enter_phase("conflicts");
            let started = Instant::now();
            // What shows or settles the conflicts themselves reads the tables, whatever their indexes claim.
            let shows_rows = matches!(self.scope.purpose, Purpose::Rows | Purpose::Survey);
            let _trust = if shows_rows { Trust::Tables } else { self.scope.trust }.enter();
            let shows_groups = self.scope.purpose == Purpose::Survey;
            let conflicts = scan::cluster(&self.scope, number, &self.stores, &mut self.ids, shows_groups);
            if shows_rows {
                let violated: BTreeSet<u32> =
                    conflicts.iter().map(|conflict| conflict.constraint.0).collect();
                violated
                    .into_iter()
                    .for_each(|id| self.scope.constraints[id as usize].warn_of_corrupt_index());
            }
            self.clusters[number] = (Known::All, conflicts);
            self.scope.families.confirm();
            self.time += started.elapsed();
            watch::enter_phase("query");
        }
    }

    pub fn is_complete(&self) -> bool {
        self.clusters.iter().all(|(known, _)| matches!(known, Known::All))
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
        self.clusters.iter().map(|(_, conflicts)| conflicts).collect()
    }

    /// The row's number if it is in a conflict, or a repair may lack its parents. All that bears on it is then
    /// known too.
    #[inline]
    pub fn lookup(&mut self, place: Place) -> Option<RowId> {
        let number = self.scope.cluster_of(place);
        if !matches!(self.clusters[number].0, Known::All) {
            self.explore(number, place);
        }
        self.ids.get(place)
    }

    #[cold]
    fn explore(&mut self, number: usize, place: Place) {
        let (started, _trust) = (Instant::now(), self.scope.trust.enter());
        let within_budget = match &mut self.clusters[number] {
            (Known::Some(prober), conflicts) => {
                prober.explore(&self.scope, place, conflicts, &mut self.ids, &mut self.probes)
            }
            _ => false,
        };
        self.scope.families.confirm();
        self.time += started.elapsed();
        if !within_budget {
            self.scan(number);
        }
    }

    /// A decider for the conflicts that are known.
    pub fn decider(&mut self) -> Decider {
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

    /// Evaluates `terms` on those rows of `read` that are `wanted`, as `runner` if there is one.
    pub fn visit(
        &self,
        (read, runner): (&Read, Option<Oid>),
        terms: &[RuleTerm],
        wanted: impl Fn(RowId) -> bool,
        mut visit: impl FnMut(RowId, Row),
    ) {
        let leaves: hashbrown::HashSet<&Oid> = read.leaves.iter().collect();
        let is_here = |&(number, &place): &(u32, &Place)| {
            wanted(RowId(number)) && leaves.contains(&self.scope.table_of(place))
        };
        let places: Vec<Place> =
            (0..).zip(&self.ids.places).filter(is_here).map(|(_, &place)| place).collect();
        if places.is_empty() {
            return;
        }
        let stored: f64 = read.leaves.iter().map(|&leaf| relation::estimated_rows(leaf)).sum();
        let are_few = (places.len() as f64) * 20.0 < stored;
        let source = self.scope.source_for(read, runner);
        let mut list: Vec<String> = terms.iter().map(|term| render(term, 0)).collect();
        let address = source.address_of("t0");
        let positions = address.select(&mut list);
        let (mut conditions, mut parameters, mut arguments) = (Vec::new(), Vec::new(), Vec::new());
        if are_few {
            conditions.push(format!("{} = ANY ($1)", address.tid));
            parameters.push(Type::TID_ARRAY);
            arguments.push(Value::array(Type::TID, places.iter().map(|place| place.tid())));
        }
        let text = select(&list, &[format!("{} t0", source.from)], &conditions);
        run_as(runner, || {
            Sql { parameters, ..Sql::new(text) }.scan(&arguments, &self.stores, |row| {
                let id = self.scope.place_in(row, &positions).and_then(|place| self.ids.get(place));
                if let Some(id) = id.filter(|&id| wanted(id)) {
                    visit(id, &row[0..terms.len()]);
                }
            });
        });
        self.scope.families.confirm();
    }

    /// Hands over each `wanted` row once, with the columns that the caller may read, as a row of the
    /// constrained relation that comes first by name. `prepare` is told of each relation first.
    pub fn visit_rows<S>(
        &self,
        wanted: impl Fn(RowId) -> bool,
        mut prepare: impl FnMut(&Read, &[crate::pg::Column]) -> S,
        mut visit: impl FnMut(&S, RowId, Row),
    ) {
        let mut reads: Vec<&Read> = self.scope.constraints.iter().flat_map(|bound| &bound.reads).collect();
        reads.sort_by_key(|read| (std::cmp::Reverse(read.leaves.len()), &read.relation.sql));
        reads.dedup_by_key(|read| read.relation.oid);
        let done = vec![std::cell::Cell::new(false); self.rows()];
        for read in reads {
            let names = read.readable_columns();
            let columns: Vec<_> =
                read.relation.columns().filter(|column| names.contains(&column.name)).cloned().collect();
            let terms: Vec<RuleTerm> = names.into_iter().map(|name| RuleTerm::column((0, name))).collect();
            let state = prepare(read, &columns);
            self.visit(
                (read, None),
                &terms,
                |id| !done[id.index()].get() && wanted(id),
                |id, row| {
                    done[id.index()].set(true);
                    visit(&state, id, row);
                },
            );
        }
    }
}
