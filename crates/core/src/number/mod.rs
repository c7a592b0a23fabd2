//! Numbers: exact ones, intervals around them, and the server's rounding.

mod amount;
pub mod division;
pub mod fraction;
mod interval;
mod means;
#[cfg(test)]
mod tests;

pub use amount::{Amount, ten_to};
pub use fraction::Fraction;
pub use interval::{Interval, Precision};
pub use means::Means;
