//! The triggers of enforced and tracked constraints, and the event trigger that keeps them in place.

use crate::live;
use crate::pg::{Call, OwnedValue, Value};

crate::sql_functions! {
    _cqa_watch => watch,
    _cqa_watch_ddl => watch_ddl,
}

fn watch(call: &Call) -> OwnedValue {
    live::after_write(&call.firing());
    Value::VOID
}

fn watch_ddl(call: &Call) -> OwnedValue {
    call.event().inspect(live::ddl::after_command);
    Value::VOID
}
