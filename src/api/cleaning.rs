//! The functions that lead from a dirty table to a clean one.

use super::conflicts::table_of_row_type;
use super::queries::arguments;
use crate::engine::correct::{self, Voting};
use crate::engine::{self, CleanOptions, OutcomeCounts, Prepared};
use crate::pg::entry::transactions::Transactions;
use crate::pg::{Call, Code, Error, Oid, OwnedValue, Type, Value};

crate::sql_functions! {
    cqa_suggest => suggest,
    cqa_corrections => corrections,
    cqa_correct => correct,
    cqa_blame => blame,
    cqa_dropped => dropped,
    cqa_clean => clean,
    cqa_clean_online => clean_online,
    cqa_preview => preview,
    cqa_merge => merge,
    cqa_migration => migration,
    cqa_undo => undo,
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

/// The options from the argument `first` on. The first form of `cqa_clean` has only one.
fn options(call: &Call, first: usize) -> CleanOptions {
    let has_all = call.count() > first + 2;
    CleanOptions {
        break_ties: call.required(first, "break_ties").is_true(),
        cascade: has_all && call.required(first + 1, "cascade").is_true(),
        only_where: has_all.then(|| call.argument(first + 2).text()).flatten(),
    }
}

fn clean(call: &Call) -> OwnedValue {
    let (log, options) = (call.text(1, "log"), options(call, 2));
    counts(call, || engine::clean(relation(call, "rel"), &log, &options))
}

fn clean_online(call: &Call) -> OwnedValue {
    let (relation, log, options) = (relation(call, "rel"), call.text(1, "log"), options(call, 2));
    let Some(batch_size @ 1..) = call.required(5, "batch_size").int4() else {
        Error::argument("argument \"batch_size\" must be at least 1").raise()
    };
    let run = |transactions: &Transactions| {
        engine::clean_online(transactions, relation, &log, &options, batch_size as usize)
    };
    if Transactions::of(call, run).is_none() {
        Error::new(
            Code::ERRCODE_ACTIVE_SQL_TRANSACTION,
            "cqa_clean_online() cannot run inside a transaction block",
        )
        .detail("It commits after each batch.")
        .hint(
            "Call it alone, with autocommit on. Or use cqa_clean(), which works in the caller's transaction.",
        )
        .raise();
    }
    Value::VOID
}

fn preview(call: &Call) -> OwnedValue {
    let mut output = call.table();
    for line in engine::preview(relation(call, "rel"), &options(call, 1)) {
        output.push(&[
            line.relation.into(),
            line.action.into(),
            line.count.into(),
            line.detail.as_deref().into(),
        ]);
    }
    Value::NULL
}

fn merge(call: &Call) -> OwnedValue {
    let (pairs, log, cascade) =
        (call.text(1, "pairs"), call.text(2, "log"), call.required(3, "cascade").is_true());
    counts(call, || engine::merge(relation(call, "rel"), &pairs, &log, cascade))
}

fn migration(call: &Call) -> OwnedValue {
    let [break_ties, cascade] =
        [(1, "break_ties"), (2, "cascade")].map(|(at, name)| call.required(at, name).is_true());
    engine::migration(relation(call, "rel"), &CleanOptions { break_ties, cascade, only_where: None })
        .as_str()
        .into()
}

fn undo(call: &Call) -> OwnedValue {
    let number = |number: &Value| {
        number.int8().unwrap_or_else(|| Error::argument("argument \"conflicts\" must not hold NULL").raise())
    };
    let given = (call.count() > 1).then(|| call.argument(1)).filter(|conflicts| !conflicts.is_null());
    let conflicts = given.map(|conflicts| Vec::from_iter(conflicts.elements().iter().map(number)));
    counts(call, || engine::undo(relation(call, "log"), conflicts.as_deref()))
}

fn counts(call: &Call, change: impl FnOnce() -> OutcomeCounts) -> OwnedValue {
    let mut output = call.table();
    for (relation, outcome, count) in change().lines() {
        output.push(&[relation.into(), outcome.name().into(), count.into()]);
    }
    Value::NULL
}

/// The arguments `min_share` and `weight`, from position `first` on.
fn voting(call: &Call, first: usize) -> Voting {
    let min_share = call.required(first, "min_share").float8().unwrap_or_default();
    Voting { min_share, weight: call.argument(first + 1).text() }
}

fn corrections(call: &Call) -> OwnedValue {
    let mut output = call.table();
    correct::corrections(relation(call, "rel"), &voting(call, 1), |line| {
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
    counts(call, || engine::correct_cells(relation(call, "rel"), &log, &voting, only_where.as_deref()))
}
