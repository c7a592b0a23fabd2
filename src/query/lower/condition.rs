//! Lowering conditions, from SQL's three truth values to two.

use super::Lowering;
use crate::pg::base::watch;
use crate::pg::tree::node::{Link, Node, NodeKind, Query};
use crate::pg::{Oid, Test, Type};
use crate::query::algebra::{ColId, Comparison, Cond, Expr, Rel, Select};

/// `NOT IN` is split into cases that can each be hashed. That writes the subquery three times, which
/// would multiply at each level of nesting, so it is done only where there are at most so many more.
const MAX_SUBQUERIES_TO_SPLIT: usize = 6;

/// Up to this many columns, each case in which NULLs can leave a row's `NOT IN` open is hashed too.
const MAX_COLUMNS_TO_SPLIT: usize = 3;

/// What `operator` tests of `operands`, and in which type, if it is that type's own comparison.
pub fn comparison(operator: Oid, operands: [Node; 2], collation: Oid) -> Option<(Test, Type)> {
    let [left, right] = operands.map(Node::ty);
    let base = if left.base() == right.base() && !left.is_row() {
        left.base()
    } else if left.is_integer() && right.is_integer() {
        Type::INT8.oid
    } else {
        return None;
    };
    let ty = Type { collation, ..Type::of(base) };
    let is_resolved =
        (collation == Oid::INVALID) == (left.collation == Oid::INVALID && right.collation == Oid::INVALID);
    Some((ty.test_of(operator).filter(|_| is_resolved)?, ty))
}

impl<'a> Lowering<'a> {
    /// The condition that `node` has the value `value`, and so is not NULL.
    pub(super) fn cond(&mut self, node: Node<'a>, value: bool) -> Cond {
        self.cond_with(node, value, &[])
    }

    fn cond_with(&mut self, node: Node<'a>, value: bool, link: &[ColId]) -> Cond {
        watch::check_depth();
        let kind = if self.is_key(node) { NodeKind::Other } else { node.kind() };
        let is_and = matches!(kind, NodeKind::And(_));
        match kind {
            NodeKind::And(parts) | NodeKind::Or(parts) => {
                let parts: Vec<Cond> =
                    parts.into_iter().map(|part| self.cond_with(part, value, link)).collect();
                if is_and == value { Cond::and(parts) } else { Cond::Or(parts) }
            }
            NodeKind::Not(inner) => self.cond_with(inner, !value, link),
            NodeKind::Subquery(Link::Exists, query) if self.is_tracked(query.node()) => {
                let body = self.existence(query);
                let exists = Cond::Exists(Box::new(self.ungrouped(body).rel.without_distinct()));
                if value { exists } else { exists.negated() }
            }
            NodeKind::Subquery(Link::Any(test), query) if self.is_tracked(query.node()) => {
                self.quantified(query, test, true, value)
            }
            NodeKind::Subquery(Link::All(test), query) if self.is_tracked(query.node()) => {
                self.quantified(query, test, false, value)
            }
            _ => self.scalar(node, &kind, value, link),
        }
    }

    /// `ANY` is true, and `ALL` is false, when the test has that `decisive` value for some row. Either
    /// has the other value when the test has the other value for every row.
    fn quantified(&mut self, query: Query<'a>, test: Node<'a>, decisive: bool, value: bool) -> Cond {
        let Select { rel, columns } = self.select(query);
        let rel = rel.without_distinct();
        let exists = |cond: Cond| Cond::Exists(Box::new(rel.clone().filter(cond)));
        let decided = self.cond_with(test, decisive, &columns);
        if value == decisive {
            return exists(decided);
        }
        let undecided = self.cond_with(test, !decisive, &columns).negated();
        let equality = |cond: &Cond| match cond {
            Cond::Compare(comparison) if comparison.test == Test::Equal => Some(comparison.operands.clone()),
            _ => None,
        };
        let equalities: Option<Vec<[Expr; 2]>> = decided.conjuncts().iter().map(equality).collect();
        let Some(equalities) = equalities.filter(|_| rel.subqueries() <= MAX_SUBQUERIES_TO_SPLIT) else {
            return exists(undecided).negated();
        };
        let is_null =
            |pair: &[Expr; 2], side: usize| Cond::Sql(pair[side].clone().between("((", ") IS NULL)"));
        let has_null = |side: usize| Cond::Or(equalities.iter().map(|pair| is_null(pair, side)).collect());
        if (2..=MAX_COLUMNS_TO_SPLIT).contains(&equalities.len()) && rel.subqueries() == 0 {
            // In each column the values are equal, or the outer one is NULL, or the subquery's is.
            let mut cases = vec![(Vec::new(), Vec::new(), false)];
            for (pair, equal) in equalities.iter().zip(decided.conjuncts()) {
                let with = |known: &[Cond], cond: &Cond| [known, std::slice::from_ref(cond)].concat();
                cases = (cases.iter())
                    .flat_map(|(outer, inner, needs_null)| {
                        [
                            (outer.clone(), with(inner, equal), *needs_null),
                            (with(outer, &is_null(pair, 0)), inner.clone(), *needs_null),
                            (outer.clone(), with(inner, &is_null(pair, 1)), true),
                        ]
                    })
                    .collect();
            }
            let [mut without, with] = [false, true].map(|wanted| {
                let chosen = cases.iter().filter(|case| case.2 == wanted).cloned();
                chosen
                    .map(|(outer, inner, _)| Cond::and(outer.into_iter().chain([exists(Cond::and(inner))])))
                    .collect::<Vec<_>>()
            });
            without.push(Cond::And(vec![exists(has_null(1)), Cond::Or(with)]));
            return Cond::Or(without).negated();
        }
        let (inner_null, outer_null) = if equalities.len() == 1 {
            (exists(has_null(1)), exists(Cond::And(Vec::new())))
        } else {
            (
                Cond::And(vec![exists(has_null(1)), exists(Cond::and([has_null(1), undecided.clone()]))]),
                exists(undecided),
            )
        };
        Cond::Or(vec![exists(decided), inner_null, Cond::And(vec![has_null(0), outer_null])]).negated()
    }

    fn scalar(&mut self, node: Node<'a>, kind: &NodeKind<'a>, value: bool, link: &[ColId]) -> Cond {
        let pending = self.marks.len();
        let sql = self.expr(node, link);
        let sql = if value { sql } else { sql.between("(NOT ", ")") };
        if self.marks.len() > pending {
            return Cond::Exists(Box::new(
                Rel::UNIT.marked(self.marks.split_off(pending)).filter(Cond::Sql(sql)),
            ));
        }
        let &NodeKind::Operator(operator, nodes, collation) = kind else { return Cond::Sql(sql) };
        let Some((test, ty)) = comparison(operator, nodes, collation) else { return Cond::Sql(sql) };
        let operands = nodes.map(|node| match self.expr(node, link) {
            expr if node.ty().base() == ty.oid => expr,
            expr => expr.between("(", ")::bigint"),
        });
        let columns = nodes.map(|mut node| {
            while let (NodeKind::Relabel(inner), false) = (node.kind(), self.is_key(node)) {
                node = inner;
            }
            let is_column = matches!(
                node.kind(),
                NodeKind::Column(..) | NodeKind::SubqueryColumn(_) | NodeKind::Aggregate(_)
            );
            (is_column && node.ty().equates_like(ty)).then(|| self.expr(node, link).as_column().copied())?
        });
        Cond::Compare(Box::new(Comparison {
            test: if value { test } else { test.negated() },
            ty,
            operands,
            columns,
            sql,
        }))
    }
}
