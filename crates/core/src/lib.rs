//! The theory of consistent query answering, and its arithmetic. Nothing here knows PostgreSQL, so `cargo test -p cqa_core`
//! needs no server.
//!
//! - [`repair`]: which rows conflict, and which formulas over rows hold in some repair or in all.

#![forbid(unsafe_code)]

pub mod repair;
