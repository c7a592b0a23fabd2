//! How far a sum, a ratio or a position ranges over the repairs.

mod combinations;
mod extremes;
pub mod knapsack;
mod optimum;
mod thresholds;

pub use combinations::{each_way, first_value};
pub use extremes::Goal;
pub use optimum::Problem;
