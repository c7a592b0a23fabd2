//! Equality as each type defines it, turned into equality of bytes.

use hashbrown::HashTable;
use pgrx::pg_sys::{self, Datum, FmgrInfo};

use super::numeric::Numeric;
use super::pool::Pool;
use super::rows::{Codec, Rows, write_sized};
use super::tag::{Layout, Tag};
use super::types;
use crate::base::bytes::{Blobs, Interner};
use crate::base::memory::Context;
use crate::base::{text, watch};
use crate::{Kind, OwnedValue, Row, RowBuffer, Type, Value};

/// How the values of one column get bytes that are the same exactly when the values are equal.
enum Normal {
    Identical(Codec),
    Padded(Tag),
    Float4,
    Float8,
    Numeric,
    /// A type without equality: by its text form.
    Printed(Type),
    Numbered(Box<Dictionary>),
    /// Anonymous records, of which each may or may not have a field without equality.
    Records(Box<Dictionary>),
}

impl Normal {
    fn of(ty: Type) -> Self {
        match ty.kind() {
            _ if ty.has_one_spelling() => Self::Identical(Codec::of(ty)),
            Kind::Padded if ty.is_deterministic() => Self::Padded(Tag::of(ty)),
            Kind::Float4 => Self::Float4,
            Kind::Float8 => Self::Float8,
            Kind::Numeric => Self::Numeric,
            kind => Dictionary::new(ty)
                .map(Box::new)
                .map_or(Self::Printed(ty), if kind == Kind::Record { Self::Records } else { Self::Numbered }),
        }
    }

    #[inline]
    fn write(&mut self, value: &Value, out: &mut Vec<u8>) {
        if let Self::Identical(codec) = self {
            return codec.write(value, out);
        }
        out.push((!value.is_null()).into());
        self.write_normal(value, out);
    }

    /// Writes nothing for NULL.
    fn write_normal(&mut self, value: &Value, out: &mut Vec<u8>) -> Option<()> {
        // Adding zero turns -0 into 0.
        let float = |x: f64| if x.is_nan() { f64::NAN } else { x + 0.0 }.to_le_bytes();
        match self {
            Self::Identical(_) => unreachable!("its codec writes it"),
            Self::Padded(tag) => {
                let bytes = value.bytes(*tag)?;
                write_sized(
                    &bytes[..bytes.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1)],
                    out,
                );
            }
            Self::Float4 => out.extend_from_slice(&float(value.float4()?.into())),
            Self::Float8 => out.extend_from_slice(&float(value.float8()?)),
            Self::Numeric => Numeric::read(value, |numeric| match numeric {
                Numeric::Special(header) => out.push((header >> 8) as u8),
                Numeric::Finite { digits: [], .. } => out.push(2),
                Numeric::Finite { negative, weight, digits, .. } => {
                    out.push(negative.into());
                    out.extend_from_slice(&weight.to_le_bytes());
                    write_sized(digits, out);
                }
            })?,
            Self::Printed(ty) => write_sized(&text::to_bytes(&value.print(*ty)?), out),
            Self::Numbered(dictionary) => out.extend_from_slice(&dictionary.number(value)?.to_le_bytes()),
            // SAFETY: that is the tag of records.
            Self::Records(dictionary) if unsafe { fields_compare(value.datum(dictionary.tag)?) } => {
                out.push(0);
                out.extend_from_slice(&dictionary.number(value)?.to_le_bytes());
            }
            Self::Records(dictionary) => {
                out.push(1);
                Self::Printed(dictionary.ty).write_normal(value, out)?;
            }
        }
        Some(())
    }
}

/// Whether each field of a record can be compared, down through the records in it.
///
/// # Safety
/// `record` is a value of a row type.
unsafe fn fields_compare(record: Datum) -> bool {
    watch::check_depth();
    // SAFETY: a record's header names its row type, whose descriptor is copied, and numbers its fields.
    unsafe {
        let header: pg_sys::HeapTupleHeader = pg_sys::pg_detoast_datum(record.cast_mut_ptr()).cast();
        let named = (*header).t_choice.t_datum;
        let fields =
            types::columns_of(pg_sys::lookup_rowtype_tupdesc_copy(named.datum_typeid, named.datum_typmod));
        (1..).zip(fields).filter_map(|(number, field)| Some((number, field?.ty))).all(|(number, ty)| {
            if ty.kind() != Kind::Record {
                return ty.ordering().is_some();
            }
            let mut null = false;
            let datum = pg_sys::GetAttributeByNum(header, number, &mut null);
            null || fields_compare(datum)
        })
    }
}

/// Numbers the distinct values of any type with equality, by calling the type's own functions.
struct Dictionary {
    ty: Type,
    tag: Tag,
    values: Vec<OwnedValue>,
    pool: Pool,
    index: Index,
    scratch: Context,
}

enum Index {
    Hashed {
        hash: *mut FmgrInfo,
        equal: *mut FmgrInfo,
        table: HashTable<(u32, u32)>,
    },
    /// For a type that sorts but does not hash: short sorted runs, in order.
    Sorted {
        compare: *mut FmgrInfo,
        runs: Vec<Vec<u32>>,
    },
}

const RUN: usize = 512;

fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(25)
}

impl Dictionary {
    fn new(ty: Type) -> Option<Self> {
        ty.equality()?;
        let entry = ty.entry(
            pg_sys::TYPECACHE_EQ_OPR_FINFO
                | pg_sys::TYPECACHE_HASH_PROC_FINFO
                | pg_sys::TYPECACHE_CMP_PROC_FINFO,
        );
        let index = if entry.hash_proc != pg_sys::Oid::INVALID {
            Index::Hashed {
                hash: &raw mut entry.hash_proc_finfo,
                equal: &raw mut entry.eq_opr_finfo,
                table: HashTable::new(),
            }
        } else {
            Index::Sorted { compare: &raw mut entry.cmp_proc_finfo, runs: vec![Vec::new()] }
        };
        let (values, pool, scratch) = Default::default();
        Some(Self { ty, tag: Tag::of(ty), values, pool, index, scratch })
    }

    fn number(&mut self, value: &Value) -> Option<u32> {
        let (datum, Self { ty, tag, values, pool, index, scratch }) = (value.datum(self.tag)?, self);
        let against = |function: *mut FmgrInfo, known: &OwnedValue| -> Datum {
            // SAFETY: the function is the type's own, and takes two of its values.
            unsafe { pg_sys::FunctionCall2Coll(function, ty.collation, known.nullable(*tag).0, datum) }
        };
        let mut add = |values: &mut Vec<OwnedValue>| {
            values.push(pool.keep(value));
            values.len() as u32 - 1
        };
        Some(scratch.scratch(|| match index {
            Index::Hashed { hash, equal, table } => {
                // SAFETY: the function is the type's own.
                let hash = unsafe { pg_sys::FunctionCall1Coll(*hash, ty.collation, datum) }.value() as u32;
                let same = |&(other, number): &(u32, u32)| {
                    other == hash && against(*equal, &values[number as usize]).value() as u8 != 0
                };
                table
                    .entry(spread(hash), same, |&(hash, _)| spread(hash))
                    .or_insert_with(|| (hash, add(values)))
                    .get()
                    .1
            }
            Index::Sorted { compare, runs } => {
                let order =
                    |&number: &u32| (against(*compare, &values[number as usize]).value() as i32).cmp(&0);
                let at = runs[1..].partition_point(|run| order(&run[0]).is_le());
                let place = match runs[at].binary_search_by(order) {
                    Ok(place) => return runs[at][place],
                    Err(place) => place,
                };
                let number = add(values);
                runs[at].insert(place, number);
                if runs[at].len() > RUN {
                    let upper = runs[at].split_off(RUN / 2);
                    runs.insert(at + 1, upper);
                }
                number
            }
        }))
    }
}

/// Gives rows bytes that are the same exactly when the rows are not distinct.
pub struct Normaliser(Vec<Normal>);

impl Normaliser {
    /// For rows of these types, each under its own equality and collation.
    pub fn new(types: &[Type]) -> Self {
        Self(types.iter().copied().map(Normal::of).collect())
    }

    /// Whether another process would give the same bytes. A dictionary's numbers are its own.
    pub fn is_portable(&self) -> bool {
        !self
            .0
            .iter()
            .any(|normal| matches!(normal, Normal::Printed(_) | Normal::Numbered(_) | Normal::Records(_)))
    }

    /// Appends the bytes of the row's first columns.
    #[inline]
    pub fn write(&mut self, row: Row, out: &mut Vec<u8>) {
        self.0.iter_mut().zip(row).for_each(|(normal, value)| normal.write(value, out));
    }
}

/// Gives rows without a NULL a hash that is the same exactly when they are equal. Only rows of a few small
/// values, such as one `bigint` or two `integer`s, can have one.
pub struct PerfectHash(Vec<(Tag, u32)>);

impl PerfectHash {
    /// For rows of these types, if they fit into a word.
    pub fn new(types: &[Type]) -> Option<Self> {
        let bits = |&ty: &Type| match Normal::of(ty) {
            Normal::Identical(Codec(tag, Layout::ByValue(length))) => Some((tag, 8 * length as u32)),
            _ => None,
        };
        types
            .iter()
            .map(bits)
            .collect::<Option<Vec<_>>>()
            .filter(|bits| bits.iter().map(|column| column.1).sum::<u32>() <= 64)
            .map(Self)
    }

    /// The hash of the row's first columns.
    #[inline]
    pub fn of(&self, row: Row) -> u64 {
        let append = |word: u64, (&(tag, bits), value): (&(Tag, u32), &Value)| {
            word.rotate_right(bits) | (value.nullable(tag).0.value() as u64) << (64 - bits)
        };
        let word = self.0.iter().zip(row).fold(0, append);
        // Each step can be undone.
        let word = (word ^ word >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (word ^ word >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93)
    }
}

/// Numbers distinct rows, from zero, in the order of their first appearance. NULL equals NULL. Of a
/// row with more columns than the set has types, the first ones count.
pub struct Keys {
    normaliser: Normaliser,
    interner: Interner,
    bytes: Vec<u8>,
}

impl Keys {
    /// Rows are the same when their values are equal.
    pub fn by_equality(types: &[Type]) -> Self {
        Self { normaliser: Normaliser::new(types), interner: Interner::default(), bytes: Vec::new() }
    }

    /// Rows are the same when their values are identical: 1.0 is not 1.00.
    pub fn by_identity(types: &[Type]) -> Self {
        let normaliser = Normaliser(types.iter().map(|&ty| Normal::Identical(Codec::of(ty))).collect());
        Self { normaliser, interner: Interner::default(), bytes: Vec::new() }
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.interner.blobs().count()
    }

    /// The row's number, and whether it is new.
    #[inline]
    pub fn intern(&mut self, row: Row) -> (u32, bool) {
        self.bytes.clear();
        self.normaliser.write(row, &mut self.bytes);
        self.interner.intern(&self.bytes)
    }

    /// The row's number, if it has one.
    #[inline]
    pub fn find(&mut self, row: Row) -> Option<u32> {
        self.bytes.clear();
        self.normaliser.write(row, &mut self.bytes);
        self.interner.find(&self.bytes)
    }
}

/// `Keys` that also keep the first row of each number.
pub struct RowSet {
    keys: Keys,
    /// The rows, unless each type has one spelling. Then the keys' bytes are theirs already.
    rows: Rows,
    has_spellings: bool,
}

impl RowSet {
    /// Rows are the same when their values are equal.
    pub fn by_equality(types: &[Type]) -> Self {
        let has_spellings = types.iter().any(|ty| !ty.has_one_spelling());
        Self { keys: Keys::by_equality(types), rows: Rows::new(types), has_spellings }
    }

    pub fn count(&self) -> usize {
        self.keys.count()
    }

    /// The row's number, and whether it is new.
    #[inline]
    pub fn intern(&mut self, row: Row) -> (u32, bool) {
        let (number, new) = self.keys.intern(row);
        if new && self.has_spellings {
            self.rows.push(row);
        }
        (number, new)
    }

    /// The row's number, if it has one.
    pub fn find(&mut self, row: Row) -> Option<u32> {
        self.keys.find(row)
    }

    #[inline]
    pub fn get<'b>(&self, number: u32, buffer: &'b mut RowBuffer) -> &'b [OwnedValue] {
        match self.has_spellings {
            true => self.rows.get(number, buffer),
            // SAFETY: the same codecs have written the key.
            false => unsafe { self.rows.decode(self.keys.interner.blobs().get(number), buffer) },
        }
    }
}

/// Numbers the values of one column in batches, and keeps each. Values are the same when they are identical.
pub struct Spellings {
    codecs: Rows,
    known: Interner,
    waiting: Blobs,
}

impl Spellings {
    pub fn new(ty: Type) -> Self {
        Self { codecs: Rows::new(&[ty]), known: Interner::default(), waiting: Blobs::default() }
    }

    /// Adds the row's first value to the batch.
    #[inline]
    pub fn push(&mut self, row: Row) {
        self.waiting.push_with(|out| self.codecs.encode(&row[..1], out));
    }

    /// Ends the batch, and returns its values' numbers. New values are numbered in the order of their appearance.
    pub fn flush(&mut self) -> Vec<u32> {
        self.known.intern_all(&std::mem::take(&mut self.waiting))
    }

    pub fn count(&self) -> usize {
        self.known.blobs().count()
    }

    /// The row of that one value.
    pub fn get<'b>(&self, number: u32, buffer: &'b mut RowBuffer) -> &'b [OwnedValue] {
        // SAFETY: the same codecs have written it.
        unsafe { self.codecs.decode(self.known.blobs().get(number), buffer) }
    }
}
