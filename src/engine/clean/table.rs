//! A table as one statement changes it, and the ways in which this folder runs its queries.

use super::guard;
use crate::pg::base::{session, text, watch};
use crate::pg::run::store::{Store, Stores};
use crate::pg::run::{command, write};
use crate::pg::schema::{lookup, relation};
use crate::pg::{
    Column, Context, Oid, OwnedValue, Relation, RelationKind, Row, Sql, Type, Value, rolled_back, with_hint,
};
use crate::query::Source;
use crate::scope::Read;

/// A stored row: its table or partition, and its `tid`.
pub type RowAddress = (Oid, u64);

/// A partitioned table with its partitions, or any other without its children, whose rows may be wider.
pub struct ChangedTable {
    pub relation: Relation,
    /// The tables that hold its rows.
    pub leaves: Vec<Oid>,
}

impl ChangedTable {
    pub fn new(relation: Relation) -> Self {
        let only = relation.kind != RelationKind::Partitioned;
        let Read { relation, leaves, .. } = Read::new(relation, only, Vec::new());
        Self { relation, leaves }
    }

    /// The tables that between them have the rows of a relation, itself first.
    pub fn parts_of(relation: &Relation) -> Vec<Self> {
        match relation.kind {
            RelationKind::Partitioned => vec![Self::new(relation.clone())],
            _ => relation::descendants(relation.oid)
                .into_iter()
                .map(|oid| Self::new(Relation::open(oid)))
                .collect(),
        }
    }

    /// Whether statements must say `ONLY`.
    pub fn only(&self) -> bool {
        self.relation.kind != RelationKind::Partitioned
    }

    /// The table in a `FROM` clause.
    pub fn from(&self) -> String {
        Source::direct(&self.relation, self.only(), None, false).from
    }

    /// One of its leaves that is no ordinary table, if any.
    pub fn unchangeable_leaf(&self) -> Option<Oid> {
        self.leaves.iter().copied().find(|&leaf| {
            relation::kind(leaf) != RelationKind::Stored
                || lookup::relation_class(leaf).is_none_or(|class| class.materialized)
        })
    }

    /// Raises an error unless the caller may change all of its rows by their addresses.
    pub fn require_changeable(&self) {
        self.unchangeable_leaf().inspect(|&leaf| guard::refuse_as_no_table(&Relation::open(leaf)));
        guard::require_owner(self.relation.oid);
        guard::require_all_rows_visible(&self.relation);
    }

    /// The first column of a query of the catalogs, whose `$1` is the table or any partition under it.
    fn look_up(&self, query: &str) -> Vec<String> {
        let family =
            if self.only() { vec![self.relation.oid] } else { relation::descendants(self.relation.oid) };
        let (family, mut found) = (Value::array(Type::OID, family), Vec::new());
        let sql = Sql { parameters: vec![Type::OID_ARRAY], ..Sql::new(query.replace("$1", "ANY ($1)")) };
        write::with_latest_snapshot(|| sql.run(&[family], Stores::NONE, |row| found.extend(row[0].text())));
        found
    }

    pub fn generated_columns(&self) -> Vec<String> {
        self.look_up("SELECT attname::text FROM pg_attribute WHERE attrelid = $1 AND attgenerated <> ''")
    }

    /// The columns that statements give values to.
    pub fn given_columns(&self) -> Vec<&Column> {
        let generated = self.generated_columns();
        self.relation.columns().filter(|column| !generated.contains(&column.name)).collect()
    }

    /// Whether a change of its rows can run a trigger of the user's.
    pub fn has_triggers(&self) -> bool {
        let query = "SELECT tgname::text FROM pg_trigger WHERE tgrelid = $1 AND NOT tgisinternal AND tgenabled <> 'D'";
        !self.look_up(query).is_empty()
    }

    /// Raises now what its deferred keys and foreign keys would raise at the commit. They stay deferred.
    pub fn check_deferred_constraints(&self, hint: &str) {
        let names = self.look_up(
            "SELECT DISTINCT format('%I.%I', n.nspname, k.conname) FROM pg_constraint k \
             JOIN pg_namespace n ON n.oid = k.connamespace \
             WHERE k.conrelid = $1 AND k.condeferrable AND k.contype <> 't'",
        );
        if !names.is_empty() {
            let statement = format!("SET CONSTRAINTS {} IMMEDIATE", names.join(", "));
            rolled_back(|| with_hint(hint, || command::execute(&statement)));
        }
    }

    /// Its columns and their types: what must not change between a clean and its undo.
    pub fn shape(&self) -> String {
        let generated = self.generated_columns();
        let describe = |Column { name, ty }: &Column| {
            let kind = if generated.contains(name) { " GENERATED" } else { "" };
            format!("{} {}{kind}", text::identifier(name), ty.name())
        };
        with_exact_text(|| self.relation.columns().map(describe).collect::<Vec<_>>().join(", "))
    }

    /// SQL for the row of `alias`, as a record whose text reads back as that row.
    pub fn record(&self, alias: &str) -> String {
        // The text form of `xml` drops a declaration, which its cast keeps.
        let field = |Column { name, ty }: &Column| {
            let base = Type::of(ty.base());
            let cast = match base.element() {
                None if base == Type::XML => "::text",
                Some(element) if element.base() == Type::XML.oid => "::text[]",
                _ => "",
            };
            Source::column(alias, name) + cast
        };
        row_of(self.relation.columns().map(field))
    }
}

/// SQL for a record with these fields.
pub fn row_of(fields: impl IntoIterator<Item = String>) -> String {
    format!("ROW({})", fields.into_iter().collect::<Vec<_>>().join(", "))
}

/// SQL for the text of a record. Unlike a cast, it cannot be redefined.
pub fn printed(record: &str) -> String {
    format!("(textin(record_out({record})) COLLATE \"C\")")
}

/// SQL for whether the row of `alias` is the one whose address a store's row has.
pub fn is_at(alias: &str, store: &str) -> String {
    format!("{alias}.tableoid = {store}.leaf AND {alias}.ctid = {store}.tid")
}

/// Runs `body` under settings in which each value has one text, which loses nothing.
pub fn with_exact_text<T>(body: impl FnOnce() -> T) -> T {
    let settings = [(c"TimeZone", "UTC"), (c"bytea_output", "hex"), (c"lc_monetary", "C")];
    session::with_fixed_syntax(&[], || session::with_settings(&settings, body))
}

/// Runs a query on the latest rows. It reads the tables themselves, as a corrupt index may be why they are dirty.
pub fn read_latest(query: String, stores: &Stores, receive: impl FnMut(Row)) {
    let settings = [c"enable_indexscan", c"enable_indexonlyscan", c"enable_bitmapscan", c"enable_nestloop"];
    session::with_settings(&settings.map(|name| (name, "off")), || {
        write::with_latest_snapshot(|| Sql::new(query).run(&[], stores, receive))
    });
}

/// The first row's first column, as text.
pub fn first_text(query: String, stores: &Stores) -> Option<String> {
    let mut found = None;
    read_latest(query + " LIMIT 1", stores, |row| found = row[0].text());
    found
}

pub fn store<'a>(name: &str, columns: impl IntoIterator<Item = (&'a str, Type)>) -> Store {
    Store::new(
        name,
        &columns.into_iter().map(|(name, ty)| Column { name: name.into(), ty }).collect::<Vec<_>>(),
    )
}

/// The columns that `is_at` reads.
pub const ADDRESS: [(&str, Type); 2] = [("leaf", Type::OID), ("tid", Type::TID)];

pub fn address_in(row: Row) -> RowAddress {
    (row[0].oid().unwrap_or(Oid::INVALID), row[1].tid().unwrap_or_default())
}

/// An address as values for the columns of `ADDRESS`.
pub fn address_values((leaf, tid): RowAddress) -> [OwnedValue; 2] {
    [leaf.into(), Value::from_tid(tid)]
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
