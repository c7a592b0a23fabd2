//! What the user's indexes mean for a constraint: those that enforce it, and those that would help.

use super::{BoundConstraint, Read, Scope};
use crate::catalog::{IndexText, Rule};
use crate::pg::base::text;
use crate::pg::datum::store::Stores;
use crate::pg::run::snapshot;
use crate::pg::schema::{lookup, other_role, relation};
use crate::pg::tree::generated::relation_sql;
use crate::pg::tree::node::Node;
use crate::pg::{Code, Error, Oid, Relation, RelationKind, Sql};
use crate::query::Source;
use crate::query::shape::{Dependency, Shape};

impl Scope {
    /// The statements that would make the indexes that its constraints lack.
    pub fn missing_indexes(&self) -> Vec<String> {
        let mut statements: Vec<String> =
            self.constraints.iter().filter_map(BoundConstraint::missing_index).collect();
        statements.sort_unstable();
        statements.dedup();
        statements
    }
}

/// Each table of a key or dependency, with a unique index that leaves it no conflict.
pub(super) fn enforcing_indexes(bound: &BoundConstraint) -> Option<Vec<(Oid, Oid)>> {
    let Shape::Dependency(dependency @ Dependency { primary: false, .. }) = &bound.form.shape else {
        return None;
    };
    let Read { relation, leaves, .. } = &bound.reads[0];
    let family = match relation.kind {
        RelationKind::Stored if leaves.len() == 1 => vec![relation.oid],
        RelationKind::Partitioned => relation::descendants(relation.oid),
        _ => return None,
    };
    if !relation.has_unique_index() {
        return None;
    }
    let terms = dependency.left.iter().map(|(term, _)| term).chain(&dependency.predicate);
    let list = Vec::from_iter(terms.map(|term| term.render(|(_, name)| Source::column("t", name))));
    let text = format!("SELECT {} FROM {} t", list.join(", "), relation_sql(relation.oid, None));
    let tree = Sql::new(text).analyse(Stores::NONE);
    let nodes: Vec<Node> = tree.root().targets().into_iter().map(|target| target.node).collect();
    let (left, predicate) = nodes.split_at(dependency.left.len());
    let lookup = dependency.lookup(relation, left, predicate)?;
    let enforcing = |table: Oid| {
        let table = Relation::open(table);
        table.simplify_expressions();
        // Comparing expressions simplifies them, which may call their functions.
        let index = match bound.runner {
            Some(role) => other_role::as_role(role, || lookup.unique_index(&table)),
            None => lookup.unique_index(&table),
        };
        Some((table.oid, index?))
    };
    family.into_iter().map(enforcing).collect()
}

pub(super) fn are_reliable(indexes: &[(Oid, Oid)]) -> bool {
    indexes.iter().all(|&(table, index)| snapshot::is_unique_in_snapshot(table, index))
}

impl BoundConstraint {
    /// For a key, dependency or foreign key whose rows no index can find, the statement that would make one.
    pub fn missing_index(&self) -> Option<String> {
        let relation = &self.reads.last()?.relation;
        if !matches!(relation.kind, RelationKind::Stored | RelationKind::Partitioned) {
            return None;
        }
        let (list, filter) = match &self.constraint.rule {
            Rule::Key(columns) | Rule::Dependency(columns, _) | Rule::ForeignKey(_, columns) => {
                let serves = |index: &relation::Index| {
                    index.columns[0].as_ref().is_some_and(|first| columns.contains(first))
                };
                let is_missing = !columns.is_empty() && !relation.indexes().iter().any(serves);
                is_missing.then(|| {
                    (Vec::from_iter(columns.iter().map(|name| text::identifier(name))), String::new())
                })?
            }
            Rule::UniqueIndex(condition) => {
                let IndexText { elements, filter, .. } = condition.unindexed()?;
                (elements.into_iter().map(|(value, _)| format!("({value})")).collect(), filter)
            }
            Rule::Denial(_) => return None,
        };
        Some(format!("CREATE INDEX ON {} ({}){filter}", relation.sql, list.join(", ")))
    }

    /// For a constraint that has been found violated: warns if a unique index claims that it cannot be.
    pub fn warn_of_corrupt_index(&self) {
        let Some(indexes) = enforcing_indexes(self).filter(|indexes| are_reliable(indexes)) else { return };
        let Some(index) = lookup::relation_class(indexes[0].1) else { return };
        let message = format!(
            "unique index \"{}\" has duplicates under it, and needs cqa.trust_indexes to be off",
            index.name
        );
        Error::new(Code::ERRCODE_INDEX_CORRUPTED, message)
            .detail(format!("Rows of \"{}\" violate \"{}\".", self.reads[0].relation.name, self.constraint.name))
            .hint("The index is corrupt. Keep that setting off until the duplicates are gone and it is rebuilt.")
            .warning();
    }
}
