//! The definitions, computed by trying every set of rows. A set of rows is a bit mask.

/// A conflict as plain data.
#[derive(Clone, Debug)]
pub enum Violation {
    Group(Vec<(usize, u32)>),
    Edge(Vec<usize>),
    /// A child and its parents.
    Reference(usize, Vec<usize>),
}

/// Rows, their conflicts with a constraint each, and their ranks.
#[derive(Clone, Debug)]
pub struct Database {
    pub rows: usize,
    pub violations: Vec<(u32, Violation)>,
    pub ranks: Option<Vec<u64>>,
}

pub fn has(set: u32, row: usize) -> bool {
    set >> row & 1 == 1
}

impl Database {
    /// Every edge with its constraint, a group's pairs included.
    pub fn edges(&self) -> Vec<(u32, u32)> {
        let mut edges = Vec::new();
        for (constraint, violation) in &self.violations {
            match violation {
                Violation::Edge(rows) => {
                    edges.push((*constraint, rows.iter().fold(0, |set, row| set | 1 << row)));
                }
                Violation::Reference(..) => {}
                Violation::Group(members) => {
                    for a in members {
                        let rivals = members.iter().filter(|b| a.1 != b.1);
                        edges.extend(rivals.map(|b| (*constraint, 1 << a.0 | 1 << b.0)));
                    }
                }
            }
        }
        edges.sort_unstable();
        edges.dedup();
        edges
    }

    pub fn rank(&self, row: usize) -> u64 {
        self.ranks.as_ref().map_or(0, |ranks| ranks[row])
    }

    /// Whether `edge` is a reason for `kept` to lack `row`.
    pub fn blocks(&self, edge: u32, kept: u32, row: usize) -> bool {
        edge & !kept == 1 << row && (0..self.rows).all(|r| !has(edge, r) || self.rank(r) >= self.rank(row))
    }

    /// Each reference's constraint, child and parents.
    pub fn references(&self) -> Vec<(u32, usize, u32)> {
        let reference = |(constraint, violation): &(u32, Violation)| match violation {
            Violation::Reference(child, parents) => {
                Some((*constraint, *child, parents.iter().fold(0u32, |set, row| set | 1 << row)))
            }
            _ => None,
        };
        self.violations.iter().filter_map(reference).collect()
    }

    /// The rows that conflicts and references lead to from `set`, which are among them.
    pub fn reach(&self, set: u32) -> u32 {
        let (edges, references) = (self.edges(), self.references());
        (0..self.rows).fold(set, |set, _| {
            let rivals = edges.iter().filter(|edge| edge.1 & set != 0).map(|edge| edge.1);
            let parents = references.iter().filter(|to| has(set, to.1)).map(|to| to.2);
            rivals.chain(parents).fold(set, |set, more| set | more)
        })
    }

    /// The maximal consistent sets in which each dropped row is blocked, or has no parent.
    pub fn repairs(&self) -> Vec<u32> {
        let (edges, references) = (self.edges(), self.references());
        let lacks_parent = |kept: u32, row: usize| {
            references.iter().any(|to| to.1 == row && to.2 & (kept | 1u32 << row) == 0)
        };
        let is_consistent = |kept: u32| {
            edges.iter().all(|edge| edge.1 & !kept != 0)
                && references.iter().all(|to| !has(kept, to.1) || to.2 & kept != 0)
        };
        let (mut repairs, mut can_be_completed) = (Vec::new(), vec![false; 1 << self.rows]);
        for kept in (0..1u32 << self.rows).rev() {
            let mut dropped = (0..self.rows).filter(|&row| !has(kept, row));
            let can_grow = dropped.clone().any(|row| can_be_completed[(kept | 1 << row) as usize]);
            can_be_completed[kept as usize] = can_grow || is_consistent(kept);
            let is_excused =
                |row| lacks_parent(kept, row) || edges.iter().any(|edge| self.blocks(edge.1, kept, row));
            if !can_grow && can_be_completed[kept as usize] && dropped.all(is_excused) {
                repairs.push(kept);
            }
        }
        repairs.reverse();
        repairs
    }
}

/// One step of a [`TestFormulas`]. An operand is an earlier step and whether it is negated.
#[derive(Clone, Debug)]
pub enum Instruction {
    True,
    Row(usize),
    And(Vec<Operand>),
    Or(Vec<Operand>),
    AtLeast(Vec<(Operand, i64)>, i64),
}

pub type Operand = (usize, bool);

/// Formulas that may share their parts.
#[derive(Clone, Debug)]
pub struct TestFormulas(pub Vec<Instruction>);

impl TestFormulas {
    /// The value of any operand when the rows in `kept` are kept.
    pub fn run(&self, kept: u32) -> impl Fn(Operand) -> bool + use<> {
        let mut values: Vec<bool> = Vec::new();
        for step in &self.0 {
            let value = |operand: &Operand| values[operand.0] != operand.1;
            values.push(match step {
                Instruction::True => true,
                Instruction::Row(row) => has(kept, *row),
                Instruction::And(operands) => operands.iter().all(value),
                Instruction::Or(operands) => operands.iter().any(value),
                Instruction::AtLeast(terms, bound) => {
                    terms.iter().filter(|term| value(&term.0)).map(|term| term.1).sum::<i64>() >= *bound
                }
            });
        }
        move |operand| values[operand.0] != operand.1
    }
}
