//! Setting and removing rules. Each is tried on no rows when it is set, so that a bad one fails then.

use super::{Assignment, Losers, Reference, Winners, named};
use crate::catalog::columns::resolve;
use crate::catalog::expression::top;
use crate::catalog::register::{self, open_own};
use crate::catalog::syntax::assignments;
use crate::catalog::syntax::expression::{self, ExpressionUse};
use crate::catalog::{self, Catalog, Declaration, Entry, Modifier, foreign_key};
use crate::pg::datum::store::Stores;
use crate::pg::schema::{lookup, names, other_role};
use crate::pg::tree::generated::relation_sql;
use crate::pg::{Code, Error, Oid, Relation, RelationKind, Sql};

/// Sets the rule for a table's winners, or without a list removes it.
pub fn set_winners(relation: Oid, assignments: Option<&str>) {
    let entry = Entry::new(Declaration::Winners, &[open_own(relation).oid]);
    let Some(text) = assignments else {
        entry.delete(Catalog::current().storage());
        return;
    };
    let entry = with_text(entry, text, ExpressionUse::Winners);
    let rule = Winners::of(&entry);
    let numbered = (1..).zip(&rule.aggregates);
    let calls: Vec<_> =
        numbered.map(|(number, each)| format!("{} AS aggregate{number}", each.call)).collect();
    let table = relation_sql(relation, None);
    let from = format!("{table} t, (SELECT {} FROM {table} m) a", calls.join(", "));
    try_out(relation, &values(&rule.assignments), &from);
    register::replace(&entry);
}

/// Sets the rule for a constraint's losers, or without a list removes it.
pub fn set_losers(typed: &str, assignments: Option<&str>, move_children: bool) {
    let name = register::meant(typed).unwrap_or_else(|| register::refuse_unknown(typed));
    let bound = || register::constraint(&Catalog::current(), &name).map(Entry::bound_oids);
    let relations = bound().unwrap_or_else(|| register::refuse_unknown(&name));
    let relation = open_own(relations[0]).oid;
    let mut entry = Entry { name: name.clone(), ..Entry::new(Declaration::Losers, &[relation]) };
    // This is the constraint's own lock, so it cannot go before its rule is stored.
    entry.lock(Catalog::current().storage(), true);
    if bound().as_ref() != Some(&relations) {
        register::refuse_unknown(&name);
    }
    let Some(text) = assignments else {
        entry.delete(Catalog::current().storage());
        return;
    };
    if relations.iter().any(|&other| other != relation) {
        Error::unsupported(format!("constraint \"{name}\" binds several tables"))
            .detail("A rule sets the columns of one table, and a loser may be of any of them.")
            .raise();
    }
    entry.modifiers.extend(move_children.then_some(Modifier::MoveChildren));
    let entry = with_text(entry, text, ExpressionUse::Losers);
    let (rule, table) = (Losers::of(&entry), relation_sql(relation, None));
    try_out(relation, &values(&rule.assignments), &format!("{table} t, {table} kept"));
    register::replace(&entry);
}

/// Removes the rule of a constraint that is going, or that one of the same name has left behind.
pub(in crate::catalog) fn forget_losers(constraint: &Entry) {
    let catalog = Catalog::current();
    let is_its_rule = |entry: &&Entry| {
        entry.kind == Declaration::Losers
            && (&entry.name, entry.session) == (&constraint.name, constraint.session)
    };
    for entry in catalog.rules.iter().chain(&catalog.idle).filter(is_its_rule) {
        entry.delete(catalog.storage());
    }
}

/// What `cqa_add_reference` is given.
pub struct NewReference {
    pub child: Oid,
    pub columns: Vec<String>,
    pub parent: Oid,
    /// None for those of its primary key.
    pub parent_columns: Vec<String>,
    pub condition: Option<String>,
    pub name: Option<String>,
}

/// Adds a reference, and returns its name.
pub fn add_reference(new: NewReference) -> String {
    let (child, parent) = (open_own(new.child), register::open_constrainable(new.parent));
    require_table(&child);
    require_table(&parent);
    let columns = resolve(&child, &new.columns, Some("columns"));
    let dependents =
        foreign_key::referenced_columns(&parent, resolve(&parent, &new.parent_columns, None), columns.len());
    let mut entry =
        Entry { columns, dependents, ..Entry::new(Declaration::Reference, &[child.oid, parent.oid]) };
    register::refuse_mixed_persistence(&entry);
    if let Some(text) = &new.condition {
        entry = with_text(entry, text, ExpressionUse::Filter);
    }
    let reference = Reference::of(&entry);
    if reference.forms.iter().filter(|form| form.is_array).count() > 1 {
        Error::unsupported("only one column of a reference may be an array").raise();
    }
    if let Some(condition) = &reference.condition {
        try_out(child.oid, &condition.to_string(), &format!("{} c", relation_sql(child.oid, None)));
    }
    store_reference(entry, new.name, &child.name)
}

fn store_reference(mut entry: Entry, name: Option<String>, child: &str) -> String {
    register::check_name(name.as_deref());
    let table = Catalog::current().storage();
    // Whoever adds the same reference at the same time waits here, and then finds ours.
    table.lock_key(&entry.relations, true);
    let catalog = Catalog::current();
    let namesake = name.as_deref().and_then(|name| named(&catalog, Declaration::Reference, name));
    let is_same = |other: &&Entry| Entry { name: String::new(), ..(*other).clone() } == entry;
    let same = match namesake {
        Some(_) => namesake.filter(is_same),
        None => catalog.rules.iter().find(is_same),
    };
    if let Some(same) = same {
        Error::new(Code::ERRCODE_DUPLICATE_OBJECT, format!("{} already exists, skipping", same.title()))
            .notice();
        return same.name.clone();
    }
    for number in 0.. {
        let suffix = if number == 0 { String::new() } else { number.to_string() };
        entry.name =
            name.clone().unwrap_or_else(|| names::make_up(child, &entry.columns, &format!("ref{suffix}")));
        if entry.lock(table, name.is_some()) && named(&Catalog::current(), entry.kind, &entry.name).is_none()
        {
            break;
        }
        if name.is_some() {
            Error::new(Code::ERRCODE_DUPLICATE_OBJECT, format!("{} already exists", entry.title()))
                .detail("It has another definition.")
                .hint("Choose another name, or remove it with cqa_drop_reference().")
                .raise();
        }
    }
    register::replace(&entry);
    entry.name
}

/// Removes a reference, and says whether there was one. The child's owner may.
pub fn drop_reference(name: &str) -> bool {
    let catalog = Catalog::current();
    let Some(entry) = named(&catalog, Declaration::Reference, name) else { return false };
    register::require_owner(entry.oids()[0]);
    entry.delete(catalog.storage())
}

fn require_table(relation: &Relation) {
    let is_materialized = lookup::relation_class(relation.oid).is_some_and(|class| class.materialized);
    if is_materialized || !matches!(relation.kind, RelationKind::Stored | RelationKind::Partitioned) {
        Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, format!("\"{}\" is not a table", relation.name))
            .detail("Rules say how to clean, and only an ordinary or a partitioned table can be cleaned.")
            .raise();
    }
}

/// The entry with this text, resolved as the caller, and with the relations that it reads.
fn with_text(mut entry: Entry, text: &str, purpose: ExpressionUse) -> Entry {
    let relation = Relation::open(entry.oids()[0]);
    require_table(&relation);
    let tree = expression::analyse(&entry.variables(), text, purpose, &[]);
    if purpose != ExpressionUse::Filter {
        for (column, value) in assignments::values(&tree, &relation) {
            if value.is_null_constant() && relation.not_null.contains(&column) {
                let message = format!("column \"{column}\" of relation \"{}\" cannot be NULL", relation.name);
                Error::new(Code::ERRCODE_NOT_NULL_VIOLATION, message).raise();
            }
        }
    }
    for (read, _) in top(&tree).relations() {
        let is_temporary = lookup::relation_class(read).is_some_and(|class| class.temporary);
        if is_temporary && entry.session.is_none() {
            let message = "a rule of a permanent table cannot read a temporary relation";
            Error::new(Code::ERRCODE_INVALID_TABLE_DEFINITION, message).raise();
        }
        if is_temporary == entry.session.is_some() && !entry.oids().contains(&read) {
            entry.relations.push(catalog::Reference::Oid(read));
        }
    }
    register::with_tree(&entry, &tree, purpose)
}

fn values(assignments: &[Assignment]) -> String {
    assignments.iter().map(|assignment| assignment.value.to_string()).collect::<Vec<_>>().join(", ")
}

/// Has the server plan and start a query of these expressions as the table's owner. That checks the owner's
/// privileges, and evaluates what is constant.
fn try_out(relation: Oid, expressions: &str, from: &str) {
    let sql = Sql::new(format!("SELECT {expressions} FROM {from} LIMIT 0"));
    other_role::as_role(Relation::open(relation).owner, || sql.run(&[], Stores::NONE, |_| {}));
}
