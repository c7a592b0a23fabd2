//! From the rows of a circuit, one for each group, to the least and the greatest value of each column.

use std::rc::Rc;

use super::run::{Executor, Flow, Stop};
use super::terms::{Comparator, Condition, Sameness, Search, Term, Test};
use crate::exec::bounds::Bounds;
use crate::pg::{OwnedValue, Storage, Value};
use crate::query::algebra::Obstacle;
use crate::query::algebra::measure::Role;
use cqa_core::circuit::search::Undecided;

pub struct GroupRanges {
    pub bounds: Bounds,
    /// For each column that has bounds.
    comparators: Vec<Option<Rc<Comparator>>>,
}

impl GroupRanges {
    pub fn new(bounds: Bounds) -> Self {
        let comparators = bounds
            .columns
            .iter()
            .map(|(ty, order)| order.as_ref().and_then(|_| Comparator::of(Storage::of(*ty))))
            .collect();
        Self { bounds, comparators }
    }

    /// Takes a group, which the query returns where `returned` holds.
    pub fn add(&mut self, executor: &mut Executor, returned: Condition, terms: &[Term]) -> Flow {
        let failed = |what: &str, term: &Term| {
            Stop::Undecided(what.into(), returned.gate().into_iter().chain(term.gate()).collect())
        };
        let mut search = executor.search();
        let Some(example) =
            search.find(returned).map_err(|_| failed("whether a group is possible", &Term::NULL))?
        else {
            return Ok(());
        };
        let is_certain =
            !search.allows(!returned).map_err(|_| failed("whether a group is certain", &Term::NULL))?;
        let mut columns = Vec::new();
        for (column, term) in terms.iter().enumerate() {
            columns.push(match (term, &self.comparators[column]) {
                (Term::Known(value), _) => vec![value.clone()],
                (_, Some(by)) => {
                    let is_total = self.bounds.roles[column] == Role::Total;
                    range(&mut search, term, (returned, is_certain), by, is_total)
                        .map_err(|_| failed("the range of a group's value", term))?
                }
                (_, None) => {
                    let value = search.value(term, &example);
                    let is_same = search.circuit.are_same(
                        Storage::of(self.bounds.columns[column].0),
                        [term, &Term::Known(value.clone())],
                        Sameness::Equal,
                    );
                    let differs = search.circuit.and(returned, !is_same);
                    if search.allows(differs).unwrap_or(true) {
                        return Err(Stop::Obstacle(Obstacle::MergedSpellings));
                    }
                    vec![value]
                }
            });
        }
        self.bounds.push(&columns, is_certain);
        Ok(())
    }
}

/// Values for `Bounds::push`. A total that is zero in some repair anyway need only be followed beyond zero.
fn range(
    search: &mut Search,
    term: &Term,
    (returned, is_certain): (Condition, bool),
    by: &Rc<Comparator>,
    is_total: bool,
) -> Result<Vec<OwnedValue>, Undecided> {
    let is_null = search.circuit.is_null(term);
    let [with_null, with_value] = [is_null, !is_null].map(|part| search.circuit.and(returned, part));
    if !search.allows(with_value)? {
        return Ok(vec![Value::NULL]);
    }
    let has_zero = is_total && (!is_certain || search.allows(with_null)?);
    let start = if has_zero { by.storage.whole(0) } else { Value::NULL };
    [Test::Less, Test::Greater]
        .into_iter()
        .map(|beats| search.extreme(term, returned, (by, beats), start.clone()))
        .collect()
}
