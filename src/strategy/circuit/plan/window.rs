//! Choosing how a window function is evaluated.

use super::compile::{AggregatePlan, Called, Compiler, Operator, WindowPlan};
use super::expr::SlotExpr;
use super::rel::{SlotRel, Slots, WindowStep};
use crate::pg::Type;
use crate::pg::run::evaluator::Evaluator;
use crate::pg::run::routine::Routine;
use crate::pg::tree::node::slots::Slot;
use crate::pg::tree::node::{FrameReach, Node};
use crate::query::algebra::Obstacle;
use crate::query::measure::built_in_name;
use crate::strategy::circuit::terms::{BucketKind, SortOrder, Ties};

pub enum WindowMethod<'a> {
    Rank(Ties),
    /// An expression over the two slots, which get that rank and the partition's size.
    Formula(Ties, [Slot; 2], Box<SlotExpr<'a>>),
    Function(Box<AggregatePlan<'a>>, WindowShortcut),
}

/// What may spare a window function its bucket.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WindowShortcut {
    None,
    /// It is an aggregate of the whole partition.
    Whole,
    DenseRank,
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
        let distance = || {
            window
                .arguments
                .get(1)
                .map_or(Some(1), |offset| Some(offset.constant()?.int4()?.unsigned_abs().into()))
        };
        let name = built_in_name(window.function).filter(|_| !window.is_aggregate);
        let reach = match name.as_deref() {
            Some("lag" | "lead") => [distance().map_or(FrameReach::All, FrameReach::Rows); 2],
            Some("dense_rank") => [FrameReach::All, FrameReach::Rows(0)],
            Some("first_value" | "last_value" | "nth_value") => window.reach,
            _ if window.is_aggregate => window.reach,
            _ => [FrameReach::All; 2],
        };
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
            _ => {
                let keys = step.order.iter().map(|key| (key.0, self.lowered.types[key.0.index()]));
                let inputs: Vec<(Slot, Type)> = keys.chain(node.slots()).collect();
                let numbered = [&inputs[..], &[(self.lowered.new_slot(Type::INT8), Type::INT8)]].concat();
                let order = rows.order.clone();
                let make = move || BucketKind::Window {
                    routine: Routine::window(node, level, &numbered).into(),
                    order: order.clone(),
                    reach: [0, 1].map(|side| {
                        let in_range = || Evaluator::in_range(node, level, numbered[0].1, side == 0);
                        (reach[side], (reach[side] == FrameReach::Range).then(in_range))
                    }),
                };
                let shortcut = match name.as_deref() {
                    Some("dense_rank") => WindowShortcut::DenseRank,
                    _ if window.is_whole && window.is_aggregate => WindowShortcut::Whole,
                    _ => WindowShortcut::None,
                };
                let called =
                    Called { function: window.function, arguments: window.arguments, filter: window.filter };
                WindowMethod::Function(
                    Box::new(self.aggregate(slot, &called, Some(&inputs), make)?),
                    shortcut,
                )
            }
        };
        Ok(Operator::Window(input, Box::new(WindowPlan { slot, rows, method })))
    }
}
