//! The functions that correct cells.

use super::cleaning::counts;
use super::constraints::relation;
use crate::engine;
use crate::engine::correct::{self, Voting};
use crate::pg::{Call, OwnedValue, Type, Value};

crate::sql_functions! {
    cqa_corrections => corrections,
    cqa_correct => correct,
}

/// The arguments `min_share` and `weight`, from position `first` on.
fn voting(call: &Call, first: usize) -> Voting {
    let min_share = call.required(first, "min_share").float8().unwrap_or_default();
    Voting { min_share, weight: call.argument(first + 1).text() }
}

fn corrections(call: &Call) -> OwnedValue {
    let mut output = call.table();
    correct::corrections(relation(call), &voting(call, 1), |line| {
        output.push(&[
            line.row.clone(),
            line.column.into(),
            line.old_value.as_deref().into(),
            line.new_value.as_deref().into(),
            line.votes.into(),
            line.total.into(),
            Value::array(Type::TEXT, line.constraints.iter().map(String::as_str)),
        ]);
    });
    Value::NULL
}

fn correct(call: &Call) -> OwnedValue {
    let (log, voting, only_where) = (call.text(1, "log"), voting(call, 2), call.argument(4).text());
    counts(call, || engine::correct_cells(relation(call), &log, &voting, only_where.as_deref()))
}
