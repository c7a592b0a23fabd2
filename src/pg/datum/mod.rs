//! SQL values: their types, and how they are kept, compared, sorted and cast.

pub mod cast;
pub mod json;
pub mod keys;
pub mod numeric;
pub mod pool;
pub mod quantity;
pub mod record;
pub mod rows;
pub mod sort;
pub(super) mod types;
pub(super) mod value;
