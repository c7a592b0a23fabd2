//! Putting back the rows of one logged statement.

use std::rc::Rc;

use hashbrown::HashMap;

use crate::engine::clean::change::{NewValues, Step, Written, refuse_interference};
use crate::engine::clean::guard::Trusted;
use crate::engine::clean::log::row_format::{fields, value_of};
use crate::engine::clean::plan::rows::MAX_SHOWN_ROW;
use crate::engine::clean::queries::{
    ADDRESS, Reading, RowAddress, address_in, address_values, alone, filled, is_at, joined, latest_tid,
    printed, read, store, with_exact_text,
};
use crate::engine::clean::quoted;
use crate::engine::clean::schema::foreign_keys::ForeignKey;
use crate::engine::clean::schema::table::ChangedTable;
use crate::pg::base::{text, watch};
use crate::pg::datum::store::Store;
use crate::pg::{Code, Column, Context, Error, OwnedValue, Type, Value};
use crate::query::Source;

pub const BREAKS_A_CONSTRAINT: &str =
    "A row that cqa_undo() would put back breaks this constraint. Drop the constraint, and call again.";

/// The text of each of a row's columns.
type Fields = Vec<Option<String>>;

/// A line of the log: `old_row`, `new_row` and `changed`.
type Line = Vec<OwnedValue>;

pub struct LoggedTable {
    pub table: ChangedTable,
    /// By column, the position of its field in a logged row.
    positions: Vec<usize>,
    /// The keys to it.
    incoming: Vec<ForeignKey>,
    /// The columns that refer to rows, or that rows refer to.
    linking: Vec<String>,
}

impl LoggedTable {
    pub fn new(table: ChangedTable, positions: Vec<usize>) -> Self {
        let mut incoming = ForeignKey::touching(&table);
        let outgoing =
            incoming.iter().filter(|key| key.binds_any(&table.leaves)).flat_map(|key| &key.columns);
        let mut linking = Vec::from_iter(outgoing.map(|pair| pair.child.name.clone()));
        incoming.retain(|key| key.parent.overlaps(&table.leaves));
        linking.extend(incoming.iter().flat_map(|key| &key.columns).map(|pair| pair.parent.name.clone()));
        Self { table, positions, incoming, linking }
    }

    fn fields(&self, row: &Value) -> Fields {
        let mut logged = fields(&row.text().unwrap_or_default(), self.positions.len());
        self.positions.iter().map(|&at| logged[at].take()).collect()
    }
}

/// A logged update.
struct Update {
    old: Fields,
    new: Fields,
    /// The positions of the columns that the clean set.
    changed: Vec<usize>,
}

pub struct Restoration {
    logged: Rc<LoggedTable>,
    columns: Vec<Column>,
    /// The positions of the columns that are not generated.
    given: Vec<usize>,
    /// Where a trigger may interfere: the addresses of the inserted rows with their lines' `old_row`, and the updates.
    inserted: Option<Store>,
    updated: Vec<Written>,
}

impl Restoration {
    pub fn new(logged: Rc<LoggedTable>, has_triggers: bool) -> Self {
        let columns: Vec<Column> = logged.table.relation.columns().cloned().collect();
        let given = (0..columns.len()).filter(|&at| !logged.table.is_generated(&columns[at].name)).collect();
        let inserted = has_triggers
            .then(|| store("cqa_inserted", &[ADDRESS[0], ADDRESS[1], ("old_row", Type::TEXT)], &[]));
        Self { logged, columns, given, inserted, updated: Vec::new() }
    }

    /// Reads the values of some fields for each item. That runs the checks of their domains.
    fn parse<T, V>(&self, trusted: &Trusted, items: &[T], mut values: impl FnMut(&T) -> V) -> Vec<V> {
        let mut scratch = Context::default();
        let each = |item: &T| {
            watch::check();
            scratch.scratch(|| values(item))
        };
        trusted.run(&self.logged.table.relation, || with_exact_text(|| items.iter().map(each).collect()))
    }

    fn value(&self, fields: &Fields, column: usize) -> OwnedValue {
        value_of(&fields[column], self.columns[column].ty)
    }

    pub fn insert(&mut self, step: &Step, lines: &[Line], trusted: &Trusted) {
        let rows = self.parse(trusted, lines, |line| {
            let fields = self.logged.fields(&line[0]);
            Vec::from_iter(self.given.iter().map(|&at| self.value(&fields, at)))
        });
        let addresses = step.insert(&self.logged.table, &rows);
        if let Some(inserted) = &mut self.inserted {
            for (address, line) in addresses.into_iter().zip(lines) {
                inserted.push(&[&address_values(address)[..], &line[..1]].concat());
            }
        }
    }

    /// Gives updated rows their old values in the columns that the clean set.
    pub fn revert(&mut self, step: &Step, lines: &[Line], trusted: &Trusted) {
        let mut updates = Vec::from_iter(lines.iter().map(|line| self.update_of(line)));
        let is_set = |name: &String| {
            updates.iter().flat_map(|update| &update.changed).any(|&at| self.columns[at].name == *name)
        };
        for key in
            self.logged.incoming.iter().filter(|key| key.columns.iter().any(|pair| is_set(&pair.parent.name)))
        {
            if key.enforcement.as_ref().is_some_and(|enforcement| enforcement.on_update.writes()) {
                trusted.require_safe_to_act_on(&key.child.relation, false);
            }
        }
        let addresses = self.find(&updates, lines, trusted);
        updates.iter_mut().for_each(|update| update.new.clear());
        let values = self.parse(trusted, &updates, |update| {
            Vec::from_iter(update.changed.iter().map(|&at| (at, self.value(&update.old, at))))
        });
        let rows = Vec::from_iter(addresses.into_iter().zip(values).filter(|(_, cells)| !cells.is_empty()));
        if let Some(written) = self.update(step, &rows).filter(|_| self.inserted.is_some()) {
            self.updated.push(written);
        }
    }

    fn update(&self, step: &Step, rows: &[(RowAddress, Vec<(usize, OwnedValue)>)]) -> Option<Written> {
        let changes = rows
            .iter()
            .map(|(address, cells)| (0, *address, cells.iter().map(|(at, value)| (*at, value)).collect()));
        let values = (!rows.is_empty()).then(|| NewValues::new(&self.columns, changes))?;
        Some(step.update(&self.logged.table, &values, true, |_, _| [Value::NULL; 2]))
    }

    fn update_of(&self, line: &Line) -> Update {
        let (old, new) = (self.logged.fields(&line[0]), self.logged.fields(&line[1]));
        // In 0.2.0, no trigger could change further columns.
        let names =
            (!line[2].is_null()).then(|| Vec::from_iter(line[2].elements().iter().filter_map(Value::text)));
        let is_set = |&at: &usize| names.as_ref().is_none_or(|names| names.contains(&self.columns[at].name));
        let changed = self.given.iter().copied().filter(is_set).filter(|&at| old[at] != new[at]).collect();
        Update { old, new, changed }
    }

    /// The columns by which a row is found again: a unique key, or else all that no trigger has stamped.
    fn identity(&self, updates: &[Update]) -> (Vec<usize>, bool) {
        let relation = &self.logged.table.relation;
        let is_filled =
            |name: &Option<String>| name.as_ref().is_some_and(|name| relation.not_null.contains(name));
        let mut indexes = relation
            .indexes()
            .into_iter()
            .filter(|index| index.unique && index.columns.iter().all(is_filled));
        let key = Some(relation.primary_key()).filter(|key| !key.is_empty());
        match key.or_else(|| Some(indexes.next()?.columns.into_iter().flatten().collect())) {
            Some(key) => {
                ((0..self.columns.len()).filter(|&at| key.contains(&self.columns[at].name)).collect(), true)
            }
            None => {
                let is_stamped = |at: usize, update: &Update| {
                    update.old[at] != update.new[at] && !update.changed.contains(&at)
                };
                (
                    self.given
                        .iter()
                        .copied()
                        .filter(|&at| !updates.iter().any(|update| is_stamped(at, update)))
                        .collect(),
                    false,
                )
            }
        }
    }

    /// The address of each update's row. Raises `55000` if one is gone, or has other values where the clean set some.
    fn find(&self, updates: &[Update], lines: &[Line], trusted: &Trusted) -> Vec<RowAddress> {
        let (table, (identity, is_key)) = (&self.logged.table, self.identity(updates));
        // These columns spare printing the other rows.
        let narrows = |&at: &usize| {
            self.columns[at].ty.equality().is_some()
                && updates
                    .iter()
                    .all(|update| update.new[at].is_some() && (is_key || update.changed.contains(&at)))
        };
        let narrowing = Vec::from_iter(identity.iter().copied().filter(narrows));
        let types = Vec::from_iter(narrowing.iter().map(|&at| self.columns[at].ty));
        let keys = self.parse(trusted, updates, |update| {
            Vec::from_iter(narrowing.iter().map(|&at| self.value(&update.new, at)))
        });
        let equal = narrowing.iter().enumerate().filter_map(|(number, &at)| {
            types[number].equal_sql(&Source::column("t", &self.columns[at].name), &format!("k.key{number}"))
        });
        let query = format!(
            "SELECT t.tableoid, t.ctid, {} FROM {} t WHERE EXISTS (SELECT FROM cqa_keys k WHERE {})",
            printed(&table.record("t")),
            table.from(),
            joined(equal.chain(["true".to_owned()]), " AND ")
        );
        let identify = |fields: &Fields| Vec::from_iter(identity.iter().map(|&at| fields[at].clone()));
        let mut sought: HashMap<Fields, Vec<usize>> = HashMap::new();
        updates
            .iter()
            .enumerate()
            .for_each(|(at, update)| sought.entry(identify(&update.new)).or_default().push(at));
        let (stores, mut addresses) =
            (filled(store("cqa_keys", &[], &[("key", &types)]), keys, |key| key), vec![None; updates.len()]);
        // Of identical rows, any will do, but each only once.
        let claim = |row: &[Value]| {
            let now = fields(&row[2].text().unwrap_or_default(), self.columns.len());
            let Some(candidates) = sought.get_mut(&identify(&now)) else { return };
            let is_as_left = |&at: &usize| {
                updates[at].changed.iter().all(|&column| updates[at].new[column] == now[column])
            };
            if let Some(found) = candidates.iter().rposition(is_as_left) {
                addresses[candidates.swap_remove(found)] = Some(address_in(row));
            }
        };
        with_exact_text(|| read(Reading::Indexes, query, &stores, claim));
        addresses
            .into_iter()
            .zip(lines)
            .map(|(address, line)| address.unwrap_or_else(|| self.refuse_changed_row(&line[1])))
            .collect()
    }

    fn refuse_changed_row(&self, row: &Value) -> ! {
        let message =
            format!("a row of {} has changed since it was cleaned", quoted(&self.logged.table.relation));
        Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .detail(format!(
                "The row {} is gone, or has other values in a column that the clean set.",
                text::clip(&row.text().unwrap_or_default(), MAX_SHOWN_ROW)
            ))
            .hint("Undo any newer conflict first, give the row those values again, or delete its line from the log to leave it as it is.")
            .raise()
    }

    /// Makes sure that the triggers have left the rows as they were put back. A time or a count that one has set in an
    /// inserted row is set again by an update; what it stamps even then is its own.
    pub fn confirm(mut self, trusted: &Trusted) {
        let (logged, inserted) = (self.logged.clone(), self.inserted.take());
        let table = &logged.table;
        for written in &self.updated {
            let mut count = 0;
            read(
                Reading::Addresses,
                format!("SELECT FROM ({}) w", written.sql(table, true)),
                &written.stores,
                |_| count += 1,
            );
            if count != written.count {
                refuse_interference(table, "altered a reverted row");
            }
        }
        let Some(inserted) = inserted else { return };
        let query = format!(
            "SELECT i.leaf, i.tid, i.old_row, (SELECT {} FROM {} t WHERE {}) \
             FROM (SELECT leaf, {} AS tid, old_row FROM cqa_inserted w OFFSET 0) i",
            printed(&table.record("t")),
            table.from(),
            is_at("t", "i"),
            latest_tid("w")
        );
        let (mut stamped, key) = (Vec::new(), table.relation.primary_key());
        let compare = |row: &[Value]| {
            let (then, now) =
                (logged.fields(&row[2]), row[3].text().map(|now| fields(&now, self.columns.len())));
            let differs = |&at: &usize| now.as_ref().is_none_or(|now| now[at] != then[at]);
            let altered = Vec::from_iter(self.given.iter().copied().filter(differs));
            let is_stamp = |Column { name, ty }: &Column| {
                (ty.is_timestamp() || ty.is_integer())
                    && !key.contains(name)
                    && !logged.linking.contains(name)
            };
            if now.is_none() || !altered.iter().all(|&at| is_stamp(&self.columns[at])) {
                refuse_interference(table, "altered a restored row");
            }
            stamped.extend((!altered.is_empty()).then(|| (address_in(row), altered, then)));
        };
        with_exact_text(|| read(Reading::Addresses, query, &alone(inserted), compare));
        if !stamped.is_empty() {
            let rows = self.parse(trusted, &stamped, |(address, altered, then)| {
                (*address, Vec::from_iter(altered.iter().map(|&at| (at, self.value(then, at)))))
            });
            Step::run(&[table], trusted, BREAKS_A_CONSTRAINT, |step| self.update(step, &rows));
        }
    }
}
