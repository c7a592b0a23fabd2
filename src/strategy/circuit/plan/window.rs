//! Choosing how a window function is evaluated.

use std::cell::RefCell;
use std::rc::Rc;

use cqa_core::circuit::terms::Run;
use cqa_core::circuit::window::{Cut, Frame, Function};

use super::aggregate::{AggregateKind, AggregatePlan, Called};
use super::compile::{Compiler, Operator, WindowPlan};
use super::expr::SlotExpr;
use super::rel::{SlotRel, Slots, WindowStep};
use crate::pg::run::evaluator::Evaluator;
use crate::pg::run::routine::Routine;
use crate::pg::tree::node::slots::Slot;
use crate::pg::tree::node::{FrameBound, FrameUnit, Node, WindowCall};
use crate::pg::{OwnedValue, RowBuffer, Type, Value};
use crate::query::algebra::Obstacle;
use crate::query::algebra::measure::built_in_name;
use crate::strategy::circuit::terms::{Server, SortOrder, Ties};

/// No partition has so many rows, so a greater offset says no more.
const MAX_OFFSET: i64 = 1 << 40;

pub enum WindowMethod<'a> {
    Rank(Ties),
    /// An expression over the two slots, which get that rank and the partition's size.
    Formula(Ties, [Slot; 2], Box<SlotExpr<'a>>),
    /// An aggregate of the whole partition.
    Whole(Box<AggregatePlan<'a>>),
    Framed(Box<FramePlan<'a>>),
}

/// A function whose result may differ from row to row.
pub struct FramePlan<'a> {
    pub call: AggregatePlan<'a>,
    /// The rows that a result depends on, unless that may be any.
    pub frame: Option<Rc<Frame<OwnedValue>>>,
    /// What it makes of its first argument in just those rows, unless only the server knows. A second is a default.
    pub function: Option<Function<Server>>,
    pub is_dense_rank: bool,
    /// Whether the server may start the aggregate anew for each row.
    pub rereads_frames: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Start,
    End,
}

/// One side of a window's own frame, unless its offset is not a plain constant.
fn cut_of(step: &WindowStep, window: &WindowCall, key: Option<Type>, side: Side) -> Option<Cut<OwnedValue>> {
    // An end lies after the row that it names.
    let past = i64::from(side == Side::End);
    let count = |offset: Node| Some(offset.constant()?.int8().filter(|&count| count >= 0)?.min(MAX_OFFSET));
    let offset = match if side == Side::Start { window.start } else { window.end } {
        FrameBound::Unbounded => return Some(if side == Side::Start { Cut::Start } else { Cut::End }),
        FrameBound::CurrentRow => 0,
        FrameBound::Preceding(offset) | FrameBound::Following(offset) if window.unit == FrameUnit::Range => {
            offset.constant().is_none_or(|offset| !offset.is_null()).then_some(())?;
            let is_inside = Evaluator::in_range(step.call, step.level, key?, side == Side::Start);
            let is_before = move |key: &OwnedValue, current: &OwnedValue| {
                is_inside.evaluate(&[key.clone(), current.clone()]).is_true() == (side == Side::End)
            };
            return Some(Cut::Range(Box::new(is_before), past));
        }
        FrameBound::Preceding(offset) => -count(offset)?,
        FrameBound::Following(offset) => count(offset)?,
    };
    Some(if window.unit == FrameUnit::Rows { Cut::Rows(offset + past) } else { Cut::Groups(offset + past) })
}

/// Runs a window's routine, which also takes and returns each row's number.
fn run_window(routine: Routine, width: usize) -> Run<OwnedValue> {
    let routine = RefCell::new(routine);
    Box::new(move |rows, inputs| {
        let routine = &mut *routine.borrow_mut();
        let mut buffer = RowBuffer::default();
        for row in 0..rows {
            routine.push(
                buffer.set(inputs[row * width..][..width].iter().cloned().chain([(row as i64).into()])),
            );
        }
        let mut results = vec![Value::NULL; rows];
        routine.run(|row| results[row[1].int8().unwrap_or(0) as usize] = row[0].owned());
        results
    })
}

/// A function that follows from a row's place, `$1`, and the partition's size, `$2`: how ties are placed, and its
/// formula. `cume_dist` counts places from the end.
fn by_place(name: &str, arguments: &[Node]) -> Option<(Ties, String)> {
    Some(match name {
        "percent_rank" => {
            (Ties::Share, "CASE WHEN $2 > 1 THEN ($1 - 1)::float8 / ($2 - 1)::float8 ELSE 0 END".into())
        }
        "cume_dist" => (Ties::Share, "($2 - $1 + 1)::float8 / $2::float8".into()),
        "ntile" => {
            let tiles = arguments[0].constant()?.int4().filter(|&tiles| tiles > 0)?;
            // The first `spare` tiles have one row more than the others.
            let (size, spare) = (format!("($2 / {tiles})"), format!("($2 - $2 / {tiles} * {tiles})"));
            let (early, late) = (format!("($1 - 1) / ({size} + 1)"), format!("($1 - 1 - {spare}) / {size}"));
            (
                Ties::Split,
                format!("(CASE WHEN $1 <= {spare} * ({size} + 1) THEN {early} ELSE {late} END + 1)::int"),
            )
        }
        _ => return None,
    })
}

impl<'a> Compiler<'a, '_> {
    pub fn window(
        &mut self,
        input: SlotRel<'a>,
        step: &WindowStep<'a>,
        needed: &Slots,
    ) -> Result<Operator<'a>, Obstacle> {
        let &WindowStep { slot, call: node, level, .. } = step;
        let (input, mut rows) =
            self.partitioned(input, (&step.partition, &step.order), needed, self.lowered.reads(node))?;
        let window = level.window(node);
        let name = built_in_name(window.function).filter(|_| !window.is_aggregate);
        let formula = name.as_deref().and_then(|name| by_place(name, &window.arguments));
        let method = match (name.as_deref(), formula) {
            (Some("rank"), _) => WindowMethod::Rank(Ties::Share),
            (Some("row_number"), _) => WindowMethod::Rank(Ties::Split),
            (name, Some((ties, text))) => {
                if name == Some("cume_dist") {
                    rows.order = rows.order.iter().map(SortOrder::reversed).collect();
                }
                let slots = [(); 2].map(|()| self.lowered.new_slot(Type::INT8));
                let formula = self.maker.formula(&text, &slots.map(|slot| (slot, Type::INT8)));
                WindowMethod::Formula(ties, slots, Box::new(self.expr(formula)?))
            }
            _ if window.is_aggregate && window.is_whole => {
                let called = Called::aggregate(node, window.function, window.arguments, window.filter);
                let first_only = |run: Run<OwnedValue>| -> Run<OwnedValue> {
                    Box::new(move |rows, inputs| vec![run(rows, inputs).pop().into()])
                };
                WindowMethod::Whole(Box::new(self.window_call(step, called, first_only)?))
            }
            (name, None) => WindowMethod::Framed(Box::new(self.framed(step, window, name)?)),
        };
        Ok(Operator::Window(input, Box::new(WindowPlan { slot, result: self.storage(slot), rows, method })))
    }

    /// The server's function takes the sort keys, and then all that the call reads. `adapt` has a say on how it is run.
    fn window_call(
        &mut self,
        step: &WindowStep<'a>,
        called: Called<'a>,
        adapt: fn(Run<OwnedValue>) -> Run<OwnedValue>,
    ) -> Result<AggregatePlan<'a>, Obstacle> {
        let &WindowStep { slot, call, level, .. } = step;
        let keys = step.order.iter().map(|key| (key.0, self.lowered.types[key.0.index()]));
        let inputs: Vec<(Slot, Type)> = keys.chain(call.slots()).collect();
        let numbered = [&inputs[..], &[(self.lowered.new_slot(Type::INT8), Type::INT8)]].concat();
        let make = move || adapt(run_window(Routine::window(call, level, &numbered), numbered.len() - 1));
        let mut plan = self.called(slot, called, Some(&inputs), make)?;
        plan.is_window = true;
        plan.follows_order &= step.order.is_empty();
        Ok(plan)
    }

    fn framed(
        &mut self,
        step: &WindowStep<'a>,
        window: WindowCall<'a>,
        name: Option<&str>,
    ) -> Result<FramePlan<'a>, Obstacle> {
        let key = step.order.first().map(|key| self.lowered.types[key.0.index()]);
        let own_frame = || {
            Some(Frame {
                start: cut_of(step, &window, key, Side::Start)?,
                end: cut_of(step, &window, key, Side::End)?,
            })
        };
        let second =
            || window.arguments.get(1).map_or(Some(1), |number| number.constant()?.int4().map(i64::from));
        let one_row = |offset: i64| Frame { start: Cut::Rows(offset), end: Cut::Rows(offset + 1) };
        let mut called = Called {
            kind: None,
            arguments: window.arguments.iter().copied().step_by(2).collect(),
            filter: None,
        };
        let (frame, mut function) = match name {
            Some("lag") => (second().map(|rows| one_row(-rows)), Some(Function::Only)),
            Some("lead") => (second().map(one_row), Some(Function::Only)),
            Some("dense_rank") => (Some(Frame { start: Cut::Start, end: Cut::Groups(1) }), None),
            Some("first_value") => (own_frame(), Some(Function::Nth(0))),
            Some("nth_value") => {
                (own_frame(), second().and_then(|nth| Some(Function::Nth((nth - 1).try_into().ok()?))))
            }
            Some("last_value") => (own_frame(), Some(Function::Last)),
            _ if window.is_aggregate => {
                called =
                    Called::aggregate(step.call, window.function, window.arguments.clone(), window.filter);
                (own_frame(), called.kind.as_ref().and_then(function_of))
            }
            _ => (None, None),
        };
        if frame.is_none() || window.has_exclusion && !matches!(function, Some(Function::Only)) {
            function = None;
        }
        if function.is_none() {
            called = Called { kind: None, arguments: Vec::new(), filter: None };
        }
        let only_grows = frame.as_ref().is_some_and(|frame| matches!(frame.start, Cut::Start));
        Ok(FramePlan {
            rereads_frames: window.is_aggregate && (window.has_exclusion || !only_grows),
            call: self.window_call(step, called, |run| run)?,
            frame: frame.map(Rc::new),
            function,
            is_dense_rank: name == Some("dense_rank"),
        })
    }
}

fn function_of(kind: &AggregateKind) -> Option<Function<Server>> {
    Some(match kind {
        AggregateKind::Count => Function::Count,
        AggregateKind::Sum => Function::Sum,
        AggregateKind::Mean => Function::Mean,
        AggregateKind::Spread(spread) => Function::Spread(*spread),
        AggregateKind::Extreme(by, beats) => Function::Extreme(by.clone(), *beats),
        _ => return None,
    })
}
