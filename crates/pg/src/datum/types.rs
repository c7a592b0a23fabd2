//! Data types: their names, their storage, and how their values compare.

use pgrx::pg_sys::{self, Oid};

use crate::base::syscache;
use crate::base::{list, text};

/// The type of a column or an expression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Type {
    /// The type itself, which may be a domain.
    pub oid: Oid,
    /// The type modifier, or -1.
    pub modifier: i32,
    /// The collation, or none.
    pub collation: Oid,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    /// Its name, unquoted.
    pub name: String,
    pub ty: Type,
}

/// What a comparison operator tests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Less,
    AtMost,
    Equal,
    AtLeast,
    Greater,
    Unequal,
}

impl Test {
    /// The same test with its operands swapped.
    pub fn flipped(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::AtMost => Self::AtLeast,
            Self::AtLeast => Self::AtMost,
            Self::Greater => Self::Less,
            other => other,
        }
    }

    /// Its operator, for people.
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Less => "<",
            Self::AtMost => "<=",
            Self::Equal => "=",
            Self::AtLeast => ">=",
            Self::Greater => ">",
            Self::Unequal => "<>",
        }
    }

    /// Whether it holds of two values in this order.
    pub fn accepts(self, order: std::cmp::Ordering) -> bool {
        match self {
            Self::Less => order.is_lt(),
            Self::AtMost => order.is_le(),
            Self::Equal => order.is_eq(),
            Self::AtLeast => order.is_ge(),
            Self::Greater => order.is_gt(),
            Self::Unequal => order.is_ne(),
        }
    }

    /// The test that holds of two values that are not NULL exactly when this one fails.
    pub fn negated(self) -> Self {
        match self {
            Self::Less => Self::AtLeast,
            Self::AtMost => Self::Greater,
            Self::Equal => Self::Unequal,
            Self::AtLeast => Self::Less,
            Self::Greater => Self::AtMost,
            Self::Unequal => Self::Equal,
        }
    }
}

/// The kinds of type that have code of their own somewhere. A domain is of its base type's kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    Money,
    Interval,
    /// `text`, `varchar` and `name`.
    Text,
    /// `char(n)`, whose trailing spaces do not count.
    Padded,
    /// Other types whose values are equal exactly when their bytes are.
    Bytes,
    Record,
    Other,
}

impl Type {
    pub const BOOL: Self = Self::of(pg_sys::BOOLOID);
    pub const INT4: Self = Self::of(pg_sys::INT4OID);
    pub const INT8: Self = Self::of(pg_sys::INT8OID);
    pub const OID: Self = Self::of(pg_sys::OIDOID);
    pub const REGCLASS: Self = Self::of(pg_sys::REGCLASSOID);
    pub const TID: Self = Self::of(pg_sys::TIDOID);
    pub const TID_ARRAY: Self = Self::of(pg_sys::TIDARRAYOID);
    pub const OID_ARRAY: Self = Self::of(pg_sys::OIDARRAYOID);
    pub const RECORD: Self = Self::of(pg_sys::RECORDOID);
    pub const TIMESTAMPTZ: Self = Self::of(pg_sys::TIMESTAMPTZOID);
    pub const XML: Self = Self::of(pg_sys::XMLOID);
    pub const TEXT_ARRAY: Self = Self::of(pg_sys::TEXTARRAYOID);
    pub const FLOAT8: Self = Self::of(pg_sys::FLOAT8OID);
    pub const NUMERIC: Self = Self::of(pg_sys::NUMERICOID);
    pub const JSONB: Self = Self::of(pg_sys::JSONBOID);
    pub const TEXT: Self = Self { collation: pg_sys::DEFAULT_COLLATION_OID, ..Self::of(pg_sys::TEXTOID) };
}

impl Type {
    /// A type without a modifier or a collation.
    pub const fn of(oid: Oid) -> Self {
        Self { oid, modifier: -1, collation: Oid::INVALID }
    }

    /// A type without a modifier, under the collation that it has unless one is given.
    pub fn with_default_collation(oid: Oid) -> Self {
        // SAFETY: returns no collation for an unknown type.
        Self { collation: unsafe { pg_sys::get_typcollation(oid) }, ..Self::of(oid) }
    }

    /// The type under any domains.
    pub fn base(self) -> Oid {
        if self.oid.to_u32() < pg_sys::FirstGenbkiObjectId {
            return self.oid;
        }
        // SAFETY: raises an error for an unknown type.
        unsafe { pg_sys::getBaseType(self.oid) }
    }

    /// Which code handles this type's values.
    pub fn kind(self) -> Kind {
        match self.base() {
            pg_sys::BOOLOID => Kind::Bool,
            pg_sys::INT2OID => Kind::Int2,
            pg_sys::INT4OID => Kind::Int4,
            pg_sys::INT8OID => Kind::Int8,
            pg_sys::FLOAT4OID => Kind::Float4,
            pg_sys::FLOAT8OID => Kind::Float8,
            pg_sys::NUMERICOID => Kind::Numeric,
            pg_sys::MONEYOID => Kind::Money,
            pg_sys::INTERVALOID => Kind::Interval,
            pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::NAMEOID => Kind::Text,
            pg_sys::BPCHAROID => Kind::Padded,
            pg_sys::UUIDOID
            | pg_sys::DATEOID
            | pg_sys::TIMEOID
            | pg_sys::TIMESTAMPOID
            | pg_sys::TIMESTAMPTZOID
            | pg_sys::OIDOID
            | pg_sys::TIDOID
            | pg_sys::BYTEAOID => Kind::Bytes,
            pg_sys::RECORDOID => Kind::Record,
            // SAFETY: no preconditions.
            other if unsafe { pg_sys::type_is_enum(other) } => Kind::Bytes,
            _ => Kind::Other,
        }
    }

    pub fn is_integer(self) -> bool {
        matches!(self.kind(), Kind::Int2 | Kind::Int4 | Kind::Int8)
    }

    /// Whether its values are stored as integers that sort as they do.
    pub fn is_counted(self) -> bool {
        super::convert::COUNTED.contains(&self.base())
    }

    /// Whether the values of one of the two types are values of the other, just as they are stored.
    pub(crate) fn is_stored_like(self, other: Self) -> bool {
        let (one, other) = (self.base(), other.base());
        // SAFETY: a look-up in the catalogs.
        unsafe { pg_sys::IsBinaryCoercible(one, other) || pg_sys::IsBinaryCoercible(other, one) }
    }

    /// Whether this is a row type, named or not.
    pub fn is_row(self) -> bool {
        // SAFETY: no preconditions.
        unsafe { pg_sys::type_is_rowtype(self.oid) }
    }

    pub fn is_timestamp(self) -> bool {
        [pg_sys::TIMESTAMPOID, pg_sys::TIMESTAMPTZOID].contains(&self.base())
    }

    /// The type of its elements, if this is an array.
    pub fn element(self) -> Option<Self> {
        // SAFETY: returns zero for any other type.
        Some(unsafe { pg_sys::get_element_type(self.oid) }).filter(|&oid| oid != Oid::INVALID).map(Self::of)
    }

    /// Whether its values compare under a collation.
    pub fn is_collatable(self) -> bool {
        // SAFETY: no preconditions.
        unsafe { pg_sys::type_is_collatable(self.oid) }
    }

    /// Whether the collation, if any, calls only identical strings equal.
    pub fn is_deterministic(self) -> bool {
        self.collation == Oid::INVALID
            || self.collation == pg_sys::DEFAULT_COLLATION_OID
            // SAFETY: raises an error for an unknown collation.
            || unsafe { pg_sys::get_collation_isdeterministic(self.collation) }
    }

    /// Whether equal values are identical. They are not in `numeric`: 1.0 = 1.00.
    pub fn has_one_spelling(self) -> bool {
        match self.kind() {
            Kind::Bool | Kind::Int2 | Kind::Int4 | Kind::Int8 | Kind::Money | Kind::Bytes => true,
            Kind::Text => self.is_deterministic(),
            _ => false,
        }
    }

    pub(crate) fn entry(self, flags: u32) -> &'static mut pg_sys::TypeCacheEntry {
        // SAFETY: the server never frees or moves an entry of the type cache.
        unsafe { &mut *pg_sys::lookup_type_cache(self.base(), flags as i32) }
    }

    /// The type's own `=`, the one that `DISTINCT` uses. A row type has none for that if one of its
    /// fields only sorts and another only hashes.
    pub fn equality(self) -> Option<Oid> {
        let entry =
            self.entry(pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_HASH_PROC | pg_sys::TYPECACHE_CMP_PROC);
        let can_group = entry.hash_proc != Oid::INVALID || entry.cmp_proc != Oid::INVALID;
        Some(entry.eq_opr).filter(|&operator| operator != Oid::INVALID && can_group)
    }

    /// The schema of its own `=`, unless that came with the server.
    pub fn operator_schema(self) -> Option<String> {
        self.equality()
            .filter(|&operator| !syscache::is_built_in(operator))
            .map(|operator| syscache::operator_name(operator).0)
    }

    /// The type's own `<`, the one that `ORDER BY` uses.
    pub fn ordering(self) -> Option<Oid> {
        Some(self.entry(pg_sys::TYPECACHE_LT_OPR).lt_opr).filter(|&operator| operator != Oid::INVALID)
    }

    /// Whether the server's own `min` and `max` take it, and go by its own order.
    pub fn has_min_and_max(self) -> bool {
        match self.kind() {
            Kind::Bool | Kind::Record | Kind::Other => false,
            Kind::Bytes => ![pg_sys::UUIDOID, pg_sys::BYTEAOID].contains(&self.base()),
            _ => true,
        }
    }

    /// Whether two values are equal as this type exactly when they are equal as `other`.
    pub fn equates_like(self, other: Self) -> bool {
        let same_operator =
            self.base() == other.base() || (self.kind() == Kind::Text && other.kind() == Kind::Text);
        let same_collation =
            self.collation == other.collation || (self.is_deterministic() && other.is_deterministic());
        (self.is_integer() && other.is_integer()) || (same_operator && same_collation)
    }

    /// What `operator` tests, if it belongs to this type's own order.
    pub fn test_of(self, operator: Oid) -> Option<Test> {
        let family = self.entry(pg_sys::TYPECACHE_BTREE_OPFAMILY).btree_opf;
        // SAFETY: both look-ups return zero for what they do not find.
        unsafe {
            let tests = [Test::Less, Test::AtMost, Test::Equal, Test::AtLeast, Test::Greater];
            match pg_sys::get_op_opfamily_strategy(operator, family) as usize {
                0 => (pg_sys::get_op_opfamily_strategy(pg_sys::get_negator(operator), family) == 3)
                    .then_some(Test::Unequal),
                strategy => tests.get(strategy - 1).copied(),
            }
        }
    }

    /// The type's name as a user on this search path would write it.
    pub fn name(self) -> String {
        self.format(0)
    }

    /// The type's name for SQL that the server stores, whatever the search path.
    pub fn sql(self) -> String {
        self.format(pg_sys::FORMAT_TYPE_FORCE_QUALIFY)
    }

    fn format(self, flags: u32) -> String {
        let flags = (flags | pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN) as u16;
        // SAFETY: raises an error rather than return NULL.
        unsafe { text::from_server(pg_sys::format_type_extended(self.oid, self.modifier, flags)) }
    }

    /// For such SQL, ` COLLATE name`, or nothing for a type without a collation.
    pub fn collate_sql(self) -> String {
        if self.collation == Oid::INVALID {
            return String::new();
        }
        // SAFETY: raises an error rather than return NULL.
        let name = || unsafe { text::from_server(pg_sys::generate_collation_name(self.collation)) };
        format!(" COLLATE {}", crate::base::session::with_fixed_syntax(&[], name))
    }

    /// The type and collation to which `UNION` would resolve columns of `types`, if it could.
    pub fn common(types: &[Self]) -> Option<Self> {
        // SAFETY: the nodes are made here; without a context name, a mismatch is no error.
        unsafe {
            let nodes =
                list::of(types.iter().map(|ty| pg_sys::makeNullConst(ty.oid, ty.modifier, ty.collation)));
            let state = pg_sys::make_parsestate(std::ptr::null_mut());
            let oid = pg_sys::select_common_type(state, nodes, std::ptr::null(), std::ptr::null_mut());
            if oid == Oid::INVALID || !pg_sys::verify_common_type(oid, nodes) {
                return None;
            }
            if !pg_sys::type_is_collatable(oid) {
                return Some(Self::of(oid));
            }
            let collation = pg_sys::select_common_collation(state, nodes, true);
            (collation != Oid::INVALID).then_some(Self { collation, ..Self::of(oid) })
        }
    }
}

/// A type, with what is needed of it for each of its values, looked up once.
#[derive(Clone, Copy)]
pub struct Storage {
    pub ty: Type,
    pub kind: Kind,
    pub(super) tag: super::tag::Tag,
}

impl Storage {
    pub fn of(ty: Type) -> Self {
        Self { ty, kind: ty.kind(), tag: super::tag::Tag::of(ty) }
    }

    /// Whether this is `smallint`, `integer` or `bigint`.
    pub fn is_integer(self) -> bool {
        matches!(self.kind, Kind::Int2 | Kind::Int4 | Kind::Int8)
    }
}

/// A row descriptor in the current memory context.
pub(crate) fn descriptor(columns: &[Column]) -> pg_sys::TupleDesc {
    if columns.len() > pg_sys::MaxTupleAttributeNumber as usize {
        crate::Error::limit(format!("a row can have at most {} columns", pg_sys::MaxTupleAttributeNumber))
            .raise();
    }
    // SAFETY: each attribute of the new descriptor is filled in once.
    unsafe {
        let descriptor = pg_sys::CreateTemplateTupleDesc(columns.len() as i32);
        for (number, Column { name, ty }) in (1..).zip(columns) {
            pg_sys::TupleDescInitEntry(descriptor, number, text::to_server(name), ty.oid, ty.modifier, 0);
            pg_sys::TupleDescInitEntryCollation(descriptor, number, ty.collation);
        }
        descriptor
    }
}

/// A descriptor's columns; `None` stands for a dropped one.
///
/// # Safety
/// `descriptor` is valid.
pub(crate) unsafe fn columns_of(descriptor: pg_sys::TupleDesc) -> Vec<Option<Column>> {
    // SAFETY: the caller's promise.
    let attributes = unsafe { crate::base::version::attributes(descriptor) };
    let column = |a: &pg_sys::FormData_pg_attribute| Column {
        name: syscache::name(&a.attname),
        ty: Type { oid: a.atttypid, modifier: a.atttypmod, collation: a.attcollation },
    };
    attributes.iter().map(|attribute| (!attribute.attisdropped).then(|| column(attribute))).collect()
}
