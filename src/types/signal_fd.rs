//! Signals as reads of a descriptor.

use core::time::Duration;

use linux_raw_sys::general::{SI_QUEUE, SI_TKILL, SI_USER};

use crate::sys::{self, Errno};
use crate::types::{BorrowedFd, OwnedFd, Pid, Signal, SignalSet};

/// signalfd(2): a descriptor that polls as readable while one of its signals is pending.
///
/// ```
/// use bareclone::{Signal, SignalFd, SignalSet, process};
///
/// let signals = SignalFd::new(SignalSet::empty().with(Signal::USR1))?;
/// process::raise(Signal::USR1)?;
/// let info = signals.read()?;
/// assert_eq!((info.signal(), info.sender()), (Signal::USR1, Some(process::id())));
/// assert_eq!(signals.try_read()?, None);
/// # Ok::<(), bareclone::Errno>(())
/// ```
#[derive(Debug)]
pub struct SignalFd(OwnedFd);

impl SignalFd {
    /// Opens one for `signals`, close-on-exec and non-blocking, and blocks them in the calling thread.
    /// They stay blocked after it is dropped.
    ///
    /// Every other thread must block them too, so call this before starting any.
    ///
    /// # Errors
    ///
    /// The kernel's, such as `EMFILE`. The mask is then unchanged.
    pub fn new(signals: SignalSet) -> Result<Self, Errno> {
        let fd = sys::signalfd(&signals.0)?;
        signals.block().map(|_| Self(fd))
    }

    /// Waits for a signal, and takes it. Handlers of other signals do not end the wait.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter gives.
    pub fn read(&self) -> Result<SignalInfo, Errno> {
        loop {
            if let Some(info) = self.try_read()? {
                return Ok(info);
            }
            match sys::poll_readable(self.as_fd(), Duration::MAX) {
                Ok(_) | Err(Errno::INTR) => {}
                // With an `RLIMIT_NOFILE` of 0, nothing can be polled.
                Err(_) => sys::pause_briefly(Duration::MAX)?,
            }
        }
    }

    /// As [`read`](Self::read), but `None` at once if no signal is pending.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter gives.
    pub fn try_read(&self) -> Result<Option<SignalInfo>, Errno> {
        // `signalfd_siginfo` is the same on every port. It begins with five 32-bit fields.
        let mut fields = [[0; 4]; 32];
        match sys::read(self.as_fd(), fields.as_flattened_mut()) {
            Err(Errno::AGAIN) => return Ok(None),
            result => result?,
        };
        let [signal, _errno, code, pid, uid, ..] = fields;
        let [signal, code, pid] = [signal, code, pid].map(i32::from_ne_bytes);
        let has_sender = pid != 0 || [SI_USER as i32, SI_QUEUE, SI_TKILL].contains(&code);
        let signal = Signal::from_raw(signal).ok_or(Errno::INVAL)?;
        Ok(Some(SignalInfo { signal, pid, uid: has_sender.then_some(u32::from_ne_bytes(uid)) }))
    }

    /// Borrows the descriptor, to poll it.
    #[inline]
    pub const fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl<'a> From<&'a SignalFd> for BorrowedFd<'a> {
    fn from(signals: &'a SignalFd) -> Self {
        signals.as_fd()
    }
}

/// A signal that a [`SignalFd`] took, and who sent it.
///
/// Do not grant rights because of who the sender is. A process that uses sigqueue(3) fills in the PID
/// and the user itself, and can lie.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SignalInfo {
    signal: Signal,
    pid: i32,
    uid: Option<u32>,
}

impl SignalInfo {
    /// The signal.
    #[inline]
    pub const fn signal(&self) -> Signal {
        self.signal
    }

    /// The process that sent it, or for `SIGCHLD` the child. It is `None` if the kernel sent it, or a
    /// process outside the caller's PID namespace.
    #[inline]
    pub const fn sender(&self) -> Option<Pid> {
        Pid::from_raw(self.pid)
    }

    /// The sender's real user id. It is `None` only if the kernel sent the signal, as it does for a
    /// terminal's keys and for timers.
    #[inline]
    pub const fn sender_uid(&self) -> Option<u32> {
        self.uid
    }
}
