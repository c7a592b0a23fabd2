//! Rows kept in Rust's heap, byte for byte.

use std::ffi::CStr;

use crate::pg::base::bytes::{Blobs, take};
use crate::pg::base::memory;
use crate::pg::{Row, RowBuffer, Type, Value};

/// How a type's values are laid out.
#[derive(Clone, Copy)]
pub(in crate::pg) enum Layout {
    ByValue(usize),
    Fixed(usize),
    Variable,
    Terminated,
}

/// Writes a length, then the bytes.
#[inline]
pub(in crate::pg) fn write_sized(bytes: &[u8], out: &mut Vec<u8>) {
    match u8::try_from(bytes.len()) {
        Ok(short) if short < u8::MAX => out.push(short),
        _ => {
            out.push(u8::MAX);
            out.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
        }
    }
    out.extend_from_slice(bytes);
}

fn read_sized<'a>(input: &mut &'a [u8]) -> &'a [u8] {
    let length = match take(input, 1)[0] {
        u8::MAX => take(input, 4).iter().rev().fold(0, |length, &byte| length << 8 | usize::from(byte)),
        short => short.into(),
    };
    take(input, length)
}

impl Layout {
    pub(in crate::pg) fn of(ty: Type) -> Self {
        match (ty.entry(0).typbyval, ty.entry(0).typlen) {
            (true, length) => Self::ByValue(length as usize),
            (_, -1) => Self::Variable,
            (_, -2) => Self::Terminated,
            (_, length) => Self::Fixed(length as usize),
        }
    }

    /// Writes a value that is not NULL. No value's bytes start with those of another.
    #[inline]
    pub(in crate::pg) fn write(self, value: Value, out: &mut Vec<u8>) {
        let word = (value.datum.value() as u64).to_le_bytes();
        // SAFETY: the value has this layout.
        unsafe {
            match self {
                Self::ByValue(4) => out.extend_from_slice(&word[..4]),
                Self::ByValue(8) => out.extend_from_slice(&word),
                Self::ByValue(length) => out.extend_from_slice(&word[..length]),
                Self::Fixed(length) => {
                    out.extend_from_slice(std::slice::from_raw_parts(value.datum.cast_mut_ptr(), length))
                }
                Self::Variable => write_sized(value.bytes(), out),
                Self::Terminated => {
                    write_sized(CStr::from_ptr(value.datum.cast_mut_ptr()).to_bytes_with_nul(), out)
                }
            }
        }
    }

    /// Reads what `write` wrote, into the current memory context.
    #[inline]
    pub(in crate::pg) fn read(self, input: &mut &[u8]) -> Value {
        match self {
            Self::ByValue(length) => {
                let word =
                    take(input, length).iter().rev().fold(0, |word, &byte| word << 8 | i64::from(byte));
                let unused = 64 - 8 * length;
                Value::new(word << unused >> unused)
            }
            Self::Fixed(length) => Value::new(memory::array(take(input, length))),
            Self::Variable => Value::from_bytes(read_sized(input)),
            Self::Terminated => Value::new(memory::array(read_sized(input))),
        }
    }
}

/// Turns rows of given types into bytes and back.
pub struct Codec(Vec<Layout>);

impl Codec {
    /// A codec for rows of these types.
    pub fn new(types: &[Type]) -> Self {
        Self(types.iter().copied().map(Layout::of).collect())
    }

    /// Appends the row's first columns. Rows get the same bytes when their values are identical.
    #[inline]
    pub fn write(&self, row: Row, out: &mut Vec<u8>) {
        for (layout, value) in self.0.iter().zip(row.values()) {
            out.push(u8::from(!value.null));
            if !value.null {
                layout.write(value, out);
            }
        }
    }

    /// Reads a row into the current memory context.
    #[inline]
    pub fn read<'b>(&self, mut bytes: &[u8], buffer: &'b mut RowBuffer) -> Row<'b> {
        buffer.set(
            self.0.iter().map(|layout| {
                if take(&mut bytes, 1)[0] == 0 { Value::NULL } else { layout.read(&mut bytes) }
            }),
        )
    }
}

/// A list of rows.
pub struct Rows {
    codec: Codec,
    blobs: Blobs,
}

impl Rows {
    /// An empty list for rows of these types.
    pub fn new(types: &[Type]) -> Self {
        Self { codec: Codec::new(types), blobs: Blobs::default() }
    }

    /// The number of rows.
    pub fn count(&self) -> usize {
        self.blobs.count()
    }

    /// Keeps a copy of the row's first columns, and returns its position.
    #[inline]
    pub fn push(&mut self, row: Row) -> u32 {
        self.blobs.push_with(|out| self.codec.write(row, out))
    }

    /// Reads a row into the current memory context.
    #[inline]
    pub fn get<'b>(&self, index: u32, buffer: &'b mut RowBuffer) -> Row<'b> {
        self.codec.read(self.blobs.get(index), buffer)
    }
}
