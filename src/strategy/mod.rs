//! The ways to find certain answers, one file each. `choose` lists them in order.

mod aggregate;
pub mod choose;
mod circuit;
mod enumerate;
pub mod filtered;
mod lineage;
pub mod page;
pub mod plain;
mod repaired;
pub mod rewrite;
mod samples;
mod uncertain;
mod witnesses;
