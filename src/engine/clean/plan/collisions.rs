//! Testing the rows that are to change against their table's constraints. With `cascade`, a repointed row that fails
//! a check is deleted, and rows that would collide are merged.

use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

use super::rows::{Cause, MAX_SHOWN_ROW, PlannedRow, RowRef};
use super::{Finding, Plan, winner_order};
use crate::catalog::Catalog;
use crate::engine::clean::queries::{
    NUMBER, RowAddress, address_in, filled, joined, number_in, number_value, owned, read, store,
};
use crate::engine::clean::schema::limits::{KeyForm, Limit, LimitForm};
use crate::engine::clean::{Outcome, quoted};
use crate::live;
use crate::pg::base::{text, watch};
use crate::pg::datum::keys::Keys;
use crate::pg::tree::generated::operator_sql;
use crate::pg::{Code, Error, Oid, OwnedValue, Row, Type};
use crate::query::rule::RuleTerm;
use crate::query::{Source, constraints_on};

/// Rows that would have the same values under a key.
struct Collision {
    values: Vec<OwnedValue>,
    /// Those that come to have them, and those that have them already.
    arriving: Vec<u32>,
    present: Vec<u32>,
}

impl Plan<'_> {
    pub(super) fn meet_limits(&mut self, table: usize) {
        if !self.tables[table].rows.iter().any(PlannedRow::is_updated) {
            return;
        }
        let (limits, relation) = (self.limits_of(table), self.tables[table].whole.relation.clone());
        let settled = self.settling.as_deref().and_then(Limit::registered);
        let mut tested = Vec::from_iter(limits.iter().map(|limit| (limit, self.rows_bound_by(table, limit))));
        let amended = self.tables[table]
            .rows_where(|row| row.outcome == Some(Outcome::Amended) && row.has_cells_of(Cause::Assigned));
        tested.extend(settled.iter().map(|limit| (limit, amended.clone())));
        self.find_missing_values(table);
        let (trusted, mut mergeable) = (self.manner.trusted.clone(), Vec::new());
        for (limit, rows) in &tested {
            if let LimitForm::Check(condition, breaks) = &limit.form {
                trusted.run(&relation, || self.test_check(table, limit, (condition, *breaks), rows));
            }
        }
        for (limit, rows) in &tested {
            let LimitForm::Key(key) = &limit.form else { continue };
            let collisions = trusted.run(&relation, || self.collisions(table, limit, key, rows));
            let merges = |collision: &Collision| {
                // A loser that stays has a winner already, which might be the very row that it collides with.
                let is_amended =
                    |&row: &u32| self.tables[table].rows[row as usize].has_cells_of(Cause::Assigned);
                key.operators.is_none()
                    && collision.arriving.iter().all(|&row| self.may_go(table, row))
                    && !collision.present.iter().any(is_amended)
            };
            let (merging, blocking): (Vec<_>, Vec<_>) = collisions.into_iter().partition(merges);
            self.refuse_collisions(table, limit, key, &blocking);
            mergeable.extend(merging);
        }
        self.load();
        self.merge(table, &mergeable);
    }

    /// The table's own limits, and the registered constraints that are enforced.
    fn limits_of(&mut self, table: usize) -> Rc<Vec<Limit>> {
        let plan = &mut self.tables[table];
        let mut enforced = constraints_on(&Catalog::current(), plan.whole.relation.oid, plan.whole.only());
        enforced.retain(|constraint| live::is_enforced(constraint));
        let registered =
            Vec::from_iter(enforced.iter().filter_map(|constraint| Limit::registered(constraint)));
        plan.deletes_first |= registered.len() < enforced.len();
        let all = || Rc::new(Limit::declared(&plan.whole).into_iter().chain(registered).collect());
        plan.limits.get_or_insert_with(all).clone()
    }

    /// The rows whose standing under a limit may change. One partition's limit is left to the server where rows
    /// may leave their partitions.
    fn rows_bound_by(&mut self, table: usize, limit: &Limit) -> Vec<u32> {
        let plan = &mut self.tables[table];
        let (read, leaves) = (plan.with_sources(limit.columns()), HashSet::<&Oid>::from_iter(&limit.leaves));
        let touches = |row: &PlannedRow, columns: &HashSet<usize>| {
            row.cells.iter().any(|cell| columns.contains(&cell.column))
        };
        if plan.whole.leaves.iter().any(|leaf| !leaves.contains(leaf)) {
            let routing = plan.with_sources(plan.whole.partition_columns());
            if plan.rows.iter().any(|row| row.is_updated() && touches(row, &routing)) {
                plan.deletes_first = true;
                return Vec::new();
            }
        }
        plan.rows_where(|row| row.is_updated() && leaves.contains(&row.address.0) && touches(row, &read))
    }

    /// Whether `cascade` may delete a row or merge it: one that only follows its parents.
    fn may_go(&self, table: usize, row: u32) -> bool {
        let row = &self.tables[table].rows[row as usize];
        self.manner.cascade
            && row.has_cells_of(Cause::Followed)
            && !row.has_cells_of(Cause::Assigned)
            && !self.goes_astray(table, row)
    }

    /// The hint for a constraint that a row would break.
    fn way_out(&self, table: usize, row: u32, with_cascade: &str) -> String {
        let row = &self.tables[table].rows[row as usize];
        if row.has_cells_of(Cause::Assigned) {
            return "The values that the row is to be given break this constraint. Change the rule or the row, and call again.".into();
        }
        let cascade = if self.manner.cascade || with_cascade.is_empty() {
            String::new()
        } else {
            format!(" With cascade => true, {with_cascade}.")
        };
        format!(
            "A row that would follow its parent breaks this constraint. Change or delete that row, and call again.{cascade}"
        )
    }

    fn block(&mut self, table: usize, subject: &str, count: usize, words: Error) {
        let plan = &mut self.tables[table];
        let relation = plan.target().relation.oid;
        plan.obstacles.push(Finding { relation, subject: subject.into(), count, words });
    }

    fn find_missing_values(&mut self, table: usize) {
        let relation = self.tables[table].whole.relation.clone();
        for name in &relation.not_null {
            let (plan, column) = (&self.tables[table], self.tables[table].position_of(name));
            let lacks =
                |row: &PlannedRow| row.cells.iter().any(|cell| cell.column == column && cell.value.is_null());
            let rows = plan.rows_where(|row| row.is_updated() && lacks(row));
            if let Some(&first) = rows.first() {
                let message = format!(
                    "null value in column \"{name}\" of relation {} would violate not-null constraint",
                    quoted(&relation)
                );
                let words = Error::new(Code::ERRCODE_NOT_NULL_VIOLATION, message)
                    .detail(format!("The row is now {}.", plan.shown(first)))
                    .hint(self.way_out(table, first, ""));
                self.block(table, name, rows.len(), words);
            }
        }
    }

    fn test_check(
        &mut self,
        table: usize,
        limit: &Limit,
        (condition, breaks): (&RuleTerm, bool),
        rows: &[u32],
    ) {
        let mut failing = Vec::new();
        let list = |column: &dyn Fn(&str) -> String| vec![condition.render(|(_, name)| column(name))];
        self.tables[table].evaluate(rows, list, |row, found| {
            failing.extend((found[0].boolean() == Some(breaks)).then_some(row))
        });
        failing.retain(|&row| !self.tables[table].rows[row as usize].is_deleted);
        if failing.is_empty() {
            return;
        }
        let columns = limit.columns();
        let is_read = |link: &&usize| {
            self.links[**link].key.columns.iter().any(|pair| columns.contains(&pair.child.name))
        };
        if self.is_partial && self.tables[table].outgoing.iter().filter(is_read).count() > 1 {
            failing.into_iter().for_each(|row| self.tables[table].rows[row as usize].is_busy = true);
            self.has_open_checks = true;
            return;
        }
        // A winner that refers to its own loser must not go: nothing of the two would be left.
        let is_own_heir = |row: u32| {
            let this = RowRef { table: table as u32, row };
            let parents = self.get(this).parents.iter().flat_map(|parent| &self.departure_of(parent).rows);
            parents.into_iter().any(|&parent| self.heir_of(parent) == Some(this))
        };
        let (going, blocking): (Vec<u32>, Vec<u32>) =
            failing.into_iter().partition(|&row| self.may_go(table, row) && !is_own_heir(row));
        going.into_iter().for_each(|row| self.delete(RowRef { table: table as u32, row }, None, false));
        let Some(&first) = blocking.first() else { return };
        let (plan, mut shown) = (&mut self.tables[table], String::new());
        let columns = plan.columns.clone();
        let list = |column: &dyn Fn(&str) -> String| columns.iter().map(|own| column(&own.name)).collect();
        plan.evaluate(&[first], list, |_, row| shown = listed(row, columns.iter().map(|column| column.ty)));
        let message = format!(
            "a changed row of {} would violate check constraint \"{}\"",
            quoted(&plan.target().relation),
            limit.name
        );
        let words = Error::new(Code::ERRCODE_CHECK_VIOLATION, message)
            .detail(format!("Failing row contains ({shown})."))
            .hint(self.way_out(table, first, "it is deleted"));
        self.block(table, &limit.name, blocking.len(), words);
    }

    fn collisions(&mut self, table: usize, limit: &Limit, key: &KeyForm, rows: &[u32]) -> Vec<Collision> {
        let mut groups = self.group_by_key(table, key, rows);
        if groups.is_empty() {
            return groups;
        }
        let empty = store("cqa_keys", &[NUMBER], &[("key", &key.types())]);
        let stores = filled(empty, groups.iter().enumerate(), |(at, group)| {
            [&[number_value(at)], &group.values[..]].concat()
        });
        let has_nulls = Vec::from_iter(
            (0..key.terms.len()).map(|at| groups.iter().any(|group| group.values[at].is_null())),
        );
        let stored = |name: &str| Source::column("t", name);
        let leaves = joined(limit.leaves.iter().map(|leaf| leaf.to_u32().to_string()), ",");
        let (reading, terms) = (self.reading(table), key.plain_values(&stored));
        let query = format!(
            "SELECT t.tableoid, t.ctid, k.number FROM (SELECT t.tableoid, t.ctid, {} FROM {} t WHERE {}) t \
             JOIN cqa_keys k ON {} WHERE t.tableoid = ANY ('{{{leaves}}}')",
            joined(terms.iter().enumerate().map(|(at, term)| format!("{term} AS key{at}")), ", "),
            self.tables[table].whole.from(),
            key.filter(&stored),
            agree(key, &has_nulls, "t", "k"),
        );
        let mut matches: Vec<(RowAddress, usize)> = Vec::new();
        read(reading, query, &stores, |row| matches.push((address_in(row), number_in(&row[2]))));
        let leaving = self.rows_bound_by(table, limit).into_iter().chain(rows.iter().copied());
        let leaving: HashSet<RowAddress> =
            leaving.map(|row| self.tables[table].rows[row as usize].address).collect();
        for (address, group) in matches {
            watch::check();
            if self.tables[table].find(address).is_some_and(|row| row.is_deleted) {
                self.tables[table].deletes_first = true;
            } else if !leaving.contains(&address) {
                let seed = self.tables[table].rows[groups[group].arriving[0] as usize].seed;
                let row = self.row(address, seed).row;
                groups[group].present.push(row);
            }
        }
        if key.operators.is_some() {
            let query = format!(
                "SELECT a.number, min(b.number) FROM cqa_keys a JOIN cqa_keys b ON {} WHERE a.number <> b.number GROUP BY 1",
                agree(key, &has_nulls, "a", "b")
            );
            read(reading, query, &stores, |row| {
                let other = groups[number_in(&row[1])].arriving[0];
                groups[number_in(&row[0])].present.push(other);
            });
        }
        groups.retain(|group| group.arriving.len() + group.present.len() > 1);
        groups
    }

    /// The rows that a key will bind, by their values.
    fn group_by_key(&mut self, table: usize, key: &KeyForm, rows: &[u32]) -> Vec<Collision> {
        let plan = &mut self.tables[table];
        let rows = Vec::from_iter(rows.iter().copied().filter(|&row| !plan.rows[row as usize].is_deleted));
        let mut seen = key.operators.is_none().then(|| Keys::by_equality(&key.types()));
        let mut groups: Vec<Collision> = Vec::new();
        let list = |column: &dyn Fn(&str) -> String| [vec![key.filter(column)], key.values(column)].concat();
        plan.evaluate(&rows, list, |row, found| {
            let values = &found[1..];
            if !found[0].is_true() || !key.binds(values) {
                return;
            }
            match seen.as_mut().map(|seen| seen.intern(values)) {
                Some((known, false)) => groups[known as usize].arriving.push(row),
                _ => {
                    groups.push(Collision { values: owned(values), arriving: vec![row], present: Vec::new() })
                }
            }
        });
        groups
    }

    fn refuse_collisions(&mut self, table: usize, limit: &Limit, key: &KeyForm, collisions: &[Collision]) {
        let Some(first) = collisions.first() else { return };
        let (plan, row) = (&self.tables[table], first.arriving[0]);
        let kind = if key.is_exclusion { "exclusion" } else { "unique" };
        let message = format!(
            "a changed row of {} would violate {kind} constraint \"{}\"",
            quoted(&plan.target().relation),
            limit.name
        );
        let values = listed(&first.values, key.types().into_iter());
        let words = Error::new(key.code(), message)
            .detail(format!(
                "Row {} would get the key ({})=({values}), which another row has.",
                plan.shown(row),
                key.labels.join(", ")
            ))
            .hint(self.way_out(table, row, if key.operators.is_none() { "the rows are merged" } else { "" }));
        self.block(
            table,
            &limit.name,
            collisions.iter().map(|collision| collision.arriving.len()).sum(),
            words,
        );
    }

    /// Takes the colliding rows from the best down. Each stays, unless it collides with one that has stayed.
    fn merge(&mut self, table: usize, collisions: &[Collision]) {
        let mut memberships: HashMap<u32, Vec<(usize, bool)>> = HashMap::new();
        for (number, collision) in collisions.iter().enumerate() {
            let members = collision
                .arriving
                .iter()
                .map(|&row| (row, true))
                .chain(collision.present.iter().map(|&row| (row, false)));
            members.for_each(|(row, arrives)| memberships.entry(row).or_default().push((number, arrives)));
        }
        let plan = &self.tables[table];
        let rows =
            Vec::from_iter(memberships.keys().copied().filter(|&row| !plan.rows[row as usize].is_busy));
        if rows.is_empty() {
            return;
        }
        let moving = |&row: &u32| {
            (plan.rows[row as usize].address, plan.rows[row as usize].has_cells_of(Cause::Followed))
        };
        let addresses = Vec::from_iter(rows.iter().map(moving));
        let mut order = winner_order::order(&plan.source().relation, &addresses, &self.manner.trusted);
        match &self.standings {
            Some(standings) if self.is_preview() => standings.note(order.iter().map(|&at| addresses[at].0)),
            Some(standings) => standings.impose(&mut order, |at| addresses[at].0),
            None => {}
        }
        // Two rows that share a key already, as under cqa_enforce they may, are not this call's to merge.
        let mut holders: Vec<Option<(u32, bool)>> = vec![None; collisions.len()];
        let this = |row: u32| RowRef { table: table as u32, row };
        for row in order.into_iter().map(|at| rows[at]) {
            watch::check();
            let rival = |&(number, arrives): &(usize, bool)| {
                holders[number].filter(|&(_, arrived)| arrives || arrived)
            };
            match memberships[&row].iter().find_map(rival) {
                Some((winner, _)) => {
                    self.delete(this(row), Some(this(winner)), true);
                    self.tables[table].deletes_first = true;
                }
                None => memberships[&row]
                    .iter()
                    .for_each(|&(number, arrives)| _ = holders[number].get_or_insert((row, arrives))),
            }
        }
    }
}

/// SQL for whether two rows with the columns `key0`, `key1`, … agree. Arrays take NULL for a value, and can be hashed.
fn agree(key: &KeyForm, has_nulls: &[bool], one: &str, other: &str) -> String {
    let term = |(at, (_, ty)): (usize, &(RuleTerm, Type))| {
        let (one, other) = (format!("{one}.key{at}"), format!("{other}.key{at}"));
        match &key.operators {
            Some(operators) if has_nulls[at] => {
                format!("({} OR num_nulls({one}, {other}) = 2)", operator_sql(operators[at], &one, &other))
            }
            Some(operators) => operator_sql(operators[at], &one, &other),
            None if has_nulls[at] => {
                format!("ARRAY[{one}] = ARRAY[{other}] AND num_nulls({one}) = num_nulls({other})")
            }
            None => ty.equal_sql(&one, &other).expect("a key's terms have equality"),
        }
    };
    joined(key.terms.iter().enumerate().map(term), " AND ")
}

/// Values as the server's messages list them.
fn listed(values: Row, types: impl Iterator<Item = Type>) -> String {
    let texts = values.iter().zip(types).map(|(value, ty)| value.print(ty).unwrap_or("null".into()));
    text::clip(&joined(texts, ", "), MAX_SHOWN_ROW)
}
