//! Values and conditions as functions of the repair.
//!
//! A repair gives a value to each `Variable`. What depends on few variables is a `CaseTable`, in which
//! PostgreSQL has computed each cell: that is local enumeration. What depends on many is a gate over older
//! terms, with bounds on its value. Each constructor folds what its tables or bounds show to be constant.
//!
//! A value that belongs to a row means something only in the repairs where the row's condition holds.

mod arithmetic;
mod buckets;
mod cases;
mod logic;
mod ranks;
mod sums;
pub mod table;
mod valuation;
mod values;

use std::rc::Rc;

use super::statistics::Percentile;
use super::window::FrameSums;
use crate::circuit::{Host, Kind, Sameness, Test, TypeOf, ValueOf};
use crate::number::{Amount, Interval};
pub use arithmetic::{Arithmetic, Rounding};
pub use buckets::{Bucket, BucketFunction, Run};
pub use cases::Cases;
pub use logic::Comparator;
pub use ranks::{RankedRows, SortOrder, Ties};
pub(super) use sums::amount_of;
pub use sums::{Sum, SumBuilder, Summaries};
use table::{CaseTable, Variable};
pub use valuation::Valuation;
pub use values::{Guarding, Operation};

/// A gate's position in its circuit. Its operands come before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct GateId(u32);

#[derive(Clone)]
pub enum Term<H: Host> {
    /// The same in every repair.
    Known(H::Value),
    /// What a gate computes.
    Open(GateId),
}

impl<H: Host> Term<H> {
    pub const NULL: Self = Self::Known(H::Value::NULL);

    #[inline]
    pub fn known(&self) -> Option<&H::Value> {
        if let Self::Known(value) = self { Some(value) } else { None }
    }

    #[inline]
    pub fn gate(&self) -> Option<GateId> {
        if let Self::Open(gate) = *self { Some(gate) } else { None }
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        self.known().is_some_and(ValueOf::is_null)
    }

    /// The same term for a gate to keep, without the rows that its value may share memory with.
    pub fn kept(&self) -> Self {
        self.known().map_or_else(|| self.clone(), |value| Self::Known(value.owned()))
    }

    pub fn are_known(terms: &[Self]) -> bool {
        terms.iter().all(|term| term.known().is_some())
    }

    /// The values of `terms`, if all are known.
    pub fn values(terms: &[Self]) -> Option<Vec<H::Value>> {
        terms.iter().map(|term| term.known().cloned()).collect()
    }
}

/// What is true or false in each repair: a gate, negated if the lowest bit is set. Gate zero is false.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Condition(u32);

impl Condition {
    pub const FALSE: Self = Self(0);
    pub const TRUE: Self = Self(1);

    pub fn constant(value: bool) -> Self {
        Self(value.into())
    }

    /// Its gate, unless it is constant.
    #[inline]
    pub fn gate(self) -> Option<GateId> {
        (self.0 > 1).then_some(GateId(self.0 >> 1))
    }

    #[inline]
    pub fn is_negated(self) -> bool {
        self.0 & 1 == 1
    }

    pub fn negated_if(self, negate: bool) -> Self {
        Self(self.0 ^ u32::from(negate))
    }

    fn of(gate: GateId) -> Self {
        Self(gate.0 << 1)
    }
}

impl std::ops::Not for Condition {
    type Output = Self;

    fn not(self) -> Self {
        self.negated_if(true)
    }
}

/// Values, each with when it counts.
pub type Arms<H> = Vec<(Condition, Term<H>)>;

/// What a gate computes. The first four are conditions, and the last three are lists for other gates.
pub enum Gate<H: Host> {
    Truth(CaseTable<bool>),
    All(Vec<Condition>),
    /// False if a side is NULL.
    Compare(Rc<Comparator<H>>, Test, [Term<H>; 2]),
    IsNull(GateId),
    Values(CaseTable<H::Value>),
    /// The first value that counts, or NULL.
    First(Arms<H>),
    /// The value that beats the others by the test, `Less` or `Greater`, among those that are not NULL.
    Extreme(Rc<Comparator<H>>, Test, Arms<H>),
    Call(Rc<Operation<H>>, Vec<Term<H>>),
    /// A call that may fail, and is only made where the condition holds. Elsewhere it is NULL.
    Guarded(Condition, Rc<Operation<H>>, Vec<Term<H>>),
    Sum(Rc<Sum<H>>),
    /// The first term, which the second is within this distance of.
    Near(GateId, Term<H>, f64),
    Percentile(Rc<Percentile<H>>),
    /// One result of a list.
    Item(GateId, u32),
    Bucket(Rc<Bucket<H>>),
    RankedRows(Rc<RankedRows<H>>),
    FrameSums(Rc<FrameSums<H>>),
}

impl<H: Host> Gate<H> {
    /// Hands over the gates that it reads.
    pub fn operands(&self, visit: &mut impl FnMut(GateId)) {
        let mut all = |conditions: &[Condition], terms: &[Term<H>], arms: &[(Condition, Term<H>)]| {
            let conditions = conditions.iter().chain(arms.iter().map(|arm| &arm.0)).map(|part| part.gate());
            let terms = terms.iter().chain(arms.iter().map(|arm| &arm.1)).map(|part| part.gate());
            conditions.chain(terms).flatten().for_each(&mut *visit);
        };
        match self {
            Self::Truth(_) | Self::Values(_) | Self::Percentile(_) => {}
            Self::All(parts) => all(parts, &[], &[]),
            Self::Compare(_, _, sides) => all(&[], sides, &[]),
            Self::IsNull(gate) | Self::Item(gate, _) => all(&[], &[Term::Open(*gate)], &[]),
            Self::First(arms) | Self::Extreme(_, _, arms) => all(&[], &[], arms),
            Self::Call(_, arguments) => all(&[], arguments, &[]),
            Self::Guarded(guard, _, arguments) => all(&[*guard], arguments, &[]),
            Self::Sum(sum) => all(&[], &[], &sum.parts),
            Self::Near(exact, like, _) => all(&[], &[Term::Open(*exact), like.clone()], &[]),
            Self::Bucket(bucket) => all(&bucket.conditions, &bucket.cells, &[]),
            Self::RankedRows(ranking) => all(&ranking.conditions, &ranking.cells, &[]),
            Self::FrameSums(sums) => {
                all(&sums.framed.layout.rows.conditions, &sums.framed.layout.rows.cells, &sums.arms)
            }
        }
    }

    /// Its variables, if it is a table.
    #[inline]
    pub fn variables(&self) -> Option<&[Variable]> {
        match self {
            Self::Truth(CaseTable { variables, .. }) | Self::Values(CaseTable { variables, .. }) => {
                Some(variables)
            }
            _ => None,
        }
    }
}

/// A gate, and what is known of its value.
pub struct GateEntry<H: Host> {
    pub gate: Gate<H>,
    pub storage: H::Type,
    pub bounds: Interval,
    /// Whether the search has nothing more to learn about it without fixing variables.
    pub is_refined: bool,
}

/// The gates of one call.
pub struct Circuit<H: Host> {
    entries: Vec<GateEntry<H>>,
    /// The most cells that a table over several variables may have.
    max_cells: usize,
    /// For filling tables.
    scratch: Valuation<H>,
    boolean: H::Type,
    pub summaries: Rc<Summaries<H>>,
    /// What `are_same` has looked up.
    tellers: Vec<Teller<H>>,
    pub guarding: Guarding,
}

/// What tells values of a type apart: its order, and a function for what that cannot.
#[derive(Clone)]
struct Teller<H: Host> {
    ty: H::Type,
    sameness: Sameness,
    comparator: Option<Rc<Comparator<H>>>,
    function: Option<Rc<Operation<H>>>,
}

/// How large a circuit was.
#[derive(Clone, Copy)]
pub struct CircuitMark(usize);

impl<H: Host> std::ops::Index<GateId> for Circuit<H> {
    type Output = GateEntry<H>;

    #[inline]
    fn index(&self, gate: GateId) -> &GateEntry<H> {
        &self.entries[gate.0 as usize]
    }
}

impl<H: Host> std::ops::IndexMut<GateId> for Circuit<H> {
    fn index_mut(&mut self, gate: GateId) -> &mut GateEntry<H> {
        &mut self.entries[gate.0 as usize]
    }
}

impl<H: Host> Circuit<H> {
    /// A circuit in which a table over several variables has at most so many cells.
    pub fn new(max_cells: usize) -> Self {
        let mut circuit = Self {
            entries: Vec::new(),
            max_cells,
            scratch: Valuation::default(),
            boolean: H::Type::of_kind(Kind::Bool),
            summaries: Rc::default(),
            tellers: Vec::new(),
            guarding: Guarding::Quick,
        };
        circuit.push_condition(Gate::Truth(CaseTable { variables: Vec::new(), cells: vec![false] }));
        circuit
    }

    pub fn variable(&mut self, size: u32) -> Variable {
        self.scratch.world.push(0);
        Variable { number: self.scratch.world.len() as u32 - 1, size }
    }

    pub fn variables(&self) -> usize {
        self.scratch.world.len()
    }

    pub fn max_cells(&self) -> usize {
        self.max_cells
    }

    /// `term`, which is known to lie within `bounds` wherever it is evaluated. A table has exact bounds already.
    pub fn narrowed(&mut self, term: Term<H>, bounds: Interval) -> Term<H> {
        let Some(gate) = term.gate().filter(|&gate| self[gate].gate.variables().is_none()) else {
            return term;
        };
        self[gate].bounds = self[gate].bounds.within(bounds);
        self.only_value(self[gate].storage, self[gate].bounds).unwrap_or(term)
    }

    /// A world to write in, whose values mean nothing.
    pub fn spare_world(&mut self) -> &mut [u32] {
        &mut self.scratch.world
    }

    pub fn mark(&self) -> CircuitMark {
        CircuitMark(self.entries.len())
    }

    pub fn is_newer(&self, gate: GateId, mark: CircuitMark) -> bool {
        gate.0 as usize >= mark.0
    }

    /// Forgets the gates that were made since `mark`.
    pub fn cut_back(&mut self, CircuitMark(entries): CircuitMark) {
        self.entries.truncate(entries);
    }

    #[inline]
    pub fn bounds(&self, term: &Term<H>, storage: H::Type) -> Interval {
        match term {
            Term::Known(value) => storage.bounds_of(value),
            &Term::Open(gate) => self[gate].bounds,
        }
    }

    pub(super) fn push(&mut self, gate: Gate<H>, storage: H::Type, bounds: Interval) -> GateId {
        H::WATCH.check();
        if self.entries.len() >> 30 > 0 {
            H::out_of_room();
        }
        self.entries.push(GateEntry { is_refined: gate.variables().is_some(), gate, storage, bounds });
        GateId(self.entries.len() as u32 - 1)
    }

    fn push_condition(&mut self, gate: Gate<H>) -> Condition {
        Condition::of(self.push(gate, self.boolean, Interval::UNKNOWN))
    }

    /// A gate for a value, unless its bounds leave only one.
    pub(super) fn push_value(&mut self, gate: Gate<H>, storage: H::Type, bounds: Interval) -> Term<H> {
        self.only_value(storage, bounds).unwrap_or_else(|| Term::Open(self.push(gate, storage, bounds)))
    }

    /// The one value within some bounds, if there is just one.
    pub fn only_value(&self, storage: H::Type, bounds: Interval) -> Option<Term<H>> {
        let is_one = storage.kind().is_integer() && !bounds.nullable && bounds.low == bounds.high;
        if bounds.is_empty() {
            return Some(Term::NULL);
        }
        is_one.then(|| Term::Known(storage.value(&Amount::Decimal(bounds.low as i128, 0))))
    }

    /// Adds the variables of `gate` to `variables`. False unless it is a table and they stay within `max_cells`.
    fn join_variables(&self, variables: &mut Vec<Variable>, gate: GateId, max_cells: usize) -> bool {
        self[gate].gate.variables().is_some_and(|own| {
            table::unite(variables, own);
            variables.len() <= 1 || table::combinations(variables) <= max_cells
        })
    }

    /// The variables of a gate that is still to be added, if it can be a table of at most `max_cells`.
    fn local_variables(&self, gate: &Gate<H>, max_cells: usize) -> Option<Vec<Variable>> {
        let (mut variables, mut is_local) = (Vec::new(), true);
        gate.operands(&mut |operand| {
            is_local = is_local && self.join_variables(&mut variables, operand, max_cells)
        });
        is_local.then_some(variables)
    }

    /// What `cell` gives for each combination of `variables`. It may only evaluate tables.
    fn tabulate<T>(
        &mut self,
        variables: Vec<Variable>,
        mut cell: impl FnMut(&Self, &mut Valuation<H>) -> T,
    ) -> CaseTable<T> {
        let mut scratch = std::mem::take(&mut self.scratch);
        let cells = (0..table::combinations(&variables)).map(|number| {
            table::assign(&mut scratch.world, table::combination(&variables, number));
            cell(self, &mut scratch)
        });
        let cells = cells.collect();
        self.scratch = scratch;
        CaseTable { variables, cells }
    }

    /// The gates that `roots` depend on, themselves included, newest first.
    pub fn reachable(&self, roots: impl IntoIterator<Item = GateId>) -> Vec<GateId> {
        let mut seen = hashbrown::HashSet::new();
        let mut found: Vec<GateId> = roots.into_iter().filter(|&root| seen.insert(root)).collect();
        let mut next = 0;
        while let Some(&gate) = found.get(next) {
            H::WATCH.check();
            self[gate].gate.operands(&mut |operand| found.extend(seen.insert(operand).then_some(operand)));
            next += 1;
        }
        found.sort_unstable_by_key(|&gate| std::cmp::Reverse(gate));
        found
    }

    /// The variables that `roots` depend on, ascending.
    pub fn support(&self, roots: impl IntoIterator<Item = GateId>) -> Vec<Variable> {
        let mut variables = Vec::new();
        for gate in self.reachable(roots) {
            match &self[gate].gate {
                Gate::Sum(sum) => variables.extend(sum.addends.iter().flat_map(|addend| &addend.variables)),
                Gate::Percentile(percentile) => {
                    variables.extend(percentile.blocks.iter().flat_map(|block| &block.variables))
                }
                other => variables.extend(other.variables().unwrap_or_default()),
            }
        }
        variables.sort_unstable();
        variables.dedup();
        variables
    }
}
