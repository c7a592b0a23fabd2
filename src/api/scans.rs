//! The parts of the aggregate through which parallel workers share a scan for conflicts.

use crate::conflicts::workers;
use crate::pg::Value;

// The state is a token. It is never looked at, but must not be NULL to be sent.
crate::sql_functions! {
    _cqa_group_step => |call| {
        workers::add_row(call);
        Value::VOID
    },
    _cqa_group_send => |_| workers::send_share(),
    _cqa_group_receive => |call| {
        workers::receive_share(&call.argument(0));
        Value::VOID
    },
    _cqa_group_combine => |_| Value::VOID,
}
