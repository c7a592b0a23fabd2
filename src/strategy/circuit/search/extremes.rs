//! The least or greatest value of a term, and all the values of a row.

use std::rc::Rc;

use super::rebuild::Rebuild;
use super::{Search, Undecided};
use crate::pg::base::watch;
use crate::pg::{OwnedValue, Test, Value};
use crate::strategy::circuit::terms::table::Assignment;
use crate::strategy::circuit::terms::{Arithmetic, Comparator, Condition, Gate, Term};

/// The most cells of a table that is made to list a row's values.
const MAX_LISTED_CELLS: usize = 4096;

/// The most values that are listed for a row that is no such table.
const MAX_LISTED: usize = 256;

/// The arms of a choice are searched one by one if there are at most so many.
const MAX_ARMS: usize = 8;

impl Search<'_> {
    /// The value of `term` that beats all others by the test, `Less` or `Greater`, in the repairs where `given`
    /// holds. It is `best` if none beats that, and NULL stands for no value.
    pub fn extreme(
        &mut self,
        term: &Term,
        given: Condition,
        goal: (&Rc<Comparator>, Test),
        best: OwnedValue,
    ) -> Result<OwnedValue, Undecided> {
        self.question(|search| {
            let is_item = term.gate().is_some_and(|gate| matches!(search.circuit[gate].gate, Gate::Item(..)));
            let term = if is_item { Rebuild::new(search, Vec::new()).term(term)? } else { term.clone() };
            search.improve(&term, given, goal, best)
        })
    }

    fn improve(
        &mut self,
        term: &Term,
        given: Condition,
        goal @ (comparator, beats): (&Rc<Comparator>, Test),
        mut best: OwnedValue,
    ) -> Result<OwnedValue, Undecided> {
        watch::check_depth();
        let is_better = |value: &Value, best: &Value| {
            !value.is_null() && comparator.order.compare(value, best).is_none_or(|order| beats.accepts(order))
        };
        if let Some(mut cases) = self.circuit.cases(std::slice::from_ref(term), given, MAX_LISTED_CELLS) {
            cases.retain(|case| is_better(&case.1[0], &best));
            cases.sort_by(|one, other| {
                comparator.order.compare(&one.1[0], &other.1[0]).unwrap_or(std::cmp::Ordering::Equal)
            });
            if beats == Test::Greater {
                cases.reverse();
            }
            for (condition, values) in cases {
                if self.satisfy(condition)?.is_some() {
                    return Ok(values[0].clone());
                }
            }
            return Ok(best);
        }
        let (arms, are_exclusive) = match term.gate().map(|gate| &self.circuit[gate].gate) {
            Some(Gate::First(arms)) if arms.len() <= MAX_ARMS => (arms.clone(), true),
            Some(Gate::Extreme(by, own, arms)) if *own == beats && by.storage.ty == comparator.storage.ty => {
                (arms.clone(), false)
            }
            _ => (Vec::new(), false),
        };
        if !arms.is_empty() {
            let mut untaken = given;
            for (condition, arm) in arms {
                let taken = self.circuit.and(untaken, condition);
                self.budget.steps += super::STEPS_PER_QUESTION;
                best = self.improve(&arm, taken, goal, best)?;
                if are_exclusive {
                    untaken = self.circuit.and(untaken, !condition);
                }
            }
            return Ok(best);
        }
        if let Some(values) = self.exact_extreme(term, beats) {
            let value = self.value(term, &values);
            if !value.is_null() && !is_better(&value, &best) {
                return Ok(best);
            }
            if !value.is_null() && self.holds_under(given, &values)? {
                return Ok(value);
            }
        }
        loop {
            let mark = self.circuit.mark();
            let wanted = match best.is_null() {
                true => !self.circuit.is_null(term),
                false => self.circuit.compare(comparator, beats, [term, &Term::Known(best.clone())]),
            };
            let wanted = self.circuit.and(given, wanted);
            let Some(values) = self.satisfy(wanted)? else { return Ok(best) };
            self.circuit.cut_back(mark);
            let value = self.value(term, &values);
            best = is_better(&value, &best).then_some(value).ok_or(Undecided)?;
        }
    }

    /// Whether `given` holds in some repair with these values.
    fn holds_under(&mut self, given: Condition, values: &Assignment) -> Result<bool, Undecided> {
        if self.check(given, values.clone())?.is_some() {
            return Ok(true);
        }
        let own = self.support(given.gate())?;
        let shared = values.iter().copied().filter(|(variable, _)| own.binary_search(variable).is_ok());
        let rest = Rebuild::new(self, shared.collect()).condition(given)?;
        Ok(self.satisfy(rest)?.is_some())
    }

    /// A repair in which a term is least or greatest, if it follows exact arithmetic in order.
    fn exact_extreme(&mut self, term: &Term, beats: Test) -> Option<Assignment> {
        let gate = term.gate()?;
        // A bound on floats is the server's result in the repair where the exact value is extreme.
        if let Gate::Near(_, like, _) = &self.circuit[gate].gate {
            let inner = match like.gate().map(|like| &self.circuit[like].gate) {
                Some(Gate::First(arms)) => &arms[0].1,
                _ => like,
            };
            return self.exact_extreme(&inner.clone(), beats);
        }
        if let Gate::Call(operation, arguments) = &self.circuit[gate].gate {
            let bounds = |at: usize| self.circuit.bounds(&arguments[at], operation.inputs[at]);
            let is_positive =
                |at| (bounds(at).low > 0.0 || bounds(at).high < 0.0).then(|| bounds(at).low > 0.0);
            let open: Vec<usize> =
                (0..arguments.len()).filter(|&at| arguments[at].gate().is_some()).collect();
            let rises = match (operation.shape, &open[..]) {
                (Arithmetic::Add | Arithmetic::Convert | Arithmetic::Round(..), [_])
                | (Arithmetic::Subtract, [0]) => Some(true),
                (Arithmetic::Negate | Arithmetic::Subtract, [_]) => Some(false),
                (Arithmetic::Multiply, &[at]) | (Arithmetic::Divide, &[at @ 0]) => is_positive(1 - at),
                (Arithmetic::Divide, [1]) => is_positive(1).and(is_positive(0)).map(|positive| !positive),
                (Arithmetic::Absolute, [0]) => is_positive(0),
                _ => None,
            };
            if let Some(rises) = rises {
                return self
                    .exact_extreme(&arguments[open[0]].clone(), if rises { beats } else { beats.flipped() });
            }
        }
        let exact = self.exact(term, self.circuit[gate].storage).filter(|exact| exact.is_attained())?;
        Some(self.greatest(if beats == Test::Less { exact.negated() } else { exact })?.1)
    }

    /// The rows that `terms` make where `given` holds, each with when. Some may be in no repair.
    pub fn rows(
        &mut self,
        terms: &[Term],
        given: Condition,
    ) -> Result<Vec<(Condition, Vec<OwnedValue>)>, Undecided> {
        if let Some(cases) = self.circuit.cases(terms, given, MAX_LISTED_CELLS) {
            return Ok(cases);
        }
        let (mut rows, mut rest) = (Vec::new(), given);
        while let Some(found) = self.find(rest)? {
            let values =
                Some(self.read(terms, &found)).filter(|_| rows.len() < MAX_LISTED).ok_or(Undecided)?;
            let mut same = Vec::new();
            for (term, value) in terms.iter().zip(&values) {
                same.extend(term.gate().map(|gate| {
                    self.circuit.are_same(
                        self.circuit[gate].storage.ty,
                        [term, &Term::Known(value.clone())],
                        true,
                    )
                }));
            }
            let same = self.circuit.all(same);
            rest = self.circuit.and(rest, !same);
            rows.push((self.circuit.and(given, same), values));
        }
        Ok(rows)
    }
}
