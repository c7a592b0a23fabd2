//! What long work must look out for: a cancel, the memory limit, the stack, and progress reports.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pgrx::pg_sys;

use super::error::Code;
use super::memory;
use crate::Error;

// What every row looks at is not thread-local, which in a shared library costs a call each time.
static CEILING: AtomicIsize = AtomicIsize::new(isize::MAX);
static REPORTING: AtomicBool = AtomicBool::new(false);

thread_local! {
    static EXCEEDED: Cell<Option<fn() -> Error>> = const { Cell::new(None) };
    static PROGRESS: Cell<Option<Progress>> = const { Cell::new(None) };
}

#[derive(Clone, Copy)]
struct Progress {
    phase: &'static str,
    interval: Duration,
    started: Instant,
    due: Instant,
    rows: u64,
}

/// What a call is held to.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The most bytes that it may hold.
    pub memory: isize,
    /// The error for more.
    pub exceeded: fn() -> Error,
    /// The time between reports of its progress, if it makes any.
    pub progress_interval: Option<Duration>,
}

/// Holds a call to its limits while it lives. A call inside another shares its budget.
pub struct Budget {
    outer: (isize, Option<Progress>),
    floor: isize,
}

impl Budget {
    pub fn new(limits: Limits) -> Self {
        let budget = Self { outer: (CEILING.load(Relaxed), PROGRESS.get()), floor: memory::used() };
        if budget.outer.0 == isize::MAX {
            memory::reset_peak();
            CEILING.store(budget.floor.saturating_add(limits.memory), Relaxed);
            EXCEEDED.set(Some(limits.exceeded));
        }
        PROGRESS.set(limits.progress_interval.map(|interval| {
            let started = Instant::now();
            Progress { phase: "analyse", interval, started, due: started + interval, rows: 0 }
        }));
        REPORTING.store(PROGRESS.get().is_some(), Relaxed);
        budget
    }

    /// The most bytes that the call has held at once.
    pub fn peak(&self) -> usize {
        (memory::peak() - self.floor).max(0) as usize
    }
}

impl Drop for Budget {
    fn drop(&mut self) {
        CEILING.store(self.outer.0, Relaxed);
        PROGRESS.set(self.outer.1);
        REPORTING.store(self.outer.1.is_some(), Relaxed);
    }
}

/// Whether `check` has anything to do. Never raises, so the solver may call it.
#[inline]
pub fn pending() -> bool {
    interrupted()
        || memory::used() > CEILING.load(Relaxed)
        || (REPORTING.load(Relaxed) && PROGRESS.get().is_some_and(|p| Instant::now() >= p.due))
}

#[inline]
fn interrupted() -> bool {
    // SAFETY: signal handlers set the flag, hence the volatile read.
    unsafe {
        (&raw const pg_sys::InterruptPending).read_volatile() != 0
            && (&raw const pg_sys::InterruptHoldoffCount).read_volatile() == 0
    }
}

/// Raises a pending cancel, or the error for too much memory.
#[inline]
pub fn check() {
    if pending() {
        attend();
    }
}

/// `check`, for a loop over rows, which progress reports count.
#[inline]
pub fn check_row() {
    if REPORTING.load(Relaxed)
        && let Some(progress) = PROGRESS.get()
    {
        PROGRESS.set(Some(Progress { rows: progress.rows + 1, ..progress }));
    }
    check();
}

#[cold]
fn attend() {
    pgrx::check_for_interrupts!();
    reserve(0);
    let now = Instant::now();
    if let Some(progress) = PROGRESS.get().filter(|progress| now >= progress.due) {
        PROGRESS.set(Some(Progress { due: now + progress.interval, ..progress }));
        let message = format!(
            "cqa_ext: phase \"{}\" after {:.1} s, {} rows read, {} MB held",
            progress.phase,
            (now - progress.started).as_secs_f64(),
            progress.rows,
            memory::used().max(0) >> 20
        );
        Error::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message).notice();
    }
}

/// The bytes that the call may still allocate.
pub fn headroom() -> usize {
    CEILING.load(Relaxed).saturating_sub(memory::used()).max(0) as usize
}

/// Raises the error for too much memory unless `bytes` more would fit.
pub fn reserve(bytes: usize) {
    if memory::used().saturating_add_unsigned(bytes) > CEILING.load(Relaxed) {
        let exceeded =
            EXCEEDED.get().unwrap_or(|| Error::limit("the call needs more memory than there can be"));
        exceeded().raise();
    }
}

/// Names the phase that progress reports speak of.
pub fn enter_phase(phase: &'static str) {
    PROGRESS.set(PROGRESS.get().map(|progress| Progress { phase, ..progress }));
}

/// `check`, for a recursive function: also raises `54001` before the stack overflows.
pub fn check_depth() {
    // SAFETY: no preconditions.
    unsafe { pg_sys::check_stack_depth() };
    check();
}

/// Sleeps, and notices a cancel.
pub fn sleep(time: Duration) {
    const STEP: Duration = Duration::from_millis(5);
    for _ in 0..time.as_millis().div_ceil(STEP.as_millis()) {
        std::thread::sleep(STEP);
        check();
    }
}
