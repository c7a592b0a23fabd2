//! What the constraints on one table come to, for a rewriting: the rows that some repair keeps, in blocks.

use crate::pg::base::text;
use crate::pg::schema::relation;
use crate::pg::{Column, Relation, RelationKind, Type};
use crate::query::Source;
use crate::query::algebra::{Obstacle, Table};
use crate::query::rewriting::{Blocks, Constrained, equal};
use crate::query::rule::{RuleTerm, Typed};
use crate::query::shape::{Dependency, ForeignKey, Shape};
use crate::scope::{BoundConstraint, Read, Scope};

/// The most foreign keys that a rewriting follows from one table.
const MAX_PARENTS: usize = 32;

fn sql(term: &RuleTerm) -> String {
    term.render(|(_, name)| Source::column("t", name))
}

fn refusal(what: &'static str, read: &Read) -> Obstacle {
    Obstacle::Constraints(what, read.relation.name.clone())
}

/// The rows of a table, under the alias `t`, that are in some repair.
struct Kept<'a> {
    joins: String,
    conditions: Vec<String>,
    /// The keys and dependencies, which decide among these rows.
    dependencies: Vec<(&'a BoundConstraint, &'a Dependency)>,
}

impl<'a> Kept<'a> {
    /// `followed` counts the foreign keys, and so ends a cycle of them.
    fn of(scope: &'a Scope, read: &Read, followed: &mut usize) -> Result<Self, Obstacle> {
        let mut kept = Self { joins: String::new(), conditions: Vec::new(), dependencies: Vec::new() };
        for cluster in &scope.clusters {
            for bound in cluster.constraints.iter().map(|&number| &scope.constraints[number]) {
                let own = &bound.reads[..bound.constraint.bound_relations().len()];
                if !own.iter().any(|own| own.overlaps(&read.leaves)) {
                    continue;
                }
                if !cluster.rankings.is_empty() {
                    return Err(refusal("the preference of", read));
                }
                let condition = bound.form.condition.as_ref().filter(|_| own.len() == 1);
                match (&bound.form.shape, condition) {
                    (Shape::Dependency(dependency), _) => kept.add_dependency(bound, dependency, read),
                    (Shape::ForeignKey(key), _) => kept.add_parents(scope, bound, key, followed)?,
                    (_, Some(broken)) => kept.conditions.push(format!("({}) IS NOT TRUE", sql(&broken.term))),
                    (_, None) => return Err(refusal("a denial constraint on", read)),
                }
                if own[0].relation.oid != read.relation.oid || own[0].leaves != read.leaves {
                    return Err(refusal("a constraint on other rows than those of", read));
                }
                if bound.runner.is_some() {
                    return Err(refusal("a condition that only its owner may evaluate on", read));
                }
            }
        }
        Ok(kept)
    }

    fn add_dependency(&mut self, bound: &'a BoundConstraint, dependency: &'a Dependency, read: &Read) {
        if dependency.primary {
            let known = not_null(read);
            let is_open = |term: &&RuleTerm| term.columns().any(|(_, name)| !known.contains(name));
            let open = dependency.left.iter().map(|(term, _)| term).filter(is_open);
            self.conditions.extend(open.map(|term| format!("{} IS NOT NULL", sql(term))));
        }
        self.dependencies.push((bound, dependency));
    }

    /// Keeps the children of the values that every repair has. A join, unlike `EXISTS` under `OR`, is never quadratic.
    fn add_parents(
        &mut self,
        scope: &Scope,
        bound: &BoundConstraint,
        key: &ForeignKey,
        followed: &mut usize,
    ) -> Result<(), Obstacle> {
        let obstacle = || Obstacle::Constraints("the foreign key", bound.constraint.name.clone());
        *followed += 1;
        let read = &bound.reads[1];
        let alias = format!("p{followed}");
        if *followed > MAX_PARENTS || key.pairs.iter().any(|pair| pair.ty.equality().is_none()) {
            return Err(obstacle());
        }
        let parents = Kept::of(scope, read, followed).map_err(|_| obstacle())?;
        if !parents.dependencies.iter().all(|(other, _)| other.keeps_a_parent_for(bound)) {
            return Err(obstacle());
        }
        let mut list = vec!["true AS found".to_owned()];
        let mut tests = Vec::new();
        let mut own = Vec::new();
        for (number, pair) in key.pairs.iter().enumerate() {
            list.push(format!("{}{} AS k{number}", sql(&pair.compared(1)), pair.ty.collation_suffix()));
            let child = format!("({}{})", sql(&pair.compared(0)), pair.ty.collation_suffix());
            tests.push(equal((&child, pair.ty), (&format!("{alias}.k{number}"), pair.ty)));
            own.push(sql(&pair.columns[0].0));
        }
        let values = parents.select(&format!("DISTINCT {}", list.join(", ")), read);
        self.joins += &format!(" LEFT JOIN {values} {alias} ON {}", tests.join(" AND "));
        let nulls = if key.match_full { own.len() } else { 1 };
        self.conditions.push(format!("({alias}.found OR num_nulls({}) >= {nulls})", own.join(", ")));
        Ok(())
    }

    fn select(&self, list: &str, read: &Read) -> String {
        let from = Source::direct(&read.relation, read.only, read.reader, false).from;
        let conditions =
            if self.conditions.is_empty() { "true".into() } else { self.conditions.join(" AND ") };
        format!("(SELECT {list} FROM {from} t{} WHERE {conditions})", self.joins)
    }
}

fn not_null(read: &Read) -> Vec<String> {
    let mut names: Vec<String> = read.relation.columns().map(|column| column.name.clone()).collect();
    for leaf in read.leaves.iter().copied().map(Relation::open) {
        names.retain(|name| leaf.kind == RelationKind::Stored && leaf.not_null.contains(name));
    }
    names
}

/// The columns that a subquery adds to its table, so that a dependency of any form is one between columns.
struct Added<'a> {
    relation: &'a Relation,
    /// What a row must meet to take part. No term is evaluated on other rows.
    guard: String,
    list: Vec<String>,
}

impl Added<'_> {
    fn add(&mut self, value: &str, ty: Type) -> Column {
        let mut name = format!("part{}", self.list.len() + 1);
        while self.relation.column(&name).is_some() {
            name.push('_');
        }
        let guard = &self.guard;
        let value = if guard.is_empty() {
            format!("({value})")
        } else {
            format!("CASE WHEN {guard} THEN {value} END")
        };
        self.list.push(format!("{value}{} AS {name}", ty.collation_suffix()));
        Column { name, ty }
    }

    fn column(&mut self, (term, ty): &Typed) -> Column {
        let plain = term.as_column().and_then(|(_, name)| self.relation.column(name));
        plain.filter(|column| column.ty == *ty).cloned().unwrap_or_else(|| self.add(&sql(term), *ty))
    }
}

/// The one key or dependency of a table, and the columns that it needs. Several with the same left side make one.
fn blocks(read: &Read, all: &[&Dependency]) -> Result<(Blocks, Vec<String>), Obstacle> {
    let first = all[0];
    let has = |one: &Dependency, at: usize, other: &Dependency| {
        let same = other.left.iter().position(|term| *term == one.left[at]);
        same.is_some_and(|same| one.nulls_agree.contains(&at) == other.nulls_agree.contains(&same))
    };
    let covers = |one: &Dependency, other: &Dependency| (0..one.left.len()).all(|at| has(one, at, other));
    let is_alike = |&other: &&Dependency| {
        covers(first, other) && covers(other, first) && first.filters == other.filters && !other.ignore_nulls
    };
    if all.len() > 1 && !all.iter().all(is_alike) {
        return Err(refusal("more than one key or dependency on", read));
    }
    let right: Option<Vec<&Vec<Typed>>> = all.iter().map(|dependency| dependency.right.as_ref()).collect();
    let right: Option<Vec<&Typed>> = right.map(|lists| lists.into_iter().flatten().collect());
    let mut guards: Vec<String> = first.predicate.iter().map(|filter| format!("({})", sql(filter))).collect();
    match right.as_deref() {
        Some([(only, _)]) if first.ignore_nulls => guards.push(format!("{} IS NOT NULL", sql(only))),
        _ if first.ignore_nulls => return Err(refusal("ignore_nulls over several columns of", read)),
        _ => {}
    }
    // `AND` goes on after a NULL, where an index's predicate does not.
    guards.iter_mut().rev().skip(1).for_each(|guard| *guard = format!("({guard}) IS TRUE"));
    let mut added = Added { relation: &read.relation, guard: guards.join(" AND "), list: Vec::new() };
    let mut left = Vec::from_iter((!guards.is_empty()).then(|| added.add("true", Type::BOOL)));
    for (at, typed @ (term, ty)) in first.left.iter().enumerate() {
        // Arrays are equal where their NULLs are.
        left.push(match (first.nulls_agree.contains(&at), ty.array()) {
            (false, _) => added.column(typed),
            (true, Some(array)) => added.add(&format!("ARRAY[{}]", sql(term)), array),
            (true, None) => return Err(refusal("NULLs that are not distinct in an array column of", read)),
        });
    }
    let right = right.map(|terms| terms.into_iter().map(|typed| added.column(typed)).collect());
    let is_remote = read.leaves.iter().any(|&leaf| relation::kind(leaf) == RelationKind::Foreign);
    Ok((Blocks { left, right, not_null: not_null(read), is_remote }, added.list))
}

/// Describes a table whose rows may differ between repairs.
pub(super) fn constrained(scope: &Scope, table: &Table) -> Result<Constrained, Obstacle> {
    let read = Read { reader: table.reader, ..Read::new(Relation::open(table.oid), table.only, Vec::new()) };
    let kept = Kept::of(scope, &read, &mut 0)?;
    let dependencies: Vec<&Dependency> =
        kept.dependencies.iter().map(|&(_, dependency)| dependency).collect();
    let (blocks, added) =
        (!dependencies.is_empty()).then(|| blocks(&read, &dependencies)).transpose()?.unzip();
    let mut list = added.unwrap_or_default();
    if list.is_empty() && kept.conditions.is_empty() {
        return Ok(Constrained { subquery: None, blocks });
    }
    let compared = blocks.iter().flat_map(|blocks| blocks.left.iter().chain(blocks.right.iter().flatten()));
    let own = compared.map(|column| &column.name).filter(|name| read.relation.column(name).is_some());
    let names: std::collections::BTreeSet<&String> =
        table.columns.iter().map(|(_, name)| name).chain(own).collect();
    list.extend(names.into_iter().map(|name| format!("t.{}", text::identifier(name))));
    Ok(Constrained { subquery: Some(kept.select(&list.join(", "), &read)), blocks })
}
