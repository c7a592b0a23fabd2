//! One question to one query, as a strategy is given it.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::Analysis;
use super::context::{Entered, ExecContext};
use super::paging::Page;
use super::report::{Report, Strategy};
use crate::conflicts::ConflictDetector;
use crate::pg::Row;
use crate::query::algebra::Obstacle;
use crate::query::lower::Form;
use crate::settings::{self, OnUncertain};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    Certain,
    /// The possible ones, whether or not they are certain.
    Possible,
    /// The possible ones, and which of them are certain.
    Classified,
    /// As `Classified`, and why the others are not.
    Explained,
    /// The certain ones, each as often as in the repair that has it least often.
    Copies,
}

impl Wanted {
    /// Whether a strategy must also find out what it leaves out.
    pub fn reports_omissions(self) -> bool {
        self == Self::Copies && settings::on_uncertain() != OnUncertain::Omit
    }
}

/// What is asked, and how answering it has gone so far.
pub struct Job<'a> {
    pub analysis: &'a Analysis,
    /// The values of its parameters.
    pub arguments: Row<'a>,
    pub form: Form,
    pub wanted: Wanted,
    /// Which of them will be returned.
    pub page: Page,
    /// Whether the strategy has numbered the occurrences in the order of `ORDER BY`.
    pub is_sorted: bool,
    /// Why the strategies that were tried so far have no result.
    pub obstacle: Obstacle,
    pub report: Report,
    pub deciding: Duration,
    context: Option<(Rc<RefCell<ExecContext>>, Entered)>,
}

impl<'a> Job<'a> {
    pub fn new(analysis: &'a Analysis, arguments: Row<'a>, form: Form, wanted: Wanted) -> Self {
        Self {
            analysis,
            arguments,
            form,
            wanted,
            page: Page::ALL,
            is_sorted: false,
            obstacle: Obstacle::Setting("cqa.strategy"),
            report: Report::default(),
            deciding: Duration::ZERO,
            context: None,
        }
    }

    /// The state that the job's statements share, made at first use.
    pub fn context(&mut self) -> Rc<RefCell<ExecContext>> {
        self.context
            .get_or_insert_with(|| ExecContext::enter(ConflictDetector::new(self.analysis.scope.clone())))
            .0
            .clone()
    }

    /// The same, if anything has needed it.
    pub fn started_context(&self) -> Option<&RefCell<ExecContext>> {
        self.context.as_ref().map(|(context, _)| &**context)
    }

    /// Runs `body` as the phase of deciding.
    pub fn decide<T>(&mut self, body: impl FnOnce(&mut ExecContext) -> T) -> T {
        let context = self.context();
        let mut context = context.borrow_mut();
        context.decider();
        crate::pg::base::watch::enter_phase("decide");
        let started = Instant::now();
        let result = body(&mut context);
        self.deciding += started.elapsed();
        result
    }

    pub fn answered_by(&mut self, strategy: Strategy, reason: impl Into<String>) {
        (self.report.strategy, self.report.reason) = (strategy, reason.into());
    }

    /// `checks::needs_real_repairs` of the query: a strategy must not bring rows together that no repair has.
    pub fn needs_real_repairs(&self) -> bool {
        self.analysis.needs_real_repairs()
    }

    /// Whether the answers are sorted by something that they do not show.
    pub fn has_hidden_columns(&self) -> bool {
        self.form == Form::Rows && self.analysis.types.len() > self.analysis.columns.len()
    }
}
