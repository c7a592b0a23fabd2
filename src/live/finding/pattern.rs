//! Conditions on a few rows, and the order in which to look for rows that meet them.

use super::tables::{Aliases, Tables};
use crate::pg::datum::store::Stores;
use crate::pg::heap::formula::Formula;
use crate::pg::heap::index_sql::{commutator, negator};
use crate::pg::heap::path::{KeyTest, Lookup};
use crate::pg::schema::relation::attribute_name;
use crate::pg::tree::generated::relation_sql;
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::{Oid, Sql, Tree};
use crate::query::Source;
use crate::query::rule::{RuleTerm, Typed};

/// A condition on the rows `t0`, `t1`, …
#[derive(Clone, Default)]
pub struct Pattern {
    /// For each row, the constraint's alias whose tables it comes from.
    pub rows: Vec<usize>,
    pub conjuncts: Vec<Conjunct>,
    /// Whether no stored row may stand for two of them.
    pub is_distinct: bool,
}

/// A part of a pattern, as generated SQL. The terms that it was made of must live as long as it does.
#[derive(Clone)]
pub enum Conjunct {
    Condition(String),
    /// The two values are equal, or both NULL.
    Same(Equality),
    /// One of these pairs is not the same.
    Differs(Vec<Equality>),
    /// One of these pairs has two values that are not equal.
    Unequal(Vec<Equality>),
}

/// A term of one row compared with that of the other.
#[derive(Clone)]
pub struct Equality {
    pub sql: String,
    both_null: String,
}

/// SQL for a term whose aliases are the rows from `first` on.
pub fn render(term: &RuleTerm, first: usize) -> String {
    term.render(|(alias, name)| Source::column(&format!("t{}", first + alias), name))
}

/// Unlike `IS NULL`, this does not look inside a value that is a row.
pub fn is_null(sql: &str) -> String {
    format!("({sql}) IS NOT DISTINCT FROM NULL")
}

impl Equality {
    /// Of `t0` and `t1`.
    pub fn of((term, ty): &Typed) -> Self {
        let [one, other] = [0, 1].map(|row| render(term, row));
        Self {
            sql: ty.equal_sql(&one, &other).expect("a constraint's column has an equality"),
            both_null: format!("{} AND {}", is_null(&one), is_null(&other)),
        }
    }

    fn is_same(&self) -> String {
        format!("coalesce({}, {})", self.sql, self.both_null)
    }
}

impl Conjunct {
    /// Its condition, and then its equalities.
    fn columns(&self) -> Vec<String> {
        let any = |pairs: &[Equality], test: fn(&Equality) -> String| {
            pairs.iter().map(|pair| format!("NOT {}", test(pair))).collect::<Vec<_>>().join(" OR ")
        };
        let (condition, pairs) = match self {
            Self::Condition(sql) => (sql.clone(), &[][..]),
            Self::Same(pair) => (pair.is_same(), std::slice::from_ref(pair)),
            Self::Differs(pairs) => (any(pairs, Equality::is_same), &pairs[..]),
            Self::Unequal(pairs) => (any(pairs, |pair| pair.sql.clone()), &pairs[..]),
        };
        [condition].into_iter().chain(pairs.iter().map(|pair| pair.sql.clone())).collect()
    }
}

/// A pattern as the server has analysed it. Range table entry `n + 1` is the row `tn`.
pub struct Analysed<'t> {
    pattern: &'t Pattern,
    tables: &'t Tables,
    tree: Tree,
}

/// A conjunct that has no `AND` at its top, with what an index can make of it. Each test is there both ways round.
pub struct Part<'a> {
    pub node: Node<'a>,
    pub rows: Aliases,
    pub tests: Vec<KeyTest<'a>>,
    /// It is true only if one of these equalities fails.
    differences: Vec<KeyTest<'a>>,
}

/// Looking for one more row, given those before it.
pub struct Step<'a> {
    pub row: usize,
    pub lookup: Lookup<'a>,
    /// The conditions that can be tested once it is found.
    pub conditions: Vec<Node<'a>>,
}

/// The rows that an expression reads.
pub fn rows_of(node: Node) -> Aliases {
    let mut rows = Aliases::default();
    node.contains(|part, _| {
        if let NodeKind::Column(_, entry, _) = part.kind() {
            rows = rows.with(entry - 1);
        }
        false
    });
    rows
}

fn both_ways(
    operator: Oid,
    [left, right]: [Node<'_>; 2],
    collation: Oid,
    nulls_agree: bool,
) -> Vec<KeyTest<'_>> {
    let test = |operator, indexed, given| KeyTest { indexed, operator, collation, given, nulls_agree };
    let swapped = commutator(operator).map(|operator| test(operator, right, left));
    [test(operator, left, right)].into_iter().chain(swapped).collect()
}

/// The tests of an analysed `Equality`.
fn equality_tests(node: Node<'_>) -> Vec<KeyTest<'_>> {
    match node.kind() {
        NodeKind::Operator(operator, operands, collation) => both_ways(operator, operands, collation, true),
        _ => Vec::new(),
    }
}

impl<'a> Part<'a> {
    fn plain(node: Node<'a>) -> Self {
        Self { node, rows: rows_of(node), tests: Vec::new(), differences: Vec::new() }
    }

    /// A part of the user's own condition.
    fn recognised(node: Node<'a>) -> Self {
        let equalities = |operator, operands, collation| {
            let tests = both_ways(operator, operands, collation, true);
            tests.into_iter().filter(KeyTest::is_equality).collect()
        };
        let mut part = Self::plain(node);
        match node.kind() {
            NodeKind::Operator(operator, operands, collation) => {
                part.tests = both_ways(operator, operands, collation, false);
                part.differences =
                    negator(operator).map_or_else(Vec::new, |equal| equalities(equal, operands, collation));
            }
            NodeKind::Distinct(equal, operands, collation) => {
                part.differences = equalities(equal, operands, collation)
            }
            NodeKind::Not(inner) => {
                if let NodeKind::Distinct(equal, operands, collation) = inner.kind() {
                    part.tests = equalities(equal, operands, collation);
                }
            }
            _ => {}
        }
        part
    }
}

/// Expressions over `t0`, a row of the first alias.
pub fn formulas(tables: &Tables, list: &[String]) -> Vec<Formula> {
    let relation = tables.relations[0].oid;
    let sql = Sql::new(format!("SELECT {} FROM {} t0", list.join(", "), relation_sql(relation, None)));
    let locate = |_, attribute| (0, tables.place(&attribute_name(relation, attribute)));
    let tree = sql.analyse(Stores::NONE);
    tree.root().targets().into_iter().map(|target| Formula::new(target.node, locate)).collect()
}

impl Pattern {
    pub fn analyse<'t>(&'t self, tables: &'t Tables) -> Analysed<'t> {
        let list: Vec<String> = self.conjuncts.iter().flat_map(Conjunct::columns).collect();
        let item = |(row, &alias): (usize, &usize)| {
            format!("{} t{row}", relation_sql(tables.relations[alias].oid, None))
        };
        let from: Vec<String> = self.rows.iter().enumerate().map(item).collect();
        let sql = Sql::new(format!("SELECT {} FROM {}", list.join(", "), from.join(", ")));
        Analysed { pattern: self, tables, tree: sql.analyse(Stores::NONE) }
    }
}

impl Analysed<'_> {
    /// Those on one row come first, as an index's `WHERE` guards its expressions. Otherwise they are as written.
    pub fn parts(&self) -> Vec<Part<'_>> {
        let mut columns = self.tree.root().targets().into_iter().map(|target| target.node);
        let mut next = || columns.next().expect("each conjunct has its columns");
        let mut parts = Vec::new();
        for conjunct in &self.pattern.conjuncts {
            let node = next();
            match conjunct {
                Conjunct::Condition(_) => parts.extend(node.conjuncts().into_iter().map(Part::recognised)),
                Conjunct::Same(_) => parts.push(Part { tests: equality_tests(next()), ..Part::plain(node) }),
                Conjunct::Differs(pairs) | Conjunct::Unequal(pairs) => {
                    let each: Vec<Vec<KeyTest>> = pairs.iter().map(|_| equality_tests(next())).collect();
                    let are_all_known = each.iter().all(|tests| tests.len() == 2);
                    let differences = if are_all_known { each.concat() } else { Vec::new() };
                    parts.push(Part { differences, ..Part::plain(node) });
                }
            }
        }
        parts.sort_by_key(|part| part.rows.count() > 1);
        parts
    }

    /// The conditions on the `given` rows alone, and the steps to all others. Each goes to the row that the most
    /// equalities tie to those before it.
    pub fn plan(&self, given: &[usize]) -> (Vec<Node<'_>>, Vec<Step<'_>>) {
        let parts = self.parts();
        let mut known = given.iter().fold(Aliases::default(), |known, &row| known.with(row));
        let first = parts.iter().filter(|part| part.rows.is_within(known)).map(|part| part.node).collect();
        let mut steps = Vec::new();
        loop {
            let unknown = (0..self.pattern.rows.len()).rev().filter(|&row| !known.has(row));
            let merit = |step: &Step| {
                (step.lookup.tests.iter().filter(|test| test.is_equality()).count(), step.lookup.tests.len())
            };
            let Some(step) = unknown.map(|row| self.step(&parts, known, row)).max_by_key(merit) else {
                return (first, steps);
            };
            known = known.with(step.row);
            steps.push(step);
        }
    }

    fn step<'a>(&'a self, parts: &[Part<'a>], known: Aliases, row: usize) -> Step<'a> {
        let is_ready = |part: &&Part| part.rows.has(row) && part.rows.is_within(known.with(row));
        let (filters, links): (Vec<&Part>, Vec<&Part>) =
            parts.iter().filter(is_ready).partition(|part| part.rows == Aliases::only(row));
        let usable = |tests: &[KeyTest<'a>]| -> Vec<KeyTest<'a>> {
            let fits = |test: &KeyTest| {
                rows_of(test.indexed) == Aliases::only(row) && rows_of(test.given).is_within(known)
            };
            tests.iter().copied().filter(fits).collect()
        };
        let differences = |part: &&Part<'a>| {
            let found = usable(&part.differences);
            (!found.is_empty() && 2 * found.len() == part.differences.len()).then_some(found)
        };
        let lookup = Lookup {
            relation: &self.tables.relations[self.pattern.rows[row]],
            tests: links.iter().flat_map(|part| usable(&part.tests)).collect(),
            differences: links.iter().find_map(differences).unwrap_or_default(),
            filters: filters.iter().map(|part| part.node).collect(),
        };
        Step { row, lookup, conditions: filters.iter().chain(&links).map(|part| part.node).collect() }
    }
}
