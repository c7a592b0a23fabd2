//! Certain answers from data that breaks its constraints.
//!
//! One call, `cqa_answers('SELECT p.name FROM person p JOIN city c ON p.city = c.name')`, goes this way:
//!
//! 1. [`api`] takes the arguments, and has the server analyse the text. [`pg`] wraps all such calls.
//! 2. [`engine`] looks up the query's *scope* in the [`catalog`]: the constraints on `person` and `city`,
//!    those linked to them, and their preferences. Without any, it runs the query as it is.
//! 3. [`query`] lowers the tree to a small algebra. Where that has a first-order rewriting which pays,
//!    the server runs it and the call is done: strategy `rewrite`. Where a construct has no place in
//!    the algebra, the query runs on each repair: strategy `enumerate`.
//! 4. Otherwise it is strategy `hypergraph`. [`query`] writes a statement that lists *witnesses*: each
//!    joined row's name, with the addresses of its two stored rows.
//! 5. [`engine`] finds the conflicts, by scans or around those rows, and runs the statement. A name with
//!    a witness of two clean rows is certain. Each other name gets its *lineage*, a formula over rows.
//! 6. [`repair`] makes a hypergraph of the conflicts, and decides whether some repair makes that formula
//!    false. If none does, the name is certain.
//! 7. [`engine`] sorts and pages the certain answers, and [`api`] returns them.

#![warn(missing_docs)]

pub mod api;
pub mod catalog;
pub mod engine;
pub mod pg;
pub mod query;
pub mod repair;

pgrx::pg_module_magic!();

// The install script, for `cargo pgrx package`; see build.rs.
include!(concat!(env!("OUT_DIR"), "/install_script.rs"));
