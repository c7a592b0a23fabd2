//! The rows of a partition, sorted as far as all repairs agree.

use std::cmp::Ordering;
use std::ops::Range;

use hashbrown::HashMap;

use crate::circuit::terms::table::Variable;
use crate::circuit::terms::{Condition, RankedRows, SortOrder, Term, Ties};
use crate::circuit::{Circuit, Host};

/// The most cells of a row's keys that are taken apart.
const MAX_KEY_CELLS: usize = 32;

/// Lower bounds on how many of some consecutive rows are there. It knows *runs*: ranges of rows of which every repair has
/// one, and no two of which count the same row.
#[derive(Default)]
pub(super) struct Presence {
    /// For each position, the runs that start before it, and those that end before it.
    started: Vec<u32>,
    ended: Vec<u32>,
}

impl Presence {
    /// A run is a row that is always there, or some rows over the same variables that leave out no case.
    pub fn of<H: Host>(circuit: &mut Circuit<H>, conditions: &[Condition]) -> Self {
        let mut runs = Vec::new();
        let mut begun: HashMap<Vec<Variable>, (usize, Condition)> = HashMap::new();
        for (row, &condition) in conditions.iter().enumerate() {
            if condition == Condition::TRUE {
                runs.push((row, row));
            } else if let Some(variables) = circuit.table_variables(condition).map(<[_]>::to_vec) {
                let (first, any) = match begun.remove(&variables) {
                    Some((first, earlier)) => (first, circuit.or(earlier, condition)),
                    None => (row, condition),
                };
                if any == Condition::TRUE {
                    runs.push((first, row));
                } else {
                    begun.insert(variables, (first, any));
                }
            }
        }
        Self::of_runs(conditions.len(), runs)
    }

    /// For so many rows, from the first and the last row of each run.
    pub fn of_runs(rows: usize, runs: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let mut presence = Self { started: vec![0; rows + 1], ended: vec![0; rows + 1] };
        for (first, last) in runs {
            presence.started[first + 1] += 1;
            presence.ended[last + 1] += 1;
        }
        for row in 0..rows {
            presence.started[row + 1] += presence.started[row];
            presence.ended[row + 1] += presence.ended[row];
        }
        presence
    }

    #[inline]
    pub fn least(&self, rows: Range<usize>) -> usize {
        if rows.is_empty() {
            0
        } else {
            self.ended[rows.end].saturating_sub(self.started[rows.start]) as usize
        }
    }
}

pub struct Layout<H: Host> {
    /// Sorted by their keys, or by the earliest that those may be.
    pub rows: RankedRows<H>,
    /// Each row's position among those that were given. A row whose keys have a few values stands here once for each.
    pub origins: Vec<usize>,
    /// Whether all keys are known.
    pub(super) is_sorted: bool,
    /// For each row: those before its zone come before it in every repair, and those after it later. Both ends ascend.
    /// With known keys it holds the row's peers.
    pub(super) zones: Vec<Range<usize>>,
    pub(super) presence: Presence,
}

impl<H: Host> Layout<H> {
    pub fn new(circuit: &mut Circuit<H>, given: RankedRows<H>) -> Self {
        let (given, origins) = split(circuit, &given).unwrap_or_else(|| {
            let origins = Vec::from_iter(0..given.conditions.len());
            (given, origins)
        });
        let mut layout =
            if Term::are_known(&given.cells) { Self::sorted(&given) } else { Self::bounded(circuit, &given) };
        layout.origins.iter_mut().for_each(|origin| *origin = origins[*origin]);
        layout.presence = Presence::of(circuit, &layout.rows.conditions);
        layout
    }

    /// For rows that are all there, with known keys.
    pub(super) fn of_repair(given: &RankedRows<H>) -> Self {
        let rows = given.conditions.len();
        Self { presence: Presence::of_runs(rows, (0..rows).map(|row| (row, row))), ..Self::sorted(given) }
    }

    fn sorted(given: &RankedRows<H>) -> Self {
        let origins = given.sorted();
        let mut zones = Vec::with_capacity(origins.len());
        for peers in origins.chunk_by(|&one, &other| given.compare(one, other).is_eq()) {
            let zone = zones.len()..zones.len() + peers.len();
            zones.resize(zone.end, zone);
        }
        Self {
            rows: reordered(given, &origins),
            origins,
            is_sorted: true,
            zones,
            presence: Presence::default(),
        }
    }

    /// Goes by the keys that are known in all rows, and then by the bounds of the next one.
    fn bounded(circuit: &Circuit<H>, given: &RankedRows<H>) -> Self {
        let rows = given.conditions.len();
        let is_open = |&column: &usize| (0..rows).any(|row| given.row(row)[column].gate().is_some());
        let column = (0..given.order.len()).find(is_open).expect("some key is open");
        let key = &given.order[column];
        let place = |row| key.places(circuit.bounds(&given.row(row)[column], key.comparator.storage));
        let places: Vec<(f64, f64)> = (0..rows).map(place).collect();
        let by_known = |one: usize, other: usize| -> Ordering {
            H::WATCH.check();
            SortOrder::compare_rows(&given.order[..column], given.row(one), given.row(other))
        };
        let mut origins = Vec::from_iter(0..rows);
        origins.sort_by(|&one, &other| by_known(one, other).then(places[one].0.total_cmp(&places[other].0)));
        let mut zones = Vec::with_capacity(rows);
        for block in origins.chunk_by(|&one, &other| by_known(one, other).is_eq()) {
            let first = zones.len();
            let mut latest: Vec<f64> = Vec::new();
            for &row in block {
                latest.push(latest.last().map_or(places[row].1, |before| before.max(places[row].1)));
                let start = latest.partition_point(|&end| end < places[row].0);
                let end = block.partition_point(|&other| places[other].0 <= latest[latest.len() - 1]);
                zones.push(first + start..first + end);
            }
        }
        Self {
            rows: reordered(given, &origins),
            origins,
            is_sorted: false,
            zones,
            presence: Presence::default(),
        }
    }

    #[expect(clippy::len_without_is_empty, reason = "a partition has rows")]
    pub fn len(&self) -> usize {
        self.origins.len()
    }

    /// As a row's zone, where ties are split by the order in which the rows came.
    #[inline]
    pub(super) fn strict_zone(&self, row: usize) -> Range<usize> {
        if self.is_sorted { row..row + 1 } else { self.zones[row].clone() }
    }

    /// The condition that one row comes before another, where both are there.
    pub(super) fn precedes(
        &self,
        circuit: &mut Circuit<H>,
        one: usize,
        other: usize,
        ties: Ties,
    ) -> Condition {
        let zone = if ties == Ties::Split { self.strict_zone(other) } else { self.zones[other].clone() };
        if self.is_sorted || one == other || !zone.contains(&one) {
            return Condition::constant(one < zone.start);
        }
        let wins_tie = ties == Ties::Split && self.origins[one] < self.origins[other];
        circuit.precedes(&self.rows.order, self.rows.row(one), self.rows.row(other), wins_tie)
    }

    /// From a result for each of its rows to one for each of those that were given, in this order.
    pub fn gather(
        &self,
        circuit: &mut Circuit<H>,
        results: Vec<Term<H>>,
        ty: H::Type,
    ) -> Vec<(usize, Term<H>)> {
        let mut copies = vec![0u32; self.len()];
        self.origins.iter().for_each(|&origin| copies[origin] += 1);
        let mut earlier: HashMap<usize, Vec<(Condition, Term<H>)>> = HashMap::new();
        let mut gathered = Vec::with_capacity(self.len());
        for ((&origin, &condition), result) in self.origins.iter().zip(&self.rows.conditions).zip(results) {
            let result = circuit.given(&result, condition);
            copies[origin] -= 1;
            if copies[origin] > 0 {
                earlier.entry(origin).or_default().push((condition, result));
                continue;
            }
            gathered.push(match earlier.remove(&origin) {
                Some(arms) => {
                    (origin, circuit.first(arms.into_iter().chain([(Condition::TRUE, result)]), ty))
                }
                None => (origin, result),
            });
        }
        gathered
    }
}

fn reordered<H: Host>(given: &RankedRows<H>, positions: &[usize]) -> RankedRows<H> {
    RankedRows {
        order: given.order.clone(),
        ties: given.ties,
        conditions: positions.iter().map(|&row| given.conditions[row]).collect(),
        cells: positions.iter().flat_map(|&row| given.row(row)).cloned().collect(),
    }
}

/// A row with known keys for each value that a row's keys may have, and where each came from, if all have few values.
fn split<H: Host>(circuit: &mut Circuit<H>, given: &RankedRows<H>) -> Option<(RankedRows<H>, Vec<usize>)> {
    if Term::are_known(&given.cells) {
        return None;
    }
    let max_cells = MAX_KEY_CELLS.min(circuit.max_cells());
    let mut rows = reordered(given, &[]);
    let mut origins = Vec::new();
    for (origin, &condition) in given.conditions.iter().enumerate() {
        let cases = match Term::values(given.row(origin)) {
            Some(values) => vec![(condition, values)],
            None => circuit.cases(given.row(origin), condition, max_cells)?,
        };
        for (condition, values) in cases {
            rows.conditions.push(condition);
            rows.cells.extend(values.into_iter().map(Term::Known));
            origins.push(origin);
        }
    }
    Some((rows, origins))
}
