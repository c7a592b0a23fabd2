//! Look-ups in the system catalogs: schemas, functions, and the extension itself.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier as Id};

use crate::base::cache::Cache;
use crate::base::session::FIRST_SUPERUSER;
pub use crate::base::syscache::{Class, is_built_in, relation_class, schema_name};
pub use crate::base::syscache::{find, name, row, scan};
use crate::base::{list, session, text};
use crate::datum::tag::Tag;
use crate::{Error, OwnedValue, Type, Value};

/// A column of a row of a system catalog.
///
/// # Safety
/// `tuple` is a row of that catalog.
pub(crate) unsafe fn attribute(catalog: Oid, tuple: pg_sys::HeapTuple, number: i16) -> OwnedValue {
    // SAFETY: the caller's promise.
    let read = |table: &mut pg_sys::RelationData| unsafe {
        let (mut null, ty) = (false, Type::of(pg_sys::SPI_gettypeid(table.rd_att, number.into())));
        let datum = pg_sys::heap_getattr(tuple, number.into(), table.rd_att, &mut null);
        Value::copied(Tag::of(ty), datum, null)
    };
    super::relation::with_open(catalog, read).unwrap_or(Value::NULL)
}

/// The name of an operator that came with the server.
pub fn built_in_operator(operator: Oid) -> Option<String> {
    is_built_in(operator).then(|| super::operators::name(operator))
}

/// The schema that holds the extension in this database, if it is installed.
pub fn extension_schema() -> Option<Oid> {
    // SAFETY: the name is a C string, and the third column of pg_extension's struct is in every row.
    unsafe {
        let extension = pg_sys::get_extension_oid(c"cqa_ext".as_ptr(), true);
        let mut schema = None;
        scan(pg_sys::ExtensionRelationId, Some(pg_sys::ExtensionOidIndexId.into()), 1, extension, |tuple| {
            schema = Some((*pg_sys::GETSTRUCT(tuple).cast::<pg_sys::FormData_pg_extension>()).extnamespace);
        });
        schema
    }
}

/// The schema of this name, if it is a member of the extension.
pub fn member_schema(name: &std::ffi::CStr) -> Option<Oid> {
    // SAFETY: both names are C strings, and each look-up returns zero for what it does not find.
    unsafe {
        let schema = pg_sys::get_namespace_oid(name.as_ptr(), true);
        let extension = pg_sys::getExtensionOfObject(pg_sys::NamespaceRelationId, schema);
        let is_ours = extension == pg_sys::get_extension_oid(c"cqa_ext".as_ptr(), true);
        (extension != Oid::INVALID && is_ours).then_some(schema)
    }
}

/// The extension's function of this name that takes so many arguments. Anyone who may create objects in
/// its schema may have added others.
pub fn own_function(name: &str, arguments: usize) -> Oid {
    thread_local! {
        static KNOWN: Cache<(String, usize), Oid> = Cache::default();
    }
    // SAFETY: the name is a list of strings, and the candidates are a linked list.
    let find = || unsafe {
        let names = extension_schema().map(schema_name).into_iter().chain([name.to_owned()]);
        let names = list::of(names.map(|name| pg_sys::makeString(text::to_server(&name))));
        let candidates = session::resolving_as(FIRST_SUPERUSER, || functions_named(names));
        let extension = pg_sys::get_extension_oid(c"cqa_ext".as_ptr(), true);
        let fits = |&function: &Oid| {
            let form = row::<pg_sys::FormData_pg_proc>(Id::PROCOID, function);
            (form.pronargs as usize == arguments || form.provariadic != Oid::INVALID)
                && pg_sys::getExtensionOfObject(pg_sys::ProcedureRelationId, function) == extension
        };
        candidates.into_iter().find(fits).unwrap_or_else(|| Error::outdated().raise())
    };
    KNOWN.with(|known| known.fetch((name.to_owned(), arguments), |_| true, find))
}

/// The functions that a parsed name may stand for.
///
/// # Safety
/// `name` is a list of strings.
pub unsafe fn functions_named(name: *mut pg_sys::List) -> Vec<Oid> {
    // SAFETY: the caller's promise; the candidates are a linked list.
    unsafe {
        let first = pg_sys::FuncnameGetCandidates(name, -1, std::ptr::null_mut(), false, false, false, true);
        std::iter::successors(first.as_ref(), |candidate| candidate.next.as_ref())
            .map(|found| found.oid)
            .collect()
    }
}

pub fn is_written_in_c(function: Oid) -> bool {
    const C: u32 = 13;
    row::<pg_sys::FormData_pg_proc>(Id::PROCOID, function).prolang.to_u32() == C
}

/// How much a function's result may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Volatility {
    /// Never.
    Immutable,
    /// Between statements.
    Stable,
    /// At every call.
    Volatile,
}

/// What we need to know of a function.
#[derive(Clone, Debug)]
pub struct Function {
    pub oid: Oid,
    /// Its schema's OID.
    pub schema: Oid,
    /// Its name, unquoted.
    pub name: String,
    pub owner: Oid,
    pub volatility: Volatility,
}

impl Function {
    pub fn get(oid: Oid) -> Self {
        let form = row::<pg_sys::FormData_pg_proc>(Id::PROCOID, oid);
        let volatility = match form.provolatile as u8 {
            b'i' => Volatility::Immutable,
            b's' => Volatility::Stable,
            _ => Volatility::Volatile,
        };
        Self { oid, schema: form.pronamespace, name: name(&form.proname), owner: form.proowner, volatility }
    }

    /// Its name with its schema, as SQL.
    pub fn sql(&self) -> String {
        format!("{}.{}", text::identifier(&schema_name(self.schema)), text::identifier(&self.name))
    }
}

/// The OID in a column of the catalog row with this `key`, unless there is none.
///
/// # Safety
/// The column holds OIDs, and is never NULL.
pub(crate) unsafe fn oid_in(cache: Id::Type, key: Oid, column: i16) -> Option<Oid> {
    // SAFETY: the caller's promise.
    let read = |row| unsafe { pg_sys::SysCacheGetAttr(cache as i32, row, column, &mut false) };
    Some(Oid::from(find(cache, key, read)?.value() as u32)).filter(|&oid| oid != Oid::INVALID)
}

/// For an aggregate that returns the first of its inputs in some order, as `min` does, the operator of that order.
pub fn sort_operator(aggregate: Oid) -> Option<Oid> {
    // SAFETY: that is `aggsortop`.
    unsafe { oid_in(Id::AGGFNOID, aggregate, 16) }
}

/// One version of a row of the catalogs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Edition(pg_sys::TransactionId, u64);

/// That of a function's definition, if it exists.
pub fn function_edition(function: Oid) -> Option<Edition> {
    // SAFETY: the row is pinned.
    find(Id::PROCOID, function, |row| unsafe {
        Edition((*(*row).t_data).t_choice.t_heap.t_xmin, crate::datum::convert::tid_number((*row).t_self))
    })
}
