//! Telling that two statements see the same rows, so that the second need not find their conflicts again.

use pgrx::pg_sys::{self, TransactionId};

/// Which transactions a snapshot sees.
#[derive(PartialEq)]
pub struct Visibility {
    /// The first transaction that had not ended, and the earlier ones that were running.
    horizon: TransactionId,
    running: Vec<TransactionId>,
}

impl Visibility {
    /// That of the active snapshot. `None` in a transaction that has written, whose own changes it would not
    /// show, and in a serializable one, whose reads the server must see.
    pub fn current() -> Option<Self> {
        // SAFETY: a statement is running, so there is a snapshot, whose arrays have these lengths.
        unsafe {
            let snapshot = &*pg_sys::GetActiveSnapshot();
            if pg_sys::GetTopTransactionIdIfAny() != pg_sys::InvalidTransactionId
                || pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32
                || snapshot.suboverflowed
            {
                return None;
            }
            let lists =
                [(snapshot.xip, snapshot.xcnt as usize), (snapshot.subxip, snapshot.subxcnt as usize)];
            let running =
                lists.into_iter().flat_map(|(first, count)| (0..count).map(move |at| *first.add(at)));
            Some(Self { horizon: snapshot.xmax, running: running.collect() })
        }
    }

    /// Whether it sees every transaction that `earlier` does.
    pub fn follows(&self, earlier: &Self) -> bool {
        // SAFETY: this only compares.
        let precedes = |one, other| unsafe { pg_sys::TransactionIdPrecedes(one, other) };
        let was_unseen =
            |xid: &TransactionId| !precedes(*xid, earlier.horizon) || earlier.running.contains(xid);
        !precedes(self.horizon, earlier.horizon) && self.running.iter().all(was_unseen)
    }
}
