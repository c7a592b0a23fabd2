//! The three statements that change a user's rows. Each checks that it did just what was meant.

use super::guard::{self, DISABLE_THE_TRIGGER, Trusted};
use super::queries::{
    ADDRESS, NUMBER, RowAddress, address_in, address_values, alone, filled, is_at, joined, latest_tid,
    look_up, look_up_texts, number_in, number_value, numbered, row_of, store,
};
use super::quoted;
use super::schema::table::ChangedTable;
use crate::pg::base::text;
use crate::pg::datum::store::{Store, Stores};
use crate::pg::run::command;
use crate::pg::run::write::Compound;
use crate::pg::schema::other_role;
use crate::pg::tree::generated::relation_sql;
use crate::pg::{Code, Column, Error, OwnedValue, Relation, Type, Value, attempt, rolled_back, with_hint};
use crate::query::Source;

/// The store `cqa_values`, which has the numbers and addresses of rows and what they are to have in some columns.
pub struct NewValues {
    /// Each with whether every row has a value for it.
    columns: Vec<(Column, bool)>,
    pub stores: Stores,
    count: usize,
}

impl NewValues {
    /// A row's values are given with the positions of their `columns`.
    pub fn new<'a>(
        columns: &[Column],
        rows: impl Iterator<Item = (usize, RowAddress, Vec<(usize, &'a OwnedValue)>)> + Clone,
    ) -> Self {
        let (mut uses, mut count) = (vec![0; columns.len()], 0);
        for (.., cells) in rows.clone() {
            cells.iter().for_each(|&(column, _)| uses[column] += 1);
            count += 1;
        }
        let set = Vec::from_iter((0..columns.len()).filter(|&at| uses[at] > 0));
        let types = Vec::from_iter(set.iter().map(|&at| columns[at].ty));
        let flags =
            if set.iter().all(|&at| uses[at] == count) { Vec::new() } else { vec![Type::BOOL; set.len()] };
        let empty =
            store("cqa_values", &[NUMBER, ADDRESS[0], ADDRESS[1]], &[("value", &types), ("set", &flags)]);
        let stores = filled(empty, rows, |(number, address, cells)| {
            let value = |at: &usize| cells.iter().find(|cell| cell.0 == *at).map(|cell| cell.1.clone());
            let mut row = vec![number_value(number)];
            row.extend(address_values(address));
            row.extend(set.iter().map(|at| value(at).unwrap_or(Value::NULL)));
            row.extend(set.iter().take(flags.len()).map(|at| OwnedValue::from(value(at).is_some())));
            row
        });
        Self {
            columns: set.iter().map(|&at| (columns[at].clone(), uses[at] == count)).collect(),
            stores,
            count,
        }
    }

    pub fn sets(&self, name: &str) -> bool {
        self.columns.iter().any(|(column, _)| column.name == name)
    }

    /// SQL for a column's new value, or where a row has none, for that of `alias`. The store's alias is `v`.
    pub fn value_of(&self, name: &str, alias: &str) -> String {
        match self.columns.iter().position(|(column, _)| column.name == name) {
            Some(at) if self.columns[at].1 => format!("v.value{at}"),
            Some(at) => {
                format!("(CASE WHEN v.set{at} THEN v.value{at} ELSE {} END)", Source::column(alias, name))
            }
            None => Source::column(alias, name),
        }
    }
}

/// What the log is told of a row besides its values: its `conflict`, and the columns that were `changed`.
pub type Remarks = [OwnedValue; 2];

/// The rows that a statement has changed.
pub struct Written {
    pub stores: Stores,
    pub count: usize,
    /// For an update, the columns whose new values each row has as the record `meant`.
    meant: Option<Vec<String>>,
}

fn written_rows() -> Store {
    let records = [("old_row", Type::RECORD), ("meant", Type::RECORD)];
    let remarks = [("conflict", Type::INT8), ("changed", Type::TEXT_ARRAY)];
    store("cqa_written", &[&ADDRESS[..], &records, &remarks].concat(), &[])
}

impl Written {
    /// A query for the rows that are as was meant, now that all triggers have run: `old_row`, `new_row` and the remarks.
    /// `may_have_moved` says that a row may have been updated again.
    pub fn sql(&self, table: &ChangedTable, may_have_moved: bool) -> String {
        let Some(meant) = &self.meant else {
            return "SELECT old_row, meant AS new_row, conflict, changed FROM cqa_written".into();
        };
        format!(
            "SELECT c.old_row, {} AS new_row, c.conflict, c.changed \
             FROM (SELECT leaf, {} AS tid, old_row, meant, conflict, changed FROM cqa_written w OFFSET 0) c \
             JOIN {} t ON {} WHERE record_image_eq(c.meant, {})",
            table.record("t"),
            if may_have_moved { latest_tid("w") } else { "tid".into() },
            table.from(),
            is_at("t", "c"),
            row_of(meant.iter().map(|name| Source::column("t", name)))
        )
    }
}

pub fn refuse_interference(table: &ChangedTable, what: &str) -> ! {
    Error::new(
        Code::ERRCODE_TRIGGERED_DATA_CHANGE_VIOLATION,
        format!("a trigger {what} of {}", quoted(&table.relation)),
    )
    .detail("The log could not tell what happened to that row, so nothing was changed.")
    .hint(DISABLE_THE_TRIGGER)
    .raise()
}

/// The statements of one step, whose foreign keys are checked together.
pub struct Step<'a> {
    compound: &'a Compound,
    trusted: &'a Trusted,
}

impl Step<'_> {
    /// Runs `statements` on these `tables`, and makes sure that no foreign key has changed any further row. `hint` is
    /// for a broken constraint.
    pub fn run<T>(
        tables: &[&ChangedTable],
        trusted: &Trusted,
        hint: &str,
        statements: impl FnOnce(&Step) -> T,
    ) -> T {
        // Their `AFTER` triggers all run as one role.
        let foreign =
            tables.iter().find(|table| !trusted.has(table.relation.owner) && runs_code_afterwards(table));
        let runner = foreign.map(|table| table.relation.owner);
        if let Some(table) =
            foreign.filter(|_| tables.iter().any(|other| Some(other.relation.owner) != runner))
        {
            guard::refuse_foreign_code(&table.relation, "a trigger", DISABLE_THE_TRIGGER);
        }
        // Nothing can be deferred under another role, as it would run at the commit with the caller's privileges.
        let deferrable =
            if foreign.is_some() { deferrable_constraints(tables, |_| true) } else { Vec::new() };
        let (result, cascaded) = with_hint(hint, || {
            deferrable
                .iter()
                .for_each(|(name, _)| command::execute(&format!("SET CONSTRAINTS {name} IMMEDIATE")));
            Compound::run(
                |compound| statements(&Step { compound, trusted }),
                |fire| match runner {
                    Some(owner) => other_role::as_role(owner, fire),
                    None => fire(),
                },
            )
        });
        for (name, _) in deferrable.iter().filter(|&&(_, is_deferred)| is_deferred) {
            command::execute(&format!("SET CONSTRAINTS {name} DEFERRED"));
        }
        if let Some(child) = cascaded {
            let message = format!(
                "a foreign key would change a row of {} that is in no log",
                quoted(&Relation::open(child))
            );
            Error::new(Code::ERRCODE_FOREIGN_KEY_VIOLATION, message)
                .detail("Its ON DELETE or ON UPDATE action has found a child that was to stay as it is, so nothing was changed.")
                .hint("Disable any trigger that adds such children, or drop the foreign key for the time being, and call again.")
                .raise();
        }
        result
    }

    pub fn delete(
        &self,
        table: &ChangedTable,
        rows: impl ExactSizeIterator<Item = (usize, RowAddress)>,
        mut remarks: impl FnMut(usize) -> Remarks,
    ) -> Written {
        let statement = format!(
            "DELETE FROM {} t USING cqa_rows r WHERE {} RETURNING r.number, {}",
            table.from(),
            is_at("t", "r"),
            table.record("t")
        );
        let (count, stores, mut written) = (rows.len(), numbered(rows), written_rows());
        let run = || {
            self.compound.add(&statement, &table.relation, &stores, |row| {
                let [conflict, changed] = remarks(number_in(&row[0]));
                written.push(&[Value::NULL, Value::NULL, row[1].clone(), Value::NULL, conflict, changed]);
            })
        };
        if self.trusted.run(&table.relation, run) != count {
            refuse_interference(table, "suppressed the deletion of a row");
        }
        Written { stores: alone(written), count, meant: None }
    }

    /// Gives rows new values. `remarks` is told each one's number and new address. A trigger may change further
    /// columns, but not the primary key, by which the row is found again. With `allows_stamps`, it may also
    /// change the times that are set.
    pub fn update(
        &self,
        table: &ChangedTable,
        values: &NewValues,
        allows_stamps: bool,
        mut remarks: impl FnMut(usize, RowAddress) -> Remarks,
    ) -> Written {
        let set = Vec::from_iter(values.columns.iter().map(|(column, _)| column.name.clone()));
        let mut key = table.relation.primary_key();
        key.retain(|name| !table.is_generated(name));
        let is_stamp = |column: &Column| allows_stamps && column.ty.is_timestamp();
        let firm = Vec::from_iter(
            values
                .columns
                .iter()
                .filter(|(column, _)| !is_stamp(column))
                .map(|(column, _)| column.name.clone()),
        );
        let meant = firm
            .iter()
            .map(|name| values.value_of(name, "t"))
            .chain(key.iter().map(|name| values.value_of(name, "o")));
        let statement = format!(
            "UPDATE {from} t SET {} FROM cqa_values v, {from} o WHERE {} AND {} RETURNING t.tableoid, t.ctid, {}, {}, v.number",
            joined(
                set.iter().map(|name| format!("{} = {}", text::identifier(name), values.value_of(name, "o"))),
                ", "
            ),
            is_at("t", "v"),
            is_at("o", "v"),
            table.record("o"),
            row_of(meant),
            from = table.from(),
        );
        let mut written = written_rows();
        let run = || {
            self.compound.add(&statement, &table.relation, &values.stores, |row| {
                written.push(&[&row[..4], &remarks(number_in(&row[4]), address_in(row))].concat());
            })
        };
        if self.trusted.run(&table.relation, run) != values.count {
            refuse_interference(table, "suppressed the update of a row");
        }
        Written { stores: alone(written), count: values.count, meant: Some([firm, key].concat()) }
    }

    /// Inserts rows that have a value for each of the table's given columns. Returns their addresses, in order.
    pub fn insert(&self, table: &ChangedTable, rows: &[Vec<OwnedValue>]) -> Vec<RowAddress> {
        let given = table.given_columns();
        let types = Vec::from_iter(given.iter().map(|column| column.ty));
        let stores = filled(store("cqa_values", &[], &[("value", &types)]), rows, |row| row);
        let targets = joined(given.iter().map(|column| text::identifier(&column.name)), ", ");
        let statement = format!(
            "INSERT INTO {} AS t {} OVERRIDING SYSTEM VALUE SELECT {} FROM cqa_values RETURNING t.tableoid, t.ctid",
            relation_sql(table.relation.oid, None),
            if given.is_empty() { String::new() } else { format!("({targets})") },
            joined((0..given.len()).map(|at| format!("value{at}")), ", ")
        );
        let mut addresses = Vec::with_capacity(rows.len());
        let run =
            || self.compound.add(&statement, &table.relation, &stores, |row| addresses.push(address_in(row)));
        if self.trusted.run(&table.relation, run) != rows.len() {
            refuse_interference(table, "suppressed a restored row");
        }
        addresses
    }
}

/// Whether code of its owner's runs at the end of a statement. A deferrable exclusion evaluates its index then.
fn runs_code_afterwards(table: &ChangedTable) -> bool {
    let query = "SELECT '' FROM pg_constraint WHERE conrelid = ANY ($1) AND contype = 'x' AND condeferrable";
    table.has_triggers() || !look_up_texts(query, &table.family()).is_empty()
}

/// The deferrable keys and foreign keys of some tables, if any of their columns `matters`. Each is given as SQL, with
/// whether it is initially deferred.
fn deferrable_constraints(tables: &[&ChangedTable], matters: impl Fn(&str) -> bool) -> Vec<(String, bool)> {
    let query = "SELECT format('%I.%I', n.nspname, k.conname), k.condeferred, attname::text FROM pg_constraint k \
         JOIN pg_namespace n ON n.oid = k.connamespace \
         LEFT JOIN pg_attribute ON attrelid = k.conrelid AND attnum = ANY (k.conkey) \
         WHERE k.conrelid = ANY ($1) AND k.condeferrable AND k.contype <> 't' ORDER BY 1";
    let mut found = Vec::new();
    look_up(query, &Vec::from_iter(tables.iter().flat_map(|table| table.family())), |row| {
        if row[2].text().is_none_or(|column| matters(&column)) {
            found.extend(row[0].text().map(|name| (name, row[1].is_true())));
        }
    });
    found.dedup();
    found
}

/// Runs `body`, and raises now what the tables' deferred constraints on the columns that `matter` would raise at the
/// commit. They stay deferred. One that the caller has already broken is the caller's to mend.
pub fn checking_deferred<T>(
    tables: &[&ChangedTable],
    matter: impl Fn(&str) -> bool,
    hint: &str,
    body: impl FnOnce() -> T,
) -> T {
    let check = |name: &str| rolled_back(|| command::execute(&format!("SET CONSTRAINTS {name} IMMEDIATE")));
    let mut constraints = deferrable_constraints(tables, matter);
    constraints.retain(|(name, _)| attempt(|| check(name)).is_some());
    let result = body();
    constraints.iter().for_each(|(name, _)| with_hint(hint, || check(name)));
    result
}
