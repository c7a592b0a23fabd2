//! From an analysed tree to the algebra.
//!
//! A column gets its number when something first uses it. So each level is lowered from its users to
//! its sources: the select list, then `WHERE`, then `FROM` from right to left. By the time a table's
//! turn comes, all that is needed of it is known, and nothing more is read.

mod condition;
mod expression;
mod from;
mod grouping;
mod having;

use std::collections::BTreeMap;

pub use condition::comparison;
pub use expression::whole_row;

use super::algebra::{Algebra, Body, ColId, Cond, Expr, Mark, Obstacle, Rel, Select, Set};
use crate::pg::base::watch;
use crate::pg::schema::lookup::Function;
use crate::pg::tree::node::{Node, Query, SetItem, SetKind, SetOperator};
use crate::pg::{Kind, Oid, Tree, Type};
use crate::query::obstacle::Excess;

/// What is asked of a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Form {
    /// Its rows, with the hidden columns that `ORDER BY` needs after the visible ones.
    Rows,
    /// Whether it is true. The result has no columns, and has a row when it is.
    Truth,
}

/// The number of columns that `Form::Rows` has.
pub fn width(query: Query) -> usize {
    query.order().iter().map(|key| key.column + 1).fold(query.columns().len(), usize::max)
}

/// Whether the query is true when it returns a true row, rather than when it returns any.
pub fn is_boolean(query: Query) -> bool {
    matches!(&query.columns()[..], [column] if column.ty.kind() == Kind::Bool)
}

/// Lowers a tree whose views are expanded. `tracked` says whether a relation's rows, with or without
/// its children's, may differ between repairs.
pub fn lower(tree: &Tree, form: Form, tracked: &dyn Fn(Oid, bool) -> bool) -> Result<Algebra, Obstacle> {
    let mut tree = tree.clone();
    if !tree.inline_with() {
        return Err(Obstacle::TooLarge(Excess::UsesOfWith));
    }
    tree.inline_grouping(|level| level.node().relations().into_iter().any(|(oid, only)| tracked(oid, only)));
    let mut lowering = Lowering {
        tracked,
        levels: Vec::new(),
        marks: Vec::new(),
        guards: Vec::new(),
        types: Vec::new(),
        obstacle: None,
    };
    let root = tree.root();
    let body = match form {
        Form::Rows => lowering.body(root, Wanted::Columns(width(root))),
        Form::Truth => lowering.truth(root),
    };
    let Lowering { types, obstacle, .. } = lowering;
    obstacle.map_or(Ok(Algebra { body, types }), Err)
}

/// What is wanted of one level.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wanted<'a> {
    /// So many of its first columns.
    Columns(usize),
    /// Its visible columns, of which only these will be used, counted from one.
    Some(&'a [i16]),
    /// No columns, and only the rows whose first column is true.
    TrueRows,
}

impl Wanted<'_> {
    /// The number of columns, unless only true rows are wanted.
    fn count(self, query: Query) -> Option<usize> {
        match self {
            Self::Columns(count) => Some(count),
            Self::Some(_) => Some(query.columns().len()),
            Self::TrueRows => None,
        }
    }
}

/// Whether a `LIMIT` or `OFFSET` is absent, NULL, or a constant that passes `test`.
fn count_is(count: Option<Node>, test: fn(i64) -> bool) -> bool {
    count.is_none_or(|node| node.constant().is_some_and(|count| count.int8().is_none_or(test)))
}

fn skips_rows(query: Query) -> bool {
    !count_is(query.offset(), |count| count == 0)
}

struct Level<'a> {
    query: Query<'a>,
    /// The columns used so far, by range table entry and attribute.
    used: BTreeMap<(usize, i16), ColId>,
    /// While expressions above the grouping step are lowered, what they have used of it.
    groups: Option<grouping::GroupingStep<'a>>,
}

struct Lowering<'a> {
    tracked: &'a dyn Fn(Oid, bool) -> bool,
    levels: Vec<Level<'a>>,
    /// The marks that lowered expressions need, and that are not yet part of a `Rel`.
    marks: Vec<Mark>,
    /// What is true of every row on which the query would evaluate the expression that is being lowered.
    guards: Vec<Expr>,
    types: Vec<Type>,
    /// The first obstacle. Lowering goes on after one, but its result is thrown away.
    obstacle: Option<Obstacle>,
}

impl<'a> Lowering<'a> {
    fn refuse(&mut self, construct: impl Into<String>) {
        self.obstacle.get_or_insert_with(|| Obstacle::new(construct));
    }

    fn new_column(&mut self, ty: Type) -> ColId {
        self.types.push(ty);
        ColId(self.types.len() as u32 - 1)
    }

    fn is_tracked(&self, node: Node) -> bool {
        node.relations().into_iter().any(|(oid, only)| (self.tracked)(oid, only))
    }

    fn truth(&mut self, query: Query<'a>) -> Body {
        let body = if is_boolean(query) {
            if query.limit().is_some() || query.offset().is_some() {
                self.refuse("LIMIT or OFFSET on a boolean column");
            }
            self.body(query, Wanted::TrueRows)
        } else {
            self.existence(query)
        };
        match body {
            Body::Rows(Select { rel: Rel::Filter(input, Cond::Exists(rel)), .. }) if matches!(&*input, Rel::Product(none) if none.is_empty()) => {
                Body::Rows(Select { rel: *rel, columns: Vec::new() })
            }
            other => other,
        }
    }

    /// A query without columns that has a row when `query` has one.
    fn existence(&mut self, query: Query<'a>) -> Body {
        if skips_rows(query) || !count_is(query.limit(), |count| count > 0) {
            self.refuse("LIMIT or OFFSET inside a test for rows");
        }
        self.body(query, Wanted::Columns(0))
    }

    /// A subquery's visible columns.
    fn select(&mut self, query: Query<'a>) -> Select {
        self.select_for(query, Wanted::Columns(query.columns().len()))
    }

    fn select_for(&mut self, query: Query<'a>, wanted: Wanted) -> Select {
        if !self.is_tracked(query.node()) {
            let columns: Vec<ColId> =
                query.columns().iter().map(|column| self.new_column(column.ty)).collect();
            return Select { rel: Rel::Opaque(self.opaque(query), columns.clone()), columns };
        }
        if skips_rows(query) || !count_is(query.limit(), |_| false) {
            self.refuse("LIMIT or OFFSET in a subquery");
        }
        let body = self.body(query, wanted);
        self.ungrouped(body)
    }

    fn ungrouped(&mut self, body: Body) -> Select {
        match body {
            Body::Rows(select) => select,
            Body::Groups(grouping) => {
                let name = grouping.aggregates.first().map(|call| Function::get(call.function).name);
                self.refuse(
                    name.map_or("HAVING in a subquery".into(), |name| {
                        format!("aggregate {name} in a subquery")
                    }),
                );
                Select {
                    rel: Rel::UNIT,
                    columns: grouping.outputs.iter().map(|_| self.new_column(Type::BOOL)).collect(),
                }
            }
        }
    }

    /// One level, without its `ORDER BY`, `LIMIT` and `OFFSET`.
    fn body(&mut self, query: Query<'a>, wanted: Wanted) -> Body {
        watch::check_depth();
        if query.is_distinct_on() {
            self.refuse("DISTINCT ON");
        }
        self.levels.push(Level { query, used: BTreeMap::new(), groups: None });
        let body = match query.set_operations() {
            Some(item) => Body::Rows(self.set_query(item, wanted.count(query))),
            None if query.is_grouped() => self.grouped(query, wanted),
            None => Body::Rows(self.projection(query, wanted, |lowering| lowering.from(query.from()))),
        };
        self.levels.pop();
        body
    }

    /// The select list and `DISTINCT`, over the rows that `input` gives.
    fn projection(
        &mut self,
        query: Query<'a>,
        wanted: Wanted,
        input: impl FnOnce(&mut Self) -> Rel,
    ) -> Select {
        let targets = query.targets();
        let pending = self.marks.len();
        let mut columns = Vec::new();
        let mut scalars = Vec::new();
        let mut sets = Vec::new();
        let direct_test = wanted == Wanted::TrueRows && !query.returns_sets();
        let count = wanted.count(query).unwrap_or(usize::from(!direct_test));
        let is_idle = |index| matches!(wanted, Wanted::Some(used) if !query.is_distinct() && !used.contains(&(index as i16 + 1)));
        let mut test = direct_test.then(|| self.cond(targets[0].node, true));
        for (index, target) in targets.iter().enumerate() {
            let returns_set = query.returns_sets() && target.node.returns_set();
            if index < count || returns_set {
                let column = self.new_column(target.column.ty);
                if returns_set || !is_idle(index) {
                    if returns_set { &mut sets } else { &mut scalars }
                        .push((column, self.expr(target.node, &[])));
                }
                columns.extend((index < count).then_some(column));
            }
        }
        let marks = self.marks.split_off(pending);
        let mut rel = input(self).marked(marks).project(scalars);
        if !sets.is_empty() {
            let (ids, exprs): (Vec<_>, Vec<_>) = sets.into_iter().unzip();
            rel = Rel::Product(vec![rel, Rel::Opaque(Expr::joined(exprs, ", ").between("SELECT ", ""), ids)]);
        }
        if wanted == Wanted::TrueRows {
            let test = test.take().unwrap_or_else(|| Cond::Sql(Expr::column(columns[0])));
            return Select { rel: rel.filter(test), columns: Vec::new() };
        }
        if query.is_distinct() && count == query.columns().len() {
            rel = Rel::Distinct(Box::new(rel), columns.clone());
        }
        Select { rel, columns }
    }

    fn set_query(&mut self, item: SetItem<'a>, count: Option<usize>) -> Select {
        let Select { rel, mut columns } = self.set(item);
        match count {
            Some(count) => {
                columns.truncate(count);
                Select { rel, columns }
            }
            None => Select {
                rel: rel.without_distinct().filter(Cond::Sql(Expr::column(columns[0]))),
                columns: Vec::new(),
            },
        }
    }

    fn set(&mut self, item: SetItem<'a>) -> Select {
        watch::check_depth();
        let (operator, all, operands, types) = match item.kind() {
            SetKind::Operation(operator, all, operands, types) => (operator, all, operands, types),
            SetKind::Entry(number) => return self.subquery_entry(number),
        };
        let is_union = operator == SetOperator::Union;
        let mut inputs = Vec::new();
        for operand in operands {
            let mut input = self.set(operand);
            if !all {
                input.rel = input.rel.without_distinct();
            }
            match self.coerced(input, &types) {
                Select { rel: Rel::Set(inner), .. } if is_union && inner.operator == operator => {
                    inputs.extend(inner.inputs)
                }
                input => inputs.push(input),
            }
        }
        let columns: Vec<ColId> = types.iter().map(|&ty| self.new_column(ty)).collect();
        let rel = Rel::Set(Set { operator, all: all || is_union, inputs, columns: columns.clone() });
        Select {
            rel: if is_union && !all { Rel::Distinct(Box::new(rel), columns.clone()) } else { rel },
            columns,
        }
    }

    fn coerced(&mut self, Select { rel, mut columns }: Select, types: &[Type]) -> Select {
        let mut casts = Vec::new();
        for (column, &ty) in columns.iter_mut().zip(types) {
            let own = self.types[column.0 as usize];
            let collation = if own.collation == ty.collation { String::new() } else { ty.collation_suffix() };
            if own.oid != ty.oid || !collation.is_empty() {
                let cast = Expr::column(*column).cast(Type::of(ty.oid)).between("", &collation);
                *column = self.new_column(ty);
                casts.push((*column, cast));
            }
        }
        Select { rel: rel.project(casts), columns }
    }
}
