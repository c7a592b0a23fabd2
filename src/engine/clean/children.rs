//! Pointing the children of the rows that are to go at the rows that displaced those.

use hashbrown::HashSet;

use super::change::{self, NewValues};
use super::deletions::Deletions;
use super::foreign_keys::{Enforcement, IncomingKey, Referrer};
use super::log::Log;
use super::moves::moves_of;
use super::table::{ChangedTable, RowAddress, address_in, address_values, first_text, printed, read_latest};
use super::{Outcome, guard, quoted};
use crate::pg::base::text;
use crate::pg::datum::rows::Rows;
use crate::pg::run::evaluator::Cast;
use crate::pg::run::store::Stores;
use crate::pg::schema::relation;
use crate::pg::{Code, Column, Error, Oid, Relation, Row, RowBuffer, Type};
use crate::query::Source;

/// The hint for an error that a repointed row causes.
pub const BREAKS_A_CONSTRAINT: &str = "A row that cqa_clean() would point at the kept parent breaks this constraint. \
     Change or delete that row, and call again.";

/// Without an index, the server reads a child table once for each deleted row. So many rows are worth a warning.
const MANY_READS: f64 = 1e8;

/// Repoints the children in all `referrers`. Returns the tables that changed, each with its number of rows.
pub fn repoint<'a>(
    relation: &Relation,
    referrers: &'a [Referrer],
    deletions: &mut Deletions,
    log: &mut Log,
) -> Vec<(&'a ChangedTable, usize)> {
    // The parents are read before a trigger can change them.
    let all: Vec<Children> =
        referrers.iter().filter_map(|referrer| Children::new(referrer, deletions, relation.owner)).collect();
    let mut counts = Vec::new();
    for children in &all {
        let (table, found) = (children.table, children.find(deletions));
        if found.count() > 0 {
            table.require_changeable();
            let values = guard::as_owner_unless_trusted(&table.relation, &[relation.owner], || {
                children.new_values(&found)
            });
            let changed = change::update(table, &values, &[relation.owner], BREAKS_A_CONSTRAINT);
            log.append(table, Outcome::Repointed, changed);
            deletions.note_change(table, true);
            counts.push((table, found.count()));
        }
    }
    all.iter().for_each(|children| children.require_none_left(deletions));
    counts
}

/// One table's children of the rows that are to go.
struct Children<'a> {
    table: &'a ChangedTable,
    keys: Vec<&'a IncomingKey>,
    /// For key number N, the store `cqa_moves_N`; see `moves_of`.
    moves: Stores,
    /// The columns of the keys, each once.
    columns: Vec<&'a Column>,
}

impl<'a> Children<'a> {
    /// `None` if no row that the table may refer to is to go, or if only a registered key binds it and it cannot change.
    fn new(Referrer { table, keys }: &'a Referrer, deletions: &Deletions, trusted: Oid) -> Option<Self> {
        let keys: Vec<_> =
            keys.iter().filter(|key| !deletions.addresses_in(&key.parent.leaves).is_empty()).collect();
        if keys.is_empty() {
            return None;
        }
        if table.unchangeable_leaf().is_some() {
            Error::new(
                Code::ERRCODE_WARNING,
                format!("rows of {} are not repointed", quoted(&table.relation)),
            )
            .detail(format!(
                "It is no ordinary table, and may lose parents under constraint \"{}\".",
                keys[0].name
            ))
            .warning();
            return None;
        }
        guard::require_safe_to_read(&table.relation, &[trusted]);
        guard::require_whole_and_current(&table.relation, table.only());
        let (rows, mut moves, mut columns) = (deletions.stores(), Stores::default(), Vec::new());
        for (number, key) in keys.iter().enumerate() {
            guard::require_all_rows_visible(&key.parent.relation);
            moves.add(moves_of(key, &format!("cqa_moves_{number}"), &rows));
            for link in &key.columns {
                columns.extend((!columns.contains(&&link.child)).then_some(&link.child));
            }
            warn_of_missing_index(table, key, deletions.addresses_in(&key.parent.leaves).len());
        }
        Some(Self { table, keys, moves, columns })
    }

    /// The types of what `find` returns: a row's address and its `columns`; then for each key, `found` and the new
    /// values, all NULL if the row keeps its parent.
    fn found_types(&self) -> Vec<Type> {
        let mut types = vec![Type::OID, Type::TID];
        types.extend(self.columns.iter().map(|column| column.ty));
        for key in &self.keys {
            types.extend([Type::BOOL].into_iter().chain(key.columns.iter().map(|link| link.parent.ty)));
        }
        types
    }

    /// Each key, with what a row of `found_types` has for it: whether new values were found, and those.
    fn moves_in<'r>(&self, row: Row<'r>) -> impl Iterator<Item = (&'a IncomingKey, Option<bool>, Row<'r>)> {
        let mut next = 2 + self.columns.len();
        self.keys.iter().map(move |&key| {
            let (found, values) = (&row[next], &row[next + 1..next + 1 + key.columns.len()]);
            next += 1 + key.columns.len();
            (key, found.boolean(), values)
        })
    }

    /// Hands over each row that refers to a value that is to go, and is not to go itself.
    fn scan(&self, deletions: &Deletions, mut receive: impl FnMut(Row)) {
        let mut list = vec!["c.tableoid".to_owned(), "c.ctid".to_owned()];
        list.extend(self.columns.iter().map(|column| Source::column("c", &column.name)));
        let (mut from, mut matches) = (format!("{} c", self.table.from()), Vec::new());
        for (number, key) in self.keys.iter().enumerate() {
            list.push(format!("m{number}.found"));
            list.extend((0..key.columns.len()).map(|position| format!("m{number}.new{position}")));
            let refers = key.refers("c", |position| format!("m{number}.old{position}"));
            from += &format!(" LEFT JOIN cqa_moves_{number} m{number} ON {refers}");
            matches.push(format!("m{number}.found IS NOT NULL"));
        }
        let going: HashSet<RowAddress> = deletions.addresses_in(&self.table.leaves).into_iter().collect();
        let query = format!("SELECT {} FROM {from} WHERE {}", list.join(", "), matches.join(" OR "));
        read_latest(query, &self.moves, |row| {
            if !going.contains(&address_in(row)) {
                receive(row);
            }
        });
    }

    /// The rows to repoint. Raises an error for one that an enforced key would leave without a parent.
    fn find(&self, deletions: &Deletions) -> Rows {
        let (mut rows, mut orphans, mut first_orphan) = (Rows::new(&self.found_types()), 0, None);
        self.scan(deletions, |row| {
            for (key, ..) in self.moves_in(row).filter(|&(_, found, _)| found == Some(false)) {
                if key.enforcement != Enforcement::None {
                    self.orphan_error(
                        key,
                        row,
                        "that is to be deleted, and no row with the same key takes its place",
                    )
                    .hint("Point the row at another parent or delete it, and call again.")
                    .raise();
                }
                first_orphan.get_or_insert(key);
                orphans += 1;
            }
            if self.moves_in(row).any(|(_, found, _)| found == Some(true)) {
                rows.push(row);
            }
        });
        if let Some(key) = first_orphan {
            Error::new(Code::ERRCODE_WARNING, format!("rows of {} are left without a parent", quoted(&self.table.relation)))
                .detail(format!("No row with the same key takes the place of their parent under constraint \"{}\": {orphans} in all.", key.name))
                .hint("Clean that table too, or point them at other parents.")
                .warning();
        }
        rows
    }

    fn orphan_error(&self, key: &IncomingKey, row: Row, reason: &str) -> Error {
        let (leaf, tid) = address_in(row);
        let query = format!(
            "SELECT {} FROM {} c WHERE c.tableoid = '{}' AND c.ctid = '({},{})'",
            printed(&self.table.record("c")),
            self.table.from(),
            leaf.to_u32(),
            tid >> 16,
            tid & 0xFFFF
        );
        key.orphan_error(&self.table.relation, &first_text(query, Stores::NONE).unwrap_or_default(), reason)
    }

    /// What the `found` rows will have in the keys' columns.
    fn new_values(&self, found: &Rows) -> NewValues<'a> {
        let cast = |from: &Column, to: &Column| {
            Cast::assignment(from.ty, to.ty).unwrap_or_else(|| {
                let message =
                    format!("column \"{}\" cannot take a value of type {}", to.name, from.ty.name());
                Error::new(Code::ERRCODE_DATATYPE_MISMATCH, message).raise()
            })
        };
        let casts_of = |key: &&IncomingKey| -> Vec<(usize, Cast)> {
            let position =
                |column: &Column| self.columns.iter().take_while(|&&other| other != column).count();
            key.columns.iter().map(|link| (position(&link.child), cast(&link.parent, &link.child))).collect()
        };
        let (casts, mut buffer): (Vec<_>, _) =
            (self.keys.iter().map(casts_of).collect(), RowBuffer::default());
        NewValues::of(self.columns.clone(), 0..found.count() as u32, |number| {
            let row = found.get(number, &mut buffer);
            let mut values = row[2..2 + self.columns.len()].to_vec();
            for ((_, found, new), casts) in self.moves_in(row).zip(&casts) {
                for ((position, cast), value) in casts.iter().zip(new).filter(|_| found == Some(true)) {
                    values[*position] = cast.apply(value).owned();
                }
            }
            [address_values(address_in(row)).to_vec(), values].concat()
        })
    }

    /// Makes sure that nothing will cascade. A trigger may have added children. And under a corrupt unique index, a
    /// kept row can have the very value that is to go.
    fn require_none_left(&self, deletions: &Deletions) {
        let keeps_a_value = |(number, key): (usize, &&IncomingKey)| {
            let equal =
                key.are_equal(|position| format!("a.old{position}"), |position| format!("b.new{position}"));
            let query = format!("SELECT '' FROM cqa_moves_{number} a JOIN cqa_moves_{number} b ON {equal}");
            key.enforcement == Enforcement::Acts && first_text(query, &self.moves).is_some()
        };
        if deletions.saw_triggers || self.keys.iter().enumerate().any(keeps_a_value) {
            self.scan(deletions, |row| {
                let acts = |(key, found, _): &(&IncomingKey, Option<bool>, Row)| key.enforcement == Enforcement::Acts && found.is_some();
                if let Some((key, ..)) = self.moves_in(row).find(acts) {
                    self.orphan_error(key, row, "that is to be deleted, even after the children were repointed")
                        .hint("Disable the trigger that causes this. If the parent's unique index is corrupt, drop the foreign key while you clean.")
                        .raise();
                }
            });
        }
    }
}

fn warn_of_missing_index(table: &ChangedTable, key: &IncomingKey, deletions: usize) {
    let serves = |index: &relation::Index| {
        key.columns.iter().any(|link| index.columns[0].as_ref() == Some(&link.child.name))
    };
    let unindexed = table.leaves.iter().filter(|&&leaf| !Relation::open(leaf).indexes().iter().any(serves));
    let rows: f64 = unindexed.map(|&leaf| relation::estimated_rows(leaf)).sum();
    if key.enforcement != Enforcement::None && rows * deletions as f64 > MANY_READS {
        let columns: Vec<String> =
            key.columns.iter().map(|link| text::identifier(&link.child.name)).collect();
        Error::new(Code::ERRCODE_WARNING, format!("foreign key constraint \"{}\" has no index", key.name))
            .detail(format!(
                "PostgreSQL will read {} once for each of {deletions} deleted rows.",
                quoted(&table.relation)
            ))
            .hint(format!("Cancel, and run CREATE INDEX ON {} ({}).", table.relation.sql, columns.join(", ")))
            .warning();
    }
}
