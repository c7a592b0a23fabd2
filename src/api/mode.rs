//! The modes: how they are turned on.

use crate::catalog::Catalog;
use crate::hooks;
use crate::pg::base::{session, text};
use crate::pg::datum::store::Stores;
use crate::pg::run::command::{self, FIRST_SUPERUSER, PRELOAD};
use crate::pg::run::write;
use crate::pg::schema::lookup;
use crate::pg::schema::other_role;
use crate::pg::{Call, Error, Oid, OwnedValue, Sql, Type, Value};
use crate::query::certain_view::Meaning;

crate::sql_functions! {
    cqa_set_mode => set_mode,
    _cqa_in_repair_support => hooks::repaired::estimate,
    _cqa_repaired_rows => hooks::repaired::rows,
}

fn set_mode(call: &Call) -> OwnedValue {
    let given = call.text(0, "mode");
    let mode = given.to_ascii_lowercase();
    if mode != "off" && Meaning::of_mode(&mode).is_none() {
        Error::argument(format!("unknown mode \"{given}\""))
            .hint("Use 'certain', 'repaired' or 'off'.")
            .raise();
    }
    if mode == "repaired" {
        hooks::repaired::row_test();
    }
    match call.argument(1).oid() {
        None => command::set(c"cqa.mode", &mode),
        Some(role) => set_for_role(role, &mode),
    }
    Value::VOID
}

/// The server accepts and ignores `cqa.mode` while the library is not loaded, so both are arranged.
fn set_for_role(role: Oid, mode: &str) {
    let name = session::role_name(role);
    if !command::may_set(PRELOAD) {
        Error::denied(format!("permission denied to set the mode of role \"{name}\""))
            .detail("The role's connections must load cqa_ext, by the setting session_preload_libraries.")
            .hint("Ask a superuser, or for GRANT SET ON PARAMETER session_preload_libraries and the right to alter the role.")
            .raise();
    }
    let schema = Catalog::current()
        .schema
        .filter(|&schema| !other_role::as_role(role, || session::may_use_schema(schema)));
    if let Some(schema) = schema.filter(|_| mode != "off").map(lookup::schema_name) {
        Error::denied(format!("role \"{name}\" cannot use schema \"{schema}\", which holds cqa_ext"))
            .hint("Grant it USAGE on that schema, or its queries on constrained tables will fail.")
            .warning();
    }
    let mut libraries = command::split_libraries(&preloaded_by(role));
    if !libraries
        .iter()
        .any(|library| std::path::Path::new(library).file_stem().is_some_and(|s| s == "cqa_ext"))
    {
        libraries.push("cqa_ext".into());
    }
    let libraries: Vec<String> = libraries.iter().map(|library| text::literal(library)).collect();
    let (name, database) = (text::identifier(&name), text::identifier(&command::database_name()));
    let alter = format!("ALTER ROLE {name} IN DATABASE {database} SET");
    command::execute(&format!("{alter} session_preload_libraries = {}", libraries.join(", ")));
    command::execute(&format!("{alter} cqa.mode = {}", text::literal(mode)));
}

/// The value of `session_preload_libraries` that a new connection of `role` to this database gets.
/// The caller's own value is the server's only if nothing has replaced that.
fn preloaded_by(role: Oid) -> String {
    const QUERY: &str = "
        SELECT coalesce(
            (SELECT substr(item, strpos(item, '=') + 1)
               FROM pg_db_role_setting, unnest(setconfig) AS item
              WHERE setrole IN ($1, 0) AND split_part(item, '=', 1) = $2
                AND setdatabase IN ((SELECT oid FROM pg_database WHERE datname = current_database()), 0)
              ORDER BY setrole = 0, setdatabase = 0 LIMIT 1),
            (SELECT setting FROM pg_settings
              WHERE name = $2 AND source IN ('default', 'configuration file', 'command line')),
            (SELECT setting FROM pg_file_settings WHERE lower(name) = $2 ORDER BY seqno DESC LIMIT 1))";
    let query = Sql { parameters: vec![Type::OID, Type::TEXT], ..Sql::new(QUERY) };
    let mut setting = None;
    // Only a superuser can read the server's value, which the caller is about to pass on.
    other_role::as_role(FIRST_SUPERUSER, || {
        let arguments = [role.into(), (&*PRELOAD.to_string_lossy()).into()];
        write::with_latest_snapshot(|| query.run(&arguments, Stores::NONE, |row| setting = row[0].text()));
    });
    setting.unwrap_or_default()
}
