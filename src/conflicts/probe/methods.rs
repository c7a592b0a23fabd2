//! The probes of a cluster: for each constraint, how the conflicts of one row are found.

use std::rc::Rc;

use hashbrown::HashSet;

use super::search::GroupSearch;
use super::winner::Contest;
use crate::conflicts::direct::DirectRead;
use crate::conflicts::groups::SideColumns;
use crate::conflicts::{cost, render, scan, select};
use crate::pg::base::cache::Cache;
use crate::pg::base::text;
use crate::pg::run::probe::Finder;
use crate::pg::run::trust::Trust;
use crate::pg::tree::generated::operator_sql;
use crate::pg::{Column, Oid, Sql, Type};
use crate::query::rule::RuleTerm;
use crate::query::shape::{Dependency, ForeignKey, Shape};
use crate::query::{Address, Source, TableOf};
use crate::repair::ConstraintId;
use crate::scope::{BoundConstraint, Purpose, Read, Scope, ScopeId};
use crate::settings::{self, Path};

pub(in crate::conflicts) struct Probes {
    pub(super) list: Vec<Probe>,
    /// In mode `repaired`, for a cluster that is one key.
    pub(super) contest: Option<Rc<Contest>>,
}

/// A way to find the conflicts of one constraint that a row is in.
pub(super) struct Probe {
    /// The tables whose rows it takes.
    pub tables: HashSet<Oid>,
    /// Its position in `Scope::constraints`.
    pub constraint: usize,
    pub method: Method,
}

pub(super) enum Method {
    /// The row's whole group, from a B-tree on plain columns of one table, which stays open.
    Finder(Finder, SideColumns),
    /// The same from any indexes, with the number of terms.
    Search(Rc<GroupSearch>, SideColumns, usize),
    Statement(RowStatement, Returns),
}

/// What the rows of a probe's statement are.
pub(super) enum Returns {
    /// The row's whole group.
    Group(Address<usize>, SideColumns),
    /// The edges in which the row stands for one alias.
    Edges(Vec<Address<usize>>),
    /// If the row needs a parent, each of them, or one line of NULLs for none. The first column says which.
    Parents(Option<Address<usize>>),
}

/// A statement that takes the probed row's table and `tid` as `$1` and `$2`.
pub(super) struct RowStatement {
    pub sql: Sql,
    /// Reads the further parameters, if there are any.
    pub values: Option<Rc<DirectRead>>,
}

/// How a statement gets at the probed row.
struct ProbedRow {
    source: Source,
    parameters: Vec<Type>,
    values: Option<Rc<DirectRead>>,
    is_one_of_many: bool,
}

impl ProbedRow {
    /// Among many tables, the row is passed by its values. A statement would look for its `tid` in each of them, and a
    /// join of that with each of them again takes the planner the square of their number.
    fn of(scope: &Scope, read: &Read) -> Self {
        let is_one_of_many = read.leaves.len() > 1;
        let mut parameters = vec![Type::OID, Type::TID];
        let columns: Vec<&Column> =
            read.relation.columns().filter(|column| read.columns.contains(&column.name)).collect();
        let terms = Vec::from_iter(columns.iter().map(|column| RuleTerm::column((0, column.name.clone()))));
        let Some(values) = is_one_of_many.then(|| DirectRead::of(scope, read, &terms)).flatten() else {
            return Self { source: scope.source_for(read, None), parameters, values: None, is_one_of_many };
        };
        let mut list = vec!["$1 AS tableoid".to_owned(), "$2 AS ctid".to_owned()];
        for Column { name, ty } in columns {
            parameters.push(*ty);
            list.push(format!(
                "${}{} AS {}",
                parameters.len(),
                ty.collation_suffix(),
                text::identifier(name)
            ));
        }
        let address = Address { table: TableOf::Given("tableoid".into()), tid: "ctid".into() };
        let source = Source { from: format!("(SELECT {})", list.join(", ")), address };
        Self { source, parameters, values: Some(values), is_one_of_many }
    }

    /// The conditions that `t<alias>` is the row.
    fn conditions(&self, alias: usize) -> Vec<String> {
        if self.values.is_some() {
            return Vec::new();
        }
        let address = self.source.address_of(&format!("t{alias}"));
        let table = self.is_one_of_many.then(|| format!("{} = $1", address.table_sql()));
        table.into_iter().chain([format!("{} = $2", address.tid)]).collect()
    }

    fn statement(self, sql: Sql) -> RowStatement {
        RowStatement { sql: Sql { parameters: self.parameters, ..sql }, values: self.values }
    }
}

impl Probes {
    /// Those of a cluster, unless some of its rows are read from a copy, which has no index, or indexes are not trusted.
    pub fn of(scope: &Scope, cluster: usize) -> Option<Rc<Self>> {
        thread_local! {
            static KNOWN: Cache<(ScopeId, usize), Option<Rc<Probes>>> = Cache::default();
        }
        let revive = |probes: &Option<Rc<Self>>| probes.as_ref().is_none_or(|probes| probes.revive());
        KNOWN
            .with(|known| known.fetch((scope.id, cluster), revive, || Self::new(scope, cluster).map(Rc::new)))
    }

    fn new(scope: &Scope, cluster: usize) -> Option<Self> {
        let mut list = Vec::new();
        for &constraint in &scope.clusters[cluster].constraints {
            let bound = &scope.constraints[constraint];
            if scope.trust == Trust::Tables
                || bound.runner.is_some()
                || bound.reads.iter().any(|read| scope.copies.replaces(read))
            {
                return None;
            }
            let id = ConstraintId(constraint as u32);
            let methods = bound.evaluate(|| match &bound.form.shape {
                Shape::Dependency(dependency) => vec![group(scope, bound, id, dependency)],
                Shape::ForeignKey(key) => vec![parents(scope, bound, key)],
                _ => (0..bound.reads.len()).map(|alias| edges(scope, bound, alias)).collect(),
            });
            for (method, read) in methods.into_iter().zip(&bound.reads) {
                list.push(Probe { tables: read.leaves.iter().copied().collect(), constraint, method });
            }
        }
        let contest = if scope.purpose == Purpose::Repaired { Contest::of(scope, cluster) } else { None };
        Some(Self { list, contest })
    }

    fn revive(&self) -> bool {
        let revive = |probe: &Probe| match &probe.method {
            Method::Search(search, ..) => search.revive(),
            Method::Finder(..) | Method::Statement(..) => true,
        };
        self.list.iter().all(revive) && self.contest.as_ref().is_none_or(|contest| contest.search.revive())
    }

    /// About what they cost for one row where indexes serve them.
    pub fn cost(&self) -> f64 {
        let cost = |probe: &Probe| match &probe.method {
            Method::Finder(..) => cost::SEARCH,
            Method::Search(search, ..) => search.cost(),
            Method::Statement(..) => cost::STATEMENT,
        };
        self.list.iter().map(cost).sum()
    }
}

fn group(scope: &Scope, bound: &BoundConstraint, id: ConstraintId, dependency: &Dependency) -> Method {
    let read = &bound.reads[0];
    let mut terms = Vec::new();
    let layout = SideColumns::new(&[(id, dependency)], &mut terms);
    let is_plain = read.leaves == [read.relation.oid]
        && bound.form.condition.is_none()
        && !settings::forces(Path::Statements);
    let names: Option<Vec<&str>> =
        terms.iter().map(|term| term.as_column().map(|(_, name)| name.as_str())).collect();
    let finder = |names: Vec<&str>| Finder::new(&read.relation, read.reader, &names, dependency.left.len());
    if let Some(finder) = names.filter(|_| is_plain).and_then(finder) {
        return Method::Finder(finder, layout);
    }
    if let Some(search) = GroupSearch::new(scope, read, dependency, &terms) {
        return Method::Search(search, layout, terms.len());
    }
    let source = scope.source_for(read, None);
    let own = ProbedRow::of(scope, read);
    let mut list: Vec<String> = terms.iter().map(|term| render(term, 0)).collect();
    let mut own_list = list.clone();
    let address = source.address_of("t0").select(&mut list);
    let from = [format!("{} t0", source.from), format!("{} t1", own.source.from)];
    let mut text = select(&list, &from, &[own.conditions(1), same_group(dependency)].concat());
    if dependency.primary {
        own.source.address_of("t0").select(&mut own_list);
        let nulls = Vec::from_iter(dependency.left.iter().map(|(term, _)| is_null(&render(term, 0))));
        let conditions = [own.conditions(0), vec![nulls.join(" OR ")]].concat();
        text +=
            &format!(" UNION ALL {}", select(&own_list, &[format!("{} t0", own.source.from)], &conditions));
    }
    Method::Statement(own.statement(Sql::new(text)), Returns::Group(address, layout))
}

/// The conditions that `t0` and `t1` are in one group.
fn same_group(dependency: &Dependency) -> Vec<String> {
    let on_both = |filter: &RuleTerm| [render(filter, 0), render(filter, 1)];
    let mut conditions: Vec<String> = dependency.filters.iter().flat_map(on_both).collect();
    let guards = dependency.predicate.iter().flat_map(on_both);
    let guard = Vec::from_iter(guards.map(|guard| format!("({guard}) IS TRUE"))).join(" AND ");
    for (at, (term, ty)) in dependency.left.iter().enumerate() {
        let [one, other] = on_both(term);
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
    conditions
}

/// Unlike `IS NULL`, this does not look inside a value that is a row.
fn is_null(sql: &str) -> String {
    format!("({sql}) IS NOT DISTINCT FROM NULL")
}

fn edges(scope: &Scope, bound: &BoundConstraint, alias: usize) -> Method {
    let own = ProbedRow::of(scope, &bound.reads[alias]);
    let given = scan::GivenRow { alias, source: &own.source, conditions: own.conditions(alias) };
    let (sql, addresses) = scan::join(scope, bound, Some(given));
    Method::Statement(own.statement(sql), Returns::Edges(addresses))
}

fn parents(scope: &Scope, bound: &BoundConstraint, key: &ForeignKey) -> Method {
    let child = ProbedRow::of(scope, &bound.reads[0]);
    let parent = scope.source_for(&bound.reads[1], None);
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
    let from =
        format!("{} t0 LEFT JOIN {} t1 ON {}", child.source.from, parent.from, equalities.join(" AND "));
    let mut conditions = child.conditions(0);
    conditions.push(present.join(if key.match_full { " OR " } else { " AND " }));
    Method::Statement(
        child.statement(Sql::new(select(&list, &[from], &conditions))),
        Returns::Parents(address),
    )
}
