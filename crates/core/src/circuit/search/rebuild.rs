//! Making a term again, with some variables fixed or with all that can be learnt about its gates. The
//! constructors then fold what has become local or constant.

use std::rc::Rc;

use hashbrown::HashMap;

use super::{Search, Undecided};
use crate::circuit::statistics::Percentile;
use crate::circuit::terms::table::Assignment;
use crate::circuit::terms::{Arithmetic, Arms, Bucket, Condition, Gate, GateId, Sum, SumBuilder, Term};
use crate::circuit::{Host, Test, TypeOf};
use crate::number::Interval;

/// A list, and where a frame of it starts and ends.
type ListKey = (GateId, usize, usize);

pub struct Rebuild<'s, 'c, H: Host> {
    search: &'s mut Search<'c, H>,
    /// With none, the pass refines: it tightens bounds, writes ranks out, and narrows windows to their frames.
    fixed: Assignment,
    conditions: HashMap<GateId, Condition>,
    terms: HashMap<GateId, Term<H>>,
    lists: HashMap<ListKey, Option<Rc<[Term<H>]>>>,
}

fn is_same<H: Host>(one: &Term<H>, other: &Term<H>) -> bool {
    one.gate() == other.gate()
}

fn are_all_same<H: Host>(one: &[Term<H>], other: &[Term<H>]) -> bool {
    one.iter().zip(other).all(|(one, other)| is_same(one, other))
}

fn are_same<H: Host>(one: &Arms<H>, other: &Arms<H>) -> bool {
    one.len() == other.len()
        && one.iter().zip(other).all(|(one, other)| one.0 == other.0 && is_same(&one.1, &other.1))
}

impl<'s, 'c, H: Host> Rebuild<'s, 'c, H> {
    pub fn new(search: &'s mut Search<'c, H>, fixed: Assignment) -> Self {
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
        H::check_depth();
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
                match self.refines() || !are_all_same(&rebuilt, &sides) {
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

    fn arms(&mut self, arms: &Arms<H>, stops_at_sure: bool) -> Result<Arms<H>, Undecided> {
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

    pub fn terms(&mut self, terms: &[Term<H>]) -> Result<Vec<Term<H>>, Undecided> {
        terms.iter().map(|term| self.term(term)).collect()
    }

    pub fn term(&mut self, term: &Term<H>) -> Result<Term<H>, Undecided> {
        let Term::Open(gate) = *term else { return Ok(term.clone()) };
        if let Some(known) = self.terms.get(&gate) {
            return Ok(known.clone());
        }
        H::check_depth();
        self.search.spend(1)?;
        let mut rebuilt = self.changed(gate)?.unwrap_or(Term::Open(gate));
        if let Some(gate) = rebuilt.gate().filter(|_| self.refines()) {
            rebuilt = self.tightened(gate);
        }
        self.terms.insert(gate, rebuilt.clone());
        Ok(rebuilt)
    }

    /// What the gate becomes, unless it stays as it is.
    fn changed(&mut self, gate: GateId) -> Result<Option<Term<H>>, Undecided> {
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
                let rebuilt = self.terms(&arguments)?;
                let is_changed = !are_all_same(&rebuilt, &arguments);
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
            &Gate::Guarded(guard, ref operation, ref arguments) => {
                let (operation, arguments) = (operation.clone(), arguments.clone());
                let rebuilt_guard = self.condition(guard)?;
                let rebuilt = self.terms(&arguments)?;
                let is_changed = rebuilt_guard != guard || !are_all_same(&rebuilt, &arguments);
                is_changed.then(|| self.search.circuit.call(&operation, rebuilt, rebuilt_guard))
            }
            Gate::Sum(sum) => self.sum(&sum.clone())?,
            &Gate::Near(exact, ref like, distance) => {
                let like = like.clone();
                let (exact, like) = (self.term(&Term::Open(exact))?, self.term(&like)?);
                Some(self.search.circuit.near(exact, like, distance))
            }
            Gate::Percentile(percentile)
                if percentile.blocks.iter().any(|block| block.meets(&self.fixed)) =>
            {
                let percentile = percentile.clone();
                self.search.spend(4 * percentile.blocks.len())?;
                Some(percentile.restricted(self.search.circuit, &self.fixed))
            }
            &Gate::Item(list, position) => {
                let mark = self.search.circuit.mark();
                let item = self.item(list, position as usize)?;
                let circuit = &mut *self.search.circuit;
                let is_new_item =
                    |gate| circuit.is_newer(gate, mark) && matches!(circuit[gate].gate, Gate::Item(..));
                match item {
                    Some(Term::Open(new)) if is_new_item(new) => {
                        Some(circuit.narrowed(Term::Open(new), bounds))
                    }
                    other => other,
                }
            }
            _ => None,
        })
    }

    fn sum(&mut self, sum: &Sum<H>) -> Result<Option<Term<H>>, Undecided> {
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
            let (condition, ty) = (self.condition(condition)?, sum.storage_of(term, self.search.circuit));
            if condition != Condition::FALSE {
                let term = self.term(term)?;
                rebuilt.add(self.search.circuit, condition, &term, ty);
            }
        }
        Ok(Some(rebuilt.finish(self.search.circuit)))
    }

    fn item(&mut self, list: GateId, position: usize) -> Result<Option<Term<H>>, Undecided> {
        if let Some(sum) = self.search.item_as_sum(list, position)? {
            return self.term(&sum).map(Some);
        }
        let Gate::Bucket(bucket) = &self.search.circuit[list].gate else { return Ok(None) };
        let bucket = bucket.clone();
        let rows = bucket.frame(position);
        let key = (list, rows.start, rows.end);
        if !self.lists.contains_key(&key) {
            let results = self.bucket(bucket.slice(rows.clone()), rows.len() < bucket.conditions.len())?;
            self.lists.insert(key, results);
        }
        Ok(self.lists[&key].as_ref().map(|results| results[position - rows.start].clone()))
    }

    fn bucket(
        &mut self,
        mut bucket: Bucket<H>,
        mut is_changed: bool,
    ) -> Result<Option<Rc<[Term<H>]>>, Undecided> {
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
        if !is_changed {
            return Ok(None);
        }
        self.search.spend(8 * bucket.conditions.len())?;
        let before = self.search.circuit.work();
        let results = self.search.circuit.bucket(bucket);
        self.search.spend((self.search.circuit.work() - before) as usize / 4)?;
        Ok(Some(results.into()))
    }

    fn is_quotient(&self, gate: GateId) -> bool {
        matches!(&self.search.circuit[gate].gate, Gate::Call(operation, arguments) if operation.shape == Arithmetic::Divide && arguments[1].gate().is_some())
    }

    fn tightened_percentile(&mut self, gate: GateId, percentile: &Percentile<H>) -> Term<H> {
        let mut end = |beats| Some(percentile.extreme(beats, |steps| self.search.spend(steps).is_ok())?.0);
        if percentile.ends.get().is_none()
            && let Some((least, most)) = end(Test::Less).zip(end(Test::Greater))
        {
            let ty = self.search.circuit[gate].storage;
            self.search
                .circuit
                .narrowed(Term::Open(gate), ty.enclose(&least).hull(ty.enclose(&most)).or_null(true));
            percentile.ends.get_or_init(|| [least, most]);
        }
        Term::Open(gate)
    }

    /// Gives a sum or a quotient the bounds that its extremes are, where those can be found.
    fn tightened(&mut self, gate: GateId) -> Term<H> {
        let (term, entry) = (Term::Open(gate), &self.search.circuit[gate]);
        if let Gate::Percentile(percentile) = &entry.gate {
            return self.tightened_percentile(gate, &percentile.clone());
        }
        let is_loose = !entry.is_refined
            && match &entry.gate {
                Gate::Sum(sum) => {
                    !sum.parts.is_empty() || sum.addends.iter().any(|addend| addend.variables.len() > 1)
                }
                _ => self.is_quotient(gate),
            };
        let storage = entry.storage;
        if is_loose && let Some(exact) = self.search.exact(&term, storage) {
            let slack = exact.slack;
            let mut most = |exact| {
                self.search.greatest(exact).map_or(f64::NAN, |found| Interval::of_fraction(&found.0).high)
            };
            let mut found =
                Interval::between(-most(exact.clone().negated()), most(exact)).widened(slack).or_null(true);
            if storage.kind().is_integer() {
                found = found.whole();
            }
            self.search.circuit[gate].bounds = self.search.circuit[gate].bounds.within(found);
        }
        let entry = &mut self.search.circuit[gate];
        entry.is_refined |= is_loose || matches!(entry.gate, Gate::Sum(_));
        self.search.circuit.only_value(storage, self.search.circuit[gate].bounds).unwrap_or(term)
    }
}
