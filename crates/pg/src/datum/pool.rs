//! The memory of owned values: chunks of Rust's heap, each freed with the last value in it.

use std::alloc::{self, Layout};

use pgrx::pg_sys;

use super::tag::Tag;
use crate::{OwnedValue, Value};

/// The start of a chunk. Each value is aligned for any type, and comes after its own distance from this start.
#[repr(C, align(8))]
pub(super) struct Chunk {
    /// The number of `Value`s that point into it.
    users: usize,
    pub size: u32,
    first_distance: u32,
}

const FIRST: usize = size_of::<Chunk>();

/// After its first, a pool's chunks double in size, between so many bytes.
const MIN_SIZE: usize = 256;
const MAX_SIZE: usize = 512 << 10;

fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, align_of::<Chunk>()).expect("a value is smaller than the address space")
}

impl Chunk {
    /// # Safety
    /// `Pool::put` has made the value, which is still alive.
    #[inline]
    pub unsafe fn of(value: *mut u8) -> *mut Self {
        // SAFETY: the caller's promise.
        unsafe { value.sub(value.cast::<u32>().sub(1).read() as usize).cast() }
    }

    /// Counts one more user, or one less.
    ///
    /// # Safety
    /// As for `of`. Each user is taken off once.
    #[inline]
    pub unsafe fn count(value: *mut u8, change: isize) {
        // SAFETY: the caller's promise.
        unsafe {
            let chunk = Self::of(value);
            (*chunk).users = (*chunk).users.wrapping_add_signed(change);
            if change < 0 && (*chunk).users == 0 {
                alloc::dealloc(chunk.cast(), layout((*chunk).size as usize));
            }
        }
    }
}

/// Packs many values into few chunks. It starts its chunk again once nobody uses the values there.
#[derive(Default)]
pub struct Pool {
    /// Holds on to the current chunk by its first place, whose distance never changes. It is never read.
    holder: Option<OwnedValue>,
    /// Where the last value ends there.
    end: usize,
}

impl Pool {
    /// A copy of a value, detoasted.
    #[inline]
    pub fn keep(&mut self, value: &Value) -> OwnedValue {
        value.if_by_value().unwrap_or_else(|| {
            let tag = value.tag();
            // SAFETY: those are the contents of a value with that tag.
            unsafe { self.put(tag, &value.contents(tag.layout())) }
        })
    }

    /// # Safety
    /// The type is passed by reference, and these are the contents of one of its values, without any header.
    pub(crate) unsafe fn put(&mut self, tag: Tag, contents: &[u8]) -> OwnedValue {
        let header = if tag.is_variable() { pg_sys::VARHDRSZ } else { 0 };
        let length = header + contents.len();
        assert!(length < 1 << 30, "a value is smaller than a gigabyte");
        // SAFETY: the chunk has room for the distance, the header and the contents, where no value in use lies.
        unsafe {
            let current = self.holder.as_ref().map(|holder| Chunk::of(holder.pointer()));
            let room = current.and_then(|chunk| {
                let start = if (*chunk).users == 1 { FIRST } else { (self.end + 4).next_multiple_of(8) };
                (start + length <= (*chunk).size as usize).then_some((chunk, start))
            });
            let (chunk, start) = room.unwrap_or_else(|| {
                let doubled =
                    current.map_or(0, |chunk| (2 * (*chunk).size as usize).clamp(MIN_SIZE, MAX_SIZE));
                let size = doubled.max(FIRST + length);
                let chunk = alloc::alloc(layout(size)).cast::<Chunk>();
                chunk.write(Chunk { users: 0, size: size as u32, first_distance: FIRST as u32 });
                self.holder = Some(Value::sharing(tag, chunk.add(1).cast()));
                (chunk, FIRST)
            });
            let place = chunk.cast::<u8>().add(start);
            place.cast::<u32>().sub(1).write(start as u32);
            place.add(header).copy_from_nonoverlapping(contents.as_ptr(), contents.len());
            if header > 0 {
                pgrx::set_varsize_4b(place.cast(), length as i32);
            }
            self.end = start + length;
            Value::sharing(tag, place)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_keep_their_bytes_whatever_happens_to_the_pool_and_to_the_others() {
        let mut random = fastrand::Rng::with_seed(5);
        let (mut pool, mut kept) = (Pool::default(), Vec::<(OwnedValue, Vec<u8>)>::new());
        for _ in 0..50_000 {
            match random.u32(0..100) {
                0 => pool = Pool::default(),
                1..20 => kept.clear(),
                20..30 if !kept.is_empty() => kept.push(kept[random.usize(..kept.len())].clone()),
                30..40 if !kept.is_empty() => _ = kept.swap_remove(random.usize(..kept.len())),
                _ => {
                    let longest = 1 << random.u32(0..12);
                    let bytes = vec![random.u8(..); random.usize(..longest)];
                    // SAFETY: any bytes are a `bytea`.
                    kept.push((unsafe { pool.put(Tag::BYTEA, &bytes) }, bytes));
                }
            }
            for (value, bytes) in &kept {
                assert!(value.pointer().addr().is_multiple_of(8));
                // SAFETY: the value is a plain one of variable length.
                assert_eq!(unsafe { pgrx::varlena_to_byte_slice(value.pointer().cast()) }, bytes);
            }
        }
    }
}
