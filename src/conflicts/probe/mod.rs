//! Finding the conflicts around single rows, through the user's indexes.

mod methods;
mod search;
mod winner;

use std::ops::ControlFlow;
use std::rc::Rc;

use hashbrown::HashSet;
pub(super) use methods::Probes;
use methods::{Method, Returns, RowStatement};
use search::Searcher;
use winner::Judge;

use super::direct::Reader;
use super::groups::{Grouper, SideColumns};
use super::references::{self, ProbedReference};
use super::{Place, RowIds, cost};
use crate::pg::base::memory::Charge;
use crate::pg::base::watch;
use crate::pg::datum::store::Stores;
use crate::pg::run::executor::blocks_read;
use crate::pg::run::probe::IndexSearch;
use crate::pg::run::statement::Plan;
use crate::pg::{Context, Row};
use crate::repair::{Conflicts, ConstraintId};
use crate::scope::Scope;

/// What one probe has made for this call, at its first use.
#[derive(Default)]
struct Started {
    index: Option<IndexSearch>,
    searcher: Option<Searcher>,
    statement: Option<Planned>,
}

struct Planned {
    plan: Rc<Plan>,
    values: Option<Reader>,
    _charge: Charge,
}

impl Planned {
    /// `None` if the plan leaves the call too little memory.
    fn of(statement: &RowStatement) -> Option<Self> {
        let plan = statement.sql.prepare(Stores::NONE).general_plan();
        if plan.bytes() > watch::headroom() / 2 {
            return None;
        }
        let values = statement.values.as_ref().map(|values| values.start());
        Some(Self { _charge: Charge::new(plan.bytes()), plan, values })
    }

    fn run(&self, scope: &Scope, place: Place, receive: &mut dyn FnMut(Row) -> ControlFlow<()>) {
        let table = scope.table_of(place);
        let mut arguments = vec![table.into(), place.tid()];
        if let Some(reader) = &self.values {
            let Some(row) = reader.fetch(table, place.position()) else { return };
            arguments.extend(reader.values(&row, 0..reader.width()));
        }
        self.plan.run(&arguments, Stores::NONE, receive);
    }
}

/// Runs one cluster's probes, within a budget.
pub(super) struct Prober {
    probes: Rc<Probes>,
    started: Vec<Started>,
    judge: Option<Judge>,
    allowed: f64,
    /// What is left of that.
    budget: f64,
    /// The probes that have been run, or that would find nothing new, with their rows.
    done: HashSet<(usize, Place)>,
    /// The references of the rows that are being explored.
    references: Vec<ProbedReference>,
    scratch: Context,
}

/// Takes a cost from a budget, and says whether to go on.
fn pay(budget: &mut f64, cost: f64) -> ControlFlow<()> {
    *budget -= cost;
    if *budget < 0.0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

impl Prober {
    pub fn new(budget: f64, probes: Rc<Probes>) -> Self {
        Self {
            started: probes.list.iter().map(|_| Started::default()).collect(),
            judge: None,
            allowed: budget,
            budget,
            done: HashSet::new(),
            references: Vec::new(),
            scratch: Context::default(),
            probes,
        }
    }

    pub fn spent(&self) -> f64 {
        self.allowed - self.budget
    }

    pub fn is_spent(&self) -> bool {
        self.budget < 0.0
    }

    pub fn spend(&mut self, cost: f64) {
        self.budget -= cost;
    }

    /// What one row's probes cost, by their plans.
    pub fn planned_cost(&self, scope: &Scope) -> f64 {
        let cost = |probe: &methods::Probe| match &probe.method {
            Method::Finder(..) => cost::SEARCH + cost::OPENING,
            Method::Search(search, ..) => search.cost(),
            Method::Statement(RowStatement { sql, .. }, _) => scope.constraints[probe.constraint]
                .evaluate(|| sql.prepare(Stores::NONE).general_plan().cost()),
        };
        self.probes.list.iter().map(cost).sum()
    }

    /// Forgets which rows have been probed.
    pub fn forget(&mut self) {
        self.done = HashSet::new();
    }

    /// Closes its indexes, which the next search opens again.
    pub fn close(&mut self) {
        self.started.iter_mut().for_each(|started| started.index = None);
    }

    /// Whether the one repair keeps a row, if that takes no list of conflicts and the budget allows it.
    pub fn is_kept(&mut self, scope: &Scope, place: Place) -> Option<bool> {
        let contest = self.probes.contest.as_ref().filter(|_| self.budget >= 0.0)?;
        let judge = self.judge.get_or_insert_with(|| Judge::new(scope, contest.clone()));
        let (is_kept, cost) = self.scratch.scratch(|| judge.is_kept(scope, place));
        self.budget -= cost;
        Some(is_kept)
    }

    /// Finds all conflicts that bear on `start`, or returns false when the budget runs out.
    pub fn explore(
        &mut self,
        scope: &Scope,
        start: Place,
        conflicts: &mut Conflicts,
        ids: &mut RowIds,
        count: &mut u64,
    ) -> bool {
        let probes = self.probes.clone();
        let mut numbered = ids.places.len();
        let mut referring = 0;
        let mut pending = vec![start];
        while let Some(place) = pending.pop() {
            let table = scope.table_of(place);
            for (number, probe) in probes.list.iter().enumerate() {
                if probe.tables.contains(&table) && self.done.insert((number, place)) {
                    let run = || self.run(scope, number, place, conflicts, ids);
                    *count += u64::from(scope.constraints[probe.constraint].evaluate(run));
                    if self.budget < 0.0 {
                        return false;
                    }
                }
            }
            pending.extend(self.references[referring..].iter().flat_map(|reference| &reference.parents));
            pending.extend(&ids.places[numbered..]);
            (numbered, referring) = (ids.places.len(), self.references.len());
        }
        if !self.references.is_empty() {
            references::link_probed(&std::mem::take(&mut self.references), conflicts, ids);
        }
        true
    }

    /// Runs one probe for one row, and says whether the budget allowed it to start.
    fn run(
        &mut self,
        scope: &Scope,
        number: usize,
        place: Place,
        conflicts: &mut Conflicts,
        ids: &mut RowIds,
    ) -> bool {
        let Self { probes, started, budget, done, references, scratch, .. } = self;
        let probe = &probes.list[number];
        let started = &mut started[number];
        let id = ConstraintId(probe.constraint as u32);
        scratch.scratch(|| {
            if pay(budget, started.cost(&probe.method, scope, place)).is_break() {
                return false;
            }
            let mut grouper = None;
            let mut add = |layout: &SideColumns, member: Place, row: Row| {
                done.insert((number, member));
                grouper.get_or_insert_with(|| Grouper::new(layout, 0)).push(member, row);
            };
            match &probe.method {
                Method::Finder(finder, layout) => {
                    let visit = |tid, row: Row| {
                        add(layout, place.with_tid(tid), row);
                        pay(budget, cost::ROW)
                    };
                    if !started.index.get_or_insert_with(|| finder.open()).group(place.position(), visit) {
                        *budget = -1.0;
                    }
                }
                Method::Search(search, layout, width) => {
                    let searcher = started.searcher.get_or_insert_with(|| search.start());
                    search_group(searcher, *width, scope, place, budget, |member, row| {
                        add(layout, member, row)
                    });
                }
                Method::Statement(_, returns) => {
                    let Some(planned) = &started.statement else {
                        *budget = -1.0;
                        return false;
                    };
                    let blocks = blocks_read();
                    match returns {
                        Returns::Group(address, layout) => planned.run(scope, place, &mut |row| {
                            scope
                                .place_in(row, address)
                                .into_iter()
                                .for_each(|member| add(layout, member, row));
                            pay(budget, cost::ROW)
                        }),
                        Returns::Edges(addresses) => planned.run(scope, place, &mut |row| {
                            let places = Vec::from_iter(
                                addresses.iter().filter_map(|address| scope.place_in(row, address)),
                            );
                            if scope.constraints[probe.constraint].admits(&places) {
                                conflicts.add_edge(
                                    id,
                                    &Vec::from_iter(places.into_iter().map(|place| ids.id(place))),
                                );
                            }
                            pay(budget, cost::ROW)
                        }),
                        Returns::Parents(address) => {
                            let parents = doubtful_parents(planned, address.as_ref(), scope, place, budget);
                            references.extend(parents.map(|parents| ProbedReference {
                                constraint: id,
                                child: place,
                                parents,
                            }));
                        }
                    }
                    // Without statistics the planner expects a share of the table behind every index.
                    let actual = cost::STATEMENT + cost::BLOCK * (blocks_read() - blocks) as f64;
                    if *budget >= 0.0 {
                        *budget += (planned.plan.cost() - actual).max(0.0);
                    }
                }
            }
            grouper.into_iter().for_each(|grouper| grouper.finish(conflicts, ids, false));
            true
        })
    }
}

impl Started {
    /// What a probe for this row costs before it has found any. A statement is planned for that.
    fn cost(&mut self, method: &Method, scope: &Scope, place: Place) -> f64 {
        match method {
            Method::Finder(..) if self.index.is_none() => cost::SEARCH + cost::OPENING,
            Method::Finder(..) => cost::SEARCH,
            Method::Search(search, ..) => search.cost_from(scope.table_of(place)),
            Method::Statement(statement, _) => {
                if self.statement.is_none() {
                    self.statement = Planned::of(statement);
                }
                self.statement.as_ref().map_or(0.0, |planned| planned.plan.cost())
            }
        }
    }
}

/// Hands over the first `width` terms of each row of a row's group. A row that is alone is left out, unless it is keyless.
fn search_group(
    searcher: &mut Searcher,
    width: usize,
    scope: &Scope,
    place: Place,
    budget: &mut f64,
    mut add: impl FnMut(Place, Row),
) {
    let Some(own) = searcher.member(scope.table_of(place), place.position()) else { return };
    if searcher.is_keyless(&own) {
        return add(place, &searcher.reader.values(&own.row, 0..width));
    }
    let mut is_first = true;
    let rows = searcher.others(&own, |reader, row| {
        if std::mem::take(&mut is_first) {
            add(place, &reader.values(&own.row, 0..width));
        }
        let member = scope.place(row.table, row.tid).expect("the constraint binds the row");
        add(member, &reader.values(&row, 0..width));
        pay(budget, cost::ROW)
    });
    *budget -= cost::PASSED_ROW * rows as f64;
}

/// The parents of a row, unless it needs none, or has one that is always there.
fn doubtful_parents(
    planned: &Planned,
    address: Option<&crate::query::Address<usize>>,
    scope: &Scope,
    place: Place,
    budget: &mut f64,
) -> Option<Vec<Place>> {
    let mut parents: Option<Vec<Place>> = None;
    planned.run(scope, place, &mut |row| {
        let parent = address.and_then(|address| scope.place_in(row, address));
        // The row itself, or a parent that no constraint binds, is there whenever it is needed.
        if !row[0].is_true() && parent.is_none_or(|parent| parent == place) {
            parents = None;
            return ControlFlow::Break(());
        }
        parents.get_or_insert_default().extend(parent);
        pay(budget, cost::ROW)
    });
    parents
}
