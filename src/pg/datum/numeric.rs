//! The parts of a `numeric`, read from its stored form, which `pg_upgrade` keeps from ever changing.

use crate::pg::Value;

/// A `numeric` value.
#[derive(Clone, Copy)]
pub enum Numeric<'a> {
    /// `NaN` or an infinity, by the header that tells them apart.
    Special(u16),
    /// The sum of `digit[i] × 10000^(weight − i)`.
    Finite {
        /// Whether it is below zero.
        negative: bool,
        /// The place of the first digit.
        weight: i16,
        /// The number of decimal places that it is printed with.
        scale: u16,
        /// Two bytes for each digit, in the machine's order. Neither the first nor the last is zero.
        digits: &'a [u8],
    },
}

impl Numeric<'_> {
    /// Reads a `numeric` that is not NULL.
    #[inline]
    pub fn read(value: Value) -> Self {
        let bytes = value.bytes();
        let word = |at: usize| u16::from_ne_bytes([bytes[at], bytes[at + 1]]);
        let header = word(0);
        match header & 0xC000 {
            0xC000 => Self::Special(header & 0xF000),
            0x8000 => Self::Finite {
                negative: header & 0x2000 != 0,
                weight: (header << 9) as i16 >> 9,
                scale: (header & 0x1F80) >> 7,
                digits: &bytes[2..],
            },
            sign => Self::Finite {
                negative: sign != 0,
                weight: word(2) as i16,
                scale: header & 0x3FFF,
                digits: &bytes[4..],
            },
        }
    }
}
