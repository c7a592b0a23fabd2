//! `GROUP BY`, grouping sets and aggregates.

use std::borrow::Cow;

use super::{Emit, Executor, Flow, each, obstacle};
use crate::conflicts::WATCH;
use crate::pg::datum::keys::Keys;
use crate::pg::{Storage, Type, Value};
use crate::repair::Lists;
use crate::strategy::circuit::plan::{AggregateKind, AggregatePlan, GroupPlan, Operator};
use crate::strategy::circuit::rows::{Counted, SlotRows};
use crate::strategy::circuit::terms::{Arms, Bucket, Condition, Term};

/// The most cells of a value that `DISTINCT` in an aggregate takes apart.
const MAX_DISTINCT_CELLS: usize = 256;

impl Executor {
    /// Adds the current row's cells for an aggregate to `cells`. The first is NULL where its filter fails.
    #[inline]
    pub(super) fn aggregate_cells(
        &mut self,
        plan: &AggregatePlan,
        mut guard: Condition,
        cells: &mut Vec<Term>,
    ) -> Flow {
        if let Some(filter) = &plan.filter {
            let passes = self.holds(filter, true, guard)?;
            guard = self.circuit.and(guard, passes);
            cells.push(self.circuit.first([(passes, Term::Known(true.into()))], filter.storage));
        }
        for argument in &plan.arguments {
            cells.push(if guard == Condition::FALSE { Term::NULL } else { self.value(argument, guard)? });
        }
        // The server's function applies the filter again, and a window needs all of its rows.
        for input in &plan.inputs {
            cells.push(self.value(input, Condition::TRUE)?);
        }
        Ok(())
    }

    /// The `members` that pass an aggregate's filter, each with its position.
    fn filtered<'m>(
        &mut self,
        plan: &AggregatePlan,
        rows: &SlotRows,
        first: usize,
        members: &'m [Counted],
    ) -> Cow<'m, [Counted]> {
        if plan.filter.is_none() {
            return members.into();
        }
        let passing = |&(position, condition): &Counted| {
            let fails = self.circuit.is_null(&rows.row(position)[first]);
            Some((position, self.circuit.and(condition, !fails)))
                .filter(|member| member.1 != Condition::FALSE)
        };
        members.iter().filter_map(passing).collect()
    }

    /// One arm for each distinct value, if those can be listed.
    fn distinct(&mut self, arms: Arms, storage: Storage) -> Option<Arms> {
        let (mut numbers, mut ways) = (Keys::by_equality(&[storage.ty]), Vec::<Arms>::new());
        for (condition, term) in arms {
            let cases = match term {
                Term::Known(value) => vec![(condition, vec![value])],
                Term::Open(_) => self.circuit.cases(&[term], condition, MAX_DISTINCT_CELLS)?,
            };
            for (condition, mut values) in cases {
                let (number, new) = numbers.intern(&values);
                ways.extend(new.then(Vec::new));
                ways[number as usize].push((condition, Term::Known(values.swap_remove(0))));
            }
        }
        Some(
            ways.iter()
                .map(|arms| (self.circuit.any(arms.iter().map(|arm| arm.0)), self.spelling(arms, storage)))
                .collect(),
        )
    }

    /// The value of the first of some equal `arms` that counts, where one does.
    pub(super) fn spelling(&mut self, arms: &[(Condition, Term)], storage: Storage) -> Term {
        let is_same = |arm: &(Condition, Term)| {
            arm.1.known().zip(arms[0].1.known()).is_some_and(|(one, other)| one.is_identical(other))
        };
        if arms.len() == 1 || arms[0].0 == Condition::TRUE || arms.iter().all(is_same) {
            return arms[0].1.clone();
        }
        let last = (Condition::TRUE, arms[arms.len() - 1].1.clone());
        self.circuit.first(arms[..arms.len() - 1].iter().cloned().chain([last]), storage)
    }

    /// An aggregate of some `arms` as a term of its own, if its kind has one.
    fn summarise(
        &mut self,
        plan: &AggregatePlan,
        kind: &AggregateKind,
        arms: Arms,
        input: Storage,
    ) -> Option<Term> {
        let circuit = &mut self.circuit;
        match kind {
            AggregateKind::Count => Some(circuit.count_values(&arms)),
            AggregateKind::Extreme(comparator, beats) => Some(circuit.extreme(comparator, *beats, arms)),
            AggregateKind::Mode(order) => circuit.mode(order, &arms),
            AggregateKind::Percentile(quantile) => circuit.percentile(quantile, &arms),
            AggregateKind::Sum | AggregateKind::Mean | AggregateKind::Spread(_)
                if !circuit.are_finite(&arms, input) =>
            {
                None
            }
            AggregateKind::Sum => Some(circuit.summary(&arms, input, plan.result, false)),
            AggregateKind::Mean => Some(circuit.summary(&arms, input, plan.result, true)),
            AggregateKind::Spread(spread) => Some(circuit.spread(*spread, &arms, input)),
            AggregateKind::FloatSum | AggregateKind::FloatMean | AggregateKind::FloatStatistic(_) => None,
        }
    }

    /// The values of one argument of an aggregate in the rows that are `passing` its filter, and their type.
    fn arms(
        plan: &AggregatePlan,
        rows: &SlotRows,
        first: usize,
        passing: &[Counted],
        argument: usize,
    ) -> (Arms, Storage) {
        let column =
            plan.arguments.get(argument).map(|_| first + usize::from(plan.filter.is_some()) + argument);
        let arm = |&(position, condition): &Counted| {
            (condition, column.map_or(Term::Known(true.into()), |column| rows.row(position)[column].clone()))
        };
        (passing.iter().map(arm).collect(), column.map_or(plan.result, |column| rows.storages[column]))
    }

    /// The inputs of the server's function in some rows, one row after the other.
    pub(super) fn inputs(
        plan: &AggregatePlan,
        rows: &SlotRows,
        first: usize,
        positions: impl Iterator<Item = u32>,
    ) -> Vec<Term> {
        let end = first + plan.cells().count();
        let columns = end - plan.function().inputs.len()..end;
        positions.flat_map(|position| &rows.row(position)[columns.clone()]).cloned().collect()
    }

    /// Gives the server's `result` for the rows that are `passing` the bounds that follow from their values.
    fn bounded(
        &mut self,
        plan: &AggregatePlan,
        rows: &SlotRows,
        first: usize,
        passing: &[Counted],
        result: Term,
    ) -> Term {
        let is_wide = result.gate().is_some_and(|gate| self.circuit[gate].gate.variables().is_none());
        let Some(kind) = plan.kind.as_ref().filter(|_| is_wide && !plan.distinct) else { return result };
        let (arms, input) = Self::arms(plan, rows, first, passing, 0);
        let bounds = match kind {
            AggregateKind::FloatSum => return self.circuit.float_summary(result, &arms, input, false),
            AggregateKind::FloatMean => return self.circuit.float_summary(result, &arms, input, true),
            AggregateKind::Percentile(quantile) => self.circuit.percentile_bounds(quantile, &arms),
            AggregateKind::FloatStatistic(statistic) => {
                let (others, _) = Self::arms(plan, rows, first, passing, plan.arguments.len() - 1);
                let pairs = arms
                    .into_iter()
                    .zip(others)
                    .map(|((condition, one), (_, other))| (condition, [one, other]));
                self.circuit.float_bounds(*statistic, &Vec::from_iter(pairs), input)
            }
            _ => return result,
        };
        self.circuit.narrowed(result, bounds)
    }

    /// An aggregate of `members`, whose cells start at `first`.
    pub(super) fn aggregate(
        &mut self,
        plan: &AggregatePlan,
        rows: &SlotRows,
        first: usize,
        members: &[Counted],
    ) -> Flow<Term> {
        let passing = self.filtered(plan, rows, first, members);
        if let Some(kind) = &plan.kind {
            let (arms, input) = Self::arms(plan, rows, first, &passing, 0);
            let needs_distinct = plan.distinct && !matches!(kind, AggregateKind::Extreme(..));
            let arms = if needs_distinct { self.distinct(arms, input) } else { Some(arms) };
            if let Some(term) = arms.and_then(|arms| self.summarise(plan, kind, arms, input)) {
                return Ok(term);
            }
        }
        if self.is_unsorted && plan.follows_order {
            return obstacle("an aggregate of rows whose order differs between repairs");
        }
        let given = if plan.is_window { members } else { &passing };
        let bucket = Bucket {
            function: plan.function(),
            conditions: given.iter().map(|member| member.1).collect(),
            cells: Self::inputs(plan, rows, first, given.iter().map(|member| member.0)),
            frames: None,
            rereads_frames: false,
        };
        let result = self.circuit.bucket(bucket).swap_remove(0);
        Ok(self.bounded(plan, rows, first, &passing, result))
    }

    pub(super) fn group(&mut self, input: &Operator, plan: &GroupPlan, emit: Emit) -> Flow {
        let GroupPlan { step, keys, aggregates } = plan;
        let types: Vec<Type> = keys.iter().map(|key| key.1.ty).collect();
        // A row has the number of its keys, as they are spelled. Those are kept once.
        let (mut spellings, mut spelled, mut numbers) =
            (Keys::by_identity(&types), SlotRows::new(keys.iter().map(|key| key.1)), Vec::new());
        let (mut rows, mut cells, mut terms) =
            (SlotRows::new(aggregates.iter().flat_map(AggregatePlan::cells)), Vec::new(), Vec::new());
        self.run(input, &mut |this, condition| {
            cells.clear();
            aggregates
                .iter()
                .try_for_each(|aggregate| this.aggregate_cells(aggregate, condition, &mut cells))?;
            if keys.is_empty() {
                return Ok(_ = rows.push(condition, &cells));
            }
            terms.clear();
            terms.extend(keys.iter().map(|key| this.get(key.0).clone()));
            this.split(&terms, condition, &mut |_, condition, values| {
                let (number, new) = spellings.intern(values);
                if new {
                    spelled.push(Condition::TRUE, &Vec::from_iter(values.iter().cloned().map(Term::Known)));
                }
                numbers.push(number);
                Ok(_ = rows.push(condition, &cells))
            })
        })?;
        drop(spellings);

        let all = [Vec::from_iter(0..keys.len())];
        for set in step.sets.as_deref().unwrap_or(&all) {
            let groups = self.groups(&rows, (&spelled, &numbers), set)?;
            each(0..groups.len(), |group| {
                let members = &groups[group];
                let present = if set.is_empty() {
                    Condition::TRUE
                } else {
                    self.circuit.any(members.iter().map(|member| member.1))
                };
                let mut first = 0;
                for aggregate in aggregates {
                    let term = self.aggregate(aggregate, &rows, first, members)?;
                    self.slots[aggregate.slot.index()] = self.circuit.given(&term, present);
                    first += aggregate.cells().count();
                }
                for (column, (key, &(_, storage))) in step.keys.iter().zip(keys.iter()).enumerate() {
                    let arm = |&(position, condition): &Counted| {
                        (condition, spelled.row(numbers[position as usize])[column].clone())
                    };
                    self.slots[key.1.index()] = match members {
                        _ if !set.contains(&column) => Term::NULL,
                        [first, ..] if first.1 == Condition::TRUE => arm(first).1,
                        _ => self.spelling(&members.iter().map(arm).collect::<Arms>(), storage),
                    };
                }
                for (slot, arguments) in &step.groupings {
                    let bits =
                        arguments.iter().fold(0, |bits, key| bits << 1 | i32::from(!set.contains(key)));
                    self.slots[slot.index()] = Term::Known(Value::from(bits));
                }
                self.pass(present, emit)
            })?;
        }
        Ok(())
    }

    /// The rows of each group of one grouping set. Each row has the number of its `spelled` keys.
    fn groups(
        &mut self,
        rows: &SlotRows,
        (spelled, numbers): (&SlotRows, &[u32]),
        set: &[usize],
    ) -> Flow<Lists<Counted>> {
        if set.is_empty() {
            return self.classes(rows, &[]);
        }
        let mut group_of = Vec::from_iter(0..spelled.count());
        let mut count = spelled.count();
        if (0..spelled.storages.len())
            .any(|key| !set.contains(&key) || !spelled.storages[key].ty.has_one_spelling())
        {
            let classes = self.classes(spelled, set)?;
            classes.pairs().for_each(|(group, member)| group_of[member.0 as usize] = group);
            count = classes.len();
        }
        let members = (0..).zip(numbers.iter().zip(&rows.conditions));
        Ok(Lists::bucket(
            count,
            members
                .map(|(position, (&number, &condition))| (group_of[number as usize], (position, condition))),
            WATCH,
        ))
    }
}
