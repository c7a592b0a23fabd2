//! SQL values: their types, and how they are read, kept, compared and sorted.

pub mod convert;
pub mod descriptor;
pub mod json;
pub mod keys;
pub mod numeric;
pub mod pool;
pub mod rows;
pub mod sort;
pub(super) mod tag;
pub(super) mod types;
pub(super) mod value;
