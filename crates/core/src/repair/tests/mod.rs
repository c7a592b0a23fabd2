//! Seeded random cases against a brute-force oracle, and large cases with known answers.

mod cases;
mod large;
mod oracle;
mod properties;
mod references;
