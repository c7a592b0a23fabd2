//! Enforcing and tracking constraints.

use crate::catalog::Modifier;
use crate::engine::live;
use crate::pg::schema::table::require_writable;
use crate::pg::{Call, OwnedValue, Value};

crate::sql_functions! {
    cqa_enforce => enforce,
    cqa_track => track,
    _cqa_status => status,
}

fn switch(call: &Call, modifier: Modifier, switch_on: fn(&str)) -> OwnedValue {
    let name = call.text(0, "name");
    match call.required(1, "enabled").is_true() {
        true => switch_on(&name),
        false => live::switch_off(&name, modifier),
    }
    Value::VOID
}

fn enforce(call: &Call) -> OwnedValue {
    require_writable(c"cqa_enforce()");
    switch(call, Modifier::Enforced, live::enforce)
}

fn track(call: &Call) -> OwnedValue {
    require_writable(c"cqa_track()");
    switch(call, Modifier::Tracked, live::track)
}

fn status(call: &Call) -> OwnedValue {
    let mut output = call.table();
    for status in live::status() {
        output.push(&[
            status.name.as_str().into(),
            status.is_enforced.into(),
            status.tracking.into(),
            status.missing_index.as_deref().into(),
        ]);
    }
    Value::NULL
}
