//! Refusing the writes that add a violation.

pub mod enforce;
pub mod exemption;
pub mod refusal;
