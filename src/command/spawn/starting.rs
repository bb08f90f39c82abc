//! The handle of a child that may not have execed yet.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed};
use core::time::Duration;

use linux_raw_sys::net::SHUT_WR;
use static_assertions::assert_impl_all;

use super::gate::Gate;
use super::launch::Memory;
use super::wait;
use crate::command::builder::Command;
use crate::command::context::{Context, SharedReport};
use crate::command::order::AFTER_EXEC;
use crate::error::{Error, Step};
use crate::raw::CloneFlags;
use crate::sys::{self, Errno};
use crate::task::Child;
use crate::types::{BorrowedFd, ExitStatus, OwnedFd, Pid, Signal};

/// How long a dropped handle waits for its child to die. One that takes longer is stuck in the kernel.
const PATIENCE: Duration = Duration::from_secs(5);

/// How often `wait_timeout` looks whether the child has been stopped.
const LONG_PAUSE: Duration = Duration::from_millis(200);

/// Any wait for children can take the news of a stop. So this often, the child is continued anyway.
const MILLISECONDS_BETWEEN_GUESSES: u32 = 1000;

/// A child that exists, and may not have execed yet. [`Command::start`] makes it.
///
/// Dropping it kills and reaps the child, even one that has execed by then. The drop gives up after five
/// seconds, which only a child that is stuck in the kernel takes, and at once if the caller has no right
/// to signal the child. Such a child stays a zombie until something reaps it.
#[must_use = "dropping this kills the child"]
pub struct Starting {
    /// Always there, until `finish` hands it on.
    pub(super) child: Option<Child>,
    pub(super) pid: Pid,
    pub(super) gate: Gate,
    pub(super) is_released: bool,
    /// The time of the last guess that the child is stopped, or else of the first look, or else 0.
    pub(super) guessed_at: AtomicU32,
    /// An epoll instance with all that can show the child's exec or end.
    pub(super) poller: OwnedFd,
    /// These two are in `memory`, with all that they borrow but the shared report.
    pub(super) command: NonNull<Command<'static>>,
    pub(super) context: NonNull<Context<'static>>,
    pub(super) memory: ManuallyDrop<Memory>,
    pub(super) _page: Option<SharedReport>,
}

// SAFETY: the handle owns all that it points to.
unsafe impl Send for Starting {}
// SAFETY: `&Starting` reaches only numbers and a descriptor.
unsafe impl Sync for Starting {}

assert_impl_all!(Starting: Send, Sync);

impl Starting {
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
        self.poller.as_fd()
    }

    /// Lets a child of [`Command::start_held`] go on. For any other child it does nothing.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter or a lack of memory gives. That the child has died is no error here.
    pub fn release(&mut self) -> Result<(), Error> {
        if !self.is_released {
            self.gate.open_early(self.context())?;
            self.is_released = true;
        }
        Ok(())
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
    /// another wait has reported that stop, this takes a second.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter gives.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<bool, Error> {
        let wait = || {
            let deadline = sys::monotonic_time()?.saturating_add(timeout);
            loop {
                let left = deadline.saturating_sub(sys::monotonic_time()?);
                if wait::is_readable(self.poller.0, left.min(LONG_PAUSE))? {
                    return Ok(true);
                }
                let Some(is_stopped) = wait::is_stopped(self.pid) else { return Ok(true) };
                // A program that was stopped after its exec stays stopped.
                if (is_stopped || self.is_released && self.is_time_to_guess()?)
                    && !wait::is_readable(self.poller.0, Duration::ZERO)?
                {
                    let _ = sys::kill(self.pid.0, Signal::CONT.as_raw());
                }
                if left.is_zero() {
                    return Ok(false);
                }
            }
        };
        wait().map_err(Error::at(Step::Channel))
    }

    /// Waits for the exec, as [`Command::spawn`] does, and returns the program's handle. That has its
    /// pidfd from the start. A held child is released first.
    ///
    /// With [`Command::traced`], call this from the thread that started the child.
    ///
    /// # Errors
    ///
    /// Those of `spawn`.
    pub fn finish(mut self) -> Result<Child, Error> {
        self.release()?;
        let (context, poller) = (self.context(), self.poller.0);
        wait::watch(self.pid, context.report, |pause| wait::is_readable(poller, pause))?;
        context.report.outcome()?;
        context.notes.child.set((self.pid.0, self.child.as_ref().and_then(Child::own_pidfd)));
        self.command().run(AFTER_EXEC, context, None)?;
        self.child.take().ok_or(Error::at(Step::Wait)(Errno::CHILD))
    }

    fn is_time_to_guess(&self) -> Result<bool, Errno> {
        // In this order, so that a time that another thread has stored is never later than `now`.
        let last = self.guessed_at.load(Relaxed);
        let now = sys::monotonic_time()?.as_millis() as u32 | 1;
        let is_time = last != 0 && now.wrapping_sub(last) >= MILLISECONDS_BETWEEN_GUESSES;
        if is_time || last == 0 {
            self.guessed_at.store(now, Relaxed);
        }
        Ok(is_time)
    }

    fn command(&self) -> &Command<'_> {
        // SAFETY: it lasts as long as `self.memory`.
        unsafe { self.command.as_ref() }
    }

    /// The lifetime is that of `self.memory`. It is left open only so that other fields can change.
    pub(super) fn context<'a>(&self) -> &'a Context<'a> {
        // SAFETY: no caller keeps it past the handle's drop.
        unsafe { self.context.cast().as_ref() }
    }
}

impl Drop for Starting {
    fn drop(&mut self) {
        let context = self.context();
        if let Some(mut child) = self.child.take() {
            let is_ending = !self.is_released || context.report.error().is_some();
            // With no pidfd, the PID of a child that has failed may have been reaped, and be another's.
            let is_in_doubt = child.own_pidfd().is_none()
                && sys::has_hung_up(self.gate.0.0)
                && context.report.outcome().is_err();
            // One that still waits at the gate ends without a signal.
            let _ = sys::shut_down(self.gate.0.0, SHUT_WR);
            if is_in_doubt {
                let _ = child.wait_timeout(LONG_PAUSE);
            } else if child.kill(Signal::KILL).is_ok() || is_ending {
                let is_stop = |status: Option<_>| {
                    status.is_some_and(|status: ExitStatus| !status.has_ended())
                };
                while child.wait_timeout(PATIENCE).is_ok_and(is_stop) {}
            }
            if self.is_released {
                wait::undo(self.command(), context, self.pid);
            }
        }
        // A child that could not be ended keeps the memory that it runs on.
        if context.strategy.shares(CloneFlags::VM) && context.report.busy.load(Acquire) != 0 {
            return drop(context.notes.terminal.take());
        }
        // SAFETY: the child has left the memory, and nothing uses these again.
        unsafe {
            self.context.drop_in_place();
            ManuallyDrop::drop(&mut self.memory);
        }
    }
}

impl fmt::Debug for Starting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Starting").field("pid", &self.pid).finish_non_exhaustive()
    }
}
