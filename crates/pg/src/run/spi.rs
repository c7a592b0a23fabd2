//! Statements that run through SPI, streamed to a receiver: the scans for conflicts.
//!
//! SPI takes text, and analyses it again whenever its plan cache sees fit. So its text is `SELECT $1, $2, …`,
//! and the analyser's hook for parameters answers with the columns of our tree, which names nothing.

use std::ffi::c_void;
use std::ops::ControlFlow;
use std::ptr::null_mut;
use std::rc::Rc;

use pgrx::pg_sys::{self, ParseState};

use super::executor::with_receiver;
use super::statement::OWN_STATEMENT;
use super::statement::parameter_list;
use super::trust::Trust;
use crate::base::cache::Cache;
use crate::base::text;
use crate::datum::store::Stores;
use crate::tree::node::Query;
use crate::{Row, Sql, Tree, Value, boundary, tree};

/// A statement in SPI's plan cache.
struct SpiStatement {
    plan: pg_sys::SPIPlanPtr,
    /// What the analyser's hook reads.
    _tree: Tree,
}

unsafe extern "C-unwind" fn set_up(state: *mut ParseState, query: *mut c_void) {
    // SAFETY: the analyser passes its own state.
    unsafe {
        (*state).p_paramref_hook = Some(column);
        (*state).p_ref_hook_state = query;
    }
}

/// The tree's column with the parameter's number. The first call puts the tree into `FROM`.
unsafe extern "C-unwind" fn column(
    state: *mut ParseState,
    reference: *mut pg_sys::ParamRef,
) -> *mut pg_sys::Node {
    // SAFETY: `set_up` has left the query, which outlives the plan, and the analyser gets a copy.
    boundary(|| unsafe {
        let (query, number) = ((*state).p_ref_hook_state.cast::<pg_sys::Query>(), (*reference).number);
        if (*state).p_rtable.is_null() {
            let (copy, alias) = (tree::copy(query), pg_sys::makeAlias(c"scan".as_ptr(), null_mut()));
            pg_sys::AcquireRewriteLocks(copy, true, false);
            let item = pg_sys::addRangeTableEntryForSubquery(state, copy, alias, false, true);
            pg_sys::addNSItemToQuery(state, item, true, true, true);
        }
        tree::variable(1, number as i16, Query::new(query).columns()[number as usize - 1].ty)
    })
}

impl SpiStatement {
    /// SPI must be connected.
    fn new(sql: &Sql, stores: &Stores) -> Self {
        let mut tree = sql.analyse(stores);
        tree.waive_row_addresses();
        let columns: Vec<String> =
            (1..=tree.root().columns().len()).map(|number| format!("${number}")).collect();
        let text = format!("/* cqa_ext: conflicts */ SELECT {}", columns.join(", "));
        let options = pg_sys::SPIPrepareOptions {
            parserSetup: Some(set_up),
            parserSetupArg: tree.query.cast(),
            parseMode: pg_sys::RawParseMode::RAW_PARSE_DEFAULT,
            cursorOptions: pg_sys::CURSOR_OPT_PARALLEL_OK as i32 | OWN_STATEMENT,
        };
        // SAFETY: the tree is ours, and is kept for as long as the plan.
        unsafe {
            tree.context.run(|| Trust::current().mark(tree.query));
            let plan = pg_sys::SPI_prepare_extended(text::to_server(&text), &options);
            assert_eq!(pg_sys::SPI_keepplan(plan), 0);
            Self { plan, _tree: tree }
        }
    }
}

impl Drop for SpiStatement {
    fn drop(&mut self) {
        // SAFETY: the plan is ours, and is not running.
        unsafe { pg_sys::SPI_freeplan(self.plan) };
    }
}

/// Runs `body` without JIT, which cannot be cancelled, and without the exclusion of children by their `CHECK`
/// constraints, which calls those constraints' functions.
pub(super) fn with_plain_planning<T>(body: impl FnOnce() -> T) -> T {
    unsafe extern "C" {
        static mut jit_enabled: bool;
    }
    // SAFETY: a backend has one thread.
    unsafe {
        let outer =
            ((&raw mut jit_enabled).replace(false), (&raw mut pg_sys::constraint_exclusion).replace(0));
        scopeguard::defer!((jit_enabled, pg_sys::constraint_exclusion) = outer);
        body()
    }
}

impl Sql {
    /// Runs the statement through SPI, in the calling statement's snapshot, and hands each row to `receive`. What
    /// that allocates in the current memory context is freed after each row.
    pub fn scan(&self, arguments: &[Value], stores: &Stores, mut receive: impl FnMut(Row)) {
        thread_local! {
            static STATEMENTS: Cache<(Sql, Trust), Rc<SpiStatement>> = Cache::default();
        }
        let receive = |row: Row| {
            receive(row);
            ControlFlow::Continue(())
        };
        // SAFETY: SPI's steps run in order; after an error, the abort closes the connection.
        with_receiver(receive, |dest| unsafe {
            pg_sys::SPI_connect();
            stores.register();
            let build = || Rc::new(SpiStatement::new(self, stores));
            let statement = match stores.is_empty() {
                true => {
                    STATEMENTS.with(|cache| cache.fetch((self.clone(), Trust::current()), |_| true, build))
                }
                false => build(),
            };
            let params =
                if arguments.is_empty() { null_mut() } else { parameter_list(&self.parameters, arguments) };
            let options = pg_sys::SPIExecuteOptions { params, read_only: true, dest, ..Default::default() };
            with_plain_planning(|| assert!(pg_sys::SPI_execute_plan_extended(statement.plan, &options) >= 0));
            pg_sys::SPI_finish();
        });
    }
}
