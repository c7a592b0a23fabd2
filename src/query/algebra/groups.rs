//! The algebra of a query with aggregates at its top.

use super::measure::Dependence;
use super::{ColId, Expr, Rel};
use crate::pg::{Oid, Test, Type};

#[derive(Clone, Debug)]
pub struct Aggregate {
    /// The column that stands for its result.
    pub column: ColId,
    pub function: Oid,
    /// Its arguments, as columns of the input: none for `count(*)`.
    pub arguments: Vec<ColId>,
    /// `FILTER`, as a boolean column of the input.
    pub filter: Option<ColId>,
    pub distinct: bool,
}

/// An expression over one aggregate, and over keys.
#[derive(Clone, Debug)]
pub struct Measure {
    /// The aggregate's position in `Grouping::aggregates`.
    pub aggregate: usize,
    pub expr: Expr,
    /// Its type, and the collation under which it is compared.
    pub ty: Type,
    /// How it follows the aggregate.
    pub dependence: Dependence,
}

/// A condition on a group. As in `Cond`, what SQL calls NULL is false.
#[derive(Clone, Debug)]
pub enum GroupCondition<M = Measure, K = Expr> {
    /// An expression over keys that is true.
    Key(K),
    /// A measure that passes a test against an expression over keys.
    Compare(M, Test, K),
    /// A measure that is NULL, if true, or is not.
    IsNull(M, bool),
    /// All of these; true if there are none.
    All(Vec<Self>),
    Any(Vec<Self>),
}

/// A column that a group returns.
#[derive(Clone, Debug)]
pub enum Output<M = Measure, K = Expr> {
    /// An expression over keys.
    Key(K),
    Measure(M),
    /// A boolean, by when it is true and when it is false.
    Test([GroupCondition<M, K>; 2]),
}

/// Rows that are grouped, and what is returned for each group.
#[derive(Clone, Debug)]
pub struct Grouping {
    pub input: Rel,
    /// The input's columns by which they are grouped. Without any, there is always one group.
    pub keys: Vec<ColId>,
    /// The aggregates, each once.
    pub aggregates: Vec<Aggregate>,
    pub having: GroupCondition,
    pub outputs: Vec<Output>,
    pub distinct: bool,
}
