//! Keeping the triggers, the indexes and the seal in step with DDL.

use std::rc::Rc;

use super::indexes::{self, Purpose};
use super::store::{Shelf, Store};
use super::{Watched, is_watched, seal, tables, triggers, watched};
use crate::catalog::{Catalog, Constraint, Modifier};
use crate::pg::entry::ddl::Event;
use crate::pg::heap::triggers::has_joined_just_now;
use crate::pg::schema::relation;
use crate::pg::{self, Oid, RelationKind};
use crate::query::rule::ConstraintForm;

/// Removes all that the constraint with this name and first relation has had for being watched, but for its index.
pub fn forget(name: &str, relation: Oid) {
    // A temporary table's constraint may have the name of another connection's.
    let catalog = Catalog::current();
    let namesake =
        catalog.constraints.iter().find(|other| other.name == name && other.relations[0] != relation);
    triggers::remove(name, &namesake.map(|other| tables::members(other)).unwrap_or_default());
    forget_conflicts(name, relation);
}

pub fn forget_conflicts(name: &str, relation: Oid) {
    for shelf in [Shelf::Seals, Shelf::Suspects] {
        Store::open(shelf).clear(watched::id(name, relation));
    }
}

/// Runs `body`, which may drop constraints, and tidies up after those that were watched.
pub fn tidying<T>(body: impl FnOnce() -> T) -> T {
    let before = Catalog::current().watched();
    let result = body();
    if !before.is_empty() {
        let now = Catalog::current().watched();
        before.iter().filter(|old| !now.contains(old)).for_each(|(name, relation)| forget(name, *relation));
    }
    result
}

/// After a command that has made or altered tables or their triggers.
pub fn after_command(event: &Event) {
    let catalog = Catalog::current();
    if !catalog.constraints.iter().any(|constraint| is_watched(constraint)) {
        return;
    }
    let touched = event.tables();
    let above: Vec<Oid> = touched.iter().copied().flat_map(relation::ancestors).collect();
    for constraint in catalog.constraints.iter().filter(|constraint| is_watched(constraint)) {
        let is_near = constraint.relations.iter().any(|root| above.contains(root));
        if event.takes_a_child_away()
            && constraint.relations.iter().any(|&root| relation::may_have_children(root))
        {
            triggers::remove_strays(constraint);
        }
        if is_near && event.adds_a_child() {
            adopt(constraint, &touched);
        }
        if is_near && seal::Seal::latest(constraint).is_some() {
            follow_seal(event, constraint, &touched);
        }
    }
}

/// Gives new partitions and heirs what they do not get from their parents. One that cannot be watched is refused.
fn adopt(constraint: &Rc<Constraint>, touched: &[Oid]) {
    let watched = Watched::new(constraint).unwrap_or_else(|error| error.raise());
    let below: Vec<Oid> = touched.iter().copied().flat_map(relation::descendants).collect();
    let mut members = tables::members(constraint);
    members.retain(|(table, _)| below.contains(table));
    triggers::add_missing(constraint, &members);
    let purpose = if constraint.has(Modifier::Tracked) { Purpose::Tracking } else { Purpose::Enforcing };
    let is_new = |table: Oid| below.contains(&table) && has_joined_just_now(table);
    indexes::build_missing(constraint, watched, purpose, |missing| missing.only(is_new));
}

/// This locks only the tables that the command has named, and those below them.
fn follow_seal(event: &Event, constraint: &Constraint, touched: &[Oid]) {
    let Some(form) = pg::attempt(|| ConstraintForm::of(constraint, false)) else {
        return seal::remove(constraint);
    };
    let below = touched.iter().copied().flat_map(relation::descendants);
    let stored = below.filter(|&table| relation::kind(table) == RelationKind::Stored);
    let members = stored.map(|table| (table, tables::aliases_of(constraint, table)));
    seal::after_ddl(
        event,
        constraint,
        &form,
        &Vec::from_iter(members.filter(|(_, aliases)| aliases.count() > 0)),
    );
}
