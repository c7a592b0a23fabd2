//! The ways in which a clean runs its queries, and hands rows to them.

use std::ops::ControlFlow;

use crate::pg::base::{session, watch};
use crate::pg::datum::store::{Store, Stores};
use crate::pg::run::write;
use crate::pg::run::write::estimates::with_distinct_stores;
use crate::pg::{Column, Context, Oid, OwnedValue, Row, Sql, Type, Value};

/// A stored row: its table or partition, and its `tid`.
pub type RowAddress = (Oid, u64);

/// The columns that `is_at` reads.
pub const ADDRESS: [(&str, Type); 2] = [("leaf", Type::OID), ("tid", Type::TID)];

/// The column by which a store's row says which of our own items it stands for.
pub const NUMBER: (&str, Type) = ("number", Type::INT8);

/// How a query gets at the rows of tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// Through no index, as a corrupt one may be why they are dirty.
    Tables,
    /// A few of them, through indexes where there are any.
    Indexes,
    /// By the addresses that a store has.
    Addresses,
}

/// Runs a query on the latest rows.
pub fn read(reading: Reading, query: String, stores: &Stores, receive: impl FnMut(Row)) {
    let settings: &[_] = match reading {
        Reading::Tables => &[
            (c"enable_indexscan", "off"),
            (c"enable_indexonlyscan", "off"),
            (c"enable_bitmapscan", "off"),
            (c"enable_nestloop", "off"),
            (c"jit", "off"),
        ],
        Reading::Indexes => &[(c"random_page_cost", "1"), (c"jit", "off")],
        Reading::Addresses => &[
            (c"enable_seqscan", "off"),
            (c"enable_hashjoin", "off"),
            (c"enable_mergejoin", "off"),
            (c"enable_tidscan", "on"),
            (c"enable_nestloop", "on"),
            (c"jit", "off"),
        ],
    };
    session::with_settings(settings, || {
        with_distinct_stores(|| write::with_latest_snapshot(|| Sql::new(query).run(&[], stores, receive)))
    });
}

/// The first row's first column, as text.
pub fn first_text(reading: Reading, query: String, stores: &Stores) -> Option<String> {
    let mut found = None;
    read(reading, query + " LIMIT 1", stores, |row| found = row[0].text());
    found
}

/// Runs a query of the catalogs, whose `$1` is an array of these `relations`. The SQL that it returns has every name
/// qualified.
pub fn look_up(query: &str, relations: &[Oid], mut receive: impl FnMut(Row)) {
    let sql = Sql { parameters: vec![Type::OID_ARRAY], ..Sql::new(query) };
    let relations = Value::array(Type::OID, relations.iter().copied());
    // Each batch of an online clean asks again, so the plan is kept.
    let run = || {
        sql.prepare(Stores::NONE).general_plan().run(&[relations], Stores::NONE, |row| {
            receive(row);
            ControlFlow::Continue(())
        })
    };
    with_exact_text(|| write::with_latest_snapshot(run));
}

/// The first column of such a query.
pub fn look_up_texts(query: &str, relations: &[Oid]) -> Vec<String> {
    let mut found = Vec::new();
    look_up(query, relations, |row| found.extend(row[0].text()));
    found
}

/// Runs `body` under settings in which each value has one text, which loses nothing.
pub fn with_exact_text<T>(body: impl FnOnce() -> T) -> T {
    let settings = [(c"TimeZone", "UTC"), (c"bytea_output", "hex"), (c"lc_monetary", "C")];
    session::with_fixed_syntax(&[], || session::with_settings(&settings, body))
}

pub fn joined(parts: impl IntoIterator<Item = String>, separator: &str) -> String {
    Vec::from_iter(parts).join(separator)
}

/// SQL for a record with these fields.
pub fn row_of(fields: impl IntoIterator<Item = String>) -> String {
    format!("ROW({})", joined(fields, ", "))
}

/// SQL for the text of a record. Unlike a cast, it cannot be redefined.
pub fn printed(record: &str) -> String {
    format!("(textin(record_out({record})) COLLATE \"C\")")
}

/// SQL for whether the row of `alias` is the one whose address a store's row has.
pub fn is_at(alias: &str, store: &str) -> String {
    format!("{alias}.tableoid = {store}.leaf AND {alias}.ctid = {store}.tid")
}

/// SQL for the `tid` that the row at a store's address has now, after any updates of this transaction.
pub fn latest_tid(store: &str) -> String {
    format!("currtid2({store}.leaf::regclass::text, {store}.tid)")
}

/// An empty store with the `fixed` columns, and then lists of further ones, each named by a prefix and a position.
pub fn store(name: &str, fixed: &[(&str, Type)], lists: &[(&str, &[Type])]) -> Store {
    let mut columns = Vec::from_iter(fixed.iter().map(|&(name, ty)| Column { name: name.into(), ty }));
    for (prefix, types) in lists {
        columns
            .extend(types.iter().enumerate().map(|(at, &ty)| Column { name: format!("{prefix}{at}"), ty }));
    }
    Store::new(name, &columns)
}

/// The address in a row's first two columns.
pub fn address_in(row: Row) -> RowAddress {
    (row[0].oid().unwrap_or(Oid::INVALID), row[1].tid().unwrap_or_default())
}

/// An address as values for the columns of `ADDRESS`.
pub fn address_values((leaf, tid): RowAddress) -> [OwnedValue; 2] {
    [leaf.into(), Value::from_tid(tid)]
}

/// A position as a value for the column `NUMBER`.
pub fn number_value(number: usize) -> OwnedValue {
    (number as i64).into()
}

pub fn number_in(value: &Value) -> usize {
    value.int8().expect("we wrote a number") as usize
}

/// The store `cqa_rows`, with these numbers and addresses.
pub fn numbered(rows: impl IntoIterator<Item = (usize, RowAddress)>) -> Stores {
    filled(store("cqa_rows", &[NUMBER, ADDRESS[0], ADDRESS[1]], &[]), rows, |(number, address)| {
        let [leaf, tid] = address_values(address);
        [number_value(number), leaf, tid]
    })
}

/// A store of rows that `values` makes, one for each item.
pub fn filled<T, V: AsRef<[OwnedValue]>>(
    mut store: Store,
    items: impl IntoIterator<Item = T>,
    mut values: impl FnMut(T) -> V,
) -> Stores {
    let mut scratch = Context::default();
    for item in items {
        watch::check();
        scratch.scratch(|| store.push(values(item).as_ref()));
    }
    alone(store)
}

/// Makes a store visible to statements.
pub fn alone(store: Store) -> Stores {
    let mut stores = Stores::default();
    stores.add(store);
    stores
}

pub fn owned(row: Row) -> Vec<OwnedValue> {
    row.iter().map(Value::owned).collect()
}
