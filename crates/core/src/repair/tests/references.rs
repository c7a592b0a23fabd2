//! What holds of foreign keys alone. The other properties have them among their cases.

use super::cases::{conflicts, decider, for_each_case};
use super::oracle::{Database, Violation, has};
use crate::repair::{
    Conflicts, ConstraintId, Decider, Effort, Formula, Goal, Hypergraph, Line, Lineage, RowId, Watch,
};

const KEY: ConstraintId = ConstraintId(0);
const FOREIGN: ConstraintId = ConstraintId(1);

fn row(row: u32) -> Formula {
    Formula::row(RowId(row))
}

fn refer(conflicts: &mut Conflicts, child: u32, parents: &[u32]) {
    let parents = conflicts.add_parents(parents.iter().copied().map(RowId));
    conflicts.add_reference(FOREIGN, RowId(child), parents);
}

fn add_pair(conflicts: &mut Conflicts, first: u32) {
    conflicts.add_group(KEY, &[(RowId(first), 0), (RowId(first + 1), 1)]);
}

fn decide(rows: u32, conflicts: &Conflicts, effort: Effort) -> Decider {
    let graph = Hypergraph::try_new(rows as usize, &[conflicts], None, Watch::NEVER);
    Decider::new(graph.expect("no cycle passes a conflict"), effort, Watch::NEVER)
}

#[test]
fn children_change_nothing_for_the_rows_above_them() {
    for_each_case(|case| {
        let whole = &case.database;
        let above = whole.reach(1 << case.rng.usize(..whole.rows));
        let mut part = whole.clone();
        part.violations.retain(|(_, violation)| match violation {
            Violation::Group(members) => members.iter().any(|member| has(above, member.0)),
            Violation::Edge(rows) => rows.iter().any(|&row| has(above, row)),
            Violation::Reference(child, _) => has(above, *child),
        });
        let mut order: Vec<RowId> = (0..whole.rows as u32).map(RowId).collect();
        case.rng.shuffle(&mut order);
        let repair = |database: &Database| decider(database, Effort::Cheapest).repair(&order);
        let (of_whole, of_part) = (repair(whole), repair(&part));
        assert!((0..whole.rows).all(|row| !has(above, row) || of_whole[row] == of_part[row]));
    });
}

#[test]
fn parents_that_share_a_key_leave_their_children_clean_even_in_a_cycle() {
    // Department 2 is led by an employee who is stored twice, as rows 0 and 1, and works there.
    let mut conflicts = Conflicts::default();
    add_pair(&mut conflicts, 0);
    refer(&mut conflicts, 2, &[0, 1]);
    (0..2).for_each(|employee| refer(&mut conflicts, employee, &[2]));
    let d = decide(3, &conflicts, Effort::Cheapest);
    assert_eq!([0, 1, 2].map(|row| d.settled(RowId(row))), [None, None, Some(true)]);
}

#[test]
fn a_cycle_through_a_conflict_names_a_reference() {
    let violations = [
        (0, Violation::Edge(vec![0, 1])),
        (1, Violation::Reference(0, vec![2])),
        (2, Violation::Reference(2, vec![0])),
    ];
    let cycle = Hypergraph::try_new(3, &[&conflicts(&violations)], None, Watch::NEVER).err();
    assert_eq!(cycle.map(|cycle| (cycle.constraint, cycle.row)), Some((FOREIGN, RowId(0))));
}

#[test]
fn a_long_chain_goes_with_its_first_row() {
    let rows = 100_000;
    let mut conflicts = Conflicts::default();
    add_pair(&mut conflicts, 0);
    (2..rows).rev().for_each(|child| refer(&mut conflicts, child, &[child - 1]));
    let (mut d, mut l) = (decide(rows, &conflicts, Effort::Cheapest), Lineage::default());
    let formulas = [0, 1].map(|first| l.and(&[row(first), row(rows - 1)]));
    assert_eq!(d.satisfiable(&mut l, &formulas), [false, true]);
    let terms: Vec<_> = (0..rows).map(|at| (row(at), 1.into())).collect();
    let most = d.extreme_sum(&mut l, &terms, Formula::TRUE, Goal::Greatest).expect("there is a repair");
    assert_eq!(most.iter().filter(|&&kept| kept).count(), rows as usize - 1);
    let expected = [Line::Keep(RowId(0)), Line::Drop(RowId(1), KEY), Line::Drop(RowId(rows - 1), FOREIGN)];
    assert_eq!(d.explain(&mut l, !row(rows - 1)), Some(expected.to_vec()));
    assert_eq!(d.stats().solver_calls, 0);
}

#[test]
fn nothing_recurses_on_a_chain_of_conflicts() {
    // The first row of each pair needs the first of the pair before.
    let pairs = 30_000;
    let mut conflicts = Conflicts::default();
    (0..pairs).for_each(|pair| add_pair(&mut conflicts, 2 * pair));
    (1..pairs).for_each(|pair| refer(&mut conflicts, 2 * pair, &[2 * pair - 2]));
    for effort in [Effort::Cheapest, Effort::Solver] {
        let (mut d, mut l) = (decide(2 * pairs, &conflicts, effort), Lineage::default());
        let formulas = [0, 1].map(|first| l.and(&[row(first), row(2 * pairs - 2)]));
        assert_eq!(d.satisfiable(&mut l, &formulas), [true, false]);
    }
}

#[test]
fn a_long_ring_stands_or_falls_together() {
    // Rows 4 and up form a ring that hangs on row 0. With `spare`, row 2 can stand in for one of its links.
    let rows = 50_000;
    for spare in [false, true] {
        let mut conflicts = Conflicts::default();
        [0, 2].into_iter().for_each(|first| add_pair(&mut conflicts, first));
        (5..rows).for_each(|child| refer(&mut conflicts, child, &[child - 1]));
        refer(&mut conflicts, 4, &[rows - 1, 2][..1 + usize::from(spare)]);
        refer(&mut conflicts, 100, &[0]);
        let (mut d, mut l) = (decide(rows, &conflicts, Effort::Cheapest), Lineage::default());
        let formulas = [[row(0), !row(4)], [row(1), row(99)], [row(1), row(100)]].map(|parts| l.and(&parts));
        assert_eq!(d.satisfiable(&mut l, &formulas), [false, spare, false]);
    }
}
