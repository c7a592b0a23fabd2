//! Who is calling, and running code under other settings.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Oid};

use super::{syscache, text};

/// The superuser that every cluster has.
pub const FIRST_SUPERUSER: Oid = Oid::from_u32(10);

/// The role whose privileges apply now.
#[inline]
pub fn user() -> Oid {
    unsafe extern "C" {
        /// It is asked for each row and cannot fail, so it goes without the error guard of `pg_sys`.
        safe fn GetUserId() -> Oid;
    }
    GetUserId()
}

/// Whether `member` can do all that `role` can. A superuser can do all that anyone can.
pub fn has_privileges_of(member: Oid, role: Oid) -> bool {
    // SAFETY: no preconditions.
    unsafe { pg_sys::has_privs_of_role(member, role) }
}

/// Whether the caller has the privileges of a relation's owner.
pub fn is_owner(relation: Oid) -> bool {
    syscache::relation_class(relation).is_some_and(|class| has_privileges_of(user(), class.owner))
}

/// A number that tells this connection from earlier and later ones.
pub fn identity() -> i64 {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::MyStartTimestamp ^ i64::from(pg_sys::MyProcPid) << 40 }
}

/// Whether the caller may read any column of a relation, which need not be locked.
pub fn may_read_some(relation: Oid) -> bool {
    let (select, granted) = (pg_sys::ACL_SELECT as pg_sys::AclMode, pg_sys::AclResult::ACLCHECK_OK);
    // SAFETY: neither check minds a relation that has gone.
    unsafe {
        pg_sys::pg_class_aclcheck_ext(relation, user(), select, &mut false) == granted
            || pg_sys::pg_attribute_aclcheck_all(relation, user(), select, pg_sys::AclMaskHow::ACLMASK_ANY)
                == granted
    }
}

/// Whether the caller may name the objects in a schema.
pub fn may_use_schema(schema: Oid) -> bool {
    let function = pg_sys::F_HAS_SCHEMA_PRIVILEGE_OID_TEXT.into();
    // SAFETY: the function takes these two types, and its result is NULL only for an unknown schema.
    unsafe {
        let usage = pg_sys::cstring_to_text(c"USAGE".as_ptr());
        pg_sys::OidFunctionCall2Coll(function, Oid::INVALID, schema.into(), usage.into()).value() != 0
    }
}

pub fn is_superuser(role: Oid) -> bool {
    // SAFETY: no preconditions.
    unsafe { pg_sys::superuser_arg(role) }
}

pub fn role_name(role: Oid) -> String {
    // SAFETY: raises an error rather than return NULL.
    unsafe { text::from_server(pg_sys::GetUserNameFromId(role, false)) }
}

pub fn is_standby() -> bool {
    // SAFETY: no preconditions.
    unsafe { pg_sys::RecoveryInProgress() }
}

pub fn is_parallel_worker() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::ParallelWorkerNumber >= 0 }
}

/// Whether a statement that starts now may get parallel workers.
pub fn may_start_workers() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::max_parallel_workers_per_gather > 0 && !pg_sys::IsInParallelMode() }
}

/// Whether `min_parallel_table_scan_size` is zero.
pub fn starts_workers_for_any_table() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::min_parallel_table_scan_size == 0 }
}

pub fn row_security() -> bool {
    // SAFETY: a backend has one thread.
    unsafe { pg_sys::row_security }
}

/// Changes a setting as a function's `SET` clause does.
pub(crate) fn set_for_level(name: &CStr, value: &str) {
    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    let (value, save) = (text::to_server(value), pg_sys::GucAction::GUC_ACTION_SAVE);
    // SAFETY: the name and the value are C strings.
    unsafe { pg_sys::set_config_option(name.as_ptr(), value, context, source, save, true, 0, false) };
}

/// Runs `body` with settings that are undone afterwards. After an error, the abort undoes them.
pub fn with_settings<T>(settings: &[(&CStr, &str)], body: impl FnOnce() -> T) -> T {
    // SAFETY: the names and values are C strings, and the level is closed in the order it was opened.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        settings.iter().for_each(|(name, value)| set_for_level(name, value));
        let result = body();
        pg_sys::AtEOXact_GUC(false, level);
        result
    }
}

/// Runs `plan` with a tenth of the usual charge for a row that a parallel worker sends, which is near
/// its real cost. The plain query's workers merge their rows first, so at the full charge only that
/// one would run in parallel.
pub fn with_cheap_gather<T>(plan: impl FnOnce() -> T) -> T {
    // SAFETY: a backend has one thread.
    unsafe {
        let usual = (&raw mut pg_sys::parallel_tuple_cost).replace(pg_sys::parallel_tuple_cost / 10.0);
        scopeguard::defer!(pg_sys::parallel_tuple_cost = usual);
        plan()
    }
}

/// Runs `body` under the settings in which we write SQL and read it back, so that the text means
/// the same in every session. `schemas` follow `pg_catalog` on the search path.
pub fn with_fixed_syntax<T>(schemas: &[String], body: impl FnOnce() -> T) -> T {
    let schemas: String = schemas.iter().map(|schema| format!(", {}", text::identifier(schema))).collect();
    let path = format!("pg_catalog, pg_temp{schemas}");
    let wanted = [
        (c"search_path", path.as_str()),
        (c"DateStyle", "ISO, MDY"),
        (c"IntervalStyle", "postgres"),
        (c"extra_float_digits", "1"),
        (c"standard_conforming_strings", "on"),
        (c"array_nulls", "on"),
        (c"transform_null_equals", "off"),
        (c"quote_all_identifiers", "off"),
        (c"xmloption", "content"),
    ];
    // SAFETY: each of these settings exists, so its value is a C string.
    let differs = |(name, value): &(&CStr, &str)| unsafe {
        CStr::from_ptr(pg_sys::GetConfigOption(name.as_ptr(), false, false)).to_bytes() != value.as_bytes()
    };
    with_settings(&wanted.into_iter().filter(differs).collect::<Vec<_>>(), body)
}

/// Runs `body` with the privileges of `role`, and nothing else of it. So `body` must run no user's code.
pub(crate) fn resolving_as<T>(role: Oid, body: impl FnOnce() -> T) -> T {
    let (mut user, mut outer) = (Oid::INVALID, 0);
    // SAFETY: the change is undone on every way out.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut user, &mut outer);
        let flags = pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION;
        pg_sys::SetUserIdAndSecContext(role, outer | flags as i32);
        scopeguard::defer!(pg_sys::SetUserIdAndSecContext(user, outer));
        body()
    }
}

/// All settings that are not at their defaults, as a parallel worker is sent them.
pub fn all_settings() -> Vec<u8> {
    // SAFETY: the server writes no more than it has said.
    unsafe {
        let mut state = vec![0u8; pg_sys::EstimateGUCStateSpace()];
        pg_sys::SerializeGUCState(state.len(), state.as_mut_ptr().cast());
        state
    }
}

/// Whether the connection has the settings with which every dump begins.
pub fn is_set_up_for_a_restore() -> bool {
    // SAFETY: a backend has one thread, and the path is a C string or NULL.
    unsafe {
        !pg_sys::check_function_bodies
            && pg_sys::namespace_search_path.as_ref().is_some_and(|&first| first == 0)
    }
}
