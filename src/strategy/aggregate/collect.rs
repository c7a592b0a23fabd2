//! Listing the witnesses of a grouping's input, group by group.

use std::ops::ControlFlow;

use super::amounts::Total;
use super::picks::Pick;
use super::sums::{LineageSum, SumKind, Summing};
use crate::conflicts::WATCH;
use crate::exec::Job;
use crate::pg::base::watch;
use crate::pg::datum::keys::{Keys, RowSet};
use crate::pg::datum::rows::Rows;
use crate::pg::datum::sort::Order;
use crate::pg::datum::sort::SortKey;
use crate::pg::schema::lookup::{self, Function};
use crate::pg::{OwnedValue, Row, RowBuffer, Test, Type, Value};
use crate::query::aggregates::Summary;
use crate::query::algebra::groups::{Aggregate, Grouping};
use crate::query::algebra::{Algebra, ColId, Obstacle};
use crate::repair::Lists;
use crate::repair::{Formula, Lineage, Terms};
use crate::strategy::page;
use crate::strategy::witnesses::{Statements, Witness};

/// For each group, an aggregate of the witnesses that are in every repair.
enum Clean {
    Totals(Summing, Vec<Total>),
    Firsts(Order, Vec<OwnedValue>),
}

struct Fold {
    /// Where a witness has its argument and its filter, after the keys.
    argument: Option<usize>,
    filter: Option<usize>,
    /// For `DISTINCT`, the argument's type, and the groups and values that are in `clean`.
    distinct: Option<(Type, Keys)>,
    clean: Clean,
}

/// One group's aggregate, as a function of the repair.
pub(super) enum AggregateLineage {
    Sum(LineageSum),
    Pick(Pick),
}

impl Fold {
    fn new(algebra: &Algebra, call: &Aggregate, columns: &mut Vec<ColId>) -> Result<Self, Obstacle> {
        let mut position = |column: ColId| {
            columns.iter().position(|&other| other == column).unwrap_or_else(|| {
                columns.push(column);
                columns.len() - 1
            })
        };
        let input = call.arguments.first().map(|&column| algebra.type_of(column));
        let result = algebra.type_of(call.column);
        let summing = |summary| {
            let summing =
                Summing { summary, input: input.unwrap_or(result).kind(), result: (result, result.kind()) };
            Clean::Totals(summing, Vec::new())
        };
        let clean = match (Summary::of(call.function), input) {
            (Some(Summary::Count), _) => summing(SumKind::Count),
            (Some(Summary::Sum), _) => summing(SumKind::Sum),
            (Some(Summary::Average), _) => summing(SumKind::Average),
            (Some(Summary::First(operator)), Some(ty))
                if ty.base() == result.base() && result.test_of(operator).is_some() =>
            {
                Clean::Firsts(Order::new(operator, ty), Vec::new())
            }
            _ => return Err(Obstacle::new(format!("aggregate {}", Function::get(call.function).name))),
        };
        let distinct = input.filter(|_| call.distinct && matches!(clean, Clean::Totals(..)));
        Ok(Self {
            argument: call.arguments.first().copied().map(&mut position),
            filter: call.filter.map(position),
            distinct: distinct.map(|ty| (ty, Keys::by_equality(&[Type::INT8, ty]))),
            clean,
        })
    }

    /// What a witness gives the aggregate, unless that ignores it.
    #[inline]
    fn input<'a>(&self, values: &[Value<'a>]) -> Option<Value<'a>> {
        let value = self.argument.map_or(Value::VOID, |argument| values[argument].clone());
        (!value.is_null() && self.filter.is_none_or(|filter| values[filter].is_true())).then_some(value)
    }

    #[inline]
    fn add(&mut self, group: u32, values: Row) {
        let Some(value) = self.input(values) else { return };
        if self
            .distinct
            .as_mut()
            .is_some_and(|(_, seen)| !seen.intern(&[i64::from(group).into(), value.clone()]).1)
        {
            return;
        }
        let group = group as usize;
        match &mut self.clean {
            Clean::Totals(summing, totals) => {
                if totals.len() <= group {
                    totals.resize(group + 1, Total::EMPTY);
                }
                totals[group].add(summing.term(&value), summing.result);
            }
            Clean::Firsts(order, firsts) => {
                firsts.resize(firsts.len().max(group + 1), Value::NULL);
                order.offer(&value, std::cmp::Ordering::Less, &mut firsts[group]);
            }
        }
    }

    fn lineage_of(
        &mut self,
        group: u32,
        open: &[(Formula, &[OwnedValue])],
        lineage: &mut Lineage,
    ) -> Result<AggregateLineage, Obstacle> {
        let mut terms: Vec<(Formula, OwnedValue)> =
            open.iter().filter_map(|&(formula, values)| Some((formula, self.input(values)?))).collect();
        if let Some((ty, seen)) = self.distinct.as_mut().filter(|_| !terms.is_empty()) {
            let mut numbers = Keys::by_equality(&[*ty]);
            let mut by_value: Vec<(Vec<Formula>, OwnedValue)> = Vec::new();
            for (formula, value) in terms {
                watch::check();
                if seen.find(&[i64::from(group).into(), value.clone()]).is_none() {
                    let (number, new) = numbers.intern(std::slice::from_ref(&value));
                    by_value.extend(new.then(|| (Vec::new(), value)));
                    by_value[number as usize].0.push(formula);
                }
            }
            terms = by_value.into_iter().map(|(formulas, value)| (lineage.or(&formulas), value)).collect();
        }
        Ok(match &self.clean {
            Clean::Totals(summing, totals) => {
                let clean = totals.get(group as usize).unwrap_or(&Total::EMPTY);
                AggregateLineage::Sum(LineageSum::new(*summing, clean, terms.into_iter(), lineage)?)
            }
            Clean::Firsts(order, firsts) => {
                let clean = firsts.get(group as usize).cloned().into();
                AggregateLineage::Pick(Pick::new(order, clean, terms.into_iter()))
            }
        })
    }
}

/// If all aggregates are such as `min` and `max` of one group: for each, the order that puts its value first.
fn ends(grouping: &Grouping, folds: &[Fold], types: &[Type]) -> Vec<SortKey> {
    let end = |(call, fold): (&Aggregate, &Fold)| {
        let column = fold.argument.filter(|&column| fold.filter.is_none() && !types[column].is_row())?;
        let operator = lookup::sort_operator(call.function).filter(|_| grouping.keys.is_empty())?;
        // As an index has its NULLs.
        Some(SortKey { column, operator, nulls_first: types[column].test_of(operator)? == Test::Greater })
    };
    grouping.aggregates.iter().zip(folds).map(end).collect::<Option<_>>().unwrap_or_default()
}

/// The groups that have a witness.
pub(super) struct Groups {
    keys: RowSet,
    /// Whether each is in every repair because of one witness.
    sure: Vec<bool>,
    folds: Vec<Fold>,
    /// For each group, the witnesses that depend on the repair, with their positions in `values`.
    open: Lists<(Formula, u32)>,
    values: Rows,
    /// Whether some group's key has several spellings.
    pub is_misspelled: bool,
}

pub(super) struct Members {
    pub key: Vec<OwnedValue>,
    /// When it has a row.
    pub present: Formula,
    pub aggregates: Vec<AggregateLineage>,
}

impl Groups {
    /// Runs the input. Spellings are looked at only if they matter.
    pub fn collect(
        job: &mut Job,
        algebra: &Algebra,
        grouping: &Grouping,
        spelling_matters: bool,
    ) -> Result<Self, Obstacle> {
        let mut columns = Vec::new();
        let folds = grouping.aggregates.iter().map(|call| Fold::new(algebra, call, &mut columns));
        let mut folds = folds.collect::<Result<Vec<_>, _>>()?;
        let statements = Statements::of(job, algebra, || {
            (grouping.input.clone(), [&grouping.keys[..], &columns].concat())
        })?;
        let types =
            |columns: &[ColId]| columns.iter().map(|&column| algebra.type_of(column)).collect::<Vec<_>>();
        let mut keys = RowSet::by_equality(&types(&grouping.keys));
        let mut values = Rows::new(&types(&columns));
        let mut spellings = spelling_matters.then(|| Keys::by_identity(&types(&grouping.keys)));
        let mut sure = Vec::new();
        let mut open = Vec::new();
        if grouping.keys.is_empty() {
            keys.intern(&[]);
            sure.push(true);
        }
        let inputs = grouping.keys.len()..grouping.keys.len() + columns.len();
        let ends = ends(grouping, &folds, &types(&columns));
        let mut receive = |witness: Witness| {
            let formula = witness.condition();
            if formula == Formula::FALSE {
                return ControlFlow::Continue(());
            }
            let ((group, new), inputs) = (keys.intern(witness.row), &witness.row[inputs.clone()]);
            sure.extend(new.then_some(false));
            spellings.iter_mut().for_each(|spellings| _ = spellings.intern(witness.row));
            if formula == Formula::TRUE {
                sure[group as usize] = true;
                folds.iter_mut().for_each(|fold| fold.add(group, inputs));
            } else {
                open.push((group as usize, (formula, values.push(inputs))));
            }
            ControlFlow::Continue(())
        };
        if ends.is_empty() || !page::first_of_each(job, &statements, (&ends, &types(&columns)), &mut receive)?
        {
            statements.stream(job, None, receive)?;
        }
        // In the order of their rows, the many passes over a large sum's terms go through memory in order.
        WATCH.sort_by_key(&mut open, |&(_, (formula, _))| formula);
        let is_misspelled = spellings.is_some_and(|spellings| spellings.count() > keys.count());
        Ok(Self {
            open: Lists::bucket(sure.len(), open.iter().copied(), WATCH),
            keys,
            sure,
            folds,
            values,
            is_misspelled,
        })
    }

    pub fn count(&self) -> u32 {
        self.sure.len() as u32
    }

    /// Whether one group has a row, and each of its aggregates, as functions of the repair.
    pub fn functions(&mut self, group: u32, lineage: &mut Lineage) -> Result<Vec<Terms>, Obstacle> {
        let Members { present, aggregates, .. } = self.members(group, lineage)?;
        let terms = |(aggregate, fold): (&AggregateLineage, &Fold)| match (aggregate, &fold.clean) {
            (AggregateLineage::Sum(sum), _) => sum.terms(),
            (AggregateLineage::Pick(pick), Clean::Firsts(order, _)) => pick.terms(order),
            (AggregateLineage::Pick(_), Clean::Totals(..)) => unreachable!("a fold makes its own kind"),
        };
        Ok(aggregates.iter().zip(&self.folds).map(terms).chain([Terms::any(&[present])]).collect())
    }

    pub fn members(&mut self, group: u32, lineage: &mut Lineage) -> Result<Members, Obstacle> {
        let mut buffer = RowBuffer::default();
        let mut values = Vec::new();
        let open = &self.open[group as usize];
        for &(_, position) in open {
            watch::check();
            values.extend_from_slice(self.values.get(position, &mut buffer));
        }
        let width = values.len() / open.len().max(1);
        let open: Vec<_> = open
            .iter()
            .enumerate()
            .map(|(at, &(formula, _))| (formula, &values[at * width..][..width]))
            .collect();
        let present = match self.sure[group as usize] {
            true => Formula::TRUE,
            false => lineage.or(&open.iter().map(|&(formula, _)| formula).collect::<Vec<_>>()),
        };
        let aggregates = self
            .folds
            .iter_mut()
            .map(|fold| fold.lineage_of(group, &open, lineage))
            .collect::<Result<_, _>>()?;
        Ok(Members { key: self.keys.get(group, &mut buffer).to_vec(), present, aggregates })
    }
}
