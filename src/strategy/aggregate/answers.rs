//! The rows of an aggregate query as witnesses: each with the formula that its group is returned with
//! just those values. They are then decided as any others are.

use super::group::{Group, Grouped};
use super::omitted::OmittedGroups;
use super::program::OutputColumn;
use super::{AggregateValue, LineageDecider, Zero};
use crate::exec::findings::{Findings, OccurrenceId, Occurrences, Omissions};
use crate::exec::tally::Tally;
use crate::exec::{Job, Wanted};
use crate::pg::base::watch;
use crate::pg::datum::keys::{Keys, RowSet};
use crate::pg::datum::sort::Order;
use crate::pg::datum::sort::SortKey;
use crate::pg::{Context, OwnedValue, RowBuffer, Type, Value};
use crate::query::algebra::groups::Grouping;
use crate::query::algebra::{Algebra, Obstacle};
use crate::query::lower::Form;
use crate::query::obstacle::Excess;
use crate::repair::Formula;
use crate::settings::{self, Forced};

/// The most witnesses that a group's aggregate may depend on for all of its values to be listed.
const MAX_OPEN: usize = 24;

/// The same for a sum or an average, where a circuit may list its values instead. That tries each repair, which is far
/// quicker than ruling out one value after another.
const MAX_OPEN_WEIGHTS: usize = 4;

/// The most rows that are listed for one group.
const MAX_ROWS: usize = 256;

pub(super) fn too_many_values() -> Obstacle {
    Obstacle::TooLarge(Excess::ValuesOfAggregate)
}

struct GroupAnswers<'a> {
    types: &'a [Type],
    visible: usize,
    /// The sort keys over aggregates that the answers do not show.
    hidden: Vec<(SortKey, Order)>,
    occurrences: Occurrences,
    tally: Tally,
    omitted: Option<OmittedGroups<'a>>,
    buffer: RowBuffer,
}

pub fn find(job: &mut Job, algebra: &Algebra, grouping: &Grouping) -> Result<Findings, Obstacle> {
    let analysis = job.analysis;
    let wanted = job.wanted;
    let mut grouped = Grouped::new(job, algebra, grouping)?;
    let columns = &grouped.program.columns;
    let visible = if job.form == Form::Rows { analysis.columns.len() } else { 0 };
    let shows = |key| {
        columns[..visible]
            .iter()
            .any(|column| matches!(column, OutputColumn::Key(expr) if expr.as_key() == Some(key)))
    };
    // Otherwise an answer may be certain through different groups in different repairs.
    let is_one_group_each = (0..grouping.keys.len()).all(shows);
    let mut hidden = Vec::new();
    for &key in analysis.paging.keys.iter().filter(|key| (visible..columns.len()).contains(&key.column)) {
        let ty = analysis.types[key.column];
        match columns[key.column] {
            OutputColumn::Key(_) => {}
            _ if ty.test_of(key.operator).is_none() || (wanted == Wanted::Copies && !is_one_group_each) => {
                return Err(Obstacle::new("ORDER BY an aggregate that is not in the select list"));
            }
            _ => hidden.push((key, Order::new(key.operator, ty))),
        }
    }
    let mut listing = GroupAnswers {
        types: &analysis.types,
        visible,
        hidden,
        occurrences: analysis.occurrences(job.form),
        tally: Tally::new(wanted == Wanted::Copies && !grouping.distinct),
        omitted: wanted.reports_omissions().then(|| OmittedGroups::new(analysis, job.page.end().is_some())),
        buffer: RowBuffer::default(),
    };
    let only_certain = matches!(wanted, Wanted::Certain | Wanted::Copies);
    job.decide(|context| {
        let (decider, lineage) = context.decider();
        listing.fill(
            &mut grouped,
            (only_certain, is_one_group_each),
            &mut LineageDecider { decider, lineage },
        )?;
        let mut findings = listing.tally.decide(listing.occurrences, wanted, context);
        if let Some(OmittedGroups { omissions, .. }) = listing.omitted {
            findings.omissions = Omissions { surplus: findings.omissions.surplus, ..omissions };
        }
        Ok(findings)
    })
}

impl GroupAnswers<'_> {
    /// A certain answer is in the sample repair. So where only those are wanted, a group with too many
    /// rows to list is just asked about the rows that are known by the end.
    fn fill(
        &mut self,
        grouped: &mut Grouped,
        (only_certain, is_one_group_each): (bool, bool),
        repairs: &mut LineageDecider,
    ) -> Result<(), Obstacle> {
        let mut large = Vec::new();
        for number in 0..grouped.count() {
            grouped.visit(number, repairs, |group, repairs| {
                if only_certain && is_one_group_each {
                    let is_listed = self.add_sample(group, repairs)?;
                    if let Some(omitted) = &mut self.omitted
                        && (!is_listed || omitted.sorts_by_aggregate(group))
                    {
                        omitted.note(group, repairs);
                    }
                    return Ok(());
                }
                let mut rows = Vec::new();
                let has_circuit = !only_certain && settings::strategy() == Forced::Auto;
                let limit = |column| {
                    if has_circuit && group.is_weighted(column) { MAX_OPEN_WEIGHTS } else { MAX_OPEN }
                };
                let is_small =
                    group.columns[..self.visible].iter().all(|column| group.open(column) <= limit(column));
                if is_small && self.all_rows(group, (&mut Vec::new(), group.returned), &mut rows, repairs)? {
                    return rows
                        .into_iter()
                        .try_for_each(|(row, formula)| self.add(group, row, formula, repairs));
                }
                large.push(number);
                self.omitted.iter_mut().for_each(|omitted| omitted.note(group, repairs));
                only_certain.then_some(()).ok_or_else(too_many_values)
            })?;
        }
        if large.is_empty() { Ok(()) } else { self.fill_large(grouped, &large, repairs) }
    }

    /// Lists the group's row in the sample repair, unless it has none or that is known not to be certain.
    fn add_sample(&mut self, group: &Group, repairs: &mut LineageDecider) -> Result<bool, Obstacle> {
        let Some(row) = self.sample(group, repairs)? else { return Ok(false) };
        self.add_if_equal(group, row, repairs).map(|()| true).or_else(|obstacle| {
            let varies = group.columns[..self.visible].iter().any(|column| group.varies(column, repairs));
            varies.then_some(false).ok_or(obstacle)
        })
    }

    fn fill_large(
        &mut self,
        grouped: &mut Grouped,
        large: &[u32],
        repairs: &mut LineageDecider,
    ) -> Result<(), Obstacle> {
        let mut candidates = RowSet::by_equality(&self.types[..self.visible]);
        let mut scratch = Context::default();
        for occurrence in (0..self.occurrences.count() as u32).map(OccurrenceId) {
            scratch.scratch(|| candidates.intern(self.occurrences.row(occurrence, &mut self.buffer)));
        }
        for &number in large {
            grouped.visit(number, repairs, |group, repairs| {
                if let Some(row) = self.sample(group, repairs)? {
                    candidates.intern(self.buffer.set(row.into_iter().map(|reading| reading.value)));
                }
                Ok(())
            })?;
        }
        let is_key = |&column: &usize| matches!(grouped.program.columns[column], OutputColumn::Key(_));
        let keys: Vec<usize> = (0..self.visible).filter(is_key).collect();
        let mut shown = Keys::by_equality(&keys.iter().map(|&column| self.types[column]).collect::<Vec<_>>());
        let mut by_key = Vec::<Vec<u32>>::new();
        let mut buffer = RowBuffer::default();
        for candidate in 0..candidates.count() as u32 {
            scratch.scratch(|| {
                let row = candidates.get(candidate, &mut buffer);
                let (number, new) = shown.intern(self.buffer.pick(row, &keys));
                by_key.extend(new.then(Vec::new));
                by_key[number as usize].push(candidate);
            });
        }
        for &number in large {
            grouped.visit(number, repairs, |group, repairs| {
                let own = self.readings(group, repairs)?;
                let number =
                    shown.find(self.buffer.set(keys.iter().map(|&column| own[column].value.clone())));
                number.iter().flat_map(|&number| &by_key[number as usize]).try_for_each(|&candidate| {
                    watch::check();
                    scratch.scratch(|| {
                        let values = candidates.get(candidate, &mut buffer).iter().cloned();
                        let row =
                            values.zip(&own).map(|(value, like)| AggregateValue { value, ..*like }).collect();
                        self.add_if_equal(group, row, repairs)
                    })
                })
            })?;
        }
        Ok(())
    }

    fn readings(&self, group: &Group, repairs: &mut LineageDecider) -> Result<Vec<AggregateValue>, Obstacle> {
        group.columns[..self.visible].iter().map(|column| group.sample(column, repairs)).collect()
    }

    /// The group's row in the sample repair, if it has one there.
    fn sample(
        &self,
        group: &Group,
        repairs: &mut LineageDecider,
    ) -> Result<Option<Vec<AggregateValue>>, Obstacle> {
        repairs.sample(&[group.returned])[0].then(|| self.readings(group, repairs)).transpose()
    }

    /// Adds to `rows` every way to go on from `start` under `given`. Returns false if there are too many.
    fn all_rows(
        &self,
        group: &Group,
        (start, mut given): (&mut Vec<AggregateValue>, Formula),
        rows: &mut Vec<(Vec<AggregateValue>, Formula)>,
        repairs: &mut LineageDecider,
    ) -> Result<bool, Obstacle> {
        watch::check_depth();
        let Some(column) = group.columns[..self.visible].get(start.len()) else {
            rows.push((start.clone(), given));
            return Ok(rows.len() <= MAX_ROWS);
        };
        while repairs.allow(&[given]) {
            let reading = group.extremes(column, (given, Zero::Ordinary), repairs)?.swap_remove(0);
            let equal = group.equals(column, &reading, repairs)?;
            let both = repairs.lineage.and(&[given, equal]);
            start.push(reading);
            // Rounding could make a value that was just found seem not to be there.
            if !repairs.allow(&[both]) || !self.all_rows(group, (start, both), rows, repairs)? {
                return Ok(false);
            }
            start.pop();
            given = repairs.lineage.and(&[given, !equal]);
        }
        Ok(true)
    }

    fn add_if_equal(
        &mut self,
        group: &Group,
        row: Vec<AggregateValue>,
        repairs: &mut LineageDecider,
    ) -> Result<(), Obstacle> {
        let mut parts = vec![group.returned];
        for (column, reading) in group.columns.iter().zip(&row) {
            parts.push(group.equals(column, reading, repairs)?);
        }
        let formula = repairs.lineage.and(&parts);
        self.add(group, row, formula, repairs)
    }

    /// Adds a witness. It sorts by the first hidden values that come with its visible ones in any repair.
    fn add(
        &mut self,
        group: &Group,
        row: Vec<AggregateValue>,
        formula: Formula,
        repairs: &mut LineageDecider,
    ) -> Result<(), Obstacle> {
        if formula == Formula::FALSE || (!self.hidden.is_empty() && !repairs.allow(&[formula])) {
            return Ok(());
        }
        let mut values: Vec<OwnedValue> = row.into_iter().map(|reading| reading.value).collect();
        for column in &group.columns[self.visible..] {
            values.push(if matches!(column, OutputColumn::Key(_)) {
                group.sample(column, repairs)?.value
            } else {
                Value::NULL
            });
        }
        let mut given = formula;
        for (position, (key, order)) in self.hidden.iter().enumerate() {
            let column = &group.columns[key.column];
            let first = group.first_by((key, order), given, repairs)?;
            values[key.column] = first.value.clone();
            if position + 1 < self.hidden.len() {
                let equal = group.equals(column, &first, repairs)?;
                given = repairs.lineage.and(&[given, equal]);
            }
        }
        self.tally.add(self.occurrences.intern(&values), || formula);
        Ok(())
    }
}
