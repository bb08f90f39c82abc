//! Signalling any process or group, and oneself.

use crate::sys::{self, Errno, Prctl};
use crate::types::{Pid, Signal, SignalSet};

/// kill(2): sends `signal` to whichever process has this PID now.
///
/// For a child, prefer [`Child::kill`](crate::Child::kill), which does not signal another process that
/// has been given the same PID.
///
/// # Errors
///
/// `ESRCH` if there is no such process, and `EPERM` if the caller may not signal it.
#[inline]
pub fn kill(pid: Pid, signal: Signal) -> Result<(), Errno> {
    sys::kill(pid.0, signal.as_raw())
}

/// killpg(3): sends `signal` to every process in `group`, or with `None` in the caller's own group.
///
/// # Errors
///
/// `ESRCH` if there is no such group, and `EPERM` if the caller may signal no member. `EINVAL` for
/// group 1, unless it is the caller's: the kernel would take that number to mean every process.
#[inline]
pub fn kill_group(group: impl Into<Option<Pid>>, signal: Signal) -> Result<(), Errno> {
    let target = match group.into() {
        None => 0,
        Some(Pid(1)) if sys::getpgid(0)? == 1 => 0,
        Some(Pid(1)) => return Err(Errno::INVAL),
        Some(Pid(group)) => -group,
    };
    sys::kill(target, signal.as_raw())
}

/// raise(3): sends `signal` to the calling thread. Unless it is blocked, it acts before this returns.
///
/// # Errors
///
/// `EAGAIN` if too many real-time signals are queued.
pub fn raise(signal: Signal) -> Result<(), Errno> {
    signal_thread(sys::gettid()?, signal)
}

#[inline]
pub(crate) fn signal_thread(thread: i32, signal: Signal) -> Result<(), Errno> {
    let process = sys::getpid()?;
    match signal.as_raw() {
        // glibc and musl take one of these that `tgkill` sends for a message of their own, and act on it.
        number @ 32..=34 => sys::queue_signal(process, thread, number),
        number => sys::tgkill(process, thread, number),
    }
}

/// Ends the calling process by `signal`, even if that is blocked, handled or ignored.
///
/// A wrapper calls this to end in the same way as the program that it ran. That matters because Ctrl-C
/// ends a shell's loop only if the command died by `SIGINT`. No destructor runs, and a signal that
/// dumps core does so here too.
///
/// Where the signal cannot kill, the process exits with 128 plus its number, or at most 255. That is so
/// for the init of a PID namespace, and for signals whose default is to stop or to do nothing.
pub fn die_by(signal: Signal) -> ! {
    if !matches!(signal, Signal::STOP | Signal::TSTP | Signal::TTIN | Signal::TTOU) {
        // The kernel refuses this for `SIGKILL`, which needs none of it.
        let _ = sys::set_default_action(signal.as_raw());
        let _ = SignalSet::all().without(signal).set_mask();
        let _ = raise(signal);
    }
    sys::exit_group((128 + signal.as_raw()).min(255))
}

/// Has the kernel send `signal` to the caller when the thread that made it ends. `None` cancels that.
///
/// Nothing is sent if that thread has ended already. For a child, use
/// [`Command::parent_death_signal`](crate::Command::parent_death_signal), which has no such gap.
///
/// # Errors
///
/// Only what a seccomp filter or an emulator gives.
#[inline]
pub fn set_parent_death_signal(signal: impl Into<Option<Signal>>) -> Result<(), Errno> {
    let number = signal.into().map_or(0, Signal::as_raw);
    sys::prctl(Prctl::ParentDeathSignal, number as u32, 0).map(drop)
}
