//! What the server calls to keep the stored catalog: its type's input and output, and its triggers.

use crate::catalog::{Reference, follow};
use crate::pg::{Call, OwnedValue, Value};

crate::sql_functions! {
    _cqa_relation_in => relation_in,
    _cqa_relation_out => relation_out,
    _cqa_catalog_changed => catalog_changed,
    _cqa_follow_ddl => follow_ddl,
}

fn relation_in(call: &Call) -> OwnedValue {
    follow::restored(&call.argument(0).cstring().unwrap_or_default()).value()
}

fn relation_out(call: &Call) -> OwnedValue {
    Value::from_cstring(&Reference::read(&call.argument(0)).print())
}

fn catalog_changed(call: &Call) -> OwnedValue {
    call.require_trigger();
    follow::record_callees();
    Value::VOID
}

fn follow_ddl(call: &Call) -> OwnedValue {
    call.event().inspect(|event| crate::live::ddl::tidying(|| follow::handle(event)));
    Value::VOID
}
