//! Keeping the caller's own objects out of code that runs as another role in the caller's connection.
//!
//! A domain's check is its owner's code. So the caller must not get to say what the name of a type stands for.

use std::cell::Cell;

use pgrx::pg_sys::{self, Oid, PLpgSQL_datum_type as Datum, SysCacheIdentifier as Id};

use super::{session, text};
use crate::pg::schema::lookup::{self, Function};
use crate::pg::schema::names;
use crate::pg::{Error, Type, boundary};

thread_local! {
    /// The role that was current before the rights were borrowed.
    static CALLER: Cell<Option<Oid>> = const { Cell::new(None) };
    /// PL/pgSQL writes to it.
    static PLUGIN: Cell<pg_sys::PLpgSQL_plugin> =
        Cell::new(pg_sys::PLpgSQL_plugin { func_setup: Some(check_variables), ..Default::default() });
}

/// Runs `body`, which changes roles, with both guards in force.
pub(super) fn guarded<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: a backend has one thread, and the variable where PL/pgSQL looks for its one plugin lasts as long.
    unsafe {
        let place = pg_sys::find_rendezvous_variable(c"PLpgSQL_plugin".as_ptr());
        let plugin = place.replace(PLUGIN.with(Cell::as_ptr).cast());
        let outer = CALLER.replace(CALLER.get().or(Some(session::user())));
        scopeguard::defer! {
            CALLER.set(outer);
            *place = plugin;
        }
        body()
    }
}

/// A function's own search path starts with the caller's temporary schema unless it names that. This is called
/// once the server has made the function's settings, and undoes ours with them.
pub(in crate::pg) fn put_temporary_schema_last() {
    if CALLER.get().is_some() {
        boundary(|| {
            // SAFETY: the setting is a C string.
            let path = unsafe { text::from_server(pg_sys::namespace_search_path) };
            if !names::split(&path, b',').into_iter().flatten().any(|name| name == "pg_temp") {
                session::set_for_level(c"search_path", &session::ending_in_temporary_schema(&path));
            }
        });
    }
}

/// PL/pgSQL finds the types of a function's variables at its first call in a connection, which may have been the
/// caller's own, under any search path.
unsafe extern "C-unwind" fn check_variables(
    _: *mut pg_sys::PLpgSQL_execstate,
    function: *mut pg_sys::PLpgSQL_function,
) {
    // SAFETY: a compiled function has so many variables and arguments, and each cast follows the variable's kind.
    boundary(|| unsafe {
        let function = &*function;
        let arguments = &function.fn_argvarnos[..function.fn_nargs as usize];
        for number in (0..function.ndatums).filter(|number| !arguments.contains(number)) {
            let variable = *function.datums.add(number as usize);
            let ty = match (*variable).dtype {
                Datum::PLPGSQL_DTYPE_VAR => (*(*variable.cast::<pg_sys::PLpgSQL_var>()).datatype).typoid,
                Datum::PLPGSQL_DTYPE_REC => (*variable.cast::<pg_sys::PLpgSQL_rec>()).rectypeid,
                _ => continue,
            };
            if !lookup::is_built_in(ty) && function.fn_oid != Oid::INVALID && is_callers_choice(ty) {
                let (function, ty) = (Function::get(function.fn_oid).name, Type::of(ty).name());
                Error::denied(format!("function {function} has a variable of your type {ty}"))
                    .detail("It runs as another role here, whose search path does not have that type.")
                    .hint("If you called the function yourself under another search path, connect again.")
                    .raise();
            }
        }
    });
}

/// Whether the caller owns a type that the current role, which can do more, would not find by its name.
fn is_callers_choice(ty: Oid) -> bool {
    let Some(caller) = CALLER.get().filter(|&caller| !session::has_privileges_of(caller, session::user()))
    else {
        return false;
    };
    let form = lookup::row::<pg_sys::FormData_pg_type>(Id::TYPEOID, ty);
    // SAFETY: the type exists.
    session::has_privileges_of(caller, form.typowner)
        && unsafe { pg_sys::isTempNamespace(form.typnamespace) || !pg_sys::TypeIsVisible(ty) }
}
