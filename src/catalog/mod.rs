//! The stored constraints, preferences and `rules`.
//!
//! Each is an `entry`, a row of the table `_cqa._cqa_catalog`, which `pg_dump` dumps. Relations are kept by
//! OID; columns and expressions are kept as text, because no other form survives a restore and an
//! upgrade. `register` adds and removes entries, `declare` makes them of SQL statements, `follow` keeps
//! their text in step with DDL, and `model` is what the engine reads.

mod columns;
pub mod declare;
mod definition;
mod entry;
mod expression;
pub mod follow;
pub mod foreign_key;
mod model;
mod pairing;
pub mod register;
pub mod rules;
pub mod syntax;

pub use definition::IndexText;
pub use entry::{Declaration, Entry, Modifier, Reference};
pub use expression::Expression;
pub use model::{Catalog, Constraint, Preference, Rule, own_schema};
