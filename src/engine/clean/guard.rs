//! Who may change a table, whose code runs as whom, and making sure that the call sees all of a table.

use super::queries::look_up_texts;
use super::quoted;
use super::schema::table::{ChangedTable, USERS_TRIGGER};
use crate::pg::base::{session, watch};
use crate::pg::datum::store::Stores;
use crate::pg::run::write::{self, locks, locks::TableLocks};
use crate::pg::schema::lookup::Function;
use crate::pg::schema::{lookup, other_role, relation};
use crate::pg::tree::inspect;
use crate::pg::{Code, Error, Oid, Relation, RelationKind, Sql};
use crate::query::Source;
use crate::query::checks::{is_vouched_for, refuse_untrusted};

/// How a call keeps what it has read from changing.
#[derive(Clone, Copy)]
pub enum Locking<'a> {
    /// Not at all, as it changes nothing.
    None,
    Tables(&'a TableLocks),
    Rows,
}

impl Locking<'_> {
    /// Makes sure that the call sees all of a table, and if it locks tables, that nobody else writes. A caller who may
    /// only read a table may not hold up its writers.
    pub fn hold(self, relation: &Relation, only: bool) {
        self.keep_writers_out(relation.oid);
        if let Self::Tables(_) = self {
            require_whole_and_current(relation, only);
        }
    }

    pub fn keep_writers_out(self, table: Oid) {
        if let Self::Tables(locks) = self
            && locks::may_keep_writers_out(table)
        {
            locks.keep_writers_out(table);
        }
    }
}

/// Raises `42501` unless the caller has the privileges of the table's owner.
pub fn require_owner(oid: Oid) {
    if !session::is_owner(oid) {
        Error::denied(format!("must be owner of table {}", Relation::open(oid).name))
            .detail("Only a table's owner may have a clean or an undo change its rows.")
            .hint("Call as a member of the owner's role, or as a superuser.")
            .raise();
    }
}

/// Opens an ordinary or a partitioned table of the user's.
pub fn open_table(oid: Oid) -> Relation {
    let relation = Relation::open(oid);
    if !matches!(relation.kind, RelationKind::Stored | RelationKind::Partitioned) || lookup::is_built_in(oid)
    {
        refuse_as_no_table(&relation);
    }
    relation
}

/// Opens a table of the caller's. With locks on tables, all writers are kept out until the transaction ends.
pub fn open_to_change(oid: Oid, locking: Locking) -> Relation {
    // Otherwise anyone could hold up the table's writers.
    require_owner(oid);
    let relation = open_table(oid);
    if let Locking::Tables(locks) = locking {
        locks.keep_writers_out(oid);
    }
    require_owner(oid);
    relation
}

/// Raises an error unless the caller may change all rows of a table by their addresses.
pub fn require_changeable(table: &ChangedTable) {
    table.unchangeable_leaf().inspect(|&leaf| refuse_as_no_table(&Relation::open(leaf)));
    require_owner(table.relation.oid);
    require_all_rows_visible(&table.relation);
}

/// Raises the error for a relation whose rows cannot be changed by their addresses.
pub fn refuse_as_no_table(relation: &Relation) -> ! {
    Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, format!("{} is not an ordinary table", quoted(relation)))
        .detail("Only ordinary and partitioned tables in this database can be changed.")
        .hint("Use cqa_repair() to make a clean copy.")
        .raise()
}

/// Raises `42501` if row-level security applies to the current role.
pub fn require_all_rows_visible(relation: &Relation) {
    require_visible_to(relation, session::user());
}

/// The same for a table that is read as `reader`, and for each table behind a view.
fn require_visible_to(relation: &Relation, reader: Oid) {
    if relation.is_filtered_for(reader) {
        Error::denied(format!("row-level security may hide rows of {}", quoted(relation)))
            .detail("Cleaning must see every row of the tables that it reads or changes.")
            .hint("Call as a role that bypasses row-level security.")
            .raise();
    }
    let Some(view) = inspect::View::get(relation.oid) else { return };
    let query = "SELECT '' FROM pg_class c, pg_options_to_table(c.reloptions) \
         WHERE c.oid = ANY ($1) AND CASE option_name WHEN 'security_invoker' THEN option_value::bool END";
    let reader =
        if look_up_texts(query, &[relation.oid]).is_empty() { relation.owner } else { session::user() };
    for (under, _) in view.tree.root().node().relations().into_iter().filter(|&(oid, _)| oid != relation.oid)
    {
        watch::check_depth();
        require_visible_to(&Relation::open(under), reader);
    }
}

/// Makes sure that the call, which reads the latest rows, sees all of a table and just what the caller sees.
///
/// Above `READ COMMITTED`, the caller's snapshot can be older than our locks. Acting on it could delete the last
/// of some duplicates, and acting on newer rows would break the isolation.
pub fn require_whole_and_current(relation: &Relation, only: bool) {
    require_all_rows_visible(relation);
    if !write::has_transaction_snapshot() {
        return;
    }
    // A row's address is not used again while a snapshot can see the row.
    let from = Source::direct(relation, only, None, false).from;
    let sql = Sql::new(format!(
        "SELECT count(*), bit_xor(hashtidextended(t.ctid, t.tableoid::int8)) FROM {from} t"
    ));
    let fingerprint = || {
        let mut found = None;
        sql.run(&[], Stores::NONE, |row| found = Some((row[0].int8(), row[1].int8())));
        found
    };
    if write::with_transaction_snapshot(fingerprint) != write::with_latest_snapshot(fingerprint) {
        Error::new(
            Code::ERRCODE_T_R_SERIALIZATION_FAILURE,
            "could not serialize access due to concurrent update",
        )
        .detail(format!(
            "Table {} has changed since this transaction's snapshot was taken.",
            quoted(relation)
        ))
        .hint("Run the transaction again. To rule this out, start it with LOCK TABLE, or use READ COMMITTED.")
        .raise();
    }
}

/// The roles whose code may run as the caller: the caller, superusers, and the owners of what the caller has named.
#[derive(Clone)]
pub struct Trusted(Vec<Oid>);

impl Trusted {
    pub fn new(owners: impl IntoIterator<Item = Oid>) -> Self {
        Self(owners.into_iter().chain([session::user()]).collect())
    }

    pub fn has(&self, role: Oid) -> bool {
        self.0.contains(&role) || session::is_superuser(role)
    }

    /// Runs `body`, which sets off a table's triggers, checks or index expressions: as its owner, unless that is trusted.
    pub fn run<T>(&self, relation: &Relation, body: impl FnOnce() -> T) -> T {
        if self.has(relation.owner) {
            return body();
        }
        other_role::as_role(relation.owner, || {
            require_all_rows_visible(relation);
            body()
        })
    }

    /// Raises `42501` if reading a table that the caller did not name would run the code of another role.
    pub fn require_safe_to_read(&self, relation: &Relation) {
        require_all_rows_visible(relation);
        let functions = inspect::functions_run(relation, None).into_iter().map(Function::get);
        let mut foreign = functions.filter(|function| !self.has(function.owner) && !is_vouched_for(function));
        if let Some(function) = foreign.next() {
            let message = format!("reading {} calls a function of another role", quoted(relation));
            refuse_untrusted(
                &function,
                message,
                "It has a foreign key to the table",
                "run with your privileges",
            );
        }
    }

    /// Raises `42501` if a partition has code of its own, and an owner who is neither trusted nor the table's. One
    /// statement changes all partitions, as one role.
    pub fn require_safe_to_change(&self, table: &ChangedTable) {
        let query = format!(
            "SELECT 'trigger \"' || tgname || '\"' FROM pg_trigger t WHERE tgrelid = ANY ($1) AND {USERS_TRIGGER} \
             AND (tgparentid = 0 OR tgtype & 1 = 0) \
             UNION ALL SELECT 'constraint \"' || conname || '\"' FROM pg_constraint \
             WHERE conrelid = ANY ($1) AND contype = 'c' AND coninhcount = 0 \
             UNION ALL SELECT 'index \"' || relname || '\"' FROM pg_index JOIN pg_class c ON c.oid = indexrelid \
             WHERE indrelid = ANY ($1) AND NOT relispartition AND (indexprs IS NOT NULL OR indpred IS NOT NULL) \
             UNION ALL SELECT 'generated column \"' || attname || '\"' FROM pg_attribute \
             WHERE attrelid = ANY ($1) AND attgenerated <> ''"
        );
        let parts = table.family().into_iter().map(Relation::open);
        for part in parts.filter(|part| part.owner != table.relation.owner && !self.has(part.owner)) {
            if let Some(code) = look_up_texts(&query, &[part.oid]).first() {
                refuse_foreign_code(
                    &part,
                    code,
                    "Give the partition the owner of its table, and call again.",
                );
            }
        }
    }

    /// Raises `42501` if the action of a foreign key would fire a statement trigger or a rule of another role's `child`. Even an
    /// action that changes no row does, and the trigger runs as the caller.
    pub fn require_safe_to_act_on(&self, child: &Relation, deletes: bool) {
        let (event, command) = if deletes { (8, 4) } else { (16, 2) };
        let query = format!(
            "SELECT 'trigger \"' || tgname || '\"' FROM pg_trigger t \
             WHERE tgrelid = ANY ($1) AND {USERS_TRIGGER} AND tgtype & 3 = 0 AND tgtype & {event} <> 0 \
             UNION ALL SELECT 'rule \"' || rulename || '\"' FROM pg_rewrite \
             WHERE ev_class = ANY ($1) AND ev_enabled <> 'D' AND ev_type = '{command}'"
        );
        if let Some(code) = look_up_texts(&query, &[child.oid]).first().filter(|_| !self.has(child.owner)) {
            refuse_foreign_code(
                child,
                code,
                "Disable it for this transaction, with ALTER TABLE ... DISABLE.",
            );
        }
    }
}

pub const DISABLE_THE_TRIGGER: &str =
    "Disable the trigger for this transaction, with ALTER TABLE ... DISABLE TRIGGER.";

pub fn refuse_foreign_code(relation: &Relation, code: &str, hint: &str) -> ! {
    Error::denied(format!("{code} of {} would run with another role's privileges", quoted(relation)))
        .detail(format!("The table belongs to role \"{}\".", session::role_name(relation.owner)))
        .hint(hint)
        .raise()
}

/// Whether all rows of these tables have addresses, and can be held still.
pub fn are_stored(leaves: &[Oid]) -> bool {
    leaves.iter().all(|&leaf| relation::kind(leaf) == RelationKind::Stored)
}
