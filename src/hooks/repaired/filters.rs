//! Keeping the dropped rows out of a rewritten query, before it is planned.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid, RTEKind, RangeTblEntry};

use super::{Repairing, TableRead};
use crate::exec::repaired::repairing;
use crate::hooks::view::definition;
use crate::hooks::{Meaning, planner};
use crate::pg::Type;
use crate::pg::base::{list, memory, version, watch};
use crate::pg::schema::lookup;
use crate::pg::tree::node::{Entry, Query};
use crate::pg::tree::{self, call, tag};

/// When a part of a query reads the repair.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// Never, though a view in it may.
    Never,
    /// If the statement starts in mode `repaired`, on behalf of a client.
    InTheMode,
    /// Always, since it is the query of a view with that mode.
    Always,
}

/// What one added parameter is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Filter {
    pub read: TableRead,
    pub always: bool,
    /// `None` if the query asks for what rows without an address cannot give.
    pub way: Option<Repairing>,
}

/// The filters that a query is being given.
struct Filtering {
    query: *mut pg_sys::Query,
    /// How many parameters the query has of its own, once that is known.
    own_parameters: Option<i32>,
    filters: Vec<Filter>,
    has_view: bool,
}

/// The filters that a query has been given, in the server's memory: the planner may fail by `longjmp`.
#[derive(Clone, Copy)]
pub struct Filters {
    pub(super) own_parameters: i32,
    pub(super) filters: *const [Filter],
    pub(super) has_view: bool,
}

/// The function of the filters. Raises an error in a database whose extension is too old for the mode.
pub fn row_test() -> Oid {
    lookup::own_function("_cqa_in_repair", 3)
}

impl Filters {
    /// Changes `query`, which is to be planned with these `parameters`.
    ///
    /// # Safety
    /// `query` is a rewritten query that the planner may change.
    pub unsafe fn add(query: *mut pg_sys::Query, reach: Reach, parameters: pg_sys::ParamListInfo) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            let own_parameters = parameters.as_ref().map(|list| list.numParams);
            let mut filtering = Filtering { query, own_parameters, filters: Vec::new(), has_view: false };
            filtering.visit(query, reach);
            let Filtering { own_parameters, filters, has_view, .. } = filtering;
            let filters = std::ptr::slice_from_raw_parts(memory::array(&filters), filters.len());
            Self { own_parameters: own_parameters.unwrap_or(0), filters, has_view }
        }
    }
}

impl Filtering {
    /// Row-security conditions read the stored rows, and a certain view's query is not ours to change.
    ///
    /// # Safety
    /// `root` is part of a rewritten query that may be changed.
    unsafe fn visit(&mut self, root: *mut pg_sys::Query, reach: Reach) {
        watch::check_depth();
        let mut skipped: Vec<*mut Node> = Vec::new();
        // SAFETY: each cast follows the node's tag. A level is changed before the walk goes below it.
        unsafe {
            tree::walk(root.cast(), |node, _| match tag(node) {
                _ if skipped.contains(&node) => false,
                Some(NodeTag::T_Query) => {
                    let level = node.cast::<pg_sys::Query>();
                    definition::refuse_row_locks(level);
                    for entry in list::pointers::<RangeTblEntry>((*level).rtable) {
                        skipped.extend(
                            Some((*entry).securityQuals.cast()).filter(|quals: &*mut Node| !quals.is_null()),
                        );
                        if self.inline_view(entry) {
                            skipped.push((*entry).subquery.cast());
                        }
                    }
                    if reach != Reach::Never {
                        self.filter_items(level, (&raw mut (*level).jointree).cast(), reach);
                    }
                    !planner::is_flat(level)
                }
                Some(NodeTag::T_FuncExpr) => definition::view_call(node).is_none(),
                _ => true,
            });
        }
    }

    /// Puts the query of a view with mode `repaired` in the place of its call, so that the planner sees
    /// through it. Not if it calls a function that reads tables, which would do so in the caller's mode.
    ///
    /// # Safety
    /// `entry` is part of a rewritten query that may be changed.
    unsafe fn inline_view(&mut self, entry: *mut RangeTblEntry) -> bool {
        // SAFETY: the entry is ours to change, and a subquery is as deep as the sublink was.
        unsafe {
            let Some(call) = definition::call_in(entry).and_then(|call| definition::view_call(call)) else {
                return false;
            };
            let fits = call.meaning == Meaning::Repaired
                && definition::stands_alone(call.query)
                && definition::has_columns_of(entry, call.query)
                && !planner::may_read_tables(call.query);
            if fits {
                ((*entry).rtekind, (*entry).subquery) = (RTEKind::RTE_SUBQUERY, call.query.raw());
                ((*entry).functions, (*entry).lateral) = (null_mut(), false);
                self.has_view = true;
                self.visit(call.query.raw(), Reach::Always);
            }
            fits
        }
    }

    /// Filters each table of the join tree at `place` by itself, below all joins.
    ///
    /// # Safety
    /// `level` is part of a rewritten query that may be changed, and `place` is in its join tree.
    unsafe fn filter_items(&mut self, level: *mut pg_sys::Query, place: *mut *mut Node, reach: Reach) {
        watch::check_depth();
        // SAFETY: a join tree is made of these three nodes.
        unsafe {
            let node = *place;
            match tag(node) {
                Some(NodeTag::T_FromExpr) => {
                    for cell in list::cells((*node.cast::<pg_sys::FromExpr>()).fromlist) {
                        self.filter_items(level, (&raw mut cell.ptr_value).cast(), reach);
                    }
                }
                Some(NodeTag::T_JoinExpr) => {
                    let join = node.cast::<pg_sys::JoinExpr>();
                    self.filter_items(level, &raw mut (*join).larg, reach);
                    self.filter_items(level, &raw mut (*join).rarg, reach);
                }
                Some(NodeTag::T_RangeTblRef) => {
                    if let Some(test) =
                        self.filter(level, (*node.cast::<pg_sys::RangeTblRef>()).rtindex, reach)
                    {
                        *place = pg_sys::makeFromExpr(list::of([node]), test).cast();
                    }
                }
                _ => {}
            }
        }
    }

    /// The condition for the entry with this number, if it takes one. Or it changes the entry itself.
    ///
    /// # Safety
    /// `level` is part of a rewritten query that may be changed, and has that entry.
    unsafe fn filter(&mut self, level: *mut pg_sys::Query, number: i32, reach: Reach) -> Option<*mut Node> {
        // SAFETY: the entry is ours to change, and the nodes are made here.
        unsafe {
            let entry = list::cells((*level).rtable)[number as usize - 1].ptr_value.cast::<RangeTblEntry>();
            let mut table = *entry;
            version::fold_view(&mut table);
            if table.rtekind != RTEKind::RTE_RELATION || lookup::is_built_in(table.relid) {
                return None;
            }
            let way = repairing(table.relid, !table.inh)?;
            let role =
                version::reader(level, &mut table).map(|role| *role).filter(|&role| role != Oid::INVALID);
            let read = TableRead { oid: table.relid, only: !table.inh, role };
            let needs_address = || {
                !pg_sys::get_parse_rowmark(level, number as u32).is_null()
                    || Query::new(level)
                        .columns_read(Entry::new(&raw const table as *mut RangeTblEntry))
                        .iter()
                        .any(|&column| column < 0)
            };
            let way = Some(way).filter(|&way| way == Repairing::ByAddress || !needs_address());
            let state = self.parameter(Filter { read, always: reach == Reach::Always, way });
            if way? == Repairing::Whole {
                read_by_function(level, entry, table, state);
                return None;
            }
            let [table, ctid] = tree::row_address(number);
            Some(call(row_test(), pg_sys::BOOLOID, &[state, table, ctid]).cast())
        }
    }

    /// # Safety
    /// The query is still there.
    unsafe fn parameter(&mut self, filter: Filter) -> *mut Node {
        // SAFETY: the query has none of our parameters yet when its own are counted.
        let own = *self.own_parameters.get_or_insert_with(|| unsafe { highest_parameter(self.query) });
        let position = self.filters.iter().position(|&known| known == filter).unwrap_or_else(|| {
            self.filters.push(filter);
            self.filters.len() - 1
        });
        tree::parameter(own as usize + 1 + position, Type::of(pg_sys::BYTEAOID))
    }
}

/// # Safety
/// `query` is an analysed query.
unsafe fn highest_parameter(query: *mut pg_sys::Query) -> i32 {
    let mut highest = 0;
    // SAFETY: the cast follows the node's tag.
    unsafe {
        tree::walk(query.cast(), |node, _| {
            highest = highest.max(tree::as_parameter(node).map_or(0, |parameter| parameter.paramid));
            true
        });
    }
    highest
}

/// Makes `entry`, which was `table`, a call of `_cqa_repaired_rows`. The table stays in the range table, though
/// nothing refers to it, so that the server locks it and checks the privileges as before.
///
/// # Safety
/// `level` is part of a rewritten query that may be changed, `entry` is one of its own, and `state` is an expression.
unsafe fn read_by_function(
    level: *mut pg_sys::Query,
    entry: *mut RangeTblEntry,
    mut table: RangeTblEntry,
    state: *mut Node,
) {
    // SAFETY: the caller's entry is ours to change, and the nodes are made here.
    unsafe {
        table.securityQuals = null_mut();
        (*level).rtable = pg_sys::lappend((*level).rtable, tree::copy(&raw mut table).cast());
        let row_type = pg_sys::get_rel_type_id(table.relid);
        let function = lookup::own_function("_cqa_repaired_rows", 2);
        let rows =
            call(function, row_type, &[state, pg_sys::makeNullConst(row_type, -1, Oid::INVALID).cast()]);
        (*rows).funcretset = true;
        let item = tree::make::<pg_sys::RangeTblFunction>();
        ((*item).funcexpr, (*item).funccolcount) =
            (rows.cast(), list::cells((*table.eref).colnames).len() as i32);
        version::become_subquery(entry, null_mut());
        ((*entry).rtekind, (*entry).functions) = (RTEKind::RTE_FUNCTION, list::of([item]));
        ((*entry).securityQuals, (*entry).security_barrier) = (null_mut(), false);
    }
}
