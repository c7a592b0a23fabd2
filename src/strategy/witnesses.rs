//! Running the statement that lists a query's witnesses.

use std::ops::ControlFlow;

use super::rewrite::Rewritten;
use crate::exec::{Analysis, ExecContext, Job};
use crate::pg::base::settings::{self, Path};
use crate::pg::base::{session, watch};
use crate::pg::{Row, Sql};
use crate::query::algebra::{Algebra, ColId, Obstacle, Rel};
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
    context: &'a std::cell::RefCell<ExecContext>,
}

impl Witness<'_> {
    /// The formula under which the query returns it.
    #[inline]
    pub fn condition(&self) -> Formula {
        self.context.borrow_mut().condition(self.row, self.factors)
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
            match witness::witnesses(algebra, (rel, columns), style, &|table| scope.source(table)) {
                Ok(witnesses) => statements.push((analysis.sql(witnesses.sql), witnesses.factors, style)),
                Err(obstacle) => failure = obstacle,
            }
        }
        statements.dedup_by(|later, earlier| later.0 == earlier.0);
        if statements.is_empty() { Err(failure) } else { Ok(Self(statements)) }
    }

    /// Runs the cheapest one, and hands over each witness until `receive` breaks. With a `rival`, too many
    /// witnesses are an obstacle.
    pub fn stream(
        &self,
        job: &mut Job,
        rival: Option<&Rewritten>,
        mut receive: impl FnMut(Witness) -> ControlFlow<()>,
    ) -> Result<(), Obstacle> {
        let context = job.context();
        let stores = context.borrow().detector.stores.clone();
        let plans = self.0.iter().map(|(sql, factors, style)| {
            let plan = sql.prepare(&stores).plan(job.arguments);
            (plan.cost() * if *style == Style::Screened { SCREENING_DISCOUNT } else { 1.0 }, plan, factors)
        });
        let cheapest = session::with_cheap_gather(|| plans.min_by(|a, b| a.0.total_cmp(&b.0)));
        let (_, plan, factors) = cheapest.expect("there is a statement");
        let mut patience = rival.map_or(u64::MAX, |rival| rival.patience(&plan, job.arguments));
        if patience > 0 {
            context.borrow_mut().detector.expect_some(&plan);
            watch::enter_phase("query");
            plan.run(job.arguments, &stores, |row| {
                patience -= 1;
                receive(Witness { row, factors, context: &context })?;
                if patience == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            });
        }
        match context.borrow().misspelled {
            true => Err(Obstacle::misspelled()),
            false if patience == 0 => Err(Obstacle::new("a join with so many witnesses")),
            false => Ok(()),
        }
    }
}
