//! The functions that show conflicts, and the one that resolves them.

use crate::engine::{Survey, one_repair};
use crate::pg::{Call, Error, OwnedValue, Relation, Value};

crate::sql_functions! {
    cqa_summary => summary,
    cqa_conflicts => conflicts,
    cqa_graph => graph,
    cqa_repair => repair,
    cqa_repair_by_name => repair_by_name,
}

fn summary(call: &Call) -> OwnedValue {
    let mut output = call.table();
    let relation = if call.count() == 0 { None } else { call.argument(0).oid() };
    for line in Survey::of(relation).summary() {
        output.push(&[
            line.name.into(),
            line.conflicts.into(),
            line.rows_in_conflict.into(),
            line.total_rows.into(),
        ]);
    }
    Value::NULL
}

fn conflicts(call: &Call) -> OwnedValue {
    let mut output = call.table();
    Survey::of(call.argument(0).oid())
        .list(|name, number, relation, row| output.push(&[name.into(), number.into(), relation.into(), row]));
    Value::NULL
}

fn graph(call: &Call) -> OwnedValue {
    let Some(max_rows @ 1..) = call.required(1, "max_rows").int4() else {
        Error::argument("argument \"max_rows\" must be at least 1").raise()
    };
    Survey::with_parents(call.argument(0).oid()).graph(max_rows as usize).as_str().into()
}

/// The relation whose row type the first argument of `function` has.
pub(super) fn table_of_row_type(call: &Call, function: &str) -> Relation {
    let ty = call.argument_type(0);
    Relation::of_row_type(ty).unwrap_or_else(|| {
        Error::argument(format!("type {} is not the row type of a table or view", ty.name()))
            .hint(format!("Name the table by its type, as in {function}(NULL::customer)."))
            .raise()
    })
}

fn repair_by_name(call: &Call) -> OwnedValue {
    let name = call.argument(0).text().unwrap_or_else(|| "customer".into());
    Error::argument("cqa_repair takes a table's row type, not its name")
        .detail("The server must know the result's columns before it runs the call.")
        .hint(format!("Use SELECT * FROM cqa_repair(NULL::{name})."))
        .raise()
}

fn repair(call: &Call) -> OwnedValue {
    let (relation, mut output) = (table_of_row_type(call, "cqa_repair"), call.table());
    one_repair(&relation, |row| output.push(row));
    Value::NULL
}
