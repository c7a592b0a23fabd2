//! Lists of columns, in the ways that people type them.

use std::collections::BTreeSet;

use crate::pg::{Code, Error, Relation};

pub(super) fn repeated(names: &[String]) -> Option<&String> {
    let mut seen = BTreeSet::new();
    names.iter().find(|&name| !seen.insert(name))
}

/// The exact names of columns. `required` names the argument, if it must not be empty.
pub(super) fn resolve(relation: &Relation, names: &[String], required: Option<&str>) -> Vec<String> {
    let names: Vec<String> = names.iter().flat_map(|text| listed(relation, text)).collect();
    if let Some(argument) = required.filter(|_| names.is_empty()) {
        Error::argument(format!("argument \"{argument}\" must name at least one column")).raise();
    }
    let columns: Vec<String> = names.iter().map(|name| resolve_one(relation, name)).collect();
    if let Some(column) = repeated(&columns) {
        Error::new(Code::ERRCODE_DUPLICATE_COLUMN, format!("column \"{column}\" specified more than once"))
            .raise();
    }
    columns
}

fn resolve_one(relation: &Relation, name: &str) -> String {
    const SYSTEM_COLUMNS: [&str; 6] = ["tableoid", "xmin", "cmin", "xmax", "cmax", "ctid"];
    let (table, folded) = (&relation.name, name.to_lowercase());
    let matches: Vec<_> = match relation.column(name) {
        Some(exact) => vec![exact],
        None => relation.columns().filter(|column| column.name.to_lowercase() == folded).collect(),
    };
    let column =
        match matches[..] {
            [column] => column,
            [] if SYSTEM_COLUMNS.contains(&name) => {
                Error::unsupported(format!("system column \"{name}\" is not supported in a constraint"))
                    .hint("Use the table's own columns.")
                    .raise()
            }
            [] => {
                let message = format!("column \"{name}\" of relation \"{table}\" does not exist");
                Error::new(Code::ERRCODE_UNDEFINED_COLUMN, message)
                    .hint(match name.contains('(') {
true => "For an expression, pass the CREATE UNIQUE INDEX statement to cqa_add_constraint().",
false => "List the columns with commas, as in 'name, city'.",
})
                    .raise()
            }
            [first, second, ..] => Error::new(
                Code::ERRCODE_AMBIGUOUS_COLUMN,
                format!("column reference \"{name}\" is ambiguous"),
            )
            .detail(format!("Relation \"{table}\" has columns \"{}\" and \"{}\".", first.name, second.name))
            .hint("Spell the name in its own letter case.")
            .raise(),
        };
    if column.ty.equality().is_none() {
        let message = format!("could not identify an equality operator for type {}", column.ty.name());
        Error::new(Code::ERRCODE_UNDEFINED_FUNCTION, message)
            .detail(format!("Column \"{}\" of relation \"{table}\" is of that type.", column.name))
            .hint("Use cqa_add_denial() with a condition that compares its values.")
            .raise();
    }
    column.name.clone()
}

/// Cuts a text at each `separator` outside double quotes.
fn split_unquoted(text: &str, separator: char) -> Vec<&str> {
    let mut is_quoted = false;
    let ends_item = |c: char| {
        is_quoted ^= c == '"';
        c == separator && !is_quoted
    };
    text.split(ends_item).map(str::trim).collect()
}

/// A name without the quotes of SQL, or those that other systems and languages put around it.
pub(super) fn unquoted(name: &str) -> String {
    let name = name.trim();
    let inside = |quote: char| Some((quote, name.strip_prefix(quote)?.strip_suffix(quote)?));
    match ['"', '\'', '`'].into_iter().find_map(inside) {
        Some((quote, inner)) => inner.replace(&format!("{quote}{quote}"), &quote.to_string()),
        None => name.to_owned(),
    }
}

/// The names in a text such as `tenant, "E-mail"`, `(a, b)` or `account.email`. A column's own name stays whole.
fn listed(relation: &Relation, text: &str) -> Vec<String> {
    let is_column =
        |name: &str| relation.columns().any(|column| column.name.to_lowercase() == name.to_lowercase());
    if is_column(text) || text.is_empty() {
        return vec![text.to_owned()];
    }
    let inside = |[open, close]: [char; 2]| text.trim().strip_prefix(open)?.strip_suffix(close);
    let list = [['(', ')'], ['[', ']'], ['{', '}']].into_iter().find_map(inside).unwrap_or(text);
    let name = |item: &str| match split_unquoted(item, '.')[..] {
        [.., table, name]
            if !is_column(item) && unquoted(table).to_lowercase() == relation.name.to_lowercase() =>
        {
            unquoted(name)
        }
        _ => unquoted(item),
    };
    split_unquoted(list, ',').into_iter().filter(|item| !item.is_empty()).map(name).collect()
}
