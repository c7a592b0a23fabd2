//! Which rows the query sees when it is run on a repair.

use super::ExecContext;
use crate::pg::{Error, Oid};
use crate::repair::{Decider, RepairEnumerator, RowId, TooMany};

/// What `_cqa_kept` answers for a row in a conflict.
pub enum RepairFilter {
    /// Nothing: such a row must not come up.
    Unasked,
    /// Such a row has come up, so the result is void.
    Disturbed,
    /// What one repair does, by row.
    Fixed(Vec<bool>),
    /// What the current repair of an enumeration does.
    Enumerated(Box<Enumeration>),
}

/// An enumeration of repairs in progress, and the error for when they are too many.
pub struct Enumeration {
    enumerator: RepairEnumerator,
    refusal: Error,
    has_choice: bool,
}

impl ExecContext {
    /// Whether the repair that is being tried keeps a row.
    #[inline]
    pub fn keeps(&mut self, table: Oid, tid: u64) -> bool {
        if matches!(self.filter, RepairFilter::Disturbed) {
            return false;
        }
        let Some(row) = self.detector.scope.place(table, tid).and_then(|place| self.detector.lookup(place))
        else {
            return true;
        };
        match &self.filter {
            RepairFilter::Fixed(kept) => kept[row.index()],
            RepairFilter::Enumerated(_) if matches!(self.fixed.get(row.index()), Some(Some(_))) => {
                self.fixed[row.index()] == Some(true)
            }
            RepairFilter::Enumerated(_) => self.enumerate(|enumeration, decider| {
                enumeration.has_choice |= decider.settled(row).is_none();
                enumeration.enumerator.keeps(decider, row)
            }),
            RepairFilter::Unasked | RepairFilter::Disturbed => {
                self.filter = RepairFilter::Disturbed;
                false
            }
        }
    }

    fn enumerate(
        &mut self,
        step: impl FnOnce(&mut Enumeration, &mut Decider) -> Result<bool, TooMany>,
    ) -> bool {
        let RepairFilter::Enumerated(mut enumeration) =
            std::mem::replace(&mut self.filter, RepairFilter::Unasked)
        else {
            return false;
        };
        let result = step(&mut enumeration, self.decider().0)
            .unwrap_or_else(|TooMany| enumeration.refusal.clone().raise());
        self.filter = RepairFilter::Enumerated(enumeration);
        result
    }

    /// Starts going through the repairs. Past `limit` of them, `refusal` is raised.
    pub fn start_enumeration(&mut self, limit: u64, refusal: Error) {
        let enumeration =
            Enumeration { enumerator: RepairEnumerator::new(limit), refusal, has_choice: false };
        self.filter = RepairFilter::Enumerated(Box::new(enumeration));
    }

    /// Whether the query has met a row on which the repairs may differ.
    pub fn has_choice(&self) -> bool {
        matches!(&self.filter, RepairFilter::Enumerated(enumeration) if enumeration.has_choice)
    }

    /// Moves on to the next repair that the query can tell from those before, if there is one.
    pub fn next_repair(&mut self) -> bool {
        self.has_choice() && self.enumerate(|enumeration, decider| enumeration.enumerator.advance(decider))
    }

    /// What the current repair did with the rows that the query asked about.
    pub fn decisions(&self) -> Vec<(RowId, bool)> {
        match &self.filter {
            RepairFilter::Enumerated(enumeration) => enumeration.enumerator.decisions(),
            _ => Vec::new(),
        }
    }
}
