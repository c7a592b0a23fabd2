//! The ways to find certain answers, one file each. `choose` lists them in order.

mod aggregate;
mod blame;
pub mod choose;
mod circuit;
mod enumerate;
pub mod filtered;
mod lineage;
mod one_choice;
pub mod page;
pub mod plain;
pub mod rewrite;
mod samples;
mod witnesses;
