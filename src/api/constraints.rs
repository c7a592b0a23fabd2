//! Adding, listing and removing constraints.

use crate::catalog::{Catalog, declare, register};
use crate::pg::schema::table::require_writable;
use crate::pg::{Call, Code, Error, Oid, OwnedValue, Type, Value};

crate::sql_functions! {
    cqa_add_key => add_key,
    cqa_add_fd => add_fd,
    cqa_add_denial => add_denial,
    cqa_add_constraint => add_constraint,
    cqa_add_constraints => add_constraints,
    cqa_import => import,
    cqa_drop_constraint => drop_constraint,
    _cqa_constraints => list,
}

/// The first argument, `rel`.
pub(super) fn relation(call: &Call) -> Oid {
    call.required(0, "rel").oid().unwrap_or_default()
}

/// The items of an array, or a text that lists columns. A text may also be how an array is written.
pub(super) fn column_names(call: &Call, index: usize, argument: &str) -> Vec<String> {
    let mut list = call.required(index, argument);
    if call.argument_type(index).element().is_none() {
        let text = call.text(index, argument);
        if !text.trim_start().starts_with('{') {
            return Vec::from_iter((!text.is_empty()).then_some(text));
        }
        list = Value::parse(Type::TEXT_ARRAY, &text);
    }
    let names: Option<_> = list.elements().iter().map(Value::text).collect();
    names.unwrap_or_else(|| Error::argument(format!("argument \"{argument}\" must not contain NULL")).raise())
}

/// The last arguments from position `first` on: a name, an option, or both.
fn name_and_option(call: &Call, first: usize, option: &str) -> (Option<String>, bool) {
    let (last, is_option) = (call.count() - 1, |index| call.argument_type(index).oid == Type::BOOL.oid);
    let name = (!is_option(first)).then(|| call.argument(first).text()).flatten();
    (name, is_option(last) && call.required(last, option).is_true())
}

fn add_key(call: &Call) -> OwnedValue {
    require_writable(c"cqa_add_key()");
    register::key(relation(call), &column_names(call, 1, "columns"), call.argument(2).text()).as_str().into()
}

fn add_fd(call: &Call) -> OwnedValue {
    require_writable(c"cqa_add_fd()");
    let (relation, left, right) =
        (relation(call), column_names(call, 1, "lhs"), column_names(call, 2, "rhs"));
    let (name, ignore_nulls) = name_and_option(call, 3, "ignore_nulls");
    register::dependency(relation, &left, &right, name, ignore_nulls).as_str().into()
}

fn add_denial(call: &Call) -> OwnedValue {
    require_writable(c"cqa_add_denial()");
    let (name, distinct_rows) = name_and_option(call, 2, "distinct_rows");
    register::denial(&call.text(0, "tables"), &call.text(1, "condition"), name, distinct_rows).as_str().into()
}

fn add_constraint(call: &Call) -> OwnedValue {
    require_writable(c"cqa_add_constraint()");
    declare::constraint(&call.text(0, "statement"), call.argument(1).text()).as_str().into()
}

fn add_constraints(call: &Call) -> OwnedValue {
    require_writable(c"cqa_add_constraints()");
    let mut output = call.values(Type::TEXT);
    declare::constraints(&call.text(0, "script"))
        .iter()
        .for_each(|name| output.push(&[name.as_str().into()]));
    Value::NULL
}

fn import(call: &Call) -> OwnedValue {
    require_writable(c"cqa_import()");
    let mut output = call.values(Type::TEXT);
    declare::import(call.argument(0).oid()).iter().for_each(|name| output.push(&[name.as_str().into()]));
    Value::NULL
}

fn drop_constraint(call: &Call) -> OwnedValue {
    require_writable(c"cqa_drop_constraint()");
    let (name, if_exists) = (call.text(0, "name"), call.required(1, "if_exists").is_true());
    // A script that may find nothing must not drop a constraint with a similar name.
    let name = register::meant(&name).filter(|_| !if_exists).unwrap_or(name);
    let found = crate::live::ddl::tidying(|| register::drop_constraint(&name));
    match (found, if_exists) {
        (true, _) => {}
        (false, true) => {
            let message = format!("constraint \"{name}\" does not exist, skipping");
            Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message).notice();
        }
        (false, false) => register::refuse_unknown(&name),
    }
    found.into()
}

fn list(call: &Call) -> OwnedValue {
    let (mut output, catalog) = (call.table(), Catalog::current());
    for entry in catalog.entries.iter().filter(|entry| !entry.kind.is_preference() && entry.is_visible()) {
        let all = entry.oids();
        let distinct = all.iter().enumerate().filter(|&(index, oid)| !all[..index].contains(oid));
        output.push(&[
            entry.name.as_str().into(),
            entry.kind.label().into(),
            Value::array(Type::REGCLASS, distinct.map(|(_, &oid)| oid)),
            entry.definition().as_str().into(),
        ]);
    }
    Value::NULL
}
