//! The model with the greatest weight, by core-guided search (OLL) with exact weights.
//!
//! Each *wish* is a literal that costs its weight when it is false. A core, wishes that cannot all come
//! true, raises the lower bound on the cost by its least weight. That much is taken off each of its
//! wishes, and moved to new wishes that at most one, two, ... of them fail. The search ends when a
//! model's cost meets the bound.

use hashbrown::HashMap;
use num_bigint::BigInt;
use num_traits::{Signed, Zero};
use rustsat::encodings::card::Totalizer;

use super::solver::{Lit, Solver};

/// The conflicts that one attempt to shrink a core may take.
const SHRINK_CONFLICTS: u32 = 100;
/// Longer cores are not shrunk wish by wish.
const SHRINK_LENGTH: usize = 200;

struct SoftLiteral {
    lit: Lit,
    weight: BigInt,
    /// A counter, and how many of its inputs this wish allows.
    allows: Option<(usize, usize)>,
}

struct Optimiser<'a> {
    solver: &'a mut Solver,
    observed: &'a [Lit],
    /// The wishes as first made, by which models are judged.
    costs: Vec<(Lit, BigInt)>,
    wishes: Vec<SoftLiteral>,
    positions: HashMap<Lit, usize>,
    counters: Vec<Totalizer>,
    lower: BigInt,
    upper: BigInt,
    best: Vec<bool>,
}

/// The values of `observed` in a model whose true `terms` weigh most, if there is a model.
pub fn maximise(solver: &mut Solver, terms: Vec<(Lit, BigInt)>, observed: &[Lit]) -> Option<Vec<bool>> {
    let mut gains: Vec<(Lit, BigInt)> = Vec::new();
    let mut positions = HashMap::with_capacity(terms.len());
    for (lit, weight) in terms {
        solver.watch.check();
        let at = *positions.entry(lit.var()).or_insert(gains.len());
        if at == gains.len() {
            gains.push((lit.var().pos_lit(), BigInt::zero()));
        }
        gains[at].1 += if lit.is_pos() { weight } else { -weight };
    }
    let costs: Vec<(Lit, BigInt)> = gains
        .into_iter()
        .filter(|(_, gain)| !gain.is_zero())
        .map(|(lit, gain)| if gain.is_positive() { (lit, gain) } else { (!lit, -gain) })
        .collect();
    costs.iter().for_each(|&(lit, _)| solver.prefer(lit));
    if !solver.solve(&[]) {
        return None;
    }
    let mut optimiser = Optimiser {
        solver,
        observed,
        costs: costs.clone(),
        wishes: Vec::new(),
        positions: HashMap::new(),
        counters: Vec::new(),
        lower: BigInt::zero(),
        upper: costs.iter().map(|cost| &cost.1).sum::<BigInt>() + 1,
        best: Vec::new(),
    };
    optimiser.note_model();
    costs.into_iter().for_each(|(lit, weight)| optimiser.wish(lit, &weight, None));
    optimiser.run();
    Some(optimiser.best)
}

impl Optimiser<'_> {
    fn run(&mut self) {
        // Heavy wishes come first, and cores are collected for as long as possible before they are relaxed.
        let mut level = self.heaviest(|_| true).unwrap_or_default() / 2;
        let mut cores = Vec::new();
        while self.lower < self.upper {
            let asked = self.wishes.iter().filter(|wish| wish.weight > level);
            let asked: Vec<Lit> = asked.map(|wish| wish.lit).collect();
            if !self.solver.solve(&asked) {
                let core = self.solver.core();
                let core = self.shrink(core);
                // Only hardening can make the clauses themselves fail: no model beats the best one.
                let Some(weight) =
                    core.iter().map(|lit| &self.wishes[self.positions[lit]].weight).min().cloned()
                else {
                    return;
                };
                core.iter().for_each(|lit| self.wishes[self.positions[lit]].weight -= &weight);
                self.lower += &weight;
                cores.push((core, weight));
                continue;
            }
            self.note_model();
            if cores.is_empty() {
                let Some(next) = self.heaviest(|weight| *weight <= level) else { return };
                level = next / 2;
            }
            cores.drain(..).for_each(|(core, weight)| self.relax(&core, &weight));
            self.harden();
        }
    }

    fn heaviest(&self, among: impl Fn(&BigInt) -> bool) -> Option<BigInt> {
        self.wishes.iter().map(|wish| &wish.weight).filter(|w| w.is_positive() && among(w)).max().cloned()
    }

    fn note_model(&mut self) {
        let cost: BigInt =
            self.costs.iter().filter(|cost| !self.solver.value(cost.0)).map(|cost| &cost.1).sum();
        if cost < self.upper {
            self.upper = cost;
            self.best = self.observed.iter().map(|&lit| self.solver.value(lit)).collect();
        }
    }

    fn wish(&mut self, lit: Lit, weight: &BigInt, allows: Option<(usize, usize)>) {
        self.solver.watch.check();
        let at = *self.positions.entry(lit).or_insert(self.wishes.len());
        if at == self.wishes.len() {
            self.wishes.push(SoftLiteral { lit, weight: BigInt::zero(), allows });
        }
        self.wishes[at].weight += weight;
    }

    /// Wishes that at most `allowed` inputs of a counter are true.
    fn allow(&mut self, counter: usize, allowed: usize, weight: &BigInt) {
        if let Some(few) = self.solver.at_most(&mut self.counters[counter], allowed) {
            self.wish(few, weight, Some((counter, allowed)));
        }
    }

    /// Charges `weight` for each failed wish of a core beyond the first, which `lower` has paid for.
    fn relax(&mut self, core: &[Lit], weight: &BigInt) {
        for lit in core {
            if let Some((counter, allowed)) = self.wishes[self.positions[lit]].allows {
                self.allow(counter, allowed + 1, weight);
            }
        }
        let failures: Vec<Lit> = core.iter().map(|&lit| !lit).collect();
        self.solver.add(&failures);
        if core.len() > 1 {
            self.counters.push(Totalizer::from(failures));
            self.allow(self.counters.len() - 1, 1, weight);
        }
    }

    /// Makes clauses of the wishes that a better model than the best one cannot afford to fail.
    fn harden(&mut self) {
        let gap = &self.upper - &self.lower;
        for wish in self.wishes.iter_mut().filter(|wish| wish.weight.is_positive() && wish.weight >= gap) {
            self.solver.add(&[wish.lit]);
            wish.weight.set_zero();
        }
    }

    /// Leaves out of a core the wishes that a short search shows to be unnecessary.
    fn shrink(&mut self, mut core: Vec<Lit>) -> Vec<Lit> {
        let mut needed = 0;
        while needed < core.len() && (2..=SHRINK_LENGTH).contains(&core.len()) {
            let lit = core.remove(needed);
            if self.solver.solve_within(&core, SHRINK_CONFLICTS) == Some(false) {
                let smaller = self.solver.core();
                needed = core[..needed].iter().filter(|lit| smaller.contains(lit)).count();
                core.retain(|lit| smaller.contains(lit));
            } else {
                core.insert(needed, lit);
                needed += 1;
            }
        }
        core
    }
}
