//! How the child tells the caller what became of it.

use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::AtomicI32;

use linux_raw_sys::general::MAP_SHARED;

use crate::error::{Cause, Error, Step};
use crate::sys::{self, Errno};

/// The error of a child that ended at `step` with nothing to say.
pub(in crate::command) const fn killed(step: Step) -> Error {
    Error::new(step, Errno::CANCELED, Cause::Killed)
}

/// Each field has one writer, and the caller reads it only after that writer has execed or ended.
pub(in crate::command) struct Report {
    pub step: Cell<Step>,
    pub error: Cell<Option<Error>>,
    /// Of an intermediate process: the PID of the child that it made, or 0, and how far it got.
    pub child_pid: Cell<i32>,
    pub intermediate: Cell<Result<(), Error>>,
    /// The kernel clears this when that child, if it shares memory, has execed or ended.
    pub child_in_memory: AtomicI32,
}

impl Report {
    #[inline]
    pub fn new() -> Self {
        Self {
            step: Cell::new(Step::Clone),
            error: Cell::new(None),
            child_pid: Cell::new(0),
            intermediate: Cell::new(Ok(())),
            child_in_memory: AtomicI32::new(1),
        }
    }

    /// A child that reached exec and said no more has become the program.
    pub fn outcome(&self) -> Result<(), Error> {
        // First, because an intermediate process that failed may have left the child running.
        self.intermediate.get()?;
        match (self.step.get(), self.error.get()) {
            (Step::Exec, None) => Ok(()),
            (step, error) => Err(error.unwrap_or(killed(step))),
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
