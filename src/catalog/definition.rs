//! Constraints in words, for `cqa_constraints` and for the index that would help one.

use super::expression::top;
use super::{Declaration, Entry, Expression, Modifier};
use crate::catalog::syntax::expression::{self, RangeVariable};
use crate::pg::base::text;
use crate::pg::schema::operators;
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::{self, Relation, Tree, Type, Value};

/// A unique index or an exclusion as SQL, taken apart again.
pub struct IndexText {
    /// Each column or expression, with its operator.
    pub elements: Vec<(String, String)>,
    pub nulls_agree: bool,
    /// ` WHERE condition`, or nothing.
    pub filter: String,
}

/// The comparison in a part of the stored condition, and whether it is `IS NOT DISTINCT FROM`.
fn element(part: Node<'_>) -> Option<(Node<'_>, String, bool)> {
    match part.kind() {
        NodeKind::Operator(operator, [value, _], _) => Some((value, operators::name(operator), false)),
        NodeKind::Distinct(operator, [value, _], _) => Some((value, operators::name(operator), true)),
        NodeKind::Not(inner) => element(inner),
        _ => None,
    }
}

impl Expression {
    /// The parts of a unique index, unless the relation has an index that starts with one of its elements.
    pub fn unindexed(&self) -> Option<IndexText> {
        let (tree, relation) = (self.read(), Relation::open(self.entry.oids()[0]));
        let is_indexed = |(value, ..): (Node, _, _)| relation.has_index_on(value);
        let uses = |part: &Node, entry| {
            part.contains(|node, _| matches!(node.kind(), NodeKind::Column(_, of, _) if of == entry))
        };
        let comparisons = top(&tree).conjuncts().into_iter().filter(|part| uses(part, 1) && uses(part, 2));
        let mut elements = comparisons.filter_map(element).peekable();
        (elements.peek().is_some() && !elements.any(is_indexed)).then(|| self.index_text(&tree))?
    }

    /// The parts of the condition that a unique index or an exclusion is stored as.
    fn index_text(&self, tree: &Tree) -> Option<IndexText> {
        let mut parts = if let NodeKind::And(parts) = top(tree).kind() { parts } else { vec![top(tree)] };
        let predicates = if self.entry.modifiers.contains(&Modifier::Partial) { 2 } else { 0 };
        let predicates = parts.split_off(parts.len().checked_sub(predicates)?);
        // These parts name the first row only, so they are printed without its alias.
        let table = [RangeVariable { alias: None, ..self.entry.variables().swap_remove(0) }];
        let print = |node| expression::deparse(&table, tree, &[node]).concat();
        let elements = parts.into_iter().map(element).collect::<Option<Vec<_>>>()?;
        Some(IndexText {
            nulls_agree: elements.iter().any(|element| element.2),
            elements: elements.into_iter().map(|(value, operator, _)| (print(value), operator)).collect(),
            filter: predicates
                .first()
                .map_or_else(String::new, |&predicate| format!(" WHERE {}", print(predicate))),
        })
    }
}

impl Entry {
    /// A constraint in words, with its relations named as the search path allows.
    pub fn definition(&self) -> String {
        let name = |variable: &RangeVariable| {
            Value::from(variable.relation).print(Type::REGCLASS).unwrap_or_default()
        };
        let variables = self.variables();
        let (table, columns, dependents) = (name(&variables[0]), list(&self.columns), list(&self.dependents));
        let words = |modifier, words| if self.modifiers.contains(&modifier) { words } else { "" };
        let definition = match self.kind {
            Declaration::Key if self.expression.is_empty() => {
                Some(format!("{table} {}({columns})", words(Modifier::Primary, "PRIMARY KEY ")))
            }
            Declaration::Dependency => Some(format!(
                "{table} ({columns}) -> ({dependents}){}",
                words(Modifier::IgnoreNulls, " IGNORE NULLS")
            )),
            Declaration::ForeignKey => {
                let (parent, full) = (name(&variables[1]), words(Modifier::MatchFull, " MATCH FULL"));
                Some(format!("{table} ({columns}) REFERENCES {parent} ({dependents}){full}"))
            }
            Declaration::Check => {
                let holds = self.expression.strip_prefix("(NOT ").and_then(|rest| rest.strip_suffix(')'));
                holds.map(|holds| format!("{table} CHECK {}", parenthesised(holds)))
            }
            Declaration::Key | Declaration::Exclusion => {
                self.index_definition().map(|index| format!("{table} {index}"))
            }
            _ => None,
        };
        definition.unwrap_or_else(|| {
            let aliased = |variable: &RangeVariable| {
                let alias =
                    variable.alias.as_deref().map(text::identifier).filter(|alias| *alias != name(variable));
                alias.map_or(name(variable), |alias| format!("{} {alias}", name(variable)))
            };
            let tables = variables.iter().map(aliased).collect::<Vec<_>>().join(", ");
            format!("{}{tables} WHERE {}", words(Modifier::DistinctRows, "DISTINCT "), self.expression)
        })
    }

    /// A rule in words.
    pub fn rule_definition(&self) -> String {
        if self.kind != Declaration::Reference {
            let moves = self.modifiers.contains(&Modifier::MoveChildren);
            return format!("{}{}", self.expression, if moves { " MOVE CHILDREN" } else { "" });
        }
        let parent = Value::from(self.oids()[1]).print(Type::REGCLASS).unwrap_or_default();
        let filter = if self.expression.is_empty() { "" } else { " WHERE " };
        format!(
            "({}) REFERENCES {parent} ({}){filter}{}",
            list(&self.columns),
            list(&self.dependents),
            self.expression
        )
    }

    /// `None` if the stored condition can no longer be read.
    fn index_definition(&self) -> Option<String> {
        let IndexText { elements, nulls_agree, filter } =
            pg::attempt(|| self.expression().and_then(|stored| stored.index_text(&stored.read())))??;
        let is_key = self.kind == Declaration::Key;
        let item = |(value, operator): (String, String)| {
            if is_key { value } else { format!("{value} WITH {operator}") }
        };
        let items = elements.into_iter().map(item).collect::<Vec<_>>().join(", ");
        let nulls = if nulls_agree { " NULLS NOT DISTINCT" } else { "" };
        Some(format!("{}({items}){nulls}{filter}", if is_key { "" } else { "EXCLUDE " }))
    }
}

fn list(names: &[String]) -> String {
    names.iter().map(|name| text::identifier(name)).collect::<Vec<_>>().join(", ")
}

/// The deparser puts parentheses around all but a name, a call or a cast.
fn parenthesised(sql: &str) -> String {
    if sql.starts_with('(') && sql.ends_with(')') { sql.to_owned() } else { format!("({sql})") }
}
