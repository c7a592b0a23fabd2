//! Rows that the query cannot tell apart are one choice. Where that and the preferences leave no choice at all, the
//! query runs as it is on the one repair that is left.

use hashbrown::HashMap;

use super::enumerate;
use super::filtered::{Filtered, Variant};
use crate::exec::bounds::Bounds;
use crate::exec::findings::Findings;
use crate::exec::report::Strategy;
use crate::exec::{ExecContext, Job};
use crate::pg::Type;
use crate::pg::base::watch;
use crate::pg::datum::keys::Keys;
use crate::query::algebra::Obstacle;
use crate::query::rule::RuleTerm;
use crate::repair::{Lists, RowId};
use crate::scope::Read;

/// A component with more repairs than this is taken to leave a choice.
const MAX_REPAIRS: usize = 1024;

/// So many components are looked at first. Mostly one of them shows that there is a choice.
const FIRST_COMPONENTS: usize = 8;

/// The rows that are not settled, by component, each with its leader.
fn components(context: &mut ExecContext) -> Lists<(RowId, RowId)> {
    let rows = context.detector.rows() as u32;
    let decider = context.decider().0;
    let open = (0..rows).map(RowId).filter(|&row| decider.settled(row).is_none());
    let open: Vec<_> = open
        .map(|row| (row, decider.component_of(row)))
        .map(|(row, (of, leader))| (of, (row, leader)))
        .collect();
    let count = open.iter().map(|member| member.0 + 1).max().unwrap_or(0);
    Lists::bucket(count, open.iter().copied(), crate::conflicts::WATCH)
}

/// For some components, whether each of the query's `reads` gets the same values in all their repairs.
fn are_alike(
    context: &mut ExecContext,
    reads: &[Read],
    all: &Lists<(RowId, RowId)>,
    chosen: std::ops::Range<usize>,
) -> Vec<bool> {
    let mut leaders = vec![None; context.detector.rows()];
    chosen
        .clone()
        .flat_map(|component| &all[component])
        .for_each(|&(row, leader)| leaders[row.index()] = Some(leader));
    // For each leader, what each read sees of its rows.
    let mut seen: HashMap<RowId, Vec<(usize, u32)>> = HashMap::new();
    for (number, read) in reads.iter().enumerate() {
        let type_of = |name: &String| read.relation.column(name).map(|column| column.ty);
        let (terms, types): (Vec<RuleTerm>, Vec<Type>) = read
            .columns
            .iter()
            .filter_map(|name| Some((RuleTerm::column((0, name.clone())), type_of(name)?)))
            .unzip();
        let mut values = Keys::by_identity(&types);
        let has_system_column = terms.len() < read.columns.len();
        context.detector.visit(
            (read, None),
            &terms,
            |row| leaders[row.index()].is_some(),
            |id, row| {
                let label = if has_system_column { id.0 } else { values.intern(row).0 };
                leaders[id.index()]
                    .into_iter()
                    .for_each(|leader| seen.entry(leader).or_default().push((number, label)));
            },
        );
    }
    let decider = context.decider().0;
    let is_alike = |component: usize| {
        watch::check();
        if !all[component].iter().any(|member| seen.contains_key(&member.1)) {
            return true;
        }
        decider.ways(component, MAX_REPAIRS).is_some_and(|ways| {
            let bag = |kept: &Vec<u32>| {
                let mut labels: Vec<_> =
                    kept.iter().filter_map(|&at| seen.get(&ways.leaders[at as usize])).flatten().collect();
                labels.sort_unstable();
                labels
            };
            let first = bag(&ways.kept[0]);
            ways.kept[1..].iter().all(|kept| bag(kept) == first)
        })
    };
    chosen.map(is_alike).collect()
}

/// Whether `fix_alike` is worth its while where it leaves a choice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fixing {
    AsManyAsCan,
    AllOrNone,
}

/// Fixes the rows of the components whose repairs the query cannot tell apart.
/// Returns whether there is none left. All conflicts must have been found.
pub fn fix_alike(job: &mut Job, fixing: Fixing) -> bool {
    let context = job.context();
    let context = &mut *context.borrow_mut();
    let all = components(context);
    let mut reads = job.analysis.reads();
    reads.retain(|read| job.analysis.scope.is_tracked(read.relation.oid, read.only));
    let mut distinct = hashbrown::HashSet::new();
    reads.retain(|read| distinct.insert((read.relation.oid, read.only, read.reader, read.columns.clone())));
    // The first few are spread over the tables, since components come in the order of those.
    let is_refuted = |context: &mut ExecContext| {
        let step = all.len() / FIRST_COMPONENTS;
        step > 1
            && (0..FIRST_COMPONENTS)
                .any(|nth| are_alike(context, &reads, &all, nth * step..nth * step + 2).contains(&false))
    };
    if fixing == Fixing::AllOrNone && is_refuted(context) {
        return false;
    }
    let alike = are_alike(context, &reads, &all, 0..all.len());
    let kept = context.decider().0.repair(&[]);
    let mut fixed = vec![None; context.detector.rows()];
    all.pairs()
        .filter(|&(component, _)| alike[component])
        .for_each(|(_, (row, _))| fixed[row.index()] = Some(kept[row.index()]));
    context.fixed = fixed;
    !alike.contains(&false)
}

/// Succeeds if there is only one repair for the query. That is only looked into where the query costs about as much as
/// finding all conflicts does.
fn require_one(job: &mut Job, variant: Variant) -> Result<(), Obstacle> {
    let context = job.context();
    let is_complete = context.borrow().detector.is_complete();
    let is_worth_it = is_complete || {
        let plan = Filtered::plan(job, variant);
        context.borrow_mut().detector.find_all_beside(&plan)
    };
    if is_worth_it && fix_alike(job, Fixing::AllOrNone) { Ok(()) } else { Err(job.obstacle.clone()) }
}

/// The answers, if one repair is left.
pub fn find(job: &mut Job) -> Result<Findings, Obstacle> {
    require_one(job, Variant::for_answers(job))?;
    let findings = enumerate::each_repair(job);
    job.answered_by(
        Strategy::Enumerate,
        "The query cannot tell the repairs apart, so it was run on one of them.",
    );
    Ok(findings)
}

/// The same for the bounds of each group's aggregates.
pub fn bounds(job: &mut Job) -> Result<Bounds, Obstacle> {
    require_one(job, Variant::Grouped)?;
    enumerate::bounds(job)
}
