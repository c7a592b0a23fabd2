//! Listing a table's conflicts as groups of rows that can be settled alone, and deciding them again under locks.
//!
//! Under a single key, the server sorts the groups out, so no memory is needed for them. Other constraints are scanned
//! as `cqa_clean` scans them. Either way, the decision is that of `cqa_dropped`.

use std::cell::Cell;
use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

use super::batches::Group;
use crate::catalog::Declaration;
use crate::catalog::rules;
use crate::conflicts::{ConflictDetector, WATCH};
use crate::engine::clean::guard::Locking;
use crate::engine::clean::losers::{self, Choice, Displaced, Stage, address_of};
use crate::engine::clean::queries::{
    NUMBER, Reading, RowAddress, address_in, address_values, filled, is_at, joined, number_in, number_value,
    numbered, owned, read, store,
};
use crate::engine::clean::quoted;
use crate::engine::clean::schema::foreign_keys::ForeignKey;
use crate::engine::clean::schema::limits::KeyForm;
use crate::engine::clean::schema::table::preference_of;
use crate::engine::clean::work::BusySeeds;
use crate::engine::dropped::rows_in;
use crate::pg::base::watch;
use crate::pg::datum::keys::Keys;
use crate::pg::datum::store::Stores;
use crate::pg::run::write;
use crate::pg::schema::{other_role, relation};
use crate::pg::{Column, Error, OwnedValue, RelationKind, Row, Type};
use crate::query::Source;
use crate::query::shape::Shape;
use crate::repair::{RowId, UnionFind};
use crate::scope::{Ranking, Read, Scope};

/// Raises `0A000` unless the conflicts of a scope come out the same, in whatever batches they are settled.
pub fn require_independent(scope: &Scope, table: &Read, keys: &[Rc<ForeignKey>]) {
    let refuse = |reason: String| -> ! {
        Error::unsupported(format!("{} cannot be cleaned in batches", quoted(&table.relation)))
            .detail(reason)
            .hint("Use cqa_clean(), which decides all rows at once.")
            .raise()
    };
    let rankings = || scope.clusters.iter().flat_map(|cluster| &cluster.rankings);
    if rankings().any(|ranking| matches!(ranking, Ranking::Majority(_))) {
        refuse("Under the majority preference, each deleted row changes the ranks of others.".into());
    }
    let ranks = rankings().flat_map(Ranking::ranks).map(|rank| ("", &rank.read));
    let constraints = scope
        .constraints
        .iter()
        .flat_map(|bound| bound.reads.iter().map(|read| (&bound.constraint.name[..], read)));
    for (name, read) in constraints.chain(ranks) {
        // Following a key cannot break that key itself.
        let changes = |key: &&Rc<ForeignKey>| {
            key.name != name
                && key.binds_any(&read.leaves)
                && key.columns.iter().any(|pair| read.columns.contains(&pair.child.name))
        };
        if let Some(key) = keys.iter().find(changes) {
            refuse(format!(
                "Repointing under {} changes values that decide the conflicts of later batches.",
                key.title()
            ));
        }
    }
    let to_the_table = keys.iter().filter(|key| key.parent.overlaps(&table.leaves));
    let referenced = Vec::from_iter(to_the_table.flat_map(|key| &key.columns).map(|pair| &pair.parent.name));
    let rekeys = |key: &&Rc<ForeignKey>| {
        key.binds_any(&table.leaves) && key.columns.iter().any(|pair| referenced.contains(&&pair.child.name))
    };
    if let Some(key) = keys.iter().find(rekeys) {
        refuse(format!("Repointing under {} changes the keys of later batches' winners.", key.title()));
    }
}

/// Finds and decides the groups of one stage.
pub struct Finder {
    table: Read,
    scope: Rc<Scope>,
    /// The stage's constraint, if it has just one, a key on this very table.
    key: Option<KeyForm>,
    /// The columns by which a row is found again after an update; none where only its address tells it.
    identity: Vec<Column>,
    has_winners_rule: bool,
    /// Whether it has met rows that stay because ties are not broken.
    pub has_left_ties: Cell<bool>,
}

impl Finder {
    pub fn new(table: &Read, stage: &Stage) -> Self {
        let scope = stage.scope(table, Locking::Rows);
        let key = match &scope.constraints[..] {
            [bound] if bound.constraint.kind == Declaration::Key && bound.reads[0].leaves == table.leaves => {
                match &bound.form.shape {
                    // A NULL in a primary key is a conflict of another kind.
                    Shape::Dependency(key) if !key.primary => Some(KeyForm::of_dependency(key.clone())),
                    _ => None,
                }
            }
            _ => None,
        };
        let relation = &table.relation;
        let mut identity =
            Vec::from_iter(relation.primary_key().iter().map(|name| relation.require_column(name).1.clone()));
        let is_read = |column: &Column| {
            scope
                .constraints
                .iter()
                .flat_map(|bound| &bound.reads)
                .any(|read| read.columns.contains(&column.name))
        };
        // Heirs do not share a primary key, and one that is itself in doubt has a corrupt index.
        if key.is_none()
            || (relation.kind == RelationKind::Stored && table.leaves.len() > 1)
            || identity.iter().all(is_read)
        {
            identity.clear();
        }
        let has_rule =
            |&leaf: &_| relation::ancestors(leaf).into_iter().any(|table| rules::winners(table).is_some());
        Self {
            has_winners_rule: table.leaves.iter().any(has_rule),
            has_left_ties: Cell::new(false),
            table: table.clone(),
            scope,
            key,
            identity,
        }
    }

    /// The types of the rows that `list` gives: a group's number, and a member.
    pub fn types(&self) -> Vec<Type> {
        let member = if self.identity.is_empty() {
            vec![Type::OID, Type::TID]
        } else {
            self.identity.iter().map(|column| column.ty).collect()
        };
        [vec![Type::INT8], member].concat()
    }

    /// Whether the losers of a large group may go in parts. Each part has the group's first row, which is its best.
    pub fn may_split(&self) -> bool {
        self.key.is_some() && !self.has_winners_rule
    }

    /// Whether identical rows can be in different parts of a group, where they must then meet in a further pass.
    pub fn has_copies(&self) -> bool {
        self.identity.is_empty()
    }

    fn from(&self) -> String {
        Source::direct(&self.table.relation, false, None, false).from
    }

    /// Runs statements that evaluate the key or the preference.
    fn evaluate(&self, body: impl FnOnce()) {
        let ranks = self.scope.clusters.iter().flat_map(|cluster| &cluster.rankings).flat_map(Ranking::ranks);
        match self.scope.constraints[0].runner.or(ranks.filter_map(|rank| rank.runner).next()) {
            Some(role) => other_role::as_role(role, body),
            None => body(),
        }
    }

    /// Hands over the members of each group, one group after the other. Returns the number of groups.
    pub fn list(&self, choice: &Choice, push: &mut dyn FnMut(Row)) -> usize {
        match &self.key {
            Some(key) => self.list_by_sorting(key, push),
            None => write::with_one_snapshot(|| self.list_by_scan(choice, push)),
        }
    }

    fn list_by_sorting(&self, key: &KeyForm, push: &mut dyn FnMut(Row)) -> usize {
        let column = |name: &str| Source::column("t", name);
        let member = match self.identity.is_empty() {
            true => vec!["t.tableoid".to_owned(), "t.ctid".to_owned()],
            false => self.identity.iter().map(|own| column(&own.name)).collect(),
        };
        let preference = preference_of(self.table.relation.oid);
        let ranks = preference
            .iter()
            .map(|(rank, direction)| (rank.term.render(|(_, name)| column(name)), direction.sql()));
        let primary_key = self.table.relation.primary_key();
        let order = Vec::from_iter(ranks.chain(primary_key.iter().map(|name| (column(name), ""))));
        let values = key.values(&column);
        let named = |prefix: &str, items: &[String]| {
            items.iter().enumerate().map(|(at, item)| format!("{item} AS {prefix}{at}, ")).collect::<String>()
        };
        let names = |prefix: &str, count: usize| joined((0..count).map(|at| format!("{prefix}{at}")), ", ");
        let (keys, members) = (names("key", values.len()), names("member", member.len()));
        let sorted: String =
            order.iter().enumerate().map(|(at, (_, direction))| format!(", rank{at}{direction}")).collect();
        let bound = (0..values.len())
            .filter(|&at| !key.nulls_agree[at])
            .map(|at| format!(" AND num_nulls(key{at}) = 0"));
        let query = format!(
            "SELECT dense_rank() OVER (ORDER BY {keys}), {members} FROM (SELECT {}{}{}{} AS is_bound FROM {} t OFFSET 0) t \
             WHERE is_bound{} ORDER BY {keys}{sorted}",
            named("member", &member),
            named("key", &values),
            named("rank", &Vec::from_iter(order.iter().map(|(term, _)| term.clone()))),
            key.filter(&column),
            self.from(),
            bound.collect::<String>()
        );
        // A group's first row is held back until a second shows that it has a rival.
        let (mut held, mut last, mut count): (Option<Vec<OwnedValue>>, _, _) = (None, None, 0);
        let receive = |row: Row| {
            if last.replace(row[0].int8()) != Some(row[0].int8()) {
                held = Some(owned(row));
                return;
            }
            if let Some(first) = held.take() {
                push(&first);
                count += 1;
            }
            push(row);
        };
        self.evaluate(|| read(Reading::Tables, query, Stores::NONE, receive));
        count
    }

    fn losers_of(&self, detector: &mut ConflictDetector, choice: &Choice) -> Vec<Displaced> {
        let decision = losers::decide(detector, &self.table, choice);
        self.has_left_ties.update(|earlier| earlier || decision.leaves_ties);
        decision.losers
    }

    fn list_by_scan(&self, choice: &Choice, push: &mut dyn FnMut(Row)) -> usize {
        let mut detector = ConflictDetector::new(self.scope.clone());
        detector.scan_all();
        let losers = self.losers_of(&mut detector, choice);
        let components = self.components_with(&detector, &losers);
        for (number, rows) in components.iter().enumerate() {
            rows.iter().for_each(|&row| push(&[&[number_value(number)], &address_values(row)[..]].concat()));
        }
        components.len()
    }

    /// Decides the rows of a batch from a fresh snapshot, and locks those on which a loss rests, if they are still as
    /// they were in it. A loser's seed is the position of its group, as are the busy ones.
    pub fn decide(&self, batch: &[Group], choice: &Choice) -> (Vec<Displaced>, BusySeeds) {
        let (members, mut busy, detector, mut losers) = write::with_one_snapshot(|| {
            let (members, busy) = self.find_members(batch);
            let place = |&(table, tid): &RowAddress| self.scope.place(table, tid);
            let mut detector = ConflictDetector::new(self.scope.clone());
            match &self.key {
                Some(key) => detector.assume_groups(
                    self.regroup(key, &members).iter().map(|rows| rows.iter().filter_map(place).collect()),
                ),
                None => losers::explore(&mut detector, &Vec::from_iter(members.keys().filter_map(place))),
            }
            let losers = self.losers_of(&mut detector, choice);
            (members, busy, detector, losers)
        });
        let mut seeds: HashMap<RowAddress, u32> = HashMap::new();
        for rows in self.components_with(&detector, &losers) {
            let seed = rows.iter().filter_map(|row| members.get(row)).min();
            seeds.extend(rows.iter().filter_map(|&row| Some((row, *seed?))));
        }
        losers.retain_mut(|loser| seeds.get(&loser.row).map(|&seed| loser.seed = seed).is_some());
        let query = format!(
            "SELECT t.tableoid, t.ctid FROM cqa_rows r JOIN {} t ON {} FOR UPDATE OF t SKIP LOCKED",
            self.from(),
            is_at("t", "r")
        );
        read(Reading::Addresses, query, &numbered(seeds.keys().copied().enumerate()), |row| {
            _ = seeds.remove(&address_in(row))
        });
        busy.extend(seeds.into_values());
        (losers, busy)
    }

    /// The members that are there, each with the position of its group. Without a primary key, one that has been
    /// updated cannot be found, which makes its group busy.
    fn find_members(&self, batch: &[Group]) -> (HashMap<RowAddress, u32>, BusySeeds) {
        let members = batch
            .iter()
            .enumerate()
            .flat_map(|(at, group)| group.members.iter().map(move |member| (at, member)));
        let empty = store("cqa_members", &[NUMBER], &[("member", &self.types()[1..])]);
        let stores = filled(empty, members, |(at, member)| [&[number_value(at)], &member[..]].concat());
        let equal = |(at, own): (usize, &Column)| {
            own.ty.equal_sql(&Source::column("t", &own.name), &format!("m.member{at}"))
        };
        let (reading, condition) = match self.identity.is_empty() {
            true => (Reading::Addresses, "t.tableoid = m.member0 AND t.ctid = m.member1".into()),
            false => (Reading::Indexes, joined(self.identity.iter().enumerate().filter_map(equal), " AND ")),
        };
        let query = format!(
            "SELECT t.tableoid, t.ctid, m.number FROM cqa_members m JOIN {} t ON {condition}",
            self.from()
        );
        let (mut found, mut counts) = (HashMap::new(), vec![0; batch.len()]);
        read(reading, query, &stores, |row| {
            counts[number_in(&row[2])] += 1;
            found.insert(address_in(row), number_in(&row[2]) as u32);
        });
        let is_lost = |&at: &usize| self.identity.is_empty() && counts[at] < batch[at].members.len();
        (found, (0..batch.len()).filter(is_lost).map(|at| at as u32).collect())
    }

    /// The table's rows in the sets that conflicts and references link, where a set has one of the `losers`.
    fn components_with(&self, detector: &ConflictDetector, losers: &[Displaced]) -> Vec<Vec<RowAddress>> {
        let mut sets = UnionFind::new(detector.rows());
        for conflicts in detector.conflicts() {
            for conflict in conflicts.iter() {
                watch::check();
                conflict.rows.iter().for_each(|row| sets.union(conflict.rows[0].index(), row.index()));
            }
            for reference in conflicts.references() {
                watch::check();
                conflicts
                    .parents(reference.parents)
                    .iter()
                    .for_each(|parent| sets.union(reference.child.index(), parent.index()));
            }
        }
        let (is_own, losers) = (
            rows_in(detector, &self.table),
            HashSet::<RowAddress>::from_iter(losers.iter().map(|loser| loser.row)),
        );
        let addresses = |rows: &[usize]| {
            Vec::from_iter(
                rows.iter().filter(|&&row| is_own[row]).map(|&row| address_of(detector, RowId(row as u32))),
            )
        };
        sets.into_sets(WATCH)
            .iter()
            .map(addresses)
            .filter(|rows| rows.iter().any(|row| losers.contains(row)))
            .collect()
    }

    /// The members by the values that they have now.
    fn regroup(&self, key: &KeyForm, members: &HashMap<RowAddress, u32>) -> Vec<Vec<RowAddress>> {
        let column = |name: &str| Source::column("t", name);
        let query = format!(
            "SELECT t.tableoid, t.ctid, {}, {} FROM cqa_rows r JOIN {} t ON {}",
            key.filter(&column),
            key.values(&column).join(", "),
            self.from(),
            is_at("t", "r")
        );
        let (mut seen, mut groups) = (Keys::by_equality(&key.types()), Vec::<Vec<RowAddress>>::new());
        let stores = numbered(members.keys().copied().enumerate());
        self.evaluate(|| {
            read(Reading::Addresses, query, &stores, |row| {
                if row[2].is_true() && key.binds(&row[3..]) {
                    let number = seen.intern(&row[3..]).0 as usize;
                    groups.resize_with(seen.count(), Vec::new);
                    groups[number].push(address_in(row));
                }
            })
        });
        groups
    }
}
