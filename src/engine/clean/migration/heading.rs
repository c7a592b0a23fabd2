//! The start of the script: what it does, where it saves rows, and its locks.

use super::family::Member;
use super::writer::Script;
use crate::catalog::Constraint;
use crate::engine::clean::queries::joined;

pub fn heading(members: &[Member], constraint: &Constraint) -> Script {
    let mut script = Script::default();
    script.comment(&format!(
        "Merges the rows of {} that share the key \"{}\". It keeps other writers out until its transaction ends.",
        members[0].table.relation.sql,
        constraint.name.replace('"', "\"\"")
    ));
    let backups = joined(members.iter().map(|member| member.backup.clone()), ", ");
    script.comment(&format!("Each row that it changes is first saved in one of these new tables, which can be dropped later. {backups}"));
    let mut tables = Vec::from_iter(members.iter().map(|member| member.table.relation.sql.clone()));
    tables.sort();
    tables.dedup();
    script.open_block();
    script.statement(&format!("LOCK TABLE {} IN SHARE ROW EXCLUSIVE MODE", tables.join(", ")));
    script.comment("No setting may hide rows, and aggregates must take rows as they come.");
    script.statement("PERFORM set_config(name, 'off', true) FROM pg_settings WHERE name IN ('row_security', 'cqa.mode', 'enable_presorted_aggregate')");
    script
}
