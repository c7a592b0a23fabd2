//! Finding a repair in which a condition holds, or showing that there is none.
//!
//! The steps go cheapest first: tables, tighter bounds, independent parts, a guessed repair, the exact extremes of
//! sums, and trying each value of one variable. Where that drags on, trying every repair and the SAT solver get their
//! turns. Only a repair that was evaluated says yes, and only a bound or a finished search says no.

mod eliminate;
mod exhaust;
mod extremes;
mod guess;
mod linear;
mod peaks;
mod rebuild;
mod separate;
mod solver;

use std::cmp::Ordering;

pub use guess::Guess;
use hashbrown::HashMap;
use num_traits::Signed;
use rebuild::Rebuild;

use super::terms::table::{self, Assignment, Variable};
use super::terms::{Circuit, Condition, Gate, GateId, Term, Valuation};
use crate::circuit::{Host, Test};
use crate::number::Interval;
use crate::repair::UnionFind;

/// The steps that a call may take for each repair that `cqa.max_repairs` allows. A step is about a tenth of a
/// microsecond's to a microsecond's work.
const STEPS_PER_REPAIR: u64 = 1000;

/// The steps that each question adds to those, so that the number of easy questions has no limit.
const STEPS_PER_QUESTION: u64 = 2000;

/// The same for each variable.
const STEPS_PER_VARIABLE: u64 = 200;

/// The case splits of a question's first try, and the steps that the other methods then get for theirs.
const FIRST_SPLITS: u64 = 32;
const FIRST_STEPS: u64 = 50_000;

/// A question took more work than `cqa.max_repairs` allows.
#[derive(Debug)]
pub struct Undecided;

/// Which steps a search takes. Tests leave some out, to reach the later ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Steps {
    All,
    /// No guessed repairs.
    Splits,
    /// The solver first.
    Solver,
}

/// What the searches of one call share.
pub struct SearchBudget {
    steps: u64,
    /// What easy questions leave over is kept only up to this, so that a hard one after them still fails soon.
    most_steps: u64,
    /// The case splits that the current question has left.
    splits: u64,
    max_repairs: u64,
    steps_taken: Steps,
    /// It starts the same in each call, so a call's work does too.
    pub random: fastrand::Rng,
    pub cases_tried: u64,
    pub solver_calls: u64,
}

impl SearchBudget {
    /// For a call that may do about the work of running its query on so many repairs.
    pub fn new(max_repairs: u64, steps_taken: Steps) -> Self {
        Self {
            steps: max_repairs * STEPS_PER_REPAIR,
            most_steps: max_repairs * STEPS_PER_REPAIR,
            splits: 0,
            max_repairs,
            steps_taken,
            random: fastrand::Rng::with_seed(0),
            cases_tried: 0,
            solver_calls: 0,
        }
    }

    pub fn guesses(&self) -> bool {
        self.steps_taken == Steps::All
    }

    /// Allows for a circuit with so many variables, so that the work may grow with the data.
    pub fn allow_for(&mut self, variables: usize) {
        self.steps += variables as u64 * STEPS_PER_VARIABLE;
        self.most_steps += variables as u64 * STEPS_PER_VARIABLE;
    }

    fn allow_for_question(&mut self) {
        self.steps = self.steps.min(self.most_steps) + STEPS_PER_QUESTION;
    }
}

pub struct Search<'c, H: Host> {
    pub circuit: &'c mut Circuit<H>,
    pub budget: &'c mut SearchBudget,
}

type Found = Result<Option<Assignment>, Undecided>;

impl<H: Host> Search<'_, H> {
    pub fn spend(&mut self, steps: usize) -> Result<(), Undecided> {
        H::WATCH.check();
        let left = self.budget.steps.checked_sub(steps as u64);
        self.budget.steps = left.unwrap_or(0);
        left.map(drop).ok_or(Undecided)
    }

    fn support(&mut self, roots: impl IntoIterator<Item = GateId>) -> Result<Vec<Variable>, Undecided> {
        let variables = self.circuit.support(roots);
        self.spend(variables.len() / 4).map(|()| variables)
    }

    /// Runs `body` as one question, and forgets the gates that it makes.
    fn question<T>(&mut self, body: impl FnOnce(&mut Self) -> T) -> T {
        self.budget.allow_for_question();
        let mark = self.circuit.mark();
        let result = body(self);
        self.circuit.cut_back(mark);
        result
    }

    /// Values for some variables under which `condition` holds, whatever the others are.
    pub fn find(&mut self, condition: Condition) -> Found {
        match condition.gate().map(|gate| &self.circuit[gate].gate) {
            None | Some(Gate::Truth(_)) => self.decide(condition),
            _ => self.question(|search| H::scoped(|| search.settle(condition))),
        }
    }

    /// As `find`, with a small budget of its own. `None` proves nothing.
    pub fn find_cheaply(&mut self, condition: Condition) -> Option<Assignment> {
        let steps = std::mem::replace(&mut self.budget.steps, 10 * STEPS_PER_QUESTION);
        let found = self.find(condition);
        self.budget.steps = steps;
        found.ok().flatten()
    }

    /// Whether `condition` holds in some repair.
    pub fn allows(&mut self, condition: Condition) -> Result<bool, Undecided> {
        Ok(self.find(condition)?.is_some())
    }

    /// The repair with these values, in which each other variable has its first.
    pub fn repair(&self, values: &Assignment) -> Valuation<H> {
        let mut repair = Valuation::new(vec![0; self.circuit.variables()]);
        table::assign(&mut repair.world, values.iter().copied());
        repair
    }

    /// The values of `terms` in that repair.
    pub fn read(&self, terms: &[Term<H>], values: &Assignment) -> Vec<H::Value> {
        let mut repair = self.repair(values);
        terms.iter().map(|term| self.circuit.value(term, &mut repair)).collect()
    }

    /// The same for one term.
    pub fn value(&self, term: &Term<H>, values: &Assignment) -> H::Value {
        self.circuit.value(term, &mut self.repair(values))
    }

    /// The same, for a price.
    fn evaluate(&mut self, term: &Term<H>, values: &Assignment) -> Result<H::Value, Undecided> {
        let mut repair = self.repair(values);
        let value = self.circuit.value(term, &mut repair);
        self.spend(repair.work as usize / 4).map(|()| value)
    }

    /// An item of a list of places or of sums over frames, as a sum of its own.
    fn item_as_sum(&mut self, list: GateId, position: usize) -> Result<Option<Term<H>>, Undecided> {
        match &self.circuit[list].gate {
            Gate::RankedRows(ranking) => {
                let ranking = ranking.clone();
                self.spend(ranking.conditions.len())?;
                Ok(Some(self.circuit.rank_as_sum(&ranking, position)))
            }
            Gate::FrameSums(sums) => {
                let sums = sums.clone();
                self.spend(sums.steps(position))?;
                Ok(Some(sums.written_out(self.circuit, position)))
            }
            _ => Ok(None),
        }
    }

    /// Runs `body` with no more than so many of the steps that are left.
    fn within<T>(&mut self, steps: u64, body: impl FnOnce(&mut Self) -> T) -> T {
        let spare = self.budget.steps.saturating_sub(steps);
        self.budget.steps -= spare;
        let result = body(self);
        self.budget.steps += spare;
        result
    }

    /// Gives each method a short try, and then a long one.
    fn settle(&mut self, condition: Condition) -> Found {
        let mark = self.circuit.mark();
        let found =
            Rebuild::new(self, Vec::new()).condition(condition).and_then(|refined| self.take_turns(refined));
        self.circuit.cut_back(mark);
        found
    }

    fn take_turns(&mut self, condition: Condition) -> Found {
        let split = |search: &mut Self, splits: u64| {
            search.budget.splits = splits;
            search.decide(condition)
        };
        let max_splits = self.budget.max_repairs;
        match self.budget.steps_taken {
            Steps::Solver if condition.gate().is_some() => {
                self.solve(condition).or_else(|_| split(self, max_splits))
            }
            Steps::Splits | Steps::Solver => split(self, max_splits),
            Steps::All => split(self, FIRST_SPLITS.min(max_splits))
                .or_else(|_| self.within(FIRST_STEPS, |search| search.exhaust(condition)))
                .or_else(|_| self.within(FIRST_STEPS, |search| search.solve(condition)))
                .or_else(|_| self.within(self.budget.steps / 3, |search| search.exhaust(condition)))
                .or_else(|_| self.within(self.budget.steps / 2, |search| split(search, max_splits)))
                .or_else(|_| self.solve(condition)),
        }
    }

    fn satisfy(&mut self, condition: Condition) -> Found {
        let mark = self.circuit.mark();
        let refined = Rebuild::new(self, Vec::new()).condition(condition);
        let found = refined.and_then(|refined| self.decide(refined));
        self.circuit.cut_back(mark);
        found
    }

    fn decide(&mut self, condition: Condition) -> Found {
        H::check_depth();
        let Some(gate) = condition.gate() else { return Ok((condition == Condition::TRUE).then(Vec::new)) };
        match &self.circuit[gate].gate {
            Gate::Truth(table) => {
                let cell = table.cells.iter().position(|&cell| cell != condition.is_negated());
                return Ok(cell.map(|number| table::combination(&table.variables, number).collect()));
            }
            Gate::All(parts) if condition.is_negated() => {
                let mut outcome = Ok(None);
                for part in parts.clone() {
                    match self.decide(!part) {
                        Ok(None) => {}
                        Ok(found) => return Ok(found),
                        undecided => outcome = undecided,
                    }
                }
                return outcome;
            }
            _ => {}
        }
        let conjuncts = self.circuit.conjuncts(&condition).to_vec();
        let groups = self.independent(&conjuncts)?;
        if groups.len() == 1 {
            return self.connected(condition);
        }
        let mut outcome = Ok(Some(Vec::new()));
        for group in groups {
            let part = self.circuit.all(group);
            match (self.decide(part), &mut outcome) {
                (Ok(None), _) => return Ok(None),
                (Ok(Some(values)), Ok(Some(all))) => all.extend(values),
                _ => outcome = Err(Undecided),
            }
        }
        outcome
    }

    /// The `parts` in groups that share no variable, the smallest first.
    fn independent(&mut self, parts: &[Condition]) -> Result<Vec<Vec<Condition>>, Undecided> {
        if parts.len() == 1 {
            return Ok(vec![parts.to_vec()]);
        }
        let (mut linked, mut owners) = (UnionFind::new(parts.len()), HashMap::<Variable, usize>::new());
        let mut sizes = Vec::new();
        for (position, part) in parts.iter().enumerate() {
            let variables = self.support(part.gate())?;
            sizes.push(variables.len());
            for variable in variables {
                linked.union(*owners.entry(variable).or_insert(position), position);
            }
        }
        let sets = linked.into_sets(H::WATCH);
        let mut groups = Vec::from_iter(sets.iter());
        groups.sort_by_cached_key(|group| group.iter().map(|&part| sizes[part]).sum::<usize>());
        Ok(groups.iter().map(|group| group.iter().map(|&part| parts[part]).collect()).collect())
    }

    /// `values`, if `condition` holds under them. They must cover its variables. Of two for one variable, the later counts.
    fn check(&mut self, condition: Condition, mut values: Assignment) -> Found {
        let mut repair = self.repair(&values);
        values.iter_mut().for_each(|(variable, value)| *value = repair.world[variable.number as usize]);
        let holds = self.circuit.holds(condition, &mut repair);
        self.spend(repair.work as usize / 4)?;
        Ok(holds.then_some(values))
    }

    fn connected(&mut self, condition: Condition) -> Found {
        let scored = Guess::toward(self.circuit, &[condition], &mut self.budget.random);
        self.spend(scored.work)?;
        let guess = scored.best(&mut self.budget.random);
        if self.budget.guesses()
            && let Some(found) = self.check(condition, guess.clone())?
        {
            return Ok(Some(found));
        }
        let parts = self.circuit.conjuncts(&condition).to_vec();
        let tables = parts.iter().filter_map(|&part| self.circuit.table_variables(part));
        let forced = tables.min_by_key(|variables| variables.len()).map(|variables| variables[0]);
        for &part in parts.iter().filter(|_| forced.is_none()) {
            let Some(extremes) = self.extremes_for(part) else { return Ok(None) };
            for values in extremes {
                if let Some(found) = self.check(condition, [&guess[..], &values].concat())? {
                    return Ok(Some(found));
                }
            }
        }
        let weightiest = scored.scores.iter().max_by(|one, other| {
            let by_use = one.1.is_direct.cmp(&other.1.is_direct);
            by_use.then(one.1.spread().total_cmp(&other.1.spread())).then(other.0.cmp(one.0))
        });
        let Some(variable) = forced.or(weightiest.map(|entry| *entry.0)) else {
            return self.check(condition, guess);
        };
        let values = scored.ranked(variable, &mut self.budget.random);
        drop((scored, guess));
        for value in values {
            let mark = self.circuit.mark();
            let fixed = Rebuild::new(self, vec![(variable, value)]).condition(condition)?;
            if fixed.gate().is_some() {
                self.budget.splits = self.budget.splits.checked_sub(1).ok_or(Undecided)?;
                self.budget.cases_tried += 1;
            }
            if let Some(mut found) = self.satisfy(fixed)? {
                found.push((variable, value));
                return Ok(Some(found));
            }
            self.circuit.cut_back(mark);
        }
        Ok(None)
    }

    /// For a comparison of exact arithmetic: the repairs that go furthest toward making it hold, or `None` if even
    /// those fall short. For any other condition, no repairs.
    fn extremes_for(&mut self, part: Condition) -> Option<Vec<Assignment>> {
        let Some(&Gate::Compare(ref comparator, test, ref sides)) =
            part.gate().map(|gate| &self.circuit[gate].gate)
        else {
            return Some(Vec::new());
        };
        let (storage, sides) = (comparator.storage, sides.clone());
        let holds_by_null =
            part.is_negated() && sides.iter().any(|side| self.circuit.bounds(side, storage).nullable);
        let mut difference =
            || self.exact(&sides[0], storage)?.plus(self.exact(&sides[1], storage)?.negated());
        let Some(difference) = difference() else {
            let ends = sides.iter().flat_map(|side| [(side, Test::Less), (side, Test::Greater)]);
            return Some(
                ends.filter_map(|(side, beats)| self.peak(side, beats, Condition::FALSE)?.repair).collect(),
            );
        };
        let accepts = |order| test.accepts(order) != part.is_negated();
        let (slack, mut extremes, mut may_pass) = (difference.slack, Vec::new(), holds_by_null);
        let mut may_tie = accepts(Ordering::Equal);
        for (order, exact) in
            [(Ordering::Greater, difference.clone()), (Ordering::Less, difference.negated())]
        {
            if !accepts(order) && (accepts(order.reverse()) || !may_tie) {
                continue;
            }
            let Some((most, values)) = self.greatest(exact) else { return Some(extremes) };
            let is_short = most.is_negative()
                && (slack == 0.0 || Interval::of_fraction(&most).widened(slack).high < 0.0);
            may_pass |= accepts(order) && !is_short && (slack > 0.0 || most.is_positive());
            may_tie &= !is_short;
            extremes.push(values);
        }
        (may_pass || may_tie).then_some(extremes)
    }
}
