//! Mode `repaired`: which rows of a table are in the one repair, a row at a time or all at once.

use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

use super::one_repair::kept_rows;
use super::remembered::{Outdated, Remembered};
use crate::catalog::Catalog;
use crate::conflicts::changes::Changes;
use crate::conflicts::{ConflictDetector, Demand, cost};
use crate::pg::base::cache::{self, Cache};
use crate::pg::base::formats::Formats;
use crate::pg::base::session;
use crate::pg::datum::row_addresses::RowAddresses;
use crate::pg::datum::store::Stores;
use crate::pg::schema::relation;
use crate::pg::{Context, Error, Oid, Relation, RelationKind, Row, RowBuffer, Sql, Value};
use crate::query::{Source, constraints_on};
use crate::repair::RowId;
use crate::scope::{Place, Purpose, Read, Scope, Sensitivity};
use crate::settings::{self, Path};

/// A query's use of a constrained relation.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TableRead {
    pub oid: Oid,
    /// Whether it is read without its children.
    pub only: bool,
    /// The owner of the view that reads it, unless the caller's own rights apply.
    pub role: Option<Oid>,
}

/// How a relation's dropped rows are kept out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repairing {
    /// By a condition on each row's address.
    ByAddress,
    /// By a function that returns the other rows, since those of a view or a foreign table have no address.
    Whole,
}

/// What a `LazyRepair` says of a row.
pub enum Kept {
    /// Whether the repair keeps it.
    Row(bool),
    /// The answer for all rows, which had become cheaper than asking about each.
    AllBut(RowAddresses),
}

/// Hands over all rows that a statement reads of a relation, under the constraints with which it started.
pub type WholeRows = Box<dyn Fn(&mut dyn FnMut(Row))>;

/// How the mode reads a relation, if a constraint binds its own rows.
pub fn repairing(oid: Oid, only: bool) -> Option<Repairing> {
    thread_local! {
        static KNOWN: Cache<(Oid, bool), Option<Repairing>> = Cache::default();
    }
    let catalog = Catalog::current();
    let find = || {
        constraints_on(&catalog, oid, only).first()?;
        let mut family =
            relation::ancestors(oid).into_iter().flat_map(relation::descendants).map(relation::kind);
        let has_addresses =
            family.all(|kind| matches!(kind, RelationKind::Stored | RelationKind::Partitioned));
        Some(if has_addresses { Repairing::ByAddress } else { Repairing::Whole })
    };
    let way = KNOWN.with(|known| known.get((oid, only), find))?;
    Some(if settings::forces(Path::Copy) { Repairing::Whole } else { way })
}

fn read_of(table: TableRead) -> Read {
    let read = Read { reader: table.role, ..Read::new(Relation::open(table.oid), table.only, Vec::new()) };
    Read { columns: read.readable_columns(), ..read }
}

/// The scope of one table, from this connection's cache if it is there.
fn scope_of(table: TableRead) -> Rc<Scope> {
    type Key = (TableRead, Oid, bool, String, Vec<Path>);
    thread_local! {
        static SCOPES: Cache<Key, Rc<Scope>> = Cache::default();
    }
    let key =
        (table, session::user(), session::row_security(), settings::trusted_functions(), settings::paths());
    let build = || Rc::new(Scope::of_query(vec![read_of(table)], Purpose::Repaired));
    SCOPES.with(|scopes| scopes.fetch(key, |scope| scope.revive(), build))
}

/// A scope with the settings under which its statement started. A cursor may be read much later.
struct Started {
    scope: Rc<Scope>,
    formats: Option<Formats>,
}

impl Started {
    fn now(scope: Rc<Scope>) -> Self {
        Self { formats: (scope.sensitivity() != Sensitivity::None).then(Formats::current), scope }
    }

    /// Runs `body` under those settings and within `cqa.max_memory`, and frees what it leaves in the server's memory.
    fn resume<T>(&self, body: impl FnOnce() -> T) -> T {
        let _budget = settings::budget();
        Context::default().run(|| {
            self.scope.require_same_meaning();
            match &self.formats {
                Some(formats) => formats.apply(body),
                None => body(),
            }
        })
    }
}

/// Decides rows as a scan asks about them. It holds none of the server's resources between calls, so it can be
/// dropped at any time.
pub struct LazyRepair {
    start: Rc<Started>,
    expected_rows: f64,
    /// The rows that have been decided, and whether they are kept.
    known: HashMap<Place, bool>,
    /// All dropped rows, if an earlier statement has found them.
    recalled: Option<RowAddresses>,
    /// Whether it uses what the connection remembers, and adds to that.
    remembers: bool,
    /// How much of its probes' cost it has added to `Remembered::spent`. `None` once it has found that nothing can be
    /// renewed in its snapshot.
    reported: Option<f64>,
    /// With the generation of the catalogs that its probes were made in. It is taken out while it works, so that an
    /// error drops it.
    detector: Option<(ConflictDetector, u64)>,
}

/// Gets ready to be asked about so many rows of a table, unless none can be dropped.
pub fn lookup(table: TableRead, rows: f64) -> Option<LazyRepair> {
    // The plan was made before copies were forced, and goes by the rows' own addresses.
    let scope = match settings::forces(Path::Copy) {
        true => session::with_settings(&[(c"cqa.debug_paths", "")], || scope_of(table)),
        false => scope_of(table),
    };
    if !scope.copies.is_empty() && scope.copies.replaces(&read_of(table)) {
        let name = Relation::open(table.oid).name;
        Error::unsupported(format!("mode repaired cannot read \"{name}\""))
            .detail("One of its children has another parent, which is constrained and has foreign rows.")
            .hint("Register the constraints on the table that queries name.")
            .raise();
    }
    if scope.constraints.is_empty() {
        return None;
    }
    let fresh = LazyRepair::new(Rc::new(Started::now(scope)), rows);
    let mut repair = LazyRepair { remembers: !settings::forces(Path::Probe), ..fresh };
    repair.recalled = repair.remembered().and_then(|remembered| remembered.recall(&repair.start.scope));
    Some(repair)
}

/// Each row that the detector has numbered, and whether the repair keeps it.
fn decide(detector: &mut ConflictDetector) -> impl Iterator<Item = (Place, bool)> {
    let decider = detector.decider();
    (0..).map(RowId).zip(kept_rows(detector, &decider)).map(|(row, kept)| (detector.place_of(row), kept))
}

impl LazyRepair {
    /// One that knows nothing of other statements.
    fn new(start: Rc<Started>, expected_rows: f64) -> Self {
        let known = HashMap::new();
        Self {
            start,
            expected_rows,
            known,
            recalled: None,
            remembers: false,
            reported: Some(0.0),
            detector: None,
        }
    }

    fn remembered(&self) -> Option<Rc<Remembered>> {
        self.remembers.then(|| Remembered::of(&self.start.scope)).flatten()
    }

    /// The names of the constraints that it goes by.
    pub fn constraints(&self) -> Vec<&str> {
        self.start.scope.constraints.iter().map(|bound| bound.constraint.name.as_str()).collect()
    }

    /// Adds the rows of another table that goes by the same constraints.
    pub fn share_with(&mut self, other: &Self) {
        self.expected_rows += other.expected_rows;
    }

    /// An index may have been dropped since the last fetch, and then the probes are chosen anew.
    fn take_detector(&mut self) -> (ConflictDetector, u64) {
        let generation = cache::generation();
        self.detector.take().filter(|&(_, made)| made == generation).unwrap_or_else(|| {
            let mut detector = ConflictDetector::new(self.start.scope.clone());
            detector.expect_later(Demand::Stream(self.expected_rows));
            (detector, generation)
        })
    }

    fn put_back(&mut self, detector: ConflictDetector, generation: u64) {
        // A copy may hold a file.
        self.detector = detector.stores.is_empty().then_some((detector, generation));
    }

    /// What asking about each row is likely to save, beside `dropped`, in the planner's units.
    pub fn saving(&mut self) -> f64 {
        if self.recalled.is_some() || !self.start.scope.copies.is_empty() {
            return 0.0;
        }
        self.start.clone().resume(|| {
            let (mut detector, generation) = self.take_detector();
            let renewable = self.remembered().filter(|remembered| remembered.can_renew(&self.start.scope));
            let renewal = renewable.map_or(f64::INFINITY, |own| own.cost_of_renewing(detector.scan_cost()));
            let saving = detector.saving(self.expected_rows).min(renewal);
            self.put_back(detector, generation);
            saving
        })
    }

    pub fn ask(&mut self, table: Oid, tid: u64) -> Kept {
        if let Some(dropped) = self.recalled.take() {
            return Kept::AllBut(dropped);
        }
        let Some(place) = self.start.scope.place(table, tid) else { return Kept::Row(true) };
        match self.known.get(&place) {
            Some(&kept) => Kept::Row(kept),
            None => self.start.clone().resume(|| self.explore(place)),
        }
    }

    /// Decides a row by itself, so that the work does not grow with the rows that were asked about before.
    fn explore(&mut self, place: Place) -> Kept {
        let (mut detector, generation) = self.take_detector();
        if self.should_renew(&detector) {
            return Kept::AllBut(self.all_dropped(detector));
        }
        if let Some(is_kept) = detector.is_kept(place) {
            self.known.insert(place, is_kept);
            self.put_back(detector, generation);
            return Kept::Row(is_kept);
        }
        detector.lookup(place);
        // The rows that came with it are decided too, so all that bears on them must be known.
        let mut next = 0;
        while next < detector.rows() && !detector.is_complete() {
            detector.lookup(detector.place_of(RowId(next as u32)));
            next += 1;
        }
        if detector.is_complete() {
            return Kept::AllBut(self.all_dropped(detector));
        }
        self.known.insert(place, true);
        if detector.rows() > 0 {
            self.known.extend(decide(&mut detector));
        }
        detector.release();
        detector.forget();
        self.put_back(detector, generation);
        Kept::Row(self.known[&place])
    }

    /// Whether the probes of this statement and of earlier ones have cost so much that all rows should be decided, and
    /// kept up to date from now on.
    fn should_renew(&mut self, detector: &ConflictDetector) -> bool {
        let (Some(reported), Some(remembered)) = (self.reported, self.remembered()) else { return false };
        let cost = remembered.cost_of_renewing(detector.scan_cost());
        let is_due = match detector.spent().map(|spent| spent + cost::START) {
            Some(_) if remembered.may_fail => false,
            Some(own) => {
                remembered.spent.update(|in_all| in_all + (own - reported).max(0.0));
                self.reported = Some(own);
                cost::is_worth_investing(cost, own, remembered.spent.get())
            }
            None => cost < detector.scan_cost(),
        };
        if is_due && !remembered.can_renew(&self.start.scope) {
            self.reported = None;
        }
        is_due && self.reported.is_some()
    }

    fn all_dropped(&self, detector: ConflictDetector) -> RowAddresses {
        let scope = &self.start.scope;
        let Some(remembered) = self.remembered() else { return self.scan(detector) };
        let (dropped, ledgers) = match remembered.advance(scope) {
            Some(outdated) if detector.is_complete() => (self.scan(detector), Some(outdated.ledgers)),
            Some(Outdated { dropped, changes, ledgers }) => (self.revise(dropped, &changes), Some(ledgers)),
            None => {
                let ledgers = remembered.start_ledgers(scope, detector.scan_cost());
                (self.scan(detector), ledgers)
            }
        };
        remembered.keep(scope, &dropped, ledgers);
        dropped
    }

    fn scan(&self, mut detector: ConflictDetector) -> RowAddresses {
        let scope = &self.start.scope;
        detector.scan_all();
        let earlier = self.known.iter().map(|(&place, &kept)| (place, kept));
        let dropped = decide(&mut detector).chain(earlier).filter(|&(_, kept)| !kept);
        RowAddresses::new(dropped.map(|(place, _)| (scope.table_of(place), place.position())).collect())
    }

    /// Decides the rows of the groups that have changed, with all that they bear on. The other fates hold as they were.
    fn revise(&self, earlier: RowAddresses, changes: &Changes) -> RowAddresses {
        if changes.before.is_empty() && changes.now.is_empty() {
            return earlier;
        }
        let mut fresh = Self::new(self.start.clone(), changes.now.len() as f64);
        for &(table, tid) in &changes.now {
            if let Kept::AllBut(dropped) = fresh.ask(table, tid) {
                return dropped;
            }
        }
        let address = |place: Place| (self.start.scope.table_of(place), place.position());
        let decided = fresh.known.keys().copied().map(address);
        let outdated: HashSet<(Oid, u64)> = changes.before.iter().copied().chain(decided).collect();
        let mut dropped = earlier.rows();
        dropped.retain(|row| !outdated.contains(row));
        dropped.extend(fresh.known.iter().filter(|&(_, &kept)| !kept).map(|(&place, _)| address(place)));
        RowAddresses::new(dropped)
    }

    /// All rows that the repair drops.
    pub fn dropped(&mut self) -> RowAddresses {
        if let Some(dropped) = self.recalled.take() {
            return dropped;
        }
        self.start.clone().resume(|| {
            let (detector, _) = self.take_detector();
            self.all_dropped(detector)
        })
    }
}

/// The rows of a relation that are in the repair, or else all that are stored.
pub fn rows(table: TableRead, is_repaired: bool) -> WholeRows {
    let start = is_repaired.then(|| Started::now(scope_of(table)));
    Box::new(move |emit| emit_rows(table, start.as_ref(), emit))
}

/// A column that the caller may not read is NULL; the server has checked that the query uses none such.
fn emit_rows(table: TableRead, start: Option<&Started>, emit: &mut dyn FnMut(Row)) {
    let _budget = settings::budget();
    let read = read_of(table);
    let mut list: Vec<String> = read.columns.iter().map(|name| Source::column("t", name)).collect();
    let places: Vec<Option<usize>> = read
        .relation
        .columns()
        .map(|column| read.columns.iter().position(|name| *name == column.name))
        .collect();
    let mut buffer = RowBuffer::default();
    let mut emit = |row: Row| {
        emit(buffer.set(places.iter().map(|place| place.map_or(Value::NULL, |at| row[at].clone()))))
    };
    let select = |list: &[String], source: &Source| {
        Sql::new(format!("SELECT {} FROM {} t", list.join(", "), source.from))
    };
    let Some(start @ Started { scope, .. }) = start else {
        return select(&list, &Source::direct(&read.relation, read.only, read.reader, false)).run(
            &[],
            Stores::NONE,
            emit,
        );
    };
    scope.require_same_meaning();
    let mut detector = ConflictDetector::new(scope.clone());
    let kept: HashMap<Place, bool> = start.resume(|| {
        detector.scan_all();
        decide(&mut detector).collect()
    });
    let source = scope.source_for(&read, None);
    let address = source.address_of("t").select(&mut list);
    select(&list, &source).run(&[], &detector.stores, |row| {
        if scope.place_in(row, &address).and_then(|place| kept.get(&place)) != Some(&false) {
            emit(row);
        }
    });
    scope.families.confirm();
}
