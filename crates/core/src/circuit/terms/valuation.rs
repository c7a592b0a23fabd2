//! What terms come to in one repair.

use hashbrown::HashMap;

use super::table::{self, Variable};
use super::{Arithmetic, Circuit, Condition, Gate, GateId, Term};
use crate::circuit::{Host, ValueOf};

/// One repair, with the values that gates have been found to have in it.
pub struct Valuation<H: Host> {
    /// Each variable's value, by its number.
    pub world: Vec<u32>,
    values: HashMap<GateId, H::Value>,
    lists: HashMap<GateId, Vec<H::Value>>,
    /// The number of rows and addends that it has gone through.
    pub work: u64,
}

impl<H: Host> Default for Valuation<H> {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}

impl<H: Host> Valuation<H> {
    pub fn new(world: Vec<u32>) -> Self {
        Self { world, values: HashMap::new(), lists: HashMap::new(), work: 0 }
    }

    /// Makes it the repair that differs from this one by `values`.
    pub fn restart(&mut self, values: impl IntoIterator<Item = (Variable, u32)>) {
        table::assign(&mut self.world, values);
        self.values.clear();
        self.lists.clear();
    }
}

impl<H: Host> Circuit<H> {
    #[inline]
    pub fn holds(&self, condition: Condition, repair: &mut Valuation<H>) -> bool {
        condition.gate().is_some_and(|gate| self.value(&Term::Open(gate), repair).is_true())
            != condition.is_negated()
    }

    #[inline]
    pub fn value(&self, term: &Term<H>, repair: &mut Valuation<H>) -> H::Value {
        let gate = match term {
            Term::Known(value) => return value.clone(),
            Term::Open(gate) => *gate,
        };
        match &self[gate].gate {
            Gate::Truth(table) => H::Value::from(*table.get(&repair.world)),
            Gate::Values(table) => table.get(&repair.world).clone(),
            _ => self.remembered(gate, repair),
        }
    }

    fn remembered(&self, gate: GateId, repair: &mut Valuation<H>) -> H::Value {
        repair.values.get(&gate).cloned().unwrap_or_else(|| {
            H::check_depth();
            let value = self.compute(&self[gate].gate, repair);
            repair.values.insert(gate, value.clone());
            value
        })
    }

    /// As in SQL, an operand that cannot matter is not evaluated.
    pub(super) fn compute(&self, gate: &Gate<H>, repair: &mut Valuation<H>) -> H::Value {
        repair.work += 1;
        match gate {
            Gate::Truth(table) => H::Value::from(*table.get(&repair.world)),
            Gate::Values(table) => table.get(&repair.world).clone(),
            Gate::All(parts) => parts.iter().all(|&part| self.holds(part, repair)).into(),
            Gate::Compare(comparator, test, sides) => {
                let [left, right] = sides.each_ref().map(|side| self.value(side, repair));
                comparator.compare(&left, &right).is_some_and(|order| test.accepts(order)).into()
            }
            Gate::IsNull(operand) => self.value(&Term::Open(*operand), repair).is_null().into(),
            Gate::First(arms) => {
                let first = arms.iter().find(|arm| self.holds(arm.0, repair));
                first.map_or(H::Value::NULL, |arm| self.value(&arm.1, repair))
            }
            Gate::Extreme(comparator, test, arms) => {
                arms.iter().fold(H::Value::NULL, |best, &(condition, ref term)| {
                    let value =
                        if self.holds(condition, repair) { self.value(term, repair) } else { H::Value::NULL };
                    if comparator.replaces(&value, *test, &best) { value } else { best }
                })
            }
            Gate::Guarded(guard, ..) if !self.holds(*guard, repair) => H::Value::NULL,
            Gate::Call(operation, arguments) | Gate::Guarded(_, operation, arguments) => {
                repair.work += if matches!(operation.shape, Arithmetic::Spread(_)) { 16 } else { 2 };
                operation
                    .apply(&arguments.iter().map(|argument| self.value(argument, repair)).collect::<Vec<_>>())
            }
            Gate::Sum(sum) => sum.compute(self, repair),
            Gate::Percentile(percentile) => percentile.compute(repair),
            Gate::Near(exact, ..) => self.value(&Term::Open(*exact), repair),
            Gate::Item(list, position) => {
                if !repair.lists.contains_key(list) {
                    let values = self.compute_list(&self[*list].gate, repair);
                    repair.lists.insert(*list, values);
                }
                repair.lists[list][*position as usize].clone()
            }
            Gate::Bucket(_) | Gate::RankedRows(_) | Gate::FrameSums(_) => {
                unreachable!("a list is read through its items")
            }
        }
    }

    pub(super) fn compute_list(&self, gate: &Gate<H>, repair: &mut Valuation<H>) -> Vec<H::Value> {
        match gate {
            Gate::Bucket(bucket) => bucket.compute(self, repair),
            Gate::RankedRows(ranking) => ranking.compute(self, repair),
            Gate::FrameSums(sums) => sums.compute(self, repair),
            _ => unreachable!("an item is one of a list"),
        }
    }
}
