//! Which candidates are certain.
//!
//! A certain answer is in every repair, so one repair's result is a complete list of candidates. A few more
//! repairs, and then some that are built to lack the remaining candidates, refute most. The search decides the rest.

use super::{Candidates, undecided};
use crate::conflicts::WATCH;
use crate::exec::Wanted;
use crate::exec::findings::{Absence, Findings, OccurrenceId};
use crate::exec::report::Settled;
use crate::pg::datum::sort::{self};
use crate::pg::{Context, RowBuffer};
use crate::repair::{Formula, Lists};
use crate::strategy::circuit::run::{Executor, Flow, each};
use crate::strategy::circuit::terms::table::Assignment;
use crate::strategy::circuit::terms::{Condition, Test, Valuation};
use cqa_core::circuit::search::Guess;
use hashbrown::HashMap;
use std::rc::Rc;

/// The most repairs that are built against one batch of candidates.
const MAX_ROUNDS: usize = 6;

/// The least candidates in a batch, where only a page is wanted.
const PAGE_BATCH: usize = 64;

/// What is known of each answer, by its number.
struct Answers {
    /// Its clean copies, and once it is found certain, all that every repair has.
    least: Vec<u32>,
    /// Its first occurrence, and the one that an open row has in the first repair.
    shown: Vec<OccurrenceId>,
    sampled: HashMap<u32, OccurrenceId>,
    /// When each of its other rows with known values is there.
    conditions: Lists<Condition>,
    /// For an explanation: values of the variables under which it is absent.
    lacking: HashMap<u32, Assignment>,
}

impl Answers {
    /// Its `conditions`, and those of the open rows that it `matches`.
    fn ways(&self, answer: usize, matches: &[(u32, Condition)]) -> impl Iterator<Item = Condition> {
        self.conditions[answer].iter().copied().chain(matches.iter().map(|found| found.1))
    }
}

impl Candidates {
    /// Decides the candidates. `end` is how many of the first answers settle the page, if that is known.
    pub fn decide(mut self, executor: &mut Executor, end: Option<u64>) -> Flow<(Findings, Settled)> {
        let sampled = self.sample_open(executor);
        let mut answers = self.answers(sampled);
        let is_alive = self.survivors(executor, &answers.conditions, &answers.least);
        self.index_open();

        let may_stop = self.only_certain() && !self.has_hidden() && !self.wanted.reports_omissions();
        let page = end.filter(|_| may_stop);
        let queue = self.queue(&answers, &is_alive, page.is_some());
        let (mut rest, mut missing) = (&queue[..], page.map_or(usize::MAX, |end| end.max(1) as usize));
        while missing > 0 && !rest.is_empty() {
            let batch = rest.split_off(..rest.len().min(missing.max(PAGE_BATCH))).unwrap_or_default();
            self.decide_batch(executor, &mut answers, batch, &mut missing)?;
        }

        let Answers { mut least, conditions, lacking, .. } = answers;
        if self.wanted == Wanted::Possible {
            least.fill(0);
        }
        let (most, omissions) = self.count_occurrences(executor, &least, &conditions, end.is_some())?;
        let absence = (self.wanted == Wanted::Explained).then(|| absence(executor, lacking));
        Ok((Findings { occurrences: self.occurrences, least, most, absence, omissions }, self.settled))
    }

    fn answers(&self, sampled: HashMap<u32, OccurrenceId>) -> Answers {
        let (count, answer_of) = (self.occurrences.answers(), |of| self.occurrences.answer_of(of).index());
        let (mut least, mut shown) = (vec![0u32; count], vec![OccurrenceId(0); count]);
        for (occurrence, &clean) in (0..self.clean.len() as u32).map(OccurrenceId).zip(&self.clean).rev() {
            let answer = answer_of(occurrence);
            (least[answer], shown[answer]) = (least[answer].saturating_add(clean), occurrence);
        }
        let conditions =
            Lists::bucket(count, self.witnesses.iter().map(|&(of, when)| (answer_of(of), when)), WATCH);
        Answers { least, shown, sampled, conditions, lacking: HashMap::new() }
    }

    /// For each answer, whether it is in a few repairs that differ as much as can be.
    fn survivors(
        &mut self,
        executor: &mut Executor,
        by_answer: &Lists<Condition>,
        sure: &[u32],
    ) -> Vec<bool> {
        let mut is_alive = vec![true; sure.len()];
        let rounds = if self.open.count() > 0 && executor.budget.guesses() { 2 } else { 0 };
        for round in 0..rounds {
            let value = |ways: &crate::repair::Ways| {
                let count = ways.kept.len() as u32;
                if round == 0 { count - 1 } else { executor.budget.random.u32(..count) }
            };
            let (world, mut is_there): (Vec<u32>, _) =
                (executor.choices.ways.iter().map(value).collect(), vec![false; sure.len()]);
            self.visit_open(executor, world.clone(), |this, values| {
                this.occurrences
                    .find_answer(&values)
                    .into_iter()
                    .for_each(|answer| is_there[answer.index()] = true);
            });
            let mut repair = Valuation::new(world);
            Context::default().run(|| {
                for answer in (0..sure.len()).filter(|&answer| sure[answer] == 0 && !is_there[answer]) {
                    is_alive[answer] = is_alive[answer]
                        && by_answer[answer]
                            .iter()
                            .any(|&condition| executor.circuit.holds(condition, &mut repair));
                }
            });
            self.settled.samples += 1;
        }
        self.settled.by_samples += is_alive.iter().filter(|&&is_alive| !is_alive).count();
        is_alive
    }

    /// The answers that are still to be decided. For a page they come in order, and each one counts toward it.
    fn queue(&mut self, answers: &Answers, is_alive: &[bool], is_paged: bool) -> Vec<u32> {
        let (all, mut buffer) = (0..is_alive.len() as u32, RowBuffer::default());
        let is_open = |&answer: &u32| is_alive[answer as usize] && self.wanted != Wanted::Possible;
        let mut queue: Vec<u32> = all.clone().filter(is_open).collect();
        if is_paged {
            sort::sort(&mut queue, &self.types, &self.order, |answer, put| {
                put(self.occurrences.row(answers.shown[answer as usize], &mut buffer))
            });
            return queue;
        }
        let needs_nothing = |&answer: &u32| {
            let may_grow = self.wanted == Wanted::Copies && !answers.conditions[answer as usize].is_empty();
            answers.least[answer as usize] > 0 && self.open.count() == 0 && !may_grow
        };
        queue.retain(|answer| !needs_nothing(answer));
        self.settled.by_buckets += all.filter(needs_nothing).count();
        queue
    }

    /// Decides answers in their order, until no more copies are `missing`.
    fn decide_batch(
        &mut self,
        executor: &mut Executor,
        answers: &mut Answers,
        batch: &[u32],
        missing: &mut usize,
    ) -> Flow {
        let (counts, mut matches, mut conditions) = (self.wanted == Wanted::Copies, Vec::new(), Vec::new());
        each(batch.iter().map(|&answer| answer as usize), |answer| {
            let is_sure = answers.least[answer] > 0;
            let is_done = is_sure && !counts && !self.has_hidden();
            let own = if is_done { Vec::new() } else { self.matches(executor, answers.shown[answer])? };
            conditions.push(if is_sure {
                Condition::TRUE
            } else {
                executor.circuit.any(answers.ways(answer, &own))
            });
            matches.push(own);
            Ok(())
        })?;
        let refuters = self.refute(executor, &conditions);
        each(batch.iter().enumerate(), |(at, &number)| {
            let (answer, shown) = (number as usize, answers.shown[number as usize]);
            if *missing == 0 {
                return Ok(());
            }
            if let Some(values) = self.lacks(executor, shown, conditions[at], refuters[at].as_deref())? {
                answers.lacking.extend((self.wanted == Wanted::Explained).then_some((number, values)));
                return Ok(());
            }
            let (ways, clean) = (Vec::from_iter(answers.ways(answer, &matches[at])), answers.least[answer]);
            let copies = match counts && ways.len() + clean as usize > 1 {
                true => clean.saturating_add(Self::extreme_count(executor, &ways, Test::Less)?),
                false => 1,
            };
            (answers.least[answer], *missing) = (copies, missing.saturating_sub(copies as usize));
            self.place_open(
                executor,
                &matches[at],
                answers.sampled.get(&number).copied().unwrap_or(shown),
                copies,
            )
        })
    }

    /// For each condition, a repair that was built to make it false and does, if there is one.
    fn refute(&mut self, executor: &mut Executor, conditions: &[Condition]) -> Vec<Option<Rc<Valuation>>> {
        let mut refuters = vec![None; conditions.len()];
        let is_costly = |&at: &usize| {
            conditions[at].gate().is_some() && executor.circuit.table_variables(conditions[at]).is_none()
        };
        let mut left: Vec<usize> = (0..conditions.len()).filter(is_costly).collect();
        for _ in 0..MAX_ROUNDS {
            if left.len() < 2 || !executor.budget.guesses() {
                break;
            }
            let (wanted, random) =
                (Vec::from_iter(left.iter().map(|&at| !conditions[at])), &mut executor.budget.random);
            let guess = Guess::toward(&executor.circuit, &wanted, random).best(random);
            let (mut repair, before) = (executor.search().repair(&guess), left.len());
            let world = Rc::new(Valuation::new(repair.world.clone()));
            let mut survives = |at: usize| executor.circuit.holds(conditions[at], &mut repair);
            Context::default().run(|| {
                left.extract_if(.., |at| !survives(*at)).for_each(|at| refuters[at] = Some(world.clone()))
            });
            self.settled.samples += 1;
            if (before - left.len()) * 8 < before {
                break;
            }
        }
        refuters
    }

    /// Values of the variables under which an answer's `condition` is false, if there are any. Those of a `refuter` do.
    fn lacks(
        &mut self,
        executor: &mut Executor,
        shown: OccurrenceId,
        condition: Condition,
        refuter: Option<&Valuation>,
    ) -> Flow<Option<Assignment>> {
        if let Some(repair) = refuter {
            self.settled.by_samples += 1;
            let support =
                executor.circuit.support(condition.gate().filter(|_| self.wanted == Wanted::Explained));
            return Ok(Some(
                support.into_iter().map(|own| (own, repair.world[own.number as usize])).collect(),
            ));
        }
        match condition.gate().is_none() || executor.circuit.table_variables(condition).is_some() {
            true => self.settled.by_buckets += 1,
            false => self.settled.by_search += 1,
        }
        executor
            .search()
            .find(!condition)
            .or_else(|failed| undecided(&self.describe(shown), condition)(failed))
    }

    fn describe(&self, occurrence: OccurrenceId) -> String {
        const MAX_SHOWN: usize = 200;
        let mut buffer = RowBuffer::default();
        let row = self.occurrences.row(occurrence, &mut buffer);
        let shown = row
            .iter()
            .zip(&self.types[..self.visible])
            .map(|(value, &ty)| value.print(ty).unwrap_or("NULL".into()));
        match crate::pg::base::text::clip(&shown.collect::<Vec<_>>().join(", "), MAX_SHOWN) {
            _ if self.visible == 0 => "whether the query is true in every repair".into(),
            values => format!("whether the answer ({values}) is certain"),
        }
    }
}

/// Why each answer is absent, from values of the variables under which it is.
fn absence(executor: &Executor, lacking: HashMap<u32, Assignment>) -> Absence {
    let rows = |values: Assignment| {
        values.into_iter().flat_map(|value| executor.choices.kept(value)).map(Formula::row).collect()
    };
    let kept: HashMap<u32, Vec<Formula>> =
        lacking.into_iter().map(|(answer, values)| (answer, rows(values))).collect();
    Box::new(move |answer, lineage| lineage.and(&kept[&answer.0]))
}
