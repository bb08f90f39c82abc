//! How a child ended.

use core::fmt;

use linux_raw_sys::general::{CLD_CONTINUED, CLD_DUMPED, CLD_EXITED, CLD_KILLED};

use crate::sys::WaitInfo;
use crate::types::Signal;

/// How a child ended, or that it stopped or continued.
///
/// Only an [`Event`](crate::process::Event) reports a stop or a continue. The exception is a child that
/// the caller traces, whose stops every wait reports.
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
pub struct ExitStatus(Outcome);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Outcome {
    Exited(u8),
    Killed(Signal),
    Dumped(Signal),
    Stopped(Signal),
    Continued,
}

impl ExitStatus {
    #[inline]
    pub(crate) fn new(info: &WaitInfo) -> Self {
        let value = info.status as u8;
        Self(match info.code as u32 {
            CLD_EXITED => Outcome::Exited(value),
            CLD_KILLED => Outcome::Killed(Signal(value)),
            CLD_DUMPED => Outcome::Dumped(Signal(value)),
            CLD_CONTINUED => Outcome::Continued,
            // A system-call stop is SIGTRAP with the top bit set.
            _ => Outcome::Stopped(Signal::from_raw(value.into()).unwrap_or(Signal::TRAP)),
        })
    }

    /// Decodes the integer that wait(2) gives, or `None` if no wait could give it. For the stop of
    /// a traced child, the signal is kept and the ptrace event is dropped.
    ///
    /// ```
    /// use bareclone::ExitStatus;
    ///
    /// let status = ExitStatus::from_wait_status(3 << 8).unwrap();
    /// assert_eq!((status.code(), status.to_wait_status()), (Some(3), 3 << 8));
    /// ```
    pub fn from_wait_status(raw: i32) -> Option<Self> {
        let status = Self::new(&WaitInfo::from_wait_status(0, raw));
        let is_valid = match status.0 {
            // The third byte is a tracee's event, and 0x80 in the second marks a system call.
            Outcome::Stopped(signal) => {
                let number = raw >> 8 & 0xff;
                raw >> 24 == 0 && [signal.as_raw(), Signal::TRAP.as_raw() | 0x80].contains(&number)
            }
            Outcome::Killed(signal) | Outcome::Dumped(signal) => {
                raw >> 8 == 0 && Signal::from_raw(signal.as_raw()).is_some()
            }
            Outcome::Exited(_) | Outcome::Continued => status.to_wait_status() == raw,
        };
        is_valid.then_some(status)
    }

    /// The integer that wait(2) gives for this status.
    ///
    /// C's macros misread it for signals 127 and 128, which only mips has.
    pub const fn to_wait_status(&self) -> i32 {
        match self.0 {
            Outcome::Exited(code) => (code as i32) << 8,
            Outcome::Killed(signal) => signal.as_raw(),
            Outcome::Dumped(signal) => signal.as_raw() | 0x80,
            Outcome::Stopped(signal) => signal.as_raw() << 8 | 0x7f,
            Outcome::Continued => 0xffff,
        }
    }

    /// Whether the child exited or was killed, and did not just stop or continue.
    #[inline]
    pub const fn has_ended(&self) -> bool {
        !matches!(self.0, Outcome::Stopped(_) | Outcome::Continued)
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

    /// The signal that stopped the child, which has not ended.
    #[inline]
    pub const fn stopped_signal(&self) -> Option<Signal> {
        if let Outcome::Stopped(signal) = self.0 { Some(signal) } else { None }
    }

    /// Whether `SIGCONT` continued the child after a stop.
    #[inline]
    pub const fn continued(&self) -> bool {
        matches!(self.0, Outcome::Continued)
    }
}

impl fmt::Display for ExitStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Outcome::Exited(code) => write!(f, "exited with code {code}"),
            Outcome::Killed(signal) => write!(f, "killed by {signal}"),
            Outcome::Dumped(signal) => write!(f, "killed by {signal} (core dumped)"),
            Outcome::Stopped(signal) => write!(f, "stopped by {signal}"),
            Outcome::Continued => f.write_str("continued"),
        }
    }
}
