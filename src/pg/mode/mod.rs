//! The server's side of mode `certain`.
//!
//! A plan may be cached and then run for a client, for a trigger or for `pg_dump`. So planning
//! decides nothing: a `SELECT` on a constrained table gets a `scan` that holds both the query and its
//! ordinary plan, and `hooks` picks one of the two each time that the statement starts, by its `caller`.

pub mod caller;
mod functions;
pub(super) mod hooks;
mod planner;
mod scan;

use std::sync::OnceLock;

use super::base::settings::{self, Mode};
use super::schema::lookup::Function;
use super::{Oid, Row, Tree, Value};

pub(super) use planner::{OWN_STATEMENT, mode_changes};

/// Takes the rows of a query.
pub type Emit<'a> = &'a mut dyn FnMut(Row);

/// What the hooks ask of the rest of the extension.
pub struct Policy {
    /// Whether a constraint binds a relation.
    pub is_constrained: fn(Oid) -> bool,
    /// Whether a function may read tables that its caller does not name.
    pub may_read_tables: fn(&Function) -> bool,
    /// Whether a function may read the stored rows.
    pub is_vouched_for: fn(&Function) -> bool,
    /// Whether a `SELECT` that starts now reads the stored rows.
    pub reads_stored_rows: fn() -> bool,
    /// Raises the error for a query on constrained tables in a function that a `SELECT` has called.
    pub refuse_nested: fn(&Tree) -> !,
    /// Answers a query, given its text, its tree and the values of its parameters. Names the strategy.
    pub answer: fn(&str, Tree, &[Value], Emit) -> &'static str,
}

static POLICY: OnceLock<&Policy> = OnceLock::new();

/// Hooks into the server, behind whatever has done so before.
pub(super) fn install(policy: &'static Policy) {
    // The server runs `_PG_init` again if that has failed, and a hook must not be chained to itself.
    if POLICY.set(policy).is_ok() {
        scan::register();
        planner::install();
        hooks::install();
        functions::install();
    }
}

fn policy() -> &'static Policy {
    POLICY.get().expect("the hooks are installed with a policy")
}

#[inline]
fn is_on() -> bool {
    settings::mode() == Mode::Certain
}
