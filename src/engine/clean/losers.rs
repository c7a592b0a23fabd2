//! Which rows lose, and to whom: the decisions that `cqa_dropped` shows, stage by stage.

use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

use super::guard::{self, Locking};
use super::plan::Finding;
use super::plan::rows::MAX_SHOWN_ROW;
use super::queries::{self, Reading, RowAddress, first_text, is_at, number_in, numbered, printed};
use super::quoted;
use super::schema::table::record_of;
use super::work::{Effects, Work};
use crate::catalog::rules::{self, Fragment, Losers};
use crate::catalog::{Catalog, Constraint, Declaration};
use crate::conflicts::{ConflictDetector, Demand};
use crate::engine::dropped::{self, Cause, Loser, rows_in};
use crate::pg::base::{text, watch};
use crate::pg::run::write;
use crate::pg::{Code, Error, Relation};
use crate::query::rule::ConstraintForm;
use crate::query::{Source, constraints_on};
use crate::repair::{Formula, Lineage, RowId};
use crate::scope::{BoundConstraint, Place, Purpose, Ranking, Read, Scope};

/// A conflict is worth a warning from so many rows on, if it is so many times larger than the others.
const LARGE_CONFLICT: (usize, usize) = (10, 5);

/// Some constraints that are settled together: one that has a rule for its losers, or all that have none.
pub struct Stage {
    pub rule: Option<(Rc<Constraint>, Losers)>,
}

/// A row that loses.
#[derive(Clone, Copy)]
pub struct Displaced {
    pub row: RowAddress,
    pub winner: Option<RowAddress>,
    /// Whether the winner has the same key, and so stands for the same thing.
    pub is_duplicate: bool,
    /// Tells the conflicts of a batch apart.
    pub seed: u32,
    /// The number that its conflict has in the log, if a part of that is done.
    pub conflict: Option<i64>,
}

/// Which of the losers a call takes.
pub struct Choice {
    pub break_ties: bool,
    /// A condition on the row `t`.
    pub only_where: Option<Fragment>,
}

impl Choice {
    pub fn new(relation: &Relation, break_ties: bool, only_where: Option<&str>) -> Self {
        Self { break_ties, only_where: only_where.map(|text| rules::condition(relation, text, "t")) }
    }
}

impl Stage {
    /// A table's stages, in order.
    pub fn all(relation: &Relation) -> Vec<Self> {
        let constraints = constraints_on(&Catalog::current(), relation.oid, false);
        if constraints.is_empty() {
            Error::new(
                Code::ERRCODE_SUCCESSFUL_COMPLETION,
                format!("{} has no constraints", quoted(relation)),
            )
            .hint("cqa_suggest() finds some to register.")
            .notice();
        }
        let ruled = constraints
            .iter()
            .filter_map(|constraint| Some((constraint.clone(), rules::losers(&constraint.name)?)));
        let ruled = Vec::from_iter(ruled.map(|rule| Self { rule: Some(rule) }));
        (ruled.len() < constraints.len()).then_some(Self { rule: None }).into_iter().chain(ruled).collect()
    }

    /// The name of its constraint, if it has a rule.
    pub fn name(&self) -> Option<String> {
        self.rule.as_ref().map(|(constraint, _)| constraint.name.clone())
    }

    /// The scope of its constraints, all of whose tables the call sees whole, and with locks on tables holds still.
    pub fn scope(&self, read: &Read, locking: Locking) -> Rc<Scope> {
        let catalog = Catalog::current();
        let is_ruled = |name: &str| {
            catalog.rules.iter().any(|rule| rule.kind == Declaration::Losers && rule.name == name)
        };
        let scope = scope_of(read, Purpose::Rows, |constraint| match &self.rule {
            Some((own, _)) => constraint.name == own.name,
            None => !is_ruled(&constraint.name),
        });
        let mut seen = HashSet::new();
        let reads = scope.constraints.iter().flat_map(|bound| &bound.reads);
        for other in reads.filter(|other| seen.insert(other.relation.oid)) {
            guard::require_all_rows_visible(&other.relation);
            if guard::are_stored(&other.leaves) {
                locking.hold(&other.relation, false);
            }
        }
        if scope.copies.replaces(read) {
            Error::unsupported(format!(
                "{} shares a constraint with rows that have no address",
                quoted(&read.relation)
            ))
            .detail("The constraint is on a table that has a foreign table as a partition or child.")
            .raise();
        }
        scope
    }
}

/// The scope of those constraints that bear on a table and are `wanted`.
pub fn scope_of(read: &Read, purpose: Purpose, wanted: impl Fn(&Constraint) -> bool) -> Rc<Scope> {
    let whole =
        Read { columns: read.relation.columns().map(|column| column.name.clone()).collect(), ..read.clone() };
    Rc::new(write::with_latest_snapshot(|| Scope::of_query_among(vec![whole], purpose, wanted)))
}

/// Finds all conflicts. In a preview, those are left out that its plan has settled so far.
pub fn detect(scope: Rc<Scope>, work: &Work) -> ConflictDetector {
    write::with_latest_snapshot(|| {
        let mut detector = ConflictDetector::new(scope);
        detector.scan_all();
        if work.plan.is_preview() {
            leave_out(&mut detector, &work.effects);
        }
        detector
    })
}

pub fn address_of(detector: &ConflictDetector, row: RowId) -> RowAddress {
    let place = detector.place_of(row);
    (detector.scope.table_of(place), place.position())
}

/// What is to become of the conflicts that are known.
pub struct Decision {
    pub losers: Vec<Displaced>,
    /// Whether some rows stay only because ties are not broken.
    pub leaves_ties: bool,
    /// Says that some losers only follow their parents.
    pub warning: Option<Finding>,
}

pub fn decide(detector: &mut ConflictDetector, read: &Read, choice: &Choice) -> Decision {
    let mut losers = write::with_latest_snapshot(|| dropped::losers(detector, read));
    let leaves_ties = !choice.break_ties && losers.iter().any(|loser| !loser.certain);
    losers.retain(|loser| choice.break_ties || loser.certain);
    spare_repointed_children(detector, &mut losers);
    if let Some(condition) = choice.only_where.as_ref().filter(|_| !losers.is_empty()) {
        let from = Source::direct(&read.relation, false, None, false).from;
        let query =
            format!("SELECT r.number, {condition} FROM cqa_rows r JOIN {from} t ON {}", is_at("t", "r"));
        let stores = numbered(losers.iter().map(|loser| address_of(detector, loser.row)).enumerate());
        let mut meets = vec![false; losers.len()];
        queries::read(Reading::Addresses, query, &stores, |row| meets[number_in(&row[0])] = row[1].is_true());
        let mut meets = meets.into_iter();
        losers.retain(|_| meets.next() == Some(true));
    }
    let displaced = |loser: &Loser| Displaced {
        row: address_of(detector, loser.row),
        winner: loser.winner().map(|winner| address_of(detector, winner)),
        is_duplicate: matches!(loser.cause, Cause::Duplicate(_)),
        seed: 0,
        conflict: None,
    };
    Decision {
        losers: losers.iter().map(displaced).collect(),
        leaves_ties,
        warning: warning_of_followers(detector, read, &losers),
    }
}

/// In a table that refers to itself, takes out the rows that only follow a parent which a key has displaced, and
/// their descendants. They will get the winner as their parent.
fn spare_repointed_children(detector: &ConflictDetector, losers: &mut Vec<Loser>) {
    let followers = losers.iter().filter(|loser| loser.cause == Cause::Parents);
    let followers: HashSet<RowId> = followers.map(|loser| loser.row).collect();
    if followers.is_empty() {
        return;
    }
    let mut children: HashMap<RowId, Vec<RowId>> = HashMap::new();
    for conflicts in detector.conflicts() {
        for reference in conflicts.references().iter().filter(|to| followers.contains(&to.child)) {
            watch::check();
            let parents = conflicts.parents(reference.parents).iter();
            parents.for_each(|&parent| children.entry(parent).or_default().push(reference.child));
        }
    }
    let duplicates = losers.iter().filter(|loser| matches!(loser.cause, Cause::Duplicate(_)));
    let (mut pending, mut spared) = (duplicates.map(|loser| loser.row).collect::<Vec<_>>(), HashSet::new());
    while let Some(parent) = pending.pop() {
        watch::check();
        pending.extend(children.remove(&parent).into_iter().flatten().filter(|&child| spared.insert(child)));
    }
    losers.retain(|loser| !spared.contains(&loser.row));
}

/// Cleaning the parents first might have repointed the rows that now go with them.
fn warning_of_followers(detector: &ConflictDetector, read: &Read, losers: &[Loser]) -> Option<Finding> {
    let mut followers = losers.iter().filter(|loser| loser.cause == Cause::Parents);
    let name = &detector.scope.constraints[followers.next()?.constraint.0 as usize].constraint.name;
    let count = 1 + followers.count();
    let words = Error::new(
        Code::ERRCODE_WARNING,
        "some rows are deleted only because the repair drops their parents",
    )
    .detail(format!("There are {count} such rows, the first under constraint \"{name}\"."))
    .hint("Clean a parent table first, so that the children of its duplicates are repointed.");
    Some(Finding { relation: read.relation.oid, subject: name.clone(), count, words })
}

/// A warning for each constraint that has a group far larger than its others, as of all rows with an empty text.
pub fn large_conflicts(detector: &ConflictDetector, table: &Read) -> Vec<Finding> {
    let is_own = rows_in(detector, table);
    let mut groups = vec![Vec::new(); detector.scope.constraints.len()];
    let conflicts = detector.conflicts();
    for conflict in
        conflicts.iter().flat_map(|conflicts| conflicts.iter()).filter(|conflict| conflict.classes.is_some())
    {
        let example = conflict.rows.iter().find(|row| is_own[row.index()]);
        groups[conflict.constraint.0 as usize].extend(example.map(|&row| (conflict.rows.len(), row)));
    }
    let finding = |(mut groups, bound): (Vec<(usize, RowId)>, &BoundConstraint)| {
        groups.sort_unstable();
        let (size, example) = groups.pop()?;
        let usual = groups.get(groups.len() / 2).map_or(2, |group| group.0);
        if size < LARGE_CONFLICT.0 || size < LARGE_CONFLICT.1 * usual {
            return None;
        }
        let (name, from) = (&bound.constraint.name, Source::direct(&table.relation, false, None, false).from);
        let shown = printed(&record_of(table.relation.columns(), "t"));
        let query = format!("SELECT {shown} FROM cqa_rows r JOIN {from} t ON {}", is_at("t", "r"));
        let row = first_text(Reading::Addresses, query, &numbered([(0, address_of(detector, example))]))?;
        let words = Error::new(
            Code::ERRCODE_WARNING,
            format!("one conflict under constraint \"{name}\" has {size} rows, far more than the others"),
        )
        .detail(format!(
            "One of them is {}. They may be strangers that share a placeholder.",
            text::clip(&row, MAX_SHOWN_ROW)
        ))
        .hint("Leave them out with only_where, or set the placeholder to NULL.");
        Some(Finding {
            relation: table.relation.oid,
            subject: format!("the size of {name}"),
            count: size,
            words,
        })
    };
    groups.into_iter().zip(&detector.scope.constraints).filter_map(finding).collect()
}

/// Takes the deleted rows out of the known conflicts, and the amended ones out of those whose columns were set.
fn leave_out(detector: &mut ConflictDetector, effects: &Effects) {
    let scope = detector.scope.clone();
    let number =
        |(table, tid): RowAddress| scope.place(table, tid).and_then(|place| detector.number_of(place));
    let heirs: HashMap<RowId, Option<RowId>> = effects
        .deleted
        .iter()
        .filter_map(|&(row, heir)| Some((number(row)?, heir.and_then(number))))
        .collect();
    let amended_under = |bound: &BoundConstraint| {
        let is_read = |name: &String| bound.reads.iter().any(|read| read.columns.contains(name));
        let rows = effects
            .amended
            .iter()
            .filter(|(_, columns)| columns.iter().any(is_read))
            .flat_map(|(rows, _)| rows);
        HashSet::<RowId>::from_iter(rows.filter_map(|&row| number(row)))
    };
    let amended = Vec::from_iter(scope.constraints.iter().map(amended_under));
    if !heirs.is_empty() || amended.iter().any(|rows| !rows.is_empty()) {
        detector.leave_out(
            |constraint, row| heirs.contains_key(&row) || amended[constraint.0 as usize].contains(&row),
            |parent| heirs.get(&parent).copied().unwrap_or(Some(parent)),
        );
    }
}

/// How many of the table's rows some repairs keep and some do not, now that the `work` is done. `known` has the
/// conflicts of all constraints as they were before it.
pub fn undecided(work: &Work, known: Option<ConflictDetector>) -> usize {
    let known = known.and_then(|mut detector| {
        leave_out(&mut detector, &work.effects);
        (work.plan.is_preview() || still_holds(&detector, &work.effects)).then_some(detector)
    });
    let mut detector = known.unwrap_or_else(|| detect(scope_of(&work.read, Purpose::Rows, |_| true), work));
    if is_settled(&detector) {
        return 0;
    }
    let (mut decider, lineage) =
        (write::with_latest_snapshot(|| detector.decider()), &mut Lineage::default());
    let is_own = rows_in(&detector, &work.read);
    let open = (0..detector.rows() as u32)
        .map(RowId)
        .filter(|&row| is_own[row.index()] && decider.settled(row).is_none());
    let either = Vec::from_iter(open.flat_map(|row| [Formula::row(row), !Formula::row(row)]));
    decider.satisfiable(lineage, &either).chunks(2).filter(|ways| ways[0] && ways[1]).count()
}

fn is_settled(detector: &ConflictDetector) -> bool {
    detector.conflicts().iter().all(|conflicts| conflicts.iter().next().is_none())
}

/// Whether the updates have made no new conflict, and moved no row whose rank is still to be read.
fn still_holds(detector: &ConflictDetector, effects: &Effects) -> bool {
    let (scope, updated) = (&detector.scope, || effects.updated.iter());
    let is_changed = |read: &Read| {
        updated().any(|(leaves, column)| read.columns.contains(column) && read.overlaps(leaves))
    };
    let mut ranks = scope.clusters.iter().flat_map(|cluster| &cluster.rankings).flat_map(Ranking::ranks);
    !effects.saw_triggers
        && !scope.constraints.iter().flat_map(|bound| &bound.reads).any(is_changed)
        && (is_settled(detector)
            || !ranks.any(|rank| updated().any(|(leaves, _)| rank.read.overlaps(leaves))))
}

/// The names of the columns that a constraint reads.
pub fn columns_read(constraint: &Constraint) -> Vec<String> {
    ConstraintForm::of(constraint, false).columns().into_iter().map(|(_, name)| name).collect()
}

/// Whether any of these rows of a table violates a constraint.
pub fn any_in_conflict(constraint: &Constraint, relation: &Relation, rows: &[RowAddress]) -> bool {
    if rows.is_empty() {
        return false;
    }
    let scope = scope_of(&Read::new(relation.clone(), false, Vec::new()), Purpose::Answers, |other| {
        other.name == constraint.name
    });
    write::with_latest_snapshot(|| {
        let mut detector = ConflictDetector::new(scope.clone());
        let places = Vec::from_iter(rows.iter().filter_map(|&(table, tid)| scope.place(table, tid)));
        explore(&mut detector, &places);
        places.into_iter().any(|place| detector.lookup(place).is_some())
    })
}

/// Finds all conflicts that bear on these rows, by probes where that is cheaper than a scan.
pub fn explore(detector: &mut ConflictDetector, places: &[Place]) {
    detector.expect(Demand::Stream(places.len() as f64));
    places.iter().for_each(|&place| _ = detector.lookup(place));
}
