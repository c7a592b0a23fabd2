//! The ways in which the server calls us: functions and triggers.

pub(super) mod call;
pub mod ddl;
pub mod transactions;
