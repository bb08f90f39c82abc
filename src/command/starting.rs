//! The handle of a child that may not have execed yet.

use core::fmt;
use core::time::Duration;

use static_assertions::assert_impl_all;

use super::engine::InFlight;
use crate::error::Error;
use crate::sys::Errno;
use crate::task::Child;
use crate::types::{BorrowedFd, ExitStatus, Pid, Signal};

/// A child that exists, and may not have execed yet. [`Command::start`](crate::Command::start) makes it.
///
/// Dropping it kills and reaps the child, even one that has execed by then. The drop gives up after five
/// seconds, which only a child that is stuck in the kernel takes, and at once if the caller has no right
/// to signal the child. Such a child stays a zombie until something reaps it.
#[must_use = "dropping this kills the child"]
pub struct Starting {
    pid: Pid,
    flight: InFlight<'static>,
}

// SAFETY: the handle owns all that it points to.
unsafe impl Send for Starting {}
// SAFETY: `&Starting` reaches only the plan, atomics, the child's handle and descriptors.
unsafe impl Sync for Starting {}

assert_impl_all!(Starting: Send, Sync);

impl Starting {
    pub(super) fn new(flight: InFlight<'static>) -> Result<Self, Error> {
        Ok(Self { pid: flight.child.as_ref().ok_or(Errno::CHILD)?.pid(), flight })
    }

    pub(crate) fn child_mut(&mut self) -> Option<&mut Child> {
        self.flight.child.as_mut()
    }

    /// That of a [job](crate::Command::start_job) may have none.
    #[cfg(feature = "tokio")]
    pub(crate) fn poller(&self) -> Option<BorrowedFd<'_>> {
        self.flight.poller.as_ref().map(crate::types::OwnedFd::as_fd)
    }

    /// The child's PID.
    #[inline]
    pub const fn pid(&self) -> Pid {
        self.pid
    }

    /// A descriptor that polls as readable once the child has execed or ended, so that
    /// [`finish`](Self::finish) will not wait. It is only for polling.
    ///
    /// Give the poll a time limit, and then call [`is_ready`](Self::is_ready). A child that somebody stops
    /// before its exec does not make the descriptor readable. Nor does the end of a child that has no
    /// pidfd, while a fork that another thread made during the start has not execed or ended.
    #[inline]
    pub const fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.flight.poller {
            Some(poller) => poller.as_fd(),
            // Every plan of `start` has a poller, and this is no open descriptor.
            None => BorrowedFd::CWD,
        }
    }

    /// Lets a child of [`start_held`](crate::Command::start_held) go on. For any other child it does nothing.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter or a lack of memory gives. That the child has died is no error here.
    pub fn release(&mut self) -> Result<(), Error> {
        self.flight.release()
    }

    /// As [`Child::kill`]. If the child dies of it before its exec, [`finish`](Self::finish) gives `ECANCELED`.
    ///
    /// Until the child has reset its handlers, which is one of its last steps, it blocks every signal that can
    /// be blocked.
    ///
    /// # Errors
    ///
    /// As for `Child::kill`.
    pub fn kill(&self, signal: Signal) -> Result<(), Error> {
        self.flight.child.as_ref().map_or(Ok(()), |child| child.kill(signal))
    }

    /// As [`Child::mark_reaped`]. If the program had been executed, [`finish`](Self::finish) gives a handle that
    /// has this status. The answer is false while the kernel says that the child is still there.
    pub fn mark_reaped(&mut self, pid: Pid, status: ExitStatus) -> bool {
        // The child may be running on memory that the flight frees once it has ended.
        self.flight.is_gone()
            && self.child_mut().is_some_and(|child| child.mark_reaped(pid, status))
    }

    /// Whether [`finish`](Self::finish) would return without waiting.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter gives.
    pub fn is_ready(&self) -> Result<bool, Error> {
        self.wait_timeout(Duration::ZERO)
    }

    /// Waits until the child [is ready](Self::is_ready) or `timeout` has passed, and says whether it is.
    /// Signal handlers do not end the wait. Like `is_ready`, it continues a child that was stopped. If
    /// another wait has reported that stop, this takes a tenth of a second, or a second without /proc.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter gives.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<bool, Error> {
        Ok(self.flight.wait(timeout.into()).is_some())
    }

    /// Waits for the exec, as [`spawn`](crate::Command::spawn) does, and returns the program's handle. That has its
    /// pidfd from the start. A held child is released first.
    ///
    /// With [`traced`](crate::Command::traced), call this from the thread that started the child.
    ///
    /// # Errors
    ///
    /// Those of `spawn`.
    pub fn finish(mut self) -> Result<Child, Error> {
        self.release()?;
        self.flight.finish()
    }
}

impl Drop for Starting {
    fn drop(&mut self) {
        self.flight.tear_down();
    }
}

impl fmt::Debug for Starting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Starting").field("pid", &self.pid).finish_non_exhaustive()
    }
}
