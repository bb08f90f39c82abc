//! Sets of signals, and the calling thread's mask.

use core::fmt;
use core::time::Duration;

use linux_raw_sys::general as k;

use crate::sys::{self, Errno, Mask};
use crate::types::Signal;

/// A set of signals, to block and to wait for.
///
/// An init blocks the signals that it cares about, and then takes them one at a time, with no
/// handlers:
///
/// ```
/// use bareclone::{Command, Signal, SignalSet};
///
/// let signals = SignalSet::empty().with(Signal::CHLD).with(Signal::TERM);
/// signals.block()?;
/// let mut child = Command::new(c"/bin/true").spawn()?;
/// assert_eq!(signals.wait()?, Signal::CHLD);
/// assert!(child.wait()?.success());
/// # Ok::<(), bareclone::Error>(())
/// ```
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct SignalSet(pub(crate) Mask);

const WORDS: usize = size_of::<Mask>() / size_of::<usize>();

impl SignalSet {
    /// No signals.
    #[inline]
    pub const fn empty() -> Self {
        Self([0; WORDS])
    }

    /// Every signal. The kernel leaves `KILL` and `STOP` out of any mask.
    #[inline]
    pub const fn all() -> Self {
        Self([usize::MAX; WORDS])
    }

    /// This set, with `signal`.
    #[inline]
    #[must_use]
    pub const fn with(mut self, signal: Signal) -> Self {
        let (word, bit) = place(signal);
        self.0[word] |= bit;
        self
    }

    /// This set, without `signal`.
    #[inline]
    #[must_use]
    pub const fn without(mut self, signal: Signal) -> Self {
        let (word, bit) = place(signal);
        self.0[word] &= !bit;
        self
    }

    /// Whether `signal` is in the set.
    #[inline]
    pub const fn contains(&self, signal: Signal) -> bool {
        let (word, bit) = place(signal);
        self.0[word] & bit != 0
    }

    /// sigprocmask(2): adds these signals to the calling thread's mask, and returns the old mask.
    ///
    /// glibc and musl send signals from 32 to 34 to their own threads, and wait for them to be
    /// handled. Leave those out in a thread that libc made.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter gives.
    pub fn block(&self) -> Result<Self, Errno> {
        sys::sigprocmask(k::SIG_BLOCK, &self.0).map(Self)
    }

    /// sigprocmask(2): makes this set the calling thread's mask, and returns the old mask.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter gives.
    pub fn set_mask(&self) -> Result<Self, Errno> {
        sys::sigprocmask(k::SIG_SETMASK, &self.0).map(Self)
    }

    /// sigwaitinfo(2): waits for one of these signals, and takes it. Block them first, in every
    /// thread. Handlers of other signals do not end the wait.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter gives.
    pub fn wait(&self) -> Result<Signal, Errno> {
        Signal::from_raw(sys::sigwait(&self.0)?).ok_or(Errno::INVAL)
    }

    /// sigtimedwait(2): as [`wait`](Self::wait), but `None` if no signal has come after `timeout`.
    /// With a timeout of zero it takes a signal that is pending.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter gives, and `ENOSYS` on a 32-bit port before Linux 5.1.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<Option<Signal>, Errno> {
        let deadline = sys::monotonic_time()?.saturating_add(timeout);
        let mut left = timeout;
        loop {
            match sys::sigtimedwait(&self.0, left) {
                Err(Errno::AGAIN) => return Ok(None),
                Err(Errno::INTR) => left = deadline.saturating_sub(sys::monotonic_time()?),
                result => return result.map(Signal::from_raw),
            }
        }
    }

    /// sigaction(2): gives these signals their default action, in the whole process.
    ///
    /// A process that was started with `SIGCHLD` ignored gets no exit statuses until it does this. As with
    /// [`block`](Self::block), leave signals 32 to 34 out in a program that has a libc.
    ///
    /// # Errors
    ///
    /// Only what a seccomp filter gives.
    pub fn reset_to_default(&self) -> Result<(), Errno> {
        let words = self.without(Signal::KILL).without(Signal::STOP).0;
        for (index, mut word) in words.into_iter().enumerate() {
            while word != 0 {
                sys::set_default_action(
                    (index as u32 * usize::BITS + word.trailing_zeros() + 1) as i32,
                )?;
                word &= word - 1;
            }
        }
        Ok(())
    }

    fn iter(&self) -> impl Iterator<Item = Signal> {
        Signal::every().filter(|&signal| self.contains(signal))
    }
}

/// The word and the bit of `signal`. The `&` changes nothing, but spares a bounds check.
#[inline]
const fn place(signal: Signal) -> (usize, usize) {
    let index = signal.0.wrapping_sub(1) as u32;
    ((index / usize::BITS) as usize & (WORDS - 1), 1 << (index % usize::BITS))
}

impl FromIterator<Signal> for SignalSet {
    fn from_iter<I: IntoIterator<Item = Signal>>(signals: I) -> Self {
        signals.into_iter().fold(Self::empty(), Self::with)
    }
}

impl fmt::Debug for SignalSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

/// Keeps every signal blocked in the calling thread until it is dropped.
pub(crate) struct AllBlocked(SignalSet);

impl AllBlocked {
    #[inline]
    pub(crate) fn new() -> Result<Self, Errno> {
        SignalSet::all().set_mask().map(Self)
    }

    /// The same for one signal, on top of those that are blocked already.
    pub(crate) fn only(signal: Signal) -> Result<Self, Errno> {
        SignalSet::empty().with(signal).block().map(Self)
    }

    #[inline]
    pub(crate) fn previous(&self) -> SignalSet {
        self.0
    }
}

impl Drop for AllBlocked {
    #[inline]
    fn drop(&mut self) {
        // The same call has just succeeded.
        let _ = self.0.set_mask();
    }
}
