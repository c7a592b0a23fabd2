//! Strategy `hypergraph`: list the witnesses once, and decide each answer's lineage.

use std::ops::ControlFlow;

use super::aggregate;
use super::findings::Findings;
use super::job::{Job, Wanted};
use super::prepared::{Analysis, Lowered};
use super::report::Strategy;
use super::run::Run;
use super::tally::Tally;
use crate::pg::settings::{self, Path};
use crate::pg::{Row, Sql, session, watch};
use crate::query::algebra::{Algebra, Body, ColId, Obstacle, Rel, Select};
use crate::query::witness::{self, Factor, Style};
use crate::repair::Formula;

/// The statements that list the witnesses of one part of a query, of which any one will do.
pub struct Statements(Vec<(Sql, Vec<Factor<usize>>, Style)>);

/// The planner expects screening to set few rows aside. Where it is estimated at little more than the join
/// alone, that join is most of the work, and screening is what keeps it from being quadratic.
const SCREENING_DISCOUNT: f64 = 0.65;

/// A witness, whose condition is worked out only if it is asked for.
pub struct Witness<'a> {
    /// Its columns, and then some of ours.
    pub row: Row<'a>,
    factors: &'a [Factor<usize>],
    run: &'a std::cell::RefCell<Run>,
}

impl Witness<'_> {
    /// The formula under which the query returns it.
    #[inline]
    pub fn condition(&self) -> Formula {
        self.run.borrow_mut().condition(self.row, self.factors)
    }
}

impl Statements {
    /// The statements for `columns` of `rel`.
    pub fn new(
        analysis: &Analysis,
        algebra: &Algebra,
        rel: &Rel,
        columns: &[ColId],
    ) -> Result<Self, Obstacle> {
        let (scope, mut statements) = (&analysis.scope, Vec::new());
        let all = [
            (Style::Hashed, Path::Hashed),
            (Style::Screened, Path::Screened),
            (Style::Correlated, Path::Correlated),
        ];
        let mut styles = all.to_vec();
        if let Some(forced) = all.into_iter().find(|&(_, path)| settings::forces(path)) {
            styles = vec![forced];
        }
        styles.truncate(if rel.subqueries() == 0 { 1 } else { all.len() });
        let mut failure = Obstacle::new("the setting cqa.debug_paths");
        for (style, _) in styles {
            match witness::witnesses(algebra, (rel, columns), style, &scope.schema_sql(), &|table| {
                scope.source(table.oid, table.only)
            }) {
                Ok(witnesses) => statements.push((analysis.sql(witnesses.sql), witnesses.factors, style)),
                Err(obstacle) => failure = obstacle,
            }
        }
        statements.dedup_by(|later, earlier| later.0 == earlier.0);
        if statements.is_empty() { Err(failure) } else { Ok(Self(statements)) }
    }

    /// Runs the cheapest one, and hands over each witness until `receive` breaks.
    pub fn stream(
        &self,
        job: &mut Job,
        mut receive: impl FnMut(Witness) -> ControlFlow<()>,
    ) -> Result<(), Obstacle> {
        let run = job.run();
        let stores = run.borrow().loader.stores.clone();
        let plans = self.0.iter().map(|(sql, factors, style)| {
            let plan = sql.prepare(&stores).plan(job.arguments);
            (plan.cost() * if *style == Style::Screened { SCREENING_DISCOUNT } else { 1.0 }, plan, factors)
        });
        let cheapest = session::with_cheap_gather(|| plans.min_by(|a, b| a.0.total_cmp(&b.0)));
        let (_, plan, factors) = cheapest.expect("there is a statement");
        let mut patience = job.rival.map_or(u64::MAX, |rival| rival.patience(&plan, job.arguments));
        if patience > 0 {
            run.borrow_mut().loader.expect_some(&plan);
            watch::enter_phase("query");
            plan.run(job.arguments, &stores, |row| {
                patience -= 1;
                receive(Witness { row, factors, run: &run })?;
                if patience == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
        }
        match run.borrow().misspelled {
            true => Err(Obstacle::misspelled()),
            false if patience == 0 => Err(Obstacle::new("a join with so many witnesses")),
            false => Ok(()),
        }
    }
}

/// Answers the job, unless the query has a construct that lineage cannot follow.
pub fn find(job: &mut Job) -> Result<Findings, Obstacle> {
    let lowered = job.analysis.lowered(job.form)?;
    let findings = match &lowered.algebra.body {
        Body::Rows(select) => rows(job, &lowered, select)?,
        Body::Groups(grouping) => aggregate::answers::find(job, &lowered, grouping)?,
    };
    job.answered_by(
        Strategy::Hypergraph,
        "Each answer's lineage was decided against the conflicts that it depends on.",
    );
    Ok(findings)
}

fn rows(job: &mut Job, lowered: &Lowered, select: &Select) -> Result<Findings, Obstacle> {
    let algebra = &lowered.algebra;
    let is_distinct = matches!(select.rel, Rel::Distinct(_, ref columns) if *columns == select.columns);
    let statements = lowered.statements.get_or_init(|| {
        let rel = if is_distinct { select.rel.clone().without_distinct() } else { select.rel.clone() };
        Statements::new(job.analysis, algebra, &rel, &select.columns)
    });
    let mut tally = Tally::new(job.wanted == Wanted::Copies && !is_distinct);
    let mut occurrences = job.analysis.occurrences(job.form);
    statements.as_ref().map_err(Clone::clone)?.stream(job, |witness| {
        let is_settled = tally.add(occurrences.intern(witness.row), || witness.condition());
        if is_settled && select.columns.is_empty() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    })?;
    let wanted = job.wanted;
    Ok(job.decide(|run| tally.decide(occurrences, wanted, run)))
}
