//! Finding all conflicts of a cluster.

use super::groups::{Grouper, SideColumns};
use super::{RowIds, render, select, sweep};
use crate::pg::base::watch;
use crate::pg::run::store::Stores;
use crate::pg::schema::relation;
use crate::pg::{Row, Sql};
use crate::query::Address;
use crate::query::rule::{Dependency, Shape};
use crate::repair::{Conflicts, ConstraintId};
use crate::scope::{BoundConstraint, Scope};

/// The most columns that one scan for several constraints returns.
const MAX_WIDTH: usize = 1000;

pub(super) fn cluster(scope: &Scope, number: usize, stores: &Stores, ids: &mut RowIds) -> Conflicts {
    let mut conflicts = Conflicts::default();
    let mut shared: Vec<(&BoundConstraint, Vec<(ConstraintId, &Dependency)>)> = Vec::new();
    for &index in &scope.clusters[number].constraints {
        let (id, bound) = (ConstraintId(index as u32), &scope.constraints[index]);
        match &bound.form.shape {
            Shape::Dependency(dependency) => {
                let width = |dependency: &Dependency| {
                    dependency.left.len() + dependency.right.as_ref().map_or(0, Vec::len)
                };
                let fits = |(other, members): &&mut (&BoundConstraint, Vec<(ConstraintId, &Dependency)>)| {
                    [bound, other].iter().all(|bound| bound.form.condition.is_none())
                        && other.constraint.relations == bound.constraint.relations
                        && members.iter().map(|(_, member)| width(member)).sum::<usize>() + width(dependency)
                            <= MAX_WIDTH
                };
                match shared.iter_mut().find(fits) {
                    Some((_, members)) => members.push((id, dependency)),
                    None => shared.push((bound, vec![(id, dependency)])),
                }
            }
            Shape::Inequalities(shape) => bound.evaluate(|| {
                sweep::edges(scope, bound, shape, stores, |pair| {
                    conflicts.add_edge(id, &pair.map(|place| ids.id(place)))
                });
            }),
            Shape::General => {
                let (sql, addresses) = join(scope, bound, Vec::new());
                let mut edge = Vec::new();
                bound.evaluate(|| {
                    sql.scan(&[], stores, |row| {
                        edge.clear();
                        edge.extend(
                            addresses
                                .iter()
                                .filter_map(|address| scope.place_in(row, address))
                                .map(|place| ids.id(place)),
                        );
                        conflicts.add_edge(id, &edge);
                    });
                });
            }
        }
    }
    for (bound, members) in shared {
        let groupers = bound.evaluate(|| groups(scope, bound, &members, stores));
        groupers.into_iter().for_each(|grouper| grouper.finish(&mut conflicts, ids));
    }
    conflicts
}

/// The statement that lists a denial's edges that meet further `conditions`, and where it has each row.
pub(super) fn join(
    scope: &Scope,
    bound: &BoundConstraint,
    mut conditions: Vec<String>,
) -> (Sql, Vec<Address<usize>>) {
    let (mut list, mut from, mut addresses) = (Vec::new(), Vec::new(), Vec::new());
    for (alias, read) in bound.reads.iter().enumerate() {
        let source = scope.source_for(read, bound.runner);
        addresses.push(source.address_of(&format!("t{alias}")).select(&mut list));
        from.push(format!("{} t{alias}", source.from));
    }
    conditions.extend(bound.form.condition.iter().map(|condition| render(&condition.term, 0)));
    (Sql::new(select(&list, &from, &conditions)), addresses)
}

/// Groups the relation of `bound` for all `constraints` in one scan.
fn groups(
    scope: &Scope,
    bound: &BoundConstraint,
    constraints: &[(ConstraintId, &Dependency)],
    stores: &Stores,
) -> Vec<Grouper> {
    let mut sides: Vec<Vec<(ConstraintId, &Dependency)>> = Vec::new();
    for &constraint in constraints {
        match sides.iter_mut().find(|side| side[0].1.left == constraint.1.left) {
            Some(side) => side.push(constraint),
            None => sides.push(vec![constraint]),
        }
    }
    let mut terms = Vec::new();
    let rows: f64 = bound.reads[0].leaves.iter().map(|&leaf| relation::estimated_rows(leaf)).sum();
    let room = (1.05 * rows).min(watch::headroom() as f64 / 64.0 / sides.len() as f64) as usize;
    let mut groupers: Vec<Grouper> =
        sides.iter().map(|side| Grouper::new(&SideColumns::new(side, &mut terms), room)).collect();
    let mut push = |place, row: Row| groupers.iter_mut().for_each(|grouper| grouper.push(place, row));
    let source = scope.source_for(&bound.reads[0], bound.runner);
    let mut list: Vec<String> = terms.iter().map(|term| render(term, 0)).collect();
    let address = source.address_of("t0").select(&mut list);
    let filters: Vec<String> = constraints[0].1.filters.iter().map(|filter| render(filter, 0)).collect();
    let text = select(&list, &[format!("{} t0", source.from)], &filters);
    Sql::new(text).scan(&[], stores, |row| {
        scope.place_in(row, &address).into_iter().for_each(|place| push(place, row));
    });
    groupers
}
