//! Keeping entries in step with DDL.
//!
//! Before a command that changes a name, the entries that mention the name are resolved to OIDs and
//! column numbers; after it, they are written out again. An entry that does not resolve is left
//! alone: it is an error for the queries that need it, not for the command.

use std::cell::RefCell;
use std::mem::ManuallyDrop;

use super::expression::top;
use super::register::has_same_code;
use super::syntax::callees;
use super::{Catalog, Declaration, Entry, Expression, Reference, rules};
use crate::catalog::syntax::expression;
use crate::pg::base::{cache, session};
use crate::pg::entry::ddl::{Change, Dropped, Event, Moment};
use crate::pg::schema::table::OwnTable;
use crate::pg::schema::{lookup, names, relation};
use crate::pg::{self, Code, Error, Oid, Relation, Tree, Type};

/// An entry, in a form that no rename changes.
struct Resolved {
    entry: Entry,
    /// By number, the columns of the relations that `Entry::columns` and `Entry::dependents` name.
    columns: [Vec<Option<String>>; 2],
    tree: Option<Tree>,
}

/// The commands that have begun and not ended, innermost last, and those that failed in between.
type Running = Vec<(usize, Vec<Resolved>)>;

thread_local! {
    /// Never dropped: when the backend exits, the trees' memory is already gone.
    static RUNNING: ManuallyDrop<RefCell<Running>> = const { ManuallyDrop::new(RefCell::new(Vec::new())) };
}

/// DDL nests only through event triggers, so any more commands than these have failed long ago.
const MOST_RUNNING: usize = 16;

/// Handles the firing of one of the extension's event triggers.
pub fn handle(event: &Event) {
    match (event.moment(), event.change()) {
        (Moment::Dropped, _) => remove_dropped(event),
        (_, Change::None) => {}
        (_, Change::MaterializedView(name)) => adopt_materialized_views(&name),
        // The server keeps its plans for the table's descendants, which a constraint may bind from now on.
        (_, Change::Parent) => cache::invalidate(),
        (Moment::Before, Change::Types(..)) => {}
        (Moment::After, Change::Types(table, columns)) => {
            cache::invalidate();
            retype(&table, &columns);
        }
        (Moment::Before, change) => {
            take_resolved(event);
            let resolved = resolve_affected(event, &change);
            RUNNING.with(|running| {
                let mut running = running.borrow_mut();
                if running.len() == MOST_RUNNING {
                    running.remove(0);
                }
                running.push((event.command(), resolved));
            });
        }
        (Moment::After, Change::Drop(_)) => take_resolved(event).iter().for_each(Resolved::keep_meaning),
        (Moment::After, _) => take_resolved(event).iter().for_each(Resolved::rewrite),
    }
}

fn take_resolved(event: &Event) -> Vec<Resolved> {
    RUNNING.with(|running| {
        let mut running = running.borrow_mut();
        let position = running.iter().position(|(command, _)| *command == event.command());
        position.map(|position| running.remove(position).1).unwrap_or_default()
    })
}

/// Whether the entry's expression may hold `name`, in any quoting. Only such entries are resolved,
/// which locks their relations.
fn mentions(entry: &Entry, name: &str) -> bool {
    let holds_it = |text: &String| name.split(['"', '\'', '\\']).all(|piece| text.contains(piece));
    !entry.expression.is_empty()
        && (std::iter::once(&entry.expression).chain(entry.callees.iter().flatten()).any(holds_it)
            || entry.schemas.iter().any(|schema| schema == name))
}

fn resolve_affected(event: &Event, change: &Change) -> Vec<Resolved> {
    let renamed = event.lock_renamed_relations();
    let is_affected = |entry: &Entry| match change {
        Change::Column(name) => {
            let is_own =
                renamed.as_ref().is_none_or(|renamed| entry.oids().iter().any(|oid| renamed.contains(oid)));
            // A table's row type may be that of another's column, whose fields print as `(column).field`.
            let selects_field = entry.expression.contains(").") || entry.expression.contains("].");
            (is_own && (entry.columns.contains(name) || entry.dependents.contains(name)))
                || ((is_own || selects_field) && mentions(entry, name))
        }
        Change::Name(name) | Change::Label(name) => mentions(entry, name),
        // The operator of `IS DISTINCT FROM` and its kin is not in the text.
        Change::Drop(names) => !entry.schemas.is_empty() || names.iter().any(|name| mentions(entry, name)),
        _ => !entry.expression.is_empty(),
    };
    Catalog::current().in_force().filter(|entry| is_affected(entry)).filter_map(Resolved::new).collect()
}

/// The relations of an entry's `columns` and of its `dependents`, which differ for a foreign key.
fn ends(entry: &Entry) -> [Option<&Reference>; 2] {
    let last =
        if entry.kind == Declaration::Reference { entry.relations.get(1) } else { entry.relations.last() };
    [entry.relations.first(), last]
}

fn column_names(entry: &Entry) -> Option<[Vec<Option<String>>; 2]> {
    let [first, last] = ends(entry).map(|reference| {
        let attributes = Relation::try_open(reference?.oid()?)?.attributes;
        Some(attributes.into_iter().map(|attribute| attribute.map(|column| column.name)).collect())
    });
    Some([first?, last?])
}

/// The entry as it is stored now.
fn latest(entry: &Entry) -> Option<Entry> {
    Catalog::current().in_force().find(|other| other.is_same_row(entry)).cloned()
}

impl Resolved {
    fn new(entry: &Entry) -> Option<Self> {
        // Taking the locks may wait for a command that rewrites this entry.
        entry.oids().into_iter().for_each(relation::lock);
        let entry = latest(entry)?;
        let tree = match entry.expression() {
            Some(expression) => Some(pg::attempt(|| expression.read())?),
            None => None,
        };
        Some(Self { columns: column_names(&entry)?, entry, tree })
    }

    fn renamed(&self) -> Option<Entry> {
        let now = column_names(&self.entry)?;
        let follow = |end: usize, name: &String| {
            let number = self.columns[end].iter().position(|column| column.as_ref() == Some(name));
            number.and_then(|number| now[end].get(number)?.clone()).unwrap_or_else(|| name.clone())
        };
        let (columns, dependents) = (
            self.entry.columns.iter().map(|name| follow(0, name)).collect(),
            self.entry.dependents.iter().map(|name| follow(1, name)).collect(),
        );
        let entry = Entry { columns, dependents, ..self.entry.clone() };
        match &self.tree {
            Some(tree) => pg::attempt(|| entry.with_expression(tree)),
            None => Some(entry),
        }
    }

    fn rewrite(&self) {
        if self.renamed().is_none_or(|renamed| renamed == self.entry) {
            return;
        }
        let table = Catalog::current().storage();
        self.entry.lock(table, true);
        // While we waited, another connection may have renamed something else in the entry, which
        // our own text will now show too; or it may have replaced the entry, which then stays.
        let (Some(stored), Some(renamed)) = (latest(&self.entry), self.renamed()) else { return };
        let is_replaced = || {
            let readable = |expression: Expression| pg::attempt(|| expression.read()).is_some();
            stored != self.entry && stored.expression().is_none_or(readable)
        };
        if !is_replaced() {
            stored.delete(table);
            renamed.insert(table);
        }
    }

    /// A function may go, which leaves the entry as an error; but another of its name must not
    /// silently take its place.
    fn keep_meaning(&self) {
        let (Some(before), Some(expression)) = (&self.tree, latest(&self.entry).and_then(|e| e.expression()))
        else {
            return;
        };
        if pg::attempt(|| has_same_code(before, &expression.read())) == Some(false) {
            let message = format!("cannot drop a function or operator that {} uses", self.entry.title());
            Error::new(Code::ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST, message)
                .detail("Another of the same name would take its place.")
                .hint("Remove the constraint, the preference or the rule first.")
                .raise();
        }
    }
}

/// A column's new type may have operators of its own, as `citext` has, in a schema that the stored
/// expression would not look in. And it may call other overloads.
fn retype(table: &str, columns: &[String]) {
    let is_altered = |&oid: &Oid| {
        let family = relation::ancestors(oid).into_iter().filter_map(lookup::relation_class);
        family.into_iter().any(|class| class.name == table)
    };
    let catalog = Catalog::current();
    for entry in catalog.in_force().filter(|entry| columns.iter().any(|name| mentions(entry, name))) {
        let mut wider = entry.clone();
        for relation in entry.oids().into_iter().filter(is_altered).map(Relation::open) {
            let types = columns.iter().filter_map(|name| relation.column(name)).map(|column| column.ty);
            wider.schemas.extend(types.filter_map(Type::operator_schema));
        }
        let Some(tree) = wider.expression().and_then(|expression| pg::attempt(|| expression.read())) else {
            continue;
        };
        let callees = entry.callees.as_ref().map(|_| callees::signatures(top(&tree)));
        if wider != *entry {
            Resolved { entry: entry.clone(), columns: Default::default(), tree: Some(tree) }.rewrite();
        } else if callees != entry.callees && entry.delete(catalog.storage()) {
            Entry { callees, ..wider }.insert(catalog.storage());
        }
    }
}

fn uses_column(entry: &Entry, relation: Oid, column: &String) -> bool {
    if !entry.oids().contains(&relation) {
        return false;
    }
    let variables = entry.variables();
    let is_it = |reference: &Vec<String>| match &reference[..] {
        [name] => name == column,
        [alias, name] => {
            name == column && variables.iter().any(|v| v.relation == relation && v.name() == *alias)
        }
        _ => false,
    };
    let read =
        |stored: Expression| pg::attempt(|| expression::column_references(stored.text(), stored.purpose));
    let references = || entry.expression().and_then(read).unwrap_or_default();
    // Only the analyser can tell whose column a name in a subquery was.
    let is_in_expression = || match entry.expression().filter(|_| entry.kind.is_rule()) {
        Some(stored) => entry.is_in_force() && pg::attempt(|| stored.read()).is_none(),
        None => references().iter().any(is_it),
    };
    let [first, last] = ends(entry);
    (first == Some(&Reference::Oid(relation)) && entry.columns.contains(column))
        || (last == Some(&Reference::Oid(relation)) && entry.dependents.contains(column))
        || (mentions(entry, column) && is_in_expression())
}

fn remove_dropped(event: &Event) {
    let catalog = Catalog::current();
    if catalog.in_force().next().is_none() && catalog.idle.is_empty() {
        return;
    }
    let dropped = event.dropped();
    for entry in catalog.in_force().chain(&catalog.idle) {
        let relations = entry.oids();
        let is_hit = |Dropped { relation, column, .. }: &&Dropped| {
            relations.contains(relation)
                && column.as_ref().is_none_or(|name| uses_column(entry, *relation, name))
        };
        let Some(gone) = dropped.iter().find(is_hit) else { continue };
        if !entry.delete(catalog.storage()) {
            continue;
        }
        let own = relations.first().and_then(|&oid| lookup::relation_class(oid));
        let mut what = entry.title_on(own.as_ref().map_or(&gone.name, |class| &class.name));
        if !entry.kind.is_preference() && !entry.kind.is_rule() {
            rules::register::forget_losers(entry);
            what += &format!(" on \"{}\"", gone.name);
        }
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, format!("cqa_ext drops {what} too")).notice();
    }
}

/// Records the functions of the expressions that came without them: from version 0.1.0, or from its dumps.
pub fn record_callees() {
    OwnTable::publish();
    let catalog = Catalog::current();
    if catalog.table.is_some_and(|table| Relation::open(table.0).column("callees").is_some()) {
        let lacks_them = |entry: &&Entry| entry.callees.is_none() && !entry.expression.is_empty();
        catalog
            .entries
            .iter()
            .filter(lacks_them)
            .filter_map(Resolved::new)
            .for_each(|resolved| resolved.rewrite());
    }
}

/// Makes the restore of an entry and the making of its relation take turns, so that the second sees the
/// first. Only a role that could restore entries gets the lock, and the table.
fn take_turn(relation: &str) -> Option<OwnTable> {
    let table = Catalog::current().table.filter(|table| session::is_owner(table.0))?;
    table.lock_key(("restored", relation), true);
    Some(table)
}

/// Reads a reference that is being restored.
pub fn restored(name: &str) -> Reference {
    if names::resolve(name).is_none()
        && let Some([_, relation]) = names::split(name, b'.').as_deref()
    {
        take_turn(relation);
        if names::resolve(name).is_none() {
            let message =
                format!("relation {name} does not exist, so its constraint or preference is not restored");
            Error::new(Code::ERRCODE_UNDEFINED_TABLE, message)
                .hint("Unless the relation is a materialized view that comes later in this dump, register it again.")
                .warning();
        }
    }
    Reference::parse(name)
}

/// `pg_dump` puts a materialized view that needs a primary key after all data. So it comes after its
/// entries, or in a parallel restore, at the same time.
fn adopt_materialized_views(name: &str) {
    let Some(table) = take_turn(name) else { return };
    let catalog = Catalog::current();
    let adopt = |reference: &Reference| {
        let found = match reference {
            Reference::Missing(name) => names::resolve(name),
            Reference::Oid(_) => None,
        };
        let is_materialized =
            |&oid: &Oid| lookup::relation_class(oid).is_some_and(|class| class.materialized);
        found.filter(is_materialized).map_or_else(|| reference.clone(), Reference::Oid)
    };
    let is_waiting = |entry: &&Entry| entry.relations.iter().map(adopt).ne(entry.relations.iter().cloned());
    for waiting in catalog.idle.iter().filter(is_waiting) {
        // A parallel restore may make two views of one denial at once.
        waiting.lock(table, true);
        let stored = Catalog::current();
        for entry in stored.idle.iter().filter(is_waiting).filter(|entry| entry.name == waiting.name) {
            if entry.delete(table) {
                Entry { relations: entry.relations.iter().map(adopt).collect(), ..entry.clone() }
                    .insert(table);
            }
        }
    }
}
