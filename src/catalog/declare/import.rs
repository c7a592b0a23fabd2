//! Registering what the schema declares and does not enforce.

use super::add;
use crate::catalog::Catalog;
use crate::catalog::register::open_own;
use crate::catalog::syntax::{declared, script};
use crate::pg::base::session;
use crate::pg::datum::store::Stores;
use crate::pg::run::write;
use crate::pg::schema::{names, relation};
use crate::pg::{self, Code, Error, Oid, Relation, RelationKind, Sql};

/// The invalid unique indexes and the constraints that are not validated, each with its table and its name.
/// What a partition or an heir has from its parent counts once, for the parent.
const UNENFORCED: &str = "
    SELECT true, indexrelid, indrelid, relname::text FROM pg_index JOIN pg_class c ON c.oid = indexrelid
    WHERE indisunique AND indislive AND NOT indisvalid AND NOT relispartition
    UNION ALL
    SELECT false, oid, conrelid, conname::text FROM pg_constraint
    WHERE NOT convalidated AND contype::text IN ('c', 'f', 'n') AND conrelid <> 0 AND conislocal AND conparentid = 0
    ORDER BY 3, 1 DESC, 4";

/// Adds what one relation, or else each of the caller's, declares and does not enforce. Returns the names.
pub fn import(only: Option<Oid>) -> Vec<String> {
    let family = only.map(|oid| relation::descendants(open_own(oid).oid));
    let mut found = Vec::new();
    Sql::new(UNENFORCED).run(&[], Stores::NONE, |row| {
        let [object, table] = [1, 2].map(|column| row[column].oid().unwrap_or_default());
        found.push((row[0].is_true(), object, table, row[3].text().unwrap_or_default()));
    });
    let mut names = Vec::new();
    for (is_index, object, table, own_name) in found {
        if !session::is_owner(table) || family.as_ref().is_some_and(|family| !family.contains(&table)) {
            continue;
        }
        let Some(table) = Relation::try_open(table).filter(|table| !table.foreign_temporary) else {
            continue;
        };
        let print = if is_index { declared::of_index } else { declared::of_constraint };
        // It may have been dropped since the snapshot was taken.
        let Some(text) = pg::attempt(|| print(object)) else { continue };
        // PostgreSQL's names are unique only for one table.
        let is_free = !Catalog::current().constraints.iter().any(|other| other.name == own_name);
        let register =
            || add(is_free.then(|| own_name.clone()), script::read(&text, &open_own).constraints.remove(0));
        let name = pg::attempt(|| register().remove(0));
        match name {
            Some(name) if names.contains(&name) => {}
            Some(name) => names.push(name),
            None => {
                let message = format!("\"{own_name}\" of \"{}\" is not imported", table.name);
                Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message)
                    .detail(format!("Its statement is: {text}"))
                    .hint("Pass that to cqa_add_constraint() to see why.")
                    .warning();
            }
        }
    }
    names
}

/// After a clean, tells of each unique index that a failed `CREATE INDEX CONCURRENTLY` has left on a table or its partitions.
pub fn advise_reindex(table: Oid) {
    let family = relation::descendants(table);
    let sql = Sql::new(
        "SELECT indexrelid, indrelid FROM pg_index WHERE indisunique AND indislive AND NOT indisvalid ORDER BY 1",
    );
    let mut indexes = Vec::new();
    write::with_latest_snapshot(|| {
        sql.run(&[], Stores::NONE, |row| {
            let is_its_own = row[1]
                .oid()
                .is_some_and(|of| family.contains(&of) && relation::kind(of) == RelationKind::Stored);
            indexes.extend(row[0].oid().filter(|_| is_its_own));
        });
    });
    for name in indexes.into_iter().filter_map(names::qualified) {
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, format!("unique index {name} is still invalid"))
            .detail("CREATE UNIQUE INDEX ... IF NOT EXISTS would skip it, and leave it so.")
            .hint(format!("Once no conflict is left, run REINDEX INDEX CONCURRENTLY {name}."))
            .notice();
    }
}
