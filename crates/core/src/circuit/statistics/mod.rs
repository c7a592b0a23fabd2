//! Aggregates beyond sums and extremes.
//!
//! - `spread`: the variance and deviation of exact numbers are functions of three sums.
//! - `floats`: the host computes those of floats, and covariances and correlations. Sums bound them.
//! - `percentile`: a percentile is monotone in each value, which gives its bounds and its exact range.
//! - `mode`: a choice among values by their counts.

mod floats;
mod mode;
mod percentile;
mod variance;

pub use floats::FloatStatistic;
pub use percentile::{Interpolation, Percentile, Quantile};
pub use variance::{Population, Spread};
