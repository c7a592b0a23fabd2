//! Looking at the conflicts themselves: `cqa_summary` and `cqa_conflicts`.

use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

use crate::catalog::{Catalog, Constraint, Rule};
use crate::conflicts::ConflictDetector;
use crate::pg::base::watch::{self, Budget};
use crate::pg::datum::rows::Rows;
use crate::pg::run::trust::Trust;
use crate::pg::schema::relation;
use crate::pg::{Code, Error, Oid, OwnedValue, Relation, RelationKind, RowBuffer, Sql, Type};
use crate::query::constraints_on;
use crate::repair::{Conflict, RowId};
use crate::scope::{BoundConstraint, Scope, bearing_on, is_readable, readable_columns, shown_rows};
use crate::settings;

/// About what an edge takes when it is held. A denial's group is listed only if its edges would fit in
/// memory, so that a result which grows with the square of the table cannot fill the disk.
const EDGE_BYTES: usize = 64;

/// The number of pairs of rows in different classes.
fn edges_between(classes: &[u32]) -> i64 {
    let mut earlier: HashMap<u32, i64> = HashMap::new();
    let others = |(before, &class): (i64, &u32)| {
        watch::check();
        before + 1 - *earlier.entry(class).and_modify(|count| *count += 1).or_insert(1)
    };
    (0..).zip(classes).map(others).sum()
}

/// The classes of a group that stands for a denial's edges, one for each two rows of different classes.
pub(super) fn edge_classes<'a>(scope: &Scope, conflict: &Conflict<'a>) -> Option<&'a [u32]> {
    let rule = &scope.constraints[conflict.constraint.0 as usize].constraint.rule;
    conflict.classes.filter(|_| matches!(rule, Rule::Denial(_)))
}

pub(super) fn denial_edges(rows: &[RowId], classes: &[u32], mut visit: impl FnMut([RowId; 2])) {
    let mut members: Vec<(u32, RowId)> = classes.iter().copied().zip(rows.iter().copied()).collect();
    members.sort_unstable();
    for &(class, row) in &members {
        watch::check();
        let others = &members[members.partition_point(|&(other, _)| other <= class)..];
        others.iter().for_each(|&(_, other)| visit([row, other]));
    }
}

/// Refuses a view whose conflicts are those of its tables.
pub(super) fn refuse_view_over_constraints(relation: &Relation) {
    let has_its_own = || !constraints_on(&Catalog::current(), relation.oid, false).is_empty();
    if relation.kind == RelationKind::View && crate::query::is_constrained(relation.oid) && !has_its_own() {
        Error::argument(format!("view \"{}\" has no constraints of its own", relation.name))
            .hint("Name one of its tables.")
            .raise();
    }
}

/// Opens a table or view of which the caller may read something.
pub(super) fn open_readable(oid: Oid) -> Relation {
    let relation = Relation::open(oid);
    if relation.kind == RelationKind::Other {
        Error::new(Code::ERRCODE_WRONG_OBJECT_TYPE, format!("\"{}\" is not a table or view", relation.name))
            .raise();
    }
    if readable_columns(&relation).is_empty() && !relation.is_readable(None) {
        Error::denied(format!("permission denied for table {}", relation.name)).raise();
    }
    relation
}

/// PostgreSQL checks a constraint on all rows, so a summary of some of them must not pass for a promise.
fn warn_of_hidden_rows(scope: &Scope) {
    let mut seen = HashSet::new();
    for read in scope.constraints.iter().flat_map(|bound| &bound.reads) {
        let relation = &read.relation;
        if relation.row_security && relation.is_filtered_for(read.role()) && seen.insert(relation.oid) {
            Error::new(Code::ERRCODE_WARNING, format!("row-level security may hide rows of \"{}\"", relation.name))
                .detail("Only the rows that you see are counted. A unique index or a constraint covers the others too.")
                .hint("Ask as a role with BYPASSRLS, or as the owner after ALTER TABLE ... NO FORCE ROW LEVEL SECURITY.")
                .warning();
        }
    }
}

/// All conflicts of some constraints.
pub struct Survey {
    pub(super) detector: ConflictDetector,
    /// The tables whose rows a conflict must have one of, to count.
    focus: Option<HashSet<Oid>>,
    _budget: Budget,
}

/// One constraint's line of `cqa_summary`.
pub struct Summary<'a> {
    pub name: &'a str,
    /// Its violated groups, or for a denial, its edges.
    pub conflicts: i64,
    pub rows_in_conflict: i64,
    /// The rows of its relations.
    pub total_rows: i64,
}

impl Survey {
    /// Finds the conflicts in which a relation has rows, or else those of all constraints for which
    /// the caller may read what they need.
    pub fn of(relation: Option<Oid>) -> Self {
        Self::reaching(relation, |_, own| own)
    }

    /// The same, and the conflicts in the tables that the relation's foreign keys lead to.
    pub fn with_parents(relation: Option<Oid>) -> Self {
        Self::reaching(relation, |catalog, own| {
            let has_parents = own.iter().any(|constraint| matches!(constraint.rule, Rule::ForeignKey(..)));
            if has_parents { bearing_on(catalog, own) } else { own }
        })
    }

    fn reaching(
        relation: Option<Oid>,
        reach: impl FnOnce(&Catalog, Vec<Rc<Constraint>>) -> Vec<Rc<Constraint>>,
    ) -> Self {
        let (budget, catalog) = (settings::budget(), Catalog::current());
        let Some(oid) = relation else {
            let (open, closed): (Vec<_>, Vec<_>) =
                catalog.constraints.iter().cloned().partition(|constraint| is_readable(constraint));
            if !closed.is_empty() {
                Error::new(
                    Code::ERRCODE_SUCCESSFUL_COMPLETION,
                    "constraints on tables or columns that you cannot read are left out",
                )
                .notice();
            }
            return Self::new(open, None, budget);
        };
        let relation = open_readable(oid);
        let constraints = reach(&catalog, constraints_on(&catalog, oid, false));
        refuse_view_over_constraints(&relation);
        Self::new(constraints, Some(relation), budget)
    }

    fn new(constraints: Vec<Rc<Constraint>>, named: Option<Relation>, budget: Budget) -> Self {
        let focus = named.as_ref().map(|named| relation::descendants(named.oid).into_iter().collect());
        let mut detector = ConflictDetector::new(Rc::new(Scope::of_survey(constraints, named)));
        detector.scan_all();
        Self { detector, focus, _budget: budget }
    }

    pub(super) fn bound(&self, conflict: &Conflict) -> &BoundConstraint {
        &self.detector.scope.constraints[conflict.constraint.0 as usize]
    }

    pub(super) fn is_in_focus(&self, rows: &[RowId]) -> bool {
        let table = |&row: &RowId| self.detector.scope.table_of(self.detector.place_of(row));
        self.focus.as_ref().is_none_or(|focus| rows.iter().any(|row| focus.contains(&table(row))))
    }

    /// The groups and edges, by constraint, and then by where their first rows are stored.
    pub(super) fn conflicts(&self) -> Vec<Conflict<'_>> {
        self.conflicts_where(|rows| self.is_in_focus(rows))
    }

    /// Those whose rows are `wanted`, in the same order.
    pub(super) fn conflicts_where(&self, wanted: impl Fn(&[RowId]) -> bool) -> Vec<Conflict<'_>> {
        let all = self.detector.conflicts().into_iter().flat_map(|conflicts| conflicts.iter());
        let mut conflicts: Vec<Conflict> = all.filter(|conflict| wanted(conflict.rows)).collect();
        conflicts.sort_by_cached_key(|conflict| {
            watch::check();
            (conflict.constraint.0, conflict.rows.iter().map(|&row| self.detector.place_of(row)).min())
        });
        conflicts
    }

    /// A line for each constraint.
    pub fn summary(&self) -> Vec<Summary<'_>> {
        let (scope, _trust) = (&self.detector.scope, Trust::Tables.enter());
        warn_of_hidden_rows(scope);
        let mut sizes: HashMap<Oid, i64> = HashMap::new();
        let mut lines: Vec<Summary> = Vec::new();
        for bound in &scope.constraints {
            let mut relations = HashSet::new();
            let distinct = bound.reads.iter().filter(|read| relations.insert(read.relation.oid));
            let size = |read: &crate::scope::Read| {
                *sizes.entry(read.relation.oid).or_insert_with(|| {
                    let mut count = 0;
                    let sql =
                        Sql::new(format!("SELECT count(*) FROM {} t", scope.source_for(read, None).from));
                    sql.scan(&[], &self.detector.stores, |row| count = row[0].int8().unwrap_or(0));
                    count
                })
            };
            lines.push(Summary {
                name: &bound.constraint.name,
                conflicts: 0,
                rows_in_conflict: 0,
                total_rows: distinct.map(size).sum(),
            });
        }
        let mut counted_for = vec![u32::MAX; self.detector.rows()];
        for conflict in self.conflicts() {
            watch::check();
            let line = &mut lines[conflict.constraint.0 as usize];
            line.conflicts += edge_classes(&self.detector.scope, &conflict).map_or(1, edges_between);
            let is_new = |row: &&RowId| {
                std::mem::replace(&mut counted_for[row.index()], conflict.constraint.0)
                    != conflict.constraint.0
            };
            line.rows_in_conflict += conflict.rows.iter().filter(is_new).count() as i64;
        }
        lines
    }

    /// Hands over each row of each conflict: the constraint's name, the conflict's number, the row's
    /// relation, and the row as `jsonb`.
    pub fn list(&self, mut emit: impl FnMut(&str, i64, Oid, OwnedValue)) {
        let conflicts = self.conflicts();
        let edges: i64 = conflicts
            .iter()
            .filter_map(|conflict| edge_classes(&self.detector.scope, conflict))
            .map(edges_between)
            .sum();
        watch::reserve((edges as usize).saturating_mul(EDGE_BYTES));
        let mut shown =
            ShownRows::of(&self.detector, conflicts.iter().flat_map(|conflict| conflict.rows).copied());
        let mut number = 0;
        let mut emit_conflict = |name: &str, members: &[RowId]| {
            number += 1;
            shown.show(members, |relation, row| emit(name, number, relation, row));
        };
        for conflict in conflicts {
            let name = &self.bound(&conflict).constraint.name;
            match edge_classes(&self.detector.scope, &conflict) {
                None => emit_conflict(name, conflict.rows),
                Some(classes) => denial_edges(conflict.rows, classes, |edge| {
                    if self.is_in_focus(&edge) {
                        emit_conflict(name, &edge);
                    }
                }),
            }
        }
    }
}

/// Rows that are in conflicts, as the caller may see them.
pub(super) struct ShownRows<'a> {
    detector: &'a ConflictDetector,
    json: Rows,
    /// By row, its relation and its position in `json`.
    positions: Vec<(Oid, u32)>,
    buffer: RowBuffer,
}

impl<'a> ShownRows<'a> {
    pub fn of(detector: &'a ConflictDetector, rows: impl Iterator<Item = RowId>) -> Self {
        let mut is_wanted = vec![false; detector.rows()];
        rows.for_each(|row| is_wanted[row.index()] = true);
        let (mut json, mut positions) = (Rows::new(&[Type::JSONB]), vec![(Oid::INVALID, 0); detector.rows()]);
        detector.visit_rows(
            |row| is_wanted[row.index()],
            |read, columns| (read.relation.oid, shown_rows(&read.relation, columns)),
            |(relation, shown), id, row| {
                positions[id.index()] = (*relation, json.push(&[shown.convert(row)]))
            },
        );
        Self { detector, json, positions, buffer: RowBuffer::default() }
    }

    /// Hands over some of them in the order in which they are stored, each as its relation and its `jsonb`.
    pub fn show(&mut self, rows: &[RowId], mut emit: impl FnMut(Oid, OwnedValue)) {
        let mut rows = rows.to_vec();
        rows.sort_unstable_by_key(|&row| self.detector.place_of(row));
        for (relation, position) in rows.into_iter().map(|row| self.positions[row.index()]) {
            watch::check();
            emit(relation, self.json.get(position, &mut self.buffer)[0].clone());
        }
    }
}
