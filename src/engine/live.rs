//! `cqa_enforce`, `cqa_track` and `cqa_status`.

use std::rc::Rc;

use crate::catalog::{Catalog, Constraint, Declaration, Modifier, register};
use crate::conflicts::ConflictDetector;
use crate::live::indexes::{self, Purpose};
use crate::live::seal::{self, Seal};
use crate::live::store::{Shelf, Store};
use crate::live::{self, Watched, ddl, suspects, tables, triggers};
use crate::pg::base::session;
use crate::pg::heap::triggers::{Enabled, has_joined_just_now, require_unused, wait_for_writers};
use crate::pg::run::write::{has_transaction_snapshot, with_latest_snapshot, with_transaction_snapshot};
use crate::pg::schema::lookup;
use crate::pg::{self, Code, Error, Oid};
use crate::repair::RowId;
use crate::scope::Scope;
use crate::settings;

pub fn enforce(name: &str) {
    let constraint = own_constraint(name);
    if constraint.kind == Declaration::ForeignKey {
        Error::unsupported(format!("foreign key \"{}\" cannot be enforced by cqa_ext", constraint.name))
            .hint("PostgreSQL does that itself: use ALTER TABLE ... ADD FOREIGN KEY ... NOT VALID.")
            .raise();
    }
    let purpose = if constraint.has(Modifier::Tracked) { Purpose::Tracking } else { Purpose::Enforcing };
    let (watched, is_quiet) = start_watching(&constraint, purpose);
    register::set_modifier(&constraint.name, Modifier::Enforced, true);
    if is_quiet && sealed(&watched).is_none() {
        Seal::of(&watched).inspect(|seal| seal.store(&constraint));
    }
}

pub fn track(name: &str) {
    let constraint = own_constraint(name);
    if let Some(hidden) = constraint
        .relations
        .iter()
        .map(|&oid| pg::Relation::open(oid))
        .find(|table| table.is_filtered_for(session::user()))
    {
        Error::denied(format!(
            "row-level security hides rows of \"{}\" from the scan for conflicts",
            hidden.name
        ))
        .hint("Call cqa_track() as a role with BYPASSRLS, or between NO FORCE and FORCE ROW LEVEL SECURITY.")
        .raise();
    }
    let (watched, is_quiet) = start_watching(&constraint, Purpose::Tracking);
    let Some(mut seal) = Seal::of(&watched) else {
        Error::unsupported(format!("constraint \"{}\" cannot be tracked", constraint.name))
            .detail("Rows of an unlogged parent, or of a temporary heir, go without a trigger being fired.")
            .raise()
    };
    // An open writer may have looked for its row's conflicts before unseen rows came.
    if !is_quiet && sealed(&watched).is_none() {
        wait_for_writers(&Vec::from_iter(watched.tables.leaves.iter().map(|leaf| leaf.relation.oid)));
    }
    seal.scanned_rows = Some(with_latest_snapshot(|| scan(&watched)));
    if has_transaction_snapshot() {
        with_transaction_snapshot(|| scan(&watched));
    }
    seal.store(&constraint);
    register::set_modifier(&constraint.name, Modifier::Tracked, true);
    Store::open(Shelf::Seals).clear_orphans(seal::RELATION);
    Store::open(Shelf::Suspects).clear_orphans(suspects::RELATION);
}

/// Takes `Modifier::Enforced` or `Tracked` away.
pub fn switch_off(name: &str, modifier: Modifier) {
    let constraint = own_constraint(name);
    let other = if modifier == Modifier::Enforced { Modifier::Tracked } else { Modifier::Enforced };
    register::set_modifier(&constraint.name, modifier, false);
    if !constraint.has(other) {
        ddl::forget(&constraint.name, constraint.relations[0]);
    } else if constraint.has(modifier) && modifier == Modifier::Tracked {
        ddl::forget_conflicts(&constraint.name, constraint.relations[0]);
    }
}

/// Locks a constraint on the caller's tables, and returns it as it is then.
fn own_constraint(typed: &str) -> Rc<Constraint> {
    let find = |name: &str| {
        let constraint =
            Catalog::current().constraints.iter().find(|constraint| constraint.name == name).cloned();
        constraint.unwrap_or_else(|| register::refuse_unknown(typed))
    };
    let name = register::meant(typed).unwrap_or_else(|| typed.to_owned());
    require_owner(find(&name).relations.iter().copied());
    register::lock_constraint(&name);
    let constraint = find(&name);
    require_owner(constraint.relations.iter().copied());
    constraint
}

fn require_owner(tables: impl IntoIterator<Item = Oid>) {
    let foreign = tables.into_iter().find(|&table| !session::is_owner(table));
    if let Some(class) = foreign.and_then(lookup::relation_class) {
        Error::denied(format!("must be owner of relation {}", class.name))
            .detail("Enforcing and tracking a constraint take the owner of each of its tables.")
            .raise();
    }
}

/// Gives a constraint its indexes and its triggers. Also says whether that has kept writers out, which is not needed if
/// all were there and at work.
fn start_watching(constraint: &Rc<Constraint>, purpose: Purpose) -> (Watched, bool) {
    let open = || Watched::new(constraint).unwrap_or_else(|error| error.raise());
    let watched = open();
    require_owner(tables::members(constraint).into_iter().map(|(table, _)| table));
    let is_at_work =
        live::is_watched(constraint) && triggers::are_all(constraint, |enabled| enabled == Enabled::Always);
    // Other writers cannot see into a table that has joined in this transaction.
    let has_newcomer = watched.tables.leaves.iter().any(|leaf| has_joined_just_now(leaf.relation.oid));
    let is_redefined = live::is_watched(constraint) && seal::may_be_redefined(&watched);
    if is_at_work && !has_newcomer && !is_redefined && indexes::missing(&watched, purpose).is_empty() {
        return (watched, false);
    }
    watched.keep_writers_out();
    watched.tables.leaves.iter().for_each(|leaf| require_unused(leaf.relation.oid));
    if indexes::has_unindexable_search(&watched) {
        Error::new(
            Code::ERRCODE_WARNING,
            format!("no index can find the conflicts of constraint \"{}\"", constraint.name),
        )
        .detail("Each write of its columns will read a whole table.")
        .hint("An index serves a condition that compares an expression of one row with one of another.")
        .warning();
    }
    if is_redefined {
        indexes::rebuild(&open());
    }
    indexes::build_missing(constraint, open(), purpose, Some);
    triggers::add_missing(constraint, &tables::members(constraint));
    triggers::enable(constraint);
    (open(), true)
}

/// The constraint's seal, if it still holds.
fn sealed(watched: &Watched) -> Option<Seal> {
    let now = Seal::of(watched)?;
    Seal::latest(&watched.constraint).filter(|seal| seal.vouches_for(&now, &watched.constraint))
}

/// Gives each conflict in the active snapshot its suspects, and returns the number of their rows.
fn scan(watched: &Watched) -> usize {
    let _budget = settings::budget();
    // Rows that are read from a copy would not have their own addresses.
    let survey = || Scope::of_survey(vec![watched.constraint.clone()], None);
    let scope = session::with_settings(&[(c"cqa.debug_paths", "")], survey);
    let mut detector = ConflictDetector::new(Rc::new(scope));
    detector.scan_all();
    let places = (0..detector.rows() as u32).map(|row| detector.place_of(RowId(row)));
    suspects::add_scanned(watched, places.map(|place| (detector.scope.table_of(place), place.position())));
    detector.rows()
}

/// A row of `cqa_status`.
pub struct Status {
    pub name: String,
    pub is_enforced: bool,
    pub tracking: &'static str,
    pub missing_index: Option<String>,
}

/// One for each constraint that `cqa_constraints` shows.
pub fn status() -> Vec<Status> {
    let catalog = Catalog::current();
    let is_visible = |constraint: &&Rc<Constraint>| {
        constraint.relations.iter().all(|&oid| session::is_owner(oid) || session::may_read_some(oid))
    };
    let status = |constraint: &Rc<Constraint>| {
        // One that no longer fits its tables must not hide the others.
        let watched = pg::attempt(|| Watched::new(constraint).ok()).flatten();
        let is_tracked = constraint.has(Modifier::Tracked);
        let purpose = if is_tracked { Purpose::Tracking } else { Purpose::Enforcing };
        let missing_index = |watched: &Watched| {
            pg::attempt(|| Some(indexes::missing(watched, purpose).first()?.concurrent_statement(watched)))?
        };
        Status {
            name: constraint.name.clone(),
            is_enforced: live::is_enforced(constraint)
                && triggers::are_all(constraint, |enabled| enabled != Enabled::Otherwise),
            tracking: match is_tracked {
                false => "off",
                true if watched.as_ref().is_some_and(seal::holds_in_snapshot) => "on",
                true => "stale",
            },
            missing_index: watched.as_ref().and_then(missing_index),
        }
    };
    catalog.constraints.iter().filter(is_visible).map(status).collect()
}
