//! What one call carries while a strategy answers it.

mod analysis;
pub mod bounds;
mod context;
pub mod filter;
pub mod findings;
mod job;
pub mod nested;
pub mod notices;
pub mod one_repair;
pub mod paging;
mod remembered;
pub mod repaired;
pub mod report;
pub mod tally;

pub use analysis::Analysis;
pub use context::ExecContext;
pub use job::{Job, Wanted};
