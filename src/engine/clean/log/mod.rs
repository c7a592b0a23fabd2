//! The table that holds every row as it was.
//!
//! Rows are kept as text, written under fixed settings, so that a log outlives a dump and is of no table's type.
//! Logs are in users' databases: a later version must still read them.

pub mod row_format;
pub mod undo;

use hashbrown::HashMap;

use self::row_format::Shape;
use super::change::{Written, refuse_interference};
use super::guard::{self, Locking, Trusted};
use super::queries::{Reading, joined, look_up_texts, printed, read, with_exact_text};
use super::schema::table::ChangedTable;
use super::{Outcome, quoted};
use crate::pg::base::session;
use crate::pg::base::text::literal;
use crate::pg::datum::store::Stores;
use crate::pg::run::command::{self, RelationName};
use crate::pg::run::write;
use crate::pg::schema::{lookup, relation};
use crate::pg::tree::generated::relation_sql;
use crate::pg::{Code, Error, Oid, Relation, RelationKind, Type};

/// The columns that every log has: each one's name and type, and whether it can be NULL.
const COLUMNS: [(&str, Type, bool); 7] = [
    ("step", Type::INT8, false),
    ("logged_at", Type::TIMESTAMPTZ, false),
    ("relation", Type::REGCLASS, false),
    ("action", Type::TEXT, false),
    ("old_row", Type::TEXT, false),
    ("new_row", Type::TEXT, true),
    ("columns", Type::TEXT, false),
];

/// Those that a log of 0.2.0 lacks until it is appended to. Its lines have NULL there.
const LATER_COLUMNS: [(&str, Type); 5] = [
    ("conflict", Type::INT8),
    ("changed", Type::TEXT_ARRAY),
    ("types", Type::TEXT_ARRAY),
    ("part_of", Type::INT8),
    ("as_owner", Type::BOOL),
];

/// The roles besides its owner that may add or change lines, with NULL for all.
const WRITERS: &str = "SELECT DISTINCT nullif(a.grantee, 0)::regrole AS role FROM pg_class c, \
     LATERAL (SELECT c.relacl UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = c.oid) l (acl), \
     aclexplode(nullif(l.acl, '{}')) a \
     WHERE c.oid = ANY ($1) AND a.grantee <> c.relowner AND a.privilege_type IN ('INSERT', 'UPDATE')";

/// A log, with all other writers kept out.
pub struct Log {
    pub table: ChangedTable,
    /// The greatest `step` and `conflict` in it, once they have been looked up.
    last: Option<[i64; 2]>,
    /// What its lines say of each table that may have some.
    shapes: HashMap<Oid, Shape>,
}

impl Log {
    /// The log with this name, for a clean of `cleaned`.
    pub fn open_or_create(name: &str, cleaned: &Relation, locking: Locking) -> Self {
        let name = RelationName::parse(name);
        let oid = name.find().unwrap_or_else(|| create(&name));
        let mut log = Self::open(oid, locking);
        let relation = &log.table.relation;
        if !Trusted::new([cleaned.owner]).has(relation.owner) {
            Error::denied(format!("log {} belongs to another role", quoted(relation)))
                .detail("Its owner could read the cleaned rows, and change what cqa_undo() puts back.")
                .hint("Name a new table, or one of your own.")
                .raise();
        }
        log.require_lasting(cleaned);
        let missing = LATER_COLUMNS.into_iter().filter(|(name, _)| relation.column(name).is_none());
        let additions = joined(missing.map(|(name, ty)| format!("ADD {name} {}", ty.sql())), ", ");
        if !additions.is_empty() {
            command::execute(&format!("ALTER TABLE {} {additions}", relation.sql));
            log.table = ChangedTable::new(Relation::open(oid));
        }
        log
    }

    pub fn open(oid: Oid, locking: Locking) -> Self {
        let relation = guard::open_to_change(oid, locking);
        let log = Self { table: ChangedTable::new(relation), last: None, shapes: HashMap::new() };
        let relation = &log.table.relation;
        if relation.kind != RelationKind::Stored
            || lookup::relation_class(oid).is_none_or(|class| class.materialized)
        {
            log.refuse("It is not an ordinary table.");
        }
        let later = LATER_COLUMNS.into_iter().filter(|(name, _)| relation.column(name).is_some());
        for (name, ty) in COLUMNS.into_iter().map(|(name, ty, _)| (name, ty)).chain(later) {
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

    fn require_lasting(&self, relation: &Relation) {
        let own = self.table.relation.oid;
        let tables = relation::descendants(relation.oid);
        if tables.contains(&own) {
            self.refuse("It is among the tables that are being cleaned.");
        }
        let stored = tables.into_iter().filter(|&table| guard::are_stored(&[table]));
        if stored.map(write::durability).any(|durability| durability > write::durability(own)) {
            self.refuse(&format!(
                "It is temporary or unlogged, so it could be lost while the changes to {} last.",
                quoted(relation)
            ));
        }
    }

    /// Raises `42501` if somebody could write a line that has an undo change a table which they may not change.
    fn require_no_steering(&self, table: &Relation) {
        let log = &self.table.relation;
        let refuse = |role: &str, hint: String| -> ! {
            Error::denied(format!(
                "log {} can be edited by a role that may not change {}",
                quoted(log),
                quoted(table)
            ))
            .detail(format!("Through cqa_undo(), {role} could write to that table."))
            .hint(hint)
            .raise()
        };
        if !session::has_privileges_of(log.owner, table.owner) {
            let owner = format!("role \"{}\"", session::role_name(log.owner));
            refuse(
                &owner,
                format!("If its lines are sound, run ALTER TABLE {} OWNER TO CURRENT_USER.", log.sql),
            );
        }
        let may = |right: &str| {
            let oid = table.oid.to_u32();
            format!("has_table_privilege(coalesce(r.rolname, 'public'), '{oid}'::oid, '{right}')")
        };
        let (inserts, updates) = (may("INSERT"), may("UPDATE"));
        let query = format!(
            "SELECT coalesce(role::text, 'PUBLIC') FROM ({WRITERS}) w LEFT JOIN pg_roles r ON r.oid = role \
             WHERE NOT ({inserts} AND {updates})"
        );
        if let Some(role) = look_up_texts(&query, &[log.oid]).first() {
            refuse(
                role,
                format!("If its lines are sound, run REVOKE INSERT, UPDATE ON {} FROM {role}.", log.sql),
            );
        }
    }

    /// Makes sure that it can hold rows of a table, and give them back.
    pub fn admit(&mut self, table: &ChangedTable) {
        if !self.shapes.contains_key(&table.relation.oid) {
            self.require_lasting(&table.relation);
            self.require_no_steering(&table.relation);
            self.shapes.insert(table.relation.oid, Shape::of(table));
        }
    }

    /// Forgets what it knows of the tables, which may change between transactions.
    pub fn forget_tables(&mut self) {
        self.shapes.clear();
    }

    fn next_number(&mut self, counter: usize) -> i64 {
        let last = self.last.get_or_insert_with(|| {
            let (query, mut last) =
                (format!("SELECT max(step), max(conflict) FROM {}", self.table.from()), [0; 2]);
            read(Reading::Tables, query, Stores::NONE, |row| {
                last = [0, 1].map(|at| row[at].int8().unwrap_or(0))
            });
            last
        });
        last[counter] = last[counter]
            .checked_add(1)
            .unwrap_or_else(|| Error::limit("the log has no number left").raise());
        last[counter]
    }

    pub fn next_conflict(&mut self) -> i64 {
        self.next_number(1)
    }

    /// Adds the rows that the statements of one step have changed, in tables that it has admitted.
    pub fn append(
        &mut self,
        statements: &[(&ChangedTable, Outcome, &Written)],
        has_triggers: bool,
        trusted: &Trusted,
    ) {
        let mut first = None;
        for &(table, outcome, written) in statements {
            let step = self.next_number(0);
            let part_of =
                if statements.len() > 1 { first.get_or_insert(step).to_string() } else { "NULL".into() };
            let Shape { columns, types } = &self.shapes[&table.relation.oid];
            let types = match types.is_empty() {
                true => "NULL".into(),
                false => format!("ARRAY[{}]", joined(types.iter().map(|ty| literal(ty)), ", ")),
            };
            let statement = format!(
                "INSERT INTO {} ({}, {}) SELECT {step}, statement_timestamp(), '{}'::oid, '{}', {}, {}, {}, \
                 conflict, changed, {types}, {part_of}, {} FROM ({}) w",
                relation_sql(self.table.relation.oid, None),
                COLUMNS.map(|column| column.0).join(", "),
                LATER_COLUMNS.map(|column| column.0).join(", "),
                table.relation.oid.to_u32(),
                outcome.name(),
                printed("old_row"),
                printed("new_row"),
                literal(columns),
                !trusted.has(table.relation.owner),
                written.sql(table, has_triggers),
            );
            if with_exact_text(|| write::run(&statement, &self.table.relation, &written.stores, |_| {}))
                != written.count
            {
                refuse_interference(table, "altered a changed row");
            }
        }
    }
}

fn create(name: &RelationName) -> Oid {
    let define = |(name, ty, is_optional): (&str, Type, bool)| {
        format!("{name} {}{}", ty.sql(), if is_optional { "" } else { " NOT NULL" })
    };
    let columns = COLUMNS.into_iter().chain(LATER_COLUMNS.map(|(name, ty)| (name, ty, true)));
    command::execute(&format!("CREATE TABLE {} ({})", name.sql(), joined(columns.map(define), ", ")));
    let log = Relation::open(name.created(false));
    // Under a publication of all tables, it could otherwise not be emptied.
    command::execute(&format!("ALTER TABLE {} REPLICA IDENTITY FULL", log.sql));
    // Default privileges may let others read it, but not say what an undo writes.
    for role in
        look_up_texts(&format!("SELECT coalesce(role::text, 'PUBLIC') FROM ({WRITERS}) w"), &[log.oid])
    {
        command::execute(&format!("REVOKE INSERT, UPDATE ON {} FROM {role}", log.sql));
    }
    log.oid
}
