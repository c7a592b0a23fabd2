//! Each public function agrees with the oracle, whichever step does the work.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use fastrand::Rng;

use super::cases::{Case, conflicts, decider, for_each_case, try_decider};
use super::oracle::{Database, Operand, Violation, has};
use crate::repair::collections::Lists;
use crate::repair::optimise::knapsack::{self, Offer};
use crate::repair::{
    Conflicts, ConstraintId, Decider, Effort, Formula, Goal, Line, Lineage, RepairEnumerator, RowId, TooMany,
    Watch, dominated_pairs, violations,
};

const GOALS: [Goal; 2] = [Goal::Least, Goal::Greatest];

fn extreme<T: Ord>(values: impl Iterator<Item = T>, goal: Goal) -> Option<T> {
    if goal == Goal::Least { values.min() } else { values.max() }
}

fn all_operands(case: &Case) -> Vec<Operand> {
    (0..case.program.0.len()).flat_map(|at| [(at, false), (at, true)]).collect()
}

/// The values of `terms` in each repair where `given` holds.
fn outcomes(case: &Case, terms: &[Operand], given: Operand) -> BTreeSet<Vec<bool>> {
    let runs = case.repairs.iter().map(|&repair| case.program.run(repair));
    runs.filter(|value| value(given)).map(|value| terms.iter().map(|&term| value(term)).collect()).collect()
}

fn total(values: &[bool], weights: &[i64]) -> i64 {
    values.iter().zip(weights).filter(|term| *term.0).map(|term| term.1).sum()
}

#[test]
fn satisfiable_means_true_in_some_repair() {
    for_each_case(|case| {
        let (mut l, formula) = case.lineage();
        let operands = all_operands(case);
        let formulas: Vec<Formula> = operands.iter().map(|&operand| formula(operand)).collect();
        let outcomes = outcomes(case, &operands, (0, false));
        let expected: Vec<bool> =
            (0..operands.len()).map(|at| outcomes.iter().any(|values| values[at])).collect();
        for mut d in case.deciders() {
            assert_eq!(d.satisfiable(&mut l, &formulas), expected, "{:?}", d.limits);
            let stats = d.stats();
            let decided = stats.by_constant + stats.by_shortcut + stats.by_search + stats.by_solver;
            assert_eq!(decided, formulas.len() as u64);
            for at in formulas.len() - 4..formulas.len() {
                assert_eq!(d.satisfiable(&mut l, &[formulas[at]]), [expected[at]], "{:?}", d.limits);
            }
        }
    });
}

#[test]
fn a_sentence_of_few_rows_needs_no_solver() {
    for_each_case(|case| {
        let (mut l, formula) = case.lineage();
        let formulas: Vec<Formula> = all_operands(case).into_iter().map(formula).collect();
        let mut d = decider(&case.database, Effort::Cheapest);
        d.satisfiable(&mut l, &formulas);
        assert_eq!(d.stats().solver_calls, 0);
    });
}

#[test]
fn a_sample_is_one_repair_and_always_the_same() {
    for_each_case(|case| {
        let (l, formula) = case.lineage();
        let operands = all_operands(case);
        let formulas: Vec<Formula> = operands.iter().map(|&operand| formula(operand)).collect();
        let mut d = decider(&case.database, Effort::Cheapest);
        let values: Vec<bool> = formulas.chunks(5).flat_map(|chunk| d.sample(&l, chunk)).collect();
        assert!(outcomes(case, &operands, (0, false)).contains(&values));
    });
}

#[test]
fn sums_reach_their_extremes() {
    for_each_case(|case| {
        let (mut l, formula) = case.lineage();
        let mut deciders = case.deciders();
        for goal in GOALS {
            let (terms, given) = (case.terms(), case.given());
            let range = [1..2, 0..3, -20..40][case.rng.usize(..3)].clone();
            let weights: Vec<i64> = terms.iter().map(|_| case.rng.i64(range.clone())).collect();
            let weighted: Vec<_> =
                terms.iter().zip(&weights).map(|(&t, w)| (formula(t), &case.scale * w)).collect();
            let outcomes = outcomes(case, &terms, given);
            let expected = extreme(outcomes.iter().map(|values| total(values, &weights)), goal);
            for d in &mut deciders {
                let found = d.extreme_sum(&mut l, &weighted, formula(given), goal);
                assert_eq!(found.as_ref().map(|values| total(values, &weights)), expected, "{:?}", d.limits);
                assert!(found.is_none_or(|values| outcomes.contains(&values)), "{:?}", d.limits);
            }
        }
    });
}

#[test]
fn ratios_reach_their_extremes() {
    for_each_case(|case| {
        let (mut l, formula) = case.lineage();
        let mut deciders = case.deciders();
        for goal in GOALS {
            let (terms, given) = (case.terms(), case.given());
            let least = case.rng.i64(..).rem_euclid(4).min(1);
            let weights: Vec<i64> = terms.iter().map(|_| case.rng.i64(-10..30)).collect();
            let counts: Vec<i64> = terms.iter().map(|_| case.rng.i64(least..4)).collect();
            let weighted: Vec<_> = (0..terms.len())
                .map(|at| (formula(terms[at]), &case.scale * weights[at], counts[at] as u64))
                .collect();
            // Ratios with divisors this small differ by far more than the rounding.
            let ratio =
                |values: &Vec<bool>| (total(values, &weights) << 32).checked_div(total(values, &counts));
            let outcomes = outcomes(case, &terms, given);
            let expected = extreme(outcomes.iter().filter_map(ratio), goal);
            for d in &mut deciders {
                let found = d.extreme_ratio(&mut l, &weighted, formula(given), goal);
                assert_eq!(found.as_ref().map(ratio), expected.map(Some), "{:?}", d.limits);
                assert!(found.is_none_or(|values| outcomes.contains(&values)), "{:?}", d.limits);
            }
        }
    });
}

#[test]
fn first_true_formulas_reach_their_extremes() {
    for_each_case(|case| {
        let (mut l, formula) = case.lineage();
        let (terms, given) = (case.terms(), case.given());
        let ordered: Vec<Formula> = terms.iter().map(|&term| formula(term)).collect();
        let outcomes = outcomes(case, &terms, given);
        for mut d in case.deciders() {
            for goal in GOALS {
                let expected =
                    extreme(outcomes.iter().filter_map(|values| values.iter().position(|&v| v)), goal);
                assert_eq!(
                    d.extreme_first(&mut l, &ordered, formula(given), goal),
                    expected,
                    "{:?}",
                    d.limits
                );
            }
        }
    });
}

#[test]
fn an_explanation_is_possible_sufficient_and_names_true_reasons() {
    for_each_case(|case| {
        let (mut l, formula) = case.lineage();
        let edges = case.database.edges();
        for mut d in case.deciders() {
            let operand = case.given();
            let holds = |repair: &u32| case.program.run(*repair)(operand);
            let Some(lines) = d.explain(&mut l, formula(operand)) else {
                assert!(!case.repairs.iter().any(holds));
                continue;
            };
            let (mut keeps, mut drops) = (0u32, 0u32);
            for line in &lines {
                match line {
                    Line::Keep(row) => keeps |= 1 << row.0,
                    Line::Drop(row, _) => drops |= 1 << row.0,
                }
            }
            assert_eq!((keeps | drops).count_ones() as usize, lines.len(), "{lines:?}");
            let agreeing: Vec<u32> =
                case.repairs.iter().copied().filter(|r| r & (keeps | drops) == keeps).collect();
            assert!(!agreeing.is_empty() && agreeing.iter().all(holds), "{lines:?}");
            for line in &lines {
                if let Line::Drop(row, ConstraintId(c)) = line {
                    let forces =
                        |edge: &(u32, u32)| edge.0 == *c && case.database.blocks(edge.1, keeps, row.index());
                    let orphans = |to: &(u32, usize, u32)| {
                        (to.0, to.1) == (*c, row.index()) && agreeing.iter().all(|repair| repair & to.2 == 0)
                    };
                    assert!(
                        edges.iter().any(forces) || case.database.references().iter().any(orphans),
                        "{lines:?}"
                    );
                }
            }
        }
    });
}

#[test]
fn settled_rows_are_in_all_repairs_or_in_none() {
    for_each_case(|case| {
        let d = decider(&case.database, Effort::Cheapest);
        let ranks: BTreeSet<u64> = (0..case.database.rows).map(|row| case.database.rank(row)).collect();
        for row in 0..case.database.rows {
            match d.settled(RowId(row as u32)) {
                Some(kept) => assert!(case.repairs.iter().all(|&repair| has(repair, row) == kept)),
                None => {
                    let in_a_cycle = |to: &(u32, usize, u32)| has(case.database.reach(to.2), to.1);
                    let is_cyclic = case.database.references().iter().any(in_a_cycle);
                    assert!(
                        is_cyclic || ranks.len() < case.database.rows,
                        "ranks without ties settle every row"
                    );
                }
            }
        }
    });
}

#[test]
fn a_repair_is_greedy_by_rank_and_order() {
    for_each_case(|case| {
        let d = decider(&case.database, Effort::Cheapest);
        let mut order: Vec<RowId> = (0..case.database.rows as u32).map(RowId).collect();
        case.rng.shuffle(&mut order);
        let open: Vec<RowId> = order.iter().copied().filter(|&row| d.settled(row).is_none()).collect();
        if !case.database.references().is_empty() {
            let mask = |kept: Vec<bool>| kept.iter().rev().fold(0, |set, &kept| set << 1 | u32::from(kept));
            assert!(case.repairs.contains(&mask(d.repair(&open))));
            for &repair in &case.repairs {
                order.sort_by_key(|row| !has(repair, row.index()));
                assert_eq!(mask(d.repair(&order)), repair);
            }
            return;
        }
        order.sort_by_key(|row| Reverse(case.database.rank(row.index())));
        let edges = case.database.edges();
        let fits = |kept: &u32| edges.iter().all(|edge| edge.1 & !kept != 0);
        let expected = order.iter().fold(0, |kept, row| Some(kept | 1 << row.0).filter(fits).unwrap_or(kept));
        assert!(case.repairs.contains(&expected));
        assert_eq!(d.repair(&open), (0..order.len()).map(|row| has(expected, row)).collect::<Vec<_>>());
    });
}

#[test]
fn violations_count_the_edges_without_a_row_that_is_in_no_repair() {
    for_each_case(|case| {
        let edges = case.database.edges();
        let excluded = edges.iter().filter(|edge| edge.1.count_ones() == 1).fold(0, |set, edge| set | edge.1);
        let excluded = (0..case.database.rows).fold(excluded, |excluded, _| {
            let orphaned = case.database.references().into_iter().filter(|to| to.2 & !excluded == 0);
            orphaned.fold(excluded, |set, to| set | 1 << to.1)
        });
        let count =
            |row| edges.iter().filter(|edge| has(edge.1, row) && edge.1 & excluded == 0).count() as u64;
        let found = violations(case.database.rows, &[&conflicts(&case.database.violations)], Watch::NEVER);
        assert_eq!(found, (0..case.database.rows).map(count).collect::<Vec<_>>());
    });
}

/// The same database with the conflicts in another order, other class numbers and one more component,
/// which under foreign keys hangs on the first and the last row.
fn grown(database: &Database) -> Database {
    let mut grown = database.clone();
    grown.violations.push((200, Violation::Group(vec![(database.rows, 0), (database.rows + 1, 1)])));
    if !database.references().is_empty() {
        grown.violations.push((201, Violation::Reference(database.rows, vec![0, database.rows - 1])));
    }
    grown.violations.reverse();
    for (_, violation) in &mut grown.violations {
        if let Violation::Group(members) = violation {
            members.iter_mut().for_each(|member| member.1 = !member.1);
        }
    }
    grown.rows += 2;
    grown.ranks.iter_mut().for_each(|ranks| ranks.extend([0, 0]));
    grown
}

/// The rows that each run keeps among `rows`, when runs ask in any order and switch between deciders.
fn enumerate(
    deciders: &mut [Decider],
    rows: &mut [usize],
    limit: u64,
    rng: &mut Rng,
) -> (Vec<u32>, Result<(), TooMany>) {
    let (mut enumerator, mut runs) = (RepairEnumerator::new(limit), Vec::new());
    let mut walk = || loop {
        rng.shuffle(rows);
        let mut kept = 0;
        for &row in rows.iter().chain(rows.iter()) {
            kept |=
                u32::from(enumerator.keeps(&mut deciders[rng.usize(..deciders.len())], RowId(row as u32))?)
                    << row;
        }
        assert!(enumerator.decisions().iter().all(|(row, value)| has(kept, row.index()) == *value));
        runs.push(kept);
        if !enumerator.advance(&mut deciders[0])? {
            return Ok(());
        }
    };
    let result = walk();
    (runs, result)
}

#[test]
fn an_enumerator_visits_each_way_once_or_refuses_at_once() {
    for_each_case(|case| {
        let mut deciders = case.deciders();
        // Whether ranks settle a cycle of references before it is refused depends on the conflicts' order.
        deciders.extend(try_decider(&grown(&case.database), Effort::Cheapest).ok());
        // A change of decider forgets how many ways were counted, once it can join components.
        let counts_ahead = case.database.references().is_empty();
        let mut rows: Vec<usize> = (0..case.database.rows).filter(|_| case.rng.u8(..4) > 0).collect();
        let met = rows.iter().fold(0, |set, row| set | 1 << row);
        let ways: BTreeSet<u32> = case.repairs.iter().map(|repair| repair & met).collect();
        let (mut runs, result) = enumerate(&mut deciders, &mut rows, ways.len() as u64, &mut case.rng);
        runs.sort_unstable();
        assert_eq!((runs, result), (ways.iter().copied().collect(), Ok(())));
        if ways.len() > 1 {
            let (runs, result) = enumerate(&mut deciders, &mut rows, ways.len() as u64 - 1, &mut case.rng);
            assert!((runs.len() <= 1 || !counts_ahead) && result == Err(TooMany));
        }
    });
}

#[test]
fn an_enumerator_covers_each_repair_once_when_answers_steer_the_questions() {
    for_each_case(|case| {
        let mut d = decider(&case.database, Effort::Cheapest);
        let mut enumerator = RepairEnumerator::new(u64::MAX);
        let mut covered = Vec::new();
        loop {
            let (mut met, mut kept) = (0u32, 0u32);
            for step in 0..4 {
                let row = Rng::with_seed(u64::from(kept) * 4 + step).usize(..case.database.rows);
                met |= 1 << row;
                kept |= u32::from(enumerator.keeps(&mut d, RowId(row as u32)).unwrap()) << row;
            }
            let before = covered.len();
            covered.extend(case.repairs.iter().copied().filter(|repair| repair & met == kept));
            assert!(covered.len() > before);
            if !enumerator.advance(&mut d).unwrap() {
                break;
            }
        }
        covered.sort_unstable();
        assert_eq!(covered, case.repairs);
    });
}

#[test]
fn a_knapsack_finds_the_best_choice() {
    for_each_case(|case| {
        let rng = &mut case.rng;
        let (spread, unit, tied) = (rng.i128(2..40), rng.i128(1..4), rng.bool());
        let mut offers = Lists::default();
        for _ in 0..rng.usize(1..9) {
            offers.push((0..rng.u64(1..4)).map(|id| {
                let tally = unit * rng.i128(-spread..spread);
                Offer {
                    value: if tied { -tally } else { rng.i128(..).rem_euclid(spread) - tally / 2 },
                    tally,
                    id,
                }
            }));
        }
        let bound = rng.i128(-2 * spread..3 * spread);
        let add = |sum: (i128, i128), offer: &Offer| (sum.0 + offer.value, sum.1 + offer.tally);
        let sums = offers.iter().fold(vec![(0, 0)], |sums, part| {
            sums.iter().flat_map(|&sum| part.iter().map(move |offer| add(sum, offer))).collect()
        });
        let found = knapsack::best(&offers, bound, Watch::NEVER).ok().expect("a small knapsack is solved");
        let found =
            found.map(|ids| offers.iter().zip(ids).map(|(part, id)| &part[id as usize]).fold((0, 0), add));
        assert_eq!(found.map(|sum| sum.0), sums.iter().filter(|sum| sum.1 >= bound).map(|sum| sum.0).max());
        assert!(found.is_none_or(|sum| sum.1 >= bound));
    });
}

#[test]
fn dominated_pairs_are_those_below_in_both_coordinates() {
    for_each_case(|case| {
        let rng = &mut case.rng;
        let [left, right] = [(); 2].map(|()| {
            let values = [i64::MIN, -1, 0, 1, 2, i64::MAX];
            (0..rng.usize(..12)).map(|_| (values[rng.usize(..6)], values[rng.usize(..6)])).collect::<Vec<_>>()
        });
        let mut found = Vec::new();
        dominated_pairs(&left, &right, Watch::NEVER, |i, j| found.push((i, j)));
        found.sort_unstable();
        let pairs = (0..left.len()).flat_map(|i| (0..right.len()).map(move |j| (i, j)));
        let expected = pairs.filter(|&(i, j)| left[i].0 < right[j].0 && left[i].1 < right[j].1);
        assert_eq!(found, expected.collect::<Vec<_>>());
    });
}

#[test]
fn an_edge_is_a_set_and_is_listed_once_for_each_constraint() {
    let mut conflicts = Conflicts::default();
    assert!(conflicts.iter().next().is_none());
    conflicts.add_edge(ConstraintId(0), &[RowId(2), RowId(1), RowId(2)]);
    conflicts.add_group(ConstraintId(2), &[(RowId(2), 7), (RowId(1), 5)]);
    conflicts.add_edge(ConstraintId(0), &[RowId(1), RowId(2)]);
    conflicts.add_edge(ConstraintId(1), &[RowId(1), RowId(2)]);
    let listed: Vec<_> = conflicts.iter().map(|c| (c.constraint.0, c.rows, c.classes)).collect();
    let (sorted, given) = (&[RowId(1), RowId(2)][..], &[RowId(2), RowId(1)][..]);
    assert_eq!(listed, [(0, sorted, None), (2, given, Some(&[7, 5][..])), (1, sorted, None)]);
}

#[test]
fn a_handle_is_valid_only_for_what_exists() {
    let mut l = Lineage::default();
    let (a, b) = (Formula::row(RowId(0)), Formula::row(RowId(4)));
    let both = l.and(&[a, b]);
    assert_eq!([l.formula(0, 0), l.formula(1, 0)], [Some(Formula::FALSE), Some(Formula::TRUE)]);
    assert_eq!([l.formula(b.bits(), 4), l.formula((!b).bits(), 5)], [None, Some(!b)]);
    assert_eq!([l.formula(both.bits(), 5), Lineage::default().formula(both.bits(), 5)], [Some(both), None]);
    assert_eq!(l.formula(u32::MAX, 5), None);
}
