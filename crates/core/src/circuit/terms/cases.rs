//! Listing the values that terms may have.

use hashbrown::HashMap;

use super::table::{self, CaseTable};
use super::{Circuit, Condition, Term, Valuation};
use crate::circuit::{Host, TypeOf, ValueOf};

/// Rows of values, each with when it is the one.
pub type Cases<H> = Vec<(Condition, Vec<<H as Host>::Value>)>;

impl<H: Host> Circuit<H> {
    /// The rows that `terms` make where `given` holds, if the terms are tables that together have at most `max_cells` cells.
    pub fn cases(&mut self, terms: &[Term<H>], given: Condition, max_cells: usize) -> Option<Cases<H>> {
        let mut variables = Vec::new();
        let mut gates = terms.iter().filter_map(Term::gate);
        gates.all(|gate| self.join_variables(&mut variables, gate, max_cells)).then_some(())?;
        let rows = self.tabulate(variables, |circuit, repair| {
            Some(terms.iter().map(|term| circuit.value(term, repair)).collect())
        });
        self.cases_of(terms, rows, given, usize::MAX)
    }

    /// The same from a table of those rows, unless their conditions would have more than `max_cells` cells in all.
    pub(in crate::circuit) fn cases_of(
        &mut self,
        terms: &[Term<H>],
        table: CaseTable<Option<Vec<H::Value>>>,
        given: Condition,
        max_cells: usize,
    ) -> Option<Cases<H>> {
        let open: Vec<(usize, H::Type)> = terms
            .iter()
            .enumerate()
            .filter_map(|(column, term)| Some((column, self[term.gate()?].storage)))
            .collect();
        let mut rows: Vec<Vec<H::Value>> = Vec::new();
        // Identical values have the same bounds, so only the rows with those need be compared.
        let mut by_bounds: HashMap<u64, Vec<usize>> = HashMap::new();
        let mut numbers = CaseTable { variables: table.variables, cells: Vec::new() };
        for cell in table.cells {
            H::WATCH.check();
            numbers.cells.push(cell.map(|row| {
                let ends = open.iter().map(|&(column, ty)| ty.bounds_of(&row[column]).low.to_bits());
                let alike =
                    by_bounds.entry(ends.fold(0, |hash: u64, end| hash.rotate_left(21) ^ end)).or_default();
                let is_same = |&other: &usize| {
                    open.iter().all(|&(column, _)| row[column].is_identical(&rows[other][column]))
                };
                alike.iter().copied().find(is_same).unwrap_or_else(|| {
                    alike.push(rows.len());
                    rows.push(row);
                    rows.len() - 1
                })
            }));
        }
        (rows.len().saturating_mul(numbers.cells.len()) <= max_cells).then_some(())?;
        let case = |(number, row)| {
            let when = self.truth(numbers.map(|&other| other == Some(number)));
            Some((self.and(given, when), row)).filter(|case| case.0 != Condition::FALSE)
        };
        Some(rows.into_iter().enumerate().filter_map(case).collect())
    }

    /// A table of `term` where `condition` holds and NULL elsewhere, and the steps that it took, if it has at most `max_cells`.
    pub(in crate::circuit) fn where_counted(
        &mut self,
        condition: Condition,
        term: &Term<H>,
        max_cells: usize,
    ) -> Option<(CaseTable<H::Value>, u64)> {
        let variables = self.support(condition.gate().into_iter().chain(term.gate()));
        (table::combinations(&variables) <= max_cells).then_some(())?;
        let mut steps = 0;
        let table = self.tabulate(variables, |circuit, repair: &mut Valuation<H>| {
            H::WATCH.check();
            repair.work = 0;
            let value =
                if circuit.holds(condition, repair) { circuit.value(term, repair) } else { H::Value::NULL };
            repair.restart([]);
            steps += repair.work;
            value
        });
        Some((table, steps))
    }
}
