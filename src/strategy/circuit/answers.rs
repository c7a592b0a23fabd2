//! From the rows of a circuit to the answers that are certain, or possible.
//!
//! A certain answer is in every repair, so one repair's result is a complete list of candidates. A few more
//! repairs, and then some that are built to lack the remaining candidates, refute most. The search decides the rest.

use std::rc::Rc;

use hashbrown::HashMap;

use super::rows::SlotRows;
use super::run::{Executor, Flow, Stop, each};
use super::search::{Leaning, Undecided};
use super::terms::table::Assignment;
use super::terms::{Comparator, Condition, Term, Valuation};
use crate::conflicts::WATCH;
use crate::exec::findings::{Absence, Findings, OccurrenceId, Occurrences, Omissions};
use crate::exec::report::Settled;
use crate::exec::{Job, Wanted};
use crate::pg::datum::keys::Keys;
use crate::pg::datum::pool::Storage;
use crate::pg::datum::sort::{self, SortKey};
use crate::pg::{Context, RowBuffer, Test, Type, Value};
use crate::query::lower::Form;
use crate::repair::{Formula, Lists};

/// The most cells of a row's values that are listed at once.
const MAX_ROW_CELLS: usize = 64;

/// The most repairs that are built against one batch of candidates.
const MAX_ROUNDS: usize = 6;

/// The least candidates in a batch, where only a page is wanted.
const PAGE_BATCH: usize = 64;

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
    move |_| Err(Stop::Undecided(what.to_owned(), Vec::from_iter(condition.gate())))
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
    fn add_known(&mut self, condition: Condition, values: impl IntoIterator<Item = Value>) -> OccurrenceId {
        let (occurrence, new) = self.occurrences.intern(self.buffer.set(values));
        self.clean.extend(new.then_some(0));
        let clean = &mut self.clean[occurrence.index()];
        match condition {
            Condition::TRUE => *clean = clean.saturating_add(1),
            _ if condition == Condition::FALSE || *clean > 0 && self.wanted != Wanted::Copies => {}
            _ => self.witnesses.push((occurrence, condition)),
        }
        occurrence
    }

    /// Takes a row.
    #[inline]
    pub fn add(&mut self, executor: &mut Executor, condition: Condition, terms: &[Term]) -> Flow {
        if terms.iter().all(|term| term.known().is_some()) {
            self.add_known(condition, terms.iter().filter_map(|term| term.known()));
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
            None => _ = self.open.push(condition, terms.iter().copied()),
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
        mut visit: impl FnMut(&mut Self, Vec<Value>),
    ) {
        Context::default().run(|| {
            let (circuit, mut repair) = (&executor.circuit, Valuation::new(world));
            for position in 0..self.open.count() as u32 {
                if circuit.holds(self.open.conditions[position as usize], &mut repair) {
                    let values = self
                        .open
                        .row(position)
                        .iter()
                        .map(|&term| circuit.value(term, &mut repair))
                        .collect();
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
                if round == 0 { count - 1 } else { executor.budget.dice.below(count) }
            };
            let (world, mut is_there): (Vec<u32>, _) =
                (executor.choices.ways.iter().map(value).collect(), vec![false; sure.len()]);
            self.visit_open(executor, world.clone(), |this, values| {
                this.occurrences
                    .find_answer(this.buffer.set(values))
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
            let (number, new) =
                keys.intern(self.buffer.set(columns.iter().filter_map(|&column| row[column].known())));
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
            let number = keys.find(self.buffer.set(columns.iter().map(|&column| answer.get(column))));
            let rows = number.map_or(&[][..], |number| &rows[number as usize]);
            for &position in rows {
                let mut condition = self.open.conditions[position as usize];
                executor
                    .search()
                    .spend(usize::from(rows.len() > 1))
                    .or_else(undecided("so many rows with unknown values", condition))?;
                for (column, &term) in self.open.row(position)[..self.visible].iter().enumerate() {
                    if term.gate().is_some() && condition != Condition::FALSE {
                        let is_same = executor.circuit.are_same(
                            self.types[column],
                            [term, Term::Known(answer.get(column))],
                            false,
                        );
                        condition = executor.circuit.and(condition, is_same);
                    }
                }
                found.extend((condition != Condition::FALSE).then_some((position, condition)));
            }
        }
        Ok(found)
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
            let (wanted, dice) =
                (Vec::from_iter(left.iter().map(|&at| !conditions[at])), &mut executor.budget.dice);
            let guess = Leaning::toward(&executor.circuit, &wanted, dice).best(dice);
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

    /// How many of `conditions` hold in the repair where the fewest do, or with `Test::Greater` the most.
    fn extreme_count(executor: &mut Executor, conditions: &[Condition], beats: Test) -> Flow<u32> {
        let (count, by) =
            (executor.circuit.count(conditions.iter().copied()), executor.circuit.summaries.count.clone());
        let found = executor.search().extreme(count, Condition::TRUE, (&by, beats), Value::NULL);
        let found = found.map_err(|_| {
            Stop::Undecided("the number of copies of a row".into(), Vec::from_iter(count.gate()))
        })?;
        Ok(found.int8().unwrap_or(0) as u32)
    }

    fn describe(&self, occurrence: OccurrenceId) -> String {
        const MAX_SHOWN: usize = 200;
        let mut buffer = RowBuffer::default();
        let row = self.occurrences.row(occurrence, &mut buffer);
        let shown = row
            .values()
            .zip(&self.types[..self.visible])
            .map(|(value, &ty)| value.print(ty).unwrap_or("NULL".into()));
        match crate::pg::base::text::clip(&shown.collect::<Vec<_>>().join(", "), MAX_SHOWN) {
            _ if self.visible == 0 => "whether the query is true in every repair".into(),
            values => format!("whether the answer ({values}) is certain"),
        }
    }

    /// Decides the candidates. `end` is how many of the first answers settle the page, if that is known.
    pub fn decide(mut self, executor: &mut Executor, end: Option<u64>) -> Flow<(Findings, Settled)> {
        let sampled = self.sample_open(executor);
        let (answers, counts) = (self.occurrences.answers(), self.wanted == Wanted::Copies);
        let (mut least, mut shown) = (vec![0u32; answers], vec![OccurrenceId(0); answers]);
        for (occurrence, &clean) in (0..self.clean.len() as u32).map(OccurrenceId).zip(&self.clean).rev() {
            let answer = self.occurrences.answer_of(occurrence).index();
            (least[answer], shown[answer]) = (least[answer].saturating_add(clean), occurrence);
        }
        let by_answer =
            self.witnesses.iter().map(|&(of, condition)| (self.occurrences.answer_of(of).index(), condition));
        let by_answer = Lists::bucket(answers, by_answer, WATCH);
        let is_alive = self.survivors(executor, &by_answer, &least);
        self.index_open();

        let has_hidden = self.types.len() > self.visible;
        let is_paged =
            end.is_some() && self.only_certain() && !has_hidden && !self.wanted.reports_omissions();
        let mut queue: Vec<u32> = (0..answers as u32)
            .filter(|&answer| is_alive[answer as usize] && self.wanted != Wanted::Possible)
            .collect();
        if is_paged {
            let mut buffer = RowBuffer::default();
            sort::sort(&mut queue, &self.types, &self.order, |answer, put| {
                put(self.occurrences.row(shown[answer as usize], &mut buffer))
            });
        } else {
            let needs_nothing = |answer: usize| {
                least[answer] > 0 && self.open.count() == 0 && (!counts || by_answer[answer].is_empty())
            };
            queue.retain(|&answer| !needs_nothing(answer as usize));
            self.settled.by_buckets += (0..answers).filter(|&answer| needs_nothing(answer)).count();
        }
        let (mut lacking, mut wanted) =
            (HashMap::<u32, Assignment>::new(), end.filter(|_| is_paged).map_or(u64::MAX, |end| end.max(1)));
        let mut rest = &queue[..];
        while wanted > 0 && !rest.is_empty() {
            let batch = rest
                .split_off(..rest.len().min(usize::try_from(wanted).unwrap_or(usize::MAX).max(PAGE_BATCH)))
                .unwrap_or_default();
            let (mut matches, mut conditions) = (Vec::new(), Vec::new());
            each(batch.iter().map(|&answer| answer as usize), |answer| {
                let is_done = least[answer] > 0 && !counts && !has_hidden;
                let own = if is_done { Vec::new() } else { self.matches(executor, shown[answer])? };
                let all = by_answer[answer].iter().copied().chain(own.iter().map(|found| found.1));
                conditions.push(if least[answer] > 0 { Condition::TRUE } else { executor.circuit.any(all) });
                matches.push(own);
                Ok(())
            })?;
            let refuters = self.refute(executor, &conditions);
            each(batch.iter().enumerate(), |(at, &number)| {
                let (answer, condition) = (number as usize, conditions[at]);
                if wanted == 0 {
                    return Ok(());
                }
                let lacks = match &refuters[at] {
                    Some(_) if self.wanted != Wanted::Explained => Some(Vec::new()),
                    Some(repair) => Some(Vec::from_iter(
                        executor
                            .circuit
                            .support(condition.gate())
                            .into_iter()
                            .map(|own| (own, repair.world[own.number as usize])),
                    )),
                    None => executor
                        .search()
                        .find(!condition)
                        .or_else(|failed| undecided(&self.describe(shown[answer]), condition)(failed))?,
                };
                *match (
                    &refuters[at],
                    condition.gate().is_none() || executor.circuit.table_variables(condition).is_some(),
                ) {
                    (Some(_), _) => &mut self.settled.by_samples,
                    (None, true) => &mut self.settled.by_buckets,
                    (None, false) => &mut self.settled.by_search,
                } += 1;
                if let Some(values) = lacks {
                    lacking.extend((self.wanted == Wanted::Explained).then_some((number, values)));
                    return Ok(());
                }
                let all: Vec<Condition> = by_answer[answer]
                    .iter()
                    .copied()
                    .chain(matches[at].iter().map(|found| found.1))
                    .collect();
                least[answer] = match counts && all.len() + least[answer] as usize > 1 {
                    true => least[answer].saturating_add(Self::extreme_count(executor, &all, Test::Less)?),
                    false => 1,
                };
                wanted = wanted.saturating_sub(least[answer].into());
                self.place_open(
                    executor,
                    &matches[at],
                    sampled.get(&number).copied().unwrap_or(shown[answer]),
                    least[answer],
                )
            })?;
        }
        if self.wanted == Wanted::Possible {
            least.fill(0);
        }
        let (most, omissions) = self.count_occurrences(executor, &least, &by_answer, end.is_some())?;
        let absence = (self.wanted == Wanted::Explained).then(|| absence(executor, lacking));
        Ok((Findings { occurrences: self.occurrences, least, most, absence, omissions }, self.settled))
    }

    /// Gives the open rows that `match` a certain answer their occurrences: the `sampled` one, or where the answer is
    /// sorted by hidden values, one for each row of those that can place one of its `copies`.
    fn place_open(
        &mut self,
        executor: &mut Executor,
        matches: &[(u32, Condition)],
        sampled: OccurrenceId,
        copies: u32,
    ) -> Flow {
        if self.types.len() == self.visible || matches.is_empty() {
            self.witnesses.extend(matches.iter().map(|found| (sampled, found.1)));
            return Ok(());
        }
        let answer: Vec<Value> = self.occurrences.row(sampled, &mut RowBuffer::default()).values().collect();
        for &(position, condition) in matches {
            let mut terms = self.open.row(position).to_vec();
            (0..self.visible)
                .filter(|&column| self.open.row(position)[column].gate().is_some())
                .for_each(|column| terms[column] = Term::Known(answer[column]));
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
    ) -> Result<Vec<(Condition, Vec<Value>)>, Undecided> {
        let (mut search, condition) = (executor.search(), given);
        if !search.allows(given)? {
            return Ok(Vec::new());
        }
        for key in &self.order {
            let (term @ Term::Open(_), ty) = (terms[key.column], self.types[key.column]) else { continue };
            let (by, beats) = Comparator::of(ty).zip(ty.test_of(key.operator)).ok_or(Undecided)?;
            let is_null = search.circuit.is_null(term);
            let with_null = search.circuit.and(given, is_null);
            let first = match key.nulls_first && search.allows(with_null)? {
                true => Value::NULL,
                false => search.extreme(term, given, (&by, beats), Value::NULL)?,
            };
            terms[key.column] = Term::Known(first);
            let is_first = search.circuit.is_not_distinct(&by, [term, terms[key.column]]);
            given = search.circuit.and(given, is_first);
        }
        Ok(vec![(condition, terms.into_iter().map(|term| term.known().unwrap_or(Value::NULL)).collect())])
    }

    /// `Findings::most`, and what is left out.
    fn count_occurrences(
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
            let is_more = executor.circuit.compare(&by, Test::Greater, [count, Term::Known(bound.into())]);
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
