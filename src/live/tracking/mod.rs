//! Keeping what finds all conflicts again, without a scan.

pub mod ledger;
pub mod reader;
pub mod seal;
pub mod store;
pub mod suspects;
