//! How a child ended.

use core::fmt;

use linux_raw_sys::general::{CLD_DUMPED, CLD_EXITED, CLD_KILLED};

use crate::sys::WaitInfo;
use crate::types::Signal;

/// How a child ended, or, if the caller traces it, that it stopped.
///
/// ```
/// use bareclone::{Command, Signal};
///
/// let status = Command::new(c"/bin/sh").args(&[c"-c", c"kill $$"]).spawn()?.wait()?;
/// assert_eq!((status.code(), status.signal()), (None, Some(Signal::TERM)));
/// assert_eq!(status.to_string(), "killed by SIGTERM");
/// # Ok::<(), bareclone::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ExitStatus(pub(crate) Outcome);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Outcome {
    Exited(u8),
    Killed(Signal),
    Dumped(Signal),
    Stopped(Signal),
}

impl ExitStatus {
    #[inline]
    pub(crate) fn new(info: &WaitInfo) -> Self {
        let value = info.status as u8;
        Self(match info.code as u32 {
            CLD_EXITED => Outcome::Exited(value),
            CLD_KILLED => Outcome::Killed(Signal(value)),
            CLD_DUMPED => Outcome::Dumped(Signal(value)),
            // A system-call stop is SIGTRAP with the top bit set.
            _ => Outcome::Stopped(Signal::from_raw(value.into()).unwrap_or(Signal::TRAP)),
        })
    }

    /// Whether the child exited with code 0.
    #[inline]
    pub const fn success(&self) -> bool {
        matches!(self.0, Outcome::Exited(0))
    }

    /// The exit code, from 0 to 255, if the child exited.
    #[inline]
    pub const fn code(&self) -> Option<i32> {
        if let Outcome::Exited(code) = self.0 { Some(code as i32) } else { None }
    }

    /// The signal that killed the child, if one did.
    #[inline]
    pub const fn signal(&self) -> Option<Signal> {
        match self.0 {
            Outcome::Killed(signal) | Outcome::Dumped(signal) => Some(signal),
            _ => None,
        }
    }

    /// Whether the child dumped core.
    #[inline]
    pub const fn core_dumped(&self) -> bool {
        matches!(self.0, Outcome::Dumped(_))
    }

    /// The signal that stopped the child, which has not ended. Only its tracer ever sees this.
    #[inline]
    pub const fn stopped_signal(&self) -> Option<Signal> {
        if let Outcome::Stopped(signal) = self.0 { Some(signal) } else { None }
    }
}

impl fmt::Display for ExitStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Outcome::Exited(code) => write!(f, "exited with code {code}"),
            Outcome::Killed(signal) => write!(f, "killed by {signal}"),
            Outcome::Dumped(signal) => write!(f, "killed by {signal} (core dumped)"),
            Outcome::Stopped(signal) => write!(f, "stopped by {signal}"),
        }
    }
}
