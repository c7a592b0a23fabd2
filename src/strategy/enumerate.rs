//! Strategy `enumerate`: run the query itself on each repair.
//!
//! Only the rows that the query asks about are decided, so conflicts that it cannot reach cost no runs.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use super::filtered::{Filtered, Variant};
use super::one_choice;
use crate::exec::bounds::Bounds;
use crate::exec::findings::{Absence, Findings, Occurrences, Omissions};
use crate::exec::report::Strategy;
use crate::exec::{Analysis, Job, Wanted};
use crate::pg::base::watch;
use crate::pg::datum::keys::Keys;
use crate::pg::datum::sort::Order;
use crate::pg::{Context, Error, OwnedValue, Row, RowBuffer, Type, Value};
use crate::query::algebra::Obstacle;
use crate::query::algebra::measure::Role;
use crate::query::lower::{self, Form};
use crate::repair::{Formula, RowId};
use crate::settings;

/// Answers any query, unless it reaches too many repairs.
pub fn find(job: &mut Job) -> Result<Findings, Obstacle> {
    let findings = each_repair(job);
    let reason =
        format!("The query was run on each repair that it can tell apart, because of {}.", job.obstacle);
    job.answered_by(Strategy::Enumerate, reason);
    Ok(findings)
}

/// The error for a query that has come to this because of `obstacle`.
pub fn too_many_repairs(obstacle: &Obstacle) -> Error {
    if *obstacle == Obstacle::FloatRounding {
        return Error::unsupported(format!("{obstacle} cannot be decided over so many repairs"))
            .detail("The server rounds after each row, so each repair may tip it either way.")
            .hint("Cast the aggregate's argument to numeric.");
    }
    Error::limit(format!("the query reaches more than {} repairs, and {obstacle} needs it to run on each", settings::max_repairs()))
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
            one_choice::fix_alike(job, one_choice::Fixing::AsManyAsCan);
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

/// How often the rows of a query come in the repairs so far.
#[derive(Default)]
struct Copies {
    /// In the run that is going on.
    by_occurrence: Counter,
    by_answer: Counter,
    /// For each occurrence, in the repair that has it most often.
    most: Vec<u32>,
    answers: Vec<AnswerCopies>,
}

#[derive(Clone)]
struct AnswerCopies {
    /// Among the repairs that have it.
    least: u32,
    greatest: u32,
    /// The number of repairs before the first that lacks it.
    streak: u64,
}

impl Copies {
    /// Takes in the counts of a run, after so many `earlier` ones.
    fn end_run(&mut self, occurrences: &Occurrences, earlier: u64) {
        self.most.resize(occurrences.count(), 0);
        self.answers.resize(occurrences.answers(), AnswerCopies { least: u32::MAX, greatest: 0, streak: 0 });
        for (occurrence, count) in self.by_occurrence.drain() {
            self.most[occurrence] = self.most[occurrence].max(count);
        }
        for (answer, count) in self.by_answer.drain() {
            let copies = &mut self.answers[answer];
            copies.least = copies.least.min(count);
            copies.greatest = copies.greatest.max(count);
            if copies.streak == earlier {
                copies.streak += 1;
            }
        }
    }

    /// For each answer, how often it comes in each of so many `repairs`.
    fn least(&self, repairs: u64) -> Vec<u32> {
        self.answers.iter().map(|copies| if copies.streak == repairs { copies.least } else { 0 }).collect()
    }
}

/// What a repair did with the rows that the query asked about.
type Decisions = Vec<(RowId, bool)>;

/// Explains an answer's absence by the first repair that lacks it.
fn absence(answers: Vec<AnswerCopies>, repairs: Vec<Decisions>) -> Absence {
    let literal = |&(row, kept): &(RowId, bool)| if kept { Formula::row(row) } else { !Formula::row(row) };
    Box::new(move |answer, lineage| {
        let decisions = &repairs[answers[answer.index()].streak as usize];
        lineage.and(&Vec::from_iter(decisions.iter().map(literal)))
    })
}

pub(super) fn each_repair(job: &mut Job) -> Findings {
    let asks_truth = job.form == Form::Truth;
    let tests_value = asks_truth && lower::is_boolean(job.analysis.expanded.root());
    let wanted = job.wanted;
    let page_end = job.page.end();
    let mut repairs = RepairRuns::new(job, Variant::for_answers(job));
    let mut occurrences = job.analysis.occurrences(job.form);
    let mut copies = Copies::default();
    let mut decisions = Vec::new();
    let mut rows = 0;
    loop {
        let count_row = |row: Row, is_in_every_repair: bool| {
            if tests_value && !row[0].is_true() {
                return ControlFlow::Continue(());
            }
            let occurrence = occurrences.intern(row).0;
            copies.by_occurrence.add(occurrence.0);
            copies.by_answer.add(occurrences.answer_of(occurrence).0);
            rows += 1;
            let so_far = if wanted == Wanted::Copies { rows } else { occurrences.answers() as u64 };
            let is_page_full = is_in_every_repair && page_end.is_some_and(|end| so_far >= end);
            if asks_truth || is_page_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        if !repairs.next(job, count_row) {
            break;
        }
        copies.end_run(&occurrences, repairs.count - 1);
        if wanted == Wanted::Explained {
            decisions.push(repairs.filtered.context.borrow().decisions());
        }
    }
    let least = copies.least(repairs.count);
    let mut omissions = Omissions::default();
    if wanted.reports_omissions() {
        omissions.surplus =
            least.iter().zip(&copies.answers).map(|(&least, copies)| copies.greatest > least).collect();
    }
    let absence = (wanted == Wanted::Explained).then(|| absence(copies.answers, decisions));
    Findings { occurrences, least, most: copies.most, absence, omissions }
}

/// The columns of `Variant::Grouped` that tell groups apart, with their types.
pub(super) fn group_identity(analysis: &Analysis) -> (Vec<usize>, Vec<Type>) {
    let root = analysis.expanded.root();
    let targets = analysis.expanded.root().targets();
    let roles = Role::all(root);
    let identifies = |&column: &usize| {
        targets[column].grouped || (column < analysis.types.len() && roles[column] == Role::Group)
    };
    let identity = (0..targets.len()).filter(identifies).map(|column| (column, targets[column].column.ty));
    identity.chain(Variant::marks_sets(root).then_some((targets.len(), Type::INT4))).unzip()
}

/// The values that one column of one group has had.
struct Span {
    least: OwnedValue,
    greatest: OwnedValue,
    has_null: bool,
}

impl Span {
    fn of(value: &Value) -> Self {
        let first = value.owned();
        Self { least: first.clone(), greatest: first, has_null: false }
    }

    fn widen(&mut self, value: &Value, order: &Order) {
        order.offer(value, Ordering::Less, &mut self.least);
        order.offer(value, Ordering::Greater, &mut self.greatest);
        self.has_null |= value.is_null();
    }

    fn into_values(self) -> Vec<OwnedValue> {
        [self.least, self.greatest].into_iter().chain(self.has_null.then_some(Value::NULL)).collect()
    }
}

/// The bounds of any query's aggregates, unless it reaches too many repairs.
pub fn bounds(job: &mut Job) -> Result<Bounds, Obstacle> {
    let (identity, types) = group_identity(job.analysis);
    let mut bounds = Bounds::new(job.analysis);
    let width = bounds.columns.len();
    let mut groups = Keys::by_equality(&types);
    // For each group, one for each column.
    let mut spans: Vec<Span> = Vec::new();
    // For each group, the number of repairs before the first that lacks it.
    let mut streaks: Vec<u64> = Vec::new();
    let mut buffer = RowBuffer::default();
    let mut repairs = RepairRuns::new(job, Variant::Grouped);
    loop {
        let earlier = repairs.count;
        let take_row = |row: Row, _| {
            let (group, is_new) = groups.intern(buffer.pick(row, &identity));
            let group = group as usize;
            if is_new {
                streaks.push(0);
                spans.extend(row[..width].iter().map(Span::of));
            }
            if streaks[group] == earlier {
                streaks[group] += 1;
            }
            for (column, (_, order)) in bounds.columns.iter().enumerate() {
                if let Some(order) = order {
                    spans[group * width + column].widen(&row[column], order);
                }
            }
            ControlFlow::Continue(())
        };
        if !repairs.next(job, take_row) {
            break;
        }
    }
    let mut spans = spans.into_iter();
    let mut scratch = Context::default();
    for streak in streaks {
        watch::check();
        let values = Vec::from_iter(spans.by_ref().take(width).map(Span::into_values));
        scratch.scratch(|| bounds.push(&values, streak == repairs.count));
    }
    Ok(bounds)
}
