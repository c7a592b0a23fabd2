//! Ending transactions from within a procedure.

use pgrx::pg_sys;

use crate::Call;

/// The right to commit, which a procedure has when it is called outside a transaction block.
pub struct Transactions(());

impl Transactions {
    /// Runs `body` in transactions of its own, at `READ COMMITTED`. `None` if this call may not end transactions.
    pub fn of<T>(call: &Call, body: impl FnOnce(&Self) -> T) -> Option<T> {
        call.may_commit().then(|| {
            // SAFETY: the connection is closed below; after an error, the abort closes it.
            unsafe { pg_sys::SPI_connect_ext(pg_sys::SPI_OPT_NONATOMIC as i32) };
            let transactions = Self(());
            transactions.commit();
            let result = body(&transactions);
            // SAFETY: the connection is ours. The caller goes on in a transaction with its own defaults.
            unsafe {
                pg_sys::SPI_commit();
                pg_sys::SPI_finish();
            }
            result
        })
    }

    /// Commits, and starts the next transaction. No `Store` and no snapshot may be in use.
    pub fn commit(&self) {
        // SAFETY: the server checks that it may commit. The new transaction has taken no snapshot yet.
        unsafe {
            pg_sys::SPI_commit();
            pg_sys::XactIsoLevel = pg_sys::XACT_READ_COMMITTED as i32;
        }
    }
}
