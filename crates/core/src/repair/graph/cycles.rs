//! Putting parents before their children, where references form cycles too.
//!
//! Without a cycle, a set of rows is maximal when no single row can be added, and the rest of `repair`
//! relies on that. A cycle of rows in no conflict is written out so that none is left. One through a
//! conflict makes maximality harder than NP, and is refused.

use hashbrown::HashMap;

use super::hypergraph::{ALWAYS, Hypergraph, NEVER};
use super::reduce::{OPEN, PendingConflicts};
use super::references::{ParentsId, References, RowReference};
use crate::repair::collections::strong_components;
use crate::repair::{ConstraintId, Lists, RowId};

/// References lead from a conflict back into it, in a way that cannot be decided.
#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub struct ReferenceCycle {
    /// A foreign key on the way.
    pub constraint: ConstraintId,
    /// A row that refers through it.
    pub row: RowId,
    /// Whether it is the ranks that stand in the way: the row outranks a parent.
    pub ranked: bool,
}

/// Arcs from children to their sets of parents, which are numbered after the rows, and from those to the parents.
fn arcs(references: &References, rows: usize) -> impl Iterator<Item = (usize, u32)> + Clone {
    let up = references.list.iter().map(move |to| (to.child.index(), (rows + to.parents.index()) as u32));
    up.chain(references.parents.pairs().map(move |(set, row)| (rows + set, row.0)))
}

/// Each row's *stage*, counted from 1. Rows in conflict with each other share one, and no parent has a later
/// stage than its child. Inside a stage no child outranks its parent, or there might be no preferred repair.
pub(super) fn stages(
    graph: &mut Hypergraph,
    conflicts: &PendingConflicts,
    references: &References,
) -> Result<Vec<u32>, ReferenceCycle> {
    if references.list.is_empty() {
        return Ok(Vec::new());
    }
    let (rows, watch) = (graph.places.len(), graph.watch);
    let is_live = |row: &RowId| graph.places[row.index()] != NEVER;
    let mut rings = Vec::new();
    let mut add_ring = |ring: &[RowId]| {
        watch.check();
        rings.extend(ring.iter().zip(ring.iter().cycle().skip(1)).map(|(from, to)| (from.index(), to.0)));
    };
    for group in conflicts.groups.iter() {
        let (live, classes): (Vec<RowId>, Vec<u32>) = group.iter().copied().filter(|m| is_live(&m.0)).unzip();
        if classes.iter().any(|&class| class != classes[0]) {
            add_ring(&live);
        }
    }
    conflicts.edges.iter().filter(|edge| edge.iter().all(is_live)).for_each(add_ring);
    let vertices = rows + references.parents.len();
    let successors = Lists::bucket(vertices, arcs(references, rows).chain(rings.iter().copied()), watch);
    let mut stages = vec![0; vertices];
    for (stage, vertex) in strong_components(&successors, watch).pairs() {
        stages[vertex as usize] = stage as u32 + 1;
    }
    if !graph.ranks.is_empty() {
        let mut in_conflict = vec![false; rows];
        rings.iter().for_each(|ring| in_conflict[ring.0] = true);
        order_ranks(graph, references, &stages, &in_conflict)?;
    }
    Ok(stages)
}

fn order_ranks(
    graph: &mut Hypergraph,
    references: &References,
    stages: &[u32],
    in_conflict: &[bool],
) -> Result<(), ReferenceCycle> {
    let rows = in_conflict.len();
    // The rank of a row in no conflict means nothing, so it takes the lowest of its stage.
    let mut lowest = vec![u64::MAX; stages.len() + 1];
    for row in (0..rows).filter(|&row| in_conflict[row]) {
        let lowest = &mut lowest[stages[row] as usize];
        *lowest = graph.ranks[row].min(*lowest);
    }
    for row in references.list.iter().map(|to| to.child.index()).filter(|&row| !in_conflict[row]) {
        graph.ranks[row] = lowest[stages[row] as usize];
    }
    let weakest = |(set, parents): (usize, &[RowId])| {
        let inside = parents.iter().filter(|parent| stages[parent.index()] == stages[rows + set]);
        inside.map(|&parent| graph.row_rank(parent)).min().unwrap_or(u64::MAX)
    };
    let weakest: Vec<u64> = references.parents.iter().enumerate().map(weakest).collect();
    let outranks = |to: &&RowReference| {
        stages[to.child.index()] == stages[rows + to.parents.index()]
            && graph.row_rank(to.child) > weakest[to.parents.index()]
    };
    let found = references.list.iter().find(outranks);
    found.map_or(Ok(()), |to| Err(ReferenceCycle { constraint: to.constraint, row: to.child, ranked: true }))
}

/// References among open rows, without a cycle. It may have rows beyond the stored ones.
#[derive(Default)]
pub(super) struct AcyclicReferences {
    pub parents: Lists<RowId>,
    pub needs: Vec<(RowId, ParentsId)>,
    /// Rows that are kept exactly when another is, each with that one. They are marked `NEVER` meanwhile.
    pub followers: Vec<(RowId, RowId)>,
}

impl AcyclicReferences {
    pub fn rows(&self) -> impl Iterator<Item = RowId> {
        self.needs.iter().map(|need| need.0).chain(self.parents.pairs().map(|(_, row)| row))
    }
}

/// When a row is kept, or one of some parents.
#[derive(Copy, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Support {
    Always,
    With(RowId),
    WithAny(ParentsId),
}

struct Resolver<'a> {
    graph: &'a mut Hypergraph,
    /// The number of stored rows. Vertices from here on are sets of parents.
    rows: usize,
    successors: &'a Lists<u32>,
    /// By vertex.
    supports: Vec<Support>,
    /// By set of the result, a row that is kept exactly when one of the set is.
    equivalents: Vec<Option<RowId>>,
    result: AcyclicReferences,
}

/// The references that settling has left, parents first.
pub(super) fn resolve(
    graph: &mut Hypergraph,
    conflicts: &PendingConflicts,
    references: References,
) -> Result<AcyclicReferences, ReferenceCycle> {
    let references = among_open_rows(graph, references);
    if references.list.is_empty() {
        settle_unbound(graph, conflicts);
        return Ok(AcyclicReferences::default());
    }
    let (rows, watch) = (graph.places.len(), graph.watch);
    let in_conflict = conflicts.marks(rows);
    let successors = Lists::bucket(rows + references.parents.len(), arcs(&references, rows), watch);
    let mut resolver = Resolver {
        graph,
        rows,
        successors: &successors,
        supports: vec![Support::Always; successors.len()],
        equivalents: Vec::new(),
        result: AcyclicReferences::default(),
    };
    for component in strong_components(&successors, watch).iter() {
        watch.check();
        let is_in_conflict = |&&vertex: &&u32| in_conflict.get(vertex as usize) == Some(&true);
        match (component, component.iter().find(is_in_conflict)) {
            (&[vertex], found) => resolver.resolve_one(vertex, found.is_some()),
            (_, None) => resolver.resolve_cycle(component),
            (_, Some(&row)) => {
                let leads_back = |to: &&RowReference| {
                    to.child.0 == row && component.contains(&((rows + to.parents.index()) as u32))
                };
                let to = references.list.iter().find(leads_back).expect("a cycle leaves each of its rows");
                return Err(ReferenceCycle { constraint: to.constraint, row: to.child, ranked: false });
            }
        }
    }
    Ok(resolver.result)
}

fn among_open_rows(graph: &Hypergraph, mut references: References) -> References {
    let has = |place| move |row: &RowId| graph.places[row.index()] == place;
    let met: Vec<bool> = references.parents.iter().map(|parents| parents.iter().any(has(ALWAYS))).collect();
    references.list.retain(|to| has(OPEN)(&to.child) && !met[to.parents.index()]);
    let mut used = vec![false; met.len()];
    references.list.iter().for_each(|to| used[to.parents.index()] = true);
    let mut parents = Lists::default();
    for (rows, used) in references.parents.iter().zip(used) {
        parents.push(rows.iter().copied().filter(|row| used && has(OPEN)(row)));
    }
    References { parents, ..references }
}

/// An open row that is left with no conflict and no reference is in every repair.
fn settle_unbound(graph: &mut Hypergraph, conflicts: &PendingConflicts) {
    let in_conflict = conflicts.marks(graph.places.len());
    for (place, _) in
        graph.places.iter_mut().zip(in_conflict).filter(|(place, bound)| **place == OPEN && !bound)
    {
        *place = ALWAYS;
    }
}

impl Resolver<'_> {
    fn resolve_one(&mut self, vertex: u32, in_conflict: bool) {
        let inputs = self.successors[vertex as usize].iter().map(|&next| self.supports[next as usize]);
        let (row, is_set) = (RowId(vertex), vertex as usize >= self.rows);
        if is_set {
            self.supports[vertex as usize] = self.any_of(inputs.collect());
        } else if in_conflict {
            self.add_needs(row, &inputs.collect::<Vec<_>>());
            self.supports[row.index()] = Support::With(row);
        } else if self.graph.places[row.index()] == OPEN {
            self.supports[row.index()] = self.all_of(Some(row), inputs.collect());
        }
    }

    /// A cycle of rows in no conflict keeps all that it can: the greatest fixpoint.
    fn resolve_cycle(&mut self, cycle: &[u32]) {
        let (successors, rows) = (self.successors, self.rows);
        let positions: HashMap<u32, usize> = cycle.iter().copied().zip(0..).collect();
        let (stored, sets): (Vec<u32>, Vec<u32>) =
            cycle.iter().partition(|&&vertex| (vertex as usize) < rows);
        if sets.iter().all(|&set| successors[set as usize].len() == 1) {
            // Each row needs every other, and so all that any of them needs from outside.
            let outside = stored.iter().flat_map(|&row| &successors[row as usize]);
            let outside = outside.filter(|set| !positions.contains_key(*set));
            let inputs = outside.map(|&set| self.supports[set as usize]).collect();
            let support = self.all_of(None, inputs);
            for &row in &stored {
                self.all_of(Some(RowId(row)), vec![support]);
            }
            return cycle.iter().for_each(|&vertex| self.supports[vertex as usize] = support);
        }
        // All start as kept, and rounds of new rows take back what lacks support. A round reads the one before
        // it only through the vertices that come too late in it, and changes one of those unless it is the last.
        let mut late: Vec<u32> = Vec::new();
        for (position, &vertex) in cycle.iter().enumerate() {
            let is_late = |next: &&u32| positions.get(*next).is_some_and(|&other| other > position);
            late.extend(successors[vertex as usize].iter().filter(is_late));
        }
        late.sort_unstable();
        late.dedup();
        for round in 0..=late.len() {
            for &vertex in cycle {
                self.graph.watch.check();
                let inputs =
                    successors[vertex as usize].iter().map(|&next| self.supports[next as usize]).collect();
                self.supports[vertex as usize] = match vertex as usize >= rows {
                    true => self.any_of(inputs),
                    false => self.all_of((round == late.len()).then_some(RowId(vertex)), inputs),
                };
            }
        }
    }

    fn add_parents(&mut self, rows: impl IntoIterator<Item = RowId>) -> ParentsId {
        self.result.parents.push(rows);
        self.equivalents.push(None);
        ParentsId(self.equivalents.len() as u32 - 1)
    }

    fn add_needs(&mut self, row: RowId, supports: &[Support]) {
        for &support in supports {
            let parents = match support {
                Support::Always => continue,
                Support::With(parent) => self.add_parents([parent]),
                Support::WithAny(parents) => parents,
            };
            self.result.needs.push((row, parents));
        }
    }

    /// The support of a set of parents, from those of its rows.
    fn any_of(&mut self, mut supports: Vec<Support>) -> Support {
        self.graph.watch.sort_by_key(&mut supports, |&support| support);
        supports.dedup();
        if let [only] | [only @ Support::Always, ..] = supports[..] {
            return only;
        }
        let row = |support| if let Support::With(row) = support { Some(row) } else { None };
        Support::WithAny(self.add_parents(supports.into_iter().filter_map(row)))
    }

    /// The support of a row in no conflict, from those of its sets of parents. It is never `WithAny`: a new
    /// row is made for that, if no `stored` one is given.
    fn all_of(&mut self, stored: Option<RowId>, mut supports: Vec<Support>) -> Support {
        supports.retain(|&support| support != Support::Always);
        self.graph.watch.sort_by_key(&mut supports, |&support| support);
        supports.dedup();
        let equivalent = match supports[..] {
            [] => {
                stored.inspect(|row| self.graph.places[row.index()] = ALWAYS);
                return Support::Always;
            }
            [Support::With(row)] => Some(row),
            [Support::WithAny(parents)] => self.equivalents[parents.index()],
            _ => None,
        };
        if let Some(other) = equivalent {
            stored.inspect(|row| self.graph.places[row.index()] = NEVER);
            self.result.followers.extend(stored.map(|row| (row, other)));
            return Support::With(other);
        }
        let row = stored.unwrap_or_else(|| {
            self.graph.places.push(OPEN);
            RowId(self.graph.places.len() as u32 - 1)
        });
        if let [Support::WithAny(parents)] = supports[..] {
            self.equivalents[parents.index()] = Some(row);
        }
        self.add_needs(row, &supports);
        Support::With(row)
    }
}
