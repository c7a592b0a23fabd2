//! `cqa_clean_online`: a clean in many short transactions, which lock rows and never wait for one.
//!
//! A *pass* lists the conflicts in one scan, without a lock. Each *batch* of them is then locked, decided again from a
//! fresh snapshot, planned and applied as `cqa_clean` would. A conflict with a busy row is put off to the next pass.

mod batches;
mod groups;
mod progress;

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use batches::{Group, Reader};
use groups::Finder;
use hashbrown::HashSet;
use progress::Progress;

use super::guard::{self, Locking};
use super::log::Log;
use super::losers::{Choice, Displaced, Stage};
use super::plan::winner_order::Standings;
use super::plan::{Finding, Plan};
use super::schema::foreign_keys::ForeignKey;
use super::schema::limits::{Limit, LimitForm};
use super::schema::table::ChangedTable;
use super::work::Work;
use super::{CleanOptions, OutcomeCounts, quoted, settle_all};
use crate::catalog::declare::advise_reindex;
use crate::pg::base::error::unless;
use crate::pg::base::watch;
use crate::pg::entry::transactions::Transactions;
use crate::pg::run::command;
use crate::pg::run::write::spool::Spool;
use crate::pg::run::write::{self, locks};
use crate::pg::schema::table::require_writable;
use crate::pg::{Code, Context, Error, Oid, Relation, Type, catching, rolled_back};
use crate::scope::Read;
use crate::{live, settings};

/// How long a batch waits for a lock that it could not test beforehand, as that of a unique value.
const BRIEF_WAIT: Duration = Duration::from_millis(10);

/// How long a batch should hold its rows. A slower one makes the next smaller, down to a tenth of `batch_size`.
const BATCH_TIME: Duration = Duration::from_millis(80);

/// How long it comes back for busy conflicts without settling any, unless `lock_timeout` says otherwise.
const PATIENCE: Duration = Duration::from_secs(10);

struct Run<'a> {
    transactions: &'a Transactions,
    relation: Oid,
    options: &'a CleanOptions,
    log: Log,
    batch_size: usize,
    /// How many losers the next batch takes.
    next_size: usize,
    progress: Progress,
    standings: Option<Standings>,
    /// Whether this pass has put off a row that fails a check, and may pass once another of its parents is merged.
    has_open_checks: bool,
    /// Whether this pass is a single batch, which settles such rows.
    takes_all: bool,
    /// The number in the log of the conflict whose parts are being done, with that of its group.
    open_conflict: Option<(i64, i64)>,
}

/// What a batch has done.
struct Done {
    counts: OutcomeCounts,
    warnings: Vec<Finding>,
    /// The numbers of the groups that it has left as they were.
    put_off: Vec<i64>,
}

/// Cleans a table while others write to it.
pub fn clean_online(
    transactions: &Transactions,
    relation: Oid,
    log: &str,
    options: &CleanOptions,
    batch_size: usize,
) {
    require_writable(c"cqa_clean_online()");
    let _budget = settings::budget();
    let (stages, log, standings) = prepare(relation, log, options);
    transactions.commit();
    // The log's numbers are counted in memory, so another call on it waits for this one.
    locks::across_transactions(log, || {
        let log = Log::open(log, Locking::Rows);
        let progress = Progress::new(&Relation::open(relation));
        let mut run = Run {
            transactions,
            relation,
            options,
            log,
            batch_size,
            next_size: batch_size,
            progress,
            standings,
            has_open_checks: false,
            takes_all: false,
            open_conflict: None,
        };
        // A later stage must see what the earlier ones leave.
        let left = stages.iter().map(|stage| run.settle(stage)).find(|&left| left > 0);
        run.progress.finish(left.unwrap_or(0));
    });
    live::prune(relation);
    advise_reindex(relation);
}

/// Refuses what batches cannot do, warns of what they cannot know, and makes the log.
fn prepare(
    relation: Oid,
    log: &str,
    options: &CleanOptions,
) -> (Vec<Option<String>>, Oid, Option<Standings>) {
    let relation = guard::open_to_change(relation, Locking::Rows);
    ChangedTable::parts_of(&relation).iter().for_each(guard::require_changeable);
    Choice::new(&relation, options.break_ties, options.only_where.as_deref());
    let (read, stages) = (Read::new(relation.clone(), false, Vec::new()), Stage::all(&relation));
    let keys = keys_below(&mut Work::new(&relation, Locking::Rows, options.cascade, None).plan, &relation);
    for stage in &stages {
        groups::require_independent(&stage.scope(&read, Locking::Rows), &read, &keys);
    }
    let is_enforced =
        |key: &ForeignKey| keys.iter().any(|other| other.enforcement.is_some() && other.links_as(key));
    for key in keys.iter().filter(|key| !is_enforced(key)) {
        Error::new(Code::ERRCODE_WARNING, format!("nothing enforces {} of {}", key.title(), quoted(&key.child.relation)))
            .detail("A row that is written to refer to a loser while that is being merged is left without its parent.")
            .hint("Stop those writes, or use cqa_clean(), which keeps them out.")
            .warning();
    }
    if let Some(key) = keys.iter().find(|key| key.enforcement.as_ref().is_some_and(|own| own.is_deferred)) {
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, format!("{} is deferred", key.title()))
            .detail("A transaction that has added a child for a loser holds no lock on it yet, and may fail at its commit.")
            .notice();
    }
    let log = Log::open_or_create(log, &relation, Locking::Rows).table.relation.oid;
    let standings = (options.cascade && keys.iter().any(|key| collides_across_conflicts(key, &keys)))
        .then(|| standings(&relation, options));
    (stages.iter().map(Stage::name).collect(), log, standings)
}

/// Whether the children under a key can collide, and have another parent that another conflict may merge.
fn collides_across_conflicts(key: &ForeignKey, keys: &[Rc<ForeignKey>]) -> bool {
    let is_unique = |limit: &Limit| {
        matches!(limit.form, LimitForm::Key(_))
            && key.columns.iter().any(|pair| limit.columns().contains(&pair.child.name))
    };
    keys.iter().any(|other| !other.is(key) && other.binds_any(&key.child.leaves))
        && Limit::declared(&key.child).iter().any(is_unique)
}

/// Previews the whole clean, for the order of the rows that collide. If memory is too short, that stays partial.
fn standings(relation: &Relation, options: &CleanOptions) -> Standings {
    let standings = Standings::default();
    rolled_back(|| {
        _ = catching(|| {
            let mut work = Work::new(relation, Locking::None, true, None);
            work.plan.standings = Some(standings.clone());
            write::with_one_snapshot(|| settle_all(&mut work, options));
        });
    });
    standings
}

/// The keys to a table, and with `cascade` those to the tables that have such keys.
fn keys_below(plan: &mut Plan, relation: &Relation) -> Vec<Rc<ForeignKey>> {
    let (mut keys, mut pending): (Vec<Rc<ForeignKey>>, _) = (Vec::new(), ChangedTable::parts_of(relation));
    while let Some(table) = pending.pop() {
        for key in plan.keys_to(&table) {
            if keys.iter().all(|known| !known.is(&key)) {
                pending.extend(plan.manner.cascade.then(|| key.child.clone()));
                keys.push(key);
            }
        }
    }
    keys
}

impl Run<'_> {
    /// Opens the table again, as the last commit has freed it, and finds the stage with this name.
    fn open(&self, name: &Option<String>) -> (Read, Stage, Finder) {
        let relation = guard::open_to_change(self.relation, Locking::Rows);
        let stage = Stage::all(&relation)
            .into_iter()
            .find(|stage| stage.name() == *name)
            .unwrap_or_else(|| refuse_change());
        let read = Read::new(relation, false, Vec::new());
        let finder = Finder::new(&read, &stage);
        (read, stage, finder)
    }

    fn choice(&self, read: &Read) -> Choice {
        Choice::new(&read.relation, self.options.break_ties, self.options.only_where.as_deref())
    }

    /// Makes passes until no conflict of a stage is put off. Returns how many stay busy.
    fn settle(&mut self, stage: &Option<String>) -> usize {
        let (mut last_success, mut pause, mut may_split) = (Instant::now(), Duration::from_millis(20), true);
        loop {
            let before = self.progress.changed();
            let (put_off, may_have_copies) = Context::default().run(|| self.pass(stage, may_split));
            let has_open_checks = std::mem::take(&mut self.has_open_checks);
            if !std::mem::replace(&mut self.takes_all, has_open_checks) && has_open_checks {
                self.transactions.commit();
                continue;
            }
            if self.progress.changed() > before {
                last_success = Instant::now();
            } else if may_have_copies && put_off == 0 {
                may_split = false;
            }
            let gives_up = put_off > 0 && last_success.elapsed() > locks::lock_timeout().unwrap_or(PATIENCE);
            if gives_up || (put_off == 0 && !may_have_copies) {
                return put_off;
            }
            self.transactions.commit();
            watch::sleep(pause);
            pause = (2 * pause).min(Duration::from_secs(1));
        }
    }

    /// Returns how many conflicts it has put off, and whether it may have left copies in different parts of a group.
    fn pass(&mut self, stage: &Option<String>, may_split: bool) -> (usize, bool) {
        let (read, _, finder) = self.open(stage);
        let (choice, types, total) = (self.choice(&read), finder.types(), Cell::new(0));
        Spool::with(
            &types,
            |push| total.set(finder.list(&choice, push)),
            |spool| {
                self.progress.start_pass(total.get());
                self.progress.has_left_ties |= finder.has_left_ties.get();
                let (mut groups, mut put_off) =
                    (Reader::new(spool, may_split && finder.may_split()), HashSet::new());
                loop {
                    self.transactions.commit();
                    // A commit does not free what a procedure leaves in its memory.
                    let scratch = Context::default();
                    let size = if self.takes_all { usize::MAX } else { self.next_size };
                    let batch = scratch.run(|| groups.next_batch(size));
                    if batch.is_empty() {
                        return (put_off.len(), groups.has_split && finder.has_copies());
                    }
                    let started = Instant::now();
                    put_off.extend(scratch.run(|| self.try_batch(stage, &types, &batch)));
                    self.adapt(&batch, started.elapsed());
                    self.progress.advance(&batch, put_off.len());
                }
            },
        )
    }

    fn adapt(&mut self, batch: &[Group], time: Duration) {
        let losers: usize = batch.iter().map(Group::losers).sum();
        let fitting = losers as f64 * BATCH_TIME.as_secs_f64() / time.as_secs_f64();
        self.next_size = (fitting as usize).clamp(self.batch_size.div_ceil(10), self.batch_size);
    }

    /// Settles what it can of a batch, and returns the numbers of the other groups. A wait or a collision that only
    /// shows while the rows change is narrowed down by halves.
    fn try_batch(&mut self, stage: &Option<String>, types: &[Type], batch: &[Group]) -> Vec<i64> {
        // The last is what locking a row raises that has just moved to another partition.
        let waits = [
            Code::ERRCODE_LOCK_NOT_AVAILABLE,
            Code::ERRCODE_T_R_DEADLOCK_DETECTED,
            Code::ERRCODE_T_R_SERIALIZATION_FAILURE,
        ];
        let is_wait = |code| waits.contains(&code);
        let may_be_a_race =
            |code| [Code::ERRCODE_UNIQUE_VIOLATION, Code::ERRCODE_EXCLUSION_VIOLATION].contains(&code);
        let mut attempt = |is_expected: &dyn Fn(Code) -> bool| {
            unless(is_expected, || locks::waiting_at_most(BRIEF_WAIT, || self.run_batch(stage, types, batch)))
        };
        if let Some(done) =
            attempt(&|code| is_wait(code) || may_be_a_race(code)).or_else(|| attempt(&is_wait))
        {
            self.progress.add(done.counts, done.warnings);
            return done.put_off;
        }
        if self.takes_all {
            self.has_open_checks = true;
            return batch.iter().map(|group| group.number).collect();
        }
        if let [only] = batch {
            return vec![only.number];
        }
        let halves = batch.chunks(batch.len().div_ceil(2));
        halves
            .flat_map(|half| {
                self.transactions.commit();
                self.try_batch(stage, types, half)
            })
            .collect()
    }

    fn run_batch(&mut self, stage: &Option<String>, types: &[Type], batch: &[Group]) -> Done {
        let (read, stage, finder) = self.open(stage);
        if finder.types() != types {
            refuse_change();
        }
        let (mut losers, mut busy) = finder.decide(batch, &self.choice(&read));
        self.progress.has_left_ties |= finder.has_left_ties.get();
        let mut open_conflict = self.open_conflict;
        for loser in losers.iter_mut().filter(|loser| batch[loser.seed as usize].is_part) {
            let group = batch[loser.seed as usize].number;
            let known = open_conflict.filter(|open| open.1 == group);
            loser.conflict =
                Some(open_conflict.insert(known.unwrap_or_else(|| (self.log.next_conflict(), group))).0);
        }
        self.log.forget_tables();
        let mut work = Work::new(&read.relation, Locking::Rows, self.options.cascade, Some(&mut self.log));
        work.plan.standings = self.standings.clone();
        loop {
            losers.retain(|loser: &Displaced| !busy.contains(&loser.seed));
            work.plan.is_partial = !(self.takes_all && busy.is_empty());
            let more = work.displace(&stage, &losers);
            if more.is_empty() {
                break;
            }
            busy.extend(more);
        }
        let Work { counts, warnings, plan, .. } = work;
        self.has_open_checks |= plan.has_open_checks;
        // At the commit, a deferred check would wait for its row without a limit.
        write::with_latest_snapshot(|| command::execute("SET CONSTRAINTS ALL IMMEDIATE"));
        self.open_conflict = open_conflict;
        Done { counts, warnings, put_off: busy.into_iter().map(|seed| batch[seed as usize].number).collect() }
    }
}

fn refuse_change() -> ! {
    Error::new(
        Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        "the table or its constraints changed during the clean",
    )
    .detail("What is done so far is in the log.")
    .hint("Call again to go on.")
    .raise()
}
