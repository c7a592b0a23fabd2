//! Theorem 1's procedure: look for the few rows that prove a formula true in some repair.
//!
//! The search picks a way to make the formula true, and for each node that must go, an edge that
//! blocks it. It succeeds with a set of kept nodes that holds no edge. Taking those nodes first within
//! each rank, the greedy construction then gives a repair that agrees with every choice, provided that
//! no higher rank gets in their way. So keeping a node also asks for a dropped node in each edge
//! through which higher ranks could block it, and that follows ranks to the end.
//!
//! Under foreign keys, keeping a node asks for a kept parent, and dropping all its parents blocks it.
//!
//! Only the choices are looked at, never a whole group, component or formula.

use once_cell::sync::Lazy;

use crate::repair::graph::{EdgeId, GroupId, Hypergraph, Literal, Node, ParentsId, RowStatus};
use crate::repair::lineage::FormulaKind;
use crate::repair::{Formula, Lineage};

/// Gates up to this size are asserted again rather than remembered.
const SMALL_GATE: u32 = 16;
/// The steps that may be wasted for each open choice, on top of the budget, so that a large and
/// easy formula is not given up.
const WASTE_PER_TASK: u64 = 4;

static NO_GATES: Lazy<Lineage> = Lazy::new(Lineage::default);

#[derive(Copy, Clone)]
enum Task {
    /// Make an operand of this conjunction false.
    Falsify(usize),
    /// Keep nodes that force this one out.
    Block(Node),
    /// Keep one of these parents.
    Support(ParentsId),
    /// Drop a node of this edge.
    Break(EdgeId),
    /// From this position in a group on, drop the members of other classes that outrank all that it keeps.
    /// One at a time, as blocking the first often keeps a member that nothing outranks.
    Shield(GroupId, usize),
}

/// A choice being made, with the state to return to before its next alternative.
#[derive(Copy, Clone)]
struct ChoicePoint {
    task: usize,
    /// The next alternative; for a group, `member` is the position in it.
    next: usize,
    member: usize,
    trail: usize,
    agenda: usize,
    steps: u64,
}

/// The class that a group keeps, and the highest rank that it keeps.
type Claim = Option<(u32, u64)>;

enum Undo {
    Node(Node),
    Bar(Node),
    Group(GroupId, Claim),
    Gate(usize),
}

/// What is decided about a node. The first node of a simple component also holds what is decided about
/// the component, so that deciding a small group touches one cache line.
#[derive(Copy, Clone)]
struct NodeState {
    kept: Option<bool>,
    /// Whether the rest of one of its edges is kept.
    barred: bool,
    first: Node,
    /// Whether the component keeps a node.
    taken: bool,
    /// How many more of the component's nodes can be dropped.
    spare: u32,
}

struct BudgetSpent;

/// The working memory of searches on one hypergraph. A search allocates nothing once it has grown.
#[derive(Default)]
pub struct ProofSearch {
    nodes: Vec<NodeState>,
    gates: Vec<Option<bool>>,

    claims: Vec<Claim>,
    trail: Vec<Undo>,
    agenda: Vec<Task>,
    frames: Vec<ChoicePoint>,
    stack: Vec<Formula>,
    /// The steps that led to the current state.
    steps: u64,
    /// The steps that were taken back.
    wasted: u64,
}

impl ProofSearch {
    pub fn new(graph: &Hypergraph) -> Self {
        let slot = |&component: &u32| {
            graph.watch.check();
            let nodes = graph.nodes(component as usize);
            NodeState {
                kept: None,
                barred: false,
                first: nodes.start,
                taken: false,
                spare: nodes.len() as u32 - 1,
            }
        };
        Self {
            nodes: graph.components.iter().map(slot).collect(),
            claims: vec![None; graph.tangle.groups.len()],
            ..Self::default()
        }
    }

    /// Whether some repair makes all `formulas` true. `None` when about `budget` steps were wasted on
    /// wrong choices, or when the answer hangs on a threshold.
    pub fn satisfies(
        &mut self,
        graph: &Hypergraph,
        l: &Lineage,
        formulas: &[Formula],
        budget: u64,
    ) -> Option<bool> {
        let mut run = SearchState::new(self, graph, l, budget);
        let found = formulas.iter().all(|&f| run.assert(f)) && run.choose().ok()?;
        (found || !run.skipped).then_some(found)
    }

    /// Whether some repair agrees with all `literals`. `None` as for [`Self::satisfies`].
    pub fn agrees(&mut self, graph: &Hypergraph, literals: &[Literal], budget: u64) -> Option<bool> {
        let mut run = SearchState::new(self, graph, &NO_GATES, budget);
        Some(literals.iter().all(|&(node, kept)| run.decide(node, kept)) && run.choose().ok()?)
    }

    /// All steps of the last search.
    pub fn work(&self) -> u64 {
        self.steps + self.wasted
    }
}

struct SearchState<'a> {
    s: &'a mut ProofSearch,
    graph: &'a Hypergraph,
    l: &'a Lineage,
    budget: u64,
    /// Whether an alternative was passed over, so that finding nothing proves nothing.
    skipped: bool,
}

impl<'a> SearchState<'a> {
    fn new(s: &'a mut ProofSearch, graph: &'a Hypergraph, l: &'a Lineage, budget: u64) -> Self {
        let mut run = Self { s, graph, l, budget, skipped: false };
        run.undo(0);
        run.s.agenda.clear();
        run.s.frames.clear();
        (run.s.steps, run.s.wasted) = (0, 0);
        run
    }

    #[inline]
    fn step(&mut self) {
        self.s.steps += 1;
        if self.s.steps.is_multiple_of(256) {
            self.graph.watch.check();
        }
    }

    fn undo(&mut self, length: usize) {
        let s = &mut *self.s;
        for undo in s.trail.drain(length..).rev() {
            match undo {
                Undo::Node(node) => {
                    let NodeState { kept, first, .. } = s.nodes[node as usize];
                    s.nodes[node as usize].kept = None;
                    if self.graph.is_simple(node) {
                        let component = &mut s.nodes[first as usize];
                        component.taken &= kept == Some(false);
                        component.spare += u32::from(kept == Some(false));
                    }
                }
                Undo::Bar(node) => s.nodes[node as usize].barred = false,
                Undo::Group(group, claim) => s.claims[group.index()] = claim,
                Undo::Gate(gate) => s.gates[gate] = None,
            }
        }
    }

    /// Draws the consequences of `f` that need no choice. False on a contradiction.
    fn assert(&mut self, mut f: Formula) -> bool {
        self.s.stack.clear();
        loop {
            self.step();
            let consistent = match f.kind() {
                FormulaKind::Gate(gate) => self.assert_gate(gate, !f.is_negated()),
                _ => self.assert_leaf(f),
            };
            match self.s.stack.pop() {
                Some(next) if consistent => f = next,
                _ => return consistent,
            }
        }
    }

    #[inline]
    fn assert_leaf(&mut self, f: Formula) -> bool {
        let FormulaKind::Row(row) = f.kind() else { return f == Formula::TRUE };
        match self.graph.status(row) {
            RowStatus::Settled(kept) => kept != f.is_negated(),
            RowStatus::Open(node) => self.decide(node, !f.is_negated()),
        }
    }

    fn assert_gate(&mut self, gate: usize, value: bool) -> bool {
        if self.l.threshold(gate).is_some() {
            self.skipped = true;
            return false;
        }
        if self.l.size(Formula::gate(gate)) > SMALL_GATE {
            if gate >= self.s.gates.len() {
                self.s.gates.resize(gate + 1, None);
            }
            if let Some(old) = self.s.gates[gate] {
                return old == value;
            }
            self.s.gates[gate] = Some(value);
            self.s.trail.push(Undo::Gate(gate));
        }
        if !value {
            self.s.agenda.push(Task::Falsify(gate));
            return true;
        }
        self.l.operands(gate).iter().all(|&f| {
            self.step();
            if matches!(f.kind(), FormulaKind::Gate(_)) {
                self.s.stack.push(f);
                return true;
            }
            self.assert_leaf(f)
        })
    }

    /// Keeps or drops a node. False on a contradiction.
    #[inline]
    fn decide(&mut self, node: Node, keep: bool) -> bool {
        let NodeState { kept, first, .. } = self.s.nodes[node as usize];
        if let Some(kept) = kept {
            return kept == keep;
        }
        self.step();
        let simple = self.graph.is_simple(node);
        if simple {
            let component = &mut self.s.nodes[first as usize];
            if keep && component.taken || !keep && component.spare == 0 {
                return false;
            }
            component.taken |= keep;
            component.spare -= u32::from(!keep);
        } else if !keep {
            self.s.agenda.push(Task::Block(node));
        }
        self.s.nodes[node as usize].kept = Some(keep);
        self.s.trail.push(Undo::Node(node));
        simple || !keep || self.admit(node)
    }

    /// Checks that a newly kept tangled node completes no edge, and protects it from higher ranks.
    fn admit(&mut self, node: Node) -> bool {
        let graph = self.graph;
        if self.s.nodes[node as usize].barred {
            return false;
        }
        let rank = graph.rank(node);
        for seat in graph.seats(node) {
            self.step();
            let claim = self.s.claims[seat.group.index()];
            if claim.is_some_and(|(class, _)| class != seat.class) {
                return false;
            }
            if claim.is_none_or(|(_, top)| top < rank) {
                self.s.trail.push(Undo::Group(seat.group, claim));
                self.s.claims[seat.group.index()] = Some((seat.class, rank));
            }
            if claim.is_none() && graph.rank(graph.group(seat.group)[0].node) > rank {
                self.s.agenda.push(Task::Shield(seat.group, 0));
            }
        }
        for &edge in graph.incident(node) {
            self.step();
            let nodes = graph.edge(edge);
            let mut open = nodes.iter().filter(|&&n| !self.is(n, true));
            if let (Some(&last), None) = (open.next(), open.next())
                && !std::mem::replace(&mut self.s.nodes[last as usize].barred, true)
            {
                self.s.trail.push(Undo::Bar(last));
            }
            if graph.rank(nodes[0]) > rank && graph.can_block(nodes, node) {
                self.s.agenda.push(Task::Break(edge));
            }
        }
        self.s.agenda.extend(graph.needs(node).iter().copied().map(Task::Support));
        true
    }

    #[inline]
    fn is(&self, node: Node, kept: bool) -> bool {
        self.s.nodes[node as usize].kept == Some(kept)
    }

    /// The position of the next member that [`Task::Shield`] has to drop.
    fn threat(&self, group: GroupId, mut at: usize) -> Option<usize> {
        let (class, top) = self.s.claims[group.index()]?;
        let members = self.graph.group(group);
        if members.get(at)?.class == class {
            at = members[at].next_class as usize;
        }
        (self.graph.rank(members.get(at)?.node) > top).then_some(at)
    }

    /// Whether earlier choices visibly do the task already.
    fn is_done(&mut self, task: Task) -> bool {
        let graph = self.graph;
        self.step();
        match task {
            Task::Falsify(gate) => self.l.operands(gate).iter().take(SMALL_GATE as usize).any(|f| {
                let FormulaKind::Row(row) = f.kind() else { return false };
                match graph.status(row) {
                    RowStatus::Settled(kept) => kept == f.is_negated(),
                    RowStatus::Open(node) => self.is(node, f.is_negated()),
                }
            }),
            Task::Block(node) => {
                graph.seats(node).iter().any(|seat| {
                    let claim = self.s.claims[seat.group.index()];
                    claim.is_some_and(|(class, top)| class != seat.class && top >= graph.rank(node))
                }) || graph.incident(node).iter().any(|&edge| {
                    self.step();
                    let nodes = graph.edge(edge);
                    nodes.iter().all(|&n| n == node || self.is(n, true)) && graph.can_block(nodes, node)
                }) || graph
                    .needs(node)
                    .iter()
                    .any(|&set| graph.parents(set).iter().all(|&n| self.is(n, false)))
            }
            Task::Support(set) => graph.parents(set).iter().any(|&node| self.is(node, true)),
            Task::Shield(group, at) => self.threat(group, at).is_none(),
            Task::Break(edge) => graph.edge(edge).iter().any(|&node| self.is(node, false)),
        }
    }

    /// Applies the frame's next alternative and says whether it holds up. `None` after the last.
    fn attempt(&mut self, frame: &mut ChoicePoint) -> Option<bool> {
        let graph = self.graph;
        let next = frame.next;
        frame.next += 1;
        let node = match self.s.agenda[frame.task] {
            Task::Falsify(gate) => return Some(self.assert(!*self.l.operands(gate).get(next)?)),
            Task::Break(edge) => return Some(self.decide(*graph.edge(edge).get(next)?, false)),
            Task::Support(set) => return Some(self.decide(*graph.parents(set).get(next)?, true)),
            Task::Shield(..) if next > 0 => return None,
            Task::Shield(group, at) => {
                let Some(at) = self.threat(group, at) else { return Some(true) };
                let dropped = self.decide(graph.group(group)[at].node, false);
                self.s.agenda.push(Task::Shield(group, at + 1));
                return Some(dropped);
            }
            Task::Block(node) => node,
        };
        let seats = graph.seats(node);
        let Some(seat) = seats.get(next) else {
            let (edges, next) = (graph.incident(node), next - seats.len());
            let Some(nodes) = edges.get(next).map(|&edge| graph.edge(edge)) else {
                let parents = graph.parents(*graph.needs(node).get(next - edges.len())?);
                return Some(parents.iter().all(|&parent| self.decide(parent, false)));
            };
            return Some(
                graph.can_block(nodes, node) && nodes.iter().all(|&n| n == node || self.decide(n, true)),
            );
        };
        let members = graph.group(seat.group);
        let at = match members.get(frame.member) {
            Some(member) if member.class == seat.class => member.next_class as usize,
            _ => frame.member,
        };
        let taken = self.s.claims[seat.group.index()].is_some_and(|(class, _)| class == seat.class);
        match members.get(at) {
            Some(member) if !taken && graph.rank(member.node) >= graph.rank(node) => {
                (frame.next, frame.member) = (next, at + 1);
                Some(self.decide(member.node, true))
            }
            _ => {
                frame.member = 0;
                Some(false)
            }
        }
    }

    fn frame(&self, task: usize) -> ChoicePoint {
        let s = &self.s;
        ChoicePoint { task, next: 0, member: 0, trail: s.trail.len(), agenda: s.agenda.len(), steps: s.steps }
    }

    fn rewind(&mut self, frame: &ChoicePoint) -> Result<(), BudgetSpent> {
        self.graph.watch.check();
        self.undo(frame.trail);
        self.s.agenda.truncate(frame.agenda);
        self.s.wasted += 1 + self.s.steps - frame.steps;
        self.s.steps = frame.steps;
        if self.s.wasted > self.budget + WASTE_PER_TASK * frame.agenda as u64 {
            Err(BudgetSpent)
        } else {
            Ok(())
        }
    }

    /// Moves on to the frame's next alternative that holds up, if there is one.
    fn advance(&mut self, frame: &mut ChoicePoint) -> Result<bool, BudgetSpent> {
        while let Some(consistent) = self.attempt(frame) {
            if consistent {
                return Ok(true);
            }
            self.rewind(frame)?;
        }
        Ok(false)
    }

    /// Does every task, backtracking as needed. False when that is impossible.
    fn choose(&mut self) -> Result<bool, BudgetSpent> {
        let mut next = 0;
        while let Some(&task) = self.s.agenda.get(next) {
            if self.is_done(task) {
                next += 1;
                continue;
            }
            let mut frame = self.frame(next);
            if !self.advance(&mut frame)? {
                self.jump_back(next)?;
                loop {
                    let Some(earlier) = self.s.frames.pop() else { return Ok(false) };
                    frame = earlier;
                    self.rewind(&frame)?;
                    if self.advance(&mut frame)? {
                        break;
                    }
                }
            }
            next = frame.task + 1;
            self.s.frames.push(frame);
        }
        Ok(true)
    }

    /// Discards the latest choices for as long as the task that is stuck is stuck without them too.
    fn jump_back(&mut self, stuck: usize) -> Result<(), BudgetSpent> {
        while let Some(&latest) = self.s.frames.last().filter(|frame| stuck < frame.agenda) {
            self.rewind(&latest)?;
            if self.advance(&mut self.frame(stuck))? {
                break;
            }
            self.s.frames.pop();
        }
        Ok(())
    }
}
