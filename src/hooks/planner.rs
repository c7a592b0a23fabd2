//! The planner's hook: finds the `SELECT`s that name a constrained relation.

use std::cell::Cell;
use std::ffi::{c_char, c_int};

use pgrx::pg_sys::{self, Oid, ParamListInfo, PlannedStmt, RTEKind, RangeTblEntry};

use super::caller::{self, Frame};
use super::repaired::{Filters, Reach};
use super::{is_on, scan};
use crate::hooks::view::definition;
use crate::pg::base::list;
use crate::pg::boundary;
use crate::pg::run::statement::OWN_STATEMENT;
use crate::pg::schema::lookup::{self, Function};
use crate::pg::tree::node::Query;
use crate::pg::tree::{self, written};
use crate::query::checks;
use crate::settings::{self, Mode};

const PARALLEL: c_int = pg_sys::CURSOR_OPT_PARALLEL_OK as c_int;

unsafe extern "C-unwind" {
    fn standard_planner(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
        parameters: ParamListInfo,
    ) -> *mut PlannedStmt;
}

thread_local! {
    static NEXT: Cell<pg_sys::planner_hook_type> = const { Cell::new(None) };
}

pub(super) fn install() {
    // SAFETY: a backend has one thread.
    NEXT.set(unsafe { (&raw mut pg_sys::planner_hook).replace(Some(plan)) });
}

/// What must be known of a query before the planner scribbles on it.
struct Survey {
    frame: Frame,
    /// The query as it was written, if it is to get certain answers.
    written: Option<*mut pg_sys::Query>,
    /// A copy, if the planner may inline a function that reads tables.
    spare: Option<*mut pg_sys::Query>,
    serial: bool,
    /// Set if mode `repaired` must filter its tables.
    reach: Option<Reach>,
}

unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: ParamListInfo,
) -> *mut PlannedStmt {
    let next = NEXT.get().unwrap_or(standard_planner);
    // SAFETY: the server passes a rewritten query, and the next hook gets that or a copy. An error leaves
    // by `longjmp`, so nothing here has to be dropped.
    unsafe {
        let repairing = |query, options: c_int, reach: Option<Reach>| {
            let filters = reach.map(|reach| boundary(|| Filters::add(query, reach, parameters)));
            let planned = next(query, text, options & !OWN_STATEMENT, parameters);
            filters.inspect(|&filters| boundary(|| filters.finish(planned)));
            planned
        };
        let has_view = definition::may_have_repaired(query).then_some(Reach::Never);
        if !is_on() {
            return repairing(query, options, has_view);
        }
        let survey = boundary(|| survey(query, options));
        let options = options & !(if survey.serial { PARALLEL } else { 0 });
        let plan =
            |query| caller::within(survey.frame, || repairing(query, options, survey.reach.or(has_view)));
        let mut ordinary = plan(query);
        // A function that is not inlined starts statements of its own, and those we do see.
        if let Some(spare) = survey.spare
            && boundary(|| list::oids((*ordinary).relationOids).into_iter().any(is_constrained))
        {
            ordinary = caller::within(Frame::NoInlining, || plan(spare));
        }
        survey.written.map_or(ordinary, |written| boundary(|| scan::plan(written, ordinary)))
    }
}

pub(super) fn is_constrained(relation: Oid) -> bool {
    !lookup::is_built_in(relation) && crate::query::is_constrained(relation)
}

/// Whether the query calls a function that may read tables.
pub(super) fn may_read_tables(query: Query) -> bool {
    let reads =
        |function| !lookup::is_built_in(function) && checks::may_read_tables(&Function::get(function));
    query.node().functions().into_iter().any(reads)
}

/// # Safety
/// `query` is a rewritten query.
unsafe fn survey(query: *mut pg_sys::Query, options: c_int) -> Survey {
    // SAFETY: the caller's promise; only copies are changed.
    unsafe {
        let mut survey =
            Survey { frame: Frame::Stored, written: None, spare: None, serial: false, reach: None };
        if !only_reads(query) || (*query).querySource != pg_sys::QuerySource::QSRC_ORIGINAL {
            return survey;
        }
        survey.frame = Frame::Select;
        let mut is_touched = false;
        let mut may_inline = false;
        each_entry(query, &mut |entry| {
            is_touched = is_touched || is_constrained(entry.relid);
            may_inline = may_inline || calls_added_function(entry);
        });
        survey.spare = may_inline.then(|| tree::copy(query));
        // A parallel worker would not know on whose behalf its functions run.
        survey.serial = options & PARALLEL != 0
            && (caller::is_within(Frame::Stored) || !caller::functions().is_empty())
            && may_read_tables(Query::new(query));
        let is_own = options & OWN_STATEMENT != 0 && caller::frames().next() != Some(Frame::Repaired);
        if !is_touched || is_own {
            return survey;
        }
        if settings::mode() == Mode::Repaired {
            survey.reach = Some(Reach::InTheMode);
            return survey;
        }
        let written = written::restore(query);
        let root = Query::new(written);
        if root.levels().into_iter().any(|level| !only_reads(level.raw())) {
            survey.frame = Frame::Stored;
        } else if root.node().relations().into_iter().any(|(oid, _)| is_constrained(oid)) {
            survey.written = Some(written);
        }
        survey
    }
}

/// Whether a level of a query has no other below it.
///
/// # Safety
/// `level` is a rewritten query.
pub(super) unsafe fn is_flat(level: *mut pg_sys::Query) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let is_subquery = |cell: &pg_sys::ListCell| {
            (*cell.ptr_value.cast::<RangeTblEntry>()).rtekind == RTEKind::RTE_SUBQUERY
        };
        !(*level).hasSubLinks
            && (*level).cteList.is_null()
            && !list::cells((*level).rtable).iter().any(is_subquery)
    }
}

/// # Safety
/// `level` is a query.
unsafe fn only_reads(level: *mut pg_sys::Query) -> bool {
    // SAFETY: that is a part of a live tree.
    let query = unsafe { Query::new(level) };
    // SAFETY: the caller's promise.
    !(query.writes()
        || unsafe { (*level).hasModifyingCTE }
        || (query.locks_rows() && settings::mode() == Mode::Certain))
}

/// Visits the range tables of all levels. Every statement pays for this, so expressions are searched
/// only where they are known to hold a subquery.
///
/// # Safety
/// `query` is a rewritten query.
unsafe fn each_entry(query: *mut pg_sys::Query, visit: &mut impl FnMut(&RangeTblEntry)) {
    // SAFETY: the caller's promise.
    unsafe {
        let entries = |level: *mut pg_sys::Query| {
            list::cells((*level).rtable).iter().map(|cell| &*cell.ptr_value.cast::<RangeTblEntry>())
        };
        if is_flat(query) {
            entries(query).for_each(visit);
        } else {
            tree::queries(query.cast()).into_iter().flat_map(|(level, _)| entries(level)).for_each(visit);
        }
    }
}

/// # Safety
/// `entry` is part of a live tree.
unsafe fn calls_added_function(entry: &RangeTblEntry) -> bool {
    entry.rtekind == RTEKind::RTE_FUNCTION
// SAFETY: that is a part of a live tree.
        && unsafe { crate::pg::tree::node::Node::new(entry.functions) }
            .functions()
            .into_iter()
            .any(|f| !lookup::is_built_in(f) && !lookup::is_written_in_c(f))
}
