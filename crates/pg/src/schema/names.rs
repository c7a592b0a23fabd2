//! The names of relations as text, without locks, privileges or the search path.

use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Oid};

use super::lookup;
use crate::base::{list, text};

/// The parts of a list of SQL names, unquoted; `None` if it is no such list.
pub fn split(names: &str, separator: u8) -> Option<Vec<String>> {
    let mut parts = null_mut();
    // SAFETY: the function cuts up our own copy, and returns a list of C strings.
    unsafe {
        pg_sys::SplitIdentifierString(text::to_server(names), separator as _, &mut parts)
            .then(|| list::pointers(parts).into_iter().map(|part| text::from_server(part)).collect())
    }
}

/// A relation's name with its schema, as SQL, if it exists.
pub fn qualified(relation: Oid) -> Option<String> {
    let class = lookup::relation_class(relation)?;
    Some(format!(
        "{}.{}",
        text::identifier(&lookup::schema_name(class.schema)),
        text::identifier(&class.name)
    ))
}

/// The relation that `qualified` would give this name for.
pub fn resolve(name: &str) -> Option<Oid> {
    let [schema, name] = &split(name, b'.')?[..] else { return None };
    // SAFETY: the names are C strings, and both look-ups return zero for what they do not find.
    let oid = unsafe {
        pg_sys::get_relname_relid(
            text::to_server(name),
            pg_sys::get_namespace_oid(text::to_server(schema), true),
        )
    };
    (oid != Oid::INVALID).then_some(oid)
}

/// `relation_columns_label`, shortened to fit a name as the server shortens those that it makes up.
pub fn make_up(relation: &str, columns: &[String], label: &str) -> String {
    let columns = if columns.is_empty() { null() } else { text::to_server(&columns.join("_")).cast_const() };
    // SAFETY: the parts are C strings, and the second may be NULL.
    unsafe {
        text::from_server(pg_sys::makeObjectName(text::to_server(relation), columns, text::to_server(label)))
    }
}
