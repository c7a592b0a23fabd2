//! The ways in which repairs differ on a few nodes, and the values of formulas in each.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use num_bigint::BigInt;

use super::optimum::{Problem, Weight};
use crate::repair::collections::Lists;
use crate::repair::graph::{Hypergraph, Literal, Node};
use crate::repair::lineage::{FormulaKind, Walker};
use crate::repair::{Decider, Formula, Lineage};

/// A step has done as much work as it may.
pub struct OutOfFuel;

/// The work that a step may still do.
pub struct Fuel(pub u64);

impl Fuel {
    pub fn burn(&mut self, work: usize) -> Result<(), OutOfFuel> {
        self.0 = self.0.checked_sub(work as u64).ok_or(OutOfFuel)?;
        Ok(())
    }
}

/// Calls `visit` with the values of `nodes` in each way that repairs differ on them, given an oracle
/// for whether some repair agrees with a few literals.
pub fn each_way<E>(
    nodes: &[Node],
    mut agrees: impl FnMut(&[Literal]) -> Result<bool, E>,
    mut visit: impl FnMut(&[bool]) -> Result<(), E>,
) -> Result<(), E> {
    // The oracle only hears of the nodes that could go either way. The others follow from those.
    let (mut free, mut positions) = (Vec::new(), Vec::new());
    let mut values = Vec::with_capacity(nodes.len());
    loop {
        while let Some(&node) = nodes.get(values.len()) {
            let (kept, either) = first_value(&mut free, node, &mut agrees)?;
            if either {
                free.push((node, true));
                positions.push(values.len());
            }
            values.push(kept);
        }
        visit(&values)?;
        let Some(last) = free.iter().rposition(|literal| literal.1) else { return Ok(()) };
        free.truncate(last + 1);
        positions.truncate(last + 1);
        free[last].1 = false;
        values.truncate(positions[last]);
        values.push(false);
    }
}

/// Given `literals`, which some repair agrees with: whether `node` can be kept, and whether it can
/// go either way.
pub fn first_value<E>(
    literals: &mut Vec<Literal>,
    node: Node,
    mut agrees: impl FnMut(&[Literal]) -> Result<bool, E>,
) -> Result<(bool, bool), E> {
    let mut ask = |kept| {
        literals.push((node, kept));
        let found = agrees(literals);
        literals.pop();
        found
    };
    let kept = ask(true)?;
    Ok((kept, kept && ask(false)?))
}

/// The ways of one or more components. A *combination* picks one way of each, and is numbered in
/// mixed radix with the first component as its lowest digit.
pub struct Combinations {
    /// Ascending.
    nodes: Vec<Node>,
    /// The positions in `nodes` that each way keeps.
    ways: Lists<usize>,
    /// Each component's first way and number of ways.
    digits: Vec<(usize, usize)>,
}

impl Decider {
    /// The table of some nodes in ascending order.
    pub(in crate::repair) fn table(
        &mut self,
        nodes: Vec<Node>,
        fuel: &mut Fuel,
    ) -> Result<Combinations, OutOfFuel> {
        let (mut ways, mut digits) = (Lists::default(), Vec::new());
        let mut offset = 0;
        for nodes in self.graph.by_component(&nodes) {
            let first = ways.len();
            if self.graph.is_simple(nodes[0]) {
                (offset..offset + nodes.len()).for_each(|at| ways.push([at]));
                if nodes.len() < self.graph.nodes(self.graph.component(nodes[0])).len() {
                    ways.push([]);
                }
            } else {
                let agrees = |literals: &[Literal]| {
                    self.watch.check();
                    let found = self.search.agrees(&self.graph, literals, fuel.0);
                    fuel.burn(1 + self.search.work() as usize / 4)?;
                    found.ok_or(OutOfFuel)
                };
                each_way(nodes, agrees, |values| {
                    ways.push((0..values.len()).filter(|&at| values[at]).map(|at| offset + at));
                    Ok(())
                })?;
            }
            digits.push((first, ways.len() - first));
            offset += nodes.len();
        }
        Ok(Combinations { nodes, ways, digits })
    }
}

impl Combinations {
    pub fn combinations(&self) -> u64 {
        self.digits.iter().fold(1, |product: u64, digit| product.saturating_mul(digit.1 as u64))
    }

    /// The nodes that a combination keeps, in ascending order.
    pub fn kept(&self, mut combination: u64) -> Vec<Node> {
        let mut kept = Vec::new();
        for &(first, count) in &self.digits {
            let way = first + (combination % count as u64) as usize;
            kept.extend(self.ways[way].iter().map(|&at| self.nodes[at]));
            combination /= count as u64;
        }
        kept
    }

    /// Calls `visit` with each combination that meets the problem's musts, the sum of its terms there,
    /// and the sum of `tally`. The formulas name only nodes of this table.
    pub fn each<W: Weight>(
        &self,
        decider: &mut Decider,
        l: &Lineage,
        (problem, tally): (&Problem<W>, &[(Formula, W)]),
        fuel: &mut Fuel,
        mut visit: impl FnMut(u64, &[W; 2]),
    ) -> Result<(), OutOfFuel> {
        let mut roots = problem.roots();
        roots.extend(tally.iter().map(|term| term.0));
        let mut circuit = Circuit::new(&mut decider.walker, &decider.graph, l, &self.nodes, &roots);
        let (mut sums, mut met) = ([W::zero(), W::zero()], 0);
        let mut position = vec![0; self.digits.len()];
        self.digits.iter().for_each(|digit| circuit.set(&self.ways[digit.0], true));
        for combination in 0..self.combinations() {
            decider.watch.check();
            fuel.burn(1 + circuit.settle())?;
            for (root, value) in circuit.changed.drain(..) {
                let (sum, weight) = match root.checked_sub(problem.terms.len()) {
                    None => (&mut sums[0], &problem.terms[root].1),
                    Some(must) if must < problem.musts.len() => {
                        met = if value { met + 1 } else { met - 1 };
                        continue;
                    }
                    Some(at) => (&mut sums[1], &tally[at - problem.musts.len()].1),
                };
                if value { *sum += weight } else { *sum -= weight }
            }
            if met == problem.musts.len() {
                visit(combination, &sums);
            }
            for (&(first, count), way) in self.digits.iter().zip(&mut position) {
                circuit.set(&self.ways[first + *way], false);
                *way = (*way + 1) % count;
                circuit.set(&self.ways[first + *way], true);
                if *way > 0 {
                    break;
                }
            }
        }
        Ok(())
    }
}

/// An operand of a gate, or a root.
#[derive(Copy, Clone)]
struct Wire {
    /// The gate's position; `None` for a root.
    user: Option<u32>,
    /// The position among the gate's operands, or among the roots.
    slot: u32,
    negated: bool,
}

/// Formulas whose values follow changes of their nodes, at the cost of what changes. So trying each
/// class of one large group takes linear time.
struct Circuit<'a> {
    l: &'a Lineage,
    gates: Vec<usize>,
    /// Where each node leads, and after the nodes each gate.
    wires: Lists<Wire>,
    values: Vec<bool>,
    /// For each gate, its number of true operands and, for a threshold, their weight.
    counts: Vec<(usize, BigInt)>,
    stale: BinaryHeap<Reverse<u32>>,
    /// The roots that have changed, with their new values. All count as false at first.
    changed: Vec<(usize, bool)>,
    work: usize,
}

impl<'a> Circuit<'a> {
    /// Starts with every node dropped.
    fn new(
        walker: &mut Walker,
        graph: &Hypergraph,
        l: &'a Lineage,
        nodes: &[Node],
        roots: &[Formula],
    ) -> Self {
        let gates = walker.gates(l, roots);
        let mut wires = Vec::new();
        let mut true_at_first = Vec::new();
        let users = gates.iter().enumerate().map(|(at, &gate)| (Some(at as u32), l.operands(gate)));
        for (user, operands) in users.chain([(None, roots)]) {
            for (slot, f) in operands.iter().enumerate() {
                graph.watch.check();
                let wire = Wire { user, slot: slot as u32, negated: f.is_negated() };
                match f.kind() {
                    FormulaKind::Constant => {}
                    FormulaKind::Row(row) => {
                        wires.push((nodes.partition_point(|&n| n < graph.node(row)), wire))
                    }
                    FormulaKind::Gate(gate) => wires.push((nodes.len() + walker.position(gate), wire)),
                }
                if wire.negated {
                    true_at_first.push(wire);
                }
            }
        }
        let mut circuit = Self {
            l,
            wires: Lists::bucket(nodes.len() + gates.len(), wires.iter().copied(), graph.watch),
            values: vec![false; gates.len()],
            counts: vec![(0, BigInt::ZERO); gates.len()],
            gates,
            stale: BinaryHeap::new(),
            changed: Vec::new(),
            work: 0,
        };
        true_at_first.into_iter().for_each(|wire| circuit.feed(wire, true));
        circuit
    }

    /// Gives a new value to nodes, or to gates, by their position in `wires`.
    fn set(&mut self, sources: &[usize], value: bool) {
        for &source in sources {
            for at in 0..self.wires[source].len() {
                let wire = self.wires[source][at];
                self.feed(wire, value != wire.negated);
            }
        }
    }

    fn feed(&mut self, wire: Wire, value: bool) {
        self.work += 1;
        let Some(user) = wire.user else { return self.changed.push((wire.slot as usize, value)) };
        let (count, sum) = &mut self.counts[user as usize];
        *count = if value { *count + 1 } else { *count - 1 };
        if let Some(threshold) = self.l.threshold(self.gates[user as usize]) {
            let weight = &threshold.weights[wire.slot as usize];
            if value { *sum += weight } else { *sum -= weight }
        }
        if self.is_stale(user as usize) {
            self.stale.push(Reverse(user));
        }
    }

    fn is_stale(&self, at: usize) -> bool {
        let (gate, (count, sum)) = (self.gates[at], &self.counts[at]);
        let value = self.l.threshold(gate).map_or(*count == self.l.operands(gate).len(), |t| *sum >= t.bound);
        value != self.values[at]
    }

    /// Brings the gates up to date, operands first. Returns the work done since the last call.
    fn settle(&mut self) -> usize {
        while let Some(Reverse(at)) = self.stale.pop() {
            let at = at as usize;
            if self.is_stale(at) {
                self.values[at] = !self.values[at];
                self.set(&[self.wires.len() - self.gates.len() + at], self.values[at]);
            }
        }
        std::mem::take(&mut self.work)
    }
}
