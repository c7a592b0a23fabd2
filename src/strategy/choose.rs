//! The strategies, in the order in which they are tried. The first that applies and meets no obstacle answers.

use super::{aggregate, blame, circuit, enumerate, lineage, one_choice, page, plain, rewrite, samples};
use crate::exec::Job;
use crate::exec::bounds::Bounds;
use crate::exec::findings::Findings;
use crate::exec::report::{Attempt, Method};
use crate::pg::Error;
use crate::query::algebra::Obstacle;
use crate::repair::{Lists, RowId};
use crate::settings::Forced::{Auto, Enumerate, Hypergraph, Rewrite};
use crate::settings::{self, Forced};

#[rustfmt::skip]
const STRATEGIES: &[Choice] = &[
    when(Method::Plain, is_unconstrained).answers(plain::find).bounds(enumerate::bounds),
    when(Method::Page, |job| picks(job, Hypergraph, page::applies)).answers(page::find),
    when(Method::Rewriting, |job| picks(job, Rewrite, rewrite::is_quickest)).answers(rewrite::find),
    when(Method::Lineage, |job| picks(job, Hypergraph, |_| true))
        .answers(lineage::find).bounds(aggregate::extremes::find).blame(blame::by_lineage),
    // A join's rewriting only pays where witnesses abound, which makes the lineage give up.
    when(Method::Rewriting, |job| picks(job, Auto, |job| rewrite::rival(job).is_some())).answers(rewrite::find),
    when(Method::OneRepair, |_| settings::strategy() == Auto && !circuit::is_forced())
        .answers(one_choice::find).bounds(one_choice::bounds),
    when(Method::Circuit, |job| may_spare_repairs() && !job.needs_real_repairs())
        .answers(circuit::find).bounds(circuit::bounds).blame(circuit::deciding_rows),
    when(Method::Samples, |_| may_spare_repairs()).answers(samples::refute_all),
    when(Method::EachRepair, |_| matches!(settings::strategy(), Auto | Enumerate))
        .answers(enumerate::find).bounds(enumerate::bounds).blame(blame::by_enumeration),
];

/// A strategy's result, or why the next one must try. `Job::obstacle` is why those before it have none.
type Find<T> = Option<fn(&mut Job) -> Result<T, Obstacle>>;

/// When a strategy is tried, and what it can find.
#[derive(Clone, Copy)]
struct Choice {
    method: Method,
    applies: fn(&Job) -> bool,
    answers: Find<Findings>,
    bounds: Find<Bounds>,
    blame: Find<Lists<RowId>>,
}

const fn when(method: Method, applies: fn(&Job) -> bool) -> Choice {
    Choice { method, applies, answers: None, bounds: None, blame: None }
}

impl Choice {
    const fn answers(self, find: fn(&mut Job) -> Result<Findings, Obstacle>) -> Self {
        Self { answers: Some(find), ..self }
    }

    const fn bounds(self, find: fn(&mut Job) -> Result<Bounds, Obstacle>) -> Self {
        Self { bounds: Some(find), ..self }
    }

    const fn blame(self, find: fn(&mut Job) -> Result<Lists<RowId>, Obstacle>) -> Self {
        Self { blame: Some(find), ..self }
    }
}

fn is_unconstrained(job: &Job) -> bool {
    job.analysis.scope.constraints.is_empty()
}

/// For a strategy that reads all stored rows together: whether `cqa.strategy` has its `name`, or is `auto` and it `pays`.
fn picks(job: &Job, name: Forced, pays: fn(&Job) -> bool) -> bool {
    let forced = settings::strategy();
    !job.needs_real_repairs() && if forced == Auto { pays(job) } else { forced == name }
}

/// Whether a query without lineage may be answered otherwise than by running it on each repair.
fn may_spare_repairs() -> bool {
    settings::strategy() == Auto || settings::strategy() == Enumerate && circuit::is_forced()
}

/// The answers, by the cheapest strategy that applies, or by the forced one.
pub fn answers(job: &mut Job) -> Findings {
    first(job, |choice| choice.answers, "the query")
}

/// As `answers`, for the bounds of each group's aggregates.
pub fn bounds(job: &mut Job) -> Bounds {
    first(job, |choice| choice.bounds, "an aggregate")
}

/// For each answer or group that differs between repairs, rows whose fate decides it.
pub fn deciding_rows(job: &mut Job) -> Lists<RowId> {
    first(job, |choice| choice.blame, "cqa_blame")
}

/// The first answers, if a page can be had on its own.
pub fn first_answers(job: &mut Job) -> Option<Findings> {
    (!is_unconstrained(job) && picks(job, Auto, page::applies)).then(|| page::find(job).ok()).flatten()
}

/// The first result that a strategy has for `goal`. A refusal calls that `asked`.
fn first<T>(job: &mut Job, goal: fn(&Choice) -> Find<T>, asked: &'static str) -> T {
    job.obstacle = if job.needs_real_repairs() {
        Obstacle::SecurityBarrier
    } else if settings::strategy() == Rewrite {
        Obstacle::Goal(asked)
    } else {
        Obstacle::Setting("cqa.strategy")
    };
    for choice in STRATEGIES {
        let Some(find) = goal(choice).filter(|_| (choice.applies)(job)) else { continue };
        match find(job) {
            Ok(found) => {
                // A strategy that looks for conflicts has made sure of this first.
                if job.started_context().is_none() {
                    job.analysis.scope.require_rows();
                }
                job.report.details.method = choice.method;
                return found;
            }
            Err(obstacle) => {
                // A method that has no obstacle of its own hands on the last one.
                let own = (obstacle != job.obstacle).then(|| obstacle.to_string());
                job.report.details.tried.push(Attempt { method: choice.method, obstacle: own });
                job.report.details.tree = None;
                job.obstacle = obstacle;
            }
        }
    }
    let forced = if settings::strategy() == Rewrite { "rewrite" } else { "hypergraph" };
    Error::unsupported(format!("{} is not supported by strategy {forced}", job.obstacle))
        .detail("The setting cqa.strategy forces this strategy.")
        .hint("Set cqa.strategy to auto.")
        .raise()
}
