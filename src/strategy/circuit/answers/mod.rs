//! From the rows of a circuit to the answers that are certain, or possible. The rows are collected here as
//! candidates. A row whose values cannot be listed is *open*, and is matched with each answer that it may be.

mod decide;
mod occurrences;

use hashbrown::HashMap;

use super::rows::SlotRows;
use super::run::{Executor, Flow, Stop};
use super::terms::{Condition, Sameness, Term, Valuation};
use crate::conflicts::WATCH;
use crate::exec::findings::{OccurrenceId, Occurrences};
use crate::exec::report::Settled;
use crate::exec::{Job, Wanted};
use crate::pg::datum::keys::Keys;
use crate::pg::datum::sort::SortKey;
use crate::pg::{Context, OwnedValue, RowBuffer, Storage, Type, Value};
use crate::query::lower::Form;
use crate::repair::Lists;
use cqa_core::circuit::search::Undecided;

/// The most cells of a row's values that are listed at once.
const MAX_ROW_CELLS: usize = 64;

/// The open rows whose known visible columns are the same ones, by their values there.
struct OpenIndex {
    columns: Vec<usize>,
    keys: Keys,
    rows: Vec<Vec<u32>>,
}

/// The rows of a result, as they come.
pub struct Candidates {
    wanted: Wanted,
    types: Vec<Type>,
    visible: usize,
    order: Vec<SortKey>,
    occurrences: Occurrences,
    /// For each occurrence, how many rows give it in every repair.
    clean: Vec<u32>,
    /// The other rows with known values.
    witnesses: Vec<(OccurrenceId, Condition)>,
    /// The rows whose values are not listed.
    open: SlotRows,
    indexes: Vec<OpenIndex>,
    buffer: RowBuffer,
    settled: Settled,
}

fn undecided<T>(what: &str, condition: Condition) -> impl FnOnce(Undecided) -> Flow<T> {
    move |_| Err(super::run::undecided(what, condition))
}

impl Candidates {
    pub fn new(job: &Job) -> Self {
        let analysis = job.analysis;
        let (types, visible, order) = match job.form {
            Form::Rows => (analysis.types.clone(), analysis.columns.len(), analysis.paging.keys.clone()),
            Form::Truth => Default::default(),
        };
        let (open, occurrences) =
            (SlotRows::new(types.iter().copied().map(Storage::of)), analysis.occurrences(job.form));
        let (clean, witnesses, indexes, buffer, settled) = Default::default();
        Self {
            wanted: job.wanted,
            types,
            visible,
            order,
            occurrences,
            clean,
            witnesses,
            open,
            indexes,
            buffer,
            settled,
        }
    }

    fn only_certain(&self) -> bool {
        matches!(self.wanted, Wanted::Certain | Wanted::Copies)
    }

    #[inline]
    fn add_known(
        &mut self,
        condition: Condition,
        values: impl IntoIterator<Item = OwnedValue>,
    ) -> OccurrenceId {
        let (occurrence, new) =
            self.occurrences.intern(self.buffer.set(values.into_iter().map(|value| value as Value)));
        self.clean.extend(new.then_some(0));
        let clean = &mut self.clean[occurrence.index()];
        match condition {
            Condition::TRUE => *clean = clean.saturating_add(1),
            _ if condition == Condition::FALSE || *clean > 0 && self.wanted != Wanted::Copies => {}
            _ => self.witnesses.push((occurrence, condition)),
        }
        occurrence
    }

    #[inline]
    pub fn add(&mut self, executor: &mut Executor, condition: Condition, terms: &[Term]) -> Flow {
        if terms.iter().all(|term| term.known().is_some()) {
            self.add_known(condition, terms.iter().filter_map(Term::known).cloned());
            return Ok(());
        }
        let cases = match self.only_certain() {
            true => executor.circuit.cases(terms, condition, MAX_ROW_CELLS),
            false => Some(executor.search().rows(terms, condition).map_err(|_| {
                Stop::Undecided(
                    "a row with many possible values".into(),
                    terms.iter().filter_map(|term| term.gate()).collect(),
                )
            })?),
        };
        match cases {
            Some(cases) => {
                cases.into_iter().for_each(|(condition, values)| _ = self.add_known(condition, values))
            }
            None => _ = self.open.push(condition, terms),
        }
        Ok(())
    }

    /// For each answer that no row gives in every repair, when one does. No row may be open.
    pub fn doubtful(&self, executor: &mut Executor) -> Vec<Condition> {
        let answer_of = |occurrence| self.occurrences.answer_of(occurrence).index();
        let clean = (0..).map(OccurrenceId).zip(&self.clean).filter(|(_, count)| **count > 0);
        let all = clean.map(|(of, _)| (of, Condition::TRUE)).chain(self.witnesses.iter().copied());
        let by_answer =
            Lists::bucket(self.occurrences.answers(), all.map(|(of, when)| (answer_of(of), when)), WATCH);
        let conditions = by_answer.iter().map(|own| executor.circuit.any(own.iter().copied()));
        conditions.filter(|condition| condition.gate().is_some()).collect()
    }

    /// Hands over the values of each open row that a repair has.
    fn visit_open(
        &mut self,
        executor: &Executor,
        world: Vec<u32>,
        mut visit: impl FnMut(&mut Self, Vec<OwnedValue>),
    ) {
        Context::default().run(|| {
            let (circuit, mut repair) = (&executor.circuit, Valuation::new(world));
            for position in 0..self.open.count() as u32 {
                if circuit.holds(self.open.conditions[position as usize], &mut repair) {
                    let values =
                        self.open.row(position).iter().map(|term| circuit.value(term, &mut repair)).collect();
                    visit(self, values);
                }
            }
        });
    }

    /// Makes candidates of the open rows of the first repair, and returns each one's occurrence there.
    fn sample_open(&mut self, executor: &Executor) -> HashMap<u32, OccurrenceId> {
        let mut sampled = HashMap::new();
        self.visit_open(executor, vec![0; executor.circuit.variables()], |this, values| {
            let occurrence = this.add_known(Condition::FALSE, values);
            sampled.insert(this.occurrences.answer_of(occurrence).0, occurrence);
        });
        sampled
    }

    fn index_open(&mut self) {
        for position in 0..self.open.count() as u32 {
            let row = self.open.row(position);
            let columns: Vec<usize> =
                (0..self.visible).filter(|&column| row[column].known().is_some()).collect();
            let place = self.indexes.iter().position(|index| index.columns == columns).unwrap_or_else(|| {
                let keys =
                    Keys::by_equality(&columns.iter().map(|&column| self.types[column]).collect::<Vec<_>>());
                self.indexes.push(OpenIndex { columns, keys, rows: Vec::new() });
                self.indexes.len() - 1
            });
            let OpenIndex { columns, keys, rows } = &mut self.indexes[place];
            let (number, new) = keys
                .intern(self.buffer.set(columns.iter().filter_map(|&column| row[column].known().cloned())));
            rows.extend(new.then(Vec::new));
            rows[number as usize].push(position);
        }
    }

    /// The open rows that may be an occurrence's answer, each with when it is.
    fn matches(&mut self, executor: &mut Executor, occurrence: OccurrenceId) -> Flow<Vec<(u32, Condition)>> {
        let (mut found, mut buffer) = (Vec::new(), RowBuffer::default());
        if self.indexes.is_empty() {
            return Ok(found);
        }
        let answer = self.occurrences.row(occurrence, &mut buffer);
        for OpenIndex { columns, keys, rows } in &mut self.indexes {
            let number = keys.find(self.buffer.pick(answer, columns));
            let rows = number.map_or(&[][..], |number| &rows[number as usize]);
            for &position in rows {
                let mut condition = self.open.conditions[position as usize];
                executor
                    .search()
                    .spend(usize::from(rows.len() > 1))
                    .or_else(undecided("so many rows with unknown values", condition))?;
                for (column, term) in self.open.row(position)[..self.visible].iter().enumerate() {
                    if term.gate().is_some() && condition != Condition::FALSE {
                        let is_same = executor.circuit.are_same(
                            self.open.storages[column],
                            [term, &Term::Known(answer[column].clone())],
                            Sameness::Equal,
                        );
                        condition = executor.circuit.and(condition, is_same);
                    }
                }
                found.extend((condition != Condition::FALSE).then_some((position, condition)));
            }
        }
        Ok(found)
    }

    fn has_hidden(&self) -> bool {
        self.types.len() > self.visible
    }
}
