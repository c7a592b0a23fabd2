//! Commands that change the database or the session on the caller's behalf.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

pub use crate::base::session::FIRST_SUPERUSER;
use crate::base::{list, text};
use crate::datum::tag::Tag;
use crate::{Context, Value};

/// The setting that makes a new connection load libraries.
pub const PRELOAD: &CStr = c"session_preload_libraries";

/// Runs a command as if the caller had typed it, event triggers included.
pub fn execute(sql: &str) {
    // SAFETY: the text is a C string. After an error, the abort closes the connection.
    unsafe {
        pg_sys::SPI_connect();
        let outcome = pg_sys::SPI_execute(text::to_server(sql), false, 0);
        assert_eq!(outcome, pg_sys::SPI_OK_UTILITY as i32);
        pg_sys::SPI_finish();
    }
}

/// Does what `SET` does.
pub fn set(name: &CStr, value: &str) {
    // SAFETY: both are C strings.
    unsafe {
        let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
        pg_sys::SetConfigOption(name.as_ptr(), text::to_server(value), context, source);
    }
}

/// Whether the caller may change a setting that is reserved to superusers.
pub fn may_set(name: &CStr) -> bool {
    // SAFETY: the name is a C string.
    unsafe {
        pg_sys::pg_parameter_aclcheck(name.as_ptr(), pg_sys::GetUserId(), pg_sys::ACL_SET as pg_sys::AclMode)
            == pg_sys::AclResult::ACLCHECK_OK
    }
}

pub fn database_name() -> String {
    // SAFETY: the database exists while we are connected to it.
    unsafe { text::from_server(pg_sys::get_database_name(pg_sys::MyDatabaseId)) }
}

/// The items of a setting that lists libraries. The server loads none from a list that it cannot read.
pub fn split_libraries(setting: &str) -> Vec<String> {
    let mut items = null_mut();
    // SAFETY: the function cuts up our own copy, and returns a list of C strings.
    unsafe {
        if !pg_sys::SplitDirectoriesString(text::to_server(setting), b',' as _, &mut items) {
            return Vec::new();
        }
        list::pointers(items).into_iter().map(|item| text::from_server(item)).collect()
    }
}

/// The name of a relation that may not exist yet, read as `regclass` reads one.
pub struct RelationName(*mut pg_sys::RangeVar, #[expect(dead_code, reason = "the name lives there")] Context);

impl RelationName {
    /// Raises the server's error for text that is no such name.
    pub fn parse(name: &str) -> Self {
        let (context, text) = (Context::default(), Value::from(name));
        // SAFETY: the value is text.
        let parts = || unsafe { pg_sys::textToQualifiedNameList(text.nullable(Tag::TEXT).0.cast_mut_ptr()) };
        // SAFETY: those are the parts of a name.
        Self(context.run(|| unsafe { pg_sys::makeRangeVarFromNameList(parts()) }), context)
    }

    pub fn sql(&self) -> String {
        // SAFETY: each part is a C string or NULL.
        unsafe {
            let parts = [(*self.0).catalogname, (*self.0).schemaname, (*self.0).relname];
            let present = parts.into_iter().filter(|part| !part.is_null());
            present.map(|part| text::identifier(&text::from_server(part))).collect::<Vec<_>>().join(".")
        }
    }

    /// The relation that has this name under the caller's search path, if any. It is not locked.
    pub fn find(&self) -> Option<Oid> {
        let (lock, flags) = (pg_sys::NoLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
        // SAFETY: the name is ours, and there is no callback.
        let oid = unsafe { pg_sys::RangeVarGetRelidExtended(self.0, lock, flags, None, null_mut()) };
        (oid != Oid::INVALID).then_some(oid)
    }

    /// The relation that was just made under this name. The server makes a view of a `temporary`
    /// relation temporary too.
    pub fn created(&self, temporary: bool) -> Oid {
        // SAFETY: the name is ours.
        unsafe {
            if temporary {
                (*self.0).relpersistence = b't' as _;
            }
            pg_sys::get_relname_relid((*self.0).relname, pg_sys::RangeVarGetCreationNamespace(self.0))
        }
    }
}
