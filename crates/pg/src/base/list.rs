//! PostgreSQL's lists, in which NULL is the empty list.

use pgrx::pg_sys::{self, List, Oid};

/// # Safety
/// `list` is a list that outlives the result and does not change under it.
pub unsafe fn cells<'a>(list: *mut List) -> &'a mut [pg_sys::ListCell] {
    // SAFETY: the caller's promise.
    unsafe {
        list.as_ref()
            .map_or(&mut [], |list| std::slice::from_raw_parts_mut(list.elements, list.length as usize))
    }
}

/// # Safety
/// `list` is a list of pointers to `T`.
pub unsafe fn pointers<T>(list: *mut List) -> Vec<*mut T> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()).collect() }
}

/// # Safety
/// `list` is a list of OIDs.
pub unsafe fn oids(list: *mut List) -> Vec<Oid> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

/// A new list in the current memory context.
pub fn of<T>(items: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: `lappend` only stores the pointer.
    items.into_iter().fold(std::ptr::null_mut(), |list, item| unsafe { pg_sys::lappend(list, item.cast()) })
}
