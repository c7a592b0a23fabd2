//! A table's primary key.

use pgrx::pg_sys;

use super::relation::{Relation, with_open};
use crate::pg::base::list;

impl Relation {
    /// The columns of its primary key, in the key's order; none if it has no such key.
    pub fn primary_key(&self) -> Vec<String> {
        // SAFETY: the relation is open, and the list is a copy.
        let indexes = with_open(self.oid, |table| unsafe { list::oids(pg_sys::RelationGetIndexList(table)) });
        // SAFETY: an open index has its pg_index row, which lists its keys.
        let keys = |index: &mut pg_sys::RelationData| unsafe {
            let form = &*index.rd_index;
            form.indisprimary.then(|| form.indkey.values.as_slice(form.indnkeyatts as usize).to_vec())
        };
        let numbers = indexes.into_iter().flatten().find_map(|index| with_open(index, keys)?);
        let name = |number: i16| Some(self.attributes.get(number as usize - 1)?.as_ref()?.name.clone());
        numbers.into_iter().flatten().filter_map(name).collect()
    }
}
