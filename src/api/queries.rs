//! The functions that take a query.

use crate::engine::{Action, Prepared};
use crate::exec::Wanted;
use crate::pg::datum::store::Stores;
use crate::pg::run::evaluator::Cast;
use crate::pg::run::json::JsonRows;
use crate::pg::{Call, Code, Error, Kind, OwnedValue, Tree, Type, Value};

crate::sql_functions! {
    cqa_holds => holds,
    cqa_truth => truth,
    cqa_answers => |call| records(call, Wanted::Certain),
    cqa_possible => |call| records(call, Wanted::Possible),
    cqa_classify => classify,
    cqa_ranges => ranges,
    cqa_explain => explain,
    cqa_rewrite => rewrite,
    cqa_why_not => why_not,
}

/// The query in the first argument, and the values of its parameters from those after it.
fn query(call: &Call) -> (Prepared, Vec<OwnedValue>) {
    let text = call.text(0, "query");
    let tree = Tree::analyse(&text, None, Stores::NONE);
    let mut arguments = arguments(call, 1, &tree.parameters);
    (Prepared::for_any_key(&text, tree, &mut arguments), arguments)
}

/// The same for a function that shows the query, which keeps its literals.
fn query_as_written(call: &Call) -> (Prepared, Vec<OwnedValue>) {
    let prepared = Prepared::parse(&call.text(0, "query"));
    let arguments = arguments(call, 1, prepared.parameters());
    (prepared, arguments)
}

/// The call's arguments from `first` on, as values of the types of a query's parameters. A string is
/// read as that type, since drivers send strings without one.
pub(super) fn arguments(call: &Call, first: usize, parameters: &[Type]) -> Vec<OwnedValue> {
    let given = call.rest(first);
    if given.len() != parameters.len() {
        Error::argument("wrong number of arguments for the query")
            .detail(format!(
                "The query has {} parameters, but {} values were given.",
                parameters.len(),
                given.len()
            ))
            .hint("Pass one value after the query for each of $1, $2, and so on.")
            .raise();
    }
    let convert = |number: usize, value: &Value, from: Type, to: Type| match Cast::assignment(from, to) {
        _ if from.kind() == Kind::Text && from.oid != to.oid && !value.is_null() => {
            Value::parse(to, &value.print(from).unwrap_or_default())
        }
        Some(cast) => cast.apply(value).owned(),
        // A domain may forbid NULL.
        None if value.is_null() => {
            Cast::assignment(Type::of(to.base()), to).map_or(Value::NULL, |cast| cast.apply(&Value::NULL))
        }
        None => Error::new(
            Code::ERRCODE_DATATYPE_MISMATCH,
            format!(
                "parameter ${number} of type {} cannot be coerced to the expected type {}",
                from.name(),
                to.name()
            ),
        )
        .hint("Cast the value, or the parameter in the query.")
        .raise(),
    };
    (1..)
        .zip(given.iter().zip(parameters))
        .map(|(number, ((value, from), &to))| convert(number, value, *from, to))
        .collect()
}

fn holds(call: &Call) -> OwnedValue {
    let (prepared, arguments) = query(call);
    prepared.holds(&arguments).into()
}

fn truth(call: &Call) -> OwnedValue {
    let (prepared, arguments) = query(call);
    prepared.truth(&arguments).into()
}

fn records(call: &Call, wanted: Wanted) -> OwnedValue {
    let (prepared, arguments) = query(call);
    let mut output = call.records(prepared.columns());
    prepared.answers(&arguments, wanted, &mut |row, _| output.push(row));
    Value::NULL
}

fn classify(call: &Call) -> OwnedValue {
    let (prepared, arguments) = query(call);
    let (mut output, json) = (call.table(), JsonRows::new(prepared.columns()));
    prepared.answers(&arguments, Wanted::Classified, &mut |row, certain| {
        output.push(&[json.convert(row), certain.into()])
    });
    Value::NULL
}

fn ranges(call: &Call) -> OwnedValue {
    let (prepared, arguments) = query(call);
    let mut output = call.records(&prepared.range_columns());
    prepared.ranges(&arguments, &mut |row| output.push(row));
    Value::NULL
}

fn explain(call: &Call) -> OwnedValue {
    let (prepared, arguments) = query_as_written(call);
    let report = prepared.explain(&arguments);
    let details = serde_json::to_string(&report.details).expect("the details are plain data");
    call.table().push(&[
        report.strategy.name().into(),
        report.reason.as_str().into(),
        Value::parse(Type::JSONB, &details),
    ]);
    Value::NULL
}

fn rewrite(call: &Call) -> OwnedValue {
    let (prepared, arguments) = query_as_written(call);
    prepared.rewriting(&arguments).as_str().into()
}

fn why_not(call: &Call) -> OwnedValue {
    let prepared = Prepared::parse_for_rows(&call.text(0, "query"));
    let mut output = call.table();
    prepared.why_not(&arguments(call, 2, prepared.parameters()), call.argument(1), |action| {
        output.push(&match action {
            Action::Never => ["never".into(), Value::NULL, Value::NULL, Value::NULL],
            Action::Keep(relation, row) => ["keep".into(), relation.into(), row, Value::NULL],
            Action::Drop(relation, row, constraint) => {
                ["drop".into(), relation.into(), row, constraint.into()]
            }
        });
    });
    Value::NULL
}
