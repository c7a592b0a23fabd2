//! What `cqa_explain` tells about a call.

use std::time::Duration;

use serde::Serialize;

use crate::repair::Stats;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Strategy {
    /// No constraint applies, so the query is run as it is.
    #[default]
    Plain,
    /// One SQL statement gives the certain answers.
    Rewrite,
    /// Each answer's lineage is decided against the conflict hypergraph.
    Hypergraph,
    Enumerate,
}

impl Strategy {
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Rewrite => "rewrite",
            Self::Hypergraph => "hypergraph",
            Self::Enumerate => "enumerate",
        }
    }
}

/// The ways to find answers. Several have one `Strategy`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    /// The query as it is.
    #[default]
    Plain,
    /// The first witnesses, in the query's order.
    Page,
    /// A first-order rewriting.
    Rewriting,
    /// All witnesses, and each answer's lineage.
    Lineage,
    /// One run, since the query cannot tell the repairs apart.
    OneRepair,
    Circuit,
    /// A few repairs that have no answer in common.
    Samples,
    /// A run on each repair.
    EachRepair,
}

/// A method that was tried in vain.
#[derive(Serialize)]
pub struct Attempt {
    pub method: Method,
    /// What it met, if that is new.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub obstacle: Option<String>,
}

/// How a call went.
#[derive(Default)]
pub struct Report {
    pub strategy: Strategy,
    /// Why that one, as a sentence.
    pub reason: String,
    pub details: Details,
    /// Whether a person will read it. If not, no tree is drawn.
    pub is_shown: bool,
}

#[derive(Default, Serialize)]
pub struct Details {
    /// The one that answered, and those before it.
    pub method: Method,
    pub tried: Vec<Attempt>,
    /// The algebra or the circuit that it worked on, a line for each operator.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tree: Option<Vec<String>>,
    /// The number of certain answers, before paging.
    pub certain: usize,
    /// The number of answers that were looked at.
    pub candidates: usize,
    /// What the decider did.
    #[serde(flatten)]
    pub decided: Stats,
    pub constraints: Vec<String>,
    /// Those that were left out because a unique index enforces them.
    pub enforced_by_index: Vec<String>,
    pub preferences: Vec<String>,
    /// The statements that would let a selective query avoid scans.
    pub missing_indexes: Vec<String>,
    /// The rows that were found to be in a conflict.
    pub rows_in_conflict: usize,
    /// The searches for one row's neighbours.
    pub probes: u64,
    /// Whether all conflicts were looked for.
    pub scanned: bool,
    /// For `enumerate`, how often the query was run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repairs: Option<u64>,
    /// For a query without lineage, what settled how many of its candidates.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub settled: Option<Settled>,
    /// The most memory that was held at once.
    pub peak_memory_bytes: usize,
    pub time_ms: Times,
}

/// How the candidates of a query without lineage were settled.
#[derive(Default, Serialize)]
pub struct Settled {
    /// By the repairs of their own buckets, or by bounds.
    pub by_buckets: usize,
    /// By a sample repair that lacks them.
    pub by_samples: usize,
    /// By a search of their own.
    pub by_search: usize,
    /// The sample repairs, after the first.
    pub samples: usize,
    /// The case splits of the searches.
    pub cases_tried: u64,
    /// The searches' calls of the SAT solver.
    pub solver_calls: u64,
}

/// Milliseconds for each phase.
#[derive(Default, Serialize)]
pub struct Times {
    /// Reading the query and the constraints.
    pub analyse: f64,
    /// Finding conflicts and ranks.
    pub conflicts: f64,
    /// Planning and running the query's own statements.
    pub query: f64,
    /// Deciding the answers.
    pub decide: f64,
    pub total: f64,
}

pub fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}
