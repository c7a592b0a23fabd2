//! From conflicts to a [`Hypergraph`]: settle rows, merge what is alike, find the components.
//!
//! Every step leaves the set of repairs as it is, and looks at one component only.

use std::cmp::Reverse;

use hashbrown::HashMap;

use super::cycles::{self, AcyclicReferences, ReferenceCycle};
use super::hypergraph::{ALWAYS, EdgeId, GroupId, Hypergraph, Member, Membership, NEVER, Node};
use super::references::{ParentsId, References};
use crate::repair::collections::{Lists, UnionFind};
use crate::repair::{Conflicts, RowId, Watch};

/// The place of a row that is not settled and has no node yet.
pub(super) const OPEN: u32 = NEVER - 1;

/// The conflicts that are still to be dealt with.
#[derive(Default)]
pub(super) struct PendingConflicts {
    pub groups: Lists<(RowId, u32)>,
    pub edges: Lists<RowId>,
}

/// Fills in the places, nodes and components of an empty hypergraph.
pub fn fill(graph: &mut Hypergraph, conflicts: &Conflicts) -> Result<(), ReferenceCycle> {
    let (rows, watch) = (graph.places.len(), graph.watch);
    let all = conflicts.iter().inspect(|_| watch.check());
    let mut degrees = vec![0; graph.places.len()];
    count(&mut degrees, all.clone().flat_map(|conflict| conflict.rows).copied(), watch);
    let excluded = conflicts.excluded(rows, watch);
    for row in (0..rows).filter(|&row| excluded[row]) {
        (graph.places[row], degrees[row]) = (NEVER, u8::MAX);
    }
    let references = conflicts.doubtful_references(&excluded, watch);
    let parents = references.parents.pairs().map(|(_, row)| row);
    count(&mut degrees, references.list.iter().map(|to| to.child).chain(parents), watch);
    let mut rest = PendingConflicts::default();
    let mut members = Vec::new();
    for conflict in all.filter(|conflict| conflict.lone_row().is_none()) {
        members.clear();
        members.extend(conflict.members());
        match conflict.classes {
            Some(_) => rest.add_group(graph, &mut members, &degrees),
            None => rest.add_edge(graph, conflict.rows, &degrees),
        }
    }
    graph.simple = graph.starts.len() - 1;
    if rest.groups.is_empty() && rest.edges.is_empty() && references.list.is_empty() {
        return Ok(());
    }
    let stages = cycles::stages(graph, &rest, &references)?;
    settle(graph, &rest, &references, &stages);
    let rest = without_settled(graph, rest);
    let references = cycles::resolve(graph, &rest, references)?;
    let rest = without_isolated(graph, rest, &references);
    graph.simple = graph.starts.len() - 1;
    if !(rest.groups.is_empty() && rest.edges.is_empty() && references.needs.is_empty()) {
        add_tangled(graph, rest, &references, &stages);
    }
    for &(follower, row) in &references.followers {
        graph.follows.resize(rows, false);
        (graph.places[follower.index()], graph.follows[follower.index()]) = (graph.places[row.index()], true);
        if row.index() >= rows {
            graph.leaders[graph.places[row.index()] as usize] = follower;
        }
    }
    graph.places.truncate(rows);
    Ok(())
}

fn count(degrees: &mut [u8], rows: impl Iterator<Item = RowId>, watch: Watch) {
    for row in rows {
        watch.check();
        degrees[row.index()] = degrees[row.index()].saturating_add(1);
    }
}

impl PendingConflicts {
    /// Takes a group, unless it shares no row and so is a component that needs no further work.
    fn add_group(&mut self, graph: &mut Hypergraph, members: &mut [(RowId, u32)], degrees: &[u8]) {
        if members.iter().all(|(row, _)| degrees[row.index()] == 1) {
            add_simple(graph, members);
        } else {
            self.groups.push(members.iter().copied());
        }
    }

    fn add_edge(&mut self, graph: &mut Hypergraph, rows: &[RowId], degrees: &[u8]) {
        match *rows {
            [a, b] if degrees[a.index()] == 1 && degrees[b.index()] == 1 => {
                add_simple(graph, &mut [(a, 0), (b, 1)]);
            }
            _ => self.edges.push(rows.iter().copied()),
        }
    }

    fn rows(&self) -> impl Iterator<Item = RowId> {
        self.groups.pairs().map(|(_, member)| member.0).chain(self.edges.pairs().map(|(_, row)| row))
    }

    /// By row, whether it is in one of these conflicts.
    pub fn marks(&self, rows: usize) -> Vec<bool> {
        let mut marks = vec![false; rows];
        self.rows().for_each(|row| marks[row.index()] = true);
        marks
    }

    /// For each row, its groups with its class in them.
    fn seats(&self, rows: usize, watch: Watch) -> Lists<(u32, u32)> {
        let seats = self.groups.pairs().map(|(group, (row, class))| (row.index(), (group as u32, class)));
        Lists::bucket(rows, seats, watch)
    }
}

/// A repair keeps one whole class of a group on its own: any class with a row of the top rank.
fn add_simple(graph: &mut Hypergraph, members: &mut [(RowId, u32)]) {
    let best = members.iter().map(|&(row, class)| (graph.row_rank(row), class)).max();
    let Some((top, winner)) = best else { return };
    if members.iter().all(|&(row, class)| class == winner || graph.row_rank(row) < top) {
        for &(row, class) in members.iter() {
            graph.places[row.index()] = if class == winner { ALWAYS } else { NEVER };
        }
        return;
    }
    let first = members.iter().filter(|member| graph.row_rank(member.0) == top).min().map(|member| member.1);
    graph.watch.sort_by_key(members, |member| (Some(member.1) != first, member.1));
    for class in members.chunk_by(|a, b| a.1 == b.1) {
        graph.watch.check();
        let rows = class.iter().map(|member| member.0);
        let leader = rows.clone().filter(|&row| graph.row_rank(row) == top).min();
        let place = leader.map_or(NEVER, |leader| add_node(graph, leader));
        rows.for_each(|row| graph.places[row.index()] = place);
    }
    graph.starts.push(graph.leaders.len() as Node);
}

/// Adds a node to the component that is being built.
fn add_node(graph: &mut Hypergraph, leader: RowId) -> Node {
    graph.leaders.push(leader);
    graph.components.push(graph.starts.len() as u32 - 1);
    graph.leaders.len() as Node - 1
}

/// Settles rows stage by stage and rank by rank from the top, and marks the others `OPEN`. A row is in no
/// repair when the rest of one of its edges is in all, or its parents in none. It is in all repairs when none
/// of its edges can block it, and each of its references has a parent that is in all.
///
/// So a row that is in all repairs never has the lowest rank in an edge that still matters, and
/// taking it out of the edge does not change whom the edge can block.
fn settle(graph: &mut Hypergraph, rest: &PendingConflicts, references: &References, stages: &[u32]) {
    /// The classes of a group's rows that may be kept, among those of the ranks seen so far.
    #[derive(Copy, Clone, PartialEq)]
    enum Contest {
        Empty,
        Led(u32),
        Won(u32),
        Shared,
    }
    let watch = graph.watch;
    let seats = rest.seats(graph.places.len(), watch);
    let incident = rest.edges.pairs().map(|(edge, row)| (row.index(), edge as u32));
    let incident = Lists::bucket(graph.places.len(), incident, watch);
    let mut order = Vec::new();
    let needs = references.by_child(graph.places.len(), watch);
    for row in rest.rows().chain(references.list.iter().map(|to| to.child)) {
        watch.check();
        if graph.places[row.index()] == ALWAYS {
            graph.places[row.index()] = OPEN;
            let stage = stages.get(row.index()).copied().unwrap_or(0);
            order.push(((stage, Reverse(graph.row_rank(row))), row));
        }
    }
    watch.sort_by_key(&mut order, |&(level, _)| level);
    // For each set of parents, whether it was known to be kept or dropped when it was first needed.
    let mut known: Vec<Option<Option<bool>>> = vec![None; references.parents.len()];
    let mut has_parent = |places: &[u32], set: ParentsId| {
        *known[set.index()].get_or_insert_with(|| {
            let mut places = references.parents[set.index()].iter().map(|row| places[row.index()]);
            if places.clone().all(|place| place == NEVER) {
                Some(false)
            } else {
                places.any(|place| place == ALWAYS).then_some(true)
            }
        })
    };
    let edges = |row: RowId| incident[row.index()].iter().map(|&edge| &rest.edges[edge as usize]);
    let mut contests = vec![Contest::Empty; rest.groups.len()];
    for level in order.chunk_by(|a, b| a.0 == b.0) {
        for &(_, row) in level {
            watch.check();
            let lost = |&(group, class): &(u32, u32)| matches!(contests[group as usize], Contest::Won(winner) if winner != class);
            let blocks = |edge: &[RowId]| edge.iter().all(|&r| r == row || graph.places[r.index()] == ALWAYS);
            let is_orphaned =
                needs[row.index()].iter().any(|&set| has_parent(&graph.places, set) == Some(false));
            if is_orphaned || seats[row.index()].iter().any(lost) || edges(row).any(blocks) {
                graph.places[row.index()] = NEVER;
                continue;
            }
            for &(group, class) in &seats[row.index()] {
                match contests[group as usize] {
                    Contest::Empty => contests[group as usize] = Contest::Led(class),
                    Contest::Led(leader) if leader != class => contests[group as usize] = Contest::Shared,
                    _ => {}
                }
            }
        }
        for &((_, Reverse(rank)), row) in level {
            watch.check();
            let harmless = |r: &RowId| graph.places[r.index()] == NEVER || graph.row_rank(*r) < rank;
            if graph.places[row.index()] == OPEN
                && seats[row.index()].iter().all(|seat| contests[seat.0 as usize] != Contest::Shared)
                && edges(row).all(|edge| edge.iter().any(harmless))
                && needs[row.index()].iter().all(|&set| has_parent(&graph.places, set) == Some(true))
            {
                graph.places[row.index()] = ALWAYS;
                for &(group, class) in &seats[row.index()] {
                    contests[group as usize] = Contest::Won(class);
                }
            }
        }
    }
}

/// The conflicts among the open rows, with one group for all that have the same rows and one edge
/// for all that are equal.
fn without_settled(graph: &Hypergraph, rest: PendingConflicts) -> PendingConflicts {
    let watch = graph.watch;
    let is_open = |row: &RowId| graph.places[row.index()] == OPEN;
    let (mut rows, mut classes, mut edges) = (Lists::default(), Lists::default(), Lists::default());
    let mut members = Vec::new();
    for group in rest.groups.iter() {
        members.clear();
        members.extend(group.iter().filter(|member| is_open(&member.0)));
        watch.sort_by_key(&mut members, |member: &(RowId, u32)| member.0);
        if members.iter().any(|member| member.1 != members[0].1) {
            rows.push(members.iter().map(|member| member.0));
            classes.push(members.iter().map(|member| member.1));
        }
    }
    for edge in rest.edges.iter() {
        watch.check();
        if edge.iter().all(|row| graph.places[row.index()] != NEVER) {
            edges.push(edge.iter().copied().filter(is_open));
        }
    }
    drop(rest);

    let mut merged = PendingConflicts::default();
    let mut known = HashMap::with_capacity(rows.len());
    for (rows, classes) in rows.iter().zip(classes.iter()) {
        watch.check();
        let group = *known.entry(rows).or_insert(merged.groups.len());
        if group == merged.groups.len() {
            merged.groups.push(rows.iter().copied().zip(classes.iter().copied()));
            continue;
        }
        let mut refined = HashMap::with_capacity(rows.len());
        for (member, &class) in merged.groups[group].iter_mut().zip(classes) {
            watch.check();
            let fresh = refined.len() as u32;
            member.1 = *refined.entry((member.1, class)).or_insert(fresh);
        }
    }
    let mut seen = hashbrown::HashSet::with_capacity(edges.len());
    for edge in edges.iter() {
        watch.check();
        match known.get(edge) {
            // A group of the same two rows has two classes, so it says the same.
            Some(_) if edge.len() == 2 => {}
            _ if seen.insert(edge) => merged.edges.push(edge.iter().copied()),
            _ => {}
        }
    }
    merged
}

/// Makes simple components of the conflicts that no longer share a row.
fn without_isolated(
    graph: &mut Hypergraph,
    mut all: PendingConflicts,
    references: &AcyclicReferences,
) -> PendingConflicts {
    let mut degrees = vec![0; graph.places.len()];
    count(&mut degrees, all.rows().chain(references.rows()), graph.watch);
    let mut rest = PendingConflicts::default();
    for group in 0..all.groups.len() {
        graph.watch.check();
        rest.add_group(graph, &mut all.groups[group], &degrees);
    }
    for edge in all.edges.iter() {
        graph.watch.check();
        rest.add_edge(graph, edge, &degrees);
    }
    rest
}

/// Makes the nodes of the rows that are still open, component by component.
///
/// Twins, rows with the same classes in the same groups and no edge or reference, share a node: they have the same
/// neighbours, so the one that comes first in the greedy order decides for all.
fn add_tangled_nodes(graph: &mut Hypergraph, rest: &PendingConflicts, references: &AcyclicReferences) {
    let watch = graph.watch;
    let rows = graph.places.len();
    let mut linked = UnionFind::new(rows);
    let mut has_no_twin = vec![false; rows];
    for (group, (row, _)) in rest.groups.pairs() {
        watch.check();
        linked.union(rest.groups[group][0].0.index(), row.index());
    }
    for (edge, row) in rest.edges.pairs() {
        watch.check();
        linked.union(rest.edges[edge][0].index(), row.index());
        has_no_twin[row.index()] = true;
    }
    for (set, row) in references.parents.pairs() {
        watch.check();
        linked.union(references.parents[set][0].index(), row.index());
    }
    for &(child, set) in &references.needs {
        watch.check();
        linked.union(references.parents[set.index()].first().unwrap_or(&child).index(), child.index());
        has_no_twin[child.index()] = true;
    }
    let seats = rest.seats(rows, watch);
    for component in linked.into_sets(watch).iter() {
        if graph.places[component[0]] != OPEN {
            continue;
        }
        let first = graph.tangle.ranks.len();
        let mut twins = HashMap::with_capacity(component.len());
        for &index in component {
            watch.check();
            let row = RowId(index as u32);
            let rank = graph.row_rank(row);
            let fresh = graph.leaders.len() as Node;
            let node = if has_no_twin[index] { fresh } else { *twins.entry(&seats[index]).or_insert(fresh) };
            graph.places[index] = node;
            if node == fresh {
                add_node(graph, row);
                graph.tangle.ranks.push(rank);
            } else if rank > graph.rank(node) {
                graph.leaders[node as usize] = row;
                graph.tangle.ranks[(node - graph.starts[graph.simple]) as usize] = rank;
            }
        }
        graph.starts.push(graph.leaders.len() as Node);
        let ranks = &graph.tangle.ranks[first..];
        graph.tangle.ranked.push(ranks.iter().any(|&rank| rank != ranks[0]));
    }
}

fn add_tangled(
    graph: &mut Hypergraph,
    rest: PendingConflicts,
    references: &AcyclicReferences,
    stages: &[u32],
) {
    add_tangled_nodes(graph, &rest, references);
    let watch = graph.watch;
    let base = graph.starts[graph.simple];
    let mut seats = Vec::new();
    let mut classes = 0;
    let mut members: Vec<Member> = Vec::new();
    for (group, rows) in rest.groups.iter().enumerate() {
        let leaders = rows.iter().filter(|(row, _)| graph.leaders[graph.node(*row) as usize] == *row);
        members.clear();
        members.extend(leaders.map(|&(row, class)| Member { node: graph.node(row), class, next_class: 0 }));
        watch.sort_by_key(&mut members, |member| member.class);
        for class in members.chunk_by_mut(|a, b| a.class == b.class) {
            watch.check();
            let seat = Membership { group: GroupId(group as u32), class: classes, alone: class.len() == 1 };
            for member in class {
                member.class = classes;
                seats.push(((member.node - base) as usize, seat));
            }
            classes += 1;
        }
        watch.sort_by_key(&mut members, |member| Reverse(graph.rank(member.node)));
        let mut end = 0;
        for run in members.chunk_by_mut(|a, b| a.class == b.class) {
            end += run.len() as u32;
            run.iter_mut().for_each(|member| member.next_class = end);
        }
        graph.tangle.groups.push(members.iter().copied());
    }
    let mut edges = Lists::default();
    for (edge, rows) in rest.edges.iter().enumerate() {
        edges.push(rows.iter().map(|&row| graph.node(row)));
        watch.sort_by_key(&mut edges[edge], |&node| Reverse(graph.rank(node)));
    }
    let nodes = graph.tangle.ranks.len();
    let incident = edges.pairs().map(|(edge, node)| ((node - base) as usize, EdgeId(edge as u32)));
    graph.tangle.incident = Lists::bucket(nodes, incident, watch);
    graph.tangle.seats = Lists::bucket(nodes, seats.iter().copied(), watch);
    graph.tangle.edges = edges;
    let needs = references.needs.iter().map(|&(child, set)| ((graph.node(child) - base) as usize, set));
    graph.tangle.needs = Lists::bucket(nodes, needs, watch);
    let parents = references.parents.pairs().map(|(set, row)| (set, graph.node(row)));
    graph.tangle.parents = Lists::bucket(references.parents.len(), parents, watch);
    let stage = |node: Node| {
        let is_in_conflict = !graph.seats(node).is_empty() || !graph.incident(node).is_empty();
        stages.get(graph.leaders[node as usize].index()).copied().filter(|_| is_in_conflict).unwrap_or(0)
    };
    graph.tangle.stages = (base..base + nodes as Node).map(stage).collect();
}
