//! The definitions that can change under a stored value or an index, without a write.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier as Id};

use crate::base::{list, syscache, version};
use crate::schema::lookup;
use crate::schema::relation::with_open;

/// A catalog, and an object in it.
type Object = (Oid, Oid);

const FUNCTIONS: Oid = pg_sys::ProcedureRelationId;
const TYPES: Oid = pg_sys::TypeRelationId;

/// The bodies of these functions and the attributes of these types, and of all that they are known to depend on.
pub fn behind(functions: impl Iterator<Item = Oid>, types: impl Iterator<Item = Oid>) -> Vec<u8> {
    let mut pending: Vec<Object> =
        functions.map(|oid| (FUNCTIONS, oid)).chain(types.map(|oid| (TYPES, oid))).collect();
    let (mut seen, mut bytes) = (Vec::new(), Vec::new());
    while let Some(object @ (catalog, oid)) = pending.pop() {
        let is_followed = [FUNCTIONS, TYPES, pg_sys::OperatorRelationId].contains(&catalog);
        if !is_followed || lookup::is_built_in(oid) || seen.contains(&object) {
            continue;
        }
        seen.push(object);
        if catalog == FUNCTIONS {
            bytes.extend(function_body(oid).into_iter().flat_map(String::into_bytes));
        } else if catalog == TYPES {
            // SAFETY: this looks the type up.
            let relation = Some(unsafe { pg_sys::get_typ_typrelid(oid) }).filter(|&oid| oid != Oid::INVALID);
            for ty in relation.map(attribute_types).unwrap_or_default() {
                bytes.extend(ty.to_u32().to_le_bytes());
                pending.push((TYPES, ty));
            }
        }
        pending.extend(dependencies(object));
    }
    bytes
}

/// The text of a function's body.
fn function_body(function: Oid) -> Vec<String> {
    let read = |row| {
        // SAFETY: the row is one of that catalog, and the names are C strings.
        let column = |name: &std::ffi::CStr| unsafe {
            let catalog = pg_sys::ProcedureRelationId;
            lookup::attribute(catalog, row, pg_sys::get_attnum(catalog, name.as_ptr()))
        };
        let body = column(c"prosqlbody").print(crate::Type::of(pg_sys::PG_NODE_TREEOID));
        column(c"prosrc").text().into_iter().chain(body).collect()
    };
    syscache::find(Id::PROCOID, function, read).unwrap_or_default()
}

/// A dropped attribute has zero.
fn attribute_types(relation: Oid) -> Vec<Oid> {
    // SAFETY: an open relation has its descriptor.
    let types = |open: &mut pg_sys::RelationData| unsafe {
        version::attributes(open.rd_att).iter().map(|attribute| attribute.atttypid).collect()
    };
    with_open(relation, types).unwrap_or_default()
}

/// What `pg_depend` records for an object, in a fixed order.
fn dependencies((catalog, oid): Object) -> Vec<Object> {
    const PG_DEPEND: Oid = Oid::from_u32(2608);
    const BY_DEPENDER: Oid = Oid::from_u32(2673);
    let (mut found, lock) = (Vec::new(), pg_sys::AccessShareLock as c_int);
    // SAFETY: a row starts with the catalog, the OID and the column of each of two objects, of four bytes each. The scan
    // and the table are closed after use; after an error, the abort closes them.
    unsafe {
        let mut keys = [(1, catalog), (2, oid)].map(|(attribute, value)| {
            let (mut key, equal) = (pg_sys::ScanKeyData::default(), pg_sys::BTEqualStrategyNumber as u16);
            pg_sys::ScanKeyInit(&mut key, attribute, equal, pg_sys::F_OIDEQ.into(), value.into());
            key
        });
        let table = pg_sys::table_open(PG_DEPEND, lock);
        let scan = pg_sys::systable_beginscan(table, BY_DEPENDER, true, null_mut(), 2, keys.as_mut_ptr());
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            let [_, _, _, catalog, oid] = *pg_sys::GETSTRUCT(row).cast::<[Oid; 5]>();
            found.push((catalog, oid));
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, lock);
    }
    found.sort_by_key(|(catalog, oid)| (catalog.to_u32(), oid.to_u32()));
    found
}

/// A table's valid indexes that such a definition may bear on: those with an expression, a condition or a user's type.
pub fn dependent_indexes(table: Oid) -> Vec<Oid> {
    // SAFETY: an open index has its catalog row.
    let is_computed = |index: &mut pg_sys::RelationData| unsafe {
        (*index.rd_index).indisvalid.then(|| {
            !pg_sys::RelationGetIndexExpressions(index).is_null()
                || !pg_sys::RelationGetIndexPredicate(index).is_null()
        })
    };
    let has_own_type = |index| attribute_types(index).into_iter().any(|ty| !lookup::is_built_in(ty));
    // SAFETY: the table is open, and the list is a copy.
    let indexes = with_open(table, |open| unsafe { list::oids(pg_sys::RelationGetIndexList(open)) });
    let depends =
        |&index: &Oid| with_open(index, is_computed).flatten().is_some_and(|is| is || has_own_type(index));
    indexes.into_iter().flatten().filter(depends).collect()
}
