//! Keeping the guards of a constraint's condition in front of what they guard.
//!
//! PostgreSQL evaluates a `CHECK` and an index's predicate from left to right, and an index's expressions only on
//! the rows that pass its predicate. The planner takes a `WHERE` apart, and runs the cheapest parts first. So a
//! part that may raise an error is put inside a `CASE` on its guards. That hides it from indexes, so it is left as
//! it is where the planner is sure to keep the order.

use super::rule::{RuleTerm, term};
use crate::pg::base::watch;
use crate::pg::schema::{lookup, operators};
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::{Oid, Relation, Test};

/// One operand of a condition's outermost `AND`.
#[derive(Clone)]
pub struct Conjunct {
    pub written: RuleTerm,
    /// The same in a form that the planner may evaluate at any time.
    pub guarded: RuleTerm,
    /// Whether it is an `=` between aliases. A hash join evaluates that after the conditions on each alias.
    pub is_join_key: bool,
}

/// The conjuncts of a constraint's condition. Each on one alias is guarded by the earlier ones on that alias, and each
/// that joins aliases by all on those.
pub fn conjuncts(nodes: &[Node], relations: &[Relation]) -> Vec<Conjunct> {
    let terms: Vec<RuleTerm> = nodes.iter().map(|&node| term(node, relations)).collect();
    let aliases: Vec<Vec<usize>> = terms.iter().map(aliases_of).collect();
    let mut conjuncts = Vec::new();
    for (position, &node) in nodes.iter().enumerate() {
        watch::check();
        let is_join = aliases[position].len() > 1;
        let is_guard = |&other: &usize| {
            (is_join || other < position)
                && matches!(aliases[other][..], [alias] if aliases[position].contains(&alias))
        };
        let guards: Vec<usize> = (0..nodes.len()).filter(is_guard).collect();
        let is_cheaper =
            |&guard: &usize| most_calls(nodes[guard]).is_some_and(|calls| calls < least_calls(node));
        let is_in_order = match guards.is_empty() {
            true => is_join || !may_come_apart(node),
            false => !may_come_apart(node) && guards.iter().all(is_cheaper),
        };
        let written = terms[position].clone();
        let guarded = match is_in_order || !may_fail(node) {
            true => written.clone(),
            false => behind(guards.iter().map(|&guard| &terms[guard]), written.clone()),
        };
        conjuncts.push(Conjunct { written, guarded, is_join_key: is_join && is_equality(node) });
    }
    conjuncts
}

/// A condition that is true if the `guards` and then `condition` are, and evaluates none after the first that is not.
pub fn behind<'a>(guards: impl Iterator<Item = &'a RuleTerm>, condition: RuleTerm) -> RuleTerm {
    let all = guards.cloned().chain([condition]).map(|part| part.between("(", ") IS TRUE"));
    RuleTerm::joined(all, " AND ").between("CASE WHEN ", " THEN true END")
}

/// The aliases that a term uses, ascending.
pub(super) fn aliases_of(term: &RuleTerm) -> Vec<usize> {
    Vec::from_iter(term.columns().map(|column| column.0).collect::<std::collections::BTreeSet<_>>())
}

fn is_equality(node: Node) -> bool {
    matches!(node.kind(), NodeKind::Operator(operator, [left, _], _) if left.ty().test_of(operator) == Some(Test::Equal))
}

fn has_column(node: Node) -> bool {
    node.contains(|part, _| matches!(part.kind(), NodeKind::Column(..)))
}

/// The operands of an expression that raises no error of its own, such as a comparison.
fn harmless_operands(node: Node<'_>) -> Option<Vec<Node<'_>>> {
    let compares = |operator: Oid, left: Node| {
        left.ty().test_of(operator).is_some() || operators::overlap(operator, left.ty()).is_some()
    };
    match node.kind() {
        NodeKind::Column(..) => Some(Vec::new()),
        // The planner computes it beforehand, as it does in a `CHECK`.
        _ if !has_column(node) => Some(Vec::new()),
        NodeKind::And(parts) | NodeKind::Or(parts) | NodeKind::Coalesce(parts) => Some(parts),
        NodeKind::Not(inner) | NodeKind::Relabel(inner) | NodeKind::NullTest(inner, _) => Some(vec![inner]),
        NodeKind::Operator(operator, operands, _) | NodeKind::Distinct(operator, operands, _) => {
            let are_columns = operands.iter().all(|operand| matches!(operand.kind(), NodeKind::Column(..)));
            // An exclusion constraint may have any operator that an index knows.
            let is_indexed = are_columns && operators::is_in_a_family(operator);
            (is_indexed || compares(operator, operands[0])).then(|| operands.to_vec())
        }
        NodeKind::Listed(_, operator, (left, items), _) => {
            compares(operator, left).then(|| [vec![left], items].concat())
        }
        _ => None,
    }
}

/// Whether an expression may raise an error on some row.
pub(super) fn may_fail(node: Node) -> bool {
    watch::check_depth();
    harmless_operands(node).is_none_or(|operands| operands.into_iter().any(may_fail))
}

/// Whether the planner may make several conditions of it, also by inlining a function.
fn may_come_apart(node: Node) -> bool {
    watch::check_depth();
    match node.kind() {
        NodeKind::Not(inner) => may_come_apart(inner),
        NodeKind::Function(function, _) if !lookup::is_built_in(function) => true,
        _ => node.contains(|part, _| matches!(part.kind(), NodeKind::And(_) | NodeKind::Or(_))),
    }
}

/// At most how many calls the planner charges for a guard, if that is known.
fn most_calls(node: Node) -> Option<usize> {
    watch::check_depth();
    let own = match node.kind() {
        _ if !has_column(node) => 0,
        NodeKind::Operator(operator, ..) | NodeKind::Distinct(operator, ..) => {
            lookup::is_built_in(operator).then_some(1)?
        }
        NodeKind::Listed(_, operator, (_, items), _) => {
            lookup::is_built_in(operator).then_some(items.len().div_ceil(2))?
        }
        _ => 0,
    };
    harmless_operands(node)?.into_iter().try_fold(own, |sum, operand| Some(sum + most_calls(operand)?))
}

/// At least how many it charges for an expression.
fn least_calls(node: Node) -> usize {
    watch::check_depth();
    let (callee, operands) = match node.kind() {
        _ if !has_column(node) => return 0,
        NodeKind::Relabel(inner) => return least_calls(inner),
        NodeKind::Operator(operator, operands, _) => (operator, operands.to_vec()),
        NodeKind::Function(function, arguments) => (function, arguments),
        _ => return 0,
    };
    if lookup::is_built_in(callee) { 1 + operands.into_iter().map(least_calls).sum::<usize>() } else { 0 }
}
