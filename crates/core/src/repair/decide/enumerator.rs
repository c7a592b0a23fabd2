//! A walk over the repairs, as far as they differ on the rows that a query meets.

use std::convert::Infallible;

use hashbrown::HashMap;

use crate::repair::graph::{Literal, Node, RowStatus};
use crate::repair::optimise::{each_way, first_value};
use crate::repair::{Decider, RowId};

/// From this many free decisions in a tangled component, its ways are counted at each doubling.
const FIRST_COUNT: usize = 16;

/// The repairs differ in more ways than the limit allows.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub struct TooMany;

struct Decision {
    row: RowId,
    kept: bool,
    /// Whether the earlier decisions allowed both values.
    free: bool,
}

/// What the current run has decided in one component.
#[derive(Default)]
struct ComponentDecisions {
    /// The free decisions, from which the others follow.
    free: Vec<(RowId, bool)>,
    /// During the first run, a row of each node met.
    met: Vec<RowId>,
    /// A lower bound on the ways in which repairs differ on those nodes, less one.
    other_ways: u64,
}

/// A depth-first walk of the tree of decisions. The caller runs its query, which asks [`RepairEnumerator::keeps`]
/// about the rows it meets, then calls [`RepairEnumerator::advance`] and runs it again.
///
/// Each run sees a repair, and every repair agrees with the decisions of exactly one run. The enumerator
/// remembers only rows, so the decider may be replaced by one with further components or further children.
pub struct RepairEnumerator {
    limit: u64,
    /// Including the current one.
    runs: u64,
    trail: Vec<Decision>,
    /// By the leader of a node.
    values: HashMap<RowId, bool>,
    /// By the name of a component.
    visits: HashMap<RowId, ComponentDecisions>,
    /// The product of the components' ways.
    ways: u64,
    /// The number of rows of the decider whose leaders and names these are.
    rows: usize,
    /// Whether any decider so far had references.
    has_references: bool,
}

impl RepairEnumerator {
    /// Refuses to make more than `limit` runs.
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            runs: 1,
            trail: Vec::new(),
            values: HashMap::new(),
            visits: HashMap::new(),
            ways: 1,
            rows: 0,
            has_references: false,
        }
    }

    /// Whether the current run's repair keeps `row`.
    pub fn keeps(&mut self, d: &mut Decider, row: RowId) -> Result<bool, TooMany> {
        self.adopt(d);
        let node = match d.graph.status(row) {
            RowStatus::Settled(kept) => return Ok(kept),
            RowStatus::Open(node) => node,
        };
        let leader = d.graph.leaders[node as usize];
        if let Some(&kept) = self.values.get(&leader) {
            return Ok(kept);
        }
        d.watch.check();
        let name = d.graph.component_name(node);
        let visit = self.visits.entry(name).or_default();
        let size = d.graph.nodes(d.graph.component(node)).len();
        let simple = d.graph.is_simple(node);
        let (kept, free) = if simple {
            // A keep ends the choice, so all free decisions before it are drops.
            let taken = visit.free.last().is_some_and(|decision| decision.1);
            (!taken, !taken && visit.free.len() + 1 < size)
        } else {
            let mut literals: Vec<Literal> =
                visit.free.iter().map(|&(row, kept)| (d.graph.node(row), kept)).collect();
            let Ok(value) = first_value::<Infallible>(&mut literals, node, |literals| Ok(d.agrees(literals)));
            value
        };
        if free {
            visit.free.push((row, kept));
        }
        self.values.insert(leader, kept);
        self.trail.push(Decision { row, kept, free });
        if self.runs == 1 {
            visit.met.push(row);
            let (met, decisions) = (visit.met.len(), visit.free.len());
            self.raise(name, if simple { size.min(met + 1) } else { decisions + 1 } as u64)?;
            if !simple && free && decisions >= FIRST_COUNT && decisions.is_power_of_two() {
                self.count(d, name, false)?;
            }
        }
        Ok(kept)
    }

    /// Moves on to the next run. False when every repair has been covered.
    pub fn advance(&mut self, d: &mut Decider) -> Result<bool, TooMany> {
        self.adopt(d);
        if self.runs == 1 {
            let tangled = self.visits.keys().copied().filter(|&name| !d.graph.is_simple(d.graph.node(name)));
            let names: Vec<RowId> = tangled.collect();
            // The free decisions alone often show an excess, and much sooner.
            for all in [false, true] {
                names.iter().try_for_each(|&name| self.count(d, name, all))?;
            }
        }
        while let Some(Decision { row, kept, free }) = self.trail.pop() {
            d.watch.check();
            let node = d.graph.node(row);
            let leader = d.graph.leaders[node as usize];
            self.values.remove(&leader);
            if !free {
                continue;
            }
            let visit = self.visits.entry(d.graph.component_name(node)).or_default();
            visit.free.pop();
            if kept {
                visit.free.push((row, false));
                self.values.insert(leader, false);
                self.trail.push(Decision { row, kept: false, free });
                self.runs += 1;
                return if self.runs > self.limit { Err(TooMany) } else { Ok(true) };
            }
        }
        Ok(false)
    }

    /// The current run's decisions. The rows that it has met are the same in all repairs that agree.
    pub fn decisions(&self) -> Vec<(RowId, bool)> {
        self.trail.iter().map(|decision| (decision.row, decision.kept)).collect()
    }

    /// New children can join components, and change their nodes. What the known rows can be stays the same.
    fn adopt(&mut self, d: &Decider) {
        let graph = &d.graph;
        self.has_references |= !graph.conflicts.references().is_empty();
        if std::mem::replace(&mut self.rows, graph.places.len()) == self.rows || !self.has_references {
            return;
        }
        (self.values, self.visits, self.ways) = (HashMap::new(), HashMap::new(), 1);
        self.trail.retain(|&Decision { row, kept, free }| {
            let RowStatus::Open(node) = graph.status(row) else { return false };
            let is_first = self.values.insert(graph.leaders[node as usize], kept).is_none();
            let visit = self.visits.entry(graph.component_name(node)).or_default();
            visit.free.extend(free.then_some((row, kept)));
            visit.met.extend(is_first.then_some(row));
            is_first
        });
    }

    /// Records that a component has at least so many ways.
    fn raise(&mut self, name: RowId, ways: u64) -> Result<(), TooMany> {
        let visit = self.visits.entry(name).or_default();
        if ways > visit.other_ways + 1 {
            let product = (self.ways / (visit.other_ways + 1)).checked_mul(ways);
            self.ways = product.filter(|&product| product <= self.limit).ok_or(TooMany)?;
            visit.other_ways = ways - 1;
        }
        Ok(())
    }

    /// Counts a tangled component's ways on all nodes met, or on those decided freely, up to the limit.
    fn count(&mut self, d: &mut Decider, name: RowId, all: bool) -> Result<(), TooMany> {
        let visit = &self.visits[&name];
        let nodes: Vec<Node> = if all {
            visit.met.iter().map(|&row| d.graph.node(row)).collect()
        } else {
            visit.free.iter().map(|&(row, _)| d.graph.node(row)).collect()
        };
        let mut ways = 0;
        let agrees = |literals: &[Literal]| {
            d.watch.check();
            Ok(d.agrees(literals))
        };
        each_way(&nodes, agrees, |_| {
            ways += 1;
            self.raise(name, ways)
        })
    }
}
