//! `cqa_undo`: taking back the steps of a log, newest first.

mod rows;

use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

use self::rows::{BREAKS_A_CONSTRAINT, LoggedTable, Restoration};
use super::Log;
use super::row_format::Shape;
use crate::engine::clean::change::{Step, checking_deferred};
use crate::engine::clean::guard::{self, Locking, Trusted};
use crate::engine::clean::queries::{Reading, joined, owned, read};
use crate::engine::clean::schema::table::ChangedTable;
use crate::engine::clean::{Outcome, OutcomeCounts, quoted};
use crate::pg::base::watch;
use crate::pg::datum::store::Stores;
use crate::pg::run::write::spool::Spool;
use crate::pg::run::write::{self, locks};
use crate::pg::schema::lookup;
use crate::pg::schema::table::require_writable;
use crate::pg::{Code, Error, Oid, OwnedValue, Type, Value, in_context};
use crate::{live, settings};

/// The lines of a log that one statement wrote.
struct LoggedStep {
    number: i64,
    /// The first of the statements that were one step with it.
    part_of: i64,
    table: Rc<LoggedTable>,
    outcome: Outcome,
    /// Whether the table's code ran as the caller.
    was_trusted: bool,
    count: usize,
}

/// Puts back all that a log holds, or these of its conflicts, and removes those lines.
pub fn undo(log: Oid, conflicts: Option<&[i64]>) -> OutcomeCounts {
    require_writable(c"cqa_undo()");
    let _budget = settings::budget();
    locks::giving_way(|locks| {
        let locking = Locking::Tables(locks);
        let log = Log::open(log, locking);
        let wanted = match conflicts {
            Some(numbers) => {
                format!(
                    "{} = ANY ('{{{}}}')",
                    later_column(&log, "conflict", "int8"),
                    joined(numbers.iter().map(i64::to_string), ",")
                )
            }
            None => "true".into(),
        };
        let counts = take_back(&log, &wanted, &steps_of(&log, &wanted, locking));
        write::run(
            &format!("DELETE FROM {} WHERE {wanted}", log.table.from()),
            &log.table.relation,
            Stores::NONE,
            |_| {},
        );
        counts
    })
}

/// SQL for a column that a log of 0.2.0 lacks.
fn later_column(log: &Log, name: &str, ty: &str) -> String {
    if log.table.relation.column(name).is_some() { name.into() } else { format!("NULL::{ty}") }
}

fn take_back(log: &Log, wanted: &str, steps: &[LoggedStep]) -> OutcomeCounts {
    let owners = steps.iter().filter(|step| step.was_trusted).map(|step| step.table.table.relation.owner);
    let trusted = Trusted::new(HashSet::<Oid>::from_iter(owners.chain([log.table.relation.owner])));
    let mut seen = HashSet::new();
    let tables = Vec::from_iter(
        steps.iter().map(|step| &step.table.table).filter(|table| seen.insert(table.relation.oid)),
    );
    for table in &tables {
        trusted.require_safe_to_read(&table.relation);
        trusted.require_safe_to_change(table);
        guard::require_whole_and_current(&table.relation, table.only());
    }
    watch::enter_phase("undo");
    let changed = later_column(log, "changed", "text[]");
    let query = format!(
        "SELECT old_row, new_row, {changed} FROM {} WHERE {wanted} ORDER BY step DESC",
        log.table.from()
    );
    Spool::with(
        &[Type::TEXT, Type::TEXT, Type::TEXT_ARRAY],
        |push| read(Reading::Tables, query, Stores::NONE, push),
        |lines| {
            checking_deferred(
                &tables,
                |_| true,
                BREAKS_A_CONSTRAINT,
                || {
                    let together = steps.chunk_by(|one, other| one.part_of == other.part_of);
                    together.for_each(|statements| {
                        live::let_through(|| take_back_step(statements, lines, &trusted))
                    });
                },
            )
        },
    );
    let mut counts = OutcomeCounts::default();
    steps
        .iter()
        .for_each(|step| counts.add(step.table.table.relation.oid, step.outcome.undone(), step.count));
    counts
}

fn take_back_step(statements: &[LoggedStep], lines: &mut Spool, trusted: &Trusted) {
    let tables = Vec::from_iter(statements.iter().map(|statement| &statement.table.table));
    let has_triggers = tables.iter().any(|table| table.has_triggers());
    let restorations = Step::run(&tables, trusted, BREAKS_A_CONSTRAINT, |step| {
        let restore = |statement: &'_ LoggedStep| {
            let mut restoration = Restoration::new(statement.table.clone(), has_triggers);
            let mut left = statement.count;
            while left > 0 {
                let some = some_lines(lines, left);
                left -= some.len();
                in_context(&format!("undoing step {} of the log", statement.number), || {
                    match statement.outcome {
                        Outcome::Deleted => restoration.insert(step, &some, trusted),
                        _ => restoration.revert(step, &some, trusted),
                    }
                });
            }
            restoration
        };
        Vec::from_iter(statements.iter().map(restore))
    });
    restorations.into_iter().for_each(|restoration| restoration.confirm(trusted));
}

/// At least one line, and as many of the next `most` as a small part of the memory holds.
fn some_lines(lines: &mut Spool, most: usize) -> Vec<Vec<OwnedValue>> {
    let (mut some, floor) = (Vec::new(), watch::headroom() - watch::headroom().min(1 << 30) / 32);
    while some.len() < most && (some.is_empty() || watch::headroom() > floor) {
        watch::check();
        some.push(lines.read().expect("the lines have been counted"));
    }
    some
}

/// The steps, newest first. Their tables are as they were logged, and all other writers are kept out.
fn steps_of(log: &Log, wanted: &str, locking: Locking) -> Vec<LoggedStep> {
    let query = format!(
        "SELECT step, relation, action, columns, {}, {}, {}, count(*), \
         bool_and(old_row IS NOT NULL AND (new_row IS NULL) = (action = 'deleted')) \
         FROM {} WHERE {wanted} GROUP BY 1, 2, 3, 4, 5, 6, 7 ORDER BY 1 DESC",
        later_column(log, "types", "text[]"),
        later_column(log, "part_of", "int8"),
        later_column(log, "as_owner", "bool"),
        log.table.from()
    );
    let (mut steps, mut tables): (Vec<LoggedStep>, HashMap<_, Rc<LoggedTable>>) = Default::default();
    let mut rows = Vec::new();
    read(Reading::Tables, query, Stores::NONE, |row| rows.push(owned(row)));
    for row in rows {
        let is_sound = row[8].is_true() && steps.last().map(|last| last.number) != row[0].int8();
        let outcome = row[2].text().and_then(|name| Outcome::logged_as(&name)).filter(|_| is_sound);
        let (Some(number), Some(relation), Some(outcome)) = (row[0].int8(), row[1].oid(), outcome) else {
            Error::argument(format!("log {} is not as cqa_clean() wrote it", quoted(&log.table.relation)))
                .detail("The lines of a step must have one relation, one action and one list of columns, and their rows.")
                .raise()
        };
        let types = if row[4].is_null() {
            Vec::new()
        } else {
            row[4].elements().iter().filter_map(Value::text).collect()
        };
        let table = tables.entry((relation, row[3].text().unwrap_or_default(), types)).or_insert_with_key(
            |(_, columns, types)| {
                let table = open_logged(log, relation, number, locking);
                let positions = Shape { columns: columns.clone(), types: types.clone() }.positions_in(&table);
                Rc::new(LoggedTable::new(table, positions))
            },
        );
        steps.push(LoggedStep {
            number,
            part_of: row[5].int8().unwrap_or(number),
            table: table.clone(),
            outcome,
            // 0.2.0 deleted only from the table that the caller had named.
            was_trusted: row[6].boolean().map_or(outcome == Outcome::Deleted, |as_owner| !as_owner),
            count: row[7].int8().unwrap_or(0) as usize,
        });
    }
    steps
}

fn open_logged(log: &Log, relation: Oid, step: i64, locking: Locking) -> ChangedTable {
    if lookup::relation_class(relation).is_none() {
        Error::new(Code::ERRCODE_UNDEFINED_TABLE, format!("the table of step {step} of the log no longer exists"))
            .hint("Set the column \"relation\" of those lines to the table that has taken its place, or delete them.")
            .raise();
    }
    let table = ChangedTable::new(guard::open_to_change(relation, locking));
    guard::require_changeable(&table);
    log.require_no_steering(&table.relation);
    table
}
