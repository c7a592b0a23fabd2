//! The rows on which a function of the repair depends.
//!
//! A function need not depend on each row that it names: of two copies of a row, either will do. So a component
//! is left out if each of its repairs leaves the same terms standing, which is told by hashes of their form.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};

use foldhash::quality::FixedState;
use hashbrown::HashSet;

use crate::repair::graph::{Literal, Node};
use crate::repair::lineage::FormulaKind;
use crate::repair::optimise::each_way;
use crate::repair::{Decider, Formula, Lineage, RowId};

/// A gate with more operands, or that lies deeper in a term, is looked at apart from the term.
const MAX_WIDTH: usize = 16;
const MAX_DEPTH: u32 = 4;
/// The most nodes of a tangled component whose repairs are listed.
const MAX_TANGLED: usize = 6;

/// The hashes of false and true. That of a negation is the complement.
const FALSE: u64 = 0;
const TRUE: u64 = !FALSE;

/// A function of the repair that depends only on the labels of the formulas that hold.
pub struct Terms {
    pub labelled: Vec<(Formula, u64)>,
    /// Whether it matters how often a label comes, as in a sum.
    pub counts: bool,
}

impl Terms {
    /// The function that says whether one of the formulas holds.
    pub fn any(formulas: &[Formula]) -> Self {
        Self { labelled: formulas.iter().map(|&formula| (formula, 0)).collect(), counts: false }
    }

    pub fn label(value: impl Hash) -> u64 {
        FixedState::default().hash_one(value)
    }
}

fn is_apart(l: &Lineage, gate: usize, depth: u32) -> bool {
    depth == MAX_DEPTH || l.operands(gate).len() > MAX_WIDTH || l.threshold(gate).is_some()
}

/// A gate as a function of its operands.
fn terms_of(l: &Lineage, gate: usize) -> Terms {
    let operands = l.operands(gate).iter().copied();
    match l.threshold(gate) {
        Some(threshold) => Terms {
            labelled: operands.zip(threshold.weights.iter().map(Terms::label)).collect(),
            counts: true,
        },
        None => Terms { labelled: operands.map(|operand| (!operand, 0)).collect(), counts: false },
    }
}

impl Decider {
    /// Rows whose fate decides all `functions`, some of which must differ between repairs.
    pub fn deciding_rows(&mut self, l: &mut Lineage, mut functions: Vec<Terms>) -> Vec<RowId> {
        let mut roots: Vec<Formula> = functions.iter().flat_map(|f| &f.labelled).map(|term| term.0).collect();
        let mut nodes = self.walker.support(l, &self.graph, &roots);
        if self.graph.by_component(&nodes).nth(1).is_some() {
            let relevant = l.scoped(|l| {
                self.walker.simplify(l, &self.graph, &mut roots);
                nodes = self.walker.support(l, &self.graph, &roots);
                functions
                    .iter_mut()
                    .flat_map(|f| &mut f.labelled)
                    .zip(roots)
                    .for_each(|(term, f)| term.0 = f);
                self.relevant_components(l, functions)
            });
            nodes.retain(|&node| relevant.contains(&self.graph.component(node)));
        }
        nodes.into_iter().map(|node| self.graph.leaders[node as usize]).collect()
    }

    fn relevant_components(&mut self, l: &Lineage, mut functions: Vec<Terms>) -> HashSet<usize> {
        let (mut relevant, mut seen) = (HashSet::new(), HashSet::new());
        let (mut mentions, mut stack) = (Vec::<(Node, usize)>::new(), Vec::new());
        while let Some(function) = functions.pop() {
            mentions.clear();
            for (term, &(formula, _)) in function.labelled.iter().enumerate() {
                stack.push((formula, 0));
                while let Some((formula, depth)) = stack.pop() {
                    self.watch.check();
                    match formula.kind() {
                        FormulaKind::Constant => {}
                        FormulaKind::Row(row) => mentions.push((self.graph.node(row), term)),
                        FormulaKind::Gate(gate) if is_apart(l, gate, depth) => {
                            functions.extend(seen.insert(gate).then(|| terms_of(l, gate)))
                        }
                        FormulaKind::Gate(gate) => {
                            stack.extend(l.operands(gate).iter().map(|&f| (f, depth + 1)))
                        }
                    }
                }
            }
            self.watch.sort_by_key(&mut mentions, |&mention| mention);
            mentions.dedup();
            let mut rest = &mentions[..];
            while let Some(&(node, _)) = rest.first() {
                let component = self.graph.component(node);
                let own;
                (own, rest) = rest.split_at(rest.partition_point(|m| m.0 < self.graph.nodes(component).end));
                if !relevant.contains(&component) && self.tells_apart(l, &function, own) {
                    relevant.insert(component);
                }
            }
        }
        relevant
    }

    /// Whether a function may differ between the repairs of one component. `mentions` has its nodes,
    /// ascending, each with the terms that name it.
    fn tells_apart(&mut self, l: &Lineage, function: &Terms, mentions: &[(Node, usize)]) -> bool {
        let component = self.graph.component(mentions[0].0);
        let mut nodes: Vec<Node> = mentions.iter().map(|mention| mention.0).collect();
        nodes.dedup();
        let Some(ways) = self.ways_to_keep(&nodes) else { return true };
        let form = |term: usize, kept: &[Node]| {
            let (formula, label) = function.labelled[term];
            Some((self.form(l, formula, (component, kept), 0), label)).filter(|&(form, _)| form != FALSE)
        };
        let without_any: Vec<usize> =
            mentions.iter().map(|mention| mention.1).filter(|&term| form(term, &[]).is_some()).collect();
        let standing = |kept: &Vec<Node>| {
            self.watch.check();
            let naming = kept.iter().flat_map(|&node| {
                mentions[mentions.partition_point(|m| m.0 < node)..].iter().take_while(move |m| m.0 == node)
            });
            let mut terms: Vec<usize> = naming.map(|m| m.1).chain(without_any.iter().copied()).collect();
            terms.sort_unstable();
            terms.dedup();
            let mut forms: Vec<_> = terms.into_iter().filter_map(|term| form(term, kept)).collect();
            forms.sort_unstable();
            forms.dedup_by(|a, b| a == b && !function.counts);
            forms
        };
        let first = standing(&ways[0]);
        ways[1..].iter().any(|way| standing(way) != first)
    }

    /// The sets of these nodes of one component that repairs keep, unless they may be many.
    fn ways_to_keep(&mut self, nodes: &[Node]) -> Option<Vec<Vec<Node>>> {
        if self.graph.is_simple(nodes[0]) {
            let has_others = nodes.len() < self.graph.nodes(self.graph.component(nodes[0])).len();
            return Some(
                has_others.then(Vec::new).into_iter().chain(nodes.iter().map(|&n| vec![n])).collect(),
            );
        }
        (nodes.len() <= MAX_TANGLED).then(|| {
            let mut ways = Vec::new();
            let agrees = |literals: &[Literal]| Ok::<_, Infallible>(self.agrees(literals));
            let Ok(()) = each_way(nodes, agrees, |kept| {
                ways.push(nodes.iter().zip(kept).filter(|(_, kept)| **kept).map(|(&node, _)| node).collect());
                Ok(())
            });
            ways
        })
    }

    /// A hash of what is left of a formula when a component keeps just the nodes in `kept`.
    fn form(&self, l: &Lineage, formula: Formula, (component, kept): (usize, &[Node]), depth: u32) -> u64 {
        let hash = match formula.kind() {
            FormulaKind::Constant => FALSE,
            FormulaKind::Row(row) => match self.graph.node(row) {
                node if self.graph.component(node) != component => Terms::label(("node", node)),
                node if kept.contains(&node) => TRUE,
                _ => FALSE,
            },
            FormulaKind::Gate(gate) if is_apart(l, gate, depth) => Terms::label(("gate", gate)),
            FormulaKind::Gate(gate) => {
                let operands =
                    l.operands(gate).iter().map(|&f| self.form(l, f, (component, kept), depth + 1));
                let mut forms: Vec<u64> = operands.filter(|&form| form != TRUE).collect();
                forms.sort_unstable();
                forms.dedup();
                match forms[..] {
                    [] => TRUE,
                    [FALSE, ..] => FALSE,
                    [only] => only,
                    _ => Terms::label(forms),
                }
            }
        };
        if formula.is_negated() { !hash } else { hash }
    }
}
