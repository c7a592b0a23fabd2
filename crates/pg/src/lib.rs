//! Safe wrappers around the server's C interface. They know no constraint, mode or setting of the extension's.
//!
//! Each folder uses only those before it: `base`, `datum`, `schema`, `tree`, `run`, `entry`, `heap`. All differences between
//! the server's versions are in `base/version.rs`. What takes a raw pointer is `unsafe`, and is there for the hooks.

pub mod base;
pub mod datum;
pub mod entry;
pub mod heap;
pub mod run;
pub mod schema;
pub mod tree;

pub use base::error::{Code, Error, attempt, boundary, catching, in_context, misuse, rolled_back, with_hint};
pub use base::memory::Context;
pub use datum::types::{Column, Kind, Storage, Test, Type};
pub use datum::value::{OwnedValue, Row, RowBuffer, Value};
pub use entry::call::Call;
pub use pgrx::pg_sys::Oid;
pub use run::statement::Sql;
pub use schema::relation::{Relation, RelationKind};
pub use tree::Tree;

/// Sets the wrappers up in a backend that has just loaded the library.
pub fn init() {
    base::error::install_panic_hook();
    boundary(base::cache::listen);
}
