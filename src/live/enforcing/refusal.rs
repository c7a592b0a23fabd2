//! The error for a new violation: the one that PostgreSQL's own constraint would raise, field for field.

use crate::catalog::{Declaration, Modifier};
use crate::live::forms;
use crate::live::pattern::rows_of;
use crate::live::search::Search;
use crate::live::tables::Aliases;
use crate::live::watched::Watched;
use crate::pg::base::error::rewording;
use crate::pg::base::{session, text};
use crate::pg::heap::formula::Formula;
use crate::pg::heap::index_sql::{element_sql, plain_column};
use crate::pg::heap::row::{Projection, StoredRow};
use crate::pg::run::write::with_latest_snapshot;
use crate::pg::tree::node::{Node, NodeKind};
use crate::pg::{Code, Error, OwnedValue, Relation, RelationKind, Type};

/// The server cuts each value of a failing row to so many bytes.
const LONGEST_VALUE: usize = 64;

/// A column of the index that a key or an exclusion would have.
pub struct Element {
    sql: String,
    value: Formula,
    ty: Type,
    column: Option<String>,
}

/// The error for these rows, of which the first is the written one.
pub fn error(watched: &Watched, rows: &[StoredRow]) -> Error {
    let (name, new) = (&watched.constraint.name, &rows[0]);
    let table = Relation::open(new.table);
    let others: Vec<&StoredRow> = rows.iter().filter(|row| row.address() != new.address()).collect();
    let with_detail = |error: Error, detail: Option<String>| detail.into_iter().fold(error, Error::detail);
    let failing = || failing_row(watched, new).map(|row| format!("Failing row contains {row}."));
    if let Some(column) = null_column(watched, new) {
        let message = format!(
            "null value in column \"{column}\" of relation \"{}\" violates not-null constraint",
            table.name
        );
        let error = Error::new(Code::ERRCODE_NOT_NULL_VIOLATION, message).about_column(table.oid, &column);
        return with_detail(error, failing());
    }
    let (code, message, detail) = match watched.constraint.kind {
        Declaration::Check => (
            Code::ERRCODE_CHECK_VIOLATION,
            format!("new row for relation \"{}\" violates check constraint \"{name}\"", table.name),
            failing(),
        ),
        Declaration::Key => (
            Code::ERRCODE_UNIQUE_VIOLATION,
            format!("duplicate key value violates unique constraint \"{name}\""),
            key(watched, new).map(|key| format!("Key {key} already exists.")),
        ),
        _ => (
            Code::ERRCODE_EXCLUSION_VIOLATION,
            format!("conflicting key value violates exclusion constraint \"{name}\""),
            if others.is_empty() { failing() } else { Some(conflicting_keys(watched, new, &others)) },
        ),
    };
    with_detail(Error::new(code, message).about_constraint(table.oid, name), detail)
}

/// Runs a check. An error in a denial's condition may quote another row, so its words are for those who may read that.
pub fn discreetly<T>(watched: &Watched, check: impl FnOnce() -> T) -> T {
    let (name, tables) = (&watched.constraint.name, &watched.tables);
    let is_open = |(alias, table): (usize, &Relation)| {
        !table.is_filtered_for(session::user())
            && tables.read_by(alias).all(|name| table.is_readable(Some(name)))
    };
    if watched.constraint.kind != Declaration::Denial || tables.relations.iter().enumerate().all(is_open) {
        return check();
    }
    let reword = |code| {
        Error::new(code, format!("could not evaluate constraint \"{name}\" for the new row"))
            .detail("The reason may show values that you are not allowed to read.")
    };
    rewording(reword, check)
}

/// The first column that has a NULL where a primary key or `SET NOT NULL` forbids it.
fn null_column(watched: &Watched, row: &StoredRow) -> Option<String> {
    let Watched { constraint, tables, .. } = watched;
    if !constraint.has(Modifier::Primary) && !constraint.has(Modifier::NotNull) {
        return None;
    }
    let is_null = |name: &String| tables.names.contains(name) && row.values[tables.place(name)].is_null();
    let columns = tables.leaf(row.table)?.relation.columns().map(|column| column.name.clone());
    // A value that is a row counts as NULL for a check if its fields are.
    columns
        .into_iter()
        .find(is_null)
        .or_else(|| constraint.has(Modifier::NotNull).then(|| tables.names[0].clone()))
}

fn conflicting_keys(watched: &Watched, new: &StoredRow, others: &[&StoredRow]) -> String {
    let existing: Option<Vec<String>> = others.iter().map(|row| key(watched, row)).collect();
    match key(watched, new).zip(existing) {
        Some((new, existing)) => format!("Key {new} conflicts with existing key {}.", existing.join(" and ")),
        None => "Key conflicts with existing key.".to_owned(),
    }
}

/// The row's table, and the relation of the first alias that it stands for; `None` if row security hides rows of either.
fn unfiltered<'a>(watched: &'a Watched, row: &StoredRow) -> Option<(&'a Relation, usize)> {
    let leaf = watched.tables.leaf(row.table)?;
    let alias = (0..watched.tables.relations.len()).find(|&alias| leaf.aliases.has(alias))?;
    let mut tables = [&leaf.relation, &watched.tables.relations[alias]].into_iter();
    (!tables.any(|table| table.is_filtered_for(session::user()))).then_some((&leaf.relation, alias))
}

fn print(value: &OwnedValue, ty: Type) -> String {
    value.print(ty).unwrap_or_else(|| "null".to_owned())
}

/// `(columns)=(values)`, if the writer may read them.
fn key(watched: &Watched, row: &StoredRow) -> Option<String> {
    let (tables, (table, alias)) = (&watched.tables, unfiltered(watched, row)?);
    let elements = watched.elements.get_or_init(|| watched.evaluate(|| elements(watched)));
    let may_read = match elements.iter().all(|element| element.column.is_some()) {
        true => tables
            .read_by(alias)
            .filter(|name| is_shown(elements, name))
            .all(|name| table.is_readable(Some(name))),
        false => table.is_readable(None),
    };
    if !may_read {
        return None;
    }
    let (names, values): (Vec<String>, Vec<String>) = if elements.is_empty() {
        let column = |name: &str| {
            (text::identifier(name), print(&row.values[tables.place(name)], table.require_column(name).1.ty))
        };
        tables.read_by(alias).map(column).unzip()
    } else {
        let values =
            watched.evaluate(|| Vec::from_iter(elements.iter().map(|element| element.value.value(&[row]))));
        elements
            .iter()
            .zip(&values)
            .map(|(element, value)| (element.sql.clone(), print(value, element.ty)))
            .unzip()
    };
    Some(format!("({})=({})", names.join(", "), values.join(", ")))
}

/// Whether `key` shows a column. One that only an index's `WHERE` reads is not shown.
fn is_shown(elements: &[Element], name: &str) -> bool {
    elements.is_empty() || elements.iter().any(|element| element.column.as_deref() == Some(name))
}

/// None for a constraint that is shown by its columns.
fn elements(watched: &Watched) -> Vec<Element> {
    let has_index = matches!(watched.constraint.kind, Declaration::Key | Declaration::Exclusion);
    let Some(pattern) = forms::as_written(&watched.constraint, &watched.source).filter(|_| has_index) else {
        return Vec::new();
    };
    let (tables, search) = (&watched.tables, Search::test(pattern));
    let analysed = search.pattern.analyse(tables);
    let element = |node: Node| Element {
        sql: element_sql(node, &tables.relations[0]),
        value: search.formula(tables, &[0], node),
        ty: node.ty(),
        column: plain_column(node, &tables.relations[0]),
    };
    let comparisons = analysed.parts().into_iter().filter(|part| part.rows.count() == 2);
    let operands = comparisons.filter_map(|part| first_operand(part.node));
    operands.filter(|&node| rows_of(node).is_within(Aliases::only(0))).map(element).collect()
}

fn first_operand(comparison: Node<'_>) -> Option<Node<'_>> {
    match comparison.kind() {
        NodeKind::Operator(_, [first, _], _) | NodeKind::Distinct(_, [first, _], _) => Some(first),
        NodeKind::Not(inner) => first_operand(inner),
        _ => None,
    }
}

/// The row's values, or else those columns and values that the writer may read.
fn failing_row(watched: &Watched, row: &StoredRow) -> Option<String> {
    let (leaf, alias) = unfiltered(watched, row)?;
    // A row that was routed to a partition is shown as one of the table that the statement named.
    let root = Some(&watched.tables.relations[alias]).filter(|root| root.kind == RelationKind::Partitioned);
    let table = root.unwrap_or(leaf);
    let columns: Vec<_> = table.columns().filter(|column| table.is_readable(Some(&column.name))).collect();
    let is_stored = |name: &str| Projection::new(leaf.oid, &[Some(name)]).is_ok();
    let names: Vec<Option<&str>> =
        columns.iter().map(|column| Some(column.name.as_str()).filter(|name| is_stored(name))).collect();
    let whole = with_latest_snapshot(|| Projection::new(leaf.oid, &names).ok()?.fetch(row.tid))?;
    let shown = |at: usize| {
        let full = names[at].map_or("virtual".to_owned(), |_| print(&whole.values[at], columns[at].ty));
        let clipped = text::clip(&full, LONGEST_VALUE);
        if clipped.len() < full.len() { clipped + "..." } else { full }
    };
    let values = Vec::from_iter((0..columns.len()).map(shown)).join(", ");
    if columns.len() == table.columns().count() {
        return Some(format!("({values})"));
    }
    let names = Vec::from_iter(columns.iter().map(|column| column.name.as_str())).join(", ");
    (!columns.is_empty()).then(|| format!("({names}) = ({values})"))
}
