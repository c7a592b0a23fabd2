//! Looking for the rows that violate a constraint together with a given one.

pub mod forms;
pub mod pattern;
pub mod search;
pub mod sides;
pub mod tables;
