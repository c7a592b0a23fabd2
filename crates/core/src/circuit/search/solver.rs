//! Handing a condition to the SAT solver.
//!
//! Tables, conjunctions and comparisons of exact sums become clauses. Any other condition is an *atom* that the solver may
//! set as it likes, which can only add models. So no model means no repair, and a model counts once it has been evaluated.
//! An atom that a model got wrong is corrected for those values of its variables, and the solver is asked again.

use hashbrown::HashMap;
use num_bigint::BigInt;
use num_traits::{Signed, Zero};

use super::{Found, Search, Undecided};
use crate::circuit::terms::table::{self, Assignment, CaseTable, Variable};
use crate::circuit::terms::{Arithmetic, Condition, Gate, GateId, Term};
use crate::circuit::{Host, Test, TypeOf};
use crate::number::Amount;
use crate::repair::{Lit, Solver, Threshold, at_least};

/// The steps that starting a solver, one of its conflicts and one bit of a weight count as.
const STEPS_PER_SOLVER: usize = 2000;
const STEPS_PER_CONFLICT: u64 = 200;
const STEPS_PER_BIT: usize = 40;

/// So many conflicts are paid for at a time.
const CONFLICTS_PER_CALL: u32 = 50;

/// The most cells of a table that is made to spare an atom.
const MAX_CELLS: usize = 256;

/// A sum of the amounts whose literals are true.
type Weighted = Vec<(Lit, Amount)>;

struct Encoder<'s, 'c, H: Host> {
    search: &'s mut Search<'c, H>,
    solver: Solver,
    /// A literal for each value of a variable. Exactly one is true.
    values: HashMap<Variable, Vec<Lit>>,
    gates: HashMap<GateId, Lit>,
    atoms: Vec<(Condition, Lit, Vec<Variable>)>,
}

impl<H: Host> Encoder<'_, '_, H> {
    fn value(&mut self, (variable, value): (Variable, u32)) -> Lit {
        let solver = &mut self.solver;
        let literals = self.values.entry(variable).or_insert_with(|| {
            // Each value is the first that is not passed over.
            let mut literals = Vec::new();
            let mut passed = Solver::TRUE;
            for _ in 1..variable.size {
                let stops = solver.fresh();
                literals.push(solver.and(&[passed, stops]));
                passed = solver.and(&[passed, !stops]);
            }
            literals.push(passed);
            literals
        });
        literals[value as usize]
    }

    fn cell(&mut self, variables: &[Variable], number: usize) -> Lit {
        let values: Vec<Lit> = table::combination(variables, number).map(|value| self.value(value)).collect();
        self.solver.and(&values)
    }

    fn table(&mut self, table: &CaseTable<bool>) -> Result<Lit, Undecided> {
        self.search.spend(4 * table.cells.len())?;
        let failing = (0..table.cells.len()).filter(|&number| !table.cells[number]);
        let others: Vec<Lit> = failing.map(|number| !self.cell(&table.variables, number)).collect();
        Ok(self.solver.and(&others))
    }

    fn condition(&mut self, condition: Condition) -> Result<Lit, Undecided> {
        let literal = match condition.gate() {
            None => !Solver::TRUE,
            Some(gate) if self.gates.contains_key(&gate) => self.gates[&gate],
            Some(gate) => {
                let literal = self.gate(gate, condition.negated_if(condition.is_negated()))?;
                self.gates.insert(gate, literal);
                literal
            }
        };
        Ok(if condition.is_negated() { !literal } else { literal })
    }

    fn gate(&mut self, gate: GateId, condition: Condition) -> Result<Lit, Undecided> {
        H::check_depth();
        match &self.search.circuit[gate].gate {
            Gate::Truth(table) => return self.table(&table.clone()),
            Gate::All(parts) => {
                let parts = parts.clone();
                self.search.spend(2 * parts.len())?;
                let parts: Vec<Lit> =
                    parts.into_iter().map(|part| self.condition(part)).collect::<Result<_, _>>()?;
                return Ok(self.solver.and(&parts));
            }
            Gate::Compare(comparator, test, sides) => {
                let (ty, test, sides) = (comparator.storage, *test, sides.clone());
                if let Some(literal) = self.comparison(ty, test, &sides)? {
                    return Ok(literal);
                }
            }
            _ => {}
        }
        if let Ok(table) = self.search.in_each_repair(&[], condition, MAX_CELLS) {
            return self.table(&table.map(Option::is_some));
        }
        let variables = self.search.support([gate])?;
        variables.iter().for_each(|&variable| _ = self.value((variable, 0)));
        let atom = self.solver.fresh();
        self.atoms.push((condition, atom, variables));
        Ok(atom)
    }

    fn comparison(
        &mut self,
        ty: H::Type,
        test: Test,
        sides: &[Term<H>; 2],
    ) -> Result<Option<Lit>, Undecided> {
        let mut difference = Weighted::new();
        for (side, factor) in sides.iter().zip([Amount::ONE, Amount::ONE.negated()]) {
            if self.search.circuit.bounds(side, ty).nullable
                || !self.add(side, ty, (Solver::TRUE, &factor), &mut difference)?
            {
                return Ok(None);
            }
        }
        let places = difference.iter().map(|term| term.1.places()).max().unwrap_or(0);
        let weights: Vec<(Lit, BigInt)> =
            difference.iter().map(|(literal, amount)| (*literal, amount.weight(places))).collect();
        Ok(Some(match test {
            Test::AtLeast => self.reaches(&weights, 0)?,
            Test::Greater => self.reaches(&weights, 1)?,
            Test::Less => !self.reaches(&weights, 0)?,
            Test::AtMost => !self.reaches(&weights, 1)?,
            Test::Equal | Test::Unequal => {
                let ends = [self.reaches(&weights, 0)?, !self.reaches(&weights, 1)?];
                let is_zero = self.solver.and(&ends);
                if test == Test::Equal { is_zero } else { !is_zero }
            }
        }))
    }

    /// A literal that is true when the true `weights` add up to at least `bound`.
    fn reaches(&mut self, weights: &[(Lit, BigInt)], bound: i32) -> Result<Lit, Undecided> {
        let mut threshold = Threshold { weights: Vec::new(), bound: bound.into() };
        let mut operands = Vec::new();
        for (literal, weight) in weights.iter().filter(|term| !term.1.is_zero()) {
            if *literal == Solver::TRUE || weight.is_negative() {
                threshold.bound -= weight;
            }
            if *literal != Solver::TRUE {
                self.search.spend(STEPS_PER_BIT * weight.magnitude().count_ones() as usize)?;
                operands.push(if weight.is_negative() { !*literal } else { *literal });
                threshold.weights.push(weight.abs());
            }
        }
        Ok(if threshold.bound.is_positive() {
            at_least(&mut self.solver, &operands, &threshold)
        } else {
            Solver::TRUE
        })
    }

    fn both(&mut self, one: Lit, other: Lit) -> Lit {
        if one == Solver::TRUE { other } else { self.solver.and(&[one, other]) }
    }

    fn add_table(
        &mut self,
        table: &CaseTable<Amount>,
        (when, factor): (Lit, &Amount),
        sum: &mut Weighted,
    ) -> Result<(), Undecided> {
        self.search.spend(4 * table.cells.len())?;
        let least = table.cells.iter().min_by(|one, other| one.compare(other)).expect("a table has a cell");
        sum.push((when, least.times(factor)));
        for (number, cell) in table.cells.iter().enumerate().filter(|(_, cell)| cell.compare(least).is_gt()) {
            let mut excess = least.negated();
            excess.add(cell);
            let is_taken = self.cell(&table.variables, number);
            sum.push((self.both(when, is_taken), excess.times(factor)));
        }
        Ok(())
    }

    /// Adds a multiple of a term to `sum` where a literal is true, with NULL as zero. False unless it is an exact sum.
    fn add(
        &mut self,
        term: &Term<H>,
        ty: H::Type,
        scaled @ (when, factor): (Lit, &Amount),
        sum: &mut Weighted,
    ) -> Result<bool, Undecided> {
        H::check_depth();
        self.search.spend(1)?;
        if !ty.kind().is_decimal() {
            return Ok(false);
        }
        let gate = match term {
            Term::Known(value) => {
                return Ok(ty.amount(value).map(|amount| sum.push((when, amount.times(factor)))).is_some());
            }
            Term::Open(gate) => *gate,
        };
        let entry = &self.search.circuit[gate];
        match &entry.gate {
            Gate::Values(table) => {
                let Some(cells) = table.cells.iter().map(|value| ty.amount(value)).collect() else {
                    return Ok(false);
                };
                self.add_table(&CaseTable { variables: table.variables.clone(), cells }, scaled, sum)?;
            }
            Gate::Sum(inner) => {
                let inner = inner.clone();
                sum.push((when, inner.constant.times(factor)));
                inner.addends.iter().try_for_each(|addend| self.add_table(addend, scaled, sum))?;
                for (condition, part) in &inner.parts {
                    let counts = self.condition(*condition)?;
                    let counts = self.both(when, counts);
                    if !self.add(part, inner.storage_of(part, self.search.circuit), (counts, factor), sum)? {
                        return Ok(false);
                    }
                }
            }
            Gate::First(arms) => {
                let mut untaken = when;
                for (condition, arm) in arms.clone() {
                    let counts = self.condition(condition)?;
                    let taken = self.both(untaken, counts);
                    if !self.add(&arm, ty, (taken, factor), sum)? {
                        return Ok(false);
                    }
                    untaken = self.both(untaken, !counts);
                }
            }
            Gate::Call(operation, arguments) if !entry.bounds.nullable => {
                let (operation, arguments) = (operation.clone(), arguments.clone());
                let constant = |at: usize| {
                    let ty = Some(operation.inputs[at]).filter(|ty| ty.kind().is_decimal())?;
                    Some(ty.amount(arguments[at].known()?)?.times(factor))
                };
                let factors = match (operation.shape, arguments.len()) {
                    (Arithmetic::Add, _) => vec![(0, factor.clone()), (1, factor.clone())],
                    (Arithmetic::Subtract, _) => vec![(0, factor.clone()), (1, factor.negated())],
                    (Arithmetic::Negate, _) => vec![(0, factor.negated())],
                    (Arithmetic::Convert, _) => vec![(0, factor.clone())],
                    (Arithmetic::Multiply, _) => {
                        Vec::from_iter([0, 1].into_iter().find_map(|at| Some((1 - at, constant(at)?))))
                    }
                    _ => Vec::new(),
                };
                for (at, factor) in &factors {
                    if !self.add(&arguments[*at], operation.inputs[*at], (when, factor), sum)? {
                        return Ok(false);
                    }
                }
                return Ok(!factors.is_empty());
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn model(&self) -> Assignment {
        let value = |literals: &[Lit]| {
            literals.iter().position(|&literal| self.solver.value(literal)).unwrap_or(0) as u32
        };
        self.values.iter().map(|(&variable, literals)| (variable, value(literals))).collect()
    }

    /// Tells the solver what each atom is under `values`, where its model said otherwise.
    fn correct(&mut self, values: &Assignment) -> Result<(), Undecided> {
        let mut repair = self.search.repair(values);
        let mut clauses = Vec::new();
        for (condition, atom, variables) in &self.atoms {
            let holds = self.search.circuit.holds(*condition, &mut repair);
            if holds != self.solver.value(*atom) {
                let others =
                    variables.iter().map(|own| !self.values[own][repair.world[own.number as usize] as usize]);
                clauses.push(Vec::from_iter(others.chain([if holds { *atom } else { !*atom }])));
            }
        }
        clauses.iter().for_each(|clause| self.solver.add(clause));
        self.search.spend(repair.work as usize + values.len())?;
        if clauses.is_empty() { Err(Undecided) } else { Ok(()) }
    }
}

impl<H: Host> Search<'_, H> {
    pub(super) fn solve(&mut self, condition: Condition) -> Found {
        self.spend(STEPS_PER_SOLVER)?;
        // A sum need not read each of its variables, but an answer has a value for all.
        let variables = self.support(condition.gate())?;
        let solver = Solver::new(H::WATCH);
        let mut encoder = Encoder {
            search: self,
            solver,
            values: HashMap::new(),
            gates: HashMap::new(),
            atoms: Vec::new(),
        };
        let root = encoder.condition(condition)?;
        variables.into_iter().for_each(|variable| _ = encoder.value((variable, 0)));
        encoder.solver.add(&[root]);
        // Each conflict costs more in a larger formula.
        let price = STEPS_PER_CONFLICT + encoder.solver.fresh().var().idx() as u64 / 16;
        let mut conflicts = CONFLICTS_PER_CALL;
        loop {
            encoder.search.spend((price * u64::from(conflicts)) as usize)?;
            encoder.search.budget.solver_calls += 1;
            match encoder.solver.solve_within(&[], conflicts) {
                None => conflicts = (2 * conflicts).min((encoder.search.budget.steps / price).max(1) as u32),
                Some(false) => return Ok(None),
                Some(true) => {
                    let values = encoder.model();
                    if let Some(found) = encoder.search.check(condition, values.clone())? {
                        return Ok(Some(found));
                    }
                    encoder.correct(&values)?;
                }
            }
        }
    }
}
