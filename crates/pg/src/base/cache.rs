//! Per-connection caches that any change to the system catalogs empties.

use std::cell::{Cell, RefCell};
use std::ffi::c_int;
use std::hash::Hash;
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashbrown::HashMap;
use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier as Id};

thread_local! {
    static GENERATION: Cell<u64> = const { Cell::new(0) };
}

/// A number that grows whenever this connection hears of DDL or of a change to constraints. It hears
/// when it takes a lock, so compare generations after locking what a cached value depends on.
pub fn generation() -> u64 {
    GENERATION.get()
}

/// Starts a new generation and discards all cached plans: in this connection when the command ends,
/// and in the database's others when the transaction commits.
pub fn invalidate() {
    // SAFETY: a transaction is in progress. The server takes any change of schemas to affect all plans.
    unsafe { pg_sys::CacheInvalidateCatalog(pg_sys::NamespaceRelationId) }
}

/// Discards this connection's cached plans.
pub fn discard_plans() {
    // SAFETY: this only marks plans as invalid, so it is safe outside a transaction too.
    unsafe { pg_sys::ResetPlanCache() }
}

/// Starts a new generation in this connection, now.
pub(crate) fn forget() {
    GENERATION.set(GENERATION.get() + 1);
}

unsafe extern "C-unwind" fn relation_changed(_: Datum, _: Oid) {
    forget();
}

unsafe extern "C-unwind" fn object_changed(_: Datum, _: c_int, _: u32) {
    forget();
}

pub(crate) fn listen() {
    let catalogs = [
        Id::PROCOID,
        Id::TYPEOID,
        Id::ENUMOID,
        Id::COLLOID,
        Id::NAMESPACEOID,
        Id::OPEROID,
        Id::CASTSOURCETARGET,
        Id::AMOPOPID,
        Id::CONSTROID,
        Id::AUTHOID,
        Id::AUTHMEMROLEMEM,
        // Its owner is the one member of `pg_database_owner`.
        Id::DATABASEOID,
        Id::FOREIGNSERVEROID,
        Id::FOREIGNDATAWRAPPEROID,
    ];
    // SAFETY: the callbacks only count.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), Datum::null());
        for catalog in catalogs {
            pg_sys::CacheRegisterSyscacheCallback(catalog as c_int, Some(object_changed), Datum::null());
        }
    }
}

/// The most entries in one cache. A full cache starts again, which bounds a connection's memory.
const CAPACITY: usize = 128;

/// A map for a `thread_local!`, whose entries last for one generation.
pub struct Cache<K, V> {
    /// Never dropped: when the backend exits, the server's memory contexts are already gone.
    entries: ManuallyDrop<RefCell<(u64, HashMap<K, V>)>>,
}

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self { entries: ManuallyDrop::new(RefCell::new((0, HashMap::new()))) }
    }
}

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    /// The value for `key`, which `build` makes if there is none. It must need no lock that the caller does not hold.
    pub fn get(&self, key: K, build: impl FnOnce() -> V) -> V {
        self.fetch(key, |_| true, build)
    }

    /// The value for `key`. `revive` takes the locks that a cached value needs, and says whether it
    /// still fits; otherwise `build` makes a new one.
    pub fn fetch(&self, key: K, revive: impl FnOnce(&V) -> bool, build: impl FnOnce() -> V) -> V {
        let (filled, cached) = {
            let entries = self.entries.borrow();
            (entries.0, entries.1.get(&key).cloned())
        };
        if let Some(value) =
            cached.filter(|value| filled == generation() && revive(value) && filled == generation())
        {
            return value;
        }
        let started = generation();
        let value = build();
        if started == generation() {
            let mut entries = self.entries.borrow_mut();
            if entries.0 != started || entries.1.len() >= CAPACITY {
                *entries = (started, HashMap::new());
            }
            entries.1.insert(key, value.clone());
        }
        value
    }
}

/// Tells a value from all others that this connection has made, as a key for what is derived from it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity(u64);

impl Identity {
    pub fn fresh() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}
