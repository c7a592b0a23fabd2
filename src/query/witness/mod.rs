//! From the algebra to the statement that lists its *witnesses*.
//!
//! A witness is a row that the query returns in some repairs, with the condition under which it does.
//! In any repair, the witnesses whose conditions hold are exactly the query's rows, copies included.
//! A condition is a conjunction of *factors*: stored rows that must be kept, and lineage that the
//! statement builds as it runs by calling the `_cqa_*` functions, which pass formulas as `bigint`s.

mod condition;
mod set;

use std::collections::{BTreeSet, HashMap};

use super::algebra::{Algebra, ColId, Cond, Expr, Mark, Obstacle, Rel, Table};
use super::{Address, Source};
use crate::pg::base::watch;
use crate::query::obstacle::Excess;

/// The longest statement that we write. Nested outer joins repeat their inputs.
const MAX_LENGTH: usize = 4 << 20;

/// The longest expression that is written out wherever its column is used.
const MAX_INLINED: usize = 2000;

/// A part of a witness's condition. `T` is SQL text, or a position in a result. NULL counts as true.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Factor<T = String> {
    /// This row is kept.
    Row(Address<T>),
    /// This formula holds.
    Formula(T),
}

impl Factor {
    fn map<U>(&self, mut convert: impl FnMut(&String) -> U) -> Factor<U> {
        match self {
            Self::Row(address) => Factor::Row(address.map(convert)),
            Self::Formula(sql) => Factor::Formula(convert(sql)),
        }
    }
}

/// How a correlated subquery is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Once, into a hash table, where that can be done.
    Hashed,
    /// The same, but where more than equalities tie it to the outer rows, those with a clean match are set
    /// aside first. That is better when each has many matches.
    Screened,
    /// For each outer row, which is better when there are few and an index serves them.
    Correlated,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Witnesses {
    /// Its `WITH` clause, or nothing.
    pub with: String,
    /// The rest of its text. The asked-for columns come first.
    pub select: String,
    /// Where each row has its factors.
    pub factors: Vec<Factor<usize>>,
}

/// Writes the statement for `columns` of `rel`, which is part of `algebra`.
pub fn witnesses(
    algebra: &Algebra,
    (rel, columns): (&Rel, &[ColId]),
    style: Style,
    source: &dyn Fn(&Table) -> Source,
) -> Result<Witnesses, Obstacle> {
    let inspected = rel.inspected();
    let mut writer = Writer {
        algebra,
        style,
        source,
        inspected,
        sql: HashMap::new(),
        aliases: Box::new(algebra.aliases()),
        written: 0,
        hoisted: Vec::new(),
        repeated: 0,
    };
    let block = writer.block(rel)?;
    let mut list: Vec<String> = columns.iter().map(|column| writer.sql[column].clone()).collect();
    let mut place = |sql: &String| {
        list.push(sql.clone());
        list.len() - 1
    };
    let factors = block.factors.iter().map(|factor| factor.map(&mut place)).collect();
    let with = if writer.hoisted.is_empty() {
        String::new()
    } else {
        format!("WITH {} ", writer.hoisted.join(", "))
    };
    Ok(Witnesses { with, select: block.select(&list), factors })
}

/// `FROM` and `WHERE`, with the factors of each row that they give.
#[derive(Clone, Default)]
struct Block {
    from: Vec<String>,
    conditions: Vec<String>,
    factors: Vec<Factor>,
    /// Whether the planner must not merge it into the query around it.
    is_barrier: bool,
}

impl Block {
    fn of(item: String, factors: Vec<Factor>) -> Self {
        Self { from: vec![item], factors, ..Self::default() }
    }

    fn append(&mut self, other: Self) {
        self.from.extend(other.from);
        self.conditions.extend(other.conditions);
        self.factors.extend(other.factors);
    }

    fn length(&self) -> usize {
        self.from.iter().chain(&self.conditions).map(String::len).sum()
    }

    fn select(&self, list: &[String]) -> String {
        format!("SELECT {}{}", list.join(", "), self.clauses())
    }

    fn select_distinct(&self, list: &[String]) -> String {
        format!("SELECT DISTINCT {}{}", list.join(", "), self.clauses())
    }

    /// All that follows the select list.
    fn clauses(&self) -> String {
        let clause = |keyword: &str, parts: &[String], separator| match parts {
            [] => String::new(),
            _ => format!(" {keyword} {}", parts.join(separator)),
        };
        format!(
            "{}{}{}",
            clause("FROM", &self.from, ", "),
            clause("WHERE", &self.conditions, " AND "),
            if self.is_barrier { " OFFSET 0" } else { "" }
        )
    }
}

/// `(query) alias(c1, …)`, and the SQL for those columns.
fn named(query: &str, alias: &str, width: usize) -> (String, Vec<String>) {
    let names: Vec<String> = (1..=width).map(|number| format!("c{number}")).collect();
    let list = if names.is_empty() { String::new() } else { format!("({})", names.join(", ")) };
    (format!("LATERAL ({query}) {alias}{list}"), names.iter().map(|name| format!("{alias}.{name}")).collect())
}

struct Writer<'a> {
    algebra: &'a Algebra,
    style: Style,
    source: &'a dyn Fn(&Table) -> Source,
    inspected: BTreeSet<ColId>,
    /// Each column's SQL in the block that was written last for it.
    sql: HashMap<ColId, String>,
    aliases: Box<dyn Iterator<Item = String> + 'a>,
    written: usize,
    /// The statement's `WITH` queries.
    hoisted: Vec<String>,
    /// The number of subqueries so far that run for each outer row.
    repeated: usize,
}

impl Writer<'_> {
    fn alias(&mut self) -> String {
        self.aliases.next().expect("aliases never run out")
    }

    /// `query` as a `FROM` item, and the SQL for its first columns.
    fn item(&mut self, query: &str, width: usize) -> (String, Vec<String>) {
        named(query, &self.alias(), width)
    }

    /// The value of a query that has one row and uses no outer column. Written in place, it would run
    /// once too, but the planner would charge it to each row of a lateral join.
    fn hoist(&mut self, query: &str) -> String {
        let name = self.alias();
        self.hoisted.push(format!("{name}(c1) AS MATERIALIZED ({query})"));
        format!("(SELECT c1 FROM {name})")
    }

    fn render(&self, expr: &Expr) -> String {
        expr.render(|column| self.sql[column].clone())
    }

    fn call(&self, function: &str, arguments: &str) -> String {
        format!("_cqa_{function}({arguments})")
    }

    /// `_cqa_and` or `_cqa_or` of any number of formulas; a function takes at most 100 arguments.
    fn combine(&self, function: &str, mut formulas: Vec<String>) -> String {
        while formulas.len() > 1 {
            formulas = formulas.chunks(100).map(|chunk| self.call(function, &chunk.join(", "))).collect();
        }
        formulas.pop().unwrap_or_else(|| format!("{}::bigint", u8::from(function == "and")))
    }

    /// The block's factors as one formula, which is never NULL.
    fn formula(&self, block: &Block) -> String {
        let formula = |factor: &Factor| match factor {
            Factor::Row(address) => self.call("row", &address.arguments()),
            Factor::Formula(sql) => format!("COALESCE({sql}, 1)"),
        };
        self.combine("and", block.factors.iter().map(formula).collect())
    }

    fn block(&mut self, rel: &Rel) -> Result<Block, Obstacle> {
        watch::check_depth();
        let block = match rel {
            Rel::Table(table) => {
                let source = (self.source)(table);
                let alias = self.alias();
                self.sql.extend(table.columns.iter().map(|(id, name)| (*id, Source::column(&alias, name))));
                let factors = table.tracked.then(|| Factor::Row(source.address_of(&alias)));
                Block::of(format!("{} {alias}", source.from), factors.into_iter().collect())
            }
            Rel::Opaque(query, columns) => {
                let (item, names) = self.item(&self.render(query), columns.len());
                self.sql.extend(columns.iter().copied().zip(names));
                Block::of(item, Vec::new())
            }
            Rel::Product(inputs) => {
                let mut product = Block::default();
                for input in inputs {
                    product.append(self.block(input)?);
                }
                product
            }
            Rel::LeftJoin(inputs, cond) => self.left_join(rel, inputs, cond)?,
            Rel::FullJoin(inputs, cond) => self.full_join(inputs, cond)?,
            Rel::Filter(input, cond) => {
                let mut block = self.block(input)?;
                self.filter(&mut block, input, cond.conjuncts())?;
                block
            }
            Rel::Project(input, columns) => self.project(rel, input, columns)?,
            Rel::Mark(input, mark) => self.mark(input, mark)?,
            Rel::Distinct(input, columns) => self.distinct(input, columns)?,
            Rel::Barrier(input, columns) => {
                let block = self.block(input)?;
                self.enclose(Block { is_barrier: true, ..block }, columns)
            }
            Rel::Set(set) => self.set(set)?,
        };
        self.written += 1;
        if block.length() + self.hoisted.iter().map(String::len).sum::<usize>() > MAX_LENGTH
            || self.written > MAX_LENGTH / 64
        {
            return Err(Obstacle::TooLarge(Excess::NestedSubqueries));
        }
        Ok(block)
    }

    fn project(&mut self, whole: &Rel, input: &Rel, columns: &[(ColId, Expr)]) -> Result<Block, Obstacle> {
        let block = self.block(input)?;
        for (column, expr) in columns {
            let sql = self.render(expr);
            self.sql.insert(*column, if expr.as_column().is_some() { sql } else { format!("({sql})") });
        }
        let is_long = columns.iter().any(|(column, _)| self.sql[column].len() > MAX_INLINED);
        // An explicit collation is only an implicit one to the query above.
        Ok(if is_long || columns.iter().any(|(_, expr)| expr.has_collation()) {
            self.enclose(block, &whole.visible())
        } else {
            block
        })
    }

    /// The same rows as a single `FROM` item.
    fn enclose(&mut self, block: Block, columns: &[ColId]) -> Block {
        let alias = self.alias();
        let mut list: Vec<String> = Vec::new();
        let mut export = |sql: &String| {
            let known = list.iter().position(|other| other == sql).unwrap_or_else(|| {
                list.push(sql.clone());
                list.len() - 1
            });
            format!("{alias}.c{}", known + 1)
        };
        let exported: Vec<_> = columns.iter().map(|column| (*column, export(&self.sql[column]))).collect();
        self.sql.extend(exported);
        let factors = block.factors.iter().map(|factor| factor.map(&mut export)).collect();
        Block::of(named(&block.select(&list), &alias, list.len()).0, factors)
    }

    /// Splits each row into one for each of the exclusive `formulas` that can hold, and one for when
    /// none does. Returns the SQL for the row's case, counted from zero, and for that case's formula.
    fn cases(&mut self, block: &mut Block, formulas: &[String]) -> (String, String) {
        let (item, names) = self.item(&format!("SELECT {}", self.call("cases", &formulas.join(", "))), 1);
        block.from.push(item);
        (format!("({} & 3)", names[0]), format!("({} >> 2)", names[0]))
    }

    fn mark(&mut self, input: &Rel, mark: &Mark) -> Result<Block, Obstacle> {
        let mut block = self.block(input)?;
        let conds = [&mark.yes].into_iter().chain(&mark.no);
        let formulas = conds.map(|cond| self.lineage(cond, &block, input)).collect::<Result<Vec<_>, _>>()?;
        let (case, formula) = self.cases(&mut block, &formulas);
        block.factors.push(Factor::Formula(formula));
        self.sql.insert(mark.column, format!("(CASE {case} WHEN 0 THEN true WHEN 1 THEN false END)"));
        Ok(block)
    }

    /// A left row whose partners may all be dropped is split in two: one copy meets the partners,
    /// and the other is padded, on the condition that none of them is there.
    fn left_join(&mut self, whole: &Rel, [left, right]: &[Rel; 2], cond: &Cond) -> Result<Block, Obstacle> {
        let mut block = self.block(left)?;
        let (plain, tracked): (Vec<Cond>, Vec<Cond>) =
            cond.conjuncts().iter().cloned().partition(|c| c.as_expr().is_some());
        let mut on = vec!["true".to_owned()];
        if right.is_tracked() || !tracked.is_empty() {
            let matched = self.exists(&right.clone().filter(cond.clone()), &block, left)?;
            let (case, formula) = self.cases(&mut block, &[matched]);
            block.factors.push(Factor::Formula(format!("(CASE WHEN {case} = 1 THEN {formula} END)")));
            on.push(format!("{case} = 0"));
        }
        let partners = self.block(&right.clone().filter(Cond::and(tracked)))?;
        let partners = self.enclose(partners, &right.visible());
        on.extend(plain.iter().filter_map(Cond::as_expr).map(|expr| self.render(&expr)));
        if block.from.is_empty() {
            block.from.push(self.item("SELECT", 0).0);
        }
        block.from = vec![format!(
            "({} LEFT JOIN {} ON {})",
            block.from.join(" CROSS JOIN "),
            partners.from[0],
            on.join(" AND ")
        )];
        block.factors.extend(partners.factors);
        // ON cannot see the items before the join, as a lateral subquery can.
        Ok(if whole.free().is_empty() { block } else { self.enclose(block, &whole.visible()) })
    }
}
