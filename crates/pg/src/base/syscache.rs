//! Reading rows of the system catalogs.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier as Id};

use super::error::{Code, Error};
use super::text;

/// The fixed part of a catalog's rows.
///
/// # Safety
/// Each row that `CACHE` finds starts with this struct, for which all zeroes are a value too.
pub unsafe trait CatalogRow {
    const CACHE: Id::Type;
}

macro_rules! catalog_rows {
    ($($form:ident in $cache:ident),*) => {$(
        // SAFETY: the struct is the one that the server declares for that cache's catalog.
        unsafe impl CatalogRow for pg_sys::$form {
            const CACHE: Id::Type = Id::$cache;
        }
    )*};
}

catalog_rows! {
    FormData_pg_class in RELOID,
    FormData_pg_namespace in NAMESPACEOID,
    FormData_pg_operator in OPEROID,
    FormData_pg_proc in PROCOID,
    FormData_pg_type in TYPEOID
}

/// The fixed part of the catalog row with this OID.
pub fn row<T: CatalogRow>(cache: Id::Type, oid: Oid) -> T {
    assert_eq!(cache, T::CACHE);
    find(cache, oid, |tuple| {
        // SAFETY: a catalog row starts with its struct. That may declare variable fields which the
        // row lacks, so only the bytes that exist are copied.
        unsafe {
            let mut form = std::mem::MaybeUninit::<T>::zeroed();
            let length = (*tuple).t_len as usize - (*(*tuple).t_data).t_hoff as usize;
            let bytes = pg_sys::GETSTRUCT(tuple).cast::<u8>();
            form.as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(bytes, length.min(size_of::<T>()));
            form.assume_init()
        }
    })
    .unwrap_or_else(|| {
        Error::new(Code::ERRCODE_UNDEFINED_OBJECT, format!("object with OID {} does not exist", oid.to_u32()))
            .raise()
    })
}

/// Reads the catalog row with this OID, if there is one.
pub fn find<T>(cache: Id::Type, oid: Oid, read: impl FnOnce(pg_sys::HeapTuple) -> T) -> Option<T> {
    // SAFETY: the row is released after use; after an error, the abort releases it.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(cache as i32, oid.into());
        if tuple.is_null() {
            return None;
        }
        let result = read(tuple);
        pg_sys::ReleaseSysCache(tuple);
        Some(result)
    }
}

/// Visits the rows of a system catalog whose OID column `attribute` is `key`.
pub fn scan(
    catalog: Oid,
    index: Option<Oid>,
    attribute: i16,
    key: Oid,
    mut visit: impl FnMut(pg_sys::HeapTuple),
) {
    // SAFETY: the scan and the table are closed after use; after an error, the abort closes them.
    unsafe {
        let table = pg_sys::table_open(catalog, pg_sys::AccessShareLock as i32);
        let mut scan_key = pg_sys::ScanKeyData::default();
        pg_sys::ScanKeyInit(
            &mut scan_key,
            attribute,
            pg_sys::BTEqualStrategyNumber as u16,
            pg_sys::F_OIDEQ.into(),
            key.into(),
        );
        let index_oid = index.unwrap_or(Oid::INVALID);
        let scan = pg_sys::systable_beginscan(
            table,
            index_oid,
            index.is_some(),
            std::ptr::null_mut(),
            1,
            &mut scan_key,
        );
        while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
            visit(tuple);
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, pg_sys::AccessShareLock as i32);
    }
}

pub fn name(name: &pg_sys::NameData) -> String {
    // SAFETY: a name is terminated.
    unsafe { text::from_server(name.data.as_ptr()) }
}

pub fn schema_name(schema: Oid) -> String {
    name(&row::<pg_sys::FormData_pg_namespace>(Id::NAMESPACEOID, schema).nspname)
}

/// What `pg_class` says of a relation.
#[derive(Clone, Debug)]
pub struct Class {
    /// Its name, unquoted.
    pub name: String,
    pub schema: Oid,
    pub owner: Oid,
    /// Whether it is temporary, in this connection or another.
    pub temporary: bool,
    pub materialized: bool,
}

/// Looks a relation up without locking it.
pub fn relation_class(oid: Oid) -> Option<Class> {
    find(Id::RELOID, oid, |tuple| {
        // SAFETY: a row of pg_class starts with its struct.
        let form = unsafe { &*pg_sys::GETSTRUCT(tuple).cast::<pg_sys::FormData_pg_class>() };
        Class {
            name: name(&form.relname),
            schema: form.relnamespace,
            owner: form.relowner,
            temporary: form.relpersistence as u8 == b't',
            materialized: form.relkind as u8 == b'm',
        }
    })
}

/// Whether the server came with this object.
pub fn is_built_in(oid: Oid) -> bool {
    oid.to_u32() < pg_sys::FirstNormalObjectId
}

/// An operator's schema and name.
pub fn operator_name(operator: Oid) -> (String, String) {
    let form = row::<pg_sys::FormData_pg_operator>(pg_sys::SysCacheIdentifier::OPEROID, operator);
    (schema_name(form.oprnamespace), name(&form.oprname))
}
