//! `GROUP BY`, grouping sets and aggregates.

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
        if let Some(argument) = &plan.argument {
            cells.push(if guard == Condition::FALSE { Term::NULL } else { self.value(argument, guard)? });
        }
        // The server's function applies the filter again, and a window needs all of its rows.
        for input in &plan.inputs {
            cells.push(self.value(input, Condition::TRUE)?);
        }
        Ok(())
    }

    /// The `members` that pass an aggregate's filter, each with its position.
    fn filtered(
        &mut self,
        plan: &AggregatePlan,
        rows: &SlotRows,
        first: usize,
        members: &[Counted],
    ) -> Vec<Counted> {
        let passing = |&(position, condition): &Counted| {
            let fails = if plan.filter.is_some() {
                self.circuit.is_null(&rows.row(position)[first])
            } else {
                Condition::FALSE
            };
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

    /// An aggregate of `members`, whose cells start at `first`, if its kind serves.
    pub(super) fn summarise(
        &mut self,
        plan: &AggregatePlan,
        rows: &SlotRows,
        first: usize,
        members: &[Counted],
    ) -> Option<Term> {
        let kind = plan.kind.as_ref().filter(|kind| !matches!(kind, AggregateKind::Float(_)))?;
        let (mut arms, input) = self.arms(plan, rows, first, members);
        if plan.distinct && !matches!(kind, AggregateKind::Extreme(..)) {
            arms = self.distinct(arms, input)?;
        }
        match kind {
            AggregateKind::Count => {
                let counts = |&(condition, ref term): &(Condition, Term)| {
                    let is_null = self.circuit.is_null(term);
                    self.circuit.and(condition, !is_null)
                };
                let conditions: Vec<Condition> = arms.iter().map(counts).collect();
                Some(self.circuit.count(conditions))
            }
            AggregateKind::Extreme(comparator, beats) => Some(self.circuit.extreme(comparator, *beats, arms)),
            AggregateKind::Exact(is_mean) | AggregateKind::Float(is_mean) => self
                .circuit
                .are_finite(&arms, input)
                .then(|| self.circuit.summary(&arms, input, plan.result, *is_mean)),
        }
    }

    /// The values that an aggregate of some kind is given, and their type.
    fn arms(
        &mut self,
        plan: &AggregatePlan,
        rows: &SlotRows,
        first: usize,
        members: &[Counted],
    ) -> (Arms, Storage) {
        let column = plan.argument.as_ref().map(|_| first + usize::from(plan.filter.is_some()));
        let arm = |&(position, condition): &Counted| {
            (condition, column.map_or(Term::Known(true.into()), |column| rows.row(position)[column].clone()))
        };
        let arms = match plan.filter {
            Some(_) => self.filtered(plan, rows, first, members).iter().map(arm).collect(),
            None => members.iter().map(arm).collect(),
        };
        (arms, column.map_or(plan.result, |column| rows.storages[column]))
    }

    /// The server's function over `members`: one result, or for a window one for each.
    pub(super) fn apply(
        &mut self,
        plan: &AggregatePlan,
        rows: &SlotRows,
        first: usize,
        members: &[Counted],
        is_sorted: bool,
    ) -> Vec<Term> {
        let (function, end) = (plan.function(), first + plan.cells().count());
        let columns = end - function.inputs.len()..end;
        let cells = members.iter().flat_map(|member| &rows.row(member.0)[columns.clone()]).cloned().collect();
        self.circuit.bucket(Bucket {
            function,
            conditions: members.iter().map(|member| member.1).collect(),
            cells,
            is_sorted,
        })
    }

    /// Gives the `results` of the server's sum or mean of floats their bounds.
    pub(super) fn bound_floats(
        &mut self,
        plan: &AggregatePlan,
        rows: &SlotRows,
        first: usize,
        members: &[Counted],
        result: Term,
    ) -> Term {
        match plan.kind {
            Some(AggregateKind::Float(is_mean)) if !plan.distinct && result.gate().is_some() => {
                let (arms, input) = self.arms(plan, rows, first, members);
                self.circuit.float_summary(result, &arms, input, is_mean)
            }
            _ => result,
        }
    }

    fn aggregate(
        &mut self,
        plan: &AggregatePlan,
        rows: &SlotRows,
        first: usize,
        members: &[Counted],
    ) -> Flow<Term> {
        if let Some(term) = self.summarise(plan, rows, first, members) {
            return Ok(term);
        }
        if self.is_unsorted && plan.follows_order {
            return obstacle("an aggregate of rows whose order differs between repairs");
        }
        let passing = self.filtered(plan, rows, first, members);
        let result = self.apply(plan, rows, first, &passing, false).swap_remove(0);
        Ok(self.bound_floats(plan, rows, first, members, result))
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
