//! Stored conditions and ranks, and what they must be.

use super::syntax::{assignments, callees};
use super::{Declaration, Entry};
use crate::catalog::syntax::expression::{self, ExpressionUse};
use crate::pg::datum::sort::Direction;
use crate::pg::schema::lookup::{Function, Volatility};
use crate::pg::schema::other_role;
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::{self, Code, Error, Oid, Relation, Tree};

pub struct Expression {
    pub(super) entry: Entry,
    pub(super) purpose: ExpressionUse,
}

impl Expression {
    /// The tree of `SELECT expression FROM relation alias, …`, with one range table entry for each
    /// relation, in order. Raises an error if the expression no longer fits its relations.
    pub fn analyse(&self) -> Tree {
        let tree = self.read();
        if let Err(error) = check(&tree, self.purpose).and_then(|()| self.check_callees(&tree)) {
            let hint = match self.purpose {
                ExpressionUse::Condition => "Remove it with cqa_drop_constraint(), and add it again.",
                ExpressionUse::Rank => "Set it again with cqa_prefer().",
                ExpressionUse::Order => "Set it again with cqa_prefer_first().",
                ExpressionUse::Winners => "Set it again with cqa_set_winners().",
                ExpressionUse::Losers => "Set it again with cqa_set_losers().",
                ExpressionUse::Filter | ExpressionUse::Weight => {
                    "Remove it with cqa_drop_reference(), and add it again."
                }
            };
            error.within(&format!("{} no longer fits", self.entry.title())).hint(hint).raise();
        }
        tree
    }

    fn check_callees(&self, tree: &Tree) -> Result<(), Error> {
        let (Some(registered), now) = (&self.entry.callees, callees::signatures(top(tree))) else {
            return Ok(());
        };
        let listed = |signatures: &[String]| {
            if signatures.is_empty() { "built-in ones".into() } else { signatures.join(", ") }
        };
        match *registered == now {
            true => Ok(()),
            false => {
                Err(Error::new(Code::ERRCODE_UNDEFINED_FUNCTION, "its names now stand for other functions")
                    .detail(format!(
                        "It was registered with {}, but would call {}.",
                        listed(registered),
                        listed(&now)
                    )))
            }
        }
    }

    pub fn text(&self) -> &str {
        &self.entry.expression
    }

    /// For a list as `ORDER BY` takes it, the direction of each item. Its tree is then a row of them.
    pub fn directions(&self) -> Option<Vec<Direction>> {
        let read = || expression::with_stored_syntax(&[], || expression::directions(self.text()));
        (self.purpose == ExpressionUse::Order).then(read)
    }

    /// Reading a literal can run a domain's check, which is anybody's code. So the text is read as
    /// the relation's owner, as the server runs an index's expression.
    pub(super) fn read(&self) -> Tree {
        let (entry, variables) = (&self.entry, self.entry.variables());
        let owner = Relation::open(variables[0].relation).owner;
        pg::in_context(&format!("the {} of {}", self.purpose.noun(), entry.title()), || {
            other_role::as_role(owner, || {
                expression::with_stored_syntax(&entry.schemas, || {
                    expression::analyse(
                        &variables,
                        &entry.expression,
                        self.purpose,
                        entry.callees.as_deref().unwrap_or_default(),
                    )
                })
            })
        })
    }
}

pub(super) fn top(tree: &Tree) -> Node<'_> {
    tree.root().targets()[0].node
}

impl Entry {
    /// The entry with the expression of `tree`, under the names that things have now.
    pub(super) fn with_expression(&self, tree: &Tree) -> Self {
        let (node, variables) = (top(tree), self.variables());
        let expression = match node.row_fields().filter(|_| self.kind == Declaration::Order) {
            None if matches!(self.kind, Declaration::Winners | Declaration::Losers) => {
                assignments::deparse(&variables, tree)
            }
            None => expression::deparse(&variables, tree, &[node]).concat(),
            Some(fields) => {
                let items = expression::deparse(&variables, tree, &fields)
                    .into_iter()
                    .zip(expression::directions(&self.expression));
                items.map(|(field, direction)| field + direction.sql()).collect::<Vec<_>>().join(", ")
            }
        };
        Self { expression, schemas: node.schemas(), callees: Some(callees::signatures(node)), ..self.clone() }
    }
}

/// Checks what the analyser does not: that the value depends on the rows alone, and that a rank sorts.
pub(super) fn check(tree: &Tree, purpose: ExpressionUse) -> Result<(), Error> {
    let (node, noun) = (top(tree), purpose.noun());
    let is_system_column = |part: Node, depth| matches!(part.kind(), NodeKind::Column(up, _, number) if up == depth && number < 0);
    if node.contains(is_system_column) {
        return Err(Error::unsupported(format!("a system column is not supported in the {noun}"))
            .hint("Use the table's own columns."));
    }
    if !purpose.is_pure() {
        return check_impure(node, purpose);
    }
    if let Some(culprit) = mutable_part(node) {
        let mutable = |function: &Function| function.volatility != Volatility::Immutable;
        let detail = match culprit.functions().into_iter().map(Function::get).find(mutable) {
            Some(function) => format!("It calls function {}, which is not immutable.", function.name),
            None => "It depends on the time or on the session's settings.".to_owned(),
        };
        return Err(Error::argument(format!("the {noun} must be immutable"))
            .detail(detail)
            .hint("Use only functions, operators and casts that an index could use."));
    }
    if purpose != ExpressionUse::Condition { check_order(node) } else { Ok(()) }
}

/// What chooses or weighs rows may be evaluated more than once for a row.
fn check_impure(node: Node, purpose: ExpressionUse) -> Result<(), Error> {
    if node.contains(|part, depth| matches!(part.kind(), NodeKind::Grouping(up) if up == depth)) {
        return Err(Error::new(Code::ERRCODE_GROUPING_ERROR, "GROUPING is not allowed in a SET list"));
    }
    if !purpose.is_set_list() && node.is_volatile() {
        return Err(Error::argument(format!("the {} must not be volatile", purpose.noun()))
            .detail("It must give the same value each time that a call reads a row."));
    }
    Ok(())
}

/// The expression, or a default argument in it, if that is not immutable.
fn mutable_part(node: Node<'_>) -> Option<Node<'_>> {
    let mut found = (!node.is_immutable()).then_some(node);
    node.contains(|part, _| {
        found = found.or_else(|| part.default_arguments().into_iter().find_map(mutable_part));
        found.is_some()
    });
    found
}

fn check_order(rank: Node) -> Result<(), Error> {
    if let Some(fields) = rank.row_fields() {
        return fields.into_iter().try_for_each(check_order);
    }
    let ty = rank.ty();
    if ty.ordering().is_none() {
        let message = format!("could not identify an ordering operator for type {}", ty.name());
        return Err(Error::new(Code::ERRCODE_UNDEFINED_FUNCTION, message)
            .detail("A rank must be of a type that ORDER BY can sort.")
            .hint("Cast it, or take a part of it that sorts."));
    }
    if ty.is_collatable() && ty.collation == Oid::INVALID {
        let message = "could not determine which collation to use for the rank";
        return Err(Error::new(Code::ERRCODE_INDETERMINATE_COLLATION, message)
            .hint("Use the COLLATE clause to set the collation explicitly."));
    }
    Ok(())
}
