//! Noticing that a table became a partition or a child in the middle of a call.
//!
//! A reader's lock does not hold up `ATTACH PARTITION` or `INHERIT`. A statement planned afterwards
//! would read rows that the scope knows nothing of, and they would pass for rows without a conflict.

use std::cell::Cell;

use hashbrown::HashSet;

use super::{Read, leaves};
use crate::pg::base::cache;
use crate::pg::run::snapshot;
use crate::pg::schema::relation;
use crate::pg::{Code, Error, Oid, Relation};

/// Some relations, each with the tables that held its rows.
#[derive(Default)]
pub struct Families {
    known: HashSet<(Oid, Vec<Oid>)>,
    /// Those of them and of their descendants that have had children.
    parents: HashSet<Oid>,
    /// The generation of the catalogs in which that was last found to be so.
    confirmed: Cell<Option<u64>>,
}

impl Families {
    pub(super) fn of<'a>(reads: impl Iterator<Item = &'a Read>) -> Self {
        let known = reads.filter(|read| !read.only).map(|read| (read.relation.oid, read.leaves.clone()));
        let known: HashSet<_> = known.collect();
        let members = known.iter().flat_map(|(oid, _)| relation::descendants(*oid));
        let parents = members.filter(|&member| relation::may_have_children(member)).collect();
        Self { known, parents, confirmed: Cell::new(None) }
    }

    /// Raises `40001` if one of them has lost a partition or child, with its rows, since the snapshot.
    pub(super) fn require_children(&self) {
        self.parents.iter().copied().for_each(snapshot::require_children);
    }

    /// Raises `40001` unless the statements that have been planned so far read just those tables.
    pub fn confirm(&self) {
        let generation = Some(cache::generation());
        if self.confirmed.get() == generation {
            return;
        }
        if let Some((oid, _)) = self.known.iter().find(|(oid, known)| leaves(*oid, false) != *known) {
            let message = "could not serialize access due to a concurrent change of partitions";
            Error::new(Code::ERRCODE_T_R_SERIALIZATION_FAILURE, message)
                .detail(format!(
                    "\"{}\" gained or lost a partition or child during the call.",
                    Relation::open(*oid).name
                ))
                .hint("Run the statement again.")
                .raise();
        }
        self.confirmed.set(generation);
    }
}
