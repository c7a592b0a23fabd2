//! First-order rewritings: plain SQL that returns a conjunctive query's certain answers.

mod attacks;
mod conjunction;
mod join;
mod single;

use conjunction::Conjunction;

use super::algebra::{Algebra, Obstacle, Select, Table};
use crate::pg::{Column, Type};

/// The one key or dependency that binds a table. Rows that agree on `left` form a *block*, except that
/// a row with a NULL there is a block of its own. A repair keeps one *class* of each block.
#[derive(Clone)]
pub struct Blocks {
    /// The columns on which the rows of a block agree.
    pub left: Vec<Column>,
    /// Those on which the rows of a class agree. `None` for a key: each row is a class.
    pub right: Option<Vec<Column>>,
    /// The table's columns that are known never to be NULL.
    pub not_null: Vec<String>,
    /// Whether some of the rows are on other servers.
    pub is_remote: bool,
}

/// What the constraints on a table come to.
#[derive(Default)]
pub struct Constrained {
    /// What to read in its place, if it has rows that no repair keeps, or lacks columns that `blocks` names.
    pub subquery: Option<String>,
    /// `None` if every repair keeps the same rows.
    pub blocks: Option<Blocks>,
}

/// The SQL for a query's answers. Each statement returns the columns `c1`, `c2`, …, and may repeat a row.
pub struct Rewriting {
    /// Statements for the certain answers, of which any one will do.
    pub certain: Vec<String>,
    /// The statement for the possible answers. It also has the columns that only `ORDER BY` uses.
    pub possible: String,
    /// Whether it reads a single table, by Theorem 2.
    pub is_single: bool,
    /// Whether it reads a table through a `Constrained::subquery`.
    pub has_subqueries: bool,
}

/// Rewrites `select`, whose first `visible` columns make the answer. `blocks` describes a tracked table.
pub fn rewriting(
    algebra: &Algebra,
    (select, visible): (&Select, usize),
    blocks: &dyn Fn(&Table) -> Result<Constrained, Obstacle>,
) -> Result<Rewriting, Obstacle> {
    let mut query = Conjunction::of(algebra, select, blocks)?;
    let possible = query.possible();
    query.outputs.truncate(visible);
    query.outputs.iter().try_for_each(|(_, ty)| require_order(*ty))?;
    let (certain, is_single) = match &query.atoms[..] {
        _ if query.atoms.iter().all(|atom| atom.blocks.is_none()) => (vec![query.possible()], false),
        [atom] => (atom.blocks.iter().flat_map(|blocks| single::certain(&query, blocks)).collect(), true),
        _ => (vec![join::certain(&query)?], false),
    };
    Ok(Rewriting { certain, possible, is_single, has_subqueries: query.has_subqueries })
}

/// A rewriting groups and sorts by its outputs, its keys and what it joins on.
fn require_order(ty: Type) -> Result<(), Obstacle> {
    let has_collation = ty.collation != crate::pg::Oid::INVALID || !ty.is_collatable();
    match ty.ordering().is_some() && has_collation && ty.kind() != crate::pg::Kind::Record {
        true => Ok(()),
        false => Err(Obstacle::new(format!("a value of type {} that cannot be sorted", ty.name()))),
    }
}

/// One `SELECT`, which prints with a line for each clause.
#[derive(Default)]
struct Clauses {
    distinct: bool,
    list: Vec<String>,
    from: Vec<String>,
    conditions: Vec<String>,
    groups: Option<Vec<String>>,
    having: Vec<String>,
}

impl std::fmt::Display for Clauses {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let list = if self.list.is_empty() { "true".to_owned() } else { self.list.join(", ") };
        write!(out, "SELECT {}{list}", if self.distinct { "DISTINCT " } else { "" })?;
        let everything = ["()".to_owned()];
        let groups = self.groups.as_deref().map(|keys| if keys.is_empty() { &everything[..] } else { keys });
        for (keyword, parts, separator) in [
            ("FROM", &self.from[..], ", "),
            ("WHERE", &self.conditions, " AND "),
            ("GROUP BY", groups.unwrap_or_default(), ", "),
            ("HAVING", &self.having, " AND "),
        ] {
            if !parts.is_empty() {
                write!(out, "\n{keyword} {}", parts.join(separator))?;
            }
        }
        Ok(())
    }
}

/// `a AS stem1, b AS stem2, …`.
fn named(stem: &str, list: impl IntoIterator<Item = String>) -> Vec<String> {
    (1..).zip(list).map(|(number, sql)| format!("{sql} AS {stem}{number}")).collect()
}

/// `stem1, stem2, …`.
fn numbered(stem: &str, count: usize) -> Vec<String> {
    (1..=count).map(|number| format!("{stem}{number}")).collect()
}

/// A value of type `ty` as one of the type under its domains, for which operators can be found.
fn as_base(sql: &str, ty: Type) -> String {
    match ty.base() {
        base if base == ty.oid => sql.to_owned(),
        base => Type::of(base).cast_sql(sql),
    }
}

/// Compares two values whose types have the same equality.
pub fn equal((left, left_type): (&str, Type), (right, right_type): (&str, Type)) -> String {
    let mut right = as_base(right, right_type);
    if left_type.collation != right_type.collation {
        right += &left_type.collation_suffix();
    }
    if left_type.is_integer() && left_type.base() != right_type.base() {
        // Each pair of widths has an operator, which an index on either side serves.
        return format!("({} OPERATOR(pg_catalog.=) {right})", as_base(left, left_type));
    }
    let equality = Type::of(left_type.base()).equal_sql(&as_base(left, left_type), &right);
    equality.expect("a type that sorts has an equality")
}

impl Blocks {
    /// The left side's columns under an alias.
    fn key(&self, alias: &str) -> Vec<String> {
        self.left.iter().map(|column| super::Source::column(alias, &column.name)).collect()
    }

    /// Those of them that may be NULL.
    fn nullable_key(&self, alias: &str) -> Vec<String> {
        let nullable = self.left.iter().filter(|column| !self.not_null.contains(&column.name));
        nullable.map(|column| super::Source::column(alias, &column.name)).collect()
    }

    /// The conditions that the row under `alias` is in the block with this `key`.
    fn is_in(&self, alias: &str, key: &[String]) -> Vec<String> {
        let pairs = self.key(alias).into_iter().zip(key).zip(&self.left);
        pairs.map(|((own, other), column)| equal((&own, column.ty), (other, column.ty))).collect()
    }
}
