//! Conversions to and from rustix's pids, signals and errnos. Its descriptors are in `fd.rs`.

use rustix::{io, process};

use crate::error::Error;
use crate::sys::Errno;
use crate::types::{Pid, Signal};

impl From<Pid> for process::Pid {
    fn from(pid: Pid) -> Self {
        // SAFETY: a `Pid` is positive.
        unsafe { Self::from_raw_unchecked(pid.as_raw()) }
    }
}

/// rustix forbids a negative id, but checks that only in a debug build. Such an id becomes one that
/// no process can have, so that it never stands for a group or for every process.
impl From<process::Pid> for Pid {
    fn from(pid: process::Pid) -> Self {
        Self::from_raw(pid.as_raw_nonzero().get()).unwrap_or(Self(i32::MAX))
    }
}

/// A real-time signal is `EINVAL`. rustix lets no safe code name one, because a libc may own it.
impl TryFrom<Signal> for process::Signal {
    type Error = Errno;

    fn try_from(signal: Signal) -> Result<Self, Errno> {
        Self::from_named_raw(signal.as_raw()).ok_or(Errno::INVAL)
    }
}

impl From<process::Signal> for Signal {
    fn from(signal: process::Signal) -> Self {
        // Each of rustix's constructors checks or demands a valid number.
        Self(signal.as_raw() as u8)
    }
}

impl From<Errno> for io::Errno {
    fn from(errno: Errno) -> Self {
        Self::from_raw_os_error(errno.as_raw())
    }
}

/// A number outside the kernel's range, which rustix allows when it runs on a libc, is `EINVAL`.
impl From<io::Errno> for Errno {
    fn from(errno: io::Errno) -> Self {
        Self::from_raw(errno.raw_os_error()).unwrap_or(Self::INVAL)
    }
}

impl From<Error> for io::Errno {
    fn from(error: Error) -> Self {
        error.errno().into()
    }
}

/// With the step [`Step::Syscall`](crate::Step::Syscall).
impl From<io::Errno> for Error {
    fn from(errno: io::Errno) -> Self {
        Errno::from(errno).into()
    }
}
