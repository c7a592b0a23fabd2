//! Boolean formulas over rows: "this answer is returned when these rows are kept".

use std::ops::Not;

use num_bigint::BigInt;
use num_traits::{One, Signed, Zero};

use crate::repair::RowId;

/// A constant, a row or a gate of a [`Lineage`], possibly negated.
///
/// Bit 0 negates, bit 1 marks a row, and the rest number the row or gate. Gate 0 is false.
#[derive(Copy, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct Formula(u32);

/// How many rows, and how many gates, a [`Formula`] can tell apart.
const CAPACITY: usize = 1 << 30;

/// A formula apart from its negation.
#[derive(Copy, Clone)]
pub enum FormulaKind {
    Constant,
    Row(RowId),
    Gate(usize),
}

impl Formula {
    pub const FALSE: Formula = Formula(0);
    pub const TRUE: Formula = Formula(1);

    /// True in the repairs that keep `r`, whose number must be below 2^30.
    #[inline]
    pub fn row(r: RowId) -> Formula {
        assert!(r.index() < CAPACITY, "too many rows for a lineage");
        Formula(r.0 << 2 | 2)
    }

    /// A handle that [`Lineage::formula`] turns back into the formula. False is 0 and true is 1.
    #[inline]
    pub fn bits(self) -> u32 {
        self.0
    }

    #[inline]
    pub(in crate::repair) fn constant(value: bool) -> Formula {
        Formula(value.into())
    }

    #[inline]
    pub(in crate::repair) fn gate(gate: usize) -> Formula {
        Formula((gate as u32) << 2)
    }

    #[inline]
    pub(in crate::repair) fn is_negated(self) -> bool {
        self.0 & 1 == 1
    }

    #[inline]
    pub(in crate::repair) fn negated_if(self, negate: bool) -> Formula {
        Formula(self.0 ^ u32::from(negate))
    }

    #[inline]
    pub(in crate::repair) fn is_constant(self) -> bool {
        self.0 < 2
    }

    #[inline]
    pub(in crate::repair) fn kind(self) -> FormulaKind {
        if self.0 & 2 != 0 {
            FormulaKind::Row(RowId(self.0 >> 2))
        } else if self.is_constant() {
            FormulaKind::Constant
        } else {
            FormulaKind::Gate((self.0 >> 2) as usize)
        }
    }
}

impl Not for Formula {
    type Output = Formula;

    #[inline]
    fn not(self) -> Formula {
        Formula(self.0 ^ 1)
    }
}

/// A gate is a conjunction or a threshold; a disjunction is a negated conjunction of negations.
#[derive(Copy, Clone)]
struct Gate {
    /// Where its operands end. They start where those of the gate before it end.
    end: usize,
    /// Its number of gates and leaves as a tree, saturating.
    size: u32,
    /// One more than its position in `thresholds`; 0 for a conjunction.
    threshold: u32,
}

/// True when the weights of the true operands add up to `bound` or more. All are positive.
pub struct Threshold {
    pub weights: Vec<BigInt>,
    pub bound: BigInt,
}

/// The arena of gates. A gate's operands are older than it, and none is constant.
///
/// Formulas may be millions of gates deep, so nothing recurses over them.
pub struct Lineage {
    gates: Vec<Gate>,
    operands: Vec<Formula>,
    thresholds: Vec<Threshold>,
}

impl Default for Lineage {
    fn default() -> Self {
        let falsity = Gate { end: 0, size: 0, threshold: 0 };
        Self { gates: vec![falsity], operands: Vec::new(), thresholds: Vec::new() }
    }
}

impl Lineage {
    #[inline]
    pub fn and(&mut self, parts: &[Formula]) -> Formula {
        self.all(parts.iter().copied())
    }

    #[inline]
    pub fn or(&mut self, parts: &[Formula]) -> Formula {
        !self.all(parts.iter().map(|&part| !part))
    }

    /// True when the weights of the true terms add up to `bound` or more. Weights may be negative.
    pub fn at_least(&mut self, terms: Vec<(Formula, BigInt)>, mut bound: BigInt) -> Formula {
        let (mut operands, mut weights) = (Vec::new(), Vec::new());
        for (mut term, mut weight) in terms {
            if weight.is_negative() {
                (term, weight) = (!term, -weight);
                bound += &weight;
            }
            if term == Formula::TRUE {
                bound -= weight;
            } else if term != Formula::FALSE && !weight.is_zero() {
                operands.push(term);
                weights.push(weight);
            }
        }
        let spare = weights.iter().sum::<BigInt>() - &bound;
        if !bound.is_positive() || spare.is_negative() {
            Formula::constant(!bound.is_positive())
        } else if weights.iter().all(|weight| *weight >= bound) {
            self.or(&operands)
        } else if weights.iter().all(|weight| *weight > spare) {
            self.and(&operands)
        } else {
            let start = self.operands.len();
            self.operands.extend(operands);
            self.thresholds.push(Threshold { weights, bound });
            self.close(start, self.thresholds.len() as u32)
        }
    }

    /// The formula with these [`Formula::bits`], if this arena and `rows` rows have one.
    pub fn formula(&self, bits: u32, rows: usize) -> Option<Formula> {
        let exists = match Formula(bits).kind() {
            FormulaKind::Constant => true,
            FormulaKind::Row(row) => row.index() < rows,
            FormulaKind::Gate(gate) => gate < self.gates.len(),
        };
        exists.then_some(Formula(bits))
    }

    #[inline]
    pub(in crate::repair) fn all(&mut self, parts: impl Iterator<Item = Formula>) -> Formula {
        let start = self.operands.len();
        let mut last = Formula::TRUE;
        for part in parts {
            if part == Formula::FALSE || part == !last {
                self.operands.truncate(start);
                return Formula::FALSE;
            }
            if part != Formula::TRUE && part != last {
                self.operands.push(part);
                last = part;
            }
        }
        if self.operands.len() - start < 2 {
            self.operands.truncate(start);
            return last;
        }
        self.close(start, 0)
    }

    fn close(&mut self, start: usize, threshold: u32) -> Formula {
        assert!(self.gates.len() < CAPACITY, "too many gates for a lineage");
        let size = self.operands[start..].iter().fold(1u32, |size, &f| size.saturating_add(self.size(f)));
        self.gates.push(Gate { end: self.operands.len(), size, threshold });
        Formula::gate(self.gates.len() - 1)
    }

    #[inline]
    pub(in crate::repair) fn operands(&self, gate: usize) -> &[Formula] {
        &self.operands[self.gates[gate - 1].end..self.gates[gate].end]
    }

    /// `None` for a conjunction.
    #[inline]
    pub(in crate::repair) fn threshold(&self, gate: usize) -> Option<&Threshold> {
        self.gates[gate].threshold.checked_sub(1).map(|at| &self.thresholds[at as usize])
    }

    /// The gate of `f`, if `f` is a conjunction. For a disjunction, ask about its negation.
    #[inline]
    pub(in crate::repair) fn conjunction(&self, f: Formula) -> Option<usize> {
        match f.kind() {
            FormulaKind::Gate(gate) if !f.is_negated() && self.gates[gate].threshold == 0 => Some(gate),
            _ => None,
        }
    }

    /// Whether `f` is a threshold or the negation of one.
    pub(in crate::repair) fn is_threshold(&self, f: Formula) -> bool {
        matches!(f.kind(), FormulaKind::Gate(gate) if self.threshold(gate).is_some())
    }

    /// The terms and the bound of a threshold, or of its negation, in the sense of [`Self::at_least`].
    pub(in crate::repair) fn inequality(&self, f: Formula) -> Option<(Vec<(Formula, BigInt)>, BigInt)> {
        let FormulaKind::Gate(gate) = f.kind() else { return None };
        let Threshold { weights, bound } = self.threshold(gate)?;
        let terms = self.operands(gate).iter().copied().zip(weights);
        Some(if f.is_negated() {
            (terms.map(|(term, weight)| (term, -weight)).collect(), BigInt::one() - bound)
        } else {
            (terms.map(|(term, weight)| (term, weight.clone())).collect(), bound.clone())
        })
    }

    /// An upper bound on the work of visiting `f`, unless it is `u32::MAX`.
    #[inline]
    pub(in crate::repair) fn size(&self, f: Formula) -> u32 {
        match f.kind() {
            FormulaKind::Gate(gate) => self.gates[gate].size,
            _ => 1,
        }
    }

    /// Runs `work` and then forgets the gates that it made, so its result must not name any.
    pub(in crate::repair) fn scoped<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let (gates, operands, thresholds) = (self.gates.len(), self.operands.len(), self.thresholds.len());
        let result = work(self);
        self.gates.truncate(gates);
        self.operands.truncate(operands);
        self.thresholds.truncate(thresholds);
        result
    }
}
