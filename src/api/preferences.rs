//! Setting and listing preferences.

use super::constraints::relation;
use crate::catalog::{Catalog, Declaration, register};
use crate::pg::schema::table::require_writable;
use crate::pg::{Call, OwnedValue, Value};

crate::sql_functions! {
    cqa_prefer => prefer,
    cqa_prefer_first => prefer_first,
    cqa_prefer_majority => prefer_majority,
    _cqa_preferences => list,
}

fn prefer(call: &Call) -> OwnedValue {
    require_writable(c"cqa_prefer()");
    register::prefer(relation(call), Declaration::Rank, call.argument(1).text().as_deref());
    Value::VOID
}

fn prefer_first(call: &Call) -> OwnedValue {
    require_writable(c"cqa_prefer_first()");
    register::prefer(relation(call), Declaration::Order, call.argument(1).text().as_deref());
    Value::VOID
}

fn prefer_majority(call: &Call) -> OwnedValue {
    require_writable(c"cqa_prefer_majority()");
    register::prefer_majority(relation(call));
    Value::VOID
}

fn list(call: &Call) -> OwnedValue {
    let (mut output, catalog) = (call.table(), Catalog::current());
    for entry in catalog.entries.iter().filter(|entry| entry.kind.is_preference() && entry.is_visible()) {
        let rank = (entry.kind != Declaration::Majority).then_some(entry.expression.as_str());
        output.push(&[entry.oids()[0].into(), entry.kind.label().into(), rank.into()]);
    }
    Value::NULL
}
