//! Running a plan once, for all repairs at a time. Each operator fills the slots for one row after another, and
//! hands on the condition under which a repair has that row.

mod expr;
mod group;
mod join;
mod merge;
mod recursion;
mod window;

use std::ops::ControlFlow;
use std::rc::Rc;

use super::choices::{Choices, Unlisted};
use super::plan::{Carried, Operator, Scan};
use super::rows::{Counted, SlotRows};
use super::terms::{Circuit, Condition, GateId, Search, Term};
use crate::conflicts::WATCH;
use crate::pg::base::watch;
use crate::pg::datum::keys::Keys;
use crate::pg::datum::pool::Pool;
use crate::pg::datum::store::Stores;
use crate::pg::run::statement::Plan;
use crate::pg::tree::node::slots::Slot;
use crate::pg::{Context, OwnedValue, RowBuffer, Type, Value};
use crate::query::algebra::Obstacle;
use crate::repair::Lists;
use crate::settings::{self, Path};
use cqa_core::circuit::search::{SearchBudget, Steps};

/// A loop over more rows than this frees what each row allocates.
const MANY_ROWS: usize = 64;

pub enum Stop {
    /// Whoever receives them has enough.
    Enough,
    Obstacle(Obstacle),
    Unlisted(Unlisted),
    /// This could not be decided within the limit, and it depends on these gates.
    Undecided(String, Vec<GateId>),
}

pub type Flow<T = ()> = Result<T, Stop>;

/// Receives a row, which is in the slots.
pub type Emit<'e> = &'e mut dyn FnMut(&mut Executor, Condition) -> Flow;

pub fn obstacle<T>(construct: &str) -> Flow<T> {
    Err(Stop::Obstacle(Obstacle::new(construct)))
}

pub fn undecided(what: &str, condition: Condition) -> Stop {
    Stop::Undecided(what.to_owned(), Vec::from_iter(condition.gate()))
}

/// For a receiver that may have had enough.
pub fn finished(flow: Flow) -> Flow {
    flow.or_else(|stop| if matches!(stop, Stop::Enough) { Ok(()) } else { Err(stop) })
}

pub fn each<T>(items: impl ExactSizeIterator<Item = T>, mut body: impl FnMut(T) -> Flow) -> Flow {
    let mut scratch = (items.len() > MANY_ROWS).then(Context::default);
    for item in items {
        watch::check();
        match &mut scratch {
            Some(scratch) => scratch.scratch(|| body(item))?,
            None => body(item)?,
        }
    }
    Ok(())
}

pub struct Executor {
    pub circuit: Circuit,
    pub budget: SearchBudget,
    pub choices: Choices,
    /// The conditions under which the query would raise an error, which must hold in no repair.
    pub failures: Vec<Condition>,
    slots: Vec<Term>,
    stores: Rc<Stores>,
    /// Whether some subquery's rows did not come in its order, since that differs between repairs.
    is_unsorted: bool,
    /// For each recursion, by its `round`, the rows that its step reads.
    last_rounds: hashbrown::HashMap<Slot, Rc<SlotRows>>,
    /// Room for the inputs of one expression.
    inputs: Vec<OwnedValue>,
    buffer: RowBuffer,
}

impl Executor {
    pub fn new(circuit: Circuit, choices: Choices, slots: usize) -> Self {
        let stores = choices.context.borrow().detector.stores.clone();
        let steps = if settings::forces(Path::Solver) {
            Steps::Solver
        } else if settings::forces(Path::Search) {
            Steps::Splits
        } else {
            Steps::All
        };
        Self {
            circuit,
            budget: SearchBudget::new(settings::max_repairs(), steps),
            choices,
            failures: Vec::new(),
            slots: vec![Term::NULL; slots],
            stores,
            is_unsorted: false,
            last_rounds: hashbrown::HashMap::new(),
            inputs: Vec::new(),
            buffer: RowBuffer::default(),
        }
    }

    pub fn search(&mut self) -> Search<'_> {
        Search { circuit: &mut self.circuit, budget: &mut self.budget }
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> &Term {
        &self.slots[slot.index()]
    }

    #[inline]
    fn fill(&mut self, slots: impl IntoIterator<Item = Slot>, terms: &[Term]) {
        slots.into_iter().zip(terms).for_each(|(slot, term)| self.slots[slot.index()] = term.clone());
    }

    #[inline]
    fn restore(&mut self, carried: &Carried, terms: &[Term]) {
        self.fill(carried.iter().map(|column| column.0), terms);
    }

    /// Hands a row on, unless no repair has it.
    #[inline]
    fn pass(&mut self, condition: Condition, emit: Emit) -> Flow {
        if condition == Condition::FALSE { Ok(()) } else { emit(self, condition) }
    }

    pub fn run(&mut self, operator: &Operator, emit: Emit) -> Flow {
        match operator {
            Operator::Scan(scan) => {
                let terms = self.terms(&scan.parameters, Condition::TRUE)?;
                self.split(&terms, Condition::TRUE, &mut |this, when, arguments| {
                    this.scan(scan, scan.plan(), arguments, when, emit)
                })
            }
            Operator::Join(steps) => {
                watch::check_depth();
                self.join(steps, Condition::TRUE, emit)
            }
            Operator::Padded(input, padded, only_padding) => self.padded(input, padded, *only_padding, emit),
            Operator::Concat(inputs) => inputs.iter().try_for_each(|input| self.run(input, emit)),
            Operator::Project(input, columns) => self.run(input, &mut |this, condition| {
                for (slot, expr) in columns {
                    this.slots[slot.index()] = this.value(expr, condition)?;
                }
                emit(this, condition)
            }),
            Operator::Group(input, plan) => self.group(input, plan, emit),
            Operator::Window(input, plan) => self.window(input, plan, emit),
            Operator::Top(input, plan) => self.top(input, plan, emit),
            Operator::Merge(input, step, carried) => self.merge(input, step, carried, emit),
            Operator::Shared(shared, slots) => {
                if shared.rows.get().is_none() {
                    _ = shared.rows.set(self.collect(&shared.operator, &shared.columns)?);
                }
                self.replay(shared.rows.get().expect("they were just collected"), slots, emit)
            }
            Operator::Recursion(plan) => self.recursion(plan, emit),
            Operator::LastRound(round, slots) => self.last_round(*round, slots, emit),
        }
    }

    /// Hands on rows that were kept, in these slots.
    fn replay(&mut self, rows: &SlotRows, slots: &[Slot], emit: Emit) -> Flow {
        each((0..rows.count() as u32).zip(&rows.conditions), |(position, &condition)| {
            self.fill(slots.iter().copied(), rows.row(position));
            self.pass(condition, emit)
        })
    }

    fn scan(&mut self, scan: &Scan, plan: &Plan, arguments: &[Value], when: Condition, emit: Emit) -> Flow {
        if !scan.addresses.is_empty() {
            self.choices.context.borrow_mut().detector.expect(crate::conflicts::Demand::EachRow(plan));
        }
        let (stores, mut pool, mut outcome) = (self.stores.clone(), Pool::default(), Ok(()));
        let mut receive = |row: crate::pg::Row| {
            let mut condition = when;
            for address in &scan.addresses {
                let kept = self.choices.condition(&mut self.circuit, row, address).map_err(Stop::Unlisted)?;
                condition = self.circuit.and(condition, kept);
            }
            // Letting go of the last row first frees its room in the pool.
            scan.columns.iter().for_each(|slot| self.slots[slot.index()] = Term::NULL);
            for (slot, value) in scan.columns.iter().zip(row) {
                self.slots[slot.index()] = Term::Known(pool.keep(value));
            }
            self.pass(condition, emit)
        };
        plan.run(arguments, &stores, |row| {
            outcome = receive(row);
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        outcome
    }

    fn padded(&mut self, input: &Operator, padded: &[Slot], only_padding: bool, emit: Emit) -> Flow {
        let (mut matches, mut is_sure) = (Vec::new(), false);
        let flow = self.run(input, &mut |this, condition| {
            is_sure |= condition == Condition::TRUE;
            matches.extend((!is_sure).then_some(condition));
            match only_padding {
                true if is_sure => Err(Stop::Enough),
                true => Ok(()),
                false => emit(this, condition),
            }
        });
        if only_padding { finished(flow) } else { flow }?;
        let is_alone = if is_sure { Condition::FALSE } else { !self.circuit.any(matches) };
        padded.iter().for_each(|slot| self.slots[slot.index()] = Term::NULL);
        self.pass(is_alone, emit)
    }

    /// The `carried` slots of all rows of an operator.
    pub fn collect(&mut self, operator: &Operator, carried: &Carried) -> Flow<SlotRows> {
        let mut rows = SlotRows::new(carried.iter().map(|column| column.1));
        self.run(operator, &mut |this, condition| {
            rows.push(condition, carried.iter().map(|column| this.get(column.0)));
            Ok(())
        })?;
        Ok(rows)
    }

    /// Hands over each row of values that `terms` make where `given` holds, with when they do.
    #[inline]
    fn split(
        &mut self,
        terms: &[Term],
        given: Condition,
        visit: &mut dyn FnMut(&mut Self, Condition, &[OwnedValue]) -> Flow,
    ) -> Flow {
        let mut few = [Value::NULL; 4];
        if terms.len() <= few.len()
            && few
                .iter_mut()
                .zip(terms)
                .all(|(place, term)| term.known().map(|value| *place = value.clone()).is_some())
        {
            return visit(self, given, &few[..terms.len()]);
        }
        if let Some(values) = Term::values(terms) {
            return visit(self, given, &values);
        }
        let too_many = |_| {
            Stop::Undecided(
                "a key with many possible values".into(),
                terms.iter().filter_map(|term| term.gate()).collect(),
            )
        };
        let rows = self.search().rows(terms, given).map_err(too_many)?;
        rows.into_iter().try_for_each(|(condition, values)| visit(self, condition, &values))
    }

    /// The rows in classes with equal values in some `columns`. A row whose values differ between repairs is in several.
    fn classes(&mut self, rows: &SlotRows, columns: &[usize]) -> Flow<Lists<Counted>> {
        let all = (0..rows.count() as u32).zip(rows.conditions.iter().copied());
        if columns.is_empty() {
            let mut only = Lists::default();
            only.push(all);
            return Ok(only);
        }
        let types: Vec<Type> = columns.iter().map(|&column| rows.storages[column].ty).collect();
        let (mut keys, mut members, mut terms) =
            (Keys::by_equality(&types), Vec::with_capacity(rows.count()), Vec::new());
        each(all, |(position, condition)| {
            terms.clear();
            terms.extend(columns.iter().map(|&column| rows.row(position)[column].clone()));
            self.split(&terms, condition, &mut |_, condition, values| {
                members.push((keys.intern(values).0, (position, condition)));
                Ok(())
            })
        })?;
        Ok(Lists::bucket(
            keys.count(),
            members.iter().map(|&(class, member)| (class as usize, member)),
            WATCH,
        ))
    }
}
