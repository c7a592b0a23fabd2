//! The window functions whose result is the value of one row.

use std::rc::Rc;

use super::{Arguments, Framed, Function};
use crate::circuit::terms::{Arms, Comparator, Condition, Term, Ties};
use crate::circuit::{Circuit, Host, Test};

/// The steps that writing out a partition may take: some in any case, and some for each row.
const FREE_STEPS: usize = 1 << 20;
const STEPS_PER_ROW: usize = 64;

/// The steps that are left once the fringes are paid for.
fn allowance<H: Host>(framed: &Framed<H>) -> Option<usize> {
    let rows = framed.layout.len();
    (FREE_STEPS + STEPS_PER_ROW * rows).checked_sub((0..rows).map(|row| framed.fringe_steps(row)).sum())
}

impl<H: Host> Circuit<H> {
    pub(super) fn frame_picks(
        &mut self,
        framed: &Framed<H>,
        function: &Function<H>,
        Arguments { values, ty, defaults }: &Arguments<H>,
    ) -> Option<Vec<Term<H>>> {
        let mut steps = allowance(framed)?;
        let mut results = Vec::with_capacity(values.len());
        for row in 0..values.len() {
            H::WATCH.check();
            let picks = match *function {
                Function::Nth(skipped) => self.nth(framed, row, Direction::Forward, skipped, &mut steps)?,
                Function::Last => self.nth(framed, row, Direction::Backward, 0, &mut steps)?,
                _ => framed.possible(row).map(|other| (framed.has(self, row, other), other)).collect(),
            };
            let arms = picks.into_iter().map(|(condition, other)| (condition, values[other].clone()));
            let default = defaults.get(row).map(|default| (Condition::TRUE, default.clone()));
            results.push(self.first(arms.chain(default), *ty));
        }
        Some(results)
    }

    /// The rows that may come in a frame after so many `skipped` ones, each with a condition. The first that holds tells.
    fn nth(
        &mut self,
        framed: &Framed<H>,
        row: usize,
        direction: Direction,
        skipped: usize,
        steps: &mut usize,
    ) -> Option<Vec<(Condition, usize)>> {
        let (layout, sure) = (&framed.layout, framed.sure(row));
        let mut possible = framed.possible(row);
        let mut members = Vec::new();
        while let Some(other) =
            if direction == Direction::Forward { possible.next() } else { possible.next_back() }
        {
            let zone = layout.strict_zone(other);
            let passed = match direction {
                Direction::Forward => sure.start..sure.end.min(zone.start),
                Direction::Backward => sure.start.max(zone.end)..sure.end,
            };
            if layout.presence.least(passed) > skipped {
                break;
            }
            *steps = steps.checked_sub(1)?;
            members.push((framed.has(self, row, other), other));
        }
        if layout.is_sorted && skipped == 0 {
            return Some(members);
        }
        if layout.is_sorted && members.iter().all(|member| member.0 == Condition::TRUE) {
            return Some(Vec::from_iter(members.get(skipped).copied()));
        }
        // A row that comes after one that was left out also comes after more than `skipped` of these.
        *steps = steps.checked_sub(members.len().pow(2))?;
        let by = self.summaries.count.clone();
        let mut picks = Vec::new();
        for &(is_member, candidate) in &members {
            let mut passed = Vec::new();
            for &(is_other_member, other) in &members {
                let is_passed = match direction {
                    Direction::Forward => layout.precedes(self, other, candidate, Ties::Split),
                    Direction::Backward => layout.precedes(self, candidate, other, Ties::Split),
                };
                passed.push(self.and(is_other_member, is_passed));
            }
            let passed = self.count(passed);
            let is_nth = self.compare(&by, Test::Equal, [&passed, &Term::Known((skipped as i64).into())]);
            picks.push((self.and(is_member, is_nth), candidate));
        }
        Some(picks)
    }

    /// A tree holds the extreme of each aligned block of rows, so a frame is a few of its nodes and its fringe.
    pub(super) fn frame_extremes(
        &mut self,
        framed: &Framed<H>,
        Arguments { values, ty, .. }: &Arguments<H>,
        by: &Rc<Comparator<H>>,
        beats: Test,
    ) -> Option<Vec<Term<H>>> {
        allowance(framed)?;
        let rows = values.len();
        let mut tree = vec![Term::NULL; rows];
        for (&condition, value) in framed.layout.rows.conditions.iter().zip(values) {
            tree.push(self.first([(condition, value.clone())], *ty));
        }
        for node in (1..rows).rev() {
            H::WATCH.check();
            let children = tree[2 * node..][..2].iter().map(|child| (Condition::TRUE, child.clone()));
            tree[node] = self.extreme(by, beats, children.collect());
        }
        let mut results = Vec::with_capacity(rows);
        for row in 0..rows {
            H::WATCH.check();
            let [before, after] = framed.fringe(row);
            let mut arms: Arms<H> =
                before.map(|other| (framed.has(self, row, other), values[other].clone())).collect();
            let mut later = Arms::new();
            let (mut start, mut end) = (framed.sure(row).start + rows, framed.sure(row).end + rows);
            while start < end {
                arms.extend((start % 2 == 1).then(|| (Condition::TRUE, tree[start].clone())));
                later.extend((end % 2 == 1).then(|| (Condition::TRUE, tree[end - 1].clone())));
                (start, end) = (start.div_ceil(2), end / 2);
            }
            arms.extend(later.into_iter().rev());
            arms.extend(after.map(|other| (framed.has(self, row, other), values[other].clone())));
            results.push(self.extreme(by, beats, arms));
        }
        Some(results)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Forward,
    Backward,
}
