//! The functions that SQL can call: arguments in, rows out.

mod cleaning;
mod conflicts;
mod constraints;
mod lineage;
mod live;
pub mod mode;
mod preferences;
mod queries;
mod rules;
mod scans;
mod storage;
mod views;
