//! Setting, listing and removing the rules for cleaning.

use super::constraints::{column_names, relation};
use crate::catalog::Catalog;
use crate::catalog::rules::register::{self, NewReference};
use crate::pg::schema::table::require_writable;
use crate::pg::{Call, Code, Error, OwnedValue, Value};

crate::sql_functions! {
    cqa_set_winners => set_winners,
    cqa_set_losers => set_losers,
    cqa_add_reference => add_reference,
    cqa_drop_reference => drop_reference,
    _cqa_rules => list,
}

fn set_winners(call: &Call) -> OwnedValue {
    require_writable(c"cqa_set_winners()");
    register::set_winners(relation(call), call.argument(1).text().as_deref());
    Value::VOID
}

fn set_losers(call: &Call) -> OwnedValue {
    require_writable(c"cqa_set_losers()");
    let move_children = call.required(2, "move_children").is_true();
    register::set_losers(&call.text(0, "name"), call.argument(1).text().as_deref(), move_children);
    Value::VOID
}

fn add_reference(call: &Call) -> OwnedValue {
    require_writable(c"cqa_add_reference()");
    let has_parent_columns = !call.argument(3).is_null();
    let reference = NewReference {
        child: call.required(0, "child").oid().unwrap_or_default(),
        columns: column_names(call, 1, "columns"),
        parent: call.required(2, "parent").oid().unwrap_or_default(),
        parent_columns: if has_parent_columns { column_names(call, 3, "parent_columns") } else { Vec::new() },
        condition: call.argument(4).text(),
        name: call.argument(5).text(),
    };
    register::add_reference(reference).as_str().into()
}

fn drop_reference(call: &Call) -> OwnedValue {
    require_writable(c"cqa_drop_reference()");
    let (name, if_exists) = (call.text(0, "name"), call.required(1, "if_exists").is_true());
    let found = register::drop_reference(&name);
    let missing = format!("reference \"{name}\" does not exist");
    match (found, if_exists) {
        (true, _) => {}
        (false, true) => Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, missing + ", skipping").notice(),
        (false, false) => Error::new(Code::ERRCODE_UNDEFINED_OBJECT, missing)
            .hint("The view cqa_rules lists the names.")
            .raise(),
    }
    found.into()
}

fn list(call: &Call) -> OwnedValue {
    let (mut output, catalog) = (call.table(), Catalog::current());
    for entry in catalog.rules.iter().filter(|entry| entry.is_visible()) {
        output.push(&[
            Some(entry.name.as_str()).filter(|name| !name.is_empty()).into(),
            entry.kind.label().into(),
            entry.oids()[0].into(),
            entry.rule_definition().as_str().into(),
        ]);
    }
    Value::NULL
}
