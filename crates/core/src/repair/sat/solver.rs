//! CaDiCaL, made interruptible.

use rustsat::encodings::card::{BoundUpper, BoundUpperIncremental, Totalizer};
use rustsat::instances::{BasicVarManager, Cnf, ManageVars};
use rustsat::solvers::{
    ControlSignal, LimitConflicts, PhaseLit, Solve, SolveIncremental, SolverResult, Terminate,
};
pub use rustsat::types::Lit;
use rustsat::types::{Cl, TernaryVal, Var};
use rustsat_cadical::CaDiCaL;

use crate::repair::Watch;

/// A question that takes no more conflicts than this is easy.
const EASY_CONFLICTS: u32 = 100;
const SIMPLIFY_ROUNDS: u32 = 3;

/// Where we depart from CaDiCaL's defaults, which suit one long solve.
const OPTIONS: [(&str, i32); 6] = [
    // These have a price for each solver or each call, and most are short.
    ("lucky", 0),
    ("preprocesslight", 0),
    ("inprobing", 0),
    ("profile", 0),
    // Try dropping a row before keeping it.
    ("phase", 0),
    // Poll for a cancel at every opportunity.
    ("terminateint", 0),
];

pub struct Solver {
    cadical: CaDiCaL<'static, 'static>,
    variables: BasicVarManager,
    calls: u64,
    pub watch: Watch,
}

impl Solver {
    pub const TRUE: Lit = Lit::positive(0);

    /// A solver for many short questions.
    pub fn new(watch: Watch) -> Self {
        Self::with_options(&[], watch)
    }

    /// A solver for [`Self::solve_once`]. Without frequent restarts it takes half the time on the
    /// reductions of Theorems 3 and 5, but twice the time on a series of short questions.
    pub fn for_one_question(watch: Watch) -> Self {
        Self::with_options(&[("stabilizeonly", 1)], watch)
    }

    fn with_options(options: &[(&str, i32)], watch: Watch) -> Self {
        let mut cadical = CaDiCaL::default();
        for &(option, value) in OPTIONS.iter().chain(options) {
            // An option that this build of CaDiCaL lacks only concerns a feature that it lacks too.
            let _ = cadical.set_option(option, value);
        }
        cadical.attach_terminator(move || {
            if (watch.pending)() { ControlSignal::Terminate } else { ControlSignal::Continue }
        });
        let variables = BasicVarManager::from_next_free(Var::new(1));
        let mut solver = Self { cadical, variables, calls: 0, watch };
        solver.add(&[Self::TRUE]);
        solver
    }

    pub fn fresh(&mut self) -> Lit {
        self.variables.new_lit()
    }

    pub fn add(&mut self, clause: &[Lit]) {
        self.watch.check();
        self.cadical.add_clause_ref(Cl::new(clause)).expect("the solver has memory for a clause");
    }

    /// A literal that is true exactly when all of `parts` are.
    pub fn and(&mut self, parts: &[Lit]) -> Lit {
        if let [only] = *parts {
            return only;
        }
        let all = self.fresh();
        parts.iter().for_each(|&part| self.add(&[!all, part]));
        self.add(&parts.iter().map(|&part| !part).chain([all]).collect::<Vec<_>>());
        all
    }

    /// A literal that implies that at most `limit` inputs of `counter` are true, if it has more inputs.
    pub fn at_most(&mut self, counter: &mut Totalizer, limit: usize) -> Option<Lit> {
        let mut clauses = Cnf::new();
        counter
            .encode_ub_change(limit..=limit, &mut clauses, &mut self.variables)
            .expect("memory for clauses");
        clauses.iter().for_each(|clause| self.add(clause.as_ref()));
        counter.enforce_ub(limit).expect("the limit has just been encoded").pop()
    }

    /// Makes the solver try `lit` before its negation.
    pub fn prefer(&mut self, lit: Lit) {
        self.cadical.phase_lit(lit).expect("a phase can always be set");
    }

    /// Whether some model makes all `assumptions` true.
    pub fn solve(&mut self, assumptions: &[Lit]) -> bool {
        loop {
            if let Some(found) = self.solve_within(assumptions, i32::MAX as u32) {
                return found;
            }
        }
    }

    /// Whether there is a model, as the only question that this solver will be asked. If a short search
    /// does not tell, variables are eliminated first, which would be wasted on easy questions.
    pub fn solve_once(&mut self) -> bool {
        self.solve_within(&[], EASY_CONFLICTS).unwrap_or_else(|| {
            self.cadical.simplify(SIMPLIFY_ROUNDS).expect("the solver has memory to simplify");
            self.solve(&[])
        })
    }

    /// As [`Self::solve`], but `None` after that many conflicts or a harmless interrupt.
    pub fn solve_within(&mut self, assumptions: &[Lit], conflicts: u32) -> Option<bool> {
        self.calls += 1;
        self.cadical.limit_conflicts(Some(conflicts)).expect("a limit can always be set");
        let result = self.cadical.solve_assumps(assumptions).expect("the solver has memory to solve");
        self.watch.check();
        (result != SolverResult::Interrupted).then_some(result == SolverResult::Sat)
    }

    /// The value of `lit` in the model just found.
    pub fn value(&self, lit: Lit) -> bool {
        self.watch.check();
        // A variable that is in no clause counts as false, whichever way it is asked about.
        let value = self.cadical.lit_val(lit.var().pos_lit()).expect("the last call found a model");
        (value == TernaryVal::True) == lit.is_pos()
    }

    /// Assumptions of the call that just failed which cannot all be true.
    pub fn core(&mut self) -> Vec<Lit> {
        self.cadical.core().expect("the last call found no model").into_iter().map(|lit| !lit).collect()
    }

    /// The number of calls since this was last asked.
    pub fn take_calls(&mut self) -> u64 {
        std::mem::take(&mut self.calls)
    }
}
