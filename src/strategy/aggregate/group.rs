//! One group's conditions and columns, as functions of the repair.

use std::cmp::Ordering;

use super::amounts::{Amount, SqlAmount};
use super::collect::{AggregateLineage, Groups, Members};
use super::program::{CompiledCondition, CompiledGrouping, CompiledMeasure, OutputColumn};
use super::{AggregateValue, LineageDecider, Sign, Zero};
use crate::exec::Job;
use crate::pg::base::watch;
use crate::pg::{Context, Kind, OwnedValue, Value};
use crate::query::algebra::groups::Grouping;
use crate::query::algebra::measure::Dependence;
use crate::query::algebra::{Algebra, Obstacle};
use crate::repair::{Formula, Lineage, Terms};

/// A query's groups, and what it computes from each.
pub(super) struct Grouped {
    pub program: CompiledGrouping,
    groups: Groups,
    scratch: Context,
}

impl Grouped {
    /// Runs the query's input.
    pub fn new(job: &mut Job, algebra: &Algebra, grouping: &Grouping) -> Result<Self, Obstacle> {
        let program = CompiledGrouping::new(job, algebra, grouping)?;
        let groups = Groups::collect(job, algebra, grouping, program.reads_spelling)?;
        match groups.is_misspelled {
            true => Err(Obstacle::MergedSpellings),
            false => Ok(Self { program, groups, scratch: Context::default() }),
        }
    }

    pub fn count(&self) -> u32 {
        self.groups.count()
    }

    /// The functions of the repair that a group's row is computed from.
    pub fn functions(&mut self, number: u32, lineage: &mut Lineage) -> Result<Vec<Terms>, Obstacle> {
        self.scratch.scratch(|| self.groups.functions(number, lineage))
    }

    /// Hands a group to `visit`, unless it plainly fails `HAVING`. What that allocates is freed afterwards.
    pub fn visit(
        &mut self,
        number: u32,
        repairs: &mut LineageDecider,
        visit: impl FnOnce(&Group, &mut LineageDecider) -> Result<(), Obstacle>,
    ) -> Result<(), Obstacle> {
        watch::check();
        self.scratch.scratch(|| {
            let members = self.groups.members(number, repairs.lineage)?;
            let mut group = Group {
                members,
                columns: &self.program.columns,
                passes: Formula::TRUE,
                returned: Formula::TRUE,
            };
            group.passes = group.holds(&self.program.having, Formula::TRUE, repairs)?;
            group.returned = repairs.lineage.and(&[group.members.present, group.passes]);
            if group.returned == Formula::FALSE { Ok(()) } else { visit(&group, repairs) }
        })
    }
}

/// One group, with the formulas under which the query returns it.
pub(super) struct Group<'a> {
    members: Members,
    pub columns: &'a [OutputColumn],
    /// When its aggregates pass `HAVING`, be they of no rows.
    pub passes: Formula,
    /// When the query returns it.
    pub returned: Formula,
}

impl Group<'_> {
    /// The number of witnesses on which a column's value depends, unless it has only a few values anyway.
    pub fn open(&self, column: &OutputColumn) -> usize {
        let OutputColumn::Measure(measure) = column else { return 0 };
        match &self.members.aggregates[measure.aggregate] {
            AggregateLineage::Sum(sum) => sum.open(),
            AggregateLineage::Pick(pick) => pick.open(),
        }
    }

    /// Whether a column is a sum or an average, whose values are found by comparing sums of many weights.
    pub fn is_weighted(&self, column: &OutputColumn) -> bool {
        let OutputColumn::Measure(measure) = column else { return false };
        matches!(&self.members.aggregates[measure.aggregate], AggregateLineage::Sum(sum) if !sum.is_count())
    }

    /// A measure, for a value of its aggregate. Arithmetic keeps order only while its results are finite.
    fn measure(
        &self,
        measure: &CompiledMeasure,
        reading: AggregateValue,
    ) -> Result<AggregateValue, Obstacle> {
        // A quotient has at least the decimal places of the sum, so equal sums may give different ones.
        if let AggregateLineage::Sum(sum) = &self.members.aggregates[measure.aggregate]
            && measure.dependence == Dependence::Quotient
            && sum.scales().len() > 1
        {
            return Err(Obstacle::new("a quotient of a sum whose decimal places differ between repairs"));
        }
        let value = measure.expr.evaluate(&self.members.key, &reading.value);
        if let AggregateLineage::Sum(sum) = &self.members.aggregates[measure.aggregate]
            && measure.dependence != Dependence::Rounding
            && matches!(measure.kind, Kind::Numeric | Kind::Float4 | Kind::Float8)
            && !value.is_null()
            && Amount::read(&value, measure.kind).is_err()
            && sum.is_finite(&reading.value)
        {
            return Err(Obstacle::new("arithmetic on an aggregate that gives infinity"));
        }
        Ok(AggregateValue { value, ..reading })
    }

    /// The formula that `accepts` is true of the `sign` of a measure, in the repairs where `given` holds.
    fn test(
        &self,
        (measure, like): (&CompiledMeasure, &AggregateValue),
        sign: impl Fn(&Value) -> Sign,
        accepts: impl Fn(Sign) -> bool,
        given: Formula,
        repairs: &mut LineageDecider,
    ) -> Result<Formula, Obstacle> {
        let mut obstacle = None;
        let mut sign = |value: &OwnedValue| {
            sign(
                &self
                    .measure(measure, value.clone().into())
                    .map_err(|found| obstacle = Some(found))
                    .ok()?
                    .value,
            )
        };
        let cases = match &self.members.aggregates[measure.aggregate] {
            AggregateLineage::Sum(sum) => sum.cases(&mut sign, like, repairs)?,
            // Any other expression may raise an error on a value that the query would never give it.
            AggregateLineage::Pick(pick) => {
                pick.cases(&mut sign, (measure.dependence == Dependence::Arbitrary).then_some(given), repairs)
            }
        };
        let lineage = &mut *repairs.lineage;
        let part = |accepted: bool| -> Vec<Formula> {
            cases.iter().filter(|case| accepts(case.1) == accepted).map(|case| case.0).collect()
        };
        let yes = part(true);
        let no = part(false);
        obstacle
            .map_or_else(|| Ok(if no.len() < yes.len() { !lineage.or(&no) } else { lineage.or(&yes) }), Err)
    }

    /// The formula that `condition` holds, in the repairs where `given` does.
    fn holds(
        &self,
        condition: &CompiledCondition,
        mut given: Formula,
        repairs: &mut LineageDecider,
    ) -> Result<Formula, Obstacle> {
        watch::check_depth();
        let key = &self.members.key;
        match condition {
            CompiledCondition::Key(expr) => {
                Ok(if expr.evaluate(key, &Value::NULL).is_true() { Formula::TRUE } else { Formula::FALSE })
            }
            CompiledCondition::Compare(measure, test, operand) => {
                let operand = AggregateValue::from(operand.evaluate(key, &Value::NULL));
                let accepts = |sign: Sign| sign.is_some_and(|order| test.accepts(order));
                self.test(
                    (measure, &operand),
                    |value| measure.order.compare(value, &operand.value),
                    accepts,
                    given,
                    repairs,
                )
            }
            CompiledCondition::IsNull(measure, is_null) => {
                let sign = |value: &Value| (!value.is_null()).then_some(Ordering::Equal);
                self.test(
                    (measure, &Value::NULL.into()),
                    sign,
                    |sign| sign.is_none() == *is_null,
                    given,
                    repairs,
                )
            }
            // As in SQL, a part that settles the result spares those after it, which may be unable to run.
            CompiledCondition::All(parts) | CompiledCondition::Any(parts) => {
                let is_all = matches!(condition, CompiledCondition::All(_));
                let mut formulas = Vec::new();
                for part in parts {
                    let formula = self.holds(part, given, repairs)?;
                    given = repairs.lineage.and(&[given, if is_all { formula } else { !formula }]);
                    formulas.push(formula);
                    if formula == if is_all { Formula::FALSE } else { Formula::TRUE } {
                        break;
                    }
                }
                Ok(if is_all { repairs.lineage.and(&formulas) } else { repairs.lineage.or(&formulas) })
            }
        }
    }

    /// The three values of a test, each with when it has it.
    fn outcomes(
        &self,
        [yes, no]: &[CompiledCondition; 2],
        repairs: &mut LineageDecider,
    ) -> Result<[(Formula, OwnedValue); 3], Obstacle> {
        let yes = self.holds(yes, self.returned, repairs)?;
        let no = self.holds(no, self.returned, repairs)?;
        Ok([(yes, true.into()), (no, false.into()), (repairs.lineage.and(&[!yes, !no]), Value::NULL)])
    }

    /// A column's value in the sample repair.
    pub fn sample(
        &self,
        column: &OutputColumn,
        repairs: &mut LineageDecider,
    ) -> Result<AggregateValue, Obstacle> {
        match column {
            OutputColumn::Key(expr) => Ok(expr.evaluate(&self.members.key, &Value::NULL).into()),
            OutputColumn::Measure(measure) => match &self.members.aggregates[measure.aggregate] {
                AggregateLineage::Sum(sum) => self.measure(measure, sum.sample(repairs)),
                AggregateLineage::Pick(pick) => self.measure(measure, pick.sample(repairs)),
            },
            OutputColumn::Test(test) => {
                let outcomes = self.outcomes(test, repairs)?;
                let outcome = outcomes.into_iter().find(|&(formula, _)| repairs.sample(&[formula])[0]);
                Ok(outcome.map_or(Value::NULL, |(_, value)| value).into())
            }
        }
    }

    /// Values that a column has in repairs where `given` holds, which some must: among them the least, the
    /// greatest, and NULL. `zero` says what else the caller makes of a count or a sum.
    pub fn extremes(
        &self,
        column: &OutputColumn,
        (given, zero): (Formula, Zero),
        repairs: &mut LineageDecider,
    ) -> Result<Vec<AggregateValue>, Obstacle> {
        match column {
            OutputColumn::Key(_) => Ok(vec![self.sample(column, repairs)?]),
            OutputColumn::Measure(measure) => {
                let readings = match &self.members.aggregates[measure.aggregate] {
                    AggregateLineage::Sum(sum) => sum.extremes(given, zero, repairs)?,
                    AggregateLineage::Pick(pick) => {
                        pick.extremes(given, measure.dependence != Dependence::Rounding, repairs)
                    }
                };
                readings.into_iter().map(|reading| self.measure(measure, reading)).collect()
            }
            OutputColumn::Test(test) => {
                let outcomes = self.outcomes(test, repairs)?.into_iter();
                Ok(outcomes
                    .filter(|&(formula, _)| repairs.allow(&[given, formula]))
                    .map(|(_, value)| value.into())
                    .collect())
            }
        }
    }

    /// Whether a column over aggregates is seen to have two values in repairs that return the group.
    pub fn varies(&self, column: &OutputColumn, repairs: &mut LineageDecider) -> bool {
        matches!(column, OutputColumn::Measure(_))
            && self.has_several_values(column, repairs).unwrap_or(false)
    }

    fn has_several_values(
        &self,
        column: &OutputColumn,
        repairs: &mut LineageDecider,
    ) -> Result<bool, Obstacle> {
        let mut values = || self.extremes(column, (self.returned, Zero::Ordinary), repairs);
        let (measure, found) = match column {
            OutputColumn::Key(_) => return Ok(false),
            OutputColumn::Test(_) => return Ok(values()?.len() > 1),
            OutputColumn::Measure(measure) => (measure, values()?),
        };
        // Exact sums of floats that differ may be rounded to the same, unless they are far apart.
        if let AggregateLineage::Sum(sum) = &self.members.aggregates[measure.aggregate]
            && let Some(error) = sum.rounding()
        {
            let sizes = found.iter().filter(|own| !own.value.is_null() && measure.expr.is_bare());
            let sizes = sizes
                .filter_map(|own| Amount::read(&own.value, measure.kind).ok())
                .map(|amount| amount.bounds().middle());
            let (least, most) =
                sizes.fold((f64::MAX, f64::MIN), |ends, size| (ends.0.min(size), ends.1.max(size)));
            return if most - least > 4.0 * error { Ok(true) } else { Err(Obstacle::FloatRounding) };
        }
        let differs = |other: &AggregateValue| {
            other.value.is_null() != found[0].value.is_null()
                || measure.order.compare(&other.value, &found[0].value).is_some_and(Ordering::is_ne)
        };
        Ok(found.iter().any(differs))
    }

    /// Whether the repairs disagree on returning the group, or on one of its first `visible` columns.
    pub fn is_in_doubt(&self, visible: usize, repairs: &mut LineageDecider) -> Result<bool, Obstacle> {
        if !repairs.allow(&[self.returned]) {
            return Ok(false);
        }
        let is_optional = repairs.allow(&[!self.returned]);
        let mut columns = self.columns[..visible].iter();
        columns.try_fold(is_optional, |found, column| Ok(found || self.has_several_values(column, repairs)?))
    }

    /// The formula that a column over aggregates is not distinct from `reading`. True for any other column.
    pub fn equals(
        &self,
        column: &OutputColumn,
        reading: &AggregateValue,
        repairs: &mut LineageDecider,
    ) -> Result<Formula, Obstacle> {
        let wanted = &reading.value;
        match column {
            OutputColumn::Key(_) => Ok(Formula::TRUE),
            OutputColumn::Measure(measure) => {
                let sign = |value: &Value| match wanted.is_null() {
                    true => Some(if value.is_null() { Ordering::Equal } else { Ordering::Less }),
                    false => measure.order.compare(value, wanted),
                };
                self.test(
                    (measure, reading),
                    sign,
                    |sign| sign == Some(Ordering::Equal),
                    self.returned,
                    repairs,
                )
            }
            OutputColumn::Test(test) => {
                let case = if wanted.is_null() { 2 } else { usize::from(!wanted.is_true()) };
                Ok(self.outcomes(test, repairs)?[case].0)
            }
        }
    }
}
