//! The handle of a child process.

use core::ffi::c_void;
use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::time::Duration;

use linux_raw_sys::general::{P_PID, P_PIDFD, WNOHANG, WNOWAIT};
use static_assertions::assert_impl_all;

use crate::error::{Error, Step};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys::arch::Entry;
use crate::sys::{self, Errno, WaitInfo};
use crate::task::launch::{allow_new_calls, expects_clone3, launch};
use crate::task::lent_stack::LentStack;
use crate::types::{BorrowedFd, ExitStatus, OwnedFd, Pid, Signal};

/// How often [`Child::wait_timeout`] looks when it has no pidfd to sleep on.
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// A child process, from [`Command`](crate::Command) or [`process::Builder`](crate::process::Builder).
///
/// As with std's, dropping it neither waits for the child nor, without `PIDFD_AUTOKILL`, kills it.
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
    pid: Pid,
    state: State,
    /// Owned, or negative. Once set it stays.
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
        Self { pid, state: State::Unreaped, pidfd: AtomicI32::new(-1), stack: None }
    }

    /// Makes a process, with a pidfd if `args` has that flag.
    ///
    /// # Safety
    /// As for [`clone_raw`](crate::clone_raw).
    pub(crate) unsafe fn launch(
        args: CloneArgs,
        entry: Entry,
        arg: *mut c_void,
    ) -> Result<Self, Error> {
        // A child that stays ours until we reap it can as well have its pidfd opened afterwards.
        let can_open_later = args.flags() & flags!(PIDFD | PARENT) == CloneFlags::PIDFD;
        let mut pidfd = -1;
        // SAFETY: the caller's contract, and the slot outlives the call.
        let mut result = unsafe { launch(&args.pidfd(&raw mut pidfd), entry, arg) };
        // Where only the legacy call works, the flag may not.
        let refused = result.is_err_and(|error| error.errno() == Errno::INVAL);
        if refused && can_open_later && args.fits_legacy() && !expects_clone3() {
            Self::check_pidfd_open()?;
            pidfd = -1;
            // SAFETY: the caller's contract.
            result = unsafe { launch(&args.without(CloneFlags::PIDFD), entry, arg) };
        }
        let child = Self::new(result?);
        // QEMU stores 0 when it cannot make one.
        if pidfd > 0 || pidfd == 0 && (expects_clone3() || child.has_pidfd_at_0()) {
            child.pidfd.store(pidfd, Release);
        } else if can_open_later {
            // If this fails, so will `pidfd`, which can say why.
            let _ = child.pidfd();
        }
        Ok(child)
    }

    /// Before a child whose pidfd can only be opened afterwards: fails now if that would fail then.
    #[cold]
    pub(crate) fn check_pidfd_open() -> Result<(), Error> {
        let own = allow_new_calls().and_then(|()| sys::pidfd_open(sys::getpid()?, 0));
        own.map(OwnedFd).map(drop).map_err(Error::at(Step::Pidfd))
    }

    #[cold]
    fn has_pidfd_at_0(&self) -> bool {
        !matches!(sys::waitid(P_PIDFD, 0, WNOHANG | WNOWAIT), Err(Errno::BADF))
    }

    /// The child's PID. Once the child has been reaped, another process may have it.
    #[inline]
    pub const fn pid(&self) -> Pid {
        self.pid
    }

    /// waitid(2): waits for the child to end, whatever its exit signal.
    ///
    /// Signal handlers do not end the wait, and later calls give the same status. If the caller
    /// traces the child, each stop is returned too, once.
    ///
    /// # Errors
    ///
    /// `ECHILD` if the status went elsewhere: to [`process::reap`](crate::process::reap), to another
    /// parent (`PARENT`), or nowhere (`AUTOREAP`, or `SIGCHLD` ignored). Polling a
    /// [`pidfd`](Self::pidfd) still tells when such a child ends.
    pub fn wait(&mut self) -> Result<ExitStatus, Error> {
        loop {
            if let Some(status) = self.collect(0)? {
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
        self.collect(WNOHANG)
    }

    /// As [`wait`](Self::wait), but `None` if the child is still running after `timeout`.
    ///
    /// It sleeps on the [`pidfd`](Self::pidfd), which a tracee's stop does not wake. Where there can
    /// be no pidfd, it looks every 2 ms.
    ///
    /// # Errors
    ///
    /// As for `wait`.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Option<ExitStatus>, Error> {
        let now = || sys::monotonic_time().map_err(Error::at(Step::Wait));
        let deadline = now()?.saturating_add(timeout);
        let mut use_pidfd = true;
        loop {
            let (status, left) = (self.try_wait()?, deadline.saturating_sub(now()?));
            if status.is_some() || left.is_zero() {
                return Ok(status);
            }
            let pidfd = if use_pidfd { self.pidfd().ok() } else { None };
            let woken = match pidfd {
                Some(pidfd) => sys::poll_readable(pidfd.as_raw_fd(), left),
                None => sys::poll_readable(-1, left.min(POLL_INTERVAL)),
            };
            // The pidfd stays readable while another process, as tracer, holds the status back.
            use_pidfd = pidfd.is_some() && woken != Ok(true);
            if let Err(errno) = woken
                && errno != Errno::INTR
            {
                return Err(Error::at(Step::Wait)(errno));
            }
        }
    }

    /// Sends `signal` to the child. After a wait has seen the child end, it does nothing.
    ///
    /// With a pidfd it can reach no other process. Without one it checks that the PID is still an
    /// unreaped child's, which is as good unless something else reaps children, or `SIGCHLD` is ignored.
    ///
    /// # Errors
    ///
    /// `ESRCH` if the child was reaped elsewhere, and `EPERM` if the caller may not signal it.
    pub fn kill(&self, signal: Signal) -> Result<(), Error> {
        if let State::Ended(_) = self.state {
            return Ok(());
        }
        let by_pidfd = self.own_pidfd().ok_or(Errno::SRCH).and_then(|fd| {
            allow_new_calls()?;
            sys::pidfd_send_signal(fd, signal.as_raw())
        });
        by_pidfd
            .or_else(|errno| match self.holds_its_pid() {
                true => sys::kill(self.pid.0, signal.as_raw()),
                false => Err(errno),
            })
            .map_err(Error::at(Step::Kill))
    }

    /// A pidfd for the child, which polls as readable once the child has ended.
    ///
    /// It is opened now, unless the child was made with one.
    ///
    /// # Errors
    ///
    /// `ESRCH` if the child has been reaped, `EMFILE`, and `ENOSYS` before Linux 5.3 or in
    /// [legacy-only mode](crate::set_legacy_only).
    pub fn pidfd(&self) -> Result<BorrowedFd<'_>, Error> {
        if self.own_pidfd().is_none() {
            let new = self.open_pidfd().map_err(Error::at(Step::Pidfd))?;
            // Another thread may have been first.
            if self.pidfd.compare_exchange(-1, new.0, AcqRel, Acquire).is_ok() {
                let _owned_by_self = new.into_raw_fd();
            }
        }
        // SAFETY: the descriptor is set now, and stays open until `self` is dropped.
        Ok(unsafe { BorrowedFd::borrow_raw(self.pidfd.load(Acquire)) })
    }

    fn own_pidfd(&self) -> Option<i32> {
        Some(self.pidfd.load(Acquire)).filter(|&fd| fd >= 0)
    }

    fn open_pidfd(&self) -> Result<OwnedFd, Errno> {
        allow_new_calls()?;
        let pidfd = sys::pidfd_open(self.pid.0, 0).map(OwnedFd);
        // Checked afterwards: if the PID is the child's now, it was then.
        if self.holds_its_pid() { pidfd } else { Err(Errno::SRCH) }
    }

    fn holds_its_pid(&self) -> bool {
        self.state == State::Unreaped && self.waitid(WNOHANG | WNOWAIT).is_ok()
    }

    fn waitid(&self, options: u32) -> Result<WaitInfo, Errno> {
        match self.own_pidfd().map(|pidfd| sys::waitid(P_PIDFD, pidfd, options)) {
            // Linux 5.2 and 5.3 make pidfds, but cannot wait on them.
            None | Some(Err(Errno::INVAL)) => sys::waitid(P_PID, self.pid.0, options),
            Some(result) => result,
        }
    }

    fn collect(&mut self, options: u32) -> Result<Option<ExitStatus>, Error> {
        let info = match self.state {
            State::Unreaped => self.waitid(options),
            State::Ended(status) => return Ok(Some(status)),
            State::NotOurs => Err(Errno::CHILD),
        };
        if let Err(Errno::CHILD) = info {
            self.state = State::NotOurs;
        }
        let info = info.map_err(Error::at(Step::Wait))?;
        let status = (info.pid != 0).then(|| ExitStatus::new(&info));
        if let Some(status) = status.filter(|status| status.stopped_signal().is_none()) {
            self.state = State::Ended(status);
            // The stack checks for itself that it is free, in case the status was of a later child with this PID.
            self.stack = None;
        }
        Ok(status)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        drop(self.own_pidfd().map(OwnedFd));
    }
}
