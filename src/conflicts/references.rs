//! Matching children with parents, to find the orphans and the rows whose parents a repair may lack.
//!
//! A parent is *doubtful* if it is in a conflict, or its own parents all are doubtful. Only a child whose parents
//! are all doubtful gets a number and a reference. So clean rows cost a hash join, and nothing after it.

use std::cell::OnceCell;

use hashbrown::{HashMap, HashSet};

use super::{Place, RowIds, WATCH};
use crate::pg::base::watch;
use crate::pg::datum::keys::{Keys, PerfectHash};
use crate::pg::{Row, Type};
use crate::query::shape::ForeignKey;
use crate::repair::{Conflicts, ConstraintId, Lists};
use crate::scope::Scope;

/// Gives the values of a key numbers that are the same exactly when they are equal.
enum KeyCodes {
    Hash(PerfectHash),
    Interned(Box<Keys>),
}

/// Collects one foreign key's children and parents from the scans of their tables.
pub(super) struct Matcher {
    constraint: ConstraintId,
    match_full: bool,
    codes: KeyCodes,
    children: Vec<(Place, u64)>,
    /// A parent has no place if no constraint binds its table.
    parents: Vec<(Option<Place>, u64)>,
    /// The rows that have some NULLs and some values, under `MATCH FULL`.
    mixed: Vec<Place>,
}

impl Matcher {
    pub fn new(constraint: ConstraintId, key: &ForeignKey) -> Self {
        let types: Vec<Type> = key.pairs.iter().map(|pair| pair.ty).collect();
        let interned = || KeyCodes::Interned(Box::new(Keys::by_equality(&types)));
        Self {
            constraint,
            match_full: key.match_full,
            codes: PerfectHash::new(&types).map_or_else(interned, KeyCodes::Hash),
            children: Vec::new(),
            parents: Vec::new(),
            mixed: Vec::new(),
        }
    }

    /// Adds a child (`side` 0) or a parent (1), with the values of its key.
    #[inline]
    pub fn push(&mut self, side: usize, place: Option<Place>, key: Row) {
        if key.iter().any(|value| value.is_null()) {
            let is_mixed = side == 0 && self.match_full && key.iter().any(|value| !value.is_null());
            return self.mixed.extend(place.filter(|_| is_mixed));
        }
        let code = match &mut self.codes {
            KeyCodes::Hash(hash) => hash.of(key),
            KeyCodes::Interned(keys) => keys.intern(key).0.into(),
        };
        match side {
            0 => self.children.extend(place.map(|place| (place, code))),
            _ => self.parents.push((place, code)),
        }
    }

    /// Adds each orphan as an edge, and returns the other children with their parents.
    fn finish(self, conflicts: &mut Conflicts, ids: &mut RowIds) -> Matched {
        let mut numbers = HashMap::with_capacity(self.parents.len());
        let mut matched = Matched::new(self.constraint);
        matched.parents.reserve_exact(self.parents.len());
        for (place, code) in self.parents {
            watch::check();
            let value = *numbers.entry(code).or_insert(matched.trusted.len() as u32);
            matched.trusted.extend((value as usize == matched.trusted.len()).then_some(0));
            matched.trusted[value as usize] += 1;
            matched.parents.extend(place.map(|place| (place, value)));
        }
        WATCH.sort_by_key(&mut matched.parents, |parent| parent.0);
        matched.doubted = vec![false; matched.parents.len()];
        let mut orphans = self.mixed;
        matched.children.reserve_exact(self.children.len());
        for (place, code) in self.children {
            watch::check();
            match numbers.get(&code) {
                Some(&value) => matched.children.push((place, value)),
                None => orphans.push(place),
            }
        }
        orphans.into_iter().for_each(|place| conflicts.add_edge(self.constraint, &[ids.id(place)]));
        matched
    }
}

/// One foreign key's children and parents, each with the number of its key's value.
struct Matched {
    constraint: ConstraintId,
    /// By place.
    parents: Vec<(Place, u32)>,
    doubted: Vec<bool>,
    children: Vec<(Place, u32)>,
    /// By value, how many of its parents are not doubtful.
    trusted: Vec<u32>,
    /// By value, its parents and its children.
    by_value: OnceCell<[Lists<Place>; 2]>,
}

impl Matched {
    fn new(constraint: ConstraintId) -> Self {
        let (parents, doubted, children, trusted) = Default::default();
        Self { constraint, parents, doubted, children, trusted, by_value: OnceCell::new() }
    }

    /// Notes that a row is doubtful. If it was the last of its value that was not, adds the references
    /// to that value, and returns their children.
    fn doubt(&mut self, place: Place, conflicts: &mut Conflicts, ids: &mut RowIds) -> &[Place] {
        let found = self.parents.binary_search_by_key(&place, |parent| parent.0).ok();
        let Some(at) = found.filter(|&at| !std::mem::replace(&mut self.doubted[at], true)) else {
            return &[];
        };
        let value = self.parents[at].1 as usize;
        self.trusted[value] -= 1;
        if self.trusted[value] > 0 {
            return &[];
        }
        let bucket = |rows: &Vec<(Place, u32)>| {
            Lists::bucket(
                self.trusted.len(),
                rows.iter().map(|&(place, value)| (value as usize, place)),
                WATCH,
            )
        };
        let [parents, children] = self.by_value.get_or_init(|| [&self.parents, &self.children].map(bucket));
        if !children[value].is_empty() {
            let set = conflicts.add_parents(parents[value].iter().map(|&parent| ids.id(parent)));
            for &child in &children[value] {
                watch::check();
                conflicts.add_reference(self.constraint, ids.id(child), set);
            }
        }
        &children[value]
    }
}

/// Adds the orphans and the references, once a cluster's other conflicts are all there.
pub(super) fn link(scope: &Scope, matchers: Vec<Matcher>, conflicts: &mut Conflicts, ids: &mut RowIds) {
    let mut keys: Vec<Matched> = matchers.into_iter().map(|matcher| matcher.finish(conflicts, ids)).collect();
    let bound = |id: ConstraintId| &scope.constraints[id.0 as usize];
    let mut pending = Vec::new();
    for key in &mut keys {
        let mut harmless = HashMap::new();
        let mut is_harmless =
            |id| *harmless.entry(id).or_insert_with(|| bound(id).keeps_a_parent_for(bound(key.constraint)));
        let threats = conflicts
            .iter()
            .filter(|conflict| conflict.classes.is_none() || !is_harmless(conflict.constraint));
        let places: Vec<Place> =
            threats.flat_map(|conflict| conflict.rows).map(|row| ids.places[row.index()]).collect();
        for place in places {
            watch::check();
            pending.extend(key.doubt(place, conflicts, ids));
        }
    }
    while let Some(place) = pending.pop() {
        watch::check();
        keys.iter_mut().for_each(|key| pending.extend(key.doubt(place, conflicts, ids)));
    }
}

/// A child and all its parents under one foreign key, as a probe found them.
pub(super) struct ProbedReference {
    pub constraint: ConstraintId,
    pub child: Place,
    pub parents: Vec<Place>,
}

/// The same for probes, once they have been run for all the parents too. A row is doubtful if it has a number.
pub(super) fn link_probed(references: &[ProbedReference], conflicts: &mut Conflicts, ids: &mut RowIds) {
    let mut trusted: Vec<HashSet<Place>> = Vec::new();
    let mut waiting: HashMap<Place, Vec<usize>> = HashMap::new();
    for (at, reference) in references.iter().enumerate() {
        trusted.push(reference.parents.iter().copied().filter(|&parent| ids.get(parent).is_none()).collect());
        trusted[at].iter().for_each(|&parent| waiting.entry(parent).or_default().push(at));
    }
    let mut pending: Vec<usize> = (0..references.len()).filter(|&at| trusted[at].is_empty()).collect();
    while let Some(ProbedReference { constraint, child, parents }) = pending.pop().map(|at| &references[at]) {
        watch::check();
        let row = ids.id(*child);
        if parents.is_empty() {
            conflicts.add_edge(*constraint, &[row]);
        } else {
            let set = conflicts.add_parents(parents.iter().map(|&parent| ids.id(parent)));
            conflicts.add_reference(*constraint, row, set);
        }
        for at in waiting.remove(child).unwrap_or_default() {
            trusted[at].remove(child);
            pending.extend(trusted[at].is_empty().then_some(at));
        }
    }
}
