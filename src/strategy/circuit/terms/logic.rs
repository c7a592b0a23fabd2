//! Making conditions.

use std::cmp::Ordering;
use std::rc::Rc;

use super::table::{self, CaseTable};
use super::{Circuit, Condition, Gate, Term};
use crate::pg::base::watch;
use crate::pg::datum::sort::Order;
use crate::pg::{Storage, Test, Type, Value};

/// A conjunction of up to so many parts is merged into a conjunction that it is part of.
const MAX_MERGED: usize = 8;

/// A type's own order.
pub struct Comparator {
    pub order: Order,
    pub storage: Storage,
}

impl Comparator {
    pub fn of(ty: Type) -> Option<Rc<Self>> {
        Some(Rc::new(Self { order: Order::of(ty)?, storage: Storage::of(ty) }))
    }

    /// Whether `value` takes the place of `best` as the least or greatest so far. NULL never does. Of two equal
    /// values the later one wins, as in the server's `min` and `max` of numbers.
    pub fn replaces(&self, value: &Value, test: Test, best: &Value) -> bool {
        !value.is_null() && self.order.compare(best, value).is_none_or(|order| !test.accepts(order))
    }
}

impl Circuit {
    pub fn truth(&mut self, table: CaseTable<bool>) -> Condition {
        match table.map(|&cell| Some(cell)).reduced(bool::eq) {
            Some(table) if !table.variables.is_empty() => self.push_condition(Gate::Truth(table)),
            constant => Condition::constant(constant.is_some_and(|table| table.cells[0])),
        }
    }

    fn add_condition(&mut self, gate: Gate) -> Condition {
        let Some(variables) = self.local_variables(&gate, self.max_cells) else {
            return self.push_condition(gate);
        };
        let table = self.tabulate(variables, |circuit, repair| circuit.compute(&gate, repair).is_true());
        self.truth(table)
    }

    #[inline]
    pub fn and(&mut self, one: Condition, other: Condition) -> Condition {
        match (one, other) {
            (Condition::TRUE, only) | (only, Condition::TRUE) => only,
            _ => self.all([one, other]),
        }
    }

    #[inline]
    pub fn or(&mut self, one: Condition, other: Condition) -> Condition {
        !self.and(!one, !other)
    }

    pub fn any(&mut self, parts: impl IntoIterator<Item = Condition>) -> Condition {
        !self.all(parts.into_iter().map(|part| !part))
    }

    /// The parts that must all hold for a condition to.
    pub fn conjuncts<'a>(&'a self, condition: &'a Condition) -> &'a [Condition] {
        match condition.gate().map(|gate| &self[gate].gate) {
            Some(Gate::All(parts)) if !condition.is_negated() => parts,
            _ => std::slice::from_ref(condition),
        }
    }

    /// The variables of a condition that is a table.
    pub fn table_variables(&self, condition: Condition) -> Option<&[table::Variable]> {
        self[condition.gate()?].gate.variables()
    }

    /// The tables come first, then the other parts in their order, since one may guard the next.
    pub fn all(&mut self, parts: impl IntoIterator<Item = Condition>) -> Condition {
        let (mut tables, mut others) = (Vec::new(), Vec::new());
        for part in parts.into_iter().filter(|&part| part != Condition::TRUE) {
            if part == Condition::FALSE {
                return part;
            }
            let inner = Some(self.conjuncts(&part)).filter(|inner| inner.len() <= MAX_MERGED);
            for &part in inner.unwrap_or(std::slice::from_ref(&part)) {
                if self.table_variables(part).is_some() { &mut tables } else { &mut others }.push(part);
            }
        }
        tables.sort_unstable_by_key(|&part| (self.table_variables(part), part));
        tables.dedup();
        let (mut parts, mut rest) = (Vec::new(), &tables[..]);
        let is_small = self.local_variables(&Gate::All(tables.clone()), self.max_cells).is_some();
        while let Some(&first) = rest.first() {
            let is_alike =
                |part: &&Condition| is_small || self.table_variables(**part) == self.table_variables(first);
            let alike = rest.split_off(..rest.iter().take_while(is_alike).count()).unwrap_or_default();
            match if alike.len() == 1 { first } else { self.add_condition(Gate::All(alike.to_vec())) } {
                Condition::FALSE => return Condition::FALSE,
                merged => parts.extend((merged != Condition::TRUE).then_some(merged)),
            }
        }
        let mut seen = hashbrown::HashSet::new();
        for part in others {
            if seen.contains(&!part) {
                return Condition::FALSE;
            }
            parts.extend(seen.insert(part).then_some(part));
        }
        match parts[..] {
            [] => Condition::TRUE,
            [only] => only,
            _ => self.push_condition(Gate::All(parts)),
        }
    }

    /// The condition that one of `arms` is the first that counts, and passes `test`.
    fn of_first(
        &mut self,
        arms: &[(Condition, Term)],
        mut test: impl FnMut(&mut Self, &Term) -> Condition,
    ) -> Condition {
        watch::check_depth();
        let last = test(self, &Term::NULL);
        let outcomes: Vec<_> = arms.iter().map(|(condition, term)| (*condition, test(self, term))).collect();
        outcomes.chunk_by(|one, other| one.1 == other.1).rev().fold(last, |later, run| {
            let taken = self.any(run.iter().map(|arm| arm.0));
            match (run[0].1, later) {
                (outcome, _) if outcome == later => later,
                (Condition::TRUE, _) => self.or(taken, later),
                (outcome, Condition::TRUE) => self.or(!taken, outcome),
                (outcome, _) => {
                    let (now, otherwise) = (self.and(taken, outcome), self.and(!taken, later));
                    self.or(now, otherwise)
                }
            }
        })
    }

    /// The condition that one of `arms` counts and passes `test`.
    fn of_some(
        &mut self,
        arms: &[(Condition, Term)],
        mut test: impl FnMut(&mut Self, &Term) -> Condition,
    ) -> Condition {
        watch::check_depth();
        let passing = |&(condition, ref term): &(Condition, Term)| {
            let passes = test(self, term);
            self.and(condition, passes)
        };
        let parts: Vec<Condition> = arms.iter().map(passing).collect();
        self.any(parts)
    }

    #[inline]
    pub fn is_null(&mut self, term: &Term) -> Condition {
        let Term::Open(gate) = *term else { return Condition::constant(term.is_null()) };
        match &self[gate].gate {
            _ if !self[gate].bounds.nullable => Condition::FALSE,
            Gate::First(arms) => self.of_first(&arms.clone(), Self::is_null),
            Gate::Extreme(_, _, arms) => !self.of_some(&arms.clone(), |circuit, term| !circuit.is_null(term)),
            _ => self.add_condition(Gate::IsNull(gate)),
        }
    }

    /// The condition that neither side is NULL, and the test holds of them.
    #[inline]
    pub fn compare(&mut self, comparator: &Rc<Comparator>, test: Test, sides: [&Term; 2]) -> Condition {
        match sides {
            [Term::Known(left), Term::Known(right)] => Condition::constant(
                comparator.order.compare(left, right).is_some_and(|order| test.accepts(order)),
            ),
            _ => self.compare_open(comparator, test, sides),
        }
    }

    fn compare_open(&mut self, comparator: &Rc<Comparator>, test: Test, sides: [&Term; 2]) -> Condition {
        let [left, right] = sides.map(|side| self.bounds(side, comparator.storage));
        let outcome = match () {
            () if left.is_empty() || right.is_empty() => Some(false),
            () if sides[0].gate() == sides[1].gate() => Some(test.accepts(Ordering::Equal)),
            () => left.decides(test, right),
        };
        match outcome {
            Some(false) => return Condition::FALSE,
            Some(true) => {
                let [left, right] = sides.map(|side| !self.is_null(side));
                return self.and(left, right);
            }
            None => {}
        }
        for (test, [own, other]) in [(test, sides), (test.flipped(), [sides[1], sides[0]])] {
            let against = |test| {
                move |circuit: &mut Self, term: &Term| circuit.compare(comparator, test, [term, other])
            };
            match own.gate().map(|gate| &self[gate].gate) {
                Some(Gate::First(arms)) => return self.of_first(&arms.clone(), against(test)),
                Some(Gate::Extreme(by, beats, arms)) if by.storage.ty == comparator.storage.ty => {
                    // The extreme is beyond a value if some arm is; else equal if some arm is; else short of it.
                    let (beats, arms) = (*beats, arms.clone());
                    let outward = if beats == Test::Less { Ordering::Less } else { Ordering::Greater };
                    let cases = [
                        (beats, outward),
                        (Test::Equal, Ordering::Equal),
                        (beats.flipped(), outward.reverse()),
                    ];
                    let cases = cases.map(|(case, order)| {
                        (self.of_some(&arms, against(case)), Term::Known(test.accepts(order).into()))
                    });
                    return self.of_first(&cases, |circuit, outcome| circuit.is(outcome, true));
                }
                _ => {}
            }
        }
        self.add_condition(Gate::Compare(comparator.clone(), test, sides.map(Term::kept)))
    }

    /// The condition that a `boolean` has this value.
    pub fn is(&mut self, term: &Term, wanted: bool) -> Condition {
        match term {
            Term::Known(value) => Condition::constant(value.boolean() == Some(wanted)),
            Term::Open(_) => {
                self.compare(&self.summaries.truth.clone(), Test::Equal, [term, &Term::Known(wanted.into())])
            }
        }
    }
}
