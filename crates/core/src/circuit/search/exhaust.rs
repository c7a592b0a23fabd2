//! Trying every repair of a few variables. No search should take much longer than that would.

use super::{Found, Search, Undecided};
use crate::circuit::Host;
use crate::circuit::terms::table::{self, CaseTable};
use crate::circuit::terms::{Condition, Term, Valuation};

impl<H: Host> Search<'_, H> {
    /// The values of `terms` in each repair of their variables and those of `given`, where that holds. It fails early if those
    /// have more than `max_cells` combinations, or if the steps will not last.
    pub(super) fn in_each_repair(
        &mut self,
        terms: &[Term<H>],
        given: Condition,
        max_cells: usize,
    ) -> Result<CaseTable<Option<Vec<H::Value>>>, Undecided> {
        let variables = self.support(terms.iter().filter_map(Term::gate).chain(given.gate()))?;
        let count =
            Some(table::combinations(&variables)).filter(|&count| count <= max_cells).ok_or(Undecided)?;
        let mut repair = Valuation::new(vec![0; self.circuit.variables()]);
        let mut cells = Vec::new();
        for number in 0..count {
            repair.restart(table::combination(&variables, number));
            let holds = self.circuit.holds(given, &mut repair);
            cells.push(
                holds.then(|| terms.iter().map(|term| self.circuit.value(term, &mut repair)).collect()),
            );
            let work = std::mem::take(&mut repair.work) + 1;
            if work.saturating_mul((count - number) as u64) > self.budget.steps {
                return Err(Undecided);
            }
            self.spend(work as usize)?;
        }
        self.budget.cases_tried += count as u64;
        Ok(CaseTable { variables, cells })
    }

    pub(super) fn exhaust(&mut self, condition: Condition) -> Found {
        let table = self.in_each_repair(&[], condition, self.budget.steps as usize)?;
        let found = table.cells.iter().position(Option::is_some);
        Ok(found.map(|number| table::combination(&table.variables, number).collect()))
    }
}
