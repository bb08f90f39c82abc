//! Signal numbers.

use core::fmt;

use linux_raw_sys::general;

use crate::sys::arch;

/// A signal. It prints as its name, and a real-time signal as `SIG` and its number.
///
/// The constants are the C names without the `SIG`. Their values differ by port.
///
/// ```
/// use bareclone::Signal;
///
/// assert_eq!(Signal::from_raw(9), Some(Signal::KILL));
/// assert_eq!(Signal::CHLD.to_string(), "SIGCHLD");
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Signal(pub(crate) u8);

impl Signal {
    /// The signal with this number, if there is one: 1 to 64, or to 128 on mips.
    #[inline]
    pub const fn from_raw(number: i32) -> Option<Self> {
        match number as u32 {
            1..=general::_NSIG => Some(Self(number as u8)),
            _ => None,
        }
    }

    /// The standard signal with this name, such as `SIGTERM` or `TERM`.
    pub fn from_name(name: impl AsRef<[u8]>) -> Option<Self> {
        let name = name.as_ref();
        let name = name.strip_prefix(b"SIG").unwrap_or(name);
        Self::every()
            .find(|signal| signal.name().and_then(|own| own.as_bytes().get(3..)) == Some(name))
    }

    /// The signal's number on this port.
    #[inline]
    pub const fn as_raw(self) -> i32 {
        self.0 as i32
    }

    pub(crate) fn every() -> impl Iterator<Item = Self> {
        (0..general::_NSIG as u8).map(|index| Self(index + 1))
    }
}

impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.pad(name),
            None => write!(f, "SIG{}", self.0),
        }
    }
}

impl fmt::Debug for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

macro_rules! signals {
    ($($name:ident = $c_name:ident $meaning:literal,)*) => {
        impl Signal {
            $(
                #[doc = concat!("`", stringify!($c_name), "`: ", $meaning, ".")]
                pub const $name: Self = Self(general::$c_name as u8);
            )*

            fn name(self) -> Option<&'static str> {
                let (own_number, own_name) = arch::OWN_SIGNAL;
                match self {
                    $(Self::$name => Some(stringify!($c_name)),)*
                    Self(number) => (u32::from(number) == own_number).then_some(own_name),
                }
            }
        }
    };
}

signals! {
    HUP = SIGHUP "the terminal hung up",
    INT = SIGINT "the interrupt key",
    QUIT = SIGQUIT "the quit key",
    ILL = SIGILL "an illegal instruction",
    TRAP = SIGTRAP "a breakpoint or trace trap",
    ABRT = SIGABRT "the program aborted",
    BUS = SIGBUS "a bus error",
    FPE = SIGFPE "an arithmetic fault",
    KILL = SIGKILL "ends the process, and cannot be caught or blocked",
    USR1 = SIGUSR1 "free for programs to use",
    SEGV = SIGSEGV "a bad memory access",
    USR2 = SIGUSR2 "free for programs to use",
    PIPE = SIGPIPE "a write that nobody can read",
    ALRM = SIGALRM "a real-time timer ran out",
    TERM = SIGTERM "a request to end",
    CHLD = SIGCHLD "a child ended, stopped or continued",
    CONT = SIGCONT "continues a stopped process",
    STOP = SIGSTOP "stops the process, and cannot be caught or blocked",
    TSTP = SIGTSTP "the suspend key",
    TTIN = SIGTTIN "a background process read its terminal",
    TTOU = SIGTTOU "a background process wrote to or changed its terminal",
    URG = SIGURG "urgent data on a socket",
    XCPU = SIGXCPU "past the limit on CPU time",
    XFSZ = SIGXFSZ "past the limit on file size",
    VTALRM = SIGVTALRM "a user-time timer ran out",
    PROF = SIGPROF "a profiling timer ran out",
    WINCH = SIGWINCH "the terminal changed size",
    IO = SIGIO "a descriptor is ready",
    PWR = SIGPWR "the power is failing",
    SYS = SIGSYS "a forbidden system call",
}
