//! `cqa_blame`: the conflicts that keep a query's result from being the same in every repair.

use std::cmp::Reverse;

use super::Prepared;
use super::survey::{ShownRows, denial_edges, edge_classes};
use crate::conflicts::WATCH;
use crate::exec::{Job, Wanted};
use crate::pg::{Oid, OwnedValue, Value};
use crate::query::lower::Form;
use crate::repair::{Blamed, Conflict, ConstraintId, Lists, RowId};
use crate::scope::Scope;
use crate::strategy::choose;

/// One row of a conflict that is to blame.
pub struct BlameLine<'a> {
    /// How many uncertain answers or groups the conflict reaches.
    pub answers: i64,
    pub constraint: &'a str,
    /// Its number in the result, from 1.
    pub conflict: i64,
    pub relation: Oid,
    /// The row as `jsonb`.
    pub row: OwnedValue,
}

/// The conflicts as users know them: whole groups, and single edges of denials.
#[derive(Default)]
struct BlamedConflicts {
    rows: Lists<RowId>,
    headings: Vec<(ConstraintId, u64)>,
}

impl BlamedConflicts {
    fn add(&mut self, scope: &Scope, Blamed { conflict, results, tied }: Blamed) {
        match edge_classes(scope, &conflict) {
            None => self.rows.push(conflict.rows.iter().copied()),
            Some(classes) => {
                let ranks: hashbrown::HashMap<RowId, u64> = tied.into_iter().collect();
                let is_tie =
                    |[a, b]: [RowId; 2]| ranks.get(&a).is_some_and(|rank| ranks.get(&b) == Some(rank));
                denial_edges(conflict.rows, classes, |edge| {
                    if is_tie(edge) {
                        self.rows.push(edge);
                    }
                });
            }
        }
        self.headings.resize(self.rows.len(), (conflict.constraint, results));
    }
}

impl Prepared {
    /// Hands over each row of each conflict on which an uncertain answer depends, those that reach most first.
    pub fn blame(&self, arguments: &[Value], mut emit: impl FnMut(BlameLine)) {
        let scope = &self.analysis.scope;
        if scope.constraints.is_empty() {
            return;
        }
        let mut job = Job::new(&self.analysis, arguments, Form::Rows, Wanted::Explained);
        let (results, mut blamed) = (choose::deciding_rows(&mut job), BlamedConflicts::default());
        job.decide(|context| {
            let wholes = context.detector.whole_groups();
            let whole_of = |part: &Conflict| wholes.of(part);
            let (decider, lineage) = context.decider();
            decider
                .blame(lineage, &results, whole_of)
                .into_iter()
                .for_each(|conflict| blamed.add(scope, conflict));
        });

        let context = job.context();
        let detector = &context.borrow().detector;
        let first_place = |number: usize| blamed.rows[number].iter().map(|&row| detector.place_of(row)).min();
        let key =
            |(number, &(constraint, results))| (Reverse(results), constraint, first_place(number), number);
        let mut order: Vec<_> = blamed.headings.iter().enumerate().map(key).collect();
        WATCH.sort_by_key(&mut order, |&key| key);
        let mut shown = ShownRows::of(detector, blamed.rows.iter().flatten().copied());
        for (conflict, (Reverse(results), constraint, _, number)) in (1..).zip(order) {
            let constraint = &scope.constraints[constraint.0 as usize].constraint.name;
            shown.show(&blamed.rows[number], |relation, row| {
                emit(BlameLine { answers: results as i64, constraint, conflict, relation, row })
            });
        }
    }
}
