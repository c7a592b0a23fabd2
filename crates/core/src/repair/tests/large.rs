//! Cases too large for the oracle, whose answers follow from how they are built. A quadratic step
//! or a recursion would keep most of them from ending.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use fastrand::Rng;
use num_bigint::BigInt;

use crate::repair::{
    Conflicts, ConstraintId, Decider, Effort, Formula, Goal, Hypergraph, Line, Lineage, RepairEnumerator,
    RowId, TooMany, Watch,
};

const C: ConstraintId = ConstraintId(0);

fn row(row: u32) -> Formula {
    Formula::row(RowId(row))
}

fn add_key(conflicts: &mut Conflicts, rows: impl IntoIterator<Item = u32>) {
    conflicts.add_group(C, &rows.into_iter().map(|row| (RowId(row), row)).collect::<Vec<_>>());
}

/// Key groups of `size` consecutive rows.
fn keys(groups: u32, size: u32) -> Conflicts {
    let mut conflicts = Conflicts::default();
    (0..groups).for_each(|group| add_key(&mut conflicts, group * size..(group + 1) * size));
    conflicts
}

fn decider(rows: u32, conflicts: &Conflicts, ranks: Option<&[u64]>, effort: Effort) -> Decider {
    Decider::new(
        Hypergraph::try_new(rows as usize, &[conflicts], ranks, Watch::NEVER).unwrap(),
        effort,
        Watch::NEVER,
    )
}

fn range(d: &mut Decider, l: &mut Lineage, terms: &[(Formula, BigInt)], given: Formula) -> [BigInt; 2] {
    [Goal::Least, Goal::Greatest].map(|goal| {
        let values = d.extreme_sum(l, terms, given, goal).expect("some repair qualifies");
        terms.iter().zip(values).filter(|term| term.1).map(|(term, _)| &term.1).sum()
    })
}

#[test]
fn a_large_group_costs_its_rows() {
    let rows = 100_000;
    for classes in [1000, rows] {
        let mut conflicts = Conflicts::default();
        conflicts.add_group(C, &(0..rows).map(|row| (RowId(row), row % classes)).collect::<Vec<_>>());
        let (mut d, mut l) = (decider(rows, &conflicts, None, Effort::Cheapest), Lineage::default());
        let each: Vec<Formula> = (0..rows).flat_map(|at| [row(at), !row(at)]).collect();
        assert!(!d.satisfiable(&mut l, &each).contains(&false));
        let some = (0..rows).fold(Formula::FALSE, |some, at| l.or(&[some, row(at)]));
        assert_eq!(d.satisfiable(&mut l, &[some, !some]), [true, false]);
        let terms: Vec<_> = (1..rows).map(|at| (l.or(&[row(at - 1), row(at)]), BigInt::from(1))).collect();
        let class = rows / classes;
        assert_eq!(range(&mut d, &mut l, &terms, some), [2 * class - 1, 2 * class].map(BigInt::from));
        assert_eq!(d.stats().solver_calls, 0);
    }
}

#[test]
fn the_solver_keeps_a_large_tangled_group_whole() {
    // Each row of the group also conflicts with a partner of its own, which never outranks it.
    let size = 3000;
    let mut conflicts = Conflicts::default();
    conflicts.add_group(C, &(0..size).map(|row| (RowId(row), row % 30)).collect::<Vec<_>>());
    (0..size).for_each(|row| conflicts.add_edge(C, &[RowId(row), RowId(size + row)]));
    let ranks: Vec<u64> = (0..2 * size).map(|row| u64::from(row % size % 7)).collect();
    let mut l = Lineage::default();
    let some = l.or(&(0..size).map(row).collect::<Vec<_>>());
    let formulas = [!some, l.and(&[row(0), row(1)]), l.and(&[row(0), row(30)]), l.and(&[!some, !row(size)])];
    for ranks in [None, Some(&ranks[..])] {
        for effort in [Effort::Cheapest, Effort::Solver] {
            let found = decider(2 * size, &conflicts, ranks, effort).satisfiable(&mut l, &formulas);
            assert_eq!(found, [true, false, true, false]);
        }
    }
}

#[test]
fn nothing_recurses_on_the_depth_of_a_formula() {
    let (mut d, mut l) = (decider(6, &keys(3, 2), None, Effort::Search), Lineage::default());
    // Rows 0 and 1 exclude each other, so this is row 1 or row 2.
    let deep = (0..150_000).fold(row(2), |deep, _| {
        let both = l.and(&[deep, row(0)]);
        l.or(&[both, row(1)])
    });
    let impossible = l.and(&[deep, row(0), row(3)]);
    assert_eq!(d.satisfiable(&mut l, &[deep, impossible]), [true, false]);
    assert_eq!(d.sample(&l, &[impossible]), [false]);
    assert_eq!(range(&mut d, &mut l, &[(deep, 5.into())], Formula::TRUE), [0, 5].map(BigInt::from));
    assert!(d.explain(&mut l, !deep).is_some_and(|lines| lines.contains(&Line::Drop(RowId(2), C))));
}

#[test]
fn ranks_act_through_a_long_chain() {
    // Rows 0 and 1 tie; each later row loses to the one before it, and so comes back when that one goes.
    let rows = 50_000;
    let mut conflicts = Conflicts::default();
    (1..rows).for_each(|row| conflicts.add_edge(C, &[RowId(row - 1), RowId(row)]));
    let mut ranks: Vec<u64> = (0..rows).map(|row| u64::from(rows - row)).collect();
    let d = decider(rows, &conflicts, Some(&ranks), Effort::Cheapest);
    assert!((0..rows).all(|row| d.settled(RowId(row)) == Some(row % 2 == 0)));
    ranks[1] = ranks[0];
    let mut l = Lineage::default();
    let formulas = [0, 1].map(|first| l.and(&[row(first), row(rows - 1)]));
    let mut d = decider(rows, &conflicts, Some(&ranks), Effort::Cheapest);
    assert_eq!(d.satisfiable(&mut l, &formulas), [false, true]);
    assert_eq!(d.stats().solver_calls, 0);
}

#[test]
fn a_few_rows_with_many_blockers_need_no_solver() {
    // Rows 0 to 3 have 300 blockers each, and those of row 3 all conflict with those of row 0.
    let blockers = |row: u32| (0..300).map(move |at| RowId(4 + 300 * row + at));
    let mut conflicts = Conflicts::default();
    (0..4).for_each(|row| blockers(row).for_each(|blocker| conflicts.add_edge(C, &[RowId(row), blocker])));
    conflicts.add_edge(C, &[RowId(0), RowId(1), RowId(2), RowId(3)]);
    blockers(0).for_each(|a| blockers(3).for_each(|b| conflicts.add_edge(C, &[a, b])));
    let (mut d, mut l) = (decider(1204, &conflicts, None, Effort::Cheapest), Lineage::default());
    let formulas = [3, 4].map(|rows| l.and(&(0..rows).map(|at| !row(at)).collect::<Vec<_>>()));
    assert_eq!(d.satisfiable(&mut l, &formulas), [true, false]);
    assert_eq!(d.stats().solver_calls, 0);
}

#[test]
fn a_subformula_that_all_answers_share_is_decided_once() {
    let groups = 60_000;
    let (mut d, mut l) = (decider(2 * groups, &keys(groups, 2), None, Effort::Cheapest), Lineage::default());
    let avoidable = l.or(&(groups..2 * groups).step_by(2).map(row).collect::<Vec<_>>());
    let unavoidable = l.or(&[avoidable, row(2 * groups - 1)]);
    for (shared, expected) in [(avoidable, true), (unavoidable, false)] {
        let formulas: Vec<Formula> = (0..groups).map(|at| l.and(&[row(at), !shared])).collect();
        assert_eq!(d.satisfiable(&mut l, &formulas), vec![expected; formulas.len()]);
    }
}

#[test]
fn bounds_on_sums_over_independent_groups_need_no_solver() {
    let groups = 10_000;
    let (mut d, mut l) = (decider(2 * groups, &keys(groups, 2), None, Effort::Cheapest), Lineage::default());
    let weighted =
        |weight: fn(u32) -> u32| (0..groups).map(|g| (row(2 * g), weight(g).into())).collect::<Vec<_>>();
    let (ones, amounts) = (weighted(|_| 1), weighted(|group| 100 + 2 * group));
    let total = BigInt::from(100 * groups + groups * (groups - 1));
    let [some, four, half, more, all] =
        [1, 4, 5000, 5001, groups].map(|k| l.at_least(ones.clone(), k.into()));
    let exactly = l.and(&[some, half, !more]);
    assert_eq!(d.satisfiable(&mut l, &[four, !four, exactly, !exactly, all]), [true; 5]);
    assert_eq!(range(&mut d, &mut l, &amounts, some), [100.into(), total.clone()]);
    assert_eq!(range(&mut d, &mut l, &amounts, four), [412.into(), total.clone()]);
    assert_eq!(range(&mut d, &mut l, &ones, exactly), [5000, 5000].map(BigInt::from));
    let large = l.at_least(amounts.clone(), 1_234_567.into());
    assert_eq!(range(&mut d, &mut l, &amounts, large), [1_234_568.into(), total]);
    let terms: Vec<_> = amounts.into_iter().map(|(f, weight)| (f, weight, 1)).collect();
    let least = d.extreme_ratio(&mut l, &terms, Formula::TRUE, Goal::Least).unwrap();
    assert_eq!((0..least.len()).filter(|&at| least[at]).collect::<Vec<_>>(), [0]);
    assert_eq!(d.stats().solver_calls, 0);
}

#[test]
fn a_sum_over_a_join_around_one_group_needs_no_solver() {
    let groups = 5000;
    let (mut d, mut l) = (decider(2 * groups, &keys(groups, 2), None, Effort::Cheapest), Lineage::default());
    let terms: Vec<_> =
        (2..2 * groups).map(|at| (l.and(&[row(0), row(at)]), BigInt::from(3 + at % 2))).collect();
    assert_eq!(
        range(&mut d, &mut l, &terms, row(0)),
        [3, 4].map(|weight| BigInt::from(weight * (groups - 1)))
    );
    assert_eq!(d.stats().solver_calls, 0);
}

/// The rows of the key groups of a square board, each in one group for its rank and one for its file.
fn rooks(side: u32) -> Conflicts {
    let mut conflicts = keys(side, side);
    (0..side).for_each(|file| add_key(&mut conflicts, (0..side).map(|rank| rank * side + file)));
    conflicts
}

#[test]
fn the_solver_solves_an_assignment_problem() {
    // The repairs are the permutations, and products of sorted factors are extreme when matched in order.
    let (mut d, mut l) = (decider(25, &rooks(5), None, Effort::Solver), Lineage::default());
    let huge = BigInt::from(10).pow(40);
    let terms: Vec<_> = (0..25).map(|at| (row(at), &huge * (at / 5) * (at % 5))).collect();
    assert_eq!(range(&mut d, &mut l, &terms, Formula::TRUE), [10, 30].map(|sum| &huge * sum));
}

#[test]
fn theorem_3_decides_monotone_satisfiability() {
    let mut outcomes = [0; 2];
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        // Even clauses have only positive literals, and odd ones only negative literals.
        let variables: Vec<u32> = (0..3 * 50).map(|_| rng.u32(..12)).collect();
        let expected = (0..1u32 << 12).any(|values| {
            variables.chunks(3).zip(0..).all(|(clause, at)| clause.iter().any(|v| values >> v & 1 != at % 2))
        });
        let mut l = Lineage::default();
        let pairs = (0..150).flat_map(|a| (0..150).map(move |b| (a, b)));
        let clashes =
            pairs.filter(|&(a, b)| a / 3 % 2 < b / 3 % 2 && variables[a as usize] == variables[b as usize]);
        let witnesses: Vec<Formula> = clashes.map(|(a, b)| l.and(&[row(a), row(b)])).collect();
        let query = l.or(&witnesses);
        for effort in [Effort::Cheapest, Effort::Solver] {
            assert_eq!(decider(150, &keys(50, 3), None, effort).satisfiable(&mut l, &[!query]), [expected]);
        }
        outcomes[usize::from(expected)] += 1;
    }
    assert!(!outcomes.contains(&0));
}

#[test]
fn an_explanation_keeps_few_rows_and_shows_few_drops() {
    // Rows 0 to 99 each have a rival of their own, but row 200 excludes them all.
    let mut conflicts = Conflicts::default();
    (0..100).for_each(|row| add_key(&mut conflicts, [row, row + 100]));
    let members: Vec<_> = (0..100).chain([200]).map(|row| (RowId(row), row / 200)).collect();
    conflicts.add_group(ConstraintId(1), &members);
    let (mut d, mut l) = (decider(201, &conflicts, None, Effort::Cheapest), Lineage::default());
    let none = l.and(&(0..100).map(|at| !row(at)).collect::<Vec<_>>());
    let expected = vec![Line::Keep(RowId(200)), Line::Drop(RowId(0), ConstraintId(1))];
    assert_eq!(d.explain(&mut l, none), Some(expected));
}

#[test]
fn an_enumerator_refuses_within_its_first_run() {
    for conflicts in [keys(5000, 2), keys(1, 10_000), rooks(100)] {
        let (mut d, mut enumerator) =
            (decider(10_000, &conflicts, None, Effort::Cheapest), RepairEnumerator::new(1000));
        assert_eq!(
            (0..10_000).try_for_each(|row| enumerator.keeps(&mut d, RowId(row)).map(drop)),
            Err(TooMany)
        );
    }
}

#[test]
fn a_long_sort_is_stable() {
    let mut rng = Rng::with_seed(0);
    let mut items: Vec<(u8, usize)> = (0..150_000).map(|at| (rng.u8(..), at)).collect();
    let mut expected = items.clone();
    expected.sort_unstable();
    Watch::NEVER.sort_by_key(&mut items, |item| item.0);
    assert_eq!(items, expected);
}

thread_local! {
    /// How often the solver has polled, and whether the interrupt that it then sees is a cancel.
    static POLLS: Cell<u32> = const { Cell::new(0) };
    static CANCELS: Cell<bool> = const { Cell::new(false) };
}

/// Whether `holes + 1` pigeons fit, when an interrupt arrives at every thousandth poll.
fn pigeons_fit(holes: u32, cancels: bool) -> std::thread::Result<bool> {
    let pending = || POLLS.replace(POLLS.get() + 1) >= 1000;
    let check = || {
        if POLLS.get() > 1000 && POLLS.replace(0) > 0 && CANCELS.get() {
            resume_unwind(Box::new("canceled"));
        }
    };
    CANCELS.set(cancels);
    let (side, watch) = (holes + 1, Watch { check, pending });
    let graph = Hypergraph::try_new((side * side) as usize, &[&rooks(side)], None, watch).unwrap();
    let (mut d, mut l) = (Decider::new(graph, Effort::Solver, watch), Lineage::default());
    let first_file_empty = l.and(&(0..side).map(|rank| !row(rank * side)).collect::<Vec<_>>());
    catch_unwind(AssertUnwindSafe(|| {
        let found = d.satisfiable(&mut l, &[first_file_empty])[0];
        assert!(d.stats().solver_calls > 2, "the solver was interrupted");
        found
    }))
}

#[test]
fn the_solver_stops_for_a_cancel_and_resumes_after_another_interrupt() {
    assert_eq!(pigeons_fit(30, true).unwrap_err().downcast_ref(), Some(&"canceled"));
    assert!(!pigeons_fit(7, false).unwrap());
}
