//! Waiting for a child.

use core::time::Duration;

use linux_raw_sys::general::{WNOHANG, WNOWAIT};

use super::{Child, State};
use crate::error::{Error, Step};
use crate::sys::{self, Errno, PidfdInfo, WaitInfo, Waitee};
use crate::task::event::{EVERY_CHANGE, Event};
use crate::task::launch::allow_new_calls;
use crate::types::{ExitStatus, Pid};

impl Child {
    /// waitid(2): waits for the child to end, whatever its exit signal.
    ///
    /// Signal handlers do not end the wait, and later calls give the same status. If the caller
    /// traces the child, each stop is returned too, once.
    ///
    /// # Errors
    ///
    /// `ECHILD` if the status has gone elsewhere: to [`process::reap`](crate::process::reap), with
    /// [`mark_reaped`](Self::mark_reaped) not told; to another parent, with `PARENT`; or nowhere, with
    /// `AUTOREAP` or an ignored `SIGCHLD`. From Linux 6.15, a handle that has its pidfd by then still gets the
    /// status of the caller's own child. It has one with [`Command::pidfd`](crate::Command::pidfd), after
    /// `start`, and if `SIGCHLD` was ignored at the spawn.
    pub fn wait(&mut self) -> Result<ExitStatus, Error> {
        // A program that reads its input to the end would otherwise wait for us.
        #[cfg(feature = "alloc")]
        drop(self.stdin.take());
        loop {
            if let Some(status) = self.status(0)? {
                return Ok(status);
            }
        }
    }

    /// As [`wait`](Self::wait), but `None` at once if the child is still running.
    ///
    /// # Errors
    ///
    /// As for `wait`.
    pub fn try_wait(&mut self) -> Result<Option<ExitStatus>, Error> {
        self.status(WNOHANG)
    }

    /// As [`wait`](Self::wait), but `None` if the child is still running after `timeout`.
    ///
    /// It sleeps on the [`pidfd`](Self::pidfd), so it does not wake early when a traced child stops.
    /// If no pidfd can be opened, it checks the child every 2 ms.
    ///
    /// # Errors
    ///
    /// As for `wait`.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Option<ExitStatus>, Error> {
        self.sleep_until(timeout, Self::try_wait)
    }

    /// Waits for the end itself, past the stops of a tracee.
    pub(crate) fn wait_for_end(&mut self) -> Result<ExitStatus, Error> {
        loop {
            if let Some(status) = Some(self.wait()?).filter(ExitStatus::has_ended) {
                return Ok(status);
            }
        }
    }

    /// Calls `look` now, and whenever the child may have ended, until it finds something or the time is up.
    pub(super) fn sleep_until<T>(
        &mut self,
        timeout: Duration,
        mut look: impl FnMut(&mut Self) -> Result<Option<T>, Error>,
    ) -> Result<Option<T>, Error> {
        let now = || sys::monotonic_time().map_err(Error::at(Step::Wait));
        let deadline = now()?.saturating_add(timeout);
        let mut use_pidfd = true;
        loop {
            let (found, left) = (look(self)?, deadline.saturating_sub(now()?));
            if found.is_some() || left.is_zero() {
                return Ok(found);
            }
            let pidfd = if use_pidfd { self.pidfd().ok() } else { None };
            match pidfd.map(|pidfd| sys::poll_readable(pidfd, left)) {
                Some(Ok(false) | Err(Errno::INTR)) => {}
                // The pidfd stays readable while another process, as tracer, holds the status back.
                // And with an `RLIMIT_NOFILE` of 0, nothing can be polled.
                Some(_) => use_pidfd = false,
                None => {
                    use_pidfd = false;
                    sys::pause_briefly(left).map_err(Error::at(Step::Wait))?;
                }
            }
        }
    }

    /// Waits for the child to stop, continue or end, and tells what it has used so far.
    ///
    /// Each event is reported once. After the end, [`wait`](Self::wait) still gives the status.
    ///
    /// # Errors
    ///
    /// As for `wait`, and `ECHILD` once any wait has reported the end.
    pub fn wait_event(&mut self) -> Result<Event, Error> {
        loop {
            if let Some(event) = self.event(0)? {
                return Ok(event);
            }
        }
    }

    /// As [`wait_event`](Self::wait_event), but `None` at once if nothing has happened.
    ///
    /// A stop or a continue does not make the pidfd readable. It sends `SIGCHLD`.
    ///
    /// # Errors
    ///
    /// As for `wait_event`.
    pub fn try_wait_event(&mut self) -> Result<Option<Event>, Error> {
        self.event(WNOHANG)
    }

    /// Hands over a status that [`process::reap`](crate::process::reap), or another wait for any
    /// child, has taken. Returns whether it was this child's end.
    ///
    /// If so, the handle is as after its own wait: later waits give `status`, and `kill` does nothing.
    /// Otherwise nothing changes, so an init can offer each status to every handle.
    pub fn mark_reaped(&mut self, pid: Pid, status: ExitStatus) -> bool {
        let is_end =
            pid == self.pid && status.has_ended() && !matches!(self.state, State::Ended(_));
        if is_end {
            self.end(status);
        }
        is_end
    }

    pub(super) fn holds_its_pid(&self) -> bool {
        self.state == State::Unreaped && self.waitid(WNOHANG | WNOWAIT, WAITID).is_ok()
    }

    fn status(&mut self, options: u32) -> Result<Option<ExitStatus>, Error> {
        match self.state {
            State::Ended(status) => Ok(Some(status)),
            _ => self.collect(options, WAITID).or_else(|error| {
                let status = self.status_kept_by_pidfd().ok_or(error)?;
                self.end(status);
                Ok(Some(status))
            }),
        }
    }

    /// For a child that something else has reaped.
    #[cold]
    fn status_kept_by_pidfd(&self) -> Option<ExitStatus> {
        let pidfd = self.own_pidfd().filter(|_| self.was_ours && self.state == State::NotOurs)?;
        allow_new_calls().ok()?;
        let mut tries_left = 5000;
        while tries_left > 0 {
            tries_left -= 1;
            // SAFETY: it is a pidfd.
            let info = unsafe { sys::pidfd_info(pidfd) };
            if let Ok(PidfdInfo { status: Some(status), .. }) = info {
                return Some(ExitStatus::new(&WaitInfo::from_wait_status(0, status)));
            }
            // A wait stops finding the child a moment before the kernel notes its status.
            let is_too_soon = info.is_ok_and(|info| sys::getpid() == Ok(info.parent));
            if !is_too_soon || sys::pause_briefly(Duration::from_micros(200)).is_err() {
                // An answer that is given while the child is released can lack the status. The next one has it.
                tries_left = tries_left.min(1);
            }
        }
        None
    }

    fn event(&mut self, options: u32) -> Result<Option<Event>, Error> {
        let mut usage = sys::no_usage();
        let call = |child: Waitee<'_>, options| sys::waitid_with_usage(child, options, &mut usage);
        let status = self.collect(options | EVERY_CHANGE, call)?;
        Ok(status.map(|status| Event::new(self.pid, status, &usage)))
    }

    fn collect(&mut self, options: u32, call: impl WaitCall) -> Result<Option<ExitStatus>, Error> {
        let mut info = Err(Errno::CHILD);
        if self.state == State::Unreaped {
            info = self.waitid(options, call);
            if let Err(Errno::CHILD) = info {
                self.state = State::NotOurs;
            }
        }
        let info = info.map_err(Error::at(Step::Wait))?;
        let status = (info.pid != 0).then(|| ExitStatus::new(&info));
        if let Some(status) = status.filter(ExitStatus::has_ended) {
            if let Some(stack) = self.stack.take() {
                // SAFETY: the child has ended, even if this is the status of a later one with its PID.
                unsafe { stack.free() };
            }
            self.end(status);
        }
        Ok(status)
    }

    /// Makes `call` for this child. Even without `WNOHANG` it can find nothing, and is then repeated.
    pub(super) fn waitid(&self, options: u32, mut call: impl WaitCall) -> Result<WaitInfo, Errno> {
        let (mut pidfd, mut only_look) = (self.own_pidfd(), 0);
        loop {
            let child = pidfd.map_or(Waitee::Pid(self.pid.0), Waitee::Pidfd);
            match (call(child, options | only_look), pidfd.take()) {
                // Linux 5.2 and 5.3 make pidfds, but cannot wait on them.
                (Err(Errno::INVAL), Some(_)) => {}
                // The pidfd was made non-blocking. Sleep by PID, but take the status only by pidfd.
                (Err(Errno::AGAIN), Some(_)) => only_look = WNOWAIT,
                (Ok(info), _) if only_look != 0 => return Ok(WaitInfo { pid: 0, ..info }),
                (result, _) => return result,
            }
        }
    }

    #[inline]
    fn end(&mut self, status: ExitStatus) {
        self.state = State::Ended(status);
        // The stack checks for itself that it is free, since `mark_reaped` can be told anything.
        self.stack = None;
    }
}

/// `sys::waitid`, or a call like it.
pub(super) trait WaitCall: FnMut(Waitee<'_>, u32) -> Result<WaitInfo, Errno> {}

impl<F: FnMut(Waitee<'_>, u32) -> Result<WaitInfo, Errno>> WaitCall for F {}

/// Calls that are of this one type share their code.
pub(super) type PlainCall = fn(Waitee<'_>, u32) -> Result<WaitInfo, Errno>;
pub(super) const WAITID: PlainCall = sys::waitid;
