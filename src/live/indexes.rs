//! The indexes that a constraint's searches need.

use std::rc::Rc;

use super::forms::Form;
use super::search::Search;
use super::watched::Watched;
use crate::catalog::Constraint;
use crate::pg::base::{session, text};
use crate::pg::heap::definitions::dependent_indexes;
use crate::pg::heap::index_sql::{Method, expression_sql, free_index_name, most_bytes};
use crate::pg::heap::path::{AccessPath, KeyTest, Lookup};
use crate::pg::run::command;
use crate::pg::schema::names;
use crate::pg::{self, Code, Error, Oid, Relation, RelationKind};

/// The most columns that an index can have.
const MOST_COLUMNS: usize = 32;

/// How much of a B-tree's entry, which holds 2,704 bytes, may go to columns that only make it faster.
const MOST_FURTHER_BYTES: usize = 1100;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Enforcing,
    Tracking,
}

/// An index that some of the tables of one relation lack.
#[derive(Clone, PartialEq)]
pub struct Missing {
    relation: Oid,
    tables: Vec<Oid>,
    definition: Definition,
}

#[derive(Clone, PartialEq)]
struct Definition {
    method: Method,
    /// The columns that find the rows.
    columns: Vec<String>,
    /// Those that then pass over the rows which agree with the written one.
    further: Vec<String>,
    filter: Option<String>,
}

impl Definition {
    fn sql(&self) -> String {
        let columns: Vec<&str> =
            self.columns.iter().chain(&self.further).take(MOST_COLUMNS).map(String::as_str).collect();
        let method = match self.method {
            Method::Btree => String::new(),
            other => format!("USING {} ", other.name().to_string_lossy()),
        };
        let filter = self.filter.as_ref().map_or(String::new(), |filter| format!(" WHERE {filter}"));
        format!("{method}({}){filter}", columns.join(", "))
    }
}

/// An index for a lookup, and the tests of which an existing one must answer all, or else one, to do as well.
struct Wish {
    definition: Definition,
    all_of: Vec<usize>,
    any_of: Vec<usize>,
}

impl Wish {
    /// Equalities narrow a search the most, then overlaps, and then orders.
    fn of(lookup: &Lookup) -> Option<Self> {
        let elements = |method, pick: &dyn Fn(&KeyTest) -> bool| -> Vec<(usize, String)> {
            let tests = lookup.tests.iter().enumerate().filter(|(_, test)| pick(test));
            tests.filter_map(|(at, test)| Some((at, test.element(lookup.relation, method)?))).collect()
        };
        let is_overlap =
            |test: &KeyTest| !test.is_equality() && test.element(lookup.relation, Method::Btree).is_none();
        let equalities = elements(Method::Btree, &|test| test.is_equality());
        let overlaps = elements(Method::Gist, &is_overlap);
        let numbers = |elements: &[(usize, String)]| Vec::from_iter(elements.iter().map(|element| element.0));
        let wish = |method, chosen: Vec<(usize, String)>, all_of, any_of| {
            let mut columns: Vec<String> = Vec::new();
            for (_, column) in chosen {
                columns.extend((!columns.contains(&column)).then_some(column));
            }
            let definition = Definition { method, columns, further: Vec::new(), filter: filter(lookup) };
            Self { definition, all_of, any_of }
        };
        if !overlaps.is_empty() {
            // A GiST index takes the equalities of most types only with the module btree_gist.
            let in_gist = elements(Method::Gist, &|test| test.is_equality());
            let (all_of, any_of) = (numbers(&equalities), numbers(&overlaps));
            return Some(match in_gist.len() < equalities.len() {
                true => wish(Method::Btree, equalities, all_of, any_of),
                false => wish(Method::Gist, [in_gist, overlaps].concat(), all_of, any_of),
            });
        }
        let further: Option<Vec<String>> =
            lookup.differences.iter().map(|test| test.element(lookup.relation, Method::Btree)).collect();
        let (further, orders) =
            (further.unwrap_or_default(), elements(Method::Btree, &|test| !test.is_equality()));
        if !equalities.is_empty() {
            let mut wish = wish(Method::Btree, equalities.clone(), numbers(&equalities), Vec::new());
            // The index must not refuse a valid row for their sake.
            let bytes: Option<usize> = lookup.differences.iter().map(|test| most_bytes(test.indexed)).sum();
            if bytes.is_some_and(|bytes| bytes <= MOST_FURTHER_BYTES) {
                wish.definition.further = further;
            }
            return Some(wish);
        }
        let single = |method| {
            elements(method, &|test| method != Method::Hash || !test.nulls_agree)
                .into_iter()
                .take(1)
                .collect()
        };
        let choices = [
            (Method::Hash, single(Method::Hash)),
            (Method::Btree, orders),
            (Method::Spgist, single(Method::Spgist)),
        ];
        if let Some((method, chosen)) = choices.into_iter().find(|(_, chosen)| !chosen.is_empty()) {
            return Some(wish(method, chosen, Vec::new(), (0..lookup.tests.len()).collect()));
        }
        // A dependency without a left side has only its differences, and a check only its condition.
        let columns = match further.is_empty() {
            true => filter(lookup).map(|_| vec![(0, "(true)".to_owned())])?,
            false => further.into_iter().enumerate().collect(),
        };
        Some(wish(Method::Btree, columns, Vec::new(), Vec::new()))
    }

    fn is_met_by(&self, path: &AccessPath) -> bool {
        let uses = |&test: &usize| path.uses(test);
        match self.all_of.is_empty() && self.any_of.is_empty() {
            true => path.is_partial() || path.has_differences(),
            false => {
                path.is_unique()
                    || self.any_of.iter().any(uses)
                    || (!self.all_of.is_empty() && self.all_of.iter().all(uses))
            }
        }
    }
}

/// The index is partial, as an expression in it may fail on the other rows.
fn filter(lookup: &Lookup) -> Option<String> {
    let print =
        |&node| format!("({})", session::with_fixed_syntax(&[], || expression_sql(node, lookup.relation)));
    (!lookup.filters.is_empty()).then(|| lookup.filters.iter().map(print).collect::<Vec<_>>().join(" AND "))
}

fn searches(watched: &Watched, purpose: Purpose) -> Vec<&Search> {
    let own: Vec<&Search> = match &watched.form {
        Form::References(references) => vec![&references.parents, &references.children, &references.siblings],
        Form::Check(violators) if purpose == Purpose::Tracking => vec![violators],
        _ => Vec::new(),
    };
    watched.denials.iter().flat_map(|denial| &denial.searches).chain(own).collect()
}

/// What the searches lack. One index may serve several of them.
pub fn missing(watched: &Watched, purpose: Purpose) -> Vec<Missing> {
    let (tables, mut all) = (&watched.tables, Vec::new());
    for search in searches(watched, purpose) {
        let analysed = search.pattern.analyse(tables);
        for step in analysed.plan(&search.given).1 {
            let Some(wish) = Wish::of(&step.lookup) else { continue };
            let lacks_it = |table: &&Relation| {
                table.simplify_expressions();
                !wish.is_met_by(&watched.evaluate(|| AccessPath::choose(table, &step.lookup)))
            };
            let leaves = tables.leaves.iter().filter(|leaf| leaf.aliases.has(search.pattern.rows[step.row]));
            let lacking: Vec<Oid> =
                leaves.map(|leaf| &leaf.relation).filter(lacks_it).map(|table| table.oid).collect();
            if !lacking.is_empty() {
                all.push(Missing {
                    relation: step.lookup.relation.oid,
                    tables: lacking,
                    definition: wish.definition,
                });
            }
        }
    }
    all
}

/// Builds as much of each missing index as `select` leaves.
pub fn build_missing(
    constraint: &Rc<Constraint>,
    mut watched: Watched,
    purpose: Purpose,
    select: impl Fn(Missing) -> Option<Missing>,
) {
    let mut built = Vec::new();
    while let Some(next) =
        missing(&watched, purpose).into_iter().filter_map(&select).find(|next| !built.contains(next))
    {
        next.build(&watched);
        built.push(next);
        watched = Watched::new(constraint).unwrap_or_else(|error| error.raise());
    }
}

/// Fills the indexes again that a changed function or type may have outdated.
pub fn rebuild(watched: &Watched) {
    let indexes = watched.tables.leaves.iter().flat_map(|leaf| dependent_indexes(leaf.relation.oid));
    for name in indexes.filter_map(names::qualified) {
        command::execute(&format!("REINDEX INDEX {name}"));
        let message = format!("rebuilt index {name} for constraint \"{}\"", watched.constraint.name);
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message).notice();
    }
}

/// Whether some search has nothing that an index could answer, and so reads a whole table.
pub fn has_unindexable_search(watched: &Watched) -> bool {
    searches(watched, Purpose::Enforcing).into_iter().any(|search| {
        let analysed = search.pattern.analyse(&watched.tables);
        analysed.plan(&search.given).1.iter().any(|step| Wish::of(&step.lookup).is_none())
    })
}

impl Missing {
    /// A partitioned table cannot be indexed concurrently, so this is for the first table with rows that lacks it.
    pub fn concurrent_statement(&self, watched: &Watched) -> String {
        statement(watched, self.tables[0], &self.definition, "INDEX CONCURRENTLY").1
    }

    /// The same for those of its tables that pass `test`, if there are any.
    pub fn only(mut self, test: impl Fn(Oid) -> bool) -> Option<Self> {
        self.tables.retain(|&table| test(table));
        self.relation = *self.tables.first()?;
        Some(self)
    }

    /// A partitioned table passes the index on to later partitions, and adopts the like indexes of the present ones.
    fn build(&self, watched: &Watched) {
        let is_partitioned = Relation::open(self.relation).kind == RelationKind::Partitioned;
        for &table in if is_partitioned { std::slice::from_ref(&self.relation) } else { &self.tables } {
            let create = |definition: &Definition| {
                let (name, sql) = statement(watched, table, definition, "INDEX");
                command::execute(&sql);
                let message =
                    format!("built index \"{name}\" for constraint \"{}\"", watched.constraint.name);
                Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message)
                    .detail(format!("Its statement is: {sql}"))
                    .notice();
            };
            // Beside a long left side, even short values on the right may be too much for an index.
            if self.definition.further.is_empty() || pg::attempt(|| create(&self.definition)).is_none() {
                create(&Definition { further: Vec::new(), ..self.definition.clone() });
            }
        }
    }
}

/// The index's name, and its statement.
fn statement(watched: &Watched, table: Oid, definition: &Definition, kind: &str) -> (String, String) {
    let is_indexed = |name: &&String| definition.columns.iter().any(|column| column.contains(name.as_str()));
    let words: Vec<String> = watched.tables.names.iter().filter(is_indexed).cloned().collect();
    let name = free_index_name(table, &words, "cqa_idx", &watched.constraint.name);
    let sql = format!(
        "CREATE {kind} {} ON {} {}",
        text::identifier(&name),
        Relation::open(table).sql,
        definition.sql()
    );
    (name, sql)
}
