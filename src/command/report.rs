//! How the child tells the caller what became of it.

use core::cell::Cell;
use core::ptr::NonNull;
use core::sync::atomic::AtomicI32;

use linux_raw_sys::general::MAP_SHARED;

use crate::error::Cause;
use crate::{Errno, Error, Step, sys};

/// A failure in the child. The step is the one that it last began.
#[derive(Clone, Copy)]
pub(super) struct Fault(pub(super) Errno, pub(super) Cause);

impl Fault {
    pub(super) const SHORTCUT: Self = Self(Errno::NOSYS, Cause::Shortcut);
    pub(super) const KILLED: Self = Self(Errno::CANCELED, Cause::Killed);

    pub(super) const fn invalid(cause: Cause) -> Self {
        Self(Errno::INVAL, cause)
    }

    pub(super) const fn at(self, step: Step) -> Error {
        Error::new(step, self.0, self.1)
    }
}

impl From<Errno> for Fault {
    #[inline]
    fn from(errno: Errno) -> Self {
        Self(errno, Cause::Unknown)
    }
}

/// Each field has one writer, and the caller reads it only after that writer has execed or ended.
pub(super) struct Report {
    pub(super) step: Cell<Step>,
    pub(super) fault: Cell<Option<Fault>>,
    /// Of a stager: the PID of the child that it made, or 0, and how far it got.
    pub(super) staged_pid: Cell<i32>,
    pub(super) staging: Cell<Result<(), Error>>,
    /// The kernel clears this when a staged child that shares memory has execed or ended.
    pub(super) staged_in_memory: AtomicI32,
}

impl Report {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            step: Cell::new(Step::Clone),
            fault: Cell::new(None),
            staged_pid: Cell::new(0),
            staging: Cell::new(Ok(())),
            staged_in_memory: AtomicI32::new(1),
        }
    }

    /// A child that reached exec and said no more has become the program.
    pub(super) fn outcome(&self) -> Result<(), Error> {
        // First, because a stager that failed may have left the child running.
        self.staging.get()?;
        match (self.step.get(), self.fault.get()) {
            (Step::Exec, None) => Ok(()),
            (step, fault) => Err(fault.unwrap_or(Fault::KILLED).at(step)),
        }
    }
}

/// A report that a child can write even if it has only a copy of the caller's memory.
pub(super) struct SharedReport(NonNull<Report>);

impl SharedReport {
    pub(super) fn new() -> Result<Self, Errno> {
        let page = sys::mmap(size_of::<Report>(), MAP_SHARED)?;
        let report = NonNull::new(page.cast::<Report>()).ok_or(Errno::NOMEM)?;
        // SAFETY: the mapping is new, aligned and large enough.
        unsafe { report.write(Report::new()) };
        Ok(Self(report))
    }

    pub(super) fn get(&self) -> &Report {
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
