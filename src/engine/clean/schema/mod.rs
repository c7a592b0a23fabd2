//! What a clean must know of a table: its parts, the keys to it and from it, and what limits its rows.

pub mod foreign_keys;
pub mod limits;
pub mod table;
