//! Pages: read the witnesses in the query's order, and stop when the page is full.
//!
//! More witnesses only make an answer more certain. So once the first witnesses alone fill the page, no answer
//! that sorts after them is on it. `prefix` reads them, and `complete` looks up the few answers among them whose
//! fate a later witness could change.

mod complete;
mod prefix;

use std::ops::ControlFlow;

use prefix::{End, Prefix};

use super::witnesses::{Planned, Statements, Witness, column};
use super::{lineage, rewrite};
use crate::exec::findings::Findings;
use crate::exec::report::Strategy;
use crate::exec::{ExecContext, Job, Wanted};
use crate::pg::base::text;
use crate::pg::datum::sort::{Direction, SortKey};
use crate::pg::{Relation, RelationKind, Test, Type};
use crate::query::algebra::{Body, Obstacle};
use crate::query::obstacle::Excess;
use crate::repair::Formula;
use crate::settings::{self, Path};

/// A plan below this cost is run without a look at the other ways.
const CHEAP_PLAN: f64 = 2000.0;

/// Whether only the first answers are wanted, of tables that are read in place.
pub fn applies(job: &Job) -> bool {
    let scope = &job.analysis.scope;
    job.page.reach().is_some()
        && job.wanted != Wanted::Explained
        && !scope.constraints.iter().flat_map(|bound| &bound.reads).any(|read| scope.copies.replaces(read))
}

/// The answers up to the end of the page, in order, unless listing them all is no dearer.
pub fn find(job: &mut Job) -> Result<Findings, Obstacle> {
    let algebra = job.analysis.lowered(job.form)?;
    let (Body::Rows(select), Some(reach), true) = (&algebra.body, job.page.reach(), applies(job)) else {
        return Err(Obstacle::new("an aggregate"));
    };
    let (statements, counts) = lineage::statements(job, &algebra, select)?;
    let order = order_by(&job.analysis.paging.keys, &job.analysis.types)?;
    let mut limit = reach.saturating_add(reach / 4).saturating_add(spare());
    let mut spent = 0.0;
    loop {
        let clauses = format!("{order} LIMIT {}", limit.min(i64::MAX as u64));
        let planned = statements.narrowed(&clauses, &[]).cheapest(job, job.arguments);
        if !pays(job, &statements, &planned, spent) {
            return Err(Obstacle::TooLarge(Excess::WitnessesOfPage));
        }
        spent += planned.plan.cost();
        let prefix = Prefix::read(job, &planned, (reach, limit), counts)?;
        let (mut findings, mut end) = prefix.decide(job);
        let found = listed(&findings, job.wanted);
        if matches!(end, End::Exhausted | End::Boundary) || (found >= reach && !job.page.with_ties()) {
            complete::answers(job, &statements, (&mut findings, &mut end), counts)?;
            job.is_sorted = true;
            job.answered_by(
                Strategy::Hypergraph,
                "The witnesses were read in order until the page was full.",
            );
            return Ok(findings);
        }
        limit = limit.saturating_mul((2 * reach / found.max(1)).clamp(4, 64));
    }
}

/// For `min` and `max`, which are pages of one row: hands over the witnesses that have a value, in each of the
/// `orders`, until every repair has one of them. Returns false if no index makes that quick, or they are many.
pub(super) fn first_of_each(
    job: &mut Job,
    statements: &Statements,
    (orders, types): (&[SortKey], &[Type]),
    receive: &mut impl FnMut(Witness) -> ControlFlow<()>,
) -> Result<bool, Obstacle> {
    let limit = 2 * spare();
    for &key in orders {
        let order = order_by(&[key], types)?;
        let clauses = format!("WHERE {} IS NOT NULL {order} LIMIT {limit}", column(key.column));
        let planned = statements.narrowed(&clauses, &[]).cheapest(job, job.arguments);
        if planned.plan.cost() > CHEAP_PLAN {
            return Ok(false);
        }
        let mut conditions = Vec::new();
        planned.run(job, job.arguments, |witness| {
            conditions.push(witness.condition());
            receive(witness)?;
            if conditions.ends_with(&[Formula::TRUE]) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        })?;
        let may_lack_all = |context: &mut ExecContext| {
            let (decider, lineage) = context.decider();
            let none = !lineage.or(&conditions);
            decider.satisfiable(lineage, &[none])[0]
        };
        if conditions.len() as u64 == limit && job.decide(may_lack_all) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The statement for an index that would give the witnesses of a page in order, if the table has none.
pub fn missing_index(job: &Job) -> Option<String> {
    let algebra = job.analysis.paging.is_limited().then(|| job.analysis.lowered(job.form).ok())??;
    let Body::Rows(select) = &algebra.body else { return None };
    let origin = |key: &SortKey| {
        let (table, name) = select.rel.origin(select.columns[key.column])?;
        Some((table.oid, name, direction(key, &job.analysis.types).ok()?))
    };
    let keys: Vec<_> = job.analysis.paging.keys.iter().map_while(origin).collect();
    let &(table, first, _) = keys.first()?;
    let relation = Relation::open(table);
    let is_served = relation.indexes().iter().any(|index| index.columns[0].as_deref() == Some(first));
    let list = keys.iter().take_while(|key| key.0 == table).map(|key| text::identifier(key.1) + key.2.sql());
    (!is_served && matches!(relation.kind, RelationKind::Stored | RelationKind::Partitioned))
        .then(|| format!("CREATE INDEX ON {} ({})", relation.sql, list.collect::<Vec<_>>().join(", ")))
}

/// How many more witnesses than seem needed are worth reading, to save a second statement.
fn spare() -> u64 {
    if settings::forces(Path::Probe) { 1 } else { 64 }
}

fn direction(key: &SortKey, types: &[Type]) -> Result<Direction, Obstacle> {
    match types[key.column].test_of(key.operator) {
        Some(test @ (Test::Less | Test::Greater)) => {
            Ok(Direction { descending: test == Test::Greater, nulls_first: key.nulls_first })
        }
        _ => Err(Obstacle::new("ORDER BY with USING")),
    }
}

/// `ORDER BY` for the witnesses, which have these `types`.
fn order_by(keys: &[SortKey], types: &[Type]) -> Result<String, Obstacle> {
    let item = |key: &SortKey| {
        Ok(column(key.column) + &types[key.column].collation_suffix() + direction(key, types)?.sql())
    };
    let items = keys.iter().map(item).collect::<Result<Vec<_>, _>>()?;
    Ok(if items.is_empty() { String::new() } else { format!("ORDER BY {}", items.join(", ")) })
}

/// Whether to run `planned`, after tries that have cost `spent`. A join may have far more witnesses than its
/// rewriting reads rows, and a page that stays short must not be read again and again. A part of a
/// cursor must cost little beside all of it.
fn pays(job: &mut Job, all: &Statements, planned: &Planned, spent: f64) -> bool {
    let cost = spent + planned.plan.cost();
    let share = if job.page.is_part() { 0.25 } else { 3.0 };
    cost < CHEAP_PLAN
        || (rewrite::rival(job).is_none_or(|rival| cost < rival.plan(job.arguments).1.cost())
            && ((spent == 0.0 && !job.page.is_part())
                || cost < share * all.cheapest(job, job.arguments).plan.cost()))
}

/// How many rows the findings give a page.
fn listed(findings: &Findings, wanted: Wanted) -> u64 {
    match wanted {
        Wanted::Copies => findings.least.iter().map(|&copies| u64::from(copies)).sum(),
        Wanted::Certain => findings.certain() as u64,
        _ => findings.possible() as u64,
    }
}
