//! The conflict hypergraph, reduced to the choices that repairs really have.
//!
//! A row is *settled* when it is known to be in all repairs or in none. The other rows form *nodes*:
//! rows that every repair keeps or drops together. Nodes fall into *components*, whose repairs combine
//! freely. In a *simple* component a repair keeps exactly one node, any one. Every other component
//! is *tangled*, and keeps its groups, edges and ranks.

use std::cmp::Reverse;
use std::ops::Range;

use super::collections::Lists;
use super::{Conflicts, RowId, Watch, reduce};

/// Rows that are kept or dropped together. A component's nodes are consecutive.
pub(super) type Node = u32;

/// A node, and whether it is kept.
pub(super) type Literal = (Node, bool);

/// In [`Hypergraph::places`], a row that is in every repair.
pub(super) const ALWAYS: u32 = u32::MAX;
/// In [`Hypergraph::places`], a row that is in no repair.
pub(super) const NEVER: u32 = u32::MAX - 1;

/// What is known of a row.
#[derive(Copy, Clone)]
pub(super) enum Place {
    Settled(bool),
    Open(Node),
}

/// A node's place in a group.
#[derive(Copy, Clone)]
pub(super) struct Seat {
    pub group: u32,
    /// Unique over all groups.
    pub class: u32,
    /// Whether the class has no other node.
    pub alone: bool,
}

/// A group's view of one of its nodes.
#[derive(Copy, Clone)]
pub(super) struct Member {
    pub node: Node,
    pub class: u32,
    /// The position in the group of the next member of another class, or the group's length.
    pub next_class: u32,
}

/// The conflicts of the tangled components. What is listed by node starts at the first tangled node.
#[derive(Default)]
pub(super) struct Tangle {
    /// Each by descending rank.
    pub groups: Lists<Member>,
    /// Each by descending rank, with two nodes or more.
    pub edges: Lists<Node>,
    pub seats: Lists<Seat>,
    pub incident: Lists<u32>,
    pub ranks: Vec<u64>,
    /// For each tangled component, whether its nodes differ in rank.
    pub ranked: Vec<bool>,
}

/// Rows and their conflicts. With ranks, "repair" means preferred repair.
pub struct Hypergraph {
    /// The conflicts as given, which alone know the constraints.
    pub(super) conflicts: Conflicts,
    /// By row; empty without a preference.
    pub(super) ranks: Vec<u64>,
    /// Each row's node, or `ALWAYS` or `NEVER`.
    pub(super) places: Vec<u32>,
    /// For each node, the first of its rows of highest rank.
    pub(super) leaders: Vec<RowId>,
    /// Each node's component.
    pub(super) components: Vec<u32>,
    /// Each component's first node, and last the number of nodes.
    pub(super) starts: Vec<Node>,
    /// The simple components come first. This is their number.
    pub(super) simple: usize,
    pub(super) tangle: Tangle,
    pub(super) watch: Watch,
}

impl Hypergraph {
    /// The hypergraph of rows `0..rows`. Of two rows, the one with the higher rank wins.
    pub fn new(rows: usize, conflicts: &[&Conflicts], ranks: Option<&[u64]>, watch: Watch) -> Self {
        let mut graph = Self {
            conflicts: Conflicts::default(),
            ranks: ranks.unwrap_or_default().to_vec(),
            places: vec![ALWAYS; rows],
            leaders: Vec::new(),
            components: Vec::new(),
            starts: vec![0],
            simple: 0,
            tangle: Tangle::default(),
            watch,
        };
        let conflicts = Conflicts::concat(conflicts, watch);
        reduce::fill(&mut graph, &conflicts);
        Self { conflicts, ..graph }
    }

    /// A row beyond the hypergraph is in no conflict.
    #[inline]
    pub(super) fn place(&self, row: RowId) -> Place {
        match self.places.get(row.index()) {
            None | Some(&ALWAYS) => Place::Settled(true),
            Some(&NEVER) => Place::Settled(false),
            Some(&node) => Place::Open(node),
        }
    }

    #[inline]
    pub(super) fn settled(&self, row: RowId) -> Option<bool> {
        match self.place(row) {
            Place::Settled(kept) => Some(kept),
            Place::Open(_) => None,
        }
    }

    /// The node of a row that is not settled.
    #[inline]
    pub(super) fn node(&self, row: RowId) -> Node {
        debug_assert!(self.settled(row).is_none());
        self.places[row.index()]
    }

    #[inline]
    pub(super) fn row_rank(&self, row: RowId) -> u64 {
        self.ranks.get(row.index()).copied().unwrap_or(0)
    }

    #[inline]
    pub(super) fn component(&self, node: Node) -> usize {
        self.components[node as usize] as usize
    }

    #[inline]
    pub(super) fn nodes(&self, component: usize) -> Range<Node> {
        self.starts[component]..self.starts[component + 1]
    }

    #[inline]
    pub(super) fn is_simple(&self, node: Node) -> bool {
        node < self.starts[self.simple]
    }

    /// A row that stands for the component of `node`, whatever else the hypergraph holds and in
    /// whatever order the conflicts came.
    pub(super) fn component_name(&self, node: Node) -> RowId {
        self.leaders[self.starts[self.component(node)] as usize]
    }

    /// Cuts an ascending list of nodes into those of each component.
    pub(super) fn by_component<'a>(&'a self, nodes: &'a [Node]) -> impl Iterator<Item = &'a [Node]> {
        nodes.chunk_by(|&a, &b| self.component(a) == self.component(b))
    }

    fn tangled(&self, node: Node) -> usize {
        (node - self.starts[self.simple]) as usize
    }

    /// The groups of a tangled node.
    pub(super) fn seats(&self, node: Node) -> &[Seat] {
        &self.tangle.seats[self.tangled(node)]
    }

    /// The edges of a tangled node.
    pub(super) fn incident(&self, node: Node) -> &[u32] {
        &self.tangle.incident[self.tangled(node)]
    }

    /// The rank of a tangled node.
    pub(super) fn rank(&self, node: Node) -> u64 {
        self.tangle.ranks[self.tangled(node)]
    }

    /// Whether ranks matter in the component of a tangled node.
    pub(super) fn is_ranked(&self, node: Node) -> bool {
        self.tangle.ranked[self.component(node) - self.simple]
    }

    pub(super) fn group(&self, group: u32) -> &[Member] {
        &self.tangle.groups[group as usize]
    }

    pub(super) fn edge(&self, edge: u32) -> &[Node] {
        &self.tangle.edges[edge as usize]
    }

    /// Whether keeping the rest of an edge is a reason to drop `node`: none of them ranks lower.
    pub(super) fn can_block(&self, edge: &[Node], node: Node) -> bool {
        self.rank(edge[edge.len() - 1]) == self.rank(node)
    }

    /// The repair that takes rows by descending rank, ties in the order of `order` and then of the
    /// nodes, and keeps each row that it can. Every repair is the result of some order.
    pub(super) fn repair(&self, order: &[RowId]) -> Vec<bool> {
        let watch = self.watch;
        let mut kept = vec![false; self.leaders.len()];
        let mut decided = vec![false; self.simple];
        let mut tangled = Vec::new();
        for &row in order.iter().chain(&self.leaders) {
            watch.check();
            let Place::Open(node) = self.place(row) else { continue };
            if self.row_rank(row) < self.row_rank(self.leaders[node as usize]) {
                continue;
            }
            if !self.is_simple(node) {
                tangled.push(node);
            } else if !std::mem::replace(&mut decided[self.component(node)], true) {
                kept[node as usize] = true;
            }
        }
        watch.sort_by_key(&mut tangled, |&node| Reverse(self.rank(node)));
        let mut classes = vec![None; self.tangle.groups.len()];
        for node in tangled {
            watch.check();
            let seats = self.seats(node);
            let closes = |&edge: &u32| self.edge(edge).iter().all(|&n| n == node || kept[n as usize]);
            if seats.iter().all(|seat| classes[seat.group as usize].is_none_or(|class| class == seat.class))
                && !self.incident(node).iter().any(closes)
            {
                kept[node as usize] = true;
                seats.iter().for_each(|seat| classes[seat.group as usize] = Some(seat.class));
            }
        }
        self.places.iter().map(|&place| place == ALWAYS || place != NEVER && kept[place as usize]).collect()
    }
}
