//! From an analysed tree to a plan whose leaves are statements that PostgreSQL runs.

mod compile;
mod cut;
mod expr;
mod join;
mod lower;
mod rel;
mod window;

pub use compile::{
    AggregateKind, AggregatePlan, Carried, Compiler, GroupPlan, Operator, Partitioning, TopPlan, WindowPlan,
};
pub use expr::{ExprForm, SlotExpr, SubqueryPlan, SubqueryResult, SubqueryUse};
pub use join::{JoinStep, Lookup, Scan};
pub use lower::{Skipped, lower};
pub use rel::MergeStep;
pub use window::{WindowMethod, WindowShortcut};
