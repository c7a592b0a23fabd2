//! The server's aggregates that are more to us than a function to call.

use cqa_core::circuit::statistics::{FloatStatistic, Population, Spread};

use super::algebra::measure::built_in_name;
use crate::pg::Oid;
use crate::pg::schema::lookup;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Summary {
    Count,
    Sum,
    Average,
    /// The first value by this `<` or `>`: `min`, `max`, `bool_and`, and any other that declares such an operator.
    First(Oid),
    Spread(Spread),
    /// Of two floats.
    Paired(FloatStatistic),
    Mode,
    DiscretePercentile,
    ContinuousPercentile,
}

impl Summary {
    pub fn of(function: Oid) -> Option<Self> {
        Some(match built_in_name(function).as_deref() {
            Some("count") => Self::Count,
            Some("sum") => Self::Sum,
            Some("avg") => Self::Average,
            Some("variance" | "var_samp") => Self::Spread(Spread::Variance(Population::Sample)),
            Some("var_pop") => Self::Spread(Spread::Variance(Population::Whole)),
            Some("stddev" | "stddev_samp") => Self::Spread(Spread::Deviation(Population::Sample)),
            Some("stddev_pop") => Self::Spread(Spread::Deviation(Population::Whole)),
            Some("covar_samp") => Self::Paired(FloatStatistic::Covariance(Population::Sample)),
            Some("covar_pop") => Self::Paired(FloatStatistic::Covariance(Population::Whole)),
            Some("corr") => Self::Paired(FloatStatistic::Correlation),
            Some("regr_slope") => Self::Paired(FloatStatistic::Slope),
            Some("mode") => Self::Mode,
            Some("percentile_disc") => Self::DiscretePercentile,
            Some("percentile_cont") => Self::ContinuousPercentile,
            _ => Self::First(lookup::sort_operator(function)?),
        })
    }
}
