//! Read-only views of the parts of an analysed tree. Each borrows from the `Tree` that holds it.

mod clauses;
mod expressions;
pub mod slots;
mod unwrap;

use std::marker::PhantomData;

use pgrx::pg_sys::{self, NodeTag, Oid, RTEKind};

pub use clauses::{FrameBound, FrameUnit, WindowCall};
pub use expressions::{Link, NodeKind};

use crate::base::{list, session, text, version};
use crate::datum::sort::SortKey;
use crate::{Column, Type};

macro_rules! views {
    ($($(#[$doc:meta])* $name:ident($raw:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy)]
        pub struct $name<'a> {
            pub(crate) raw: *mut $raw,
            tree: PhantomData<&'a ()>,
        }

        impl<'a> $name<'a> {
            /// # Safety
            /// `raw` is such a part of an analysed tree, which lives for `'a`.
            pub unsafe fn new<T>(raw: *mut T) -> Self {
                Self { raw: raw.cast(), tree: PhantomData }
            }

            pub fn raw(self) -> *mut $raw {
                self.raw
            }

            fn get(self) -> &'a $raw {
                // SAFETY: views are made only of nodes of a live tree.
                unsafe { &*self.raw }
            }
        }
    )*};
}

views! {
    /// One level of a query.
    Query(pg_sys::Query);
    /// An entry of a query's range table.
    Entry(pg_sys::RangeTblEntry);
    /// An expression.
    Node(pg_sys::Node);
    /// A part of a `FROM` clause.
    FromItem(pg_sys::Node);
    /// A part of a tree of set operations.
    SetItem(pg_sys::Node);
}

/// # Safety
/// `raw` is NULL, or a node that lives for `'a`.
unsafe fn optional<'a, T>(raw: *mut T) -> Option<Node<'a>> {
    // SAFETY: the caller's promise.
    (!raw.is_null()).then(|| unsafe { Node::new(raw) })
}

/// # Safety
/// `items` is a list of nodes that live for `'a`.
unsafe fn nodes<'a>(items: *mut pg_sys::List) -> Vec<Node<'a>> {
    // SAFETY: the caller's promise.
    unsafe { list::pointers::<pg_sys::Node>(items).into_iter().map(|item| Node::new(item)).collect() }
}

/// An entry of a select list.
pub struct Target<'a> {
    pub node: Node<'a>,
    pub column: Column,
    /// Whether it is only there for `ORDER BY`, `GROUP BY` or the like.
    pub hidden: bool,
    /// Whether `GROUP BY` names it.
    pub grouped: bool,
}

impl<'a> Query<'a> {
    /// This query and all queries below it.
    pub fn levels(self) -> Vec<Self> {
        // SAFETY: that is a part of a live tree.
        unsafe { Node::new(self.raw) }.queries()
    }

    /// The range table.
    pub fn entries(self) -> Vec<Entry<'a>> {
        // SAFETY: that is a part of a live tree.
        unsafe { nodes(self.get().rtable).into_iter().map(|node| Entry::new(node.raw)).collect() }
    }

    /// The entry with this number, counted from one.
    pub fn entry(self, number: usize) -> Entry<'a> {
        // SAFETY: the range table is a list of entries.
        unsafe { Entry::new(list::cells(self.get().rtable)[number - 1].ptr_value) }
    }

    /// `FROM` and `WHERE`.
    pub fn from(self) -> FromItem<'a> {
        // SAFETY: that is a part of a live tree.
        unsafe { FromItem::new(self.get().jointree) }
    }

    /// The select list. Hidden entries come last.
    pub fn targets(self) -> Vec<Target<'a>> {
        // SAFETY: these are lists of those nodes.
        unsafe {
            let groups = list::pointers::<pg_sys::SortGroupClause>(self.get().groupClause);
            let target = |entry: *mut pg_sys::TargetEntry| {
                let (entry, node) = (&*entry, Node::new((*entry).expr));
                let name =
                    if entry.resname.is_null() { String::new() } else { text::from_server(entry.resname) };
                let grouped = groups.iter().any(|group| (**group).tleSortGroupRef == entry.ressortgroupref);
                Target { node, column: Column { name, ty: node.ty() }, hidden: entry.resjunk, grouped }
            };
            list::pointers(self.get().targetList).into_iter().map(target).collect()
        }
    }

    /// The columns that the query returns.
    pub fn columns(self) -> Vec<Column> {
        self.targets().into_iter().filter(|target| !target.hidden).map(|target| target.column).collect()
    }

    /// `ORDER BY`, by positions in `targets`.
    pub fn order(self) -> Vec<SortKey> {
        // SAFETY: each clause refers to an entry of the select list.
        unsafe {
            let key = |clause: *mut pg_sys::SortGroupClause| SortKey {
                column: (*pg_sys::get_sortgroupclause_tle(clause, self.get().targetList)).resno as usize - 1,
                operator: (*clause).sortop,
                nulls_first: (*clause).nulls_first,
            };
            list::pointers(self.get().sortClause).into_iter().map(key).collect()
        }
    }

    pub fn limit(self) -> Option<Node<'a>> {
        // SAFETY: that is a part of a live tree.
        unsafe { optional(self.get().limitCount) }
    }

    pub fn offset(self) -> Option<Node<'a>> {
        // SAFETY: that is a part of a live tree.
        unsafe { optional(self.get().limitOffset) }
    }

    pub fn with_ties(self) -> bool {
        self.get().limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES
    }

    pub fn having(self) -> Option<Node<'a>> {
        // SAFETY: that is a part of a live tree.
        unsafe { optional(self.get().havingQual) }
    }

    /// The tree of `UNION`, `INTERSECT` and `EXCEPT`.
    pub fn set_operations(self) -> Option<SetItem<'a>> {
        // SAFETY: that is a part of a live tree.
        unsafe { optional(self.get().setOperations).map(|node| SetItem::new(node.raw)) }
    }

    /// Whether it has `DISTINCT`, with or without `ON`.
    pub fn is_distinct(self) -> bool {
        !self.get().distinctClause.is_null()
    }

    pub fn is_distinct_on(self) -> bool {
        self.get().hasDistinctOn
    }

    /// Whether it has `GROUP BY`, `HAVING` or an aggregate.
    pub fn is_grouped(self) -> bool {
        self.get().hasAggs
            || self.has_group_by()
            || self.having().is_some()
            || !self.get().groupingSets.is_null()
    }

    /// Whether `GROUP BY` names any expression.
    pub fn has_group_by(self) -> bool {
        !self.get().groupClause.is_null()
    }

    /// Whether it has `ROLLUP`, `CUBE` or `GROUPING SETS`.
    pub fn has_grouping_sets(self) -> bool {
        !self.get().groupingSets.is_null()
    }

    pub fn has_aggregates(self) -> bool {
        self.get().hasAggs
    }

    /// Whether the select list has a set-returning function.
    pub fn returns_sets(self) -> bool {
        self.get().hasTargetSRFs
    }

    /// Whether it has `FOR UPDATE` or the like.
    pub fn locks_rows(self) -> bool {
        self.get().hasForUpdate || !self.get().rowMarks.is_null()
    }

    /// Whether it is an `INSERT`, `UPDATE`, `DELETE` or `MERGE`.
    pub fn writes(self) -> bool {
        self.get().commandType != pg_sys::CmdType::CMD_SELECT
    }

    /// The role with whose privileges this level reads a relation, unless that is the caller: a view's owner.
    pub fn reader(self, entry: Entry) -> Option<Oid> {
        // SAFETY: the entry belongs to this query.
        let role = unsafe { *version::reader(self.raw, entry.raw)? };
        (role != Oid::INVALID && role != session::user()).then_some(role)
    }

    /// The numbers of the columns that this level reads from a relation: zero for the whole row,
    /// below zero for system columns.
    pub fn columns_read(self, entry: Entry) -> Vec<i16> {
        let mut numbers = Vec::new();
        // SAFETY: the entry belongs to this query.
        unsafe {
            let set = version::selected_columns(self.raw, entry.raw).map_or(std::ptr::null_mut(), |set| *set);
            let mut member = pg_sys::bms_next_member(set, -1);
            while member >= 0 {
                numbers.push((member + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16);
                member = pg_sys::bms_next_member(set, member);
            }
        }
        numbers
    }
}

pub enum EntryKind<'a> {
    /// A table or a view.
    Relation {
        oid: Oid,
        /// Whether it is read without its children.
        only: bool,
        /// Whether it has `TABLESAMPLE`, and if so, whether that is `REPEATABLE`.
        sample: Option<bool>,
    },
    Subquery(Query<'a>),
    /// A join, or another entry whose columns only stand for these expressions.
    Aliases(Vec<Option<Node<'a>>>),
    /// A reference to a `WITH` query.
    With,
    /// A function, `VALUES`, `XMLTABLE` or the like.
    Computed,
    /// Nothing that the query reads.
    Placeholder,
}

impl<'a> Entry<'a> {
    pub fn kind(self) -> EntryKind<'a> {
        let entry = self.get();
        // SAFETY: each field is read under the kind that it belongs to.
        unsafe {
            if let Some(aliases) = version::alias_expressions(self.raw) {
                return EntryKind::Aliases(
                    list::pointers::<pg_sys::Node>(aliases).into_iter().map(|raw| optional(raw)).collect(),
                );
            }
            match entry.rtekind {
                _ if version::is_placeholder(self.raw) => EntryKind::Placeholder,
                RTEKind::RTE_RELATION => EntryKind::Relation {
                    oid: entry.relid,
                    only: !entry.inh,
                    sample: entry.tablesample.as_ref().map(|sample| !sample.repeatable.is_null()),
                },
                RTEKind::RTE_SUBQUERY => EntryKind::Subquery(Query::new(entry.subquery)),
                RTEKind::RTE_CTE => EntryKind::With,
                _ => EntryKind::Computed,
            }
        }
    }

    /// Whether it is a subquery whose rows no condition from outside may see before its own have hidden them.
    pub fn is_barrier(self) -> bool {
        self.get().security_barrier
    }

    /// The number of its rows, if it is `VALUES`; otherwise zero.
    pub fn listed_rows(self) -> usize {
        // SAFETY: the field is a list, which is empty for any other entry.
        unsafe { list::cells(self.get().values_lists) }.len()
    }

    /// The names by which the query knows its columns; a dropped one's is empty.
    pub fn column_names(self) -> Vec<String> {
        // SAFETY: every entry has a list of effective column names.
        unsafe {
            let names = list::pointers::<pg_sys::String>((*self.get().eref).colnames);
            names.into_iter().map(|name| text::from_server((*name).sval)).collect()
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

pub enum FromKind<'a> {
    /// The range table entry with this number.
    Entry(usize),
    /// A list of items, and `WHERE`.
    List(Vec<FromItem<'a>>, Option<Node<'a>>),
    /// Two items, and `ON`.
    Join(JoinKind, FromItem<'a>, FromItem<'a>, Option<Node<'a>>),
}

impl<'a> FromItem<'a> {
    pub fn kind(self) -> FromKind<'a> {
        // SAFETY: a join tree is made of these three nodes.
        unsafe {
            match self.get().type_ {
                NodeTag::T_RangeTblRef => {
                    FromKind::Entry((*self.raw.cast::<pg_sys::RangeTblRef>()).rtindex as usize)
                }
                NodeTag::T_FromExpr => {
                    let from = &*self.raw.cast::<pg_sys::FromExpr>();
                    let items = nodes(from.fromlist).into_iter().map(|node| Self::new(node.raw));
                    FromKind::List(items.collect(), optional(from.quals))
                }
                _ => {
                    let join = &*self.raw.cast::<pg_sys::JoinExpr>();
                    let kind = match join.jointype {
                        pg_sys::JoinType::JOIN_LEFT => JoinKind::Left,
                        pg_sys::JoinType::JOIN_RIGHT => JoinKind::Right,
                        pg_sys::JoinType::JOIN_FULL => JoinKind::Full,
                        _ => JoinKind::Inner,
                    };
                    FromKind::Join(kind, Self::new(join.larg), Self::new(join.rarg), optional(join.quals))
                }
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetOperator {
    Union,
    Intersect,
    Except,
}

pub enum SetKind<'a> {
    /// The range table entry with this number.
    Entry(usize),
    /// An operator, whether it is `ALL`, its operands, and the types of its columns.
    Operation(SetOperator, bool, [SetItem<'a>; 2], Vec<Type>),
}

impl<'a> SetItem<'a> {
    pub fn kind(self) -> SetKind<'a> {
        // SAFETY: such a tree is made of these two nodes, and the three lists run in parallel.
        unsafe {
            if self.get().type_ == NodeTag::T_RangeTblRef {
                return SetKind::Entry((*self.raw.cast::<pg_sys::RangeTblRef>()).rtindex as usize);
            }
            let set = &*self.raw.cast::<pg_sys::SetOperationStmt>();
            let operator = match set.op {
                pg_sys::SetOperation::SETOP_INTERSECT => SetOperator::Intersect,
                pg_sys::SetOperation::SETOP_EXCEPT => SetOperator::Except,
                _ => SetOperator::Union,
            };
            let parts = list::oids(set.colTypes)
                .into_iter()
                .zip(list::cells(set.colTypmods))
                .zip(list::oids(set.colCollations));
            let types = parts.map(|((oid, modifier), collation)| Type {
                oid,
                modifier: modifier.int_value,
                collation,
            });
            SetKind::Operation(operator, set.all, [Self::new(set.larg), Self::new(set.rarg)], types.collect())
        }
    }
}
