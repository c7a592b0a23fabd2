//! Constraints and preferences as the engine sees them.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ffi::CStr;
use std::rc::Rc;

use super::{Declaration, Entry, Expression, Modifier};
use crate::pg::base::cache;
use crate::pg::schema::lookup;
use crate::pg::schema::table::{self, OwnTable};
use crate::pg::{Code, Error, Oid};

const TABLE: &CStr = c"_cqa_catalog";

/// The schema `_cqa`, which holds the extension's tables. Before `ALTER EXTENSION … UPDATE` there is none, and a
/// schema of that name is somebody else's.
pub fn own_schema() -> Option<Oid> {
    lookup::member_schema(c"_cqa")
}

/// All constraints and preferences of this database.
#[derive(Default)]
pub struct Catalog {
    /// The extension's schema; `None` where the extension is not installed.
    pub schema: Option<Oid>,
    /// The constraints, by name.
    pub constraints: Vec<Rc<Constraint>>,
    pub preferences: Vec<Rc<Preference>>,
    /// Both, as they are stored.
    pub entries: Vec<Entry>,
    /// The rules for cleaning, as they are stored. `rules` reads them.
    pub rules: Vec<Entry>,
    /// The stored entries that do not apply in this connection.
    pub(super) idle: Vec<Entry>,
    pub(super) table: Option<OwnTable>,
}

impl Catalog {
    /// The catalog as last committed, with this transaction's own changes.
    pub fn current() -> Rc<Self> {
        thread_local! {
            static LOADED: RefCell<Option<(u64, Rc<Catalog>)>> = const { RefCell::new(None) };
        }
        table::catch_up();
        let generation = cache::generation();
        let loaded = LOADED.with_borrow(|loaded| loaded.clone().filter(|(when, _)| *when == generation));
        loaded.map_or_else(
            || {
                let catalog = Rc::new(Self::load());
                LOADED.set(Some((generation, catalog.clone())));
                catalog
            },
            |(_, catalog)| catalog,
        )
    }

    fn load() -> Self {
        let schema = lookup::extension_schema();
        let table = own_schema().or(schema).and_then(|schema| OwnTable::find(schema, TABLE));
        let mut stored = Vec::new();
        table.inspect(|table| table.scan(|row| stored.push(Entry::read(row))));
        // The scan may have seen a commit that made a relation, of which the caches must hear too.
        table::catch_up();
        let (mut entries, idle): (Vec<_>, _) = stored.into_iter().partition(Entry::is_in_force);
        entries.sort_by_cached_key(|entry| {
            (entry.name.clone(), entry.session.is_none(), entry.oids()[0].to_u32())
        });
        let mut catalog = Self { schema, table, idle, ..Self::default() };
        entries.into_iter().for_each(|entry| catalog.add(entry));
        // A partial restore may bring a rule for losers without its constraint.
        let has_constraint = |rule: &Entry| {
            catalog.entries.iter().any(|entry| entry.name == rule.name && entry.oids()[0] == rule.oids()[0])
        };
        let (rules, strays): (_, Vec<_>) = catalog
            .rules
            .into_iter()
            .partition(|rule| rule.kind != Declaration::Losers || has_constraint(rule));
        catalog.rules = rules;
        catalog.idle.extend(strays);
        catalog
    }

    /// The name and the first relation of each constraint that is enforced or tracked, even if a relation is gone.
    pub fn watched(&self) -> Vec<(String, Oid)> {
        let is_watched = |entry: &&Entry| {
            [Modifier::Enforced, Modifier::Tracked].iter().any(|own| entry.modifiers.contains(own))
        };
        let watched = self.entries.iter().chain(&self.idle).filter(is_watched);
        watched.filter_map(|entry| Some((entry.name.clone(), *entry.oids().first()?))).collect()
    }

    /// All entries that apply in this connection.
    pub(super) fn in_force(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().chain(&self.rules)
    }

    fn add(&mut self, entry: Entry) {
        let relations = entry.oids();
        let rule = match entry.kind {
            Declaration::Key => {
                Some(entry.expression().map_or(Rule::Key(entry.columns.clone()), Rule::UniqueIndex))
            }
            Declaration::Dependency => {
                Some(Rule::Dependency(entry.columns.clone(), entry.dependents.clone()))
            }
            Declaration::ForeignKey => {
                Some(Rule::ForeignKey(entry.columns.clone(), entry.dependents.clone()))
            }
            Declaration::Denial | Declaration::Check | Declaration::Exclusion => {
                entry.expression().map(Rule::Denial)
            }
            Declaration::Rank | Declaration::Order | Declaration::Majority => None,
            Declaration::Winners | Declaration::Losers | Declaration::Reference => {
                return self.rules.push(entry);
            }
        };
        match rule {
            Some(rule) => self.constraints.push(Rc::new(Constraint {
                name: entry.name.clone(),
                kind: entry.kind,
                relations,
                rule,
                modifiers: entry.modifiers.clone(),
            })),
            None => self
                .preferences
                .push(Rc::new(Preference { relation: relations[0], rank: entry.expression() })),
        }
        self.entries.push(entry);
    }

    /// The columns of these tables that a registered foreign key or a reference refers to.
    pub fn referenced_columns(&self, tables: &[Oid]) -> Vec<String> {
        let refers = |entry: &&Entry| {
            matches!(entry.kind, Declaration::ForeignKey | Declaration::Reference)
                && tables.contains(&entry.oids()[1])
        };
        self.in_force().filter(refers).flat_map(|entry| entry.dependents.clone()).collect()
    }

    /// The table, for writing.
    pub(super) fn storage(&self) -> OwnTable {
        self.table.unwrap_or_else(|| {
            Error::new(Code::ERRCODE_UNDEFINED_TABLE, "relation \"_cqa._cqa_catalog\" does not exist")
                .detail("Extension cqa_ext keeps its constraints there.")
                .hint("If the table was renamed or moved, undo that.")
                .raise()
        })
    }
}

/// A constraint that the data should satisfy.
pub struct Constraint {
    pub name: String,
    pub kind: Declaration,
    /// Its relation. For a condition, that of each alias; for a foreign key, the child and then the parent.
    pub relations: Vec<Oid>,
    /// What it forbids.
    pub rule: Rule,
    modifiers: BTreeSet<Modifier>,
}

impl Constraint {
    /// Whether its rule is meant with this modifier.
    pub fn has(&self, modifier: Modifier) -> bool {
        self.modifiers.contains(&modifier)
    }

    /// The relations whose rows it binds. A foreign key does not bind the one that it refers to.
    pub fn bound_relations(&self) -> &[Oid] {
        if self.kind == Declaration::ForeignKey { &self.relations[..1] } else { &self.relations }
    }
}

/// What a constraint forbids. Columns are given by their exact names.
pub enum Rule {
    /// Two rows that agree on these columns.
    Key(Vec<String>),
    /// Two rows that agree on the first columns but not on the second.
    Dependency(Vec<String>, Vec<String>),
    /// Two different rows that a unique index on expressions, or a partial one, calls equal by this condition.
    UniqueIndex(Expression),
    /// Rows for which this condition is true: a denial, a check or an exclusion.
    Denial(Expression),
    /// A row without a parent that has, in the second columns, what it has in the first.
    ForeignKey(Vec<String>, Vec<String>),
}

/// Which of a relation's rows to believe.
pub struct Preference {
    pub relation: Oid,
    /// The rank; `None` for a preference by majority.
    pub rank: Option<Expression>,
}
