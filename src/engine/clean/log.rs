//! The table that holds every row as it was.
//!
//! Rows are kept as text, written under fixed settings, so that a log outlives a dump and is of no table's type.
//! Logs are in users' databases: a later version must still read them.

use super::change::ChangedRows;
use super::table::{ChangedTable, first_text, printed, with_exact_text};
use super::{Outcome, guard, quoted};
use crate::pg::base::text;
use crate::pg::run::command::{self, RelationName};
use crate::pg::run::store::Stores;
use crate::pg::run::write;
use crate::pg::schema::lookup;
use crate::pg::tree::generated::relation_sql;
use crate::pg::{Code, Error, Oid, Relation, RelationKind, Type};

/// Each column's name and type, and whether it can be NULL.
const COLUMNS: [(&str, Type, bool); 7] = [
    ("step", Type::INT8, false),
    ("logged_at", Type::TIMESTAMPTZ, false),
    ("relation", Type::REGCLASS, false),
    ("action", Type::TEXT, false),
    ("old_row", Type::TEXT, false),
    ("new_row", Type::TEXT, true),
    ("columns", Type::TEXT, false),
];

/// A log, with all other writers kept out.
pub struct Log {
    pub table: ChangedTable,
    /// The greatest `step` in it, once that has been looked up.
    last_step: Option<i64>,
}

impl Log {
    /// The log with this name, for a clean of `cleaned`.
    pub fn open_or_create(name: &str, cleaned: &Relation) -> Self {
        let name = RelationName::parse(name);
        let oid = name.find().unwrap_or_else(|| {
            let define = |(name, ty, is_optional): (&str, Type, bool)| {
                format!("{name} {}{}", ty.sql(), if is_optional { "" } else { " NOT NULL" })
            };
            command::execute(&format!("CREATE TABLE {} ({})", name.sql(), COLUMNS.map(define).join(", ")));
            let oid = name.created(false);
            // Under a publication of all tables, it could otherwise not be emptied.
            command::execute(&format!("ALTER TABLE {} REPLICA IDENTITY FULL", Relation::open(oid).sql));
            oid
        });
        let log = Self::open(oid);
        let relation = &log.table.relation;
        if !guard::is_trusted(relation.owner, &[cleaned.owner]) {
            Error::denied(format!("log {} belongs to another role", quoted(relation)))
                .detail("Its owner could read the cleaned rows, and change what cqa_undo() puts back.")
                .hint("Name a new table, or one of your own.")
                .raise();
        }
        if write::is_lost_in_a_crash(oid) && !write::is_lost_in_a_crash(cleaned.oid) {
            log.refuse("It is temporary or unlogged, so it could be lost while the deletions last.");
        }
        if oid == cleaned.oid {
            log.refuse("It is the table that is being cleaned.");
        }
        log
    }

    pub fn open(oid: Oid) -> Self {
        let relation = guard::open_to_change(oid);
        let log = Self { table: ChangedTable::new(relation), last_step: None };
        let relation = &log.table.relation;
        if relation.kind != RelationKind::Stored
            || lookup::relation_class(oid).is_none_or(|class| class.materialized)
        {
            log.refuse("It is not an ordinary table.");
        }
        for (name, ty, _) in COLUMNS {
            if relation.column(name).is_none_or(|column| column.ty.oid != ty.oid) {
                log.refuse(&format!("It has no column \"{name}\" of type {}.", ty.name()));
            }
        }
        if log.table.has_triggers() {
            log.refuse("It has a trigger, which could change what is logged.");
        }
        guard::require_whole_and_current(relation, true);
        log
    }

    fn refuse(&self, reason: &str) -> ! {
        Error::new(
            Code::ERRCODE_WRONG_OBJECT_TYPE,
            format!("{} cannot serve as a log", quoted(&self.table.relation)),
        )
        .detail(reason)
        .hint("Name a table that cqa_clean() has made, or give it a new name.")
        .raise()
    }

    /// Adds the rows that one statement changed, as a new step.
    pub fn append(&mut self, table: &ChangedTable, outcome: Outcome, ChangedRows(rows): ChangedRows) {
        let last = self.last_step.unwrap_or_else(|| {
            let last = first_text(format!("SELECT max(step)::text FROM {}", self.table.from()), Stores::NONE);
            last.and_then(|last| last.parse().ok()).unwrap_or(0)
        });
        let step = *self.last_step.insert(last.saturating_add(1));
        let statement = format!(
            "INSERT INTO {} ({}) SELECT {step}, statement_timestamp(), '{}'::oid, '{}', {}, {}, {} FROM cqa_changed",
            relation_sql(self.table.relation.oid, None),
            COLUMNS.map(|column| column.0).join(", "),
            table.relation.oid.to_u32(),
            outcome.name(),
            printed("old_row"),
            printed("new_row"),
            text::literal(&table.shape()),
        );
        with_exact_text(|| write::run(&statement, &self.table.relation, &rows, |_| {}));
    }

    pub fn empty(&self) {
        write::run(&format!("DELETE FROM {}", self.table.from()), &self.table.relation, Stores::NONE, |_| {});
    }
}
