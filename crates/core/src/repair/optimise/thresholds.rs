//! Musts that tie many independent parts together: a bound on a sum, or "one of these is true".
//!
//! The solver is poor at counting, so each step here tries to get by with sums over the parts.

use hashbrown::HashMap;
use num_bigint::BigInt;
use num_traits::ToPrimitive;

use super::combinations::Fuel;
use super::knapsack::{self, Offer};
use super::optimum::{KeptNodes, Problem, Weight};
use crate::repair::collections::Lists;
use crate::repair::lineage::FormulaKind;
use crate::repair::{Decider, Formula, Lineage};

/// A disjunction of thresholds is tried disjunct by disjunct up to this many.
const FEW_DISJUNCTS: usize = 4;
/// Musts up to this size stay with their parts in a knapsack. Larger ones are checked afterwards.
const LOCAL_MUST: u32 = 16;

/// Thresholds that contain or overlap each other are bounded until they amount to this many passes over
/// the formulas, so that the work stays linear.
const BOUNDING_PASSES: usize = 16;

/// The optimum, or `None` when no repair meets the musts.
type Solution = Option<KeptNodes>;

impl Decider {
    /// Solves a part that has musts, or returns `None` when no step here applies.
    pub(in crate::repair) fn solve_by_musts<W: Weight>(
        &mut self,
        l: &mut Lineage,
        problem: &Problem<W>,
        depth: u32,
    ) -> Option<Solution> {
        if problem.terms.iter().all(|term| term.1.is_zero()) {
            if let Some(at) = problem.musts.iter().position(|&must| l.is_threshold(must)) {
                return Some(self.reach_threshold(l, problem, at, depth));
            }
        } else {
            let terms = self.observing(l, &problem.terms, &problem.musts);
            let free = self.solve(l, Problem { terms, musts: Vec::new() }, 0)?;
            if self.meets(l, &problem.musts, &free) {
                return Some(Some(free));
            }
        }
        let mut musts = problem.musts.clone();
        if self.settle_thresholds(l, &mut musts, 0, depth) {
            return Some(self.solve(l, Problem { terms: problem.terms.clone(), musts }, depth));
        }
        let thresholds: Vec<usize> = (0..musts.len()).filter(|&at| l.is_threshold(musts[at])).collect();
        if let Some(solution) =
            thresholds.iter().take(FEW_DISJUNCTS).find_map(|&at| self.pack(l, problem, at))
        {
            return Some(solution);
        }
        let disjunctions = (0..musts.len()).filter(|&at| l.conjunction(!musts[at]).is_some());
        let widest = disjunctions.max_by_key(|&at| l.size(musts[at]))?;
        self.meet_disjunction(l, problem, widest, depth)
    }

    /// Replaces the thresholds of at least `operands` operands by constants where the least and greatest
    /// value of their sum settle them. Says whether there was one.
    pub(in crate::repair) fn settle_thresholds(
        &mut self,
        l: &mut Lineage,
        roots: &mut [Formula],
        operands: usize,
        depth: u32,
    ) -> bool {
        let mut settled = HashMap::new();
        let gates = self.walker.gates(l, roots);
        let size: usize = gates.iter().map(|&gate| 1 + l.operands(gate).len()).sum();
        let mut fuel = Fuel((BOUNDING_PASSES * size) as u64);
        for gate in gates {
            let wanted = l.threshold(gate).is_some() && l.operands(gate).len() >= operands;
            if !wanted || fuel.burn(size.min(l.size(Formula::gate(gate)) as usize)).is_err() {
                continue;
            }
            for value in [true, false] {
                let opposite =
                    Problem::<i128> { terms: Vec::new(), musts: vec![Formula::gate(gate).negated_if(value)] };
                if self.reach_threshold(l, &opposite, 0, depth).is_none() {
                    settled.insert(gate, value);
                    break;
                }
            }
        }
        if !settled.is_empty() {
            let known =
                |kind| if let FormulaKind::Gate(gate) = kind { settled.get(&gate).copied() } else { None };
            self.walker.restrict(l, roots, known);
        }
        !settled.is_empty()
    }

    /// `terms`, and a term without weight for each node under `formulas`, which makes a witness speak
    /// for those formulas too.
    pub(in crate::repair) fn observing<W: Weight>(
        &mut self,
        l: &Lineage,
        terms: &[(Formula, W)],
        formulas: &[Formula],
    ) -> Vec<(Formula, W)> {
        let nodes = self.walker.support(l, &self.graph, formulas);
        let observers =
            nodes.into_iter().map(|node| (Formula::row(self.graph.leaders[node as usize]), W::zero()));
        terms.iter().cloned().chain(observers).collect()
    }

    fn meets(&mut self, l: &Lineage, musts: &[Formula], witness: &KeptNodes) -> bool {
        !self.walker.evaluate_on(l, &self.graph, musts, witness).contains(&false)
    }

    /// The weight of the terms that a witness makes true.
    fn weigh<W: Weight>(&mut self, l: &Lineage, terms: &[(Formula, W)], witness: &KeptNodes) -> W {
        let formulas: Vec<Formula> = terms.iter().map(|term| term.0).collect();
        let values = self.walker.evaluate_on(l, &self.graph, &formulas, witness);
        let mut sum = W::zero();
        terms.iter().zip(values).filter(|term| term.1).for_each(|(term, _)| sum += &term.1);
        sum
    }

    /// With nothing else to maximise, a threshold can be met exactly when its greatest sum meets it.
    fn reach_threshold<W: Weight>(
        &mut self,
        l: &mut Lineage,
        problem: &Problem<W>,
        at: usize,
        depth: u32,
    ) -> Solution {
        let mut musts = problem.musts.clone();
        let (terms, bound) = l.inequality(musts.remove(at)).expect("the must is a threshold");
        let zero = BigInt::ZERO;
        let all = terms
            .iter()
            .map(|term| (term.0, &term.1))
            .chain(problem.terms.iter().map(|term| (term.0, &zero)));
        let witness = self.maximise(l, all, false, musts, depth)?;
        (self.weigh(l, &terms, &witness) >= bound).then_some(witness)
    }

    /// Meets a disjunction in the part where that loses least.
    fn meet_disjunction<W: Weight>(
        &mut self,
        l: &mut Lineage,
        problem: &Problem<W>,
        at: usize,
        depth: u32,
    ) -> Option<Solution> {
        let mut rest = problem.clone();
        let disjuncts = self.walker.disjuncts(l, rest.musts.remove(at));
        let mut roots = rest.roots();
        let own = roots.len();
        roots.extend(&disjuncts);
        let parts = self.walker.split(l, &self.graph, &roots);
        if parts.len() == 1 {
            let few = disjuncts.len() <= FEW_DISJUNCTS && self.walker.has_threshold(l, &disjuncts);
            return few.then(|| {
                let solutions = disjuncts.iter().filter_map(|&f| self.solve_with(l, &rest, f, depth));
                solutions.max_by(|a, b| a.0.cmp(&b.0)).map(|best| best.1)
            });
        }
        let mut witnesses = Vec::with_capacity(parts.len());
        let mut cheapest: Option<(W, usize, KeptNodes)> = None;
        for part in parts.iter() {
            let (positions, disjuncts) = part.split_at(part.partition_point(|&at| at < own));
            let part = rest.select(positions);
            let Some((free, witness)) = self.solve_with(l, &part, Formula::TRUE, depth) else {
                return Some(None);
            };
            witnesses.push(witness);
            if disjuncts.is_empty() || cheapest.as_ref().is_some_and(|cheapest| cheapest.0.is_zero()) {
                continue;
            }
            let some = !l.all(disjuncts.iter().map(|&at| !roots[at]));
            if let Some((sum, witness)) = self.solve_with(l, &part, some, depth) {
                let loss = free - sum;
                if cheapest.as_ref().is_none_or(|cheapest| loss < cheapest.0) {
                    cheapest = Some((loss, witnesses.len() - 1, witness));
                }
            }
        }
        Some(cheapest.map(|(_, part, witness)| {
            witnesses[part] = witness;
            witnesses.concat()
        }))
    }

    fn solve_with<W: Weight>(
        &mut self,
        l: &mut Lineage,
        problem: &Problem<W>,
        must: Formula,
        depth: u32,
    ) -> Option<(W, KeptNodes)> {
        let mut stricter = problem.clone();
        stricter.musts.extend(Some(must).filter(|&must| must != Formula::TRUE));
        let witness = self.solve(l, stricter, depth)?;
        Some((self.weigh(l, &problem.terms, &witness), witness))
    }

    /// Meets a threshold by choosing one combination of each independent part: a knapsack. Other wide
    /// musts are left out, so the result only counts if it happens to meet them.
    fn pack<W: Weight>(&mut self, l: &Lineage, problem: &Problem<W>, at: usize) -> Option<Solution> {
        let mut musts = problem.musts.clone();
        let (tally, bound) = l.inequality(musts.remove(at))?;
        let (musts, wide): (Vec<_>, Vec<_>) =
            musts.iter().partition(|&&f| l.size(f) <= LOCAL_MUST && !l.is_threshold(f));
        let terms = small(&problem.terms)?;
        let relaxed = Problem { terms: self.observing(l, &terms, &wide), musts };
        let tally = small(&tally)?;
        let mut roots = relaxed.roots();
        let own = roots.len();
        roots.extend(tally.iter().map(|term| term.0));

        let (mut tables, mut offers) = (Vec::new(), Lists::default());
        for part in self.walker.split(l, &self.graph, &roots).iter() {
            let formulas: Vec<Formula> = part.iter().map(|&at| roots[at]).collect();
            let mut nodes = self.walker.mentions(l, &self.graph, &formulas);
            let mut fuel = self.fuel(nodes.len());
            nodes.dedup();
            let table = self.table(nodes, &mut fuel).ok().filter(|table| table.combinations() <= fuel.0)?;
            let (positions, counted) = part.split_at(part.partition_point(|&at| at < own));
            let counted: Vec<_> = counted.iter().map(|&at| tally[at - own]).collect();
            let mut found = Vec::new();
            let offer = |id, &[value, tally]: &[i128; 2]| found.push(Offer { value, tally, id });
            table.each(self, l, (&relaxed.select(positions), &counted), &mut fuel, offer).ok()?;
            offers.push(found);
            tables.push(table);
        }
        let Some(chosen) = knapsack::best(&offers, bound.to_i128()?, self.watch).ok()? else {
            return Some(None);
        };
        let witness = tables.iter().zip(chosen).flat_map(|(table, id)| table.kept(id)).collect();
        self.meets(l, &wide, &witness).then_some(Some(witness))
    }
}

/// The terms with machine integers as weights, if their total is one too.
fn small<W: Weight>(terms: &[(Formula, W)]) -> Option<Vec<(Formula, i128)>> {
    let terms: Vec<_> =
        terms.iter().map(|(f, weight)| Some((*f, weight.to_i128()?))).collect::<Option<_>>()?;
    terms.iter().try_fold(0i128, |total, term| total.checked_add(term.1.checked_abs()?))?;
    Some(terms)
}
