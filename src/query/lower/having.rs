//! Lowering what is computed from a group: `HAVING`, and the select list.

use super::{Lowering, comparison};
use crate::pg::base::watch;
use crate::pg::schema::lookup::{self, Function};
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::{Kind, Oid, Test, Type};
use crate::query::algebra::Expr;
use crate::query::algebra::groups::{GroupCondition, Measure, Output};
use crate::query::algebra::measure::{self, Dependence, has_aggregate};

/// As `comparison`, and also for the server's operators between two types of one family, such as
/// `real` and `double precision`, which compare in the wider one.
fn wide_comparison(operator: Oid, operands: [Node; 2], collation: Oid) -> Option<(Test, Type)> {
    comparison(operator, operands, collation).or_else(|| {
        let types = operands.map(Node::ty);
        let ty = Type::common(&types).filter(|ty| !ty.is_collatable() && lookup::is_built_in(operator))?;
        Some((types[0].test_of(operator).filter(|&test| ty.test_of(operator) == Some(test))?, ty))
    })
}

impl<'a> Lowering<'a> {
    /// An entry of the select list.
    pub(super) fn output(&mut self, node: Node<'a>) -> Output {
        match node.ty().kind() {
            _ if !has_aggregate(node) => Output::Key(self.expr(node, &[])),
            Kind::Bool => Output::Test([true, false].map(|value| self.group_condition(node, value))),
            _ => Output::Measure(self.measure(node)),
        }
    }

    /// The condition that `node` has the value `value`, and so is not NULL.
    pub(super) fn group_condition(&mut self, node: Node<'a>, value: bool) -> GroupCondition {
        watch::check_depth();
        if !has_aggregate(node) {
            let expr = self.expr(node, &[]);
            return GroupCondition::Key(if value { expr } else { expr.between("(NOT ", ")") });
        }
        let kind = node.kind();
        let is_and = matches!(kind, NodeKind::And(_));
        match kind {
            NodeKind::And(parts) | NodeKind::Or(parts) => {
                let parts = parts.into_iter().map(|part| self.group_condition(part, value)).collect();
                return if is_and == value { GroupCondition::All(parts) } else { GroupCondition::Any(parts) };
            }
            NodeKind::Not(inner) => return self.group_condition(inner, !value),
            NodeKind::NullTest(inner, is_null) if !inner.ty().is_row() => {
                return GroupCondition::IsNull(self.measure(inner), is_null == value);
            }
            NodeKind::Operator(operator, operands, collation) => {
                if let Some(group_condition) = self.compared((operator, operands, collation), value) {
                    return group_condition;
                }
            }
            NodeKind::Listed(is_any, operator, (left, list), collation)
                if has_aggregate(left) && !list.is_empty() =>
            {
                let parts =
                    list.into_iter().map(|right| self.compared((operator, [left, right], collation), value));
                if let Some(parts) = parts.collect() {
                    return if is_any == value {
                        GroupCondition::Any(parts)
                    } else {
                        GroupCondition::All(parts)
                    };
                }
            }
            _ => {}
        }
        GroupCondition::Compare(self.measure(node), Test::Equal, Expr::sql(value.to_string()))
    }

    /// The condition that a comparison has `value`, if just one of its sides has an aggregate.
    fn compared(
        &mut self,
        (operator, [left, right], collation): (Oid, [Node<'a>; 2], Oid),
        value: bool,
    ) -> Option<GroupCondition> {
        let (test, ty) = wide_comparison(operator, [left, right], collation)?;
        let (test, [inner, other]) = match (has_aggregate(left), has_aggregate(right)) {
            (true, false) => (test, [left, right]),
            (false, true) => (test.flipped(), [right, left]),
            _ => return None,
        };
        let widened = |expr: Expr, node: Node| match node.ty().base() == ty.oid {
            true => expr,
            false => expr.cast(ty),
        };
        let measure = self.measure(inner);
        let measure = Measure { expr: widened(measure.expr, inner), ty, ..measure };
        Some(GroupCondition::Compare(
            measure,
            if value { test } else { test.negated() },
            widened(self.expr(other, &[]), other),
        ))
    }

    /// An expression over one aggregate. It must follow a count, a sum or an average in order, since
    /// those have too many values to try each.
    fn measure(&mut self, node: Node<'a>) -> Measure {
        let expr = self.expr(node, &[]);
        let calls =
            self.levels.last().and_then(|level| level.groups.as_ref()).map(|groups| &groups.aggregates[..]);
        let mut used = calls.unwrap_or_default().iter().map(|(_, call)| call).enumerate();
        let mut next = || used.find(|(_, call)| expr.columns().any(|&column| column == call.column));
        let first = next().map(|(at, call)| (at, call.function, call.column));
        let second = next().is_some();
        let dependence =
            measure::dependence(node).map_or(Dependence::Arbitrary, |(_, dependence)| dependence);
        match first {
            Some((_, function, column)) if !second => {
                let picks = lookup::sort_operator(function).is_some()
                    && self.types[column.0 as usize].has_one_spelling();
                if dependence == Dependence::Arbitrary && !picks {
                    self.refuse(format!("an expression over aggregate {}", Function::get(function).name));
                }
            }
            _ => self.refuse("an expression over several aggregates"),
        }
        Measure { aggregate: first.map_or(0, |(at, ..)| at), expr, ty: node.ty(), dependence }
    }
}
