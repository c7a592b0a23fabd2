//! Does some repair make a formula true? Cheapest step first.
//!
//! The steps before the solver reduce a formula to its *residue*: a formula that is satisfiable exactly
//! when the original is, and that is nearly always a constant.

use hashbrown::HashMap;

use crate::repair::graph::Node;
use crate::repair::optimise::Problem;
use crate::repair::sat::Encoding;
use crate::repair::{Decider, Formula, Lineage};

/// A part over at most this many nodes gets the whole budget of Theorem 1's procedure.
const FEW_NODES: usize = 16;
/// How many operands, and how many levels, are looked through for a large formula that others share.
const NARROW: usize = 16;
const SHALLOW: u32 = 3;
/// The most nodes that are remembered of shared formulas.
const REMEMBERED_NODES: usize = 1 << 23;

/// What one call has learned about large formulas, which many of its formulas may contain.
#[derive(Default)]
struct SharedFormulas {
    residues: HashMap<Formula, Formula>,
    /// The conjuncts that made a formula costly, with their nodes once they have come up again.
    costly: HashMap<Formula, Option<Vec<Node>>>,
    nodes: usize,
    /// How often the shortcut has failed.
    splits: u64,
}

impl Decider {
    /// For each formula, whether some repair makes it true. It is certain when its negation is not
    /// satisfiable.
    pub fn satisfiable(&mut self, l: &mut Lineage, formulas: &[Formula]) -> Vec<bool> {
        l.scoped(|l| {
            let mut memory = SharedFormulas::default();
            let mut answers = Vec::with_capacity(formulas.len());
            let (mut open, mut residues) = (Vec::new(), Vec::new());
            for &f in formulas {
                self.watch.check();
                let before = (memory.splits, self.stats.solver_calls);
                let residue = self.residue(l, f, &mut memory, SHALLOW);
                if !residue.is_constant() {
                    open.push(answers.len());
                    residues.push(residue);
                }
                answers.push(residue == Formula::TRUE);
                *match () {
                    () if f.is_constant() => &mut self.stats.by_constant,
                    () if !residue.is_constant() || self.stats.solver_calls > before.1 => {
                        &mut self.stats.by_solver
                    }
                    () if memory.splits > before.0 => &mut self.stats.by_search,
                    () => &mut self.stats.by_shortcut,
                } += 1;
            }
            if !open.is_empty() {
                for part in self.walker.split(l, &self.graph, &residues).iter() {
                    let candidates: Vec<Formula> = part.iter().map(|&at| residues[at]).collect();
                    for (&at, found) in part.iter().zip(self.solve_each(l, &candidates)) {
                        answers[open[at]] = found;
                    }
                }
            }
            answers
        })
    }

    /// Whether some repair makes `f` true, without counting it as a formula that was asked about.
    pub(in crate::repair) fn possible(&mut self, l: &mut Lineage, f: Formula) -> bool {
        l.scoped(|l| match self.residue(l, f, &mut SharedFormulas::default(), 0) {
            residue if residue.is_constant() => residue == Formula::TRUE,
            residue => self.solve_each(l, &[residue])[0],
        })
    }

    #[inline]
    fn residue(&mut self, l: &mut Lineage, f: Formula, memory: &mut SharedFormulas, depth: u32) -> Formula {
        if f.is_constant() {
            return f;
        }
        if l.size(f) < self.limits.shared {
            return self.residue_alone(l, f, memory);
        }
        if let Some(&residue) = memory.residues.get(&f) {
            return residue;
        }
        let residue = match l.conjunction(!f).map(|gate| l.operands(gate)) {
            _ if depth == 0 => self.residue_alone(l, f, memory),
            Some(operands) if operands.len() <= NARROW => {
                let mut disjuncts: Vec<Formula> = operands.iter().map(|&f| !f).collect();
                disjuncts.sort_by_key(|&f| l.size(f));
                any_residue(l, disjuncts, |l, f| self.residue(l, f, memory, depth - 1))
            }
            _ => self.residue_around_largest(l, f, memory, depth),
        };
        memory.residues.insert(f, residue);
        residue
    }

    /// Decides a costly conjunct once for all the formulas that add something independent to it.
    fn residue_around_largest(
        &mut self,
        l: &mut Lineage,
        f: Formula,
        memory: &mut SharedFormulas,
        depth: u32,
    ) -> Formula {
        // Follow the largest operands of narrow conjunctions, down to the outermost that is known.
        let (mut rest, mut path, mut largest) = (Vec::new(), Vec::new(), f);
        while let Some(gate) = l.conjunction(largest).filter(|&gate| l.operands(gate).len() <= NARROW)
            && path.len() < SHALLOW as usize
        {
            let start = rest.len();
            rest.extend(l.operands(gate));
            rest[start..].sort_by_key(|&f| l.size(f));
            largest = rest.pop().expect("a gate has operands");
            path.push(largest);
            if let Some(independent) = self.is_independent(l, largest, &rest, memory) {
                let shared = self.residue(l, largest, memory, depth - 1);
                if independent || shared == Formula::FALSE {
                    let rest = l.and(&rest);
                    let rest = self.residue(l, rest, memory, depth - 1);
                    return l.and(&[shared, rest]);
                }
                break;
            }
        }
        let splits = memory.splits;
        let residue = self.residue_alone(l, f, memory);
        if memory.splits > splits || self.search.work() >= self.limits.shared.into() {
            for conjunct in path {
                memory.costly.entry(conjunct).or_default();
            }
        }
        residue
    }

    /// Whether a conjunct shares no component with `rest`. `None` unless it is known to be costly.
    fn is_independent(
        &mut self,
        l: &Lineage,
        conjunct: Formula,
        rest: &[Formula],
        memory: &mut SharedFormulas,
    ) -> Option<bool> {
        let nodes = memory.costly.get_mut(&conjunct)?;
        if nodes.is_none() && memory.nodes < REMEMBERED_NODES {
            memory.nodes += nodes.insert(self.walker.support(l, &self.graph, &[conjunct])).len();
        }
        let nodes = nodes.as_ref()?;
        Some(self.walker.support(l, &self.graph, rest).into_iter().all(|node| {
            let component = self.graph.nodes(self.graph.component(node));
            let next = nodes.get(nodes.partition_point(|&n| n < component.start));
            next.is_none_or(|n| !component.contains(n))
        }))
    }

    #[inline]
    fn residue_alone(&mut self, l: &mut Lineage, f: Formula, memory: &mut SharedFormulas) -> Formula {
        if let Some(found) = self.try_search(l, &[f], self.limits.shortcut) {
            return Formula::constant(found);
        }
        memory.splits += 1;
        let mut roots = [f];
        self.walker.simplify(l, &self.graph, &mut roots);
        let disjuncts = self.walker.disjuncts(l, roots[0]);
        let several = disjuncts.len() > 1;
        any_residue(l, disjuncts, |l, f| {
            let found = if several { self.try_search(l, &[f], self.limits.shortcut) } else { None };
            found.map_or_else(|| self.residue_by_parts(l, f), Formula::constant)
        })
    }

    fn residue_by_parts(&mut self, l: &mut Lineage, f: Formula) -> Formula {
        let mut conjuncts = self.walker.conjuncts(l, &[f]);
        if self.limits.closed_forms {
            self.drop_free_clauses(l, &mut conjuncts);
        }
        let (mut hard, mut part) = (Vec::new(), Vec::new());
        for positions in self.walker.split(l, &self.graph, &conjuncts).iter() {
            part.clear();
            part.extend(positions.iter().map(|&at| conjuncts[at]));
            match self.decide_part(l, &part) {
                Some(true) => {}
                Some(false) => return Formula::FALSE,
                None => hard.extend(&part),
            }
        }
        l.and(&hard)
    }

    /// Decides conjuncts that hang together, unless they are a case for [`Self::solve_each`].
    fn decide_part(&mut self, l: &mut Lineage, part: &[Formula]) -> Option<bool> {
        if let Some(found) = self.try_search(l, part, self.limits.part) {
            return Some(found);
        }
        let problem = Problem::<i128> { terms: Vec::new(), musts: part.to_vec() };
        if self.limits.depth > 0 && self.walker.has_threshold(l, part) {
            return Some(self.solve(l, problem, self.limits.depth).is_some());
        }
        let nodes = self.walker.support(l, &self.graph, part);
        let few = nodes.len() <= FEW_NODES;
        let one_group = self.graph.by_component(&nodes).count() == 1 && self.graph.is_simple(nodes[0]);
        if (few || one_group)
            && let Ok(best) = self.search_part(l, &problem)
        {
            return Some(best.is_some());
        }
        if few { self.try_search(l, part, self.limits.theorem) } else { None }
    }

    /// Decides formulas that hang together with one solver. Each model settles all that it makes true.
    fn solve_each(&mut self, l: &Lineage, formulas: &[Formula]) -> Vec<bool> {
        if let [f] = *formulas {
            let (found, calls) = Encoding::decide(&self.graph, &mut self.walker, l, f);
            self.stats.solver_calls += calls;
            return vec![found];
        }
        let mut encoding = Encoding::new(&self.graph);
        let mut found = vec![false; formulas.len()];
        let lits = encoding.formulas(&self.graph, &mut self.walker, l, formulas);
        lits.iter().for_each(|&lit| encoding.solver.prefer(lit));
        let mut open: Vec<usize> = (0..formulas.len()).collect();
        while let Some(at) = open.pop() {
            found[at] = encoding.solver.solve(&[lits[at]]);
            if found[at] {
                open.retain(|&other| {
                    found[other] = encoding.solver.value(lits[other]);
                    !found[other]
                });
            }
        }
        self.stats.solver_calls += encoding.solver.take_calls();
        found
    }
}

/// The residue of a disjunction, from as few of its disjuncts as possible.
fn any_residue(
    l: &mut Lineage,
    mut disjuncts: Vec<Formula>,
    mut residue: impl FnMut(&mut Lineage, Formula) -> Formula,
) -> Formula {
    for disjunct in &mut disjuncts {
        *disjunct = residue(l, *disjunct);
        if *disjunct == Formula::TRUE {
            return Formula::TRUE;
        }
    }
    l.or(&disjuncts)
}
