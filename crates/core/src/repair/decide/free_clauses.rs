//! Clauses that an independent group satisfies at no cost to the others.
//!
//! To falsify a join, a group can keep a row that is in no witness. That ends the witnesses of its other
//! rows, which may free a row of the next group, and so on. Along keys this decides most of a formula
//! in linear time.

use crate::repair::collections::Lists;
use crate::repair::graph::Node;
use crate::repair::lineage::FormulaKind;
use crate::repair::{Decider, Formula, Lineage};

/// What the clauses want of a simple component.
#[derive(Copy, Clone, PartialEq)]
enum Demand {
    Nothing,
    Keep(Node),
    /// Several nodes, or something that a nested formula hides; also once the component is decided.
    Unknown,
}

struct Choice {
    size: usize,
    named: usize,
    wanted: Demand,
}

struct Candidate {
    node: Node,
    choice: usize,
    /// The remaining clauses that want it dropped.
    objections: usize,
}

impl Decider {
    /// Removes conjuncts without changing whether their conjunction is satisfiable.
    pub(in crate::repair) fn drop_free_clauses(&mut self, l: &Lineage, conjuncts: &mut Vec<Formula>) {
        let (graph, watch) = (&self.graph, self.watch);
        self.node_marks.clear();
        self.component_marks.clear();
        let (mut choices, mut candidates) = (Vec::<Choice>::new(), Vec::<Candidate>::new());
        let mut nested = Vec::new();
        // For each clause, its candidates and whether it wants them dropped.
        let mut clauses = Lists::default();
        for conjunct in conjuncts.iter() {
            let negation = [!*conjunct];
            let negations = l.conjunction(!*conjunct).map_or(&negation[..], |gate| l.operands(gate));
            clauses.push(negations.iter().filter_map(|&negation| {
                watch.check();
                let FormulaKind::Row(row) = negation.kind() else {
                    nested.push(negation);
                    return None;
                };
                let node = Some(graph.node(row)).filter(|&node| graph.is_simple(node))?;
                let component = graph.component(node);
                let choice = self.component_marks.get_or_set(component, choices.len()).unwrap_or_else(|| {
                    choices.push(Choice {
                        size: graph.nodes(component).len(),
                        named: 0,
                        wanted: Demand::Nothing,
                    });
                    choices.len() - 1
                });
                let candidate =
                    self.node_marks.get_or_set(node as usize, candidates.len()).unwrap_or_else(|| {
                        choices[choice].named += 1;
                        candidates.push(Candidate { node, choice, objections: 0 });
                        candidates.len() - 1
                    });
                let objects = !negation.is_negated();
                candidates[candidate].objections += usize::from(objects);
                let wanted = &mut choices[choice].wanted;
                if !objects && *wanted != Demand::Keep(node) {
                    *wanted = if *wanted == Demand::Nothing { Demand::Keep(node) } else { Demand::Unknown };
                }
                Some((candidate, objects))
            }));
        }
        self.walker.each_row(l, &nested, |row| {
            if let Some(choice) = self.component_marks.get(graph.component(graph.node(row))) {
                choices[choice].wanted = Demand::Unknown;
            }
        });
        let mentions = clauses.pairs().map(|(clause, (candidate, _))| (candidates[candidate].choice, clause));
        let mentions = Lists::bucket(choices.len(), mentions, watch);

        // Each entry is a component with a node that nothing objects to; `None` is a node that is not named.
        let unnamed =
            (0..choices.len()).filter(|&at| choices[at].named < choices[at].size).map(|at| (at, None));
        let unopposed = candidates.iter().filter(|c| c.objections == 0).map(|c| (c.choice, Some(c.node)));
        let mut free: Vec<(usize, Option<Node>)> = unnamed.chain(unopposed).collect();
        let mut satisfied = vec![false; conjuncts.len()];
        while let Some((choice, node)) = free.pop() {
            let wanted = &mut choices[choice].wanted;
            if *wanted != Demand::Nothing && Some(*wanted) != node.map(Demand::Keep) {
                continue;
            }
            *wanted = Demand::Unknown;
            for &clause in &mentions[choice] {
                watch.check();
                if std::mem::replace(&mut satisfied[clause], true) {
                    continue;
                }
                for &(candidate, _) in clauses[clause].iter().filter(|&&(_, objects)| objects) {
                    let candidate = &mut candidates[candidate];
                    candidate.objections -= 1;
                    if candidate.objections == 0 {
                        free.push((candidate.choice, Some(candidate.node)));
                    }
                }
            }
        }
        let mut satisfied = satisfied.into_iter();
        conjuncts.retain(|_| satisfied.next() == Some(false));
    }
}
