//! What all other code stands on: errors, memory, text, the session and the server's version.

pub mod bytes;
pub mod cache;
pub mod error;
pub mod formats;
pub mod list;
pub mod memory;
pub mod session;
pub mod syscache;
pub mod text;
pub mod version;
pub mod watch;
