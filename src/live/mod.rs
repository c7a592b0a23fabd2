//! Watching writes: enforcing a constraint, and tracking its conflicts.
//!
//! Both rest on one trigger (`triggers`), which hands each written row to `writes`. That looks for the other rows of a
//! violation (`forms`, `pattern`, `search`) through the table's `indexes`. `enforce` refuses the write if the violation is
//! new, with a `refusal` in PostgreSQL's words. Otherwise the row's values become one of the `suspects`, from which a
//! reader finds all conflicts again, for as long as the `seal` says that no write has gone unseen.

mod enforcing;
mod finding;
mod journal;
mod tracking;

pub mod ddl;
pub mod indexes;
pub mod triggers;
mod watched;
mod writes;

pub use enforcing::exemption::let_through;
pub use finding::tables;
pub use tracking::{ledger, reader, seal, store, suspects};
pub use watched::Watched;
pub use writes::after_write;

use enforcing::{enforce, exemption, refusal};
use finding::{forms, pattern, search, sides};

use crate::catalog::{Catalog, Constraint, Modifier};
use crate::pg::Oid;
use crate::pg::base::cache;
use crate::pg::run::write::with_latest_snapshot;
use crate::pg::schema::relation;

/// Whether `cqa_enforce` is on for a constraint.
pub fn is_enforced(constraint: &Constraint) -> bool {
    constraint.has(Modifier::Enforced)
}

/// Forgets the suspects that lead to no conflict any longer, of the tracked constraints on a relation's rows.
pub fn prune(relation: Oid) {
    let family = [relation::ancestors(relation), relation::descendants(relation)].concat();
    for constraint in
        Catalog::current().constraints.iter().filter(|constraint| constraint.has(Modifier::Tracked))
    {
        if constraint.relations.iter().any(|own| family.contains(own))
            && let Ok(watched) = Watched::new(constraint)
        {
            with_latest_snapshot(|| suspects::prune(&watched));
            // Each connection would go by the work that the suspects used to take.
            cache::invalidate();
        }
    }
}

/// Whether `cqa_enforce` or `cqa_track` is on for a constraint.
pub fn is_watched(constraint: &Constraint) -> bool {
    constraint.has(Modifier::Enforced) || constraint.has(Modifier::Tracked)
}
