//! The last resort: repairs and formulas as clauses, for a SAT solver.

mod adder;
mod encoding;
pub mod maxsat;
mod products;
mod solver;

pub use adder::at_least;
pub use encoding::Encoding;
pub use solver::{Lit, Solver};
