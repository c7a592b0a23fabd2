//! Registering constraints from the statements that declare them.
//!
//! A pasted text goes through three steps, and none runs it: `unwrap` takes off what a tool printed around the SQL,
//! `syntax::script` has the server parse that and finds the constraints, and `add` stores each.

mod import;
mod quoting;
mod tool_patterns;
mod unwrap;

pub use import::{advise_reindex, import};

use super::register::{self, open_own};
use super::syntax::declared::{self, ALIASES, ConstraintStatement, Declared};
use super::syntax::expression::ExpressionUse;
use super::syntax::script::{self, Script};
use super::{Catalog, Declaration, Entry, Modifier, foreign_key, rules};
use crate::pg::base::text;
use crate::pg::schema::relation;
use crate::pg::{Code, Error, Oid, Relation, RelationKind, Tree};

/// Adds the one constraint that a text declares, and returns its name.
pub fn constraint(text: &str, name: Option<String>) -> String {
    let mut script = read(text);
    if script.constraints.len() > 1 {
        script::refusal(&format!("the text declares {} constraints", script.constraints.len()))
            .hint("Pass it to cqa_add_constraints(), or pass only the statement that failed.")
            .raise();
    }
    script.report_skipped();
    let statement = script.constraints.remove(0);
    add(name.or(statement.name.clone()), statement).remove(0)
}

/// Adds every constraint that a text declares, and returns their names.
pub fn constraints(text: &str) -> Vec<String> {
    let script = read(text);
    script.report_skipped();
    let mut names = Vec::new();
    for statement in script.constraints {
        // PostgreSQL's names are unique only for one table.
        let is_anothers = |name: &String| {
            let catalog = Catalog::current();
            register::constraint(&catalog, name).is_some_and(|other| other.oids()[0] != statement.relation)
        };
        for name in add(statement.name.clone().filter(|name| !is_anothers(name)), statement) {
            if !names.contains(&name) {
                names.push(name);
            }
        }
    }
    names
}

/// Reads a pasted text that declares at least one constraint.
fn read(text: &str) -> Script {
    let text = text.trim_start_matches('\u{feff}');
    let unwrapped = if script::parses(text) { None } else { unwrap::sql_in(text) };
    let script = script::read(unwrapped.as_ref().map_or(text, |found| &found.sql), &open_own);
    if script.constraints.is_empty() {
        match unwrapped.and_then(|found| found.advice) {
            Some(advice) if script.obstacle.is_none() => advice.raise(),
            _ => script.refuse_empty(),
        }
    }
    script
}

/// Returns the constraint's name, and after it those of any that it brings along.
fn add(name: Option<String>, statement: ConstraintStatement) -> Vec<String> {
    let ConstraintStatement { relation, name_parts: (words, label), inherited, declared, .. } = statement;
    let is_primary = matches!(declared, Declared::Key { primary: true, .. });
    let mut modifiers = vec![(Modifier::Only, !inherited || is_primary), (Modifier::Primary, is_primary)];
    let mut keeps_orphans = None;
    let with_condition =
        |entry: Entry, tree: &Tree| register::with_tree(&entry, tree, ExpressionUse::Condition);
    let mut entry = match declared {
        Declared::Key { columns, .. } => Entry { columns, ..Entry::new(Declaration::Key, &[relation]) },
        Declared::Pairs { condition, unique, partial } => {
            modifiers.extend([(Modifier::Partial, partial), (Modifier::DistinctRows, true)]);
            let kind = if unique { Declaration::Key } else { Declaration::Exclusion };
            with_condition(
                Entry { aliases: ALIASES.map(String::from).into(), ..Entry::new(kind, &[relation; 2]) },
                &condition,
            )
        }
        Declared::Check(condition) => {
            modifiers.push((Modifier::NotNull, label == "not_null"));
            with_condition(Entry::new(Declaration::Check, &[relation]), &condition)
        }
        Declared::ForeignKey { columns, parent, referenced, full, on_delete } => {
            modifiers.push((Modifier::MatchFull, full && columns.len() > 1));
            keeps_orphans = on_delete;
            let parent = register::open_constrainable(parent);
            foreign_key::entry(&Relation::open(relation), columns, &parent, referenced)
        }
    };
    entry.modifiers =
        modifiers.into_iter().filter_map(|(modifier, is_set)| is_set.then_some(modifier)).collect();
    let columns = entry.columns.clone();
    let mut names = vec![register::add(entry, name, Some((words, label)))];
    if let Some(assignments) = keeps_orphans {
        warn_of_orphans(&names[0], &assignments);
    }
    if is_primary && inherited {
        names.extend(columns.into_iter().filter_map(|column| bind_heirs(relation, column)));
    }
    names
}

/// A primary key does not span the tables that inherit from its own, but it sets `NOT NULL` on them. As in
/// PostgreSQL, that is a constraint of its own, whose name this returns if it is needed.
fn bind_heirs(table: Oid, column: String) -> Option<String> {
    let allows_null = |&heir: &Oid| heir != table && !Relation::open(heir).not_null.contains(&column);
    if relation::kind(table) != RelationKind::Stored || !relation::descendants(table).iter().any(allows_null)
    {
        return None;
    }
    let name = add(None, declared::not_null(Relation::open(table), column)).remove(0);
    let message = format!("constraint \"{name}\" keeps NULL out of the tables that inherit the key's column");
    Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message).notice();
    Some(name)
}

fn warn_of_orphans(name: &str, assignments: &str) {
    if !rules::has_losers(name) {
        let call = format!("cqa_set_losers({}, {})", text::literal(name), text::literal(assignments));
        Error::new(Code::ERRCODE_WARNING, format!("a clean deletes the orphans of \"{name}\""))
            .detail("Its ON DELETE clause has no effect on rows that have no parent already.")
            .hint(format!("To keep them, run SELECT {call}."))
            .warning();
    }
}
