//! Rows that a call keeps for its own statements to read by name. Unlike a temporary table, such a
//! store works in a read-only transaction and on a standby.

use std::ptr::null_mut;

use pgrx::pg_sys;

use crate::base::memory::{self, Context};
use crate::base::text;
use crate::datum::descriptor::Descriptor;
use crate::{Column, Row};

/// A list of rows that spills to disk beyond `work_mem`.
pub struct Store {
    context: Context,
    relation: pg_sys::EphemeralNamedRelation,
    descriptor: Descriptor,
}

impl Store {
    /// An empty store that SQL will know as `name`.
    pub fn new(name: &str, columns: &[Column]) -> Self {
        let context = Context::default();
        // SAFETY: all parts live in the store's own context.
        let (relation, descriptor) = context.run(|| unsafe {
            let (relation, descriptor) =
                (memory::zeroed::<pg_sys::EphemeralNamedRelationData>(), Descriptor::new(columns));
            (*relation).md.name = text::to_server(name);
            (*relation).md.tupdesc = descriptor.raw;
            (*relation).md.enrtype = pg_sys::EphemeralNameRelationType::ENR_NAMED_TUPLESTORE;
            (*relation).reldata = pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem).cast();
            (relation, descriptor)
        });
        Self { context, relation, descriptor }
    }

    /// Adds a row, with a value of the right type for each column.
    pub fn push(&mut self, row: Row) {
        // SAFETY: the store is ours.
        unsafe {
            self.descriptor.store((*self.relation).reldata.cast(), row);
            (*self.relation).md.enrtuples += 1.0;
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: nothing reads the store any more. After an error, the abort removes its file.
            self.context.run(|| unsafe { pg_sys::tuplestore_end((*self.relation).reldata.cast()) });
        }
    }
}

/// The stores that a statement can name.
#[derive(Default)]
pub struct Stores(Vec<Store>);

impl Stores {
    pub const NONE: &'static Self = &Self(Vec::new());

    pub fn add(&mut self, store: Store) {
        self.0.push(store);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Makes them visible to the statements of the current SPI connection.
    pub(crate) fn register(&self) {
        // SAFETY: the connection ends while `self` is borrowed.
        self.0.iter().for_each(|store| _ = unsafe { pg_sys::SPI_register_relation(store.relation) });
    }

    pub(crate) fn environment(&self) -> *mut pg_sys::QueryEnvironment {
        if self.is_empty() {
            return null_mut();
        }
        // SAFETY: the environment is used only while `self` is borrowed.
        unsafe {
            let environment = pg_sys::create_queryEnv();
            self.0.iter().for_each(|store| pg_sys::register_ENR(environment, store.relation));
            environment
        }
    }
}
