//! Counting the threads that still use what a scope has lent them.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sys;

/// A count of threads. It has to reach zero before it is moved or dropped.
#[derive(Debug, Default)]
pub(super) struct Running(AtomicU32);

impl Running {
    /// # Safety
    /// [`Self::wait`] returns before `self` is moved or dropped.
    pub(super) unsafe fn add(&self) -> Counted {
        self.0.fetch_add(1, Relaxed);
        Counted(&self.0)
    }

    /// Sleeps until every [`Counted`] has been dropped.
    pub(super) fn wait(&self) {
        while let count @ 1.. = self.0.load(Acquire) {
            sys::futex_wait(&self.0, count);
        }
    }
}

/// One thread's part of the count.
pub(super) struct Counted(*const AtomicU32);

impl Drop for Counted {
    fn drop(&mut self) {
        // SAFETY: the count lasts until it is zero. After that, only its address is used.
        if unsafe { (*self.0).fetch_sub(1, Release) } == 1 {
            sys::futex_wake(self.0);
        }
    }
}
