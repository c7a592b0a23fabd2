//! Queries that return a row whatever the data, so that an application counts on one.

use crate::pg::Tree;
use crate::pg::base::watch;
use crate::pg::tree::node::{EntryKind, FromItem, FromKind, Query};

/// Whether the query returns one row by its shape, before its outermost paging. Its views are expanded.
pub fn returns_one_row(tree: &Tree) -> bool {
    of_query(tree.root()).unwrap_or_else(|| {
        let mut inlined = tree.clone();
        inlined.inline_with() && of_query(inlined.root()) == Some(true)
    })
}

/// `None` if it depends on a `WITH` query.
fn of_query(query: Query) -> Option<bool> {
    if query.set_operations().is_some()
        || query.has_group_by()
        || query.having().is_some()
        || query.returns_sets()
    {
        return Some(false);
    }
    if query.is_grouped() { Some(true) } else { of_item(query, query.from()) }
}

fn of_item(query: Query, item: FromItem) -> Option<bool> {
    watch::check_depth();
    let all =
        |items: &[FromItem]| items.iter().try_fold(true, |all, &item| Some(all && of_item(query, item)?));
    match item.kind() {
        FromKind::List(items, None) => all(&items),
        FromKind::Join(_, left, right, None) => all(&[left, right]),
        FromKind::List(..) | FromKind::Join(..) => Some(false),
        FromKind::Entry(number) => match query.entry(number).kind() {
            EntryKind::Subquery(inner) if inner.limit().or(inner.offset()).is_none() => of_query(inner),
            EntryKind::With => None,
            _ => Some(query.entry(number).listed_rows() == 1),
        },
    }
}
