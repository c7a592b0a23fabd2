//! Joins: nested loops, in which an input that does not depend on the rows before it is hashed.

use std::cell::RefCell;

use super::{Emit, Executor, Flow, each};
use crate::conflicts::WATCH;
use crate::pg::datum::keys::Keys;
use crate::pg::{OwnedValue, Type};
use crate::repair::Lists;
use crate::strategy::circuit::plan::{JoinStep, Lookup, Operator, SlotExpr};
use crate::strategy::circuit::rows::{HashedRows, SlotRows};
use crate::strategy::circuit::terms::{Condition, Term};

/// What it costs to start a statement, and to keep one of its rows, in the planner's units.
const START_COST: f64 = 5.0;
const ROW_COST: f64 = 0.02;

/// The most combinations of keys under which one row is hashed, or looked for.
const MAX_KEY_CELLS: usize = 256;

impl Executor {
    pub(super) fn join(&mut self, steps: &[JoinStep], before: Condition, emit: Emit) -> Flow {
        let Some((step, later)) = steps.split_first() else { return emit(self, before) };
        let keys = step.lookup.as_ref().map_or(&[][..], |lookup| &lookup.keys);
        // A row goes on if it passes the filters, and the keys too unless it was found by them.
        let mut go_on = |this: &mut Self, own: Condition, is_matched: bool| {
            let tests = keys.iter().map(|key| &key.test).filter(|_| !is_matched).chain(&step.filters);
            let condition = this.circuit.and(before, own);
            match this.filter(tests, condition)? {
                Condition::FALSE => Ok(()),
                condition => this.join(later, condition, emit),
            }
        };
        if let Some((narrowed, spent)) = &step.narrowed
            && step.lookup.as_ref().is_none_or(|lookup| lookup.rows.get().is_none())
            && let Some(arguments) = self.known(&narrowed.parameters, before)?
        {
            let (Some(_), Operator::Scan(whole)) = (&step.lookup, &step.input) else {
                let plan = narrowed.statement.plan(&arguments);
                return self.scan(narrowed, &plan, &arguments, Condition::TRUE, &mut |this, own| {
                    go_on(this, own, false)
                });
            };
            // Searches pay until they have cost as much as reading it all.
            spent.set(spent.get() + narrowed.plan().cost() + START_COST);
            if spent.get() < whole.plan().cost() + ROW_COST * whole.plan().rows() {
                return self.scan(
                    narrowed,
                    narrowed.plan(),
                    &arguments,
                    Condition::TRUE,
                    &mut |this, own| go_on(this, own, false),
                );
            }
        }
        match &step.lookup {
            Some(lookup) => self.look_up(&step.input, lookup, before, &mut go_on),
            None => self.run(&step.input, &mut |this, own| go_on(this, own, false)),
        }
    }

    #[inline]
    fn filter<'e, 'a: 'e>(
        &mut self,
        tests: impl Iterator<Item = &'e SlotExpr<'a>>,
        mut condition: Condition,
    ) -> Flow<Condition> {
        for test in tests {
            if condition == Condition::FALSE {
                break;
            }
            let passes = self.holds(test, true, condition)?;
            condition = self.circuit.and(condition, passes);
        }
        Ok(condition)
    }

    fn known(&mut self, exprs: &[SlotExpr], guard: Condition) -> Flow<Option<Vec<OwnedValue>>> {
        Ok(Term::values(&self.terms(exprs, guard)?))
    }

    /// The values that some keys have where `given` holds, unless a row with them must be tested against all.
    fn hashable(
        &mut self,
        lookup: &Lookup,
        keys: &[Term],
        given: Condition,
    ) -> Option<Vec<(Condition, Vec<OwnedValue>)>> {
        let mut cases = match Term::values(keys) {
            Some(values) => vec![(given, values)],
            None => self.circuit.cases(keys, given, MAX_KEY_CELLS)?,
        };
        let count = cases.len();
        cases.retain(|case| !case.1.iter().any(|value| value.is_null()));
        (cases.len() == count || !lookup.keys.iter().any(|key| key.passes_null)).then_some(cases)
    }

    fn hash(&mut self, input: &Operator, lookup: &Lookup) -> Flow<HashedRows> {
        let Lookup { carried, keys, .. } = lookup;
        let mut rows = SlotRows::new(
            carried.iter().map(|column| column.1).chain(keys.iter().map(|key| key.inner.storage)),
        );
        let (mut terms, mut is_table) = (Vec::new(), vec![true; keys.len()]);
        self.run(input, &mut |this, condition| {
            terms.clear();
            for (key, is_table) in keys.iter().zip(&mut is_table) {
                let term = this.value(&key.inner, condition)?;
                *is_table &= term.gate().is_none_or(|gate| this.circuit[gate].gate.variables().is_some());
                terms.push(term);
            }
            rows.push(condition, carried.iter().map(|column| this.get(column.0)).chain(&terms));
            Ok(())
        })?;
        let hashed: Vec<usize> =
            (0..keys.len()).filter(|&key| is_table[key] || !is_table.contains(&true)).collect();
        let mut numbers = Keys::by_equality(&hashed.iter().map(|&key| keys[key].ty).collect::<Vec<Type>>());
        let (mut members, mut unhashed) = (Vec::with_capacity(rows.count()), Vec::new());
        each((0..rows.count() as u32).zip(&rows.conditions), |(position, &condition)| {
            terms.clear();
            terms.extend(hashed.iter().map(|&key| rows.row(position)[carried.len() + key].clone()));
            let Some(cases) = self.hashable(lookup, &terms, condition) else {
                unhashed.push(position);
                return Ok(());
            };
            for (condition, values) in cases {
                members.push((numbers.intern(&values).0 as usize, (position, condition)));
            }
            Ok(())
        })?;
        let lists = Lists::bucket(numbers.count(), members.iter().copied(), WATCH);
        Ok(HashedRows { rows, hashed, numbers: RefCell::new(numbers), lists, unhashed })
    }

    fn look_up(
        &mut self,
        input: &Operator,
        lookup: &Lookup,
        before: Condition,
        go_on: &mut dyn FnMut(&mut Self, Condition, bool) -> Flow,
    ) -> Flow {
        if lookup.rows.get().is_none() {
            _ = lookup.rows.set(self.hash(input, lookup)?);
        }
        let HashedRows { rows, hashed, numbers, lists, unhashed } =
            lookup.rows.get().expect("they were just hashed");
        if rows.count() == 0 {
            return Ok(());
        }
        let mut visit = |this: &mut Self, position: u32, condition: Condition, is_matched: bool| {
            this.restore(&lookup.carried, rows.row(position));
            go_on(this, condition, is_matched)
        };
        let keys: Vec<Term> =
            hashed.iter().map(|&key| self.value(&lookup.keys[key].outer, before)).collect::<Flow<_>>()?;
        let Some(cases) = self.hashable(lookup, &keys, Condition::TRUE) else {
            return each(0..rows.count() as u32, |position| {
                visit(self, position, rows.conditions[position as usize], false)
            });
        };
        for (when, values) in cases {
            let Some(number) = numbers.borrow_mut().find(&values) else { continue };
            each(lists[number as usize].iter(), |&(position, own)| {
                let condition = self.circuit.and(when, own);
                visit(self, position, condition, hashed.len() == lookup.keys.len())
            })?;
        }
        each(unhashed.iter(), |&position| visit(self, position, rows.conditions[position as usize], false))
    }
}
