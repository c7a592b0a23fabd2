//! What the trigger does with each written row.

use std::rc::Rc;

use super::enforce::{self, Verdict, Write};
use super::forms::Form;
use super::search::Walk;
use super::watched::Watched;
use super::{exemption, journal, refusal, seal, suspects};
use crate::catalog::Modifier;
use crate::pg::base::session;
use crate::pg::heap::Sight;
use crate::pg::heap::firing::{Fate, Firing, Operation};
use crate::pg::schema::relation;
use crate::pg::schema::table::catch_up;
use crate::pg::{Oid, RelationKind};

pub fn after_write(firing: &Firing) {
    // A partition that was attached before this write may have had a write of its own since.
    catch_up();
    let Some(watched) = Watched::of_trigger(firing) else { return };
    let Some(leaf) = watched.tables.leaf(firing.table()) else { return };
    match firing.operation() {
        Operation::Truncate => return seal::after_truncate(&watched),
        Operation::Insert if is_being_restored(&watched, firing.table()) => return,
        Operation::Update if firing.keeps(&leaf.columns) => {
            return journal::carry_over(watched.id, || firing.tids().map(|tid| (firing.table(), tid)));
        }
        Operation::Delete
            if !matches!(watched.form, Form::References(_)) && firing.moving_command().is_none() =>
        {
            return;
        }
        _ => journal::begin_check(),
    }
    if let Some(watched) = with_locks(watched, firing) {
        check(&watched, firing);
    }
}

/// A parallel restore may make a partitioned table's trigger before it loads the partitions, whose rows are old ones.
/// No dump has a seal, so tracking loses nothing. An owner could disable the trigger anyway.
fn is_being_restored(watched: &Watched, table: Oid) -> bool {
    let is_partitioned = |above: Oid| relation::kind(above) == RelationKind::Partitioned;
    session::is_set_up_for_a_restore()
        && session::is_owner(table)
        && relation::ancestors(table).into_iter().any(is_partitioned)
        && seal::Seal::latest(&watched.constraint).is_none()
}

/// The constraint as it is once the other tables that a check reads are locked.
fn with_locks(watched: Rc<Watched>, firing: &Firing) -> Option<Rc<Watched>> {
    let watched = if watched.guard_newcomer(firing.table()) { Watched::of_trigger(firing)? } else { watched };
    let is_current = watched.tables.leaves.len() == 1 || watched.stays_in_place() || watched.lock();
    if is_current { Some(watched) } else { Watched::of_trigger(firing) }
}

fn check(watched: &Watched, firing: &Firing) {
    let Some(leaf) = watched.tables.leaf(firing.table()) else { return };
    let old = (firing.operation() != Operation::Insert).then(|| firing.old_row(&leaf.columns));
    let fate =
        if firing.operation() == Operation::Delete { Fate::Deleted } else { firing.new_row(&leaf.columns) };
    let (new, moved_by) = match fate {
        Fate::Stored(row) => (Some(row), None),
        Fate::Moved(row, command) => (Some(row), Some(command)),
        Fate::Deleted => (None, None),
    };
    if let Form::References(references) = &watched.form {
        return watched
            .evaluate(|| suspects::note_reference(watched, references, old.as_ref(), new.as_ref()));
    }
    let Some(new) = new else {
        if let (Operation::Delete, Some(old)) = (firing.operation(), old)
            && let Some(command) = firing.moving_command()
        {
            journal::begin_move(watched.id, old, command);
        }
        return;
    };
    let old = old.or_else(|| journal::end_move(watched.id, &new));
    let is_enforced = watched.constraint.has(Modifier::Enforced) && !exemption::applies_to(new.table);
    let write = Write { old, new, moved_by };
    let verdict = refusal::discreetly(watched, || watched.evaluate(|| decide(watched, &write, is_enforced)));
    if let Verdict::Violation(rows) = verdict {
        refusal::error(watched, &rows).raise();
    }
}

/// Notes the row as a suspect if it may be in a conflict. An enforced constraint does so too, so that tracking can
/// start while writers go on.
fn decide(watched: &Watched, write: &Write, is_enforced: bool) -> Verdict {
    let walk = Walk::new(&watched.tables, Sight::SinceTransaction);
    let new = &write.new;
    let is_as_before = write.old.as_ref().is_some_and(|old| {
        let is_alike = match &watched.form {
            Form::Groups(groups) => groups.are_alike.finds_any(&walk, &[old, new]),
            _ => false,
        };
        let is_as_before =
            (is_alike || old.has_values_of(new)) && watched.aliases_of(old) == watched.aliases_of(new);
        if is_as_before {
            journal::carry_over(watched.id, || [old.address(), new.address()]);
        }
        is_as_before
    });
    if is_as_before {
        return Verdict::Tolerated;
    }
    let verdict = if is_enforced { enforce::check(watched, write) } else { Verdict::Tolerated };
    if matches!(verdict, Verdict::Tolerated)
        && watched.needs_suspects()
        && watched.is_in_violation(&walk, new)
    {
        suspects::note(watched, new, watched.aliases_of(new));
    }
    verdict
}
