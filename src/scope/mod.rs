//! The constraints and preferences that bear on a call, and how their relations are to be read.
//!
//! A scope holds no data, so it can be kept between calls of the same role until the catalogs change.

mod clusters;
mod copies;
mod families;
mod indexes;
mod meaning;
mod place;
mod ranking;
mod rights;
mod tables_behind;

use std::rc::Rc;

use hashbrown::HashMap;

pub use clusters::bearing_on;
pub use copies::Copies;
use families::Families;
use indexes::{are_reliable, enforcing_indexes};
use meaning::Meaning;
pub use meaning::Sensitivity;
pub use place::Place;
pub use ranking::{Rank, Ranking};
use rights::Access;
pub use rights::{is_readable, shown_rows};
pub use tables_behind::tables_behind;

use crate::catalog::{Catalog, Constraint, Declaration, Modifier};
use crate::pg::base::cache::Identity;
use crate::pg::base::session;
use crate::pg::run::snapshot::{self, Declarations};
use crate::pg::run::trust::Trust;
use crate::pg::schema::relation;
use crate::pg::tree::inspect::View;
use crate::pg::{Column, Error, Oid, Relation, RelationKind};
use crate::query::algebra::Table;
use crate::query::rule::ConstraintForm;
use crate::query::shape::Shape;
use crate::query::{Source, constraints_on};
use crate::settings::{self, Path};

/// A use of a relation, by the query or by a constraint.
#[derive(Clone)]
pub struct Read {
    pub relation: Relation,
    /// Whether it is read without its children.
    pub only: bool,
    /// The role with whose privileges it is read, unless that is the caller: a view's owner.
    pub reader: Option<Oid>,
    pub columns: Vec<String>,
    /// The relations that hold its rows: itself, or its partitions and children.
    pub leaves: Vec<Oid>,
}

impl Read {
    /// The caller's use of these columns of a relation.
    pub fn new(relation: Relation, only: bool, columns: Vec<String>) -> Self {
        Self { leaves: leaves(relation.oid, only), relation, only, reader: None, columns }
    }

    pub fn role(&self) -> Oid {
        self.reader.unwrap_or_else(session::user)
    }

    pub fn readable_columns(&self) -> Vec<String> {
        let names = self.relation.columns().map(|column| column.name.clone());
        names.filter(|name| self.relation.is_readable_by(self.role(), Some(name))).collect()
    }

    /// The first columns of its primary key that decide ties. The order of a column that the caller may not
    /// read is secret too.
    pub fn deciding_key(&self) -> Vec<Column> {
        let usable = |name: String| {
            let column = self.relation.column(&name)?;
            let is_readable = self.relation.is_readable_by(self.role(), Some(&name));
            (is_readable && column.ty.ordering().is_some()).then(|| column.clone())
        };
        self.relation.primary_key().into_iter().map_while(usable).collect()
    }

    /// Whether any of its rows is in these tables.
    pub fn overlaps(&self, leaves: &[Oid]) -> bool {
        let leaves: hashbrown::HashSet<&Oid> = leaves.iter().collect();
        self.leaves.iter().any(|leaf| leaves.contains(leaf))
    }
}

fn leaves(oid: Oid, only: bool) -> Vec<Oid> {
    let family = if only { vec![oid] } else { relation::descendants(oid) };
    family.into_iter().filter(|&member| relation::kind(member) != RelationKind::Partitioned).collect()
}

/// A constraint, ready to be evaluated by the caller.
pub struct BoundConstraint {
    pub constraint: Rc<Constraint>,
    pub form: ConstraintForm,
    /// What it reads of each alias.
    pub reads: Vec<Read>,
    /// The role that must evaluate its condition, if the caller must not.
    pub runner: Option<Oid>,
}

impl BoundConstraint {
    /// Whether all rows of each of its groups have one value of the columns that the foreign key `other`
    /// refers to. Such a group always leaves one of them, so it makes no parent doubtful.
    pub fn keeps_a_parent_for(&self, other: &BoundConstraint) -> bool {
        let (Shape::Dependency(dependency), Shape::ForeignKey(key)) = (&self.form.shape, &other.form.shape)
        else {
            return false;
        };
        let is_on_the_left = |column| dependency.left.contains(column);
        key.pairs.iter().all(|pair| pair.is_by_own_equality && is_on_the_left(&pair.columns[1]))
            && self.reads[0].leaves.iter().all(|leaf| other.reads[1].leaves.contains(leaf))
    }

    /// Whether these rows may stand for its aliases.
    #[inline]
    pub fn admits(&self, rows: &[Place]) -> bool {
        let is_repeated = |at: usize| rows[..at].contains(&rows[at]);
        !(1..rows.len()).any(is_repeated) || !self.constraint.has(Modifier::DistinctRows)
    }
}

/// Constraints that are linked by shared rows or by foreign keys. No conflict or reference spans two clusters.
pub struct Cluster {
    /// Their positions in `Scope::constraints`.
    pub constraints: Vec<usize>,
    /// How the rows are ranked. Tables that only a foreign key links are ranked apart, or not at all.
    pub rankings: Vec<Ranking>,
    /// About what it costs to find all conflicts, in the planner's units.
    pub scan_cost: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Purpose {
    /// Answers in the call's snapshot. A constraint that a unique index enforces there is left out.
    Answers,
    /// Answers that must not depend on the snapshot.
    Rewriting,
    /// Answers, and then whole rows.
    Rows,
    /// The rows of mode `repaired`: as `Rows`, but relying on indexes as `Answers` does.
    Repaired,
    /// Whole rows of the conflicts themselves, whatever the preferences.
    Survey,
}

impl Purpose {
    fn reads_whole_rows(self) -> bool {
        matches!(self, Self::Rows | Self::Repaired | Self::Survey)
    }
}

pub type ScopeId = Identity;

/// The constraints that bear on a call, in clusters, and the tables whose rows they bind.
pub struct Scope {
    /// The key under which others keep what they have made of it.
    pub id: ScopeId,
    /// The constraints that may be violated; a `ConstraintId` is a position here.
    pub constraints: Vec<BoundConstraint>,
    /// The same constraints, in clusters.
    pub clusters: Vec<Cluster>,
    /// The relations that must be read into memory first.
    pub copies: Copies,
    /// The partitions and children that the relations had when the scope was made.
    pub families: Families,
    /// The names of the constraints that unique indexes enforce.
    pub enforced: Vec<String>,
    pub purpose: Purpose,
    /// How far the call's statements may believe the catalogs.
    pub trust: Trust,
    /// Whether a view among its relations calls a function that may read a constrained table.
    pub needs_watching: bool,
    declarations: Declarations,
    meaning: Meaning,
    /// The relations whose rows may be in a conflict, each with its cluster.
    leaves: Vec<(Oid, usize)>,
    leaf_numbers: HashMap<Oid, u16>,
    /// Tables and their unique indexes, and whether those could be relied on.
    reliance: Vec<(Vec<(Oid, Oid)>, bool)>,
    relations: Vec<Oid>,
}

impl Scope {
    /// The scope of a query that makes these `reads`.
    pub fn of_query(reads: Vec<Read>, purpose: Purpose) -> Self {
        Self::of_query_among(reads, purpose, |_| true)
    }

    /// The same, as if only the `wanted` constraints were registered.
    pub fn of_query_among(reads: Vec<Read>, purpose: Purpose, wanted: impl Fn(&Constraint) -> bool) -> Self {
        let catalog = Catalog::current();
        let direct = reads.iter().flat_map(|read| constraints_on(&catalog, read.relation.oid, read.only));
        let mut all = bearing_on(&catalog, direct.filter(|constraint| wanted(constraint)).collect());
        all.retain(|constraint| wanted(constraint));
        let clusters = clusters::linked(&catalog, &Vec::from_iter(&all));
        let cluster = |positions: Vec<usize>| positions.into_iter().map(|at| all[at].clone()).collect();
        Self::new(&catalog, clusters.into_iter().map(cluster).collect(), reads, purpose)
    }

    /// The scope of a survey of one list of constraints. `named` is the relation that the caller asked about.
    pub fn of_survey(constraints: Vec<Rc<Constraint>>, named: Option<Relation>) -> Self {
        let named = named.map(|relation| Read::new(relation, false, Vec::new()));
        Self::new(&Catalog::current(), vec![constraints], Vec::from_iter(named), Purpose::Survey)
    }

    fn new(
        catalog: &Catalog,
        clusters: Vec<Vec<Rc<Constraint>>>,
        mut reads: Vec<Read>,
        purpose: Purpose,
    ) -> Self {
        let mut scope = Self {
            id: Identity::fresh(),
            meaning: Meaning::default(),
            constraints: Vec::new(),
            clusters: Vec::new(),
            copies: Copies::default(),
            families: Families::default(),
            enforced: Vec::new(),
            purpose,
            trust: Trust::Declarations,
            needs_watching: false,
            declarations: Declarations::default(),
            leaves: Vec::new(),
            leaf_numbers: HashMap::new(),
            reliance: Vec::new(),
            relations: Vec::new(),
        };
        let mut tables = Vec::new();
        for constraints in clusters {
            let access = Access::new(&reads, &constraints);
            let bounds: Vec<BoundConstraint> = constraints
                .into_iter()
                .map(|constraint| bind(constraint, &access, &mut scope.needs_watching))
                .collect();
            let rankings =
                if purpose == Purpose::Survey { Vec::new() } else { Ranking::all(catalog, &bounds, &access) };
            access.check_runners(&bounds, &rankings, purpose.reads_whole_rows());
            tables.extend(bounds.iter().flat_map(|bound| &bound.reads).flat_map(|read| read.leaves.clone()));
            scope.add_cluster(bounds, rankings, purpose);
        }
        tables.sort_unstable_by_key(|oid| oid.to_u32());
        tables.dedup();
        scope.declarations = Declarations::of(tables.into_iter());
        scope.trust = scope.current_trust();
        scope.families =
            Families::of(reads.iter().chain(scope.constraints.iter().flat_map(|bound| &bound.reads)));
        reads.retain(|read| scope.tracks(&read.leaves));
        let mut private = Vec::new();
        for bound in &scope.constraints {
            let whole = |read: &Read| Read { columns: read.readable_columns(), ..read.clone() };
            reads.extend(bound.reads.iter().filter(|_| purpose.reads_whole_rows()).map(whole));
            if bound.runner.is_some() { &mut private } else { &mut reads }
                .extend(bound.reads.iter().cloned());
        }
        for rank in scope.clusters.iter().flat_map(|cluster| &cluster.rankings).flat_map(Ranking::ranks) {
            if rank.runner.is_some() { &mut private } else { &mut reads }.push(rank.read.clone());
        }
        if purpose != Purpose::Survey {
            refuse_mixed_visibility(&[&reads[..], &private].concat());
        }
        scope.relations.extend(reads.iter().chain(&private).map(|read| read.relation.oid));
        scope.meaning = Meaning::of(&scope, reads.iter().chain(&private));
        scope.copies = Copies::plan(reads, private, |leaf| scope.tracks(&[leaf]));
        scope
    }

    /// Leaves out the constraints of a cluster that unique indexes enforce.
    fn unenforced(&mut self, bounds: Vec<BoundConstraint>, purpose: Purpose) -> Vec<BoundConstraint> {
        if !matches!(purpose, Purpose::Answers | Purpose::Repaired) || !settings::trusts_indexes() {
            return bounds;
        }
        let is_enforced = |bound: &BoundConstraint| {
            let Some(indexes) = enforcing_indexes(bound) else { return false };
            let is_reliable = are_reliable(&indexes);
            self.reliance.push((indexes, is_reliable));
            is_reliable
        };
        let mut enforced: Vec<bool> = bounds.iter().map(is_enforced).collect();
        let open: Vec<&Read> = bounds
            .iter()
            .zip(&enforced)
            .filter(|(_, enforced)| !**enforced)
            .flat_map(|(bound, _)| &bound.reads)
            .collect();
        if purpose == Purpose::Repaired && !open.is_empty() {
            // Ties are broken by the columns of a constrained relation, which must be the same as for `cqa_repair`.
            for (bound, is_enforced) in bounds.iter().zip(&mut enforced) {
                let own = &bound.reads[0];
                *is_enforced &= open
                    .iter()
                    .any(|read| read.relation.oid == own.relation.oid && read.leaves == own.leaves);
            }
        }
        let mut left = Vec::new();
        for (bound, is_enforced) in bounds.into_iter().zip(enforced) {
            if is_enforced {
                self.enforced.push(bound.constraint.name.clone());
            } else {
                left.push(bound);
            }
        }
        left
    }

    fn add_cluster(&mut self, bounds: Vec<BoundConstraint>, rankings: Vec<Ranking>, purpose: Purpose) {
        let first = self.constraints.len();
        let mut scan_cost = 0.0;
        for bound in self.unenforced(bounds, purpose) {
            let leaves = bound.reads.iter().flat_map(|read| &read.leaves);
            scan_cost += leaves.map(|&leaf| 0.02 * relation::estimated_rows(leaf)).sum::<f64>();
            for &leaf in
                bound.reads[..bound.constraint.bound_relations().len()].iter().flat_map(|read| &read.leaves)
            {
                if !self.leaf_numbers.contains_key(&leaf) {
                    let number = u16::try_from(self.leaves.len()).unwrap_or_else(|_| {
                        Error::limit("a call can reach at most 65536 constrained tables or partitions")
                            .raise()
                    });
                    self.leaf_numbers.insert(leaf, number);
                    self.leaves.push((leaf, self.clusters.len()));
                }
            }
            self.constraints.push(bound);
        }
        if self.constraints.len() > first {
            let constraints = (first..self.constraints.len()).collect();
            self.clusters.push(Cluster { constraints, rankings, scan_cost });
        }
    }

    /// Takes the locks that a scope from an earlier call needs, and says whether it fits this snapshot.
    pub fn revive(&self) -> bool {
        self.relations.iter().copied().for_each(relation::lock);
        self.trust == self.current_trust()
            && self.reliance.iter().all(|(indexes, reliable)| are_reliable(indexes) == *reliable)
    }

    fn current_trust(&self) -> Trust {
        match (settings::trusts_indexes(), self.declarations.hold()) {
            (false, _) => Trust::Tables,
            (true, false) => Trust::Indexes,
            (true, true) => Trust::Declarations,
        }
    }

    /// Raises `40001` if rows that the constraints bind in the call's snapshot are gone from their tables.
    pub fn require_rows(&self) {
        let keys = self.constraints.iter().filter(|bound| bound.constraint.kind == Declaration::ForeignKey);
        let parents = keys.flat_map(|key| &key.reads[1].leaves);
        self.leaves.iter().map(|(leaf, _)| leaf).chain(parents).copied().for_each(snapshot::require_rows);
        self.families.require_children();
    }

    /// Whether a constraint binds any of these tables, so that its rows have places.
    pub fn tracks(&self, leaves: &[Oid]) -> bool {
        leaves.iter().any(|leaf| self.leaf_numbers.contains_key(leaf))
    }

    /// Whether a relation's rows may differ between repairs.
    pub fn is_tracked(&self, oid: Oid, only: bool) -> bool {
        !self.leaves.is_empty() && self.tracks(&leaves(oid, only))
    }

    /// Where the caller's statements read a relation.
    pub fn source(&self, table: &Table) -> Source {
        let read =
            Read { reader: table.reader, ..Read::new(Relation::open(table.oid), table.only, Vec::new()) };
        self.source_for(&read, None)
    }

    /// Where a statement that runs as `runner`, or else as the caller, makes a `read`.
    pub fn source_for(&self, read: &Read, runner: Option<Oid>) -> Source {
        let direct =
            || Source::direct(&read.relation, read.only, read.reader, read.leaves == [read.relation.oid]);
        self.copies.source(read, runner.is_some()).unwrap_or_else(direct)
    }

    /// The place of a row, unless no constraint binds its table.
    #[inline]
    pub fn place(&self, table: Oid, tid: u64) -> Option<Place> {
        let leaf = match self.leaves.len() {
            ..=8 => self.leaves.iter().position(|&(leaf, _)| leaf == table)? as u16,
            _ => *self.leaf_numbers.get(&table)?,
        };
        Some(Place::new(leaf, tid))
    }

    pub fn table_of(&self, place: Place) -> Oid {
        self.leaves[place.leaf()].0
    }

    #[inline]
    pub fn cluster_of(&self, place: Place) -> usize {
        self.leaves[place.leaf()].1
    }
}

/// Checks that the call may evaluate a constraint.
fn bind(constraint: Rc<Constraint>, access: &Access, needs_watching: &mut bool) -> BoundConstraint {
    let form = ConstraintForm::of(&constraint, !settings::forces(Path::Pairs));
    let columns = form.columns();
    let read = |(alias, relation): (usize, &Relation)| {
        let own = columns.iter().filter(|(of, _)| *of == alias).map(|(_, name)| name.clone());
        let mut read = access.read(relation.clone(), own.collect(), "A constraint");
        if constraint.has(Modifier::Only) && relation.kind == RelationKind::Stored {
            (read.only, read.leaves) = (true, vec![relation.oid]);
        }
        if let Some(view) = View::get(relation.oid) {
            crate::query::refuse_double_constraints(&view, relation);
            *needs_watching |= crate::query::checks::check(view.tree.root());
        }
        read
    };
    let reads = form.relations.iter().enumerate().map(read).collect();
    let runner = form
        .condition
        .as_ref()
        .and_then(|condition| rights::runner(&condition.functions, &form.relations[0]));
    BoundConstraint { constraint, form, reads, runner }
}

/// The columns of a relation that the caller may read.
pub fn readable_columns(relation: &Relation) -> Vec<String> {
    Read { relation: relation.clone(), only: true, reader: None, columns: Vec::new(), leaves: Vec::new() }
        .readable_columns()
}

/// Repairs are those of the rows that the caller can see. A partition and its parent have policies of
/// their own, so through the two the caller may see different rows.
fn refuse_mixed_visibility(reads: &[Read]) {
    for filtered in
        reads.iter().filter(|read| read.relation.row_security && read.relation.is_filtered_for(read.role()))
    {
        if let Some(other) = reads
            .iter()
            .find(|read| read.relation.oid != filtered.relation.oid && read.overlaps(&filtered.leaves))
        {
            let filtered = &filtered.relation.name;
            let other = &other.relation.name;
            Error::unsupported(format!(
                "\"{filtered}\" has row-level security and shares rows with \"{other}\""
            ))
            .detail("The query and the constraints would not see the same rows.")
            .hint("Register the constraints on the table that queries name.")
            .raise();
        }
    }
}
