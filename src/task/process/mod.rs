//! Closures in new processes, and what an init needs to look after its children.

mod builder;

use linux_raw_sys::general::{P_ALL, WNOHANG};

pub use self::builder::Builder;
use crate::sys::{self, Errno, Prctl};
use crate::types::{ExitStatus, Pid};

/// getpid(2): the id of the calling process.
#[inline]
pub fn id() -> Pid {
    // Only a seccomp filter can fail the call, and no process has this PID.
    sys::getpid().ok().and_then(Pid::from_raw).unwrap_or(Pid(i32::MAX))
}

/// exit_group(2): ends every thread of the calling process. No destructor runs.
#[inline]
pub fn exit(code: i32) -> ! {
    sys::exit_group(code)
}

/// Makes the caller adopt its orphaned descendants, as an init does, or stop doing so.
///
/// # Errors
///
/// Only what a seccomp filter or an emulator gives.
pub fn set_subreaper(adopt: bool) -> Result<(), Errno> {
    sys::prctl(Prctl::Subreaper, adopt.into(), 0).map(drop)
}

/// What [`try_reap`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reaped {
    /// This child had ended, and is now gone.
    Child(Pid, ExitStatus),
    /// There are children, and none has ended.
    NotYet,
    /// There are no children.
    NoChildren,
}

/// waitid(2): waits for any child to end, and reaps it. `None` if there are no children.
///
/// It takes children that have a [`Child`](crate::Child) too, whose `wait` then gives `ECHILD`.
/// Signal handlers do not end the wait. A tracer also sees its tracees' stops.
///
/// # Errors
///
/// Only what a seccomp filter gives.
///
/// # Examples
///
/// ```
/// use bareclone::{Command, process};
///
/// let child = Command::new(c"/bin/true").spawn()?;
/// while let Some((pid, status)) = process::reap()? {
///     assert!(pid == child.pid() && status.success());
/// }
/// # Ok::<(), bareclone::Error>(())
/// ```
#[inline]
pub fn reap() -> Result<Option<(Pid, ExitStatus)>, Errno> {
    Ok(match reap_any(0)? {
        Reaped::Child(pid, status) => Some((pid, status)),
        Reaped::NotYet | Reaped::NoChildren => None,
    })
}

/// As [`reap`], without waiting.
///
/// # Errors
///
/// Only what a seccomp filter gives.
#[inline]
pub fn try_reap() -> Result<Reaped, Errno> {
    reap_any(WNOHANG)
}

#[inline]
fn reap_any(options: u32) -> Result<Reaped, Errno> {
    match sys::waitid(P_ALL, 0, options) {
        Ok(info) if info.pid == 0 => Ok(Reaped::NotYet),
        Ok(info) => Ok(Reaped::Child(Pid(info.pid), ExitStatus::new(&info))),
        Err(Errno::CHILD) => Ok(Reaped::NoChildren),
        Err(errno) => Err(errno),
    }
}
