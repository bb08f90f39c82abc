//! How the child tells the caller what became of it.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicU8, AtomicU32, AtomicUsize};

use linux_raw_sys::general::MAP_SHARED;

use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno};

/// Every field is a plain number. Whatever a child writes here, the caller reads a valid value.
pub(in crate::command) struct Report {
    /// The kernel clears the low bits when the child has execed or ended. See `spawn/wait.rs`.
    pub busy: AtomicI32,
    /// The child's list of robust futexes, if it has one.
    pub robust_list: [AtomicUsize; 3],
    /// The PID of the child that an intermediate process made, as the kernel stores it, or 0.
    pub child_pid: AtomicI32,
    /// The step that was last begun.
    step: AtomicU8,
    /// Whether the child has come to the gate, or the caller has come to open it.
    gate: AtomicU32,
    error: [AtomicU32; 2],
}

impl Report {
    #[inline]
    pub fn new() -> Self {
        Self {
            busy: AtomicI32::new(1),
            robust_list: [const { AtomicUsize::new(0) }; 3],
            child_pid: AtomicI32::new(0),
            step: AtomicU8::new(Step::Clone as u8),
            gate: AtomicU32::new(0),
            error: [const { AtomicU32::new(0) }; 2],
        }
    }

    pub fn child_pid(&self) -> i32 {
        self.child_pid.load(Relaxed)
    }

    /// Notes that one side has come to the gate, and says whether the other was there before.
    pub fn meet_at_gate(&self) -> bool {
        self.gate.swap(1, AcqRel) != 0
    }

    #[inline]
    pub fn begin(&self, step: Step) {
        self.step.store(step as u8, Relaxed);
    }

    #[inline]
    pub fn fail(&self, error: Error) {
        let [low, high] = error.to_words();
        self.error[1].store(high, Relaxed);
        self.error[0].store(low, Release);
    }

    #[inline]
    pub fn error(&self) -> Option<Error> {
        Error::from_words([self.error[0].load(Acquire), self.error[1].load(Relaxed)])
    }

    /// The error of a child that got no further, for this cause.
    #[inline]
    pub fn canceled(&self, cause: Cause) -> Error {
        Error::new(Step::from_number(self.step.load(Relaxed)), Errno::CANCELED, cause)
    }

    /// Of a child that has execed or ended. One that reached exec and said no more is the program.
    pub fn outcome(&self) -> Result<(), Error> {
        match (self.error(), self.canceled(Cause::Killed)) {
            (None, killed) if killed.step() == Step::Exec => Ok(()),
            (error, killed) => Err(error.unwrap_or(killed)),
        }
    }
}

/// A report that a child can write even if it has only a copy of the caller's memory.
pub(in crate::command) struct SharedReport(NonNull<Report>);

impl SharedReport {
    pub fn new() -> Result<Self, Errno> {
        let page = sys::mmap(size_of::<Report>(), MAP_SHARED)?;
        let report = NonNull::new(page.cast::<Report>()).ok_or(Errno::NOMEM)?;
        // SAFETY: the mapping is new, aligned and large enough.
        unsafe { report.write(Report::new()) };
        Ok(Self(report))
    }

    pub fn get(&self) -> &Report {
        // SAFETY: the mapping lasts as long as `self`.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for SharedReport {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's, and nothing borrows it.
        unsafe { sys::munmap(self.0.as_ptr().cast(), size_of::<Report>()) };
    }
}
