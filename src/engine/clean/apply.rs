//! Carrying out a plan, step by step, and logging each statement.

use hashbrown::HashMap;

use super::Outcome;
use super::change::{NewValues, Step, Written, checking_deferred};
use super::log::Log;
use super::plan::Plan;
use super::plan::rows::{Cause, TablePlan};
use super::plan::steps::Change;
use super::queries::{Reading, latest_tid, number_in, numbered, read};
use super::schema::table::ChangedTable;
use crate::pg::base::watch;
use crate::pg::datum::store::Stores;
use crate::pg::{OwnedValue, Type, Value};

/// The hint for an error that a changed row causes.
const BREAKS_A_CONSTRAINT: &str =
    "A row that the clean would change breaks this constraint. Change or delete that row, and call again.";

/// Makes the changes of a complete plan without obstacles. Its rows then have their new addresses.
pub fn apply(plan: &mut Plan, steps: &[Vec<Change>], log: &mut Log) {
    plan.number_conflicts(|| log.next_conflict());
    let targets = Vec::from_iter(plan.tables.iter().map(|table| table.target().clone()));
    steps.iter().flatten().for_each(|change| log.admit(&targets[change.table]));
    // The plan has tested what follows a parent. Other values may yet break a deferred constraint.
    let (mut tables, mut columns) = (Vec::new(), Vec::new());
    for (table, target) in plan.tables.iter().zip(&targets) {
        let cells = table.rows.iter().filter(|row| row.is_updated()).flat_map(|row| &row.cells);
        let mut given = vec![false; table.columns.len()];
        cells
            .filter(|cell| !matches!(cell.cause, Cause::Followed | Cause::Returned))
            .for_each(|cell| given[cell.column] = true);
        tables.extend(given.contains(&true).then_some(target));
        columns.extend(
            table
                .columns
                .iter()
                .zip(given)
                .filter(|&(_, is_given)| is_given)
                .map(|(column, _)| column.name.clone()),
        );
    }
    watch::enter_phase("change");
    let mut run = || steps.iter().for_each(|step| run_step(plan, &targets, step, log));
    match tables.is_empty() {
        true => run(),
        false => checking_deferred(
            &tables,
            |name| columns.iter().any(|given| given == name),
            BREAKS_A_CONSTRAINT,
            run,
        ),
    }
}

fn run_step(plan: &mut Plan, targets: &[ChangedTable], changes: &[Change], log: &mut Log) {
    let tables = Vec::from_iter(changes.iter().map(|change| &targets[change.table]));
    let trusted = plan.manner.trusted.clone();
    let written = Step::run(&tables, &trusted, BREAKS_A_CONSTRAINT, |step| {
        let write =
            |change: &Change| write(step, &targets[change.table], &mut plan.tables[change.table], change);
        Vec::from_iter(changes.iter().map(write))
    });
    let has_triggers = tables.iter().any(|table| table.has_triggers());
    let statements = changes
        .iter()
        .zip(tables)
        .zip(&written)
        .map(|((change, table), written)| (table, change.outcome, written));
    log.append(&Vec::from_iter(statements), has_triggers, &trusted);
    // A trigger that keeps a count of children, say, updates the very rows that are to go.
    if has_triggers {
        plan.tables.iter_mut().for_each(follow_updates);
    }
}

fn write(step: &Step, target: &ChangedTable, table: &mut TablePlan, change: &Change) -> Written {
    let rows = change.rows.iter().map(|&row| row as usize);
    if change.outcome == Outcome::Deleted {
        let addresses = rows.map(|row| (row, table.rows[row].address));
        return step.delete(target, addresses, |row| [table.rows[row].conflict.into(), Value::NULL]);
    }
    let cells = |at: usize| match &change.interim {
        Some(interim) => interim[at].iter().map(|(column, value)| (*column, value)).collect(),
        None => table.rows[change.rows[at] as usize].given(),
    };
    let values = NewValues::new(
        &table.columns,
        rows.enumerate().map(|(at, row)| (at, table.rows[row].address, cells(at))),
    );
    let (mut lists, mut moved): (HashMap<Vec<usize>, OwnedValue>, _) = (HashMap::new(), Vec::new());
    let written = step.update(target, &values, change.outcome != Outcome::Repointed, |at, address| {
        moved.push((change.rows[at], address));
        let names = |columns: &Vec<usize>| {
            Value::array(Type::TEXT, columns.iter().map(|&at| &table.columns[at].name[..]))
        };
        let list = lists.entry(cells(at).into_iter().map(|cell| cell.0).collect()).or_insert_with_key(names);
        [table.rows[change.rows[at] as usize].conflict.into(), list.clone()]
    });
    moved.into_iter().for_each(|(row, address)| table.rows[row as usize].address = address);
    written
}

fn follow_updates(table: &mut TablePlan) {
    if table.rows.is_empty() {
        return;
    }
    let stores: Stores = numbered(table.rows.iter().map(|row| row.address).enumerate());
    read(Reading::Addresses, format!("SELECT number, {} FROM cqa_rows r", latest_tid("r")), &stores, |row| {
        table.rows[number_in(&row[0])].address.1 = row[1].tid().unwrap_or_default();
    });
}
