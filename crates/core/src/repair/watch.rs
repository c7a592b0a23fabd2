//! How long computations notice that they should stop.

/// The host's two ways to interrupt a computation.
#[derive(Copy, Clone, Debug)]
pub struct Watch {
    /// Unwinds on a cancel or past the memory limit. Cheap enough for inner loops, and never
    /// called from inside the SAT solver, whose C++ frames must not be unwound.
    pub check: fn(),
    /// Whether `check` has something to do. Never unwinds.
    pub pending: fn() -> bool,
}

/// The longest slice that is sorted without a check.
const UNCHECKED_SORT: usize = 1 << 15;

impl Watch {
    /// For a host that never interrupts.
    pub const NEVER: Watch = Watch { check: || (), pending: || false };

    /// Unwinds if the computation should stop.
    #[inline]
    pub fn check(self) {
        (self.check)();
    }

    /// A stable sort that can be interrupted.
    pub fn sort_by_key<T: Copy, K: Ord>(self, items: &mut [T], key: impl Fn(&T) -> K + Copy) {
        self.check();
        if items.len() <= UNCHECKED_SORT {
            return items.sort_by_key(key);
        }
        let middle = items.len() / 2;
        self.sort_by_key(&mut items[..middle], key);
        self.sort_by_key(&mut items[middle..], key);
        if key(&items[middle - 1]) <= key(&items[middle]) {
            return;
        }
        let left = items[..middle].to_vec();
        let (mut from_left, mut from_right) = (0, middle);
        while from_left < middle {
            let to = from_left + from_right - middle;
            if to.is_multiple_of(UNCHECKED_SORT) {
                self.check();
            }
            if from_right < items.len() && key(&items[from_right]) < key(&left[from_left]) {
                items[to] = items[from_right];
                from_right += 1;
            } else {
                items[to] = left[from_left];
                from_left += 1;
            }
        }
    }
}
