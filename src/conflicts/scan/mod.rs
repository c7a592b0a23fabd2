//! Finding all conflicts of a cluster.

mod crowds;
mod sweep;
pub(super) mod tracked;
pub mod workers;

use std::ops::Range;

use sweep::Found;
use workers::GroupScan;

use super::groups::{Grouper, SideColumns};
use super::references::{self, Matcher};
use super::{RowIds, render, select};
use crate::pg::base::watch;
use crate::pg::datum::store::Stores;
use crate::pg::schema::relation;
use crate::pg::{Row, Sql};
use crate::query::rule::RuleTerm;
use crate::query::shape::{Dependency, ForeignKey, Shape};
use crate::query::{Address, Source};
use crate::repair::{Conflicts, ConstraintId};
use crate::scope::{BoundConstraint, Read, Scope};

/// The most columns that one scan for several constraints returns.
const MAX_WIDTH: usize = 1000;

/// One pass over a relation, for all the constraints that only read its columns, or for one with a condition.
struct SharedScan<'a> {
    /// The first of those constraints.
    bound: &'a BoundConstraint,
    read: &'a Read,
    width: usize,
    dependencies: Vec<(ConstraintId, &'a Dependency)>,
    /// Each foreign key with the number of its matcher, and 0 for its children or 1 for its parents.
    keys: Vec<(&'a ForeignKey, usize, usize)>,
}

/// The scan that can give `width` more columns for one alias of a constraint.
fn scan_for<'s, 'a>(
    scans: &'s mut Vec<SharedScan<'a>>,
    (bound, alias): (&'a BoundConstraint, usize),
    width: usize,
) -> &'s mut SharedScan<'a> {
    let read = &bound.reads[alias];
    let fits = |scan: &SharedScan| {
        [bound, scan.bound].iter().all(|bound| bound.form.condition.is_none())
            && (scan.read.relation.oid, scan.read.reader, &scan.read.leaves)
                == (read.relation.oid, read.reader, &read.leaves)
            && scan.width + width <= MAX_WIDTH
    };
    let at = scans.iter().position(fits).unwrap_or_else(|| {
        scans.push(SharedScan { bound, read, width: 0, dependencies: Vec::new(), keys: Vec::new() });
        scans.len() - 1
    });
    scans[at].width += width;
    &mut scans[at]
}

/// Adds the conflicts of these of a cluster's constraints to those of the others. With `shows_groups`, the groups are
/// whole, as users are shown them.
pub(super) fn add(
    scope: &Scope,
    constraints: &[usize],
    stores: &Stores,
    mut conflicts: Conflicts,
    ids: &mut RowIds,
    shows_groups: bool,
) -> Conflicts {
    let mut scans = Vec::new();
    let mut matchers = Vec::new();
    let mut edge = Vec::new();
    for &index in constraints {
        let id = ConstraintId(index as u32);
        let bound = &scope.constraints[index];
        let mut add = |found: Found| match found {
            Found::Edge(places) => {
                edge.clear();
                edge.extend(places.iter().map(|&place| ids.id(place)));
                conflicts.add_edge(id, &edge);
            }
            Found::Group(members) => {
                conflicts.add_group(
                    id,
                    &Vec::from_iter(members.iter().map(|&(place, class)| (ids.id(place), class))),
                );
            }
        };
        match &bound.form.shape {
            Shape::Dependency(dependency) => {
                let width = dependency.left.len() + dependency.right.as_ref().map_or(0, Vec::len);
                scan_for(&mut scans, (bound, 0), width).dependencies.push((id, dependency));
            }
            Shape::ForeignKey(key) => {
                for side in 0..2 {
                    scan_for(&mut scans, (bound, side), key.pairs.len()).keys.push((
                        key,
                        matchers.len(),
                        side,
                    ));
                }
                matchers.push(Matcher::new(id, key));
            }
            Shape::Inequalities(shape) => bound.evaluate(|| sweep::edges(scope, bound, shape, stores, add)),
            Shape::General(_) => {
                let ((sql, addresses), mut places) = (join(scope, bound, None), Vec::new());
                bound.evaluate(|| {
                    sql.scan(&[], stores, |row| {
                        places.clear();
                        places.extend(addresses.iter().filter_map(|address| scope.place_in(row, address)));
                        if bound.admits(&places) {
                            add(Found::Edge(&places));
                        }
                    });
                });
            }
        }
    }
    for scan in scans {
        let groupers = scan.bound.evaluate(|| scan.run(scope, stores, &mut matchers));
        groupers.into_iter().for_each(|grouper| grouper.finish(&mut conflicts, ids, shows_groups));
    }
    references::link(scope, matchers, &mut conflicts, ids);
    conflicts
}

/// One row that stands for an alias: where it is read from, and the conditions that pick it.
pub(super) struct GivenRow<'a> {
    pub alias: usize,
    pub source: &'a Source,
    pub conditions: Vec<String>,
}

/// The statement that lists a denial's edges, or those with a `given` row, and where it has each row. It also
/// lists those that the constraint does not admit.
pub(super) fn join(
    scope: &Scope,
    bound: &BoundConstraint,
    given: Option<GivenRow>,
) -> (Sql, Vec<Address<usize>>) {
    let mut list = Vec::new();
    let mut from = Vec::new();
    let mut addresses = Vec::new();
    for (alias, read) in bound.reads.iter().enumerate() {
        let source = match &given {
            Some(given) if given.alias == alias => given.source.clone(),
            _ => scope.source_for(read, bound.runner),
        };
        addresses.push(source.address_of(&format!("t{alias}")).select(&mut list));
        from.push(format!("{} t{alias}", source.from));
    }
    let joins_all_rows = given.is_none();
    let mut conditions = given.map_or(Vec::new(), |given| given.conditions);
    for conjunct in &bound.form.conjuncts {
        let is_hashed = joins_all_rows && conjunct.is_join_key;
        conditions.push(render(if is_hashed { &conjunct.written } else { &conjunct.guarded }, 0));
    }
    if let Shape::General(implied) = &bound.form.shape {
        conditions.extend(implied.iter().map(|term| render(term, 0)));
    }
    (Sql::new(select(&list, &from, &conditions)), addresses)
}

impl SharedScan<'_> {
    /// Hands the rows to the matchers, and to a grouper for each left side.
    fn run(&self, scope: &Scope, stores: &Stores, matchers: &mut [Matcher]) -> Vec<Grouper> {
        let mut sides: Vec<Vec<(ConstraintId, &Dependency)>> = Vec::new();
        for &constraint in &self.dependencies {
            match sides.iter_mut().find(|side| side[0].1.left == constraint.1.left) {
                Some(side) => side.push(constraint),
                None => sides.push(vec![constraint]),
            }
        }
        let mut terms: Vec<RuleTerm> = Vec::new();
        let rows: f64 = self.read.leaves.iter().map(|&leaf| relation::estimated_rows(leaf)).sum();
        let room = (1.05 * rows).min(watch::headroom() as f64 / 64.0 / sides.len() as f64) as usize;
        let sides: Vec<SideColumns> = sides.iter().map(|side| SideColumns::new(side, &mut terms)).collect();
        let empty = || sides.iter().map(|side| Grouper::new(side, room)).collect::<Vec<_>>();
        let mut keys: Vec<(usize, usize, Range<usize>)> = Vec::new();
        for &(key, matcher, side) in &self.keys {
            keys.push((matcher, side, terms.len()..terms.len() + key.pairs.len()));
            terms.extend(key.pairs.iter().map(|pair| pair.compared(side)));
        }
        let source = scope.source_for(self.read, self.bound.runner);
        let mut list: Vec<String> = terms.iter().map(|term| render(term, 0)).collect();
        let filters = self.dependencies.first().into_iter().flat_map(|(_, dependency)| &dependency.filters);
        let filters: Vec<String> = filters.map(|filter| render(filter, 0)).collect();
        let statement = |list: &[String]| select(list, &[format!("{} t0", source.from)], &filters);
        let address = source.address_of("t0");
        let shared = GroupScan { sides: &sides, columns: &list, address: &address, statement: &statement };
        if keys.is_empty()
            && stores.is_empty()
            && let Some(groupers) = shared.run(scope, self.read, rows, empty)
        {
            return groupers;
        }
        let address = scope.tracks(&self.read.leaves).then(|| address.select(&mut list));
        let mut groupers = empty();
        Sql::new(statement(&list)).scan(&[], stores, |row: Row| {
            let place = address.as_ref().and_then(|address| scope.place_in(row, address));
            if let Some(place) = place {
                groupers.iter_mut().for_each(|grouper| grouper.push(place, row));
            }
            for (matcher, side, columns) in &keys {
                matchers[*matcher].push(*side, place, &row[columns.clone()]);
            }
        });
        groupers
    }
}
