//! Where the server calls us: the modes and certain views.
//!
//! A plan may be cached and then run for a client, for a trigger or for `pg_dump`. So planning decides
//! nothing. In mode `certain`, a `SELECT` on a constrained table gets a `scan` that holds both the query
//! and its ordinary plan; in mode `repaired`, it gets filters that can be left open. `executor` chooses each
//! time that the statement starts, by its `caller`.

mod caller;
mod executor;
mod explain;
mod functions;
mod parts;
mod planner;
mod portal;
pub mod repaired;
mod scan;
mod triggers;
pub mod view;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::engine::Prepared;
use crate::exec::Wanted;
use crate::pg::{Row, Tree, Value};
use crate::query::certain_view::Meaning;
use crate::settings::{self, Mode};

/// Takes the rows of a query.
pub type RowSink<'a> = &'a mut dyn FnMut(Row);

/// A query to be answered.
pub struct Question<'a> {
    pub meaning: Meaning,
    /// Its text, or what stands for that.
    pub text: &'a str,
    /// Its tree, as it was written.
    pub tree: Tree,
    pub arguments: Row<'a>,
    /// If set, so many of its first rows will do, with those that are tied with the last.
    pub first: Option<u64>,
}

/// How a question was answered.
pub struct Reply {
    pub strategy: &'static str,
    /// Whether all rows were handed over.
    pub is_whole: bool,
}

/// Hooks into the server, behind whatever has done so before.
pub fn install() {
    static IS_INSTALLED: AtomicBool = AtomicBool::new(false);
    // The server runs `_PG_init` again if that has failed, and a hook must not be chained to itself.
    if !IS_INSTALLED.swap(true, Relaxed) {
        scan::register();
        planner::install();
        view::install();
        executor::install();
        functions::install();
    }
}

#[inline]
fn is_on() -> bool {
    settings::mode() != Mode::Off
}

/// Hands over the rows that a query stands for.
pub fn answer(question: Question, emit: RowSink) -> Reply {
    if question.meaning != Meaning::Repaired {
        return certain_answers(question, emit);
    }
    repaired::run(question.text, question.tree, question.arguments, emit);
    Reply { strategy: "plain", is_whole: true }
}

fn certain_answers(Question { meaning, text, tree, arguments, first }: Question, emit: RowSink) -> Reply {
    let wanted = if meaning == Meaning::Certain { Wanted::Copies } else { Wanted::Certain };
    let mut arguments = arguments.iter().map(Value::owned).collect();
    let prepared = Prepared::for_any_key(text, tree, &mut arguments);
    let (arguments, emit) = (&arguments, &mut |row: Row, _| emit(row));
    let (strategy, is_whole) = first
        .and_then(|count| prepared.first_answers(arguments, wanted, count, emit))
        .unwrap_or_else(|| (prepared.answers(arguments, wanted, emit), true));
    Reply { strategy: strategy.name(), is_whole }
}
