//! Signalling a child, and never another process that has its PID.

use core::time::Duration;

use super::watch::{TIME_TO_DIE, TIME_TO_RELEASE};
use super::{Child, State};
use crate::error::{Error, Step};
use crate::sys::{self, Errno};
use crate::task::launch::allow_new_calls;
use crate::types::{BorrowedFd, ExitStatus, Signal};

impl Child {
    /// Sends `signal` to the child. After a wait has seen the child end, it does nothing.
    ///
    /// If the handle has a pidfd, the signal can reach no other process. Otherwise this first checks
    /// that the PID still belongs to a child that has not been reaped. That check is just as safe,
    /// unless other code reaps children or `SIGCHLD` is ignored.
    ///
    /// # Errors
    ///
    /// `ESRCH` if the child was reaped elsewhere, and `EPERM` if the caller may not signal it.
    pub fn kill(&self, signal: Signal) -> Result<(), Error> {
        if let State::Ended(_) = self.state {
            return Ok(());
        }
        self.send(signal, sys::pidfd_send_signal, self.pid.0)
    }

    /// Sends `signal` to the process group that the child leads, as it does after
    /// [`process_group(0)`](crate::Command::process_group) or [`setsid`](crate::Command::setsid).
    ///
    /// Call it before the wait that reaps the child: from then on, the number may be another group's.
    /// Only a handle with a pidfd, on Linux 6.9 or later, still reaches what is left of the group.
    ///
    /// # Errors
    ///
    /// `ESRCH` if the child leads no group, or if it was reaped and its group cannot be reached.
    /// `EPERM` if the caller may signal no member.
    pub fn kill_group(&self, signal: Signal) -> Result<(), Error> {
        self.send(signal, sys::pidfd_signal_group, -self.pid.0)
    }

    /// Ends the child, and the process group that it leads, if any.
    ///
    /// They get `SIGTERM` and `SIGCONT`. Once the child has ended, or after `grace`, whatever is left of them
    /// gets `SIGKILL`. Only then is the child reaped, so the group's number cannot have gone to another.
    ///
    /// ```
    /// use bareclone::{Command, Signal};
    /// use core::time::Duration;
    ///
    /// let mut child = Command::new("sleep").args(&["60"]).process_group(0).spawn()?;
    /// assert_eq!(child.terminate(Duration::from_secs(5))?.signal(), Some(Signal::TERM));
    /// # Ok::<(), bareclone::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// `EPERM` if the caller may not signal the child, and those of [`wait`](Self::wait).
    pub fn terminate(&mut self, grace: Duration) -> Result<ExitStatus, Error> {
        self.kill_with_group(Signal::TERM)?;
        let _ = self.kill_with_group(Signal::CONT);
        self.sleep_until(grace, |child| Ok(child.has_ended().then_some(())))?;
        self.kill_with_group(Signal::KILL)?;
        self.wait_for_end()
    }

    /// This reaps nothing.
    fn has_ended(&self) -> bool {
        let by_pidfd =
            self.own_pidfd().and_then(|pidfd| sys::poll_readable(pidfd, Duration::ZERO).ok());
        by_pidfd.unwrap_or_else(|| self.condition().has_ended())
    }

    /// Signals the child once, and any group that has its number. That they have ended is no error.
    pub(crate) fn kill_with_group(&self, signal: Signal) -> Result<(), Error> {
        let has_reached_it =
            self.kill_group(signal).is_ok() && sys::getpgid(self.pid.0) == Ok(self.pid.0);
        // A group's signal succeeds if any one member gets it.
        if has_reached_it && signal != Signal::KILL {
            return Ok(());
        }
        self.kill(signal).or_else(|error| self.has_ended().then_some(()).ok_or(error))
    }

    /// It gives up on a child that it may not kill.
    pub(crate) fn kill_and_reap(&mut self) {
        if self.kill_with_group(Signal::KILL).is_ok() {
            self.reap_killed();
        }
    }

    /// It gives up on a child that is stuck in the kernel, or whose status another process, as tracer, holds back.
    pub(crate) fn reap_killed(&mut self) -> Option<ExitStatus> {
        self.sleep_until(TIME_TO_DIE, |child| Ok(child.has_ended().then_some(()))).ok()??;
        let status = |child: &mut Self| Ok(child.try_wait()?.filter(ExitStatus::has_ended));
        self.sleep_until(TIME_TO_RELEASE, status).ok()?
    }

    /// Sends by pidfd if that works here, or else to kill(2)'s `target` while the PID is the child's.
    #[inline]
    fn send(
        &self,
        signal: Signal,
        by_pidfd: impl Fn(BorrowedFd<'_>, i32) -> Result<(), Errno>,
        target: i32,
    ) -> Result<(), Error> {
        let send = |fd| allow_new_calls().and_then(|()| by_pidfd(fd, signal.as_raw()));
        match self.own_pidfd().map(send) {
            Some(result @ (Ok(()) | Err(Errno::SRCH))) => result,
            _ if self.holds_its_pid() => sys::kill(target, signal.as_raw()),
            // `EINVAL` is how an older kernel refuses to signal a group.
            None | Some(Err(Errno::INVAL)) => Err(Errno::SRCH),
            Some(refused) => refused,
        }
        .map_err(Error::at(Step::Kill))
    }
}
