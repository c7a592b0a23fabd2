//! One group's `min` or `max`, as a function of the repair.

use std::cmp::Ordering;

use super::{AggregateValue, Cases, LineageDecider, Sign};
use crate::pg::base::watch;
use crate::pg::datum::sort::Order;
use crate::pg::{OwnedValue, Value};
use crate::repair::{Formula, Goal, Terms};

/// Values in order, of which the result is the first whose formula holds, or else NULL.
pub(super) struct Pick {
    formulas: Vec<Formula>,
    values: Vec<OwnedValue>,
}

impl Pick {
    /// `clean` is the first of the values that are in every repair, if there are any.
    pub fn new(order: &Order, clean: OwnedValue, open: impl Iterator<Item = (Formula, OwnedValue)>) -> Self {
        let mut terms: Vec<_> =
            open.filter(|(_, value)| order.compare(value, &clean).is_none_or(Ordering::is_lt)).collect();
        terms.sort_by(|one, other| {
            watch::check();
            order.compare(&one.1, &other.1).unwrap_or(Ordering::Equal)
        });
        terms.extend((!clean.is_null()).then_some((Formula::TRUE, clean)));
        let (formulas, values) = terms.into_iter().unzip();
        Self { formulas, values }
    }

    /// The number of values that depend on the repair.
    pub fn open(&self) -> usize {
        self.formulas.iter().filter(|&&formula| formula != Formula::TRUE).count()
    }

    /// The formulas, labelled alike where their values are equal in the `order`.
    pub fn terms(&self, order: &Order) -> Terms {
        let mut label = 0;
        let labelled = |(at, &formula): (usize, &Formula)| {
            label += u64::from(
                at > 0 && order.compare(&self.values[at - 1], &self.values[at]) != Some(Ordering::Equal),
            );
            (formula, label)
        };
        Terms { labelled: self.formulas.iter().enumerate().map(labelled).collect(), counts: false }
    }

    pub fn sample(&self, repairs: &mut LineageDecider) -> AggregateValue {
        let first = repairs.sample(&self.formulas).into_iter().position(|holds| holds);
        first.map_or(Value::NULL, |at| self.values[at].clone()).into()
    }

    /// Results of the repairs where `given` holds: the first and the last, or with `every`, all; and NULL.
    pub fn extremes(&self, given: Formula, every: bool, repairs: &mut LineageDecider) -> Vec<AggregateValue> {
        let mut found = Vec::new();
        let mut empty = given;
        if every || self.open() == 0 {
            for (&formula, value) in self.formulas.iter().zip(&self.values) {
                found.extend(repairs.allow(&[empty, formula]).then(|| value.clone()));
                empty = repairs.lineage.and(&[empty, !formula]);
            }
        } else {
            let LineageDecider { decider, lineage } = repairs;
            let ends = [Goal::Least, Goal::Greatest]
                .map(|goal| decider.extreme_first(lineage, &self.formulas, given, goal));
            found.extend(ends.into_iter().flatten().map(|at| self.values[at].clone()));
            let some = lineage.or(&self.formulas);
            empty = lineage.and(&[given, !some]);
        }
        found.extend(repairs.allow(&[empty]).then_some(Value::NULL));
        found.into_iter().map(AggregateValue::from).collect()
    }

    /// The cases of `sign`, which may be any function of the result. With `given`, it is only asked about
    /// the results of repairs where that holds, and the cases mean nothing in the others.
    pub fn cases(
        &self,
        sign: &mut dyn FnMut(&OwnedValue) -> Sign,
        given: Option<Formula>,
        repairs: &mut LineageDecider,
    ) -> Cases {
        let mut signs = Vec::new();
        let mut untaken = given;
        for (&formula, value) in self.formulas.iter().zip(&self.values) {
            watch::check();
            signs.push(
                untaken
                    .is_none_or(|untaken| repairs.allow(&[untaken, formula]))
                    .then(|| sign(value))
                    .flatten(),
            );
            untaken = untaken.map(|untaken| repairs.lineage.and(&[untaken, !formula]));
        }
        let lineage = &mut *repairs.lineage;
        let mut cases = Cases::new();
        let mut rest = &self.formulas[..];
        let mut none = Formula::TRUE;
        for run in signs.chunk_by(Sign::eq) {
            let some = lineage.or(&rest[..run.len()]);
            cases.push((lineage.and(&[none, some]), run[0]));
            (rest, none) = (&rest[run.len()..], lineage.and(&[none, !some]));
        }
        cases.extend((none != Formula::FALSE).then(|| (none, sign(&Value::NULL))));
        cases
    }
}
