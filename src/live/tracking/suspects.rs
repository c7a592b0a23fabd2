//! Suspects: values that lead to conflicts again. A `ctid` would not last.
//!
//! Whoever writes a row that may be in a conflict adds a suspect, in the same transaction. So every snapshot has a
//! suspect for each of its conflicts, on a standby too. It may have more: those that lead nowhere any longer are pruned
//! by whoever finds that no version of any row, committed or not, bears them out. A later conflict has a later writer.

use std::ops::ControlFlow;

use hashbrown::{HashMap, HashSet};

use crate::live::forms::{Form, References};
use crate::live::search::Walk;
use crate::live::store::{Shelf, Store};
use crate::live::tables::Aliases;
use crate::live::watched::{Watched, digest};
use crate::pg::base::watch;
use crate::pg::heap::Sight;
use crate::pg::heap::row::{self, Standing, StoredRow};
use crate::pg::{Context, Oid, OwnedValue, Type, Value};

pub const CHILD: usize = 0;
pub const PARENT: usize = 1;

/// Each new suspect has so many others examined, so that about half of them at most lead nowhere.
const EXAMINED: usize = 2;

/// The most stored versions that one new suspect looks at.
const LOOKED_AT: usize = 64;

/// The column of `_cqa.suspects` that has the constraint's first relation.
pub const RELATION: usize = 2;

/// A suspect as it is stored.
#[derive(PartialEq, Eq, Hash)]
pub struct Packed {
    /// Rows of one group of a key or a dependency have the same, if their values can be hashed.
    digest: i64,
    aliases: u64,
    /// A digest of the values' types. They cannot be read as any others.
    layout: i64,
    /// The table that the row was in. Where a key decides the partition, its conflicts are there too.
    table: Oid,
    bytes: Vec<u8>,
}

pub struct Suspect {
    /// Those that the row may stand for.
    pub aliases: Aliases,
    pub row: StoredRow,
}

fn layout(types: &[Option<Type>]) -> i64 {
    digest(types.iter().flat_map(|ty| ty.map_or(0, |ty| ty.oid.to_u32()).to_le_bytes()))
}

impl Packed {
    pub fn new(watched: &Watched, row: &StoredRow, aliases: Aliases) -> Self {
        let types = watched.tables.types(aliases);
        let is_needed = |at: usize| match &watched.form {
            Form::Groups(groups) => groups.columns.contains(&watched.tables.names[at]),
            _ => types[at].is_some(),
        };
        let null = Value::NULL;
        let values =
            row.values.iter().enumerate().map(|(at, value)| if is_needed(at) { value } else { &null });
        let bytes = row::pack(values);
        let of_group = matches!(watched.form, Form::Groups(_)).then(|| watched.sides().digest(row)).flatten();
        let digest = of_group.unwrap_or_else(|| digest(bytes.iter().copied()));
        Self { digest, aliases: aliases.0, layout: layout(&types), table: row.table, bytes }
    }

    pub fn read(stored: &StoredRow) -> Self {
        let [_, digest, _, aliases, layout, table, bytes] = &stored.values[..] else {
            unreachable!("the table has these columns")
        };
        Self {
            digest: digest.int8().unwrap_or_default(),
            aliases: aliases.int8().unwrap_or_default() as u64,
            layout: layout.int8().unwrap_or_default(),
            table: table.oid().unwrap_or_default(),
            bytes: bytes.bytea().unwrap_or_default().into_owned(),
        }
    }

    pub fn value_bytes(&self) -> usize {
        self.bytes.len()
    }

    fn insert(&self, watched: &Watched, store: &Store) {
        let row: [OwnedValue; 7] = [
            watched.id.into(),
            self.digest.into(),
            watched.constraint.relations[0].into(),
            (self.aliases as i64).into(),
            self.layout.into(),
            self.table.into(),
            Value::from_bytea(&self.bytes),
        ];
        store.insert(&row);
    }
}

/// Reads suspects, and remembers the types of the last.
pub struct Unpacker<'a> {
    watched: &'a Watched,
    known: Option<(u64, i64, Vec<Option<Type>>)>,
}

impl<'a> Unpacker<'a> {
    pub fn new(watched: &'a Watched) -> Self {
        Self { watched, known: None }
    }

    /// `None` for one from before a change of type.
    pub fn unpack(&mut self, packed: &Packed) -> Option<Suspect> {
        let aliases = Aliases(packed.aliases);
        self.known.take_if(|known| known.0 != aliases.0);
        let (_, own, types) = self.known.get_or_insert_with(|| {
            let types = self.watched.tables.types(aliases);
            (aliases.0, layout(&types), types)
        });
        let values = (*own == packed.layout).then(|| row::unpack(&packed.bytes, types))?;
        Some(Suspect { aliases, row: StoredRow::imagined(packed.table, values) })
    }
}

/// Adds a row's values as a suspect. Another transaction's equal one may be pruned at any time, so ours takes its place.
pub fn note(watched: &Watched, row: &StoredRow, aliases: Aliases) {
    let (store, packed) = (Store::open(Shelf::Suspects), Packed::new(watched, row, aliases));
    let (mut is_noted, mut examined, mut looked_at) = (false, 0, 0);
    let mut unpacker = Unpacker::new(watched);
    _ = store.visit_from(watched.id, packed.digest, Sight::SinceSnapshot, |stored| {
        looked_at += 1;
        if matches!(stored.standing, Standing::Settled | Standing::Recent) {
            let other = Packed::read(stored);
            match (other == packed, stored.command) {
                (true, Some(_)) => is_noted = true,
                (true, None) => store.delete(stored),
                (false, Some(_)) => examined += 1,
                (false, None) => {
                    examined += 1;
                    if unpacker.unpack(&other).is_none_or(|suspect| !is_borne_out(watched, &suspect)) {
                        store.delete(stored);
                    }
                }
            }
        }
        let is_done = is_noted || examined == EXAMINED || looked_at == LOOKED_AT;
        if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    if !is_noted {
        packed.insert(watched, &store);
    }
}

/// For a foreign key: notes a parent that goes and may have children, and a child that comes and may lack a parent.
pub fn note_reference(
    watched: &Watched,
    references: &References,
    old: Option<&StoredRow>,
    new: Option<&StoredRow>,
) {
    let walk = Walk::new(&watched.tables, Sight::SinceTransaction);
    if let Some(parent) = old.filter(|row| watched.aliases_of(row).has(PARENT))
        && references
            .children
            .first(&walk, &[parent])
            .is_some_and(|child| may_be_orphan(&walk, references, &child[0]))
    {
        note(watched, parent, Aliases::only(PARENT));
    }
    if let Some(child) = new.filter(|row| watched.aliases_of(row).has(CHILD))
        && may_be_orphan(&walk, references, child)
    {
        note(watched, child, Aliases::only(CHILD));
    }
}

/// A parent counts only if nobody is changing it. Whoever does so later will see the child.
pub fn may_be_orphan(walk: &Walk, references: &References, child: &StoredRow) -> bool {
    let mut stop_at_settled = |rows: &[&StoredRow]| match rows[1].standing {
        Standing::Settled => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    references.needs_parent.finds_any(walk, &[child])
        && references.parents.run(walk, &[child], &mut stop_at_settled).is_continue()
}

/// Hands over the children that a suspect of a foreign key stands for, unless they have a parent.
pub fn orphans(
    walk: &Walk,
    references: &References,
    suspect: &Suspect,
    mut visit: impl FnMut(&StoredRow) -> ControlFlow<()>,
) -> ControlFlow<()> {
    if suspect.aliases.has(CHILD) && !may_be_orphan(walk, references, &suspect.row) {
        return ControlFlow::Continue(());
    }
    if suspect.aliases.has(CHILD) {
        // The children's own equality may be wider than the key's.
        return references.siblings.run(walk, &[&suspect.row], &mut |rows| match may_be_orphan(
            walk, references, rows[1],
        ) {
            true => visit(rows[1]),
            false => ControlFlow::Continue(()),
        });
    }
    // All children of one value have the same parents.
    match references.children.first(walk, &[&suspect.row]) {
        Some(child) if may_be_orphan(walk, references, &child[0]) => {
            references.children.run(walk, &[&suspect.row], &mut |rows| visit(rows[1]))
        }
        _ => ControlFlow::Continue(()),
    }
}

/// Hands over the rows that have a suspect's values, if they are in a violation; some more than once.
///
/// No index need find a row by its own values. But such a row is in a violation with whatever the suspect would be.
pub fn twins(
    watched: &Watched,
    walk: &Walk,
    suspect: &Suspect,
    mut visit: impl FnMut(&StoredRow) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let mut offer = |row: &StoredRow| match row.has_values_of(&suspect.row)
        && watched.aliases_of(row) == suspect.aliases
    {
        true => visit(row),
        false => ControlFlow::Continue(()),
    };
    for (denial, search) in watched.searches(suspect.aliases) {
        let Some(others) = search.first(walk, &[&suspect.row]) else { continue };
        others.iter().try_for_each(&mut offer)?;
        let way_back = denial.searches.get(search.row_at(walk.tables, 1)).unwrap_or(search);
        way_back.run(walk, &[&others[0]], &mut |rows| rows[1..].iter().copied().try_for_each(&mut offer))?;
    }
    ControlFlow::Continue(())
}

/// Whether a suspect may lead to a conflict, now or once the open transactions have ended.
fn is_borne_out(watched: &Watched, suspect: &Suspect) -> bool {
    let walk = Walk::new(&watched.tables, Sight::SinceTransaction);
    let stop_at_violation = |row: &StoredRow| match watched.is_in_violation(&walk, row) {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    };
    let found = match &watched.form {
        Form::Groups(groups) => {
            groups.members.run(&walk, &[&suspect.row], &mut |rows| stop_at_violation(rows[1]))
        }
        Form::Denial => twins(watched, &walk, suspect, stop_at_violation),
        Form::References(references) => orphans(&walk, references, suspect, |_| ControlFlow::Break(())),
        Form::Check(_) => ControlFlow::Continue(()),
    };
    found.is_break()
}

/// Deletes the suspects in the active snapshot that lead nowhere, and returns the others. Equal ones give way to a new
/// one, since a ledger may know only some of them.
pub fn prune(watched: &Watched) -> HashSet<Packed> {
    let (store, mut unpacker) = (Store::open(Shelf::Suspects), Unpacker::new(watched));
    let mut kept: HashMap<Packed, Vec<u64>> = HashMap::new();
    watched.evaluate(|| {
        store.visit(watched.id, |stored| {
            let packed = Packed::read(stored);
            if kept.contains_key(&packed)
                || unpacker.unpack(&packed).is_some_and(|suspect| is_borne_out(watched, &suspect))
            {
                kept.entry(packed).or_default().push(stored.tid);
            } else {
                store.delete(stored);
            }
        });
    });
    let mut scratch = Context::default();
    for (packed, tids) in kept.iter().filter(|(_, tids)| tids.len() > 1) {
        watch::check();
        scratch.scratch(|| {
            tids.iter().filter_map(|&tid| store.fetch(tid)).for_each(|stored| store.delete(&stored));
            packed.insert(watched, &store);
        });
    }
    kept.into_keys().collect()
}

/// Adds a suspect for each of these rows of the active snapshot, which a scan has found in conflicts. One serves a
/// whole group, however its rows spell the key.
pub fn add_scanned(watched: &Watched, rows: impl Iterator<Item = (Oid, u64)>) {
    let (store, mut known) = (Store::open(Shelf::Suspects), prune(watched));
    let (mut scratch, walk) = (Context::default(), Walk::new(&watched.tables, Sight::Snapshot));
    let mut served: HashSet<(Oid, u64)> = HashSet::new();
    for (table, tid) in rows {
        watch::check();
        let Some(leaf) = watched.tables.leaf(table).filter(|_| !served.remove(&(table, tid))) else {
            continue;
        };
        let aliases = match watched.form {
            Form::Check(_) => continue,
            Form::References(_) if !leaf.aliases.has(CHILD) => continue,
            Form::References(_) => Aliases::only(CHILD),
            Form::Groups(_) | Form::Denial => leaf.aliases,
        };
        scratch.scratch(|| {
            let row = leaf.columns.fetch(tid).expect("the scan ran in the same snapshot");
            let packed = watched.evaluate(|| Packed::new(watched, &row, aliases));
            if !known.contains(&packed) {
                packed.insert(watched, &store);
                known.insert(packed);
            }
            if let Form::Groups(groups) = &watched.form {
                let members = watched.evaluate(|| groups.members.addresses(&walk, &[&row]));
                served.extend(members.into_iter().filter(|&member| member != (table, tid)));
            }
        });
    }
}
