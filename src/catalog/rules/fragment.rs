//! A user's expression over a table's rows, as SQL for our own statements.

use std::fmt;
use std::rc::Rc;

use crate::catalog::expression::{check, top};
use crate::catalog::syntax::assignments;
use crate::catalog::syntax::expression::{self, ExpressionUse, RangeVariable};
use crate::pg::base::text;
use crate::pg::datum::sort::Direction;
use crate::pg::schema::{lookup, relation};
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::tree::template::{self, Piece, Template};
use crate::pg::{Error, Relation, Tree};

/// An expression as `pg::tree::generated` reads it, for as long as this value lives. It needs no parentheses.
#[derive(Clone, Debug, Default)]
pub struct Fragment {
    sql: String,
    templates: Vec<Rc<Template>>,
}

impl fmt::Display for Fragment {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.sql)
    }
}

/// An aggregate call over the members of a conflict, each of which is the row `m`.
#[derive(Clone)]
pub struct Aggregate {
    pub call: Fragment,
    /// Its parts, if it is `cqa_first`, which a server without the extension lacks.
    pub first: Option<First>,
}

/// `cqa_first(argument ORDER BY order) FILTER (WHERE filter)`.
#[derive(Clone)]
pub struct First {
    pub argument: Fragment,
    pub filter: Option<Fragment>,
    pub order: Vec<(Fragment, Direction)>,
}

/// A condition on a table's rows that a call is given, over `alias`. Its names are resolved now, as the caller's.
pub fn condition(relation: &Relation, text: &str, alias: &str) -> Fragment {
    argument(relation, text, ExpressionUse::Filter, alias)
}

/// The same for a number, which becomes a `float8`.
pub fn weight(relation: &Relation, text: &str, alias: &str) -> Fragment {
    argument(relation, text, ExpressionUse::Weight, alias)
}

fn argument(relation: &Relation, text: &str, purpose: ExpressionUse, alias: &str) -> Fragment {
    let tree =
        expression::analyse(&[RangeVariable { relation: relation.oid, alias: None }], text, purpose, &[]);
    check(&tree, purpose).unwrap_or_else(|error| error.raise());
    Writer::new(&tree, relation).write(top(&tree), &[alias])
}

/// Writes the expressions of a tree whose entries are all one relation.
pub(super) struct Writer<'a> {
    tree: &'a Tree,
    relation: &'a Relation,
    /// The aggregate calls of the top level that it has met, each of which it wrote as a column of `a`.
    pub aggregates: Vec<Aggregate>,
}

impl<'a> Writer<'a> {
    pub fn new(tree: &'a Tree, relation: &'a Relation) -> Self {
        Self { tree, relation, aggregates: Vec::new() }
    }

    /// `node`, with an alias for each entry of the tree.
    pub fn write(&mut self, node: Node<'a>, aliases: &[&str]) -> Fragment {
        fragment(template::expression(node, &mut |part, depth| match part.kind() {
            NodeKind::Aggregate(call) if call.levels_up == depth => {
                let aggregate = self.aggregate(assignments::lifted(self.tree, part, depth));
                self.aggregates.push(aggregate);
                Some(format!("a.aggregate{}", self.aggregates.len()))
            }
            _ => self.column(part, depth, aliases),
        }))
    }

    fn aggregate(&self, node: Node<'a>) -> Aggregate {
        let NodeKind::Aggregate(call) = node.kind() else { unreachable!("the caller has looked") };
        let over_members =
            |node| fragment(template::expression(node, &mut |part, depth| self.column(part, depth, &["m"])));
        let sorted = |(key, direction): (Node<'a>, Option<Direction>)| {
            let refuse = || Error::unsupported("USING is not supported in the order of cqa_first").raise();
            (over_members(key), direction.unwrap_or_else(refuse))
        };
        let first = (call.function == lookup::own_function("cqa_first", 1)).then(|| First {
            argument: over_members(call.arguments[0]),
            filter: call.filter.map(over_members),
            order: node.aggregate_sort().into_iter().map(sorted).collect(),
        });
        Aggregate { call: over_members(node), first }
    }

    /// The SQL for a column of the top level. A whole row is made of its columns, so an alias may be a subquery's.
    fn column(&self, node: Node, depth: u32, aliases: &[&str]) -> Option<String> {
        let NodeKind::Column(levels_up, entry, number) = node.kind() else { return None };
        let named = |name: &str| format!("{}.{}", aliases[entry - 1], text::identifier(name));
        (levels_up == depth).then(|| {
            if number != 0 {
                return named(&relation::attribute_name(self.relation.oid, number));
            }
            let columns: Vec<String> = self.relation.columns().map(|column| named(&column.name)).collect();
            self.relation.row_type.cast_sql(&format!("ROW({})", columns.join(", ")))
        })
    }
}

fn fragment(pieces: Vec<Piece<String>>) -> Fragment {
    let mut fragment = Fragment::default();
    for piece in pieces {
        match piece {
            Piece::Sql(sql) | Piece::Gap(sql) => fragment.sql += &sql,
            Piece::Tree(template) => {
                fragment.sql += &template.opening();
                fragment.templates.push(template);
            }
        }
    }
    fragment
}
