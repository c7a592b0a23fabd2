//! Constraints and ranks as expressions over their relations, and the shapes of denial whose
//! conflicts can be found without a join.

use super::algebra::Expr;
use super::lower::{comparison, whole_row};
use crate::catalog::{Constraint, Expression, Rule};
use crate::pg::schema::relation;
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::tree::template::{self, Piece};
use crate::pg::{Code, Error, Oid, Relation, Test, Type};

/// An expression whose columns are given by the alias's position and their names.
pub type Term = Expr<(usize, String)>;

/// A term, and the type in which it is compared.
pub type Typed = (Term, Type);

/// A stored condition or rank.
#[derive(Clone)]
pub struct StoredTerm {
    /// The expression.
    pub term: Term,
    /// Its type.
    pub ty: Type,
    /// The functions that it calls.
    pub functions: Vec<Oid>,
}

/// Rows that agree on `left` conflict unless they agree on `right` too. All terms use alias zero.
#[derive(Clone)]
pub struct Dependency {
    /// The conditions that a row must meet to take part.
    pub filters: Vec<Term>,
    /// A row with a NULL here takes no part.
    pub left: Vec<Typed>,
    /// `None` for a key, under which no two rows agree. NULL is a value like any other.
    pub right: Option<Vec<Typed>>,
}

/// A denial over two aliases that only compares the values of one with those of the other.
#[derive(Clone)]
pub struct Inequalities {
    /// For each alias, the conditions that its rows must meet.
    pub filters: [Vec<Term>; 2],
    /// The tests, each of the first alias's term against the second one's.
    pub tests: Vec<(Test, Type, [Term; 2])>,
}

/// How a constraint's conflicts can be found.
#[derive(Clone)]
pub enum Shape {
    /// By grouping.
    Dependency(Dependency),
    /// By sorting.
    Inequalities(Inequalities),
    /// By a join on the condition.
    General,
}

/// A constraint, read against its relations as they are now.
pub struct ConstraintForm {
    /// The relation of each alias.
    pub relations: Vec<Relation>,
    /// A denial's condition.
    pub condition: Option<StoredTerm>,
    /// Its shape.
    pub shape: Shape,
}

impl ConstraintForm {
    /// Reads a constraint. Without `recognise`, every denial is `Shape::General`.
    pub fn of(constraint: &Constraint, recognise: bool) -> Self {
        let relations: Vec<Relation> = constraint.relations.iter().copied().map(Relation::open).collect();
        let columns =
            |names: &[String]| names.iter().map(|name| column(constraint, &relations[0], name)).collect();
        let dependency = |left, right| Shape::Dependency(Dependency { filters: Vec::new(), left, right });
        let (condition, shape) = match &constraint.rule {
            Rule::Key(left) => (None, dependency(columns(left), None)),
            Rule::Dependency(left, right) => (None, dependency(columns(left), Some(columns(right)))),
            Rule::Denial(condition) => with_node(condition, |node| {
                let shape = (recognise && relations.len() == 2).then(|| shape_of(node, &relations)).flatten();
                (Some(StoredTerm::of_node(node, &relations)), shape.unwrap_or(Shape::General))
            }),
        };
        Self { relations, condition, shape }
    }

    /// The columns that it reads, by alias, with repeats.
    pub fn columns(&self) -> Vec<&(usize, String)> {
        match (&self.condition, &self.shape) {
            (Some(condition), _) => condition.term.columns().collect(),
            (None, Shape::Dependency(Dependency { left, right, .. })) => {
                left.iter().chain(right.iter().flatten()).flat_map(|(term, _)| term.columns()).collect()
            }
            (None, _) => Vec::new(),
        }
    }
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
    (Term::column((0, name.to_owned())), column.ty)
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

    fn of_node(node: Node, relations: &[Relation]) -> Self {
        Self { term: term(node, relations), ty: node.ty(), functions: node.functions() }
    }
}

fn term(node: Node, relations: &[Relation]) -> Term {
    Term::filled(template::expression(node, &mut |node, _| {
        let NodeKind::Column(_, entry, attribute) = node.kind() else { return None };
        let (alias, relation) = (entry - 1, &relations[entry - 1]);
        Some(match attribute {
            0 => whole_row(
                relation.row_type,
                relation
                    .columns()
                    .map(|c| (Term::column((alias, c.name.clone())), c.name.as_str()))
                    .collect(),
            ),
            _ => Term::column((alias, relation::attribute_name(relation.oid, attribute))),
        })
    }))
}

/// The one alias that a term uses.
fn alias_of(term: &Term) -> Option<usize> {
    let first = term.columns().next()?.0;
    term.columns().all(|(alias, _)| *alias == first).then_some(first)
}

/// The same term over alias zero.
fn over_first(term: &Term) -> Term {
    let piece = |piece: &Piece<(usize, String)>| match piece {
        Piece::Gap((_, name)) => Piece::Gap((0, name.clone())),
        text => text.clone(),
    };
    Expr(term.0.iter().map(piece).collect())
}

fn shape_of(condition: Node, relations: &[Relation]) -> Option<Shape> {
    let mut found = Inequalities { filters: [Vec::new(), Vec::new()], tests: Vec::new() };
    let (mut distinct, mut pending) = (Vec::new(), vec![condition]);
    while let Some(node) = pending.pop() {
        let whole = term(node, relations);
        let (operator, nodes, collation) = match (node.kind(), alias_of(&whole)) {
            (NodeKind::And(parts), _) => {
                pending.extend(parts.into_iter().rev());
                continue;
            }
            (_, Some(alias)) => {
                found.filters[alias].push(over_first(&whole));
                continue;
            }
            (
                NodeKind::Operator(operator, nodes, collation)
                | NodeKind::Distinct(operator, nodes, collation),
                _,
            ) => (operator, nodes, collation),
            _ => return None,
        };
        let (test, ty) = comparison(operator, nodes, collation)?;
        let [left, right] = nodes.map(|node| term(node, relations).cast(ty));
        let (test, terms) = match (alias_of(&left)?, alias_of(&right)?) {
            (0, _) => (test, [left, over_first(&right)]),
            _ => (test.flipped(), [right, over_first(&left)]),
        };
        if matches!(node.kind(), NodeKind::Distinct(..)) { &mut distinct } else { &mut found.tests }
            .push((test, ty, terms));
    }
    let same_rows =
        relations[0].oid == relations[1].oid && found.filters[0].iter().all(|f| found.filters[1].contains(f));
    let symmetric = same_rows
        && found.filters[1].iter().all(|filter| found.filters[0].contains(filter))
        && found.tests.iter().chain(&distinct).all(|(_, _, [left, right])| left == right);
    let (equal, other): (Vec<_>, Vec<_>) = found.tests.iter().partition(|(test, ..)| *test == Test::Equal);
    let typed = |(_, ty, [term, _]): &(Test, Type, [Term; 2])| (term.clone(), *ty);
    let dependency = |filters, right| {
        Shape::Dependency(Dependency {
            filters,
            left: equal.iter().copied().map(typed).collect(),
            right: Some(vec![typed(right)]),
        })
    };
    match (&other[..], &distinct[..]) {
        ([], [right @ (Test::Equal, ..)]) if symmetric => Some(dependency(found.filters[0].clone(), right)),
        // An edge is a set of rows, so < and > give the same edges as <>. None is true of a NULL.
        ([right @ (Test::Unequal | Test::Less | Test::Greater, _, [term, _])], []) if symmetric => {
            Some(dependency(
                [&found.filters[0][..], &[term.clone().between("(", " IS NOT NULL)")]].concat(),
                right,
            ))
        }
        ([_, ..], []) => Some(Shape::Inequalities(found.clone())),
        _ => None,
    }
}
