//! Strategy `plain`: the query is run as it is, since no conflict can reach it.

use std::ops::ControlFlow;

use super::enumerate::each_repair;
use super::filtered::{Filtered, Variant};
use crate::exec::Job;
use crate::exec::filter::RepairFilter;
use crate::exec::findings::Findings;
use crate::exec::report::Strategy;
use crate::pg::base::watch;
use crate::pg::datum::rows::Rows;
use crate::pg::{Context, Row, RowBuffer};
use crate::query::algebra::Obstacle;

/// Returns the query's own rows, in its own order, if it reads no row that is in a conflict. All
/// repairs then give those rows. Otherwise it emits nothing, and returns false.
pub fn undisturbed(job: &mut Job, emit: &mut dyn FnMut(Row)) -> bool {
    let filtered = Filtered::new(job, Variant::Whole);
    let complete = filtered.context.borrow().detector.is_complete();
    let clean = filtered.context.borrow().detector.rows() == 0;
    if complete && clean {
        Filtered::new(job, Variant::Stored).run(job, |row| {
            emit(row);
            ControlFlow::Continue(())
        });
        return true;
    }
    if (complete && job.page.end().is_none()) || job.needs_real_repairs() {
        return false;
    }
    let is_disturbed = || matches!(filtered.context.borrow().filter, RepairFilter::Disturbed);
    let mut rows = Rows::new(&job.analysis.types[..job.analysis.columns.len()]);
    filtered.run(job, |row| {
        rows.push(row);
        if is_disturbed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    if is_disturbed() {
        return false;
    }
    let mut buffer = RowBuffer::default();
    let mut scratch = Context::default();
    for number in 0..rows.count() as u32 {
        watch::check();
        scratch.scratch(|| emit(rows.get(number, &mut buffer)));
    }
    true
}

/// Answers a query on which no constraint bears: there is one repair.
pub fn find(job: &mut Job) -> Result<Findings, Obstacle> {
    let findings = each_repair(job);
    job.report.details.repairs = None;
    let reason = match job.analysis.scope.enforced.is_empty() {
        true => "No constraint bears on the query, so it was run as it is.",
        false => "Unique indexes enforce every constraint that bears on the query, so it was run as it is.",
    };
    job.answered_by(Strategy::Plain, reason);
    Ok(findings)
}
