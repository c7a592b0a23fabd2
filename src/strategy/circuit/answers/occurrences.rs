//! Where each answer stands in the order, how often it may come there, and what is left out.

use super::{Candidates, MAX_ROW_CELLS, undecided};
use crate::conflicts::WATCH;
use crate::exec::Wanted;
use crate::exec::findings::{OccurrenceId, Omissions};
use crate::pg::{OwnedValue, RowBuffer, Storage, Value};
use crate::repair::Lists;
use crate::strategy::circuit::run::{Executor, Flow, Stop, each};
use crate::strategy::circuit::terms::{Comparator, Condition, Term, Test, test_of};
use cqa_core::circuit::search::Undecided;

impl Candidates {
    /// Gives the open rows that `match` a certain answer their occurrences: the `sampled` one, or where the answer is
    /// sorted by hidden values, one for each row of those that can place one of its `copies`.
    pub(super) fn place_open(
        &mut self,
        executor: &mut Executor,
        matches: &[(u32, Condition)],
        sampled: OccurrenceId,
        copies: u32,
    ) -> Flow {
        if !self.has_hidden() || matches.is_empty() {
            self.witnesses.extend(matches.iter().map(|found| (sampled, found.1)));
            return Ok(());
        }
        let answer = self.occurrences.row(sampled, &mut RowBuffer::default()).to_vec();
        for &(position, condition) in matches {
            let mut terms = self.open.row(position).to_vec();
            (0..self.visible)
                .filter(|&column| self.open.row(position)[column].gate().is_some())
                .for_each(|column| terms[column] = Term::Known(answer[column].clone()));
            let rows = match executor.circuit.cases(&terms, condition, MAX_ROW_CELLS) {
                Some(cases) => Ok(cases),
                None if copies == 1 => self.first_place(executor, terms.clone(), condition),
                None => executor.search().rows(&terms, condition),
            };
            let failed = |_| {
                Stop::Undecided(
                    "the place of an answer in the order".into(),
                    terms.iter().filter_map(|term| term.gate()).collect(),
                )
            };
            rows.map_err(failed)?
                .into_iter()
                .for_each(|(condition, values)| _ = self.add_known(condition, values));
        }
        Ok(())
    }

    /// The values that put a row first in the order, among the repairs where `given` holds, if there are any.
    fn first_place(
        &self,
        executor: &mut Executor,
        mut terms: Vec<Term>,
        mut given: Condition,
    ) -> Result<Vec<(Condition, Vec<OwnedValue>)>, Undecided> {
        let (mut search, condition) = (executor.search(), given);
        if !search.allows(given)? {
            return Ok(Vec::new());
        }
        for key in &self.order {
            let (Some(gate), ty) = (terms[key.column].gate(), self.types[key.column]) else { continue };
            let term = &Term::Open(gate);
            let (by, beats) = Comparator::of(Storage::of(ty))
                .zip(ty.test_of(key.operator).map(test_of))
                .ok_or(Undecided)?;
            let is_null = search.circuit.is_null(term);
            let with_null = search.circuit.and(given, is_null);
            let first = match key.nulls_first && search.allows(with_null)? {
                true => Value::NULL,
                false => search.extreme(term, given, (&by, beats), Value::NULL)?,
            };
            terms[key.column] = Term::Known(first);
            let is_first = search.circuit.is_not_distinct(&by, [term, &terms[key.column]]);
            given = search.circuit.and(given, is_first);
        }
        Ok(vec![(condition, terms.iter().map(|term| term.known().cloned().into()).collect())])
    }

    /// `Findings::most`, and what is left out.
    pub(super) fn count_occurrences(
        &mut self,
        executor: &mut Executor,
        least: &[u32],
        by_answer: &Lists<Condition>,
        is_paged: bool,
    ) -> Flow<(Vec<u32>, Omissions)> {
        let (counts, reports) = (self.wanted == Wanted::Copies, self.wanted.reports_omissions());
        let (lists_all, is_single) =
            (!self.only_certain() || reports && is_paged, self.occurrences.count() == least.len());
        let by_occurrence = Lists::bucket(
            self.clean.len(),
            self.witnesses.iter().map(|&(of, condition)| (of.index(), condition)),
            WATCH,
        );
        let (mut most, mut omissions) = (self.clean.clone(), Omissions::default());
        each(0..most.len(), |occurrence| {
            let (own, least) = (
                &by_occurrence[occurrence],
                least[self.occurrences.answer_of(OccurrenceId(occurrence as u32)).index()],
            );
            if own.is_empty() || least == 0 && !lists_all || most[occurrence] > 0 && !counts {
            } else if is_single && least > 0 && !(counts && lists_all) {
                most[occurrence] = least;
            } else if counts && own.len() > 1 {
                most[occurrence] += Self::extreme_count(executor, own, Test::Greater)?;
            } else {
                let any = executor.circuit.any(own.iter().copied());
                most[occurrence] += u32::from(
                    executor.search().allows(any).or_else(undecided("whether an answer is possible", any))?,
                );
            }
            Ok(())
        })?;
        if !reports {
            return Ok((most, omissions));
        }
        // Each repair has the certain copies, so one leaves something out just when it has more rows than those.
        let mut clean = vec![0i64; least.len()];
        (0..).zip(&self.clean).for_each(|(of, &count)| {
            clean[self.occurrences.answer_of(OccurrenceId(of)).index()] += i64::from(count)
        });
        let mut exceeds = |conditions: &mut dyn Iterator<Item = Condition>, bound: i64| {
            let (count, by) = (executor.circuit.count(conditions), executor.circuit.summaries.count.clone());
            let is_more = executor.circuit.compare(&by, Test::Greater, [&count, &Term::Known(bound.into())]);
            executor.search().allows(is_more).unwrap_or(true)
        };
        let beyond_clean = |answer: usize| i64::from(least[answer]) - clean[answer];
        if is_paged && self.open.count() == 0 {
            omissions.surplus = (0..least.len())
                .map(|answer| exceeds(&mut by_answer[answer].iter().copied(), beyond_clean(answer)))
                .collect();
        } else {
            let mut all = by_answer.iter().flatten().chain(&self.open.conditions).copied();
            omissions.anywhere = exceeds(&mut all, (0..least.len()).map(beyond_clean).sum());
        }
        Ok((most, omissions))
    }

    /// How many of `conditions` hold in the repair where the fewest do, or with `Test::Greater` the most.
    pub(super) fn extreme_count(executor: &mut Executor, conditions: &[Condition], beats: Test) -> Flow<u32> {
        let (count, by) =
            (executor.circuit.count(conditions.iter().copied()), executor.circuit.summaries.count.clone());
        let found = executor.search().extreme(&count, Condition::TRUE, (&by, beats), Value::NULL);
        let found = found.map_err(|_| {
            Stop::Undecided("the number of copies of a row".into(), Vec::from_iter(count.gate()))
        })?;
        Ok(found.int8().unwrap_or(0) as u32)
    }
}
