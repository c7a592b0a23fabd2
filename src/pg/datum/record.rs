//! Rows as single values of a relation's row type.

use pgrx::pg_sys;

use crate::pg::{Relation, Row, RowBuffer, Value};

/// Makes values of one row type. It lives in the memory context where it was made.
pub struct Records {
    descriptor: pg_sys::TupleDesc,
    /// For each column of the descriptor, whether it has not been dropped.
    present: Vec<bool>,
}

impl Records {
    /// For the rows of a relation.
    pub fn of(relation: &Relation) -> Self {
        // SAFETY: the relation is locked, so its row type exists.
        let descriptor = unsafe { pg_sys::lookup_rowtype_tupdesc_copy(relation.row_type.oid, -1) };
        Self { descriptor, present: relation.attributes.iter().map(Option::is_some).collect() }
    }

    /// The value for a row that has each column that has not been dropped, in the current memory context.
    pub fn make(&self, row: Row) -> Value {
        let mut values = row.values();
        let all: RowBuffer =
            self.present.iter().map(|&present| present.then(|| values.next()).into()).collect();
        let Row { datums, nulls, .. } = all.row();
        // SAFETY: the row is as wide as the descriptor.
        unsafe {
            let tuple = pg_sys::heap_form_tuple(
                self.descriptor,
                datums.as_ptr().cast_mut(),
                nulls.as_ptr().cast_mut(),
            );
            Value::new(pg_sys::HeapTupleHeaderGetDatum((*tuple).t_data))
        }
    }
}
