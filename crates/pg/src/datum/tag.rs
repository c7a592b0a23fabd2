//! What each value knows of its own type, so that nothing can read it as another.

use std::cell::RefCell;

use pgrx::pg_sys::{self, Oid};

use crate::Type;
use crate::base::bytes::Interner;
use crate::base::cache::Cache;

#[derive(Clone, Copy)]
pub(crate) enum Layout {
    ByValue(usize),
    Fixed(usize),
    Variable,
    Terminated,
}

/// A base type's number, above three bits for its layout and one that is left to `Value`. The server's own types
/// go by their OIDs, and the others are numbered as this connection meets them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tag(pub(crate) u32);

/// The layouts below this are passed by value, in two to that power of bytes.
const FIXED: u32 = 4;
const VARIABLE: u32 = 5;
const TERMINATED: u32 = 6;

thread_local! {
    static NUMBERED: RefCell<Interner> = RefCell::default();
}

impl Tag {
    /// That of NULL, which has every type.
    pub const NULL: Self = Self::new(Oid::INVALID, 3);
    /// That of `void`, and of the pointers that only the server passes.
    pub const VOID: Self = Self::new(pg_sys::VOIDOID, 3);
    pub const BOOL: Self = Self::new(pg_sys::BOOLOID, 0);
    pub const INT2: Self = Self::new(pg_sys::INT2OID, 1);
    pub const INT4: Self = Self::new(pg_sys::INT4OID, 2);
    pub const INT8: Self = Self::new(pg_sys::INT8OID, 3);
    pub const OID: Self = Self::new(pg_sys::OIDOID, 2);
    pub const FLOAT4: Self = Self::new(pg_sys::FLOAT4OID, 2);
    pub const FLOAT8: Self = Self::new(pg_sys::FLOAT8OID, 3);
    pub const MONEY: Self = Self::new(pg_sys::MONEYOID, 3);
    pub const TID: Self = Self::new(pg_sys::TIDOID, FIXED);
    pub const INTERVAL: Self = Self::new(pg_sys::INTERVALOID, FIXED);
    pub const NUMERIC: Self = Self::new(pg_sys::NUMERICOID, VARIABLE);
    pub const TEXT: Self = Self::new(pg_sys::TEXTOID, VARIABLE);
    pub const BYTEA: Self = Self::new(pg_sys::BYTEAOID, VARIABLE);
    pub const CSTRING: Self = Self::new(pg_sys::CSTRINGOID, TERMINATED);

    const fn new(number: Oid, layout: u32) -> Self {
        Self(number.to_u32() << 4 | layout << 1)
    }

    pub fn of(ty: Type) -> Self {
        let entry = ty.entry(0);
        Self::stored_as(entry.type_id, entry.typlen, entry.typbyval)
    }

    /// The same for a base type whose storage is known.
    pub fn stored_as(base: Oid, length: i16, by_value: bool) -> Self {
        let layout = match length {
            _ if by_value => length.ilog2(),
            -1 => VARIABLE,
            -2 => TERMINATED,
            _ => FIXED,
        };
        match base {
            pg_sys::VARCHAROID => Self::TEXT,
            pg_sys::VOIDOID | pg_sys::INTERNALOID | pg_sys::TRIGGEROID | pg_sys::EVENT_TRIGGEROID => {
                Self::VOID
            }
            _ if base.to_u32() < pg_sys::FirstNormalObjectId => Self::new(base, layout),
            _ => {
                let number = NUMBERED.with_borrow_mut(|known| known.intern(&base.to_u32().to_ne_bytes()).0);
                assert!(number < 1 << 27, "a connection has met too many types");
                Self::new((pg_sys::FirstNormalObjectId + number).into(), layout)
            }
        }
    }

    pub fn ty(self) -> Type {
        let numbered = |number| NUMBERED.with_borrow(|known| known.blobs().get(number).as_array().copied());
        let oid = (self.0 >> 4).checked_sub(pg_sys::FirstNormalObjectId).and_then(numbered);
        Type::of(oid.map_or(self.0 >> 4, u32::from_ne_bytes).into())
    }

    /// Whether it is that of one of the server's own types.
    #[inline]
    pub fn is(self, built_in: Oid) -> bool {
        self.0 >> 4 == built_in.to_u32()
    }

    #[inline]
    fn layout_bits(self) -> u32 {
        self.0 >> 1 & 7
    }

    #[inline]
    pub fn is_by_value(self) -> bool {
        self.layout_bits() < FIXED
    }

    #[inline]
    pub fn is_variable(self) -> bool {
        self.layout_bits() == VARIABLE
    }

    #[inline]
    pub(crate) fn layout(self) -> Layout {
        match self.layout_bits() {
            VARIABLE => Layout::Variable,
            FIXED if self == Self::TID => Layout::Fixed(size_of::<pg_sys::ItemPointerData>()),
            FIXED => Layout::Fixed(self.ty().entry(0).typlen as usize),
            TERMINATED => Layout::Terminated,
            power => Layout::ByValue(1 << power),
        }
    }

    /// Panics unless its values are also values of `wanted`, just as they are. A datum holds a shorter integer with
    /// its sign extended.
    #[inline(never)]
    pub fn require(self, wanted: Self) {
        thread_local! {
            static ALIKE: Cache<[u32; 2], bool> = Cache::default();
        }
        let is_alike = || self.layout_bits() == wanted.layout_bits() && self.ty().is_stored_like(wanted.ty());
        assert!(
            matches!((self, wanted), (Self::INT2, Self::INT4 | Self::INT8) | (Self::INT4, Self::INT8))
                || ALIKE.with(|known| known.fetch([self.0, wanted.0], |_| true, is_alike)),
            "a value of type {} would be read as {}",
            self.ty().name(),
            wanted.ty().name()
        );
    }
}
