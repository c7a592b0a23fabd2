//! Repairs and formulas as clauses, for only the part of the hypergraph that the formulas depend on.
//!
//! The nodes asked about are *justified*: each is dropped only if something blocks it. They and their
//! possible blockers have variables, and no edge among nodes with variables is kept whole. The greedy
//! construction extends every model to a repair with the same justified nodes, and every repair is
//! a model. Where ranks differ, a blocker could lose to a higher rank, so blockers are justified too.
//! The parents of a node with a variable have variables, and those of a justified node are justified.

use hashbrown::{HashMap, HashSet};

use super::solver::{Lit, Solver};
use super::{adder, products};
use crate::repair::collections::Lists;
use crate::repair::graph::{EdgeId, GroupId, Hypergraph, Literal, Membership, Node, ParentsId, RowStatus};
use crate::repair::lineage::{FormulaKind, Walker};
use crate::repair::{Formula, Lineage};

/// Up to this many literals exclude each other pair by pair.
const PAIRWISE: usize = 5;
/// In a group up to this size, a node's blockers are listed one by one.
const SMALL_GROUP: usize = 8;

/// A growing set of literals of which at most one is true, in linearly many clauses.
#[derive(Default)]
struct AtMostOne {
    /// One of these is implied by each literal added so far.
    front: Vec<Lit>,
}

impl AtMostOne {
    fn add(&mut self, solver: &mut Solver, lit: Lit) {
        if self.front.len() == PAIRWISE {
            let some = solver.fresh();
            self.front.drain(..).for_each(|earlier| solver.add(&[!earlier, some]));
            self.front.push(some);
        }
        self.front.iter().for_each(|&earlier| solver.add(&[!earlier, !lit]));
        self.front.push(lit);
    }
}

#[derive(Default)]
struct GroupClauses {
    classes: AtMostOne,
    /// By descending rank, a literal that implies that a member of that rank or higher is kept.
    ladder: Vec<(u64, Lit)>,
    /// How many members the ladder covers.
    climbed: usize,
}

/// The ways in which edges block nodes.
#[derive(Default)]
struct EdgeBlockers {
    /// Literals whose conjunction says that the rest of some edge is kept.
    rests: Lists<Lit>,
    /// For each rest, one literal that says so, once it is needed.
    conjunctions: Vec<Option<Lit>>,
    /// Linked lists: a rest, the rank that it blocks, and the previous link of the same node.
    links: Vec<(usize, u64, Option<usize>)>,
    /// By a node's variable, its last link.
    heads: HashMap<Lit, usize>,
}

impl EdgeBlockers {
    fn add(&mut self, nodes: &[Lit], rank: u64, rest: impl Iterator<Item = Lit>) {
        for &node in nodes {
            let previous = self.heads.insert(node, self.links.len());
            self.links.push((self.rests.len(), rank, previous));
        }
        self.rests.push(rest);
        self.conjunctions.push(None);
    }

    /// Adds the ways to block a node to a clause.
    fn extend(&mut self, solver: &mut Solver, clause: &mut Vec<Lit>, node: Lit, rank: u64) {
        let mut link = self.heads.get(&node).copied();
        while let Some((rest, blocked, previous)) = link.map(|link| self.links[link]) {
            if blocked == rank {
                clause.push(*self.conjunctions[rest].get_or_insert_with(|| solver.and(&self.rests[rest])));
            }
            link = previous;
        }
    }
}

/// A solver, and the meaning of its variables.
pub struct Encoding {
    pub solver: Solver,
    nodes: HashMap<Node, Lit>,
    justified: HashSet<Node>,
    unjustified: Vec<Node>,
    /// The nodes whose references are no clauses yet.
    unsupported: Vec<Node>,
    /// Says that one of these parents is kept, and whether they have been asked about.
    parents: HashMap<ParentsId, (Lit, bool)>,
    /// For each simple component, how many of its nodes have variables.
    simple: HashMap<usize, (usize, AtMostOne)>,
    /// If only some simple components have to keep no more than one node, those.
    exclusive: Option<HashSet<usize>>,
    /// The edges whose nodes all have variables, but which are no clauses yet.
    new_edges: Vec<EdgeId>,
    blocks: EdgeBlockers,
    groups: HashMap<GroupId, GroupClauses>,
    /// Implied by each kept node of the class.
    classes: HashMap<u32, Lit>,
    /// By class and rank: implies that another class of the group keeps a node of that rank or higher.
    rivals: HashMap<(u32, u64), Lit>,
    gates: HashMap<usize, Lit>,
}

impl Encoding {
    pub fn new(graph: &Hypergraph) -> Self {
        Self::on(Solver::new(graph.watch))
    }

    fn on(solver: Solver) -> Self {
        Self {
            solver,
            nodes: HashMap::new(),
            justified: HashSet::new(),
            unjustified: Vec::new(),
            unsupported: Vec::new(),
            parents: HashMap::new(),
            simple: HashMap::new(),
            exclusive: None,
            new_edges: Vec::new(),
            blocks: EdgeBlockers::default(),
            groups: HashMap::new(),
            classes: HashMap::new(),
            rivals: HashMap::new(),
            gates: HashMap::new(),
        }
    }

    /// The solver's literals that say the same as `literals`.
    pub fn literals(&mut self, graph: &Hypergraph, literals: impl Iterator<Item = Literal>) -> Vec<Lit> {
        let lits =
            literals.map(|(node, kept)| if kept { self.ask(graph, node) } else { !self.ask(graph, node) });
        let lits = lits.collect();
        self.justify(graph);
        lits
    }

    /// For each root, a literal that is true exactly when it is.
    pub fn formulas(
        &mut self,
        graph: &Hypergraph,
        walker: &mut Walker,
        l: &Lineage,
        roots: &[Formula],
    ) -> Vec<Lit> {
        for gate in walker.gates(l, roots) {
            if !self.gates.contains_key(&gate) {
                let operands: Vec<Lit> = l.operands(gate).iter().map(|&f| self.operand(graph, f)).collect();
                let lit = match l.threshold(gate) {
                    None => self.solver.and(&operands),
                    Some(threshold) => adder::at_least(&mut self.solver, &operands, threshold),
                };
                self.gates.insert(gate, lit);
            }
        }
        let lits = roots.iter().map(|&root| self.operand(graph, root)).collect();
        self.justify(graph);
        lits
    }

    /// Makes all `musts` true. Their conjunctions and disjunctions at the top need no variable.
    pub fn require(&mut self, graph: &Hypergraph, walker: &mut Walker, l: &Lineage, musts: &[Formula]) {
        // Each must forbids that some formulas are all true.
        let (mut formulas, mut lengths) = (Vec::new(), Vec::new());
        for must in walker.conjuncts(l, musts) {
            let start = formulas.len();
            formulas.extend(l.conjunction(!must).map_or(&[!must][..], |gate| l.operands(gate)));
            lengths.push(formulas.len() - start);
        }
        let mut lits = self.formulas(graph, walker, l, &formulas).into_iter();
        let mut sets = Lists::default();
        lengths.into_iter().for_each(|length| sets.push(lits.by_ref().take(length)));
        products::forbid(&mut self.solver, &sets, |_, _| {});
    }

    /// Whether some repair makes `f` true, and the number of solver calls that it took.
    ///
    /// Where `f` only ever suffers from a simple component's nodes, a model may keep several of them, as
    /// any one of those would do. Without the clauses against that, the solver can eliminate far more.
    pub fn decide(graph: &Hypergraph, walker: &mut Walker, l: &Lineage, f: Formula) -> (bool, u64) {
        let mut wanted = HashSet::new();
        walker.each_wanted_row(l, f, |row| {
            wanted.insert(graph.component(graph.node(row)));
        });
        let mut encoding =
            Self { exclusive: Some(wanted), ..Self::on(Solver::for_one_question(graph.watch)) };
        encoding.require(graph, walker, l, &[f]);
        (encoding.solver.solve_once(), encoding.solver.take_calls())
    }

    /// All nodes that the model just found keeps, blockers included, in ascending order.
    pub fn kept(&self) -> Vec<Node> {
        let mut kept: Vec<Node> =
            self.nodes.keys().copied().filter(|&node| self.solver.value(self.nodes[&node])).collect();
        self.solver.watch.sort_by_key(&mut kept, |&node| node);
        kept
    }

    fn operand(&mut self, graph: &Hypergraph, f: Formula) -> Lit {
        graph.watch.check();
        let lit = match f.kind() {
            FormulaKind::Constant => !Solver::TRUE,
            FormulaKind::Gate(gate) => self.gates[&gate],
            FormulaKind::Row(row) => match graph.status(row) {
                RowStatus::Settled(true) => Solver::TRUE,
                RowStatus::Settled(false) => !Solver::TRUE,
                RowStatus::Open(node) => self.ask(graph, node),
            },
        };
        if f.is_negated() { !lit } else { lit }
    }

    /// The variable of a node whose value will be true to a repair after [`Self::justify`].
    fn ask(&mut self, graph: &Hypergraph, node: Node) -> Lit {
        if !graph.is_simple(node) && !self.justified.contains(&node) {
            self.unjustified.push(node);
        }
        self.variable(graph, node)
    }

    /// The variable of a node, which is independent of all other nodes that have one.
    fn variable(&mut self, graph: &Hypergraph, node: Node) -> Lit {
        graph.watch.check();
        if let Some(&lit) = self.nodes.get(&node) {
            return lit;
        }
        let lit = self.solver.fresh();
        self.nodes.insert(node, lit);
        if graph.is_simple(node) {
            let nodes = graph.nodes(graph.component(node));
            let (named, choice) = self.simple.entry(graph.component(node)).or_default();
            if self.exclusive.as_ref().is_none_or(|only| only.contains(&graph.component(node))) {
                choice.add(&mut self.solver, lit);
            }
            *named += 1;
            if *named == nodes.len() {
                self.solver.add(&nodes.map(|node| self.nodes[&node]).collect::<Vec<_>>());
            }
            return lit;
        }
        for seat in graph.seats(node) {
            let class = *self.classes.entry(seat.class).or_insert_with(|| {
                let class = if seat.alone { lit } else { self.solver.fresh() };
                self.groups.entry(seat.group).or_default().classes.add(&mut self.solver, class);
                class
            });
            if !seat.alone {
                self.solver.add(&[!lit, class]);
            }
        }
        for &edge in graph.incident(node) {
            graph.watch.check();
            if graph.edge(edge).iter().all(|node| self.nodes.contains_key(node)) {
                self.new_edges.push(edge);
            }
        }
        if !graph.needs(node).is_empty() {
            self.unsupported.push(node);
        }
        if graph.is_ranked(node) {
            self.unjustified.push(node);
        }
        lit
    }

    /// Adds the clauses that say of each unjustified node that it is kept, or blocked.
    fn justify(&mut self, graph: &Hypergraph) {
        let (mut clauses, mut ranks) = (Lists::default(), Vec::new());
        while let Some(node) = self.next_unjustified(graph) {
            if !self.justified.insert(node) {
                continue;
            }
            let rank = graph.rank(node);
            let mut clause = vec![self.nodes[&node]];
            for &seat in graph.seats(node) {
                let members = graph.group(seat.group);
                if members.len() > SMALL_GROUP {
                    clause.push(self.rival(graph, seat, rank));
                    continue;
                }
                for member in members.iter().filter(|m| m.class != seat.class && graph.rank(m.node) >= rank) {
                    clause.push(self.variable(graph, member.node));
                }
            }
            let edges = graph.incident(node).iter().map(|&edge| graph.edge(edge));
            for &other in edges.filter(|edge| graph.can_block(edge, node)).flatten() {
                self.variable(graph, other);
            }
            clause.extend(graph.needs(node).iter().map(|&set| !self.some_parent(graph, set, true)));
            clauses.push(clause);
            ranks.push(rank);
        }
        self.add_new_edges(graph);
        for (known, rank) in clauses.iter().zip(ranks) {
            let mut clause = known.to_vec();
            self.blocks.extend(&mut self.solver, &mut clause, known[0], rank);
            self.solver.add(&clause);
        }
    }

    /// First adds the clauses that a kept node has kept parents, which may leave more nodes to justify.
    fn next_unjustified(&mut self, graph: &Hypergraph) -> Option<Node> {
        while let Some(node) = self.unsupported.pop() {
            for &set in graph.needs(node) {
                let some = self.some_parent(graph, set, false);
                self.solver.add(&[!self.nodes[&node], some]);
            }
        }
        self.unjustified.pop()
    }

    /// Says that one of the parents is kept. Its negation is true to a repair only if they are `asked` about.
    fn some_parent(&mut self, graph: &Hypergraph, set: ParentsId, asked: bool) -> Lit {
        let known = self.parents.get(&set).copied();
        if let Some((some, _)) = known.filter(|&(_, were_asked)| were_asked || !asked) {
            return some;
        }
        let dropped = |&node: &Node| if asked { !self.ask(graph, node) } else { !self.variable(graph, node) };
        let dropped: Vec<Lit> = graph.parents(set).iter().map(dropped).collect();
        let some = known.map_or_else(|| !self.solver.and(&dropped), |(some, _)| some);
        self.parents.insert(set, (some, asked));
        some
    }

    /// Edges are combined only with others of the same lowest rank, which is the rank they can block.
    fn add_new_edges(&mut self, graph: &Hypergraph) {
        let lowest = |edge: &EdgeId| graph.edge(*edge).last().map_or(0, |&node| graph.rank(node));
        let mut edges = std::mem::take(&mut self.new_edges);
        graph.watch.sort_by_key(&mut edges, lowest);
        for level in edges.chunk_by(|a, b| lowest(a) == lowest(b)) {
            let mut sets = Lists::default();
            for &edge in level {
                graph.watch.check();
                sets.push(graph.edge(edge).iter().map(|node| self.nodes[node]));
            }
            let rank = lowest(&level[0]);
            products::forbid(&mut self.solver, &sets, |nodes, rest| self.blocks.add(nodes, rank, rest));
        }
    }

    /// Given that the node in `seat` is dropped, implies that its group blocks it.
    fn rival(&mut self, graph: &Hypergraph, seat: Membership, rank: u64) -> Lit {
        let some = self.rung(graph, seat.group, rank);
        if seat.alone {
            return some;
        }
        *self.rivals.entry((seat.class, rank)).or_insert_with(|| {
            let rival = self.solver.fresh();
            self.solver.add(&[!rival, some]);
            self.solver.add(&[!rival, !self.classes[&seat.class]]);
            rival
        })
    }

    /// Implies that the group keeps a member of `rank`, which one of them has, or of a higher rank.
    fn rung(&mut self, graph: &Hypergraph, group: GroupId, rank: u64) -> Lit {
        loop {
            let GroupClauses { ladder, climbed, .. } = &self.groups[&group];
            if let Some(&(_, lit)) = ladder.get(ladder.partition_point(|rung| rung.0 > rank)) {
                return lit;
            }
            let members = &graph.group(group)[*climbed..];
            let level = graph.rank(members[0].node);
            let members = &members[..members.partition_point(|member| graph.rank(member.node) == level)];
            let lit = self.solver.fresh();
            let mut clause: Vec<Lit> = ladder.last().map(|rung| rung.1).into_iter().chain([!lit]).collect();
            clause.extend(members.iter().map(|member| self.variable(graph, member.node)));
            self.solver.add(&clause);
            let state = self.groups.entry(group).or_default();
            state.ladder.push((level, lit));
            state.climbed += members.len();
        }
    }
}
