//! Edges of a denial that only compares two rows' values, found by sorting instead of pairing.
//!
//! Each compared value is replaced by its rank. Within the rows that agree on the equalities, two of
//! the inequalities then ask for the pairs of points of which one dominates the other.

use super::WATCH;
use super::{Place, render, select};
use crate::pg::base::watch;
use crate::pg::datum::keys::{Keys, RowSet};
use crate::pg::datum::sort;
use crate::pg::run::store::Stores;
use crate::pg::{Sql, Test, Type};
use crate::query::rule::Inequalities;
use crate::repair::Lists;
use crate::repair::dominated_pairs;
use crate::scope::{BoundConstraint, Scope};

/// The rows of one alias.
#[derive(Default)]
struct Side {
    places: Vec<Place>,
    partitions: Vec<u32>,
    /// Row by row, the number of its value for each inequality.
    values: Vec<u32>,
}

fn holds(test: Test, left: u32, right: u32) -> bool {
    match test {
        Test::Less => left < right,
        Test::AtMost => left <= right,
        Test::Equal => left == right,
        Test::AtLeast => left >= right,
        Test::Greater => left > right,
        Test::Unequal => left != right,
    }
}

/// A coordinate such that the test holds exactly when the first alias's is below the second one's.
fn coordinate(test: Test, alias: usize, rank: u32) -> i64 {
    let direction = if matches!(test, Test::Less | Test::AtMost) { 2 } else { -2 };
    direction * i64::from(rank) + i64::from(alias == 1 && matches!(test, Test::AtMost | Test::AtLeast))
}

pub(super) fn edges(
    scope: &Scope,
    bound: &BoundConstraint,
    shape: &Inequalities,
    stores: &Stores,
    mut found: impl FnMut([Place; 2]),
) {
    let (equal, mut other): (Vec<_>, Vec<_>) =
        shape.tests.iter().partition(|(test, ..)| *test == Test::Equal);
    other.sort_by_key(|(test, ..)| *test == Test::Unequal);
    let mut partitions = Keys::by_equality(&equal.iter().map(|&&(_, ty, _)| ty).collect::<Vec<Type>>());
    let mut values: Vec<RowSet> = other.iter().map(|&&(_, ty, _)| RowSet::by_equality(&[ty])).collect();
    let sides = [0, 1].map(|alias| {
        let source = scope.source_for(&bound.reads[alias], bound.runner);
        let mut list: Vec<String> =
            equal.iter().chain(&other).map(|(_, _, terms)| render(&terms[alias], 0)).collect();
        let address = source.address_of("t0").select(&mut list);
        let filters: Vec<String> = shape.filters[alias].iter().map(|filter| render(filter, 0)).collect();
        let sql = Sql::new(select(&list, &[format!("{} t0", source.from)], &filters));
        let mut side = Side::default();
        sql.scan(&[], stores, |row| {
            if let Some(place) = scope.place_in(row, &address).filter(|_| !row.has_null()) {
                side.places.push(place);
                side.partitions.push(partitions.intern(row).0);
                side.values.extend(
                    (equal.len()..).zip(&mut values).map(|(at, set)| set.intern(row.slice(at..at + 1)).0),
                );
            }
        });
        side
    });
    let ranks: Vec<Vec<u32>> =
        values.iter().zip(&other).map(|(set, &&(_, ty, _))| sort::ranks(set, ty)).collect();
    let rank = |alias: usize, row: u32, test: usize| {
        ranks[test][sides[alias].values[row as usize * other.len() + test] as usize]
    };

    // `<>` is `<` or `>`, and a missing second inequality is always true.
    let cases = |index: usize| match other.get(index) {
        Some((Test::Unequal, ..)) => vec![Some(Test::Less), Some(Test::Greater)],
        found => vec![found.map(|&&(test, ..)| test)],
    };
    let pairs_of_cases: Vec<[Option<Test>; 2]> = cases(0)
        .into_iter()
        .flat_map(|first| cases(1).into_iter().map(move |second| [first, second]))
        .collect();
    let buckets = sides.each_ref().map(|side| {
        Lists::bucket(partitions.count(), side.partitions.iter().map(|&at| at as usize).zip(0u32..), WATCH)
    });
    for partition in 0..partitions.count() {
        watch::check();
        let rows = buckets.each_ref().map(|buckets| &buckets[partition]);
        for tests in pairs_of_cases.iter().filter(|_| rows.iter().all(|rows| !rows.is_empty())) {
            let [left, right] = [0, 1].map(|alias| {
                let along = |row, axis: usize| {
                    tests[axis].map_or(alias as i64, |test| coordinate(test, alias, rank(alias, row, axis)))
                };
                rows[alias].iter().map(|&row| (along(row, 0), along(row, 1))).collect::<Vec<_>>()
            });
            dominated_pairs(&left, &right, WATCH, |first, second| {
                let (first, second) = (rows[0][first], rows[1][second]);
                if (2..other.len())
                    .all(|test| holds(other[test].0, rank(0, first, test), rank(1, second, test)))
                {
                    found([sides[0].places[first as usize], sides[1].places[second as usize]]);
                }
            });
        }
    }
}
