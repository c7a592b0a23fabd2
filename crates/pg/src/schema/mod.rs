//! What the system catalogs say of relations and functions, and the extension's own table.

pub mod lookup;
pub mod names;
pub mod operators;
pub mod other_role;
pub mod relation;
pub mod table;
pub mod trust;
