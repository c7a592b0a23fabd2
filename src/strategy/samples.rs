//! Running the query on a few repairs. If no answer is in all of those, then none is certain.

use std::ops::ControlFlow;

use super::filtered::{Filtered, Variant};
use crate::exec::filter::RepairFilter;
use crate::exec::findings::{Findings, Omissions};
use crate::exec::report::{Settled, Strategy};
use crate::exec::{Job, Wanted};
use crate::pg::Row;
use crate::query::algebra::Obstacle;
use crate::query::lower::{self, Form};
use crate::repair::RowId;

const MAX_SAMPLES: u32 = 8;

/// With fewer rows in conflict, enumerating is about as quick.
const FEW_ROWS: usize = 8;

/// Runs the query on the repair that keeps as many as it can of these rows, in their order.
pub fn run_on(job: &mut Job, preferred: &[RowId], mut receive: impl FnMut(Row)) {
    let filtered = Filtered::new(job, Variant::for_answers(job));
    filtered.context.borrow_mut().detector.scan_all();
    let kept = filtered.context.borrow_mut().decider().0.repair(preferred);
    filtered.context.borrow_mut().filter = RepairFilter::Fixed(kept);
    filtered.run(job, |row| {
        receive(row);
        ControlFlow::Continue(())
    });
}

/// That there is no certain answer, if samples show it. They stop as soon as one refutes no candidate.
pub fn refute_all(job: &mut Job) -> Result<Findings, Obstacle> {
    refuted(job).ok_or_else(|| job.obstacle.clone())
}

fn refuted(job: &mut Job) -> Option<Findings> {
    let context = job.context();
    let rows = Some(context.borrow().detector.rows()).filter(|&rows| rows >= FEW_ROWS)?;
    (matches!(job.wanted, Wanted::Certain | Wanted::Copies) && context.borrow().detector.is_complete())
        .then_some(())?;
    let tests_value = job.form == Form::Truth && lower::is_boolean(job.analysis.expanded.root());
    let mut occurrences = job.analysis.occurrences(job.form);
    let mut order = Vec::from_iter((0..rows as u32).map(RowId));
    // For each candidate, the number of samples before the first that lacks it.
    let mut streaks = Vec::<u32>::new();
    let mut alive = usize::MAX;
    let mut has_rows = false;
    for sample in 0..MAX_SAMPLES {
        run_on(job, &order, |row| {
            if !tests_value || row[0].is_true() {
                has_rows = true;
                let occurrence = (sample == 0).then(|| occurrences.intern(row).0);
                let answer =
                    occurrence.map(|of| occurrences.answer_of(of)).or_else(|| occurrences.find_answer(row));
                streaks.resize(occurrences.answers(), 0);
                answer.into_iter().for_each(|answer| {
                    streaks[answer.index()] += u32::from(streaks[answer.index()] == sample)
                });
            }
        });
        let left = streaks.iter().filter(|&&streak| streak > sample).count();
        // Whether anything is left out is only known once some repair has a row.
        if left == 0 && (has_rows || !job.wanted.reports_omissions()) {
            job.report.details.settled = Some(Settled {
                samples: sample as usize + 1,
                by_samples: streaks.len(),
                ..Settled::default()
            });
            let reason = format!(
                "Because of {}, the query was run on a few repairs, which have no answer in common.",
                job.obstacle
            );
            job.answered_by(Strategy::Enumerate, reason);
            let least = vec![0; occurrences.answers()];
            let most = vec![0; occurrences.count()];
            let omissions = Omissions { anywhere: job.wanted.reports_omissions(), ..Omissions::default() };
            return Some(Findings { occurrences, least, most, absence: None, omissions });
        }
        (left < std::mem::replace(&mut alive, left)).then_some(())?;
        match sample {
            0 => order.reverse(),
            _ => order.sort_by_key(|row| {
                (row.0 ^ sample.wrapping_mul(0x85EB_CA6B))
                    .wrapping_mul(0x9E37_79B1)
                    .rotate_left(15)
                    .wrapping_mul(0xC2B2_AE35)
            }),
        }
    }
    None
}
