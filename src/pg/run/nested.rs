//! Watching the statements that a query's own functions run.
//!
//! A stable function may read any table. While a `FunctionWatch` lives, such functions are neither inlined nor
//! run by parallel workers, and each statement that starts inside one is shown to a check.

use std::cell::Cell;

use pgrx::pg_sys::{Oid, QueryDesc};

use crate::pg::base::list;
use crate::pg::boundary;
use crate::pg::mode::functions::running_oids;
use crate::pg::schema::lookup::{self, Function, Volatility};

/// Is given the stable functions that are running, outermost first, and the relations of a statement in them.
pub type NestedCheck = fn(&[Function], &[Oid]);

thread_local! {
    /// The check, and how many of the running functions had started before its watch did.
    static WATCHING: Cell<Option<(NestedCheck, usize)>> = const { Cell::new(None) };
    /// What the check has refused inside the functions that are running. One of them may catch the error.
    static REFUSED: Cell<Option<(Vec<Function>, Vec<Oid>)>> = const { Cell::new(None) };
}

/// Keeps a check in force while it lives.
pub struct FunctionWatch(Option<(NestedCheck, usize)>);

impl FunctionWatch {
    /// Starts watching, unless a call around this one is: its functions are still running.
    pub fn start(check: NestedCheck) -> Self {
        Self(WATCHING.replace(WATCHING.get().or(Some((check, running_oids().len())))))
    }

    pub fn is_on() -> bool {
        WATCHING.get().is_some()
    }
}

impl Drop for FunctionWatch {
    fn drop(&mut self) {
        WATCHING.set(self.0);
        if self.0.is_none() {
            REFUSED.set(None);
        }
    }
}

fn stable(oid: Oid) -> Option<Function> {
    let function = (!lookup::is_built_in(oid)).then(|| Function::get(oid))?;
    // Only a superuser can give a function in C such a name.
    let is_ours = function.name.starts_with("_cqa_") && lookup::is_written_in_c(oid);
    (function.volatility != Volatility::Immutable && !is_ours).then_some(function)
}

/// Whether the server must report the calls of a function.
#[inline]
pub(in crate::pg) fn is_watched(function: Oid) -> bool {
    FunctionWatch::is_on() && boundary(|| stable(function).is_some())
}

/// Is called whenever a reported function returns.
pub(in crate::pg) fn insist_again() {
    if let Some((check, _)) = WATCHING.get() {
        boundary(|| REFUSED.take().into_iter().for_each(|refused| insist(check, refused)));
    }
}

/// Makes the check, and if that fails, has it made again whenever a function returns.
fn insist(check: NestedCheck, (functions, relations): (Vec<Function>, Vec<Oid>)) {
    let earlier = REFUSED.replace(Some((functions.clone(), relations.clone())));
    check(&functions, &relations);
    REFUSED.set(earlier);
}

/// # Safety
/// `query` is about to be started.
#[inline]
pub(in crate::pg) unsafe fn check_statement(query: *mut QueryDesc) {
    let Some((check, outside)) = WATCHING.get() else { return };
    boundary(|| {
        let functions: Vec<Function> = running_oids().into_iter().skip(outside).filter_map(stable).collect();
        if !functions.is_empty() {
            // SAFETY: a plan lists its relations.
            insist(check, (functions, unsafe { list::oids((*(*query).plannedstmt).relationOids) }));
        }
    });
}
