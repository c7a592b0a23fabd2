//! Finding the conflicts around single rows, through the user's indexes.

use std::ops::ControlFlow;
use std::rc::Rc;

use hashbrown::HashSet;

use super::groups::{Grouper, SideColumns};
use super::references::{self, ProbedReference};
use super::{Place, RowIds, cost, render, scan, select};
use crate::pg::base::cache::Cache;
use crate::pg::base::settings::{self, Path};
use crate::pg::run::probe::{Finder, IndexSearch};
use crate::pg::run::statement::Plan;
use crate::pg::run::store::Stores;
use crate::pg::run::trust::Trust;
use crate::pg::tree::generated::operator_sql;
use crate::pg::{Context, Oid, Row, Sql, Type};
use crate::query::Address;
use crate::query::shape::{Dependency, ForeignKey, Shape};
use crate::repair::{Conflicts, ConstraintId};
use crate::scope::{BoundConstraint, Scope, ScopeId};

/// A way to find the conflicts of one constraint that a row is in.
pub struct Probe {
    /// The tables whose rows it takes.
    tables: HashSet<Oid>,
    /// Its position in `Scope::constraints`.
    constraint: usize,
    way: Way,
}

/// A statement takes the row as `($1, $2)`.
enum Way {
    /// The row's whole group, straight from an index.
    Search(Finder, SideColumns),
    /// The same, by a statement.
    Group(Sql, Address<usize>, SideColumns),
    /// The edges in which the row stands for one alias.
    Edges(Sql, ConstraintId, Vec<Address<usize>>),
    /// If the row needs a parent, each of them, or one line of NULLs for none. The first column says which.
    Parents(Sql, ConstraintId, Option<Address<usize>>),
}

impl Probe {
    /// The probes of a cluster, unless some of its rows are read from a copy, which has no index, or
    /// indexes are not trusted.
    pub fn all(scope: &Scope, cluster: usize) -> Option<Rc<[Self]>> {
        thread_local! {
            static KNOWN: Cache<(ScopeId, usize), Option<Rc<[Probe]>>> = Cache::default();
        }
        KNOWN.with(|known| known.get((scope.id, cluster), || Self::of_cluster(scope, cluster)))
    }

    fn of_cluster(scope: &Scope, cluster: usize) -> Option<Rc<[Self]>> {
        let mut probes = Vec::new();
        for &index in &scope.clusters[cluster].constraints {
            let id = ConstraintId(index as u32);
            let bound = &scope.constraints[index];
            if scope.trust == Trust::Tables
                || bound.runner.is_some()
                || bound.reads.iter().any(|read| scope.copies.replaces(read))
            {
                return None;
            }
            let probe = |alias: usize, way| Self {
                tables: bound.reads[alias].leaves.iter().copied().collect(),
                constraint: index,
                way,
            };
            match &bound.form.shape {
                Shape::Dependency(dependency) => probes.push(probe(0, group(scope, bound, (id, dependency)))),
                Shape::ForeignKey(key) => probes.push(probe(0, parents(scope, bound, id, key))),
                _ => probes.extend((0..bound.reads.len()).map(|alias| {
                    let (sql, addresses) = scan::join(scope, bound, is_the_row(scope, bound, alias, alias));
                    probe(alias, Way::Edges(for_a_row(sql), id, addresses))
                })),
            }
        }
        Some(probes.into())
    }

    /// About what it costs where an index serves it, in the planner's units.
    pub(super) fn cost(&self) -> f64 {
        if matches!(self.way, Way::Search(..)) { cost::SEARCH } else { cost::STATEMENT }
    }
}

fn for_a_row(sql: Sql) -> Sql {
    Sql { parameters: vec![Type::OID, Type::TID], ..sql }
}

fn group(
    scope: &Scope,
    bound: &BoundConstraint,
    constraint @ (_, dependency): (ConstraintId, &Dependency),
) -> Way {
    let read = &bound.reads[0];
    let mut terms = Vec::new();
    let layout = SideColumns::new(&[constraint], &mut terms);
    let is_plain = read.leaves == [read.relation.oid]
        && bound.form.condition.is_none()
        && !settings::forces(Path::Statements);
    let names: Option<Vec<&str>> =
        terms.iter().map(|term| term.as_column().map(|(_, name)| name.as_str())).collect();
    let finder = |names: Vec<&str>| Finder::new(&read.relation, read.reader, &names, dependency.left.len());
    if let Some(finder) = names.filter(|_| is_plain).and_then(finder) {
        return Way::Search(finder, layout);
    }
    let source = scope.source_for(read, None);
    let mut list: Vec<String> = terms.iter().map(|term| render(term, 0)).collect();
    let address = source.address_of("t0").select(&mut list);
    let mut conditions = is_the_row(scope, bound, 0, 1);
    conditions.extend(dependency.filters.iter().flat_map(|filter| [render(filter, 0), render(filter, 1)]));
    let guards = dependency.predicate.iter().flat_map(|filter| [render(filter, 0), render(filter, 1)]);
    let guard = Vec::from_iter(guards.map(|guard| format!("({guard}) IS TRUE"))).join(" AND ");
    for (at, (term, ty)) in dependency.left.iter().enumerate() {
        let [one, other] = [0, 1].map(|alias| render(term, alias));
        // Written out like this, an index can serve both halves.
        let both_null = dependency
            .nulls_agree
            .contains(&at)
            .then(|| format!("{} AND {}", is_null(&one), is_null(&other)));
        let agree = Vec::from_iter(ty.equal_sql(&one, &other).into_iter().chain(both_null)).join(" OR ");
        conditions.push(match dependency.left_needs_guard && term.as_column().is_none() {
            true => format!("CASE WHEN {guard} THEN {agree} END"),
            false => agree,
        });
    }
    let from = [0, 1].map(|alias| format!("{} t{alias}", source.from));
    let mut text = select(&list, &from, &conditions);
    if dependency.primary {
        let nulls = Vec::from_iter(dependency.left.iter().map(|(term, _)| is_null(&render(term, 0))));
        let conditions = [is_the_row(scope, bound, 0, 0), vec![nulls.join(" OR ")]].concat();
        text += &format!(" UNION ALL {}", select(&list, &from[..1], &conditions));
    }
    let sql = Sql::new(text);
    Way::Group(for_a_row(sql), address, layout)
}

/// Unlike `IS NULL`, this does not look inside a value that is a row.
fn is_null(sql: &str) -> String {
    format!("({sql}) IS NOT DISTINCT FROM NULL")
}

fn parents(scope: &Scope, bound: &BoundConstraint, id: ConstraintId, key: &ForeignKey) -> Way {
    let [child, parent] = [0, 1].map(|side| scope.source_for(&bound.reads[side], None));
    let mut equalities = Vec::new();
    let mut present = Vec::new();
    for pair in &key.pairs {
        let [own, referenced] = [0, 1].map(|side| render(&pair.columns[side].0, side));
        let collation = pair.ty.collation_suffix();
        present.push(format!("NOT {}", is_null(&own)));
        equalities.extend(match pair.operator {
            Some(operator) => Some(operator_sql(operator, &referenced, &(own + &collation))),
            None => {
                pair.ty.equal_sql(&render(&pair.compared(1), 1), &(render(&pair.compared(0), 0) + &collation))
            }
        });
    }
    let mut list = vec![is_null(&render(&key.pairs[0].columns[1].0, 1))];
    let address = scope.tracks(&bound.reads[1].leaves).then(|| parent.address_of("t1").select(&mut list));
    let from = format!("{} t0 LEFT JOIN {} t1 ON {}", child.from, parent.from, equalities.join(" AND "));
    let mut conditions = is_the_row(scope, bound, 0, 0);
    conditions.push(present.join(if key.match_full { " OR " } else { " AND " }));
    Way::Parents(for_a_row(Sql::new(select(&list, &[from], &conditions))), id, address)
}

/// The conditions that `t<alias>`, which makes the constraint's read number `read`, is the probed row.
fn is_the_row(scope: &Scope, bound: &BoundConstraint, read: usize, alias: usize) -> Vec<String> {
    let address = scope.source_for(&bound.reads[read], None).address_of(&format!("t{alias}"));
    let table = (bound.reads[read].leaves.len() > 1).then(|| format!("{} = $1", address.table_sql()));
    table.into_iter().chain([format!("{} = $2", address.tid)]).collect()
}

/// Runs one cluster's probes, within a budget.
pub(super) struct Prober {
    probes: Rc<[Probe]>,
    plans: Vec<Option<Rc<Plan>>>,
    searches: Vec<Option<IndexSearch>>,
    allowed: f64,
    /// What is left of that.
    budget: f64,
    /// The probes that have been run, or that would find nothing new, with their rows.
    done: HashSet<(usize, Place)>,
    /// The references of the rows that are being explored.
    references: Vec<ProbedReference>,
    scratch: Context,
}

impl Prober {
    pub fn new(budget: f64, probes: Rc<[Probe]>) -> Self {
        Self {
            plans: vec![None; probes.len()],
            searches: probes.iter().map(|_| None).collect(),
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

    pub fn spend(&mut self, cost: f64) {
        self.budget -= cost;
    }

    /// What one row's probes cost, by their plans.
    pub fn planned_cost(&mut self, scope: &Scope) -> f64 {
        let cost = |probe: &Probe| match &probe.way {
            Way::Search(..) => cost::SEARCH + cost::OPENING,
            Way::Group(sql, ..) | Way::Edges(sql, ..) | Way::Parents(sql, ..) => scope.constraints
                [probe.constraint]
                .evaluate(|| sql.prepare(Stores::NONE).general_plan().cost()),
        };
        self.probes.iter().map(cost).sum()
    }

    /// Forgets which rows have been probed.
    pub fn forget(&mut self) {
        self.done = HashSet::new();
    }

    /// Closes its indexes, which the next search opens again.
    pub fn close(&mut self) {
        self.searches.fill_with(|| None);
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
            for (number, probe) in probes.iter().enumerate() {
                if probe.tables.contains(&table) && self.done.insert((number, place)) {
                    let run = || self.run(scope, (number, probe), place, conflicts, ids);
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
        (number, Probe { way, constraint, .. }): (usize, &Probe),
        place: Place,
        conflicts: &mut Conflicts,
        ids: &mut RowIds,
    ) -> bool {
        let Self { plans, searches, budget, done, references, scratch, .. } = self;
        scratch.scratch(|| {
            let plan = match way {
                Way::Search(..) => None,
                Way::Group(sql, ..) | Way::Edges(sql, ..) | Way::Parents(sql, ..) => {
                    Some(&*plans[number].get_or_insert_with(|| sql.prepare(Stores::NONE).general_plan()))
                }
            };
            *budget -= plan.map_or(cost::SEARCH, |plan| plan.cost());
            if *budget < 0.0 {
                return false;
            }
            let mut charge = || {
                *budget -= cost::ROW;
                if *budget < 0.0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            let rows = |receive: &mut dyn FnMut(Row) -> ControlFlow<()>| {
                plan.inspect(|plan| {
                    plan.run(&[scope.table_of(place).into(), place.tid()], Stores::NONE, receive)
                });
            };
            let mut grouper = None;
            let mut add = |layout: &SideColumns, member: Place, row: Row| {
                done.insert((number, member));
                grouper.get_or_insert_with(|| Grouper::new(layout, 0)).push(member, row);
            };
            match way {
                Way::Search(finder, layout) => {
                    let opening = if searches[number].is_none() { cost::OPENING } else { 0.0 };
                    let visit = |tid, row: Row| {
                        add(layout, place.with_tid(tid), row);
                        charge()
                    };
                    if !searches[number].get_or_insert_with(|| finder.open()).group(place.position(), visit) {
                        *budget = -1.0;
                    }
                    *budget -= opening;
                }
                Way::Group(_, address, layout) => rows(&mut |row| {
                    scope.place_in(row, address).into_iter().for_each(|member| add(layout, member, row));
                    charge()
                }),
                Way::Edges(_, id, addresses) => rows(&mut |row| {
                    let places =
                        Vec::from_iter(addresses.iter().filter_map(|address| scope.place_in(row, address)));
                    if scope.constraints[*constraint].admits(&places) {
                        conflicts
                            .add_edge(*id, &Vec::from_iter(places.into_iter().map(|place| ids.id(place))));
                    }
                    charge()
                }),
                Way::Parents(_, id, address) => {
                    let mut parents: Option<Vec<Place>> = None;
                    rows(&mut |row| {
                        let parent = address.as_ref().and_then(|address| scope.place_in(row, address));
                        // The row itself, or a parent that no constraint binds, is there whenever it is needed.
                        if !row[0].is_true() && parent.is_none_or(|parent| parent == place) {
                            parents = None;
                            return ControlFlow::Break(());
                        }
                        parents.get_or_insert_default().extend(parent);
                        charge()
                    });
                    references.extend(parents.map(|parents| ProbedReference {
                        constraint: *id,
                        child: place,
                        parents,
                    }));
                }
            }
            grouper.into_iter().for_each(|grouper| grouper.finish(conflicts, ids, false));
            true
        })
    }
}
