//! Finding the stored rows that complete a pattern, by nested index scans.

use std::cell::{Cell, OnceCell};
use std::ops::ControlFlow;

use super::pattern::{self, Pattern, rows_of};
use super::tables::{Aliases, Tables};
use crate::pg::heap::Sight;
use crate::pg::heap::formula::Formula;
use crate::pg::heap::partitions::share_a_partition;
use crate::pg::heap::path::{AccessPath, KeyTest};
use crate::pg::heap::row::StoredRow;
use crate::pg::schema::relation;
use crate::pg::tree::node::Node;
use crate::pg::{Oid, OwnedValue, RelationKind};

/// Takes the rows of a match: those that were given, and then the others.
pub type Visit<'a> = &'a mut dyn FnMut(&[&StoredRow]) -> ControlFlow<()>;

/// A search for the other rows of a pattern, given some. It is compiled at its first use.
pub struct Search {
    pub pattern: Pattern,
    pub given: Vec<usize>,
    compiled: OnceCell<Compiled>,
}

struct Compiled {
    /// The pattern's rows in the order of a match.
    order: Vec<usize>,
    conditions: Vec<Formula>,
    steps: Vec<Step>,
}

struct Step {
    /// The values that the indexes are searched for.
    operands: Vec<Formula>,
    conditions: Vec<Formula>,
    /// For each leaf that the row may come from.
    paths: Vec<Option<AccessPath>>,
    /// The place in a match of a row in whose partition this one lies too.
    beside: Option<usize>,
}

/// What searches run under.
pub struct Walk<'a> {
    pub tables: &'a Tables,
    sight: Sight,
    /// How many scans may start and rows be read.
    allowed: f64,
    spent: Cell<f64>,
}

impl<'a> Walk<'a> {
    pub fn new(tables: &'a Tables, sight: Sight) -> Self {
        Self::within(tables, sight, f64::INFINITY)
    }

    /// Every search breaks off once so many scans and rows have been spent.
    pub fn within(tables: &'a Tables, sight: Sight, allowed: f64) -> Self {
        Self { tables, sight, allowed, spent: Cell::new(0.0) }
    }

    pub fn is_exhausted(&self) -> bool {
        self.spent.get() > self.allowed
    }

    pub fn spent(&self) -> f64 {
        self.spent.get()
    }

    fn charge(&self) -> ControlFlow<()> {
        self.spent.set(self.spent.get() + 1.0);
        if self.is_exhausted() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}

impl Search {
    pub fn new(pattern: Pattern, given: &[usize]) -> Self {
        Self { pattern, given: given.to_vec(), compiled: OnceCell::new() }
    }

    /// The pattern as a test of rows that are all given.
    pub fn test(pattern: Pattern) -> Self {
        let all: Vec<usize> = (0..pattern.rows.len()).collect();
        Self::new(pattern, &all)
    }

    fn compiled(&self, tables: &Tables) -> &Compiled {
        self.compiled.get_or_init(|| self.compile(tables))
    }

    fn compile(&self, tables: &Tables) -> Compiled {
        let analysed = self.pattern.analyse(tables);
        let (conditions, steps) = analysed.plan(&self.given);
        let order: Vec<usize> = self.given.iter().copied().chain(steps.iter().map(|step| step.row)).collect();
        let formula = |node: Node| self.formula(tables, &order, node);
        let compile = |step: &pattern::Step| {
            let (alias, lookup) = (self.pattern.rows[step.row], &step.lookup);
            let path = |leaf: &super::tables::Leaf| {
                leaf.relation.simplify_expressions();
                AccessPath::choose(&leaf.relation, lookup)
            };
            Step {
                operands: lookup
                    .tests
                    .iter()
                    .chain(&lookup.differences)
                    .map(|test| formula(test.given))
                    .collect(),
                conditions: step.conditions.iter().copied().map(formula).collect(),
                paths: tables.leaves.iter().map(|leaf| leaf.aliases.has(alias).then(|| path(leaf))).collect(),
                beside: order.iter().position(|&other| self.share_a_partition(tables, step, other)),
            }
        };
        let steps = steps.iter().map(compile).collect();
        Compiled { conditions: conditions.into_iter().map(formula).collect(), steps, order }
    }

    /// An expression of the analysed pattern, over rows that come in this order.
    pub fn formula(&self, tables: &Tables, order: &[usize], node: Node) -> Formula {
        Formula::new(node, |entry, attribute| {
            let relation = &tables.relations[self.pattern.rows[entry - 1]];
            let place = order.iter().position(|&row| row == entry - 1).expect("each row has a place");
            (place, tables.place(&relation::attribute_name(relation.oid, attribute)))
        })
    }

    fn share_a_partition(&self, tables: &Tables, step: &pattern::Step, other: usize) -> bool {
        let (alias, relation) = (self.pattern.rows[step.row], step.lookup.relation);
        let is_with_other = |test: &KeyTest| rows_of(test.given) == Aliases::only(other);
        let tests: Vec<KeyTest> = step.lookup.tests.iter().copied().filter(is_with_other).collect();
        let mut parents = tables.parents.iter().filter(|(_, aliases)| aliases.has(alias));
        relation.kind == RelationKind::Partitioned
            && tables.relations[self.pattern.rows[other]].oid == relation.oid
            && parents.all(|(parent, _)| share_a_partition(relation, parent, &tests))
    }

    /// The pattern's row that has this place in a match.
    pub fn row_at(&self, tables: &Tables, place: usize) -> usize {
        self.compiled(tables).order[place]
    }

    /// Whether it reads no table but those of the given rows.
    pub fn stays_in_place(&self, tables: &Tables) -> bool {
        self.compiled(tables).steps.iter().all(|step| step.beside.is_some())
    }

    /// How many scans it starts at least, if the given rows pass.
    pub fn scans(&self, tables: &Tables) -> usize {
        let first = self.compiled(tables).steps.first();
        first.map_or(0, |step| if step.beside.is_some() { 1 } else { step.paths.iter().flatten().count() })
    }

    /// Whether its indexes have all rows of the active snapshot.
    pub fn suits_snapshot(&self, tables: &Tables) -> bool {
        self.compiled(tables)
            .steps
            .iter()
            .flat_map(|step| step.paths.iter().flatten())
            .all(AccessPath::suits_snapshot)
    }

    /// The address of each match's last row.
    pub fn addresses(&self, walk: &Walk, given: &[&StoredRow]) -> Vec<(Oid, u64)> {
        let mut found = Vec::new();
        _ = self.run(walk, given, &mut |rows| {
            found.extend(rows.last().map(|row| row.address()));
            ControlFlow::Continue(())
        });
        found
    }

    /// Hands over each match, until `visit` breaks or the budget is spent.
    pub fn run(&self, walk: &Walk, given: &[&StoredRow], visit: Visit) -> ControlFlow<()> {
        let compiled = self.compiled(walk.tables);
        if !compiled.conditions.iter().all(|condition| condition.is_true(given)) {
            return ControlFlow::Continue(());
        }
        self.extend(walk, &compiled.steps, given, visit)
    }

    pub fn finds_any(&self, walk: &Walk, given: &[&StoredRow]) -> bool {
        self.run(walk, given, &mut |_| ControlFlow::Break(())).is_break()
    }

    /// The rows of the first match, less those that were given.
    pub fn first(&self, walk: &Walk, given: &[&StoredRow]) -> Option<Vec<StoredRow>> {
        let mut found = None;
        _ = self.run(walk, given, &mut |rows| {
            found = Some(rows[given.len()..].iter().copied().cloned().collect());
            ControlFlow::Break(())
        });
        found
    }

    fn extend(&self, walk: &Walk, steps: &[Step], known: &[&StoredRow], visit: Visit) -> ControlFlow<()> {
        let Some((step, later)) = steps.split_first() else { return visit(known) };
        let operands: Vec<OwnedValue> = step.operands.iter().map(|operand| operand.value(known)).collect();
        let excluded = if self.pattern.is_distinct { known } else { &[] };
        let leaves = match step.beside {
            Some(place) => walk.tables.number(known[place].table).map_or(0..0, |number| number..number + 1),
            None => 0..walk.tables.leaves.len(),
        };
        for number in leaves {
            let (leaf, Some(path)) = (&walk.tables.leaves[number], &step.paths[number]) else { continue };
            let skipped = excluded.iter().find(|row| row.table == leaf.relation.oid).map(|row| row.tid);
            walk.charge()?;
            path.scan(&leaf.columns, &operands, walk.sight, skipped, &mut |row| {
                walk.charge()?;
                let rows = [known, &[&row]].concat();
                let is_excluded = excluded.iter().any(|other| other.address() == row.address());
                match !is_excluded && step.conditions.iter().all(|condition| condition.is_true(&rows)) {
                    true => self.extend(walk, later, &rows, visit),
                    false => ControlFlow::Continue(()),
                }
            })?;
        }
        ControlFlow::Continue(())
    }
}
