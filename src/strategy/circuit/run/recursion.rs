//! Recursive `WITH`, run once on all rows. Each row that it derives has the condition of its derivation.

use std::rc::Rc;

use super::{Emit, Executor, Flow, each, obstacle};
use crate::pg::Type;
use crate::pg::datum::keys::Keys;
use crate::pg::tree::node::slots::Slot;
use crate::strategy::circuit::plan::RecursionPlan;
use crate::strategy::circuit::rows::SlotRows;
use crate::strategy::circuit::terms::{Condition, Term};

/// A recursion may be endless, for a `LIMIT` around it to stop. It is then left to the server.
const MAX_ROUNDS: u32 = 100_000;

/// From this round on, each round whose number is a power of two drops the rows that no repair has.
const FIRST_PRUNED_ROUND: u32 = 16;

/// A row is merged with one of at most so many copies before it.
const MAX_COMPARED_COPIES: usize = 4;

const ENDLESS: &str = "a recursive WITH that may not end";

impl RecursionPlan<'_> {
    fn no_rows(&self) -> SlotRows {
        SlotRows::new(self.columns.iter().map(|column| column.1))
    }

    fn types(&self) -> Vec<Type> {
        self.columns.iter().map(|column| column.1.ty).collect()
    }
}

impl Executor {
    pub(super) fn recursion(&mut self, plan: &RecursionPlan, emit: Emit) -> Flow {
        if plan.is_distinct { self.closure(plan, emit) } else { self.rounds(plan, emit) }
    }

    pub(super) fn last_round(&mut self, round: Slot, slots: &[Slot], emit: Emit) -> Flow {
        let rows = self.last_rounds[&round].clone();
        self.replay(&rows, slots, emit)
    }

    fn step(&mut self, plan: &RecursionPlan, last: SlotRows) -> Flow<SlotRows> {
        self.last_rounds.insert(plan.round, Rc::new(last));
        self.collect(&plan.step, &plan.columns)
    }

    /// `UNION ALL`: in each repair, a round's rows are what the step makes of that repair's rows of the round before.
    fn rounds(&mut self, plan: &RecursionPlan, emit: Emit) -> Flow {
        let slots: Vec<Slot> = plan.columns.iter().map(|column| column.0).collect();
        let mut rows = self.collect(&plan.seed, &plan.columns)?;
        for round in 1..MAX_ROUNDS {
            // Rows that conflict may form a cycle that no repair has.
            if round >= FIRST_PRUNED_ROUND && round.is_power_of_two() {
                for condition in &mut rows.conditions {
                    if !self.search().allows(*condition).unwrap_or(true) {
                        *condition = Condition::FALSE;
                    }
                }
            }
            self.merge_copies(plan, &mut rows);
            if rows.conditions.iter().all(|&condition| condition == Condition::FALSE) {
                return Ok(());
            }
            self.replay(&rows, &slots, emit)?;
            rows = self.step(plan, rows)?;
        }
        obstacle(ENDLESS)
    }

    /// Makes one row of copies that exclude each other. Otherwise each duplicate on a path would double the rows below it.
    fn merge_copies(&mut self, plan: &RecursionPlan, rows: &mut SlotRows) {
        let mut numbers = None;
        let mut copies: Vec<Vec<usize>> = Vec::new();
        for row in 0..rows.count() {
            let condition = rows.conditions[row];
            let Some(values) = condition.gate().and_then(|_| Term::values(rows.row(row as u32))) else {
                continue;
            };
            let (number, is_new) =
                numbers.get_or_insert_with(|| Keys::by_identity(&plan.types())).intern(&values);
            copies.extend(is_new.then(Vec::new));
            let earlier = &mut copies[number as usize];
            let mut excludes =
                |&&other: &&usize| self.circuit.and(rows.conditions[other], condition) == Condition::FALSE;
            match earlier.iter().rev().take(MAX_COMPARED_COPIES).find(|other| excludes(other)) {
                Some(&other) => {
                    rows.conditions[other] = self.circuit.either(rows.conditions[other], condition);
                    rows.conditions[row] = Condition::FALSE;
                }
                None => earlier.push(row),
            }
        }
    }

    /// `UNION`: a repair has a row if it has one of the row's derivations. A derivation goes through the step again only if
    /// some repair has it and no earlier one. Those that every repair has go first, which spares most of the others.
    fn closure(&mut self, plan: &RecursionPlan, emit: Emit) -> Flow {
        let mut closure =
            Closure { numbers: Keys::by_equality(&plan.types()), rows: plan.no_rows(), waiting: Vec::new() };
        let mut derived = self.collect(&plan.seed, &plan.columns)?;
        for _ in 0..MAX_ROUNDS {
            let mut next = plan.no_rows();
            each((0..derived.count() as u32).zip(&derived.conditions), |(row, &condition)| {
                self.split(derived.row(row), condition, &mut |_, condition, values| {
                    closure.add(condition, values, &mut next)
                })
            })?;
            if next.count() == 0 {
                self.take_waiting(&mut closure, &mut next)?;
            }
            if next.count() == 0 {
                // The server's rows come in the order of their shortest derivations.
                self.is_unsorted = true;
                return self.replay(
                    &closure.rows,
                    &Vec::from_iter(plan.columns.iter().map(|column| column.0)),
                    emit,
                );
            }
            derived = self.step(plan, next)?;
        }
        obstacle(ENDLESS)
    }

    fn take_waiting(&mut self, closure: &mut Closure, next: &mut SlotRows) -> Flow {
        let mut waiting = std::mem::take(&mut closure.waiting);
        waiting.sort_by_key(|derivation| derivation.0);
        let rows: Vec<_> = waiting.chunk_by(|one, other| one.0 == other.0).collect();
        each(rows.into_iter(), |derivations| {
            let row = derivations[0].0;
            let known = closure.rows.conditions[row as usize];
            if known == Condition::TRUE {
                return Ok(());
            }
            let either = |any, derivation: &(u32, Condition)| self.circuit.either(any, derivation.1);
            let derived = derivations.iter().fold(Condition::FALSE, either);
            let is_new = self.circuit.and(derived, !known);
            if self
                .search()
                .allows(is_new)
                .map_err(|_| super::undecided("the rows of a recursive WITH", is_new))?
            {
                closure.rows.conditions[row as usize] = self.circuit.either(known, derived);
                next.push(derived, closure.rows.row(row));
            }
            Ok(())
        })
    }
}

/// The rows of a recursive `UNION` so far.
struct Closure {
    numbers: Keys,
    /// By their numbers, each with when one of the derivations holds that have been taken.
    rows: SlotRows,
    /// The other derivations.
    waiting: Vec<(u32, Condition)>,
}

impl Closure {
    /// Takes a derivation at once if every repair has it, and then adds its row to `next` if that is news.
    fn add(&mut self, condition: Condition, values: &[crate::pg::OwnedValue], next: &mut SlotRows) -> Flow {
        let (row, is_new) = self.numbers.intern(values);
        if is_new {
            self.rows.push(Condition::FALSE, &Vec::from_iter(values.iter().cloned().map(Term::Known)));
        }
        let mut pairs = self.rows.row(row).iter().zip(values);
        if !pairs.all(|(term, value)| term.known().is_some_and(|known| known.is_identical(value))) {
            return obstacle("a recursive UNION of equal values that are written differently");
        }
        match (self.rows.conditions[row as usize], condition) {
            (Condition::TRUE, _) => {}
            (_, Condition::TRUE) => {
                self.rows.conditions[row as usize] = Condition::TRUE;
                next.push(Condition::TRUE, self.rows.row(row));
            }
            _ => self.waiting.push((row, condition)),
        }
        Ok(())
    }
}
