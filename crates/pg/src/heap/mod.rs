//! Stored rows below the executor: those that a trigger is fired for, and those that an index finds, with the
//! versions that no snapshot sees yet. Nothing here checks a privilege or applies row security.

pub mod definitions;
pub mod firing;
pub mod formula;
pub mod index_sql;
pub mod partitions;
pub mod path;
pub mod private;
pub mod row;
mod scan;
pub mod triggers;
pub mod versions;

pub use scan::Sight;
