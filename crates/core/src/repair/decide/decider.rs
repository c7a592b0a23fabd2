//! The one place that answers questions about the repairs of a hypergraph.

use hashbrown::HashMap;

use super::search::ProofSearch;
use crate::repair::collections::Marks;
use crate::repair::graph::Literal;
use crate::repair::lineage::Walker;
use crate::repair::sat::Encoding;
use crate::repair::{Formula, Hypergraph, Lineage, RowId, Watch};

/// How much was done by each step. The last four count formulas, and add up to the number asked.
#[derive(Default, Clone, Copy, Debug, serde::Serialize)]
pub struct Stats {
    pub solver_calls: u64,
    pub by_constant: u64,
    /// Formulas decided by a short search, as those over a few independent groups are.
    pub by_shortcut: u64,
    /// Formulas decided part by part, by closed forms and Theorem 1's procedure.
    pub by_search: u64,
    pub by_solver: u64,
}

/// The first step to try. All give the same results; tests use the later ones to reach their code.
#[derive(Copy, Clone, Default, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Every step, cheapest first.
    #[default]
    Cheapest,
    /// No shortcuts: split into parts and search, then the solver.
    Search,
    Solver,
}

/// The work after which a step hands over to the next. A limit of 0 skips the step.
#[derive(Copy, Clone, Debug)]
pub struct Limits {
    pub closed_forms: bool,
    /// The steps that the search may waste on a whole formula, before it is split.
    pub shortcut: u64,
    /// The same for one independent part.
    pub part: u64,
    /// The same for a part with few nodes: the budget of Theorem 1's procedure.
    pub theorem: u64,
    /// The most combinations of several components that are simply tried one by one.
    pub combinations: u64,
    /// The steps for searching one part of a sum, on top of some for each row that it names.
    pub fuel: u64,
    /// How deep bounds of thresholds and relaxed problems may be nested.
    pub depth: u32,
    /// The size from which a formula is worth remembering for others that contain it.
    pub shared: u32,
}

impl From<Effort> for Limits {
    fn from(effort: Effort) -> Self {
        let all = Limits {
            closed_forms: true,
            shortcut: 200,
            part: 2_000,
            theorem: 5_000_000,
            combinations: 64,
            fuel: 40_000,
            depth: 6,
            shared: 256,
        };
        let search = Limits { closed_forms: false, shortcut: 0, combinations: 0, ..all };
        match effort {
            Effort::Cheapest => all,
            Effort::Search => search,
            Effort::Solver => Limits { part: 0, theorem: 0, fuel: 0, depth: 0, ..search },
        }
    }
}

/// How many components keep their solver between calls of [`Decider::agrees`].
const KEPT_ENCODINGS: usize = 16;

/// Decides what holds in some repair, and how far sums range over the repairs.
pub struct Decider {
    pub(in crate::repair) graph: Hypergraph,
    pub(in crate::repair) limits: Limits,
    pub(in crate::repair) watch: Watch,
    pub(in crate::repair) stats: Stats,
    pub(in crate::repair) search: ProofSearch,
    pub(in crate::repair) walker: Walker,
    /// Working memory by node and by component, for steps that call no other.
    pub(in crate::repair) node_marks: Marks,
    pub(in crate::repair) component_marks: Marks,
    encodings: HashMap<usize, Encoding>,
    sample: Option<Vec<bool>>,
}

impl Decider {
    /// Takes over a hypergraph. After `watch` has unwound a call, the decider must not be used again.
    pub fn new(graph: Hypergraph, effort: Effort, watch: Watch) -> Self {
        Self {
            search: ProofSearch::new(&graph),
            graph: Hypergraph { watch, ..graph },
            limits: effort.into(),
            watch,
            stats: Stats::default(),
            walker: Walker::new(watch),
            node_marks: Marks::default(),
            component_marks: Marks::default(),
            encodings: HashMap::new(),
            sample: None,
        }
    }

    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// `Some(kept)` when cheap preprocessing knows that the row is in all repairs or in none.
    #[inline]
    pub fn settled(&self, row: RowId) -> Option<bool> {
        self.graph.settled(row)
    }

    /// One repair, by row: greedy by descending rank, ties in the order of `order`, which need not
    /// list the settled rows.
    pub fn repair(&self, order: &[RowId]) -> Vec<bool> {
        self.graph.repair(order)
    }

    /// The formulas' values in one repair, the same at each call.
    pub fn sample(&mut self, l: &Lineage, formulas: &[Formula]) -> Vec<bool> {
        let kept = self.sample.get_or_insert_with(|| self.graph.repair(&[]));
        self.walker.evaluate(l, formulas, |row| kept.get(row.index()).is_none_or(|&kept| kept))
    }

    /// Theorem 1's procedure on a conjunction, or `None` if `budget` does not suffice.
    #[inline]
    pub(in crate::repair) fn try_search(
        &mut self,
        l: &Lineage,
        conjuncts: &[Formula],
        budget: u64,
    ) -> Option<bool> {
        if budget == 0 { None } else { self.search.satisfies(&self.graph, l, conjuncts, budget) }
    }

    /// Whether some repair agrees with one or more literals of one component.
    pub(in crate::repair) fn agrees(&mut self, literals: &[Literal]) -> bool {
        let component = self.graph.component(literals[0].0);
        if self.limits.part > 0
            && let Some(found) = self.search.agrees(&self.graph, literals, self.limits.part)
        {
            return found;
        }
        if self.encodings.len() == KEPT_ENCODINGS && !self.encodings.contains_key(&component) {
            self.encodings.clear();
        }
        let encoding = self.encodings.entry(component).or_insert_with(|| Encoding::new(&self.graph));
        let lits = encoding.literals(&self.graph, literals.iter().copied());
        let found = encoding.solver.solve(&lits);
        self.stats.solver_calls += encoding.solver.take_calls();
        found
    }
}
