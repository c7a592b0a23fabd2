//! Lists and sets of byte strings, packed without an allocation for each.

use std::hash::{BuildHasher, Hasher};

use foldhash::fast::FixedState;

use super::watch;
use crate::Error;

/// Raises the error for too many unless one more than `count` things can be numbered.
#[inline]
pub fn require_room(count: usize) {
    if count >= i32::MAX as usize {
        Error::limit(format!("a call can hold at most {} rows or values of one kind", i32::MAX)).raise();
    }
}

/// A list of byte strings.
#[derive(Default)]
pub struct Blobs {
    data: Vec<u8>,
    count: usize,
    /// The length of every string, while `ends` is empty.
    width: usize,
    ends: Vec<usize>,
}

impl Blobs {
    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn get(&self, index: u32) -> &[u8] {
        let index = index as usize;
        if self.ends.is_empty() {
            &self.data[index * self.width..][..self.width]
        } else {
            &self.data[index.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[index]]
        }
    }

    /// Adds the string that `write` appends to the buffer, and returns its position.
    #[inline]
    pub fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> u32 {
        let start = self.data.len();
        // Doubling would count a large buffer at up to twice its size against the memory limit.
        if start > 1 << 24 && self.data.capacity() - start < 1 << 16 {
            self.data.reserve_exact(start / 4);
        }
        write(&mut self.data);
        let length = self.data.len() - start;
        if self.count == 0 {
            self.width = length;
        } else if self.ends.is_empty() && length != self.width {
            self.ends = (1..=self.count).map(|count| count * self.width).collect();
        }
        if !self.ends.is_empty() {
            self.ends.push(self.data.len());
        }
        require_room(self.count);
        self.count += 1;
        (self.count - 1) as u32
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        write_words([self.count, self.width, self.data.len()].into_iter().map(|word| word as u64), out);
        write_words(self.ends.iter().map(|&end| end as u64), out);
        out.extend_from_slice(&self.data);
    }

    /// Adds the strings that `write` wrote.
    pub fn append(&mut self, input: &mut &[u8]) {
        let [count, width, length] = read_words(input).map(|word| word as usize).collect::<Vec<_>>()[..]
        else {
            unreachable!("a list is read as it was written")
        };
        let ends = read_words(input).map(|end| end as usize);
        let uniform = (1..=if ends.len() == 0 { count } else { 0 }).map(|count| count * width);
        let (data, mut start) = (take(input, length), 0);
        for end in ends.chain(uniform) {
            watch::check();
            self.push_with(|out| out.extend_from_slice(&data[start..end]));
            start = end;
        }
    }
}

/// Takes the first bytes off `input`, which must have them.
#[inline]
pub fn take<'a>(input: &mut &'a [u8], count: usize) -> &'a [u8] {
    input.split_off(..count).expect("bytes are read as they were written")
}

pub fn write_words(words: impl ExactSizeIterator<Item = u64>, out: &mut Vec<u8>) {
    out.extend((words.len() as u64).to_ne_bytes());
    out.extend(words.flat_map(u64::to_ne_bytes));
}

/// Reads what `write_words` wrote.
pub fn read_words<'a>(input: &mut &'a [u8]) -> impl ExactSizeIterator<Item = u64> + use<'a> {
    let mut words =
        |count: usize| take(input, 8 * count).as_chunks().0.iter().copied().map(u64::from_ne_bytes);
    let count: u64 = words(1).sum();
    words(count as usize)
}

/// A hash whose high bits are the best.
#[inline]
pub fn hash(bytes: &[u8]) -> u64 {
    let mut hasher = FixedState::default().build_hasher();
    hasher.write(bytes);
    hasher.finish().wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

/// A set of byte strings, each numbered in the order of its first appearance.
///
/// Large sets spend their time waiting for memory. So the table is one array, probed linearly, and
/// the string of a small integer is recognised by its hash alone, without a look at `blobs`.
#[derive(Default)]
pub struct Interner {
    blobs: Blobs,
    /// None, or a power of two of them. A slot has a string's tag above one more than its number, or is zero.
    slots: Vec<u64>,
    /// The length of the strings that count as small integers, once there is one.
    integer_length: usize,
}

/// The bits of a slot that hold its number. Above them is the tag: a bit that says whether the hash
/// identifies the string, and then the hash.
const NUMBER: u64 = i32::MAX as u64;
const IS_INTEGER: u64 = 1 << 31;

/// The integer in the bytes of a row with one such column, if it fits into 32 bits.
#[inline]
fn small_integer(bytes: &[u8]) -> Option<u32> {
    match *bytes {
        [1, a, b, c, d] | [1, a, b, c, d, 0, 0, 0, 0] => Some(u32::from_le_bytes([a, b, c, d])),
        _ => None,
    }
}

impl Interner {
    #[inline]
    pub fn blobs(&self) -> &Blobs {
        &self.blobs
    }

    /// The string's number, and whether it is new.
    #[inline]
    pub fn intern(&mut self, bytes: &[u8]) -> (u32, bool) {
        if 3 * self.blobs.count >= 2 * self.slots.len() {
            self.resize(2 * self.slots.len());
        }
        if self.integer_length == 0 && small_integer(bytes).is_some() {
            self.integer_length = bytes.len();
        }
        match self.search(bytes) {
            Ok(number) => (number, false),
            Err((free, tag)) => {
                let number = self.blobs.push_with(|data| data.extend_from_slice(bytes));
                self.slots[free] = tag | u64::from(number + 1);
                (number, true)
            }
        }
    }

    /// The number of each string. In a large set this is quicker than one at a time: each step fetches what the next
    /// needs for all of the strings, so that the waits for memory overlap.
    pub fn intern_all(&mut self, strings: &Blobs) -> Vec<u32> {
        let all = || (0..strings.count() as u32).map(|index| strings.get(index));
        if !self.slots.is_empty() {
            let homes: Vec<usize> = all().map(|bytes| self.home(self.tag(bytes))).collect();
            let slots: Vec<u64> = homes.into_iter().map(|home| self.slots[home]).collect();
            let number = |slot: u64| ((slot & NUMBER) as u32).saturating_sub(1);
            let known: Vec<&[u8]> = slots.into_iter().map(|slot| self.blobs.get(number(slot))).collect();
            std::hint::black_box(known.iter().fold(0, |bits, bytes| bits | bytes.first().unwrap_or(&0)));
        }
        all().map(|bytes| self.intern(bytes).0).collect()
    }

    /// The string's number, if it is in the set.
    #[inline]
    pub fn find(&self, bytes: &[u8]) -> Option<u32> {
        if self.slots.is_empty() { None } else { self.search(bytes).ok() }
    }

    #[inline]
    fn tag(&self, bytes: &[u8]) -> u64 {
        let integer = small_integer(bytes).filter(|_| bytes.len() == self.integer_length);
        let hash = match integer {
            // Each step can be undone, so no two integers get the same hash.
            Some(integer) => {
                let mixed = integer.wrapping_mul(0x9E37_79B1);
                (mixed ^ mixed >> 15).wrapping_mul(0x85EB_CA6B)
            }
            None => (hash(bytes) >> 32) as u32,
        };
        u64::from(hash) << 32 | if integer.is_some() { IS_INTEGER } else { 0 }
    }

    /// The string's number, or else the free slot where it belongs and its tag.
    #[inline]
    fn search(&self, bytes: &[u8]) -> Result<u32, (usize, u64)> {
        let tag = self.tag(bytes);
        let mut at = self.home(tag);
        while self.slots[at] != 0 {
            let number = (self.slots[at] & NUMBER) as u32 - 1;
            if self.slots[at] & !NUMBER == tag && (tag & IS_INTEGER != 0 || self.blobs.get(number) == bytes) {
                return Ok(number);
            }
            at = (at + 1) & (self.slots.len() - 1);
        }
        Err((at, tag))
    }

    /// Where the search for a tag starts. Homes ascend with tags, so a resize goes through memory in order.
    #[inline]
    fn home(&self, tag: u64) -> usize {
        (tag >> (64 - self.slots.len().trailing_zeros())) as usize
    }

    #[cold]
    fn resize(&mut self, size: usize) {
        let size = size.max(16);
        watch::reserve(size * size_of::<u64>());
        for slot in std::mem::replace(&mut self.slots, vec![0; size]).into_iter().filter(|&slot| slot != 0) {
            let mut at = self.home(slot);
            while self.slots[at] != 0 {
                at = (at + 1) & (size - 1);
            }
            self.slots[at] = slot;
        }
    }
}
