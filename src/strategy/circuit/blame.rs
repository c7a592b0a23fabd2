//! From the rows of a circuit to the conflicts on which each uncertain answer or group depends.

use super::run::{Executor, Flow, Stop};
use super::terms::{Condition, GateId, Sameness, Term};
use crate::repair::{Lists, RowId};

impl Executor {
    /// Whether the repairs disagree on a result, which is there where `returned` holds and then has these values.
    fn differs(&mut self, returned: Condition, terms: &[Term], gates: &[GateId]) -> Flow<bool> {
        let failed = |_| Stop::Undecided("whether a result differs between repairs".into(), gates.to_vec());
        let mut search = self.search();
        let Some(example) = search.find(returned).map_err(failed)? else { return Ok(false) };
        let mut same = vec![returned];
        for (term, value) in terms.iter().zip(search.read(terms, &example)) {
            let ty = term.gate().map(|gate| search.circuit[gate].storage);
            same.extend(
                ty.map(|ty| search.circuit.are_same(ty, [term, &Term::Known(value)], Sameness::Equal)),
            );
        }
        let same = search.circuit.all(same);
        search.allows(!same).map_err(failed)
    }

    /// If they do, adds the rows of the components that it depends on, but for those that the query cannot tell apart.
    pub fn add_deciding_rows(
        &mut self,
        returned: Condition,
        terms: &[Term],
        found: &mut Lists<RowId>,
    ) -> Flow {
        let gates =
            Vec::from_iter(returned.gate().into_iter().chain(terms.iter().filter_map(|term| term.gate())));
        if !gates.is_empty() && self.differs(returned, terms, &gates)? {
            let (variables, context) = (self.circuit.support(gates), self.choices.context.borrow());
            let rows =
                variables.iter().flat_map(|variable| &self.choices.ways[variable.number as usize].leaders);
            found
                .push(rows.copied().filter(|row| context.fixed.get(row.index()).is_none_or(Option::is_none)));
        }
        Ok(())
    }
}
