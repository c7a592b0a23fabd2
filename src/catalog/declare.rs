//! Registering constraints from the statements that declare them, and from what the schema leaves unenforced.

use super::columns::repeated;
use super::register::{self, open_own};
use super::{Catalog, Declaration, Entry, Modifier};
use crate::pg::base::session;
use crate::pg::run::store::Stores;
use crate::pg::schema::relation;
use crate::pg::tree::stored::declared::{self, ALIASES, ConstraintStatement, Declared};
use crate::pg::tree::stored::expression::ExpressionUse;
use crate::pg::{self, Code, Error, Oid, Relation, Sql, Tree};

/// Adds the constraint that a statement declares, and returns its name.
pub fn constraint(statement: &str, name: Option<String>) -> String {
    let statement = declared::read(statement, open_own);
    add(name.or(statement.name.clone()), statement)
}

fn add(name: Option<String>, statement: ConstraintStatement) -> String {
    let ConstraintStatement { relation, name_parts: (words, label), inherited, declared, .. } = statement;
    let (child, mut modifiers) = (Relation::open(relation), vec![(Modifier::Only, !inherited)]);
    let with_condition =
        |entry: Entry, tree: &Tree| register::with_tree(&entry, tree, ExpressionUse::Condition);
    let mut entry = match declared {
        Declared::Key { columns, primary } => {
            modifiers.push((Modifier::Primary, primary));
            Entry { columns, ..Entry::new(Declaration::Key, &[relation]) }
        }
        Declared::Pairs { condition, unique, partial } => {
            modifiers.extend([(Modifier::Partial, partial), (Modifier::DistinctRows, true)]);
            let kind = if unique { Declaration::Key } else { Declaration::Exclusion };
            with_condition(
                Entry { aliases: ALIASES.map(String::from).into(), ..Entry::new(kind, &[relation; 2]) },
                &condition,
            )
        }
        Declared::Check(condition) => {
            modifiers.push((Modifier::NotNull, label == "not_null"));
            with_condition(Entry::new(Declaration::Check, &[relation]), &condition)
        }
        Declared::ForeignKey { columns, parent, referenced, full } => {
            modifiers.push((Modifier::MatchFull, full && columns.len() > 1));
            foreign_key(&child, columns, &register::open_constrainable(parent), referenced)
        }
    };
    entry.modifiers =
        modifiers.into_iter().filter_map(|(modifier, is_set)| is_set.then_some(modifier)).collect();
    register::add(entry, name, Some((words, label)))
}

fn foreign_key(child: &Relation, columns: Vec<String>, parent: &Relation, referenced: Vec<String>) -> Entry {
    columns.iter().for_each(|name| _ = child.require_column(name));
    let referenced = referenced_columns(parent, referenced, columns.len());
    for (column, key) in columns.iter().zip(&referenced) {
        let (column, key) = (child.require_column(column).1, parent.require_column(key).1);
        column.compared_with_key(key).unwrap_or_else(|error| error.raise());
    }
    let entry = Entry::new(Declaration::ForeignKey, &[child.oid, parent.oid]);
    register::refuse_mixed_persistence(&entry);
    Entry { columns, dependents: referenced, ..entry }
}

/// The parent's columns that so many of a child's refer to: those that are `listed`, or else its primary key.
pub(super) fn referenced_columns(parent: &Relation, listed: Vec<String>, count: usize) -> Vec<String> {
    let referenced = if listed.is_empty() { primary_key(parent) } else { listed };
    referenced.iter().for_each(|name| _ = parent.require_column(name));
    if let Some(closed) = referenced.iter().find(|name| !parent.is_readable(Some(name))) {
        Error::denied(format!("permission denied for table {}", parent.name))
            .detail(format!("A foreign key reads its column \"{closed}\"."))
            .hint("Ask for the SELECT privilege on that column.")
            .raise();
    }
    if referenced.len() != count {
        let message = "number of referencing and referenced columns for foreign key disagree";
        Error::new(Code::ERRCODE_INVALID_FOREIGN_KEY, message).raise();
    }
    if repeated(&referenced).is_some() {
        let message = "foreign key referenced-columns list must not contain duplicates";
        Error::new(Code::ERRCODE_INVALID_FOREIGN_KEY, message).raise();
    }
    referenced
}

/// The columns of the primary key that the relation enforces, or else of the one that is registered.
fn primary_key(relation: &Relation) -> Vec<String> {
    let catalog = Catalog::current();
    let is_registered =
        |entry: &&Entry| entry.modifiers.contains(&Modifier::Primary) && entry.oids() == [relation.oid];
    let registered = || catalog.entries.iter().find(is_registered).map(|entry| entry.columns.clone());
    Some(relation.primary_key()).filter(|columns| !columns.is_empty()).or_else(registered).unwrap_or_else(
        || {
            let message = format!("there is no primary key for referenced table \"{}\"", relation.name);
            Error::new(Code::ERRCODE_UNDEFINED_OBJECT, message)
                .hint("List the referenced columns, or first register ALTER TABLE ... ADD PRIMARY KEY.")
                .raise()
        },
    )
}

/// The invalid unique indexes and the constraints that are not validated, each with its table and its name.
/// What a partition or an heir has from its parent counts once, for the parent.
const UNENFORCED: &str = "
    SELECT true, indexrelid, indrelid, relname::text FROM pg_index JOIN pg_class c ON c.oid = indexrelid
    WHERE indisunique AND indislive AND NOT indisvalid AND NOT relispartition
    UNION ALL
    SELECT false, oid, conrelid, conname::text FROM pg_constraint
    WHERE NOT convalidated AND contype::text IN ('c', 'f', 'n') AND conrelid <> 0 AND conislocal AND conparentid = 0
    ORDER BY 3, 1 DESC, 4";

/// Adds what one relation, or else each of the caller's, declares and does not enforce. Returns the names.
pub fn import(only: Option<Oid>) -> Vec<String> {
    let family = only.map(|oid| relation::descendants(open_own(oid).oid));
    let mut found = Vec::new();
    Sql::new(UNENFORCED).run(&[], Stores::NONE, |row| {
        let [object, table] = [1, 2].map(|column| row[column].oid().unwrap_or_default());
        found.push((row[0].is_true(), object, table, row[3].text().unwrap_or_default()));
    });
    let mut names = Vec::new();
    for (is_index, object, table, own_name) in found {
        if !session::is_owner(table) || family.as_ref().is_some_and(|family| !family.contains(&table)) {
            continue;
        }
        let Some(table) = Relation::try_open(table).filter(|table| !table.foreign_temporary) else {
            continue;
        };
        let print = if is_index { declared::of_index } else { declared::of_constraint };
        // It may have been dropped since the snapshot was taken.
        let Some(text) = pg::attempt(|| print(object)) else { continue };
        // PostgreSQL's names are unique only for one table.
        let is_free = !Catalog::current().constraints.iter().any(|other| other.name == own_name);
        let name = pg::attempt(|| add(is_free.then(|| own_name.clone()), declared::read(&text, open_own)));
        match name {
            Some(name) if names.contains(&name) => {}
            Some(name) => names.push(name),
            None => {
                let message = format!("\"{own_name}\" of \"{}\" is not imported", table.name);
                Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message)
                    .detail(format!("Its statement is: {text}"))
                    .hint("Pass that to cqa_add_constraint() to see why.")
                    .warning();
            }
        }
    }
    names
}
