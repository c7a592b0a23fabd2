//! Constraints and ranks as expressions over their relations.

use super::algebra::Expr;
use super::guards::{self, Conjunct};
use super::lower::whole_row;
use super::shape::{Dependency, ForeignKey, ReferringColumn, Shape};
use crate::catalog::foreign_key::{self, Comparison};
use crate::catalog::{Constraint, Declaration, Expression, Modifier, Rule};
use crate::pg::schema::relation;
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::tree::template;
use crate::pg::{Code, Error, Oid, Relation, Tree, Type};

/// An expression whose columns are given by the alias's position and their names.
pub type RuleTerm = Expr<(usize, String)>;

/// A term, and the type in which it is compared.
pub type Typed = (RuleTerm, Type);

#[derive(Clone)]
pub struct StoredTerm {
    pub term: RuleTerm,
    pub ty: Type,
    /// The functions that it calls.
    pub functions: Vec<Oid>,
    /// Whether it may raise an error on some row.
    pub may_fail: bool,
}

/// A constraint, read against its relations as they are now.
pub struct ConstraintForm {
    /// The relation of each alias.
    pub relations: Vec<Relation>,
    /// Its condition, unless it only names columns.
    pub condition: Option<StoredTerm>,
    /// The parts of that, for a `WHERE`.
    pub conjuncts: Vec<Conjunct>,
    pub shape: Shape,
}

impl ConstraintForm {
    /// Reads a constraint. Without `recognise`, every denial is `Shape::General`.
    pub fn of(constraint: &Constraint, recognise: bool) -> Self {
        let relations: Vec<Relation> = constraint.relations.iter().copied().map(Relation::open).collect();
        let columns =
            |names: &[String]| names.iter().map(|name| column(constraint, &relations[0], name)).collect();
        let mut conjuncts = Vec::new();
        let (condition, shape) = match &constraint.rule {
            Rule::Key(left) => {
                let primary = constraint.has(Modifier::Primary);
                (
                    None,
                    Shape::Dependency(Dependency { left: columns(left), primary, ..Dependency::default() }),
                )
            }
            Rule::Dependency(left, right) => {
                let left = columns(left);
                let right = Some(columns(right));
                let ignore_nulls = constraint.has(Modifier::IgnoreNulls);
                (None, Shape::Dependency(Dependency { left, right, ignore_nulls, ..Dependency::default() }))
            }
            Rule::UniqueIndex(condition) | Rule::Denial(condition) => with_node(condition, |node| {
                let nodes = node.conjuncts();
                conjuncts = guards::conjuncts(&nodes, &relations);
                let shape = match recognise || constraint.kind == Declaration::Key {
                    true => Shape::of_denial(
                        &nodes,
                        &conjuncts,
                        &relations,
                        constraint.has(Modifier::DistinctRows),
                    ),
                    false => Shape::General(Vec::new()),
                };
                (Some(StoredTerm::of_node(node, &relations)), shape)
            }),
            Rule::ForeignKey(own, referenced) => {
                let pairs = referring(constraint, &relations, own, referenced);
                (
                    None,
                    Shape::ForeignKey(ForeignKey { pairs, match_full: constraint.has(Modifier::MatchFull) }),
                )
            }
        };
        Self { relations, condition, conjuncts, shape }
    }

    /// The columns that it reads, by alias, with repeats.
    pub fn columns(&self) -> Vec<(usize, String)> {
        match (&self.condition, &self.shape) {
            (Some(condition), _) => condition.term.columns().cloned().collect(),
            (None, Shape::Dependency(Dependency { left, right, .. })) => left
                .iter()
                .chain(right.iter().flatten())
                .flat_map(|(term, _)| term.columns())
                .cloned()
                .collect(),
            (None, Shape::ForeignKey(key)) => {
                let sides = key.pairs.iter().flat_map(|pair| pair.columns.iter().enumerate());
                sides
                    .flat_map(|(side, (term, _))| term.columns().map(move |(_, name)| (side, name.clone())))
                    .collect()
            }
            (None, _) => Vec::new(),
        }
    }
}

fn referring(
    constraint: &Constraint,
    relations: &[Relation],
    own: &[String],
    referenced: &[String],
) -> Vec<ReferringColumn> {
    let typed = |(own, key): (&String, &String)| {
        [column(constraint, &relations[0], own), column(constraint, &relations[1], key)]
    };
    let columns: Vec<[Typed; 2]> = own.iter().zip(referenced).map(typed).collect();
    let comparisons =
        foreign_key::comparisons(&relations[0], own, &relations[1], referenced).unwrap_or_else(|error| {
            let error = error.within(&format!("constraint \"{}\" no longer fits", constraint.name));
            error.hint("Drop the constraint with cqa_drop_constraint().").raise()
        });
    let pair = |(columns, Comparison { ty, operator, is_by_own_equality })| ReferringColumn {
        columns,
        ty,
        operator,
        is_by_own_equality,
    };
    columns.into_iter().zip(comparisons).map(pair).collect()
}

fn column(constraint: &Constraint, relation: &Relation, name: &str) -> Typed {
    let misfit = |code, detail: String| -> ! {
        Error::new(code, format!("constraint \"{}\" no longer fits \"{}\"", constraint.name, relation.name))
            .detail(detail)
            .hint("Drop the constraint with cqa_drop_constraint().")
            .raise()
    };
    let Some(column) = relation.column(name) else {
        misfit(Code::ERRCODE_UNDEFINED_COLUMN, format!("Column \"{name}\" does not exist."))
    };
    if column.ty.equality().is_none() {
        misfit(
            Code::ERRCODE_UNDEFINED_FUNCTION,
            format!("Column \"{name}\" is of type {}, which has no equality.", column.ty.name()),
        );
    }
    (RuleTerm::column((0, name.to_owned())), column.ty)
}

fn with_node<T>(expression: &Expression, read: impl FnOnce(Node) -> T) -> T {
    let tree = expression.analyse();
    read(tree.root().targets()[0].node)
}

impl StoredTerm {
    /// Reads a rank over one relation: its one expression, or each of its list.
    pub fn of(expression: &Expression, relation: &Relation) -> Vec<Self> {
        with_node(expression, |node| {
            let parts = expression.directions().and_then(|_| node.row_fields()).unwrap_or(vec![node]);
            parts.into_iter().map(|part| Self::of_node(part, std::slice::from_ref(relation))).collect()
        })
    }

    /// Reads the one expression of a tree over one relation.
    pub fn of_tree(tree: &Tree, relation: &Relation) -> Self {
        Self::of_node(tree.root().targets()[0].node, std::slice::from_ref(relation))
    }

    fn of_node(node: Node, relations: &[Relation]) -> Self {
        Self {
            term: term(node, relations),
            ty: node.ty(),
            functions: node.functions(),
            may_fail: guards::may_fail(node),
        }
    }
}

pub(super) fn term(node: Node, relations: &[Relation]) -> RuleTerm {
    RuleTerm::filled(template::expression(node, &mut |node, _| {
        let NodeKind::Column(_, entry, attribute) = node.kind() else { return None };
        let alias = entry - 1;
        let relation = &relations[entry - 1];
        Some(match attribute {
            0 => whole_row(
                relation.row_type,
                relation
                    .columns()
                    .map(|c| (RuleTerm::column((alias, c.name.clone())), c.name.as_str()))
                    .collect(),
            ),
            _ => RuleTerm::column((alias, relation::attribute_name(relation.oid, attribute))),
        })
    }))
}
