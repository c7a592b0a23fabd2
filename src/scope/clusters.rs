//! Which constraints belong together: those that share rows, and those that foreign keys lead to.

use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

use crate::catalog::{Catalog, Constraint};
use crate::query::constraints_on;

type Constraints = Vec<Rc<Constraint>>;

/// The `seeds`, and all constraints that bear on their rows, by name. A foreign key bears on no parent.
pub fn bearing_on(catalog: &Catalog, mut seeds: Constraints) -> Constraints {
    let mut found = Vec::new();
    let mut seen = HashSet::new();
    let mut visited = HashSet::new();
    while let Some(constraint) = seeds.pop() {
        if seen.insert(Rc::as_ptr(&constraint)) {
            for &oid in constraint.relations.iter().filter(|&&oid| visited.insert(oid)) {
                seeds.extend(constraints_on(catalog, oid, false));
            }
            found.push(constraint);
        }
    }
    found.sort_by(|a, b| a.name.cmp(&b.name));
    found
}

/// Splits constraints into the sets that their relations link, each as ascending positions.
pub(super) fn linked(catalog: &Catalog, constraints: &[&Rc<Constraint>]) -> Vec<Vec<usize>> {
    let positions: HashMap<_, usize> =
        constraints.iter().map(|&constraint| Rc::as_ptr(constraint)).zip(0..).collect();
    // Each position has the lowest one that it is known to be linked with.
    let mut sets: Vec<usize> = (0..constraints.len()).collect();
    let mut binding = HashMap::new();
    for (at, constraint) in constraints.iter().enumerate() {
        for &oid in &constraint.relations {
            for other in binding.entry(oid).or_insert_with(|| constraints_on(catalog, oid, false)).iter() {
                let Some(&other) =
                    positions.get(&Rc::as_ptr(other)).filter(|&&other| sets[other] != sets[at])
                else {
                    continue;
                };
                let low = sets[at].min(sets[other]);
                let high = sets[at].max(sets[other]);
                sets.iter_mut().filter(|set| **set == high).for_each(|set| *set = low);
            }
        }
    }
    let members = |set| (0..sets.len()).filter(|&at| sets[at] == set).collect();
    (0..sets.len()).filter(|&at| sets[at] == at).map(members).collect()
}
