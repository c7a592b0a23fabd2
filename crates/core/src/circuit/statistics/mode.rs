//! `mode`: the value that the most rows have, and of several the first in an order.

use crate::circuit::terms::{Condition, SortOrder, Term};
use crate::circuit::{Circuit, Host, Test, ValueOf};

/// The most cells of one row's value.
const MAX_CELLS: usize = 256;

/// The most values that may be the mode, each of which is compared with each other.
const MAX_RIVALS: usize = 64;

impl<H: Host> Circuit<H> {
    /// The mode of the `arms` that count, unless too many values may be it, or equal values are spelled differently.
    pub fn mode(&mut self, order: &SortOrder<H>, arms: &[(Condition, Term<H>)]) -> Option<Term<H>> {
        let mut rows = Vec::new();
        for (condition, term) in arms {
            match term {
                Term::Known(value) => rows.push((*condition, value.clone())),
                Term::Open(_) => {
                    let cases = self.cases(std::slice::from_ref(term), *condition, MAX_CELLS)?;
                    rows.extend(
                        cases.into_iter().map(|(condition, mut values)| (condition, values.swap_remove(0))),
                    );
                }
            }
        }
        rows.retain(|row| !row.1.is_null());
        rows.sort_by(|one, other| {
            H::WATCH.check();
            order.compare(&one.1, &other.1)
        });
        let mut rivals = Vec::new();
        for equal in rows.chunk_by(|one, other| order.compare(&one.1, &other.1).is_eq()) {
            equal.iter().all(|row| row.1.is_identical(&equal[0].1)).then_some(())?;
            rivals.push((self.count(equal.iter().map(|row| row.0)), equal[0].1.clone()));
        }
        let by = self.summaries.count.clone();
        let surely_reached =
            rivals.iter().map(|rival| self.bounds(&rival.0, by.storage).low).fold(1.0, f64::max);
        rivals.retain(|rival| self.bounds(&rival.0, by.storage).high >= surely_reached);
        (rivals.len() <= MAX_RIVALS).then_some(())?;
        // The first value that no later one outnumbers is outnumbered by no earlier one either.
        let mut winners = Vec::new();
        for (position, (count, value)) in rivals.iter().enumerate() {
            let later =
                rivals[position + 1..].iter().map(|rival| rival.0.clone()).chain([Term::Known(1i64.into())]);
            let holds: Vec<Condition> =
                later.map(|other| self.compare(&by, Test::AtLeast, [count, &other])).collect();
            winners.push((self.all(holds), Term::Known(value.clone())));
        }
        Some(self.first(winners, order.comparator.storage))
    }
}
