//! Memory contexts, and the count of what we allocate outside them.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use pgrx::pg_sys;

static USED: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

/// A backend has one thread, so a plain load and store is enough, and far cheaper than a locked add.
#[inline]
fn count(bytes: isize) {
    let used = USED.load(Relaxed).wrapping_add(bytes);
    USED.store(used, Relaxed);
    if used > PEAK.load(Relaxed) {
        PEAK.store(used, Relaxed);
    }
}

/// The bytes that Rust and the solver hold.
#[inline]
pub(crate) fn used() -> isize {
    USED.load(Relaxed)
}

/// The most that was held since the last `reset_peak`.
pub(crate) fn peak() -> isize {
    PEAK.load(Relaxed)
}

pub(crate) fn reset_peak() {
    PEAK.store(used(), Relaxed);
}

/// Large zeroed arrays are tables that are read at random, where small pages cost a second cache miss.
#[inline]
fn ask_for_huge_pages(memory: *mut u8, size: usize) {
    const HUGE: usize = 2 << 20;
    const MADV_HUGEPAGE: i32 = 14;
    unsafe extern "C" {
        fn madvise(start: *mut u8, length: usize, advice: i32) -> i32;
    }
    if cfg!(target_os = "linux") && size >= 2 * HUGE && !memory.is_null() {
        let skipped = memory.align_offset(HUGE);
        // SAFETY: the range is inside the allocation, and the advice changes no contents.
        unsafe { madvise(memory.add(skipped), (size - skipped) / HUGE * HUGE, MADV_HUGEPAGE) };
    }
}

/// The allocator that limits go by. The library must install it; a unit test, which has no server, must not.
pub struct Counting;

/// An allocator may not unwind, and on a null pointer Rust aborts, which restarts the whole cluster.
#[inline]
fn granted<T>(pointer: *mut T) -> *mut T {
    // Unit tests have no server to report to.
    #[cfg(not(test))]
    if pointer.is_null() {
        super::error::out_of_memory();
    }
    pointer
}

// SAFETY: every request goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's promise.
        granted(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's promise.
        let memory = granted(unsafe { System.alloc_zeroed(layout) });
        ask_for_huge_pages(memory, layout.size());
        memory
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        // SAFETY: the caller's promise.
        granted(unsafe { System.realloc(pointer, layout, size) })
    }
}

/// Counts the solver's memory: `build.rs` has the linker send this library's calls of C++'s `new`
/// and `delete` here. Other libraries in the backend are not affected.
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod solver {
    use std::ffi::c_void;

    unsafe extern "C" {
        fn malloc(size: usize) -> *mut c_void;
        fn free(pointer: *mut c_void);
        fn malloc_usable_size(pointer: *mut c_void) -> usize;
    }

    macro_rules! replace {
        (new: $($new:ident),*; delete: $($delete:ident),*) => {
            $(#[unsafe(no_mangle)]
            extern "C" fn $new(size: usize) -> *mut c_void {
                // SAFETY: the pointer is malloc's own.
                unsafe {
                    let pointer = super::granted(malloc(size.max(1)));
                    super::count(malloc_usable_size(pointer) as isize);
                    pointer
                }
            })*
            $(#[unsafe(no_mangle)]
            unsafe extern "C" fn $delete(pointer: *mut c_void) {
                // SAFETY: the C++ library's own `new` takes its memory from malloc, as ours does.
                unsafe {
                    super::count(-(malloc_usable_size(pointer) as isize));
                    free(pointer);
                }
            })*
        };
    }

    replace!(
        new: __wrap__Znwm, __wrap__ZnwmRKSt9nothrow_t, __wrap__Znam;
        delete: __wrap__ZdlPv, __wrap__ZdaPv, __wrap__ZdlPvm, __wrap__ZdaPvm
    );
}

/// A zeroed `T` in the current memory context.
pub(crate) fn zeroed<T>() -> *mut T {
    // SAFETY: no preconditions.
    unsafe { pg_sys::palloc0(size_of::<T>()).cast() }
}

/// A copy of `items` in the current memory context.
pub fn array<T: Copy>(items: &[T]) -> *mut T {
    // SAFETY: the allocation has room for the items.
    unsafe {
        let copy = pg_sys::palloc(size_of_val(items)).cast::<T>();
        copy.copy_from_nonoverlapping(items.as_ptr(), items.len());
        copy
    }
}

/// A memory context that lives as long as this value.
pub struct Context(pg_sys::MemoryContext);

impl Default for Context {
    fn default() -> Self {
        // SAFETY: the name is static, as it must be.
        Self(unsafe {
            pg_sys::AllocSetContextCreateInternal(
                pg_sys::TopMemoryContext,
                c"cqa_ext".as_ptr(),
                0,
                8 << 10,
                8 << 20,
            )
        })
    }
}

impl Context {
    /// Runs `body` with its allocations going here.
    #[inline]
    pub fn run<T>(&self, body: impl FnOnce() -> T) -> T {
        // SAFETY: the context outlives the call.
        unsafe { within(self.0, body) }
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        // SAFETY: the context is ours.
        unsafe { pg_sys::MemoryContextMemAllocated(self.0, true) }
    }

    /// Runs `body`, then frees what it allocated.
    #[inline]
    pub fn scratch<T>(&mut self, body: impl FnOnce() -> T) -> T {
        let result = self.run(body);
        // SAFETY: the context is ours and is not current.
        unsafe {
            if !(*self.0).isReset {
                pg_sys::MemoryContextReset(self.0);
            }
        }
        result
    }
}

/// Runs `body` with `context` as the current memory context.
///
/// # Safety
/// `context` lasts for as long as `body` runs.
#[inline]
pub unsafe fn within<T>(context: pg_sys::MemoryContext, body: impl FnOnce() -> T) -> T {
    // SAFETY: a backend has one thread, and the outer context belongs to a frame that is still running.
    unsafe {
        let outer = (&raw mut pg_sys::CurrentMemoryContext).replace(context);
        scopeguard::defer!(pg_sys::CurrentMemoryContext = outer);
        body()
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: the context is ours. After an error, the abort that follows may still look at an
        // executor that was left half way, so the memory goes with the failed transaction.
        unsafe {
            if std::thread::panicking() && !pg_sys::CurTransactionContext.is_null() {
                pg_sys::MemoryContextSetParent(self.0, pg_sys::CurTransactionContext);
            } else {
                pg_sys::MemoryContextDelete(self.0);
            }
        }
    }
}

/// Makes some of the server's memory count as ours while it lives.
pub struct Charge(isize);

impl Charge {
    pub fn new(bytes: usize) -> Self {
        count(bytes as isize);
        Self(bytes as isize)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        count(-self.0);
    }
}
