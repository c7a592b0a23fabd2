//! Rows kept in Rust's heap, byte for byte.

use super::pool::Pool;
use super::tag::{Layout, Tag};
use crate::base::bytes::{Blobs, take};
use crate::{OwnedValue, Row, RowBuffer, Type, Value};

/// Writes a length, then the bytes.
#[inline]
pub(super) fn write_sized(bytes: &[u8], out: &mut Vec<u8>) {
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

/// Turns the values of one type into bytes and back.
#[derive(Clone, Copy)]
pub(super) struct Codec(pub Tag, pub Layout);

impl Codec {
    pub fn of(ty: Type) -> Self {
        let tag = Tag::of(ty);
        Self(tag, tag.layout())
    }

    /// Writes a value, NULL as one zero. No value's bytes start with those of another.
    #[inline]
    pub fn write(self, value: &Value, out: &mut Vec<u8>) {
        let Some(datum) = value.datum(self.0) else { return out.push(0) };
        let word = (datum.value() as u64).to_le_bytes();
        out.push(1);
        match self.1 {
            Layout::ByValue(4) => out.extend_from_slice(&word[..4]),
            Layout::ByValue(8) => out.extend_from_slice(&word),
            Layout::ByValue(length) => out.extend_from_slice(&word[..length]),
            Layout::Fixed(_) => out.extend_from_slice(&value.contents(self.1)),
            Layout::Variable | Layout::Terminated => write_sized(&value.contents(self.1), out),
        }
    }

    /// # Safety
    /// `input` starts with what `write` wrote.
    #[inline]
    unsafe fn read(self, input: &mut &[u8], pool: &mut Pool) -> OwnedValue {
        let contents = match self.1 {
            _ if take(input, 1)[0] == 0 => return Value::NULL,
            Layout::ByValue(length) => {
                let word =
                    take(input, length).iter().rev().fold(0, |word, &byte| word << 8 | i64::from(byte));
                let unused = 64 - 8 * length;
                return Value::word(self.0, word << unused >> unused);
            }
            Layout::Fixed(length) => take(input, length),
            Layout::Variable | Layout::Terminated => read_sized(input),
        };
        // SAFETY: the caller's promise.
        unsafe { pool.put(self.0, contents) }
    }
}

/// A list of rows. Of a row with more columns than the list has types, the first ones count.
pub struct Rows {
    codecs: Vec<Codec>,
    blobs: Blobs,
}

impl Rows {
    pub fn new(types: &[Type]) -> Self {
        Self { codecs: types.iter().copied().map(Codec::of).collect(), blobs: Blobs::default() }
    }

    pub fn count(&self) -> usize {
        self.blobs.count()
    }

    /// Keeps a copy of a row, and returns its position.
    #[inline]
    pub fn push(&mut self, row: Row) -> u32 {
        self.blobs
            .push_with(|out| self.codecs.iter().zip(row).for_each(|(codec, value)| codec.write(value, out)))
    }

    /// Appends the bytes that a row would be kept as. Rows get the same when their values are identical.
    #[inline]
    pub fn encode(&self, row: Row, out: &mut Vec<u8>) {
        self.codecs.iter().zip(row).for_each(|(codec, value)| codec.write(value, out));
    }

    #[inline]
    pub fn bytes(&self, position: u32) -> &[u8] {
        self.blobs.get(position)
    }

    #[inline]
    pub fn get<'b>(&self, position: u32, buffer: &'b mut RowBuffer) -> &'b [OwnedValue] {
        // SAFETY: `push` has written it.
        unsafe { self.decode(self.bytes(position), buffer) }
    }

    /// # Safety
    /// `encode` would write these bytes for some row.
    #[inline]
    pub(super) unsafe fn decode<'b>(&self, mut bytes: &[u8], buffer: &'b mut RowBuffer) -> &'b [OwnedValue] {
        // SAFETY: the caller's promise.
        buffer.fill(&self.codecs, |codec, pool| unsafe { codec.read(&mut bytes, pool) })
    }
}
