//! The order in which rows that are merged have a say.

use std::cell::RefCell;
use std::rc::Rc;

use hashbrown::HashMap;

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

/// The order of colliding rows as one plan for all conflicts has it. Batches keep to that, since they cannot tell
/// which rows another batch repoints.
#[derive(Clone, Default)]
pub struct Standings(Rc<RefCell<HashMap<RowAddress, usize>>>);

impl Standings {
    /// Notes rows, from the best down.
    pub fn note(&self, rows: impl Iterator<Item = RowAddress>) {
        let mut places = self.0.borrow_mut();
        for row in rows {
            let next = places.len();
            places.entry(row).or_insert(next);
        }
    }

    /// Puts the items whose rows it knows into its order, among themselves.
    pub fn impose(&self, items: &mut [usize], address: impl Fn(usize) -> RowAddress) {
        let slots =
            Vec::from_iter((0..items.len()).filter(|&at| self.place_of(address(items[at])).is_some()));
        let mut known = Vec::from_iter(slots.iter().map(|&at| items[at]));
        known.sort_by_key(|&item| self.place_of(address(item)));
        slots.into_iter().zip(known).for_each(|(at, item)| items[at] = item);
    }

    pub fn place_of(&self, row: RowAddress) -> Option<usize> {
        self.0.borrow().get(&row).copied()
    }

    /// Notes the address that a row has after an update.
    pub fn moved(&self, row: RowAddress, place: usize) {
        self.0.borrow_mut().insert(row, place);
    }
}
