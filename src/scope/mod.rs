//! The constraints and preferences that bear on a call, and how their relations are to be read.
//!
//! A scope holds no data, so it can be kept between calls of the same role until the catalogs change.

mod copies;
mod families;
mod place;
mod ranking;
mod trust;

use std::rc::Rc;

use hashbrown::HashMap;

pub use copies::Copies;
use families::Families;
pub use place::Place;
pub use ranking::{Rank, Ranking};
pub use trust::{is_readable, shown_rows};

use crate::catalog::{Catalog, Constraint, Rule};
use crate::pg::base::cache::Memo;
use crate::pg::base::settings::{self, Path};
use crate::pg::base::{session, text};
use crate::pg::schema::{lookup, relation};
use crate::pg::tree::inspect::View;
use crate::pg::{Error, Oid, Relation, RelationKind};
use crate::query::rule::{ConstraintForm, Shape};
use crate::query::{Source, constraints_on};

/// A use of a relation, by the query or by a constraint.
#[derive(Clone)]
pub struct Read {
    /// The relation.
    pub relation: Relation,
    /// Whether it is read without its children.
    pub only: bool,
    /// The columns that are read.
    pub columns: Vec<String>,
    /// The relations that hold its rows: itself, or its partitions and children.
    pub leaves: Vec<Oid>,
}

impl Read {
    /// A use of these columns of a relation.
    pub fn new(relation: Relation, only: bool, columns: Vec<String>) -> Self {
        Self { leaves: leaves(relation.oid, only), relation, only, columns }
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
    /// The constraint.
    pub constraint: Rc<Constraint>,
    /// What it says.
    pub form: ConstraintForm,
    /// What it reads of each alias.
    pub reads: Vec<Read>,
    /// The role that must evaluate its condition, if the caller must not.
    pub runner: Option<Oid>,
}

/// Constraints that are linked by shared rows. No conflict spans two clusters.
pub struct Cluster {
    /// Their positions in `Scope::constraints`.
    pub constraints: Vec<usize>,
    /// How the rows are ranked.
    pub ranking: Ranking,
    /// About what it costs to find all conflicts, in the planner's units.
    pub scan_cost: f64,
}

/// What a scope is for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Purpose {
    /// Answers in the call's snapshot. A constraint that a unique index enforces there is left out.
    Answers,
    /// Answers that must not depend on the snapshot.
    Rewriting,
    /// Answers, and then whole rows.
    Rows,
    /// Whole rows of the conflicts themselves, whatever the preferences.
    Survey,
}

/// The constraints that bear on a call, in clusters, and the tables whose rows they bind.
pub struct Scope {
    /// What others have made of it.
    pub memo: Memo,
    /// The extension's schema.
    pub schema: Oid,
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
        let catalog = Catalog::current();
        let direct = reads.iter().flat_map(|read| constraints_on(&catalog, read.relation.oid, read.only));
        Self::new(&catalog, linked(&catalog, direct.collect()), reads, purpose)
    }

    /// The scope of a survey of one list of constraints.
    pub fn of_constraints(constraints: Vec<Rc<Constraint>>) -> Self {
        Self::new(&Catalog::current(), vec![constraints], Vec::new(), Purpose::Survey)
    }

    fn new(
        catalog: &Catalog,
        clusters: Vec<Vec<Rc<Constraint>>>,
        mut reads: Vec<Read>,
        purpose: Purpose,
    ) -> Self {
        let mut scope = Self {
            memo: Memo::default(),
            schema: catalog.schema.unwrap_or(Oid::INVALID),
            constraints: Vec::new(),
            clusters: Vec::new(),
            copies: Copies::default(),
            families: Families::default(),
            enforced: Vec::new(),
            leaves: Vec::new(),
            leaf_numbers: HashMap::new(),
            reliance: Vec::new(),
            relations: Vec::new(),
        };
        for constraints in clusters {
            let bounds: Vec<BoundConstraint> =
                constraints.into_iter().map(|constraint| bind(constraint, &reads)).collect();
            let ranking =
                if purpose == Purpose::Survey { Ranking::None } else { Ranking::of(catalog, &bounds) };
            scope.add_cluster(bounds, ranking, purpose);
        }
        scope.families =
            Families::of(reads.iter().chain(scope.constraints.iter().flat_map(|bound| &bound.reads)));
        reads.retain(|read| scope.tracks(&read.leaves));
        let mut private = Vec::new();
        for bound in &scope.constraints {
            let whole = |read: &Read| Read { columns: readable_columns(&read.relation), ..read.clone() };
            reads.extend(
                bound.reads.iter().filter(|_| matches!(purpose, Purpose::Rows | Purpose::Survey)).map(whole),
            );
            if bound.runner.is_some() { &mut private } else { &mut reads }
                .extend(bound.reads.iter().cloned());
        }
        for rank in scope.clusters.iter().flat_map(|cluster| cluster.ranking.ranks()) {
            if rank.runner.is_some() { &mut private } else { &mut reads }.push(rank.read.clone());
        }
        if purpose != Purpose::Survey {
            refuse_mixed_visibility(&[&reads[..], &private].concat());
        }
        scope.relations.extend(reads.iter().chain(&private).map(|read| read.relation.oid));
        scope.copies = Copies::plan(reads, private, |leaf| scope.tracks(&[leaf]));
        scope
    }

    fn add_cluster(&mut self, bounds: Vec<BoundConstraint>, ranking: Ranking, purpose: Purpose) {
        let (first, mut scan_cost) = (self.constraints.len(), 0.0);
        for bound in bounds {
            if let Some(indexes) = enforcing_indexes(&bound).filter(|_| purpose == Purpose::Answers) {
                let reliable = are_reliable(&indexes);
                self.reliance.push((indexes, reliable));
                if reliable {
                    self.enforced.push(bound.constraint.name.clone());
                    continue;
                }
            }
            for &leaf in bound.reads.iter().flat_map(|read| &read.leaves) {
                scan_cost += 0.02 * relation::estimated_rows(leaf);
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
            self.clusters.push(Cluster { constraints, ranking, scan_cost });
        }
    }

    /// Takes the locks that a scope from an earlier call needs, and says whether it fits this snapshot.
    pub fn revive(&self) -> bool {
        self.relations.iter().copied().for_each(relation::lock);
        for read in self.constraints.iter().flat_map(|bound| &bound.reads) {
            trust::require_privileges(read, "A constraint");
        }
        self.reliance.iter().all(|(indexes, reliable)| are_reliable(indexes) == *reliable)
    }

    fn tracks(&self, leaves: &[Oid]) -> bool {
        leaves.iter().any(|leaf| self.leaf_numbers.contains_key(leaf))
    }

    /// Whether a relation's rows may differ between repairs.
    pub fn is_tracked(&self, oid: Oid, only: bool) -> bool {
        !self.leaves.is_empty() && self.tracks(&leaves(oid, only))
    }

    /// Where the caller's statements read a relation.
    pub fn source(&self, oid: Oid, only: bool) -> Source {
        let read = Read::new(Relation::open(oid), only, Vec::new());
        self.source_for(&read, None)
    }

    /// Where a statement that runs as `runner`, or else as the caller, makes a `read`.
    pub fn source_for(&self, read: &Read, runner: Option<Oid>) -> Source {
        let direct = || Source::direct(&read.relation, read.only, read.leaves == [read.relation.oid]);
        self.copies.source(read, runner.is_some()).unwrap_or_else(direct)
    }

    /// The extension's schema, as SQL.
    pub fn schema_sql(&self) -> String {
        text::identifier(&lookup::schema_name(self.schema))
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

    /// The table that holds a row.
    pub fn table_of(&self, place: Place) -> Oid {
        self.leaves[place.leaf()].0
    }

    /// The number of a row's cluster.
    #[inline]
    pub fn cluster_of(&self, place: Place) -> usize {
        self.leaves[place.leaf()].1
    }

    /// For each key or dependency whose groups no index can find, the statement that would make one.
    pub fn missing_indexes(&self) -> Vec<String> {
        let missing = |bound: &BoundConstraint| {
            let (Rule::Key(columns) | Rule::Dependency(columns, _)) = &bound.constraint.rule else {
                return None;
            };
            let relation = &bound.reads[0].relation;
            let serves = |index: &relation::Index| {
                index.columns[0].as_ref().is_some_and(|first| columns.contains(first))
            };
            let can_have = matches!(relation.kind, RelationKind::Stored | RelationKind::Partitioned)
                && !columns.is_empty();
            let list: Vec<String> = columns.iter().map(|column| text::identifier(column)).collect();
            (can_have && !relation.indexes().iter().any(serves))
                .then(|| format!("CREATE INDEX ON {} ({})", relation.sql, list.join(", ")))
        };
        let mut statements: Vec<String> = self.constraints.iter().filter_map(missing).collect();
        statements.sort_unstable();
        statements.dedup();
        statements
    }
}

/// The clusters that hold the `seeds`, each in the order of its constraints' names.
fn linked(catalog: &Catalog, seeds: Vec<Rc<Constraint>>) -> Vec<Vec<Rc<Constraint>>> {
    let (mut clusters, mut seen, mut visited) =
        (Vec::new(), hashbrown::HashSet::new(), hashbrown::HashSet::new());
    for seed in seeds {
        let (mut cluster, mut pending) = (Vec::new(), vec![seed]);
        while let Some(constraint) = pending.pop() {
            if seen.insert(Rc::as_ptr(&constraint)) {
                for &oid in constraint.relations.iter().filter(|&&oid| visited.insert(oid)) {
                    pending.extend(constraints_on(catalog, oid, false));
                }
                cluster.push(constraint);
            }
        }
        cluster.sort_by(|a, b| a.name.cmp(&b.name));
        clusters.extend((!cluster.is_empty()).then_some(cluster));
    }
    clusters
}

/// Checks that the caller may evaluate a constraint. `named` is what the caller's own query reads.
fn bind(constraint: Rc<Constraint>, named: &[Read]) -> BoundConstraint {
    let form = ConstraintForm::of(&constraint, !settings::forces(Path::Pairs));
    let columns = form.columns();
    let read = |(alias, relation): (usize, &Relation)| {
        let own = columns.iter().filter(|(of, _)| *of == alias).map(|(_, name)| name.clone());
        let read = Read::new(relation.clone(), false, own.collect());
        trust::require_privileges(&read, "A constraint");
        if let Some(view) = View::get(relation.oid) {
            view.refuse_double_constraints(relation);
            crate::query::checks::check(view.tree.root());
            if named.iter().all(|read| read.relation.oid != relation.oid) {
                trust::refuse_foreign_code(&view, relation);
            }
        }
        read
    };
    let reads = form.relations.iter().enumerate().map(read).collect();
    let runner =
        form.condition.as_ref().and_then(|condition| trust::runner(&condition.functions, &form.relations[0]));
    BoundConstraint { constraint, form, reads, runner }
}

/// The columns of a relation that the caller may read.
pub fn readable_columns(relation: &Relation) -> Vec<String> {
    relation
        .columns()
        .map(|column| column.name.clone())
        .filter(|name| relation.is_readable(Some(name)))
        .collect()
}

/// Repairs are those of the rows that the caller can see. A partition and its parent have policies of
/// their own, so through the two the caller may see different rows.
fn refuse_mixed_visibility(reads: &[Read]) {
    for filtered in reads
        .iter()
        .filter(|read| read.relation.row_security && read.relation.is_filtered_for(session::user()))
    {
        if let Some(other) = reads
            .iter()
            .find(|read| read.relation.oid != filtered.relation.oid && read.overlaps(&filtered.leaves))
        {
            let (filtered, other) = (&filtered.relation.name, &other.relation.name);
            Error::unsupported(format!(
                "\"{filtered}\" has row-level security and shares rows with \"{other}\""
            ))
            .detail("The query and the constraints would not see the same rows.")
            .hint("Register the constraints on the table that queries name.")
            .raise();
        }
    }
}

/// Each table of a key or dependency, with a unique index that leaves it no conflict.
fn enforcing_indexes(bound: &BoundConstraint) -> Option<Vec<(Oid, Oid)>> {
    let (Shape::Dependency(_), Rule::Key(left) | Rule::Dependency(left, _)) =
        (&bound.form.shape, &bound.constraint.rule)
    else {
        return None;
    };
    let Read { relation, leaves, .. } = &bound.reads[0];
    let enforcing = |table: &Relation| {
        let implies = |index: &relation::Index| {
            index.columns.iter().all(|column| column.as_ref().is_some_and(|name| left.contains(name)))
        };
        table
            .indexes()
            .into_iter()
            .find(|index| index.unique && implies(index))
            .map(|index| (table.oid, index.oid))
    };
    match relation.kind {
        RelationKind::Stored if leaves.len() == 1 => Some(vec![enforcing(relation)?]),
        RelationKind::Partitioned => {
            let family = relation::descendants(relation.oid);
            family.into_iter().map(|member| enforcing(&Relation::open(member))).collect()
        }
        _ => None,
    }
}

fn are_reliable(indexes: &[(Oid, Oid)]) -> bool {
    indexes.iter().all(|&(table, index)| relation::is_unique_in_snapshot(table, index))
}
