//! Safe wrappers around the server's C interface. All `unsafe` code is here, and all differences
//! between versions are in `base/version.rs`.

pub mod base;
pub mod datum;
pub mod entry;
pub mod mode;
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

/// Sets the library up in a backend that has just loaded it.
pub fn init(policy: &'static mode::Policy) {
    base::error::install_panic_hook();
    boundary(|| {
        base::settings::define();
        base::cache::listen();
        mode::install(policy);
    });
}
