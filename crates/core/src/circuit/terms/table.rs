//! Functions of a few variables, written out.

use hashbrown::HashMap;

use crate::repair::{UnionFind, Watch};

/// One component of the conflicts. Its values are its repairs, counted from zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Variable {
    pub number: u32,
    /// How many values it has.
    pub size: u32,
}

/// Values for some of the variables.
pub type Assignment = Vec<(Variable, u32)>;

/// The number of ways to give values to all of `variables`, saturating.
pub fn combinations(variables: &[Variable]) -> usize {
    variables.iter().fold(1, |product, variable| product.saturating_mul(variable.size as usize))
}

/// The values in the combination with this number. The first variable changes fastest.
pub fn combination(variables: &[Variable], mut number: usize) -> impl Iterator<Item = (Variable, u32)> {
    variables.iter().map(move |&variable| {
        let value = number % variable.size as usize;
        number /= variable.size as usize;
        (variable, value as u32)
    })
}

/// Writes values into a *world*, which has one for each variable, by its number.
pub fn assign(world: &mut [u32], values: impl IntoIterator<Item = (Variable, u32)>) {
    values.into_iter().for_each(|(variable, value)| world[variable.number as usize] = value);
}

/// Adds `more` to an ascending list.
pub fn unite(variables: &mut Vec<Variable>, more: &[Variable]) {
    for variable in more {
        if let Err(place) = variables.binary_search(variable) {
            variables.insert(place, *variable);
        }
    }
}

/// Variables in sets, of which each is ascending.
pub struct Components {
    sets: Vec<Vec<Variable>>,
    numbers: HashMap<Variable, usize>,
}

impl Components {
    pub fn of(&self, variable: Variable) -> &[Variable] {
        &self.sets[self.numbers[&variable]]
    }
}

/// The variables of some lists, in the least sets that split no list.
pub fn components<'a>(lists: impl Iterator<Item = &'a [Variable]> + Clone, watch: Watch) -> Components {
    let mut all: Vec<Variable> = lists.clone().flatten().copied().collect();
    all.sort_unstable();
    all.dedup();
    let position = |variable: &Variable| all.partition_point(|other| other < variable);
    let mut linked = UnionFind::new(all.len());
    for pair in lists.flat_map(|list| list.windows(2)) {
        linked.union(position(&pair[0]), position(&pair[1]));
    }
    let mut components = Components { sets: Vec::new(), numbers: HashMap::new() };
    for set in linked.into_sets(watch).iter() {
        let mut variables: Vec<Variable> = set.iter().map(|&position| all[position]).collect();
        variables.sort_unstable();
        components.numbers.extend(variables.iter().map(|&variable| (variable, components.sets.len())));
        components.sets.push(variables);
    }
    components
}

/// A cell for each combination of some variables, which are ascending.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CaseTable<T> {
    pub variables: Vec<Variable>,
    pub cells: Vec<T>,
}

impl<T> CaseTable<T> {
    /// What `cell` gives when each combination in turn is written into `world`.
    pub fn new(variables: Vec<Variable>, world: &mut [u32], mut cell: impl FnMut(&mut [u32]) -> T) -> Self {
        let cells = (0..combinations(&variables)).map(|number| {
            assign(world, combination(&variables, number));
            cell(world)
        });
        Self { cells: cells.collect(), variables }
    }

    /// The cell for a world.
    #[inline]
    pub fn get(&self, world: &[u32]) -> &T {
        let digit = |number, variable: &Variable| {
            number * variable.size as usize + world[variable.number as usize] as usize
        };
        &self.cells[self.variables.iter().rev().fold(0, digit)]
    }

    pub fn map<U>(&self, convert: impl FnMut(&T) -> U) -> CaseTable<U> {
        CaseTable { variables: self.variables.clone(), cells: self.cells.iter().map(convert).collect() }
    }

    /// Whether it has one of the variables that `fixed` gives a value.
    pub fn meets(&self, fixed: &Assignment) -> bool {
        fixed.iter().any(|(variable, _)| self.variables.contains(variable))
    }
}

impl<T: Clone> CaseTable<T> {
    /// What is left when some variables are `fixed`.
    pub fn restricted(&self, fixed: &Assignment, world: &mut [u32]) -> Self {
        assign(world, fixed.iter().copied());
        let is_free = |variable: &Variable| fixed.iter().all(|(other, _)| other != variable);
        Self::new(self.variables.iter().copied().filter(is_free).collect(), world, |world| {
            self.get(world).clone()
        })
    }
}

impl<T: Clone> CaseTable<Option<T>> {
    /// The table without the variables that make no difference. An empty cell may become anything; the
    /// result is `None` if all are empty.
    pub fn reduced(mut self, same: impl Fn(&T, &T) -> bool) -> Option<CaseTable<T>> {
        let (mut position, mut stride) = (0, 1);
        while let Some(size) = self.variables.get(position).map(|variable| variable.size as usize) {
            let along = |number: usize| {
                let first = number / stride * stride * size + number % stride;
                self.cells[first..].iter().step_by(stride).take(size).flatten()
            };
            let is_constant = |number| {
                let mut cells = along(number);
                cells.next().is_none_or(|first| cells.all(|cell| same(first, cell)))
            };
            let rest = 0..self.cells.len() / size;
            if rest.clone().all(is_constant) {
                self.cells = rest.map(|number| along(number).next().cloned()).collect();
                self.variables.remove(position);
            } else {
                (position, stride) = (position + 1, stride * size);
            }
        }
        let filler = self.cells.iter().flatten().next()?.clone();
        let cells = self.cells.into_iter().map(|cell| cell.unwrap_or_else(|| filler.clone()));
        Some(CaseTable { cells: cells.collect(), variables: self.variables })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reducing_keeps_each_filled_cell_and_drops_each_idle_variable() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let variables: Vec<_> =
                (0..4).map(|number| Variable { number, size: random.u32(2..4) }).collect();
            let (weights, gaps): (Vec<u32>, _) = ((0..4).map(|_| random.u32(0..2)).collect(), random.bool());
            let world = &mut [0; 4];
            let table = CaseTable::new(variables.clone(), world, |world| {
                (!gaps || random.bool()).then(|| world.iter().zip(&weights).map(|(a, b)| a * b).sum::<u32>())
            });
            let Some(reduced) = table.clone().reduced(u32::eq) else { continue };
            CaseTable::new(variables, world, |world| {
                assert!(table.get(world).is_none_or(|cell| cell == *reduced.get(world)));
            });
            assert!(gaps || reduced.variables.len() as u32 == weights.iter().sum::<u32>());
        }
    }
}
