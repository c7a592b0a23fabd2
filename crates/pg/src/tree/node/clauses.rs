//! Grouping sets, windows and `DISTINCT ON`. Each names expressions by their positions in `Query::targets`.

use std::ffi::c_int;

use pgrx::pg_sys::{self, NodeTag, Oid};

use super::{Node, Query, nodes, optional};
use crate::base::list;
use crate::datum::sort::{Direction, SortKey};
use crate::tree::as_node;
use crate::tree::tag;

unsafe extern "C-unwind" {
    fn expand_grouping_sets(sets: *mut pg_sys::List, distinct: bool, limit: c_int) -> *mut pg_sys::List;
}

/// What a frame's offsets count.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FrameUnit {
    Rows,
    Groups,
    Range,
}

/// Where a frame starts or ends.
#[derive(Clone, Copy)]
pub enum FrameBound<'a> {
    Unbounded,
    CurrentRow,
    Preceding(Node<'a>),
    Following(Node<'a>),
}

pub struct WindowCall<'a> {
    pub function: Oid,
    pub is_aggregate: bool,
    pub arguments: Vec<Node<'a>>,
    pub filter: Option<Node<'a>>,
    pub partition: Vec<usize>,
    pub order: Vec<SortKey>,
    pub unit: FrameUnit,
    pub start: FrameBound<'a>,
    pub end: FrameBound<'a>,
    pub has_exclusion: bool,
    /// Whether the frame is the whole partition.
    pub is_whole: bool,
    /// Whether the frame's offsets are the same for all rows of the statement.
    pub is_fixed: bool,
}

impl<'a> Query<'a> {
    fn position_of(self, reference: u32) -> usize {
        // SAFETY: each clause of a query refers to an entry of its select list.
        unsafe { (*pg_sys::get_sortgroupref_tle(reference, self.get().targetList)).resno as usize - 1 }
    }

    /// # Safety
    /// `clauses` is one of this query's lists of `SortGroupClause`s.
    unsafe fn keys(self, clauses: *mut pg_sys::List) -> Vec<SortKey> {
        // SAFETY: the caller's promise.
        let clauses =
            unsafe { list::pointers::<pg_sys::SortGroupClause>(clauses).into_iter().map(|raw| *raw) };
        let key = |clause: pg_sys::SortGroupClause| SortKey {
            column: self.position_of(clause.tleSortGroupRef),
            operator: clause.sortop,
            nulls_first: clause.nulls_first,
        };
        clauses.map(key).collect()
    }

    /// # Safety
    /// `references` is a list of integers that refer to this query's select list.
    unsafe fn positions(self, references: *mut pg_sys::List) -> Vec<usize> {
        // SAFETY: the caller's promise.
        unsafe {
            list::cells(references).iter().map(|cell| self.position_of(cell.int_value as u32)).collect()
        }
    }

    /// What `DISTINCT` or `DISTINCT ON` compares.
    pub fn distinct_keys(self) -> Vec<usize> {
        // SAFETY: that is such a list.
        unsafe { self.keys(self.get().distinctClause) }.into_iter().map(|key| key.column).collect()
    }

    /// The grouping sets, with `ROLLUP` and `CUBE` written out.
    pub fn grouping_sets(self) -> Vec<Vec<usize>> {
        let query = self.get();
        // SAFETY: the result is a list of lists of references. The parser has checked that they are few.
        unsafe {
            let sets = pg_sys::ffi::pg_guard_ffi_boundary(|| {
                expand_grouping_sets(query.groupingSets, query.groupDistinct, -1)
            });
            list::pointers(sets).into_iter().map(|set| self.positions(set)).collect()
        }
    }

    /// The arguments of one of this level's `GROUPING(…)`s.
    pub fn grouping_arguments(self, call: Node) -> Vec<usize> {
        // SAFETY: the tag is checked.
        unsafe {
            assert_eq!(tag(call.raw), Some(NodeTag::T_GroupingFunc));
            self.positions((*call.raw.cast::<pg_sys::GroupingFunc>()).refs)
        }
    }

    /// Whether it uses columns that it does not group by, because it groups by their table's primary key.
    pub fn has_dependent_columns(self) -> bool {
        !self.get().constraintDeps.is_null()
    }

    pub(crate) fn window_clause(self, call: Node) -> *mut pg_sys::WindowClause {
        // SAFETY: the tag is checked, and a level has a clause for each of its window functions.
        unsafe {
            assert_eq!(tag(call.raw), Some(NodeTag::T_WindowFunc));
            let wanted = (*call.raw.cast::<pg_sys::WindowFunc>()).winref;
            let clauses = list::pointers::<pg_sys::WindowClause>(self.get().windowClause);
            clauses.into_iter().find(|&clause| (*clause).winref == wanted).expect("a window has a clause")
        }
    }

    /// One of this level's window functions.
    pub fn window(self, call: Node<'a>) -> WindowCall<'a> {
        // SAFETY: `window_clause` checks the tag.
        let (clause, function) =
            unsafe { (&*self.window_clause(call), &*call.raw.cast::<pg_sys::WindowFunc>()) };
        let has = |option: u32| clause.frameOptions as u32 & option != 0;
        // SAFETY: that is a part of a live tree.
        let offsets = [clause.startOffset, clause.endOffset].map(|raw| unsafe { optional(raw) });
        let bound = |unbounded, preceding, offset| match offset {
            Some(offset) if has(preceding) => FrameBound::Preceding(offset),
            Some(offset) => FrameBound::Following(offset),
            None if has(unbounded) => FrameBound::Unbounded,
            None => FrameBound::CurrentRow,
        };
        let units =
            [(pg_sys::FRAMEOPTION_ROWS, FrameUnit::Rows), (pg_sys::FRAMEOPTION_GROUPS, FrameUnit::Groups)];
        let (from_first, to_last) =
            (pg_sys::FRAMEOPTION_START_UNBOUNDED_PRECEDING, pg_sys::FRAMEOPTION_END_UNBOUNDED_FOLLOWING);
        let are_all_peers = clause.orderClause.is_null()
            && !has(pg_sys::FRAMEOPTION_ROWS
                | pg_sys::FRAMEOPTION_START_OFFSET
                | pg_sys::FRAMEOPTION_END_OFFSET);
        // SAFETY: those are such lists.
        let (partition, order) =
            unsafe { (self.keys(clause.partitionClause), self.keys(clause.orderClause)) };
        WindowCall {
            function: function.winfnoid,
            is_aggregate: function.winagg,
            // SAFETY: that is a part of a live tree.
            arguments: unsafe { nodes(function.args) },
            // SAFETY: that is a part of a live tree.
            filter: unsafe { optional(function.aggfilter) },
            partition: partition.into_iter().map(|key| key.column).collect(),
            order,
            unit: units.into_iter().find(|unit| has(unit.0)).map_or(FrameUnit::Range, |unit| unit.1),
            start: bound(from_first, pg_sys::FRAMEOPTION_START_OFFSET_PRECEDING, offsets[0]),
            end: bound(to_last, pg_sys::FRAMEOPTION_END_OFFSET_PRECEDING, offsets[1]),
            has_exclusion: has(pg_sys::FRAMEOPTION_EXCLUSION),
            is_whole: (are_all_peers || has(from_first) && has(to_last))
                && !has(pg_sys::FRAMEOPTION_EXCLUSION),
            is_fixed: offsets
                .into_iter()
                .flatten()
                .all(|offset| !offset.uses_outer_levels() && offset.queries().is_empty()),
        }
    }
}

impl<'a> Query<'a> {
    /// The name and the query of its one `WITH` query, if that is recursive and has no `SEARCH` or `CYCLE`.
    pub fn recursion(self) -> Option<(String, Self)> {
        // SAFETY: that is a list of such nodes, in a live tree.
        unsafe {
            let [with] = list::pointers::<pg_sys::CommonTableExpr>(self.get().cteList)[..] else {
                return None;
            };
            let is_plain =
                (*with).cterecursive && (*with).search_clause.is_null() && (*with).cycle_clause.is_null();
            is_plain.then(|| (crate::base::text::from_server((*with).ctename), Self::new((*with).ctequery)))
        }
    }
}

impl super::Entry<'_> {
    /// The name of the recursive `WITH` query that it names from inside that query, if it does.
    pub fn recursion_name(self) -> Option<String> {
        let entry = self.get();
        let is_one = entry.rtekind == pg_sys::RTEKind::RTE_CTE && entry.self_reference;
        // SAFETY: such an entry has a name.
        is_one.then(|| unsafe { crate::base::text::from_server(entry.ctename) })
    }
}

impl<'a> Node<'a> {
    /// For `LEAST` or `GREATEST`: what holds of the result and any other argument, and the arguments.
    pub fn extreme_of(self) -> Option<(crate::Test, Vec<Self>)> {
        // SAFETY: the node is part of a live tree.
        let call = unsafe { as_node::<pg_sys::MinMaxExpr>(self.raw) }?;
        Some((
            if call.op == pg_sys::MinMaxOp::IS_LEAST { crate::Test::Less } else { crate::Test::Greater },
            // SAFETY: that is a part of a live tree.
            unsafe { nodes(call.args) },
        ))
    }

    /// Whether it uses a column of a query around it. For an expression, those of its own level count.
    pub fn uses_outer_levels(self) -> bool {
        self.contains(|part, depth| matches!(part.kind(), super::NodeKind::Column(up, ..) if up >= depth))
    }

    /// Whether it compares a row with the one row of a subquery.
    pub fn compares_row_with_subquery(self) -> bool {
        // SAFETY: the node is part of a live tree.
        let link = unsafe { as_node::<pg_sys::SubLink>(self.raw) };
        link.is_some_and(|link| link.subLinkType == pg_sys::SubLinkType::ROWCOMPARE_SUBLINK)
    }

    /// For an aggregate: the arguments before `WITHIN GROUP`, and whether it sorts its input.
    pub fn aggregate_order(self) -> (Vec<Self>, bool) {
        // SAFETY: the tag is checked.
        let call = unsafe {
            assert_eq!(tag(self.raw), Some(NodeTag::T_Aggref));
            &*self.raw.cast::<pg_sys::Aggref>()
        };
        // SAFETY: that is a part of a live tree.
        (unsafe { nodes(call.aggdirectargs) }, !call.aggorder.is_null())
    }

    /// For an aggregate, what it sorts its input by. `None` stands for an operator of `USING`.
    pub fn aggregate_sort(self) -> Vec<(Self, Option<Direction>)> {
        // SAFETY: the tag is checked, and each clause refers to one of the call's arguments.
        unsafe {
            let Some(call) = as_node::<pg_sys::Aggref>(self.raw) else { return Vec::new() };
            let clauses = if call.aggorder.is_null() { call.aggdistinct } else { call.aggorder };
            let item = |clause: *mut pg_sys::SortGroupClause| {
                let key = Self::new(pg_sys::get_sortgroupclause_expr(clause, call.args));
                let (operator, ascending) = ((*clause).sortop, key.ty().ordering());
                let descending = Some(operator) != ascending;
                let is_own = !descending || Some(pg_sys::get_commutator(operator)) == ascending;
                (key, is_own.then_some(Direction { descending, nulls_first: (*clause).nulls_first }))
            };
            list::pointers(clauses).into_iter().map(item).collect()
        }
    }

    /// Whether it is the constant NULL, under any casts that the analyser has added.
    pub fn is_null_constant(self) -> bool {
        // SAFETY: the node is part of a live tree.
        unsafe {
            as_node::<pg_sys::Const>(pg_sys::strip_implicit_coercions(self.raw))
                .is_some_and(|c| c.constisnull)
        }
    }

    /// Whether it calls a volatile function.
    pub fn is_volatile(self) -> bool {
        // SAFETY: the node is part of a live tree.
        unsafe { pg_sys::contain_volatile_functions(self.raw) }
    }
}

impl<'a> super::Entry<'a> {
    /// The expression that it calls, if it is one function without `WITH ORDINALITY`.
    pub fn only_call(self) -> Option<Node<'a>> {
        let entry = self.get();
        if entry.rtekind != pg_sys::RTEKind::RTE_FUNCTION || entry.funcordinality {
            return None;
        }
        // SAFETY: such an entry has a list of these nodes.
        unsafe {
            let [only] = list::pointers::<pg_sys::RangeTblFunction>(entry.functions)[..] else { return None };
            Some(Node::new((*only).funcexpr))
        }
    }
}
