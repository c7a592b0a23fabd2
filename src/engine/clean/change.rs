//! The three statements that change a user's rows. Each checks that it did just what was meant.

use super::foreign_keys::{Enforcement, Referrer};
use super::table::{
    ADDRESS, ChangedTable, RowAddress, address_values, alone, filled, first_text, is_at, printed, row_of,
    store, with_exact_text,
};
use super::{guard, quoted};
use crate::pg::base::text;
use crate::pg::run::store::{Store, Stores};
use crate::pg::run::write;
use crate::pg::schema::relation;
use crate::pg::tree::generated::relation_sql;
use crate::pg::{Code, Column, Error, Oid, OwnedValue, Type, Value, with_hint};
use crate::query::Source;
use crate::scope::Read;

/// The store `cqa_changed`, which has each row that a statement changed as records: `old_row` and `new_row`.
pub struct ChangedRows(pub Stores);

fn changed_rows() -> Store {
    store("cqa_changed", [("old_row", Type::RECORD), ("new_row", Type::RECORD)].into_iter().chain(ADDRESS))
}

/// The store `cqa_values`, which has the addresses of rows and what they are to have in some columns: `value0`, ….
pub struct NewValues<'a> {
    columns: Vec<&'a Column>,
    stores: Stores,
    count: usize,
}

impl<'a> NewValues<'a> {
    /// An empty store for these columns.
    pub fn store(columns: &[&Column]) -> Store {
        let names: Vec<String> = (0..columns.len()).map(|position| format!("value{position}")).collect();
        store(
            "cqa_values",
            ADDRESS.into_iter().chain(names.iter().zip(columns).map(|(name, c)| (&name[..], c.ty))),
        )
    }

    /// Takes a `store` that has `count` rows.
    pub fn new(columns: Vec<&'a Column>, store: Store, count: usize) -> Self {
        Self { columns, stores: alone(store), count }
    }

    /// Has a row for each item.
    pub fn of<T>(
        columns: Vec<&'a Column>,
        items: impl ExactSizeIterator<Item = T>,
        row: impl FnMut(T) -> Vec<OwnedValue>,
    ) -> Self {
        Self { count: items.len(), stores: filled(Self::store(&columns), items, row), columns }
    }

    /// SQL for what the row of the alias `old` will have in a column. The store's alias is `v`.
    fn value_of(&self, column: &Column, old: &str) -> String {
        let position = self.columns.iter().position(|changed| changed.name == column.name);
        position.map_or_else(|| Source::column(old, &column.name), |position| format!("v.value{position}"))
    }
}

fn refuse_interference(table: &ChangedTable, what: &str) -> ! {
    Error::new(
        Code::ERRCODE_TRIGGERED_DATA_CHANGE_VIOLATION,
        format!("a trigger {what} of {}", quoted(&table.relation)),
    )
    .detail("The log could not tell what happened to that row, so nothing was changed.")
    .hint("Disable the trigger for this transaction, with ALTER TABLE ... DISABLE TRIGGER.")
    .raise()
}

pub fn delete(table: &ChangedTable, addresses: &[RowAddress]) -> ChangedRows {
    let rows = filled(store("cqa_rows", ADDRESS), addresses.iter().copied(), address_values);
    let statement = format!(
        "DELETE FROM {} t USING cqa_rows r WHERE {} RETURNING {}",
        table.from(),
        is_at("t", "r"),
        table.record("t")
    );
    let mut deleted = changed_rows();
    let count = write::run(&statement, &table.relation, &rows, |row| {
        deleted.push(&[row[0].clone(), Value::NULL, Value::NULL, Value::NULL])
    });
    if count != addresses.len() {
        refuse_interference(table, "suppressed the deletion of a row");
    }
    ChangedRows(alone(deleted))
}

/// Gives rows new values. The code of `trusted` roles may run as the caller, and `hint` is for a broken constraint.
pub fn update(table: &ChangedTable, values: &NewValues, trusted: &[Oid], hint: &str) -> ChangedRows {
    require_no_dependents(table, values, trusted);
    let assign =
        |column: &&Column| format!("{} = {}", text::identifier(&column.name), values.value_of(column, "o"));
    let given = table.given_columns();
    let is_as_meant = format!(
        "record_image_eq({}, {})",
        row_of(given.iter().map(|column| Source::column("t", &column.name))),
        row_of(given.iter().map(|column| values.value_of(column, "o")))
    );
    let statement = format!(
        "UPDATE {from} t SET {} FROM cqa_values v, {from} o WHERE {} AND {} RETURNING {}, {}, t.tableoid, t.ctid, {is_as_meant}",
        values.columns.iter().map(assign).collect::<Vec<_>>().join(", "),
        is_at("t", "v"),
        is_at("o", "v"),
        table.record("o"),
        table.record("t"),
        from = table.from(),
    );
    let mut updated = changed_rows();
    let run = || {
        write::run(&statement, &table.relation, &values.stores, |row| match row[4].is_true() {
            true => updated.push(&row[0..4]),
            false => refuse_interference(table, "altered a repointed row"),
        })
    };
    if with_hint(hint, || guard::as_owner_unless_trusted(&table.relation, trusted, run)) != values.count {
        refuse_interference(table, "suppressed the repointing of a row");
    }
    require_untouched(table, ChangedRows(alone(updated)), "altered a repointed row")
}

/// Inserts the rows `old_row` of the store `cqa_step`, which has their texts as `old_text`.
pub fn insert(table: &ChangedTable, step: Stores, hint: &str) {
    let given = table.given_columns();
    let list = |alias: &str| {
        given.iter().map(|c| format!("{alias}{}", text::identifier(&c.name))).collect::<Vec<_>>().join(", ")
    };
    let targets = if given.is_empty() { String::new() } else { format!("({})", list("")) };
    let statement = format!(
        "INSERT INTO {} AS t {targets} OVERRIDING SYSTEM VALUE SELECT {} FROM cqa_step s RETURNING {}, t.tableoid, t.ctid",
        relation_sql(table.relation.oid, None),
        list("(s.old_row)."),
        table.record("t")
    );
    let mut inserted = changed_rows();
    with_hint(hint, || {
        write::run(&statement, &table.relation, &step, |row| inserted.push(&[&[Value::NULL], row].concat()))
    });
    let mut stores = step;
    stores.add(inserted);
    let missing = format!(
        "SELECT old_text COLLATE \"C\" FROM cqa_step EXCEPT ALL SELECT {} FROM cqa_changed",
        printed("new_row")
    );
    if with_exact_text(|| first_text(missing, &stores)).is_some() {
        refuse_interference(table, "suppressed or altered a restored row");
    }
    require_untouched(table, ChangedRows(stores), "altered a restored row");
}

/// A trigger that runs after a statement can still change or delete the rows that it wrote.
fn require_untouched(table: &ChangedTable, rows: ChangedRows, what: &str) -> ChangedRows {
    let gone = format!(
        "SELECT '' FROM cqa_changed c WHERE (SELECT true FROM {} t WHERE {}) IS NULL",
        table.from(),
        is_at("t", "c")
    );
    if table.has_triggers() && first_text(gone, &rows.0).is_some() {
        refuse_interference(table, what);
    }
    rows
}

/// Raises `23503` if a row refers to values that are about to change, as the server would cascade or complain.
fn require_no_dependents(table: &ChangedTable, values: &NewValues, trusted: &[Oid]) {
    let generated = table.generated_columns();
    for Referrer { table: child, keys } in
        Referrer::declared(&Read::new(table.relation.clone(), table.only(), Vec::new()))
    {
        for key in keys.iter().filter(|key| key.enforcement != Enforcement::None) {
            let referenced = || key.columns.iter().map(|link| &link.parent);
            // We can foresee neither a generated value, nor whether a row will leave its partition.
            let is_unforeseen = referenced().any(|column| generated.contains(&column.name))
                || !relation::ancestors(table.relation.oid).contains(&key.parent.relation.oid);
            if !is_unforeseen
                && referenced().all(|column| values.columns.iter().all(|set| set.name != column.name))
            {
                continue;
            }
            write::keep_writers_out(child.relation.oid);
            guard::require_safe_to_read(&child.relation, trusted);
            let list: Vec<String> = referenced().map(|column| Source::column("o", &column.name)).collect();
            let leaves: Vec<String> =
                key.parent.leaves.iter().map(|leaf| leaf.to_u32().to_string()).collect();
            let query = format!(
                "SELECT {} FROM (SELECT {list} FROM cqa_values v \
                 CROSS JOIN LATERAL (SELECT {list} FROM {} o WHERE {} OFFSET 0) o WHERE v.leaf = ANY ('{{{}}}') \
                 AND ({is_unforeseen} OR NOT record_image_eq(ROW({list}), {})) OFFSET 0) p JOIN {} c ON {}",
                printed(&child.record("c")),
                table.from(),
                is_at("o", "v"),
                leaves.join(","),
                row_of(referenced().map(|column| values.value_of(column, "o"))),
                child.from(),
                key.refers("c", |position| key.parent_column("p", position)),
                list = list.join(", "),
            );
            if let Some(row) = first_text(query, &values.stores) {
                key.orphan_error(
                    &child.relation,
                    &row,
                    "that is to be repointed, which changes those values",
                )
                .hint(
                    "Nothing cascades. Repoint both rows yourself, or drop this constraint while you clean.",
                )
                .raise();
            }
        }
    }
}
