//! The functions that lead from a dirty table to a clean one.

use crate::engine;
use crate::pg::{Call, Error, Oid, Type, Value};

crate::sql_functions! {
    cqa_suggest => suggest,
}

fn relation(call: &Call, name: &str) -> Oid {
    call.required(0, name).oid().unwrap_or(Oid::INVALID)
}

fn suggest(call: &Call) -> Value {
    let Some(max_columns @ 1..) = call.required(1, "max_columns").int4() else {
        Error::argument("argument \"max_columns\" must be at least 1").raise()
    };
    let mut output = call.table();
    let names = |names: &[String]| Value::array(Type::TEXT, names.iter().map(|name| name.as_str().into()));
    for line in engine::suggest(relation(call, "rel"), max_columns as usize) {
        output.push_values([
            if line.right.is_some() { "fd" } else { "key" }.into(),
            names(&line.left),
            line.right.map(|right| names(&[right])).into(),
            Value::from_float8(line.score),
            line.rows_in_conflict.into(),
            line.statement.as_str().into(),
        ]);
    }
    Value::NULL
}
