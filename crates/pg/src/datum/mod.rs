//! SQL values: their types, and how they are read, kept, compared and sorted.

pub mod convert;
pub mod descriptor;
pub mod keys;
pub mod numeric;
pub mod pool;
pub mod row_addresses;
pub mod rows;
pub mod sort;
pub mod store;
pub mod tag;
pub(super) mod types;
pub(super) mod value;
