//! Thresholds as clauses, in a size linear in the bits of their weights.

use std::collections::VecDeque;

use super::solver::{Lit, Solver};
use crate::repair::lineage::Threshold;

/// A literal that is true exactly when the true `operands` reach the threshold.
pub fn at_least(solver: &mut Solver, operands: &[Lit], threshold: &Threshold) -> Lit {
    let mut columns = vec![VecDeque::new(); threshold.bound.bits() as usize];
    for (&operand, weight) in operands.iter().zip(&threshold.weights) {
        solver.watch.check();
        let weight = weight.min(&threshold.bound);
        for bit in (0..weight.bits()).filter(|&bit| weight.bit(bit)) {
            columns[bit as usize].push_back(operand);
        }
    }
    // Whether the sum's bits so far, from the lowest, are at least those of the bound.
    let mut reached = Solver::TRUE;
    let mut carries = Vec::new();
    for (bit, mut column) in columns.into_iter().enumerate() {
        column.extend(carries.drain(..));
        while column.len() > 1 {
            let inputs = [(); 3].map(|()| column.pop_front().unwrap_or(!Solver::TRUE));
            let (sum, carry) = full_adder(solver, inputs);
            column.push_back(sum);
            carries.push(carry);
        }
        let digit = column.pop_front().unwrap_or(!Solver::TRUE);
        reached = if threshold.bound.bit(bit as u64) {
            solver.and(&[digit, reached])
        } else {
            !solver.and(&[!digit, !reached])
        };
    }
    // A carry out of the bound's highest bit exceeds it.
    let short: Vec<Lit> = carries.into_iter().chain([reached]).map(|lit| !lit).collect();
    !solver.and(&short)
}

fn full_adder(solver: &mut Solver, inputs: [Lit; 3]) -> (Lit, Lit) {
    let (sum, carry) = (solver.fresh(), solver.fresh());
    let signed = |lit: Lit, positive: bool| if positive { lit } else { !lit };
    for values in 0..8u32 {
        let [a, b, c] = [0, 1, 2].map(|at| signed(inputs[at], values >> at & 1 == 0));
        solver.add(&[a, b, c, signed(sum, values.count_ones() % 2 == 1)]);
    }
    for at in 0..3 {
        let (a, b) = (inputs[at], inputs[(at + 1) % 3]);
        solver.add(&[!a, !b, carry]);
        solver.add(&[a, b, !carry]);
        // These two follow from the others, but propagate further.
        solver.add(&[!sum, !carry, a]);
        solver.add(&[sum, carry, !a]);
    }
    (sum, carry)
}
