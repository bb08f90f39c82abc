//! How the child tells whether its caller is alive.

use core::time::Duration;

use crate::command::context::Context;
use crate::command::plan::{Calls, Launch};
use crate::command::request::Kept;
use crate::error::Error;
use crate::sys::{self, Errno};

/// In the caller: notes its PID, and has the child keep a pidfd for it, if there can be one.
pub(in crate::command) fn note((): (), context: &Context<'_>) -> Result<(), Error> {
    if context.plan.launch == Launch::Exec {
        return Ok(());
    }
    let pid = sys::getpid()?;
    let pidfd =
        if context.plan.calls == Calls::Any { sys::pidfd_open(pid, 0) } else { Err(Errno::NOSYS) };
    context.notes.caller.set((pid, pidfd.as_ref().err().copied()));
    context.layout.keep(Kept::Caller, pidfd.as_ref().ok().map(|pidfd| pidfd.as_fd()));
    context.notes.held().caller_pidfd.set(pidfd.ok());
    Ok(())
}

/// In the child: `ESRCH` if the caller has died.
pub(in crate::command) fn check(context: &Context<'_>) -> Result<(), Errno> {
    if context.plan.launch == Launch::Exec {
        return Ok(());
    }
    let (caller, why_no_pidfd) = context.notes.caller.get();
    // SAFETY: this runs in the child.
    let pidfd = unsafe { context.layout.borrow(Kept::Caller) };
    // From another PID namespace getppid gives 0 either way, and only the pidfd can tell.
    let is_alive = match (sys::getppid()?, pidfd) {
        (0, Some(pidfd)) => !sys::poll_readable(pidfd, Duration::ZERO)?,
        (0, None) => return Err(why_no_pidfd.unwrap_or(Errno::SRCH)),
        (parent, _) => parent == caller,
    };
    if is_alive { Ok(()) } else { Err(Errno::SRCH) }
}
