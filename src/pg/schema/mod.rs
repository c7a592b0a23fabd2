//! What the system catalogs say of relations and functions, and the extension's own table.

pub mod lookup;
pub mod names;
pub mod operators;
pub mod relation;
pub mod table;
