//! Lowering `GROUP BY`, aggregates and `HAVING`.

use super::{Lowering, Wanted};
use crate::pg::Type;
use crate::pg::tree::node::{Node, NodeKind, Query};
use crate::query::algebra::groups::{Aggregate, GroupCondition, Grouping};
use crate::query::algebra::{Body, ColId, Cond, Expr, Mark, Rel};

/// The grouping step of one level, as far as it is known.
#[derive(Default)]
pub(super) struct GroupingStep<'a> {
    /// The expressions of `GROUP BY`.
    named: Vec<(Node<'a>, ColId)>,
    /// Those, and the columns that a primary key in `GROUP BY` determines.
    keys: Vec<ColId>,
    pub aggregates: Vec<(Node<'a>, Aggregate)>,
    /// What the input must compute for keys and aggregates.
    inputs: Vec<(ColId, Expr)>,
    marks: Vec<Mark>,
}

impl<'a> Lowering<'a> {
    pub(super) fn grouped(&mut self, query: Query<'a>, wanted: Wanted) -> Body {
        if query.has_grouping_sets() {
            self.refuse("ROLLUP, CUBE or GROUPING SETS");
        }
        let at = self.levels.len() - 1;
        let mut groups = GroupingStep::default();
        for target in query.targets().into_iter().filter(|target| target.grouped) {
            if target.node.returns_set() {
                self.refuse("a set-returning function in GROUP BY");
            }
            let key = self.input_column(&mut groups, target.node, None);
            groups.named.push((target.node, key));
            groups.keys.push(key);
        }
        self.levels[at].groups = Some(groups);
        if query.has_group_by() && !query.has_aggregates() {
            let having = query.having().map_or(Cond::And(Vec::new()), |node| self.cond(node, true));
            return Body::Rows(self.projection(query, wanted, |lowering| {
                let (input, groups) = lowering.group_input(query);
                Rel::Distinct(Box::new(input), groups.keys).filter(having)
            }));
        }

        let targets = query.targets();
        let pending = self.marks.len();
        let (count, test) =
            wanted.count(query).map_or_else(|| (0, Some(targets[0].node)), |count| (count, None));
        let having = GroupCondition::All(
            query.having().into_iter().chain(test).map(|node| self.group_condition(node, true)).collect(),
        );
        let outputs = targets[..count].iter().map(|target| self.output(target.node)).collect();
        if !self.marks.split_off(pending).is_empty() {
            self.refuse("a subquery on constrained tables beside an aggregate");
        }
        if query.returns_sets() {
            self.refuse("a set-returning function beside an aggregate");
        }
        let (input, GroupingStep { keys, aggregates, .. }) = self.group_input(query);
        let aggregates = aggregates.into_iter().map(|(_, aggregate)| aggregate).collect();
        Body::Groups(Grouping { input, keys, aggregates, having, outputs, distinct: query.is_distinct() })
    }

    fn group_input(&mut self, query: Query<'a>) -> (Rel, GroupingStep<'a>) {
        let at = self.levels.len() - 1;
        let mut groups = self.levels[at].groups.take().unwrap_or_default();
        let input = self.from(query.from()).marked(std::mem::take(&mut groups.marks));
        (input.project(std::mem::take(&mut groups.inputs)), groups)
    }

    /// The input's column for `node`, which is evaluated only where the column `filter` is true. The
    /// level's `groups` must have been taken out.
    fn input_column(
        &mut self,
        groups: &mut GroupingStep<'a>,
        node: Node<'a>,
        filter: Option<ColId>,
    ) -> ColId {
        let guard =
            groups.inputs.iter().find(|&&(column, _)| Some(column) == filter).map(|input| input.1.clone());
        let pending = self.marks.len();
        let outer = std::mem::replace(&mut self.guards, Vec::from_iter(guard));
        let mut expr = self.expr(node, &[]);
        if let Some(guard) =
            std::mem::replace(&mut self.guards, outer).pop().filter(|_| expr.as_column().is_none())
        {
            expr = Expr::joined([guard, expr], " THEN ").between("CASE WHEN ", " END");
        }
        groups.marks.extend(self.marks.split_off(pending));
        self.input_for(groups, expr, node.ty())
    }

    fn input_for(&mut self, groups: &mut GroupingStep<'a>, expr: Expr, ty: Type) -> ColId {
        groups.inputs.iter().find(|(_, other)| *other == expr).map(|&(column, _)| column).unwrap_or_else(
            || {
                groups.inputs.push((self.new_column(ty), expr));
                groups.inputs[groups.inputs.len() - 1].0
            },
        )
    }

    /// The key that is the input's column `expr`.
    pub(super) fn key(&mut self, at: usize, expr: Expr, ty: Type) -> Expr {
        let mut groups = self.levels[at].groups.take().unwrap_or_default();
        let key = self.input_for(&mut groups, expr, ty);
        if !groups.keys.contains(&key) {
            if ty.equality().is_none() {
                self.refuse("an ungrouped column of a type without equality");
            }
            groups.keys.push(key);
        }
        self.levels[at].groups = Some(groups);
        Expr::column(key)
    }

    /// Whether `node`, above the current level's grouping step, is an expression of `GROUP BY`.
    pub(super) fn is_key(&self, node: Node) -> bool {
        let groups = self.levels.last().and_then(|level| level.groups.as_ref());
        groups.is_some_and(|groups| groups.named.iter().any(|(key, _)| key.same_as(node)))
    }

    /// The key or aggregate that `node` is, if it is above a grouping step.
    pub(super) fn group_gap(&mut self, node: Node<'a>, depth: u32, at: usize) -> Option<Expr> {
        let groups = self.levels[at].groups.as_ref().filter(|_| depth == 0)?;
        let named = groups.named.iter().map(|(node, key)| (node, *key));
        let known = groups.aggregates.iter().map(|(node, aggregate)| (node, aggregate.column));
        if let Some((_, column)) = named.chain(known).find(|(other, _)| other.same_as(node)) {
            return Some(Expr::column(column));
        }
        let NodeKind::Aggregate(call) = node.kind() else { return None };
        let mut groups = self.levels[at].groups.take_if(|_| call.levels_up == 0)?;
        let filter = call.filter.map(|filter| self.input_column(&mut groups, filter, None));
        let aggregate = Aggregate {
            column: self.new_column(node.ty()),
            function: call.function,
            arguments: call
                .arguments
                .iter()
                .map(|&argument| self.input_column(&mut groups, argument, filter))
                .collect(),
            filter,
            distinct: call.distinct,
        };
        let column = aggregate.column;
        groups.aggregates.push((node, aggregate));
        self.levels[at].groups = Some(groups);
        Some(Expr::column(column))
    }
}
