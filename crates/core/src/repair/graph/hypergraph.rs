//! The conflict hypergraph, reduced to the choices that repairs really have.
//!
//! A row is *settled* when it is known to be in all repairs or in none. The other rows form *nodes*:
//! rows that every repair keeps or drops together. Nodes fall into *components*, whose repairs combine
//! freely. In a *simple* component a repair keeps exactly one node, any one. Every other component
//! is *tangled*, and keeps its groups, edges, references and ranks.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::cycles::ReferenceCycle;
use super::reduce;
use super::references::ParentsId;
use crate::repair::collections::Lists;
use crate::repair::{Conflicts, RowId, Watch};

/// Rows that are kept or dropped together. A component's nodes are consecutive.
pub type Node = u32;

/// A group of a tangled component.
#[derive(Copy, Clone, PartialEq, Eq, Hash)]
pub struct GroupId(pub u32);

impl GroupId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// An edge of a tangled component.
#[derive(Copy, Clone)]
pub struct EdgeId(pub u32);

/// A node, and whether it is kept.
pub type Literal = (Node, bool);

/// In [`Hypergraph::places`], a row that is in every repair.
pub const ALWAYS: u32 = u32::MAX;
/// In [`Hypergraph::places`], a row that is in no repair.
pub const NEVER: u32 = u32::MAX - 1;

#[derive(Copy, Clone)]
pub enum RowStatus {
    Settled(bool),
    Open(Node),
}

/// A node's place in a group.
#[derive(Copy, Clone)]
pub struct Membership {
    pub group: GroupId,
    /// Unique over all groups.
    pub class: u32,
    /// Whether the class has no other node.
    pub alone: bool,
}

/// A group's view of one of its nodes.
#[derive(Copy, Clone)]
pub struct Member {
    pub node: Node,
    pub class: u32,
    /// The position in the group of the next member of another class, or the group's length.
    pub next_class: u32,
}

/// The conflicts of the tangled components. What is listed by node starts at the first tangled node.
#[derive(Default)]
pub struct Tangle {
    /// Each by descending rank.
    pub groups: Lists<Member>,
    /// Each by descending rank, with two nodes or more.
    pub edges: Lists<Node>,
    pub seats: Lists<Membership>,
    pub incident: Lists<EdgeId>,
    pub ranks: Vec<u64>,
    /// By [`ParentsId`]. No chain of them leads from a node back to it.
    pub parents: Lists<Node>,
    /// The sets of parents that a node needs one of each of.
    pub needs: Lists<ParentsId>,
    /// No node's parent has a later stage, unless the node is in no conflict and has stage 0.
    pub stages: Vec<u32>,
    /// For each tangled component, whether its nodes differ in rank.
    pub ranked: Vec<bool>,
}

/// Rows and their conflicts. With ranks, "repair" means preferred repair.
pub struct Hypergraph {
    /// The conflicts as given, which alone know the constraints.
    pub(in crate::repair) conflicts: Conflicts,
    /// By row; empty without a preference.
    pub(in crate::repair) ranks: Vec<u64>,
    /// Each row's node, or `ALWAYS` or `NEVER`.
    pub(in crate::repair) places: Vec<u32>,
    /// For each node, the first of its rows of highest rank. A node that only serves to write out a cycle of
    /// references has a row beyond `places`.
    pub(in crate::repair) leaders: Vec<RowId>,
    /// By row, whether it has its node only through its parents; empty if none has.
    pub(in crate::repair) follows: Vec<bool>,
    pub(in crate::repair) components: Vec<u32>,
    /// Each component's first node, and last the number of nodes.
    pub(in crate::repair) starts: Vec<Node>,
    /// The simple components come first. This is their number.
    pub(in crate::repair) simple: usize,
    pub(in crate::repair) tangle: Tangle,
    pub(in crate::repair) watch: Watch,
}

impl Hypergraph {
    /// The hypergraph of rows `0..rows`. Of two rows, the one with the higher rank wins.
    pub fn try_new(
        rows: usize,
        conflicts: &[&Conflicts],
        ranks: Option<&[u64]>,
        watch: Watch,
    ) -> Result<Self, ReferenceCycle> {
        let mut graph = Self {
            conflicts: Conflicts::default(),
            ranks: ranks.unwrap_or_default().to_vec(),
            places: vec![ALWAYS; rows],
            leaders: Vec::new(),
            follows: Vec::new(),
            components: Vec::new(),
            starts: vec![0],
            simple: 0,
            tangle: Tangle::default(),
            watch,
        };
        let conflicts = Conflicts::concat(conflicts, watch);
        reduce::fill(&mut graph, &conflicts)?;
        Ok(Self { conflicts, ..graph })
    }

    /// A row beyond the hypergraph is in no conflict.
    #[inline]
    pub(in crate::repair) fn status(&self, row: RowId) -> RowStatus {
        match self.places.get(row.index()) {
            None | Some(&ALWAYS) => RowStatus::Settled(true),
            Some(&NEVER) => RowStatus::Settled(false),
            Some(&node) => RowStatus::Open(node),
        }
    }

    #[inline]
    pub(in crate::repair) fn settled(&self, row: RowId) -> Option<bool> {
        match self.status(row) {
            RowStatus::Settled(kept) => Some(kept),
            RowStatus::Open(_) => None,
        }
    }

    /// The node of a row that is not settled.
    #[inline]
    pub(in crate::repair) fn node(&self, row: RowId) -> Node {
        debug_assert!(self.settled(row).is_none());
        self.places[row.index()]
    }

    #[inline]
    pub(in crate::repair) fn row_rank(&self, row: RowId) -> u64 {
        self.ranks.get(row.index()).copied().unwrap_or(0)
    }

    #[inline]
    pub(in crate::repair) fn component(&self, node: Node) -> usize {
        self.components[node as usize] as usize
    }

    #[inline]
    pub(in crate::repair) fn nodes(&self, component: usize) -> Range<Node> {
        self.starts[component]..self.starts[component + 1]
    }

    #[inline]
    pub(in crate::repair) fn is_simple(&self, node: Node) -> bool {
        node < self.starts[self.simple]
    }

    /// A row that stands for the component of `node`, whatever else the hypergraph holds and in
    /// whatever order the conflicts came.
    pub(in crate::repair) fn component_name(&self, node: Node) -> RowId {
        let mut leaders = self.nodes(self.component(node)).map(|node| self.leaders[node as usize]);
        leaders.find(|row| row.index() < self.places.len()).expect("a stored row led to the node")
    }

    /// Cuts an ascending list of nodes into those of each component.
    pub(in crate::repair) fn by_component<'a>(
        &'a self,
        nodes: &'a [Node],
    ) -> impl Iterator<Item = &'a [Node]> {
        nodes.chunk_by(|&a, &b| self.component(a) == self.component(b))
    }

    fn tangled(&self, node: Node) -> usize {
        (node - self.starts[self.simple]) as usize
    }

    /// The groups of a tangled node.
    pub(in crate::repair) fn seats(&self, node: Node) -> &[Membership] {
        &self.tangle.seats[self.tangled(node)]
    }

    /// The edges of a tangled node.
    pub(in crate::repair) fn incident(&self, node: Node) -> &[EdgeId] {
        &self.tangle.incident[self.tangled(node)]
    }

    /// The references of a tangled node.
    pub(in crate::repair) fn needs(&self, node: Node) -> &[ParentsId] {
        &self.tangle.needs[self.tangled(node)]
    }

    pub(in crate::repair) fn parents(&self, parents: ParentsId) -> &[Node] {
        &self.tangle.parents[parents.index()]
    }

    /// The rank of a tangled node.
    pub(in crate::repair) fn rank(&self, node: Node) -> u64 {
        self.tangle.ranks[self.tangled(node)]
    }

    /// Whether ranks matter in the component of a tangled node.
    pub(in crate::repair) fn is_ranked(&self, node: Node) -> bool {
        self.tangle.ranked[self.component(node) - self.simple]
    }

    pub(in crate::repair) fn group(&self, group: GroupId) -> &[Member] {
        &self.tangle.groups[group.index()]
    }

    pub(in crate::repair) fn edge(&self, edge: EdgeId) -> &[Node] {
        &self.tangle.edges[edge.0 as usize]
    }

    /// Whether keeping the rest of an edge is a reason to drop `node`: none of them ranks lower.
    pub(in crate::repair) fn can_block(&self, edge: &[Node], node: Node) -> bool {
        self.rank(edge[edge.len() - 1]) == self.rank(node)
    }

    /// The repair that takes parents first and rows by descending rank, ties in the order of `order` and then
    /// of the nodes, and keeps each row that it can. Every repair is the result of some order.
    pub(in crate::repair) fn repair(&self, order: &[RowId]) -> Vec<bool> {
        let watch = self.watch;
        let mut kept = vec![false; self.leaders.len()];
        let mut decided = vec![false; self.simple];
        let mut tangled = Vec::new();
        let leading = |&row: &RowId| match self.status(row) {
            RowStatus::Open(node) if self.follows.get(row.index()) != Some(&true) => {
                (self.row_rank(row) >= self.row_rank(self.leaders[node as usize])).then_some(node)
            }
            _ => None,
        };
        let mut listed = vec![false; self.leaders.len()];
        for node in order.iter().filter_map(leading).chain(0..self.leaders.len() as Node) {
            watch.check();
            if !self.is_simple(node) {
                tangled.extend((!std::mem::replace(&mut listed[node as usize], true)).then_some(node));
            } else if !std::mem::replace(&mut decided[self.component(node)], true) {
                kept[node as usize] = true;
            }
        }
        let turn = |&node: &Node| (self.tangle.stages[self.tangled(node)], Reverse(self.rank(node)));
        watch.sort_by_key(&mut tangled, turn);
        self.keep_greedily(&tangled, &mut kept);
        self.places.iter().map(|&place| place == ALWAYS || place != NEVER && kept[place as usize]).collect()
    }

    /// Keeps each tangled node that fits, in this order. One that lacks a parent has its turn once it gets one.
    fn keep_greedily(&self, order: &[Node], kept: &mut [bool]) {
        let (watch, Tangle { groups, parents, .. }) = (self.watch, &self.tangle);
        let sets_of =
            Lists::bucket(order.len(), parents.pairs().map(|(set, n)| (self.tangled(n), set)), watch);
        let needs =
            order.iter().enumerate().flat_map(|(at, &n)| self.needs(n).iter().map(move |s| (s.index(), at)));
        let children = Lists::bucket(parents.len(), needs, watch);
        let mut missing: Vec<usize> = order.iter().map(|&node| self.needs(node).len()).collect();
        let (mut classes, mut met) = (vec![None; groups.len()], vec![false; parents.len()]);
        let mut ready = BinaryHeap::new();
        for turn in 0..order.len() {
            ready.extend((missing[turn] == 0).then_some(Reverse(turn)));
            while let Some(node) = ready.pop().map(|Reverse(at)| order[at]) {
                watch.check();
                let seats = self.seats(node);
                let is_taken =
                    |seat: &Membership| classes[seat.group.index()].is_some_and(|class| class != seat.class);
                let closes = |&edge: &EdgeId| self.edge(edge).iter().all(|&n| n == node || kept[n as usize]);
                if seats.iter().any(is_taken) || self.incident(node).iter().any(closes) {
                    continue;
                }
                kept[node as usize] = true;
                seats.iter().for_each(|seat| classes[seat.group.index()] = Some(seat.class));
                let newly_met = sets_of[self.tangled(node)]
                    .iter()
                    .filter(|&&set| !std::mem::replace(&mut met[set], true));
                for &child in newly_met.flat_map(|&set| &children[set]) {
                    missing[child] -= 1;
                    ready.extend((missing[child] == 0 && child <= turn).then_some(Reverse(child)));
                }
            }
        }
    }
}
