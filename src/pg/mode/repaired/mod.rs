//! Mode `repaired`: the server plans and runs the user's own query, and we only keep the dropped rows out.
//!
//! `filters` gives each constrained table the condition `_cqa_in_repair($n, tableoid, ctid)`, where `$n`
//! is a parameter beyond the query's own. `plan` notes in the finished plan what each such parameter
//! is for. When the statement starts, `execution` gives it a value: a `RepairLookup`, which looks at one
//! row's conflicts at a time, or the list of all rows that are `dropped`. Parallel workers are sent that
//! list as they are sent any parameter. An empty one lets the plan read the stored rows.

mod dropped;
mod execution;
mod filters;
mod plan;
mod visibility;

use std::ops::ControlFlow;

pub use dropped::DroppedRows;
pub(super) use execution::Execution;
pub use execution::{estimate, rows};
pub use filters::row_test;
pub(super) use filters::{Filters, Reach};
pub(super) use plan::is_planned_in;
pub use visibility::Visibility;

use super::RowSink;
use super::caller::{self, Frame};
use crate::pg::base::session;
use crate::pg::run::statement::Statement;
use crate::pg::run::store::Stores;
use crate::pg::{Oid, Tree, Value};

/// A query's use of a constrained relation.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TableRead {
    pub oid: Oid,
    /// Whether it is read without its children.
    pub only: bool,
    /// The owner of the view that reads it, unless the caller's own rights apply.
    pub role: Option<Oid>,
}

/// How a relation's dropped rows are kept out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repairing {
    /// By a condition on each row's address.
    ByAddress,
    /// By a function that returns the other rows, since those of a view or a foreign table have no address.
    Whole,
}

/// What a `RepairLookup` says of a row.
pub enum Kept {
    /// Whether the repair keeps it.
    Row(bool),
    /// The answer for all rows, which had become cheaper than asking about each.
    AllBut(DroppedRows),
}

/// Knows which rows of some linked tables the repair keeps. It holds none of the server's resources
/// between calls, so it can be dropped at any time.
pub trait RepairLookup {
    /// The names of the constraints that it goes by.
    fn constraints(&self) -> Vec<&str>;
    /// Whether the repair keeps the row with this `tid`.
    fn ask(&mut self, table: Oid, tid: u64) -> Kept;
    /// All rows that the repair drops.
    fn dropped(&mut self) -> DroppedRows;
}

/// Hands over all rows that a statement reads of a relation, under the constraints with which it started.
pub type WholeRows = Box<dyn Fn(RowSink)>;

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
