//! Guessing a repair that makes some conditions true, as if each gate were linear. A guess is only ever checked.

use fastrand::Rng;
use hashbrown::HashMap;

use crate::circuit::terms::table::{self, Assignment, CaseTable, Variable};
use crate::circuit::terms::{Arithmetic, Circuit, Condition, Gate, GateId, Term};
use crate::circuit::{Host, Test, TypeOf};
use crate::number::Interval;

fn any_sign(random: &mut Rng) -> f64 {
    if random.bool() { 1.0 } else { -1.0 }
}

/// How much each value of one variable helps.
pub struct Score {
    pub values: Vec<f64>,
    /// Whether a gate reads it otherwise than as an addend of a sum.
    pub is_direct: bool,
}

impl Score {
    /// How much its choice matters.
    pub fn spread(&self) -> f64 {
        let (least, most) = self
            .values
            .iter()
            .fold((f64::MAX, f64::MIN), |ends, &value| (ends.0.min(value), ends.1.max(value)));
        most - least
    }
}

/// The scores of all variables that some conditions depend on.
#[derive(Default)]
pub struct Guess {
    pub scores: HashMap<Variable, Score>,
    /// How much it helps that a gate is greater, or true.
    weights: HashMap<GateId, f64>,
    pub work: usize,
}

fn width(bounds: Interval) -> f64 {
    if bounds.is_finite() { (bounds.high - bounds.low).max(1e-9) } else { 1.0 }
}

impl Guess {
    pub fn toward<H: Host>(circuit: &Circuit<H>, wanted: &[Condition], random: &mut Rng) -> Self {
        let mut scored = Self::default();
        wanted.iter().for_each(|&condition| scored.favour(condition, 1.0));
        for gate in circuit.reachable(wanted.iter().filter_map(|condition| condition.gate())) {
            let weight =
                scored.weights.get(&gate).copied().filter(|weight| weight.is_finite()).unwrap_or(0.0);
            scored.pass_down(circuit, gate, weight, random);
        }
        scored
    }

    fn favour(&mut self, condition: Condition, weight: f64) {
        if let Some(gate) = condition.gate() {
            *self.weights.entry(gate).or_default() += if condition.is_negated() { -weight } else { weight };
        }
    }

    fn raise<H: Host>(&mut self, term: &Term<H>, weight: f64) {
        term.gate().into_iter().for_each(|gate| *self.weights.entry(gate).or_default() += weight);
    }

    fn score<T>(&mut self, table: &CaseTable<T>, is_direct: bool, worth: impl Fn(&T) -> f64) {
        self.work += 1;
        for (position, &variable) in table.variables.iter().enumerate() {
            let blank = || Score { values: vec![0.0; variable.size as usize], is_direct };
            let score = self.scores.entry(variable).or_insert_with(blank);
            score.is_direct |= is_direct;
            let (stride, share) = (
                table::combinations(&table.variables[..position]),
                f64::from(variable.size) / table.cells.len() as f64,
            );
            for (number, cell) in table.cells.iter().enumerate() {
                score.values[number / stride % variable.size as usize] += worth(cell) * share;
            }
        }
    }

    fn pass_down<H: Host>(&mut self, circuit: &Circuit<H>, gate: GateId, weight: f64, random: &mut Rng) {
        let entry = &circuit[gate];
        self.work += 1;
        match &entry.gate {
            Gate::Truth(table) => self.score(table, true, |&cell| if cell { weight } else { 0.0 }),
            Gate::Values(table) => {
                let middle = entry.bounds.middle();
                let size = |value: &H::Value| {
                    Some(entry.storage.bounds_of(value))
                        .filter(|own| own.is_finite())
                        .map_or(middle, Interval::middle)
                };
                self.score(table, true, |value| weight * (size(value) - middle));
            }
            Gate::All(parts) => parts.iter().for_each(|&part| self.favour(part, weight / 2.0)),
            Gate::Compare(comparator, test, sides) => {
                let [left, right] = sides.each_ref().map(|side| circuit.bounds(side, comparator.storage));
                let slope = match test {
                    Test::Less | Test::AtMost => -weight,
                    Test::Greater | Test::AtLeast => weight,
                    Test::Equal | Test::Unequal => weight * any_sign(random),
                } / (width(left) + width(right));
                self.raise(&sides[0], slope);
                self.raise(&sides[1], -slope);
            }
            Gate::First(arms) | Gate::Extreme(_, _, arms) => {
                for &(condition, ref term) in arms {
                    let own = circuit.bounds(term, entry.storage);
                    let effect = match &entry.gate {
                        Gate::Extreme(_, Test::Less, _) => own.middle() - entry.bounds.high,
                        Gate::Extreme(..) => own.middle() - entry.bounds.low,
                        _ => own.middle() - entry.bounds.middle(),
                    };
                    self.favour(condition, if effect.is_finite() { weight * effect / 2.0 } else { 0.0 });
                    self.raise(term, weight / 2.0);
                }
            }
            Gate::Call(operation, arguments) | Gate::Guarded(_, operation, arguments) => {
                let middle = |at: usize| circuit.bounds(&arguments[at], operation.inputs[at]).middle();
                let slopes = match operation.shape {
                    Arithmetic::Spread(_) => {
                        let per_row = weight / middle(0).max(1.0);
                        self.raise(&arguments[0], -per_row * middle(2) / middle(0).max(1.0));
                        self.raise(&arguments[1], -2.0 * per_row * middle(1) / middle(0).max(1.0));
                        return self.raise(&arguments[2], per_row);
                    }
                    Arithmetic::Square => [2.0 * middle(0); 2],
                    Arithmetic::Subtract => [1.0, -1.0],
                    Arithmetic::Multiply => [middle(1), middle(0)],
                    Arithmetic::Divide => [1.0 / middle(1), -middle(0) / middle(1).powi(2)],
                    Arithmetic::Negate => [-1.0; 2],
                    Arithmetic::Absolute => [middle(0).signum(); 2],
                    Arithmetic::Opaque => [any_sign(random), any_sign(random)],
                    Arithmetic::Add | Arithmetic::Convert | Arithmetic::Round(..) => [1.0; 2],
                };
                arguments
                    .iter()
                    .zip(slopes)
                    .for_each(|(argument, slope)| self.raise(argument, weight * slope));
            }
            Gate::Sum(sum) => {
                sum.addends
                    .iter()
                    .for_each(|addend| self.score(addend, false, |cell| weight * cell.bounds().middle()));
                for &(condition, ref term) in &sum.parts {
                    self.favour(condition, weight * circuit.bounds(term, sum.result).middle());
                    self.raise(term, weight / 2.0);
                }
            }
            Gate::Percentile(percentile) => {
                // A row after the middle of the band pulls the result its way, and one before it the other way.
                let middle = percentile.band[0].midpoint(percentile.band[1]);
                let fraction = percentile.quantile.fraction;
                let pull = |&rank: &u32| if rank > middle { fraction } else { fraction - 1.0 };
                let slope = weight * width(entry.bounds) / percentile.blocks.len() as f64;
                let slope = if percentile.quantile.order.test == Test::Less { slope } else { -slope };
                for block in &percentile.blocks {
                    self.score(block, false, |option| slope * option.iter().map(pull).sum::<f64>());
                }
            }
            Gate::Near(_, like, _) => self.raise(like, weight),
            Gate::Item(list, position) => {
                // A row comes later when its own first key does.
                if let Gate::RankedRows(ranking) = &circuit[*list].gate
                    && let (Some(key), Some(&Term::Open(own))) =
                        (ranking.order.first(), ranking.row(*position as usize).first())
                {
                    let slope = weight * width(entry.bounds) / width(circuit[own].bounds);
                    self.raise(&Term::<H>::Open(own), if key.test == Test::Less { slope } else { -slope });
                }
            }
            Gate::IsNull(_) | Gate::Bucket(_) | Gate::RankedRows(_) | Gate::FrameSums(_) => {}
        }
    }

    /// The best value of each variable; of several, any one.
    pub fn best(&self, random: &mut Rng) -> Assignment {
        let mut variables: Vec<Variable> = self.scores.keys().copied().collect();
        variables.sort_unstable();
        variables.into_iter().map(|variable| (variable, self.ranked(variable, random)[0])).collect()
    }

    /// A variable's values, the best first.
    pub fn ranked(&self, variable: Variable, random: &mut Rng) -> Vec<u32> {
        let (scores, mut values) = (&self.scores[&variable].values, Vec::from_iter(0..variable.size));
        values.rotate_left(random.u32(..variable.size) as usize);
        values.sort_by(|&one, &other| scores[other as usize].total_cmp(&scores[one as usize]));
        values
    }
}
