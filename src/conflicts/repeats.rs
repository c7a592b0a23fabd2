//! Finding the hashes that occur more than once, without a set of all of them.

use crate::pg::base::watch;

/// How many hashes are looked at between two checks for a cancel.
const BATCH: usize = 1024;

/// The positions, ascending, of all hashes that occur more than once, and of a few others.
///
/// This takes two passes over a Bloom filter. It has two bytes for each hash, and its accesses do not
/// wait for each other, so it is several times quicker than a set.
pub(super) fn perhaps_repeated(hashes: &[u64]) -> Vec<u32> {
    let mut words = vec![[0u32; 2]; hashes.len() / 4 + 1];
    let size = words.len() as u64;
    let spot = |hash: u64| {
        let bits: u32 = 1 << (hash >> 17 & 31) | 1 << (hash >> 22 & 31) | 1 << (hash >> 27 & 31);
        ((((hash >> 32) * size) >> 32) as usize, bits)
    };
    for batch in hashes.chunks(BATCH) {
        watch::check();
        for (word, bits) in batch.iter().copied().map(spot) {
            let [once, twice] = &mut words[word];
            *twice |= bits * u32::from(*once & bits == bits);
            *once |= bits;
        }
    }
    let mut found = Vec::new();
    let mut marks = [false; BATCH];
    for (first, batch) in (0..).step_by(BATCH).zip(hashes.chunks(BATCH)) {
        watch::check();
        // A branch in this loop would be guessed wrong, and then wait for the word.
        for (mark, (word, bits)) in marks.iter_mut().zip(batch.iter().copied().map(spot)) {
            *mark = words[word][1] & bits == bits;
        }
        found.extend((first..).zip(&marks[..batch.len()]).filter(|(_, mark)| **mark).map(|(at, _)| at));
    }
    found
}
