//! Values and conditions as functions of the repair.
//!
//! A repair gives a value to each `Variable`. What depends on few variables is a `CaseTable`, in which
//! PostgreSQL has computed each cell: that is local enumeration. What depends on many is a gate over older
//! terms, with bounds on its value. Each constructor folds what its tables or bounds show to be constant.
//!
//! A value that belongs to a row means something only in the repairs where the row's condition holds.

mod buckets;
mod interval;
mod logic;
mod ranks;
mod sums;
pub mod table;
mod valuation;
mod values;

use std::rc::Rc;

pub use buckets::{Bucket, BucketFunction, BucketKind};
pub use interval::{Arithmetic, Interval, Rounding, relative_error};
pub use logic::Comparator;
pub use ranks::{RankedRows, SortOrder, Ties};
pub use sums::{Sum, SumBuilder, Summaries};
use table::{CaseTable, Variable};
pub use valuation::Valuation;
pub use values::Operation;

use crate::pg::base::watch;
use crate::pg::{OwnedValue, Storage, Test, Type, Value};

/// A gate's position in its circuit. Its operands come before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct GateId(u32);

#[derive(Clone)]
pub enum Term {
    /// The same in every repair.
    Known(OwnedValue),
    /// What a gate computes.
    Open(GateId),
}

const _: () = assert!(size_of::<Term>() == size_of::<Value>());

impl Term {
    pub const NULL: Self = Self::Known(Value::NULL);

    #[inline]
    pub fn known(&self) -> Option<&OwnedValue> {
        if let Self::Known(value) = self { Some(value) } else { None }
    }

    #[inline]
    pub fn gate(&self) -> Option<GateId> {
        if let Self::Open(gate) = *self { Some(gate) } else { None }
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        self.known().is_some_and(Value::is_null)
    }

    /// The same term for a gate to keep, without the rows that its value may share memory with.
    pub fn kept(&self) -> Self {
        self.known().map_or_else(|| self.clone(), |value| Self::Known(value.owned()))
    }

    /// The values of `terms`, if all are known.
    pub fn values(terms: &[Self]) -> Option<Vec<OwnedValue>> {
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
pub type Arms = Vec<(Condition, Term)>;

/// What a gate computes. The first four are conditions, and the last two are lists for other gates.
pub enum Gate {
    Truth(CaseTable<bool>),
    All(Vec<Condition>),
    /// False if a side is NULL.
    Compare(Rc<Comparator>, Test, [Term; 2]),
    IsNull(GateId),
    Values(CaseTable<OwnedValue>),
    /// The first value that counts, or NULL.
    First(Arms),
    /// The value that beats the others by the test, `Less` or `Greater`, among those that are not NULL.
    Extreme(Rc<Comparator>, Test, Arms),
    Call(Rc<Operation>, Vec<Term>),
    Sum(Rc<Sum>),
    /// The first term, which the second is within this distance of.
    Near(GateId, Term, f64),
    /// One result of a `Bucket` or a `RankedRows`.
    Item(GateId, u32),
    Bucket(Rc<Bucket>),
    RankedRows(Rc<RankedRows>),
}

impl Gate {
    /// Hands over the gates that it reads.
    pub fn operands(&self, visit: &mut impl FnMut(GateId)) {
        let mut all = |conditions: &[Condition], terms: &[Term], arms: &[(Condition, Term)]| {
            let conditions = conditions.iter().chain(arms.iter().map(|arm| &arm.0)).map(|part| part.gate());
            let terms = terms.iter().chain(arms.iter().map(|arm| &arm.1)).map(|part| part.gate());
            conditions.chain(terms).flatten().for_each(&mut *visit);
        };
        match self {
            Self::Truth(_) | Self::Values(_) => {}
            Self::All(parts) => all(parts, &[], &[]),
            Self::Compare(_, _, sides) => all(&[], sides, &[]),
            Self::IsNull(gate) | Self::Item(gate, _) => all(&[], &[Term::Open(*gate)], &[]),
            Self::First(arms) | Self::Extreme(_, _, arms) => all(&[], &[], arms),
            Self::Call(_, arguments) => all(&[], arguments, &[]),
            Self::Sum(sum) => all(&[], &[], &sum.parts),
            Self::Near(exact, like, _) => all(&[], &[Term::Open(*exact), like.clone()], &[]),
            Self::Bucket(bucket) => all(&bucket.conditions, &bucket.cells, &[]),
            Self::RankedRows(ranking) => all(&ranking.conditions, &ranking.cells, &[]),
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
pub struct GateEntry {
    pub gate: Gate,
    pub storage: Storage,
    pub bounds: Interval,
    /// Whether the search has nothing more to learn about it without fixing variables.
    pub is_refined: bool,
}

/// The gates of one call.
pub struct Circuit {
    entries: Vec<GateEntry>,
    /// The most cells that a table over several variables may have.
    max_cells: usize,
    /// For filling tables.
    scratch: Valuation,
    boolean: Storage,
    pub summaries: Rc<Summaries>,
    /// What `are_same` has looked up.
    sameness: hashbrown::HashMap<(Type, bool), Sameness>,
}

/// What tells values of a type apart: its order, and a function for what that cannot.
type Sameness = (Option<Rc<Comparator>>, Option<Rc<Operation>>);

/// How large a circuit was.
#[derive(Clone, Copy)]
pub struct CircuitMark(usize);

impl std::ops::Index<GateId> for Circuit {
    type Output = GateEntry;

    #[inline]
    fn index(&self, gate: GateId) -> &GateEntry {
        &self.entries[gate.0 as usize]
    }
}

impl std::ops::IndexMut<GateId> for Circuit {
    fn index_mut(&mut self, gate: GateId) -> &mut GateEntry {
        &mut self.entries[gate.0 as usize]
    }
}

impl Circuit {
    /// A circuit in which a table over several variables has at most so many cells.
    pub fn new(max_cells: usize) -> Self {
        let mut circuit = Self {
            entries: Vec::new(),
            max_cells,
            scratch: Valuation::default(),
            boolean: Storage::of(Type::BOOL),
            summaries: Rc::default(),
            sameness: hashbrown::HashMap::new(),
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
    pub fn bounds(&self, term: &Term, storage: Storage) -> Interval {
        match term {
            Term::Known(value) => Interval::of(value, storage),
            &Term::Open(gate) => self[gate].bounds,
        }
    }

    fn push(&mut self, gate: Gate, storage: Storage, bounds: Interval) -> GateId {
        watch::check();
        watch::reserve(if self.entries.len() >> 30 > 0 { usize::MAX } else { 0 });
        self.entries.push(GateEntry { is_refined: gate.variables().is_some(), gate, storage, bounds });
        GateId(self.entries.len() as u32 - 1)
    }

    fn push_condition(&mut self, gate: Gate) -> Condition {
        Condition::of(self.push(gate, self.boolean, Interval::UNKNOWN))
    }

    /// A gate for a value, unless its bounds leave only one.
    fn push_value(&mut self, gate: Gate, storage: Storage, bounds: Interval) -> Term {
        self.only_value(storage, bounds).unwrap_or_else(|| Term::Open(self.push(gate, storage, bounds)))
    }

    /// The one value within some bounds, if there is just one.
    pub fn only_value(&self, storage: Storage, bounds: Interval) -> Option<Term> {
        let is_one = storage.is_integer() && !bounds.nullable && bounds.low == bounds.high;
        bounds
            .is_empty()
            .then_some(Term::NULL)
            .or(is_one.then(|| Term::Known(storage.whole(bounds.low as i64))))
    }

    /// Adds the variables of `gate` to `variables`. False unless it is a table and they stay within `max_cells`.
    fn join_variables(&self, variables: &mut Vec<Variable>, gate: GateId, max_cells: usize) -> bool {
        self[gate].gate.variables().is_some_and(|own| {
            table::unite(variables, own);
            variables.len() <= 1 || table::combinations(variables) <= max_cells
        })
    }

    /// The variables of a gate that is still to be added, if it can be a table of at most `max_cells`.
    fn local_variables(&self, gate: &Gate, max_cells: usize) -> Option<Vec<Variable>> {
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
        mut cell: impl FnMut(&Self, &mut Valuation) -> T,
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
            watch::check();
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
                other => variables.extend(other.variables().unwrap_or_default()),
            }
        }
        variables.sort_unstable();
        variables.dedup();
        variables
    }
}
