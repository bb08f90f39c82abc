//! Picking clone3 or the legacy call.

use core::ffi::c_void;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use crate::error::{Error, Facts, Step};
use crate::raw::{CloneArgs, CloneFlags, clone_raw, clone3_raw};
use crate::sys::arch::Entry;
use crate::sys::{self, Errno};
use crate::types::{BorrowedFd, Pid};

static LEGACY_ONLY: AtomicBool = AtomicBool::new(false);
/// Only a hint, since a filter belongs to one thread: a request that needs clone3 still tries it.
static CLONE3_MISSING: AtomicBool = AtomicBool::new(false);

/// Keeps the whole process away from clone3, `close_range` and the `pidfd_*` calls, or lets it use
/// them again.
///
/// A sandbox that answers those with an error needs nothing: the crate falls back by itself. This is
/// for one that kills on a call that it does not know. What cannot be done without them then fails
/// with `ENOSYS`. Paths are then resolved without `openat2` too.
/// [`clone3_raw`] and [`clone3_fork`](crate::clone3_fork) are not affected.
pub fn set_legacy_only(legacy_only: bool) {
    LEGACY_ONLY.store(legacy_only, Relaxed);
}

/// `ENOSYS` in legacy-only mode.
#[inline]
pub(crate) fn allow_new_calls() -> Result<(), Errno> {
    if LEGACY_ONLY.load(Relaxed) { Err(Errno::NOSYS) } else { Ok(()) }
}

/// Whether clone3 is worth a try.
#[inline]
pub(crate) fn expects_clone3() -> bool {
    // ThreadSanitizer follows only the legacy call.
    !cfg!(thread_sanitizer) && allow_new_calls().is_ok() && !CLONE3_MISSING.load(Relaxed)
}

impl CloneArgs {
    /// Adds the PIDs and the cgroup that a builder was given, if any.
    #[inline]
    pub(crate) fn placed(self, pids: &[i32], cgroup: Option<BorrowedFd<'_>>) -> Self {
        let args = if pids.is_empty() { self } else { self.set_tid(pids.as_ptr(), pids.len()) };
        cgroup.map_or(args, |fd| args.with(CloneFlags::INTO_CGROUP).cgroup(fd.as_raw_fd()))
    }
}

/// Makes a child with clone3, or else with the legacy call if that can do the whole request.
///
/// # Safety
/// As for [`clone_raw`].
pub(crate) unsafe fn launch(
    args: &CloneArgs,
    entry: Entry,
    arg: *mut c_void,
) -> Result<Pid, Error> {
    let fits = args.fits_legacy();
    let mut missing = Errno::NOSYS;
    if expects_clone3() || !fits && allow_new_calls().is_ok() {
        // SAFETY: the caller's contract.
        match unsafe { clone3_raw(args, entry, arg) } {
            Ok(pid) => return Ok(pid),
            Err(errno) if is_from_sandbox(errno) => missing = errno,
            Err(errno) => return Err(refused(args, errno, Facts::empty())),
        }
        CLONE3_MISSING.store(true, Relaxed);
    }
    if !fits {
        return Err(Error::without_clone3(args, missing));
    }
    // The legacy call would accept these two and drop them, where clone3 refuses.
    let drops_signal = args.exit_signal != 0 && args.flags().intersects(flags!(PARENT | THREAD));
    if drops_signal || args.flags().contains(CloneFlags::DETACHED) {
        return Err(refused(args, Errno::INVAL, Facts::empty()));
    }
    // SAFETY: the caller's contract.
    unsafe { clone_raw(args, entry, arg) }.map_err(|errno| refused(args, errno, Facts::LEGACY))
}

/// Sandboxes refuse clone3 with errors that the kernel gives too. A filter cannot read the
/// arguments, so it answers a bad pointer in the same way, where the kernel says `EFAULT`.
#[cold]
fn is_from_sandbox(errno: Errno) -> bool {
    matches!(errno, Errno::NOSYS | Errno::PERM | Errno::INVAL | Errno::TOOBIG)
        && sys::probe_clone3() != Err(Errno::FAULT)
}

#[cold]
fn refused(args: &CloneArgs, errno: Errno, facts: Facts) -> Error {
    // `Command` adds CLEAR_SIGHAND as a shortcut, and can do without it.
    let fits = args.fits_legacy_but_for(CloneFlags::CLEAR_SIGHAND);
    Error::refused(if fits { Step::Clone } else { Step::Clone3 }, args, errno, facts)
}
