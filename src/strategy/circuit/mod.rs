//! Answering a query that has no lineage, without running it on each repair.
//!
//! 1. `plan` cuts the query into statements that PostgreSQL runs once, on the stored rows, and operators above them.
//! 2. `run` evaluates those for all repairs at a time. Each row gets a condition and each value a term, over one
//!    variable for each component of the conflicts (`choices`). Together they are a *circuit* (`terms`).
//! 3. What depends on few variables, as most groups and partitions do, is enumerated there and then. The cost is a
//!    sum over those buckets, not a product. What depends on many gets bounds, which settle most comparisons.
//! 4. `answers` refutes candidates by sample repairs, and has the core's search decide the rest. `ranges` has it find each
//!    group's extremes.
//!
//! A sample only refutes, and a bound only proves. What neither they nor the search can settle ends the attempt.

mod answers;
mod blame;
mod choices;
mod plan;
mod ranges;
mod refusal;
mod rows;
mod run;
mod terms;

use std::time::Instant;

use answers::Candidates;
use choices::{Choices, Unlisted};
use plan::{Compiler, Skipped};
use ranges::GroupRanges;
use refusal::refusal;
use rows::SlotRows;
use run::{Executor, Flow, Stop};
use terms::{Circuit, Condition, Gate, Guarding, Term};

use crate::exec::Job;
use crate::exec::bounds::Bounds;
use crate::exec::findings::Findings;
use crate::exec::report::Strategy;
use crate::pg::base::watch;
use crate::pg::tree::node::slots::NodeMaker;
use crate::pg::{Context, Storage, catching};
use crate::query::algebra::Obstacle;
use crate::query::lower::{self, Form};
use crate::query::obstacle::Excess;
use crate::repair::{Lists, RowId};
use crate::settings::{self, Path};

/// The most cells of a table over several variables.
const MAX_CELLS: usize = 32;

/// So many repairs are quickly run one by one.
const FEW_REPAIRS: u64 = 256;

pub fn find(job: &mut Job) -> Result<Findings, Obstacle> {
    let skipped = if job.form == Form::Truth { Skipped::Nothing } else { Skipped::Paging };
    let tests_value = job.form == Form::Truth && lower::is_boolean(job.analysis.expanded.root());
    let width = if job.form == Form::Truth { usize::from(tests_value) } else { job.analysis.types.len() };
    let findings = attempt(job, Guarding::Quick, &|job, guarding| {
        let (mut candidates, asks_truth) = (Candidates::new(job), job.form == Form::Truth);
        let mut executor =
            evaluate(job, (skipped, width), guarding, &mut |executor, mut condition, terms| {
                if tests_value {
                    let is_true = executor.circuit.is(&terms[0], true);
                    condition = executor.circuit.and(condition, is_true);
                }
                candidates.add(executor, condition, if asks_truth { &[] } else { terms })?;
                if asks_truth && condition == Condition::TRUE { Err(Stop::Enough) } else { Ok(()) }
            })?;
        let end = job.page.end();
        let (findings, mut settled) =
            deciding(job, &mut executor, |executor| candidates.decide(executor, end))?;
        settled.cases_tried = executor.budget.cases_tried;
        settled.solver_calls = executor.budget.solver_calls;
        job.report.details.settled = Some(settled);
        Ok(findings)
    })?;
    let reason = format!(
        "Because of {}, each bucket of rows was evaluated on its own repairs, and samples, bounds and a search decided the rest.",
        job.obstacle
    );
    job.answered_by(Strategy::Enumerate, reason);
    Ok(findings)
}

/// The same for the bounds of each group's aggregates.
pub fn bounds(job: &mut Job) -> Result<Bounds, Obstacle> {
    attempt(job, Guarding::Quick, &|job, guarding| {
        let mut ranges = GroupRanges::new(Bounds::new(job.analysis));
        let (mut executor, groups) = evaluate_groups(job, guarding)?;
        deciding(job, &mut executor, |executor| {
            run::each((0..groups.count() as u32).zip(&groups.conditions), |(group, &returned)| {
                ranges.add(executor, returned, groups.row(group))
            })
        })?;
        Ok(ranges.bounds)
    })
}

/// The same for the rows on which each uncertain answer, or group, depends. Where the repairs are few, running the
/// query on each tells that more narrowly.
pub fn deciding_rows(job: &mut Job) -> Result<Lists<RowId>, Obstacle> {
    job.context().borrow_mut().detector.scan_all();
    super::one_choice::fix_alike(job, super::one_choice::Fixing::AsManyAsCan);
    attempt(job, Guarding::Quick, &|job, guarding| {
        let (mut executor, results) = if job.analysis.expanded.root().has_aggregates() {
            evaluate_groups(job, guarding)?
        } else {
            let (mut candidates, mut answers) = (Candidates::new(job), SlotRows::new([]));
            let wanted = (Skipped::Paging, job.analysis.types.len());
            let mut executor = evaluate(job, wanted, guarding, &mut |executor, condition, terms| {
                candidates.add(executor, condition, terms)
            })?;
            candidates
                .doubtful(&mut executor)
                .into_iter()
                .for_each(|condition| _ = answers.push(condition, []));
            (executor, answers)
        };
        let repairs =
            executor.choices.ways.iter().fold(1u64, |all, ways| all.saturating_mul(ways.kept.len() as u64));
        if repairs <= FEW_REPAIRS.min(settings::max_repairs()) && !is_forced() {
            return Err(Failed::Obstacle(job.obstacle.clone()));
        }
        let (mut found, visible) = (Lists::default(), results.storages.len().min(job.analysis.columns.len()));
        deciding(job, &mut executor, |executor| {
            run::each((0..results.count() as u32).zip(&results.conditions), |(result, &returned)| {
                executor.add_deciding_rows(returned, &results.row(result)[..visible], &mut found)
            })
        })?;
        Ok(found)
    })
}

/// Whether `cqa.debug_paths` asks for a circuit.
pub fn is_forced() -> bool {
    settings::forces(Path::Circuit) || settings::forces(Path::Bounds)
}

/// Builds the circuit of a query whose rows are groups, and collects those.
fn evaluate_groups(job: &mut Job, guarding: Guarding) -> Result<(Executor, SlotRows), Failed> {
    let mut groups = SlotRows::new(job.analysis.types.iter().copied().map(Storage::of));
    let wanted = (Skipped::PagingAndDistinct, job.analysis.types.len());
    let executor =
        evaluate(job, wanted, guarding, &mut |_, condition, terms| Ok(_ = groups.push(condition, terms)))?;
    Ok((executor, groups))
}

enum Failed {
    Obstacle(Obstacle),
    /// What could not be decided, and a row of each conflict that it depends on.
    Undecided(String, Vec<RowId>),
    /// The same, where a sum of floats is involved.
    Rounding,
    /// A component grew under probes.
    Grown,
    /// The query seems to raise an error on a repair that keeps these rows.
    Raises(Vec<RowId>),
}

fn failure(executor: &Executor, stop: Stop) -> Failed {
    match stop {
        Stop::Enough => unreachable!("whoever has enough stops there"),
        Stop::Obstacle(obstacle) => Failed::Obstacle(obstacle),
        Stop::Unlisted(Unlisted::Grown) => Failed::Grown,
        Stop::Unlisted(Unlisted::TooMany(row)) => {
            Failed::Undecided("the repairs of a large set of overlapping conflicts".into(), vec![row])
        }
        Stop::Undecided(_, gates)
            if executor
                .circuit
                .reachable(gates.iter().copied())
                .iter()
                .any(|&gate| matches!(executor.circuit[gate].gate, Gate::Near(..))) =>
        {
            Failed::Rounding
        }
        Stop::Undecided(what, gates) => {
            let variables = executor.circuit.support(gates).into_iter();
            Failed::Undecided(
                what,
                variables
                    .map(|variable| executor.choices.ways[variable.number as usize].leaders[0])
                    .collect(),
            )
        }
    }
}

/// Runs `body` so that an error does not end the call: an expression may fail on rows that no repair has together.
/// It is then tried again with strict guards. An error that remains is the one for the call, unless the repairs are few enough to be enumerated.
fn attempt<T>(
    job: &mut Job,
    guarding: Guarding,
    body: &dyn Fn(&mut Job, Guarding) -> Result<T, Failed>,
) -> Result<T, Obstacle> {
    let context = job.context();
    let release = || context.borrow_mut().detector.release();
    release();
    let guarded = || {
        let outcome = body(job, guarding);
        release();
        outcome
    };
    let error = match catching(guarded).inspect_err(|_| context.borrow_mut().reset()) {
        Ok(Ok(result)) => return Ok(result),
        Ok(Err(Failed::Obstacle(obstacle))) => return Err(obstacle),
        Ok(Err(Failed::Rounding)) => return Err(Obstacle::FloatRounding),
        Ok(Err(Failed::Grown)) => {
            context.borrow_mut().detector.scan_all();
            return attempt(job, guarding, body);
        }
        Ok(Err(Failed::Raises(kept))) => {
            super::samples::run_on(job, &kept, |_| {});
            return Err(Obstacle::new("an expression that may fail"));
        }
        Ok(Err(Failed::Undecided(what, rows))) => refusal(job, &what, &rows),
        Err(error) if guarding == Guarding::Quick && error.is_about_data() => {
            return attempt(job, Guarding::Strict, body);
        }
        Err(error) => error,
    };
    if is_forced() {
        error.raise();
    }
    context.borrow_mut().refusal = Some(error);
    Err(job.obstacle.clone())
}

/// Receives a row of the result, with when a repair has it.
type Receive<'r> = &'r mut dyn FnMut(&mut Executor, Condition, &[Term]) -> Flow;

/// Builds the circuit for the first `width` columns of the query.
fn evaluate(
    job: &mut Job,
    (skipped, width): (Skipped, usize),
    guarding: Guarding,
    receive: Receive,
) -> Result<Executor, Failed> {
    let (analysis, context, nodes) = (job.analysis, job.context(), Context::default());
    let mut tree = analysis.expanded.clone();
    tree.bind(job.arguments);
    if !tree.inline_with() {
        return Err(Failed::Obstacle(Obstacle::TooLarge(Excess::UsesOfWith)));
    }
    let (maker, stores) = (NodeMaker(&nodes), context.borrow().detector.stores.clone());
    let lowered = plan::lower(tree.root(), skipped, maker, &|oid, only| analysis.scope.is_tracked(oid, only));
    let (lowered, (rel, mut columns)) = lowered.map_err(Failed::Obstacle)?;
    columns.truncate(width);
    if job.report.is_shown {
        job.report.details.tree = Some(plan::outline(&lowered, &rel, &columns));
    }
    let mut compiler = Compiler {
        maker,
        lowered,
        analysis,
        stores: &stores,
        subqueries: Default::default(),
        shared: Default::default(),
    };
    let operator = maker
        .within(|| compiler.compile(rel, &columns.iter().copied().collect()))
        .map_err(Failed::Obstacle)?;

    watch::enter_phase("query");
    let mut circuit = Circuit::new(if settings::forces(Path::Bounds) { 1 } else { MAX_CELLS });
    circuit.guarding = guarding;
    let (mut executor, mut terms) =
        (Executor::new(circuit, Choices::new(context), compiler.lowered.types.len()), Vec::new());
    let flow = executor.run(&operator, &mut |executor, condition| {
        terms.clear();
        terms.extend(columns.iter().map(|&slot| executor.get(slot).clone()));
        receive(executor, condition, &terms)
    });
    run::finished(flow).map_err(|stop| failure(&executor, stop))?;
    executor.budget.allow_for(executor.circuit.variables());
    // A repair on which the query fails has no answers to speak of, so a failure that cannot be found changes none.
    for fails in std::mem::take(&mut executor.failures) {
        if let Some(values) = executor.search().find_cheaply(fails) {
            return Err(Failed::Raises(
                values.into_iter().flat_map(|value| executor.choices.kept(value)).collect(),
            ));
        }
    }
    Ok(executor)
}

/// Runs `body` as the phase of deciding.
fn deciding<T>(
    job: &mut Job,
    executor: &mut Executor,
    body: impl FnOnce(&mut Executor) -> Flow<T>,
) -> Result<T, Failed> {
    watch::enter_phase("decide");
    let started = Instant::now();
    let result = body(executor);
    job.deciding += started.elapsed();
    result.map_err(|stop| failure(executor, stop))
}
