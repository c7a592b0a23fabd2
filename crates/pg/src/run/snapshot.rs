//! Where the catalogs are newer than the call's snapshot.
//!
//! The catalogs are always read as last committed. What they say of a table need not be true of the rows that
//! an older snapshot sees, and those rows may be gone. A call takes its locks after its snapshot, so this can
//! happen at every isolation level.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier as Id, TransactionId};

use super::command::FIRST_SUPERUSER;
use crate::base::{list, session, version};
use crate::datum::store::Stores;
use crate::schema::{lookup, relation};
use crate::{Code, Error, Relation, Sql, Type, Value};

/// Who wrote a row.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Author {
    /// A transaction that the call's snapshot sees.
    Earlier,
    /// This transaction, before the snapshot was taken.
    Own,
    /// One that committed after that, or this one after that: a cursor's snapshot is as old as the cursor.
    Later,
}

/// The transaction that wrote a row and, if that was this one, the command.
type Writer = (TransactionId, pg_sys::CommandId);

fn author((transaction, command): Writer) -> Author {
    // SAFETY: a statement is running, so there is a snapshot.
    unsafe {
        match transaction {
            xid if !pg_sys::TransactionIdIsNormal(xid) => Author::Earlier,
            xid if pg_sys::TransactionIdIsCurrentTransactionId(xid) => {
                match command < (*pg_sys::GetActiveSnapshot()).curcid {
                    true => Author::Own,
                    false => Author::Later,
                }
            }
            xid if pg_sys::XidInMVCCSnapshot(xid, pg_sys::GetActiveSnapshot()) => Author::Later,
            _ => Author::Earlier,
        }
    }
}

fn written_by(row: pg_sys::HeapTuple) -> Writer {
    // SAFETY: callers pass a row that is pinned.
    unsafe {
        let transaction = pg_sys::htup::HeapTupleHeaderGetXmin((*row).t_data);
        let is_own = pg_sys::TransactionIdIsCurrentTransactionId(transaction);
        (transaction, if is_own { pg_sys::HeapTupleHeaderGetCmin((*row).t_data) } else { 0 })
    }
}

fn author_of(catalog: Id::Type, oid: Oid) -> Option<Author> {
    lookup::find(catalog, oid, written_by).map(author)
}

/// Whether this transaction may see a key twice: one that it inserted, and one that another deleted after the
/// snapshot was taken. Its own DDL has checked the newest rows too, not those of its snapshot.
fn may_see_replaced_rows() -> bool {
    // SAFETY: a backend has one thread.
    unsafe {
        pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32
            && pg_sys::GetTopTransactionIdIfAny() != pg_sys::InvalidTransactionId
    }
}

/// Whether the rows of `table` in the call's snapshot obey its unique `index`. They need not if the index, or
/// the table's place among partitions, is newer than the snapshot.
pub fn is_unique_in_snapshot(table: Oid, index: Oid) -> bool {
    !may_see_replaced_rows()
        && [author_of(Id::INDEXRELID, index), author_of(Id::RELOID, table)] == [Some(Author::Earlier); 2]
}

/// The transactions that gave some tables their columns' `NOT NULL` and their indexes.
#[derive(Default)]
pub struct Declarations(Vec<Writer>);

impl Declarations {
    /// Those of these tables, which are locked.
    pub fn of(tables: impl Iterator<Item = Oid>) -> Self {
        let mut authors = Vec::new();
        for table in tables {
            authors.extend(lookup::find(Id::RELOID, table, written_by));
            // SAFETY: the table is open, so its columns have rows, each of which is released after use.
            relation::with_open(table, |open| unsafe {
                let indexes = list::oids(pg_sys::RelationGetIndexList(open));
                authors.extend(
                    indexes.into_iter().filter_map(|index| lookup::find(Id::INDEXRELID, index, written_by)),
                );
                for column in version::attributes(open.rd_att).iter().filter(|column| column.attnotnull) {
                    let row = pg_sys::SearchSysCache2(Id::ATTNUM as i32, table.into(), column.attnum.into());
                    authors.push(written_by(row));
                    pg_sys::ReleaseSysCache(row);
                }
            });
            // From version 18 on, validating NOT NULL changes only the constraint's own row.
            const PG_CONSTRAINT: u32 = 2606;
            const BY_TABLE: u32 = 2665;
            // SAFETY: the name is a C string.
            let column = unsafe { pg_sys::get_attnum(PG_CONSTRAINT.into(), c"conrelid".as_ptr()) };
            lookup::scan(PG_CONSTRAINT.into(), Some(BY_TABLE.into()), column, table, |row| {
                authors.push(written_by(row))
            });
        }
        authors.sort_unstable_by_key(|&(xid, command)| (xid.into_inner(), command));
        authors.dedup();
        Self(authors)
    }

    /// Whether they are true of the rows in the call's snapshot.
    pub fn hold(&self) -> bool {
        self.0.is_empty()
            || (!may_see_replaced_rows() && self.0.iter().all(|&writer| author(writer) != Author::Later))
    }
}

fn gone(table: Oid, how: &str) -> ! {
    Error::new(
        Code::ERRCODE_T_R_SERIALIZATION_FAILURE,
        "could not serialize access due to a concurrent rewrite",
    )
    .detail(format!("Table \"{}\" {how} after the snapshot was taken.", Relation::open(table).name))
    .hint("Run the transaction again.")
    .raise()
}

/// The OIDs that a query of the catalogs returns in the call's snapshot.
fn as_it_was(query: &str, arguments: &[(Type, Value)]) -> Vec<Oid> {
    let (parameters, values): (Vec<Type>, Vec<Value>) = arguments.iter().cloned().unzip();
    let (sql, mut found) = (Sql { parameters, ..Sql::new(query) }, Vec::new());
    session::resolving_as(FIRST_SUPERUSER, || {
        sql.run(&values, Stores::NONE, |row| found.extend(row[0].oid()))
    });
    found
}

/// Raises `40001` if the rows that a table had in the snapshot are gone, so that it would pass for empty.
pub fn require_rows(table: Oid) {
    // This transaction's change of the table may lie on top of a later one.
    let may_be_newer = |author| author == Author::Later || (author == Author::Own && may_see_replaced_rows());
    if lookup::is_built_in(table) || !author_of(Id::RELOID, table).is_some_and(may_be_newer) {
        return;
    }
    let class = lookup::row::<pg_sys::FormData_pg_class>(Id::RELOID, table);
    // A materialized view is refreshed with rows that every snapshot sees.
    let file = "SELECT CASE relkind WHEN 'r' THEN relfilenode ELSE $2 END FROM pg_class WHERE oid = $1";
    let files = as_it_was(file, &[(Type::OID, table.into()), (Type::OID, class.relfilenode.into())]);
    if files.iter().any(|&file| file != class.relfilenode) && !has_earlier_row(table) {
        gone(table, "was truncated or rewritten");
    }
    let namesakes = "SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace \
                     WHERE relname = $1 AND nspname = $2 AND c.oid <> $3";
    let (name, schema) = (lookup::name(&class.relname), lookup::schema_name(class.relnamespace));
    let arguments =
        [(Type::TEXT, name.as_str().into()), (Type::TEXT, schema.as_str().into()), (Type::OID, table.into())];
    let is_lost = |other: Oid| files.is_empty() || lookup::relation_class(other).is_none();
    if class.relkind as u8 != b'v' && as_it_was(namesakes, &arguments).into_iter().any(is_lost) {
        gone(table, "took the place of another");
    }
}

/// Raises `40001` if a table had a partition or a child in the snapshot that has been dropped since.
pub fn require_children(parent: Oid) {
    let children =
        as_it_was("SELECT inhrelid FROM pg_inherits WHERE inhparent = $1", &[(Type::OID, parent.into())]);
    if children.into_iter().any(|child| author_of(Id::RELOID, child).is_none()) {
        gone(parent, "lost a partition or child");
    }
}

/// Whether the snapshot sees a row that was written before it. `VACUUM FULL` and `CLUSTER` keep all such rows,
/// and every other rewrite keeps none.
fn has_earlier_row(table: Oid) -> bool {
    // SAFETY: the scan is ended after use. A frozen row still says who wrote it.
    let search = |open: &mut pg_sys::RelationData| unsafe {
        if open.rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
            return false;
        }
        let scan =
            pg_sys::systable_beginscan(open, Oid::INVALID, false, pg_sys::GetActiveSnapshot(), 0, null_mut());
        let mut rows = std::iter::from_fn(|| pg_sys::systable_getnext(scan).as_ref());
        let found = rows.any(|row| author(((*row.t_data).t_choice.t_heap.t_xmin, 0)) == Author::Earlier);
        pg_sys::systable_endscan(scan);
        found
    };
    relation::with_open(table, search) == Some(true)
}
