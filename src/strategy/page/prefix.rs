//! The first witnesses, in the query's order.

use std::ops::ControlFlow;

use super::spare;
use crate::exec::findings::{Findings, OccurrenceId, Occurrences};
use crate::exec::paging::Tie;
use crate::exec::tally::Tally;
use crate::exec::{Job, Wanted};
use crate::pg::RowBuffer;
use crate::query::algebra::Obstacle;
use crate::repair::Formula;
use crate::strategy::witnesses::Planned;

/// Where the reading stopped.
pub(super) enum End {
    /// There are no more witnesses.
    Exhausted,
    /// The page is full, and the next witness sorts strictly later.
    Boundary,
    /// More witnesses may be tied with the last one.
    Within(Box<Tie>),
}

pub(super) struct Prefix {
    occurrences: Occurrences,
    tally: Tally,
    end: End,
}

impl Prefix {
    /// Runs a plan for `limit` witnesses, until those that are in no conflict give `reach` rows.
    pub fn read(
        job: &mut Job,
        planned: &Planned,
        (reach, limit): (u64, u64),
        counts: bool,
    ) -> Result<Self, Obstacle> {
        let analysis = job.analysis;
        let mut occurrences = analysis.occurrences(job.form);
        let mut tally = Tally::new(counts);
        let mut tie = Tie::new(&analysis.types, &analysis.paging.keys);
        // Reading a small tie to its end keeps its rows in one order from page to page.
        let mut ties_left = if job.page.with_ties() {
            u64::MAX
        } else if analysis.paging.keys.is_empty() {
            0
        } else {
            spare()
        };
        let mut read = 0;
        let mut sure = 0;
        let mut is_settled = Vec::new();
        let mut last = OccurrenceId(0);
        let mut is_boundary = false;
        let mut is_cut = false;
        planned.run(job, job.arguments, |witness| {
            if tie.is_set() {
                is_boundary = !tie.has(witness.row);
                if is_boundary {
                    return ControlFlow::Break(());
                }
                ties_left -= 1;
            }
            let interned = occurrences.intern(witness.row);
            let answer = occurrences.answer_of(interned.0).index();
            is_settled.resize(occurrences.answers(), false);
            let condition = if is_settled[answer] { Formula::FALSE } else { witness.condition() };
            tally.add(interned, || condition);
            if condition == Formula::TRUE {
                (sure, is_settled[answer]) = (sure + 1, !counts);
            }
            (read, last) = (read + 1, interned.0);
            if sure >= reach && !tie.is_set() {
                tie.set(witness.row);
            }
            is_cut = read == limit || (tie.is_set() && ties_left == 0);
            if is_cut { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        let end = if is_boundary {
            End::Boundary
        } else if is_cut {
            tie.set(occurrences.row(last, &mut RowBuffer::default()));
            End::Within(Box::new(tie))
        } else {
            End::Exhausted
        };
        Ok(Self { occurrences, tally, end })
    }

    /// Decides the answers as if there were no other witnesses.
    pub fn decide(self, job: &mut Job) -> (Findings, End) {
        let Self { occurrences, tally, end } = self;
        // An answer that is not certain yet may become so, and then needs its place in the order.
        let may_grow = job.has_hidden_columns() && !matches!(end, End::Exhausted);
        let wanted = if may_grow && job.wanted != Wanted::Possible { Wanted::Classified } else { job.wanted };
        (job.decide(|context| tally.decide(occurrences, wanted, context)), end)
    }
}
