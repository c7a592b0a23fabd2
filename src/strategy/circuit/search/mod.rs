//! Finding a repair in which a condition holds, or showing that there is none.
//!
//! The steps go cheapest first: tables, tighter bounds, independent parts, a guessed repair, the exact extremes of
//! sums, and last trying each value of one variable. Only a repair that was evaluated says yes, and only a bound
//! or a finished case split says no.

mod eliminate;
mod extremes;
mod guess;
mod linear;
mod rebuild;

use std::cmp::Ordering;

pub use guess::{Guess, Random};
use hashbrown::HashMap;
use num_traits::Signed;
use rebuild::Rebuild;

use super::terms::table::{self, Assignment, Variable};
use super::terms::{Circuit, Condition, Gate, GateId, Term, Valuation};
use crate::conflicts::WATCH;
use crate::pg::base::{settings, watch};
use crate::pg::{Context, OwnedValue};
use crate::repair::UnionFind;

/// The steps that a call may take for each repair that `cqa.max_repairs` allows. A step is about a tenth of a
/// microsecond's to a microsecond's work.
const STEPS_PER_REPAIR: u64 = 1000;

/// The steps that each question adds to those, so that the number of easy questions has no limit.
const STEPS_PER_QUESTION: u64 = 2000;

/// The same for each variable.
const STEPS_PER_VARIABLE: u64 = 200;

/// A question took more work than `cqa.max_repairs` allows.
#[derive(Debug)]
pub struct Undecided;

/// What the searches of one call share.
pub struct SearchBudget {
    steps: u64,
    /// The case splits that the current question has left.
    splits: u64,
    /// Whether repairs are guessed. Tests turn that off to reach the later steps.
    guesses: bool,
    pub random: Random,
    pub cases_tried: u64,
}

impl SearchBudget {
    pub fn new() -> Self {
        let guesses = !settings::forces(settings::Path::Search);
        Self {
            steps: settings::max_repairs() * STEPS_PER_REPAIR,
            splits: 0,
            guesses,
            random: Random::default(),
            cases_tried: 0,
        }
    }

    pub fn guesses(&self) -> bool {
        self.guesses
    }

    /// Allows for a circuit with so many variables, so that the work may grow with the data.
    pub fn allow_for(&mut self, variables: usize) {
        self.steps += variables as u64 * STEPS_PER_VARIABLE;
    }
}

pub struct Search<'c> {
    pub circuit: &'c mut Circuit,
    pub budget: &'c mut SearchBudget,
}

type Found = Result<Option<Assignment>, Undecided>;

impl Search<'_> {
    pub fn spend(&mut self, steps: usize) -> Result<(), Undecided> {
        watch::check();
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
        self.budget.steps += STEPS_PER_QUESTION;
        self.budget.splits = settings::max_repairs();
        let mark = self.circuit.mark();
        let result = body(self);
        self.circuit.cut_back(mark);
        result
    }

    /// Values for some variables under which `condition` holds, whatever the others are.
    pub fn find(&mut self, condition: Condition) -> Found {
        match condition.gate().map(|gate| &self.circuit[gate].gate) {
            None | Some(Gate::Truth(_)) => self.decide(condition),
            _ => self.question(|search| Context::default().run(|| search.satisfy(condition))),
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
    pub fn repair(&self, values: &Assignment) -> Valuation {
        let mut repair = Valuation::new(vec![0; self.circuit.variables()]);
        table::assign(&mut repair.world, values.iter().copied());
        repair
    }

    /// The values of `terms` in that repair.
    pub fn read(&self, terms: &[Term], values: &Assignment) -> Vec<OwnedValue> {
        let mut repair = self.repair(values);
        terms.iter().map(|term| self.circuit.value(term, &mut repair)).collect()
    }

    /// The same for one term.
    pub fn value(&self, term: &Term, values: &Assignment) -> OwnedValue {
        self.circuit.value(term, &mut self.repair(values))
    }

    fn satisfy(&mut self, condition: Condition) -> Found {
        let mark = self.circuit.mark();
        let refined = Rebuild::new(self, Vec::new()).condition(condition);
        let found = refined.and_then(|refined| self.decide(refined));
        self.circuit.cut_back(mark);
        found
    }

    fn decide(&mut self, condition: Condition) -> Found {
        watch::check_depth();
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
        let sets = linked.into_sets(WATCH);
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
        if self.budget.guesses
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
        let Some(difference) = difference() else { return Some(Vec::new()) };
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
            let is_short = most.0.is_negative() && (slack == 0.0 || most.approximate() * 0.999 + slack < 0.0);
            may_pass |= accepts(order) && !is_short && (slack > 0.0 || most.0.is_positive());
            may_tie &= !is_short;
            extremes.push(values);
        }
        (may_pass || may_tie).then_some(extremes)
    }
}
