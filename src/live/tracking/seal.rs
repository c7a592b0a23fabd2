//! Knowing that no write has gone unseen.
//!
//! A seal records the catalogs' rows on which the watch rests: for each table the version of its trigger, and what
//! would change if its values did. It is an ordinary row, so it vouches for the snapshots that see it, provided that the
//! catalogs still match. DDL that breaks it also deletes it, so that undoing the DDL does not mend it.

use serde::{Deserialize, Serialize};

use crate::catalog::{Constraint, Declaration, register};
use crate::live::forms::Form;
use crate::live::store::{Shelf, Store};
use crate::live::suspects::{CHILD, PARENT};
use crate::live::tables::{self, Aliases};
use crate::live::triggers;
use crate::live::watched::{Watched, digest, id_of};
use crate::pg::entry::ddl::Event;
use crate::pg::heap::definitions;
use crate::pg::heap::triggers::{Enabled, column_version, file_number, has_no_pages};
use crate::pg::run::write::{Durability, durability, with_latest_snapshot};
use crate::pg::schema::lookup;
use crate::pg::{Oid, OwnedValue, Relation, Value};
use crate::query::rule::ConstraintForm;

/// The column of `_cqa.seals` that has the constraint's first relation.
pub const RELATION: usize = 2;

#[derive(Clone, Serialize, Deserialize)]
pub struct Seal {
    /// How many rows were in conflicts at its start, if a scan has given those their suspects too.
    pub scanned_rows: Option<usize>,
    /// A digest of the definitions of the constraint's functions and types.
    code: i64,
    /// By table.
    members: Vec<Member>,
}

/// A table with rows of its own. The digests are of the constraint's columns and triggers.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Member {
    table: u32,
    aliases: u64,
    triggers: i64,
    types: i64,
    file: u32,
    definitions: i64,
}

fn digest_of(numbers: impl IntoIterator<Item = u64>) -> i64 {
    digest(numbers.into_iter().flat_map(u64::to_le_bytes))
}

impl Member {
    /// `None` if some of the table's writes would go unseen.
    fn of(
        constraint: &Constraint,
        columns: &[(usize, String)],
        table: Oid,
        aliases: Aliases,
    ) -> Option<Self> {
        let relation = Relation::open(table);
        let triggers = triggers::covering(constraint, table, aliases)?;
        let is_parent = constraint.kind == Declaration::ForeignKey && aliases.has(PARENT);
        let is_temporary = |table| lookup::relation_class(table).is_some_and(|class| class.temporary);
        let may_vanish = is_parent && durability(table) == Durability::Unlogged;
        let is_hidden_from_others = is_temporary(table) && !is_temporary(constraint.relations[0]);
        if may_vanish
            || is_hidden_from_others
            || triggers.iter().any(|trigger| trigger.enabled != Enabled::Always)
        {
            return None;
        }
        let names = || columns.iter().filter(|(alias, _)| aliases.has(*alias)).map(|(_, name)| name);
        let types = names()
            .filter_map(|name| relation.column(name))
            .flat_map(|column| [column.ty.oid, column.ty.collation]);
        let versions = triggers
            .iter()
            .flat_map(|trigger| [trigger.oid.to_u32().into(), trigger.version[0], trigger.version[1]]);
        Some(Self {
            table: table.to_u32(),
            aliases: aliases.0,
            triggers: digest_of(versions),
            types: digest_of(types.map(|oid| oid.to_u32().into())),
            file: file_number(table),
            definitions: digest_of(names().filter_map(|name| column_version(table, name)).flatten()),
        })
    }

    /// A rewrite that changes values changes both the file and the column's definition. `VACUUM FULL` and `TRUNCATE`
    /// change only the first, and a rename only the second.
    fn vouches_for(&self, now: &Self) -> bool {
        self.is_watched_like(now) && (self.file == now.file || self.definitions == now.definitions)
    }

    fn is_watched_like(&self, now: &Self) -> bool {
        (self.aliases, self.triggers, self.types) == (now.aliases, now.triggers, now.types)
    }
}

fn code(watched: &Watched) -> i64 {
    let Watched { source, tables, .. } = watched;
    let functions = source.condition.iter().flat_map(|condition| condition.functions.iter().copied());
    let types = (0..tables.relations.len()).flat_map(|alias| tables.types(Aliases::only(alias))).flatten();
    digest(definitions::behind(functions, types.map(|ty| ty.oid)))
}

/// Whether a function or a type of a watched constraint may mean something else than when its indexes were filled.
pub fn may_be_redefined(watched: &Watched) -> bool {
    match Seal::latest(&watched.constraint) {
        Some(seal) => seal.code != code(watched),
        None => watched.calls_interpreted_code(),
    }
}

impl Seal {
    /// Of the catalogs as they are; `None` if some writes would go unseen.
    pub fn of(watched: &Watched) -> Option<Self> {
        let columns = tables::columns_read(&watched.source);
        let member =
            |leaf: &tables::Leaf| Member::of(&watched.constraint, &columns, leaf.relation.oid, leaf.aliases);
        let mut members = watched.tables.leaves.iter().map(member).collect::<Option<Vec<_>>>()?;
        members.sort_by_key(|member| member.table);
        Some(Self { scanned_rows: None, code: code(watched), members })
    }

    fn member(&self, table: u32) -> Option<&Member> {
        self.members.binary_search_by_key(&table, |member| member.table).ok().map(|at| &self.members[at])
    }

    /// Whether nothing has happened between this and `now` that brings conflicts without a write. A table that leaves
    /// brings none, unless it takes parents along.
    pub fn vouches_for(&self, now: &Self, constraint: &Constraint) -> bool {
        let has_parents = |member: &&Member| {
            constraint.kind == Declaration::ForeignKey && Aliases(member.aliases).has(PARENT)
        };
        self.code == now.code
            && now
                .members
                .iter()
                .all(|member| self.member(member.table).is_some_and(|own| own.vouches_for(member)))
            && self.members.iter().filter(has_parents).all(|member| now.member(member.table).is_some())
    }

    pub fn parse(stored: &Value) -> Option<Self> {
        serde_json::from_slice(&stored.bytea()?).ok()
    }

    /// The constraint's seal as last committed, or as this transaction has made it.
    pub fn latest(constraint: &Constraint) -> Option<Self> {
        let mut found = None;
        with_latest_snapshot(|| {
            Store::open(Shelf::Seals).visit(id_of(constraint), |row| found = Self::parse(&row.values[3]))
        });
        found
    }

    /// Puts it in place of the constraint's seal. The constraint must be locked.
    pub fn store(&self, constraint: &Constraint) {
        let store = Store::open(Shelf::Seals);
        let bytes = serde_json::to_vec(self).expect("it has only numbers");
        let row: [OwnedValue; 4] = [
            id_of(constraint).into(),
            digest(bytes.iter().copied()).into(),
            constraint.relations[0].into(),
            Value::from_bytea(&bytes),
        ];
        store.clear(id_of(constraint));
        store.insert(&row);
    }
}

/// Whether the suspects in the active snapshot lead to all its conflicts.
pub fn holds_in_snapshot(watched: &Watched) -> bool {
    let store = Store::open(Shelf::Seals);
    if watched.good_seal.get().is_some_and(|digest| store.has(watched.id, digest)) {
        return true;
    }
    let (now, mut holds) = (Seal::of(watched), false);
    store.visit(watched.id, |row| {
        if let (Some(seal), Some(now)) = (Seal::parse(&row.values[3]), &now)
            && let Some(rows) = seal.scanned_rows
            && seal.vouches_for(now, &watched.constraint)
        {
            watched.good_seal.set(row.values[1].int8());
            watched.sealed_rows.set(rows as f64);
            watched.last_work.set(None);
            holds = true;
        }
    });
    holds
}

pub fn remove(constraint: &Constraint) {
    register::lock_constraint(&constraint.name);
    Store::open(Shelf::Seals).clear(id_of(constraint));
}

/// Only a foreign key's parents fire this.
pub fn after_truncate(watched: &Watched) {
    let mut children = watched.tables.leaves.iter().filter(|leaf| leaf.aliases.has(CHILD));
    if matches!(watched.form, Form::References(_)) && !children.all(|leaf| has_no_pages(leaf.relation.oid)) {
        remove(&watched.constraint);
    }
}

/// Follows DDL on some of a constraint's tables with rows of their own. One that joins without a row is added.
pub fn after_ddl(event: &Event, constraint: &Constraint, form: &ConstraintForm, tables: &[(Oid, Aliases)]) {
    let columns = tables::columns_read(form);
    let now: Vec<(Oid, Option<Member>)> = tables
        .iter()
        .map(|&(table, aliases)| (table, Member::of(constraint, &columns, table, aliases)))
        .collect();
    let is_as_sealed = |seal: &Seal| {
        now.iter().all(|(table, member)| {
            let pair = seal.member(table.to_u32()).zip(member.as_ref());
            pair.is_some_and(|(own, now)| own == now)
        })
    };
    if Seal::latest(constraint).is_none_or(|seal| is_as_sealed(&seal)) {
        return;
    }
    register::lock_constraint(&constraint.name);
    let Some(mut seal) = Seal::latest(constraint) else { return };
    for (table, member) in now {
        let known = seal.member(table.to_u32());
        let is_harmless = |now: &Member| match known {
            Some(own) if event.recomputes_a_column() => own.vouches_for(now),
            Some(own) => own.is_watched_like(now),
            None => has_no_pages(table),
        };
        let Some(member) = member.filter(is_harmless) else { return remove(constraint) };
        match seal.members.binary_search_by_key(&member.table, |own| own.table) {
            Ok(at) => seal.members[at] = member,
            Err(at) => seal.members.insert(at, member),
        }
    }
    seal.store(constraint);
}
