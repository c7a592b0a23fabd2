//! Watching the statements that a query's own functions run.
//!
//! A stable function may read any table. While a `FunctionWatch` lives, such functions are neither inlined nor
//! run by parallel workers, and the hooks show each statement that starts inside one to `check_statement`.

use std::cell::{Cell, RefCell};

use crate::pg::run::statement::WatchedCalls;
use crate::pg::schema::lookup::{self, Function, Volatility};
use crate::pg::{Oid, boundary};
use crate::query::checks;

/// A statement that has started inside functions.
#[derive(Clone)]
struct NestedStatement {
    /// The stable functions around it, outermost first.
    functions: Vec<Function>,
    relations: Vec<Oid>,
}

thread_local! {
    static RUNNING: RefCell<Vec<Oid>> = const { RefCell::new(Vec::new()) };
    /// While a watch is on: how many of the running functions had started before it did.
    static WATCHING: Cell<Option<usize>> = const { Cell::new(None) };
    /// What has been refused inside the functions that are running. One of them may catch the error.
    static REFUSED: Cell<Option<NestedStatement>> = const { Cell::new(None) };
}

/// Keeps the check in force while it lives.
pub struct FunctionWatch {
    outer: Option<usize>,
    _plans: WatchedCalls,
}

impl FunctionWatch {
    /// Starts watching, unless a call around this one is: its functions are still running.
    pub fn start() -> Self {
        let outer = WATCHING.get();
        WATCHING.set(Some(outer.unwrap_or_else(|| RUNNING.with_borrow(Vec::len))));
        Self { outer, _plans: WatchedCalls::start() }
    }
}

impl Drop for FunctionWatch {
    fn drop(&mut self) {
        WATCHING.set(self.outer);
        if self.outer.is_none() {
            REFUSED.set(None);
        }
    }
}

/// The running functions whose calls the server reports, outermost first.
pub fn running() -> Vec<Oid> {
    RUNNING.with_borrow(Vec::clone)
}

pub fn note_call(function: Oid) {
    RUNNING.with_borrow_mut(|running| running.push(function));
}

/// Notes that the innermost function has returned or failed.
pub fn note_return() {
    RUNNING.with_borrow_mut(Vec::pop);
}

fn stable(oid: Oid) -> Option<Function> {
    let function = (!lookup::is_built_in(oid)).then(|| Function::get(oid))?;
    // Only a superuser can give a function in C such a name.
    let is_ours = function.name.starts_with("_cqa_") && lookup::is_written_in_c(oid);
    (function.volatility != Volatility::Immutable && !is_ours).then_some(function)
}

/// Whether the server must report the calls of a function.
#[inline]
pub fn is_watched(function: Oid) -> bool {
    WATCHING.get().is_some() && boundary(|| stable(function).is_some())
}

/// Is called whenever a reported function returns.
pub fn insist_again() {
    if WATCHING.get().is_some() {
        boundary(|| REFUSED.take().into_iter().for_each(insist));
    }
}

/// Makes the check, and if that fails, has it made again whenever a function returns.
fn insist(statement: NestedStatement) {
    let earlier = REFUSED.replace(Some(statement.clone()));
    checks::check_nested(&statement.functions, &statement.relations);
    REFUSED.set(earlier);
}

/// Is called for each statement that is about to start, on these `relations`.
#[inline]
pub fn check_statement(relations: impl FnOnce() -> Vec<Oid>) {
    let Some(outside) = WATCHING.get() else { return };
    boundary(|| {
        let functions: Vec<Function> = running().into_iter().skip(outside).filter_map(stable).collect();
        if !functions.is_empty() {
            insist(NestedStatement { functions, relations: relations() });
        }
    });
}
