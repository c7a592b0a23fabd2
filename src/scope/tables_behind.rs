//! All that may be read to answer for one relation, which a cursor must therefore keep from changing.

use std::rc::Rc;

use hashbrown::HashSet;

use crate::catalog::Catalog;
use crate::pg::Oid;
use crate::pg::base::cache::Cache;
use crate::pg::schema::relation;
use crate::pg::tree::inspect::View;
use crate::query::constraints_on;

/// The relation, its partitions, the tables under a view, those that constraints link to them, and so on.
pub fn tables_behind(oid: Oid) -> Rc<[Oid]> {
    thread_local! {
        static KNOWN: Cache<Oid, Rc<[Oid]>> = Cache::default();
    }
    let catalog = Catalog::current();
    let find = || {
        let mut found = Vec::new();
        let mut seen = HashSet::new();
        let mut pending = vec![oid];
        while let Some(next) = pending.pop() {
            if seen.contains(&next) {
                continue;
            }
            found.extend(relation::descendants(next).into_iter().filter(|&member| seen.insert(member)));
            let under = View::get(next).map(|view| view.tree.root().node().relations());
            pending.extend(under.into_iter().flatten().map(|(table, _)| table));
            pending.extend(constraints_on(&catalog, next, false).iter().flat_map(|it| it.relations.clone()));
        }
        found.into()
    };
    KNOWN.with(|known| known.get(oid, find))
}
