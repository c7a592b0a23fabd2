//! Finding the conflicts around single rows, through the user's indexes.

use std::ops::ControlFlow;
use std::rc::Rc;

use hashbrown::HashSet;

use super::groups::{Grouper, SideColumns};
use super::{Place, RowIds, render, scan, select};
use crate::pg::base::settings::{self, Path};
use crate::pg::run::probe::{Finder, IndexSearch};
use crate::pg::run::statement::Plan;
use crate::pg::run::store::Stores;
use crate::pg::run::trust::Trust;
use crate::pg::{Context, Oid, Row, Sql, Type};
use crate::query::Address;
use crate::query::rule::{Dependency, Shape};
use crate::repair::{Conflicts, ConstraintId};
use crate::scope::{BoundConstraint, Scope};

/// What a probe is charged for each row that it returns, in the planner's units.
const ROW_COST: f64 = 0.5;

/// What a `Finder` is charged for a search, measured against `Cluster::scan_cost`.
const SEARCH_COST: f64 = 0.4;

/// About what the planner charges for a statement that probes through an index.
const STATEMENT_COST: f64 = 15.0;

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
}

impl Probe {
    /// The probes of a cluster, unless some of its rows are read from a copy, which has no index, or
    /// indexes are not trusted.
    pub fn all(scope: &Scope, cluster: usize) -> Option<Rc<[Self]>> {
        let mut probes = Vec::new();
        for &index in &scope.clusters[cluster].constraints {
            let (id, bound) = (ConstraintId(index as u32), &scope.constraints[index]);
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
        if matches!(self.way, Way::Search(..)) { SEARCH_COST } else { STATEMENT_COST }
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
    let (read, mut terms) = (&bound.reads[0], Vec::new());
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
    conditions.extend(
        dependency.left.iter().filter_map(|(term, ty)| ty.equal_sql(&render(term, 0), &render(term, 1))),
    );
    let from = [0, 1].map(|alias| format!("{} t{alias}", source.from));
    let sql = Sql::new(select(&list, &from, &conditions));
    Way::Group(for_a_row(sql), address, layout)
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
    budget: f64,
    /// The probes that have been run, or that would find nothing new, with their rows.
    done: HashSet<(usize, Place)>,
    scratch: Context,
}

impl Prober {
    pub fn new(budget: f64, probes: Rc<[Probe]>) -> Self {
        let open = |probe: &Probe| match &probe.way {
            Way::Search(finder, _) => Some(finder.open()),
            _ => None,
        };
        Self {
            plans: vec![None; probes.len()],
            searches: probes.iter().map(open).collect(),
            budget,
            done: HashSet::new(),
            scratch: Context::default(),
            probes,
        }
    }

    /// Finds all conflicts that are connected to `start`, or returns false when the budget runs out.
    pub fn explore(
        &mut self,
        scope: &Scope,
        start: Place,
        conflicts: &mut Conflicts,
        ids: &mut RowIds,
        count: &mut u64,
    ) -> bool {
        let probes = self.probes.clone();
        let mut next = ids.places.len();
        let mut current = Some(start);
        while let Some(place) = current {
            let table = scope.table_of(place);
            for (number, probe) in probes.iter().enumerate() {
                if probe.tables.contains(&table) && self.done.insert((number, place)) {
                    let run = || self.run(scope, (number, &probe.way), place, conflicts, ids);
                    *count += u64::from(scope.constraints[probe.constraint].evaluate(run));
                    if self.budget < 0.0 {
                        return false;
                    }
                }
            }
            current = ids.places.get(next).copied();
            next += 1;
        }
        true
    }

    /// Runs one probe for one row, and says whether the budget allowed it to start.
    fn run(
        &mut self,
        scope: &Scope,
        (number, way): (usize, &Way),
        place: Place,
        conflicts: &mut Conflicts,
        ids: &mut RowIds,
    ) -> bool {
        let Self { plans, searches, budget, done, scratch, .. } = self;
        scratch.scratch(|| {
            let plan = match way {
                Way::Search(..) => None,
                Way::Group(sql, ..) | Way::Edges(sql, ..) => {
                    Some(&*plans[number].get_or_insert_with(|| sql.prepare(Stores::NONE).general_plan()))
                }
            };
            *budget -= plan.map_or(SEARCH_COST, |plan| plan.cost());
            if *budget < 0.0 {
                return false;
            }
            let mut charge = || {
                *budget -= ROW_COST;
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
                Way::Search(_, layout) => {
                    let visit = |tid, row: Row| {
                        add(layout, place.with_tid(tid), row);
                        charge()
                    };
                    if !searches[number].as_mut().is_some_and(|search| search.group(place.position(), visit))
                    {
                        *budget = -1.0;
                    }
                }
                Way::Group(_, address, layout) => rows(&mut |row| {
                    scope.place_in(row, address).into_iter().for_each(|member| add(layout, member, row));
                    charge()
                }),
                Way::Edges(_, constraint, addresses) => rows(&mut |row| {
                    let places = addresses.iter().filter_map(|address| scope.place_in(row, address));
                    conflicts.add_edge(*constraint, &places.map(|place| ids.id(place)).collect::<Vec<_>>());
                    charge()
                }),
            }
            grouper.into_iter().for_each(|grouper| grouper.finish(conflicts, ids));
            true
        })
    }
}
