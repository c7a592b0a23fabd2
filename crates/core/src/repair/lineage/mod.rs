//! The conditions under which a repair returns an answer, and the walks over them.

mod formula;
mod walker;

pub use formula::{Formula, FormulaKind, Lineage, Threshold};
pub use walker::Walker;
