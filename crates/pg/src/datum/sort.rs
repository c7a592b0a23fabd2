//! Comparing and sorting by the types' own operators.

use std::cmp::Ordering;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::keys::RowSet;
use super::tag::Tag;
use super::types;
use crate::base::memory::{self, Context};
use crate::base::watch;
use crate::{Column, OwnedValue, Row, RowBuffer, Type, Value};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SortKey {
    /// The column, counted from zero.
    pub column: usize,
    /// The `<` or `>` that comes out in front.
    pub operator: Oid,
    pub nulls_first: bool,
}

/// How `ORDER BY` sorts by one expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Direction {
    pub descending: bool,
    pub nulls_first: bool,
}

impl Direction {
    pub const LOWEST_FIRST: Self = Self { descending: false, nulls_first: true };
    pub const HIGHEST_FIRST: Self = Self { descending: true, nulls_first: false };

    /// Which of two values comes first, where `order` is their type's own.
    pub fn compare(self, order: &Order, one: &Value, other: &Value) -> Ordering {
        match order.compare(one, other) {
            Some(found) if self.descending => found.reverse(),
            Some(found) => found,
            None if self.nulls_first => other.is_null().cmp(&one.is_null()),
            None => one.is_null().cmp(&other.is_null()),
        }
    }

    /// What follows the expression, without what is the default.
    pub fn sql(self) -> &'static str {
        match (self.descending, self.nulls_first) {
            (false, false) => "",
            (false, true) => " NULLS FIRST",
            (true, false) => " DESC NULLS LAST",
            (true, true) => " DESC",
        }
    }
}

impl SortKey {
    /// Ascending in the type's own order, with NULL lowest, if the type has an order.
    pub fn ascending(column: usize, ty: Type) -> Option<Self> {
        Some(Self { column, operator: ty.ordering()?, nulls_first: true })
    }
}

/// The tag of `ty`, whose values `operator` must take.
fn operand(operator: Oid, ty: Type) -> Tag {
    let (mut left, mut right) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: look-ups in the catalogs.
    unsafe {
        pg_sys::op_input_types(operator, &mut left, &mut right);
        assert!(
            pg_sys::IsBinaryCoercible(ty.oid, left),
            "an operator would compare values of type {}",
            ty.name()
        );
    }
    Tag::of(ty)
}

pub struct Order {
    support: *mut pg_sys::SortSupportData,
    tag: Tag,
    _context: Context,
}

impl Order {
    /// The order in which `operator`, a `<` or a `>`, holds of a value of type `ty` and a later one.
    pub fn new(operator: Oid, ty: Type) -> Self {
        let context = Context::default();
        // SAFETY: the state lives in the context that it names.
        let support = context.run(|| unsafe {
            let support = memory::zeroed::<pg_sys::SortSupportData>();
            ((*support).ssup_cxt, (*support).ssup_collation) = (pg_sys::CurrentMemoryContext, ty.collation);
            pg_sys::PrepareSortSupportFromOrderingOp(operator, support);
            support
        });
        Self { support, tag: operand(operator, ty), _context: context }
    }

    /// The type's own order, if it has one.
    pub fn of(ty: Type) -> Option<Self> {
        let has_collation = ty.collation != Oid::INVALID || !ty.is_collatable();
        Some(Self::new(ty.ordering().filter(|_| has_collation)?, ty))
    }

    /// Which value comes first, unless one is NULL.
    #[inline]
    pub fn compare(&self, left: &Value, right: &Value) -> Option<Ordering> {
        let (left, right) = (left.datum(self.tag)?, right.datum(self.tag)?);
        // SAFETY: the values are of the operator's type.
        unsafe {
            let compare = (*self.support).comparator.expect("a prepared order has a comparator");
            let order = pg_sys::ffi::pg_guard_ffi_boundary(|| compare(left, right, self.support)).cmp(&0);
            Some(if (*self.support).ssup_reverse { order.reverse() } else { order })
        }
    }

    /// Makes `value` the `best` one if it lies further toward that `end`. NULL never does, and stands for none.
    #[inline]
    pub fn offer(&self, value: &Value, end: Ordering, best: &mut OwnedValue) {
        if !value.is_null() && self.compare(value, best).is_none_or(|order| order == end) {
            *best = value.owned();
        }
    }
}

/// Sorts `items` by their rows, which have these `types`. Ties come in the order of the items'
/// numbers. `row_of` hands an item's row to the function that it is given.
pub fn sort(
    items: &mut [u32],
    types: &[Type],
    keys: &[SortKey],
    mut row_of: impl FnMut(u32, &mut dyn FnMut(Row)),
) {
    if keys.is_empty() || items.len() < 2 {
        return;
    }
    let tie_break = SortKey::ascending(0, Type::INT8).expect("bigint has an order");
    let sorted: Vec<(Type, SortKey)> =
        keys.iter().map(|&key| (types[key.column], key)).chain([(Type::INT8, tie_break)]).collect();
    let columns: Vec<Column> = sorted.iter().map(|&(ty, _)| Column { name: "key".into(), ty }).collect();
    let mut numbers: Vec<i16> = (1..=sorted.len() as i16).collect();
    let mut operators: Vec<Oid> = sorted.iter().map(|(_, key)| key.operator).collect();
    let mut collations: Vec<Oid> = sorted.iter().map(|(ty, _)| ty.collation).collect();
    let mut nulls_first: Vec<bool> = sorted.iter().map(|(_, key)| key.nulls_first).collect();
    let tags: Vec<Tag> = sorted.iter().map(|&(ty, key)| operand(key.operator, ty)).collect();
    let mut scratch = Context::default();
    // SAFETY: the arrays have one entry for each column, and each slot is filled to its width.
    Context::default().run(|| unsafe {
        let descriptor = types::descriptor(&columns);
        let state = pg_sys::tuplesort_begin_heap(
            descriptor,
            sorted.len() as i32,
            numbers.as_mut_ptr(),
            operators.as_mut_ptr(),
            collations.as_mut_ptr(),
            nulls_first.as_mut_ptr(),
            pg_sys::work_mem,
            null_mut(),
            0,
        );
        let input = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsVirtual);
        for &item in items.iter() {
            watch::check();
            let mut put = |row: Row| {
                let number = Value::from(i64::from(item));
                let values = keys.iter().map(|key| &row[key.column]).chain([&number]);
                pg_sys::ExecClearTuple(input);
                for (index, value) in values.enumerate() {
                    (*(*input).tts_values.add(index), *(*input).tts_isnull.add(index)) =
                        value.nullable(tags[index]);
                }
                pg_sys::tuplesort_puttupleslot(state, pg_sys::ExecStoreVirtualTuple(input));
            };
            scratch.scratch(|| row_of(item, &mut put));
        }
        pg_sys::tuplesort_performsort(state);
        let output = pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsMinimalTuple);
        for item in items {
            watch::check();
            pg_sys::tuplesort_gettupleslot(state, true, false, output, null_mut());
            pg_sys::slot_getallattrs(output);
            *item = (*(*output).tts_values.add(keys.len())).value() as u32;
        }
        pg_sys::tuplesort_end(state);
    });
}

/// For each value in a set of single values of type `ty`, its place in the type's order. NULL is lowest.
pub fn ranks(values: &RowSet, ty: Type) -> Vec<u32> {
    places(values, &[(ty, Direction::LOWEST_FIRST)])
}

/// For each row in a set, its place when they are sorted by their columns, whose types have an order.
pub fn places(rows: &RowSet, columns: &[(Type, Direction)]) -> Vec<u32> {
    let (mut order, mut buffer): (Vec<u32>, _) = ((0..rows.count() as u32).collect(), RowBuffer::default());
    let key = |(column, &(ty, Direction { descending, nulls_first })): (usize, &(Type, Direction))| {
        let entry = ty.entry(pg_sys::TYPECACHE_LT_OPR | pg_sys::TYPECACHE_GT_OPR);
        SortKey { column, operator: if descending { entry.gt_opr } else { entry.lt_opr }, nulls_first }
    };
    let (types, keys): (Vec<Type>, Vec<SortKey>) =
        (columns.iter().map(|&(ty, _)| ty).collect(), columns.iter().enumerate().map(key).collect());
    sort(&mut order, &types, &keys, |row, put| put(rows.get(row, &mut buffer)));
    let mut places = vec![0; order.len()];
    (0..).zip(order).for_each(|(place, row)| places[row as usize] = place);
    places
}
