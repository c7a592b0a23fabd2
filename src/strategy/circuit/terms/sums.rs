//! Counts, sums and averages. A sum is a constant, plus a small table for each set of variables that one of its
//! rows depends on, plus the rows that depend on too many.

use std::rc::Rc;

use hashbrown::HashMap;

use super::table::{self, CaseTable, Variable};
use super::{Arithmetic, Arms, Circuit, Comparator, Condition, Gate, Interval, Operation, Term, Valuation};
use crate::pg::{Error, Kind, OwnedValue, Row, Storage, Type, Value};
use crate::strategy::aggregate::amounts::Amount;

/// The most cells of an addend that is made from another sum's.
const MAX_NESTED_CELLS: usize = 1024;

/// More than the part of a sum of up to ten million `f64`s that rounding can change.
const SUM_ERROR: f64 = 2e-9;

/// The types and functions that aggregates are made of.
pub struct Summaries {
    pub count: Rc<Comparator>,
    pub truth: Rc<Comparator>,
    numeric: Storage,
    pub(super) double: Storage,
    quotient: Rc<Operation>,
    float_quotient: Rc<Operation>,
}

impl Default for Summaries {
    fn default() -> Self {
        let divide =
            |ty, function: fn(Row) -> OwnedValue| Operation::new(Arithmetic::Divide, &[ty, ty], ty, function);
        Self {
            count: Comparator::of(Type::INT8).expect("bigint has an order"),
            truth: Comparator::of(Type::BOOL).expect("boolean has an order"),
            numeric: Storage::of(Type::NUMERIC),
            double: Storage::of(Type::FLOAT8),
            quotient: divide(Type::NUMERIC, |values| values[0].quotient(&values[1])),
            float_quotient: divide(Type::FLOAT8, |values| {
                values[0].float8().zip(values[1].float8()).map(|(top, bottom)| top / bottom).into()
            }),
        }
    }
}

/// NULL adds nothing, and the sum of nothing is zero.
#[derive(Clone)]
pub struct Sum {
    pub constant: Amount,
    pub addends: Vec<CaseTable<Amount>>,
    pub parts: Arms,
    pub result: Storage,
}

fn amount_of(value: &Value, kind: Kind) -> Amount {
    let refuse = |_| Error::unsupported("a sum that may be infinite or NaN is not supported here").raise();
    Amount::read(value, kind).unwrap_or_else(refuse)
}

fn add(total: &mut Amount, amount: &Amount, result: Storage) {
    if !matches!(amount, Amount::Decimal(0, 0)) {
        total.add(amount, (result.ty, result.kind));
    }
}

fn value_of(amount: &Amount, result: Storage) -> OwnedValue {
    match (amount, result.kind) {
        (Amount::Decimal(number, _), Kind::Float8) => (*number as f64).into(),
        _ => amount.value(None, (result.ty, result.kind)),
    }
}

/// Bounds on a sum as its terms come and go, with the sizes that decide how far they may be off.
#[derive(Clone, Copy, Default)]
struct Ends {
    sums: [f64; 2],
    sizes: [f64; 2],
    is_rounded: bool,
}

impl Ends {
    fn add(&mut self, bounds: Interval, sign: f64) {
        for (end, number) in [bounds.low, bounds.high].into_iter().enumerate() {
            self.sums[end] += sign * number;
            self.sizes[end] += number.abs();
            self.is_rounded |= number.fract() != 0.0 || self.sizes[end] > 1e15;
        }
    }

    fn bounds(self, result: Storage) -> Interval {
        let error = |end: usize| if self.is_rounded { self.sizes[end] * SUM_ERROR } else { 0.0 };
        let (low, high) = (self.sums[0] - error(0), self.sums[1] + error(1));
        if result.is_integer() {
            Interval::between(low.ceil(), high.floor())
        } else {
            Interval::between(low, high)
        }
    }
}

fn span<'a>(amounts: impl IntoIterator<Item = &'a Amount>) -> Interval {
    let around = |amount: &Amount| {
        let (near, is_exact) = amount.approximate();
        Interval::between(near, near).widened(if is_exact { 0.0 } else { 1e-13 }, 0.0)
    };
    amounts.into_iter().map(around).fold(Interval::EMPTY, Interval::hull)
}

impl Sum {
    pub(super) fn compute(&self, circuit: &Circuit, repair: &mut Valuation) -> OwnedValue {
        let mut total = self.constant.clone();
        repair.work += (self.addends.len() + self.parts.len()) as u64;
        self.addends.iter().for_each(|addend| add(&mut total, addend.get(&repair.world), self.result));
        for &(condition, ref term) in &self.parts {
            if circuit.holds(condition, repair) {
                let kind = self.storage_of(term, circuit).kind;
                add(&mut total, &amount_of(&circuit.value(term, repair), kind), self.result);
            }
        }
        value_of(&total, self.result)
    }

    /// The type of one of its parts. A known one has been given the type of the result.
    pub fn storage_of(&self, part: &Term, circuit: &Circuit) -> Storage {
        part.gate().map_or(self.result, |gate| circuit[gate].storage)
    }
}

pub struct SumBuilder {
    sum: Sum,
    /// The position of each addend, by its variables.
    places: HashMap<Vec<Variable>, usize>,
    /// Of the addends and the parts.
    ends: Ends,
}

impl SumBuilder {
    /// For a sum of type `result`: `bigint`, `numeric` or `double precision`.
    pub fn new(result: Storage) -> Self {
        let sum = Sum { constant: Amount::ZERO, addends: Vec::new(), parts: Vec::new(), result };
        Self { sum, places: HashMap::new(), ends: Ends::default() }
    }

    /// The number of its terms that depend on the repair.
    pub fn open(&self) -> usize {
        self.sum.addends.len() + self.sum.parts.len()
    }

    #[inline]
    pub fn add_constant(&mut self, amount: &Amount) {
        add(&mut self.sum.constant, amount, self.sum.result);
    }

    /// Adds a table. Rows that exclude each other meet in one addend, which is what keeps the bounds tight.
    pub fn add_table(&mut self, mut table: CaseTable<Amount>) {
        if let Some(place) = self.places.remove(&table.variables) {
            let known = self.sum.addends.swap_remove(place);
            if let Some(moved) = self.sum.addends.get(place) {
                self.places.insert(moved.variables.clone(), place);
            }
            self.ends.add(span(&known.cells), -1.0);
            table
                .cells
                .iter_mut()
                .zip(&known.cells)
                .for_each(|(cell, other)| add(cell, other, self.sum.result));
        }
        let width = table.variables.len();
        let cells =
            CaseTable { variables: table.variables, cells: table.cells.into_iter().map(Some).collect() };
        let table = cells.reduced(Amount::eq).expect("no cell is empty");
        match table.variables.len() {
            0 => self.add_constant(&table.cells[0]),
            fewer if fewer < width => self.add_table(table),
            _ => {
                self.ends.add(span(&table.cells), 1.0);
                self.places.insert(table.variables.clone(), self.sum.addends.len());
                self.sum.addends.push(table);
            }
        }
    }

    /// Adds one where `condition` holds.
    #[inline]
    pub fn count(&mut self, circuit: &mut Circuit, condition: Condition) {
        let one =
            if self.sum.result.kind == Kind::Float8 { Amount::Float(1.0) } else { Amount::Decimal(1, 0) };
        self.add_amount(circuit, condition, &one);
    }

    #[inline]
    fn add_amount(&mut self, circuit: &mut Circuit, condition: Condition, amount: &Amount) {
        match condition.gate().map(|gate| &circuit[gate].gate) {
            None if condition == Condition::TRUE => self.add_constant(amount),
            None => {}
            Some(Gate::Truth(table)) => {
                let counts =
                    |&cell: &bool| if cell == condition.is_negated() { Amount::ZERO } else { amount.clone() };
                self.add_table(table.map(counts));
            }
            Some(_) => self.add_part(circuit, condition, Term::Known(value_of(amount, self.sum.result))),
        }
    }

    fn add_part(&mut self, circuit: &Circuit, condition: Condition, term: Term) {
        let bounds = circuit.bounds(&term, self.sum.result);
        let may_lack = bounds.nullable || condition != Condition::TRUE;
        self.ends.add(if may_lack { bounds.hull(Interval::between(0.0, 0.0)) } else { bounds }, 1.0);
        self.sum.parts.push((condition, term));
    }

    /// Adds a term where `condition` holds. If it is known, it is of this `kind`, and finite.
    #[inline]
    pub fn add(&mut self, circuit: &mut Circuit, condition: Condition, term: &Term, kind: Kind) {
        match *term {
            Term::Known(ref value) => self.add_amount(circuit, condition, &amount_of(value, kind)),
            Term::Open(gate) if condition != Condition::FALSE => self.add_open(circuit, condition, gate),
            Term::Open(_) => {}
        }
    }

    fn add_open(&mut self, circuit: &mut Circuit, condition: Condition, gate: super::GateId) {
        let (term, kind) = (Term::Open(gate), circuit[gate].storage.kind);
        let own = circuit
            .table_variables(condition)
            .map(<[_]>::to_vec)
            .or((condition == Condition::TRUE).then(Vec::new));
        let joined = |more: &[Variable]| {
            let mut variables = own.clone()?;
            table::unite(&mut variables, more);
            Some(variables).filter(|variables| table::combinations(variables) <= MAX_NESTED_CELLS)
        };
        let mut add_where =
            |circuit: &mut Circuit, variables, amount: &dyn Fn(&Circuit, &mut Valuation) -> Amount| {
                self.add_table(circuit.tabulate(variables, |circuit, repair| {
                    if circuit.holds(condition, repair) { amount(circuit, repair) } else { Amount::ZERO }
                }));
            };
        match &circuit[gate].gate {
            Gate::Values(table) => {
                if let Some(variables) = joined(&table.variables) {
                    return add_where(circuit, variables, &|circuit, repair| {
                        amount_of(&circuit.value(&term, repair), kind)
                    });
                }
            }
            Gate::Sum(inner) if inner.parts.is_empty() && own.is_some() => {
                let inner = inner.clone();
                let all: Option<Vec<_>> =
                    inner.addends.iter().map(|addend| joined(&addend.variables)).collect();
                if let Some(all) = all {
                    for (addend, variables) in inner.addends.iter().zip(all) {
                        add_where(circuit, variables, &|_, repair| addend.get(&repair.world).clone());
                    }
                    return self.add_amount(circuit, condition, &inner.constant);
                }
            }
            Gate::First(arms) if arms.len() <= 2 => {
                let mut untaken = condition;
                for (counts, term) in arms.clone() {
                    let taken = circuit.and(untaken, counts);
                    self.add(circuit, taken, &term, kind);
                    untaken = circuit.and(untaken, !counts);
                }
                return;
            }
            _ => {}
        }
        self.add_part(circuit, condition, term);
    }

    pub fn bounds(&self) -> Interval {
        let mut ends = self.ends;
        ends.add(span([&self.sum.constant]), 1.0);
        ends.bounds(self.sum.result)
    }

    #[inline]
    pub fn so_far(&self, circuit: &mut Circuit) -> Term {
        if self.open() == 0 {
            return Term::Known(value_of(&self.sum.constant, self.sum.result));
        }
        circuit.add_sum(self.sum.clone(), self.bounds())
    }

    pub fn finish(self, circuit: &mut Circuit) -> Term {
        if self.open() == 0 {
            return self.so_far(circuit);
        }
        let mut bounds = self.bounds();
        // Bounds that are made anew have none of the error of addends that came and went.
        if self.sum.parts.is_empty() {
            let (mut ends, constant) = (Ends::default(), span([&self.sum.constant]));
            self.sum
                .addends
                .iter()
                .map(|addend| span(&addend.cells))
                .chain([constant])
                .for_each(|own| ends.add(own, 1.0));
            bounds = ends.bounds(self.sum.result);
        }
        circuit.add_sum(self.sum, bounds)
    }
}

impl Circuit {
    fn add_sum(&mut self, sum: Sum, bounds: Interval) -> Term {
        let (mut variables, storage) = (Vec::new(), sum.result);
        let is_local = sum.parts.is_empty()
            && sum.addends.iter().all(|addend| {
                table::unite(&mut variables, &addend.variables);
                variables.len() == 1 || table::combinations(&variables) <= self.max_cells
            });
        let gate = Gate::Sum(Rc::new(sum));
        if is_local {
            self.fill(&gate, variables, storage, Condition::TRUE)
        } else {
            self.push_value(gate, storage, bounds)
        }
    }

    /// The number of `conditions` that hold, as a `bigint`.
    pub fn count(&mut self, conditions: impl IntoIterator<Item = Condition>) -> Term {
        let mut sum = SumBuilder::new(self.summaries.count.storage);
        conditions.into_iter().for_each(|condition| sum.count(self, condition));
        sum.finish(self)
    }

    /// Whether each of the `arms` is a finite number or NULL, as far as tables and constants show.
    pub fn are_finite(&self, arms: &[(Condition, Term)], input: Storage) -> bool {
        input.is_integer()
            || arms.iter().all(|arm| {
                let is_table = arm.1.gate().is_none_or(|gate| self[gate].gate.variables().is_some());
                let bounds = self.bounds(&arm.1, input);
                !is_table || bounds.is_empty() || bounds.is_finite()
            })
    }

    /// SQL's `sum` of finite `arms` of type `input`, or with `is_mean` their `avg`.
    pub fn summary(
        &mut self,
        arms: &[(Condition, Term)],
        input: Storage,
        result: Storage,
        is_mean: bool,
    ) -> Term {
        let (mut sum, mut count, mut filled) = (SumBuilder::new(result), SumBuilder::new(result), Vec::new());
        for &(condition, ref term) in arms {
            let is_null = self.is_null(term);
            let counts = self.and(condition, !is_null);
            sum.add(self, condition, term, input.kind);
            count.count(self, if is_mean { counts } else { Condition::FALSE });
            filled.extend((filled.last() != Some(&Condition::TRUE)).then_some(counts));
        }
        let (filled, mut total) = (self.any(filled), sum.finish(self));
        if is_mean {
            let summaries = self.summaries.clone();
            let divide = if result.kind == summaries.numeric.kind {
                &summaries.quotient
            } else {
                &summaries.float_quotient
            };
            let (count, mark) = (count.finish(self), self.mark());
            total = self.call(divide, vec![total, count], filled);
            if let Some(gate) = total.gate().filter(|&gate| self.is_newer(gate, mark)) {
                let hull = self.hull(arms, input).widened(SUM_ERROR, 0.0);
                self[gate].bounds = Interval { nullable: false, ..self[gate].bounds.within(hull) };
            }
        }
        self.first([(filled, total)], result)
    }

    /// `exact`, the server's sum or mean of finite floats, with the bounds that follow from those of the `arms`.
    pub fn float_summary(
        &mut self,
        exact: Term,
        arms: &[(Condition, Term)],
        input: Storage,
        is_mean: bool,
    ) -> Term {
        let Some(gate) = exact.gate().filter(|&gate| self[gate].gate.variables().is_none()) else {
            return exact;
        };
        let sizes = arms.iter().map(|arm| self.bounds(&arm.1, input)).filter(|bounds| !bounds.is_empty());
        let size: f64 = sizes.map(Interval::size).sum();
        let unit = if self[gate].storage.kind == Kind::Float4 { f32::EPSILON.into() } else { f64::EPSILON };
        let steps = (arms.len() + 2) as f64 * unit;
        if steps > 0.25 || size.is_nan() || size > 1e30 {
            return exact;
        }
        let sure = arms
            .iter()
            .filter(|arm| arm.0 == Condition::TRUE && !self.bounds(&arm.1, input).nullable)
            .count();
        let like = self.summary(arms, input, self.summaries.double, is_mean);
        self.near(exact, like, 4.0 * steps * size / if is_mean { sure.max(1) as f64 } else { 1.0 })
    }
}
