//! Asking what the server will ask of a moved child, where its columns differ in type or collation from its parent's.

use super::children::{Departure, stores_of};
use crate::engine::clean::queries::{NUMBER, Reading, number_in, number_value, read, store};
use crate::engine::clean::schema::foreign_keys::{ColumnLink, Comparison, ForeignKey};
use crate::pg::base::watch;
use crate::pg::{Context, OwnedValue};

/// The move of one departure's children.
pub struct Trial {
    pub departure: usize,
    /// The values of the new parent.
    pub new: Vec<OwnedValue>,
    /// The same as a child holds them.
    pub held: Vec<OwnedValue>,
}

/// The departures whose children would not find their new parent, or be found by a parent that departs.
pub fn misfits(key: &ForeignKey, departures: &[Departure], trials: &[Trial]) -> Vec<usize> {
    if trials.is_empty() {
        return Vec::new();
    }
    let held_types = Vec::from_iter(key.columns.iter().map(ColumnLink::held_type));
    let mut moves = store("cqa_trials", &[NUMBER], &[("new", &key.parent_types()), ("held", &held_types)]);
    let mut scratch = Context::default();
    for Trial { departure, new, held } in trials {
        watch::check();
        scratch.scratch(|| moves.push(&[&[number_value(*departure)], &new[..], held].concat()));
    }
    let mut stores = stores_of(key, departures);
    stores.add(moves);
    let refers = |comparison, parent: &str| {
        key.refers(comparison, |at| format!("t.held{at}"), |at| format!("{parent}{at}"))
    };
    let is_found = refers(Comparison::FromParent, "d.old");
    let mut query = format!(
        "SELECT t.number FROM cqa_trials t JOIN cqa_departures d ON d.number = t.number \
         WHERE ({}) IS NOT TRUE OR ({is_found})",
        refers(Comparison::FromChild, "t.new")
    );
    if key.enforcement.is_some() && key.finds_strangers() {
        query += &format!(
            " UNION SELECT t.number FROM cqa_trials t JOIN cqa_departures d ON {is_found} WHERE NOT ({})",
            refers(Comparison::FromChild, "d.old")
        );
    }
    let mut found = Vec::new();
    read(Reading::Tables, query, &stores, |row| found.push(number_in(&row[0])));
    found
}
