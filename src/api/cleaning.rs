//! The functions that lead from a dirty table to a clean one.

use super::conflicts::table_of_row_type;
use super::queries::arguments;
use crate::engine::{self, OutcomeCounts, Prepared};
use crate::pg::{Call, Error, Oid, OwnedValue, Type, Value};

crate::sql_functions! {
    cqa_suggest => suggest,
    cqa_blame => blame,
    cqa_dropped => dropped,
    cqa_clean => clean,
    cqa_undo => |call| counts(call, || engine::undo(relation(call, "log"))),
}

fn relation(call: &Call, name: &str) -> Oid {
    call.required(0, name).oid().unwrap_or(Oid::INVALID)
}

fn suggest(call: &Call) -> OwnedValue {
    let Some(max_columns @ 1..) = call.required(1, "max_columns").int4() else {
        Error::argument("argument \"max_columns\" must be at least 1").raise()
    };
    let mut output = call.table();
    let names = |names: &[String]| Value::array(Type::TEXT, names.iter().map(String::as_str));
    for line in engine::suggest(relation(call, "rel"), max_columns as usize) {
        output.push(&[
            if line.right.is_some() { "fd" } else { "key" }.into(),
            names(&line.left),
            line.right.map(|right| names(&[right])).into(),
            line.score.into(),
            line.rows_in_conflict.into(),
            line.statement.as_str().into(),
        ]);
    }
    Value::NULL
}

fn blame(call: &Call) -> OwnedValue {
    let prepared = Prepared::parse_for_rows(&call.text(0, "query"));
    let mut output = call.table();
    prepared.blame(&arguments(call, 1, prepared.parameters()), |line| {
        output.push(&[
            line.answers.into(),
            line.constraint.into(),
            line.conflict.into(),
            line.relation.into(),
            line.row,
        ])
    });
    Value::NULL
}

fn dropped(call: &Call) -> OwnedValue {
    let (relation, mut output) = (table_of_row_type(call, "cqa_dropped"), call.table());
    engine::dropped(&relation, |dropped, kept, constraint, certain| {
        output.push(&[dropped, kept, constraint.into(), certain.into()])
    });
    Value::NULL
}

fn clean(call: &Call) -> OwnedValue {
    let (log, break_ties) = (call.text(1, "log"), call.required(2, "break_ties").is_true());
    counts(call, || engine::clean(relation(call, "rel"), &log, break_ties))
}

fn counts(call: &Call, change: impl FnOnce() -> OutcomeCounts) -> OwnedValue {
    let mut output = call.table();
    for (relation, outcome, count) in change().lines() {
        output.push(&[relation.into(), outcome.name().into(), count.into()]);
    }
    Value::NULL
}
