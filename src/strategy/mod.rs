//! The ways to find certain answers, one file each. `choose` lists them in order.

mod aggregate;
pub mod choose;
mod enumerate;
pub mod filtered;
mod lineage;
pub mod page;
pub mod plain;
pub mod rewrite;
mod uncertain;
mod witnesses;
