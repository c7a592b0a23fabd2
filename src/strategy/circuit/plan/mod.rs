//! From an analysed tree to a plan whose leaves are statements that PostgreSQL runs.

mod aggregate;
mod compile;
mod cut;
mod expr;
mod join;
mod lower;
mod outline;
mod recursion;
mod rel;
mod window;

pub use aggregate::{AggregateKind, AggregatePlan};
pub use compile::{Carried, Compiler, GroupPlan, Operator, Partitioning, RecursionPlan, TopPlan, WindowPlan};
pub use expr::{ExprForm, SlotExpr, SubqueryPlan, SubqueryResult, SubqueryUse};
pub use join::{JoinStep, Lookup, Scan};
pub use lower::{Skipped, lower};
pub use outline::outline;
pub use rel::MergeStep;
pub use window::{FramePlan, WindowMethod};
