//! The strategies, in the order in which they are tried. The first that meets no obstacle answers, and
//! `enumerate`, which takes any query, comes after all of them.

use super::circuit::{self, Declined};
use super::{aggregate, enumerate, lineage, page, plain, repaired, rewrite, samples, uncertain};
use crate::exec::Job;
use crate::exec::bounds::Bounds;
use crate::exec::findings::Findings;
use crate::pg::Error;
use crate::pg::base::settings::{self, Forced};
use crate::query::algebra::Obstacle;
use crate::query::checks;
use crate::repair::{Lists, RowId};

/// The value of `cqa.strategy` that forces a strategy, when it is tried unforced, and the strategy.
type Choice<T> = (Forced, fn(&Job) -> bool, fn(&mut Job) -> Result<T, Obstacle>);

const FOR_ANSWERS: &[Choice<Findings>] = &[
    (Forced::Hypergraph, page::applies, page::find),
    (Forced::Rewrite, rewrite::is_quickest, rewrite::find),
    (Forced::Hypergraph, |_| true, lineage::find),
    // A join's rewriting only pays where witnesses abound, which makes the lineage give up.
    (Forced::Auto, |job| rewrite::rival(job).is_some(), rewrite::find),
];

const FOR_BOUNDS: &[Choice<Bounds>] = &[
    (Forced::Rewrite, |_| false, |_| Err(Obstacle::new("an aggregate"))),
    (Forced::Hypergraph, |_| true, aggregate::extremes::find),
];

const FOR_BLAME: &[Choice<Lists<RowId>>] = &[
    (Forced::Rewrite, |_| false, |_| Err(Obstacle::new("cqa_blame"))),
    (Forced::Hypergraph, |_| true, uncertain::by_lineage),
];

/// The answers, by the cheapest strategy that applies, or by the forced one.
pub fn answers(job: &mut Job) -> Findings {
    match job.analysis.scope.constraints.is_empty() {
        true => plain::find(job),
        false => first_of(FOR_ANSWERS, job)
            .unwrap_or_else(|obstacle| without_lineage(job, obstacle, &ANSWERS_WITHOUT_LINEAGE)),
    }
}

/// The first answers, if a page can be had on its own.
pub fn first_answers(job: &mut Job) -> Option<Findings> {
    let is_open = settings::strategy() == Forced::Auto && !job.analysis.scope.constraints.is_empty();
    is_open.then(|| first_of(&FOR_ANSWERS[..1], job).ok()).flatten()
}

/// As `answers`, for the bounds of each group's aggregates.
pub fn bounds(job: &mut Job) -> Bounds {
    match job.analysis.scope.constraints.is_empty() {
        true => enumerate::bounds(job, &Obstacle::new("the query")),
        false => first_of(FOR_BOUNDS, job)
            .unwrap_or_else(|obstacle| without_lineage(job, obstacle, &BOUNDS_WITHOUT_LINEAGE)),
    }
}

/// For each answer or group that differs between repairs, rows whose fate decides it.
pub fn deciding_rows(job: &mut Job) -> Lists<RowId> {
    first_of(FOR_BLAME, job).unwrap_or_else(|obstacle| without_lineage(job, obstacle, &BLAME_WITHOUT_LINEAGE))
}

/// `checks::needs_real_repairs` of the job's query.
pub(super) fn needs_real_repairs(job: &Job) -> bool {
    struct Known(bool);
    job.analysis.memo.get(0, || Known(checks::needs_real_repairs(job.analysis.expanded.root()))).0
}

/// The result of the first choice that has one, or else why the repairs must be enumerated.
fn first_of<T>(mut choices: &[Choice<T>], job: &mut Job) -> Result<T, Obstacle> {
    let (forced, mut obstacle) = (settings::strategy(), Obstacle::new("the setting cqa.strategy"));
    if needs_real_repairs(job) {
        (choices, obstacle) = (&[], Obstacle::new("a security barrier that hides rows because of others"));
    }
    for &(name, applies, find) in choices {
        if if forced == Forced::Auto { applies(job) } else { forced == name } {
            match find(job) {
                Ok(found) => {
                    // A strategy that looks for conflicts has made sure of this first.
                    if job.started_context().is_none() {
                        job.analysis.scope.require_rows();
                    }
                    return Ok(found);
                }
                Err(met) => obstacle = met,
            }
        }
    }
    let strategy = match forced {
        Forced::Auto | Forced::Enumerate => return Err(obstacle),
        Forced::Rewrite => "rewrite",
        Forced::Hypergraph => "hypergraph",
    };
    Error::unsupported(format!("{} is not supported by strategy {strategy}", obstacle.0))
        .detail("The setting cqa.strategy forces this strategy.")
        .hint("Set cqa.strategy to auto.")
        .raise()
}

/// For a query that has no lineage because of `obstacle`, the first of these that has a result: the query on the
/// one repair that is left, a circuit, sample repairs, and the query on each repair.
fn without_lineage<T>(job: &mut Job, mut obstacle: Obstacle, steps: &Steps<T>) -> T {
    if settings::strategy() == Forced::Auto || circuit::is_forced() {
        if let Some(found) = (!circuit::is_forced()).then(|| (steps.repaired)(job, &obstacle)).flatten() {
            return found;
        }
        // A circuit has rows together that no repair has, and a security barrier may have to hide some of those.
        let is_barred = needs_real_repairs(job);
        match if is_barred {
            Err(Declined::Obstacle(obstacle.clone()))
        } else {
            (steps.circuit)(job, &obstacle)
        } {
            Ok(found) => return found,
            Err(Declined::Obstacle(own)) => obstacle = own,
            Err(Declined::Refusal(error)) if circuit::is_forced() => error.raise(),
            Err(Declined::Refusal(error)) => job.context().borrow_mut().refusal = Some(error),
        }
        if let Some(found) = (steps.samples)(job, &obstacle) {
            return found;
        }
    }
    (steps.enumerate)(job, &obstacle)
}

/// The strategies for a query without lineage.
struct Steps<T> {
    repaired: fn(&mut Job, &Obstacle) -> Option<T>,
    circuit: fn(&mut Job, &Obstacle) -> Result<T, Declined>,
    samples: fn(&mut Job, &Obstacle) -> Option<T>,
    enumerate: fn(&mut Job, &Obstacle) -> T,
}

const ANSWERS_WITHOUT_LINEAGE: Steps<Findings> = Steps {
    repaired: repaired::find,
    circuit: circuit::find,
    samples: samples::refute_all,
    enumerate: enumerate::find,
};

const BOUNDS_WITHOUT_LINEAGE: Steps<Bounds> = Steps {
    repaired: repaired::bounds,
    circuit: circuit::bounds,
    samples: |_, _| None,
    enumerate: enumerate::bounds,
};

const BLAME_WITHOUT_LINEAGE: Steps<Lists<RowId>> = Steps {
    repaired: |_, _| None,
    circuit: circuit::deciding_rows,
    samples: |_, _| None,
    enumerate: uncertain::by_enumeration,
};
