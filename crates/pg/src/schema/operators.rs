//! What the comparisons in a constraint mean: an overlap of ranges, and the equality of a foreign key.

use pgrx::pg_sys::{self, Oid};

use super::lookup;
pub use crate::base::syscache::operator_name as qualified_name;
use crate::{Code, Column, Error, Type};

/// What an operator `&&` takes, with the type of the bounds.
pub enum Overlap {
    /// Two ranges.
    Ranges(Type),
    /// Two multiranges.
    Multiranges(Type),
}

/// Recognises the server's own `&&` of two values of type `ty`, if that orders its bounds as their type does.
pub fn overlap(operator: Oid, ty: Type) -> Option<Overlap> {
    // SAFETY: the function that the operator calls tells which kind of type it takes, and the type cache
    // has an entry for a range's element.
    unsafe {
        let (range, kind): (_, fn(Type) -> Overlap) = match pg_sys::get_opcode(operator).to_u32() {
            pg_sys::F_RANGE_OVERLAPS => (ty, Overlap::Ranges),
            pg_sys::F_MULTIRANGE_OVERLAPS_MULTIRANGE => {
                (Type::of(pg_sys::get_multirange_range(ty.base())), Overlap::Multiranges)
            }
            _ => return None,
        };
        let entry = range.entry(pg_sys::TYPECACHE_RANGE_INFO);
        let bound = Type { collation: entry.rng_collation, ..Type::of((*entry.rngelemtype).type_id) };
        let order = entry.rng_cmp_proc_finfo.fn_oid;
        (order == bound.entry(pg_sys::TYPECACHE_CMP_PROC).cmp_proc && !bound.is_row()).then(|| kind(bound))
    }
}

impl Type {
    /// Whether it is `text` or one of its kin.
    pub fn is_string(self) -> bool {
        // SAFETY: raises an error for an unknown type.
        unsafe { pg_sys::TypeCategory(self.oid) as u8 == pg_sys::TYPCATEGORY_STRING }
    }

    /// Whether `ARRAY[…]` takes its values.
    pub fn has_array(self) -> bool {
        // SAFETY: returns zero for a type without one.
        unsafe { pg_sys::get_promoted_array_type(self.oid) != Oid::INVALID }
    }

    /// The type of an array of its values, unless they are arrays themselves.
    pub fn array(self) -> Option<Self> {
        // SAFETY: returns zero for a type without one.
        let oid = unsafe { pg_sys::get_array_type(self.oid) };
        (oid != Oid::INVALID).then_some(Self { oid, ..self })
    }
}

/// Whether some kind of index can search by an operator.
pub fn is_in_a_family(operator: Oid) -> bool {
    const PG_AMOP: u32 = 2602;
    const BY_OPERATOR: u32 = 2654;
    const OPERATOR_COLUMN: i16 = 7;
    let mut is_found = false;
    lookup::scan(PG_AMOP.into(), Some(BY_OPERATOR.into()), OPERATOR_COLUMN, operator, |_| is_found = true);
    is_found
}

/// An operator's name, without its schema.
pub fn name(operator: Oid) -> String {
    qualified_name(operator).1
}

impl Column {
    /// The type whose own equality is this `operator` on the column's values, if there is one.
    pub fn type_under(&self, operator: Oid) -> Option<Type> {
        let (mut input, mut other) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: raises an error for an unknown operator.
        unsafe { pg_sys::op_input_types(operator, &mut input, &mut other) };
        let declared = Type { collation: self.ty.collation, ..Type::of(input) };
        [self.ty, declared].into_iter().find(|ty| ty.equality() == Some(operator))
    }

    /// The type in which a foreign key compares this column with the `key` that it refers to, as the server
    /// chooses it. Also the operator, where the key's index has one for two different types. The key has the type
    /// of its index's operator class.
    pub fn compared_with_key(&self, key: &Column) -> Result<(Type, Option<Oid>), Error> {
        let (own, entry) = (self.ty.base(), key.ty.entry(pg_sys::TYPECACHE_BTREE_OPFAMILY));
        let (family, input) = (entry.btree_opf, entry.btree_opintype);
        let typed = |oid| Type { collation: key.ty.collation, ..Type::of(oid) };
        // SAFETY: each look-up returns zero or false for what it does not find.
        let (across, is_implicit) = unsafe {
            let equal = pg_sys::get_opfamily_member(family, input, own, pg_sys::BTEqualStrategyNumber as i16);
            // A cast that somebody added could run their code.
            let is_safe = || lookup::is_built_in(own) && lookup::is_built_in(input);
            let casts =
                || pg_sys::can_coerce_type(1, &own, &input, pg_sys::CoercionContext::COERCION_IMPLICIT);
            let is_concrete =
                family != Oid::INVALID && pg_sys::get_typtype(input) as u8 != pg_sys::TYPTYPE_PSEUDO;
            (
                Some(equal).filter(|&operator| operator != Oid::INVALID && own != input),
                is_concrete && (pg_sys::IsBinaryCoercible(own, input) || is_safe() && casts()),
            )
        };
        let found = match across {
            _ if own == key.ty.base() => key.ty.equality().map(|_| (typed(own), None)),
            // `UNION` would resolve these two to `name`, which cuts a long text.
            Some(_) if input == pg_sys::NAMEOID => Some((typed(own), across)),
            Some(_) => Type::common(&[typed(input), typed(own)]).map(|common| (typed(common.oid), across)),
            None => is_implicit.then(|| (typed(input), None)),
        };
        found.ok_or_else(|| {
            Error::new(Code::ERRCODE_DATATYPE_MISMATCH, "the foreign key cannot compare its columns").detail(
                format!(
                    "Column \"{}\" is of type {}, and the referenced column \"{}\" of type {}.",
                    self.name,
                    self.ty.name(),
                    key.name,
                    key.ty.name()
                ),
            )
        })
    }
}
