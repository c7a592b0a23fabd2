//! Lowering scalar expressions: making templates of them, with gaps for what the algebra must see.

use super::Lowering;
use crate::pg::base::{text, watch};
use crate::pg::schema::lookup::Function;
use crate::pg::tree::node::{EntryKind, Link, Node, NodeKind, Query};
use crate::pg::tree::template::{self, Piece};
use crate::pg::{Kind, Type};
use crate::query::algebra::{ColId, Cond, Expr, Mark};

/// A reference to a whole row of type `ty`, made of its fields.
pub fn whole_row<C>(ty: Type, mut fields: Vec<(Expr<C>, &str)>) -> Expr<C> {
    if ty.kind() == Kind::Record {
        let named = fields
            .into_iter()
            .map(|(expr, name)| expr.between("", &format!(" AS {}", text::identifier(name))));
        Expr::joined(named, ", ").between("(SELECT COALESCE(r.*) FROM (SELECT ", ") r)")
    } else if ty.is_row() {
        // The planner takes a bare `ROW(…) IS NOT NULL` apart, and then tests dropped columns too.
        Expr::joined(fields.into_iter().map(|(expr, _)| expr), ", ")
            .between("ROW(", ")")
            .cast(ty)
            .between("COALESCE(", ")")
    } else {
        fields.swap_remove(0).0
    }
}

/// Whether a condition is made only of `EXISTS` tests, and so is never NULL.
fn is_two_valued(node: Node) -> bool {
    watch::check_depth();
    match node.kind() {
        NodeKind::And(parts) | NodeKind::Or(parts) => parts.into_iter().all(is_two_valued),
        NodeKind::Not(inner) => is_two_valued(inner),
        kind => matches!(kind, NodeKind::Subquery(Link::Exists, _)),
    }
}

/// Whether these are the parts of the test that compares a row with a subquery's.
fn compare_with_subquery(parts: &[Node]) -> bool {
    let has = |node: Node, test: fn(NodeKind) -> bool| node.contains(|part, _| test(part.kind()));
    matches!(parts[0].kind(), NodeKind::Operator(_, [_, right], _)
        if has(right, |kind| matches!(kind, NodeKind::SubqueryColumn(_)))
            && !has(right, |kind| matches!(kind, NodeKind::Subquery(..))))
}

impl<'a> Lowering<'a> {
    /// An expression of the current level. `link` has the columns of the subquery whose test it is in.
    pub(super) fn expr(&mut self, node: Node<'a>, link: &[ColId]) -> Expr {
        self.expr_at(node, self.levels.len() - 1, link)
    }

    fn expr_at(&mut self, node: Node<'a>, at: usize, link: &[ColId]) -> Expr {
        let pieces = template::expression(node, &mut |node, depth| self.gap(node, depth, at, link));
        Self::finish(pieces)
    }

    /// A subquery of the current level that is the same in every repair.
    pub(super) fn opaque(&mut self, query: Query<'a>) -> Expr {
        let at = self.levels.len() - 1;
        let pieces = template::query(query, &mut |node, depth| self.gap(node, depth, at, &[]));
        Self::finish(pieces)
    }

    pub(super) fn finish(pieces: Vec<Piece<Expr>>) -> Expr {
        match <[_; 1]>::try_from(pieces) {
            Ok([Piece::Gap(expr)]) => expr,
            Ok(only) => Expr::filled(only.into()),
            Err(pieces) => Expr::filled(pieces),
        }
    }

    /// What stands for `node`, which is `depth` subqueries inside an expression of level `at`.
    pub(super) fn gap(&mut self, node: Node<'a>, depth: u32, at: usize, link: &[ColId]) -> Option<Expr> {
        if let Some(expr) = self.group_gap(node, depth, at) {
            return Some(expr);
        }
        let refuse = |lowering: &mut Self, construct: String| {
            lowering.refuse(construct);
            Some(Expr::sql("NULL"))
        };
        match node.kind() {
            NodeKind::Column(up, entry, attribute) if up >= depth => {
                Some(self.column(at - (up - depth) as usize, entry, attribute, node.ty()))
            }
            NodeKind::Aggregate(call) if call.levels_up >= depth => {
                refuse(self, format!("aggregate {} of an outer query", Function::get(call.function).name))
            }
            NodeKind::Grouping(up) if up >= depth => refuse(self, "GROUPING".into()),
            NodeKind::Field(row)
                if row.ty().kind() == Kind::Record
                    && matches!(row.kind(), NodeKind::Column(up, ..) if up >= depth) =>
            {
                refuse(self, "a field of an anonymous record".into())
            }
            _ if depth > 0 => None,
            NodeKind::Window(function) => {
                refuse(self, format!("window function {}", Function::get(function).name))
            }
            NodeKind::SubqueryColumn(number) if !link.is_empty() => Some(Expr::column(link[number - 1])),
            NodeKind::Subquery(kind, query) if self.is_tracked(query.node()) => match kind {
                Link::Scalar => refuse(self, "a scalar subquery".into()),
                Link::Array => refuse(self, "an ARRAY subquery".into()),
                Link::Exists | Link::Any(_) | Link::All(_) => Some(self.mark(node)),
            },
            // Each mark splits a row, so one for the whole condition beats one for each subquery in it.
            NodeKind::And(parts) | NodeKind::Or(parts)
                if link.is_empty()
                    && !node.returns_set()
                    && self.is_tracked(node)
                    && !compare_with_subquery(&parts) =>
            {
                Some(self.mark(node))
            }
            NodeKind::Case if link.is_empty() && self.is_tracked(node) => Some(self.case(node, at)),
            // Its own test has columns of its own, which are not those of `link`.
            NodeKind::Subquery(..) if !link.is_empty() => Some(self.expr_at(node, at, &[])),
            _ => None,
        }
    }

    /// The column for a condition of the current level that depends on the repair.
    fn mark(&mut self, node: Node<'a>) -> Expr {
        let column = self.new_column(Type::BOOL);
        let guards = std::mem::take(&mut self.guards);
        let mut cond =
            |value| Cond::and(guards.iter().cloned().map(Cond::Sql).chain([self.cond(node, value)]));
        let yes = cond(true);
        let no = (!is_two_valued(node)).then(|| cond(false));
        self.guards = guards;
        self.marks.push(Mark { column, yes, no });
        Expr::column(column)
    }

    /// A mark is computed outside its `CASE`, so it must be told when its branch is taken: on other rows
    /// it may raise an error.
    fn case(&mut self, node: Node<'a>, at: usize) -> Expr {
        let outer = self.guards.len();
        let mut arms = Vec::new();
        for (test, result) in node.arms() {
            let Some(test) = test.map(|test| self.expr_at(test, at, &[]).between("(", ")")) else {
                arms.push(self.expr_at(result, at, &[]).between("ELSE ", ""));
                break;
            };
            self.guards.push(test.clone());
            arms.push(
                Expr::joined([test.clone(), self.expr_at(result, at, &[])], " THEN ").between("WHEN ", ""),
            );
            self.guards.pop();
            self.guards.push(test.between("(", " IS NOT TRUE)"));
        }
        self.guards.truncate(outer);
        Expr::joined(arms, " ").between("CASE ", " END")
    }

    /// A column of level `at`.
    fn column(&mut self, at: usize, entry: usize, attribute: i16, ty: Type) -> Expr {
        if let Some(groups) = self.levels[at].groups.take() {
            let expr = self.column(at, entry, attribute, ty);
            self.levels[at].groups = Some(groups);
            return self.key(at, expr, ty);
        }
        if let EntryKind::Aliases(aliases) = self.levels[at].query.entry(entry).kind() {
            let Some(alias) = (attribute as usize).checked_sub(1).and_then(|index| aliases[index]) else {
                self.refuse("a reference to the whole row of a join");
                return Expr::sql("NULL");
            };
            return self.expr_at(alias, at, &[]);
        }
        let known = self.levels[at].used.get(&(entry, attribute)).copied();
        let column = known.unwrap_or_else(|| self.new_column(ty));
        self.levels[at].used.insert((entry, attribute), column);
        Expr::column(column)
    }
}
