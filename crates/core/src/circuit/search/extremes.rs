//! The least or greatest value of a term, and all the values of a row.

use std::rc::Rc;

use super::rebuild::Rebuild;
use super::{Search, Steps, Undecided};
use crate::circuit::terms::table::{self, Assignment};
use crate::circuit::terms::{Cases, Comparator, Condition, Gate, Term};
use crate::circuit::{Host, Sameness, Test, ValueOf};

/// The most cells of a table that is made to list a row's values.
const MAX_LISTED_CELLS: usize = 4096;

/// The most repairs in which a row is evaluated to list its values, and the most cells of all their conditions.
const MAX_TRIED: usize = 1 << 14;
const MAX_TRIED_CELLS: usize = 1 << 24;

/// With at most so many repairs, trying each is the quickest way to an extreme.
const FEW_REPAIRS: usize = 64;

/// The most values that a search lists for one row.
const MAX_LISTED: usize = 256;

/// The arms of a choice are searched one by one if there are at most so many.
const MAX_ARMS: usize = 8;

/// An order, and `Less` or `Greater` for the end of it that is wanted.
pub type Goal<'a, H> = (&'a Rc<Comparator<H>>, Test);

/// Whether `value` beats `best`. NULL stands for no value.
fn is_better<H: Host>((comparator, beats): Goal<H>, value: &H::Value, best: &H::Value) -> bool {
    !value.is_null() && comparator.compare(value, best).is_none_or(|order| beats.accepts(order))
}

impl<H: Host> Search<'_, H> {
    /// The value of `term` that beats all others in the repairs where `given` holds. It is `best` if none beats that,
    /// and NULL stands for no value.
    pub fn extreme(
        &mut self,
        term: &Term<H>,
        given: Condition,
        goal: Goal<H>,
        best: H::Value,
    ) -> Result<H::Value, Undecided> {
        self.question(|search| search.improve(term, given, goal, best))
    }

    fn improve(
        &mut self,
        term: &Term<H>,
        given: Condition,
        goal: Goal<H>,
        mut best: H::Value,
    ) -> Result<H::Value, Undecided> {
        H::check_depth();
        if let Some(cases) = self.circuit.cases(std::slice::from_ref(term), given, MAX_LISTED_CELLS) {
            return self.best_case(cases, goal, best);
        }
        let gate = term.gate().expect("a known term is one case");
        match &self.circuit[gate].gate {
            Gate::First(arms) if arms.len() <= MAX_ARMS => {
                let mut untaken = given;
                for (condition, arm) in arms.clone() {
                    best = self.improve_arm(&arm, [untaken, condition], goal, best)?;
                    untaken = self.circuit.and(untaken, !condition);
                }
                return Ok(best);
            }
            Gate::Extreme(by, own, arms) if *own == goal.1 && by.is_same(goal.0) => {
                let arms = arms.clone();
                let improve = |best, (condition, arm)| self.improve_arm(&arm, [given, condition], goal, best);
                return arms.into_iter().try_fold(best, improve);
            }
            _ => {}
        }
        if let Some(peak) = self.peak(term, goal.1, given).filter(|peak| !peak.value.is_null()) {
            if !is_better(goal, &peak.value, &best) {
                if peak.is_proven {
                    return Ok(best);
                }
            } else if peak.repair.map_or(Ok(true), |values| self.holds_under(given, &values))? {
                if peak.is_proven {
                    return Ok(peak.value);
                }
                best = peak.value;
            }
        }
        if let Gate::Item(..) = self.circuit[gate].gate {
            let written = Rebuild::new(self, Vec::new()).term(term)?;
            if !written.gate().is_some_and(|gate| matches!(self.circuit[gate].gate, Gate::Item(..))) {
                return self.improve(&written, given, goal, best);
            }
        }
        if self.budget.steps_taken == Steps::All
            && let Ok(found) = self.best_of_each_repair(term, given, goal, &best, FEW_REPAIRS)
        {
            return Ok(found);
        }
        // Each better value is a question of its own. Those get as many steps as trying each repair may take.
        let repairs = self.support([gate].into_iter().chain(given.gate()))?;
        let repairs = table::combinations(&repairs);
        if repairs > MAX_TRIED || self.budget.steps_taken != Steps::All {
            return self.climb(term, given, goal, best);
        }
        self.within(16 * repairs as u64, |search| search.climb(term, given, goal, best.clone()))
            .or_else(|_| self.best_of_each_repair(term, given, goal, &best, MAX_TRIED))
            .or_else(|_| self.climb(term, given, goal, best))
    }

    fn improve_arm(
        &mut self,
        arm: &Term<H>,
        [given, counts]: [Condition; 2],
        goal: Goal<H>,
        best: H::Value,
    ) -> Result<H::Value, Undecided> {
        let taken = self.circuit.and(given, counts);
        self.budget.allow_for_question();
        self.improve(arm, taken, goal, best)
    }

    fn best_case(
        &mut self,
        mut cases: Cases<H>,
        goal: Goal<H>,
        best: H::Value,
    ) -> Result<H::Value, Undecided> {
        cases.retain(|case| is_better(goal, &case.1[0], &best));
        cases.sort_by(|one, other| {
            goal.0.compare(&one.1[0], &other.1[0]).unwrap_or(std::cmp::Ordering::Equal)
        });
        if goal.1 == Test::Greater {
            cases.reverse();
        }
        for (condition, values) in cases {
            if self.settle(condition)?.is_some() {
                return Ok(values[0].clone());
            }
        }
        Ok(best)
    }

    fn best_of_each_repair(
        &mut self,
        term: &Term<H>,
        given: Condition,
        goal: Goal<H>,
        best: &H::Value,
        max_cells: usize,
    ) -> Result<H::Value, Undecided> {
        let table = self.in_each_repair(std::slice::from_ref(term), given, max_cells)?;
        let values = table.cells.into_iter().flatten().flatten();
        Ok(values.fold(best.clone(), |best, value| if is_better(goal, &value, &best) { value } else { best }))
    }

    /// Asks for a better value until there is none.
    fn climb(
        &mut self,
        term: &Term<H>,
        given: Condition,
        goal: Goal<H>,
        mut best: H::Value,
    ) -> Result<H::Value, Undecided> {
        loop {
            let mark = self.circuit.mark();
            let wanted = if best.is_null() {
                !self.circuit.is_null(term)
            } else {
                self.circuit.compare(goal.0, goal.1, [term, &Term::Known(best.clone())])
            };
            let wanted = self.circuit.and(given, wanted);
            let Some(values) = self.settle(wanted)? else { return Ok(best) };
            self.circuit.cut_back(mark);
            let value = self.evaluate(term, &values)?;
            best = is_better(goal, &value, &best).then_some(value).ok_or(Undecided)?;
        }
    }

    /// Whether `given` holds in some repair with these values.
    fn holds_under(&mut self, given: Condition, values: &Assignment) -> Result<bool, Undecided> {
        if given == Condition::TRUE || self.check(given, values.clone())?.is_some() {
            return Ok(true);
        }
        let own = self.support(given.gate())?;
        let shared = values.iter().copied().filter(|(variable, _)| own.binary_search(variable).is_ok());
        let rest = Rebuild::new(self, shared.collect()).condition(given)?;
        Ok(self.settle(rest)?.is_some())
    }

    /// The rows that `terms` make where `given` holds, each with when. Some may be in no repair.
    pub fn rows(&mut self, terms: &[Term<H>], given: Condition) -> Result<Cases<H>, Undecided> {
        if let Some(cases) = self.circuit.cases(terms, given, MAX_LISTED_CELLS) {
            return Ok(cases);
        }
        let terms = &self.written_out(terms)?;
        if self.budget.steps_taken == Steps::All
            && let Ok(table) = self.in_each_repair(terms, given, MAX_TRIED)
            && let Some(cases) = self.circuit.cases_of(terms, table, Condition::TRUE, MAX_TRIED_CELLS)
        {
            return Ok(cases);
        }
        let (mut rows, mut rest) = (Vec::new(), given);
        while let Some(found) = self.find(rest)? {
            if rows.len() == MAX_LISTED {
                return Err(Undecided);
            }
            let values: Vec<H::Value> =
                terms.iter().map(|term| self.evaluate(term, &found)).collect::<Result<_, _>>()?;
            let mut same = Vec::new();
            for (term, value) in terms.iter().zip(&values) {
                let Some(ty) = term.gate().map(|gate| self.circuit[gate].storage) else { continue };
                same.push(self.circuit.are_same(
                    ty,
                    [term, &Term::Known(value.clone())],
                    Sameness::Identical,
                ));
            }
            let same = self.circuit.all(same);
            rest = self.circuit.and(rest, !same);
            rows.push((self.circuit.and(given, same), values));
        }
        Ok(rows)
    }

    /// The same terms, each over just the rows that it depends on.
    fn written_out(&mut self, terms: &[Term<H>]) -> Result<Vec<Term<H>>, Undecided> {
        self.budget.allow_for_question();
        Rebuild::new(self, Vec::new()).terms(terms)
    }
}
