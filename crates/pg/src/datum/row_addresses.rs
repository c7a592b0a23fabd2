//! A set of stored rows, as one value that can be sent to parallel workers.

use std::rc::Rc;

use crate::base::watch;
use crate::{Error, Oid};

/// The words before the first table: the value's length, zero, and the number of tables.
const HEADER: usize = 3;

/// The largest value that the server can hold.
const MAX_BYTES: usize = (1 << 30) - 1;

/// The addresses of some stored rows, as a `bytea` made of 32-bit words.
///
/// After the header, each table has three: its OID, its number of blocks and the position of its
/// index. That has the position of each block's bits, and of their end. A scan so reads it in order.
#[derive(Clone)]
pub struct RowAddresses(Rc<Vec<u32>>);

impl RowAddresses {
    /// The set of these rows, each a table and a `tid`.
    pub fn new(mut rows: Vec<(Oid, u64)>) -> Self {
        rows.sort_unstable_by_key(|&(table, tid)| (table.to_u32(), tid));
        let tables: Vec<&[(Oid, u64)]> = rows.chunk_by(|a, b| a.0 == b.0).collect();
        let mut words = vec![0; HEADER + 3 * tables.len()];
        words[HEADER - 1] = tables.len() as u32;
        for (number, rows) in tables.into_iter().enumerate() {
            let (table, last) = rows[rows.len() - 1];
            let (blocks, index) = ((last >> 16) as usize + 1, words.len());
            watch::reserve(4 * blocks);
            words[HEADER + 3 * number..][..3].copy_from_slice(&[table.to_u32(), blocks as u32, index as u32]);
            words.resize(index + blocks + 1, 0);
            let mut rows = rows.iter().map(|&(_, tid)| tid).peekable();
            for block in 0..=blocks {
                watch::check();
                let start = words.len();
                words[index + block] = start as u32;
                while let Some(tid) = rows.next_if(|tid| tid >> 16 == block as u64) {
                    let word = start + usize::from(tid as u16) / 32;
                    words.resize(word + 1, 0);
                    words[word] |= 1 << (tid % 32);
                }
            }
        }
        if 4 * words.len() > MAX_BYTES {
            Error::limit("the repair drops rows from too many blocks")
                .detail("Their list would exceed 1 GB.")
                .raise();
        }
        // SAFETY: the first word is the value's header.
        unsafe { pgrx::set_varsize_4b(words.as_mut_ptr().cast(), 4 * words.len() as i32) };
        Self(Rc::new(words))
    }

    /// Its rows, in order.
    pub fn rows(&self) -> Vec<(Oid, u64)> {
        let (words, mut rows) = (&self.0[..], Vec::new());
        for entry in words[HEADER..].chunks(3).take(words[HEADER - 1] as usize) {
            let starts = &words[entry[2] as usize..][..=entry[1] as usize];
            for (block, bounds) in (0u64..).zip(starts.windows(2)) {
                watch::check();
                for (first, &bits) in (0u64..).step_by(32).zip(&words[bounds[0] as usize..bounds[1] as usize])
                {
                    let offsets = (0..32).filter(|bit| bits >> bit & 1 == 1);
                    rows.extend(offsets.map(|bit| (Oid::from(entry[0]), block << 16 | (first + bit))));
                }
            }
        }
        rows
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }

    /// The value, which lasts as long as the set does.
    pub fn words(&self) -> *const u32 {
        self.0.as_ptr()
    }
}

/// Whether the set has a row.
///
/// # Safety
/// `words` are those of a `RowAddresses`, or a copy.
#[inline]
pub unsafe fn contains(words: *const u32, table: Oid, block: u32, offset: u16) -> bool {
    // SAFETY: the caller's promise; each position is within what the words before it describe.
    unsafe {
        let word = |position: u32| *words.add(position as usize);
        let tables = std::slice::from_raw_parts(words.add(HEADER).cast::<[u32; 3]>(), word(2) as usize);
        let Ok(found) = tables.binary_search_by_key(&table.to_u32(), |entry| entry[0]) else { return false };
        let [_, blocks, index] = tables[found];
        block < blocks && {
            let position = word(index + block) + u32::from(offset / 32);
            position < word(index + block + 1) && word(position) >> (offset % 32) & 1 == 1
        }
    }
}
