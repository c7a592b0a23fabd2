//! Which groups of a tracked key or dependency may have changed from one snapshot to a later one.
//!
//! A ledger lists the versions in the group of each suspect that it has seen. A violation that goes takes a listed version
//! along. One that comes has a last writer, who has noted a suspect. If the earlier snapshot did not see that writer, the
//! suspect is new to the ledger. If it did, the violation's other rows were stored by then, and the ledger has met them
//! as uncommitted. Such a group stays *open*, and is searched each time. An update that keeps the constraint's values
//! notes no suspect, but it ends a version that is listed, or is one of those uncommitted rows.

use std::ops::ControlFlow;
use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

use super::reader::Tracked;
use super::store::{Shelf, Store};
use super::suspects::{Packed, Unpacker};
use crate::live::forms::Form;
use crate::live::search::{Search, Walk};
use crate::pg::base::watch;
use crate::pg::heap::Sight;
use crate::pg::heap::row::{Standing, StoredRow};
use crate::pg::heap::versions::{Version, versions_at};
use crate::pg::{Context, Oid};

/// A version in a group.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Line {
    version: Version,
    group: usize,
}

#[derive(Default)]
pub struct Ledger {
    /// The digest of the seal under which it was begun.
    seal: Option<i64>,
    /// The versions of the suspects in the last snapshot, sorted.
    suspects: Vec<Version>,
    /// The suspect of each group. It stays when it is pruned, as an equal one may then stand for its rows.
    groups: Vec<Rc<Packed>>,
    numbers: HashMap<Rc<Packed>, usize>,
    /// The memory that those take.
    group_bytes: usize,
    open: HashSet<usize>,
    /// For each table, sorted.
    lines: HashMap<Oid, Vec<Line>>,
}

/// The addresses of the rows in the groups that may have changed.
#[derive(Default)]
pub struct Changes {
    /// As they were listed.
    pub before: Vec<(Oid, u64)>,
    /// In the active snapshot.
    pub now: Vec<(Oid, u64)>,
}

impl Ledger {
    /// How many versions `advance` tests.
    pub fn versions(&self) -> usize {
        self.suspects.len() + self.lines.values().map(Vec::len).sum::<usize>()
    }

    /// How many groups it searches in any case.
    pub fn open_groups(&self) -> usize {
        self.open.len()
    }

    /// About the memory that it takes.
    pub fn bytes(&self) -> usize {
        self.versions() * size_of::<Line>() + self.group_bytes
    }

    /// Goes on to the active snapshot, which must see all that the last did, and no write of this transaction. Gives
    /// up where that takes more scans and rows than are `allowed`, or more bytes than there is `room` for.
    pub fn advance(
        mut self,
        tracked: &Tracked,
        allowed: f64,
        room: usize,
        changes: &mut Changes,
    ) -> Option<Self> {
        let watched = &*tracked.watched;
        let (Form::Groups(groups), Some(seal)) = (&watched.form, watched.good_seal.get()) else {
            return None;
        };
        tracked.read(allowed)?;
        if *self.seal.get_or_insert(seal) != seal {
            return None;
        }
        let mut changed = std::mem::take(&mut self.open);
        self.add_new_suspects(watched.id, room, &mut changed)?;
        self.add_ended_versions(&mut changed);
        if changed.is_empty() {
            return Some(self);
        }
        for (&table, lines) in &mut self.lines {
            let taken = lines.extract_if(.., |line| changed.contains(&line.group));
            changes.before.extend(taken.map(|line| (table, line.version.tid)));
        }
        let walks = [Sight::SinceSnapshot, Sight::Snapshot]
            .map(|sight| Walk::within(&watched.tables, sight, allowed));
        let (mut unpacker, mut scratch) = (Unpacker::new(watched), Context::default());
        let mut found: HashMap<Oid, Vec<(u64, usize)>> = HashMap::new();
        let mut bytes = self.bytes();
        for group in changed {
            watch::check();
            let (rows, is_open) = scratch.scratch(|| {
                let Some(suspect) = unpacker.unpack(&self.groups[group]) else { return (Vec::new(), false) };
                watched.evaluate(|| search(&groups.members, &walks, &suspect.row))
            });
            bytes += rows.len() * size_of::<Line>();
            if bytes > room || walks.iter().any(Walk::is_exhausted) {
                return None;
            }
            self.open.extend(is_open.then_some(group));
            rows.iter().for_each(|&(table, tid)| found.entry(table).or_default().push((tid, group)));
            changes.now.extend(rows);
        }
        for (table, rows) in found {
            self.add_lines(table, rows)?;
        }
        Some(self)
    }

    fn add_new_suspects(&mut self, id: i64, room: usize, changed: &mut HashSet<usize>) -> Option<()> {
        const GROUP: usize = size_of::<Packed>() + 6 * size_of::<usize>();
        let (store, mut scratch) = (Store::open(Shelf::Suspects), Context::default());
        let earlier = std::mem::replace(&mut self.suspects, store.versions(id));
        if earlier == self.suspects {
            return Some(());
        }
        for version in self.suspects.iter().filter(|version| earlier.binary_search(version).is_err()) {
            watch::check();
            let packed = Rc::new(scratch.scratch(|| Some(Packed::read(&store.fetch(version.tid)?)))?);
            changed.insert(*self.numbers.entry(packed).or_insert_with_key(|packed| {
                self.group_bytes += GROUP + packed.value_bytes();
                self.groups.push(packed.clone());
                self.groups.len() - 1
            }));
            if self.group_bytes > room {
                return None;
            }
        }
        Some(())
    }

    fn add_ended_versions(&self, changed: &mut HashSet<usize>) {
        for (&table, lines) in &self.lines {
            let now = versions_at(table, &Vec::from_iter(lines.iter().map(|line| line.version.tid)));
            let ended = lines.iter().zip(now).filter(|(line, now)| *now != Some(line.version));
            changed.extend(ended.map(|(line, _)| line.group));
        }
    }

    /// `rows` are addresses in the active snapshot, each with its group.
    fn add_lines(&mut self, table: Oid, mut rows: Vec<(u64, usize)>) -> Option<()> {
        rows.sort_unstable();
        let versions = versions_at(table, &Vec::from_iter(rows.iter().map(|&(tid, _)| tid)));
        let lines = self.lines.entry(table).or_default();
        for (version, (_, group)) in versions.into_iter().zip(rows) {
            lines.push(Line { version: version?, group });
        }
        lines.sort();
        Some(())
    }
}

/// The rows of a suspect's group in the active snapshot, and whether it has versions that a later one may see instead.
fn search(members: &Search, [all, visible]: &[Walk; 2], suspect: &StoredRow) -> (Vec<(Oid, u64)>, bool) {
    let mut rows = Vec::new();
    let outcome = members.run(all, &[suspect], &mut |found| {
        rows.push(found[1].address());
        if found[1].standing == Standing::Settled {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    });
    if outcome.is_break() { (members.addresses(visible, &[suspect]), true) } else { (rows, false) }
}
