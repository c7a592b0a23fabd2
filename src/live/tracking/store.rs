//! The extension's two tables for tracking. Both have a constraint's id first, and an index that starts with it.

use std::ops::ControlFlow;
use std::rc::Rc;

use hashbrown::HashSet;

use crate::catalog;
use crate::live::pattern::{Conjunct, Pattern};
use crate::live::search::{Search, Walk};
use crate::live::tables::Tables;
use crate::pg::base::cache::Cache;
use crate::pg::heap::firing::Command;
use crate::pg::heap::row::{Standing, StoredRow};
use crate::pg::heap::versions::{Version, versions_at};
use crate::pg::heap::{Sight, private};
use crate::pg::run::write::with_latest_snapshot;
use crate::pg::schema::relation;
use crate::pg::schema::table::OwnTable;
use crate::pg::{Error, Oid, Row};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Shelf {
    Suspects,
    Seals,
}

/// One of the tables. Its first two columns are `watched` and `digest`.
pub struct Store {
    table: Oid,
    tables: Tables,
    /// The same with only those two columns.
    heads: Tables,
    /// The rows of one constraint with one digest.
    with_digest: Search,
    /// The rows of one constraint from a digest on.
    from_digest: Search,
    /// The rows of all constraints after one.
    beyond: Search,
}

impl Store {
    /// Raises an error in a database that has not been updated.
    pub fn open(shelf: Shelf) -> Rc<Self> {
        thread_local! {
            static KNOWN: Cache<Shelf, Rc<Store>> = Cache::default();
        }
        let lock = |store: &Rc<Self>| {
            relation::lock(store.table);
            true
        };
        KNOWN.with(|known| known.fetch(shelf, lock, || Rc::new(Self::new(shelf))))
    }

    fn new(shelf: Shelf) -> Self {
        let name = if shelf == Shelf::Suspects { c"suspects" } else { c"seals" };
        let table = catalog::own_schema().and_then(|schema| OwnTable::find(schema, name));
        let OwnTable(table) = table.unwrap_or_else(|| Error::outdated().raise());
        let search = |condition: &str| {
            let conjuncts = vec![Conjunct::Condition(condition.to_owned())];
            Search::new(Pattern { rows: vec![0, 0], conjuncts, is_distinct: false }, &[0])
        };
        Self {
            table,
            tables: Tables::single(table, usize::MAX),
            heads: Tables::single(table, 2),
            with_digest: search("t1.watched = t0.watched AND t1.digest = t0.digest"),
            from_digest: search("t1.watched = t0.watched AND t1.digest >= t0.digest"),
            beyond: search("t1.watched > t0.watched"),
        }
    }

    fn bound(&self, id: i64, digest: i64) -> StoredRow {
        StoredRow::imagined(self.table, vec![id.into(), digest.into()])
    }

    /// Hands over a constraint's rows in the order of their digests, from `first` on.
    pub fn visit_from(
        &self,
        id: i64,
        first: i64,
        sight: Sight,
        mut visit: impl FnMut(&StoredRow) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        self.from_digest
            .run(&Walk::new(&self.tables, sight), &[&self.bound(id, first)], &mut |rows| visit(rows[1]))
    }

    /// Hands over a constraint's rows in the active snapshot.
    pub fn visit(&self, id: i64, mut visit: impl FnMut(&StoredRow)) {
        _ = self.visit_from(id, i64::MIN, Sight::Snapshot, |row| {
            visit(row);
            ControlFlow::Continue(())
        });
    }

    /// Hands over the digests of a constraint's rows in the active snapshot, from `first` on.
    pub fn visit_heads(
        &self,
        id: i64,
        first: i64,
        mut visit: impl FnMut(i64) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let walk = Walk::new(&self.heads, Sight::Snapshot);
        self.from_digest.run(&walk, &[&self.bound(id, first)], &mut |rows| {
            visit(rows[1].values[1].int8().unwrap_or_default())
        })
    }

    /// The digests of a constraint's rows in the active snapshot, and perhaps some more.
    pub fn digests(&self, id: i64) -> HashSet<i64> {
        let mut digests = HashSet::new();
        if !private::visit_entries(self.table, id, |digest, _| _ = digests.insert(digest)) {
            self.visit(id, |row| digests.extend(row.values[1].int8()));
        }
        digests
    }

    /// The versions of a constraint's rows in the active snapshot, sorted.
    pub fn versions(&self, id: i64) -> Vec<Version> {
        let mut tids = Vec::new();
        if !private::visit_entries(self.table, id, |_, tid| tids.push(tid)) {
            self.visit(id, |row| tids.push(row.tid));
        }
        tids.sort_unstable();
        tids.dedup();
        versions_at(self.table, &tids).into_iter().flatten().collect()
    }

    pub fn fetch(&self, tid: u64) -> Option<StoredRow> {
        self.tables.leaves[0].columns.fetch(tid)
    }

    pub fn has(&self, id: i64, digest: i64) -> bool {
        self.with_digest.finds_any(&Walk::new(&self.heads, Sight::Snapshot), &[&self.bound(id, digest)])
    }

    /// Of all constraints together.
    pub fn estimated_rows(&self) -> f64 {
        relation::estimated_rows(self.table)
    }

    pub fn insert(&self, row: Row) {
        private::insert(self.table, row);
    }

    /// Deletes a row, unless this command has written it or another transaction is changing it.
    pub fn delete(&self, row: &StoredRow) {
        let is_earlier = row.command.is_none_or(|command| command < Command::current().number);
        if is_earlier && matches!(row.standing, Standing::Settled | Standing::Recent) {
            private::delete_unless_busy(self.table, row.tid);
        }
    }

    /// Deletes a constraint's rows.
    pub fn clear(&self, id: i64) {
        with_latest_snapshot(|| self.visit(id, |row| self.delete(row)));
    }

    /// Deletes the rows of the constraints that are gone, given the column that has their table.
    pub fn clear_orphans(&self, column: usize) {
        with_latest_snapshot(|| {
            let (walk, mut id) = (Walk::new(&self.tables, Sight::Snapshot), i64::MIN);
            while let Some(found) = self.beyond.first(&walk, &[&self.bound(id, 0)]) {
                id = found[0].values[0].int8().unwrap_or(i64::MAX);
                let table = found[0].values[column].oid().unwrap_or_default();
                if crate::pg::schema::lookup::relation_class(table).is_none() {
                    self.clear(id);
                }
            }
        });
    }
}
