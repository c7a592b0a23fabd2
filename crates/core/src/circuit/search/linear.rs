//! Terms that are sums of tables, or quotients of two such sums, and their exact extremes.

use num_bigint::BigInt;
use num_traits::{One, Pow, Signed, ToPrimitive, Zero};

use super::separate::Separate;
use super::{Search, Undecided, eliminate};
use crate::circuit::terms::table::{self, Assignment, CaseTable};
use crate::circuit::terms::{Arithmetic, Condition, Gate, GateId, Sum, Term};
use crate::circuit::{Host, Kind, TypeOf, ValueOf};
use crate::number::{Amount, Fraction, Interval, fraction};

/// A row of a sum that is no table is made one here if that has at most so many cells.
const MAX_PART_CELLS: usize = 1 << 12;

/// The sum of some tables, divided by a positive number.
#[derive(Clone)]
struct Linear {
    tables: Vec<CaseTable<BigInt>>,
    /// Tables that count in only some repairs. With any, its extremes are mere bounds.
    optional: Vec<CaseTable<BigInt>>,
    divisor: BigInt,
}

impl Linear {
    fn of_amounts<'a>(tables: impl Iterator<Item = &'a CaseTable<Amount>> + Clone, kind: Kind) -> Self {
        let places = tables.clone().flat_map(|table| &table.cells).map(Amount::places).max().unwrap_or(0);
        let base = BigInt::from(if kind.is_float() { 2 } else { 10 });
        Self {
            tables: tables.map(|table| table.map(|cell| cell.weight(places))).collect(),
            optional: Vec::new(),
            divisor: base.pow(places),
        }
    }

    fn constant(&self) -> Option<Fraction> {
        let is_constant =
            self.optional.is_empty() && self.tables.iter().all(|table| table.variables.is_empty());
        is_constant.then(|| self.at(&[]))
    }

    fn at(&self, world: &[u32]) -> Fraction {
        Fraction::new_raw(self.tables.iter().map(|table| table.get(world)).sum(), self.divisor.clone())
    }

    fn times(mut self, by: &Fraction) -> Self {
        let (factor, divisor) = (by.numer(), by.denom());
        if !factor.is_one() {
            self.tables
                .iter_mut()
                .chain(&mut self.optional)
                .flat_map(|table| &mut table.cells)
                .for_each(|cell| *cell *= factor);
        }
        self.divisor *= divisor;
        self
    }

    fn plus(self, other: Self) -> Self {
        let [own, others] =
            [&self, &other].map(|side| Fraction::new_raw(side.divisor.clone(), side.divisor.clone()));
        let (mut sum, other) = if own.denom() == others.denom() {
            (self, other)
        } else {
            (self.times(&others), other.times(&own))
        };
        sum.tables.extend(other.tables);
        sum.optional.extend(other.optional);
        sum
    }
}

fn sum_of_slacks(one: f64, other: f64) -> f64 {
    (Interval::point(one) + Interval::point(other)).high
}

fn minus_one() -> Fraction {
    -Fraction::one()
}

/// A term as exact arithmetic.
#[derive(Clone)]
pub struct Exact {
    top: Linear,
    bottom: Option<Linear>,
    /// How far the server's rounding may move the term from this.
    pub slack: f64,
    /// Whether only the last step rounds.
    pub keeps_order: bool,
}

impl Exact {
    fn new(top: Linear) -> Self {
        Self { top, bottom: None, slack: 0.0, keeps_order: true }
    }

    /// Whether `Search::greatest` finds its greatest value, and not just a bound.
    pub fn is_linear(&self) -> bool {
        self.top.optional.is_empty()
    }

    fn constant(&self) -> Option<Fraction> {
        self.top.constant().filter(|_| self.bottom.is_none() && self.slack == 0.0)
    }

    fn times(self, factor: &Fraction) -> Self {
        let slack = (Interval::point(self.slack) * Interval::of_fraction(factor)).size();
        let slack = if self.slack == 0.0 { 0.0 } else { slack };
        Self { top: self.top.times(factor), slack, ..self }
    }

    pub fn negated(self) -> Self {
        self.times(&minus_one())
    }

    pub fn plus(self, other: Self) -> Option<Self> {
        let (slack, (own, other)) = (
            sum_of_slacks(self.slack, other.slack),
            if other.bottom.is_some() { (other, self) } else { (self, other) },
        );
        let added = match &own.bottom {
            Some(bottom) => bottom.clone().times(&other.top.constant().filter(|_| other.bottom.is_none())?),
            None => other.top,
        };
        Some(Self { top: own.top.plus(added), slack, ..own })
    }

    fn over(self, other: Self) -> Option<Self> {
        match other.constant() {
            Some(divisor) => (!divisor.is_zero()).then(|| self.times(&divisor.recip())),
            None => {
                let are_plain = [&self, &other]
                    .iter()
                    .all(|side| side.bottom.is_none() && side.slack == 0.0 && side.top.optional.is_empty());
                are_plain.then_some(Self { bottom: Some(other.top), ..self })
            }
        }
    }

    /// Whether its values have no more than so many decimal places.
    fn fits(&self, places: i32) -> bool {
        let unit = u32::try_from(places).map(|places| BigInt::from(10).pow(places));
        self.bottom.is_none()
            && self.slack == 0.0
            && unit.is_ok_and(|unit| (unit % &self.top.divisor).is_zero())
    }
}

impl<H: Host> Search<'_, H> {
    /// A term of type `storage` as exact arithmetic, if it is no more than that.
    pub(super) fn exact(&mut self, term: &Term<H>, storage: H::Type) -> Option<Exact> {
        H::check_depth();
        let of_values = |values: &CaseTable<H::Value>| {
            let read = |value: &H::Value| {
                (storage.kind().is_number() && !value.is_null()).then(|| storage.amount(value))?
            };
            let cells = values.cells.iter().map(read).collect::<Option<_>>()?;
            let table = CaseTable { variables: values.variables.clone(), cells };
            Some(Exact::new(Linear::of_amounts([&table].into_iter(), storage.kind())))
        };
        let gate = match term {
            Term::Known(value) => {
                return of_values(&CaseTable { variables: Vec::new(), cells: vec![value.clone()] });
            }
            Term::Open(gate) => *gate,
        };
        match &self.circuit[gate].gate {
            Gate::Values(values) => of_values(values),
            Gate::Sum(sum) => self.exact_sum(&sum.clone()),
            Gate::Call(..) => self.exact_call(gate),
            _ => None,
        }
    }

    fn exact_sum(&mut self, sum: &Sum<H>) -> Option<Exact> {
        self.spend(sum.addends.len()).ok()?;
        let mut more = vec![CaseTable { variables: Vec::new(), cells: vec![sum.constant.clone()] }];
        let mut optional = Vec::new();
        for &(condition, ref term) in &sum.parts {
            let ty = sum.storage_of(term, self.circuit);
            match optional.is_empty().then(|| self.part_as_table(condition, term, ty)).flatten() {
                Some(table) => more.push(table),
                None => optional.push(self.local_part(condition, term, ty)?),
            }
        }
        let mut linear =
            Linear::of_amounts(sum.addends.iter().chain(&more).chain(&optional), sum.result.kind());
        linear.optional = linear.tables.split_off(sum.addends.len() + more.len());
        Some(Exact::new(linear))
    }

    /// A row of a sum as a table, under only those of its conditions that are tables.
    fn local_part(&mut self, condition: Condition, term: &Term<H>, ty: H::Type) -> Option<CaseTable<Amount>> {
        term.gate().is_none_or(|gate| self.circuit[gate].gate.variables().is_some()).then_some(())?;
        let mut parts = self.circuit.conjuncts(&condition).to_vec();
        parts.retain(|&part| self.circuit.table_variables(part).is_some());
        let local = self.circuit.all(parts);
        self.part_as_table(local, term, ty)
    }

    fn part_as_table(
        &mut self,
        condition: Condition,
        term: &Term<H>,
        ty: H::Type,
    ) -> Option<CaseTable<Amount>> {
        self.support(condition.gate().into_iter().chain(term.gate())).ok()?;
        let (table, steps) = self.circuit.where_counted(condition, term, MAX_PART_CELLS)?;
        self.spend(steps as usize).ok()?;
        let cells = table.cells.iter().map(|value| ty.amount(value)).collect::<Option<_>>()?;
        Some(CaseTable { variables: table.variables, cells })
    }

    fn exact_call(&mut self, gate: GateId) -> Option<Exact> {
        let Gate::Call(operation, arguments) = &self.circuit[gate].gate else { return None };
        let (operation, arguments, bounds) =
            (operation.clone(), arguments.clone(), self.circuit[gate].bounds);
        if matches!(
            operation.shape,
            Arithmetic::Opaque | Arithmetic::Absolute | Arithmetic::Square | Arithmetic::Spread(_)
        ) {
            return None;
        }
        let mut parts = Vec::new();
        for (argument, &storage) in arguments.iter().zip(&operation.inputs) {
            parts.push(self.exact(argument, storage)?);
        }
        let keeps_order = parts.iter().all(|part| part.slack == 0.0);
        let (right, left) = (parts.pop()?, parts.pop());
        let rounds = operation.inputs.iter().chain([&operation.result]).any(|ty| ty.kind().is_float());
        let relative = operation.precision().error(bounds.size());
        let (result, slack) = match operation.shape {
            Arithmetic::Add => (left?.plus(right)?, 0.0),
            Arithmetic::Subtract => (left?.plus(right.negated())?, 0.0),
            Arithmetic::Multiply => match (left?, right) {
                (left, right) if left.constant().is_some() => (right.times(&left.constant()?), 0.0),
                (left, right) => (left.times(&right.constant()?), 0.0),
            },
            Arithmetic::Divide => {
                (left?.over(right)?, if operation.result.kind().is_integer() { 1.0 } else { relative })
            }
            Arithmetic::Negate => (right.negated(), 0.0),
            Arithmetic::Round(places, _) if !right.fits(places) => (right, 1.001 * 10f64.powi(-places)),
            Arithmetic::Convert
                if right.fits(0) && operation.result.kind() == Kind::Float8 && bounds.size() < 1e15 =>
            {
                return Some(right);
            }
            _ => (right, 0.0),
        };
        let slack = sum_of_slacks(result.slack, sum_of_slacks(slack, if rounds { relative } else { 0.0 }));
        Some(Exact { slack, keeps_order, ..result })
    }

    fn separate(&mut self, top: &[CaseTable<BigInt>], bottom: &[CaseTable<BigInt>]) -> Option<Separate> {
        self.spend((top.len() + bottom.len()) / 2).ok()?;
        Separate::new([top, bottom], self.circuit.spare_world(), H::WATCH)
    }

    fn greatest_sum(&mut self, mut linear: Linear) -> Option<(Fraction, Assignment)> {
        linear
            .tables
            .extend(linear.optional.iter().map(|table| table.map(|cell| cell.max(&BigInt::ZERO).clone())));
        if let Some(separate) = self.separate(&linear.tables, &[]) {
            let (sum, values) = separate.greatest_top();
            return Some((Fraction::new_raw(sum, linear.divisor), values));
        }
        let mut world = vec![0; self.circuit.variables()];
        let spend = |work| self.spend(work).is_ok();
        let cells = || linear.tables.iter().flat_map(|table| &table.cells);
        let (sum, values) = if cells().all(|cell| cell.bits() < 96) {
            let small = linear.tables.iter().map(|table| table.map(|cell| cell.to_i128().unwrap_or(0)));
            eliminate::greatest(small.collect(), &mut world, spend)
                .map(|(sum, values)| (sum.into(), values))?
        } else {
            eliminate::greatest(linear.tables, &mut world, spend)?
        };
        Some((Fraction::new_raw(sum, linear.divisor), values))
    }

    /// The greatest value where a divisor is not zero, and values of the variables that give it. Where rows of a sum
    /// have conditions that are no tables, it is only a bound.
    pub(super) fn greatest(&mut self, exact: Exact) -> Option<(Fraction, Assignment)> {
        let Exact { mut top, bottom, .. } = exact;
        let Some(mut bottom) = bottom else { return self.greatest_sum(top) };
        if top.optional.is_empty()
            && let Some((ratio, values)) =
                self.separate(&top.tables, &bottom.tables).and_then(|sums| sums.greatest_ratio())
        {
            return Some((ratio * Fraction::new_raw(bottom.divisor, top.divisor), values));
        }
        let (highest, mut values) = self.greatest_sum(bottom.clone())?;
        let (lowest, others) = self.greatest_sum(bottom.clone().times(&minus_one()))?;
        match (lowest.is_positive(), highest.is_positive()) {
            (false, true) => {}
            (true, false) => {
                (top, bottom, values) = (top.times(&minus_one()), bottom.times(&minus_one()), others)
            }
            _ => return None,
        }
        let named = top.tables.iter().flat_map(|table| &table.variables);
        values.splice(0..0, named.map(|&variable| (variable, 0)));
        let mut world = vec![0; self.circuit.variables()];
        let mut quotient_at = |mut values: Assignment| {
            table::assign(&mut world, values.iter().copied());
            values.iter_mut().for_each(|(variable, value)| *value = world[variable.number as usize]);
            let divisor = bottom.at(&world);
            divisor.is_positive().then(|| (top.at(&world) / divisor, values))
        };
        let first = quotient_at(values)?;
        let best = fraction::greatest_ratio(first, |best| {
            let (gain, values) =
                self.greatest_sum(top.clone().plus(bottom.clone().times(&-best))).ok_or(Undecided)?;
            gain.is_positive().then(|| quotient_at(values).ok_or(Undecided)).transpose()
        });
        best.ok()
    }
}
