//! Which rows are in each row's frame: surely, perhaps, and under what condition.

use std::ops::Range;
use std::rc::Rc;

use super::Layout;
use super::layout::Presence;
use crate::circuit::terms::{Condition, Term, Ties};
use crate::circuit::{Circuit, Host, Test, ValueOf};

/// Tells of a key whether it lies before a cut, given the current row's key. Neither is NULL.
pub type KeyTest<V> = Box<dyn Fn(&V, &V) -> bool>;

/// A place between two rows of a partition, as seen from the current row.
pub enum Cut<V> {
    Start,
    End,
    /// Just before the row that is so many after the current one.
    Rows(i64),
    /// The same for groups of peers.
    Groups(i64),
    /// By a test of the one key. If the current key is NULL, as `Groups` with the number, which is 0 or 1.
    Range(KeyTest<V>, i64),
}

/// The rows between two cuts.
pub struct Frame<V> {
    pub start: Cut<V>,
    pub end: Cut<V>,
}

/// A layout, and where the cuts of each row's frame fall in it.
pub struct Framed<H: Host> {
    pub layout: Rc<Layout<H>>,
    pub(super) frame: Rc<Frame<H::Value>>,
    /// For each row, the rows that may lie on either side of the cut. Those before them are before it, and so on.
    starts: Vec<Range<usize>>,
    ends: Vec<Range<usize>>,
}

/// Rows, or groups of peers, as things to count.
struct Units<'a, Z> {
    count: usize,
    zone: Z,
    presence: &'a Presence,
}

/// The first of `0..count` of which `holds` is false. It is false of all later ones.
fn first_not(count: usize, holds: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, count);
    while low < high {
        let middle = low.midpoint(high);
        if holds(middle) { low = middle + 1 } else { high = middle }
    }
    low
}

impl<Z: Fn(usize) -> Range<usize>> Units<'_, Z> {
    /// Bounds on how far `other` comes after `current`, where both are there. At least the units that are surely there and
    /// surely between them count, and at most all that may be between them. Both bounds ascend with `other`.
    fn distance(&self, current: usize, other: usize) -> (i64, i64) {
        let (own, others) = ((self.zone)(current), (self.zone)(other));
        let least = if other >= own.end {
            1 + self.presence.least(own.end..others.start) as i64
        } else {
            others.start as i64 + 1 - own.end as i64
        };
        let most = if other < own.start {
            -1 - self.presence.least(others.end..own.start) as i64
        } else {
            others.end as i64 - 1 - own.start as i64
        };
        (least, most)
    }

    /// The units that may or may not be less than `offset` after `current`.
    fn cut(&self, current: usize, offset: i64) -> Range<usize> {
        let is_before = |other: usize| self.distance(current, other).1 < offset;
        let may_be_before = |other: usize| self.distance(current, other).0 < offset;
        let plain = (current as i64).saturating_add(offset).clamp(0, self.count as i64) as usize;
        if (plain == 0 || is_before(plain - 1)) && (plain == self.count || !may_be_before(plain)) {
            return plain..plain;
        }
        first_not(self.count, is_before)..first_not(self.count, may_be_before)
    }
}

impl<H: Host> Layout<H> {
    fn cuts(&self, cut: &Cut<H::Value>) -> Option<Vec<Range<usize>>> {
        let count = self.len();
        Some(match *cut {
            Cut::Start => vec![0..0; count],
            Cut::End => vec![count..count; count],
            Cut::Rows(offset) => {
                let rows = Units { count, zone: |row| self.strict_zone(row), presence: &self.presence };
                (0..count).map(|row| rows.cut(row, offset)).collect()
            }
            Cut::Groups(offset @ (0 | 1)) => {
                self.zones.iter().map(|zone| self.peer_cut(zone, offset)).collect()
            }
            Cut::Groups(offset) if self.is_sorted => self.group_cuts(offset),
            Cut::Range(ref is_before, offset) if self.is_sorted => self.range_cuts(is_before, offset)?,
            Cut::Groups(_) | Cut::Range(..) => return None,
        })
    }

    fn peer_cut(&self, zone: &Range<usize>, offset: i64) -> Range<usize> {
        if !self.is_sorted && zone.len() > 1 {
            return zone.clone();
        }
        let place = if offset == 0 { zone.start } else { zone.end };
        place..place
    }

    fn group_cuts(&self, offset: i64) -> Vec<Range<usize>> {
        let mut groups = self.zones.clone();
        groups.dedup();
        let count = groups.len();
        let sure = (0..count).filter(|&group| self.presence.least(groups[group].clone()) > 0);
        let presence = Presence::of_runs(count, sure.map(|group| (group, group)));
        let units = Units { count, zone: |group| group..group + 1, presence: &presence };
        let first_row = |group: usize| groups.get(group).map_or(self.len(), |rows| rows.start);
        let mut cuts = Vec::new();
        for (group, rows) in groups.iter().enumerate() {
            let cut = units.cut(group, offset);
            cuts.resize(rows.end, first_row(cut.start)..first_row(cut.end));
        }
        cuts
    }

    /// The server never moves a cut back. So where the test would, as a month before 31 March may lie before a month before
    /// 30 March, a frame depends on which earlier rows are there, and this gives up.
    fn range_cuts(&self, is_before: &KeyTest<H::Value>, offset: i64) -> Option<Vec<Range<usize>>> {
        let key = |row: usize| self.rows.row(row)[0].known().filter(|key| !key.is_null());
        let mut cuts: Vec<Range<usize>> = Vec::with_capacity(self.len());
        let mut place = 0;
        while let Some(zone) = self.zones.get(cuts.len()) {
            H::WATCH.check();
            let Some(current) = key(zone.start) else {
                cuts.resize(zone.end, self.peer_cut(zone, offset));
                continue;
            };
            let lies_before = |row: usize| key(row).map_or(row < zone.start, |key| is_before(key, current));
            if place > 0 && !lies_before(place - 1) {
                return None;
            }
            while place < self.len() && lies_before(place) {
                place = self.zones[place].end;
            }
            cuts.resize(zone.end, place..place);
        }
        Some(cuts)
    }

    /// The condition that `row` lies before a cut, where it and `current` are there.
    fn lies_before(
        &self,
        circuit: &mut Circuit<H>,
        cut: &Cut<H::Value>,
        row: usize,
        current: usize,
    ) -> Condition {
        let (offset, ties) = match *cut {
            Cut::Rows(offset) => (offset, Ties::Split),
            Cut::Groups(offset) => (offset, Ties::Share),
            _ => unreachable!("any other cut falls in one place"),
        };
        // It is before the cut when it is earlier with enough between them, or unless it is later with enough between them.
        let (first, last, enough) =
            if offset <= 0 { (row, current, -offset) } else { (current, row, offset - 1) };
        let mut is_far = self.precedes(circuit, first, last, ties);
        if enough > 0 && is_far != Condition::FALSE {
            let between = self.between(circuit, first, last, ties);
            let by = circuit.summaries.count.clone();
            let has_enough = circuit.compare(&by, Test::AtLeast, [&between, &Term::Known(enough.into())]);
            is_far = circuit.and(is_far, has_enough);
        }
        is_far.negated_if(offset > 0)
    }

    /// The number of rows between two, or where ties are shared, of groups of peers.
    fn between(&self, circuit: &mut Circuit<H>, first: usize, last: usize, ties: Ties) -> Term<H> {
        let mut counted = Vec::new();
        if ties == Ties::Share {
            let mut row = self.zones[first].end;
            while row < self.zones[last].start {
                counted.push(circuit.any(self.rows.conditions[self.zones[row].clone()].iter().copied()));
                row = self.zones[row].end;
            }
            return circuit.count(counted);
        }
        for row in self.strict_zone(first).start..self.strict_zone(last).end {
            let is_later = self.precedes(circuit, first, row, ties);
            let is_earlier = self.precedes(circuit, row, last, ties);
            let is_between = circuit.and(is_later, is_earlier);
            counted.push(circuit.and(self.rows.conditions[row], is_between));
        }
        circuit.count(counted)
    }
}

impl<H: Host> Framed<H> {
    /// `None` where a frame may hold any row.
    pub fn new(layout: Rc<Layout<H>>, frame: Rc<Frame<H::Value>>) -> Option<Self> {
        Some(Self { starts: layout.cuts(&frame.start)?, ends: layout.cuts(&frame.end)?, layout, frame })
    }

    /// The rows that may be in a row's frame.
    #[inline]
    pub fn possible(&self, row: usize) -> Range<usize> {
        let start = self.starts[row].start;
        start..self.ends[row].end.max(start)
    }

    /// Those among them that are in it whenever they are there.
    #[inline]
    pub fn sure(&self, row: usize) -> Range<usize> {
        let start = self.starts[row].end.min(self.possible(row).end);
        start..self.ends[row].start.max(start)
    }

    /// The others, before and after those.
    pub(super) fn fringe(&self, row: usize) -> [Range<usize>; 2] {
        let (possible, sure) = (self.possible(row), self.sure(row));
        [possible.start..sure.start, sure.end..possible.end]
    }

    /// The rows that decide a row's frame: they reach from its cuts to itself, and split no zone at their ends.
    pub fn reach(&self, row: usize) -> Range<usize> {
        let zones = &self.layout.zones;
        let first = self.starts[row].start.min(self.ends[row].start).min(row);
        let end = self.possible(row).end.max(row + 1);
        zones[first].start..zones[end - 1].end
    }

    /// About the steps that the conditions of a row's fringe take.
    pub(super) fn fringe_steps(&self, row: usize) -> usize {
        let steps = |cut: &Cut<H::Value>, rows: &Range<usize>| match cut {
            Cut::Rows(0 | 1) | Cut::Groups(0 | 1) => rows.len(),
            _ => rows.len() * (rows.end.max(row) - rows.start.min(row)),
        };
        steps(&self.frame.start, &self.starts[row]) + steps(&self.frame.end, &self.ends[row])
    }

    /// The condition that `row`, one of the possible ones, is in the frame of `current`, where both are there.
    pub(super) fn holds(&self, circuit: &mut Circuit<H>, current: usize, row: usize) -> Condition {
        let mut is_inside = Condition::TRUE;
        if row < self.starts[current].end {
            is_inside = !self.layout.lies_before(circuit, &self.frame.start, row, current);
        }
        if row >= self.ends[current].start && is_inside != Condition::FALSE {
            let is_before_end = self.layout.lies_before(circuit, &self.frame.end, row, current);
            is_inside = circuit.and(is_inside, is_before_end);
        }
        is_inside
    }

    /// The same, and that `row` is there.
    pub(super) fn has(&self, circuit: &mut Circuit<H>, current: usize, row: usize) -> Condition {
        let is_inside = self.holds(circuit, current, row);
        if row == current { is_inside } else { circuit.and(self.layout.rows.conditions[row], is_inside) }
    }
}
