//! Edges of a denial that compares two rows' values, found by sorting instead of pairing.
//!
//! Each compared value is replaced by a number in the same order, and an overlap becomes two inequalities
//! between the ends. Within the rows that agree on the equalities, two of the inequalities then ask for the
//! pairs of points of which one dominates the other.

use super::crowds::{Block, Crowd};
use crate::conflicts::{Place, WATCH, render, select};
use crate::pg::base::watch;
use crate::pg::datum::convert::RangeReader;
use crate::pg::datum::keys::{Keys, RowSet};
use crate::pg::datum::sort;
use crate::pg::datum::store::Stores;
use crate::pg::{Context, Row, Sql, Test, Type, Value};
use crate::query::shape::{Inequalities, PairTest, PairTestKind};
use crate::repair::{Lists, dominated_pairs};
use crate::scope::{BoundConstraint, Scope};
use crate::settings::{self, Path};

/// Overlapping rows are made into groups where each is in more pairs than this, on average.
const CROWDED: usize = 8;

/// What a sweep finds.
pub(super) enum Found<'a> {
    Edge(&'a [Place]),
    /// Rows with their classes. Each two of different classes are an edge.
    Group(&'a [(Place, u32)]),
}

/// The most pairs that one statement checks against the whole condition.
const BATCH: usize = 50_000;

/// A value's place in its order, times [`STEP`], plus a little for an open end of a range.
type Point = i128;

/// Leaves room for the points just before and just after a value.
const STEP: Point = 4;

/// Beyond every value. NULL is the negative of it.
const ENDLESS: Point = 1 << 100;

/// Turns the operands of one test into points.
struct Scale<'a> {
    test: &'a PairTest,
    /// Unless the type's values are numbers already, those that have been met. Until `rank`, a point
    /// holds a value's number here.
    values: Option<RowSet>,
    ranges: RangeReader,
}

impl Scale<'_> {
    fn point(&mut self, value: &Value) -> Option<Point> {
        let number = match &mut self.values {
            _ if value.is_null() => return None,
            Some(values) => values.intern(std::slice::from_ref(value)).0.into(),
            None => value.count()?,
        };
        Some(STEP * Point::from(number))
    }

    /// A row's lower and upper point, which differ only for an overlap. `None` if it passes with no row.
    fn points(&mut self, operands: Row) -> Option<[Point; 2]> {
        Some(match self.test.kind {
            PairTestKind::Ranges => {
                let [lower, upper] = self.ranges.ends(&operands[0])?;
                [
                    self.point(&lower.value).map_or(-ENDLESS, |point| point + Point::from(!lower.inclusive)),
                    self.point(&upper.value).map_or(ENDLESS, |point| point - Point::from(!upper.inclusive)),
                ]
            }
            // A period lacks its later end, unless it is an instant. With one end NULL, it overlaps only
            // the periods that have the other end strictly inside.
            PairTestKind::Periods => match [0, 1].map(|end| self.point(&operands[end])) {
                [Some(one), Some(other)] => [one.min(other), one.max(other) - Point::from(one != other)],
                [one, other] => one.or(other).map(|only| [only, only - 1])?,
            },
            PairTestKind::Different => [self.point(&operands[0]).unwrap_or(-ENDLESS); 2],
            PairTestKind::Strict(_) | PairTestKind::Same => [self.point(&operands[0])?; 2],
        })
    }

    /// Replaces the numbers of values by their ranks.
    fn rank<'p>(&self, points: impl Iterator<Item = &'p mut Point>) {
        let Some(ranks) = self.values.as_ref().map(|values| sort::ranks(values, self.test.ty)) else {
            return;
        };
        for point in points.filter(|point| point.abs() != ENDLESS) {
            let number = (*point + 1) / STEP;
            *point += STEP * (Point::from(ranks[number as usize]) - number);
        }
    }
}

/// An inequality between a point of the first alias's row and one of the second's.
#[derive(Clone, Copy)]
struct Axis {
    test: Test,
    scale: usize,
    /// For each alias, 0 for the lower point and 1 for the upper one.
    ends: [usize; 2],
}

/// The inequalities of these tests, the most selective first.
fn axes(scales: &[Scale]) -> Vec<Axis> {
    let mut axes = Vec::new();
    for (scale, kind) in scales.iter().map(|scale| scale.test.kind).enumerate() {
        let axis = |test, ends| Axis { test, scale, ends };
        axes.extend(match kind {
            PairTestKind::Strict(test) => vec![axis(test, [0, 0])],
            PairTestKind::Different => vec![axis(Test::Unequal, [0, 0])],
            _ => vec![axis(Test::AtMost, [0, 1]), axis(Test::AtLeast, [1, 0])],
        });
    }
    axes.sort_by_key(|axis| (axis.ends == [0, 0], axis.test == Test::Unequal));
    axes
}

/// A coordinate such that the test holds exactly when the first alias's is below the second one's.
fn coordinate(test: Test, alias: usize, point: Point) -> Point {
    let direction = if matches!(test, Test::Less | Test::AtMost) { 2 } else { -2 };
    direction * point + Point::from(alias == 1 && matches!(test, Test::AtMost | Test::AtLeast))
}

#[derive(Default)]
struct AliasRows {
    places: Vec<Place>,
    partitions: Vec<u32>,
    /// Row by row, its points on each scale.
    points: Vec<[Point; 2]>,
}

struct Sweep<'a> {
    equalities: Vec<&'a PairTest>,
    partitions: Keys,
    scales: Vec<Scale<'a>>,
    /// One for each alias, or one for both.
    sides: Vec<AliasRows>,
    /// Whether each pair that passes the tests is an edge, so that a group may stand for many.
    may_group: bool,
}

impl<'a> Sweep<'a> {
    fn read(scope: &Scope, bound: &BoundConstraint, shape: &'a Inequalities, stores: &Stores) -> Self {
        let (equalities, others): (Vec<_>, Vec<_>) = shape.tests.iter().partition(|test| test.is_equality());
        let scale = |test: &'a PairTest| Scale {
            test,
            values: (!test.ty.is_counted()).then(|| RowSet::by_equality(&[test.ty])),
            ranges: RangeReader::default(),
        };
        let mut sweep = Self {
            partitions: Keys::by_equality(&equalities.iter().map(|test| test.ty).collect::<Vec<Type>>()),
            equalities,
            scales: others.into_iter().map(scale).collect(),
            sides: Vec::new(),
            may_group: !shape.has_more,
        };
        let is_symmetric = shape.is_symmetric() && bound.reads[0].relation.oid == bound.reads[1].relation.oid;
        for alias in 0..if is_symmetric { 1 } else { 2 } {
            let source = scope.source_for(&bound.reads[alias], bound.runner);
            let tests = sweep.equalities.iter().copied().chain(sweep.scales.iter().map(|scale| scale.test));
            let mut list: Vec<String> =
                tests.flat_map(|test| &test.terms[alias]).map(|term| render(term, 0)).collect();
            let address = source.address_of("t0").select(&mut list);
            let filters: Vec<String> = shape.filters[alias].iter().map(|filter| render(filter, 0)).collect();
            let mut side = AliasRows::default();
            Sql::new(select(&list, &[format!("{} t0", source.from)], &filters)).scan(&[], stores, |row| {
                scope.place_in(row, &address).into_iter().for_each(|place| sweep.push(&mut side, place, row));
            });
            sweep.sides.push(side);
        }
        let width = sweep.scales.len();
        for (position, scale) in sweep.scales.iter().enumerate() {
            let points =
                sweep.sides.iter_mut().flat_map(|side| side.points.iter_mut().skip(position).step_by(width));
            scale.rank(points.flatten());
        }
        sweep
    }

    fn push(&mut self, side: &mut AliasRows, place: Place, row: Row) {
        let fails = |(at, test): (usize, &&PairTest)| test.kind != PairTestKind::Same && row[at].is_null();
        if self.equalities.iter().enumerate().any(fails) {
            return;
        }
        let start = side.points.len();
        let mut column = self.equalities.len();
        for scale in &mut self.scales {
            let operands = &row[column..column + scale.test.terms[0].len()];
            column += operands.len();
            let Some(points) = scale.points(operands) else { return side.points.truncate(start) };
            side.points.push(points);
        }
        side.places.push(place);
        side.partitions.push(self.partitions.intern(row).0);
    }

    /// Calls `found` with each pair of rows that passes the tests, a row with itself included.
    fn pairs(&self, mut found: impl FnMut(Found)) {
        let axes = axes(&self.scales);
        let sides = [&self.sides[0], &self.sides[self.sides.len() - 1]];
        let point = |alias: usize, row: u32, axis: &Axis| {
            sides[alias].points[row as usize * self.scales.len() + axis.scale][axis.ends[alias]]
        };
        // `<>` is `<` or `>`, and a missing second inequality is always true.
        let cases = |index: usize| match axes.get(index) {
            Some(&axis) if axis.test == Test::Unequal => {
                [Test::Less, Test::Greater].map(|test| Some(Axis { test, ..axis })).to_vec()
            }
            other => vec![other.copied()],
        };
        let planes: Vec<[Option<Axis>; 2]> =
            cases(0).into_iter().flat_map(|x| cases(1).into_iter().map(move |y| [x, y])).collect();
        let buckets = sides.map(|side| {
            Lists::bucket(
                self.partitions.count(),
                side.partitions.iter().map(|&at| at as usize).zip(0u32..),
                WATCH,
            )
        });
        let offer = |first: u32, second: u32, open: &[Axis], found: &mut dyn FnMut(Found)| {
            if open.iter().all(|axis| axis.test.accepts(point(0, first, axis).cmp(&point(1, second, axis)))) {
                found(Found::Edge(&[sides[0].places[first as usize], sides[1].places[second as usize]]));
            }
        };
        let crowded = if settings::forces(Path::Scan) { 0 } else { CROWDED };
        let overlap =
            axes.first().filter(|axis| axis.ends != [0, 0] && self.sides.len() == 1).map(|axis| axis.scale);
        let mut intervals = Vec::new();
        for partition in 0..self.partitions.count() {
            watch::check();
            let rows = buckets.each_ref().map(|buckets| &buckets[partition]);
            if let Some(scale) = overlap {
                let ends = |&row: &u32| (sides[0].points[row as usize * self.scales.len() + scale], row);
                intervals.clear();
                intervals.extend(rows[0].iter().map(ends));
                WATCH.sort_by_key(&mut intervals, |([lower, _], _)| *lower);
                let offer = |first, second, found: &mut dyn FnMut(Found)| offer(first, second, &axes, found);
                match self.crowd(&intervals, crowded) {
                    Some(crowd) => self.groups(&crowd, &intervals, &axes[2..], offer, &mut found),
                    None => overlapping(&intervals, |first, second| offer(first, second, &mut found)),
                }
                continue;
            }
            for plane in planes.iter().filter(|_| rows.iter().all(|rows| !rows.is_empty())) {
                let [left, right] = [0, 1].map(|alias| {
                    let along = |row, axis: &Option<Axis>| {
                        axis.map_or(alias as Point, |axis| {
                            coordinate(axis.test, alias, point(alias, row, &axis))
                        })
                    };
                    rows[alias]
                        .iter()
                        .map(|&row| (along(row, &plane[0]), along(row, &plane[1])))
                        .collect::<Vec<_>>()
                });
                dominated_pairs(&left, &right, WATCH, |first, second| {
                    offer(rows[0][first], rows[1][second], axes.get(2..).unwrap_or_default(), &mut found);
                });
            }
        }
    }

    /// The sorted `intervals`, if each overlaps more than `crowded` others on average.
    fn crowd(&self, intervals: &[Interval], crowded: usize) -> Option<Crowd> {
        // A period with a NULL is no interval: it does not overlap itself.
        let are_whole = || intervals.iter().all(|([lower, upper], _)| lower <= upper);
        let may_be_crowded = self.may_group && intervals.len() > 2 * crowded && are_whole();
        may_be_crowded
            .then(|| Crowd::new(intervals))
            .filter(|crowd| crowd.pairs() > crowded * intervals.len())
    }

    /// As `overlapping`, with a group for each block whose pairs are known to pass the `other` axes too.
    fn groups(
        &self,
        crowd: &Crowd,
        intervals: &[Interval],
        other: &[Axis],
        offer: impl Fn(u32, u32, &mut dyn FnMut(Found)),
        found: &mut dyn FnMut(Found),
    ) {
        let row = |position: usize| intervals[position].1;
        let place = |position: usize| self.sides[0].places[row(position) as usize];
        let offer_both = |one: usize, other: usize, found: &mut dyn FnMut(Found)| {
            watch::check();
            offer(row(one), row(other), found);
            offer(row(other), row(one), found);
        };
        intervals.iter().for_each(|&(_, row)| offer(row, row, found));
        crowd.blocks(|block| match block {
            Block::Within(run) => match self.classes(&intervals[run.clone()], other) {
                Some(classes) if classes.iter().all(|&class| class == classes[0]) => {}
                Some(classes) => found(Found::Group(&Vec::from_iter(run.map(place).zip(classes)))),
                None => {
                    run.clone().for_each(|one| (one + 1..run.end).for_each(|two| offer_both(one, two, found)))
                }
            },
            Block::Between(earlier, later) if other.is_empty() => {
                let earlier = earlier.iter().map(|&position| (place(position), 0));
                found(Found::Group(&Vec::from_iter(
                    earlier.chain(later.map(|position| (place(position), 1))),
                )));
            }
            Block::Between(earlier, later) => {
                earlier.iter().for_each(|&one| later.clone().for_each(|two| offer_both(one, two, found)));
            }
        });
    }

    /// Classes for some rows, such that two pass the `axes` in some order exactly when their classes differ.
    fn classes(&self, rows: &[Interval], axes: &[Axis]) -> Option<Vec<u32>> {
        let points = |scale: usize, end: usize| {
            rows.iter()
                .map(move |&(_, row)| self.sides[0].points[row as usize * self.scales.len() + scale][end])
        };
        let (comparisons, overlaps): (Vec<Axis>, Vec<Axis>) =
            axes.iter().partition(|axis| axis.ends == [0, 0]);
        if !overlaps.iter().all(|axis| points(axis.scale, 0).max() <= points(axis.scale, 1).min()) {
            return None;
        }
        match comparisons[..] {
            [] => Some((0..rows.len() as u32).collect()),
            [Axis { test: Test::Unequal | Test::Less | Test::Greater, scale, .. }] => {
                let mut firsts = hashbrown::HashMap::new();
                Some(
                    points(scale, 0).zip(0..).map(|(point, at)| *firsts.entry(point).or_insert(at)).collect(),
                )
            }
            _ => None,
        }
    }
}

/// A row's lower and upper point, and its number.
type Interval = ([Point; 2], u32);

/// Calls `found` with each row and itself, and in both orders with each that starts within it.
/// The intervals are sorted by their starts.
fn overlapping(intervals: &[Interval], mut found: impl FnMut(u32, u32)) {
    for (at, &([_, upper], row)) in intervals.iter().enumerate() {
        watch::check();
        found(row, row);
        for &(_, other) in intervals[at + 1..].iter().take_while(|([lower, _], _)| *lower <= upper) {
            watch::check();
            found(row, other);
            found(other, row);
        }
    }
}

/// Calls `found` with each edge, alone or in a group.
pub(super) fn edges(
    scope: &Scope,
    bound: &BoundConstraint,
    shape: &Inequalities,
    stores: &Stores,
    mut found: impl FnMut(Found),
) {
    let mut batch = Vec::new();
    Sweep::read(scope, bound, shape, stores).pairs(|candidate| {
        match candidate {
            Found::Edge(pair) if !bound.admits(pair) => {}
            Found::Edge(&[first, second]) if shape.has_more => batch.push([first, second]),
            sure => found(sure),
        }
        if batch.len() == BATCH {
            check(scope, bound, stores, &std::mem::take(&mut batch), &mut found);
        }
    });
    if !batch.is_empty() {
        check(scope, bound, stores, &batch, &mut found);
    }
}

/// Calls `found` with those of the `pairs` that make the whole condition true.
fn check(
    scope: &Scope,
    bound: &BoundConstraint,
    stores: &Stores,
    pairs: &[[Place; 2]],
    found: &mut impl FnMut(Found),
) {
    let mut from = vec![PAIRS.to_owned()];
    let mut conditions = Vec::new();
    for (alias, read) in bound.reads.iter().enumerate() {
        let source = scope.source_for(read, bound.runner);
        let address = source.address_of(&format!("t{alias}"));
        conditions.push(format!(
            "{} = pair.table{alias} AND {} = pair.tid{alias}",
            address.table_sql(),
            address.tid
        ));
        from.push(format!("{} t{alias}", source.from));
    }
    // Inside CASE, no part of the condition can tempt the planner to join the tables first.
    let whole = bound.form.condition.iter().map(|condition| render(&condition.term, 0));
    conditions.extend(whole.map(|whole| format!("CASE WHEN pair.number > 0 THEN {whole} END")));
    let parameters = [Type::OID_ARRAY, Type::TID_ARRAY].repeat(2);
    let sql = Sql { parameters, ..Sql::new(select(&["pair.number".to_owned()], &from, &conditions)) };
    Context::default().run(|| {
        let arguments = [0, 1].map(|alias| {
            let tables = Value::array(Type::OID, pairs.iter().map(|pair| scope.table_of(pair[alias])));
            [tables, Value::array(Type::TID, pairs.iter().map(|pair| pair[alias].tid()))]
        });
        sql.scan(arguments.as_flattened(), stores, |row| {
            row[0].int8().into_iter().for_each(|number| found(Found::Edge(&pairs[number as usize - 1])));
        });
    });
}

const PAIRS: &str = "unnest($1, $2, $3, $4) WITH ORDINALITY pair(table0, tid0, table1, tid1, number)";
