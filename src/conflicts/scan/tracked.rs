//! Finding a cluster's conflicts from what `cqa_track` keeps, in time that follows their number.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hashbrown::{HashMap, HashSet};

use crate::conflicts::groups::{Grouper, SideColumns};
use crate::conflicts::references::{self, ProbedReference};
use crate::conflicts::{RowIds, cost};
use crate::live::reader::{Exhausted, Found, Reading, Tracked, Untracked};
use crate::pg::base::{text, watch};
use crate::pg::heap::row::StoredRow;
use crate::pg::run::trust::Trust;
use crate::pg::schema::relation;
use crate::pg::{Code, Context, Error, Oid, OwnedValue, Type};
use crate::query::rule::RuleTerm;
use crate::query::shape::{Dependency, Shape};
use crate::repair::{Conflicts, ConstraintId};
use crate::scope::{BoundConstraint, Place, Purpose, Read, Scope};
use crate::settings::{self, Path};

/// Those of a cluster's constraints whose tracking holds in the call's snapshot.
pub struct Tracking {
    /// Each with its position in `Scope::constraints`.
    sources: Vec<(usize, Tracked)>,
    /// Whether they are all that the cluster has.
    is_whole: bool,
}

fn is_foreign_key(bound: &BoundConstraint) -> bool {
    matches!(bound.form.shape, Shape::ForeignKey(_))
}

/// Suspects know nothing of row security, nor of the copies that a call may read in a table's place.
pub fn open(scope: &Scope, bound: &BoundConstraint) -> Option<Tracked> {
    let tracked = Tracked::open(&bound.constraint).inspect_err(|&why| warn_if_stale(bound, why)).ok()?;
    let reads_all = |(alias, read): (usize, &Read)| {
        let is_filtered = read.relation.row_security && read.relation.is_filtered_for(read.role());
        let has_same_tables = tracked.leaves(alias).eq(read.leaves.iter().copied());
        has_same_tables && !is_filtered && !scope.copies.replaces(read)
    };
    bound.reads.iter().enumerate().all(reads_all).then_some(tracked)
}

fn warn_if_stale(bound: &BoundConstraint, why: Untracked) {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    if why == Untracked::Stale && !HAS_WARNED.swap(true, Relaxed) {
        let name = &bound.constraint.name;
        Error::new(Code::ERRCODE_WARNING, format!("the tracking of constraint \"{name}\" is stale"))
            .detail("A write may have gone unseen, so its conflicts are found without it. This warning comes once a connection.")
            .hint(format!("Run SELECT cqa_track({}).", text::literal(name)))
            .warning();
    }
}

fn scan_cost(bound: &BoundConstraint) -> f64 {
    let leaves = bound.reads.iter().flat_map(|read| &read.leaves);
    leaves.map(|&leaf| cost::SCANNED_ROW * relation::estimated_rows(leaf)).sum()
}

impl Tracking {
    /// What shows or settles the conflicts themselves reads the tables, whatever is tracked.
    pub fn of(scope: &Scope, cluster: usize) -> Option<Self> {
        if matches!(scope.purpose, Purpose::Rows | Purpose::Survey) || scope.trust == Trust::Tables {
            return None;
        }
        let numbers = &scope.clusters[cluster].constraints;
        let source = |&number: &usize| Some((number, open(scope, &scope.constraints[number])?));
        let mut sources: Vec<_> = numbers.iter().filter_map(source).collect();
        // Doubt passes from one foreign key to the next, so they are all found in one way.
        let is_key = |number: usize| is_foreign_key(&scope.constraints[number]);
        if sources.iter().filter(|source| is_key(source.0)).count()
            < numbers.iter().filter(|&&number| is_key(number)).count()
        {
            sources.retain(|source| !is_key(source.0));
        }
        (!sources.is_empty()).then(|| Self { is_whole: sources.len() == numbers.len(), sources })
    }

    /// What it costs to find all the cluster's conflicts with its help, if that is less than a scan.
    pub fn cost(&self, scope: &Scope, cluster: usize) -> Option<f64> {
        let scanned =
            self.untracked(scope, cluster).into_iter().map(|number| scan_cost(&scope.constraints[number]));
        let cost = scanned.sum::<f64>()
            + cost::of_tracked(self.sources.iter().map(|(_, tracked)| tracked.work()).sum());
        (cost < scope.clusters[cluster].scan_cost || settings::forces(Path::Tracked)).then_some(cost)
    }

    fn untracked(&self, scope: &Scope, cluster: usize) -> Vec<usize> {
        let is_tracked = |number: &usize| self.sources.iter().any(|source| source.0 == *number);
        scope.clusters[cluster].constraints.iter().copied().filter(|number| !is_tracked(number)).collect()
    }

    /// What it costs to ask whether a row is clear, if that can be told.
    pub fn clearing_cost(&self) -> Option<f64> {
        let can_clear = self.is_whole && self.sources.iter().all(|(_, tracked)| tracked.can_clear());
        can_clear.then_some(cost::CLEARING * self.sources.len() as f64)
    }

    /// Whether a row is surely in no conflict.
    pub fn clears(&self, scope: &Scope, place: Place) -> bool {
        let table = scope.table_of(place);
        Context::default()
            .run(|| self.sources.iter().all(|(_, tracked)| tracked.clears(table, place.position())))
    }

    /// All conflicts, unless that would cost more than a scan after all. `scan` adds those of the untracked constraints.
    pub fn find_all(
        self,
        scope: &Scope,
        cluster: usize,
        ids: &mut RowIds,
        scan: impl FnOnce(&[usize], Conflicts, &mut RowIds) -> Conflicts,
    ) -> Option<Conflicts> {
        let is_current = self.sources.iter().all(|(_, tracked)| tracked.lock());
        let current = if is_current { self } else { Self::of(scope, cluster)? };
        current.cost(scope, cluster)?;
        let allowed = match settings::forces(Path::Tracked) {
            true => f64::INFINITY,
            false => scope.clusters[cluster].scan_cost / cost::TRACKED_STEP,
        };
        let mut finder = Finder { scope, conflicts: Conflicts::default(), ids, references: Vec::new() };
        let mut keys = Vec::new();
        for (number, tracked) in &current.sources {
            let (id, reading) = (ConstraintId(*number as u32), tracked.read(allowed)?);
            finder.add(id, tracked.shape(), &reading).ok()?;
            if is_foreign_key(&scope.constraints[*number]) {
                keys.push((id, reading));
            }
        }
        finder.conflicts = scan(&current.untracked(scope, cluster), finder.conflicts, finder.ids);
        finder.follow_doubt(&keys).ok()?;
        references::link_probed(&finder.references, &mut finder.conflicts, finder.ids);
        Some(finder.conflicts)
    }
}

struct Finder<'a> {
    scope: &'a Scope,
    conflicts: Conflicts,
    ids: &'a mut RowIds,
    /// The orphans, and the children whose parents may all be doubtful.
    references: Vec<ProbedReference>,
}

/// The groups are known, so a grouper takes each one's number for its left side.
fn numbered_grouper(id: ConstraintId, dependency: &Dependency) -> Grouper {
    let left = vec![(RuleTerm::sql(""), Type::INT8)];
    let numbered = Dependency { left, nulls_agree: Vec::new(), ..dependency.clone() };
    Grouper::new(&SideColumns::new(&[(id, &numbered)], &mut Vec::new()), 0)
}

impl Finder<'_> {
    fn add(&mut self, id: ConstraintId, shape: &Shape, reading: &Reading) -> Result<(), Exhausted> {
        let Self { scope, conflicts, ids, references } = self;
        let place = |row: &StoredRow| scope.place(row.table, row.tid).expect("the constraint binds the row");
        let mut grouper = if let Shape::Dependency(dependency) = shape {
            Some(numbered_grouper(id, dependency))
        } else {
            None
        };
        let mut values: Vec<OwnedValue> = Vec::new();
        reading.conflicts(&mut |found| match found {
            Found::Member { group, row, right } => {
                values.clear();
                values.push(group.map(i64::from).into());
                values.extend_from_slice(right);
                grouper.as_mut().expect("only a dependency has groups").push(place(row), &values);
            }
            Found::Edge(rows) => {
                conflicts.add_edge(id, &Vec::from_iter(rows.iter().map(|row| ids.id(place(row)))))
            }
            Found::Orphan(row) => {
                references.push(ProbedReference { constraint: id, child: place(row), parents: Vec::new() })
            }
        })?;
        grouper.into_iter().for_each(|grouper| grouper.finish(conflicts, ids, false));
        Ok(())
    }

    /// Goes down from the rows in conflicts and the orphans to the children that a repair may lack a parent for.
    fn follow_doubt(&mut self, keys: &[(ConstraintId, Reading)]) -> Result<(), Exhausted> {
        let scope = self.scope;
        let mut doubtful: HashSet<Place> = self.references.iter().map(|orphan| orphan.child).collect();
        let mut pending: Vec<(usize, Place)> = Vec::new();
        for (key, &(id, _)) in keys.iter().enumerate() {
            pending.extend(self.references.iter().map(|orphan| (key, orphan.child)));
            pending.extend(self.threats_to(id).into_iter().map(|place| (key, place)));
        }
        let mut done: HashSet<(usize, Place)> = HashSet::new();
        while let Some((key, parent)) = pending.pop() {
            watch::check();
            if done.contains(&(key, parent)) {
                continue;
            }
            let place = |&(table, tid): &(Oid, u64)| scope.place(table, tid);
            let is_doubtful = |place: Place| doubtful.contains(&place) || self.ids.get(place).is_some();
            let are_in_doubt =
                |parents: &[(Oid, u64)]| parents.iter().all(|parent| place(parent).is_some_and(is_doubtful));
            let (constraint, reading) = &keys[key];
            let Some(family) = reading.family((scope.table_of(parent), parent.position()), are_in_doubt)?
            else {
                continue;
            };
            let parents: Vec<Place> = family.parents.iter().filter_map(place).collect();
            done.extend(parents.iter().map(|&parent| (key, parent)));
            // A row that is its own parent has one whenever it is there.
            for child in family.children.iter().filter_map(place).filter(|child| !parents.contains(child)) {
                self.references.push(ProbedReference {
                    constraint: *constraint,
                    child,
                    parents: parents.clone(),
                });
                if doubtful.insert(child) {
                    pending.extend((0..keys.len()).map(|key| (key, child)));
                }
            }
        }
        Ok(())
    }

    /// The rows of the conflicts that may take a foreign key's last parent away.
    fn threats_to(&self, key: ConstraintId) -> Vec<Place> {
        let bound = |id: ConstraintId| &self.scope.constraints[id.0 as usize];
        let mut harmless = HashMap::new();
        let mut is_harmless =
            |id| *harmless.entry(id).or_insert_with(|| bound(id).keeps_a_parent_for(bound(key)));
        let threats = self
            .conflicts
            .iter()
            .filter(|conflict| conflict.classes.is_none() || !is_harmless(conflict.constraint));
        threats.flat_map(|conflict| conflict.rows).map(|row| self.ids.places[row.index()]).collect()
    }
}
