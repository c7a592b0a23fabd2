//! Random databases and formulas, and their translation for the code under test.

use fastrand::Rng;
use num_bigint::BigInt;

use super::oracle::{Database, Instruction, Operand, TestFormulas, Violation, has};
use crate::repair::decide::Limits;
use crate::repair::{
    Conflicts, ConstraintId, Decider, Effort, Formula, Hypergraph, Lineage, ReferenceCycle, RowId, Watch,
};

/// Runs `check` on seeded cases; `CQA_CORE_CASES` asks for another number of them.
pub fn for_each_case(check: impl Fn(&mut Case)) {
    let cases = std::env::var("CQA_CORE_CASES").map_or(1500, |cases| cases.parse().expect("a number"));
    for seed in 0..cases {
        let mut case = Case::new(seed);
        if let Err(panic) = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(&mut case))) {
            eprintln!("seed {seed}: {:?}\n{:?}", case.database, case.program);
            std::panic::resume_unwind(panic);
        }
    }
}

pub struct Case {
    pub rng: Rng,
    pub database: Database,
    pub repairs: Vec<u32>,
    pub program: TestFormulas,
    /// Weights are multiplied by this, which is sometimes beyond machine integers.
    pub scale: BigInt,
}

impl Case {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let database = if seed.is_multiple_of(2) { database(&mut rng) } else { with_references(&mut rng) };
        let program = program(&mut rng, database.rows);
        let scale = BigInt::from(3).pow([0, 0, 0, 0, 0, 36, 54, 100][rng.usize(..8)]);
        Self { rng, repairs: database.repairs(), database, program, scale }
    }

    /// A decider for each effort, and one whose limits make each step give up early or take over early.
    pub fn deciders(&mut self) -> Vec<Decider> {
        let efforts = [Effort::Cheapest, Effort::Search, Effort::Solver, Effort::Cheapest];
        let mut deciders = Vec::from(efforts.map(|effort| decider(&self.database, effort)));
        let mut pick = |choices: [u64; 3]| choices[self.rng.usize(..3)];
        deciders[3].limits = Limits {
            closed_forms: pick([0, 1, 1]) == 1,
            shortcut: pick([0, 0, 1]),
            part: pick([0, 1, 100]),
            theorem: pick([0, 0, 100]),
            combinations: pick([0, 0, 4]),
            fuel: pick([0, 1, 10_000]),
            depth: pick([1, 2, 6]) as u32,
            shared: pick([0, 3, 6]) as u32,
        };
        deciders
    }

    /// The program's formulas, by operand.
    pub fn lineage(&self) -> (Lineage, impl Fn(Operand) -> Formula + use<>) {
        let mut l = Lineage::default();
        let mut formulas: Vec<Formula> = Vec::new();
        let signed =
            |formulas: &[Formula], (at, negated): Operand| if negated { !formulas[at] } else { formulas[at] };
        for step in &self.program.0 {
            let all =
                |operands: &[Operand]| operands.iter().map(|&o| signed(&formulas, o)).collect::<Vec<_>>();
            formulas.push(match step {
                Instruction::True => Formula::TRUE,
                Instruction::Row(row) => Formula::row(RowId(*row as u32)),
                Instruction::And(operands) => l.and(&all(operands)),
                Instruction::Or(operands) => l.or(&all(operands)),
                Instruction::AtLeast(terms, bound) => {
                    let terms = terms.iter().map(|term| (signed(&formulas, term.0), &self.scale * term.1));
                    l.at_least(terms.collect(), &self.scale * bound)
                }
            });
        }
        (l, move |operand| signed(&formulas, operand))
    }

    pub fn operand(&mut self) -> Operand {
        (self.rng.usize(..self.program.0.len()), self.rng.u8(..3) == 0)
    }

    /// True, or one of the last and largest formulas.
    pub fn given(&mut self) -> Operand {
        if self.rng.u8(..4) == 0 {
            (0, false)
        } else {
            (self.program.0.len() - self.rng.usize(1..6), self.rng.bool())
        }
    }

    /// Operands that are all rows, or anything.
    pub fn terms(&mut self) -> Vec<Operand> {
        let rows = self.rng.bool();
        let term = |case: &mut Self| {
            if rows { (case.rng.usize(..=case.database.rows), case.rng.u8(..5) == 0) } else { case.operand() }
        };
        (0..self.rng.usize(..12)).map(|_| term(self)).collect()
    }
}

pub fn conflicts(violations: &[(u32, Violation)]) -> Conflicts {
    let mut conflicts = Conflicts::default();
    for (constraint, violation) in violations {
        let c = ConstraintId(*constraint);
        match violation {
            Violation::Group(members) => {
                conflicts.add_group(c, &members.iter().map(|m| (RowId(m.0 as u32), m.1)).collect::<Vec<_>>());
            }
            Violation::Reference(child, parents) => {
                let parents = conflicts.add_parents(parents.iter().map(|&r| RowId(r as u32)));
                conflicts.add_reference(c, RowId(*child as u32), parents);
            }
            Violation::Edge(rows) => {
                conflicts.add_edge(c, &rows.iter().map(|&r| RowId(r as u32)).collect::<Vec<_>>())
            }
        }
    }
    conflicts
}

pub fn try_decider(database: &Database, effort: Effort) -> Result<Decider, ReferenceCycle> {
    let (first, second) = database.violations.split_at(database.violations.len() / 2);
    let lists = [&conflicts(first), &conflicts(second)];
    let graph = Hypergraph::try_new(database.rows, &lists, database.ranks.as_deref(), Watch::NEVER)?;
    Ok(Decider::new(graph, effort, Watch::NEVER))
}

pub fn decider(database: &Database, effort: Effort) -> Decider {
    try_decider(database, effort).expect("a case has no cycle that is refused")
}

/// Up to 13 rows in blocks that are independent, each one group or a mixture of groups and edges.
fn database(rng: &mut Rng) -> Database {
    let rows = rng.usize(2..14);
    let widest = [2, 3, 5, 13, 13][rng.usize(..5)];
    let mut shuffled: Vec<usize> = (0..rows).collect();
    rng.shuffle(&mut shuffled);
    let mut violations = Vec::new();
    let mut rest = &mut shuffled[..];
    while rest.len() > 1 {
        let block;
        (block, rest) = rest.split_at_mut(rng.usize(widest / 2 + 1..=widest).min(rest.len()));
        let mixed = rng.usize(..widest) > 1;
        let edges = rng.u8(..4);
        for _ in 0..if mixed { rng.usize(2..=block.len() + 1) } else { 1 } {
            rng.shuffle(block);
            let constraint = violations.len() as u32;
            if mixed && rng.u8(..3) < edges {
                let edge =
                    (0..[1, 2, 2, 2, 2, 3, 3, 3, 4][rng.usize(..9)]).map(|_| block[rng.usize(..block.len())]);
                violations.push((100 + constraint % 2, Violation::Edge(edge.collect())));
                continue;
            }
            let size = if mixed && rng.u8(..4) > 0 { rng.usize(2..=block.len().min(4)) } else { block.len() };
            let classes = [2, 3, 1000][rng.usize(..3)];
            let class = |at: usize| if at < 2 { at as u32 } else { rng.u32(..classes) };
            violations.push((
                constraint % 3,
                Violation::Group(block.iter().copied().zip((0..size).map(class)).collect()),
            ));
        }
    }
    let levels = [0, 0, 0, 2, 2, 3, 8][rng.usize(..7)];
    let ranks = (levels > 0).then(|| (0..rows).map(|_| rng.u64(..levels) << 60).collect());
    Database { rows, violations, ranks }
}

/// A database whose rows also refer to each other, mostly to earlier ones. Where it is refused, which takes a
/// way from a conflict back into it, the reference that the refusal names is left out.
fn with_references(rng: &mut Rng) -> Database {
    let mut database = database(rng);
    let (rows, sparse, backward) = (database.rows, rng.u8(..3), rng.u8(..4));
    database.violations.retain(|_| rng.u8(..3) >= sparse);
    let groups: Vec<Vec<usize>> = (database.violations.iter())
        .filter_map(|(_, violation)| match violation {
            Violation::Group(members) => Some(members.iter().map(|member| member.0).collect()),
            _ => None,
        })
        .collect();
    for constraint in 300..300 + rng.u32(1..=2 * rows as u32) {
        let child = rng.usize(1..rows);
        let among = if rng.u8(..4) < backward { rows } else { child };
        let mut parents: Vec<usize> = match rng.choice(&groups) {
            Some(group) if rng.u8(..4) == 0 => group.clone(),
            _ => (0..[1, 1, 1, 2, 2, 3][rng.usize(..6)]).map(|_| rng.usize(..among)).collect(),
        };
        parents.sort_unstable();
        parents.dedup();
        database.violations.push((constraint, Violation::Reference(child, parents)));
    }
    loop {
        let Err(cycle) = try_decider(&database, Effort::Cheapest) else {
            return database;
        };
        let named = database.references().into_iter().find(|to| to.0 == cycle.constraint.0);
        let (_, child, parents) = named.expect("a refusal names a reference");
        let on_the_way =
            |edge: &(u32, u32)| database.reach(parents) & edge.1 != 0 && has(database.reach(edge.1), child);
        assert!(child == cycle.row.index() && database.edges().iter().any(on_the_way), "{database:?}");
        database.violations.retain(|violation| violation.0 != cycle.constraint.0);
    }
}

/// True, then each row, then gates.
fn program(rng: &mut Rng, rows: usize) -> TestFormulas {
    let mut steps: Vec<Instruction> =
        [Instruction::True].into_iter().chain((0..rows).map(Instruction::Row)).collect();
    let (thresholds, negations) = (rng.u8(..3), rng.u8(..3));
    for _ in 0..rng.usize(8..24) {
        let from = if steps.len() > rows + 4 && rng.bool() { rows + 1..steps.len() } else { 0..rows + 1 };
        let operand = |rng: &mut Rng| {
            (
                if rng.u8(..5) == 0 { rng.usize(..steps.len()) } else { rng.usize(from.clone()) },
                rng.u8(..5) < negations,
            )
        };
        steps.push(if rng.u8(..5) < thresholds {
            let weights = [1..2, 1..20, -9..10][rng.usize(..3)].clone();
            let terms: Vec<_> =
                (0..rng.usize(2..12)).map(|_| (operand(rng), rng.i64(weights.clone()))).collect();
            let bound = terms.iter().filter(|_| rng.bool()).map(|term| term.1).sum();
            Instruction::AtLeast(terms, bound)
        } else {
            let operands =
                (0..[0, 1, 2, 2, 2, 2, 2, 3, 3, 4, 5, 8][rng.usize(..12)]).map(|_| operand(rng)).collect();
            if rng.u8(..4) < if from.start == 0 { 3 } else { 1 } {
                Instruction::And(operands)
            } else {
                Instruction::Or(operands)
            }
        });
    }
    TestFormulas(steps)
}
