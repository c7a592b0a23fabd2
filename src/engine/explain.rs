//! `cqa_explain`: which strategy found the certain answers, why, and in what time.

use std::cell::RefCell;

use super::Prepared;
use crate::exec::report::{Method, Report, Times, milliseconds};
use crate::exec::{Job, Wanted};
use crate::pg::Value;
use crate::query::algebra::outline;
use crate::query::lower::Form;
use crate::scope::Ranking;
use crate::strategy::{choose, page};

/// Above this cost of a scan for conflicts, a missing index is worth a mention.
const NOTABLE_SCAN: f64 = 100.0;

impl Prepared {
    /// Finds the certain answers, and tells how.
    pub fn explain(&self, arguments: &[Value]) -> Report {
        let (scope, analysed) = (&self.analysis.scope, self.started.elapsed());
        let mut job = Job::new(&self.analysis, arguments, Form::Rows, Wanted::Certain);
        job.report.is_shown = true;
        let findings = choose::answers(&mut job);
        let mut report = std::mem::take(&mut job.report);
        let details = &mut report.details;
        (details.certain, details.candidates) = (findings.certain(), findings.least.len());
        let mut loading = std::time::Duration::ZERO;
        if let Some(context) = job.started_context().map(RefCell::borrow) {
            (details.decided, details.rows_in_conflict, details.probes) =
                (context.stats(), context.detector.rows(), context.detector.probes);
            (details.scanned, loading) =
                (context.detector.is_complete() && !scope.clusters.is_empty(), context.detector.time);
        }
        details.constraints = scope.constraints.iter().map(|bound| bound.constraint.name.clone()).collect();
        details.enforced_by_index.clone_from(&scope.enforced);
        details.missing_indexes = scope.missing_indexes();
        details
            .missing_indexes
            .extend(page::missing_index(&job).filter(|index| !details.missing_indexes.contains(index)));
        for ranking in scope.clusters.iter().flat_map(|cluster| &cluster.rankings) {
            if let Ranking::Majority(tables) = ranking {
                let mut reads = scope.constraints.iter().flat_map(|bound| &bound.reads);
                let first = reads.find(|read| read.overlaps(tables)).map(|read| &read.relation.name);
                details.preferences.extend(first.map(|first| format!("{first} by majority")));
            }
            let by =
                ranking.ranks().iter().map(|rank| format!("{} by {}", rank.read.relation.name, rank.text));
            details.preferences.extend(by);
        }
        if !details.preferences.is_empty() {
            report.reason += &format!(
                " Only preferred repairs count, under the preference of {}.",
                details.preferences.join(" and ")
            );
        }
        if !details.missing_indexes.is_empty()
            && scope.clusters.iter().any(|cluster| cluster.scan_cost > NOTABLE_SCAN)
        {
            report.reason += &format!(
                " A selective query would avoid a scan with an index: {}.",
                details.missing_indexes.join("; ")
            );
        }
        let total = self.started.elapsed();
        details.peak_memory_bytes = self.budget.peak();
        details.time_ms = Times {
            analyse: milliseconds(analysed),
            conflicts: milliseconds(loading),
            query: milliseconds(total.saturating_sub(analysed + loading + job.deciding)),
            decide: milliseconds(job.deciding),
            total: milliseconds(total),
        };
        if matches!(details.method, Method::Page | Method::Rewriting | Method::Lineage) {
            details.tree = self
                .analysis
                .lowered(Form::Rows)
                .ok()
                .map(|algebra| outline::of(&algebra, self.parameters()));
        }
        report
    }
}
