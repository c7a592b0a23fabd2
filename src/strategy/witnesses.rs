//! Running the statement that lists a query's witnesses.

use std::ops::ControlFlow;
use std::rc::Rc;

use super::rewrite::Rewritten;
use crate::conflicts::Demand;
use crate::exec::{Analysis, ExecContext, Job};
use crate::pg::base::cache::{Cache, Identity};
use crate::pg::base::{session, watch};
use crate::pg::run::statement::Plan;
use crate::pg::{Row, Sql, Type, Value};
use crate::query::algebra::{Algebra, ColId, Obstacle, Rel};
use crate::query::lower::Form;
use crate::query::obstacle::Excess;
use crate::query::witness::{self, Factor, Style, Witnesses};
use crate::repair::Formula;
use crate::settings::{self, Path};

/// The statements that list the witnesses of one part of a query, of which any one will do.
pub struct Statements {
    styles: Vec<Listed>,
    /// The number of columns that were asked for.
    width: usize,
}

struct Listed {
    sql: Sql,
    /// The two parts of its text: the `WITH` clause, and the rest.
    with: String,
    select: String,
    factors: Rc<[Factor<usize>]>,
    style: Style,
}

pub struct Planned {
    pub plan: Rc<Plan>,
    factors: Rc<[Factor<usize>]>,
}

/// What the clauses of `Statements::narrowed` call a column, counted from zero.
pub fn column(number: usize) -> String {
    format!("w.w{number}")
}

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
    /// Those of the job's query, from this connection's cache if they are there. `witnesses` gives the relation that
    /// they list, and its columns.
    pub fn of(
        job: &Job,
        algebra: &Algebra,
        witnesses: impl FnOnce() -> (Rel, Vec<ColId>),
    ) -> Result<Rc<Self>, Obstacle> {
        type Found = Result<Rc<Statements>, Obstacle>;
        thread_local! {
            static KNOWN: Cache<(Identity, Form), Found> = Cache::default();
        }
        let build = || {
            let (rel, columns) = witnesses();
            Self::new(job.analysis, algebra, &rel, &columns).map(Rc::new)
        };
        KNOWN.with(|known| known.get((job.analysis.id, job.form), build))
    }

    fn new(analysis: &Analysis, algebra: &Algebra, rel: &Rel, columns: &[ColId]) -> Result<Self, Obstacle> {
        let scope = &analysis.scope;
        let mut statements = Vec::new();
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
        let types: Vec<Type> = columns.iter().map(|&column| algebra.type_of(column)).collect();
        let mut failure = Obstacle::Setting("cqa.debug_paths");
        for (style, _) in styles {
            match witness::witnesses(algebra, (rel, columns), style, &|table| scope.source(table)) {
                Ok(Witnesses { with, select, factors }) => {
                    let sql = analysis.sql(format!("{with}{select}")).returning(&types);
                    statements.push(Listed { sql, with, select, factors: factors.into(), style });
                }
                Err(obstacle) => failure = obstacle,
            }
        }
        statements.dedup_by(|later, earlier| later.sql == earlier.sql);
        if statements.is_empty() {
            Err(failure)
        } else {
            Ok(Self { styles: statements, width: columns.len() })
        }
    }

    /// The witnesses that `clauses` such as `WHERE` and `ORDER BY` leave. These may use `more` parameters.
    pub fn narrowed(&self, clauses: &str, more: &[Type]) -> Self {
        let names: Vec<String> = (0..self.width).map(|number| format!("w{number}")).collect();
        let names = if names.is_empty() { String::new() } else { format!("({})", names.join(", ")) };
        let narrow = |listed: &Listed| {
            let select = format!("SELECT * FROM ({}) w{names} {clauses}", listed.select);
            let sql = Sql {
                text: format!("{}{select}", listed.with),
                parameters: [&listed.sql.parameters, more].concat(),
                ..listed.sql.clone()
            };
            Listed {
                sql,
                with: listed.with.clone(),
                select,
                factors: listed.factors.clone(),
                style: listed.style,
            }
        };
        Self { styles: self.styles.iter().map(narrow).collect(), width: self.width }
    }

    /// The statement that the planner expects to be quickest.
    pub fn cheapest(&self, job: &mut Job, arguments: &[Value]) -> Planned {
        let stores = job.context().borrow().detector.stores.clone();
        let plans = self.styles.iter().map(|Listed { sql, factors, style, .. }| {
            let plan = sql.prepare(&stores).plan(arguments);
            let cost = plan.cost() * if *style == Style::Screened { SCREENING_DISCOUNT } else { 1.0 };
            (cost, Planned { plan, factors: factors.clone() })
        });
        session::with_cheap_gather(|| plans.min_by(|a, b| a.0.total_cmp(&b.0)))
            .expect("there is a statement")
            .1
    }

    /// Runs the cheapest one, and hands over each witness until `receive` breaks. With a `rival`, too many
    /// witnesses are an obstacle.
    pub fn stream(
        &self,
        job: &mut Job,
        rival: Option<&Rewritten>,
        mut receive: impl FnMut(Witness) -> ControlFlow<()>,
    ) -> Result<(), Obstacle> {
        let planned = self.cheapest(job, job.arguments);
        let mut patience = rival.map_or(u64::MAX, |rival| rival.patience(&planned.plan, job.arguments));
        if patience > 0 {
            planned.run(job, job.arguments, |witness| {
                patience -= 1;
                receive(witness)?;
                if patience == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            })?;
        }
        if patience == 0 { Err(Obstacle::TooLarge(Excess::WitnessesOfJoin)) } else { Ok(()) }
    }
}

impl Planned {
    /// Hands over each witness until `receive` breaks.
    pub fn run(
        &self,
        job: &mut Job,
        arguments: &[Value],
        mut receive: impl FnMut(Witness) -> ControlFlow<()>,
    ) -> Result<(), Obstacle> {
        let context = job.context();
        let stores = context.borrow().detector.stores.clone();
        context.borrow_mut().detector.expect(Demand::SomeRows(&self.plan));
        watch::enter_phase("query");
        self.plan.run(arguments, &stores, |row| {
            receive(Witness { row, factors: &self.factors, context: &context })
        });
        if context.borrow().has_merged_spellings { Err(Obstacle::MergedSpellings) } else { Ok(()) }
    }
}
