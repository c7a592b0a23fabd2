//! Lowering a recursive `WITH`. Inlining has given each one a level of its own, which only selects from it.

use std::rc::Rc;

use super::lower::{Lowerer, Selected};
use super::rel::{RecursionStep, SlotRel};
use crate::pg::Type;
use crate::pg::tree::node::slots::Slot;
use crate::pg::tree::node::{Entry, Query, SetKind};

/// A recursion whose step is being lowered.
pub struct OpenRecursion {
    name: String,
    round: Slot,
    types: Vec<Type>,
    references: usize,
}

impl<'a> Lowerer<'a, '_> {
    /// Whether a query reads the rows of the last round of a recursion around it.
    pub fn reads_last_round(&self, query: Query) -> bool {
        let mut entries = query.levels().into_iter().flat_map(Query::entries);
        !self.recursions.is_empty() && entries.any(|entry| self.recursion_of(entry).is_some())
    }

    fn recursion_of(&self, entry: Entry) -> Option<usize> {
        let name = entry.recursion_name()?;
        self.recursions.iter().rposition(|open| open.name == name)
    }

    /// An entry of level `at` that names a recursive `WITH` query.
    pub fn recursive_entry(&mut self, entry: Entry<'a>, at: usize) -> Option<Selected<'a>> {
        if let Some(position) = self.recursion_of(entry) {
            let open = &mut self.recursions[position];
            open.references += 1;
            let slots: Vec<Slot> = open.types.iter().map(|&ty| self.lowered.new_slot(ty)).collect();
            return Some((SlotRel::LastRound(open.round, slots.clone()), slots));
        }
        let (name, query) = self.levels[at].query.recursion().filter(|_| entry.recursion_name().is_none())?;
        let SetKind::Operation(_, all, [seed, step], types) = query.set_operations()?.kind() else {
            return None;
        };
        let level = self.enter(query, Some(at));
        let columns: Vec<Slot> = types.iter().map(|&ty| self.lowered.new_slot(ty)).collect();
        let round = self.lowered.new_slot(Type::INT8);
        let seed = self.operand(seed, level, &columns, Vec::new());
        self.recursions.push(OpenRecursion { name, round, types, references: 0 });
        let step = self.operand(step, level, &columns, Vec::new());
        let references = self.recursions.pop()?.references;
        if !all && (references != 1 || !self.takes_rows_singly(&step, round)) {
            return None;
        }
        let recursion = RecursionStep { columns: columns.clone(), round, is_distinct: !all };
        Some((SlotRel::Recursion(Box::new([seed, step]), Rc::new(recursion)), columns))
    }

    /// Whether what a step makes of each row of the last round is independent of the other rows there.
    fn takes_rows_singly(&self, rel: &SlotRel<'a>, round: Slot) -> bool {
        match rel {
            SlotRel::LastRound(..) => true,
            SlotRel::Join(inputs, _) | SlotRel::Concat(inputs) => {
                inputs.iter().all(|input| self.takes_rows_singly(input, round))
            }
            SlotRel::Project(input, _) | SlotRel::Barrier(input) => self.takes_rows_singly(input, round),
            SlotRel::Merge(input, step) if step.sides.is_none() => self.takes_rows_singly(input, round),
            _ => !self.lowered.usage(rel).read.contains(&round),
        }
    }
}
