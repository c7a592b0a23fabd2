//! The rows of a `scan`, which are found in parts where its reader may stop early.
//!
//! Each part answers the query again, in the same snapshot and further than before, and adds the rows that are
//! new. It also checks that it begins with the rows that are there. So the rows are always those of one answer,
//! even if a setting or a constraint changes between two fetches.

use std::cell::Cell;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, TupleTableSlot};

use super::RowSink;
use crate::pg::base::watch;
use crate::pg::datum::descriptor::Descriptor;
use crate::pg::datum::keys::Keys;
use crate::pg::{Code, Context, Error, Row, RowBuffer, Type};
use crate::settings::{self, Path};

/// The size of the first part, and how many times larger each later one is.
const FIRST: u64 = 1000;
const GROWTH: u64 = 32;

thread_local! {
    /// The executor that was last run, if it was asked for only some of its rows.
    static FETCHING: Cell<*mut pg_sys::EState> = const { Cell::new(null_mut()) };
}

/// Notes that an executor is about to be run for `count` rows, where zero means all.
#[inline]
pub(super) fn note_run(executor: *mut pg_sys::EState, count: u64) {
    FETCHING.set(if count > 0 { executor } else { null_mut() });
}

/// Whether the client fetches the executor's rows a few at a time.
pub(super) fn is_fetching(executor: *mut pg_sys::EState) -> bool {
    FETCHING.get() == executor
}

/// The rows so far, and the reader's place in them. All zeroes when there are none yet.
#[repr(C)]
pub(super) struct Parts {
    store: *mut pg_sys::Tuplestorestate,
    count: u64,
    position: u64,
    is_whole: bool,
}

impl Parts {
    /// Whether any part has been found.
    pub fn is_started(&self) -> bool {
        !self.store.is_null()
    }

    /// Whether reading forward needs another part.
    pub fn is_used_up(&self) -> bool {
        !self.is_whole && self.position == self.count
    }

    /// How many of the first rows the next part should have, unless it must have all. Without an order, only the
    /// whole answer is sure to hold the rows of the first part.
    pub fn next_size(&self, is_sorted: bool) -> Option<u64> {
        (is_sorted || self.count == 0).then(|| match settings::forces(Path::Probe) {
            true => self.count + 1,
            false => self.count.saturating_mul(GROWTH).max(FIRST),
        })
    }

    /// Adds a part. `find` hands over the first rows of the answer, and says whether they are all.
    ///
    /// # Safety
    /// `slot` is for minimal tuples with columns of these `types`, The current memory
    /// context lasts until `end`.
    pub unsafe fn add(
        &mut self,
        (slot, types): (*mut TupleTableSlot, impl FnOnce() -> Vec<Type>),
        (scrolls, is_sorted): (bool, bool),
        find: impl FnOnce(RowSink) -> bool,
    ) {
        // SAFETY: the caller's promise. The slot lets go of the store before that can spill.
        unsafe {
            pg_sys::ExecClearTuple(slot);
            if self.store.is_null() {
                self.store = pg_sys::tuplestore_begin_heap(scrolls, false, pg_sys::work_mem);
            }
            let descriptor = Descriptor::of((*slot).tts_tupleDescriptor);
            let mut earlier = (self.count > 0).then(|| self.earlier((slot, &descriptor), &types()));
            self.is_whole = find(&mut |row| {
                if !earlier.as_mut().is_some_and(|earlier| earlier.strike(row, is_sorted)) {
                    descriptor.store(self.store, row);
                    self.count += 1;
                }
            });
            if earlier.is_some_and(|earlier| earlier.left > 0) {
                changed();
            }
        }
    }

    /// Reads the rows so far, and leaves the reader at their end, where it was.
    ///
    /// # Safety
    /// As for `add`, and `columns` describes the slot.
    unsafe fn earlier(&self, (slot, columns): (*mut TupleTableSlot, &Descriptor), types: &[Type]) -> Earlier {
        let mut earlier = Earlier { keys: Keys::by_equality(types), copies: Vec::new(), left: self.count };
        let mut scratch = Context::default();
        let mut buffer = RowBuffer::default();
        // SAFETY: as for `add`; the store has that many rows.
        unsafe {
            pg_sys::tuplestore_rescan(self.store);
            for _ in 0..self.count {
                watch::check();
                pg_sys::tuplestore_gettupleslot(self.store, true, false, slot);
                let (number, _) = scratch.scratch(|| earlier.keys.intern(columns.read(slot, &mut buffer)));
                earlier.copies.resize(earlier.keys.count(), 0);
                earlier.copies[number as usize] += 1;
            }
            pg_sys::ExecClearTuple(slot);
        }
        earlier
    }

    /// Puts the next row in that direction into the slot, or empties it.
    ///
    /// # Safety
    /// As for `add`, which has run.
    #[inline]
    pub unsafe fn read(&mut self, slot: *mut TupleTableSlot, forward: bool) {
        // SAFETY: the caller's promise.
        unsafe { pg_sys::tuplestore_gettupleslot(self.store, forward, false, slot) };
        self.position = if forward { self.position + 1 } else { self.position.saturating_sub(1) };
    }

    /// Goes back to the first row, or with `forgets` to having none.
    ///
    /// # Safety
    /// As for `add`.
    pub unsafe fn rewind(&mut self, slot: *mut TupleTableSlot, forgets: bool) {
        if !self.is_started() {
            return;
        }
        // SAFETY: the caller's promise. The slot may point into the store.
        unsafe {
            pg_sys::ExecClearTuple(slot);
            self.position = 0;
            if forgets {
                (self.count, self.is_whole) = (0, false);
                pg_sys::tuplestore_end(std::mem::replace(&mut self.store, null_mut()));
            } else {
                pg_sys::tuplestore_rescan(self.store);
            }
        }
    }
}

/// The rows of the earlier parts that the new one has not repeated yet.
struct Earlier {
    keys: Keys,
    copies: Vec<u64>,
    left: u64,
}

impl Earlier {
    /// Strikes out a copy of `row`, if one is left. A sorted part ends with a whole tie, so its rows come first again.
    fn strike(&mut self, row: Row, is_sorted: bool) -> bool {
        if self.left == 0 {
            return false;
        }
        match self.keys.find(row).map(|number| &mut self.copies[number as usize]) {
            Some(copies @ 1..) => (*copies, self.left) = (*copies - 1, self.left - 1),
            _ if is_sorted => changed(),
            _ => return false,
        }
        true
    }
}

fn changed() -> ! {
    Error::new(Code::ERRCODE_T_R_SERIALIZATION_FAILURE, "the certain answers have changed under a cursor")
        .detail("A constraint, a preference, a right or a setting is not what it was at the last fetch.")
        .hint("Run the transaction again.")
        .raise()
}
