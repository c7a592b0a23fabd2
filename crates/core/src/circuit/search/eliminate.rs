//! The greatest value of a sum of tables, by variable elimination: the tables that hold a variable are replaced
//! by one over its neighbours, which has the best that the variable can add for each of their combinations.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::AddAssign;

use hashbrown::HashMap;

use crate::circuit::terms::table::{self, Assignment, CaseTable, Variable};

/// The most combinations of a variable and its neighbours.
const MAX_CELLS: usize = 1 << 14;

/// The greatest sum and values that give it, unless the tables are too entangled. `spend` is told of the work,
/// and says whether to go on. `world` is written in.
pub fn greatest<W: Clone + Default + Ord + for<'a> AddAssign<&'a W>>(
    tables: Vec<CaseTable<W>>,
    world: &mut [u32],
    mut spend: impl FnMut(usize) -> bool,
) -> Option<(W, Assignment)> {
    let mut holders: HashMap<Variable, Vec<usize>> = HashMap::new();
    let mut total = W::default();
    for (position, table) in tables.iter().enumerate() {
        table.variables.iter().for_each(|&variable| holders.entry(variable).or_default().push(position));
        table.cells.iter().filter(|_| table.variables.is_empty()).for_each(|cell| total += cell);
    }
    let mut tables: Vec<Option<CaseTable<W>>> = tables.into_iter().map(Some).collect();
    let mut queue: BinaryHeap<_> =
        holders.iter().map(|(&variable, own)| Reverse((own.len(), variable))).collect();
    let (mut choices, mut is_ordered_by_size) =
        (Vec::<(Variable, CaseTable<u32>)>::new(), hashbrown::HashSet::new());
    let mut stalled = 0;
    while let Some(Reverse((priority, variable))) = queue.pop() {
        let own = holders.get_mut(&variable)?;
        own.retain(|&position| tables[position].is_some());
        let mut around: Vec<Variable> =
            own.iter().flat_map(|&at| &tables[at]).flat_map(|table| &table.variables).copied().collect();
        around.sort_unstable();
        around.dedup();
        let cells = table::combinations(&around);
        spend(around.len()).then_some(())?;
        // A variable waits while others may be cheaper, and its neighbours may go meanwhile.
        let is_first_look = is_ordered_by_size.insert(variable);
        if around.len() > 1 && (is_first_look || cells > priority || cells > MAX_CELLS) {
            stalled += usize::from(cells > MAX_CELLS && !is_first_look);
            (stalled <= 2 * queue.len() + 1).then_some(())?;
            queue.push(Reverse((cells.min(MAX_CELLS + 1 + stalled), variable)));
            continue;
        }
        stalled = 0;
        let taken: Vec<CaseTable<W>> = own.iter().filter_map(|&position| tables[position].take()).collect();
        spend(cells * taken.len() / 4).then_some(())?;
        around.retain(|&other| other != variable);
        let best = CaseTable::new(around, world, |world| {
            let sum_for = |value| {
                world[variable.number as usize] = value;
                let mut sum = W::default();
                taken.iter().for_each(|table| sum += table.get(world));
                (sum, Reverse(value))
            };
            (0..variable.size).map(sum_for).max().unwrap_or_default()
        });
        choices.push((variable, best.map(|cell| cell.1.0)));
        if best.variables.is_empty() {
            total += &best.cells[0].0;
        } else {
            best.variables.iter().for_each(|other| holders.entry(*other).or_default().push(tables.len()));
            tables.push(Some(best.map(|cell| cell.0.clone())));
        }
    }
    let choose = |(variable, choice): &(Variable, CaseTable<u32>)| {
        world[variable.number as usize] = *choice.get(world);
        (*variable, world[variable.number as usize])
    };
    Some((total, choices.iter().rev().map(choose).collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_table(random: &mut fastrand::Rng, mut variables: Vec<Variable>) -> CaseTable<i64> {
        variables.sort_unstable();
        CaseTable {
            cells: (0..table::combinations(&variables)).map(|_| random.i64(-9..10)).collect(),
            variables,
        }
    }

    #[test]
    fn agrees_with_trying_every_world() {
        let mut random = fastrand::Rng::with_seed(11);
        for _ in 0..1000 {
            let all: Vec<_> = (0..6).map(|number| Variable { number, size: random.u32(2..4) }).collect();
            let some = |_| {
                let count = random.usize(0..4);
                let variables = random.choose_multiple(all.iter().copied(), count);
                random_table(&mut random, variables)
            };
            let tables: Vec<_> = (0..7).map(some).collect();
            let (world, sum) =
                (&mut [0; 6], |world: &[u32]| tables.iter().map(|table| table.get(world)).sum::<i64>());
            let best = CaseTable::new(all, world, |world| sum(world)).cells.into_iter().max();
            let (found, values) = greatest(tables.clone(), world, |_| true).unwrap();
            world.fill(0);
            table::assign(world, values);
            assert_eq!((Some(found), found), (best, sum(world)));
        }
    }

    #[test]
    fn takes_a_large_tree_and_gives_up_on_a_large_clique() {
        let (mut random, variable) = (fastrand::Rng::with_seed(12), |number| Variable { number, size: 2 });
        let mut edge = |(one, other)| random_table(&mut random, vec![variable(one), variable(other)]);
        let tree = (1..5000).map(|child| (child / 50, child)).map(&mut edge).collect();
        assert!(greatest(tree, &mut [0; 5000], |_| true).is_some());
        let clique = (0..20).flat_map(|one| (0..one).map(move |other| (one, other))).map(edge).collect();
        assert!(greatest(clique, &mut [0; 20], |_| true).is_none());
    }
}
