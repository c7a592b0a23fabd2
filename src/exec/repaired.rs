//! Mode `repaired`: which rows of a table are in the one repair, a row at a time or all at once.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;

use super::one_repair::kept_rows;
use crate::catalog::Catalog;
use crate::conflicts::ConflictDetector;
use crate::pg::base::cache::Cache;
use crate::pg::base::session;
use crate::pg::base::settings::{self, Path};
use crate::pg::datum::row_addresses::RowAddresses;
use crate::pg::run::store::Stores;
use crate::pg::run::visibility::Visibility;
use crate::pg::schema::relation;
use crate::pg::{Context, Error, Oid, Relation, RelationKind, Row, RowBuffer, Sql, Value};
use crate::query::{Source, constraints_on};
use crate::repair::RowId;
use crate::scope::{Place, Purpose, Read, Scope};

/// About how long a scan for conflicts takes, for each unit of its cost.
const SCAN_TIME: Duration = Duration::from_micros(6);

/// About how long it takes to find that one row is in no conflict.
const PROBE_TIME: Duration = Duration::from_micros(5);

/// Where a scan is expected to be needed, probes still get this share of its time, in case the client
/// stops after the first rows.
const TRIAL_SHARE: f64 = 0.03;

/// The largest list of dropped rows that a connection keeps for its next statement.
const MAX_REMEMBERED: usize = 8 << 20;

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
    let way = KNOWN.with(|known| known.fetch((oid, only), |_| true, find))?;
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
    let build = || Rc::new(Scope::of_query(vec![read_of(table)], Purpose::Rows));
    SCOPES.with(|scopes| scopes.fetch(key, |scope| scope.revive(), build))
}

/// The rows that a scope's last scan dropped. They hold for each later statement that sees the same rows.
struct LastScan(RefCell<Option<(Visibility, RowAddresses)>>);

impl LastScan {
    /// `None` if more than the snapshot decides the scope's rows, as for a view, a foreign table or a policy.
    fn of(scope: &Scope) -> Rc<Option<Self>> {
        scope.memo.get(0, || {
            let ranks = scope
                .clusters
                .iter()
                .flat_map(|cluster| &cluster.rankings)
                .flat_map(|it| it.ranks())
                .map(|rank| &rank.read);
            let mut reads = scope.constraints.iter().flat_map(|bound| &bound.reads).chain(ranks);
            let is_stored = |read: &Read| {
                !read.relation.row_security
                    && read.leaves.iter().all(|&leaf| relation::kind(leaf) == RelationKind::Stored)
            };
            reads.all(is_stored).then(|| Self(RefCell::new(None)))
        })
    }

    fn recall(scope: &Scope) -> Option<RowAddresses> {
        let last = Self::of(scope);
        let mut last = Option::as_ref(&last)?.0.borrow_mut();
        last.take_if(|(seen, _)| Visibility::current().as_ref() != Some(seen));
        last.as_ref().map(|(_, dropped)| dropped.clone())
    }

    fn remember(scope: &Scope, dropped: &RowAddresses) {
        if let Some(last) = &*Self::of(scope)
            && dropped.bytes() <= MAX_REMEMBERED
        {
            last.0.replace(Visibility::current().map(|seen| (seen, dropped.clone())));
        }
    }
}

/// Decides rows as a scan asks about them. It holds none of the server's resources between calls, so it can be
/// dropped at any time.
pub struct LazyRepair {
    scope: Rc<Scope>,
    /// The rows that have been decided, and whether they are kept.
    known: HashMap<Place, bool>,
    /// How much longer probes may take before all conflicts are found at once.
    patience: Duration,
}

/// Gets ready to be asked about so many rows of a table, unless none can be dropped.
pub fn lookup(table: TableRead, rows: f64) -> Option<LazyRepair> {
    #[derive(PartialEq)]
    struct ReadFromCopy(bool);
    // The plan was made before copies were forced, and goes by the rows' own addresses.
    let scope = match settings::forces(Path::Copy) {
        true => session::with_settings(&[(c"cqa.debug_paths", "")], || scope_of(table)),
        false => scope_of(table),
    };
    if *scope.memo.get(0, || ReadFromCopy(scope.copies.replaces(&read_of(table)))) == ReadFromCopy(true) {
        let name = Relation::open(table.oid).name;
        Error::unsupported(format!("mode repaired cannot read \"{name}\""))
            .detail("One of its children has another parent, which is constrained and has foreign rows.")
            .hint("Register the constraints on the table that queries name.")
            .raise();
    }
    let scan_cost: f64 = scope.clusters.iter().map(|cluster| cluster.scan_cost).sum();
    let scan_time = SCAN_TIME.mul_f64(scan_cost);
    let patience = match () {
        () if settings::forces(Path::Probe) => Duration::MAX,
        () if settings::forces(Path::Scan) || LastScan::recall(&scope).is_some() => Duration::ZERO,
        () if PROBE_TIME.mul_f64(rows) < scan_time => scan_time,
        () => scan_time.mul_f64(TRIAL_SHARE),
    };
    let has_conflicts = !scope.constraints.is_empty();
    has_conflicts.then(|| LazyRepair { scope, known: HashMap::new(), patience })
}

/// Each row that the detector has numbered, and whether the repair keeps it.
fn decide(detector: &mut ConflictDetector) -> impl Iterator<Item = (Place, bool)> {
    let decider = detector.decider();
    (0..).map(RowId).zip(kept_rows(detector, &decider)).map(|(row, kept)| (detector.place_of(row), kept))
}

impl LazyRepair {
    fn all_dropped(&self, mut detector: ConflictDetector) -> RowAddresses {
        detector.scan_all();
        let dropped = decide(&mut detector).filter(|&(_, kept)| !kept);
        let dropped = RowAddresses::new(
            dropped.map(|(place, _)| (self.scope.table_of(place), place.position())).collect(),
        );
        LastScan::remember(&self.scope, &dropped);
        dropped
    }

    /// The names of the constraints that it goes by.
    pub fn constraints(&self) -> Vec<&str> {
        self.scope.constraints.iter().map(|bound| bound.constraint.name.as_str()).collect()
    }

    /// Each row gets a detector of its own, which holds pins and files that must not outlast this call.
    pub fn ask(&mut self, table: Oid, tid: u64) -> Kept {
        let Some(place) = self.scope.place(table, tid) else { return Kept::Row(true) };
        if let Some(&kept) = self.known.get(&place) {
            return Kept::Row(kept);
        }
        if self.patience.is_zero() {
            return Kept::AllBut(self.dropped());
        }
        let (_budget, started) = (settings::budget(), Instant::now());
        Context::default().run(|| {
            let mut detector = ConflictDetector::new(self.scope.clone());
            detector.probe_within(1.0);
            let is_in_conflict = detector.lookup(place).is_some();
            // The rows that came with it are decided too, so all that bears on them must be known.
            let mut next = 0;
            while next < detector.rows() {
                detector.lookup(detector.place_of(RowId(next as u32)));
                next += 1;
            }
            if detector.is_complete() {
                return Kept::AllBut(self.all_dropped(detector));
            }
            self.known.insert(place, true);
            if is_in_conflict {
                self.known.extend(decide(&mut detector));
            }
            if self.patience != Duration::MAX {
                self.patience = self.patience.saturating_sub(started.elapsed());
            }
            Kept::Row(self.known[&place])
        })
    }

    /// All rows that the repair drops.
    pub fn dropped(&mut self) -> RowAddresses {
        LastScan::recall(&self.scope).unwrap_or_else(|| {
            let _budget = settings::budget();
            Context::default().run(|| self.all_dropped(ConflictDetector::new(self.scope.clone())))
        })
    }
}

/// The rows of a relation that are in the repair, or else all that are stored.
pub fn rows(table: TableRead, is_repaired: bool) -> WholeRows {
    let scope = is_repaired.then(|| scope_of(table));
    Box::new(move |emit| emit_rows(table, scope.as_ref(), emit))
}

/// A column that the caller may not read is NULL; the server has checked that the query uses none such.
fn emit_rows(table: TableRead, scope: Option<&Rc<Scope>>, emit: &mut dyn FnMut(Row)) {
    let (_budget, read) = (settings::budget(), read_of(table));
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
    let Some(scope) = scope else {
        return select(&list, &Source::direct(&read.relation, read.only, read.reader, false)).run(
            &[],
            Stores::NONE,
            emit,
        );
    };
    let mut detector = ConflictDetector::new(scope.clone());
    detector.scan_all();
    let kept: HashMap<Place, bool> = decide(&mut detector).collect();
    let source = scope.source_for(&read, None);
    let address = source.address_of("t").select(&mut list);
    select(&list, &source).run(&[], &detector.stores, |row| {
        if scope.place_in(row, &address).and_then(|place| kept.get(&place)) != Some(&false) {
            emit(row);
        }
    });
    scope.families.confirm();
}
