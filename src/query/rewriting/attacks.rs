//! The attack graph of Koutris and Wijsen, which says in which order a join's tables can be decided.
//!
//! A table *attacks* another if they are linked through variables that its key does not determine by way
//! of the other tables' keys. If nothing attacks a table, the join is certain exactly when all rows of one
//! of its blocks extend to a certain rest. Binding that table's variables leaves a smaller join.

use std::collections::BTreeSet;

/// Variables, by number.
pub(super) type Variables = BTreeSet<usize>;

/// A table of the join.
pub(super) struct Signature {
    /// The variables in its key. A table without conflicts has all of them there.
    pub key: Variables,
    /// All its variables.
    pub all: Variables,
}

/// A table, and the independent parts of the join that are left once its row is chosen.
pub(super) struct Step {
    pub atom: usize,
    /// The variables that have values before this step.
    pub bound: Variables,
    pub rest: Vec<Step>,
}

/// The steps for each independent part of `atoms`, or two tables that attack each other.
pub(super) fn order(
    tables: &[Signature],
    atoms: &[usize],
    bound: &Variables,
) -> Result<Vec<Step>, [usize; 2]> {
    let mut steps = Vec::new();
    let mut left = atoms.to_vec();
    while let Some(&first) = left.first() {
        let part = linked(tables, &left, first, bound);
        left.retain(|atom| !part.contains(atom));
        let victims: Vec<Vec<usize>> =
            part.iter().map(|&atom| attacked(tables, &part, atom, bound)).collect();
        let attacker = |victim: usize| {
            part.iter().zip(&victims).find(|(_, of)| of.contains(&victim)).map(|(&atom, _)| atom)
        };
        let Some(&atom) = part.iter().find(|&&atom| attacker(atom).is_none()) else {
            let attacks = |pair: [usize; 2]| {
                part.iter().zip(&victims).any(|(&atom, of)| atom == pair[0] && of.contains(&pair[1]))
            };
            let mut pairs = part.iter().flat_map(|&one| part.iter().map(move |&other| [one, other]));
            let mutual = pairs.find(|&[one, other]| attacks([one, other]) && attacks([other, one]));
            return Err(mutual.expect("an attack graph with a cycle has one of two tables"));
        };
        let others: Vec<usize> = part.into_iter().filter(|&other| other != atom).collect();
        steps.push(Step {
            atom,
            bound: bound.clone(),
            rest: order(tables, &others, &(bound | &tables[atom].all))?,
        });
    }
    Ok(steps)
}

/// The `atoms` that `start` reaches through variables outside `blocked`, in their order.
fn linked(tables: &[Signature], atoms: &[usize], start: usize, blocked: &Variables) -> Vec<usize> {
    let mut reached = BTreeSet::from([start]);
    let mut pending = vec![start];
    while let Some(atom) = pending.pop() {
        let open = &tables[atom].all - blocked;
        pending.extend(
            atoms.iter().filter(|&&other| !open.is_disjoint(&tables[other].all) && reached.insert(other)),
        );
    }
    reached.into_iter().collect()
}

/// The `atoms` that `attacker` attacks.
fn attacked(tables: &[Signature], atoms: &[usize], attacker: usize, bound: &Variables) -> Vec<usize> {
    let mut determined = bound | &tables[attacker].key;
    let others = || atoms.iter().filter(|&&atom| atom != attacker).map(|&atom| &tables[atom]);
    while let Some(table) =
        others().find(|table| table.key.is_subset(&determined) && !table.all.is_subset(&determined))
    {
        determined.extend(&table.all);
    }
    linked(tables, atoms, attacker, &determined).into_iter().filter(|&atom| atom != attacker).collect()
}

#[cfg(test)]
mod tests {
    use super::{Signature, Variables, order};

    fn first_steps(tables: &[(&[usize], &[usize])], bound: &[usize]) -> Result<Vec<usize>, [usize; 2]> {
        let set = |variables: &[usize]| variables.iter().copied().collect::<Variables>();
        let tables: Vec<_> = tables
            .iter()
            .map(|(key, rest)| Signature { key: set(key), all: &set(key) | &set(rest) })
            .collect();
        let steps = order(&tables, &Vec::from_iter(0..tables.len()), &set(bound))?;
        Ok(steps.iter().map(|step| step.atom).collect())
    }

    #[test]
    fn a_join_along_a_key_starts_at_the_referring_table() {
        assert_eq!(first_steps(&[(&[1], &[2]), (&[0], &[1])], &[]), Ok(vec![1]));
    }

    #[test]
    fn a_join_on_other_columns_is_cyclic_unless_a_key_is_bound() {
        let tables: &[(&[usize], &[usize])] = &[(&[0], &[2]), (&[1], &[2])];
        assert_eq!(first_steps(tables, &[]), Err([0, 1]));
        assert_eq!(first_steps(tables, &[1]), Ok(vec![1]));
        assert_eq!(first_steps(tables, &[2]), Ok(vec![0, 1]));
    }
}
