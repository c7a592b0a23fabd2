//! What terms come to in one repair.

use hashbrown::HashMap;

use super::table::{self, Variable};
use super::{Circuit, Condition, Gate, GateId, Term};
use crate::pg::base::watch;
use crate::pg::{OwnedValue, Value};

/// One repair, with the values that gates have been found to have in it.
#[derive(Default)]
pub struct Valuation {
    /// Each variable's value, by its number.
    pub world: Vec<u32>,
    values: HashMap<GateId, OwnedValue>,
    lists: HashMap<GateId, Vec<OwnedValue>>,
    /// The number of rows and addends that it has gone through.
    pub work: u64,
}

impl Valuation {
    pub fn new(world: Vec<u32>) -> Self {
        Self { world, ..Self::default() }
    }

    /// Makes it the repair that differs from this one by `values`.
    pub fn restart(&mut self, values: impl IntoIterator<Item = (Variable, u32)>) {
        table::assign(&mut self.world, values);
        self.values.clear();
        self.lists.clear();
    }
}

impl Circuit {
    #[inline]
    pub fn holds(&self, condition: Condition, repair: &mut Valuation) -> bool {
        condition.gate().is_some_and(|gate| self.value(&Term::Open(gate), repair).is_true())
            != condition.is_negated()
    }

    #[inline]
    pub fn value(&self, term: &Term, repair: &mut Valuation) -> OwnedValue {
        let gate = match term {
            Term::Known(value) => return value.clone(),
            Term::Open(gate) => *gate,
        };
        match &self[gate].gate {
            Gate::Truth(table) => (*table.get(&repair.world)).into(),
            Gate::Values(table) => table.get(&repair.world).clone(),
            _ => self.remembered(gate, repair),
        }
    }

    fn remembered(&self, gate: GateId, repair: &mut Valuation) -> OwnedValue {
        repair.values.get(&gate).cloned().unwrap_or_else(|| {
            watch::check_depth();
            let value = self.compute(&self[gate].gate, repair);
            repair.values.insert(gate, value.clone());
            value
        })
    }

    /// As in SQL, an operand that cannot matter is not evaluated.
    pub(super) fn compute(&self, gate: &Gate, repair: &mut Valuation) -> OwnedValue {
        repair.work += 1;
        match gate {
            Gate::Truth(table) => (*table.get(&repair.world)).into(),
            Gate::Values(table) => table.get(&repair.world).clone(),
            Gate::All(parts) => parts.iter().all(|&part| self.holds(part, repair)).into(),
            Gate::Compare(comparator, test, sides) => {
                let [left, right] = sides.each_ref().map(|side| self.value(side, repair));
                comparator.order.compare(&left, &right).is_some_and(|order| test.accepts(order)).into()
            }
            Gate::IsNull(operand) => self.value(&Term::Open(*operand), repair).is_null().into(),
            Gate::First(arms) => {
                let first = arms.iter().find(|arm| self.holds(arm.0, repair));
                first.map_or(Value::NULL, |arm| self.value(&arm.1, repair))
            }
            Gate::Extreme(comparator, test, arms) => {
                arms.iter().fold(Value::NULL, |best, &(condition, ref term)| {
                    let value =
                        if self.holds(condition, repair) { self.value(term, repair) } else { Value::NULL };
                    if comparator.replaces(&value, *test, &best) { value } else { best }
                })
            }
            Gate::Call(operation, arguments) => operation
                .apply(&arguments.iter().map(|argument| self.value(argument, repair)).collect::<Vec<_>>()),
            Gate::Sum(sum) => sum.compute(self, repair),
            Gate::Near(exact, ..) => self.value(&Term::Open(*exact), repair),
            Gate::Item(list, position) => {
                if !repair.lists.contains_key(list) {
                    let values = self.compute_list(&self[*list].gate, repair);
                    repair.lists.insert(*list, values);
                }
                repair.lists[list][*position as usize].clone()
            }
            Gate::Bucket(_) | Gate::RankedRows(_) => unreachable!("a list is read through its items"),
        }
    }

    pub(super) fn compute_list(&self, gate: &Gate, repair: &mut Valuation) -> Vec<OwnedValue> {
        match gate {
            Gate::Bucket(bucket) => bucket.compute(self, repair),
            Gate::RankedRows(ranking) => ranking.compute(self, repair),
            _ => unreachable!("an item is one of a list"),
        }
    }
}
