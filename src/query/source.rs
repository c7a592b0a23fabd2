//! How generated SQL reads a relation, and tells its rows apart.

use crate::pg::base::text;
use crate::pg::tree::generated::relation_sql;
use crate::pg::{Oid, Relation};

/// Which table holds a row.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TableOf<T> {
    /// Always this one.
    Fixed(Oid),
    /// The one that this gives.
    Given(T),
}

/// Where a row is: its table, and its `tid` there. `T` is SQL text, or a position in a result.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address<T = String> {
    pub table: TableOf<T>,
    /// The place in it.
    pub tid: T,
}

impl<T> Address<T> {
    /// The same address in other terms.
    pub fn map<U>(&self, mut convert: impl FnMut(&T) -> U) -> Address<U> {
        let table = match &self.table {
            TableOf::Fixed(oid) => TableOf::Fixed(*oid),
            TableOf::Given(table) => TableOf::Given(convert(table)),
        };
        Address { table, tid: convert(&self.tid) }
    }
}

impl Address {
    /// The table's OID, as SQL.
    pub fn table_sql(&self) -> String {
        match &self.table {
            TableOf::Fixed(oid) => format!("'{}'::oid", oid.to_u32()),
            TableOf::Given(sql) => sql.clone(),
        }
    }

    /// The table and the `tid`, as a function's arguments.
    pub fn arguments(&self) -> String {
        format!("{}, {}", self.table_sql(), self.tid)
    }

    /// Adds the address to a select list, and returns its positions there.
    pub fn select(&self, list: &mut Vec<String>) -> Address<usize> {
        self.map(|sql| {
            list.push(sql.clone());
            list.len() - 1
        })
    }
}

/// A `FROM` item that has a relation's columns under their own names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    /// The item, without an alias.
    pub from: String,
    /// The columns that give each row's address, quoted.
    pub address: Address,
}

impl Source {
    /// The relation itself, read as `reader` or else as the caller. `alone` says that no row comes from a partition or child.
    pub fn direct(relation: &Relation, only: bool, reader: Option<Oid>, alone: bool) -> Self {
        let table = if alone { TableOf::Fixed(relation.oid) } else { TableOf::Given("tableoid".into()) };
        let from = format!("{}{}", if only { "ONLY " } else { "" }, relation_sql(relation.oid, reader));
        Self { from, address: Address { table, tid: "ctid".into() } }
    }

    /// A row's address under an alias.
    pub fn address_of(&self, alias: &str) -> Address {
        self.address.map(|column| format!("{alias}.{column}"))
    }

    /// A column under an alias.
    pub fn column(alias: &str, name: &str) -> String {
        format!("{alias}.{}", text::identifier(name))
    }
}
