//! The repair with the greatest sum: part by part, by a closed form, by search or by the solver.

use std::ops::{AddAssign, SubAssign};

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive};

use super::combinations::{Combinations, Fuel, OutOfFuel};
use crate::repair::graph::Node;
use crate::repair::lineage::FormulaKind;
use crate::repair::sat::{Encoding, maxsat};
use crate::repair::{Decider, Formula, Lineage};

/// Weights up to this many bits cannot overflow an `i128`, however many terms there are.
const SMALL_WEIGHT: u64 = 90;
/// The fuel that a part gets for each mention of a row.
const FUEL_PER_MENTION: u64 = 64;
/// The fuel that it costs to set up the search of a part, however small.
const FUEL_PER_PART: usize = 32;
/// A component that a part names this often is a hub. Up to so many hubs get the fuel for all their ways.
const HUB_MENTIONS: usize = 64;
const MAX_HUBS: usize = 14;
/// How many components may be decided one after the other before a part has fallen apart.
const MAX_CONDITIONS: u32 = 24;

/// An exact integer.
pub trait Weight:
    Signed + Ord + Clone + ToPrimitive + Into<BigInt> + for<'a> AddAssign<&'a Self> + for<'a> SubAssign<&'a Self>
{
}

impl Weight for i128 {}
impl Weight for BigInt {}

/// Maximise the weight of the true terms over the repairs in which all musts are true. No formula
/// names a settled row.
#[derive(Clone)]
pub struct Problem<W> {
    pub terms: Vec<(Formula, W)>,
    pub musts: Vec<Formula>,
}

/// The nodes that a solution keeps. Some optimal repair gives each term the value that it has when
/// exactly these are kept; about other formulas it says nothing.
pub type KeptNodes = Vec<Node>;

impl<W: Weight> Problem<W> {
    /// The terms' formulas, then the musts.
    pub fn roots(&self) -> Vec<Formula> {
        self.terms.iter().map(|term| term.0).chain(self.musts.iter().copied()).collect()
    }

    /// The problem that has only these of [`Self::roots`].
    pub fn select(&self, positions: &[usize]) -> Self {
        let (terms, musts) = positions.split_at(positions.partition_point(|&at| at < self.terms.len()));
        Self {
            terms: terms.iter().map(|&at| self.terms[at].clone()).collect(),
            musts: musts.iter().map(|&at| self.musts[at - self.terms.len()]).collect(),
        }
    }
}

impl Decider {
    /// Solves a [`Problem`], in machine integers if its weights allow. `None` if no repair meets the musts.
    pub(in crate::repair) fn maximise<'a>(
        &mut self,
        l: &mut Lineage,
        terms: impl Iterator<Item = (Formula, &'a BigInt)> + Clone,
        negate: bool,
        musts: Vec<Formula>,
        depth: u32,
    ) -> Option<KeptNodes> {
        let watch = self.watch;
        let terms = terms.inspect(move |_| watch.check());
        let small = terms.clone().map(|(f, weight)| {
            let weight = weight.to_i128().filter(|weight| weight.unsigned_abs() < 1 << SMALL_WEIGHT)?;
            Some((f, if negate { -weight } else { weight }))
        });
        if let Some(terms) = small.collect() {
            return self.solve::<i128>(l, Problem { terms, musts }, depth);
        }
        let terms = terms.map(|(f, weight)| (f, if negate { -weight } else { weight.clone() })).collect();
        self.solve(l, Problem { terms, musts }, depth)
    }

    /// `depth` limits how often the steps for thresholds may come back here.
    pub(in crate::repair) fn solve<W: Weight>(
        &mut self,
        l: &mut Lineage,
        mut problem: Problem<W>,
        depth: u32,
    ) -> Option<KeptNodes> {
        if let Some((_, witness)) = self.closed_form(&problem) {
            return Some(witness);
        }
        problem.musts = self.walker.conjuncts(l, &problem.musts);
        problem.terms.retain(|term| !term.0.is_constant());
        if problem.musts.contains(&Formula::FALSE) {
            return None;
        }
        let mut witness = Vec::new();
        for part in self.walker.split(l, &self.graph, &problem.roots()).iter() {
            witness.extend(l.scoped(|l| self.solve_part(l, &problem.select(part), depth))?);
        }
        Some(witness)
    }

    fn solve_part<W: Weight>(
        &mut self,
        l: &mut Lineage,
        problem: &Problem<W>,
        depth: u32,
    ) -> Option<KeptNodes> {
        if let Some((_, witness)) = self.closed_form(problem) {
            return Some(witness);
        }
        if depth > 0
            && !problem.musts.is_empty()
            && !self.is_tiny(l, problem)
            && let Some(solution) = self.solve_by_musts(l, problem, depth - 1)
        {
            return solution;
        }
        self.search_part(l, problem).unwrap_or_else(|OutOfFuel| self.solve_by_solver(l, problem))
    }

    fn is_tiny<W: Weight>(&mut self, l: &Lineage, problem: &Problem<W>) -> bool {
        let nodes = self.walker.support(l, &self.graph, &problem.roots());
        self.limits.combinations.checked_shr(nodes.len().min(64) as u32).is_some_and(|rest| rest > 0)
    }

    /// When each term is one row of a simple component, each component keeps its best node.
    fn closed_form<W: Weight>(&mut self, problem: &Problem<W>) -> Option<(W, KeptNodes)> {
        if !self.limits.closed_forms || !problem.musts.is_empty() {
            return None;
        }
        self.node_marks.clear();
        let mut total = W::zero();
        let mut gains: Vec<(Node, W)> = Vec::new();
        for (f, weight) in &problem.terms {
            self.watch.check();
            if f.is_negated() {
                total += weight;
            }
            let node = match f.kind() {
                FormulaKind::Constant => continue,
                FormulaKind::Row(row) => {
                    Some(self.graph.node(row)).filter(|&node| self.graph.is_simple(node))?
                }
                FormulaKind::Gate(_) => return None,
            };
            let at = self.node_marks.get_or_set(node as usize, gains.len()).unwrap_or_else(|| {
                gains.push((node, W::zero()));
                gains.len() - 1
            });
            if f.is_negated() { gains[at].1 -= weight } else { gains[at].1 += weight }
        }
        self.component_marks.clear();
        // For each component, its best entry of `gains` and how many of its nodes have none.
        let mut choices: Vec<(usize, usize)> = Vec::new();
        for (at, (node, gain)) in gains.iter().enumerate() {
            self.watch.check();
            let component = self.graph.component(*node);
            match self.component_marks.get_or_set(component, choices.len()) {
                None => choices.push((at, self.graph.nodes(component).len() - 1)),
                Some(choice) => {
                    let (best, unnamed) = choices[choice];
                    choices[choice] = (if *gain > gains[best].1 { at } else { best }, unnamed - 1);
                }
            }
        }
        let chosen =
            choices.into_iter().filter(|&(best, unnamed)| unnamed == 0 || !gains[best].1.is_negative());
        let witness = chosen
            .map(|(best, _)| &gains[best])
            .inspect(|gain| total += &gain.1)
            .map(|gain| gain.0)
            .collect();
        Some((total, witness))
    }

    /// The fuel for a part that names rows this many times.
    pub(in crate::repair) fn fuel(&self, mentions: usize) -> Fuel {
        Fuel(if self.limits.fuel == 0 { 0 } else { self.limits.fuel + FUEL_PER_MENTION * mentions as u64 })
    }

    /// Solves a part without the solver, unless that is too much work.
    pub(in crate::repair) fn search_part<W: Weight>(
        &mut self,
        l: &mut Lineage,
        problem: &Problem<W>,
    ) -> Result<Option<KeptNodes>, OutOfFuel> {
        let mentions = self.walker.mentions(l, &self.graph, &problem.roots());
        // A few rows that very many others join, as those of a small lookup table, are worth trying in every way.
        let hubs = self.graph.by_component(&mentions).filter(|nodes| nodes.len() >= HUB_MENTIONS).count();
        let mut fuel = self.fuel(mentions.len() << if hubs <= MAX_HUBS { hubs.saturating_sub(3) } else { 0 });
        Ok(self.condition(l, problem, mentions, &mut fuel, MAX_CONDITIONS)?.map(|best| best.1))
    }

    /// Tries every combination of a small part. A larger one often falls apart once its busiest
    /// component is decided, as a join around one row does; so this tries each way of that component.
    fn condition<W: Weight>(
        &mut self,
        l: &mut Lineage,
        problem: &Problem<W>,
        mut mentions: Vec<Node>,
        fuel: &mut Fuel,
        depth: u32,
    ) -> Result<Option<(W, KeptNodes)>, OutOfFuel> {
        let size = mentions.len();
        fuel.burn(FUEL_PER_PART + size)?;
        let components = self.graph.by_component(&mentions).count();
        // Among equals the middle one is taken, which tends to cut a chain in half.
        let busiest = self.graph.by_component(&mentions).enumerate();
        let busiest = busiest.max_by_key(|&(at, nodes)| (nodes.len(), at.min(components - at)));
        let mut hub = busiest.map_or_else(Vec::new, |(_, nodes)| nodes.to_vec());
        hub.dedup();
        mentions.dedup();
        if components <= 1 || self.limits.combinations >> components.min(63) > 0 {
            let table = self.table(mentions, fuel)?;
            if components <= 1 || table.combinations() <= self.limits.combinations {
                return self.best_combination(l, problem, &table, fuel);
            }
        }
        let depth = depth.checked_sub(1).ok_or(OutOfFuel)?;
        let component = self.graph.component(hub[0]);
        let table = self.table(hub, fuel)?;
        let mut best: Option<(W, KeptNodes)> = None;
        for way in 0..table.combinations() {
            fuel.burn(size)?;
            let found = l.scoped(|l| self.best_given(l, problem, component, table.kept(way), fuel, depth))?;
            if found.as_ref().map(|found| &found.0) > best.as_ref().map(|best| &best.0) {
                best = found;
            }
            if best.is_some() && problem.terms.is_empty() {
                break;
            }
        }
        Ok(best)
    }

    /// The optimum when one component keeps exactly the named nodes in `witness`.
    fn best_given<W: Weight>(
        &mut self,
        l: &mut Lineage,
        problem: &Problem<W>,
        component: usize,
        mut witness: KeptNodes,
        fuel: &mut Fuel,
        depth: u32,
    ) -> Result<Option<(W, KeptNodes)>, OutOfFuel> {
        let mut roots = problem.roots();
        self.walker.restrict(l, &mut roots, |kind| {
            let FormulaKind::Row(row) = kind else { return None };
            let node = self.graph.node(row);
            (self.graph.component(node) == component).then(|| witness.binary_search(&node).is_ok())
        });
        let mut rest =
            Problem { terms: Vec::new(), musts: self.walker.conjuncts(l, &roots[problem.terms.len()..]) };
        if rest.musts.contains(&Formula::FALSE) {
            return Ok(None);
        }
        let mut total = W::zero();
        for (&f, (_, weight)) in roots.iter().zip(&problem.terms) {
            if f == Formula::TRUE {
                total += weight;
            } else if f != Formula::FALSE {
                rest.terms.push((f, weight.clone()));
            }
        }
        if let Some((sum, kept)) = self.closed_form(&rest) {
            witness.extend(kept);
            return Ok(Some((total + sum, witness)));
        }
        for part in self.walker.split(l, &self.graph, &rest.roots()).iter() {
            let part = rest.select(part);
            let mut best = self.closed_form(&part);
            if best.is_none() {
                let mentions = self.walker.mentions(l, &self.graph, &part.roots());
                best = self.condition(l, &part, mentions, fuel, depth)?;
            }
            let Some((sum, kept)) = best else { return Ok(None) };
            total += &sum;
            witness.extend(kept);
        }
        Ok(Some((total, witness)))
    }

    fn best_combination<W: Weight>(
        &mut self,
        l: &Lineage,
        problem: &Problem<W>,
        table: &Combinations,
        fuel: &mut Fuel,
    ) -> Result<Option<(W, KeptNodes)>, OutOfFuel> {
        let mut best: Option<(W, u64)> = None;
        table.each(self, l, (problem, &[]), fuel, |combination, [sum, _]| {
            if best.as_ref().is_none_or(|best| *sum > best.0) {
                best = Some((sum.clone(), combination));
            }
        })?;
        Ok(best.map(|(sum, combination)| (sum, table.kept(combination))))
    }

    fn solve_by_solver<W: Weight>(&mut self, l: &Lineage, problem: &Problem<W>) -> Option<KeptNodes> {
        let graph = &self.graph;
        let mut encoding = Encoding::new(graph);
        encoding.require(graph, &mut self.walker, l, &problem.musts);
        let formulas: Vec<Formula> = problem.terms.iter().map(|term| term.0).collect();
        let lits = encoding.formulas(graph, &mut self.walker, l, &formulas);
        let terms = lits.into_iter().zip(problem.terms.iter().map(|term| term.1.clone().into())).collect();
        let nodes = self.walker.support(l, graph, &formulas);
        let observed = encoding.literals(graph, nodes.iter().map(|&node| (node, true)));
        let values = maxsat::maximise(&mut encoding.solver, terms, &observed);
        self.stats.solver_calls += encoding.solver.take_calls();
        Some(nodes.into_iter().zip(values?).filter(|node| node.1).map(|node| node.0).collect())
    }
}
