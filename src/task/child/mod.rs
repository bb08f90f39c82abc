//! The handle of a child process.

mod kill;
mod observe;
#[cfg(feature = "alloc")]
mod output;
mod pid_lookup;
mod pidfd;
mod wait;
pub(crate) mod watch;

use core::sync::atomic::AtomicI32;

use static_assertions::assert_impl_all;

pub(crate) use self::observe::{Condition, Observation};
#[cfg(feature = "alloc")]
pub use self::output::Output;
use crate::task::lent_stack::LentStack;
#[cfg(feature = "alloc")]
use crate::types::OwnedFd;
use crate::types::{ExitStatus, Pid};

/// A child process, from [`Command`](crate::Command) or [`process::Builder`](crate::process::Builder).
///
/// As with std's `Child`, dropping it does not wait for the child. Nor does it kill the child, unless
/// that was made with `PIDFD_AUTOKILL`.
///
/// ```
/// use bareclone::{Command, Signal};
/// use core::time::Duration;
///
/// let mut child = Command::new(c"sleep").args(&[c"60"]).spawn()?;
/// if child.wait_timeout(Duration::from_millis(10))?.is_none() {
///     child.kill(Signal::KILL)?;
/// }
/// assert_eq!(child.wait()?.signal(), Some(Signal::KILL));
/// # Ok::<(), bareclone::Error>(())
/// ```
#[derive(Debug)]
#[must_use = "a child that nothing waits for stays a zombie"]
pub struct Child {
    /// The writing end of the program's standard input, if that is [piped](crate::Stdio::piped).
    /// [`wait`](Self::wait) closes it first.
    #[cfg(feature = "alloc")]
    pub stdin: Option<OwnedFd>,
    /// The reading end of its standard output, if that is piped.
    #[cfg(feature = "alloc")]
    pub stdout: Option<OwnedFd>,
    /// The reading end of its standard error, if that is piped.
    #[cfg(feature = "alloc")]
    pub stderr: Option<OwnedFd>,
    pid: Pid,
    state: State,
    /// Owned, or negative.
    pidfd: AtomicI32,
    pub(crate) stack: Option<LentStack>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Unreaped,
    Ended(ExitStatus),
    /// A wait did not find it, so its PID may be another's by now.
    NotOurs,
}

assert_impl_all!(Child: Send, Sync);

impl Child {
    #[inline]
    pub(crate) fn new(pid: Pid) -> Self {
        Self {
            pid,
            state: State::Unreaped,
            pidfd: AtomicI32::new(-1),
            stack: None,
            #[cfg(feature = "alloc")]
            stdin: None,
            #[cfg(feature = "alloc")]
            stdout: None,
            #[cfg(feature = "alloc")]
            stderr: None,
        }
    }

    /// The child's PID. Once the child has been reaped, another process may have it.
    #[inline]
    pub const fn pid(&self) -> Pid {
        self.pid
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.replace_pidfd(None);
    }
}
