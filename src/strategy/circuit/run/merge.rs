//! `DISTINCT`, `UNION`, `INTERSECT` and `EXCEPT`.

use super::{Emit, Executor, Flow, Stop, each};
use crate::pg::tree::node::SetOperator;
use crate::strategy::circuit::plan::{Carried, MergeStep, Operator};
use crate::strategy::circuit::rows::{Counted, SlotRows};
use crate::strategy::circuit::terms::{Arms, Condition, Sameness, SumBuilder, Term, Test};

/// The most rows that are compared pair by pair, because only values that cannot be listed tell them apart.
const MAX_COMPARED: usize = 500;

impl Executor {
    pub(super) fn merge(
        &mut self,
        input: &Operator,
        step: &MergeStep,
        carried: &Carried,
        emit: Emit,
    ) -> Flow {
        let (rows, width) = (self.collect(input, carried)?, step.columns.len());
        let is_listed = |&column: &usize| {
            let mut gates = (0..rows.count() as u32).filter_map(|position| rows.row(position)[column].gate());
            gates.all(|gate| self.circuit[gate].gate.variables().is_some())
        };
        let (listed, others): (Vec<usize>, Vec<usize>) = (0..width).partition(is_listed);
        let classes = self.classes(&rows, &listed)?;
        each(0..classes.len(), |class| {
            let is_left = |member: &Counted| {
                rows.row(member.0)
                    .get(width)
                    .is_none_or(|side| side.known().is_some_and(|side| side.is_true()))
            };
            let (left, right): (Vec<Counted>, Vec<Counted>) =
                classes[class].iter().partition(|member| is_left(member));
            let is_known =
                |member: &Counted| others.iter().all(|&column| rows.row(member.0)[column].known().is_some());
            if left.is_empty() {
                return Ok(());
            }
            if others.is_empty() {
                return self.merge_equal(step, carried, &rows, [&left, &right], emit);
            }
            if classes[class].iter().all(is_known) {
                let mut own = SlotRows::new(rows.storages.iter().copied());
                classes[class].iter().for_each(|member| _ = own.push(member.1, rows.row(member.0)));
                return self.classes(&own, &others)?.iter().try_for_each(|members| {
                    let (left, right): (Vec<Counted>, Vec<Counted>) =
                        members.iter().partition(|member| is_left(&classes[class][member.0 as usize]));
                    self.merge_equal(step, carried, &own, [&left, &right], emit)
                });
            }
            self.merge_pairs(step, carried, (&rows, &others), [&left, &right], emit)
        })
    }

    /// For rows that are equal wherever they are there.
    fn merge_equal(
        &mut self,
        step: &MergeStep,
        carried: &Carried,
        rows: &SlotRows,
        [left, right]: [&[Counted]; 2],
        emit: Emit,
    ) -> Flow {
        if let Some((operator, true, _)) = step.sides {
            let (others, mut earlier) = (
                self.circuit.count(right.iter().map(|member| member.1)),
                SumBuilder::new(self.circuit.summaries.count.storage),
            );
            return each(left.iter(), |&(position, condition)| {
                let before = earlier.so_far(&mut self.circuit);
                earlier.count(&mut self.circuit, condition);
                let is_kept = self.is_kept_copy(operator, &before, &others);
                self.emit_given(carried, rows.row(position), [condition, is_kept], emit)
            });
        }
        let [is_left, is_right] =
            [left, right].map(|side| self.circuit.any(side.iter().map(|member| member.1)));
        let is_kept =
            step.sides.map_or(Condition::TRUE, |sides| is_right.negated_if(sides.0 == SetOperator::Except));
        if is_left == Condition::FALSE || is_kept == Condition::FALSE {
            return Ok(());
        }
        let mut terms = Vec::new();
        for (column, &(_, storage)) in carried.iter().enumerate() {
            let arms: Arms = left
                .iter()
                .map(|member| (member.1, self.circuit.given(&rows.row(member.0)[column], member.1)))
                .collect();
            terms.push(self.spelling(&arms, storage));
        }
        self.emit_given(carried, &terms, [is_left, is_kept], emit)
    }

    /// For rows that may differ in some `columns`.
    fn merge_pairs(
        &mut self,
        step: &MergeStep,
        carried: &Carried,
        (rows, columns): (&SlotRows, &[usize]),
        [left, right]: [&[Counted]; 2],
        emit: Emit,
    ) -> Flow {
        if left.len() + right.len() > MAX_COMPARED {
            let gates = left.iter().flat_map(|member| rows.row(member.0)).filter_map(|term| term.gate());
            return Err(Stop::Undecided(
                "DISTINCT over many values that differ between repairs".into(),
                gates.collect(),
            ));
        }
        each(left.iter().enumerate(), |(number, &(position, condition))| {
            let [earlier, others] = [&left[..number], right].map(|side| {
                let is_same = |&(other, is_there): &Counted| {
                    let same = |&column: &usize| {
                        self.circuit.are_same(
                            rows.storages[column],
                            [position, other].map(|row| &rows.row(row)[column]),
                            Sameness::Equal,
                        )
                    };
                    let parts: Vec<Condition> = columns.iter().map(same).chain([is_there]).collect();
                    self.circuit.all(parts)
                };
                side.iter().map(is_same).collect::<Vec<_>>()
            });
            let is_kept = match step.sides {
                Some((operator, true, _)) => {
                    let [earlier, others] = [earlier, others].map(|side| self.circuit.count(side));
                    self.is_kept_copy(operator, &earlier, &others)
                }
                sides => {
                    let [is_repeat, is_right] = [earlier, others].map(|side| self.circuit.any(side));
                    self.circuit.and(
                        !is_repeat,
                        is_right.negated_if(sides.is_none_or(|sides| sides.0 == SetOperator::Except)),
                    )
                }
            };
            self.emit_given(carried, rows.row(position), [condition, is_kept], emit)
        })
    }

    /// For `ALL`: whether a copy stays that has so many `earlier` ones on the left, and so many `others` on the right.
    fn is_kept_copy(&mut self, operator: SetOperator, earlier: &Term, others: &Term) -> Condition {
        let (by, test) = (
            self.circuit.summaries.count.clone(),
            if operator == SetOperator::Intersect { Test::Less } else { Test::AtLeast },
        );
        self.circuit.compare(&by, test, [earlier, others])
    }

    fn emit_given(
        &mut self,
        carried: &Carried,
        terms: &[Term],
        [is_there, is_kept]: [Condition; 2],
        emit: Emit,
    ) -> Flow {
        for (&(slot, _), term) in carried.iter().zip(terms) {
            self.slots[slot.index()] = self.circuit.given(term, is_there);
        }
        let condition = self.circuit.and(is_there, is_kept);
        self.pass(condition, emit)
    }
}
