//! The only commands that change a user's rows: `cqa_clean`, `cqa_merge`, `cqa_undo` and their kin.
//!
//! Each first finds `losers`, or is given `pairs`. The `plan` adds all that follows for other rows, and what stands in
//! the way; `cqa_preview` stops there. `apply` runs the statements (`change`), which check that they did just what was
//! meant and that no foreign key did more, and writes the `log`. `work` leads through these parts, and `guard` says who
//! may do it. All of it is one transaction, so an error at any point leaves nothing behind.

mod apply;
mod change;
mod guard;
mod log;
mod losers;
mod migration;
mod online;
mod pairs;
mod plan;
mod queries;
mod rules;
mod schema;
mod work;

use guard::Locking;
use log::Log;
pub use log::undo::undo;
use losers::{Choice, Decision, Stage};
pub use migration::migration;
pub use online::clean_online;
use plan::Finding;
use schema::table::ChangedTable;
use work::Work;

use super::correct::{Election, Voting};
use crate::catalog::declare::advise_reindex;
use crate::pg::run::write::{self, locks};
use crate::pg::schema::table::require_writable;
use crate::pg::{Oid, Relation, catching, rolled_back};
use crate::{live, settings};

/// What was done to rows, or left undone.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Deleted,
    Restored,
    Repointed,
    /// A winner's values have changed.
    Merged,
    /// A loser or an orphan was changed, and not deleted.
    Amended,
    Corrected,
    Reverted,
    /// Some repairs keep them, and some do not.
    Undecided,
}

impl Outcome {
    /// Its name in results and in the log.
    pub fn name(self) -> &'static str {
        match self {
            Self::Deleted => "deleted",
            Self::Restored => "restored",
            Self::Repointed => "repointed",
            Self::Merged => "merged",
            Self::Amended => "amended",
            Self::Corrected => "corrected",
            Self::Reverted => "reverted",
            Self::Undecided => "undecided",
        }
    }

    fn logged_as(name: &str) -> Option<Self> {
        let logged = [Self::Deleted, Self::Repointed, Self::Merged, Self::Amended, Self::Corrected];
        logged.into_iter().find(|outcome| outcome.name() == name)
    }

    /// What taking it back is called.
    fn undone(self) -> Self {
        match self {
            Self::Deleted => Self::Restored,
            Self::Repointed => Self::Repointed,
            _ => Self::Reverted,
        }
    }
}

/// How many rows of each relation had each outcome.
#[derive(Default)]
pub struct OutcomeCounts(Vec<(Oid, Outcome, i64)>);

impl OutcomeCounts {
    fn add(&mut self, relation: Oid, outcome: Outcome, count: usize) {
        match self.0.iter_mut().find(|line| (line.0, line.1) == (relation, outcome)) {
            Some(line) => line.2 += count as i64,
            None => self.0.extend((count > 0).then_some((relation, outcome, count as i64))),
        }
    }

    /// The counts that are not zero, by outcome.
    pub fn lines(mut self) -> Vec<(Oid, Outcome, i64)> {
        self.0.sort_by_key(|line| line.1);
        self.0
    }
}

/// The arguments that say what a clean does.
#[derive(Clone, Default)]
pub struct CleanOptions {
    pub break_ties: bool,
    pub cascade: bool,
    pub only_where: Option<String>,
}

/// Runs `body`, which changes a table and logs it, with all other writers kept out. It may run more than once.
fn changing(relation: Oid, log: &str, cascade: bool, mut body: impl FnMut(&mut Work)) -> OutcomeCounts {
    let _budget = settings::budget();
    let counts = locks::giving_way(|locks| {
        let locking = Locking::Tables(locks);
        let relation = guard::open_to_change(relation, locking);
        ChangedTable::parts_of(&relation).iter().for_each(guard::require_changeable);
        guard::require_whole_and_current(&relation, false);
        let mut log = Log::open_or_create(log, &relation, locking);
        let mut work = Work::new(&relation, locking, cascade, Some(&mut log));
        body(&mut work);
        work.counts
    });
    live::prune(relation);
    counts
}

/// Deletes or amends the rows of a table that no preferred repair keeps, or with `break_ties`, all that `cqa_repair`
/// leaves out. `log` names the table that gets every row as it was.
pub fn clean(relation: Oid, log: &str, options: &CleanOptions) -> OutcomeCounts {
    require_writable(c"cqa_clean()");
    let counts = changing(relation, log, options.cascade, |work| settle_all(work, options));
    advise_reindex(relation);
    counts
}

/// Merges the rows that a query names into others.
pub fn merge(relation: Oid, pairs: &str, log: &str, cascade: bool) -> OutcomeCounts {
    require_writable(c"cqa_merge()");
    changing(relation, log, cascade, |work| {
        let losers = pairs::of_query(&ChangedTable::new(work.read.relation.clone()), pairs);
        work.displace(&Stage { rule: None }, &losers);
    })
}

/// Sets the cells that the table's dependencies outvote, in the rows that meet `only_where`.
pub fn correct_cells(relation: Oid, log: &str, voting: &Voting, only_where: Option<&str>) -> OutcomeCounts {
    require_writable(c"cqa_correct()");
    changing(relation, log, false, |work| {
        let relation = work.read.relation.clone();
        let Some(election) = write::with_latest_snapshot(|| Election::hold(&relation, voting, only_where))
        else {
            return;
        };
        for (address, values) in election.into_changes() {
            work.assign(address, values, Outcome::Corrected);
        }
        work.finish_stage();
    })
}

fn settle_all(work: &mut Work, options: &CleanOptions) {
    let read = work.read.clone();
    let choice = Choice::new(&read.relation, options.break_ties, options.only_where.as_deref());
    let (stages, mut known) = (Stage::all(&read.relation), None);
    for stage in &stages {
        let mut detector = losers::detect(stage.scope(&read, work.plan.manner.locking), work);
        let Decision { losers, warning, .. } = losers::decide(&mut detector, &read, &choice);
        let large =
            if work.plan.is_preview() { losers::large_conflicts(&detector, &read) } else { Vec::new() };
        warning
            .filter(|_| stage.rule.is_none())
            .into_iter()
            .chain(large)
            .for_each(|warning| work.warn(warning));
        known = (stages.len() == 1).then_some(detector);
        work.displace(stage, &losers);
    }
    let undecided = losers::undecided(work, known);
    work.counts.add(read.relation.oid, Outcome::Undecided, undecided);
}

/// A line of `cqa_preview`.
pub struct PreviewLine {
    pub relation: Oid,
    pub action: &'static str,
    pub count: i64,
    pub detail: Option<String>,
}

/// What `clean` would return, or all that would stop it, and then what the caller should know first.
pub fn preview(relation: Oid, options: &CleanOptions) -> Vec<PreviewLine> {
    let (_budget, relation) = (settings::budget(), guard::open_table(relation));
    // Bad arguments are errors, and no obstacles.
    Choice::new(&relation, options.break_ties, options.only_where.as_deref());
    let mut work = Work::new(&relation, Locking::None, options.cascade, None);
    let obstacle = |relation: &Relation, subject: &str, words| Finding {
        relation: relation.oid,
        subject: subject.into(),
        count: 1,
        words,
    };
    for part in ChangedTable::parts_of(&relation) {
        let refusal = catching(|| guard::require_changeable(&part)).err();
        work.obstacles.extend(refusal.map(|words| obstacle(&part.relation, "ownership", words)));
    }
    // Whatever a rule's functions write is taken back.
    rolled_back(|| {
        if let Err(words) = catching(|| write::with_one_snapshot(|| settle_all(&mut work, options))) {
            obstacle(&relation, "ownership", words).add_to(&mut work.obstacles);
        }
    });
    let counts = if work.obstacles.is_empty() { work.counts.lines() } else { Vec::new() };
    let counted = counts.into_iter().map(|(relation, outcome, count)| PreviewLine {
        relation,
        action: outcome.name(),
        count,
        detail: None,
    });
    let found = [("blocked", work.obstacles), ("warning", work.warnings)].into_iter().flat_map(
        |(action, findings)| {
            let line = move |found: Finding| PreviewLine {
                relation: found.relation,
                action,
                count: found.count as i64,
                detail: Some(found.words.in_words()),
            };
            findings.into_iter().map(line)
        },
    );
    counted.chain(found).collect()
}

/// The name of a relation, for a message.
fn quoted(relation: &Relation) -> String {
    format!("\"{}\"", relation.name)
}
