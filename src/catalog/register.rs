//! Adding and removing constraints and preferences. Nothing here reads a row of the user's, or takes
//! a lock that a write would wait for.

use std::collections::BTreeSet;

use super::columns::{repeated, resolve, unquoted};
use super::expression::{check, top};
use super::{Catalog, Declaration, Entry, Modifier, pairing, rules};
use crate::catalog::syntax::expression::{self, ExpressionUse, RangeVariable};
use crate::pg::base::session::is_owner;
use crate::pg::schema::{lookup, names, relation};
use crate::pg::tree::inspect::View;
use crate::pg::tree::node::NodeKind;
use crate::pg::{self, Code, Error, Oid, Relation, RelationKind, Tree};

/// The longest name that always fits into the catalog's index.
const MAX_NAME: usize = 200;

/// Adds a key, and returns its name.
pub fn key(relation: Oid, columns: &[String], name: Option<String>) -> String {
    let relation = open_own(relation);
    let columns = resolve(&relation, columns, Some("columns"));
    add(Entry { columns, ..Entry::new(Declaration::Key, &[relation.oid]) }, name, None)
}

/// Adds a functional dependency, and returns its name.
pub fn dependency(
    relation: Oid,
    left: &[String],
    right: &[String],
    name: Option<String>,
    ignore_nulls: bool,
) -> String {
    let relation = open_own(relation);
    let (columns, dependents) = (resolve(&relation, left, None), resolve(&relation, right, Some("rhs")));
    let modifiers = BTreeSet::from_iter(ignore_nulls.then_some(Modifier::IgnoreNulls));
    add(
        Entry { columns, dependents, modifiers, ..Entry::new(Declaration::Dependency, &[relation.oid]) },
        name,
        None,
    )
}

/// Adds a denial, and returns its name.
pub fn denial(tables: &str, condition: &str, name: Option<String>, distinct_rows: bool) -> String {
    let variables = expression::variables(tables);
    let relations: Vec<Oid> = variables.iter().map(|variable| open_own(variable.relation).oid).collect();
    let mut entry = Entry::new(Declaration::Denial, &relations);
    refuse_mixed_persistence(&entry);
    entry.modifiers.extend((distinct_rows && relations.len() > 1).then_some(Modifier::DistinctRows));
    if !matches!(variables[..], [RangeVariable { alias: None, .. }]) {
        entry.aliases = variables.iter().map(RangeVariable::name).collect();
    }
    if let Some(alias) = repeated(&entry.aliases) {
        Error::new(Code::ERRCODE_DUPLICATE_ALIAS, format!("table name \"{alias}\" specified more than once"))
            .hint("Give each table an alias of its own, as in 'emp e, emp m'.")
            .raise();
    }
    let tree = expression::analyse(&variables, condition, ExpressionUse::Condition, &[]);
    let entry = with_tree(&entry, &tree, ExpressionUse::Condition);
    if !distinct_rows {
        pairing::warn(&variables, top(&tree));
    }
    add(entry, name, None)
}

pub(super) fn refuse_mixed_persistence(entry: &Entry) {
    if entry.oids().into_iter().any(|oid| Entry::new(entry.kind, &[oid]).session != entry.session) {
        let message = "a constraint on a temporary relation may involve only temporary relations";
        Error::new(Code::ERRCODE_INVALID_TABLE_DEFINITION, message).raise();
    }
}

/// The name of the one constraint that `typed` stands for, apart from quotes, spaces and letter case.
pub fn meant(typed: &str) -> Option<String> {
    let (catalog, name) = (Catalog::current(), unquoted(typed));
    let exact = [typed, &name].into_iter().find_map(|name| constraint(&catalog, name));
    let alike = catalog.constraints.iter().filter(|other| other.name.to_lowercase() == name.to_lowercase());
    match (exact, &alike.collect::<Vec<_>>()[..]) {
        (Some(entry), _) => Some(entry.name.clone()),
        (None, [only]) => Some(only.name.clone()),
        (None, _) => None,
    }
}

/// Removes a constraint, and says whether there was one. The owner of any relation that it binds may.
pub fn drop_constraint(name: &str) -> bool {
    let catalog = Catalog::current();
    let Some(entry) = constraint(&catalog, name) else { return false };
    let relations = entry.bound_oids();
    require_owner(relations.iter().copied().find(|&oid| is_owner(oid)).unwrap_or(relations[0]));
    let found = entry.delete(catalog.storage());
    rules::register::forget_losers(entry);
    found
}

pub fn refuse_unknown(name: &str) -> ! {
    Error::new(Code::ERRCODE_UNDEFINED_OBJECT, format!("constraint \"{name}\" does not exist"))
        .hint("The view cqa_constraints lists the names.")
        .raise()
}

/// Gives a constraint a modifier that leaves its meaning as it is, or takes that away.
pub fn set_modifier(name: &str, modifier: Modifier, is_set: bool) {
    assert!(!modifier.changes_meaning());
    let catalog = Catalog::current();
    let Some(stored) = constraint(&catalog, name) else { return };
    let mut changed = stored.clone();
    let differs =
        if is_set { changed.modifiers.insert(modifier) } else { changed.modifiers.remove(&modifier) };
    if differs && stored.delete(catalog.storage()) {
        changed.insert(catalog.storage());
    }
}

/// Excludes others who would change or drop a constraint, until the transaction ends.
pub fn lock_constraint(name: &str) {
    let catalog = Catalog::current();
    constraint(&catalog, name).inspect(|entry| _ = entry.lock(catalog.storage(), true));
}

/// Ranks a relation's rows by a `Declaration::Rank` or `Order`; without its text, removes the preference.
pub fn prefer(relation: Oid, kind: Declaration, text: Option<&str>) {
    let entry = Entry::new(kind, &[open_own(relation).oid]);
    let purpose = if kind == Declaration::Order { ExpressionUse::Order } else { ExpressionUse::Rank };
    let Some(text) = text else {
        entry.delete(Catalog::current().storage());
        return;
    };
    let tree = expression::analyse(&entry.variables(), text, purpose, &[]);
    replace(&with_tree(&Entry { expression: text.to_owned(), ..entry }, &tree, purpose));
}

pub fn prefer_majority(relation: Oid) {
    replace(&Entry::new(Declaration::Majority, &[open_own(relation).oid]));
}

pub(super) fn require_owner(relation: Oid) {
    if let Some(class) = lookup::relation_class(relation).filter(|_| !is_owner(relation)) {
        Error::denied(format!("must be owner of relation {}", class.name))
            .detail("Only a relation's owner may change its constraints, its preference and its rules.")
            .raise();
    }
}

/// Locks a relation that the caller may constrain.
pub(super) fn open_own(oid: Oid) -> Relation {
    relation::lock(oid);
    require_owner(oid);
    open_constrainable(oid)
}

/// Locks a relation that a constraint can name.
pub(super) fn open_constrainable(oid: Oid) -> Relation {
    let relation = Relation::open(oid);
    let name = &relation.name;
    if relation.kind == RelationKind::Other {
        Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, format!("\"{name}\" is not a table or a view"))
            .hint("Name a table, a partitioned table, a foreign table, a materialized view or a view.")
            .raise();
    }
    if lookup::is_built_in(oid) {
        Error::denied(format!("permission denied: \"{name}\" is a system catalog")).raise();
    }
    if relation.foreign_temporary {
        Error::unsupported("cannot access temporary tables of other sessions").raise();
    }
    relation
}

/// Stores an expression that was resolved as the user, and makes sure that it can be read back.
pub(super) fn with_tree(entry: &Entry, tree: &Tree, purpose: ExpressionUse) -> Entry {
    check(tree, purpose).unwrap_or_else(|error| error.raise());
    if matches!(purpose, ExpressionUse::Rank | ExpressionUse::Order)
        && !top(tree).contains(|part, _| matches!(part.kind(), NodeKind::Column(..)))
    {
        Error::new(Code::ERRCODE_WARNING, format!("the {} is the same for every row", purpose.noun()))
            .detail("It names no column, so it decides no conflict within the table.")
            .hint("Name a column, without single quotes around it.")
            .warning();
    }
    let entry = entry.with_expression(tree);
    let stored = entry.expression().map(|expression| expression.read());
    if stored.is_none_or(|stored| !has_same_code(&stored, tree)) {
        Error::unsupported(format!("the {} cannot be stored with its meaning", purpose.noun()))
            .detail(format!("Read back, {} calls other functions.", entry.expression))
            .hint("Write its operators with their schemas, as in OPERATOR(schema.=).")
            .raise();
    }
    entry
}

pub(super) fn has_same_code(one: &Tree, other: &Tree) -> bool {
    top(one).functions() == top(other).functions()
}

pub(super) fn constraint<'a>(catalog: &'a Catalog, name: &str) -> Option<&'a Entry> {
    catalog.entries.iter().find(|entry| !entry.kind.is_preference() && entry.name == name)
}

/// Whether two constraints differ at most in their names, their aliases and the order of their columns.
fn is_same_rule(one: &Entry, other: &Entry) -> bool {
    let same_set = |a: &[String], b: &[String]| BTreeSet::from_iter(a) == BTreeSet::from_iter(b);
    let pairs =
        |entry: &Entry| BTreeSet::from_iter(entry.columns.iter().cloned().zip(entry.dependents.clone()));
    let modifiers = |entry: &Entry| {
        let has_heirs =
            |oid| relation::kind(oid) != RelationKind::Partitioned && relation::descendants(oid).len() > 1;
        let matters =
            |modifier: &Modifier| *modifier != Modifier::Only || entry.oids().into_iter().any(has_heirs);
        Vec::from_iter(entry.modifiers.iter().copied().filter(|m| m.changes_meaning()).filter(matters))
    };
    let same_tree = || {
        let (one, other) = (one.expression()?, other.expression()?);
        pg::attempt(|| top(&one.read()).same_as(top(&other.read())))
    };
    (one.kind, &one.relations) == (other.kind, &other.relations)
        && modifiers(one) == modifiers(other)
        && (one.kind != Declaration::ForeignKey || pairs(one) == pairs(other))
        && same_set(&one.columns, &other.columns)
        && same_set(&one.dependents, &other.dependents)
        && match one.aliases == other.aliases {
            true => {
                (&one.expression, &one.schemas) == (&other.expression, &other.schemas)
                    && one
                        .callees
                        .as_ref()
                        .zip(other.callees.as_ref())
                        .is_none_or(|(one, other)| one == other)
            }
            false => same_tree() == Some(true),
        }
}

pub(super) fn check_name(name: Option<&str>) {
    if name.is_some_and(|name| !(1..=MAX_NAME).contains(&name.chars().count())) {
        Error::argument(format!("a constraint's name must have from 1 to {MAX_NAME} characters"))
            .hint("Pass NULL to have one made up.")
            .raise();
    }
}

/// Without a `name`, one is made up of these words and a label, or else of the columns and the kind.
pub(super) fn add(mut entry: Entry, name: Option<String>, parts: Option<(Vec<String>, &str)>) -> String {
    check_name(name.as_deref());
    let table = Catalog::current().storage();
    // Whoever adds the same constraint at the same time waits here, and then finds ours.
    table.lock_key(&entry.relations, true);
    let catalog = Catalog::current();
    entry.bound_oids().into_iter().for_each(|oid| refuse_constrained_view(&catalog, oid));
    let refuse_name = |name: &str| -> ! {
        Error::new(Code::ERRCODE_DUPLICATE_OBJECT, format!("constraint \"{name}\" already exists"))
            .detail("It has another definition.")
            .hint("Choose another name, or remove it with cqa_drop_constraint().")
            .raise()
    };
    let namesake = name.as_deref().and_then(|name| constraint(&catalog, name));
    if let Some(namesake) = namesake.filter(|namesake| !is_same_rule(namesake, &entry)) {
        refuse_name(&namesake.name);
    }
    if let Some(same) = namesake.or_else(|| catalog.entries.iter().find(|other| is_same_rule(other, &entry)))
    {
        let message = format!("constraint \"{}\" already exists, skipping", same.name);
        Error::new(Code::ERRCODE_DUPLICATE_OBJECT, message).notice();
        return same.name.clone();
    }
    let is_free = |entry: &Entry, wait| {
        constraint(&catalog, &entry.name).is_none()
            && entry.lock(table, wait)
            && constraint(&Catalog::current(), &entry.name).is_none()
    };
    if let Some(name) = name {
        entry.name = name;
        if !is_free(&entry, true) {
            refuse_name(&entry.name);
        }
    } else {
        let relation = Relation::open(entry.oids()[0]).name;
        let (words, label) = parts.unwrap_or((entry.columns.clone(), entry.kind.label()));
        for number in 0.. {
            let suffix = if number == 0 { String::new() } else { number.to_string() };
            entry.name = names::make_up(&relation, &words, &format!("{label}{suffix}"));
            if is_free(&entry, false) {
                break;
            }
        }
    }
    remove_orphans(&catalog);
    rules::register::forget_losers(&entry);
    entry.insert(table);
    entry.name
}

pub(super) fn replace(entry: &Entry) {
    let catalog = Catalog::current();
    remove_orphans(&catalog);
    entry.delete(catalog.storage());
    entry.insert(catalog.storage());
}

/// Clears away what temporary relations and partial restores have left, unless somebody else is.
fn remove_orphans(catalog: &Catalog) {
    let table = catalog.storage();
    let orphans: Vec<_> =
        catalog.idle.iter().filter(|entry| entry.is_orphan() && entry.lock(table, false)).collect();
    if !orphans.is_empty() {
        table.delete(|row| {
            let entry = Entry::read(row);
            orphans.iter().any(|orphan| orphan.is_same_row(&entry))
        });
    }
}

/// A view's rows are those of its tables, so a repair of both would have no one meaning.
fn refuse_constrained_view(catalog: &Catalog, view: Oid) {
    let (mut pending, mut seen) = (vec![view], vec![view]);
    while let Some(oid) = pending.pop() {
        let Some(definition) = View::get(oid) else { continue };
        for (table, only) in definition.tree.root().node().relations() {
            let read = if only { vec![table] } else { relation::descendants(table) };
            let family: Vec<Oid> = read.into_iter().flat_map(relation::ancestors).collect();
            let binds = |oid: &Oid| *oid != view && family.contains(oid);
            if catalog.constraints.iter().any(|constraint| constraint.bound_relations().iter().any(binds)) {
                let (view, table) = (Relation::open(view).name, Relation::open(table).name);
                Error::unsupported(format!(
                    "view \"{view}\" and a relation under it cannot both have constraints"
                ))
                .detail(format!("The view reads \"{table}\", which has constraints."))
                .hint("Keep the constraints either on the view or on its tables.")
                .raise();
            }
            if !seen.contains(&table) {
                seen.push(table);
                pending.push(table);
            }
        }
    }
}
