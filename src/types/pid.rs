//! Process and thread ids.

use core::fmt;

/// The id of a process or thread, as the caller's PID namespace numbers it. It is always positive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pid(pub(crate) i32);

impl Pid {
    /// The id with this number, if it is positive.
    #[inline]
    pub const fn from_raw(number: i32) -> Option<Self> {
        if number > 0 { Some(Self(number)) } else { None }
    }

    /// The number, as a `pid_t`.
    #[inline]
    pub const fn as_raw(self) -> i32 {
        self.0
    }
}

impl fmt::Display for Pid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}
