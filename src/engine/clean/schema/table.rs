//! A table as one statement changes it.

use once_cell::unsync::OnceCell;

use crate::catalog::Catalog;
use crate::catalog::syntax::expression::{self, ExpressionUse, RangeVariable};
use crate::engine::clean::queries::{look_up, look_up_texts, row_of};
use crate::pg::datum::sort::Direction;
use crate::pg::schema::{lookup, other_role, relation};
use crate::pg::{Column, Oid, Relation, RelationKind, Type};
use crate::query::Source;
use crate::query::rule::StoredTerm;
use crate::scope::Read;

/// A partitioned table with its partitions, or any other without its children, whose rows may be wider.
#[derive(Clone)]
pub struct ChangedTable {
    pub relation: Relation,
    /// The tables that hold its rows.
    pub leaves: Vec<Oid>,
    generated: OnceCell<Vec<(String, String)>>,
    has_triggers: OnceCell<bool>,
}

/// The triggers in `pg_trigger t` that are a user's own. That of `cqa_enforce` changes no row.
pub const USERS_TRIGGER: &str = "NOT t.tgisinternal AND t.tgenabled <> 'D' AND NOT EXISTS (SELECT FROM pg_proc p \
     WHERE p.oid = t.tgfoid AND p.prosrc = '_cqa_watch' AND p.probin IS NOT NULL)";

impl ChangedTable {
    pub fn new(relation: Relation) -> Self {
        let only = relation.kind != RelationKind::Partitioned;
        let Read { relation, leaves, .. } = Read::new(relation, only, Vec::new());
        Self { relation, leaves, generated: OnceCell::new(), has_triggers: OnceCell::new() }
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

    /// Itself, and its partitions of every level.
    pub fn family(&self) -> Vec<Oid> {
        if self.only() { vec![self.relation.oid] } else { relation::descendants(self.relation.oid) }
    }

    /// One of its leaves that is no ordinary table, if any.
    pub fn unchangeable_leaf(&self) -> Option<Oid> {
        self.leaves.iter().copied().find(|&leaf| {
            relation::kind(leaf) != RelationKind::Stored
                || lookup::relation_class(leaf).is_none_or(|class| class.materialized)
        })
    }

    /// The name and the expression of each generated column.
    pub fn generated(&self) -> &[(String, String)] {
        self.generated.get_or_init(|| {
            let query = "SELECT attname::text, pg_get_expr(adbin, adrelid) FROM pg_attribute \
                 JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum) WHERE attrelid = ANY ($1) AND attgenerated <> ''";
            let mut found = Vec::new();
            look_up(query, &self.family(), |row| found.extend(row[0].text().zip(row[1].text())));
            found.sort();
            found.dedup_by(|one, other| one.0 == other.0);
            found
        })
    }

    pub fn is_generated(&self, column: &str) -> bool {
        self.generated().iter().any(|(name, _)| name == column)
    }

    /// The columns that statements give values to.
    pub fn given_columns(&self) -> Vec<&Column> {
        self.relation.columns().filter(|column| !self.is_generated(&column.name)).collect()
    }

    /// The SQL of a column's default, if it has one.
    pub fn default_of(&self, column: &str) -> Option<String> {
        let query = "SELECT attname::text, coalesce(pg_get_expr(adbin, adrelid), pg_get_expr(typdefaultbin, 0)) \
             FROM pg_attribute JOIN pg_type y ON y.oid = atttypid \
             LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum) WHERE attrelid = ANY ($1)";
        let mut found = None;
        look_up(query, &[self.relation.oid], |row| {
            if row[0].text().as_deref() == Some(column) {
                found = row[1].text();
            }
        });
        found
    }

    /// The columns that may decide which partition a row is in.
    pub fn partition_columns(&self) -> Vec<String> {
        let query = "SELECT attname::text FROM pg_partitioned_table JOIN pg_attribute ON attrelid = partrelid \
             WHERE partrelid = ANY ($1) AND (attnum = ANY (partattrs) OR partexprs IS NOT NULL)";
        look_up_texts(query, &self.family())
    }

    /// Whether a change of its rows can run a trigger of the user's.
    pub fn has_triggers(&self) -> bool {
        *self.has_triggers.get_or_init(|| {
            let query = format!("SELECT '' FROM pg_trigger t WHERE tgrelid = ANY ($1) AND {USERS_TRIGGER}");
            !look_up_texts(&query, &self.family()).is_empty()
        })
    }

    /// SQL for the row of `alias`, as a record whose text reads back as that row.
    pub fn record(&self, alias: &str) -> String {
        record_of(self.relation.columns(), alias)
    }

    /// Reads an expression over its columns that the catalogs have printed. That is done as its owner, since
    /// reading a literal can run a domain's check.
    pub fn term(&self, sql: &str) -> StoredTerm {
        let variables = [RangeVariable { relation: self.relation.oid, alias: None }];
        let analyse = || expression::analyse(&variables, sql, ExpressionUse::Rank, &[]);
        let tree = other_role::as_role(self.relation.owner, || expression::with_stored_syntax(&[], analyse));
        StoredTerm::of_tree(&tree, &self.relation)
    }
}

/// The partitioned table that a table is a part of, or else the table itself.
pub fn partition_root(table: Oid) -> Oid {
    let is_root =
        |&oid: &Oid| relation::kind(oid) == RelationKind::Partitioned && relation::ancestors(oid).len() == 1;
    relation::ancestors(table).into_iter().find(is_root).unwrap_or(table)
}

/// The expressions by which a table's own preference, or its nearest ancestor's, sorts the winners first.
pub fn preference_of(table: Oid) -> Vec<(StoredTerm, Direction)> {
    let catalog = Catalog::current();
    let own = |oid| catalog.preferences.iter().find(|preference| preference.relation == oid);
    let Some(preference) = relation::ancestors(table).into_iter().find_map(own) else { return Vec::new() };
    let Some(rank) = &preference.rank else { return Vec::new() };
    let directions = rank.directions().unwrap_or(vec![Direction::HIGHEST_FIRST]);
    StoredTerm::of(rank, &Relation::open(preference.relation)).into_iter().zip(directions).collect()
}

/// SQL for a record of these columns of `alias`, whose text reads back as their values.
pub fn record_of<'a>(columns: impl IntoIterator<Item = &'a Column>, alias: &str) -> String {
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
    row_of(columns.into_iter().map(field))
}
