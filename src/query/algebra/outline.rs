//! The algebra as a tree for people: a line for each operator, above its inputs and indented less than they are.

use hashbrown::HashMap;

use super::groups::{Aggregate, GroupCondition, Grouping, Output};
use super::{Algebra, Body, ColId, Cond, Expr, Rel, Select};
use crate::pg::base::{text, watch};
use crate::pg::datum::store::Stores;
use crate::pg::schema::lookup::Function;
use crate::pg::tree::node::SetOperator;
use crate::pg::{Relation, Sql, Type};
use crate::query::Source;

/// The lines of a tree.
#[derive(Default)]
pub struct Lines {
    lines: Vec<String>,
    depth: usize,
}

impl Lines {
    /// Adds a line, under which the next ones stand until `close`.
    pub fn open(&mut self, line: String) {
        watch::check_depth();
        let words: Vec<&str> = line.lines().map(str::trim).collect();
        self.lines.push("  ".repeat(self.depth) + &words.join(" "));
        self.depth += 1;
    }

    pub fn close(&mut self) {
        self.depth -= 1;
    }

    pub fn finish(self) -> Vec<String> {
        self.lines
    }
}

/// The tree of a query with these `parameters`.
pub fn of(algebra: &Algebra, parameters: &[Type]) -> Vec<String> {
    let mut outline = Outline { algebra, parameters, names: HashMap::new(), lines: Lines::default() };
    match &algebra.body {
        Body::Rows(select) => {
            outline.name_columns(&select.rel);
            outline.select(select);
        }
        Body::Groups(grouping) => {
            outline.name_columns(&grouping.input);
            outline.grouping(grouping);
        }
    }
    outline.lines.finish()
}

/// `UNION ALL` and its kin, as a line of a tree has them.
pub fn set_operation(operator: SetOperator, all: bool) -> String {
    let name = match operator {
        SetOperator::Union => "Union",
        SetOperator::Intersect => "Intersect",
        SetOperator::Except => "Except",
    };
    format!("{name}{}", if all { " all" } else { "" })
}

struct Outline<'a> {
    algebra: &'a Algebra,
    parameters: &'a [Type],
    /// Those of the tables' columns.
    names: HashMap<ColId, String>,
    lines: Lines,
}

impl Outline<'_> {
    fn name_columns(&mut self, rel: &Rel) {
        let mut uses: HashMap<&str, usize> = HashMap::new();
        for (column, name) in rel.tables().into_iter().flat_map(|table| &table.columns) {
            let count = uses.entry(name).or_default();
            *count += 1;
            self.names.insert(*column, if *count == 1 { name.clone() } else { format!("{name}_{count}") });
        }
    }

    fn name(&self, column: ColId) -> String {
        self.names.get(&column).cloned().unwrap_or_else(|| format!("c{}", column.0))
    }

    fn list(&self, columns: impl IntoIterator<Item = ColId>) -> String {
        Vec::from_iter(columns.into_iter().map(|column| text::identifier(&self.name(column)))).join(", ")
    }

    /// The server prints it, as the select list over a row of NULLs that have its columns' names.
    fn expression(&self, expr: &Expr) -> String {
        if let Some(&column) = expr.as_column() {
            return self.list([column]);
        }
        let columns: std::collections::BTreeSet<ColId> = expr.columns().copied().collect();
        let mut names: HashMap<ColId, String> = HashMap::new();
        let mut nulls = Vec::new();
        for column in columns {
            // Names that are the same once the server has cut them would be ambiguous.
            let name = Some(self.name(column))
                .filter(|name| name.len() < 60 && !names.values().any(|it| it == name));
            let name = name.unwrap_or_else(|| format!("column {}", column.0));
            nulls.push(format!("{} AS {}", self.algebra.type_of(column).null_sql(), text::identifier(&name)));
            names.insert(column, name);
        }
        let value = expr.render(|column| Source::column("t", &names[column]));
        let text = format!("SELECT {value} FROM (SELECT {}) t", nulls.join(", "));
        let sql = Sql { parameters: self.parameters.to_vec(), ..Sql::new(text) };
        sql.analyse(Stores::NONE).targets_sql().concat()
    }

    fn node(&mut self, line: String, inputs: impl FnOnce(&mut Self)) {
        self.lines.open(line);
        inputs(self);
        self.lines.close();
    }

    fn select(&mut self, select: &Select) {
        self.node(format!("Return {}", self.list(select.columns.clone())), |this| this.rel(&select.rel));
    }

    fn grouping(&mut self, grouping: &Grouping) {
        let output = |output: &Output| match output {
            Output::Key(expr) => self.expression(expr),
            Output::Measure(measure) => self.expression(&measure.expr),
            Output::Test([yes, _]) => self.group_condition(yes),
        };
        let outputs = Vec::from_iter(grouping.outputs.iter().map(output)).join(", ");
        let having = match &grouping.having {
            GroupCondition::All(parts) if parts.is_empty() => String::new(),
            condition => format!(" having {}", self.group_condition(condition)),
        };
        let aggregates =
            Vec::from_iter(grouping.aggregates.iter().map(|call| self.aggregate(call))).join(", ");
        let group = format!("Group by ({}): {aggregates}", self.list(grouping.keys.clone()));
        self.node(
            format!("Return {}{outputs}{having}", if grouping.distinct { "distinct " } else { "" }),
            |this| {
                this.node(group, |this| this.rel(&grouping.input));
            },
        );
    }

    fn aggregate(&self, call: &Aggregate) -> String {
        format!(
            "{} = {}({}{}){}",
            self.name(call.column),
            Function::get(call.function).name,
            if call.distinct { "DISTINCT " } else { "" },
            if call.arguments.is_empty() { "*".into() } else { self.list(call.arguments.clone()) },
            call.filter.map_or(String::new(), |filter| format!(" FILTER (WHERE {})", self.list([filter]))),
        )
    }

    fn group_condition(&self, condition: &GroupCondition) -> String {
        watch::check_depth();
        let joined = |parts: &[GroupCondition], word: &str| {
            format!("({})", Vec::from_iter(parts.iter().map(|part| self.group_condition(part))).join(word))
        };
        match condition {
            GroupCondition::Key(expr) => self.expression(expr),
            GroupCondition::Compare(measure, test, other) => {
                format!("{} {} {}", self.expression(&measure.expr), test.symbol(), self.expression(other))
            }
            GroupCondition::IsNull(measure, true) => format!("{} IS NULL", self.expression(&measure.expr)),
            GroupCondition::IsNull(measure, false) => {
                format!("{} IS NOT NULL", self.expression(&measure.expr))
            }
            GroupCondition::All(parts) if parts.is_empty() => "true".into(),
            GroupCondition::Any(parts) if parts.is_empty() => "false".into(),
            GroupCondition::All(parts) => joined(parts, " AND "),
            GroupCondition::Any(parts) => joined(parts, " OR "),
        }
    }

    fn rel(&mut self, rel: &Rel) {
        match rel {
            Rel::Table(table) => {
                let name = text::identifier(&Relation::open(table.oid).name);
                let columns = self.list(table.columns.iter().map(|&(column, _)| column));
                let kind = if table.tracked { "Repaired table" } else { "Table" };
                self.node(format!("{kind} {name} ({columns})"), |_| {});
            }
            Rel::Opaque(_, columns) => {
                self.node(
                    format!("Query that is the same in every repair ({})", self.list(columns.clone())),
                    |_| {},
                );
            }
            Rel::Product(inputs) => match &inputs[..] {
                [] => self.node("One row".into(), |_| {}),
                [only] => self.rel(only),
                _ => self.node("Product".into(), |this| inputs.iter().for_each(|input| this.rel(input))),
            },
            Rel::LeftJoin(inputs, cond) => self.conditional("Left join", cond, &inputs[..]),
            Rel::FullJoin(inputs, cond) => self.conditional("Full join", cond, &inputs[..]),
            Rel::Filter(input, cond) => self.conditional("Filter", cond, std::slice::from_ref(input)),
            Rel::Project(input, columns) => {
                let item = |(column, expr): &(ColId, Expr)| {
                    format!("{} = {}", self.name(*column), self.expression(expr))
                };
                self.node(
                    format!("Compute {}", Vec::from_iter(columns.iter().map(item)).join(", ")),
                    |this| this.rel(input),
                );
            }
            Rel::Mark(input, mark) => {
                self.conditional(
                    &format!("Compute {} =", self.name(mark.column)),
                    &mark.yes,
                    std::slice::from_ref(input),
                );
            }
            Rel::Distinct(input, columns) => {
                self.node(format!("Distinct {}", self.list(columns.clone())), |this| this.rel(input));
            }
            Rel::Barrier(input, _) => self.node("Security barrier".into(), |this| this.rel(input)),
            Rel::Set(set) => {
                let line =
                    format!("{} ({})", set_operation(set.operator, set.all), self.list(set.columns.clone()));
                self.node(line, |this| set.inputs.iter().for_each(|input| this.select(input)));
            }
        }
    }

    /// An operator with a condition. That has a line of its own if it has a subquery.
    fn conditional(&mut self, operator: &str, cond: &Cond, inputs: &[Rel]) {
        let plain = cond.as_expr().map(|expr| self.expression(&expr));
        self.node(format!("{operator} {}", plain.as_deref().unwrap_or("")), |this| {
            if plain.is_none() {
                this.condition(cond);
            }
            inputs.iter().for_each(|input| this.rel(input));
        });
    }

    fn condition(&mut self, cond: &Cond) {
        if let Some(expr) = cond.as_expr() {
            return self.node(self.expression(&expr), |_| {});
        }
        match cond {
            Cond::And(parts) => {
                self.node("And".into(), |this| parts.iter().for_each(|part| this.condition(part)))
            }
            Cond::Or(parts) => {
                self.node("Or".into(), |this| parts.iter().for_each(|part| this.condition(part)))
            }
            Cond::Not(inner) => self.node("Not".into(), |this| this.condition(inner)),
            Cond::Exists(rel) => self.node("Exists".into(), |this| this.rel(rel)),
            Cond::Sql(_) | Cond::Compare(_) => unreachable!("those are expressions"),
        }
    }
}
