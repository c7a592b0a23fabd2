//! A few rows to keep and to drop that make a formula true.
//!
//! A repair that makes the formula true gives the rows that matter. Each of them that must go is then
//! shown with kept rows that force it out, chosen so that few of those serve for all.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use hashbrown::{HashMap, HashSet};
use num_bigint::BigInt;

use crate::repair::collections::Lists;
use crate::repair::graph::{Hypergraph, Literal, RowStatus};
use crate::repair::lineage::FormulaKind;
use crate::repair::optimise::Problem;
use crate::repair::sat::{Encoding, Lit};
use crate::repair::{ConstraintId, Decider, Formula, Lineage, RowId};

/// With more drops than this, only one example is shown for each set of kept rows.
const FEW_DROPS: usize = 10;
/// Looking for a repair that keeps a given row costs a pass over all rows. This bounds their total.
const RETRY_WORK: usize = 4_000_000;
const MAX_RETRIES: usize = 200;

#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum Line {
    Keep(RowId),
    /// The repair drops the row, which would violate the constraint with rows that it keeps, or for
    /// want of a parent.
    Drop(RowId, ConstraintId),
}

/// Rows to keep, and the rows that they force out.
#[derive(Default)]
struct Reason {
    keeps: Vec<RowId>,
    drops: Vec<(RowId, ConstraintId)>,
}

impl Decider {
    /// Lines that some repair agrees with, and such that every repair that agrees makes `f` true. `None`
    /// if no repair makes it true.
    pub fn explain(&mut self, l: &mut Lineage, f: Formula) -> Option<Vec<Line>> {
        if !self.possible(l, f) {
            return None;
        }
        let witness: HashSet<_> = l
            .scoped(|l| {
                let mut musts = vec![f];
                self.walker.simplify(l, &self.graph, &mut musts);
                let terms = self.observing::<i128>(l, &[], &[f]);
                self.solve(l, Problem { terms, musts }, self.limits.depth)
            })?
            .into_iter()
            .collect();
        let mut needs = self.implicant(l, f, &witness);
        let mut example = ExampleRepair::new(&self.graph, &needs);
        let orphaned = example.trace_to_parents(&mut needs);
        let mut reasons = DropCover::new(&self.graph, &needs).reasons(&needs, &mut example);
        reasons.push(Reason { keeps: Vec::new(), drops: orphaned });
        self.stats.solver_calls += example.encoding.map_or(0, |mut encoding| encoding.solver.take_calls());

        let few = reasons.iter().map(|reason| reason.drops.len()).sum::<usize>() <= FEW_DROPS;
        let lines = reasons.into_iter().flat_map(|Reason { keeps, drops }| {
            let drops = drops.into_iter().take(if few { FEW_DROPS } else { 1 });
            keeps
                .into_iter()
                .map(Line::Keep)
                .chain(drops.map(|(row, constraint)| Line::Drop(row, constraint)))
        });
        Some(lines.collect())
    }

    /// Values of rows that suffice for `f`, which is true when the nodes in `witness` are kept.
    fn implicant(&mut self, l: &Lineage, f: Formula, witness: &HashSet<u32>) -> Vec<(RowId, bool)> {
        let kept = |row| self.graph.settled(row).unwrap_or_else(|| witness.contains(&self.graph.node(row)));
        let mut uses = HashMap::<Formula, usize>::new();
        for &operand in self.walker.gates(l, &[f]).into_iter().flat_map(|gate| l.operands(gate)) {
            self.watch.check();
            *uses.entry(operand).or_default() += 1;
        }
        let values = self.walker.evaluate_gates(l, &[f], kept);
        let mut needs = Vec::new();
        let mut seen = HashSet::<Formula>::from([f]);
        let mut stack = vec![f];
        while let Some(f) = stack.pop() {
            let gate = match f.kind() {
                FormulaKind::Constant => continue,
                FormulaKind::Row(row) => {
                    needs.push((row, !f.is_negated()));
                    continue;
                }
                FormulaKind::Gate(gate) => gate,
            };
            let operands = l.operands(gate);
            let operand = |at: usize| operands[at].negated_if(f.is_negated());
            let mut helping: Vec<usize> =
                (0..operands.len()).filter(|&at| self.walker.value(operand(at), &values, kept)).collect();
            if let Some(threshold) = l.threshold(gate) {
                let total: BigInt = threshold.weights.iter().sum();
                let mut missing =
                    if f.is_negated() { total - &threshold.bound + 1 } else { threshold.bound.clone() };
                self.watch.sort_by_key(&mut helping, |&at| Reverse(&threshold.weights[at]));
                helping.retain(|&at| {
                    let needed = missing > BigInt::ZERO;
                    missing -= &threshold.weights[at];
                    needed
                });
            } else if f.is_negated() {
                // One operand is enough: best one that is needed anyway, or that is likely to serve again.
                let merit = |&at: &usize| {
                    (!seen.contains(&operand(at)), l.size(operand(at)), Reverse(uses[&operands[at]]))
                };
                helping = helping.into_iter().min_by_key(merit).into_iter().collect();
            }
            stack.extend(helping.into_iter().rev().map(operand).filter(|&f| seen.insert(f)));
        }
        needs
    }
}

/// A repair that agrees with everything shown so far.
struct ExampleRepair<'a> {
    graph: &'a Hypergraph,
    /// The nodes that the simple components keep come first in it.
    order: Vec<RowId>,
    /// For the tangled components, if they matter.
    encoding: Option<Encoding>,
    assumptions: Vec<Lit>,
    /// Accepted rows that are not among the assumptions yet.
    accepted: Vec<Literal>,
    retries: usize,
    kept: Vec<bool>,
}

impl<'a> ExampleRepair<'a> {
    fn new(graph: &'a Hypergraph, needs: &[(RowId, bool)]) -> Self {
        let open = needs.iter().filter(|need| graph.settled(need.0).is_none());
        let (simple, accepted): (Vec<Literal>, Vec<Literal>) =
            open.map(|&(row, kept)| (graph.node(row), kept)).partition(|literal| graph.is_simple(literal.0));
        let mut preferences = vec![1u8; graph.starts[graph.simple] as usize];
        simple.into_iter().for_each(|(node, kept)| preferences[node as usize] = if kept { 0 } else { 2 });
        let best = |component| graph.nodes(component).min_by_key(|&node| preferences[node as usize]);
        let mut example = Self {
            graph,
            order: (0..graph.simple).filter_map(best).map(|node| graph.leaders[node as usize]).collect(),
            encoding: None,
            assumptions: Vec::new(),
            accepted,
            retries: (RETRY_WORK / graph.places.len().max(1)).min(MAX_RETRIES),
            kept: Vec::new(),
        };
        let found = example.find(None);
        assert!(found, "the needs come from a repair");
        example
    }

    /// Becomes a repair that agrees with `extra` too, if there is one.
    fn find(&mut self, extra: Option<Literal>) -> bool {
        let graph = self.graph;
        let mut order = self.order.clone();
        if extra.is_some() || !self.accepted.is_empty() {
            let encoding = self.encoding.get_or_insert_with(|| Encoding::new(graph));
            self.assumptions.extend(encoding.literals(graph, self.accepted.drain(..)));
            let extra = encoding.literals(graph, extra.into_iter());
            if !encoding.solver.solve(&self.assumptions.iter().copied().chain(extra).collect::<Vec<_>>()) {
                return false;
            }
            order.extend(encoding.kept().into_iter().map(|node| graph.leaders[node as usize]));
        }
        self.kept = graph.repair(&order);
        true
    }

    /// Replaces the rows in `needs` that go only for want of a parent by their parents, and returns them,
    /// children first.
    fn trace_to_parents(&mut self, needs: &mut Vec<(RowId, bool)>) -> Vec<(RowId, ConstraintId)> {
        let (graph, references) = (self.graph, &self.graph.conflicts.references);
        if references.list.is_empty() {
            return Vec::new();
        }
        // Another example might drop the same rows for other reasons.
        self.retries = 0;
        let causes = references.spread(&references.parents, &mut self.blocked(), graph.watch).causes;
        let mut waiting = vec![false; self.kept.len()];
        needs.iter().filter(|need| !need.1).for_each(|need| waiting[need.0.index()] = true);
        let (mut orphaned, mut traced) = (Vec::new(), HashSet::new());
        for cause in causes.iter().rev() {
            if std::mem::take(&mut waiting[cause.child.index()]) {
                orphaned.push((cause.child, cause.constraint));
                if traced.insert(cause.parents) {
                    graph.conflicts.parents(cause.parents).iter().for_each(|row| waiting[row.index()] = true);
                }
            }
        }
        needs.retain(|need| need.1);
        needs.extend((0..).zip(waiting).filter(|row| row.1).map(|(row, _)| (RowId(row), false)));
        orphaned
    }

    /// By row, whether the rest of one of its edges is kept, and ranks no lower.
    fn blocked(&self) -> Vec<bool> {
        let (graph, mut blocked) = (self.graph, vec![false; self.kept.len()]);
        for conflict in graph.conflicts.iter() {
            graph.watch.check();
            let (kept, dropped): (Vec<RowId>, Vec<RowId>) =
                conflict.rows.iter().partition(|row| self.kept[row.index()]);
            if let (None, &[row]) = (conflict.classes, &dropped[..]) {
                blocked[row.index()] |=
                    kept.iter().all(|&other| graph.row_rank(other) >= graph.row_rank(row));
            }
            let winners = conflict.members().filter(|(row, _)| self.kept[row.index()]);
            if let Some((top, winner)) = winners.map(|(row, class)| (graph.row_rank(row), class)).max() {
                let losers =
                    conflict.members().filter(|&(row, class)| class != winner && graph.row_rank(row) <= top);
                losers.for_each(|(row, _)| blocked[row.index()] = true);
            }
        }
        blocked
    }

    /// Commits to keeping `row`, if a repair is at hand that does.
    fn accept(&mut self, row: RowId) -> bool {
        if let RowStatus::Open(node) = self.graph.status(row)
            && !self.graph.is_simple(node)
        {
            if !self.kept[row.index()] && self.retries > 0 {
                self.retries -= 1;
                self.find(Some((node, true)));
            }
            if self.kept[row.index()] {
                self.accepted.push((node, true));
            }
        }
        self.kept[row.index()]
    }
}

/// The rows that must go and have no reason yet, by the conflicts as they were given.
struct DropCover<'a> {
    graph: &'a Hypergraph,
    waiting: Vec<bool>,
    /// The conflicts that have such a row, each with those rows and their classes.
    conflicts: Vec<(usize, Vec<(RowId, u32)>)>,
    /// For each row, where in `conflicts` it excludes other classes single-handedly, and its own class.
    seats: Lists<(usize, u32)>,
}

impl<'a> DropCover<'a> {
    fn new(graph: &'a Hypergraph, needs: &[(RowId, bool)]) -> Self {
        let mut waiting = vec![false; graph.places.len()];
        needs.iter().filter(|need| !need.1).for_each(|need| waiting[need.0.index()] = true);
        let (mut conflicts, mut seats) = (Vec::new(), Vec::new());
        for (at, conflict) in graph.conflicts.iter().enumerate() {
            graph.watch.check();
            let class = |at: usize| conflict.classes.map_or(at as u32, |classes| classes[at]);
            let members = conflict.rows.iter().enumerate().map(|(at, &row)| (row, class(at)));
            let victims: Vec<_> = members.clone().filter(|member| waiting[member.0.index()]).collect();
            if victims.is_empty() {
                continue;
            }
            if conflict.classes.is_some() || conflict.rows.len() == 2 {
                seats.extend(members.map(|(row, class)| (row.index(), (conflicts.len(), class))));
            }
            conflicts.push((at, victims));
        }
        let seats = Lists::bucket(waiting.len(), seats.iter().copied(), graph.watch);
        Self { graph, waiting, conflicts, seats }
    }

    fn reasons(mut self, needs: &[(RowId, bool)], example: &mut ExampleRepair) -> Vec<Reason> {
        let mut reasons = Vec::new();
        let mut shown = HashSet::new();
        // A row that is in no repair by itself needs nothing kept.
        let mut alone = Reason::default();
        for &(at, _) in &self.conflicts {
            let conflict = self.graph.conflicts.get(at);
            let row = conflict.lone_row().filter(|row| std::mem::take(&mut self.waiting[row.index()]));
            alone.drops.extend(row.map(|row| (row, conflict.constraint)));
        }
        reasons.push(alone);
        for &(row, _) in needs.iter().filter(|need| need.1) {
            shown.insert(row);
            let drops = if row.index() < self.waiting.len() { self.victims(row) } else { Vec::new() };
            reasons.push(self.record(vec![row], drops));
        }

        // Greedy set cover. A row's number of victims only falls, so an old number is an upper bound.
        let bound =
            |row: usize| self.seats[row].iter().map(|seat| self.conflicts[seat.0].1.len()).sum::<usize>();
        let rows =
            (0..self.waiting.len()).filter(|&row| !self.waiting[row]).inspect(|_| self.graph.watch.check());
        let candidates = rows.map(|row| (bound(row), example.kept[row], Reverse(RowId(row as u32))));
        let mut candidates: BinaryHeap<_> =
            candidates.filter(|c| c.0 > 0 && (c.1 || self.may_be_kept(c.2.0))).collect();
        while let Some((bound, kept, Reverse(row))) = candidates.pop() {
            if !example.kept[row.index()] && example.retries == 0 {
                continue;
            }
            let drops = self.victims(row);
            if drops.is_empty() {
                continue;
            }
            if drops.len() < bound && candidates.peek().is_some_and(|next| next.0 > drops.len()) {
                candidates.push((drops.len(), kept, Reverse(row)));
            } else if example.accept(row) {
                shown.insert(row);
                reasons.push(self.record(vec![row], drops));
            }
        }

        // What still waits is blocked by a larger edge.
        for position in 0..self.conflicts.len() {
            self.graph.watch.check();
            let conflict = self.graph.conflicts.get(self.conflicts[position].0);
            let mut dropped = conflict.rows.iter().filter(|row| !example.kept[row.index()]);
            if let (None, Some(&row), None) = (conflict.classes, dropped.next(), dropped.next())
                && self.waiting[row.index()]
                && conflict.rows.iter().all(|&other| self.graph.row_rank(other) >= self.graph.row_rank(row))
            {
                let keeps =
                    conflict.rows.iter().copied().filter(|&other| other != row && shown.insert(other));
                reasons.push(self.record(keeps.collect(), vec![(row, conflict.constraint)]));
            }
        }
        debug_assert!(!self.waiting.contains(&true), "a repair blocks each row that it drops");
        reasons
    }

    /// Whether another example could keep a row that the first one drops.
    fn may_be_kept(&self, row: RowId) -> bool {
        matches!(self.graph.status(row), RowStatus::Open(node) if !self.graph.is_simple(node))
    }

    /// The waiting rows that keeping `row` blocks.
    fn victims(&mut self, row: RowId) -> Vec<(RowId, ConstraintId)> {
        let graph = self.graph;
        let mut drops = Vec::new();
        for &(position, own) in &self.seats[row.index()] {
            let (at, victims) = &mut self.conflicts[position];
            victims.retain(|victim| self.waiting[victim.0.index()]);
            let blocked = victims
                .iter()
                .filter(|&&(r, class)| class != own && graph.row_rank(r) <= graph.row_rank(row));
            drops.extend(blocked.map(|victim| (victim.0, graph.conflicts.get(*at).constraint)));
        }
        graph.watch.sort_by_key(&mut drops, |drop| drop.0);
        drops.dedup_by_key(|drop| drop.0);
        drops
    }

    fn record(&mut self, keeps: Vec<RowId>, drops: Vec<(RowId, ConstraintId)>) -> Reason {
        drops.iter().for_each(|drop| self.waiting[drop.0.index()] = false);
        Reason { keeps, drops }
    }
}
