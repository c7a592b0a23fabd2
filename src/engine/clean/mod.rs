//! `cqa_clean` and `cqa_undo`: the only commands that change a user's rows.
//!
//! A clean keeps writers out of all tables that it reads (`guard`), and decides every row from one snapshot
//! (`deletions`). It then points the `children` of those rows at the rows that displaced them, and deletes. Each
//! statement (`change`) checks that it did just what was meant, and is one step of the `log`, which `undo` takes
//! back newest first. All of it is the caller's transaction, so an error at any point leaves nothing behind.

mod change;
mod children;
mod deletions;
mod foreign_keys;
mod guard;
mod log;
mod moves;
mod table;
mod undo;

use deletions::Deletions;
use foreign_keys::Referrer;
use log::Log;
use table::ChangedTable;
pub use undo::undo;

use crate::pg::base::watch;
use crate::pg::schema::table::require_writable;
use crate::pg::{Oid, Relation};
use crate::settings;

/// What was done to rows, or left undone.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Deleted,
    Restored,
    Repointed,
    /// They are still in a conflict.
    Undecided,
}

impl Outcome {
    /// Its name in results and in the log.
    pub fn name(self) -> &'static str {
        match self {
            Self::Deleted => "deleted",
            Self::Restored => "restored",
            Self::Repointed => "repointed",
            Self::Undecided => "undecided",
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

/// Deletes the rows of a table that no preferred repair keeps, or with `break_ties`, all that `cqa_repair` leaves
/// out. `log` names the table that gets every row as it was.
pub fn clean(relation: Oid, log: &str, break_ties: bool) -> OutcomeCounts {
    require_writable(c"cqa_clean()");
    let (_budget, relation) = (settings::budget(), guard::open_to_change(relation));
    let parts = ChangedTable::parts_of(&relation);
    parts.iter().for_each(|part| part.require_changeable());
    let referrers = Referrer::all(&relation);
    let mut log = Log::open_or_create(log, &relation);
    let mut deletions = Deletions::decide(&relation, break_ties);

    let mut counts = OutcomeCounts::default();
    watch::enter_phase("repoint");
    let repointed = children::repoint(&relation, &referrers, &mut deletions, &mut log);
    watch::enter_phase("delete");
    // Children by inheritance go first, as they may refer to their parent table.
    for part in parts.iter().rev() {
        let addresses = deletions.addresses_in(&part.leaves);
        if !addresses.is_empty() {
            log.append(part, Outcome::Deleted, change::delete(part, &addresses));
            counts.add(relation.oid, Outcome::Deleted, addresses.len());
            deletions.note_change(part, false);
        }
    }
    for &(table, count) in &repointed {
        table.check_deferred_constraints(children::BREAKS_A_CONSTRAINT);
        counts.add(table.relation.oid, Outcome::Repointed, count);
    }
    counts.add(relation.oid, Outcome::Undecided, deletions.undecided(&relation));
    counts
}

/// The name of a relation, for a message.
fn quoted(relation: &Relation) -> String {
    format!("\"{}\"", relation.name)
}
