//! What triggers and event triggers are told.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, ObjectType, Oid};

use crate::base::error::Code;
use crate::base::{list, text};
use crate::datum::store::Stores;
use crate::schema::{relation, table};
use crate::tree::as_node;
use crate::tree::string;
use crate::tree::tag;
use crate::{Call, Error, Sql};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// Before the command has done anything.
    Before,
    /// After it has dropped objects.
    Dropped,
    /// After it has finished.
    After,
}

/// What a command does to the names of things.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// It renames a column, or an attribute of a type, that has this name.
    Column(String),
    /// It renames or moves an object that has this name.
    Name(String),
    /// It changes this label of an enum.
    Label(String),
    /// It moves objects that it does not name.
    Unnamed,
    /// It drops functions or operators that have these names.
    Drop(Vec<String>),
    /// It makes a materialized view of this name.
    MaterializedView(String),
    /// It changes the types of these columns of a table with this name, and may give that a parent.
    Types(String, Vec<String>),
    /// It gives a table a parent.
    Parent,
    None,
}

/// A relation that a command has dropped, or dropped a column of.
pub struct Dropped {
    pub relation: Oid,
    pub name: String,
    pub column: Option<String>,
}

/// The firing of an event trigger.
pub struct Event<'a>(&'a pg_sys::EventTriggerData);

impl Call {
    pub(crate) fn context<T>(&self, wanted: NodeTag) -> &T {
        // SAFETY: the call is in progress, and callers name the tag of `T`.
        unsafe {
            if tag((*self.0).context) != Some(wanted) {
                let message = "this function must be called by its trigger";
                Error::new(Code::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, message).raise();
            }
            &*(*self.0).context.cast()
        }
    }

    /// The event for which an event trigger called; none while `pg_upgrade` rebuilds the schema.
    pub fn event(&self) -> Option<Event<'_>> {
        // SAFETY: a backend has one thread.
        (!unsafe { pg_sys::IsBinaryUpgrade }).then(|| Event(self.context(NodeTag::T_EventTriggerData)))
    }

    /// Raises an error unless a table's trigger called.
    pub fn require_trigger(&self) {
        self.context::<pg_sys::TriggerData>(NodeTag::T_TriggerData);
    }
}

/// The unqualified name of an object as DDL writes it.
///
/// # Safety
/// `object` is part of a parsed statement, or NULL.
unsafe fn last_name(object: *mut pg_sys::Node) -> Option<String> {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        match tag(object)? {
            NodeTag::T_List => last_name(list::pointers(object.cast()).pop()?),
            NodeTag::T_ObjectWithArgs => last_name((*object.cast::<pg_sys::ObjectWithArgs>()).objname.cast()),
            NodeTag::T_RangeVar => Some(text::from_server((*object.cast::<pg_sys::RangeVar>()).relname)),
            _ => string(object),
        }
    }
}

impl Event<'_> {
    pub fn moment(&self) -> Moment {
        // SAFETY: the event's name is a C string.
        match unsafe { CStr::from_ptr(self.0.event) }.to_bytes() {
            b"ddl_command_start" => Moment::Before,
            b"sql_drop" => Moment::Dropped,
            _ => Moment::After,
        }
    }

    /// A number that is the same at each moment of a command, and differs for the commands inside it.
    pub fn command(&self) -> usize {
        self.0.parsetree.addr()
    }

    pub fn change(&self) -> Change {
        let statement = self.0.parsetree;
        // SAFETY: each cast follows the node's tag, and a statement's names are C strings or NULL.
        unsafe {
            let named = |relation: *mut pg_sys::RangeVar, object| {
                last_name(relation.cast()).or_else(|| last_name(object)).map_or(Change::Unnamed, Change::Name)
            };
            match tag(statement) {
                Some(NodeTag::T_RenameStmt) => {
                    let rename = &*statement.cast::<pg_sys::RenameStmt>();
                    match rename.renameType {
                        ObjectType::OBJECT_COLUMN | ObjectType::OBJECT_ATTRIBUTE => {
                            Change::Column(text::from_server(rename.subname))
                        }
                        ObjectType::OBJECT_SCHEMA => Change::Name(text::from_server(rename.subname)),
                        ObjectType::OBJECT_TABCONSTRAINT | ObjectType::OBJECT_DOMCONSTRAINT => Change::None,
                        _ => named(rename.relation, rename.object),
                    }
                }
                Some(NodeTag::T_AlterObjectSchemaStmt) => {
                    let moved = &*statement.cast::<pg_sys::AlterObjectSchemaStmt>();
                    match moved.objectType {
                        ObjectType::OBJECT_EXTENSION | ObjectType::OBJECT_OPERATOR => Change::Unnamed,
                        _ => named(moved.relation, moved.object),
                    }
                }
                Some(NodeTag::T_AlterEnumStmt) => match (*statement.cast::<pg_sys::AlterEnumStmt>()).oldVal {
                    label if label.is_null() => Change::None,
                    label => Change::Label(text::from_server(label)),
                },
                Some(NodeTag::T_DropStmt) => {
                    let objects = list::pointers((*statement.cast::<pg_sys::DropStmt>()).objects);
                    Change::Drop(objects.into_iter().filter_map(|object| last_name(object)).collect())
                }
                Some(NodeTag::T_AlterTableStmt) => {
                    use pg_sys::AlterTableType::{AT_AddInherit, AT_AlterColumnType};
                    let alter = &*statement.cast::<pg_sys::AlterTableStmt>();
                    let steps = list::pointers::<pg_sys::AlterTableCmd>(alter.cmds);
                    let of = |kind| steps.iter().filter(move |step| (***step).subtype == kind);
                    let columns: Vec<_> =
                        of(AT_AlterColumnType).map(|step| text::from_server((**step).name)).collect();
                    match () {
                        () if !columns.is_empty() => {
                            Change::Types(text::from_server((*alter.relation).relname), columns)
                        }
                        () if of(AT_AddInherit).next().is_some() => Change::Parent,
                        () => Change::None,
                    }
                }
                Some(NodeTag::T_CreateTableAsStmt) => {
                    let target = (*(*statement.cast::<pg_sys::CreateTableAsStmt>()).into).rel;
                    Change::MaterializedView(text::from_server((*target).relname))
                }
                _ => Change::None,
            }
        }
    }

    /// For `RENAME COLUMN`, takes the locks that the command is about to take, so that nobody can
    /// register the old name meanwhile. Returns the relation and its descendants; `None` for any
    /// other command, and for a type, whose typed tables may be anywhere.
    pub fn lock_renamed_relations(&self) -> Option<Vec<Oid>> {
        // SAFETY: the cast follows the node's tag, and the callback refuses all but the owner.
        unsafe {
            let rename = as_node::<pg_sys::RenameStmt>(self.0.parsetree);
            let name = rename.filter(|rename| rename.renameType == ObjectType::OBJECT_COLUMN)?.relation;
            let lock = pg_sys::AccessExclusiveLock as i32;
            let missing_ok = pg_sys::RVROption::RVR_MISSING_OK;
            let oid = pg_sys::ffi::pg_guard_ffi_boundary(|| {
                RangeVarGetRelidExtended(name, lock, missing_ok, RangeVarCallbackOwnsRelation, null_mut())
            });
            if oid == Oid::INVALID {
                return Some(Vec::new());
            }
            let relations = relation::descendants(oid);
            relations.iter().for_each(|&relation| pg_sys::LockRelationOid(relation, lock));
            (pg_sys::get_rel_relkind(oid) as u8 != b'c').then_some(relations)
        }
    }

    fn has_step(&self, kinds: &[pg_sys::AlterTableType::Type]) -> bool {
        // SAFETY: the cast follows the node's tag, and the statement has a list of steps.
        unsafe {
            tag(self.0.parsetree) == Some(NodeTag::T_AlterTableStmt) && {
                let alter = &*self.0.parsetree.cast::<pg_sys::AlterTableStmt>();
                let steps = list::pointers::<pg_sys::AlterTableCmd>(alter.cmds);
                steps.into_iter().any(|step| kinds.contains(&(*step).subtype))
            }
        }
    }

    /// Whether the command gives a table a partition or an heir.
    pub fn adds_a_child(&self) -> bool {
        use pg_sys::AlterTableType::{AT_AddInherit, AT_AttachPartition};
        // SAFETY: the statement is a node.
        let creates = matches!(
            unsafe { tag(self.0.parsetree) },
            Some(NodeTag::T_CreateStmt | NodeTag::T_CreateForeignTableStmt | NodeTag::T_CreateSchemaStmt)
        );
        creates || self.has_step(&[AT_AddInherit, AT_AttachPartition])
    }

    pub fn recomputes_a_column(&self) -> bool {
        self.has_step(crate::base::version::RECOMPUTING_STEPS)
    }

    pub fn takes_a_child_away(&self) -> bool {
        use pg_sys::AlterTableType::{AT_DetachPartition, AT_DetachPartitionFinalize, AT_DropInherit};
        self.has_step(&[AT_DropInherit, AT_DetachPartition, AT_DetachPartitionFinalize])
    }

    /// At `Moment::After`, the relations that the command has made or altered, or given a trigger.
    pub fn tables(&self) -> Vec<Oid> {
        let sql = Sql::new(
            "SELECT DISTINCT coalesce(tgrelid, objid) \
             FROM pg_event_trigger_ddl_commands() LEFT JOIN pg_trigger t ON (t.tableoid, t.oid) = (classid, objid) \
             WHERE classid IN ('pg_class'::regclass, 'pg_trigger'::regclass)",
        );
        let mut tables = Vec::new();
        crate::run::write::with_latest_snapshot(|| {
            sql.run(&[], Stores::NONE, |row| tables.extend(row[0].oid()))
        });
        tables
    }

    /// At `Moment::Dropped`, the relations that are gone, and the columns.
    pub fn dropped(&self) -> Vec<Dropped> {
        let sql = Sql::new(
            "SELECT objid, CASE WHEN objsubid > 0 THEN address_names[3] END, address_names[2] \
             FROM pg_event_trigger_dropped_objects() WHERE classid = 'pg_class'::regclass",
        );
        let mut dropped = Vec::new();
        table::with_snapshot(|| {
            sql.run(&[], Stores::NONE, |row| {
                let (column, name) = (row[1].text(), row[2].text().unwrap_or_default());
                dropped.extend(row[0].oid().map(|relation| Dropped { relation, name, column }));
            })
        });
        dropped
    }
}

type NameCallback = unsafe extern "C-unwind" fn(*const pg_sys::RangeVar, Oid, Oid, *mut std::ffi::c_void);

// pgrx wraps the server's functions, and a wrapper cannot be passed back as a callback.
unsafe extern "C-unwind" {
    fn RangeVarCallbackOwnsRelation(
        name: *const pg_sys::RangeVar,
        new: Oid,
        old: Oid,
        _: *mut std::ffi::c_void,
    );
    fn RangeVarGetRelidExtended(
        name: *const pg_sys::RangeVar,
        lock: i32,
        flags: u32,
        callback: NameCallback,
        argument: *mut std::ffi::c_void,
    ) -> Oid;
}
