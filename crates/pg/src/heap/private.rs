//! Writing and listing a table whose rows make sense in this cluster alone. Logical decoding passes none of the changes on,
//! provided that the table has no replica identity.

use std::ffi::c_int;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::row::item_pointer;
use crate::Row;
use crate::base::{list, version, watch};
use crate::datum::convert::tid_number;
use crate::datum::descriptor::Descriptor;
use crate::schema::relation::{SHARE, with_open};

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

/// For a table whose index is a B-tree on two `bigint`s: hands over the second, and the `tid`, of each entry with this `first`.
/// The table is not read, so beside the rows of the active snapshot this finds some that it does not see. Says whether
/// there is such an index.
pub fn visit_entries(table: Oid, first: i64, mut visit: impl FnMut(i64, u64)) -> bool {
    let fits = |index: &mut pg_sys::RelationData| {
        // SAFETY: an open index has its catalog rows and its descriptor.
        let (form, method, columns) =
            unsafe { (&*index.rd_index, (*index.rd_rel).relam, version::attributes(index.rd_att)) };
        // SAFETY: the index is open.
        let is_whole = unsafe { pg_sys::RelationGetIndexPredicate(index).is_null() };
        (form.indisvalid && !form.indcheckxmin && is_whole && method == pg_sys::BTREE_AM_OID)
            && form.indnkeyatts == 2
            // SAFETY: the list has an entry for each column.
            && unsafe { form.indkey.values.as_slice(2) } == [1, 2]
            && columns.iter().map(|column| column.atttypid).eq([pg_sys::INT8OID; 2])
    };
    // SAFETY: the index has two columns of a type that is passed by value, and all is closed after use.
    unsafe {
        let table = pg_sys::table_open(table, SHARE);
        let indexes = list::oids(pg_sys::RelationGetIndexList(table));
        let found = indexes.into_iter().find(|&index| with_open(index, fits) == Some(true));
        if let Some(index) = found {
            let (index, mut key) = (pg_sys::index_open(index, SHARE), pg_sys::ScanKeyData::default());
            let equal = pg_sys::BTEqualStrategyNumber as u16;
            pg_sys::ScanKeyInit(&mut key, 1, equal, pg_sys::F_INT8EQ.into(), first.into());
            let scan = version::begin_index_scan(table, index, pg_sys::GetActiveSnapshot(), 1);
            (*scan).xs_want_itup = true;
            pg_sys::index_rescan(scan, &mut key, 1, null_mut(), 0);
            let (mut values, mut nulls) = ([pg_sys::Datum::null(); 2], [false; 2]);
            while !pg_sys::index_getnext_tid(scan, pg_sys::ScanDirection::ForwardScanDirection).is_null() {
                watch::check();
                pg_sys::index_deform_tuple(
                    (*scan).xs_itup,
                    (*scan).xs_itupdesc,
                    values.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                );
                visit(values[1].value() as i64, tid_number((*scan).xs_heaptid));
            }
            pg_sys::index_endscan(scan);
            pg_sys::index_close(index, pg_sys::NoLock as c_int);
        }
        pg_sys::table_close(table, pg_sys::NoLock as c_int);
        found.is_some()
    }
}
