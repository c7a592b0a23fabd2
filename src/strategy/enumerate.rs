//! Strategy `enumerate`: run the query itself on each repair.
//!
//! Only the rows that the query asks about are decided, so conflicts that it cannot reach cost no runs.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use super::filtered::{Filtered, Variant};
use super::one_choice;
use crate::exec::bounds::Bounds;
use crate::exec::findings::{Absence, Findings, Omissions};
use crate::exec::report::Strategy;
use crate::exec::{Analysis, Job, Wanted};
use crate::pg::base::{settings, watch};
use crate::pg::datum::keys::Keys;
use crate::pg::{Context, Error, OwnedValue, Row, RowBuffer, Type, Value};
use crate::query::algebra::Obstacle;
use crate::query::lower::{self, Form};
use crate::query::measure::Role;
use crate::repair::{Formula, RowId};

/// Answers any query, unless it reaches too many repairs.
pub fn find(job: &mut Job) -> Result<Findings, Obstacle> {
    let findings = each_repair(job);
    let reason =
        format!("The query was run on each repair that it can tell apart, because of {}.", job.obstacle.0);
    job.answered_by(Strategy::Enumerate, reason);
    Ok(findings)
}

/// The error for a query that has come to this because of `obstacle`.
pub fn too_many_repairs(Obstacle(construct): &Obstacle) -> Error {
    if construct == super::aggregate::FLOAT_ROUNDING {
        return Error::unsupported(format!("{construct} cannot be decided over so many repairs"))
            .detail("The server rounds after each row, so each repair may tip it either way.")
            .hint("Cast the aggregate's argument to numeric.");
    }
    Error::limit(format!("the query reaches more than {} repairs, and {construct} needs it to run on each", settings::max_repairs()))
        .detail("Strategy enumerate runs a query on at most cqa.max_repairs repairs.")
        .hint("State a preference, use mode repaired, filter the rows that the query reads, or raise cqa.max_repairs.")
}

/// The repairs that a query can tell apart, one after the other.
pub struct RepairRuns {
    filtered: Filtered,
    pub count: u64,
}

impl RepairRuns {
    pub fn new(job: &mut Job, variant: Variant) -> Self {
        let filtered = Filtered::new(job, variant);
        let is_unfixed =
            filtered.context.borrow().fixed.is_empty() && filtered.context.borrow().detector.is_complete();
        if is_unfixed && filtered.context.borrow().detector.rows() > 0 {
            one_choice::fix_alike(job, false);
        }
        let refusal =
            filtered.context.borrow_mut().refusal.take().unwrap_or_else(|| too_many_repairs(&job.obstacle));
        filtered.context.borrow_mut().start_enumeration(settings::max_repairs(), refusal);
        Self { filtered, count: 0 }
    }

    /// Runs the query on the next repair, if there is one. `receive` is also told whether the rows so
    /// far are the first ones in every repair.
    pub fn next(&mut self, job: &mut Job, mut receive: impl FnMut(Row, bool) -> ControlFlow<()>) -> bool {
        let context = &self.filtered.context;
        if self.count > 0 && !context.borrow_mut().next_repair() {
            return false;
        }
        self.filtered.run(job, |row| receive(row, !context.borrow().has_choice()));
        self.count += 1;
        job.report.details.repairs = Some(self.count);
        true
    }
}

/// How often each of some things comes in one run.
#[derive(Default)]
struct Counter {
    counts: Vec<u32>,
    seen: Vec<u32>,
}

impl Counter {
    fn add(&mut self, number: u32) {
        self.counts.resize(self.counts.len().max(number as usize + 1), 0);
        let count = &mut self.counts[number as usize];
        self.seen.extend((*count == 0).then_some(number));
        *count = count.saturating_add(1);
    }

    fn drain(&mut self) -> impl Iterator<Item = (usize, u32)> {
        self.seen.drain(..).map(|number| (number as usize, std::mem::take(&mut self.counts[number as usize])))
    }
}

pub(super) fn each_repair(job: &mut Job) -> Findings {
    let (asks_truth, counts, end) = (job.form == Form::Truth, job.wanted == Wanted::Copies, job.page.end());
    let tests_value = asks_truth && lower::is_boolean(job.analysis.expanded.root());
    let mut repairs = RepairRuns::new(job, Variant::for_answers(job));
    let mut occurrences = job.analysis.occurrences(job.form);
    let (mut by_occurrence, mut by_answer) = (Counter::default(), Counter::default());
    let (mut least, mut most) = (Vec::<u32>::new(), Vec::<u32>::new());
    // For each answer, the number of repairs before the first that lacks it.
    let (mut streaks, mut trails) = (Vec::<u64>::new(), Vec::new());
    let (mut rows, mut greatest) = (0, Vec::<u32>::new());
    while repairs.next(job, |row, in_every_repair| {
        if tests_value && !row[0].is_true() {
            return ControlFlow::Continue(());
        }
        let occurrence = occurrences.intern(row).0;
        by_occurrence.add(occurrence.0);
        by_answer.add(occurrences.answer_of(occurrence).0);
        rows += 1;
        let so_far = if counts { rows } else { occurrences.answers() as u64 };
        let is_page_full = in_every_repair && end.is_some_and(|end| so_far >= end);
        if asks_truth || is_page_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }) {
        most.resize(occurrences.count(), 0);
        least.resize(occurrences.answers(), u32::MAX);
        greatest.resize(occurrences.answers(), 0);
        streaks.resize(occurrences.answers(), 0);
        by_occurrence.drain().for_each(|(occurrence, count)| most[occurrence] = most[occurrence].max(count));
        for (answer, count) in by_answer.drain() {
            (least[answer], greatest[answer]) = (least[answer].min(count), greatest[answer].max(count));
            streaks[answer] += u64::from(streaks[answer] + 1 == repairs.count);
        }
        trails
            .extend((job.wanted == Wanted::Explained).then(|| repairs.filtered.context.borrow().decisions()));
    }
    least
        .iter_mut()
        .zip(&streaks)
        .filter(|(_, streak)| **streak < repairs.count)
        .for_each(|(count, _)| *count = 0);
    let absence: Absence = Box::new(move |answer, lineage| {
        let literal =
            |&(row, kept): &(RowId, bool)| if kept { Formula::row(row) } else { !Formula::row(row) };
        lineage.and(&trails[streaks[answer.index()] as usize].iter().map(literal).collect::<Vec<_>>())
    });
    let mut omissions = Omissions::default();
    if job.wanted.reports_omissions() {
        omissions.surplus = least.iter().zip(greatest).map(|(&least, greatest)| greatest > least).collect();
    }
    let absence = (job.wanted == Wanted::Explained).then_some(absence);
    Findings { occurrences, least, most, absence, omissions }
}

/// The columns of `Variant::Grouped` that tell groups apart, with their types.
pub(super) fn group_identity(analysis: &Analysis) -> (Vec<usize>, Vec<Type>) {
    let (root, targets) = (analysis.expanded.root(), analysis.expanded.root().targets());
    let roles = Role::all(root);
    let identifies = |&column: &usize| {
        targets[column].grouped || (column < analysis.types.len() && roles[column] == Role::Group)
    };
    let identity = (0..targets.len()).filter(identifies).map(|column| (column, targets[column].column.ty));
    identity.chain(Variant::marks_sets(root).then_some((targets.len(), Type::INT4))).unzip()
}

/// The bounds of any query's aggregates, unless it reaches too many repairs.
pub fn bounds(job: &mut Job) -> Result<Bounds, Obstacle> {
    let ((identity, types), mut bounds) = (group_identity(job.analysis), Bounds::new(job.analysis));
    let (mut groups, width) = (Keys::by_equality(&types), bounds.columns.len());
    // For each group and column: the least and the greatest value so far, and whether there was a NULL.
    let mut seen: Vec<([OwnedValue; 2], bool)> = Vec::new();
    // For each group, the number of repairs before the first that lacks it.
    let (mut streaks, mut buffer) = (Vec::<u64>::new(), RowBuffer::default());
    let (mut repairs, mut done) = (RepairRuns::new(job, Variant::Grouped), 0);
    while repairs.next(job, |row, _| {
        let (group, new) = groups.intern(buffer.pick(row, &identity));
        if new {
            streaks.push(0);
            seen.extend(row[..width].iter().map(Value::owned).map(|first| ([first.clone(), first], false)));
        }
        streaks[group as usize] += u64::from(streaks[group as usize] == done);
        let own = seen[group as usize * width..].iter_mut().zip(row).zip(&bounds.columns);
        for ((([least, greatest], has_null), value), (_, order)) in own {
            let Some(order) = order else { continue };
            order.offer(value, Ordering::Less, least);
            order.offer(value, Ordering::Greater, greatest);
            *has_null |= value.is_null();
        }
        ControlFlow::Continue(())
    }) {
        done += 1;
    }
    let (mut seen, mut scratch) = (seen.into_iter(), Context::default());
    for streak in streaks {
        watch::check();
        let values = |(ends, has_null): ([OwnedValue; 2], bool)| {
            ends.into_iter().chain(has_null.then_some(Value::NULL)).collect()
        };
        scratch
            .scratch(|| bounds.push(&Vec::from_iter(seen.by_ref().take(width).map(values)), streak == done));
    }
    Ok(bounds)
}
