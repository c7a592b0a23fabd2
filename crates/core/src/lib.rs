//! The theory of consistent query answering, and its arithmetic. Nothing here knows PostgreSQL's interface, so
//! `cargo test -p cqa_core` needs no server.
//!
//! - [`repair`]: which rows conflict, and which formulas over rows hold in some repair or in all.
//! - [`circuit`]: values as functions of the repair, their bounds, and the search for a repair that meets a condition.
//! - [`number`]: exact sums and fractions, intervals, and how the server rounds.

#![forbid(unsafe_code)]

pub mod circuit;
pub mod number;
pub mod repair;
