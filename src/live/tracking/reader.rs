//! Finding a snapshot's conflicts from its suspects.

use std::cell::{Cell, OnceCell};
use std::ops::ControlFlow;
use std::rc::Rc;

use hashbrown::HashSet;

use super::seal;
use super::store::{Shelf, Store};
use super::suspects::{self, Packed, Suspect, Unpacker};
use crate::catalog::{Constraint, Modifier};
use crate::live::forms::{Form, References};
use crate::live::search::Walk;
use crate::live::{Watched, journal};
use crate::pg::base::session;
use crate::pg::heap::Sight;
use crate::pg::heap::firing::{Command, has_pending_triggers};
use crate::pg::heap::row::StoredRow;
use crate::pg::{Context, Oid, OwnedValue};
use crate::query::shape::Shape;

/// So many suspects are counted for a first estimate.
const COUNTED: usize = 200;

/// One search among the suspects takes as long as reading those that stand for so many steps of `Tracked::work`.
const STEPS_PER_SEARCH: f64 = 80.0;

/// A tracked constraint whose suspects lead to all its conflicts in the active snapshot.
pub struct Tracked {
    pub(super) watched: Rc<Watched>,
    /// How often the suspects have been searched for a digest.
    searches: Cell<f64>,
    /// Those of all suspects, once that many searches have cost as much as reading them does.
    digests: OnceCell<HashSet<i64>>,
}

/// Why there is none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Untracked {
    Off,
    /// A write may have gone unseen.
    Stale,
    /// This snapshot sees rows of its own transaction whose checks it does not see.
    Early,
}

/// What a `Reading` hands over.
pub enum Found<'a> {
    /// A row of a key's or a dependency's group, with its values on the right. A row without a key, which violates a
    /// primary key alone, has no group.
    Member {
        group: Option<u32>,
        row: &'a StoredRow,
        right: &'a [OwnedValue],
    },
    /// The rows of a denial's violation, perhaps not for the first time.
    Edge(&'a [&'a StoredRow]),
    Orphan(&'a StoredRow),
}

/// The work that was allowed did not suffice.
pub struct Exhausted;

impl Tracked {
    pub fn open(constraint: &Constraint) -> Result<Self, Untracked> {
        let watched = constraint.has(Modifier::Tracked).then(|| Watched::named(&constraint.name));
        let watched = watched.flatten().filter(|own| own.constraint.relations == constraint.relations);
        let watched = watched.ok_or(Untracked::Off)?;
        if !seal::holds_in_snapshot(&watched) {
            return Err(Untracked::Stale);
        }
        let is_early = |snapshot: Command| {
            session::is_parallel_worker()
                || journal::is_ahead_of(snapshot)
                || watched.tables.leaves.iter().any(|leaf| has_pending_triggers(leaf.relation.oid))
        };
        if Command::of_snapshot().is_some_and(is_early) {
            Err(Untracked::Early)
        } else {
            Ok(Self { watched, searches: Cell::new(0.0), digests: OnceCell::new() })
        }
    }

    /// The tables that hold the rows of an alias.
    pub fn leaves(&self, alias: usize) -> impl Iterator<Item = Oid> {
        self.watched
            .tables
            .leaves
            .iter()
            .filter(move |leaf| leaf.aliases.has(alias))
            .map(|leaf| leaf.relation.oid)
    }

    pub fn shape(&self) -> &Shape {
        &self.watched.source.shape
    }

    /// About how many scans and rows it takes to find all conflicts: as many as last time, or else by the suspects.
    pub fn work(&self) -> f64 {
        let watched = &self.watched;
        if let Some(work) = watched.last_work.get() {
            return work;
        }
        let (store, mut count) = (Store::open(Shelf::Suspects), 0);
        let counting = store.visit_heads(watched.id, i64::MIN, |_| {
            count += 1;
            if count < COUNTED { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        let suspects =
            if counting.is_break() { store.estimated_rows().max(count as f64) } else { count as f64 };
        let scans: usize =
            watched.evaluate(|| watched.reading_searches().map(|search| search.scans(&watched.tables)).sum());
        let rows = if count == 0 && watched.needs_suspects() { 0.0 } else { watched.sealed_rows.get() };
        let work = suspects * scans as f64 + rows.max(2.0 * suspects);
        watched.last_work.set(Some(work));
        work
    }

    /// Whether `clears` can tell.
    pub fn can_clear(&self) -> bool {
        match &self.watched.form {
            Form::Groups(_) => self.watched.evaluate(|| self.watched.sides().is_hashed()),
            Form::Check(_) => true,
            Form::Denial | Form::References(_) => false,
        }
    }

    /// Whether a row of the snapshot is surely in no conflict. This takes one look among the suspects, however many
    /// partitions there are.
    pub fn clears(&self, table: Oid, tid: u64) -> bool {
        let watched = &self.watched;
        let Some(leaf) = watched.tables.leaf(table) else { return true };
        let Some(row) = leaf.columns.fetch(tid) else { return false };
        watched.evaluate(|| match &watched.form {
            Form::Groups(_) if !watched.sides().takes_part(&row) => true,
            Form::Groups(_) => watched.sides().digest(&row).is_some_and(|digest| !self.is_suspected(digest)),
            Form::Check(_) => !watched.is_in_violation(&Walk::new(&watched.tables, Sight::Snapshot), &row),
            Form::Denial | Form::References(_) => false,
        })
    }

    fn is_suspected(&self, digest: i64) -> bool {
        if let Some(digests) = self.digests.get() {
            return digests.contains(&digest);
        }
        let (store, id) = (Store::open(Shelf::Suspects), self.watched.id);
        if self.searches.replace(self.searches.get() + 1.0) * STEPS_PER_SEARCH <= self.work() {
            return store.has(id, digest);
        }
        self.digests.get_or_init(|| store.digests(id)).contains(&digest)
    }

    /// Gets ready to spend so many scans and rows. `None` if an index is gone, or is newer than the snapshot.
    pub fn read(&self, allowed: f64) -> Option<Reading<'_>> {
        let watched = &*self.watched;
        let are_usable = || {
            watched
                .evaluate(|| watched.reading_searches().all(|search| search.suits_snapshot(&watched.tables)))
        };
        let walk = Walk::within(&watched.tables, Sight::Snapshot, allowed);
        (watched.lock() && are_usable()).then_some(Reading { watched, walk })
    }

    /// Whether the catalogs are as they were when it was opened.
    pub fn lock(&self) -> bool {
        self.watched.lock()
    }
}

pub struct Reading<'a> {
    watched: &'a Watched,
    walk: Walk<'a>,
}

const GO_ON: ControlFlow<()> = ControlFlow::Continue(());

impl Reading<'_> {
    /// Hands over all conflicts, and perhaps some groups that have none.
    pub fn conflicts(&self, found: &mut dyn FnMut(Found)) -> Result<(), Exhausted> {
        let Self { watched, walk } = self;
        let mut seen = HashSet::new();
        _ = watched.evaluate(|| match &watched.form {
            Form::Check(violators) => violators.run(walk, &[], &mut |rows| {
                found(Found::Edge(rows));
                GO_ON
            }),
            Form::Groups(_) => self.each_suspect(|suspect| self.group(suspect, &mut seen, found)),
            Form::Denial => self.each_suspect(|suspect| self.edges(suspect, &mut seen, found)),
            Form::References(references) => self.each_suspect(|suspect| {
                suspects::orphans(walk, references, suspect, |child| {
                    if seen.insert(child.address()) {
                        found(Found::Orphan(child));
                    }
                    GO_ON
                })
            }),
        });
        self.finish()
    }

    /// Notes the work for the next estimate.
    fn finish(&self) -> Result<(), Exhausted> {
        let is_exhausted = self.walk.is_exhausted();
        self.watched.last_work.set(Some(self.walk.spent() * if is_exhausted { 2.0 } else { 1.0 }));
        if is_exhausted { Err(Exhausted) } else { Ok(()) }
    }

    fn each_suspect(&self, mut visit: impl FnMut(&Suspect) -> ControlFlow<()>) -> ControlFlow<()> {
        let mut unpacker = Unpacker::new(self.watched);
        Store::open(Shelf::Suspects).visit_from(self.watched.id, i64::MIN, Sight::Snapshot, |stored| {
            unpacker.unpack(&Packed::read(stored)).map_or(GO_ON, |suspect| visit(&suspect))
        })
    }

    /// Suspects of one group find the same row first.
    fn group(
        &self,
        suspect: &Suspect,
        firsts: &mut HashSet<(Oid, u64)>,
        found: &mut dyn FnMut(Found),
    ) -> ControlFlow<()> {
        let Form::Groups(groups) = &self.watched.form else { return GO_ON };
        let (sides, mut is_first) = (self.watched.sides(), true);
        let group = (!sides.lacks_key(&suspect.row)).then_some(firsts.len() as u32);
        _ = groups.members.run(&self.walk, &[&suspect.row], &mut |rows| {
            if std::mem::take(&mut is_first) && !firsts.insert(rows[1].address()) {
                return ControlFlow::Break(());
            }
            found(Found::Member { group, row: rows[1], right: &sides.right(rows[1]) });
            GO_ON
        });
        if self.walk.is_exhausted() { ControlFlow::Break(()) } else { GO_ON }
    }

    fn edges(
        &self,
        suspect: &Suspect,
        seen: &mut HashSet<(Oid, u64)>,
        found: &mut dyn FnMut(Found),
    ) -> ControlFlow<()> {
        let Self { watched, walk } = self;
        suspects::twins(watched, walk, suspect, |row| {
            if !seen.insert(row.address()) {
                return GO_ON;
            }
            watched.searches(suspect.aliases).try_for_each(|(_, search)| {
                search.run(walk, &[row], &mut |rows| {
                    found(Found::Edge(rows));
                    GO_ON
                })
            })
        })
    }

    /// For a foreign key: if a row has children, and `are_in_doubt` holds of all their parents, those two lists.
    pub fn family(
        &self,
        (table, tid): (Oid, u64),
        are_in_doubt: impl FnOnce(&[(Oid, u64)]) -> bool,
    ) -> Result<Option<Family>, Exhausted> {
        let Self { watched, walk } = self;
        let leaf = watched.tables.leaf(table).filter(|leaf| leaf.aliases.has(suspects::PARENT));
        let (Form::References(references), Some(leaf)) = (&watched.form, leaf) else { return Ok(None) };
        let References { parents, children, .. } = &**references;
        let family = Context::default().run(|| {
            let parent = leaf.columns.fetch(tid)?;
            let child = children.first(walk, &[&parent])?.pop()?;
            let parents = parents.addresses(walk, &[&child]);
            are_in_doubt(&parents).then(|| Family { parents, children: children.addresses(walk, &[&parent]) })
        });
        self.finish().map(|()| family)
    }
}

/// The rows on both sides of a foreign key that have one value.
pub struct Family {
    pub parents: Vec<(Oid, u64)>,
    pub children: Vec<(Oid, u64)>,
}
