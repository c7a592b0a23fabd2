//! Evaluating the rules for winners and for losers.
//!
//! The caller reads the rows into stores, as the plan leaves them. A rule then runs over those as its table's owner.

use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

use super::Outcome;
use super::plan::rows::{Cause, Cell, PlannedRow, RowRef};
use super::plan::{Plan, winner_order};
use super::queries::{Reading, RowAddress, joined, number_in, number_value, read};
use crate::catalog::rules::{self, Assignment, Losers, Winners};
use crate::pg::base::{session, version};
use crate::pg::datum::store::{Store, Stores};
use crate::pg::schema::{other_role, relation};
use crate::pg::{Column, Oid, OwnedValue, Relation, Row, Type, in_context};
use crate::query::Source;

/// Runs `body` with the rights of a table's owner.
pub fn as_owner<T>(relation: &Relation, body: impl FnOnce() -> T) -> T {
    if relation.owner == session::user() { body() } else { other_role::as_role(relation.owner, body) }
}

/// A store of rows with a relation's columns. Each also has the two numbers that `rows` gives it, as
/// `"cqa group"` and `"cqa place"`.
fn store_of(plan: &mut Plan, name: &str, relation: &Relation, rows: &[(RowRef, [usize; 2])]) -> Store {
    let numbers = ["cqa group", "cqa place"].map(|name| Column { name: name.into(), ty: Type::INT8 });
    let mut store = Store::new(name, &Vec::from_iter(numbers.into_iter().chain(relation.columns().cloned())));
    let trusted = plan.manner.trusted.clone();
    for (table, number) in plan.tables.iter_mut().zip(0..) {
        let mut uses: HashMap<u32, Vec<[usize; 2]>> = HashMap::new();
        rows.iter()
            .filter(|(row, _)| row.table == number)
            .for_each(|(row, numbers)| uses.entry(row.row).or_default().push(*numbers));
        let (mut own, holder) = (Vec::from_iter(uses.keys().copied()), table.whole.relation.clone());
        own.sort_unstable();
        // A row of a table that the relation inherits from may lack a column.
        let value = |column: &dyn Fn(&str) -> String, wanted: &Column| match holder.column(&wanted.name) {
            Some(_) => column(&wanted.name),
            None => wanted.ty.null_sql(),
        };
        let list = |column: &dyn Fn(&str) -> String| {
            relation.columns().map(|wanted| value(column, wanted)).collect()
        };
        // A loser gives its winner the values that it had before its own rule.
        let is_older = |row: &PlannedRow, cell: &Cell| cell.cause != Cause::Assigned || row.outcome.is_none();
        if !own.is_empty() {
            trusted.run(&holder, || {
                table.evaluate_with(is_older, &own, list, |row, values| {
                    uses[&row]
                        .iter()
                        .for_each(|numbers| store.push(&[&numbers.map(number_value)[..], values].concat()));
                })
            });
        }
    }
    store
}

fn stores(all: impl IntoIterator<Item = Store>) -> Stores {
    let mut stores = Stores::default();
    all.into_iter().for_each(|store| stores.add(store));
    stores
}

fn values_sql(assignments: &[Assignment]) -> String {
    joined(assignments.iter().map(|assignment| assignment.value.to_string()), ", ")
}

/// Gives `losers`, each with its winner, the values of their constraint's rule.
pub fn amend(plan: &mut Plan, rule: &Losers, losers: &[(RowRef, Option<RowRef>)]) {
    let relation = Relation::open(rule.relation);
    let own = Vec::from_iter(losers.iter().enumerate().map(|(at, &(loser, _))| (loser, [at, 0])));
    let kept =
        Vec::from_iter(losers.iter().enumerate().filter_map(|(at, &(_, winner))| Some((winner?, [at, 0]))));
    let stores =
        stores([store_of(plan, "cqa_losers", &relation, &own), store_of(plan, "cqa_kept", &relation, &kept)]);
    let query = format!(
        "SELECT t.\"cqa group\", {} FROM cqa_losers t LEFT JOIN cqa_kept kept ON kept.\"cqa group\" = t.\"cqa group\"",
        values_sql(&rule.assignments)
    );
    let assign = |row: Row| {
        for (assignment, value) in rule.assignments.iter().zip(&row[1..]) {
            plan.assign(losers[number_in(&row[0])].0, &assignment.column, value.owned(), Outcome::Amended);
        }
    };
    in_context("the rule for losers", || {
        as_owner(&relation, || read(Reading::Indexes, query, &stores, assign))
    });
}

/// The winners under one rule, and the rows that were merged into them.
pub struct Merger {
    relation: Relation,
    rule: Rc<Winners>,
    winners: Vec<RowRef>,
    members: Store,
}

/// What a winner is to be given.
pub struct Merged {
    pub address: RowAddress,
    pub seed: u32,
    pub conflict: Option<i64>,
    pub values: Vec<(String, OwnedValue)>,
}

impl Merger {
    /// Reads the members of each conflict whose winner has a rule, before they change.
    pub fn all(plan: &mut Plan) -> Vec<Self> {
        let (mut rules, mut groups) = (HashMap::new(), Vec::<(Oid, Rc<Winners>, Vec<_>)>::new());
        for (row, planned) in
            plan.all_rows().filter(|(_, row)| row.outcome.is_some() && (row.is_deleted || row.hands_over))
        {
            let Some(winner) = planned.winner.and_then(|winner| plan.heir_of(winner)) else { continue };
            let nearest = |&leaf: &Oid| {
                relation::ancestors(leaf)
                    .into_iter()
                    .find_map(|table| Some((table, Rc::new(rules::winners(table)?))))
            };
            let Some((table, rule)) = rules.entry(plan.get(winner).address.0).or_insert_with_key(nearest)
            else {
                continue;
            };
            let at = groups.iter().position(|group| group.0 == *table).unwrap_or_else(|| {
                groups.push((*table, rule.clone(), Vec::new()));
                groups.len() - 1
            });
            groups[at].2.push((row, winner));
        }
        groups.retain(|group| session::is_owner(group.0));
        groups
            .into_iter()
            .map(|(table, rule, pairs)| Self::new(plan, Relation::open(table), rule, &pairs))
            .collect()
    }

    fn new(plan: &mut Plan, relation: Relation, rule: Rc<Winners>, pairs: &[(RowRef, RowRef)]) -> Self {
        let mut seen = HashSet::new();
        let winners =
            Vec::from_iter(pairs.iter().map(|&(_, winner)| winner).filter(|&winner| seen.insert(winner)));
        let group_of: HashMap<RowRef, usize> = winners.iter().copied().zip(0..).collect();
        let mut places = vec![usize::MAX >> 1; pairs.len()];
        let mut members = Vec::new();
        if !rule.aggregates.is_empty() {
            if pairs.len() > winners.len() {
                let losers = Vec::from_iter(pairs.iter().map(|&(loser, _)| (plan.get(loser).address, false)));
                winner_order::order(&relation, &losers, &plan.manner.trusted)
                    .into_iter()
                    .zip(1..)
                    .for_each(|(at, place)| places[at] = place);
            }
            members.extend(winners.iter().map(|winner| (*winner, [group_of[winner], 0])));
            members.extend(
                pairs.iter().zip(places).map(|((loser, winner), place)| (*loser, [group_of[winner], place])),
            );
        }
        Self { members: store_of(plan, "cqa_members", &relation, &members), relation, rule, winners }
    }

    /// Evaluates the rule, once the losers are gone and their children moved. Returns the values that are new.
    pub fn values(self, plan: &mut Plan) -> Vec<Merged> {
        let Self { relation, rule, winners, members } = self;
        let own = Vec::from_iter(winners.iter().enumerate().map(|(at, &winner)| (winner, [at, 0])));
        let stores = stores([members, store_of(plan, "cqa_winners", &relation, &own)]);
        let calls = rule
            .aggregates
            .iter()
            .zip(1..)
            .map(|(aggregate, number)| format!(", {} AS aggregate{number}", aggregate.call));
        let query = format!(
            "SELECT t.\"cqa group\", {}, {} FROM cqa_winners t LEFT JOIN (SELECT \"cqa group\"{} \
             FROM (SELECT * FROM cqa_members ORDER BY \"cqa group\", \"cqa place\") m GROUP BY 1) a ON a.\"cqa group\" = t.\"cqa group\"",
            values_sql(&rule.assignments),
            joined(rule.assignments.iter().map(|assignment| Source::column("t", &assignment.column)), ", "),
            calls.collect::<String>()
        );
        let mut merged = Vec::new();
        let compare = |row: Row| {
            let (new, old) = row[1..].split_at(rule.assignments.len());
            let changed =
                rule.assignments.iter().zip(new).zip(old).filter(|((_, new), old)| !new.is_identical(old));
            let values = Vec::from_iter(
                changed.map(|((assignment, new), _)| (assignment.column.clone(), new.owned())),
            );
            let winner = plan.get(winners[number_in(&row[0])]);
            merged.extend((!values.is_empty()).then_some(Merged {
                address: winner.address,
                seed: winner.seed,
                conflict: winner.conflict,
                values,
            }));
        };
        // The members must reach each aggregate in their order, whatever another one sorts by.
        let run = || {
            session::with_settings(version::UNSORTED_AGGREGATES, || {
                read(Reading::Indexes, query, &stores, compare)
            })
        };
        in_context("the rule for winners", || as_owner(&relation, run));
        merged
    }
}
