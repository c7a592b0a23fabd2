//! The notices of an online clean.

use std::time::{Duration, Instant};

use super::batches::Group;
use crate::engine::clean::plan::Finding;
use crate::engine::clean::{OutcomeCounts, quoted};
use crate::pg::schema::lookup;
use crate::pg::{Code, Error, Oid, Relation};

const INTERVAL: Duration = Duration::from_secs(2);

pub struct Progress {
    table: String,
    counts: OutcomeCounts,
    /// How many conflicts this pass has still to try.
    left: usize,
    last_group: Option<i64>,
    last_notice: Option<Instant>,
    /// What has been warned of.
    said: Vec<(Oid, String)>,
    pub has_left_ties: bool,
}

impl Progress {
    pub fn new(relation: &Relation) -> Self {
        let counts = OutcomeCounts::default();
        Self {
            table: quoted(relation),
            counts,
            left: 0,
            last_group: None,
            last_notice: None,
            said: Vec::new(),
            has_left_ties: false,
        }
    }

    /// How many rows have changed.
    pub fn changed(&self) -> i64 {
        self.counts.0.iter().map(|line| line.2).sum()
    }

    pub fn start_pass(&mut self, conflicts: usize) {
        (self.left, self.last_group) = (conflicts, None);
        self.tell_if_due(0);
    }

    pub fn add(&mut self, counts: OutcomeCounts, warnings: Vec<Finding>) {
        counts
            .0
            .into_iter()
            .for_each(|(relation, outcome, count)| self.counts.add(relation, outcome, count as usize));
        for Finding { relation, subject, words, .. } in warnings {
            if !self.said.contains(&(relation, subject.clone())) {
                self.said.push((relation, subject));
                words.warning();
            }
        }
    }

    pub fn advance(&mut self, batch: &[Group], put_off: usize) {
        let tried =
            batch.iter().filter(|group| self.last_group.replace(group.number) != Some(group.number)).count();
        self.left = self.left.saturating_sub(tried);
        self.tell_if_due(put_off);
    }

    fn tell_if_due(&mut self, put_off: usize) {
        if self.left + put_off > 0 && self.last_notice.is_none_or(|last| last.elapsed() >= INTERVAL) {
            self.last_notice = Some(Instant::now());
            let message =
                format!("cleaning {}: {}; conflicts left: {}", self.table, self.done(), self.left + put_off);
            Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message).notice();
        }
    }

    fn done(&self) -> String {
        let name = |relation| lookup::relation_class(relation).map(|class| class.name).unwrap_or_default();
        let lines = OutcomeCounts(self.counts.0.clone()).lines().into_iter();
        let parts = Vec::from_iter(lines.map(|(relation, outcome, count)| {
            format!("{count} {} in \"{}\"", outcome.name(), name(relation))
        }));
        if parts.is_empty() { "no row changed".into() } else { parts.join(", ") }
    }

    /// Says what was done, and how many conflicts stayed `busy`.
    pub fn finish(&self, busy: usize) {
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, format!("cleaned {}: {}", self.table, self.done()))
            .notice();
        if self.has_left_ties {
            Error::new(
                Code::ERRCODE_SUCCESSFUL_COMPLETION,
                format!("some conflicts of {} are undecided", self.table),
            )
            .hint("Say which row wins with cqa_prefer_first(), or call again with break_ties => true.")
            .notice();
        }
        if busy > 0 {
            Error::new(
                Code::ERRCODE_WARNING,
                format!("conflicts of {} are left, as their rows stayed locked: {busy}", self.table),
            )
            .detail("Nothing of them has changed.")
            .hint("Call again once the transactions that hold those rows have ended.")
            .warning();
        }
    }
}
