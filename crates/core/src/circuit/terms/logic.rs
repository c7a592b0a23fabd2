//! Making conditions.

use std::cmp::Ordering;
use std::rc::Rc;

use super::table::{self, CaseTable};
use super::{Circuit, Condition, Gate, Term};
use crate::circuit::{Host, Test, TypeOf, ValueOf};
use crate::number::Interval;

/// A conjunction of up to so many parts is merged into a conjunction that it is part of.
const MAX_MERGED: usize = 8;

/// A type's own order.
pub struct Comparator<H: Host> {
    order: H::Order,
    pub storage: H::Type,
}

impl<H: Host> Comparator<H> {
    pub fn of(storage: H::Type) -> Option<Rc<Self>> {
        Some(Rc::new(Self { order: storage.order()?, storage }))
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.storage.is_same(other.storage)
    }

    /// `None` if either is NULL.
    #[inline]
    pub fn compare(&self, left: &H::Value, right: &H::Value) -> Option<Ordering> {
        H::compare(&self.order, left, right)
    }

    /// Whether `value` takes the place of `best` as the least or greatest so far. NULL never does. Of two equal
    /// values the later one wins, as in the server's `min` and `max` of numbers.
    pub fn replaces(&self, value: &H::Value, test: Test, best: &H::Value) -> bool {
        !value.is_null() && self.compare(best, value).is_none_or(|order| !test.accepts(order))
    }
}

impl<H: Host> Circuit<H> {
    pub fn truth(&mut self, table: CaseTable<bool>) -> Condition {
        match table.map(|&cell| Some(cell)).reduced(bool::eq) {
            Some(table) if !table.variables.is_empty() => self.push_condition(Gate::Truth(table)),
            constant => Condition::constant(constant.is_some_and(|table| table.cells[0])),
        }
    }

    fn add_condition(&mut self, gate: Gate<H>) -> Condition {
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

    /// As `or`, with the conjuncts that both have kept outside. So two rows that follow from the same one fold again.
    pub fn either(&mut self, one: Condition, other: Condition) -> Condition {
        let others = self.conjuncts(&other).to_vec();
        let (shared, own): (Vec<Condition>, Vec<Condition>) =
            self.conjuncts(&one).iter().partition(|part| others.contains(part));
        let own = self.all(own);
        let others = self.all(others.into_iter().filter(|part| !shared.contains(part)));
        let any = self.or(own, others);
        self.all(shared.into_iter().chain([any]))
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
        arms: &[(Condition, Term<H>)],
        mut test: impl FnMut(&mut Self, &Term<H>) -> Condition,
    ) -> Condition {
        H::check_depth();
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
        arms: &[(Condition, Term<H>)],
        mut test: impl FnMut(&mut Self, &Term<H>) -> Condition,
    ) -> Condition {
        H::check_depth();
        let passing = |&(condition, ref term): &(Condition, Term<H>)| {
            let passes = test(self, term);
            self.and(condition, passes)
        };
        let parts: Vec<Condition> = arms.iter().map(passing).collect();
        self.any(parts)
    }

    #[inline]
    pub fn is_null(&mut self, term: &Term<H>) -> Condition {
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
    pub fn compare(&mut self, comparator: &Rc<Comparator<H>>, test: Test, sides: [&Term<H>; 2]) -> Condition {
        match sides {
            [Term::Known(left), Term::Known(right)] => {
                Condition::constant(comparator.compare(left, right).is_some_and(|order| test.accepts(order)))
            }
            _ => self.compare_open(comparator, test, sides),
        }
    }

    fn compare_open(
        &mut self,
        comparator: &Rc<Comparator<H>>,
        test: Test,
        sides: [&Term<H>; 2],
    ) -> Condition {
        let [left, right] = sides.map(|side| self.bounds(side, comparator.storage));
        let outcome = if left.is_empty() || right.is_empty() {
            Some(false)
        } else if sides[0].gate() == sides[1].gate() {
            Some(test.accepts(Ordering::Equal))
        } else {
            test.outcome(left, right).or_else(|| self.outcome_by_ends(comparator, test, sides))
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
                move |circuit: &mut Self, term: &Term<H>| circuit.compare(comparator, test, [term, other])
            };
            match own.gate().map(|gate| &self[gate].gate) {
                Some(Gate::First(arms)) => return self.of_first(&arms.clone(), against(test)),
                Some(Gate::Extreme(by, beats, arms)) if by.storage.is_same(comparator.storage) => {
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

    /// The outcome of a test against a known value, if the other side's `ends` tell. They settle the ties that floats cannot.
    fn outcome_by_ends(&self, comparator: &Comparator<H>, test: Test, sides: [&Term<H>; 2]) -> Option<bool> {
        let (gate, test, value) = match sides {
            [Term::Open(gate), Term::Known(value)] => (*gate, test, value),
            [Term::Known(value), Term::Open(gate)] => (*gate, test.flipped(), value),
            _ => return None,
        };
        let [low, high] = self.ends(gate)?.map(|end| comparator.compare(&end, value));
        let place = |order: Ordering| f64::from(order as i8);
        test.outcome(Interval::between(place(low?), place(high?)), Interval::ZERO)
    }

    /// The condition that a `boolean` has this value.
    pub fn is(&mut self, term: &Term<H>, wanted: bool) -> Condition {
        match term {
            Term::Known(value) => Condition::constant(value.boolean() == Some(wanted)),
            Term::Open(_) => {
                self.compare(&self.summaries.truth.clone(), Test::Equal, [term, &Term::Known(wanted.into())])
            }
        }
    }
}
