//! The triggers of a watched constraint: one on each table, which serves both enforcing and tracking.
//!
//! None names a column, in `UPDATE OF` or in `WHEN`. That would miss what a `BEFORE` trigger changes, and would keep the
//! column from being dropped or given another type.

use super::suspects::PARENT;
use super::tables::{self, Aliases};
use super::watched::digest;
use crate::catalog::{Constraint, Declaration};
use crate::pg::base::text;
use crate::pg::heap::firing::Operation::{self, Delete, Insert, Truncate, Update};
use crate::pg::heap::triggers::{Enabled, TableTrigger};
use crate::pg::run::command;
use crate::pg::schema::{lookup, names, relation};
use crate::pg::{Oid, Relation, RelationKind};

fn function() -> Oid {
    lookup::own_function("_cqa_watch", 0)
}

/// The constraint's triggers on one table, or else on any.
fn existing(name: &str, table: Option<Oid>) -> Vec<TableTrigger> {
    let mut triggers = TableTrigger::calling(function(), table);
    triggers.retain(|trigger| trigger.argument == name);
    triggers
}

/// What the triggers of a table that serves these aliases must follow. Each list takes a trigger of its own.
fn needs(constraint: &Constraint, table: Oid, aliases: Aliases) -> Vec<&'static [Operation]> {
    // A row that moves between partitions is deleted from one and inserted in the other.
    let has_moves =
        constraint.relations.iter().any(|&root| relation::kind(root) == RelationKind::Partitioned);
    let is_foreign_key = constraint.kind == Declaration::ForeignKey;
    let mut needs: Vec<&[Operation]> = vec![if has_moves || is_foreign_key && aliases.has(PARENT) {
        &[Insert, Update, Delete]
    } else {
        &[Insert, Update]
    }];
    if is_foreign_key && aliases.has(PARENT) && relation::kind(table) == RelationKind::Stored {
        needs.push(&[Truncate]);
    }
    needs
}

/// The triggers that meet a table's needs, if it has them all.
pub fn covering(constraint: &Constraint, table: Oid, aliases: Aliases) -> Option<Vec<TableTrigger>> {
    let triggers = existing(&constraint.name, Some(table));
    let meeting = |operations| triggers.iter().find(|trigger| trigger.follows(operations)).cloned();
    needs(constraint, table, aliases).into_iter().map(meeting).collect()
}

/// Whether every table has its triggers, and each of them passes `test`.
pub fn are_all(constraint: &Constraint, test: impl Fn(Enabled) -> bool) -> bool {
    tables::members(constraint).into_iter().all(|(table, aliases)| {
        covering(constraint, table, aliases)
            .is_some_and(|triggers| triggers.iter().all(|trigger| test(trigger.enabled)))
    })
}

/// Triggers fire in the order of their names. This one comes before those of foreign keys, as an index's check does.
fn name(constraint: &Constraint, operations: &[Operation]) -> String {
    let label = if operations == [Truncate] { "CQA_Truncate" } else { "CQA_Watch" };
    let mark = format!("{:08x}", digest(constraint.name.bytes()) as u32);
    names::make_up(label, std::slice::from_ref(&constraint.name), &mark)
}

/// Gives these of the constraint's tables the triggers that they lack. A partitioned table passes its own on.
pub fn add_missing(constraint: &Constraint, members: &[(Oid, Aliases)]) {
    let mut members = members.to_vec();
    members.sort_by_cached_key(|&(table, _)| relation::ancestors(table).len());
    for (table, aliases) in members {
        for operations in needs(constraint, table, aliases) {
            if existing(&constraint.name, Some(table)).iter().any(|trigger| trigger.follows(operations)) {
                continue;
            }
            // One of this name may be left of an earlier constraint, or have come with an attached table.
            let name = name(constraint, operations);
            let family = if relation::kind(table) == RelationKind::Partitioned {
                relation::descendants(table)
            } else {
                vec![table]
            };
            let triggers = family.into_iter().flat_map(|member| existing(&constraint.name, Some(member)));
            triggers
                .filter(|trigger| trigger.name == name && !trigger.is_inherited)
                .for_each(|trigger| trigger.remove());
            TableTrigger::create(table, &name, operations, function(), &constraint.name);
        }
    }
}

/// Makes all the constraint's triggers fire always.
pub fn enable(constraint: &Constraint) {
    for (table, _) in tables::members(constraint) {
        for trigger in existing(&constraint.name, Some(table))
            .iter()
            .filter(|trigger| trigger.enabled != Enabled::Always)
        {
            let (table, name) = (Relation::open(table).sql, text::identifier(&trigger.name));
            command::execute(&format!("ALTER TABLE {table} ENABLE ALWAYS TRIGGER {name}"));
        }
    }
}

/// Drops the triggers of the tables that have left the constraint's relations.
pub fn remove_strays(constraint: &Constraint) {
    let triggers = existing(&constraint.name, None);
    let members =
        triggers.iter().map(|trigger| (trigger.table, tables::aliases_of(constraint, trigger.table)));
    remove(&constraint.name, &Vec::from_iter(members.filter(|(_, aliases)| aliases.count() > 0)));
}

/// Drops the triggers of the constraint with this name, but for those on the `kept` tables.
pub fn remove(name: &str, kept: &[(Oid, Aliases)]) {
    let is_temporary = |table| lookup::relation_class(table).is_none_or(|class| class.temporary);
    for trigger in existing(name, None) {
        // Each connection's temporary tables have names of their own for their constraints.
        let is_namesake = is_temporary(trigger.table)
            && Relation::try_open(trigger.table).is_none_or(|table| table.foreign_temporary);
        if !trigger.is_inherited && !is_namesake && !kept.iter().any(|&(table, _)| table == trigger.table) {
            trigger.remove();
        }
    }
}
