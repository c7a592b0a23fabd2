//! The commands, one file each. Those on a query are methods of [`Prepared`].

mod answers;
mod blame;
mod clean;
pub mod correct;
mod dropped;
mod explain;
mod graph;
pub mod live;
mod prepared;
mod ranges;
mod repair;
mod rewrite;
mod suggest;
mod survey;
mod why_not;

pub use clean::{
    CleanOptions, OutcomeCounts, clean, clean_online, correct_cells, merge, migration, preview, undo,
};
pub use dropped::dropped;
pub use prepared::Prepared;
pub use repair::one_repair;
pub use suggest::suggest;
pub use survey::Survey;
pub use why_not::Action;
