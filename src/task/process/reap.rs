//! Waiting for any child.

use linux_raw_sys::general::WNOHANG;

use crate::sys::{self, Errno, Waitee};
use crate::task::event::{EVERY_CHANGE, Event};
use crate::types::{ExitStatus, Pid};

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
/// It takes children that have a [`Child`](crate::Child) too, whose `wait` then gives `ECHILD`
/// unless [`mark_reaped`](crate::Child::mark_reaped) is told. Signal handlers do not end the wait. A
/// tracer also sees its tracees' stops.
///
/// Expect PIDs that you do not know. Besides adopted orphans, it can return processes that a spawn in
/// another thread made for itself: a short-lived helper, or a child that failed before its exec.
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
    match sys::waitid(Waitee::Any, options) {
        Ok(info) if info.pid == 0 => Ok(Reaped::NotYet),
        Ok(info) => Ok(Reaped::Child(Pid(info.pid), ExitStatus::new(&info))),
        Err(Errno::CHILD) => Ok(Reaped::NoChildren),
        Err(errno) => Err(errno),
    }
}

/// As [`reap`], but also reports each stop and continue, and what the child has used.
///
/// # Errors
///
/// Only what a seccomp filter gives.
#[inline]
pub fn wait_event() -> Result<Option<Event>, Errno> {
    any_event(0)
}

/// As [`wait_event`], but `None` at once if nothing has happened.
///
/// # Errors
///
/// Only what a seccomp filter gives.
#[inline]
pub fn try_wait_event() -> Result<Option<Event>, Errno> {
    any_event(WNOHANG)
}

#[inline]
fn any_event(options: u32) -> Result<Option<Event>, Errno> {
    let mut usage = sys::no_usage();
    match sys::waitid_with_usage(Waitee::Any, options | EVERY_CHANGE, &mut usage) {
        Ok(info) => {
            Ok(Pid::from_raw(info.pid).map(|pid| Event::new(pid, ExitStatus::new(&info), &usage)))
        }
        Err(Errno::CHILD) => Ok(None),
        Err(errno) => Err(errno),
    }
}
