//! How an expression above a grouping step depends on its aggregates.

use crate::pg::base::watch;
use crate::pg::schema::lookup::{self, Function};
use crate::pg::tree::node::{Node, NodeKind, Query};
use crate::pg::{Kind, Oid};
use crate::query::aggregates::Summary;

/// The functions and casts that keep the order of numbers and leave zero alone.
const ROUNDINGS: &[&str] = &[
    "round", "trunc", "floor", "ceil", "ceiling", "numeric", "int2", "int4", "int8", "float4", "float8",
    "money",
];

/// How an expression follows its one aggregate, from the most to the least closely.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dependence {
    /// It is the aggregate, perhaps rounded or cast.
    Rounding,
    /// It keeps or reverses the order of finite values: `COALESCE`, or arithmetic with a constant.
    Monotone,
    /// The same with a division of `numeric`s, whose digits depend on the decimal places of its operand.
    Quotient,
    /// In any way.
    Arbitrary,
}

/// What a column of an aggregate query is to `cqa_ranges`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Part of the group's identity.
    Group,
    /// A count or a sum, which is zero in a repair that does not give it a value.
    Total,
    /// Anything else, which ranges over the repairs that give it a value.
    Value,
}

/// The name of a function that came with the server.
pub fn built_in_name(function: Oid) -> Option<String> {
    lookup::is_built_in(function).then(|| Function::get(function).name)
}

/// Whether the expression has an aggregate of its own query level.
pub fn has_aggregate(node: Node) -> bool {
    node.contains(|part, depth| matches!(part.kind(), NodeKind::Aggregate(call) if call.levels_up == depth))
}

fn is_number(node: Node) -> bool {
    node.ty().is_integer()
        || matches!(node.ty().kind(), Kind::Numeric | Kind::Float4 | Kind::Float8 | Kind::Money)
}

/// The aggregate function in an expression that follows it in order, and how closely.
pub fn dependence(node: Node) -> Option<(Oid, Dependence)> {
    watch::check_depth();
    let (inner, others, dependence) = match node.kind() {
        NodeKind::Aggregate(call) => return Some((call.function, Dependence::Rounding)),
        NodeKind::Relabel(inner) | NodeKind::Domain(inner) if inner.ty().collation == node.ty().collation => {
            return dependence(inner);
        }
        NodeKind::Prefix(operator, inner)
            if is_number(inner) && lookup::built_in_operator(operator)? == "-" =>
        {
            (inner, Vec::new(), Dependence::Monotone)
        }
        NodeKind::Function(function, arguments) => {
            let (&inner, others) = arguments.split_first()?;
            let rounds =
                is_number(node) && is_number(inner) && ROUNDINGS.contains(&&*built_in_name(function)?);
            (inner, others.to_vec(), rounds.then_some(Dependence::Rounding)?)
        }
        NodeKind::Coalesce(arguments) => (arguments[0], arguments[1..].to_vec(), Dependence::Monotone),
        NodeKind::Operator(operator, [left, right], _) if is_number(left) && is_number(right) => {
            let name = lookup::built_in_operator(operator)?;
            let (inner, other) = match (&*name, has_aggregate(left)) {
                ("+" | "-" | "*" | "/", true) => (left, right),
                ("+" | "-" | "*", false) => (right, left),
                _ => return None,
            };
            let is_quotient = name == "/" && node.ty().kind() == Kind::Numeric;
            (inner, vec![other], if is_quotient { Dependence::Quotient } else { Dependence::Monotone })
        }
        _ => return None,
    };
    let (function, of_inner) = self::dependence(inner).filter(|_| !others.into_iter().any(has_aggregate))?;
    Some((function, dependence.max(of_inner)))
}

/// The level whose groups are a query's rows, and the position there of each entry of the query's select list. That is the
/// query itself, or the one whose groups it only filters and pages.
pub fn grouping_level(query: Query) -> Option<(Query, Vec<usize>)> {
    watch::check_depth();
    if query.is_grouped() {
        return Some((query, Vec::from_iter(0..query.targets().len())));
    }
    let (inner, positions, _) = query.wrapped()?;
    let (level, below) = grouping_level(inner)?;
    Some((level, positions.into_iter().map(|position| below[position]).collect()))
}

impl Role {
    /// The role of each entry of a query's select list.
    pub fn all(query: Query) -> Vec<Self> {
        let Some((level, positions)) = grouping_level(query) else {
            return vec![Self::Group; query.targets().len()];
        };
        let targets = level.targets();
        positions.into_iter().map(|position| Self::of(targets[position].node)).collect()
    }

    /// The role of an entry of the select list.
    pub fn of(node: Node) -> Self {
        let is_total = |function| matches!(Summary::of(function), Some(Summary::Count | Summary::Sum));
        let has_window =
            || node.contains(|part, depth| depth == 0 && matches!(part.kind(), NodeKind::Window(_)));
        match dependence(node) {
            Some((function, Dependence::Rounding)) if is_total(function) => Self::Total,
            _ if has_aggregate(node) || has_window() => Self::Value,
            _ => Self::Group,
        }
    }
}
