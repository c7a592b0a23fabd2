//! The extremes that follow from a term's form: those of sums, quotients of sums and percentiles, through monotone calls.
//!
//! Why a call keeps an extreme: adding, subtracting or multiplying by a constant is monotone in exact arithmetic, and so is
//! a rounding that follows it, be that to a type or to some places. Only a quotient of `numeric`s is rounded to places that
//! depend on its operands, so `division::keeps_extreme` is asked about each.

use std::rc::Rc;

use super::Search;
use crate::circuit::terms::table::Assignment;
use crate::circuit::terms::{Arithmetic, Condition, Gate, GateId, Operation, Term};
use crate::circuit::{Host, Kind, Test, TypeOf, ValueOf};
use crate::number::division::{self, Operand};

/// A value that a term has in some repair.
pub struct Peak<H: Host> {
    pub value: H::Value,
    /// That repair, unless any repair will do for the caller.
    pub repair: Option<Assignment>,
    /// Whether no repair has a better one. If not, none is better by more than a rounding.
    pub is_proven: bool,
}

impl<H: Host> Search<'_, H> {
    /// The least value of a term for `Test::Less`, or its greatest, among all repairs. The caller wants one where `given` holds.
    pub(super) fn peak(&mut self, term: &Term<H>, beats: Test, given: Condition) -> Option<Peak<H>> {
        H::check_depth();
        let gate = term.gate()?;
        match &self.circuit[gate].gate {
            // A bound on floats is the server's result in the repair where the exact value is extreme.
            Gate::Near(_, like, _) => {
                let model = match like.gate().map(|like| &self.circuit[like].gate) {
                    Some(Gate::First(arms)) => arms[0].1.clone(),
                    _ => like.clone(),
                };
                let repair = self.peak(&model, beats, Condition::FALSE)?.repair?;
                return Some(Peak {
                    value: self.evaluate(term, &repair).ok()?,
                    repair: Some(repair),
                    is_proven: true,
                });
            }
            Gate::Percentile(percentile) => {
                let (value, repair) = percentile.clone().extreme(beats, |steps| self.spend(steps).is_ok())?;
                return Some(Peak { value, repair: Some(repair), is_proven: true });
            }
            &Gate::Item(list, row) => {
                if let Gate::FrameSums(sums) = &self.circuit[list].gate
                    && given == Condition::TRUE
                    && sums.are_ends_attained
                    && let Some([least, most]) = sums.ends(row as usize)
                {
                    return Some(Peak {
                        value: if beats == Test::Less { least } else { most },
                        repair: None,
                        is_proven: true,
                    });
                }
                let written = self.item_as_sum(list, row as usize).ok()??;
                return match written {
                    Term::Known(value) => Some(Peak { value, repair: Some(Vec::new()), is_proven: true }),
                    Term::Open(_) => self.peak(&written, beats, given),
                };
            }
            Gate::Call(operation, arguments) => {
                let (operation, arguments) = (operation.clone(), arguments.clone());
                if let Some((at, rises)) = self.monotone_argument(&operation, &arguments) {
                    let inner =
                        self.peak(&arguments[at], if rises { beats } else { beats.flipped() }, given)?;
                    let value = |term: &Term<H>| term.known().unwrap_or(&inner.value).clone();
                    let values: Vec<H::Value> = arguments.iter().map(value).collect();
                    let is_proven = inner.is_proven && self.keeps_extreme(&operation, &arguments, &values);
                    return Some(Peak { value: operation.apply(&values), repair: inner.repair, is_proven });
                }
            }
            _ => {}
        }
        self.exact_peak(gate, beats)
    }

    fn exact_peak(&mut self, gate: GateId, beats: Test) -> Option<Peak<H>> {
        let term = self.with_sums(gate)?;
        let exact = self.exact(&term, self.circuit[gate].storage).filter(|exact| exact.is_linear())?;
        let mut is_proven = exact.keeps_order;
        let (_, repair) = self.greatest(if beats == Test::Less { exact.negated() } else { exact })?;
        if let Some(Gate::Call(operation, arguments)) = term.gate().map(|gate| &self.circuit[gate].gate) {
            let (operation, arguments) = (Rc::clone(operation), arguments.clone());
            is_proven &= self.keeps_extreme(&operation, &arguments, &self.read(&arguments, &repair));
        }
        Some(Peak { value: self.evaluate(&term, &repair).ok()?, repair: Some(repair), is_proven })
    }

    /// A gate with each sum over a frame that it reads through calls written out.
    fn with_sums(&mut self, gate: GateId) -> Option<Term<H>> {
        H::check_depth();
        self.spend(1).ok()?;
        match &self.circuit[gate].gate {
            &Gate::Item(list, row) => self.item_as_sum(list, row as usize).ok()?,
            Gate::Call(operation, arguments) if operation.shape != Arithmetic::Opaque => {
                let (operation, arguments) = (operation.clone(), arguments.clone());
                let mut written = Vec::new();
                for argument in &arguments {
                    written
                        .push(argument.gate().map_or(Some(argument.clone()), |gate| self.with_sums(gate))?);
                }
                let is_same = written.iter().map(Term::gate).eq(arguments.iter().map(Term::gate));
                Some(if is_same {
                    Term::Open(gate)
                } else {
                    self.circuit.call(&operation, written, Condition::TRUE)
                })
            }
            _ => Some(Term::Open(gate)),
        }
    }

    /// The one argument of a call that is open, and whether the result rises or falls with it, if it does either.
    fn monotone_argument(&self, operation: &Operation<H>, arguments: &[Term<H>]) -> Option<(usize, bool)> {
        let is_positive = |at: usize| {
            let bounds = self.circuit.bounds(&arguments[at], operation.inputs[at]);
            (!bounds.has_zero()).then_some(bounds.low > 0.0)
        };
        let open: Vec<usize> = (0..arguments.len()).filter(|&at| arguments[at].gate().is_some()).collect();
        // An infinite constant makes NaN of some values and not of others.
        let is_finite = |at: usize| self.circuit.bounds(&arguments[at], operation.inputs[at]).is_finite();
        let [at] = open[..] else { return None };
        (0..arguments.len()).all(|other| other == at || is_finite(other)).then_some(())?;
        let rises = match (operation.shape, at) {
            (Arithmetic::Add | Arithmetic::Convert | Arithmetic::Round(..), _)
            | (Arithmetic::Subtract, 0) => true,
            (Arithmetic::Negate | Arithmetic::Subtract, _) => false,
            (Arithmetic::Multiply, _) | (Arithmetic::Divide, 0) => is_positive(1 - at)?,
            (Arithmetic::Divide, _) => is_positive(1).and(is_positive(0)).map(|positive| !positive)?,
            (Arithmetic::Absolute | Arithmetic::Square, _) => is_positive(0)?,
            _ => return None,
        };
        Some((at, rises))
    }

    /// For a call whose exact result is extreme for these `values` of its arguments: whether the server's is too.
    fn keeps_extreme(&self, operation: &Operation<H>, arguments: &[Term<H>], values: &[H::Value]) -> bool {
        if operation.shape != Arithmetic::Divide || operation.result.kind() != Kind::Numeric {
            return true;
        }
        let side = |at: usize| {
            let ty = operation.inputs[at];
            let operand = Operand {
                bounds: self.circuit.bounds(&arguments[at], ty),
                scales: self.circuit.scales(&arguments[at], ty)?,
                is_fixed: arguments[at].gate().is_none(),
            };
            Some((ty.amount(&values[at]).filter(|_| !values[at].is_null())?.fraction(), operand))
        };
        let Some(((top_value, top), (bottom_value, bottom))) = side(0).zip(side(1)) else { return false };
        !num_traits::Zero::is_zero(&bottom_value)
            && division::keeps_extreme(&(top_value / bottom_value), &top, &bottom)
    }
}
