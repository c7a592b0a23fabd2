//! The ways in which the server calls us: functions, triggers and certain views.

pub(super) mod call;
pub mod certain_view;
pub mod ddl;
