//! `cqa_migration`: a clean as plain SQL, for a server without the extension.
//!
//! The script does in sets what a plan does in rows. It knows no row yet, so `family` works out what could happen to
//! each table, `planning` writes the statements that find out what does, and `changes` those that carry it out.

mod changes;
mod family;
mod heading;
mod moves;
mod planning;
mod writer;

use std::rc::Rc;

use changes::Changes;
use heading::heading;
use moves::Moves;
use planning::Manner;
use writer::refuse;

use super::guard::{self, Locking};
use super::queries::joined;
use super::schema::foreign_keys::ForeignKey;
use super::schema::limits::{KeyForm, Limit, LimitForm, columns_of};
use super::schema::table::ChangedTable;
use super::work::Work;
use super::{CleanOptions, quoted};
use crate::catalog::rules::{self, Assignment};
use crate::catalog::{Catalog, Constraint, Declaration, Modifier};
use crate::pg::base::session;
use crate::pg::schema::relation;
use crate::pg::{Oid, Relation};
use crate::query::constraints_on;
use crate::query::rule::RuleTerm;

/// The script that cleans a table as `cqa_clean` would.
pub fn migration(relation: Oid, options: &CleanOptions) -> String {
    let relation = guard::open_table(relation);
    guard::require_owner(relation.oid);
    let constraints = constraints_on(&Catalog::current(), relation.oid, false);
    let [constraint] = &constraints[..] else {
        refuse(format!(
            "Table {} has {} constraints, and a migration covers one key.",
            quoted(&relation),
            constraints.len()
        ))
    };
    let key = one_key(&relation, constraint);
    let losers_rule = rules::losers(&constraint.name);
    let hands_over = losers_rule.as_ref().is_none_or(|rule| rule.move_children);
    let mut plan = Work::new(&relation, Locking::None, options.cascade, None).plan;
    let referring = plan.keys_to(&ChangedTable::new(relation.clone()));
    let members =
        family::members(&mut plan, ChangedTable::new(relation.clone()), hands_over, &constraint.name);
    let winners_rules = Vec::from_iter(members.iter().enumerate().map(|(at, member)| {
        member.winners_rule().filter(|_| if at == 0 { hands_over } else { member.merges() })
    }));
    let is_whole_row = relation.columns().all(|column| {
        column.ty.has_one_spelling()
            && key.terms.iter().any(|(term, _)| *term == RuleTerm::column((0, column.name.clone())))
    });
    let winner_matters =
        options.break_ties || members.len() > 1 || winners_rules[0].is_some() || losers_rule.is_some();
    if relation.primary_key().is_empty() && winner_matters && !is_whole_row {
        refuse(format!(
            "Table {} has no primary key, by which to choose among equal rows.",
            quoted(&relation)
        ));
    }
    let require_unreferenced = |assignments: &[Assignment], keys: &[Rc<ForeignKey>]| {
        let is_set = |name: &String| assignments.iter().any(|assignment| assignment.column == *name);
        let sources = |name: &String| {
            members[0]
                .table
                .generated()
                .iter()
                .filter(|(own, _)| own == name)
                .flat_map(|(_, sql)| columns_of(&members[0].table.term(sql).term))
                .collect::<Vec<_>>()
        };
        if let Some(key) = keys.iter().find(|key| {
            key.columns
                .iter()
                .any(|pair| is_set(&pair.parent.name) || sources(&pair.parent.name).iter().any(is_set))
        }) {
            refuse(format!("A rule sets a column that {} refers to.", key.title()));
        }
    };
    losers_rule.iter().for_each(|rule| require_unreferenced(&rule.assignments, &referring));
    members.iter().zip(&winners_rules).for_each(|(member, rule)| {
        rule.iter().for_each(|rule| require_unreferenced(&rule.assignments, &member.children))
    });

    session::with_fixed_syntax(&[], || {
        let mut script = heading(&members, constraint);
        planning::find_losers(&mut script, &members[0], &key, options.break_ties);
        losers_rule.iter().for_each(|rule| planning::evaluate_losers_rule(&mut script, &members[0], rule));
        let manner = Manner { cascade: options.cascade, deletes: losers_rule.is_none() };
        let mut moves: Vec<Vec<Moves>> = vec![Vec::new()];
        for member in &members[1..] {
            let first = moves.iter().map(Vec::len).sum::<usize>() + 1;
            let own = Vec::from_iter(
                member
                    .parents
                    .iter()
                    .zip(first..)
                    .map(|(parent, number)| Moves::find(&mut script, &members, parent, number)),
            );
            planning::follow(&mut script, &members, member, &own, manner);
            planning::guard_parents(&mut script, &members, member, &own, manner);
            if winners_rules[0].is_some() && member.table.leaves == members[0].table.leaves {
                script.comment("The winners are to take these values too.");
                own.iter().for_each(|moves| script.statement(&moves.repointing(member, &members[0].work)));
            }
            moves.push(own);
        }
        let mut changes = Changes { script: &mut script, members: &members, moves: &moves };
        changes.save();
        changes.settle_children();
        match &losers_rule {
            Some(rule) => changes.amend_losers(rule, &key, &constraint.name),
            None => changes.delete_losers(),
        }
        members
            .iter()
            .zip(&winners_rules)
            .for_each(|(member, rule)| rule.iter().for_each(|rule| changes.merge_winners(member, rule)));
        script.comment(
            "Deferred constraints are checked now, so that an index can be built in the same transaction.",
        );
        script.statement("SET CONSTRAINTS ALL IMMEDIATE");
        let temporary = members
            .iter()
            .map(|member| member.work.clone())
            .chain(losers_rule.iter().map(|_| planning::AMENDMENTS.to_owned()))
            .chain(moves.iter().flatten().map(|moves| moves.table.clone()));
        script.statement(&format!("DROP TABLE {}", joined(temporary, ", ")));
        script.finish()
    })
}

fn one_key(relation: &Relation, constraint: &Constraint) -> KeyForm {
    let table = ChangedTable::new(relation.clone());
    let limit = Limit::registered(constraint).filter(|_| constraint.kind == Declaration::Key);
    let Some(Limit { form: LimitForm::Key(key), leaves, .. }) = limit else {
        refuse(format!("Constraint \"{}\" is no key.", constraint.name))
    };
    if leaves != table.leaves
        || ChangedTable::parts_of(relation).len() > 1
        || table.unchangeable_leaf().is_some()
    {
        refuse(format!(
            "Constraint \"{}\" binds other rows than those that {} itself holds.",
            constraint.name,
            quoted(relation)
        ));
    }
    if constraint.has(Modifier::Primary)
        && key
            .terms
            .iter()
            .flat_map(|(term, _)| columns_of(term))
            .any(|name| !relation.not_null.contains(&name))
    {
        refuse(format!("Constraint \"{}\" also forbids NULL, which its columns allow.", constraint.name));
    }
    let (catalog, family, ancestors) =
        (Catalog::current(), table.family(), relation::ancestors(relation.oid));
    for preference in &catalog.preferences {
        if preference.rank.is_none() && ancestors.contains(&preference.relation) {
            refuse("The table's preference is the majority.");
        }
        if preference.relation != relation.oid && family.contains(&preference.relation) {
            refuse("A partition has a preference of its own.");
        }
    }
    key
}
