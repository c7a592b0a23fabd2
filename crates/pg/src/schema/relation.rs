//! Tables, views and their indexes.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::lookup;
use crate::base::error::Code;
use crate::base::{cache, list, session, text, version};
use crate::datum::types;
use crate::schema::other_role;
use crate::schema::trust::Trust;
use crate::{Column, Error, Type};

pub const SHARE: i32 = pg_sys::AccessShareLock as i32;

unsafe extern "C-unwind" {
    fn find_inheritance_children_extended(
        parent: Oid,
        omit_detached: bool,
        lock: i32,
        is_detaching: *mut bool,
        detached_by: *mut pg_sys::TransactionId,
    ) -> *mut pg_sys::List;
    fn RelationGetPartitionKey(relation: pg_sys::Relation) -> *mut std::ffi::c_void;
    fn find_all_inheritors(
        parent: Oid,
        lock: i32,
        parent_counts: *mut *mut pg_sys::List,
    ) -> *mut pg_sys::List;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RelationKind {
    /// A table or a materialized view: its rows have a `ctid`.
    Stored,
    /// A partitioned table, which has no rows of its own.
    Partitioned,
    Foreign,
    View,
    /// An index, a sequence or the like.
    Other,
}

/// A relation that is locked against DDL until the transaction ends.
#[derive(Clone, Debug)]
pub struct Relation {
    pub oid: Oid,
    /// Its name, unquoted.
    pub name: String,
    /// Its name with its schema, as SQL for people. Our own statements use `generated::relation_sql`.
    pub sql: String,
    pub kind: RelationKind,
    pub owner: Oid,
    pub row_type: Type,
    /// Its columns by number, less one; `None` stands for a dropped one.
    pub attributes: Vec<Option<Column>>,
    /// The columns that are declared `NOT NULL`, where that is trusted. Only a stored table enforces it.
    pub not_null: Vec<String>,
    pub row_security: bool,
    /// Whether it is a temporary relation of another connection, which cannot be read.
    pub foreign_temporary: bool,
}

/// Locks a relation against DDL until the transaction ends.
pub fn lock(oid: Oid) {
    // SAFETY: no preconditions; the relation need not exist.
    unsafe { pg_sys::LockRelationOid(oid, SHARE) }
}

/// Runs `read` on the open relation, if it exists, and keeps the lock.
pub fn with_open<T>(oid: Oid, read: impl FnOnce(&mut pg_sys::RelationData) -> T) -> Option<T> {
    // SAFETY: the relation is closed after use; after an error, the abort closes it.
    unsafe {
        let relation = pg_sys::try_relation_open(oid, SHARE).as_mut()?;
        let result = read(relation);
        pg_sys::relation_close(relation, pg_sys::NoLock as i32);
        Some(result)
    }
}

impl Relation {
    /// Locks and describes a relation, if it exists.
    pub fn try_open(oid: Oid) -> Option<Self> {
        // SAFETY: an open relation has its catalog row and its descriptor.
        with_open(oid, |relation| unsafe {
            let form = &*relation.rd_rel;
            let name = lookup::name(&form.relname);
            let schema = lookup::schema_name(form.relnamespace);
            let required =
                version::attributes(relation.rd_att).iter().filter(|a| a.attnotnull && !a.attisdropped);
            Self {
                oid,
                sql: format!("{}.{}", text::identifier(&schema), text::identifier(&name)),
                name,
                kind: kind(oid),
                owner: form.relowner,
                row_type: Type::of(form.reltype),
                attributes: types::columns_of(relation.rd_att),
                not_null: required
                    .filter(|_| Trust::current() == Trust::Declarations)
                    .filter(|a| version::is_validated_not_null(relation.rd_att, a.attnum))
                    .map(|a| lookup::name(&a.attname))
                    .collect(),
                row_security: form.relrowsecurity,
                foreign_temporary: form.relpersistence as u8 == b't' && !relation.rd_islocaltemp,
            }
        })
    }

    /// Locks and describes a relation.
    pub fn open(oid: Oid) -> Self {
        Self::try_open(oid).unwrap_or_else(|| Self::missing(oid))
    }

    pub(crate) fn missing(oid: Oid) -> ! {
        let message = format!("relation with OID {} does not exist", oid.to_u32());
        Error::new(Code::ERRCODE_UNDEFINED_TABLE, message).raise()
    }

    /// The relation whose row type this is, if any.
    pub fn of_row_type(ty: Type) -> Option<Self> {
        // SAFETY: no preconditions.
        Self::try_open(unsafe { pg_sys::get_typ_typrelid(ty.oid) })
            .filter(|found| found.kind != RelationKind::Other)
    }

    /// The columns that have not been dropped.
    pub fn columns(&self) -> impl Iterator<Item = &Column> {
        self.attributes.iter().flatten()
    }

    /// The column with exactly this name, and its number. Raises an error if there is none.
    pub fn require_column(&self, name: &str) -> (i16, &Column) {
        let mut numbered =
            (1..).zip(&self.attributes).filter_map(|(number, column)| Some((number, column.as_ref()?)));
        numbered.find(|(_, column)| column.name == name).unwrap_or_else(|| {
            let message = format!("column \"{name}\" of relation \"{}\" does not exist", self.name);
            Error::new(Code::ERRCODE_UNDEFINED_COLUMN, message).raise()
        })
    }

    /// The column with exactly this name.
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns().find(|column| column.name == name)
    }

    /// Whether row-level security hides rows of this relation from `role`.
    pub fn is_filtered_for(&self, role: Oid) -> bool {
        // SAFETY: no preconditions.
        unsafe {
            pg_sys::check_enable_rls(self.oid, role, true) == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
        }
    }

    /// Whether the caller may read the column, or with `None`, every column.
    pub fn is_readable(&self, column: Option<&str>) -> bool {
        self.is_readable_by(session::user(), column)
    }

    /// The same for any role.
    pub fn is_readable_by(&self, user: Oid, column: Option<&str>) -> bool {
        let (select, granted) = (pg_sys::ACL_SELECT as pg_sys::AclMode, pg_sys::AclResult::ACLCHECK_OK);
        let wanted = |(_, attribute): &(i16, &Option<Column>)| {
            attribute.as_ref().is_some_and(|attribute| column.is_none_or(|name| attribute.name == name))
        };
        // SAFETY: the relation is locked, so it and its columns exist.
        unsafe {
            pg_sys::pg_class_aclcheck(self.oid, user, select) == granted
                || (1..).zip(&self.attributes).filter(wanted).all(|(number, _)| {
                    pg_sys::pg_attribute_aclcheck(self.oid, number, user, select) == granted
                })
        }
    }
}

pub fn kind(oid: Oid) -> RelationKind {
    // SAFETY: no preconditions.
    match unsafe { pg_sys::get_rel_relkind(oid) } as u8 {
        b'r' | b'm' => RelationKind::Stored,
        b'p' => RelationKind::Partitioned,
        b'f' => RelationKind::Foreign,
        b'v' => RelationKind::View,
        _ => RelationKind::Other,
    }
}

/// The name of a column or a system column.
pub fn attribute_name(oid: Oid, attribute: i16) -> String {
    // SAFETY: raises an error rather than return NULL.
    unsafe { text::from_server(pg_sys::get_attname(oid, attribute, false)) }
}

/// The relation and all its partitions or children, locked.
pub fn descendants(oid: Oid) -> Vec<Oid> {
    lock(oid);
    // SAFETY: both functions return a list of OIDs, and may raise an error.
    unsafe {
        let family =
            list::oids(pg_sys::ffi::pg_guard_ffi_boundary(|| find_all_inheritors(oid, SHARE, null_mut())));
        let mut is_detaching = false;
        for &parent in family.iter().filter(|&&member| kind(member) == RelationKind::Partitioned) {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                find_inheritance_children_extended(
                    parent,
                    false,
                    pg_sys::NoLock as i32,
                    &mut is_detaching,
                    null_mut(),
                )
            });
        }
        // While a partition is being detached, it depends on the snapshot whether it counts.
        if is_detaching {
            cache::forget();
        }
        family
    }
}

/// Whether a relation that is locked is partitioned, or has had a child.
pub fn may_have_children(oid: Oid) -> bool {
    let class = lookup::row::<pg_sys::FormData_pg_class>(pg_sys::SysCacheIdentifier::RELOID, oid);
    class.relhassubclass || class.relkind as u8 == b'p'
}

/// The relation and all that it is a partition or child of, nearest first.
pub fn ancestors(oid: Oid) -> Vec<Oid> {
    const PG_INHERITS: u32 = 2611;
    const BY_CHILD: u32 = 2680;
    #[repr(C)]
    struct Link {
        child: Oid,
        parent: Oid,
    }
    let mut found = vec![oid];
    let mut next = 0;
    while let Some(&child) = found.get(next) {
        lookup::scan(PG_INHERITS.into(), Some(BY_CHILD.into()), 1, child, |tuple| {
            // SAFETY: a row of pg_inherits starts with these two OIDs.
            let parent = unsafe { (*pg_sys::GETSTRUCT(tuple).cast::<Link>()).parent };
            if !found.contains(&parent) {
                found.push(parent);
            }
        });
        next += 1;
    }
    found
}

/// The planner's estimate of the rows that a stored table itself holds.
pub fn estimated_rows(oid: Oid) -> f64 {
    if kind(oid) != RelationKind::Stored {
        return 0.0;
    }
    let (mut pages, mut rows, mut visible) = (0, 0.0, 0.0);
    // SAFETY: the relation is open.
    with_open(oid, |r| unsafe {
        pg_sys::estimate_rel_size(r, null_mut(), &mut pages, &mut rows, &mut visible)
    });
    rows.max(0.0)
}

/// A valid index over all rows.
#[derive(Clone, Debug)]
pub struct Index {
    pub oid: Oid,
    /// Its key columns; `None` for an expression, or a column under another equality than its own.
    pub columns: Vec<Option<String>>,
    /// Whether it rejects duplicates at once.
    pub unique: bool,
}

impl Relation {
    /// Reading an index's or a partition key's expressions simplifies them, which may call their functions. The
    /// server keeps the result, so they are first read as the owner, before anybody plans a statement.
    pub fn simplify_expressions(&self) {
        // SAFETY: the relations are open, and the list is a copy.
        with_open(self.oid, |table| unsafe {
            let indexes = list::oids(pg_sys::RelationGetIndexList(table));
            let is_plain = |&index: &Oid| {
                let is_null =
                    |tuple, number| lookup::attribute(pg_sys::IndexRelationId, tuple, number).is_null();
                let texts = [c"indexprs", c"indpred"]
                    .map(|name| pg_sys::get_attnum(pg_sys::IndexRelationId, name.as_ptr()));
                let cache = pg_sys::SysCacheIdentifier::INDEXRELID;
                lookup::find(cache, index, |tuple| texts.iter().all(|&number| is_null(tuple, number)))
                    != Some(false)
            };
            if self.owner == session::user()
                || (self.kind != RelationKind::Partitioned && indexes.iter().all(is_plain))
            {
                return;
            }
            other_role::as_role(self.owner, || {
                pg_sys::ffi::pg_guard_ffi_boundary(|| RelationGetPartitionKey(table));
                for index in indexes {
                    with_open(index, |index| {
                        (pg_sys::RelationGetIndexExpressions(index), pg_sys::RelationGetIndexPredicate(index))
                    });
                }
            });
        });
    }

    /// The valid indexes that are not partial.
    pub fn indexes(&self) -> Vec<Index> {
        self.read_indexes(|index| self.describe(index))
    }

    /// Whether it has any unique index, be it partial or on expressions.
    pub fn has_unique_index(&self) -> bool {
        // SAFETY: an open index has its pg_index row.
        !self.read_indexes(|index| unsafe { (*index.rd_index).indisunique }.then_some(())).is_empty()
    }

    /// The columns of its primary key, in the key's order; none if it has no such key.
    pub fn primary_key(&self) -> Vec<String> {
        // SAFETY: an open index has its pg_index row, which lists its keys.
        let keys = self.read_indexes(|index| unsafe {
            let form = &*index.rd_index;
            form.indisprimary.then(|| form.indkey.values.as_slice(form.indnkeyatts as usize).to_vec())
        });
        let name = |number: i16| Some(self.attributes.get(number as usize - 1)?.as_ref()?.name.clone());
        keys.into_iter().flatten().filter_map(name).collect()
    }

    /// The `=` of each of these columns in the unique index that the server would take for a foreign key to them.
    pub fn referenced_equalities(&self, columns: &[String]) -> Option<Vec<Oid>> {
        let numbers: Vec<i16> = columns.iter().map(|name| self.require_column(name).0).collect();
        // SAFETY: an open index has its pg_index row, and a family and an input type for each key.
        let candidates = self.read_indexes(|index| unsafe {
            let form = &*index.rd_index;
            let keys = form.indkey.values.as_slice(form.indnkeyatts as usize);
            let fits =
                form.indisunique && form.indisvalid && form.indimmediate && keys.len() == numbers.len();
            if !fits || !pg_sys::RelationGetIndexPredicate(index).is_null() {
                return None;
            }
            let equality = |number: &i16| {
                let key = keys.iter().position(|key| key == number)?;
                let (family, input) = (*index.rd_opfamily.add(key), *index.rd_opcintype.add(key));
                Some(pg_sys::get_opfamily_member(family, input, input, pg_sys::BTEqualStrategyNumber as i16))
            };
            Some((form.indisprimary, numbers.iter().map(equality).collect::<Option<Vec<_>>>()?))
        });
        candidates.into_iter().min_by_key(|(is_primary, _)| !is_primary).map(|(_, operators)| operators)
    }

    fn read_indexes<T>(&self, read: impl Fn(&mut pg_sys::RelationData) -> Option<T>) -> Vec<T> {
        // SAFETY: the relation is open, and the list is a copy.
        let oids = with_open(self.oid, |table| unsafe { list::oids(pg_sys::RelationGetIndexList(table)) });
        oids.into_iter().flatten().filter_map(|oid| with_open(oid, &read)?).collect()
    }

    fn describe(&self, index: &mut pg_sys::RelationData) -> Option<Index> {
        // SAFETY: an open index has its pg_index row, and a family and a collation for each key.
        unsafe {
            let whole = pg_sys::RelationGetIndexPredicate(index).is_null();
            let form = &*index.rd_index;
            let keys = form.indkey.values.as_slice(form.indnkeyatts as usize);
            let column = |(key, &number): (usize, &i16)| {
                let column = self.attributes.get((number as usize).checked_sub(1)?)?.as_ref()?;
                let indexed = Type { collation: *index.rd_indcollation.add(key), ..column.ty };
                let own = pg_sys::op_in_opfamily(column.ty.equality()?, *index.rd_opfamily.add(key));
                (own && indexed.equates_like(column.ty)).then(|| column.name.clone())
            };
            (form.indisvalid && whole).then(|| Index {
                oid: index.rd_id,
                columns: keys.iter().enumerate().map(column).collect(),
                unique: form.indisunique && form.indimmediate,
            })
        }
    }
}
