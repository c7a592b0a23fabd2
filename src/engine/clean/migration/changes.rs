//! The statements that save and change the user's rows, once the work tables say what is to happen.

use std::rc::Rc;

use super::family::Member;
use super::moves::{Moves, equal};
use super::planning::{AMENDMENTS, is_changed, key_terms, merit, shares_key};
use super::writer::{Script, cast, column, list, printed_over, refuse, type_over};
use crate::catalog::rules::{Aggregate, Assignment, Losers, Winners};
use crate::engine::clean::queries::joined;
use crate::engine::clean::quoted;
use crate::engine::clean::schema::foreign_keys::ForeignKey;
use crate::engine::clean::schema::limits::{KeyForm, LimitForm};
use crate::pg::Type;
use crate::pg::base::text;

/// SQL for whether the stored row `s` is the one that the work table's row `t` stands for.
const IS_STORED: &str = "(s.tableoid, s.ctid) = (t.cqa_table, t.cqa_at)";

/// Writes the changes. `moves` has those that each member follows.
pub struct Changes<'a> {
    pub script: &'a mut Script,
    pub members: &'a [Member],
    pub moves: &'a [Vec<Moves>],
}

impl Changes<'_> {
    pub fn save(&mut self) {
        self.script.comment("Save the rows as they are.");
        for member in self.members {
            let work = &member.work;
            let changed = if member.moving.is_empty() {
                String::new()
            } else {
                format!(" WHEN {} THEN 'repointed'", is_changed(member))
            };
            let mut wanted = vec!["t.cqa_loses".to_owned()];
            wanted.extend((!member.moving.is_empty()).then(|| is_changed(member)));
            wanted.extend(
                (member.loses_rows && member.winners_rule().is_some())
                    .then(|| format!("t.cqa_id IN (SELECT cqa_winner FROM {work})")),
            );
            self.script.statement(&format!(
                "CREATE TABLE {} AS\nSELECT CASE WHEN t.cqa_loses THEN 'loser'{changed} ELSE 'winner' END AS cqa_role, (t.cqa_old).*\n  FROM {work} t WHERE {}",
                member.backup,
                wanted.join(" OR ")
            ));
        }
    }

    fn delete(&self, member: &Member) -> String {
        format!("DELETE FROM {} s USING {} t WHERE {IS_STORED} AND t.cqa_loses", member.from(), member.work)
    }

    /// Stops the script if `ON DELETE` would act, as where a trigger has kept a child from moving.
    fn require_childless(&mut self, member: &Member, moves_own_children: bool) {
        let acts = |key: &&Rc<ForeignKey>| key.enforcement.as_ref().is_some_and(|own| own.on_delete.writes());
        for key in member.children.iter().filter(acts) {
            let is_own = key.binds_any(&member.table.leaves);
            if is_own && moves_own_children {
                continue;
            }
            let refers = key.columns.iter().map(|pair| {
                equal(pair, &column("c", &pair.child.name), &column("(t.cqa_old)", &pair.parent.name))
            });
            let goes_too = format!(
                "NOT EXISTS (SELECT FROM {} l WHERE (l.cqa_table, l.cqa_at) = (c.tableoid, c.ctid) AND l.cqa_loses)",
                member.work
            );
            let from = format!(
                "{} t JOIN {}{} c ON {} WHERE t.cqa_loses",
                member.work,
                if key.child.only() { "ONLY " } else { "" },
                key.child.relation.sql,
                joined(refers.chain(is_own.then_some(goes_too)), " AND ")
            );
            self.script.comment(
                "Stop if a row that is to go still has a child, which ON DELETE would change unsaved.",
            );
            let message = format!(
                "a row of {} would lose its parent under {}",
                quoted(&key.child.relation),
                key.title()
            );
            self.script.guard(&from, "foreign_key_violation", &message);
        }
    }

    fn delete_rows(&mut self, member: &Member, comment: &str) {
        self.require_childless(member, false);
        self.script.comment(comment);
        self.change(&self.delete(member), &[]);
        if self.members.iter().any(|member| member.table.has_triggers()) {
            let message =
                format!("a trigger suppressed the deletion of a row of {}", quoted(&member.table.relation));
            let from = format!("{} s, {} t WHERE {IS_STORED} AND t.cqa_loses", member.from(), member.work);
            self.script.guard(&from, "triggered_data_change_violation", &message);
        }
    }

    fn update(&self, member: &Member) -> String {
        let given = member.moving.iter().filter(|name| !member.table.is_generated(name));
        format!(
            "UPDATE {} s SET {}\n  FROM {} t\n WHERE {IS_STORED} AND NOT t.cqa_loses",
            member.from(),
            list(given.map(|name| format!("{} = {}", text::identifier(name), column("t", name)))),
            member.work
        )
    }

    /// Adds a statement that changes users' rows. An update moves a row, as does a trigger that updates one.
    fn change(&mut self, statement: &str, updated: &[usize]) {
        self.script.statement(statement);
        let has_triggers = self.members.iter().any(|member| member.table.has_triggers());
        for (at, member) in self.members.iter().enumerate() {
            let is_updated =
                updated.iter().any(|&other| self.members[other].table.leaves == member.table.leaves);
            let is_needed_again =
                member.loses_rows && (at == 0 || member.winners_rule().is_some()) || self.is_joint(at);
            if has_triggers || (is_updated && is_needed_again) {
                if is_updated
                    && !member.table.only()
                    && member.moving.iter().any(|name| member.table.partition_columns().contains(name))
                    && is_needed_again
                {
                    refuse(format!(
                        "Rows of {} may change their partition before their winners are given values.",
                        quoted(&member.table.relation)
                    ));
                }
                self.script.statement(&format!(
                    "UPDATE {} SET cqa_at = currtid2(CAST(CAST(cqa_table AS regclass) AS text), cqa_at)",
                    member.work
                ));
            }
        }
    }

    /// Whether a member's rows must move in one statement with their parents or their children.
    fn is_joint(&self, at: usize) -> bool {
        let rekeys = |moves: &Moves| self.members[moves.parent].is_rekeyed_under(&moves.key);
        self.moves[at].iter().any(rekeys)
            || self.moves.iter().flatten().any(|moves| moves.parent == at && rekeys(moves))
    }

    /// Children go or move before their parents go, and a row goes before another takes its values.
    pub fn settle_children(&mut self) {
        for (at, member) in self
            .members
            .iter()
            .enumerate()
            .skip(1)
            .rev()
            .filter(|&(at, _)| !self.waits_for_losers(at))
            .collect::<Vec<_>>()
        {
            let name = quoted(&member.table.relation);
            if member.loses_rows {
                self.delete_rows(member, &format!("Delete the rows of {name} that go."));
            }
            if self.is_joint(at) {
                self.park(at);
            } else {
                self.script.comment(&format!("Repoint the rows of {name}."));
                self.change(&format!("{} AND {}", self.update(member), is_changed(member)), &[at]);
            }
        }
        let joint = Vec::from_iter((1..self.members.len()).filter(|&at| self.is_joint(at)));
        if !joint.is_empty() {
            self.script
                .comment("These rows move in one statement, as some refer to values that change in others.");
            let update = |&at: &usize| {
                let values =
                    |row: &str| joined(self.members[at].moving.iter().map(|name| column(row, name)), ", ");
                format!(
                    "{} AND ({}) IS DISTINCT FROM ({})",
                    self.update(&self.members[at]),
                    values("s"),
                    values("t")
                )
            };
            let updates = Vec::from_iter(joint.iter().map(update));
            let earlier = updates[1..]
                .iter()
                .zip(1..)
                .map(|(update, number)| format!("moved_{number} AS (\n{update})"));
            self.change(&format!("WITH {}\n{}", joined(earlier, ",\n"), updates[0]), &joint);
        }
    }

    /// Whether a member is the cleaned table again, and may take unique values of the rows that go.
    fn waits_for_losers(&self, at: usize) -> bool {
        let member = &self.members[at];
        let has_key = member.limits.iter().any(|limit| matches!(limit.form, LimitForm::Key(_)));
        has_key && member.table.leaves.iter().any(|leaf| self.members[0].table.leaves.contains(leaf))
    }

    /// Points the children of merged rows at the keys that their winners still have, so that the merged rows can go.
    fn park(&mut self, at: usize) {
        let member = &self.members[at];
        for moves in
            self.moves[at].iter().filter(|moves| moves.parent > 0 && self.members[moves.parent].loses_rows)
        {
            let Some(enforcement) = &moves.key.enforcement else { continue };
            let is_referenced = |key: &&Rc<ForeignKey>| {
                key.columns.iter().any(|referenced| {
                    moves.key.columns.iter().any(|pair| pair.child.name == referenced.parent.name)
                })
            };
            if let Some(key) = member.children.iter().find(is_referenced) {
                refuse(format!(
                    "Under {}, a key that is itself a foreign key is referred to, two levels below merged rows.",
                    key.title()
                ));
            }
            let given = moves
                .key
                .columns
                .iter()
                .zip(1..)
                .filter(|(pair, _)| !member.table.is_generated(&pair.child.name));
            let parked = given.map(|(pair, number)| {
                let (name, cleared) = (&pair.child.name, enforcement.cleared.contains(&pair.child.name));
                let own = cast(&format!("m.now{number}"), Type::of(pair.child.ty.base()));
                format!(
                    "{} = CASE WHEN m.new1 IS NULL THEN {} ELSE {own} END",
                    text::identifier(name),
                    column(if cleared { "t" } else { "s" }, name)
                )
            });
            self.script.comment(&format!(
                "For now, point rows of {} at the keys that their new parents still have.",
                quoted(&member.table.relation)
            ));
            let statement = format!(
                "UPDATE {} s SET {}\n  FROM {} t JOIN {} m ON {}\n WHERE {IS_STORED} AND NOT t.cqa_loses AND m.loses",
                member.from(),
                list(parked),
                member.work,
                moves.table,
                moves.refers(member, "(t.cqa_old)", "old")
            );
            self.change(&statement, &[at]);
        }
    }

    pub fn delete_losers(&mut self) {
        let deletion = self.delete(&self.members[0]);
        match (1..self.members.len()).find(|&at| self.waits_for_losers(at)) {
            None => self.delete_rows(&self.members[0], "Delete the losers."),
            Some(at) if self.is_joint(at) => {
                refuse("The table refers to itself by columns that others refer to.")
            }
            Some(at) => {
                self.require_childless(&self.members[0], true);
                self.script.comment("Delete the losers, and then repoint their children in the same table.");
                let (update, changed) = (self.update(&self.members[at]), is_changed(&self.members[at]));
                self.change(&format!("WITH gone AS ({deletion} RETURNING 1)\n{update} AND {changed}\n   AND (SELECT count(*) FROM gone) >= 0"), &[at]);
            }
        }
    }

    pub fn amend_losers(&mut self, rule: &Losers, key: &KeyForm, constraint: &str) {
        let root = &self.members[0];
        if (1..self.members.len()).any(|at| self.waits_for_losers(at)) {
            refuse("The table refers to itself under a unique index, and its losers stay.");
        }
        let names = rule.assignments.iter().map(|assignment| text::identifier(&assignment.column));
        let assignments = names.map(|name| format!("{name} = v.{name}"));
        self.script.comment("Give the losers their values.");
        let statement = format!(
            "UPDATE {} s SET {}\n  FROM {work} t JOIN {AMENDMENTS} v ON v.cqa_id = t.cqa_id\n WHERE {IS_STORED}",
            root.from(),
            list(assignments),
            work = root.work
        );
        if !root.table.only()
            && rule
                .assignments
                .iter()
                .any(|assignment| root.table.partition_columns().contains(&assignment.column))
        {
            refuse("The rule for losers may move them to another partition.");
        }
        self.change(&statement, &[0]);
        let shared =
            shares_key(key, &key_terms(root, key), &format!("{} t WHERE", root.from()), "count(*) > 1");
        let amended =
            format!("(t.tableoid, t.ctid) IN (SELECT cqa_table, cqa_at FROM {} WHERE cqa_loses)", root.work);
        self.script.comment("Stop if one of them still shares its key.");
        let message = format!(
            "an amended row of {} still violates constraint \"{constraint}\"",
            quoted(&root.table.relation)
        );
        self.script.guard(
            &format!("{} t WHERE {amended}\n   AND {shared}", root.from()),
            "unique_violation",
            &message,
        );
    }

    pub fn merge_winners(&mut self, member: &Member, rule: &Winners) {
        let (table, work) = (member.table.from(), &member.work);
        let calls = rule
            .aggregates
            .iter()
            .zip(1..)
            .map(|(aggregate, number)| format!("{} AS aggregate{number}", aggregate.call));
        let from = format!("{table} t, (SELECT {} FROM {table} m) a", joined(calls, ", "));
        let values = printed_over(&texts(&rule.assignments), &from, &["t", "a"]);
        let aggregates = rule
            .aggregates
            .iter()
            .zip(1..)
            .map(|(aggregate, number)| format!("{} AS aggregate{number}", plain_call(member, aggregate)));
        let names =
            Vec::from_iter(rule.assignments.iter().map(|assignment| text::identifier(&assignment.column)));
        let row = |alias: &str| {
            format!("CAST(ROW({}) AS text)", joined(names.iter().map(|name| format!("{alias}.{name}")), ", "))
        };
        self.script.comment(&format!(
            "Give the winners in {} their values. An aggregate takes the winner first, and then its losers from the best down.",
            quoted(&member.table.relation)
        ));
        self.script.statement(&format!(
            "WITH members AS (\n    SELECT COALESCE(t.cqa_winner, t.cqa_id) AS cqa_group, t.*,\n           \
             row_number() OVER (ORDER BY t.cqa_loses, {}) AS cqa_place\n      \
             FROM {work} t, LATERAL (SELECT (t.cqa_old).*) o\n     WHERE COALESCE(t.cqa_winner, t.cqa_id) IN (SELECT cqa_winner FROM {work})\n\
             ), a AS (\n    SELECT {}\n      FROM (SELECT * FROM members ORDER BY cqa_group, cqa_place) m GROUP BY m.cqa_group\n\
             ), v AS MATERIALIZED (\n    SELECT {}\n      FROM a JOIN {work} w ON w.cqa_id = a.cqa_group JOIN {} t ON (t.tableoid, t.ctid) = (w.cqa_table, w.cqa_at)\n)\n\
             UPDATE {} s SET {}\n  FROM v WHERE (s.tableoid, s.ctid) = (v.cqa_table, v.cqa_at) AND {} <> {} COLLATE \"C\"",
            merit(member, "o").concat().join(", "),
            list(["m.cqa_group".to_owned()].into_iter().chain(aggregates)),
            list(["w.cqa_table, w.cqa_at".to_owned()].into_iter().chain(values.iter().zip(&names).map(|(value, name)| format!("{value} AS {name}")))),
            member.from(),
            member.from(),
            list(names.iter().map(|name| format!("{name} = v.{name}"))),
            row("s"),
            row("v"),
        ));
    }
}

fn texts(assignments: &[Assignment]) -> Vec<String> {
    assignments.iter().map(|assignment| assignment.value.to_string()).collect()
}

/// An aggregate call over `m`, without the extension's `cqa_first`.
fn plain_call(member: &Member, aggregate: &Aggregate) -> String {
    let from = format!("{} m", member.table.from());
    let print = |sql: String| printed_over(&[sql], &from, &["m"]).concat();
    let Some(first) = &aggregate.first else { return print(aggregate.call.to_string()) };
    let argument = print(first.argument.to_string());
    let order =
        first.order.iter().map(|(key, direction)| format!("{}{}", print(key.to_string()), direction.sql()));
    let filter =
        first.filter.as_ref().map(|filter| format!(" AND {}", print(filter.to_string()))).unwrap_or_default();
    let rest = format!(
        "ORDER BY {}) FILTER (WHERE num_nulls({argument}) = 0{filter}))[1]",
        joined(order.chain(["m.cqa_place".to_owned()]), ", ")
    );
    let ty = type_over(&first.argument.to_string(), &from);
    // An array of arrays has no arrays for elements.
    match ty.element() {
        Some(_) => cast(&format!("(array_agg(CAST({argument} AS text) {rest}"), ty),
        None => format!("(array_agg({argument} {rest}"),
    }
}
