//! Rows as `jsonb`.

use pgrx::pg_sys;

use crate::base::memory;
use crate::datum::descriptor::Descriptor;
use crate::datum::tag::Tag;
use crate::datum::types;
use crate::schema::other_role;
use crate::{Column, Context, OwnedValue, Row, Type, Value};

/// Turns rows into `jsonb` objects, as `to_jsonb` does.
pub struct JsonRows {
    descriptor: Descriptor,
    jsonb: Tag,
    to_jsonb: *mut pg_sys::FmgrInfo,
    width: usize,
    /// The role that runs the types' casts to `json`, if the caller must not.
    pub runner: Option<pg_sys::Oid>,
    _context: Context,
}

impl JsonRows {
    /// For rows with these columns. A repeated name gets the suffix `_2`, `_3`, ….
    pub fn new(columns: &[Column]) -> Self {
        let mut named: Vec<Column> = Vec::new();
        for column in columns {
            let taken = |name: &String| named.iter().any(|other| other.name == *name);
            let stem = crate::base::text::clip(&column.name, pg_sys::NAMEDATALEN as usize - 6);
            let suffixed = (2..)
                .map(|count| format!("{stem}_{count}"))
                .filter(|name| columns.iter().all(|c| c.name != *name));
            let name = std::iter::once(column.name.clone()).chain(suffixed).find(|name| !taken(name));
            named.push(Column { name: name.unwrap_or_default(), ty: column.ty });
        }
        let context = Context::default();
        // SAFETY: all is made in our own context. `to_jsonb` learns its argument's type from the call expression.
        let (descriptor, to_jsonb) = context.run(|| unsafe {
            let (function, none) = (pg_sys::F_TO_JSONB.into(), pg_sys::Oid::INVALID);
            let to_jsonb = memory::zeroed::<pg_sys::FmgrInfo>();
            pg_sys::fmgr_info(function, to_jsonb);
            let argument = pg_sys::makeNullConst(pg_sys::RECORDOID, -1, none).cast();
            (*to_jsonb).fn_expr = crate::tree::call(function, pg_sys::JSONBOID, &[argument]).cast();
            (Descriptor::of(pg_sys::BlessTupleDesc(types::descriptor(&named))), to_jsonb)
        });
        Self {
            descriptor,
            jsonb: Tag::of(Type::JSONB),
            to_jsonb,
            width: columns.len(),
            runner: None,
            _context: context,
        }
    }

    /// The objects' keys.
    pub fn names(&self) -> Vec<String> {
        // SAFETY: the descriptor is ours.
        unsafe { types::columns_of(self.descriptor.raw) }
            .into_iter()
            .flatten()
            .map(|column| column.name)
            .collect()
    }

    /// The row's first columns as an object.
    pub fn convert(&self, row: Row) -> OwnedValue {
        // SAFETY: the descriptor is registered as a record type.
        unsafe {
            let record = pg_sys::HeapTupleHeaderGetDatum((*self.descriptor.tuple(&row[..self.width])).t_data);
            let call = || pg_sys::FunctionCall1Coll(self.to_jsonb, pg_sys::Oid::INVALID, record);
            Value::copied(
                self.jsonb,
                self.runner.map_or_else(call, |role| other_role::as_role(role, call)),
                false,
            )
        }
    }
}
