//! Rules, which say how to clean: what a winner takes from its losers, what becomes of a loser that stays, and
//! which columns refer to a table without a foreign key.
//!
//! They are entries as constraints are. After its own table, and a reference's parent, an entry lists the
//! relations that its subqueries read. So it follows their names, and goes when one of them does.
//!
//! All SQL here is for `pg::tree::generated`, and is to run as the owner of the rule's table.

mod fragment;
pub mod register;

use fragment::Writer;
pub use fragment::{Aggregate, Fragment, condition, weight};

use super::expression::top;
use super::{Catalog, Declaration, Entry, Modifier};
use crate::catalog::syntax::assignments;
use crate::pg::{Column, Error, Oid, Relation};

/// One item of a `SET` list.
#[derive(Clone)]
pub struct Assignment {
    /// The column's present name.
    pub column: String,
    /// All of its new value, in its type.
    pub value: Fragment,
}

/// What the winner of a merge is given.
#[derive(Clone)]
pub struct Winners {
    /// Over the winner's own row `t`, and a row `a` with the columns `aggregate1`, `aggregate2`, ….
    pub assignments: Vec<Assignment>,
    /// The calls that make those columns, in order.
    pub aggregates: Vec<Aggregate>,
}

/// What a constraint's losers are given, instead of being deleted.
#[derive(Clone)]
pub struct Losers {
    /// The table that the constraint binds.
    pub relation: Oid,
    /// Over the loser's row `t` and the winner's row `kept`.
    pub assignments: Vec<Assignment>,
    pub move_children: bool,
}

/// A foreign key for cleaning only.
#[derive(Clone)]
pub struct Reference {
    pub name: String,
    pub child: Oid,
    pub parent: Oid,
    pub columns: Vec<String>,
    pub parent_columns: Vec<String>,
    /// How each of `columns` holds the parent's value. At most one is an array.
    pub forms: Vec<Form>,
    /// Which rows refer, over the child's row `c`.
    pub condition: Option<Fragment>,
}

/// How a column holds the key of a parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Form {
    /// Whether it holds an array of keys.
    pub is_array: bool,
    /// Whether a key is held as its text. Otherwise it compares as under a foreign key.
    pub is_text: bool,
}

impl Form {
    fn of(column: &Column, key: &Column) -> Result<Self, Error> {
        let holds = |ty, is_array| match (Column { ty, ..column.clone() }).compared_with_key(key) {
            Ok(_) => Ok(Self { is_array, is_text: false }),
            Err(_) if ty.is_string() => Ok(Self { is_array, is_text: true }),
            Err(error) => Err(error),
        };
        let as_array = |error| column.ty.element().and_then(|ty| holds(ty, true).ok()).ok_or(error);
        holds(column.ty, false).or_else(as_array)
    }
}

/// The rule for the winners of exactly this table. Like the others here, it raises an error if it no longer fits.
pub fn winners(relation: Oid) -> Option<Winners> {
    let catalog = Catalog::current();
    let is_it = |entry: &&Entry| entry.kind == Declaration::Winners && entry.oids()[0] == relation;
    catalog.rules.iter().find(is_it).map(Winners::of)
}

/// The rule for the losers of the constraint with this name.
pub fn losers(constraint: &str) -> Option<Losers> {
    named(&Catalog::current(), Declaration::Losers, constraint).map(Losers::of)
}

/// Whether there is one.
pub fn has_losers(constraint: &str) -> bool {
    named(&Catalog::current(), Declaration::Losers, constraint).is_some()
}

/// The references to exactly this table, by name.
pub fn references(parent: Oid) -> Vec<Reference> {
    let catalog = Catalog::current();
    let is_one = |entry: &&Entry| entry.kind == Declaration::Reference && entry.oids()[1] == parent;
    catalog.rules.iter().filter(is_one).map(Reference::of).collect()
}

fn named<'a>(catalog: &'a Catalog, kind: Declaration, name: &str) -> Option<&'a Entry> {
    catalog.rules.iter().find(|entry| entry.kind == kind && entry.name == name)
}

/// An entry's list over these aliases, and the aggregate calls that were taken out of it.
fn assignments(entry: &Entry, aliases: &[&str]) -> (Vec<Assignment>, Vec<Aggregate>) {
    let tree = entry.expression().expect("the rule has a list").analyse();
    let relation = Relation::open(entry.oids()[0]);
    let mut writer = Writer::new(&tree, &relation);
    let assignment = |(column, value)| Assignment { column, value: writer.write(value, aliases) };
    let assignments = assignments::values(&tree, &relation).into_iter().map(assignment).collect();
    (assignments, writer.aggregates)
}

impl Winners {
    fn of(entry: &Entry) -> Self {
        let (assignments, aggregates) = assignments(entry, &["t"]);
        Self { assignments, aggregates }
    }
}

impl Losers {
    fn of(entry: &Entry) -> Self {
        Self {
            relation: entry.oids()[0],
            assignments: assignments(entry, &["t", "kept"]).0,
            move_children: entry.modifiers.contains(&Modifier::MoveChildren),
        }
    }
}

impl Reference {
    fn of(entry: &Entry) -> Self {
        let child = Relation::open(entry.oids()[0]);
        let parent = Relation::open(entry.oids()[1]);
        let form = |(column, key): (&String, &String)| {
            Form::of(child.require_column(column).1, parent.require_column(key).1)
                .unwrap_or_else(|error| error.within(&format!("{} does not fit", entry.title())).raise())
        };
        let tree = entry.expression().map(|condition| condition.analyse());
        Self {
            name: entry.name.clone(),
            child: child.oid,
            parent: parent.oid,
            columns: entry.columns.clone(),
            parent_columns: entry.dependents.clone(),
            forms: entry.columns.iter().zip(&entry.dependents).map(form).collect(),
            condition: tree.as_ref().map(|tree| Writer::new(tree, &child).write(top(tree), &["c"])),
        }
    }
}
