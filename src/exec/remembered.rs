//! The rows that mode `repaired` drops, as a connection remembers them from one statement to the next.
//!
//! They hold for as long as nobody writes. With `Ledgers`, they can also be brought up to date after a write.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::conflicts::changes::{Changes, Ledgers};
use crate::conflicts::cost;
use crate::pg::RelationKind;
use crate::pg::base::cache::Cache;
use crate::pg::base::formats::Formats;
use crate::pg::base::session;
use crate::pg::datum::row_addresses::RowAddresses;
use crate::pg::run::visibility::Visibility;
use crate::pg::schema::relation;
use crate::scope::{Read, Scope, ScopeId, Sensitivity};

/// The most bytes that a connection keeps of one scope's dropped rows.
const MAX_BYTES: usize = 8 << 20;

/// What the dropped rows of a scope depend on, besides the catalogs.
#[derive(PartialEq)]
struct Circumstances {
    visibility: Visibility,
    formats: Option<Formats>,
    all_settings: Option<Vec<u8>>,
}

impl Circumstances {
    fn current(scope: &Scope) -> Option<Self> {
        let sensitivity = scope.sensitivity();
        Some(Self {
            visibility: Visibility::current()?,
            formats: (sensitivity != Sensitivity::None).then(Formats::current),
            all_settings: (sensitivity == Sensitivity::AnySetting).then(session::all_settings),
        })
    }

    fn follow(&self, earlier: &Self) -> bool {
        (&self.formats, &self.all_settings) == (&earlier.formats, &earlier.all_settings)
            && self.visibility.follows(&earlier.visibility)
    }
}

struct Entry {
    circumstances: Circumstances,
    dropped: RowAddresses,
    /// As of the same snapshot.
    ledgers: Option<Ledgers>,
}

/// An entry whose ledgers have gone on to the active snapshot, while its dropped rows are still the earlier ones.
pub struct Outdated {
    pub dropped: RowAddresses,
    pub changes: Changes,
    pub ledgers: Ledgers,
}

#[derive(Default)]
pub struct Remembered {
    entry: RefCell<Option<Entry>>,
    /// What statements have spent on conflicts since ledgers were last made or advanced.
    pub spent: Cell<f64>,
    /// Whether deciding a row may raise an error. No statement then decides rows only for the sake of later ones.
    pub may_fail: bool,
    /// Set once ledgers could not be made, or the dropped rows were too many to keep.
    shuns_ledgers: Cell<bool>,
}

impl Remembered {
    /// `None` if more than the snapshot decides the scope's rows, as for a view, a foreign table or a policy.
    pub fn of(scope: &Scope) -> Option<Rc<Self>> {
        thread_local! {
            static KNOWN: Cache<ScopeId, Option<Rc<Remembered>>> = Cache::default();
        }
        let build = || {
            let rankings = scope.clusters.iter().flat_map(|cluster| &cluster.rankings);
            let ranks = rankings.flat_map(|ranking| ranking.ranks());
            let may_fail = ranks.clone().flat_map(|rank| &rank.terms).any(|term| term.may_fail);
            let mut reads =
                scope.constraints.iter().flat_map(|bound| &bound.reads).chain(ranks.map(|rank| &rank.read));
            let is_stored = |read: &Read| {
                !read.relation.row_security
                    && read.leaves.iter().all(|&leaf| relation::kind(leaf) == RelationKind::Stored)
            };
            let shuns_ledgers = Cell::new(Ledgers::new(scope).is_none());
            reads.all(is_stored).then(|| Rc::new(Self { may_fail, shuns_ledgers, ..Self::default() }))
        };
        KNOWN.with(|known| known.get(scope.id, build))
    }

    /// The dropped rows, if the circumstances are the same.
    pub fn recall(&self, scope: &Scope) -> Option<RowAddresses> {
        let mut entry = self.entry.borrow_mut();
        let is_same = Circumstances::current(scope).as_ref() == Some(&entry.as_ref()?.circumstances);
        entry.take_if(|entry| !is_same && entry.ledgers.is_none());
        entry.as_ref().filter(|_| is_same).map(|entry| entry.dropped.clone())
    }

    /// What it costs to have all dropped rows and their ledgers, where finding all conflicts costs `scan_cost`.
    pub fn cost_of_renewing(&self, scan_cost: f64) -> f64 {
        match self.entry.borrow().as_ref().and_then(|entry| entry.ledgers.as_ref()) {
            Some(ledgers) => ledgers.cost(),
            None => 2.0 * scan_cost,
        }
    }

    /// Whether that can be done in the active snapshot.
    pub fn can_renew(&self, scope: &Scope) -> bool {
        let entry = self.entry.borrow();
        let follows =
            |now: Circumstances| entry.as_ref().is_none_or(|entry| now.follow(&entry.circumstances));
        !self.shuns_ledgers.get() && Circumstances::current(scope).is_some_and(follows)
    }

    /// Takes the entry out, if its ledgers can go on to the active snapshot.
    pub fn advance(&self, scope: &Scope) -> Option<Outdated> {
        let now = Circumstances::current(scope)?;
        let Entry { dropped, ledgers, .. } =
            self.entry.borrow_mut().take_if(|entry| now.follow(&entry.circumstances))?;
        let (ledgers, changes) = ledgers?.advance(scope)?;
        self.spent.set(0.0);
        Some(Outdated { dropped, changes, ledgers })
    }

    /// Notes that a statement finds all conflicts, at this cost. Returns ledgers for its snapshot, once they pay.
    pub fn start_ledgers(&self, scope: &Scope, scan_cost: f64) -> Option<Ledgers> {
        self.spent.update(|spent| spent + scan_cost);
        if !cost::is_worth_investing(2.0 * scan_cost, scan_cost, self.spent.get()) || !self.can_renew(scope) {
            return None;
        }
        self.spent.set(0.0);
        // An error must not repeat itself either.
        self.shuns_ledgers.set(true);
        let (ledgers, _) = Ledgers::new(scope)?.advance(scope)?;
        self.shuns_ledgers.set(false);
        Some(ledgers)
    }

    /// Both are of the active snapshot.
    pub fn keep(&self, scope: &Scope, dropped: &RowAddresses, ledgers: Option<Ledgers>) {
        self.shuns_ledgers.update(|shuns| shuns || dropped.bytes() > MAX_BYTES);
        if let Some(circumstances) = Circumstances::current(scope).filter(|_| dropped.bytes() <= MAX_BYTES) {
            self.entry.replace(Some(Entry { circumstances, dropped: dropped.clone(), ledgers }));
        }
    }
}
