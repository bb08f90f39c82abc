//! How the child tells the caller what it is doing.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicU8, AtomicU32};

use linux_raw_sys::general::MAP_SHARED;

use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno};
use crate::task::watch::Watch;

/// Every field is a plain number. Whatever a child writes here, the caller reads a valid value.
#[derive(Default)]
pub(in crate::command) struct Report {
    /// 1 while a child may be running in the caller's memory. `CHILD_CLEARTID` clears it, but that write
    /// can be lost, so the caller does too once the kernel says that the child has left.
    pub in_memory: AtomicI32,
    /// The PID of the child that an intermediate process made, as the kernel stores it, or 0.
    pub child_pid: AtomicI32,
    pub error: Failure,
    pub intermediates_error: Failure,
    /// The caller's, and here so that the child can tell whether it has been continued.
    pub watch: Watch,
    /// The step that was last begun.
    step: AtomicU8,
    is_in_exec: AtomicU8,
    is_parked: AtomicU8,
    is_table_claimed: AtomicU32,
}

#[derive(Default)]
pub(in crate::command) struct Failure([AtomicU32; 2]);

impl Failure {
    #[inline]
    pub fn set(&self, error: Error) {
        let [low, high] = error.to_words();
        self.0[1].store(high, Relaxed);
        self.0[0].store(low, Release);
    }

    #[inline]
    pub fn get(&self) -> Option<Error> {
        Error::from_words([self.0[0].load(Acquire), self.0[1].load(Relaxed)])
    }
}

impl Report {
    #[inline]
    pub fn begin(&self, step: Step) {
        self.step.store(step as u8, Relaxed);
    }

    #[inline]
    pub fn step(&self) -> Step {
        Step::from_number(self.step.load(Relaxed))
    }

    /// In the child: makes the call `exec`, which returns only if it fails.
    #[inline]
    pub fn exec(&self, exec: impl FnOnce() -> Result<(), Errno>) -> Errno {
        self.is_in_exec.store(1, Release);
        let result = exec();
        self.is_in_exec.store(0, Release);
        // Only a filter can make it return without an error.
        result.err().unwrap_or(Errno::NOSYS)
    }

    /// Whether the child was last seen going into an exec of a file that exists. That is all there is to
    /// go by once something else has reaped it.
    #[inline]
    pub fn is_in_exec(&self) -> bool {
        self.is_in_exec.load(Acquire) != 0
    }

    /// In a child with its own memory: says that its exec waits for someone else.
    pub fn park(&self) {
        self.is_parked.store(1, Release);
    }

    #[inline]
    pub fn is_parked(&self) -> bool {
        self.is_parked.load(Acquire) != 0
    }

    /// True for whichever of the child and the caller is first.
    pub fn claim_table(&self) -> bool {
        self.is_table_claimed.swap(1, AcqRel) == 0
    }

    pub fn is_table_claimed(&self) -> bool {
        self.is_table_claimed.load(Acquire) != 0
    }

    /// The error of a child that got no further, for this cause.
    #[inline]
    pub fn canceled(&self, cause: Cause) -> Error {
        Error::new(self.step(), Errno::CANCELED, cause)
    }
}

/// A report that a child can write even if it has only a copy of the caller's memory.
pub(in crate::command) struct SharedReport(NonNull<Report>);

impl SharedReport {
    pub fn new() -> Result<Self, Errno> {
        let page = sys::mmap(size_of::<Report>(), MAP_SHARED)?;
        // A new mapping is all zeros, as a new report is.
        NonNull::new(page.cast()).map(Self).ok_or(Errno::NOMEM)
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
