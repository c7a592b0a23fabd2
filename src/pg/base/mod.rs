//! What all other code stands on: errors, memory, text, settings, roles and the server's version.

pub mod bytes;
pub mod cache;
pub(super) mod error;
pub(super) mod list;
pub(super) mod memory;
pub(super) mod other_role;
pub mod patterns;
pub mod session;
pub mod settings;
pub mod text;
pub(super) mod version;
pub mod watch;
