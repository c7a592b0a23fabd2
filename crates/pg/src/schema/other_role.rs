//! Running code as another role, and keeping the caller's own objects out of it.
//!
//! A domain's check is its owner's code. So the caller must not get to say what the name of a type stands for.

use std::cell::Cell;

use pgrx::pg_sys::{self, Oid, PLpgSQL_datum_type as Datum, SysCacheIdentifier as Id};

use crate::base::{session, text};
use crate::schema::lookup::{self, Function};
use crate::schema::names;
use crate::{Error, Type, boundary};

thread_local! {
    /// The role that was current before the rights were borrowed.
    static CALLER: Cell<Option<Oid>> = const { Cell::new(None) };
    /// PL/pgSQL writes to it.
    static PLUGIN: Cell<pg_sys::PLpgSQL_plugin> =
        Cell::new(pg_sys::PLpgSQL_plugin { func_setup: Some(check_variables), ..Default::default() });
}

/// Runs `body` as `role`, unable to change the session, as the server runs an index expression. The search
/// path is that role's own, so the caller cannot choose what its functions call.
pub fn as_role<T>(role: Oid, body: impl FnOnce() -> T) -> T {
    let path = default_search_path(role);
    guarded(|| session::resolving_as(role, || session::with_settings(&[(c"search_path", &path)], body)))
}

/// The search path with which `role` connects, and last the caller's temporary schema.
fn default_search_path(role: Oid) -> String {
    const PG_DB_ROLE_SETTING: u32 = 2964;
    let mut found = Vec::new();
    // SAFETY: a backend has one thread.
    for database in [unsafe { pg_sys::MyDatabaseId }, Oid::INVALID] {
        // SAFETY: the catalog's columns are the database, the role, and an array of `name=value`.
        lookup::scan(PG_DB_ROLE_SETTING.into(), None, 1, database, |tuple| unsafe {
            let column = |number| lookup::attribute(PG_DB_ROLE_SETTING.into(), tuple, number);
            let Some(of) = column(2).oid().filter(|&of| of == role || of == Oid::INVALID) else { return };
            let settings = column(3).elements().into_iter().filter_map(|setting| setting.text());
            let paths = settings.filter_map(|setting| Some(setting.strip_prefix("search_path=")?.to_owned()));
            found.extend(paths.map(|path| (of != role, database == Oid::INVALID, path)));
        });
    }
    let path = found.into_iter().min().map_or("\"$user\", public".into(), |(.., path)| path);
    ending_in_temporary_schema(&path)
}

fn ending_in_temporary_schema(path: &str) -> String {
    let schemas =
        names::split(path, b',').into_iter().flatten().filter(|name| !["", "pg_temp"].contains(&&**name));
    schemas.map(|schema| text::identifier(&schema) + ", ").collect::<String>() + "pg_temp"
}

/// Runs `body`, which changes roles, with both guards in force.
fn guarded<T>(body: impl FnOnce() -> T) -> T {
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
pub fn put_temporary_schema_last() {
    if CALLER.get().is_some() {
        boundary(|| {
            // SAFETY: the setting is a C string.
            let path = unsafe { text::from_server(pg_sys::namespace_search_path) };
            if !names::split(&path, b',').into_iter().flatten().any(|name| name == "pg_temp") {
                session::set_for_level(c"search_path", &ending_in_temporary_schema(&path));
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
