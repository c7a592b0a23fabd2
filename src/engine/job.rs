//! One question to one query, and the choice of the strategy that answers it.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::conflicts::Loader;
use super::findings::Findings;
use super::paging::Page;
use super::prepared::Analysis;
use super::report::{Report, Strategy};
use super::rewrite::Rewritten;
use super::run::{Entered, Run};
use super::{enumerate, hypergraph};
use crate::pg::settings::{self, Forced};
use crate::pg::{Error, Value};
use crate::query::algebra::Obstacle;
use crate::query::lower::Form;

/// Which answers are wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wanted {
    /// The certain ones.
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

/// See the module.
pub struct Job<'a> {
    /// The query.
    pub analysis: &'a Analysis,
    /// The values of its parameters.
    pub arguments: &'a [Value],
    /// What is asked of it.
    pub form: Form,
    /// Which answers are wanted.
    pub wanted: Wanted,
    /// Which of them will be returned.
    pub page: Page,
    /// How it went.
    pub report: Report,
    /// The time spent deciding.
    pub deciding: Duration,
    /// The rewriting that takes over if there are too many witnesses.
    pub rival: Option<&'a Rewritten>,
    run: Option<(Rc<RefCell<Run>>, Entered)>,
}

impl<'a> Job<'a> {
    /// A job that has done nothing yet.
    pub fn new(analysis: &'a Analysis, arguments: &'a [Value], form: Form, wanted: Wanted) -> Self {
        Self {
            analysis,
            arguments,
            form,
            wanted,
            page: Page::ALL,
            report: Report::default(),
            deciding: Duration::ZERO,
            rival: None,
            run: None,
        }
    }

    /// The state that the job's statements share, made at first use.
    pub fn run(&mut self) -> Rc<RefCell<Run>> {
        self.run.get_or_insert_with(|| Run::enter(Loader::new(self.analysis.scope.clone()))).0.clone()
    }

    /// The same, if anything has needed it.
    pub fn started_run(&self) -> Option<&RefCell<Run>> {
        self.run.as_ref().map(|(run, _)| &**run)
    }

    /// Runs `body` as the phase of deciding.
    pub fn decide<T>(&mut self, body: impl FnOnce(&mut Run) -> T) -> T {
        let run = self.run();
        let mut run = run.borrow_mut();
        run.decider();
        crate::pg::watch::enter_phase("decide");
        let started = Instant::now();
        let result = body(&mut run);
        self.deciding += started.elapsed();
        result
    }

    /// Notes which strategy answered, and why.
    pub fn answered_by(&mut self, strategy: Strategy, reason: impl Into<String>) {
        (self.report.strategy, self.report.reason) = (strategy, reason.into());
    }

    /// Answers with the cheapest strategy that applies, or with the forced one.
    pub fn find(&mut self) -> Findings {
        let forced = settings::strategy();
        if self.analysis.scope.constraints.is_empty() {
            return enumerate::plain(self);
        }
        let outcome = match forced {
            Forced::Auto => self.cheapest(),
            Forced::Hypergraph => hypergraph::find(self),
            Forced::Rewrite => self.analysis.rewritten(self.form).and_then(|rewritten| rewritten.find(self)),
            Forced::Enumerate => Err(Obstacle::new("the setting cqa.strategy")),
        };
        outcome.unwrap_or_else(|obstacle| self.enumerate(forced, &obstacle))
    }

    /// Theorem 2's rewriting where it applies, unless it would group all of a large table. A join's
    /// rewriting only pays where witnesses abound.
    fn cheapest(&mut self) -> Result<Findings, Obstacle> {
        let analysis = self.analysis;
        let is_enough = self.wanted == Wanted::Certain && !self.has_hidden_columns();
        let Some(rewritten) = is_enough.then(|| analysis.rewritten(self.form).ok()).flatten() else {
            return hypergraph::find(self);
        };
        if rewritten.is_single && !rewritten.loses_to_a_scan(self.arguments) {
            return rewritten.find(self);
        }
        self.rival = Some(rewritten);
        hypergraph::find(self).or_else(|_| rewritten.find(self))
    }

    /// Whether the answers are sorted by something that they do not show.
    pub fn has_hidden_columns(&self) -> bool {
        self.form == Form::Rows && self.analysis.types.len() > self.analysis.columns.len()
    }

    fn enumerate(&mut self, forced: Forced, obstacle: &Obstacle) -> Findings {
        refuse_if_forced(forced, obstacle);
        enumerate::find(self, obstacle)
    }
}

/// Raises the error for a forced strategy that has met an obstacle, unless enumerating is allowed.
pub fn refuse_if_forced(forced: Forced, Obstacle(construct): &Obstacle) {
    let strategy = match forced {
        Forced::Auto | Forced::Enumerate => return,
        Forced::Rewrite => Strategy::Rewrite,
        Forced::Hypergraph => Strategy::Hypergraph,
    };
    Error::unsupported(format!("{construct} is not supported by strategy {}", strategy.name()))
        .detail("The setting cqa.strategy forces this strategy.")
        .hint("Set cqa.strategy to auto.")
        .raise()
}
