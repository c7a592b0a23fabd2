//! Certain answers from data that breaks its constraints.
//!
//! One call, `cqa_answers('SELECT p.name FROM person p JOIN city c ON p.city = c.name')`, goes this way:
//!
//! 1. `api/queries.rs` takes the arguments, and has the server analyse the text into a [`pg::Tree`].
//! 2. `engine/prepared.rs` finds or makes its [`exec::Analysis`]. That holds a [`scope::Scope`]: the
//!    constraints of the [`catalog::Catalog`] on `person` and `city`, those linked to them, and preferences.
//! 3. `engine/answers.rs` makes an [`exec::Job`], and `strategy/choose.rs` tries the strategies in order.
//! 4. `strategy/lineage.rs` has `query/lower` turn the tree into a [`query::algebra::Algebra`], and
//!    `query/witness` write the statement that lists *witnesses*: each joined row's name, with the
//!    addresses of its two stored rows.
//! 5. As those stream in, the [`conflicts::ConflictDetector`] says which of the rows are in a conflict. The
//!    [`exec::tally::Tally`] takes a name with a witness of two clean rows as certain. Each other name gets
//!    its *lineage*, a [`repair::Formula`] over rows.
//! 6. The [`repair::Decider`] finds out whether some repair of the [`repair::Hypergraph`] makes that formula
//!    false. If none does, the name is certain.
//! 7. `exec/paging.rs` sorts the certain answers and cuts the page, and `api` returns it.
//!
//! In a mode, `hooks/planner.rs` and `hooks/executor.rs` take the place of the first step.
//!
//! One write, an `INSERT` into a table whose key is enforced, goes this way:
//!
//! 1. The server fires the table's trigger, and `hooks/triggers.rs` hands the row to `live/writes.rs`.
//! 2. `live/finding` looks through the table's indexes for rows that violate the key with it, uncommitted ones too.
//! 3. If there is one, `live/enforcing` waits for its writer, looks again, and raises PostgreSQL's own error.

mod api;
mod catalog;
mod conflicts;
mod engine;
mod exec;
mod hooks;
mod live;
mod query;
mod scope;
mod settings;
mod strategy;

use cqa_core::repair;
use cqa_pg::{self as pg, sql_functions};

pgrx::pg_module_magic!();

#[cfg(not(test))]
#[global_allocator]
static ALLOCATOR: pg::base::memory::Counting = pg::base::memory::Counting;

#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    pg::init();
    pg::boundary(|| {
        settings::define();
        hooks::install();
    });
}

// The install script, for `cargo pgrx package`; see build.rs.
include!(concat!(env!("OUT_DIR"), "/install_script.rs"));
