//! Which columns a foreign key refers to, and how it compares them.

use super::columns::repeated;
use super::expression::top;
use super::{Catalog, Declaration, Entry, Modifier, register};
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::{Code, Column, Error, Oid, Relation, Type};

/// How a child's column is compared with its parent's.
pub struct Comparison {
    /// The type in which their values are equal.
    pub ty: Type,
    /// An `=` that takes the parent's and the child's value as they are, where their types differ.
    pub operator: Option<Oid>,
    /// Whether the parent's index has the equality of the column's type.
    pub is_by_own_equality: bool,
}

/// The entry of a foreign key. Without `listed` columns, it refers to the primary key.
pub(super) fn entry(child: &Relation, columns: Vec<String>, parent: &Relation, listed: Vec<String>) -> Entry {
    columns.iter().for_each(|name| _ = child.require_column(name));
    let referenced = referenced_columns(parent, listed, columns.len());
    comparisons(child, &columns, parent, &referenced).unwrap_or_else(|error| error.raise());
    let entry = Entry::new(Declaration::ForeignKey, &[child.oid, parent.oid]);
    register::refuse_mixed_persistence(&entry);
    Entry { columns, dependents: referenced, ..entry }
}

/// As in PostgreSQL, the operator classes of the parent's unique index decide. Without such an index, those of a
/// registered one do, and without that, the columns' types.
pub fn comparisons(
    child: &Relation,
    own: &[String],
    parent: &Relation,
    referenced: &[String],
) -> Result<Vec<Comparison>, Error> {
    let equalities =
        parent.referenced_equalities(referenced).or_else(|| registered_equalities(parent, referenced));
    let mut found = Vec::new();
    for (position, (own, key)) in own.iter().zip(referenced).enumerate() {
        let key = parent.require_column(key).1;
        let indexed = match &equalities {
            Some(operators) => {
                key.type_under(operators[position]).ok_or_else(|| foreign_class(parent, key))?
            }
            None => key.ty,
        };
        let (ty, operator) =
            child.require_column(own).1.compared_with_key(&Column { ty: indexed, ..key.clone() })?;
        found.push(Comparison { ty, operator, is_by_own_equality: indexed.oid == key.ty.oid });
    }
    Ok(found)
}

fn foreign_class(parent: &Relation, key: &Column) -> Error {
    Error::unsupported("the foreign key would compare by an operator class that is no type's default").detail(
        format!("The unique index of \"{}\" has such a class for column \"{}\".", parent.name, key.name),
    )
}

/// The `=` of each of these columns in a registered unique index on just them, unless a plain key has them too.
fn registered_equalities(parent: &Relation, columns: &[String]) -> Option<Vec<Oid>> {
    let catalog = Catalog::current();
    let is_whole_key = |entry: &&Entry| {
        entry.kind == Declaration::Key
            && entry.oids()[0] == parent.oid
            && !entry.modifiers.contains(&Modifier::Partial)
    };
    let mut keys = catalog.entries.iter().filter(is_whole_key);
    let is_plain = |entry: &Entry| {
        entry.columns.len() == columns.len() && columns.iter().all(|name| entry.columns.contains(name))
    };
    if keys.clone().any(is_plain) {
        return None;
    }
    keys.find_map(|entry| {
        let tree = entry.expression()?.analyse();
        let elements =
            top(&tree).conjuncts().into_iter().map(column_and_equality).collect::<Option<Vec<_>>>()?;
        let equality = |name: &String| {
            let number = parent.require_column(name).0;
            elements.iter().find(|element| element.0 == number).map(|element| element.1)
        };
        columns.iter().map(equality).collect::<Option<Vec<_>>>().filter(|_| elements.len() == columns.len())
    })
}

/// Of a unique index's comparison for a plain column, the column's number and the operator.
fn column_and_equality(comparison: Node) -> Option<(i16, Oid)> {
    match comparison.kind() {
        NodeKind::Not(inner) => column_and_equality(inner),
        NodeKind::Operator(operator, [mut value, _], _) | NodeKind::Distinct(operator, [mut value, _], _) => {
            while let NodeKind::Relabel(inner) = value.kind() {
                value = inner;
            }
            let NodeKind::Column(_, _, number) = value.kind() else { return None };
            Some((number, operator))
        }
        _ => None,
    }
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
