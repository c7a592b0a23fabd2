//! One call's way from losers to changed tables: plan, apply, and give the winners their values. A preview takes the
//! same way, and leaves out the applying.

use hashbrown::HashSet;

use super::apply::apply;
use super::guard::{self, Locking, Trusted};
use super::log::Log;
use super::losers::{self, Displaced, Stage};
use super::plan::rows::PlannedRow;
use super::plan::{Finding, Manner, Plan};
use super::queries::RowAddress;
use super::rules::{self, Merger};
use super::schema::limits::Limit;
use super::schema::table::ChangedTable;
use super::{Outcome, OutcomeCounts, quoted};
use crate::catalog::{Catalog, Constraint, Declaration};
use crate::live;
use crate::pg::base::session;
use crate::pg::{Code, Error, Oid, OwnedValue, Relation};
use crate::query::constraints_on;
use crate::scope::Read;

pub struct Work<'a> {
    pub plan: Plan<'a>,
    /// The table that the caller has named.
    pub read: Read,
    /// `None` in a preview.
    log: Option<&'a mut Log>,
    pub counts: OutcomeCounts,
    /// What a preview has found. Any other call raises its first obstacle, and its warnings as it goes.
    pub obstacles: Vec<Finding>,
    pub warnings: Vec<Finding>,
    pub effects: Effects,
}

/// What the changes so far mean for the conflicts that were known before them.
#[derive(Default)]
pub struct Effects {
    /// The deleted rows, each with the one that got its children.
    pub deleted: Vec<(RowAddress, Option<RowAddress>)>,
    /// The amended rows, with the columns that were set in any.
    pub amended: Vec<(Vec<RowAddress>, Vec<String>)>,
    /// The tables that were updated, each with a column.
    pub updated: Vec<(Vec<Oid>, String)>,
    pub saw_triggers: bool,
}

/// The seeds that led to rows which another transaction holds. If there are any, nothing was done.
pub type BusySeeds = HashSet<u32>;

impl<'a> Work<'a> {
    /// With locks on tables, it keeps the writers of the direct children out at once.
    pub fn new(relation: &Relation, locking: Locking<'a>, cascade: bool, log: Option<&'a mut Log>) -> Self {
        let mut plan = Plan::new(Manner {
            locking,
            cascade,
            trusted: Trusted::new(session::is_owner(relation.oid).then_some(relation.owner)),
        });
        for part in ChangedTable::parts_of(relation) {
            let children =
                plan.keys_to(&part).into_iter().filter(|key| key.child.unchangeable_leaf().is_none());
            children.for_each(|key| locking.keep_writers_out(key.child.relation.oid));
        }
        Self {
            plan,
            read: Read::new(relation.clone(), false, Vec::new()),
            log,
            counts: OutcomeCounts::default(),
            obstacles: Vec::new(),
            warnings: Vec::new(),
            effects: Effects::default(),
        }
    }

    /// Deletes losers, or amends them if their stage has a rule, with all that follows from it.
    pub fn displace(&mut self, stage: &Stage, losers: &[Displaced]) -> BusySeeds {
        let mut pairs = Vec::with_capacity(losers.len());
        for loser in losers {
            let row = self.plan.row(loser.row, loser.seed);
            let winner = loser.winner.map(|winner| self.plan.row(winner, loser.seed));
            self.plan.get_mut(row).conflict = loser.conflict;
            match &stage.rule {
                Some((_, rule)) => self.plan.displace(row, winner, rule.move_children),
                None => self.plan.delete(row, winner, loser.is_duplicate),
            }
            pairs.push((row, winner));
        }
        if let Some((constraint, rule)) = stage.rule.as_ref().filter(|_| !pairs.is_empty()) {
            self.plan.settling = Some(constraint.clone());
            let table = pairs[0].0.table as usize;
            self.plan.checking(table, "ownership", |plan| {
                guard::require_owner(rule.relation);
                rules::amend(plan, rule, &pairs);
            });
        }
        self.finish_stage()
    }

    /// Gives a row values for the columns with these names. `finish_stage` then makes the change.
    pub fn assign(
        &mut self,
        address: RowAddress,
        values: impl IntoIterator<Item = (impl AsRef<str>, OwnedValue)>,
        outcome: Outcome,
    ) {
        let row = self.plan.row(address, 0);
        values.into_iter().for_each(|(column, value)| self.plan.assign(row, column.as_ref(), value, outcome));
    }

    /// Carries out the fates that rows have been given, and then the rules for their winners.
    pub fn finish_stage(&mut self) -> BusySeeds {
        let busy = self.complete();
        if !busy.is_empty() {
            return busy;
        }
        let mergers = Merger::all(&mut self.plan);
        self.carry_out();
        let mut merged = Vec::new();
        for merger in mergers {
            self.plan.checking(0, "the rule for winners", |plan| merged.extend(merger.values(plan)));
        }
        self.keep_findings();
        self.plan.next_stage();
        if merged.is_empty() {
            return busy;
        }
        for winner in merged {
            let row = self.plan.row(winner.address, winner.seed);
            self.plan.get_mut(row).conflict = winner.conflict;
            self.assign(winner.address, winner.values, Outcome::Merged);
        }
        if !self.complete().is_empty() {
            Error::new(
                Code::ERRCODE_LOCK_NOT_AVAILABLE,
                "could not obtain lock on a row that a winner's values reach",
            )
            .raise();
        }
        self.carry_out();
        self.plan.next_stage();
        busy
    }

    fn complete(&mut self) -> BusySeeds {
        self.plan.complete();
        let busy = self.plan.busy_seeds();
        match self.plan.manner.locking {
            _ if busy.is_empty() => {}
            Locking::Rows => {
                self.plan.take_warnings();
                self.plan.next_stage();
                return busy;
            }
            _ => Error::new(
                Code::ERRCODE_T_R_SERIALIZATION_FAILURE,
                "could not serialize access due to concurrent update",
            )
            .detail("A row has changed in a table whose writers this role may not keep out.")
            .raise(),
        }
        self.keep_findings();
        busy
    }

    fn keep_findings(&mut self) {
        let (obstacles, warnings) = (self.plan.take_obstacles(), self.plan.take_warnings());
        if self.plan.is_preview() {
            for (known, found) in [(&mut self.obstacles, obstacles), (&mut self.warnings, warnings)] {
                found.into_iter().for_each(|finding| finding.add_to(known));
            }
            return;
        }
        if let Some(first) = obstacles.into_iter().next() {
            first.words.raise();
        }
        warnings.into_iter().for_each(|warning| self.warn(warning));
    }

    /// Raises a warning, or in a preview keeps it. Batches keep theirs too, so that each is said once.
    pub fn warn(&mut self, warning: Finding) {
        match self.plan.manner.locking {
            Locking::Tables(_) => warning.words.warning(),
            _ => warning.add_to(&mut self.warnings),
        }
    }

    fn carry_out(&mut self) {
        self.take_stock();
        // A preview goes on after an obstacle, with a plan that cannot be put in order.
        if self.plan.is_preview() && !self.obstacles.is_empty() {
            return;
        }
        let steps = self.plan.steps();
        self.keep_findings();
        let Some(log) = self.log.as_deref_mut() else { return };
        let standings = self.plan.standings.clone().unwrap_or_default();
        let ranked = Vec::from_iter(
            self.plan
                .all_rows()
                .filter_map(|(row, planned)| Some((row, standings.place_of(planned.address)?))),
        );
        apply(&mut self.plan, &steps, log);
        ranked.into_iter().for_each(|(row, place)| standings.moved(self.plan.get(row).address, place));
        for table in 0..self.plan.tables.len() {
            self.test_registered_constraints(table);
            self.plan.tables[table].rows.iter_mut().for_each(|row| row.cells = Vec::new());
        }
    }

    /// Counts what the plan is about to do. The rows of the named table count as its own, whichever heir holds them.
    fn take_stock(&mut self) {
        let own: HashSet<&Oid> = self.read.leaves.iter().collect();
        for table in &self.plan.tables {
            let (target, mut is_set) = (table.target(), vec![false; table.columns.len()]);
            let (mut amended, mut changes) = (Vec::new(), false);
            for row in &table.rows {
                let Some(outcome) = row.outcome else { continue };
                let is_own = outcome != Outcome::Repointed && own.contains(&row.address.0);
                self.counts.add(
                    if is_own { self.read.relation.oid } else { target.relation.oid },
                    outcome,
                    1,
                );
                changes = true;
                if row.is_deleted {
                    let heir =
                        row.winner.filter(|_| row.hands_over).and_then(|winner| self.plan.heir_of(winner));
                    self.effects.deleted.push((row.address, heir.map(|heir| self.plan.get(heir).address)));
                } else {
                    row.cells.iter().for_each(|cell| is_set[cell.column] = true);
                    amended.extend((outcome == Outcome::Amended).then_some(row.address));
                }
            }
            let set = table
                .columns
                .iter()
                .zip(is_set)
                .filter(|&(_, is_set)| is_set)
                .map(|(column, _)| column.name.clone());
            let generated = table.whole.generated().iter().map(|(name, _)| name.clone());
            let mut set = Vec::from_iter(set);
            set.extend(generated.filter(|_| changes).take(if set.is_empty() { 0 } else { usize::MAX }));
            self.effects.updated.extend(set.iter().map(|name| (target.leaves.clone(), name.clone())));
            self.effects.amended.extend((!amended.is_empty()).then_some((amended, set)));
            self.effects.saw_triggers |= changes && target.has_triggers();
        }
    }

    /// Raises an error if an amended row still violates its constraint, where the plan could not tell. Warns if an
    /// updated row violates another that is only registered.
    fn test_registered_constraints(&mut self, table: usize) {
        let plan = &self.plan.tables[table];
        let updated =
            Vec::from_iter(plan.rows.iter().filter(|row| row.outcome.is_some() && row.is_updated()));
        if updated.is_empty() {
            return;
        }
        let (relation, mut warnings) = (&plan.target().relation, Vec::new());
        for constraint in constraints_on(&Catalog::current(), relation.oid, plan.whole.only()) {
            let violator = |rows: Vec<&&PlannedRow>| {
                losers::any_in_conflict(
                    &constraint,
                    relation,
                    &Vec::from_iter(rows.iter().map(|row| row.address)),
                )
            };
            if self.plan.settling.as_ref().is_some_and(|settling| settling.name == constraint.name) {
                let amended = updated.iter().filter(|row| row.outcome == Some(Outcome::Amended));
                if Limit::registered(&constraint).is_none() && violator(amended.collect()) {
                    refuse_unsettled(&constraint, relation);
                }
            } else if !live::is_enforced(&constraint)
                && matches!(self.plan.manner.locking, Locking::Tables(_))
            {
                let read = losers::columns_read(&constraint);
                let touches = |row: &&&PlannedRow| {
                    row.cells.iter().any(|cell| read.contains(&plan.columns[cell.column].name))
                };
                // A child that follows its parent has one, as far as cleaning goes.
                let follows = |row: &&&PlannedRow| {
                    constraint.kind == Declaration::ForeignKey && row.outcome == Some(Outcome::Repointed)
                };
                if violator(updated.iter().filter(touches).filter(|row| !follows(row)).collect()) {
                    let message = format!(
                        "changed rows of {} violate constraint \"{}\"",
                        quoted(relation),
                        constraint.name
                    );
                    warnings.push(
                        Error::new(Code::ERRCODE_WARNING, message)
                            .hint("It is only registered. Clean that table next."),
                    );
                }
            }
        }
        warnings.into_iter().for_each(Error::warning);
    }
}

fn refuse_unsettled(constraint: &Constraint, relation: &Relation) -> ! {
    let code = match constraint.kind {
        Declaration::Key => Code::ERRCODE_UNIQUE_VIOLATION,
        Declaration::ForeignKey => Code::ERRCODE_FOREIGN_KEY_VIOLATION,
        Declaration::Exclusion => Code::ERRCODE_EXCLUSION_VIOLATION,
        _ => Code::ERRCODE_CHECK_VIOLATION,
    };
    Error::new(
        code,
        format!("an amended row of {} still violates constraint \"{}\"", quoted(relation), constraint.name),
    )
    .hint("Give the losers values that satisfy it, with cqa_set_losers(), and call again.")
    .raise()
}
