//! What a migration does to tables and columns before it declares a constraint.
//!
//! The migration has failed, so that has usually not happened. A constraint that depends on it would have another
//! meaning here, or none, and is refused.

use std::ptr::null_mut;

use hashbrown::HashMap;
use pgrx::pg_sys::{self, AlterTableType, Oid};

use super::declared::optional_name;
use crate::pg::base::watch;
use crate::pg::{Code, Error, Kind, Relation, Type};

/// A change to a column.
enum Change {
    Added,
    Dropped,
    /// It had this name before.
    Renamed(String),
    Retyped(*mut pg_sys::ColumnDef),
}

/// The changes so far. Tables go by their names without a schema, which errs towards a refusal.
#[derive(Default)]
pub(super) struct Pending {
    /// By table and column.
    columns: HashMap<(String, String), Vec<Change>>,
    /// The tables that are made, and those that get their name from another.
    tables: HashMap<String, Option<*mut pg_sys::RangeVar>>,
}

fn name_of(table: &pg_sys::RangeVar) -> String {
    optional_name(table.relname).unwrap_or_default()
}

/// The relation of this name, if there is one.
pub(super) fn find(name: &pg_sys::RangeVar) -> Option<Oid> {
    let (lock, missing_ok) = (pg_sys::AccessShareLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
    // SAFETY: the name is a parsed one.
    let oid = unsafe { pg_sys::RangeVarGetRelidExtended(name, lock, missing_ok, None, null_mut()) };
    Some(oid).filter(|&oid| oid != Oid::INVALID)
}

const FIRST_APPLY: &str =
    "Apply that part in a migration of its own, and then paste the statement that declares the constraint.";

impl Pending {
    pub fn create(&mut self, table: &pg_sys::RangeVar) {
        self.tables.insert(name_of(table), None);
    }

    /// # Safety
    /// `rename` is a parsed statement, which outlives `self`.
    pub unsafe fn rename(&mut self, rename: &pg_sys::RenameStmt) {
        // SAFETY: the caller's promise.
        let Some(table) = (unsafe { rename.relation.as_ref() }) else { return };
        let new = optional_name(rename.newname).unwrap_or_default();
        match (rename.renameType, optional_name(rename.subname)) {
            (pg_sys::ObjectType::OBJECT_COLUMN, Some(old)) => self.push(table, new, Change::Renamed(old)),
            (pg_sys::ObjectType::OBJECT_TABLE, _) => _ = self.tables.insert(new, Some(rename.relation)),
            _ => {}
        }
    }

    /// # Safety
    /// `action` is part of a parsed `ALTER TABLE`, which outlives `self`.
    pub unsafe fn alter(&mut self, table: &pg_sys::RangeVar, action: &pg_sys::AlterTableCmd) {
        let definition = action.def.cast::<pg_sys::ColumnDef>();
        let (column, change) = match action.subtype {
            // SAFETY: this action has a column's definition.
            AlterTableType::AT_AddColumn => (unsafe { (*definition).colname }, Change::Added),
            AlterTableType::AT_DropColumn => (action.name, Change::Dropped),
            AlterTableType::AT_AlterColumnType => (action.name, Change::Retyped(definition)),
            _ => return,
        };
        self.push(table, optional_name(column).unwrap_or_default(), change);
    }

    fn push(&mut self, table: &pg_sys::RangeVar, column: String, change: Change) {
        self.columns.entry((name_of(table), column)).or_default().push(change);
    }

    /// Whether the migration makes this table, which does not exist yet.
    pub fn is_new(&self, table: &pg_sys::RangeVar) -> bool {
        self.tables.get(&name_of(table)) == Some(&None) && find(table).is_none()
    }

    /// An error if the name does not yet stand for the table that the migration means.
    pub fn check_table(&self, table: &pg_sys::RangeVar) -> Result<(), Error> {
        let name = name_of(table);
        let what = match self.tables.get(&name) {
            Some(None) if find(table).is_none() => "created",
            // SAFETY: the statement that holds the old name outlives `self`.
            Some(&Some(old)) if find(unsafe { &*old }).is_some() => "given its name to",
            _ => return Ok(()),
        };
        let message = format!("the migration would first have {what} table \"{name}\"");
        Err(Error::new(Code::ERRCODE_UNDEFINED_TABLE, message).detail(NOT_RUN).hint(FIRST_APPLY))
    }

    /// An error if the column is not yet what the migration makes it.
    pub fn check_column(&self, table: &Relation, name: &str) -> Result<(), Error> {
        let changes = self.columns.get(&(table.name.clone(), name.to_owned()));
        let column = table.column(name);
        for change in changes.into_iter().flatten() {
            watch::check();
            let (code, what) = match (change, column) {
                (Change::Added, None) => (Code::ERRCODE_UNDEFINED_COLUMN, "added"),
                (Change::Dropped, Some(_)) => (Code::ERRCODE_UNDEFINED_COLUMN, "replaced"),
                (Change::Renamed(old), _) if table.column(old).is_some() => {
                    (Code::ERRCODE_UNDEFINED_COLUMN, "given its name to")
                }
                // SAFETY: the statement that holds the definition outlives `self`.
                (&Change::Retyped(new), Some(column)) if !unsafe { keeps_meaning(column.ty, new) } => {
                    (Code::ERRCODE_DATATYPE_MISMATCH, "changed the type of")
                }
                _ => continue,
            };
            let message =
                format!("the migration would first have {what} column \"{name}\" of \"{}\"", table.name);
            return Err(Error::new(code, message).detail(NOT_RUN).hint(FIRST_APPLY));
        }
        Ok(())
    }
}

const NOT_RUN: &str =
    "Nothing that is pasted is run, and a constraint is registered on the table as it is now.";

/// Whether the values of type `old` stay as they are, and as equal, under a column's new definition.
///
/// # Safety
/// `definition` is that of a parsed `ALTER COLUMN … TYPE`.
unsafe fn keeps_meaning(old: Type, definition: *mut pg_sys::ColumnDef) -> bool {
    // SAFETY: the caller's promise; each look-up returns zero for what it does not find.
    let new = unsafe {
        let (name, clause) = ((*definition).typeName, (*definition).collClause.as_ref());
        if pg_sys::LookupTypeNameOid(null_mut(), name, true) == Oid::INVALID {
            return false;
        }
        let (mut oid, mut modifier) = (Oid::INVALID, -1);
        pg_sys::typenameTypeIdAndMod(null_mut(), name, &mut oid, &mut modifier);
        let ty = Type { modifier, ..Type::with_default_collation(oid) };
        match clause.map(|clause| pg_sys::get_collation_oid(clause.collname, true)) {
            Some(Oid::INVALID) => return false,
            Some(collation) => Type { collation, ..ty },
            None => ty,
        }
    };
    // A length refuses a text that is too long, but a precision rounds.
    let may_round = ![-1, old.modifier].contains(&new.modifier) && new.kind() != Kind::Text;
    old.equates_like(new) && !may_round
}
