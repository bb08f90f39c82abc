//! The handle of a child process.

#[cfg(feature = "alloc")]
mod capture;
mod kill;
mod observe;
#[cfg(feature = "alloc")]
mod output;
mod pid_lookup;
mod pidfd;
#[cfg(feature = "alloc")]
mod pump;
mod wait;
pub(crate) mod watch;

use core::sync::atomic::AtomicI32;

use static_assertions::assert_impl_all;

#[cfg(feature = "alloc")]
pub use self::capture::{Capture, Captured};
pub(crate) use self::observe::{Condition, Observation};
#[cfg(feature = "alloc")]
pub use self::output::Output;
#[cfg(feature = "tokio")]
pub(crate) use self::pump::Flow;
#[cfg(feature = "alloc")]
pub(crate) use self::pump::Pump;
use crate::task::lent_stack::LentStack;
use crate::types::{ExitStatus, OwnedFd, Pid};

/// A child process, from [`Command`](crate::Command) or [`process::Builder`](crate::process::Builder).
///
/// As with std's `Child`, dropping it does not wait for the child. Nor does it kill the child, unless
/// that was made with [`kill_on_drop`](crate::Command::kill_on_drop) or `PIDFD_AUTOKILL`.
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
    /// Whether it has been the caller's child, so that its status is this handle's to give.
    was_ours: bool,
    pub(crate) stack: Option<LentStack>,
    pub(crate) extras: Extras,
}

/// What some options of a command give its handle.
#[derive(Debug, Default)]
pub(crate) struct Extras {
    pub terminal: Option<OwnedFd>,
    pub listener: Option<OwnedFd>,
    /// Called at the drop, unless a wait has seen the end.
    pub on_drop: Option<fn(&mut Child)>,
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
            was_ours: true,
            stack: None,
            extras: Extras::default(),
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

    /// The master side of the program's [new terminal](crate::Command::new_terminal), once.
    ///
    /// Reading it gives what the program writes, and `EIO` once no process has the terminal open. The kernel
    /// can give the first `EIO` just before the last output, so read on until two come in a row. Closing it hangs the
    /// terminal up.
    pub fn take_terminal(&mut self) -> Option<OwnedFd> {
        self.extras.terminal.take()
    }

    /// The descriptor of the program's filter that has a [listener](crate::Filter::listener), once.
    pub fn take_listener(&mut self) -> Option<OwnedFd> {
        self.extras.listener.take()
    }

    /// A handle that takes this one's place as the one to wait for the child.
    #[cfg(feature = "tokio")]
    pub(crate) fn hand_over(&mut self) -> Self {
        let mut heir = Self::new(self.pid);
        heir.state = core::mem::replace(&mut self.state, State::NotOurs);
        heir.replace_pidfd(self.replace_pidfd(None));
        heir
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if let (Some(on_drop), State::Unreaped) = (self.extras.on_drop, self.state) {
            on_drop(self);
        }
        self.replace_pidfd(None);
    }
}
