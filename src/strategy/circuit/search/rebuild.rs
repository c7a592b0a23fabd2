//! Making a term again, with some variables fixed or with all that can be learnt about its gates. The
//! constructors then fold what has become local or constant.

use std::rc::Rc;

use hashbrown::HashMap;

use super::{Search, Undecided};
use crate::pg::base::watch;
use crate::strategy::circuit::terms::table::Assignment;
use crate::strategy::circuit::terms::{
    Arithmetic, Arms, Bucket, Condition, Gate, GateId, Interval, Sum, SumBuilder, Term,
};

/// A list, and where a frame of it starts and ends.
type ListKey = (GateId, usize, usize);

pub struct Rebuild<'s, 'c> {
    search: &'s mut Search<'c>,
    /// With none, the pass refines: it tightens bounds, writes ranks out, and narrows windows to their frames.
    fixed: Assignment,
    conditions: HashMap<GateId, Condition>,
    terms: HashMap<GateId, Term>,
    lists: HashMap<ListKey, Option<Rc<[Term]>>>,
}

fn is_same(one: &Term, other: &Term) -> bool {
    one.gate() == other.gate()
}

fn are_same(one: &Arms, other: &Arms) -> bool {
    one.len() == other.len()
        && one.iter().zip(other).all(|(one, other)| one.0 == other.0 && is_same(&one.1, &other.1))
}

impl<'s, 'c> Rebuild<'s, 'c> {
    pub fn new(search: &'s mut Search<'c>, fixed: Assignment) -> Self {
        let (conditions, terms, lists) = Default::default();
        Self { search, fixed, conditions, terms, lists }
    }

    fn refines(&self) -> bool {
        self.fixed.is_empty()
    }

    pub fn condition(&mut self, condition: Condition) -> Result<Condition, Undecided> {
        let Some(gate) = condition.gate() else { return Ok(condition) };
        let (positive, negated) = (condition.negated_if(condition.is_negated()), condition.is_negated());
        if let Some(known) = self.conditions.get(&gate) {
            return Ok(known.negated_if(negated));
        }
        watch::check_depth();
        self.search.spend(1)?;
        let rebuilt = match &self.search.circuit[gate].gate {
            Gate::Truth(table) if table.meets(&self.fixed) => {
                let table = table.clone().restricted(&self.fixed, self.search.circuit.spare_world());
                self.search.circuit.truth(table)
            }
            Gate::All(parts) => {
                let (parts, mut rebuilt) = (parts.clone(), Vec::new());
                for &part in &parts {
                    if rebuilt.last() != Some(&Condition::FALSE) {
                        rebuilt.push(self.condition(part)?);
                    }
                }
                if rebuilt == parts { positive } else { self.search.circuit.all(rebuilt) }
            }
            &Gate::Compare(ref comparator, test, ref sides) => {
                let (comparator, sides) = (comparator.clone(), sides.clone());
                let rebuilt = [self.term(&sides[0])?, self.term(&sides[1])?];
                match self.refines() || !rebuilt.iter().zip(&sides).all(|(one, other)| is_same(one, other)) {
                    true => self.search.circuit.compare(&comparator, test, rebuilt.each_ref()),
                    false => positive,
                }
            }
            &Gate::IsNull(operand) => match self.term(&Term::Open(operand))? {
                Term::Open(same) if same == operand && !self.refines() => positive,
                term => self.search.circuit.is_null(&term),
            },
            _ => return Ok(condition),
        };
        self.conditions.insert(gate, rebuilt);
        Ok(rebuilt.negated_if(negated))
    }

    fn arms(&mut self, arms: &Arms, stops_at_sure: bool) -> Result<Arms, Undecided> {
        let mut rebuilt = Arms::new();
        self.search.spend(arms.len() / 4)?;
        for &(condition, ref term) in arms {
            match self.condition(condition)? {
                Condition::FALSE => {}
                condition => rebuilt.push((condition, self.term(term)?)),
            }
            if stops_at_sure && rebuilt.last().is_some_and(|arm| arm.0 == Condition::TRUE) {
                break;
            }
        }
        Ok(rebuilt)
    }

    pub fn term(&mut self, term: &Term) -> Result<Term, Undecided> {
        let Term::Open(gate) = *term else { return Ok(term.clone()) };
        if let Some(known) = self.terms.get(&gate) {
            return Ok(known.clone());
        }
        watch::check_depth();
        self.search.spend(1)?;
        let mut rebuilt = self.changed(gate)?.unwrap_or(Term::Open(gate));
        if let Some(gate) = rebuilt.gate().filter(|_| self.refines()) {
            rebuilt = self.tightened(gate);
        }
        self.terms.insert(gate, rebuilt.clone());
        Ok(rebuilt)
    }

    /// What the gate becomes, unless it stays as it is.
    fn changed(&mut self, gate: GateId) -> Result<Option<Term>, Undecided> {
        let (storage, bounds) = (self.search.circuit[gate].storage, self.search.circuit[gate].bounds);
        Ok(match &self.search.circuit[gate].gate {
            Gate::Values(table) if table.meets(&self.fixed) => {
                let table = table
                    .map(|value| Some(value.clone()))
                    .restricted(&self.fixed, self.search.circuit.spare_world());
                Some(self.search.circuit.values(table, storage))
            }
            Gate::First(arms) => {
                let arms = arms.clone();
                let rebuilt = self.arms(&arms, true)?;
                (!are_same(&arms, &rebuilt)).then(|| self.search.circuit.first(rebuilt, storage))
            }
            &Gate::Extreme(ref comparator, beats, ref arms) => {
                let (comparator, arms) = (comparator.clone(), arms.clone());
                let rebuilt = self.arms(&arms, false)?;
                (!are_same(&arms, &rebuilt)).then(|| self.search.circuit.extreme(&comparator, beats, rebuilt))
            }
            Gate::Call(operation, arguments) => {
                let (operation, arguments) = (operation.clone(), arguments.clone());
                let rebuilt =
                    arguments.iter().map(|argument| self.term(argument)).collect::<Result<Vec<_>, _>>()?;
                let is_changed = !rebuilt.iter().zip(&arguments).all(|(one, other)| is_same(one, other));
                // A quotient is tightened as a whole, once. Any other call follows its arguments' new bounds.
                (is_changed
                    || self.refines() && !self.search.circuit[gate].is_refined && !self.is_quotient(gate))
                .then(|| {
                    let (mark, circuit) = (self.search.circuit.mark(), &mut *self.search.circuit);
                    let result = circuit.call(&operation, rebuilt, Condition::TRUE);
                    if let Some(new) = result.gate().filter(|&new| {
                        circuit.is_newer(new, mark) && matches!(circuit[new].gate, Gate::Call(..))
                    }) {
                        circuit[new].bounds = circuit[new].bounds.within(bounds);
                    }
                    result
                })
            }
            Gate::Sum(sum) => self.sum(&sum.clone())?,
            &Gate::Near(exact, ref like, distance) => {
                let like = like.clone();
                let (exact, like) = (self.term(&Term::Open(exact))?, self.term(&like)?);
                Some(self.search.circuit.near(exact, like, distance))
            }
            &Gate::Item(list, position) => self.item(list, position as usize)?,
            _ => None,
        })
    }

    fn sum(&mut self, sum: &Sum) -> Result<Option<Term>, Undecided> {
        let parts = self.arms(&sum.parts, false)?;
        self.search.spend(if self.refines() { 0 } else { sum.addends.len() / 16 })?;
        let is_met = !self.refines() && sum.addends.iter().any(|addend| addend.meets(&self.fixed));
        if !is_met && are_same(&parts, &sum.parts) {
            return Ok(None);
        }
        self.search.spend(2 * (sum.addends.len() + parts.len()))?;
        let (circuit, mut rebuilt) = (&mut *self.search.circuit, SumBuilder::new(sum.result));
        rebuilt.add_constant(&sum.constant);
        sum.addends
            .iter()
            .for_each(|addend| rebuilt.add_table(addend.restricted(&self.fixed, circuit.spare_world())));
        for &(condition, ref term) in &sum.parts {
            let (condition, kind) =
                (self.condition(condition)?, sum.storage_of(term, self.search.circuit).kind);
            if condition != Condition::FALSE {
                let term = self.term(term)?;
                rebuilt.add(self.search.circuit, condition, &term, kind);
            }
        }
        Ok(Some(rebuilt.finish(self.search.circuit)))
    }

    fn item(&mut self, list: GateId, position: usize) -> Result<Option<Term>, Undecided> {
        let bucket = match &self.search.circuit[list].gate {
            Gate::Bucket(bucket) => bucket.clone(),
            Gate::RankedRows(ranking) => {
                let ranking = ranking.clone();
                self.search.spend(ranking.conditions.len())?;
                let place = self.search.circuit.rank_as_sum(&ranking, position);
                return self.term(&place).map(Some);
            }
            _ => return Ok(None),
        };
        let rows = bucket.frame(position);
        let key = (list, rows.start, rows.end);
        if !self.lists.contains_key(&key) {
            let results = self.bucket(bucket.slice(rows.clone()), rows.len() < bucket.conditions.len())?;
            self.lists.insert(key, results);
        }
        Ok(self.lists[&key].as_ref().map(|results| results[position - rows.start].clone()))
    }

    fn bucket(&mut self, mut bucket: Bucket, mut is_changed: bool) -> Result<Option<Rc<[Term]>>, Undecided> {
        self.search.spend(bucket.conditions.len())?;
        let width = bucket.function.inputs.len();
        for row in 0..bucket.conditions.len() {
            let condition = self.condition(bucket.conditions[row])?;
            is_changed |= std::mem::replace(&mut bucket.conditions[row], condition) != condition;
            for cell in &mut bucket.cells[row * width..][..width] {
                let term = if condition == Condition::FALSE && cell.gate().is_some() {
                    Term::NULL
                } else {
                    self.term(cell)?
                };
                is_changed |= !is_same(&std::mem::replace(cell, term), cell);
            }
        }
        self.search.spend(if is_changed { 8 * bucket.conditions.len() } else { 0 })?;
        Ok(is_changed.then(|| self.search.circuit.bucket(bucket).into()))
    }

    fn is_quotient(&self, gate: GateId) -> bool {
        matches!(&self.search.circuit[gate].gate, Gate::Call(operation, arguments) if operation.shape == Arithmetic::Divide && arguments[1].gate().is_some())
    }

    /// Gives a sum or a quotient the bounds that its extremes are, where those can be found.
    fn tightened(&mut self, gate: GateId) -> Term {
        let (term, entry) = (Term::Open(gate), &self.search.circuit[gate]);
        let is_loose = !entry.is_refined
            && match &entry.gate {
                Gate::Sum(sum) => {
                    !sum.parts.is_empty() || sum.addends.iter().any(|addend| addend.variables.len() > 1)
                }
                _ => self.is_quotient(gate),
            };
        let storage = entry.storage;
        if is_loose && let Some(exact) = self.search.exact(&term, storage) {
            let (slack, mut end) = (exact.slack, |exact| {
                self.search.greatest(exact).map_or(f64::NAN, |found| found.0.approximate())
            });
            let (low, high) = (-end(exact.clone().negated()), end(exact));
            let mut found = Interval::between(low, high).widened(1e-13, slack).or_null(true);
            if storage.is_integer() {
                (found.low, found.high) = (found.low.ceil(), found.high.floor());
            }
            self.search.circuit[gate].bounds = self.search.circuit[gate].bounds.within(found);
        }
        let entry = &mut self.search.circuit[gate];
        entry.is_refined |= is_loose || matches!(entry.gate, Gate::Sum(_));
        self.search.circuit.only_value(storage, self.search.circuit[gate].bounds).unwrap_or(term)
    }
}
