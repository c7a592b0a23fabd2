//! Choosing a strategy for a query, and running it.

mod aggregate;
mod buckets;
mod conflicts;
mod dot;
mod enumerate;
mod findings;
mod hypergraph;
mod job;
mod one_repair;
mod paging;
mod prepared;
mod ranges;
mod report;
mod rewrite;
mod run;
mod scope;
mod survey;
mod tally;
mod why_not;

pub use job::Wanted;
pub use one_repair::one_repair;
pub use prepared::Prepared;
pub use run::Run;
pub use survey::Survey;
pub use why_not::Action;

use crate::pg::watch;
use crate::repair::Watch;

const WATCH: Watch = Watch { check: watch::check, pending: watch::pending };
