//! Who may change a table, and making sure that the call sees all of it and that nobody else writes.

use super::quoted;
use crate::pg::base::session;
use crate::pg::run::store::Stores;
use crate::pg::run::write;
use crate::pg::schema::lookup::Function;
use crate::pg::schema::{lookup, relation};
use crate::pg::tree::inspect;
use crate::pg::{Code, Error, Oid, Relation, RelationKind, Sql};
use crate::query::Source;
use crate::query::checks::is_vouched_for;
use crate::query::checks::refuse_untrusted;

/// Raises `42501` unless the caller has the privileges of the table's owner.
pub fn require_owner(oid: Oid) {
    if !session::is_owner(oid) {
        Error::denied(format!("must be owner of table {}", Relation::open(oid).name))
            .detail("Only a table's owner may have cqa_clean() or cqa_undo() change its rows.")
            .raise();
    }
}

/// Opens a table of the caller's, with all writers kept out until the transaction ends.
pub fn open_to_change(oid: Oid) -> Relation {
    // Otherwise anyone could hold up the table's writers.
    require_owner(oid);
    let is_table = matches!(relation::kind(oid), RelationKind::Stored | RelationKind::Partitioned);
    if !is_table || lookup::is_built_in(oid) {
        refuse_as_no_table(&Relation::open(oid));
    }
    write::keep_writers_out(oid);
    require_owner(oid);
    Relation::open(oid)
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
    if relation.is_filtered_for(session::user()) {
        Error::denied(format!("row-level security may hide rows of {}", quoted(relation)))
            .detail("Cleaning must see every row of the tables that it reads or changes.")
            .hint("Call as a role that bypasses row-level security.")
            .raise();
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

/// Runs `body`, which sets off a table's triggers, checks and index expressions. Unless the caller chose to trust
/// the table's owner, by naming a table of one of the `trusted` roles, those run as that owner.
pub fn as_owner_unless_trusted<T>(relation: &Relation, trusted: &[Oid], body: impl FnOnce() -> T) -> T {
    require_owner(relation.oid);
    if is_trusted(relation.owner, trusted) {
        return body();
    }
    session::as_role(relation.owner, || {
        require_all_rows_visible(relation);
        body()
    })
}

/// Raises `42501` if reading a table that the caller did not name would run the code of a role that is not `trusted`.
pub fn require_safe_to_read(relation: &Relation, trusted: &[Oid]) {
    require_all_rows_visible(relation);
    let functions = inspect::functions_run(relation, None).into_iter().map(Function::get);
    let mut foreign =
        functions.filter(|function| !is_trusted(function.owner, trusted) && !is_vouched_for(function));
    if let Some(function) = foreign.next() {
        let message = format!("reading {} calls a function of another role", quoted(relation));
        refuse_untrusted(&function, message, "It has a foreign key to the table", "run with your privileges");
    }
}

/// Whether a role's code may run as the caller.
pub fn is_trusted(role: Oid, trusted: &[Oid]) -> bool {
    role == session::user() || session::is_superuser(role) || trusted.contains(&role)
}
