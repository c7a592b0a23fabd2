//! Safe wrappers around the server's C interface. All `unsafe` code is here, and all differences
//! between versions are in `version`.

mod amend;
pub mod bytes;
pub mod cache;
mod call;
pub mod cast;
pub mod certain_view;
pub mod command;
pub mod ddl;
pub mod deparse;
pub mod direct;
pub mod edit;
mod error;
pub mod expression;
pub mod inspect;
pub mod json;
pub mod keys;
mod list;
pub mod lookup;
mod memory;
pub mod mode;
pub mod names;
pub mod node;
pub mod numeric;
pub mod patterns;
pub mod quantity;
pub mod relation;
pub mod rows;
pub mod scalar;
pub mod session;
pub mod settings;
pub mod sort;
pub mod statement;
pub mod store;
pub mod table;
pub mod text;
mod tree;
mod types;
mod value;
mod version;
pub mod watch;
mod written;

pub use call::Call;
pub use error::{Code, Error, attempt, boundary, in_context};
pub use memory::Context;
pub use pgrx::pg_sys::Oid;
pub use relation::{Relation, RelationKind};
pub use statement::Sql;
pub use tree::Tree;
pub use types::{Column, Kind, Test, Type};
pub use value::{Row, RowBuffer, Value};

#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    error::install_panic_hook();
    boundary(|| {
        settings::define();
        cache::listen();
        mode::install(&crate::api::mode::POLICY);
    });
}
