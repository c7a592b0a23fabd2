//! Rows that are written once and then read in order, however many there are.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys;

use crate::base::memory::Context;
use crate::datum::descriptor::Descriptor;
use crate::{Column, OwnedValue, Row, RowBuffer, Type, Value};

/// The most kilobytes that a spool holds in memory.
const IN_MEMORY: i32 = 512;

/// A list of rows on disk that outlasts the transaction.
pub struct Spool {
    context: Context,
    store: *mut pg_sys::Tuplestorestate,
    slot: *mut pg_sys::TupleTableSlot,
    descriptor: Descriptor,
    buffer: RowBuffer,
}

impl Spool {
    /// Runs `body` with a spool that `fill` has given its rows, of these types.
    pub fn with<T>(
        types: &[Type],
        fill: impl FnOnce(&mut dyn FnMut(Row)),
        body: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let columns: Vec<Column> = types.iter().map(|&ty| Column { name: String::new(), ty }).collect();
        let context = Context::default();
        // SAFETY: all parts live in the spool's own context.
        let (store, slot, descriptor) = context.run(|| unsafe {
            let descriptor = Descriptor::new(&columns);
            let slot =
                pg_sys::MakeSingleTupleTableSlot(descriptor.raw, &raw const pg_sys::TTSOpsMinimalTuple);
            (pg_sys::tuplestore_begin_heap(false, true, IN_MEMORY), slot, descriptor)
        });
        let mut spool = Self { context, store, slot, descriptor, buffer: RowBuffer::default() };
        // No abort closes such a file, and closing it can fail, so `Drop` cannot do it.
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            // SAFETY: the store is open. An owned value points into no table.
            fill(&mut |row| unsafe {
                spool.descriptor.store(store, &Vec::from_iter(row.iter().map(Value::owned)))
            });
            body(&mut spool)
        }));
        // SAFETY: nothing reads the store any more.
        unsafe { pg_sys::tuplestore_end(store) };
        outcome.unwrap_or_else(|payload| resume_unwind(payload))
    }

    /// The next row, if there is one.
    pub fn read(&mut self) -> Option<Vec<OwnedValue>> {
        let Self { context, store, slot, descriptor, buffer } = self;
        // SAFETY: the slot has the store's columns, and keeps its row until the next call.
        context.run(|| unsafe { pg_sys::tuplestore_gettupleslot(*store, true, false, *slot) }).then(|| {
            // SAFETY: as above.
            unsafe { descriptor.read(*slot, buffer) }.iter().map(Value::owned).collect()
        })
    }
}
