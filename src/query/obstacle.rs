//! What keeps a strategy from a query, and passes it on to the next.

use std::fmt;

/// It is shown as a noun, as in "… is not supported by strategy rewrite".
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// A construct of the query that the strategy has no form for, such as "window function rank".
    Construct(String),
    /// Something about the constraints on one of its tables, with the name of that table or constraint.
    Constraints(&'static str, String),
    /// The strategy does not find what this function or mode asks for.
    Goal(&'static str),
    /// This setting rules the strategy out.
    Setting(&'static str),
    /// The strategy could answer, but its statement or its work would be too large.
    TooLarge(Excess),
    /// The query must not be run on rows that no repair has together.
    SecurityBarrier,
    /// Values such as 1.0 and 1.00 were merged, and the query can tell which of them stands for both.
    MergedSpellings,
    /// The server rounds after each row, so the order of the rows decides.
    FloatRounding,
}

/// What there is too much of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Excess {
    UsesOfWith,
    Tables,
    NestedExpressions,
    NestedSubqueries,
    WitnessesOfJoin,
    WitnessesOfPage,
    ValuesOfAggregate,
}

impl Obstacle {
    /// A `Construct`.
    pub fn new(construct: impl Into<String>) -> Self {
        Self::Construct(construct.into())
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Construct(construct) => out.write_str(construct),
            Self::Constraints(what, name) => write!(out, "{what} \"{name}\""),
            Self::Goal(goal) => out.write_str(goal),
            Self::Setting(name) => write!(out, "the setting {name}"),
            Self::TooLarge(excess) => out.write_str(match excess {
                Excess::UsesOfWith => "a WITH clause whose queries are used too many times",
                Excess::Tables => "a join of so many tables",
                Excess::NestedExpressions => "so many nested expressions",
                Excess::NestedSubqueries => "so many nested subqueries and outer joins",
                Excess::WitnessesOfJoin => "a join with so many witnesses",
                Excess::WitnessesOfPage => "a page with so many witnesses",
                Excess::ValuesOfAggregate => "an aggregate with many possible values",
            }),
            Self::SecurityBarrier => out.write_str("a security barrier that hides rows because of others"),
            Self::MergedSpellings => {
                out.write_str("an expression over merged values that are equal but spelled differently")
            }
            Self::FloatRounding => {
                out.write_str("a comparison that depends on how a sum of floating-point values is rounded")
            }
        }
    }
}
