//! `cqa_answers`, `cqa_possible`, `cqa_classify`, `cqa_holds` and `cqa_truth`.

use super::Prepared;
use crate::exec::findings::{Findings, OccurrenceId, Occurrences};
use crate::exec::paging::{Listing, Page};
use crate::exec::report::Strategy;
use crate::exec::{Analysis, Job, Wanted};
use crate::pg::base::watch;
use crate::pg::datum::rows::Rows;
use crate::pg::{Code, Error, OwnedValue, Row, RowBuffer, Value};
use crate::query::lower::Form;
use crate::query::returns_one_row;
use crate::settings::{self, OnUncertain};
use crate::strategy::{choose, page, plain};

impl Prepared {
    /// Whether the query is true in every repair.
    pub fn holds(&self, arguments: &[Value]) -> bool {
        choose::answers(&mut Job::new(&self.analysis, arguments, Form::Truth, Wanted::Certain)).certain() > 0
    }

    /// Whether the query is true in every repair, or false in every repair, or neither.
    pub fn truth(&self, arguments: &[Value]) -> Option<bool> {
        choose::answers(&mut Job::new(&self.analysis, arguments, Form::Truth, Wanted::Classified)).truth()
    }

    /// Hands over the answers, sorted and paged, each with whether it is known to be certain.
    /// Returns the strategy that found them.
    pub fn answers(&self, arguments: &[Value], wanted: Wanted, emit: &mut dyn FnMut(Row, bool)) -> Strategy {
        let analysis = &*self.analysis;
        let mut job = Job::new(analysis, arguments, Form::Rows, wanted);
        job.page = analysis.paging.page(arguments);
        let counts = wanted == Wanted::Copies;
        if counts && !page::applies(&job) && plain::undisturbed(&mut job, &mut |row| emit(row, true)) {
            return Strategy::Plain;
        }
        let findings = choose::answers(&mut job);
        let (page, is_sorted, strategy) = (job.page, job.is_sorted, job.report.strategy);
        drop(job);
        if counts && findings.certain() == 0 && returns_one_row(&analysis.expanded) {
            Error::unsupported("the query's one row differs between repairs")
                .detail("It has no certain answer, and an application expects it to return a row.")
                .hint("Use cqa_ranges() for the bounds of an aggregate, or cqa_truth() for a condition.")
                .raise();
        }

        watch::enter_phase("output");
        if emit_page(analysis, &findings, (wanted, page, is_sorted), emit) {
            report_omissions();
        }
        strategy
    }

    /// Hands over the first `count` answers and those tied with the last, if that takes far less than finding all.
    /// Returns the strategy, and whether those were all.
    pub fn first_answers(
        &self,
        arguments: &[Value],
        wanted: Wanted,
        count: u64,
        emit: &mut dyn FnMut(Row, bool),
    ) -> Option<(Strategy, bool)> {
        let analysis = &*self.analysis;
        // These errors must come before any row does.
        if returns_one_row(&analysis.expanded) || settings::on_uncertain() == OnUncertain::Error {
            return None;
        }
        let mut job = Job::new(analysis, arguments, Form::Rows, wanted);
        job.page = analysis.paging.part(count)?;
        let findings = choose::first_answers(&mut job)?;
        let (page, strategy, mut emitted) = (job.page, job.report.strategy, 0);
        drop(job);
        let mut counting = |row: Row, is_certain| {
            emitted += 1;
            emit(row, is_certain);
        };
        if emit_page(analysis, &findings, (wanted, page, true), &mut counting) {
            report_omissions();
        }
        Some((strategy, emitted < count))
    }
}

/// Sorts the wanted answers, and hands over those on the page. Returns whether a row of `omissions`
/// would have been on it too, or before it.
fn emit_page(
    analysis: &Analysis,
    Findings { occurrences, least, most, omissions, .. }: &Findings,
    (wanted, page, is_in_order): (Wanted, Page, bool),
    emit: &mut dyn FnMut(Row, bool),
) -> bool {
    let copies_of = |&least: &u32| match wanted {
        Wanted::Copies => least,
        Wanted::Certain => least.min(1),
        _ => 1,
    };
    let mut remaining: Vec<u32> = least.iter().map(copies_of).collect();
    let answer_of = |item: u32| occurrences.answer_of(OccurrenceId(item)).index();
    // The items after the occurrences are the unlisted rows. Only a page that ends needs their places.
    let (listed, unlisted) = (occurrences.count() as u32, omissions.unlisted.as_ref());
    let has_surplus = |item| page.end().is_some() && omissions.surplus.get(answer_of(item)) == Some(&true);
    let is_sorted = |&item: &u32| {
        item >= listed || (most[item as usize] > 0 && (remaining[answer_of(item)] > 0 || has_surplus(item)))
    };
    let count = listed + unlisted.filter(|_| page.end().is_some()).map_or(0, |rows| rows.count() as u32);
    let items = (0..count).filter(is_sorted).collect();
    let (mut position, mut before_omitted) = (0, None);
    let copies = |item: u32| {
        let mut copies = 0;
        if item < listed {
            copies = most[item as usize].min(remaining[answer_of(item)]);
            remaining[answer_of(item)] -= copies;
        }
        position += u64::from(copies);
        if item >= listed || (has_surplus(item) && most[item as usize] > copies) {
            before_omitted.get_or_insert(position);
        }
        copies
    };
    let listing = Listing::new(&analysis.types, &analysis.paging.keys, |item, buffer: &mut RowBuffer| {
        row_of(occurrences, unlisted, item, buffer)
    });
    listing.sorted(is_in_order).emit(items, page, copies, |item, row| {
        emit(&row[0..analysis.columns.len()], least[answer_of(item)] > 0);
    });

    match page.end() {
        _ if page.is_empty() => false,
        _ if omissions.anywhere => true,
        Some(end) => before_omitted.is_some_and(|before| before < end),
        None => unlisted.is_some() || omissions.surplus.contains(&true),
    }
}

/// The row of an occurrence, or of one of the `unlisted` rows that are numbered after them.
fn row_of<'b>(
    occurrences: &Occurrences,
    unlisted: Option<&Rows>,
    item: u32,
    buffer: &'b mut RowBuffer,
) -> &'b [OwnedValue] {
    match unlisted.zip(item.checked_sub(occurrences.count() as u32)) {
        Some((rows, number)) => rows.get(number, buffer),
        None => occurrences.row(OccurrenceId(item), buffer),
    }
}

/// `cqa.on_uncertain`: the notice or the error for a result that lacks a row, a copy or a group of some repair.
fn report_omissions() {
    let message = |code, message| {
        Error::new(code, message).hint(
            "cqa_classify() lists them, cqa_ranges() bounds an aggregate, and cqa_blame() names the conflicts. \
             Mode repaired reads one whole repair instead.",
        )
    };
    match settings::on_uncertain() {
        OnUncertain::Notice if crate::exec::notices::is_first() => {
            message(Code::ERRCODE_SUCCESSFUL_COMPLETION, "rows that only some repairs return were left out")
                .notice()
        }
        OnUncertain::Error => {
            message(Code::ERRCODE_CARDINALITY_VIOLATION, "the query has rows that only some repairs return")
                .detail("cqa.on_uncertain is error.")
                .raise()
        }
        OnUncertain::Notice | OnUncertain::Omit => {}
    }
}
