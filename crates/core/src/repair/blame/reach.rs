//! The undecided conflicts on which rows depend.
//!
//! Repairs differ only because of *ties*: rows of one rank that exclude each other, and of which each is in some
//! repair. Rows that ties connect form a *cluster*. A row depends on the ties of its cluster, and on whatever its
//! rivals of higher rank and its parents depend on.

use std::cmp::Reverse;

use crate::repair::collections::{Marks, UnionFind};
use crate::repair::{Conflict, Decider, Formula, Lineage, Lists, RowId};

/// A conflict that some results depend on.
pub struct Blamed<'a> {
    pub conflict: Conflict<'a>,
    /// How many results depend on it.
    pub results: u64,
    /// Those of its rows that are in a tie, each with its rank.
    pub tied: Vec<(RowId, u64)>,
}

/// What depends on what. The first vertices are the rows, and each further one stands for a set of vertices.
#[derive(Default)]
struct Dependencies {
    vertices: usize,
    /// Pairs of rows in one cluster.
    ties: Vec<(usize, usize)>,
    /// The first depends on the second.
    arcs: Vec<(usize, usize)>,
}

impl Dependencies {
    /// A new vertex that depends on `members`.
    fn set_of(&mut self, members: impl Iterator<Item = usize>) -> usize {
        let set = self.vertices;
        self.vertices += 1;
        self.arcs.extend(members.map(|member| (set, member)));
        set
    }

    /// Adds a conflict's possible rows, which come by descending rank, each with its class. Returns the runs of
    /// them that are tied.
    fn add<'m>(&mut self, members: &'m [(u64, RowId, u32)], is_edge: bool) -> Vec<&'m [(u64, RowId, u32)]> {
        let (mut tied, mut higher, mut done) = (Vec::new(), None, 0);
        for level in members.chunk_by(|a, b| a.0 == b.0) {
            done += level.len();
            let rows = level.iter().map(|member| member.1.index());
            // An edge can only drop its lowest rows.
            if !is_edge || done == members.len() {
                self.arcs.extend(rows.clone().filter_map(|row| Some((row, higher?))));
                if level.iter().any(|member| member.2 != level[0].2) {
                    self.ties.extend(rows.clone().map(|row| (level[0].1.index(), row)));
                    tied.push(level);
                }
            }
            if done < members.len() {
                higher = Some(self.set_of(rows.chain(higher)));
            }
        }
        tied
    }
}

impl Decider {
    /// The conflicts with a tie on which any of the `results` depends. Each result is a list of rows.
    /// `whole_of` gives the group to blame in place of a conflict that is only a part of one.
    pub fn blame<'a>(
        &'a mut self,
        l: &mut Lineage,
        results: &Lists<RowId>,
        whole_of: impl Fn(&Conflict) -> Option<&'a [RowId]>,
    ) -> Vec<Blamed<'a>> {
        let possible = self.possible_rows(l);
        let (graph, watch) = (&self.graph, self.watch);
        let mut dependencies = Dependencies { vertices: possible.len(), ..Dependencies::default() };
        let (mut blamed, mut members, mut wholes) = (Vec::new(), Vec::new(), hashbrown::HashMap::new());
        for conflict in graph.conflicts.iter() {
            watch.check();
            let class =
                |position: usize| conflict.classes.map_or(position as u32, |classes| classes[position]);
            let all =
                conflict.rows.iter().enumerate().map(|(at, &row)| (graph.row_rank(row), row, class(at)));
            members.clear();
            members.extend(all.filter(|member| possible[member.1.index()]));
            let is_edge = conflict.classes.is_none();
            if (is_edge && members.len() < conflict.rows.len()) || members.iter().all(|m| m.2 == members[0].2)
            {
                continue;
            }
            members.retain(|member| graph.settled(member.1).is_none());
            watch.sort_by_key(&mut members, |member| Reverse(member.0));
            let levels = dependencies.add(&members, is_edge);
            if levels.is_empty() {
                continue;
            }
            let whole = whole_of(&conflict);
            let name = whole.map(|rows| (conflict.constraint, rows[0]));
            let known = name.and_then(|name| wholes.get(&name).copied());
            let vertex = match (&levels[..], whole) {
                ([only], None) => only[0].1.index(),
                _ => {
                    let any = known.unwrap_or_else(|| dependencies.set_of(std::iter::empty()));
                    dependencies.arcs.extend(levels.iter().map(|level| (level[0].1.index(), any)));
                    any
                }
            };
            if known.is_none() {
                wholes.extend(name.map(|name| (name, vertex)));
                let tied = levels.concat().into_iter().map(|(rank, row, _)| (row, rank)).collect();
                let conflict = whole.map_or(conflict, |rows| Conflict { rows, classes: None, ..conflict });
                blamed.push((vertex, Blamed { conflict, results: 0, tied }));
            }
        }
        self.add_references(&mut dependencies);

        let reached = self.count_reached(dependencies, results);
        let counted =
            blamed.into_iter().map(|(vertex, blamed)| Blamed { results: reached[vertex], ..blamed });
        counted.filter(|blamed| blamed.results > 0).collect()
    }

    /// By row, whether some repair keeps it. Only ranks and foreign keys can hide that none does.
    fn possible_rows(&mut self, l: &mut Lineage) -> Vec<bool> {
        let graph = &self.graph;
        let rows = (0..graph.places.len() as u32).map(RowId);
        let mut possible: Vec<bool> = rows.clone().map(|row| graph.settled(row) != Some(false)).collect();
        if !graph.ranks.is_empty() || !graph.conflicts.references().is_empty() {
            let is_tangled = |&row: &RowId| graph.settled(row).is_none() && !graph.is_simple(graph.node(row));
            let (rows, formulas): (Vec<_>, Vec<_>) =
                rows.filter(is_tangled).map(|row| (row, Formula::row(row))).unzip();
            rows.iter()
                .zip(self.satisfiable(l, &formulas))
                .for_each(|(row, kept)| possible[row.index()] = kept);
        }
        possible
    }

    fn add_references(&self, dependencies: &mut Dependencies) {
        let (conflicts, mut sets) = (&self.graph.conflicts, hashbrown::HashMap::new());
        for reference in conflicts.references().iter().filter(|to| self.settled(to.child).is_none()) {
            self.watch.check();
            let parents = conflicts.parents(reference.parents);
            let set = *sets.entry(reference.parents).or_insert_with(|| {
                let is_safe = parents.iter().any(|&parent| self.settled(parent) == Some(true));
                dependencies.set_of(parents.iter().filter(|_| !is_safe).map(|parent| parent.index()))
            });
            dependencies.arcs.push((reference.child.index(), set));
        }
    }

    /// By vertex, how many of the results depend on it.
    fn count_reached(&self, dependencies: Dependencies, results: &Lists<RowId>) -> Vec<u64> {
        let mut linked = UnionFind::new(dependencies.vertices);
        dependencies.ties.into_iter().for_each(|(a, b)| linked.union(a, b));
        let (clusters, mut cluster_of) = (linked.into_sets(self.watch), vec![0; dependencies.vertices]);
        clusters.pairs().for_each(|(cluster, vertex)| cluster_of[vertex] = cluster);
        let arcs = dependencies.arcs.iter().map(|&(from, to)| (cluster_of[from], cluster_of[to]));
        let arcs = Lists::bucket(clusters.len(), arcs, self.watch);

        let (mut counts, mut seen, mut pending) = (vec![0; clusters.len()], Marks::default(), Vec::new());
        for rows in results.iter() {
            seen.clear();
            pending.extend(rows.iter().map(|row| cluster_of[row.index()]));
            while let Some(cluster) = pending.pop() {
                self.watch.check();
                if seen.get_or_set(cluster, 0).is_none() {
                    counts[cluster] += 1;
                    pending.extend(&arcs[cluster]);
                }
            }
        }
        cluster_of.into_iter().map(|cluster| counts[cluster]).collect()
    }

    /// A row's rank. Of two rows, the one with the higher wins.
    pub fn rank(&self, row: RowId) -> u64 {
        self.graph.row_rank(row)
    }
}
