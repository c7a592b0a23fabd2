//! The server's side of the modes, and of certain views.
//!
//! A plan may be cached and then run for a client, for a trigger or for `pg_dump`. So planning decides
//! nothing. In mode `certain`, a `SELECT` on a constrained table gets a `scan` that holds both the query
//! and its ordinary plan; in mode `repaired`, it gets filters that can be left open. `hooks` chooses each
//! time that the statement starts, by its `caller`.

pub mod caller;
mod explain;
pub(super) mod functions;
pub(super) mod hooks;
pub(super) mod parts;
mod planner;
mod portal;
pub mod repaired;
mod scan;
pub mod view;

use std::rc::Rc;
use std::sync::OnceLock;

use super::base::settings::{self, Mode};
use super::schema::lookup::Function;
use super::{Oid, Row, Tree};
use repaired::{RepairLookup, Repairing, TableRead};

pub(super) use planner::{OWN_STATEMENT, mode_changes};
pub use scan::is_first_notice;

/// Takes the rows of a query.
pub type RowSink<'a> = &'a mut dyn FnMut(Row);

/// Which rows a query stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meaning {
    /// Its certain answers, as a set.
    Answers,
    /// What it returns in mode `certain`.
    Certain,
    /// What it returns in mode `repaired`.
    Repaired,
}

impl Meaning {
    const ALL: [Self; 3] = [Self::Answers, Self::Certain, Self::Repaired];

    /// The meaning of a view that was made with this mode.
    pub fn of_mode(mode: &str) -> Option<Self> {
        [("certain", Self::Certain), ("repaired", Self::Repaired)]
            .into_iter()
            .find_map(|(name, meaning)| name.eq_ignore_ascii_case(mode).then_some(meaning))
    }

    pub(super) fn of_number(number: usize) -> Self {
        Self::ALL[number]
    }
}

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

/// What the hooks ask of the rest of the extension.
pub struct Policy {
    /// Whether a constraint binds a relation.
    pub is_constrained: fn(Oid) -> bool,
    /// The relations that may be read to answer for one, itself among them.
    pub tables_behind: fn(Oid) -> Rc<[Oid]>,
    /// Whether a function may read tables that its caller does not name.
    pub may_read_tables: fn(&Function) -> bool,
    /// Whether a function may read the stored rows.
    pub is_vouched_for: fn(&Function) -> bool,
    /// Raises the error for a query on constrained tables in a function that a `SELECT` has called.
    pub refuse_nested: fn(&Tree) -> !,
    /// Hands over certain answers.
    pub answer: fn(Question, RowSink) -> Reply,
    /// How mode `repaired` reads a relation, with or without its children, unless as it is stored.
    pub repairing: fn(Oid, bool) -> Option<Repairing>,
    /// Gets ready to be asked about so many rows of a relation, unless none can be dropped.
    pub lookup: fn(TableRead, f64) -> Option<Box<dyn RepairLookup>>,
    /// Gets ready to hand over a relation's rows: those of the repair, or else the stored ones.
    pub rows: fn(TableRead, bool) -> repaired::WholeRows,
}

static POLICY: OnceLock<&Policy> = OnceLock::new();

/// Hooks into the server, behind whatever has done so before.
pub(super) fn install(policy: &'static Policy) {
    // The server runs `_PG_init` again if that has failed, and a hook must not be chained to itself.
    if POLICY.set(policy).is_ok() {
        scan::register();
        planner::install();
        view::install();
        hooks::install();
        functions::install();
    }
}

fn policy() -> &'static Policy {
    POLICY.get().expect("the hooks are installed with a policy")
}

#[inline]
fn is_on() -> bool {
    settings::mode() != Mode::Off
}

/// Hands over the rows that a query stands for.
pub fn answer(question: Question, emit: RowSink) -> Reply {
    if question.meaning != Meaning::Repaired {
        return (policy().answer)(question, emit);
    }
    repaired::run(question.text, question.tree, question.arguments, emit);
    Reply { strategy: "plain", is_whole: true }
}
