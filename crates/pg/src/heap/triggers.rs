//! The triggers that call one function, and the versions of the catalogs' rows that describe a table.

use std::ffi::c_int;
use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier as Id};

use super::firing::Operation;
use crate::base::{list, memory, session, syscache, text};
use crate::datum::convert::tid_number;
use crate::run::command::FIRST_SUPERUSER;
use crate::schema::lookup;
use crate::schema::relation::with_open;
use crate::{Code, Error};

/// What tells a row of a catalog from its earlier and later versions. `VACUUM FULL` of the catalog changes it too.
pub type RowVersion = [u64; 2];

fn row_version(row: pg_sys::HeapTuple) -> RowVersion {
    // SAFETY: callers pass a row that is pinned. A frozen row still says who wrote it.
    unsafe { [(*(*row).t_data).t_choice.t_heap.t_xmin.into_inner().into(), tid_number((*row).t_self)] }
}

/// The version of a column's definition.
pub fn column_version(table: Oid, name: &str) -> Option<RowVersion> {
    // SAFETY: the name is a C string, and the row is released after use.
    unsafe {
        let row = pg_sys::SearchSysCacheAttName(table, text::to_server(name));
        let version = (!row.is_null()).then(|| row_version(row))?;
        pg_sys::ReleaseSysCache(row);
        Some(version)
    }
}

/// The number of a table's file, which a rewrite changes.
pub fn file_number(table: Oid) -> u32 {
    syscache::row::<pg_sys::FormData_pg_class>(Id::RELOID, table).relfilenode.to_u32()
}

/// Whether a table has no page, and so no row in any snapshot.
pub fn has_no_pages(table: Oid) -> bool {
    // SAFETY: the table is open.
    let pages = |open: &mut pg_sys::RelationData| unsafe {
        pg_sys::RelationGetNumberOfBlocksInFork(open, pg_sys::ForkNumber::MAIN_FORKNUM)
    };
    with_open(table, pages) == Some(0)
}

/// Whether this transaction has given a table, or one above it, its parent.
pub fn has_joined_just_now(table: Oid) -> bool {
    const PG_INHERITS: Oid = Oid::from_u32(2611);
    const BY_CHILD: Oid = Oid::from_u32(2680);
    let mut is_new = false;
    for member in crate::schema::relation::ancestors(table) {
        // SAFETY: the row is pinned.
        syscache::scan(PG_INHERITS, Some(BY_CHILD), 1, member, |row| unsafe {
            is_new |= pg_sys::TransactionIdIsCurrentTransactionId((*(*row).t_data).t_choice.t_heap.t_xmin);
        });
    }
    is_new
}

/// The number of the innermost transaction, which has written something.
pub fn writing_transaction() -> u32 {
    // SAFETY: a transaction is in progress.
    unsafe { pg_sys::GetCurrentTransactionId() }.into_inner()
}

/// Raises an error if a statement of this connection is running on a table. It would not fire a new trigger.
pub fn require_unused(table: Oid) {
    if let Some(class) =
        syscache::relation_class(table).filter(|_| with_open(table, |open| open.rd_refcnt > 1) == Some(true))
    {
        let message = format!(
            "cannot watch \"{}\" because it is being used by active queries in this session",
            class.name
        );
        Error::new(Code::ERRCODE_OBJECT_IN_USE, message).raise();
    }
}

/// Waits for the transactions that have written these tables so far, and holds up none.
pub fn wait_for_writers(tables: &[Oid]) {
    // SAFETY: the list has a tag for each table.
    unsafe {
        let tag = |table: &Oid| {
            memory::array(&[pg_sys::LOCKTAG {
                locktag_field1: pg_sys::MyDatabaseId.to_u32(),
                locktag_field2: table.to_u32(),
                locktag_type: pg_sys::LockTagType::LOCKTAG_RELATION as u8,
                locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
                ..Default::default()
            }])
        };
        pg_sys::WaitForLockersMultiple(list::of(tables.iter().map(tag)), pg_sys::ShareLock as c_int, false);
    }
}

/// When a trigger fires.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Enabled {
    Always,
    /// Unless `session_replication_role` is `replica`.
    AtOrigin,
    /// Never, only for a replica, or only under a condition.
    Otherwise,
}

/// A trigger, as last committed or as this transaction has made it.
#[derive(Clone)]
pub struct TableTrigger {
    pub oid: Oid,
    pub table: Oid,
    pub name: String,
    pub argument: String,
    pub enabled: Enabled,
    /// Whether a partition has it from its parent.
    pub is_inherited: bool,
    pub version: RowVersion,
    kind: i16,
}

/// The server's bits for a trigger after these operations.
fn kind(operations: &[Operation]) -> i16 {
    let bits = |operation: &Operation| match operation {
        Operation::Insert => pg_sys::TRIGGER_TYPE_INSERT | pg_sys::TRIGGER_TYPE_ROW,
        Operation::Update => pg_sys::TRIGGER_TYPE_UPDATE | pg_sys::TRIGGER_TYPE_ROW,
        Operation::Delete => pg_sys::TRIGGER_TYPE_DELETE | pg_sys::TRIGGER_TYPE_ROW,
        Operation::Truncate => pg_sys::TRIGGER_TYPE_TRUNCATE,
    };
    operations.iter().map(bits).fold(0, |all, bits| all | bits) as i16
}

impl TableTrigger {
    /// Those that call `function`, on one table or else on any. This locks no table.
    pub fn calling(function: Oid, table: Option<Oid>) -> Vec<Self> {
        let (catalog, mut found) = (pg_sys::TriggerRelationId, Vec::new());
        // SAFETY: the names are C strings.
        let number = |name: &std::ffi::CStr| unsafe { pg_sys::get_attnum(catalog, name.as_ptr()) };
        // SAFETY: a row of pg_trigger starts with its struct, up to the list of columns.
        let visit = |row: pg_sys::HeapTuple| unsafe {
            let form = &*pg_sys::GETSTRUCT(row).cast::<pg_sys::FormData_pg_trigger>();
            if form.tgfoid != function {
                return;
            }
            let arguments = lookup::attribute(catalog, row, number(c"tgargs"));
            let arguments = arguments.bytea().unwrap_or_default();
            let is_limited = form.tgattr.dim1 > 0
                || form.tgdeferrable
                || !lookup::attribute(catalog, row, number(c"tgqual")).is_null();
            found.push(Self {
                oid: form.oid,
                table: form.tgrelid,
                name: syscache::name(&form.tgname),
                argument: text::from_bytes(arguments.split(|&byte| byte == 0).next().unwrap_or_default()),
                enabled: match form.tgenabled as u8 {
                    b'A' if !is_limited => Enabled::Always,
                    b'O' if !is_limited => Enabled::AtOrigin,
                    _ => Enabled::Otherwise,
                },
                is_inherited: form.tgparentid != Oid::INVALID,
                version: row_version(row),
                kind: form.tgtype,
            });
        };
        match table {
            Some(table) => {
                let by_table = Oid::from(pg_sys::TriggerRelidNameIndexId);
                syscache::scan(catalog, Some(by_table), number(c"tgrelid"), table, visit)
            }
            None => syscache::scan(catalog, None, number(c"tgfoid"), function, visit),
        }
        found
    }

    /// Whether it fires after each of these operations, if it is enabled.
    pub fn follows(&self, operations: &[Operation]) -> bool {
        let timing = (pg_sys::TRIGGER_TYPE_BEFORE | pg_sys::TRIGGER_TYPE_INSTEAD) as i16;
        self.kind & (kind(operations) | timing) == kind(operations)
    }

    /// Makes a trigger that always fires after these operations, on a table and its partitions. It goes with the
    /// extension that `function` belongs to. No privilege is checked.
    pub fn create(table: Oid, name: &str, operations: &[Operation], function: Oid, argument: &str) {
        let (row, none) = (pg_sys::TRIGGER_TYPE_ROW as i16, Oid::INVALID);
        // SAFETY: the statement has all that the server reads when it is given the table and the function by OID.
        session::resolving_as(FIRST_SUPERUSER, || unsafe {
            let statement = memory::zeroed::<pg_sys::CreateTrigStmt>();
            (*statement).type_ = pg_sys::NodeTag::T_CreateTrigStmt;
            (*statement).trigname = text::to_server(name);
            (*statement).args = list::of([pg_sys::makeString(text::to_server(argument))]);
            (*statement).row = kind(operations) & row != 0;
            (*statement).events = kind(operations) & !row;
            let trigger = pg_sys::CreateTriggerFiringOn(
                statement,
                null(),
                table,
                none,
                none,
                none,
                function,
                none,
                null_mut(),
                false,
                false,
                b'A' as _,
            );
            let extension = pg_sys::ObjectAddress {
                classId: pg_sys::ExtensionRelationId,
                objectId: pg_sys::getExtensionOfObject(pg_sys::ProcedureRelationId, function),
                objectSubId: 0,
            };
            pg_sys::recordDependencyOn(
                &trigger,
                &extension,
                pg_sys::DependencyType::DEPENDENCY_AUTO_EXTENSION,
            );
            pg_sys::CommandCounterIncrement();
        })
    }

    /// Drops one that is not inherited, with its copies on partitions. No privilege is checked.
    pub fn remove(&self) {
        let address =
            pg_sys::ObjectAddress { classId: pg_sys::TriggerRelationId, objectId: self.oid, objectSubId: 0 };
        // SAFETY: the trigger is looked up again once nobody else can drop it.
        unsafe {
            pg_sys::LockRelationOid(self.table, pg_sys::AccessExclusiveLock as c_int);
            let mut exists = false;
            let by_oid = Some(Oid::from(pg_sys::TriggerOidIndexId));
            syscache::scan(pg_sys::TriggerRelationId, by_oid, 1, self.oid, |_| exists = true);
            if exists {
                let flags = pg_sys::PERFORM_DELETION_INTERNAL as c_int;
                pg_sys::performDeletion(&address, pg_sys::DropBehavior::DROP_RESTRICT, flags);
                pg_sys::CommandCounterIncrement();
            }
        }
    }
}
