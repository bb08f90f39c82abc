//! The parent-death signal.

use core::time::Duration;

use crate::command::builder::Command;
use crate::command::context::{Context, Kept};
use crate::command::order::Slot;
use crate::error::Error;
use crate::sys::{self, Errno, Prctl};
use crate::task::launch::allow_new_calls;
use crate::types::{OwnedFd, Signal};

impl Command<'_> {
    /// Has the kernel send `signal` to the program when the **thread** that spawned it ends.
    ///
    /// If the caller dies during the spawn, the program is not run. Exec disarms the signal for a
    /// set-id program, for one with file capabilities, and if the real and effective ids differ.
    /// The init of a new PID namespace gets only
    /// `SIGKILL` and the signals that it handles.
    pub fn parent_death_signal(&mut self, signal: Signal) -> &mut Self {
        self.set(Slot::NoteCaller, (), note_caller).set(Slot::ParentDeathSignal, signal, arm)
    }
}

fn note_caller((): (), context: &Context<'_>) -> Result<(), Error> {
    let pid = sys::getpid();
    let pidfd = allow_new_calls().and(pid).and_then(|pid| sys::pidfd_open(pid, 0));
    let (_, pidfd) = context.notes.caller.get_or_init(|| (pid, pidfd.map(OwnedFd)));
    context.descriptors.keep(Kept::Caller, pidfd.as_ref().ok().map(OwnedFd::as_fd));
    Ok(())
}

fn arm(signal: Signal, context: &Context<'_>) -> Result<(), Error> {
    sys::prctl(Prctl::ParentDeathSignal, signal.as_raw() as u32, 0)?;
    // Nothing fires if the parent has died already. From another PID namespace getppid gives 0 either
    // way, and only the pidfd can tell.
    let (caller, caller_pidfd) = context.notes.caller.get().ok_or(Errno::SRCH)?;
    let is_alive = match (sys::getppid()?, context.descriptors.kept(Kept::Caller)) {
        (0, Some(pidfd)) => !sys::poll_readable(pidfd, Duration::ZERO)?,
        (0, None) => caller_pidfd.as_ref().map(|_| false).map_err(|&errno| errno)?,
        (parent, _) => parent == (*caller)?,
    };
    if is_alive { Ok(()) } else { Err(Errno::SRCH.into()) }
}
