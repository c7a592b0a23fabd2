//! `cqa_undo`: taking back the steps of a log, newest first.

use super::change::{self, NewValues};
use super::foreign_keys::MAX_SHOWN_ROW;
use super::log::Log;
use super::table::{ChangedTable, alone, printed, read_latest, store, with_exact_text};
use super::{Outcome, OutcomeCounts, guard, quoted};
use crate::pg::base::text;
use crate::pg::base::watch;
use crate::pg::run::store::Stores;
use crate::pg::schema::lookup;
use crate::pg::schema::table::require_writable;
use crate::pg::{Code, Column, Error, Oid, Type, Value, in_context};
use crate::query::Source;
use crate::settings;

const BREAKS_A_CONSTRAINT: &str =
    "A row that cqa_undo() would put back breaks this constraint. Drop the constraint, and call again.";

/// The rows of a log that one statement changed.
struct LoggedStep {
    number: i64,
    table: ChangedTable,
    /// Whether they were deleted, and not repointed.
    is_deletion: bool,
    count: usize,
}

/// Puts back all that a log holds, and empties it.
pub fn undo(log: Oid) -> OutcomeCounts {
    require_writable(c"cqa_undo()");
    let (_budget, log) = (settings::budget(), Log::open(log));
    let (steps, mut counts) = (steps_of(&log), OutcomeCounts::default());
    let cleaned = steps.iter().filter(|step| step.is_deletion).map(|step| step.table.relation.owner);
    let trusted: Vec<Oid> = cleaned.chain([log.table.relation.owner]).collect();
    let mut seen = hashbrown::HashSet::new();
    let tables: Vec<&ChangedTable> =
        steps.iter().map(|step| &step.table).filter(|table| seen.insert(table.relation.oid)).collect();
    for table in &tables {
        guard::require_safe_to_read(&table.relation, &trusted);
        guard::require_whole_and_current(&table.relation, table.only());
    }
    watch::enter_phase("undo");
    for step in &steps {
        let rows = step.read(&log, &trusted);
        match step.is_deletion {
            true => change::insert(&step.table, rows, BREAKS_A_CONSTRAINT),
            false => step.point_back(&rows, &trusted),
        }
        let outcome = if step.is_deletion { Outcome::Restored } else { Outcome::Repointed };
        counts.add(step.table.relation.oid, outcome, step.count);
    }
    tables.iter().for_each(|table| table.check_deferred_constraints(BREAKS_A_CONSTRAINT));
    log.empty();
    counts
}

/// The steps, newest first. Their tables are as they were logged, and all other writers are kept out.
fn steps_of(log: &Log) -> Vec<LoggedStep> {
    let query = format!(
        "SELECT step, relation, action, columns, count(*), bool_and(old_row IS NOT NULL AND (new_row IS NULL) = (action = 'deleted')) \
         FROM {} GROUP BY 1, 2, 3, 4 ORDER BY 1 DESC",
        log.table.from()
    );
    let mut lines = Vec::new();
    read_latest(query, Stores::NONE, |row| {
        let texts = [&row[2], &row[3]].map(|value| value.text().unwrap_or_default());
        lines.push((row[0].int8(), row[1].oid(), texts, row[4].int8().unwrap_or(0), row[5].is_true()));
    });
    let mut steps: Vec<LoggedStep> = Vec::new();
    for (number, relation, [action, shape], count, is_filled) in lines {
        let is_deletion = action == Outcome::Deleted.name();
        let is_sound = is_filled
            && (is_deletion || action == Outcome::Repointed.name())
            && steps.last().map(|last| last.number) != number;
        let (Some(number), Some(relation), true) = (number, relation, is_sound) else {
            Error::argument(format!("log {} is not as cqa_clean() wrote it", quoted(&log.table.relation)))
                .detail("The lines of a step must have one relation, one action and one list of columns, and their rows.")
                .raise()
        };
        if lookup::relation_class(relation).is_none() {
            Error::new(Code::ERRCODE_UNDEFINED_TABLE, format!("the table of step {number} of the log no longer exists"))
                .hint("Set the column \"relation\" of those lines to the table that has taken its place, or delete them.")
                .raise();
        }
        let table = ChangedTable::new(guard::open_to_change(relation));
        table.require_changeable();
        if table.shape() != shape {
            Error::new(
                Code::ERRCODE_DATATYPE_MISMATCH,
                format!("table {} has changed shape since it was cleaned", quoted(&table.relation)),
            )
            .detail(format!("It had the columns ({shape}), and has ({}).", table.shape()))
            .hint("Give the table its old columns, and call again. The log still holds every row.")
            .raise();
        }
        steps.push(LoggedStep { number, table, is_deletion, count: count as usize });
    }
    steps
}

impl LoggedStep {
    /// The store `cqa_step`, which has each row before and after the step, as text and as a row of the table.
    fn read(&self, log: &Log, trusted: &[Oid]) -> Stores {
        let (relation, texts) = (&self.table.relation, [("old_text", Type::TEXT), ("new_text", Type::TEXT)]);
        let mut lines = store("cqa_lines", texts);
        let query = format!("SELECT old_row, new_row FROM {} WHERE step = {}", log.table.from(), self.number);
        read_latest(query, Stores::NONE, |row| lines.push(row));

        let mut rows = store(
            "cqa_step",
            texts.into_iter().chain(["old_row", "new_row"].map(|name| (name, relation.row_type))),
        );
        let lines = alone(lines);
        let parse = || {
            read_latest("TABLE cqa_lines".into(), &lines, |row| {
                let parsed = row
                    .iter()
                    .map(|text| text.text().map(|text| Value::parse(relation.row_type, &text)).into());
                rows.push(&Vec::from_iter(row.iter().cloned().chain(parsed)));
            })
        };
        // Reading a value runs the checks of its domain.
        in_context(&format!("reading step {} of the log", self.number), || {
            guard::as_owner_unless_trusted(relation, trusted, || with_exact_text(parse))
        });
        alone(rows)
    }

    /// Gives the repointed rows their old values.
    fn point_back(&self, rows: &Stores, trusted: &[Oid]) {
        let columns = self.changed_columns(rows);
        if columns.is_empty() {
            return;
        }
        let mut values = NewValues::store(&columns);
        let list: String = columns
            .iter()
            .map(|column| format!(", {}", Source::column("(s.old_row)", &column.name)))
            .collect();
        // Of identical rows, any will do, but each only once.
        let query = format!(
            "SELECT t.leaf, t.tid{list}, s.new_text \
             FROM (SELECT *, row_number() OVER (PARTITION BY new_text COLLATE \"C\") AS copy FROM cqa_step) s \
             LEFT JOIN (SELECT *, row_number() OVER (PARTITION BY content) AS copy FROM ({}) t \
                        WHERE content IN (SELECT new_text FROM cqa_step)) t ON t.content = s.new_text AND t.copy = s.copy",
            self.candidates()
        );
        with_exact_text(|| {
            read_latest(query, rows, |row| match row[0].is_null() {
                true => self.refuse_changed_row(&row[row.len() - 1].text().unwrap_or_default()),
                false => values.push(&row[0..row.len() - 1]),
            })
        });
        change::update(
            &self.table,
            &NewValues::new(columns, values, self.count),
            trusted,
            BREAKS_A_CONSTRAINT,
        );
    }

    /// The columns that the step changed in any row.
    fn changed_columns(&self, rows: &Stores) -> Vec<&Column> {
        let mut columns = self.table.given_columns();
        let is_same = |column: &&Column| {
            let [old, new] = ["(old_row)", "(new_row)"].map(|row| Source::column(row, &column.name));
            format!("bool_and(record_image_eq(ROW({old}), ROW({new})))")
        };
        let query =
            format!("SELECT {} FROM cqa_step", columns.iter().map(is_same).collect::<Vec<_>>().join(", "));
        let mut same = Vec::new();
        read_latest(query, rows, |row| same.extend(row.iter().map(Value::is_true)));
        let mut same = same.into_iter();
        columns.retain(|_| same.next() == Some(false));
        columns
    }

    /// A query for the addresses and texts of rows, among them all that the step may have written. A primary key
    /// spares printing the others.
    fn candidates(&self) -> String {
        let equal = |name: &String| {
            let ty = self.table.relation.column(name)?.ty;
            ty.equal_sql(&Source::column("t", name), &Source::column("(k.new_row)", name))
        };
        let conditions: Vec<String> = self.table.relation.primary_key().iter().filter_map(equal).collect();
        let filter = match conditions.is_empty() {
            true => String::new(),
            false => format!("WHERE EXISTS (SELECT FROM cqa_step k WHERE {})", conditions.join(" AND ")),
        };
        let content = printed(&self.table.record("t"));
        format!(
            "SELECT t.tableoid AS leaf, t.ctid AS tid, {content} AS content FROM {} t {filter} OFFSET 0",
            self.table.from()
        )
    }

    fn refuse_changed_row(&self, row: &str) -> ! {
        let message =
            format!("a repointed row of {} has changed since it was cleaned", quoted(&self.table.relation));
        Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .detail(format!("The table no longer has the row {}.", text::clip(row, MAX_SHOWN_ROW)))
            .hint("Give the row those values again, or delete its line from the log to leave it as it is.")
            .raise()
    }
}
