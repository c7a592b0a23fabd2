//! The answers of a prefix whose other witnesses may lie beyond it.
//!
//! Where the answers show their sort keys, all witnesses of one answer are tied, so only the last tie can be
//! incomplete. Its undecided answers may as well sort after the page. With hidden keys, an answer's witnesses can
//! be anywhere, and one more statement fetches those of the answers that are still in doubt.

use std::ops::ControlFlow;

use super::prefix::End;
use crate::exec::findings::{Findings, OccurrenceId, Occurrences};
use crate::exec::tally::Tally;
use crate::exec::{Job, Wanted};
use crate::pg::base::watch;
use crate::pg::{Context, OwnedValue, RowBuffer, Type, Value};
use crate::query::algebra::Obstacle;
use crate::repair::Formula;
use crate::strategy::witnesses::{Statements, column};

/// Makes the findings of a prefix right for the whole query, as far as the page shows them.
pub(super) fn answers(
    job: &mut Job,
    statements: &Statements,
    (findings, end): (&mut Findings, &mut End),
    counts: bool,
) -> Result<(), Obstacle> {
    if matches!(end, End::Exhausted) || job.wanted == Wanted::Possible {
        return Ok(());
    }
    let demands = demands(job, findings, end, counts);
    if demands.is_empty() {
        return Ok(());
    }
    let whole = Context::default().run(|| fetch(job, statements, findings, &demands, counts))?;
    if job.wanted.reports_omissions() {
        findings.omissions.surplus.resize(findings.least.len(), false);
    }
    for (number, &(occurrence, demand)) in demands.iter().enumerate() {
        let answer = findings.occurrences.answer_of(occurrence).index();
        findings.least[answer] = findings.least[answer].max(whole.least[number]);
        if whole.least[number] < demand && whole.omissions.surplus.get(number) == Some(&true) {
            findings.omissions.surplus[answer] = true;
        }
    }
    Ok(())
}

/// An occurrence of each answer in doubt, with the number of certain copies that would remove the doubt.
fn demands(job: &Job, findings: &mut Findings, end: &mut End, counts: bool) -> Vec<(OccurrenceId, u32)> {
    let Findings { occurrences, least, most, omissions, .. } = findings;
    let is_hidden = job.has_hidden_columns();
    let is_flagged = job.wanted == Wanted::Classified;
    let mut demands = vec![(OccurrenceId(0), 0u32); least.len()];
    let mut buffer = RowBuffer::default();
    let mut scratch = Context::default();
    let mut is_last_tie = true;
    for occurrence in (0..occurrences.count() as u32).rev().map(OccurrenceId) {
        watch::check();
        is_last_tie &= match end {
            End::Within(tie) if is_last_tie => {
                scratch.scratch(|| tie.has(occurrences.row(occurrence, &mut buffer)))
            }
            _ => false,
        };
        let answer = occurrences.answer_of(occurrence).index();
        let is_in_doubt = if is_last_tie { is_flagged } else { is_hidden };
        if is_in_doubt {
            let demand = demands[answer].1.saturating_add(most[occurrence.index()]);
            demands[answer] = (occurrence, if counts { demand } else { demand.min(1) });
        } else if !is_last_tie {
            break;
        } else if let Some(surplus) = omissions.surplus.get_mut(answer) {
            *surplus = false;
        }
    }
    // Later witnesses can also make an answer possible, but it then sorts by them.
    demands
        .into_iter()
        .zip(least)
        .filter(|&((_, demand), &mut least)| least < demand)
        .map(|pair| pair.0)
        .collect()
}

/// Decides those answers, in their order, by all their witnesses, or by enough clean ones.
fn fetch(
    job: &mut Job,
    statements: &Statements,
    findings: &Findings,
    demands: &[(OccurrenceId, u32)],
    counts: bool,
) -> Result<Findings, Obstacle> {
    let types = &job.analysis.types[..job.analysis.columns.len()];
    let mut occurrences = Occurrences::new(types, types.len());
    let mut tally = Tally::new(counts);
    let mut columns = vec![Vec::new(); types.len()];
    let mut buffer = RowBuffer::default();
    for &(occurrence, _) in demands {
        watch::check();
        let row = findings.occurrences.row(occurrence, &mut buffer);
        tally.add(occurrences.intern(row), || Formula::FALSE);
        columns.iter_mut().zip(row).for_each(|(column, value)| column.push(value.clone()));
    }
    let mut arguments = job.arguments.to_vec();
    let (filter, parameters) = among(types, columns, &mut arguments);
    let mut missing: Vec<u32> = demands.iter().map(|&(_, demand)| demand).collect();
    let mut in_doubt = missing.len();
    statements.narrowed(&filter, &parameters).cheapest(job, &arguments).run(job, &arguments, |witness| {
        let answer = occurrences.find_answer(witness.row).map(|answer| &mut missing[answer.index()]);
        if let Some(missing) = answer.filter(|missing| **missing > 0) {
            let condition = witness.condition();
            tally.add(occurrences.intern(witness.row), || condition);
            *missing -= u32::from(condition == Formula::TRUE);
            in_doubt -= usize::from(*missing == 0);
        }
        if in_doubt == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    let wanted = if job.wanted == Wanted::Copies { Wanted::Copies } else { Wanted::Certain };
    Ok(job.decide(|context| tally.decide(occurrences, wanted, context)))
}

/// A `WHERE` clause that passes at least the witnesses of the answers with these `columns`, in a form that an
/// index on any column can serve. Adds to `arguments`, and returns the types of what it adds.
fn among(types: &[Type], columns: Vec<Vec<OwnedValue>>, arguments: &mut Vec<Value>) -> (String, Vec<Type>) {
    let mut parameters = Vec::new();
    let mut lists = Vec::new();
    let mut names = Vec::new();
    let mut tests = Vec::new();
    for (number, (ty, values)) in types.iter().zip(columns).enumerate() {
        let base = Type::with_default_collation(ty.base());
        let name = format!("u{number}");
        let is_listable = !base.is_row() && !values.iter().any(|value| value.is_null());
        if let (true, Some(array), Some(test)) = (
            is_listable,
            Type::of(base.oid).array(),
            ty.equal_sql(&column(number), &format!("{name}{}", ty.collation_suffix())),
        ) {
            arguments.push(Value::array(base, values));
            parameters.push(array);
            lists.push(format!("unnest(${})", arguments.len()));
            names.push(name);
            tests.push(test);
        }
    }
    let lists = lists.join(", ");
    let names = names.join(", ");
    let tests = tests.join(" AND ");
    let filter = format!("WHERE EXISTS (SELECT FROM ROWS FROM ({lists}) u({names}) WHERE {tests})");
    (if parameters.is_empty() { String::new() } else { filter }, parameters)
}
