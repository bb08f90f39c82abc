//! How a child gets its pidfd: at the clone, later, or from the user.

use core::ffi::c_void;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use linux_raw_sys::general::{WNOHANG, WNOWAIT};

use super::pid_lookup::pid_behind;
use super::{Child, State};
use crate::error::{Error, Step};
use crate::raw::{CloneArgs, CloneFlags};
use crate::sys::arch::Entry;
use crate::sys::{self, Errno, Waitee};
use crate::task::launch::{allow_new_calls, expects_clone3, launch};
use crate::types::{BorrowedFd, OwnedFd, Pid, Signal};

impl Child {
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
        // SAFETY: only the clone has written the slot.
        let mut child = unsafe { Self::from_clone(result?, pidfd) };
        child.was_ours = !args.flags().contains(CloneFlags::PARENT);
        if child.own_pidfd().is_some() {
            // The child may own its closure by now, so a lack of numbers cannot fail the spawn.
            let _ = child.lift_pidfd();
        } else if can_open_later {
            child.open_pidfd_late(args.flags())?;
        } else if args.flags().contains(CloneFlags::PARENT) {
            // Any child of the caller's with this PID is another process.
            child.state = State::NotOurs;
        }
        Ok(child)
    }

    /// Has `clone` make a process from `args`, which get `PIDFD` if a pidfd `is_wanted`. Nothing falls back.
    ///
    /// # Safety
    /// `clone` leaves that flag and its pointer as they are.
    pub(crate) unsafe fn with_pidfd_if(
        is_wanted: bool,
        args: CloneArgs,
        clone: impl FnOnce(CloneArgs) -> Result<Pid, Error>,
    ) -> Result<Self, Error> {
        let mut slot = -1;
        let pid = clone(if is_wanted {
            args.with(CloneFlags::PIDFD).pidfd(&raw mut slot)
        } else {
            args
        })?;
        // SAFETY: the caller's contract.
        Ok(unsafe { Self::from_clone(pid, slot) })
    }

    /// # Safety
    /// `slot` was -1, and has what the clone that made `pid` stored for `PIDFD`.
    unsafe fn from_clone(pid: Pid, slot: i32) -> Self {
        let mut child = Self::new(pid);
        // QEMU stores 0 when it cannot make one.
        if slot > 0 || slot == 0 && (expects_clone3() || is_pidfd(BorrowedFd::STDIN)) {
            *child.pidfd.get_mut() = slot;
        }
        child
    }

    /// [Lifts](OwnedFd::lift) the pidfd. After an error the handle still has it.
    pub(crate) fn lift_pidfd(&mut self) -> Result<(), Errno> {
        if let Some(low) = self.own_pidfd().filter(|fd| fd.as_raw_fd() < sys::FIRST_EXTRA as i32) {
            let high = low.try_clone_to_owned()?;
            self.replace_pidfd(Some(high));
        }
        Ok(())
    }

    /// `new` is the child's.
    #[inline]
    pub(crate) fn replace_pidfd(&mut self, new: Option<OwnedFd>) -> Option<OwnedFd> {
        let old = core::mem::replace(self.pidfd.get_mut(), new.map_or(-1, OwnedFd::into_raw_fd));
        // SAFETY: the handle owned it.
        (old >= 0).then(|| unsafe { OwnedFd::from_raw_fd(old) })
    }

    /// Opens the pidfd that the clone, made with `flags`, was asked for and did not give.
    #[cold]
    fn open_pidfd_late(&mut self, flags: CloneFlags) -> Result<(), Error> {
        let Err(error) = self.pidfd().map(drop) else { return Ok(()) };
        if error.errno() == Errno::SRCH {
            // It has been reaped already, and its PID is free for a later child.
            self.state = State::NotOurs;
        } else if error.errno() != Errno::NOSYS && !flags.intersects(flags!(VM | FILES)) {
            // A child that shares memory or descriptors owns its closure by now, so its spawn cannot
            // fail any more. It keeps a handle that goes by PID, as on a kernel with no pidfds.
            self.kill(Signal::KILL)?;
            while self.wait().is_ok_and(|status| !status.has_ended()) {}
            return Err(error);
        }
        Ok(())
    }

    /// Before a child whose pidfd can only be opened afterwards: fails now if that would fail then.
    #[cold]
    fn check_pidfd_open() -> Result<(), Error> {
        let own = allow_new_calls().and_then(|()| sys::pidfd_open(sys::getpid()?, 0));
        own.map(drop).map_err(Error::at(Step::Pidfd))
    }

    /// A pidfd for the child, which polls as readable once the child has ended.
    ///
    /// It is opened now, unless the child was made with one. An event loop can keep a copy, from
    /// [`try_clone_to_owned`](BorrowedFd::try_clone_to_owned), and may make it non-blocking.
    ///
    /// # Errors
    ///
    /// `ESRCH` if the child has been reaped, `EMFILE`, and `ENOSYS` before Linux 5.3 or in
    /// [legacy-only mode](crate::set_legacy_only).
    pub fn pidfd(&self) -> Result<BorrowedFd<'_>, Error> {
        if self.own_pidfd().is_none() {
            let new = self.open_pidfd().map_err(Error::at(Step::Pidfd))?;
            // Another thread may have been first.
            if self.pidfd.compare_exchange(-1, new.as_raw_fd(), AcqRel, Acquire).is_ok() {
                let _owned_by_self = new.into_raw_fd();
            }
        }
        self.own_pidfd().ok_or(Error::at(Step::Pidfd)(Errno::SRCH))
    }

    /// Gives the handle up for its [`pidfd`](Self::pidfd). The child is neither killed nor reaped.
    ///
    /// # Errors
    ///
    /// As for `pidfd`. If `pidfd` has already succeeded on this handle, this cannot fail.
    pub fn into_pidfd(mut self) -> Result<OwnedFd, Error> {
        self.pidfd()?;
        self.extras.on_drop = None;
        self.replace_pidfd(None).ok_or(Error::at(Step::Pidfd)(Errno::SRCH))
    }

    /// A handle for the process behind `pidfd`. If that is not the caller's child, the handle can
    /// signal it and be polled, and its waits give `ECHILD`.
    ///
    /// Before Linux 6.13 this reads the PID from `/proc`, and needs Linux 5.5.
    ///
    /// # Errors
    ///
    /// `EBADF` if it is no pidfd, and `ESRCH` if the process has been reaped or is outside the
    /// caller's PID namespace. `ENOENT` if `/proc` is needed and missing. The descriptor is then closed.
    pub fn from_pidfd(pidfd: OwnedFd) -> Result<Self, Error> {
        let mut child = Self::new(pid_behind(pidfd.as_fd()).map_err(Error::at(Step::Pidfd))?);
        child.replace_pidfd(Some(pidfd));
        child.was_ours = child.holds_its_pid();
        Ok(child)
    }

    pub(crate) fn own_pidfd(&self) -> Option<BorrowedFd<'_>> {
        let fd = self.pidfd.load(Acquire);
        // SAFETY: only `&mut self` can close it.
        (fd >= 0).then(|| unsafe { BorrowedFd::borrow_raw(fd) })
    }

    pub(crate) fn open_pidfd(&self) -> Result<OwnedFd, Errno> {
        allow_new_calls()?;
        let pidfd = sys::pidfd_open(self.pid.0, 0);
        // Checked afterwards: if the PID is the child's now, it was then.
        if self.holds_its_pid() { pidfd } else { Err(Errno::SRCH) }
    }
}

#[cold]
fn is_pidfd(fd: BorrowedFd<'_>) -> bool {
    !matches!(sys::waitid(Waitee::Pidfd(fd), WNOHANG | WNOWAIT), Err(Errno::BADF))
}
