//! Mode `repaired`: the server plans and runs the user's own query, and we only keep the dropped rows out.
//!
//! `filters` gives each constrained table the condition `_cqa_in_repair($n, tableoid, ctid)`, where `$n`
//! is a parameter beyond the query's own. `plan` notes in the finished plan what each such parameter
//! is for. When the statement starts, `execution` gives it a value: a `LazyRepair`, which looks at one
//! row's conflicts at a time, or the list of all rows that are dropped. Parallel workers are sent that
//! list as they are sent any parameter. An empty one lets the plan read the stored rows.

mod execution;
mod filters;
mod plan;

use std::ops::ControlFlow;

pub(super) use execution::Execution;
pub use execution::{estimate, rows};
pub use filters::row_test;
pub(super) use filters::{Filters, Reach};
pub(super) use plan::is_planned_in;

use super::RowSink;
use super::caller::{self, Frame};
use crate::exec::repaired::{Repairing, TableRead};
use crate::pg::base::session;
use crate::pg::datum::store::Stores;
use crate::pg::run::statement::Statement;
use crate::pg::{Tree, Value};

/// Runs a view's query in mode `repaired`, whatever the mode and the purpose of the statement around it.
pub(super) fn run(text: &str, tree: Tree, arguments: &[Value], emit: RowSink) {
    session::with_settings(&[(c"cqa.mode", "repaired")], || {
        caller::within(Frame::Repaired, || {
            Statement::new(tree, text).plan(arguments).run(arguments, Stores::NONE, |row| {
                emit(row);
                ControlFlow::Continue(())
            })
        })
    });
}
