//! Terms, their bounds and the search against plain evaluation in each repair.

mod arithmetic;
mod model;
mod statistics;
mod trial;
mod windows;
