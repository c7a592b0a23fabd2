//! Walks over formulas. None recurses, and each costs what it visits, whatever the arena's size.

use num_bigint::BigInt;

use super::formula::FormulaKind;
use crate::repair::collections::{Lists, Marks, UnionFind};
use crate::repair::graph::{Hypergraph, Node, RowStatus};
use crate::repair::{Formula, Lineage, RowId, Watch};

/// The working memory of the walks.
pub struct Walker {
    /// After [`Self::gates`], each gate's position in that list.
    positions: Marks,
    /// By node or by component.
    marks: Marks,
    stack: Vec<Formula>,
    watch: Watch,
}

impl Walker {
    pub fn new(watch: Watch) -> Self {
        Self { positions: Marks::default(), marks: Marks::default(), stack: Vec::new(), watch }
    }

    /// The gates under `roots`, each once and after its operands.
    pub fn gates(&mut self, l: &Lineage, roots: &[Formula]) -> Vec<usize> {
        self.positions.clear();
        let mut gates = Vec::new();
        let mut path = Vec::new();
        let mut current = (None, roots.iter());
        loop {
            self.watch.check();
            match (current.1.next().map(|f| f.kind()), current.0) {
                (Some(FormulaKind::Gate(gate)), _) if self.positions.get(gate).is_none() => {
                    path.push(std::mem::replace(&mut current, (Some(gate), l.operands(gate).iter())));
                }
                (Some(_), _) => {}
                (None, Some(gate)) => {
                    self.positions.set(gate, gates.len());
                    gates.push(gate);
                    current = path.pop().expect("a gate is entered from somewhere");
                }
                (None, None) => return gates,
            }
        }
    }

    /// A gate's position in the list that [`Self::gates`] returned last.
    pub fn position(&self, gate: usize) -> usize {
        self.positions.at(gate)
    }

    /// Calls `visit` with each row under `roots`, once for each gate or root that names it.
    pub fn each_row(&mut self, l: &Lineage, roots: &[Formula], mut visit: impl FnMut(RowId)) {
        for f in self.gates(l, roots).into_iter().flat_map(|gate| l.operands(gate)).chain(roots) {
            self.watch.check();
            if let FormulaKind::Row(row) = f.kind() {
                visit(row);
            }
        }
    }

    /// Calls `visit` with each row under `f` that keeping might help to make `f` true.
    pub fn each_wanted_row(&mut self, l: &Lineage, f: Formula, mut visit: impl FnMut(RowId)) {
        // Every gate is monotone in its operands, so only negations turn a wish around.
        let mut seen = vec![[false; 2]; self.gates(l, &[f]).len()];
        self.stack.clear();
        self.stack.push(f);
        while let Some(f) = self.stack.pop() {
            self.watch.check();
            match f.kind() {
                FormulaKind::Row(row) if !f.is_negated() => visit(row),
                FormulaKind::Gate(gate) => {
                    let seen = &mut seen[self.position(gate)][usize::from(f.is_negated())];
                    if !std::mem::replace(seen, true) {
                        self.stack.extend(
                            l.operands(gate).iter().map(|operand| operand.negated_if(f.is_negated())),
                        );
                    }
                }
                _ => {}
            }
        }
    }

    /// The nodes under `roots`, in ascending order.
    pub fn support(&mut self, l: &Lineage, graph: &Hypergraph, roots: &[Formula]) -> Vec<Node> {
        let mut nodes = self.mentions(l, graph, roots);
        nodes.dedup();
        nodes
    }

    /// The nodes under `roots`, in ascending order and as often as they are named.
    pub fn mentions(&mut self, l: &Lineage, graph: &Hypergraph, roots: &[Formula]) -> Vec<Node> {
        let mut nodes = Vec::new();
        self.each_row(l, roots, |row| {
            if let RowStatus::Open(node) = graph.status(row) {
                nodes.push(node);
            }
        });
        self.watch.sort_by_key(&mut nodes, |&node| node);
        nodes
    }

    pub fn has_threshold(&mut self, l: &Lineage, roots: &[Formula]) -> bool {
        self.gates(l, roots).into_iter().any(|gate| l.threshold(gate).is_some())
    }

    /// The values of `roots` when exactly the rows that satisfy `kept` are kept.
    pub fn evaluate(&mut self, l: &Lineage, roots: &[Formula], kept: impl Fn(RowId) -> bool) -> Vec<bool> {
        let gates = self.evaluate_gates(l, roots, &kept);
        roots.iter().map(|&root| self.value(root, &gates, &kept)).collect()
    }

    /// The values of the gates under `roots`, for [`Self::value`].
    pub fn evaluate_gates(
        &mut self,
        l: &Lineage,
        roots: &[Formula],
        kept: impl Fn(RowId) -> bool,
    ) -> Vec<bool> {
        let gates = self.gates(l, roots);
        let mut values = Vec::with_capacity(gates.len());
        for gate in gates {
            let mut operands = l.operands(gate).iter().map(|&f| self.value(f, &values, &kept));
            let value = match l.threshold(gate) {
                None => operands.all(|value| value),
                Some(threshold) => {
                    let weights = operands.zip(&threshold.weights).filter(|term| term.0).map(|term| term.1);
                    weights.sum::<BigInt>() >= threshold.bound
                }
            };
            values.push(value);
        }
        values
    }

    /// The value of a formula under the roots of the last walk, which gave `gates`.
    #[inline]
    pub fn value(&self, f: Formula, gates: &[bool], kept: impl Fn(RowId) -> bool) -> bool {
        self.watch.check();
        f.is_negated()
            != match f.kind() {
                FormulaKind::Constant => false,
                FormulaKind::Row(row) => kept(row),
                FormulaKind::Gate(gate) => gates[self.position(gate)],
            }
    }

    /// The values of `roots`, which name no settled row, when exactly the nodes in `kept` are kept.
    pub fn evaluate_on(
        &mut self,
        l: &Lineage,
        graph: &Hypergraph,
        roots: &[Formula],
        kept: &[Node],
    ) -> Vec<bool> {
        let mut marks = std::mem::take(&mut self.marks);
        marks.clear();
        kept.iter().for_each(|&node| marks.set(node as usize, 0));
        let values = self.evaluate(l, roots, |row| marks.get(graph.node(row) as usize).is_some());
        self.marks = marks;
        values
    }

    /// Replaces the rows and gates whose value is `known` by constants, and flattens chains of
    /// conjunctions or of disjunctions where that duplicates nothing.
    pub fn restrict(
        &mut self,
        l: &mut Lineage,
        roots: &mut [Formula],
        known: impl Fn(FormulaKind) -> Option<bool>,
    ) {
        let gates = self.gates(l, roots);
        // A gate is absorbed by its user when that is the only one, and both are conjunctions.
        let mut absorbed: Vec<Option<bool>> = vec![None; gates.len()];
        let operands = gates.iter().flat_map(|&gate| {
            let absorbs = l.threshold(gate).is_none();
            l.operands(gate).iter().map(move |&f| (f, absorbs))
        });
        for (f, absorbs) in operands.chain(roots.iter().map(|&root| (root, false))) {
            self.watch.check();
            if let FormulaKind::Gate(gate) = f.kind() {
                let entry = &mut absorbed[self.position(gate)];
                let fits = absorbs && l.conjunction(f).is_some() && known(f.kind()).is_none();
                *entry = Some(entry.is_none() && fits);
            }
        }
        let mut images = vec![Formula::FALSE; gates.len()];
        let image = |f: Formula, images: &[Formula]| match (known(f.kind()), f.kind()) {
            (Some(value), _) => Formula::constant(value != f.is_negated()),
            (None, FormulaKind::Gate(gate)) => images[self.positions.at(gate)].negated_if(f.is_negated()),
            (None, _) => f,
        };
        let mut parts = Vec::new();
        for (at, &gate) in gates.iter().enumerate().filter(|&(at, _)| absorbed[at] != Some(true)) {
            parts.clear();
            self.stack.clear();
            self.stack.extend(l.operands(gate).iter().rev());
            while let Some(f) = self.stack.pop() {
                self.watch.check();
                match f.kind() {
                    FormulaKind::Gate(inner) if absorbed[self.positions.at(inner)] == Some(true) => {
                        self.stack.extend(l.operands(inner).iter().rev());
                    }
                    _ => parts.push(image(f, &images)),
                }
            }
            images[at] = match l.threshold(gate) {
                _ if parts == l.operands(gate) => Formula::gate(gate),
                None => l.and(&parts),
                Some(threshold) => {
                    let terms = parts.iter().copied().zip(threshold.weights.iter().cloned()).collect();
                    l.at_least(terms, threshold.bound.clone())
                }
            };
        }
        for root in roots {
            self.watch.check();
            *root = image(*root, &images);
        }
    }

    /// Replaces the settled rows by constants.
    pub fn simplify(&mut self, l: &mut Lineage, graph: &Hypergraph, roots: &mut [Formula]) {
        self.restrict(
            l,
            roots,
            |kind| if let FormulaKind::Row(row) = kind { graph.settled(row) } else { None },
        );
    }

    /// Formulas that are all true exactly when all `roots` are. None is a conjunction or `TRUE`.
    pub fn conjuncts(&mut self, l: &Lineage, roots: &[Formula]) -> Vec<Formula> {
        self.positions.clear();
        self.stack.clear();
        self.stack.extend(roots.iter().rev());
        let mut conjuncts = Vec::new();
        while let Some(f) = self.stack.pop() {
            self.watch.check();
            match l.conjunction(f) {
                Some(gate) if self.positions.get_or_set(gate, 0).is_none() => {
                    self.stack.extend(l.operands(gate).iter().rev());
                }
                None if f != Formula::TRUE => conjuncts.push(f),
                _ => {}
            }
        }
        conjuncts
    }

    /// Formulas of which one is true exactly when `f` is. None is a disjunction or `FALSE`.
    pub fn disjuncts(&mut self, l: &Lineage, f: Formula) -> Vec<Formula> {
        self.conjuncts(l, &[!f]).into_iter().map(|f| !f).collect()
    }

    /// Splits `roots`, which name no settled row, into parts that share no component. Each part lists
    /// its positions in `roots` in ascending order.
    pub fn split(&mut self, l: &Lineage, graph: &Hypergraph, roots: &[Formula]) -> Lists<usize> {
        self.positions.clear();
        self.marks.clear();
        self.stack.clear();
        let mut parts = UnionFind::new(roots.len());
        for (at, &root) in roots.iter().enumerate() {
            self.stack.push(root);
            while let Some(f) = self.stack.pop() {
                self.watch.check();
                let owner = match f.kind() {
                    FormulaKind::Constant => None,
                    FormulaKind::Row(row) => self.marks.get_or_set(graph.component(graph.node(row)), at),
                    FormulaKind::Gate(gate) => self.positions.get_or_set(gate, at).or_else(|| {
                        self.stack.extend(l.operands(gate));
                        None
                    }),
                };
                if let Some(owner) = owner {
                    parts.union(owner, at);
                }
            }
        }
        parts.into_sets(self.watch)
    }
}
