//! Terms that are sums of tables, or quotients of two such sums, and their exact extremes.

use num_bigint::BigInt;
use num_traits::{One, Pow, Signed, ToPrimitive, Zero};

use super::{Search, eliminate};
use crate::pg::base::watch;
use crate::pg::{Kind, OwnedValue, Storage, Value};
use crate::strategy::aggregate::amounts::Amount;
use crate::strategy::circuit::terms::table::{self, Assignment, CaseTable};
use crate::strategy::circuit::terms::{Arithmetic, Condition, Gate, GateId, Sum, Term, Valuation};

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

/// An exact number. Its divisor is positive.
#[derive(Clone)]
pub struct Ratio(pub BigInt, pub BigInt);

impl Ratio {
    pub fn approximate(&self) -> f64 {
        let shift = self.0.bits().max(self.1.bits()).saturating_sub(900);
        let [top, bottom] = [&self.0, &self.1].map(|part| (part >> shift).to_f64().unwrap_or(f64::NAN));
        if shift > 0 && (top.abs() < 1e20 || bottom < 1e20) { f64::NAN } else { top / bottom }
    }
}

impl Linear {
    fn of_amounts<'a>(tables: impl Iterator<Item = &'a CaseTable<Amount>> + Clone, kind: Kind) -> Self {
        let places = tables.clone().flat_map(|table| &table.cells).map(Amount::places).max().unwrap_or(0);
        let base = BigInt::from(if matches!(kind, Kind::Float4 | Kind::Float8) { 2 } else { 10 });
        Self {
            tables: tables.map(|table| table.map(|cell| cell.weight(places))).collect(),
            optional: Vec::new(),
            divisor: base.pow(places),
        }
    }

    fn constant(&self) -> Option<Ratio> {
        let is_constant =
            self.optional.is_empty() && self.tables.iter().all(|table| table.variables.is_empty());
        is_constant.then(|| self.at(&[]))
    }

    fn at(&self, world: &[u32]) -> Ratio {
        Ratio(self.tables.iter().map(|table| table.get(world)).sum(), self.divisor.clone())
    }

    fn times(mut self, Ratio(factor, divisor): &Ratio) -> Self {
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
        let [own, others] = [&self, &other].map(|side| Ratio(side.divisor.clone(), side.divisor.clone()));
        let (mut sum, other) =
            if own.1 == others.1 { (self, other) } else { (self.times(&others), other.times(&own)) };
        sum.tables.extend(other.tables);
        sum.optional.extend(other.optional);
        sum
    }
}

fn minus_one() -> Ratio {
    Ratio((-1).into(), 1.into())
}

/// A term as exact arithmetic.
#[derive(Clone)]
pub struct Exact {
    top: Linear,
    bottom: Option<Linear>,
    /// How far the server's rounding may move the term from this.
    pub slack: f64,
    /// Whether only the last step rounds, so that a greater exact value never gives a lesser one.
    keeps_order: bool,
}

impl Exact {
    fn new(top: Linear) -> Self {
        Self { top, bottom: None, slack: 0.0, keeps_order: true }
    }

    /// Whether the repair that `Search::greatest` gives is one in which the term is greatest.
    pub fn is_attained(&self) -> bool {
        self.keeps_order && self.top.optional.is_empty()
    }

    fn constant(&self) -> Option<Ratio> {
        self.top.constant().filter(|_| self.bottom.is_none() && self.slack == 0.0)
    }

    fn times(self, factor: &Ratio) -> Self {
        let slack = if self.slack == 0.0 { 0.0 } else { self.slack * factor.approximate().abs() * 1.001 };
        Self { top: self.top.times(factor), slack, ..self }
    }

    pub fn negated(self) -> Self {
        self.times(&minus_one())
    }

    pub fn plus(self, other: Self) -> Option<Self> {
        let (slack, (own, other)) =
            (self.slack + other.slack, if other.bottom.is_some() { (other, self) } else { (self, other) });
        let added = match &own.bottom {
            Some(bottom) => bottom.clone().times(&other.top.constant().filter(|_| other.bottom.is_none())?),
            None => other.top,
        };
        Some(Self { top: own.top.plus(added), slack, ..own })
    }

    fn over(self, other: Self) -> Option<Self> {
        match other.constant() {
            Some(Ratio(top, bottom)) => {
                (!top.is_zero()).then(|| self.times(&Ratio(bottom * top.signum(), top.abs())))
            }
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

impl Search<'_> {
    /// A term of type `storage` as exact arithmetic, if it is no more than that.
    pub(super) fn exact(&mut self, term: &Term, storage: Storage) -> Option<Exact> {
        watch::check_depth();
        let is_number =
            storage.is_integer() || matches!(storage.kind, Kind::Numeric | Kind::Float4 | Kind::Float8);
        let of_values = |values: &CaseTable<OwnedValue>| {
            let read = |value: &OwnedValue| {
                (is_number && !value.is_null()).then(|| Amount::read(value, storage.kind).ok())?
            };
            let cells = values.cells.iter().map(read).collect::<Option<_>>()?;
            let table = CaseTable { variables: values.variables.clone(), cells };
            Some(Exact::new(Linear::of_amounts([&table].into_iter(), storage.kind)))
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

    fn exact_sum(&mut self, sum: &Sum) -> Option<Exact> {
        self.spend(sum.addends.len()).ok()?;
        let mut more = vec![CaseTable { variables: Vec::new(), cells: vec![sum.constant.clone()] }];
        let mut optional = Vec::new();
        for &(condition, ref term) in &sum.parts {
            let kind = sum.storage_of(term, self.circuit).kind;
            match optional.is_empty().then(|| self.part_as_table(condition, term, kind)).flatten() {
                Some(table) => more.push(table),
                None => optional.push(self.local_part(condition, term, kind)?),
            }
        }
        let mut linear =
            Linear::of_amounts(sum.addends.iter().chain(&more).chain(&optional), sum.result.kind);
        linear.optional = linear.tables.split_off(sum.addends.len() + more.len());
        Some(Exact::new(linear))
    }

    /// A row of a sum as a table, under only those of its conditions that are tables.
    fn local_part(&mut self, condition: Condition, term: &Term, kind: Kind) -> Option<CaseTable<Amount>> {
        term.gate().is_none_or(|gate| self.circuit[gate].gate.variables().is_some()).then_some(())?;
        let mut parts = self.circuit.conjuncts(&condition).to_vec();
        parts.retain(|&part| self.circuit.table_variables(part).is_some());
        let local = self.circuit.all(parts);
        self.part_as_table(local, term, kind)
    }

    fn part_as_table(&mut self, condition: Condition, term: &Term, kind: Kind) -> Option<CaseTable<Amount>> {
        let variables = self.support([condition.gate(), term.gate()].into_iter().flatten()).ok()?;
        (table::combinations(&variables) <= MAX_PART_CELLS).then_some(())?;
        let (mut repair, mut cells) = (Valuation::new(vec![0; self.circuit.variables()]), Vec::new());
        for number in 0..table::combinations(&variables) {
            repair.restart(table::combination(&variables, number));
            let value: Value = self
                .circuit
                .holds(condition, &mut repair)
                .then(|| self.circuit.value(term, &mut repair))
                .into();
            cells.push(Amount::read(&value, kind).ok()?);
            self.spend(std::mem::take(&mut repair.work) as usize).ok()?;
        }
        Some(CaseTable { variables, cells })
    }

    fn exact_call(&mut self, gate: GateId) -> Option<Exact> {
        let Gate::Call(operation, arguments) = &self.circuit[gate].gate else { return None };
        let (operation, arguments, bounds) =
            (operation.clone(), arguments.clone(), self.circuit[gate].bounds);
        if matches!(operation.shape, Arithmetic::Opaque | Arithmetic::Absolute) {
            return None;
        }
        let mut parts = Vec::new();
        for (argument, &storage) in arguments.iter().zip(&operation.inputs) {
            parts.push(self.exact(argument, storage)?);
        }
        let keeps_order = parts.iter().all(|part| part.slack == 0.0);
        let (right, left) = (parts.pop()?, parts.pop());
        let is_float = |storage: &Storage| matches!(storage.kind, Kind::Float4 | Kind::Float8);
        let rounds = operation.inputs.iter().chain([&operation.result]).any(is_float);
        let relative = bounds.size() * operation.error();
        let (result, slack) = match operation.shape {
            Arithmetic::Add => (left?.plus(right)?, 0.0),
            Arithmetic::Subtract => (left?.plus(right.negated())?, 0.0),
            Arithmetic::Multiply => match (left?, right) {
                (left, right) if left.constant().is_some() => (right.times(&left.constant()?), 0.0),
                (left, right) => (left.times(&right.constant()?), 0.0),
            },
            Arithmetic::Divide => {
                (left?.over(right)?, if operation.result.is_integer() { 1.0 } else { relative })
            }
            Arithmetic::Negate => (right.negated(), 0.0),
            Arithmetic::Round(places, _) if !right.fits(places) => (right, 1.001 * 10f64.powi(-places)),
            Arithmetic::Convert
                if right.fits(0) && operation.result.kind == Kind::Float8 && bounds.size() < 1e15 =>
            {
                return Some(right);
            }
            _ => (right, 0.0),
        };
        let slack = result.slack + slack + if rounds { relative } else { 0.0 };
        Some(Exact { slack: if slack.is_nan() { f64::INFINITY } else { slack }, keeps_order, ..result })
    }

    fn greatest_sum(&mut self, mut linear: Linear) -> Option<(Ratio, Assignment)> {
        linear
            .tables
            .extend(linear.optional.iter().map(|table| table.map(|cell| cell.max(&BigInt::ZERO).clone())));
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
        Some((Ratio(sum, linear.divisor), values))
    }

    /// The greatest value where a divisor is not zero, and values of the variables that give it. Where rows of a sum
    /// have conditions that are no tables, it is only a bound.
    pub(super) fn greatest(&mut self, exact: Exact) -> Option<(Ratio, Assignment)> {
        let Exact { mut top, bottom, .. } = exact;
        let Some(mut bottom) = bottom else { return self.greatest_sum(top) };
        let (highest, mut values) = self.greatest_sum(bottom.clone())?;
        let (lowest, others) = self.greatest_sum(bottom.clone().times(&minus_one()))?;
        match (lowest.0.is_positive(), highest.0.is_positive()) {
            (false, true) => {}
            (true, false) => {
                (top, bottom, values) = (top.times(&minus_one()), bottom.times(&minus_one()), others)
            }
            _ => return None,
        }
        // Dinkelbach's method: a repair beats the quotient q when its top, less q times its bottom, is above zero.
        let mut world = vec![0; self.circuit.variables()];
        let named = top.tables.iter().flat_map(|table| &table.variables);
        values.splice(0..0, named.map(|&variable| (variable, 0)));
        loop {
            table::assign(&mut world, values.iter().copied());
            let (Ratio(a, b), Ratio(c, d)) = (top.at(&world), bottom.at(&world));
            let quotient = c.is_positive().then(|| Ratio(a * d, b * c))?;
            let less = bottom.clone().times(&Ratio(-&quotient.0, quotient.1.clone()));
            let (gain, better) = self.greatest_sum(top.clone().plus(less))?;
            if !gain.0.is_positive() {
                values.iter_mut().for_each(|(variable, value)| *value = world[variable.number as usize]);
                return Some((quotient, values));
            }
            values = better;
        }
    }
}
