//! The order in which rows that are merged have a say.

use crate::engine::clean::guard::Trusted;
use crate::engine::clean::queries::{
    ADDRESS, NUMBER, Reading, RowAddress, address_values, filled, is_at, joined, number_in, number_value,
    printed, read, store,
};
use crate::engine::clean::schema::table::{preference_of, record_of};
use crate::pg::{Relation, Type};
use crate::query::Source;

/// The positions of rows of a relation or its heirs, the best first: by the preference, then those that are not marked
/// as moving, then by the primary key, or without one by their text. All go by the values that are stored.
pub fn order(relation: &Relation, rows: &[(RowAddress, bool)], trusted: &Trusted) -> Vec<usize> {
    let empty = store("cqa_rows", &[NUMBER, ADDRESS[0], ADDRESS[1], ("moves", Type::BOOL)], &[]);
    let stores = filled(empty, rows.iter().enumerate(), |(at, &(address, moves))| {
        let [leaf, tid] = address_values(address);
        [number_value(at), leaf, tid, moves.into()]
    });
    let preference = preference_of(relation.oid);
    let ranks = preference.iter().map(|(rank, direction)| {
        format!("({}){}", rank.term.render(|(_, name)| Source::column("t", name)), direction.sql())
    });
    let mut last = Vec::from_iter(relation.primary_key().iter().map(|name| Source::column("t", name)));
    if last.is_empty() {
        last.push(printed(&record_of(relation.columns(), "t")));
    }
    // A rank that is a constant would be taken for a position, were it not inside a template.
    let query = format!(
        "SELECT r.number FROM cqa_rows r JOIN {} t ON {} ORDER BY {}, r.leaf, r.tid",
        Source::direct(relation, false, None, false).from,
        is_at("t", "r"),
        joined(ranks.chain(["r.moves".to_owned()]).chain(last), ", ")
    );
    let mut order = Vec::with_capacity(rows.len());
    trusted.run(relation, || read(Reading::Addresses, query, &stores, |row| order.push(number_in(&row[0]))));
    order
}
