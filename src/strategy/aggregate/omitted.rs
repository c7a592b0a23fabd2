//! The groups that mode `certain` leaves out, whose possible rows are too many to list.

use super::group::Group;
use super::program::OutputColumn;
use super::{AggregateValue, LineageDecider, Zero};
use crate::exec::Analysis;
use crate::exec::findings::Omissions;
use crate::pg::datum::rows::Rows;
use crate::pg::datum::sort::Order;
use crate::pg::datum::sort::SortKey;
use crate::pg::{OwnedValue, Value};
use crate::query::algebra::Obstacle;
use crate::repair::Formula;

/// Notes each group that the repairs disagree on, at the first place that it has in any of them.
pub(super) struct OmittedGroups<'a> {
    analysis: &'a Analysis,
    /// The sort keys, if the page ends before the result does.
    keys: Vec<(SortKey, Order)>,
    pub omissions: Omissions,
}

impl<'a> OmittedGroups<'a> {
    pub fn new(analysis: &'a Analysis, is_limited: bool) -> Self {
        let with_order = |&key: &SortKey| (key, Order::new(key.operator, analysis.types[key.column]));
        let keys = analysis.paging.keys.iter().filter(|_| is_limited).map(with_order).collect();
        Self { analysis, keys, omissions: Omissions::default() }
    }

    /// Whether a group's place on the page depends on its aggregates, so that no single row shows it.
    pub fn sorts_by_aggregate(&self, group: &Group) -> bool {
        self.keys.iter().any(|(key, _)| !matches!(group.columns[key.column], OutputColumn::Key(_)))
    }

    pub fn note(&mut self, group: &Group, repairs: &mut LineageDecider) {
        let is_needless = self.keys.is_empty() && self.omissions.unlisted.is_some();
        if is_needless || !group.is_in_doubt(self.analysis.columns.len(), repairs).unwrap_or(true) {
            return;
        }
        match self.first_place(group, repairs) {
            Ok(row) => {
                let rows = self.omissions.unlisted.get_or_insert_with(|| Rows::new(&self.analysis.types));
                rows.push(&row);
            }
            Err(_) => self.omissions.anywhere = true,
        }
    }

    /// A row that has values in its sort keys alone.
    fn first_place(&self, group: &Group, repairs: &mut LineageDecider) -> Result<Vec<OwnedValue>, Obstacle> {
        let mut row = vec![Value::NULL; self.analysis.types.len()];
        let mut given = group.returned;
        for (position, (key, order)) in self.keys.iter().enumerate() {
            let first = group.first_by((key, order), given, repairs)?;
            row[key.column] = first.value.clone();
            // Without the formula, the later keys give a place that is too early, never too late.
            if position + 1 < self.keys.len()
                && let Ok(equal) = group.equals(&group.columns[key.column], &first, repairs)
                && repairs.allow(&[given, equal])
            {
                given = repairs.lineage.and(&[given, equal]);
            }
        }
        Ok(row)
    }
}

impl Group<'_> {
    /// The value of a sort key that comes first, among those of the repairs where `given` holds.
    pub fn first_by(
        &self,
        (key, order): (&SortKey, &Order),
        given: Formula,
        repairs: &mut LineageDecider,
    ) -> Result<AggregateValue, Obstacle> {
        let precedes = |one: &AggregateValue, other: &AggregateValue| {
            let by_null =
                || (one.value.is_null() != key.nulls_first).cmp(&(other.value.is_null() != key.nulls_first));
            order.compare(&one.value, &other.value).unwrap_or_else(by_null)
        };
        let values = self.extremes(&self.columns[key.column], (given, Zero::Ordinary), repairs)?;
        values.into_iter().min_by(precedes).ok_or_else(super::answers::too_many_values)
    }
}
