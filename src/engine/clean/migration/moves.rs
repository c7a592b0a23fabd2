//! For each key that a member follows, a temporary table that says where its children go.

use std::rc::Rc;

use super::family::Member;
use super::writer::{Script, cast, column, list, operator, printed_over};
use crate::engine::clean::queries::joined;
use crate::engine::clean::quoted;
use crate::engine::clean::schema::foreign_keys::{ColumnLink, ForeignKey};
use crate::pg::Type;
use crate::pg::base::text;

/// A key that a member follows, and the temporary table of its moves: the values `old1`, … that children are to leave,
/// `new1`, … that they get, `now1`, … that the new parent has until it moves itself, and whether the old one `loses`.
pub struct Moves {
    pub key: Rc<ForeignKey>,
    pub parent: usize,
    pub table: String,
}

impl Moves {
    /// Makes the table.
    pub fn find(
        script: &mut Script,
        members: &[Member],
        (key, parent): &(Rc<ForeignKey>, usize),
        number: usize,
    ) -> Self {
        let (member, table) = (&members[*parent], format!("moves_{number}"));
        let values =
            |alias: &str| Vec::from_iter(key.columns.iter().map(|pair| column(alias, &pair.parent.name)));
        let named = |alias: &str, name: &str| {
            Vec::from_iter(
                values(alias).into_iter().zip(1..).map(|(value, at)| format!("{value} AS {name}{at}")),
            )
        };
        let (old, own) = (values("(l.cqa_old)").join(", "), values("l").join(", "));
        let in_parent =
            |alias: &str| match member.table.leaves.iter().all(|leaf| key.parent.leaves.contains(leaf)) {
                true => String::new(),
                false => format!(
                    " AND {alias}.cqa_table IN (SELECT relid FROM pg_partition_tree('{}'))",
                    key.parent.relation.sql.replace('\'', "''")
                ),
            };
        let changes = if member.is_rekeyed_under(key) {
            format!(" OR ({own}) IS DISTINCT FROM ({old})")
        } else {
            String::new()
        };
        script.comment(&format!(
            "Where the children under {} of {} are to go.",
            key.title(),
            quoted(&key.child.relation)
        ));
        script.statement(&format!(
            "CREATE TEMPORARY TABLE {table} AS\nSELECT {}\n  FROM {work} l LEFT JOIN {work} w\n       \
             ON w.cqa_id = CASE WHEN l.cqa_loses THEN l.cqa_winner ELSE l.cqa_id END AND num_nulls({}) = 0{}\n WHERE (l.cqa_loses{changes}){}",
            list([named("(l.cqa_old)", "old"), named("w", "new"), named("(w.cqa_old)", "now"), vec!["l.cqa_loses AS loses".into()]].concat()),
            values("w").join(", "),
            in_parent("w"),
            in_parent("l"),
            work = member.work,
        ));
        let moves = Self { key: key.clone(), parent: *parent, table };
        let primary_key = key.parent.relation.primary_key();
        let is_unique = !primary_key.is_empty()
            && primary_key.iter().all(|name| key.columns.iter().any(|pair| pair.parent.name == *name));
        if key.enforcement.is_none() && !(is_unique && key.parent.leaves.len() == 1) {
            moves.keep_shared_values(script, member);
        }
        script.statement(&format!("ANALYZE {}", moves.table));
        moves
    }

    fn keep_shared_values(&self, script: &mut Script, parent: &Member) {
        let (key, table) = (&self.key, &self.table);
        let side = |alias: &str, name: &str| {
            joined((1..=key.columns.len()).map(|at| format!("{alias}.{name}{at}")), ", ")
        };
        let held =
            |alias: &str| joined(key.columns.iter().map(|pair| column(alias, &pair.parent.name)), ", ");
        script.comment("Several rows may hold one value. It goes only with the last of them, and only where their winners agree.");
        script.statement(&format!(
            "DELETE FROM {table} m USING {}{} p\n WHERE ({}) = ({})\n   AND NOT EXISTS (SELECT FROM {} l WHERE (l.cqa_table, l.cqa_at) = (p.tableoid, p.ctid)\n                      AND (l.cqa_loses OR ({}) IS DISTINCT FROM ({})))",
            if key.parent.only { "ONLY " } else { "" },
            key.parent.relation.sql,
            held("p"),
            side("m", "old"),
            parent.work,
            held("l"),
            held("p"),
        ));
        script.statement(&format!(
            "DELETE FROM {table} m\n WHERE m.new1 IS NULL OR EXISTS (SELECT FROM {table} o WHERE ({}) = ({}) AND o.new1 IS NOT NULL\n                      AND (({}) <> ({}) OR o.ctid < m.ctid))",
            side("o", "old"),
            side("m", "old"),
            side("o", "new"),
            side("m", "new"),
        ));
    }

    /// SQL for whether the child's row `row` refers to the values of a move `m` that have this name.
    pub fn refers(&self, member: &Member, row: &str, name: &str) -> String {
        let term = |(pair, at): (&ColumnLink, usize)| match pair.is_array {
            true => format!(
                "EXISTS (SELECT FROM unnest({}) e (held) WHERE {})",
                column(row, &pair.child.name),
                equal(pair, "e.held", &format!("m.{name}{at}"))
            ),
            false => equal(pair, &column(row, &pair.child.name), &format!("m.{name}{at}")),
        };
        joined(self.key.columns.iter().zip(1..).map(term).chain(self.condition(member, row)), " AND ")
    }

    fn condition(&self, member: &Member, row: &str) -> Option<String> {
        let condition = self.key.condition.as_ref()?.to_string();
        let printed = printed_over(&[condition], &format!("{} c", member.table.from()), &["c"]).concat();
        Some(if row == "c" { printed } else { format!("(SELECT {printed} FROM (SELECT {row}.*) c)") })
    }

    /// A query for the addresses of the children.
    pub fn children(&self, member: &Member) -> String {
        let held =
            |pair: &ColumnLink| if pair.is_array { "e.held".into() } else { column("c", &pair.child.name) };
        let array = self.key.columns.iter().find(|pair| pair.is_array);
        let elements =
            array.map(|pair| format!(" CROSS JOIN unnest({}) e (held)", column("c", &pair.child.name)));
        let terms = self
            .key
            .columns
            .iter()
            .zip(1..)
            .map(|(pair, at)| equal(pair, &held(pair), &format!("m.old{at}")));
        let condition = joined(terms.chain(self.condition(member, "c")), " AND ");
        format!(
            "SELECT c.tableoid, c.ctid FROM {} c{} JOIN {} m ON {condition}",
            member.from(),
            elements.unwrap_or_default(),
            self.table
        )
    }

    /// The statement that gives the children in a work table their new values.
    pub fn repointing(&self, member: &Member, work: &str) -> String {
        let (assignments, refers) =
            (self.assignments(member, "new"), self.refers(member, "(t.cqa_old)", "old"));
        format!(
            "UPDATE {work} t SET {assignments}\n  FROM {} m WHERE {refers} AND m.new1 IS NOT NULL",
            self.table
        )
    }

    /// The `SET` list that gives a child the values of a move `m` that have this name.
    pub fn assignments(&self, member: &Member, name: &str) -> String {
        let given =
            self.key.columns.iter().zip(1..).filter(|(pair, _)| !member.table.is_generated(&pair.child.name));
        let assignment = |(pair, at): (&ColumnLink, usize)| {
            let (own, new) = (text::identifier(&pair.child.name), format!("m.{name}{at}"));
            if !pair.is_array {
                // A column that this key leaves as it is may be changed by another.
                return match self.key.columns.len() {
                    1 => format!("{own} = {new}"),
                    _ => format!(
                        "{own} = CASE WHEN {new} = m.old{at} THEN t.{own} ELSE {} END",
                        cast(&new, Type::of(pair.child.ty.base()))
                    ),
                };
            }
            let others = self.key.columns.iter().zip(1..).map(|(pair, at)| {
                equal(
                    pair,
                    &if pair.is_array { "e.held".into() } else { column("(t.cqa_old)", &pair.child.name) },
                    &format!("m.old{at}"),
                )
            });
            format!(
                "{own} = ARRAY(\n       SELECT held FROM (SELECT held, place, row_number() OVER (PARTITION BY held ORDER BY place) AS copy\n         \
                 FROM (SELECT COALESCE({}, e.held) AS held, e.place FROM unnest(t.{own}) WITH ORDINALITY e (held, place)\n                 \
                 LEFT JOIN {} m ON {}) e) e\n        WHERE copy = 1 OR held IS NULL ORDER BY place)",
                cast(&new, Type::of(pair.held_type().base())),
                self.table,
                joined(others, " AND ")
            )
        };
        list(given.map(assignment))
    }
}

/// SQL for whether a child's value is a parent's.
pub fn equal(pair: &ColumnLink, child: &str, parent: &str) -> String {
    let [left, right] = pair.operands;
    let typed =
        |sql: &str, own: Type, ty: Type| if own.oid == ty.oid { sql.to_owned() } else { cast(sql, ty) };
    let is_plain =
        pair.child.ty.collation == pair.search_collation && pair.parent.ty.collation == pair.search_collation;
    let collation = if is_plain {
        String::new()
    } else {
        Type { collation: pair.search_collation, ..left }.collate_sql()
    };
    format!(
        "{}{collation} {} {}",
        typed(parent, pair.parent.ty, left),
        operator(pair.operator),
        typed(child, pair.held_type(), right)
    )
}
