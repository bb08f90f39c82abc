//! Closures in new processes, and what an init needs to look after its children.

mod builder;
mod reap;
mod signals;

pub use self::builder::Builder;
pub use self::reap::{Reaped, reap, try_reap, try_wait_event, wait_event};
pub(crate) use self::signals::signal_thread;
pub use self::signals::{die_by, kill, kill_group, raise, set_parent_death_signal};
use crate::sys::{self, Errno, Prctl};
pub use crate::task::event::{Event, Usage};
use crate::types::Pid;

/// getpid(2): the id of the calling process.
#[inline]
pub fn id() -> Pid {
    // Only a seccomp filter can fail the call, and no process has this PID.
    sys::getpid().ok().and_then(Pid::from_raw).unwrap_or(Pid(i32::MAX))
}

/// getpgid(2): the process group of `pid`, or `None` if that is outside the caller's PID namespace.
///
/// # Errors
///
/// `ESRCH` if there is no such process.
#[inline]
pub fn group_of(pid: Pid) -> Result<Option<Pid>, Errno> {
    sys::getpgid(pid.0).map(Pid::from_raw)
}

/// getsid(2): the session of `pid`, or `None` if that is outside the caller's PID namespace.
///
/// # Errors
///
/// `ESRCH` if there is no such process.
#[inline]
pub fn session_of(pid: Pid) -> Result<Option<Pid>, Errno> {
    sys::getsid(pid.0).map(Pid::from_raw)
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
