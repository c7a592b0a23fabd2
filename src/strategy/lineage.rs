//! Strategy `hypergraph`: list the witnesses once, and decide each answer's lineage.

use std::ops::ControlFlow;
use std::rc::Rc;

use super::witnesses::Statements;
use super::{aggregate, rewrite};
use crate::exec::findings::Findings;
use crate::exec::report::Strategy;
use crate::exec::tally::Tally;
use crate::exec::{Job, Wanted};
use crate::query::algebra::{Algebra, Body, Obstacle, Rel, Select};

/// Answers the job, unless the query has a construct that lineage cannot follow.
pub fn find(job: &mut Job) -> Result<Findings, Obstacle> {
    let algebra = job.analysis.lowered(job.form)?;
    let findings = match &algebra.body {
        Body::Rows(select) => rows(job, &algebra, select)?,
        Body::Groups(grouping) => aggregate::answers::find(job, &algebra, grouping)?,
    };
    job.answered_by(
        Strategy::Hypergraph,
        "Each answer's lineage was decided against the conflicts that it depends on.",
    );
    Ok(findings)
}

/// The statements for the witnesses of `select`, and whether the number of an answer's witnesses matters.
pub(super) fn statements(
    job: &Job,
    algebra: &Algebra,
    select: &Select,
) -> Result<(Rc<Statements>, bool), Obstacle> {
    let is_distinct = matches!(select.rel, Rel::Distinct(_, ref columns) if *columns == select.columns);
    let statements = Statements::of(job, algebra, || {
        let rel = if is_distinct { select.rel.clone().without_distinct() } else { select.rel.clone() };
        (rel, select.columns.clone())
    })?;
    Ok((statements, job.wanted == Wanted::Copies && !is_distinct))
}

fn rows(job: &mut Job, algebra: &Algebra, select: &Select) -> Result<Findings, Obstacle> {
    let (statements, counts) = statements(job, algebra, select)?;
    let mut tally = Tally::new(counts);
    let mut occurrences = job.analysis.occurrences(job.form);
    statements.stream(job, rewrite::rival(job).as_deref(), |witness| {
        let is_settled = tally.add(occurrences.intern(witness.row), || witness.condition());
        if is_settled && select.columns.is_empty() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    })?;
    let wanted = job.wanted;
    Ok(job.decide(|context| tally.decide(occurrences, wanted, context)))
}
