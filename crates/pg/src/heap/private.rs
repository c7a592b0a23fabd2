//! Writing a table whose rows make sense in this cluster alone. Logical decoding passes none of the changes on,
//! provided that the table has no replica identity.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::row::item_pointer;
use crate::Row;
use crate::base::{list, version};
use crate::datum::descriptor::Descriptor;

const WRITE: c_int = pg_sys::RowExclusiveLock as c_int;

/// Adds a row to a heap whose indexes are all plain ones, and not unique.
pub fn insert(table: Oid, row: Row) {
    // SAFETY: the tuple is one of the table, and each index gets its columns of it.
    unsafe {
        let table = pg_sys::table_open(table, WRITE);
        let tuple = Descriptor::of((*table).rd_att).tuple(row);
        let options = pg_sys::HEAP_INSERT_NO_LOGICAL as c_int;
        pg_sys::heap_insert(table, tuple, pg_sys::GetCurrentCommandId(true), options, null_mut());
        for index in list::oids(pg_sys::RelationGetIndexList(table)) {
            let index = pg_sys::index_open(index, WRITE);
            let info = pg_sys::BuildIndexInfo(index);
            let attributes = (*info).ii_IndexAttrNumbers;
            let value =
                |&attribute: &i16| row[attribute as usize - 1].nullable(row[attribute as usize - 1].tag());
            let count = version::attributes((*index).rd_att).len();
            let (mut datums, mut nulls): (Vec<_>, Vec<_>) = attributes[..count].iter().map(value).unzip();
            let (address, check) = (&raw mut (*tuple).t_self, pg_sys::IndexUniqueCheck::UNIQUE_CHECK_NO);
            pg_sys::index_insert(
                index,
                datums.as_mut_ptr(),
                nulls.as_mut_ptr(),
                address,
                table,
                check,
                false,
                info,
            );
            pg_sys::index_close(index, pg_sys::NoLock as c_int);
        }
        pg_sys::table_close(table, pg_sys::NoLock as c_int);
    }
}

/// Deletes a row that is committed or from an earlier command, unless another transaction is doing so or has.
/// It never waits. The row must have been found under a snapshot that is still active.
pub fn delete_unless_busy(table: Oid, tid: u64) {
    // SAFETY: the snapshot keeps the row from being pruned.
    unsafe {
        let (table, mut failure) = (pg_sys::table_open(table, WRITE), pg_sys::TM_FailureData::default());
        let command = pg_sys::GetCurrentCommandId(true);
        pg_sys::heap_delete(table, &mut item_pointer(tid), command, null_mut(), false, &mut failure, false);
        pg_sys::table_close(table, pg_sys::NoLock as c_int);
    }
}
