//! Strategy `rewrite`: PostgreSQL runs one statement that returns the certain answers.

mod tables;

use std::ops::ControlFlow;
use std::rc::Rc;

use crate::exec::findings::Findings;
use crate::exec::report::Strategy;
use crate::exec::{Analysis, Job, Wanted};
use crate::pg::base::cache::{Cache, Identity};
use crate::pg::base::{session, watch};
use crate::pg::datum::store::Stores;
use crate::pg::run::statement::Plan;
use crate::pg::schema::relation;
use crate::pg::tree::node::{FromKind, Link, NodeKind, Query};
use crate::pg::{RelationKind, Sql, Value};
use crate::query::algebra::{Body, Obstacle};
use crate::query::lower::Form;
use crate::query::rewriting::{self, Rewriting};
use crate::settings::{self, Forced};

/// A plan below this cost is taken without planning the other forms of the rewriting.
const CHEAP_PLAN: f64 = 100.0;

/// A join is left to its rewriting once it has this many witnesses for each row of its tables.
const WITNESSES_PER_ROW: f64 = 3.0;

/// Fewer witnesses than this are never worth a change of strategy.
const FEW_WITNESSES: f64 = 100_000.0;

/// From this many rows on, grouping a whole table in SQL takes noticeably longer than hashing its keys.
const LARGE_TABLE: f64 = 500_000.0;

/// About the most memory that strategy `hypergraph` needs for a row of one table.
const BYTES_PER_ROW: f64 = 400.0;

/// A query's rewriting, ready to run.
pub struct Rewritten {
    certain: Vec<Sql>,
    possible: Sql,
    /// Whether it reads a single table, by Theorem 2.
    is_single: bool,
    has_subqueries: bool,
    is_remote: bool,
    /// About how many rows its constrained tables have.
    rows: f64,
}

fn rewritten(job: &Job) -> Result<Rc<Rewritten>, Obstacle> {
    type Found = Result<Rc<Rewritten>, Obstacle>;
    thread_local! {
        static KNOWN: Cache<(Identity, Form), Found> = Cache::default();
    }
    let build = || Rewritten::new(job.analysis, job.form).map(Rc::new);
    KNOWN.with(|known| known.get((job.analysis.id, job.form), build))
}

/// The query's rewriting, if that gives all that is wanted in one statement and may be chosen.
pub fn rival(job: &Job) -> Option<Rc<Rewritten>> {
    let is_enough = job.wanted == Wanted::Certain && !job.has_hidden_columns();
    (is_enough && settings::strategy() == Forced::Auto).then(|| rewritten(job).ok())?
}

/// Whether Theorem 2's rewriting applies to the table as it is, so that its indexes serve, and would not group all of a large table.
pub fn is_quickest(job: &Job) -> bool {
    rival(job).is_some_and(|rewritten| {
        rewritten.is_single && !rewritten.has_subqueries && !rewritten.loses_to_a_scan(job.arguments)
    })
}

/// Answers the job, unless the query has no rewriting.
pub fn find(job: &mut Job) -> Result<Findings, Obstacle> {
    rewritten(job)?.find(job)
}

/// Whether the query is `SELECT EXISTS (…)` and no more.
fn is_sentence(query: Query) -> bool {
    matches!(query.from().kind(), FromKind::List(items, None) if items.is_empty())
        && !query.is_grouped()
        && matches!(&query.targets()[..], [only] if matches!(only.node.kind(), NodeKind::Subquery(Link::Exists, _)))
}

impl Rewritten {
    /// Rewrites a query, unless it has no rewriting that we know.
    pub fn new(analysis: &Analysis, form: Form) -> Result<Self, Obstacle> {
        let wraps = form == Form::Rows && is_sentence(analysis.expanded.root());
        let algebra = analysis.lowered(if wraps { Form::Truth } else { form })?;
        let Body::Rows(select) = &algebra.body else { return Err(Obstacle::new("an aggregate")) };
        let visible = select.columns.len().min(analysis.columns.len());
        let Rewriting { mut certain, mut possible, is_single, has_subqueries } =
            rewriting::rewriting(&algebra, (select, visible), &|table| {
                tables::constrained(&analysis.scope, table)
            })?;
        if wraps {
            let unless = |sql: &str| format!("SELECT false AS c1 WHERE NOT EXISTS ({sql})");
            let both = |sql: &str, other: &str| {
                format!("SELECT true AS c1 WHERE EXISTS ({sql})\nUNION ALL\n{}", unless(other))
            };
            let surely = certain.iter().map(|sql| both(sql, &possible)).collect();
            (possible, certain) = (both(&possible, &certain[0]), surely);
        }
        let types = if form == Form::Rows { &analysis.types[..] } else { &[] };
        let shown = types.len().min(analysis.columns.len());
        let leaves = || analysis.scope.constraints.iter().flat_map(|bound| &bound.reads[0].leaves).copied();
        Ok(Self {
            certain: certain.into_iter().map(|text| analysis.sql(text).returning(&types[..shown])).collect(),
            possible: analysis.sql(possible).returning(types),
            is_single,
            has_subqueries,
            is_remote: leaves().any(|leaf| relation::kind(leaf) == RelationKind::Foreign),
            rows: leaves().map(relation::estimated_rows).sum(),
        })
    }

    /// The cheapest statement for the certain answers, and its plan.
    pub fn plan(&self, arguments: &[Value]) -> (&Sql, Rc<Plan>) {
        let mut best: Option<(&Sql, Rc<Plan>)> = None;
        for sql in &self.certain {
            if best.as_ref().is_some_and(|(_, plan)| plan.cost() < CHEAP_PLAN) {
                break;
            }
            let plan = || sql.prepare(Stores::NONE).plan(arguments);
            // Only then does the planner hand each shard's grouping to that shard.
            let on_shards = [(c"enable_partitionwise_aggregate", "on")];
            let plan = if self.is_remote { session::with_settings(&on_shards, plan) } else { plan() };
            best = best.filter(|(_, known)| known.cost() <= plan.cost()).or(Some((sql, plan)));
        }
        best.expect("a rewriting has a statement")
    }

    /// Whether it reads most of a large local table, whose conflicts would surely fit into memory.
    fn loses_to_a_scan(&self, arguments: &[Value]) -> bool {
        !self.is_remote
            && (LARGE_TABLE..watch::headroom() as f64 / BYTES_PER_ROW).contains(&self.rows)
            && self.plan(arguments).1.cost() > 0.04 * self.rows
    }

    /// After how many of the witnesses that `plan` lists this rewriting should take over. An estimate
    /// that the join is small is not relied on: it is run until it proves otherwise.
    pub fn patience(&self, plan: &Plan, arguments: &[Value]) -> u64 {
        let limit = FEW_WITNESSES.max(WITNESSES_PER_ROW * self.rows);
        if plan.rows() <= limit {
            (2.0 * limit) as u64
        } else if self.plan(arguments).1.cost() < plan.cost() + 0.02 * plan.rows() {
            0
        } else {
            (4.0 * plan.rows()) as u64
        }
    }

    fn find(&self, job: &mut Job) -> Result<Findings, Obstacle> {
        match job.wanted {
            Wanted::Explained => return Err(Obstacle::Goal("cqa_why_not")),
            Wanted::Copies => return Err(Obstacle::Goal("mode certain")),
            Wanted::Certain | Wanted::Possible | Wanted::Classified => {}
        }
        watch::enter_phase("query");
        let flow = if job.form == Form::Truth { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
        let mut occurrences = job.analysis.occurrences(job.form);
        let lists_possible = job.wanted != Wanted::Certain || job.has_hidden_columns();
        if lists_possible {
            self.possible.prepare(Stores::NONE).plan(job.arguments).run(job.arguments, Stores::NONE, |row| {
                occurrences.intern(row);
                flow
            });
        }
        let mut least = vec![0; occurrences.answers()];
        if job.wanted != Wanted::Possible {
            self.plan(job.arguments).1.run(job.arguments, Stores::NONE, |row| {
                if !lists_possible {
                    occurrences.intern(row);
                } else if let Some(answer) = occurrences.find_answer(row) {
                    least[answer.index()] = 1;
                }
                flow
            });
        }
        least.resize(occurrences.answers(), 1);
        job.answered_by(
            Strategy::Rewrite,
            match self.is_single {
                true => "The query reads one table under one key or dependency, so one SQL statement gives its certain answers.",
                false if self.has_subqueries => "One SQL statement leaves out the rows that no repair keeps, and gives the certain answers of the others.",
                false => "The query joins distinct tables under keys, and its attack graph has no cycle, so one SQL statement gives its certain answers.",
            },
        );
        let most = vec![1; occurrences.count()];
        Ok(Findings { most, occurrences, least, absence: None, omissions: Default::default() })
    }
}
