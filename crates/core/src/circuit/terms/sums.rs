//! Counts, sums and averages. A sum is a constant, plus a small table for each set of variables that one of its
//! rows depends on, plus the rows that depend on too many.

use std::ops::RangeInclusive;
use std::rc::Rc;

use hashbrown::HashMap;

use super::table::{self, CaseTable, Variable};
use super::{Arithmetic, Arms, Circuit, Comparator, Condition, Gate, Operation, Term, Valuation};
use crate::circuit::{Host, Kind, TypeOf, ValueOf};
use crate::number::{Amount, Interval, Precision, division};

/// The most cells of an addend that is made from another sum's.
const MAX_NESTED_CELLS: usize = 1024;

/// The types and functions that aggregates are made of.
pub struct Summaries<H: Host> {
    pub count: Rc<Comparator<H>>,
    pub truth: Rc<Comparator<H>>,
    pub(in crate::circuit) numeric: H::Type,
    pub(in crate::circuit) double: H::Type,
    /// Of a `numeric` and a `bigint`.
    pub(in crate::circuit) quotient: Rc<Operation<H>>,
    float_quotient: Rc<Operation<H>>,
}

impl<H: Host> Default for Summaries<H> {
    fn default() -> Self {
        let [numeric, double] = [Kind::Numeric, Kind::Float8].map(H::Type::of_kind);
        let int8 = H::Type::of_kind(Kind::Int8);
        let divide = |ty: H::Type, quotient: fn(&Amount, &Amount) -> Amount| {
            Operation::new(Arithmetic::Divide, vec![ty, int8], ty, move |values: &[H::Value]| {
                ty.value(&quotient(&amount_of::<H>(&values[0], ty), &amount_of::<H>(&values[1], int8)))
            })
        };
        Self {
            count: Comparator::of(int8).expect("bigint has an order"),
            truth: Comparator::of(H::Type::of_kind(Kind::Bool)).expect("boolean has an order"),
            numeric,
            double,
            quotient: divide(numeric, division::quotient),
            float_quotient: divide(double, |top, bottom| {
                Amount::Float(top.bounds().low / bottom.bounds().low)
            }),
        }
    }
}

/// NULL adds nothing, and the sum of nothing is zero.
#[derive(Clone)]
pub struct Sum<H: Host> {
    pub constant: Amount,
    pub addends: Vec<CaseTable<Amount>>,
    pub parts: Arms<H>,
    pub result: H::Type,
}

pub(in crate::circuit) fn amount_of<H: Host>(value: &H::Value, ty: H::Type) -> Amount {
    ty.amount(value).unwrap_or_else(|| H::not_finite())
}

fn scales_of(amounts: &[Amount]) -> RangeInclusive<u16> {
    let all = || amounts.iter().map(Amount::places);
    all().min().unwrap_or(0)..=all().max().unwrap_or(0)
}

/// Tables that add up to `table`: one for each variable that adds the same whatever the others are, and the rest. A small
/// group's sum is one table, which would otherwise tie its variables together in every sum that it is part of.
fn taken_apart(mut table: CaseTable<Amount>) -> Vec<CaseTable<Amount>> {
    let scale = table.cells[0].places();
    let is_plain = |cell: &Amount| matches!(*cell, Amount::Decimal(units, own) if own == scale && units.unsigned_abs() >> 120 == 0);
    if table.variables.len() < 2 || !table.cells.iter().all(is_plain) {
        return vec![table];
    }
    let mut tables = Vec::new();
    for position in (0..table.variables.len()).rev() {
        let variable = table.variables[position];
        let stride = table::combinations(&table.variables[..position]);
        let value = |number: usize| number / stride % variable.size as usize;
        let gain = |number: usize| {
            let mut gain = table.cells[number - value(number) * stride].negated();
            gain.add(&table.cells[number]);
            gain
        };
        let gains: Vec<Amount> = (0..variable.size as usize).map(|value| gain(value * stride)).collect();
        if (0..table.cells.len()).all(|number| gain(number) == gains[value(number)]) {
            let firsts = (0..table.cells.len()).filter(|&number| value(number) == 0);
            table.cells = firsts.map(|number| table.cells[number].clone()).collect();
            table.variables.remove(position);
            tables.push(CaseTable { variables: vec![variable], cells: gains });
        }
    }
    tables.push(table);
    tables
}

fn span<'a>(amounts: impl IntoIterator<Item = &'a Amount>) -> Interval {
    amounts.into_iter().map(Amount::bounds).fold(Interval::EMPTY, Interval::hull)
}

impl<H: Host> Sum<H> {
    pub(super) fn compute(&self, circuit: &Circuit<H>, repair: &mut Valuation<H>) -> H::Value {
        let mut total = self.constant.clone();
        repair.work += (self.addends.len() + self.parts.len()) as u64;
        self.addends.iter().for_each(|addend| total.add(addend.get(&repair.world)));
        for &(condition, ref term) in &self.parts {
            if circuit.holds(condition, repair) {
                total.add(&amount_of::<H>(&circuit.value(term, repair), self.storage_of(term, circuit)));
            }
        }
        self.result.value(&total)
    }

    /// Bounds on what its parts add.
    pub(in crate::circuit) fn bounds_of_parts(&self, circuit: &Circuit<H>) -> Interval {
        self.parts.iter().fold(Interval::ZERO, |sum, (condition, term)| {
            sum + self.bounds_of_part(circuit, *condition, term)
        })
    }

    fn bounds_of_part(&self, circuit: &Circuit<H>, condition: Condition, term: &Term<H>) -> Interval {
        let bounds = circuit.bounds(term, self.result);
        if bounds.nullable || condition != Condition::TRUE {
            bounds.hull(Interval::ZERO).not_null()
        } else {
            bounds
        }
    }

    /// The type of one of its parts. A known one has been given the type of the result.
    pub fn storage_of(&self, part: &Term<H>, circuit: &Circuit<H>) -> H::Type {
        part.gate().map_or(self.result, |gate| circuit[gate].storage)
    }
}

pub struct SumBuilder<H: Host> {
    sum: Sum<H>,
    /// The position of each addend, by its variables.
    places: HashMap<Vec<Variable>, usize>,
    /// Of the addends and the parts.
    ends: Interval,
}

impl<H: Host> SumBuilder<H> {
    /// For a sum of type `result`: `bigint`, `numeric` or `double precision`.
    pub fn new(result: H::Type) -> Self {
        let sum = Sum { constant: Amount::ZERO, addends: Vec::new(), parts: Vec::new(), result };
        Self { sum, places: HashMap::new(), ends: Interval::ZERO }
    }

    /// The number of its terms that depend on the repair.
    pub fn open(&self) -> usize {
        self.sum.addends.len() + self.sum.parts.len()
    }

    #[inline]
    pub fn add_constant(&mut self, amount: &Amount) {
        self.sum.constant.add(amount);
    }

    /// Adds a table. Rows that exclude each other meet in one addend, which is what keeps the bounds tight.
    pub fn add_table(&mut self, mut table: CaseTable<Amount>) {
        if let Some(place) = self.places.remove(&table.variables) {
            let known = self.sum.addends.swap_remove(place);
            if let Some(moved) = self.sum.addends.get(place) {
                self.places.insert(moved.variables.clone(), place);
            }
            self.ends = self.ends.without(span(&known.cells));
            table.cells.iter_mut().zip(&known.cells).for_each(|(cell, other)| cell.add(other));
        }
        let width = table.variables.len();
        let cells =
            CaseTable { variables: table.variables, cells: table.cells.into_iter().map(Some).collect() };
        let table = cells.reduced(Amount::eq).expect("no cell is empty");
        match table.variables.len() {
            0 => self.add_constant(&table.cells[0]),
            fewer if fewer < width => self.add_table(table),
            _ => {
                self.ends = self.ends + span(&table.cells);
                self.places.insert(table.variables.clone(), self.sum.addends.len());
                self.sum.addends.push(table);
            }
        }
    }

    /// Adds one where `condition` holds.
    #[inline]
    pub fn count(&mut self, circuit: &mut Circuit<H>, condition: Condition) {
        self.add_amount(circuit, condition, &Amount::ONE);
    }

    #[inline]
    pub fn add_amount(&mut self, circuit: &mut Circuit<H>, condition: Condition, amount: &Amount) {
        match condition.gate().map(|gate| &circuit[gate].gate) {
            None if condition == Condition::TRUE => self.add_constant(amount),
            None => {}
            Some(Gate::Truth(table)) => {
                let counts =
                    |&cell: &bool| if cell == condition.is_negated() { Amount::ZERO } else { amount.clone() };
                self.add_table(table.map(counts));
            }
            Some(_) => self.add_part(circuit, condition, Term::Known(self.sum.result.value(amount))),
        }
    }

    fn add_part(&mut self, circuit: &Circuit<H>, condition: Condition, term: Term<H>) {
        self.ends = self.ends + self.sum.bounds_of_part(circuit, condition, &term);
        self.sum.parts.push((condition, term));
    }

    /// Adds a term where `condition` holds. If it is known, it is of type `ty`, and finite.
    #[inline]
    pub fn add(&mut self, circuit: &mut Circuit<H>, condition: Condition, term: &Term<H>, ty: H::Type) {
        match *term {
            Term::Known(ref value) => self.add_amount(circuit, condition, &amount_of::<H>(value, ty)),
            Term::Open(gate) if condition != Condition::FALSE => self.add_open(circuit, condition, gate),
            Term::Open(_) => {}
        }
    }

    fn add_open(&mut self, circuit: &mut Circuit<H>, condition: Condition, gate: super::GateId) {
        let (term, ty) = (Term::Open(gate), circuit[gate].storage);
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
            |circuit: &mut Circuit<H>,
             variables,
             amount: &dyn Fn(&Circuit<H>, &mut Valuation<H>) -> Amount| {
                let table = circuit.tabulate(variables, |circuit, repair| {
                    if circuit.holds(condition, repair) { amount(circuit, repair) } else { Amount::ZERO }
                });
                taken_apart(table).into_iter().for_each(|table| self.add_table(table));
            };
        match &circuit[gate].gate {
            Gate::Values(table) => {
                if let Some(variables) = joined(&table.variables) {
                    return add_where(circuit, variables, &|circuit, repair| {
                        amount_of::<H>(&circuit.value(&term, repair), ty)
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
                    self.add(circuit, taken, &term, ty);
                    untaken = circuit.and(untaken, !counts);
                }
                return;
            }
            _ => {}
        }
        self.add_part(circuit, condition, term);
    }

    pub fn bounds(&self) -> Interval {
        let bounds = self.ends + self.sum.constant.bounds();
        if self.sum.result.kind().is_integer() { bounds.whole() } else { bounds }
    }

    #[inline]
    pub fn so_far(&self, circuit: &mut Circuit<H>) -> Term<H> {
        if self.open() == 0 {
            return Term::Known(self.sum.result.value(&self.sum.constant));
        }
        circuit.add_sum(self.sum.clone(), self.bounds())
    }

    pub(in crate::circuit) fn into_sum(self) -> Sum<H> {
        self.sum
    }

    pub fn finish(self, circuit: &mut Circuit<H>) -> Term<H> {
        if self.open() == 0 {
            return self.so_far(circuit);
        }
        let bounds = self.bounds();
        circuit.add_sum(self.sum, bounds)
    }
}

impl<H: Host> Circuit<H> {
    fn add_sum(&mut self, sum: Sum<H>, bounds: Interval) -> Term<H> {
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
    pub fn count(&mut self, conditions: impl IntoIterator<Item = Condition>) -> Term<H> {
        let mut sum = SumBuilder::new(self.summaries.count.storage);
        conditions.into_iter().for_each(|condition| sum.count(self, condition));
        sum.finish(self)
    }

    /// The number of `arms` that count and are not NULL.
    pub fn count_values(&mut self, arms: &[(Condition, Term<H>)]) -> Term<H> {
        let mut sum = SumBuilder::new(self.summaries.count.storage);
        for (condition, term) in arms {
            let is_null = self.is_null(term);
            let counts = self.and(*condition, !is_null);
            sum.count(self, counts);
        }
        sum.finish(self)
    }

    /// The decimal places that a term of an exact type may have, as far as its form tells.
    pub fn scales(&self, term: &Term<H>, ty: H::Type) -> Option<RangeInclusive<u16>> {
        H::check_depth();
        let of_values = |values: &[H::Value]| {
            let amounts = values.iter().filter(|value| !value.is_null()).map(|value| ty.amount(value));
            Some(scales_of(&amounts.collect::<Option<Vec<Amount>>>()?))
        };
        let gate = match term {
            _ if ty.kind() != Kind::Numeric => return ty.kind().is_integer().then_some(0..=0),
            Term::Known(value) => return ty.amount(value).map(|amount| amount.places()..=amount.places()),
            Term::Open(gate) => *gate,
        };
        let greater = |one: RangeInclusive<u16>, other: RangeInclusive<u16>| {
            *one.start().max(other.start())..=*one.end().max(other.end())
        };
        match &self[gate].gate {
            Gate::Values(table) => of_values(&table.cells),
            Gate::Sum(sum) => {
                let tables = sum.addends.iter().map(|addend| scales_of(&addend.cells));
                let mut scales = tables.fold(scales_of(std::slice::from_ref(&sum.constant)), greater);
                for (_, part) in &sum.parts {
                    scales = greater(scales, 0..=*self.scales(part, sum.storage_of(part, self))?.end());
                }
                Some(scales)
            }
            &Gate::Item(list, row) => match &self[list].gate {
                Gate::FrameSums(sums) => sums.scales(row as usize),
                _ => None,
            },
            Gate::Call(operation, arguments) => {
                let argument = |at: usize| self.scales(&arguments[at], operation.inputs[at]);
                match operation.shape {
                    Arithmetic::Add | Arithmetic::Subtract => Some(greater(argument(0)?, argument(1)?)),
                    Arithmetic::Multiply => {
                        let (one, other) = (argument(0)?, argument(1)?);
                        Some(one.start().checked_add(*other.start())?..=one.end().checked_add(*other.end())?)
                    }
                    Arithmetic::Negate | Arithmetic::Absolute | Arithmetic::Convert => argument(0),
                    Arithmetic::Round(places, _) => Some(places.max(0) as u16..=places.max(0) as u16),
                    _ => None,
                }
            }
            _ => None,
        }
    }

    /// Whether each of the `arms` is a finite number or NULL, as far as tables and constants show.
    pub fn are_finite(&self, arms: &[(Condition, Term<H>)], input: H::Type) -> bool {
        arms.iter().all(|arm| self.is_finite(&arm.1, input))
    }

    /// The same of one term.
    pub fn is_finite(&self, term: &Term<H>, ty: H::Type) -> bool {
        match term {
            _ if ty.kind().is_integer() => true,
            Term::Known(value) => ty.amount(value).is_some(),
            &Term::Open(gate) => match &self[gate].gate {
                Gate::Values(table) => table.cells.iter().all(|value| ty.amount(value).is_some()),
                _ => true,
            },
        }
    }

    /// SQL's `sum` of finite `arms` of type `input`, or with `is_mean` their `avg`.
    pub fn summary(
        &mut self,
        arms: &[(Condition, Term<H>)],
        input: H::Type,
        result: H::Type,
        is_mean: bool,
    ) -> Term<H> {
        let (mut sum, mut count, mut filled) =
            (SumBuilder::new(result), SumBuilder::new(self.summaries.count.storage), Vec::new());
        for &(condition, ref term) in arms {
            let is_null = self.is_null(term);
            let counts = self.and(condition, !is_null);
            sum.add(self, condition, term, input);
            count.count(self, if is_mean { counts } else { Condition::FALSE });
            filled.extend((filled.last() != Some(&Condition::TRUE)).then_some(counts));
        }
        let (filled, mut total) = (self.any(filled), sum.finish(self));
        if is_mean {
            let summaries = self.summaries.clone();
            let divide = if result.kind() == summaries.numeric.kind() {
                &summaries.quotient
            } else {
                &summaries.float_quotient
            };
            let (count, mark) = (count.finish(self), self.mark());
            total = self.call(divide, vec![total, count], filled);
            if let Some(gate) = total.gate().filter(|&gate| self.is_newer(gate, mark)) {
                // An exact mean lies among its values. One of floats is only a model of the server's.
                let hull = self.hull(arms, input).rounded(Precision::DOUBLE);
                self[gate].bounds = Interval { nullable: false, ..self[gate].bounds.within(hull) };
            }
        }
        self.first([(filled, total)], result)
    }

    /// `exact`, the server's sum or mean of finite floats, with the bounds that follow from those of the `arms`.
    pub fn float_summary(
        &mut self,
        exact: Term<H>,
        arms: &[(Condition, Term<H>)],
        input: H::Type,
        is_mean: bool,
    ) -> Term<H> {
        let Some(gate) = exact.gate().filter(|&gate| self[gate].gate.variables().is_none()) else {
            return exact;
        };
        let sizes = arms.iter().map(|arm| self.bounds(&arm.1, input)).filter(|bounds| !bounds.is_empty());
        let size: f64 = sizes.map(Interval::size).sum();
        let unit = if self[gate].storage.kind() == Kind::Float4 { f32::EPSILON.into() } else { f64::EPSILON };
        let steps = (arms.len() + 2) as f64 * unit;
        if steps > 0.25 || size.is_nan() || size > 1e30 {
            return exact;
        }
        let sure = arms
            .iter()
            .filter(|arm| arm.0 == Condition::TRUE && !self.bounds(&arm.1, input).nullable)
            .count();
        let like = self.summary(arms, input, self.summaries.double, is_mean);
        // Each addition, in the server's sum and in the model, is off by at most half a unit of the sum of the sizes. Only
        // the division of a mean can underflow.
        let distance = 4.0 * steps * size / if is_mean { sure.max(1) as f64 } else { 1.0 };
        self.near(exact, like, distance + if is_mean { f64::MIN_POSITIVE } else { 0.0 })
    }
}
