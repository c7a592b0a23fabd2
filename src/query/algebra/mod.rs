//! The algebra. It shows how rows are combined; scalar expressions stay as PostgreSQL analysed them.
//!
//! Every column has a number of its own in the whole query. A subquery is correlated when it uses a
//! column that it does not define.

mod columns;
pub mod groups;
pub mod measure;
pub mod outline;

use groups::Grouping;

pub use super::obstacle::Obstacle;
use crate::pg::tree::node::SetOperator;
use crate::pg::tree::template::Piece;
use crate::pg::{Oid, Test, Type};

/// A column, anywhere in the query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ColId(pub u32);

/// A scalar expression: SQL text and templates, with columns in their gaps.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Expr<C = ColId>(pub Vec<Piece<C>>);

impl<C> Expr<C> {
    pub fn column(column: C) -> Self {
        Self(vec![Piece::Gap(column)])
    }

    /// SQL without columns.
    pub fn sql(text: impl Into<String>) -> Self {
        Self(vec![Piece::Sql(text.into())])
    }

    /// This expression between two texts.
    pub fn between(self, before: &str, after: &str) -> Self {
        Self::joined([Self::sql(before), self, Self::sql(after)], "")
    }

    /// This expression as a value of `ty`. A domain's checks are not made.
    pub fn cast(self, ty: Type) -> Self {
        let [before, after] = ty.cast_around();
        self.between(&before, &after)
    }

    /// The parts, with a separator between them.
    pub fn joined(parts: impl IntoIterator<Item = Self>, separator: &str) -> Self {
        let mut pieces = Vec::new();
        for (index, part) in parts.into_iter().enumerate() {
            pieces.extend((index > 0 && !separator.is_empty()).then(|| Piece::Sql(separator.into())));
            pieces.extend(part.0);
        }
        Self(pieces)
    }

    /// Text with whole expressions in its gaps.
    pub fn filled(pieces: Vec<Piece<Self>>) -> Self {
        let part = |piece| match piece {
            Piece::Sql(text) => Self::sql(text),
            Piece::Tree(template) => Self(vec![Piece::Tree(template)]),
            Piece::Gap(expr @ Self(_)) if expr.as_column().is_some() => expr,
            Piece::Gap(expr) => expr.between("(", ")"),
        };
        Self::joined(pieces.into_iter().map(part), "")
    }

    /// The column, if the expression is nothing more.
    pub fn as_column(&self) -> Option<&C> {
        match &self.0[..] {
            [Piece::Gap(column)] => Some(column),
            _ => None,
        }
    }

    /// The columns that it uses, with repeats.
    pub fn columns(&self) -> impl Iterator<Item = &C> {
        self.0.iter().filter_map(|piece| match piece {
            Piece::Gap(column) => Some(column),
            _ => None,
        })
    }

    /// Whether it may have a `COLLATE` clause.
    pub fn has_collation(&self) -> bool {
        self.0.iter().any(|piece| match piece {
            Piece::Sql(text) => text.contains(" COLLATE "),
            Piece::Tree(template) => template.has_collation,
            Piece::Gap(_) => false,
        })
    }

    /// The SQL, given each column's. That must be a name, or be in parentheses.
    pub fn render(&self, mut column: impl FnMut(&C) -> String) -> String {
        let text = |piece: &Piece<C>| match piece {
            Piece::Sql(text) => text.clone(),
            Piece::Tree(template) => template.opening(),
            Piece::Gap(gap) => column(gap),
        };
        self.0.iter().map(text).collect()
    }
}

/// A comparison by a type's own order or equality. It is NULL exactly when an operand is.
#[derive(Clone, Debug)]
pub struct Comparison {
    pub test: Test,
    /// The type, and the collation, in which it compares.
    pub ty: Type,
    /// Its operands, both of that type.
    pub operands: [Expr; 2],
    /// For each operand, the column that it is, if the comparison's equality is also that column's.
    pub columns: [Option<ColId>; 2],
    pub sql: Expr,
}

/// A condition. It has two values: what SQL calls NULL is false here, also under `Not`.
#[derive(Clone, Debug)]
pub enum Cond {
    /// An expression that is true.
    Sql(Expr),
    /// A comparison that is true.
    Compare(Box<Comparison>),
    /// All of these; true if there are none.
    And(Vec<Cond>),
    Or(Vec<Cond>),
    Not(Box<Cond>),
    /// There is a row. A subquery that is the same in every repair is part of an expression instead.
    Exists(Box<Rel>),
}

impl Cond {
    /// All of `parts`, flattened.
    pub fn and(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut parts: Vec<Self> = parts.into_iter().flat_map(Self::into_conjuncts).collect();
        if parts.len() == 1 { parts.swap_remove(0) } else { Self::And(parts) }
    }

    pub fn negated(self) -> Self {
        match self {
            Self::Not(inner) => *inner,
            other => Self::Not(Box::new(other)),
        }
    }

    /// The conditions that must all hold.
    pub fn conjuncts(&self) -> &[Self] {
        match self {
            Self::And(parts) => parts,
            other => std::slice::from_ref(other),
        }
    }

    /// The conditions that must all hold.
    pub fn into_conjuncts(self) -> Vec<Self> {
        match self {
            Self::And(parts) => parts,
            other => vec![other],
        }
    }

    /// The condition as one expression that is true when it holds, unless that depends on the repair.
    pub fn as_expr(&self) -> Option<Expr> {
        let all = |parts: &[Self], separator| {
            Some(
                Expr::joined(parts.iter().map(Self::as_expr).collect::<Option<Vec<_>>>()?, separator)
                    .between("(", ")"),
            )
        };
        match self {
            Self::Sql(expr) => Some(expr.clone()),
            Self::Compare(comparison) => Some(comparison.sql.clone()),
            Self::And(parts) if parts.is_empty() => Some(Expr::sql("true")),
            Self::And(parts) => all(parts, " AND "),
            Self::Or(parts) => all(parts, " OR "),
            Self::Not(inner) => Some(inner.as_expr()?.between("((", ") IS NOT TRUE)")),
            Self::Exists(_) => None,
        }
    }
}

/// A table or view in `FROM`.
#[derive(Clone, Debug)]
pub struct Table {
    pub oid: Oid,
    /// Whether it is read without its children.
    pub only: bool,
    /// The role with whose privileges it is read, unless that is the caller.
    pub reader: Option<Oid>,
    /// Whether its rows may differ between repairs.
    pub tracked: bool,
    /// The columns that the query uses, with their names.
    pub columns: Vec<(ColId, String)>,
}

/// A bag of rows.
#[derive(Clone, Debug)]
pub enum Rel {
    Table(Table),
    /// A query that is the same in every repair, and its first columns.
    Opaque(Expr, Vec<ColId>),
    /// The cross product, in which each input may use the columns of those before it. Without
    /// inputs, one row without columns.
    Product(Vec<Rel>),
    /// A left join. The right input may use the left one's columns.
    LeftJoin(Box<[Rel; 2]>, Cond),
    FullJoin(Box<[Rel; 2]>, Cond),
    /// The rows for which a condition holds.
    Filter(Box<Rel>, Cond),
    /// Adds columns, and hides none.
    Project(Box<Rel>, Vec<(ColId, Expr)>),
    /// Adds a boolean column whose value depends on the repair.
    Mark(Box<Rel>, Mark),
    /// The distinct rows of these columns; the others are hidden.
    Distinct(Box<Rel>, Vec<ColId>),
    /// The rows of a security barrier, with these columns: no expression above it may see any others.
    Barrier(Box<Rel>, Vec<ColId>),
    Set(Set),
}

/// The value of `EXISTS`, `ANY` or `ALL` inside another expression.
#[derive(Clone, Debug)]
pub struct Mark {
    /// The column that gets the value.
    pub column: ColId,
    /// When it is true.
    pub yes: Cond,
    /// When it is false, if it can also be NULL; otherwise it is false when it is not true.
    pub no: Option<Cond>,
}

/// `UNION ALL` of any number of inputs, or `INTERSECT` or `EXCEPT` of two.
#[derive(Clone, Debug)]
pub struct Set {
    pub operator: SetOperator,
    /// `ALL`. Always true for a union, whose distinct form is a `Distinct` around it.
    pub all: bool,
    /// The inputs, whose columns have the types of the result's.
    pub inputs: Vec<Select>,
    pub columns: Vec<ColId>,
}

impl Rel {
    /// One row without columns.
    pub const UNIT: Self = Self::Product(Vec::new());

    /// The rows for which `cond` holds.
    pub fn filter(self, cond: Cond) -> Self {
        match self {
            _ if cond.conjuncts().is_empty() => self,
            Self::Filter(input, first) => Self::Filter(input, Cond::and([first, cond])),
            input => Self::Filter(Box::new(input), cond),
        }
    }

    /// With more columns.
    pub fn project(self, columns: Vec<(ColId, Expr)>) -> Self {
        if columns.is_empty() { self } else { Self::Project(Box::new(self), columns) }
    }

    /// With the columns of `marks`.
    pub fn marked(self, marks: Vec<Mark>) -> Self {
        marks.into_iter().fold(self, |input, mark| Self::Mark(Box::new(input), mark))
    }

    /// A relation that has a row exactly when this one has, with the same columns or more.
    pub fn without_distinct(self) -> Self {
        match self {
            Self::Distinct(input, _) => input.without_distinct(),
            other => other,
        }
    }
}

/// Rows, and which of their columns are returned.
#[derive(Clone, Debug)]
pub struct Select {
    pub rel: Rel,
    /// The returned columns. One may stand twice.
    pub columns: Vec<ColId>,
}

/// What a whole query computes, without its outermost `ORDER BY`, `LIMIT` and `OFFSET`.
#[derive(Clone, Debug)]
pub enum Body {
    Rows(Select),
    Groups(Grouping),
}

/// A whole query.
#[derive(Clone, Debug)]
pub struct Algebra {
    pub body: Body,
    /// Each column's type, by its number.
    pub types: Vec<Type>,
}

impl Algebra {
    /// Names for `FROM` items.
    pub fn aliases(&self) -> impl Iterator<Item = String> {
        (1u32..).map(|number| format!("t{number}"))
    }

    pub fn type_of(&self, column: ColId) -> Type {
        self.types[column.0 as usize]
    }
}
