//! The statements that work out what is to happen, in a temporary table for each member. They change no user's row.
//!
//! Such a table has the rows that may change, with the values that they are to get. Its own columns are `cqa_id`, which
//! names a row, its address `cqa_table` and `cqa_at`, the row as it was in `cqa_old`, whether it `cqa_loses`, and the
//! `cqa_id` of its `cqa_winner`.

use super::family::{Member, may_orphan};
use super::moves::{Moves, equal};
use super::writer::{Script, column, list, printed_over};
use crate::catalog::rules::Losers;
use crate::engine::clean::queries::joined;
use crate::engine::clean::quoted;
use crate::engine::clean::schema::foreign_keys::{Action, ColumnLink, ForeignKey};
use crate::engine::clean::schema::limits::{KeyForm, LimitForm};
use crate::engine::clean::schema::table::preference_of;
use crate::pg::Type;
use crate::pg::base::text;
use crate::query::Source;
use crate::query::rule::Typed;

/// The columns of a work table, for the stored row `t`.
const WORK_COLUMNS: &str = "concat(t.tableoid, t.ctid) AS cqa_id, t.tableoid AS cqa_table, t.ctid AS cqa_at,\n       \
     COALESCE(t.*) AS cqa_old, false AS cqa_loses, CAST(NULL AS text) AS cqa_winner, t.*";

/// The order in which rows win: the preference's terms, and then the others. `row` is the alias of the stored row.
pub fn merit(member: &Member, row: &str) -> [Vec<String>; 2] {
    let (relation, preference) = (&member.table.relation, preference_of(member.table.relation.oid));
    let terms = Vec::from_iter(
        preference.iter().map(|(rank, _)| rank.term.render(|(_, name)| Source::column(row, name))),
    );
    let printed = printed_over(&terms, &format!("{} {row}", member.table.from()), &[row]);
    // A constant would be taken for the position of a column.
    let varying =
        printed.into_iter().zip(&preference).filter(|(_, (rank, _))| rank.term.columns().next().is_some());
    let ranks = varying.map(|(term, (_, direction))| format!("{term}{}", direction.sql()));
    let mut last = Vec::from_iter(relation.primary_key().iter().map(|name| column(row, name)));
    if last.is_empty() {
        let fields = joined(relation.columns().map(|own| column(row, &own.name)), ", ");
        last.push(format!("CAST(ROW({fields}) AS text) COLLATE \"C\""));
    }
    [ranks.collect(), last]
}

/// A key's terms over the row `t`, and the condition for the rows that it binds.
pub fn key_terms(member: &Member, key: &KeyForm) -> (Vec<String>, String) {
    let of_row = |name: &str| Source::column("t", name);
    let term = |(term, ty): &Typed| {
        let is_usual = ty.collation == Type::TEXT.collation
            && term.columns().all(|(_, name)| {
                member
                    .table
                    .relation
                    .column(name)
                    .is_none_or(|own| !own.ty.is_collatable() || own.ty.collation == ty.collation)
            });
        format!(
            "({}){}",
            term.render(|(_, name)| of_row(name)),
            if is_usual { String::new() } else { ty.collation_suffix() }
        )
    };
    let terms = member.printed(&Vec::from_iter(key.terms.iter().map(term)));
    let filters = member
        .printed(&Vec::from_iter(key.filters.iter().map(|filter| filter.render(|(_, name)| of_row(name)))));
    let is_filled = |at: usize| match key.terms[at].1.is_row() {
        true => format!("num_nulls({}) = 0", terms[at]),
        false => format!("{} IS NOT NULL", terms[at]),
    };
    let filled = joined((0..terms.len()).filter(|&at| !key.nulls_agree[at]).map(is_filled), " AND ");
    let condition = match (filters.join(" AND "), filled) {
        (filters, filled) if filters.is_empty() => {
            if filled.is_empty() {
                "true".into()
            } else {
                filled
            }
        }
        (filters, filled) if filled.is_empty() => filters,
        (filters, filled) => format!("CASE WHEN {filters} THEN {filled} END"),
    };
    (terms, condition)
}

/// SQL for whether the row `t` has the values of a key that some row has in `from`, which ends before a condition.
pub fn shares_key(key: &KeyForm, (terms, bound): &(Vec<String>, String), from: &str, having: &str) -> String {
    let comparable = |(at, term): (usize, &String)| match key.nulls_agree[at] {
        true => format!("ARRAY[{term}], num_nulls({term})"),
        false => term.clone(),
    };
    let values = joined(terms.iter().enumerate().map(comparable), ", ");
    let grouping = if having.is_empty() {
        String::new()
    } else {
        format!(" GROUP BY {} HAVING {having}", terms.join(", "))
    };
    format!("{bound}\n   AND ({values}) IN (SELECT {values} FROM {from} {bound}{grouping})")
}

pub fn find_losers(script: &mut Script, root: &Member, key: &KeyForm, break_ties: bool) {
    let (terms, work) = (key_terms(root, key), &root.work);
    script
        .comment(&format!("The rows of {} that share their key with another.", quoted(&root.table.relation)));
    let shared = shares_key(key, &terms, &format!("{} t WHERE", root.from()), "count(*) > 1");
    script.statement(&format!(
        "CREATE TEMPORARY TABLE {work} AS\nSELECT {WORK_COLUMNS}\n  FROM {} t\n WHERE {shared}",
        root.from()
    ));
    let ([ranks, last], keys) = (merit(root, "t"), terms.0.join(", "));
    let (words, loses) = match (break_ties, root.table.relation.primary_key().is_empty()) {
        (true, _) => ("All others lose to it.", "row_number() OVER by_merit > 1".to_owned()),
        (false, has_copies) => {
            let order =
                if ranks.is_empty() { String::new() } else { format!(" ORDER BY {}", ranks.join(", ")) };
            let copy =
                format!("\n               OR row_number() OVER (PARTITION BY t.cqa_table, {}) > 1", last[0]);
            let loses = format!(
                "rank() OVER (PARTITION BY {keys}{order}) > 1{}",
                if has_copies { &copy } else { "" }
            );
            ("Those that the preference ranks lower lose to it, as do exact copies; other ties stay.", loses)
        }
    };
    script.comment(&format!("The best row of each key is its winner. {words}"));
    script.statement(&format!(
        "UPDATE {work} w SET cqa_loses = true, cqa_winner = r.winner\n  \
         FROM (SELECT t.cqa_id, first_value(t.cqa_id) OVER by_merit AS winner,\n               {loses} AS loses\n          \
         FROM {work} t WINDOW by_merit AS (PARTITION BY {keys} ORDER BY {}, t.cqa_at)) r\n WHERE r.cqa_id = w.cqa_id AND r.loses",
        [ranks, last].concat().join(", ")
    ));
}

/// The temporary table with the values that the losers are to get.
pub const AMENDMENTS: &str = "amendments";

pub fn evaluate_losers_rule(script: &mut Script, root: &Member, rule: &Losers) {
    let texts = Vec::from_iter(rule.assignments.iter().map(|assignment| assignment.value.to_string()));
    let values = printed_over(&texts, &format!("{0} t, {0} kept", root.table.from()), &["t", "kept"]);
    let named = rule
        .assignments
        .iter()
        .zip(values)
        .map(|(assignment, value)| format!("{value} AS {}", text::identifier(&assignment.column)));
    script.comment("The losers stay, with these values.");
    script.statement(&format!(
        "CREATE TEMPORARY TABLE {AMENDMENTS} AS\nSELECT t.cqa_id, {}\n  FROM {work} t JOIN {work} kept ON kept.cqa_id = t.cqa_winner",
        list(named),
        work = root.work
    ));
}

/// How the script treats rows.
#[derive(Clone, Copy)]
pub struct Manner {
    pub cascade: bool,
    /// Whether the cleaned table's losers go, and are not amended.
    pub deletes: bool,
}

/// Fills the work table of a child, and gives its rows their fates.
pub fn follow(script: &mut Script, members: &[Member], member: &Member, moves: &[Moves], manner: Manner) {
    let Manner { cascade, deletes } = manner;
    let (work, name) = (&member.work, quoted(&member.table.relation));
    let found = match moves {
        [only] if only.key.columns.iter().all(|pair| !pair.is_array) => {
            format!("EXISTS (SELECT FROM {} m WHERE {})", only.table, only.refers(member, "t", "old"))
        }
        _ => format!(
            "(t.tableoid, t.ctid) IN (\n       {})",
            joined(moves.iter().map(|moves| moves.children(member)), "\n       UNION ALL ")
        ),
    };
    script.comment(&format!("The rows of {name} that refer to those, with the values that they are to get."));
    script.statement(&format!(
        "CREATE TEMPORARY TABLE {work} AS\nSELECT {WORK_COLUMNS}\n  FROM {} t\n WHERE {found}",
        member.from()
    ));
    if member.table.leaves.iter().any(|leaf| members[0].table.leaves.contains(leaf)) && deletes {
        script.statement(&format!(
            "DELETE FROM {work} t USING {} l WHERE l.cqa_id = t.cqa_id AND l.cqa_loses",
            members[0].work
        ));
    }
    moves.iter().for_each(|moves| script.statement(&moves.repointing(member, work)));
    let leaves_orphans =
        |moves: &&Moves| (deletes || moves.parent > 0) && may_orphan(&members[moves.parent], &moves.key);
    if cascade {
        moves.iter().filter(leaves_orphans).for_each(|moves| treat_orphans(script, member, moves));
    }
    for (generated, sql) in
        member.table.generated().iter().filter(|(generated, _)| member.moving.contains(generated))
    {
        let term = member.table.term(sql).term;
        let value = member.printed(&[term.render(|(_, name)| Source::column("t", name))]).concat();
        script.statement(&format!("UPDATE {work} t SET {} = {value}", text::identifier(generated)));
    }
    if cascade {
        meet_limits(script, member);
    }
}

fn treat_orphans(script: &mut Script, member: &Member, moves: &Moves) {
    let Some(enforcement) =
        moves.key.enforcement.as_ref().filter(|enforcement| enforcement.on_delete.writes())
    else {
        return;
    };
    let cleared = |name: &String| {
        let default = member.table.default_of(name).filter(|_| enforcement.on_delete == Action::SetDefault);
        format!("{} = {}", text::identifier(name), default.unwrap_or("NULL".into()))
    };
    let assignments = match enforcement.on_delete {
        Action::Cascade => "cqa_loses = true".into(),
        _ => list(enforcement.cleared.iter().map(cleared)),
    };
    script.comment("A row whose parent has no successor is treated as ON DELETE says.");
    let refers = moves.refers(member, "(t.cqa_old)", "old");
    script.statement(&format!(
        "UPDATE {} t SET {assignments}\n  FROM {} m WHERE {refers} AND m.loses AND m.new1 IS NULL",
        member.work, moves.table
    ));
}

/// SQL for whether the row `t` of a child's work table gets other values.
pub fn is_changed(member: &Member) -> String {
    let values = |row: &str| joined(member.moving.iter().map(|name| column(row, name)), ", ");
    format!("({}) IS DISTINCT FROM ({})", values("t"), values("(t.cqa_old)"))
}

fn meet_limits(script: &mut Script, member: &Member) {
    let (work, changed) = (&member.work, is_changed(member));
    for limit in &member.limits {
        let LimitForm::Check(condition, _) = &limit.form else { continue };
        let condition = member.printed(&[condition.render(|(_, name)| Source::column("t", name))]).concat();
        script.comment(&format!(
            "A row that would then fail \"{}\" is deleted.",
            limit.name.replace('"', "\"\"")
        ));
        script.statement(&format!(
            "UPDATE {work} t SET cqa_loses = true WHERE {changed} AND ({condition}) IS FALSE"
        ));
    }
    for limit in &member.limits {
        let LimitForm::Key(key @ KeyForm { operators: None, .. }) = &limit.form else { continue };
        let (terms, [ranks, last]) = (key_terms(member, key), merit(member, "o"));
        script.comment(&format!(
            "Rows that would collide under \"{}\" are merged. The preference picks the winner, then the row that stays as it is, then the lower key.",
            limit.name.replace('"', "\"\"")
        ));
        script.statement(&format!(
            "INSERT INTO {work}\nSELECT {WORK_COLUMNS}\n  FROM {} t\n WHERE {}\n   AND NOT EXISTS (SELECT FROM {work} w WHERE (w.cqa_table, w.cqa_at) = (t.tableoid, t.ctid))",
            member.from(),
            shares_key(key, &terms, &format!("{work} t WHERE NOT t.cqa_loses AND"), "")
        ));
        script.statement(&format!(
            "UPDATE {work} w SET cqa_loses = true, cqa_winner = r.winner\n  FROM (SELECT t.cqa_id, first_value(t.cqa_id) OVER (PARTITION BY {}\n                   \
             ORDER BY {}, t.cqa_at) AS winner\n          FROM {work} t, LATERAL (SELECT (t.cqa_old).*) o WHERE NOT t.cqa_loses AND {}) r\n \
             WHERE r.cqa_id = w.cqa_id AND r.winner <> r.cqa_id",
            terms.0.join(", "),
            [ranks, vec![changed.clone()], last].concat().join(", "),
            terms.1
        ));
    }
}

/// Stops the script where a row of a child would not have the parents that it should, or be merged with a stranger's.
pub fn guard_parents(
    script: &mut Script,
    members: &[Member],
    member: &Member,
    moves: &[Moves],
    manner: Manner,
) {
    let (work, name) = (&member.work, quoted(&member.table.relation));
    let mut guard = |words: &str, from: String, key: &ForeignKey| {
        script.comment(&format!("Stop if {words}."));
        script.guard(
            &from,
            "foreign_key_violation",
            &format!("a row of {name} would lose its parent under {}", key.title()),
        );
    };
    let keys = ForeignKey::touching(&member.table);
    for key in keys.iter().filter(|key| key.binds_any(&member.table.leaves) && key.condition.is_none()) {
        let own = moves.iter().find(|moves| moves.key.is(key));
        let names =
            Vec::from_iter(key.columns.iter().filter(|pair| !pair.is_array).map(|pair| &pair.child.name));
        let is_moved_by =
            |other: &Moves| other.key.columns.iter().any(|pair| names.contains(&&pair.child.name));
        let is_shared = moves.iter().any(|other| !other.key.is(key) && is_moved_by(other))
            || names.iter().any(|&name| member.table.is_generated(name) && member.moving.contains(name));
        let values = |row: &str| joined(names.iter().map(|name| column(row, name)), ", ");
        if is_shared {
            let has_moves = own.map(|own| {
                format!(
                    "\n     AND NOT EXISTS (SELECT FROM {} m WHERE {})",
                    own.table,
                    own.refers(member, "(t.cqa_old)", "old")
                )
            });
            let changes = format!(
                "({}) IS DISTINCT FROM ({}) AND num_nulls({}) = 0",
                values("t"),
                values("(t.cqa_old)"),
                values("t")
            );
            guard(
                "a column that two keys share would give a row another parent",
                format!("{work} t WHERE {changes}{}", has_moves.unwrap_or_default()),
                key,
            );
        }
        let Some(own) = own else { continue };
        let children = format!(
            "{work} t JOIN {} m ON {}\n     WHERE",
            own.table,
            own.refers(member, "(t.cqa_old)", "old")
        );
        if is_shared || key.columns.iter().any(|pair| pair.held_type() != pair.parent.ty) {
            guard(
                "a row would not find its new parent",
                format!("{children} m.new1 IS NOT NULL AND NOT ({})", own.refers(member, "t", "new")),
                key,
            );
        }
        if key.enforcement.is_some() && may_orphan(&members[own.parent], key) {
            let is_unchanged = format!("({}) IS NOT DISTINCT FROM ({})", values("t"), values("(t.cqa_old)"));
            guard(
                "a row would be left without a parent",
                format!("{children} NOT t.cqa_loses AND m.new1 IS NULL AND {is_unchanged}"),
                key,
            );
        }
    }
    for key in member.children.iter().filter(|key| !manner.cascade && member.is_rekeyed_under(key)) {
        let referenced =
            |row: &str| joined(key.columns.iter().map(|pair| column(row, &pair.parent.name)), ", ");
        let held = |pair: &ColumnLink| match pair.is_array {
            true => format!(
                "EXISTS (SELECT FROM unnest({}) e (held) WHERE {})",
                column("c", &pair.child.name),
                equal(pair, "e.held", &column("(t.cqa_old)", &pair.parent.name))
            ),
            false => equal(pair, &column("c", &pair.child.name), &column("(t.cqa_old)", &pair.parent.name)),
        };
        let condition = key.condition.as_ref().map(|condition| {
            printed_over(&[condition.to_string()], &format!("{} c", key.child.from()), &["c"]).concat()
        });
        let stays = (manner.deletes && key.binds_any(&members[0].table.leaves)).then(|| {
            format!(
                "NOT EXISTS (SELECT FROM {} l WHERE (l.cqa_table, l.cqa_at) = (c.tableoid, c.ctid) AND l.cqa_loses)",
                members[0].work
            )
        });
        let from = format!(
            "{work} t JOIN {}{} c ON {}\n     WHERE ({}) IS DISTINCT FROM ({})",
            if key.child.only() { "ONLY " } else { "" },
            key.child.relation.sql,
            joined(key.columns.iter().map(held).chain(condition).chain(stays), " AND "),
            referenced("t"),
            referenced("(t.cqa_old)")
        );
        script.comment("Stop if repointing would change values that other rows refer to.");
        script.guard(
            &from,
            "foreign_key_violation",
            &format!("a row of {} would lose its parent under {}", quoted(&key.child.relation), key.title()),
        );
    }
}
