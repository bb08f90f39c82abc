//! Calls on signals.

use core::mem::{MaybeUninit, offset_of};
use core::ptr;

use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::PTRACE_SETSIGMASK;
use static_assertions::const_assert_eq;

use super::{Result, retry, untimed};
use crate::sys::arch::SigAction;
use crate::sys::nr;

/// The kernel's `sigset_t`.
pub(crate) type Mask = [usize; (k::_NSIG / usize::BITS) as usize];

const MASK_SIZE: usize = size_of::<Mask>();
/// The handler is the first word of a `SigAction`, or the second where the flags come first.
const HANDLER_WORD: usize = (offset_of!(SigAction, sa_flags) == 0) as usize;
type ActionWords = [usize; size_of::<SigAction>() / size_of::<usize>()];

const_assert_eq!(offset_of!(SigAction, sa_mask) + MASK_SIZE, size_of::<SigAction>());

plain_calls! {
    fn kill(pid: i32, signal: i32) = KILL;
    fn pidfd_send_signal(pidfd: i32, signal: i32) = PIDFD_SEND_SIGNAL;
}

/// Changes the calling thread's mask, and returns the old one.
#[inline]
pub(crate) fn sigprocmask(how: u32, mask: &Mask) -> Result<Mask> {
    let mut old = Mask::default();
    // SAFETY: the kernel reads one mask and writes another.
    unsafe { call!(RT_SIGPROCMASK, how, mask.as_ptr(), &raw mut old, MASK_SIZE) }.map(|_| old)
}

pub(crate) fn sigwait(mask: &Mask) -> Result<i32> {
    let args = [mask.as_ptr() as usize, 0, 0, MASK_SIZE];
    // SAFETY: the kernel reads one mask.
    retry(|| unsafe { untimed(k::__NR_rt_sigtimedwait, nr::RT_SIGTIMEDWAIT, args) })
        .map(|n| n as i32)
}

/// Whether `signal` has a handler, rather than `SIG_DFL` (0) or `SIG_IGN` (1).
pub(crate) fn is_handled(signal: i32) -> Result<bool> {
    let mut old = ActionWords::default();
    // SAFETY: the kernel writes one action.
    unsafe { call!(RT_SIGACTION, signal, 0, &raw mut old, MASK_SIZE) }?;
    Ok(old[HANDLER_WORD] > 1)
}

pub(crate) fn set_default_action(signal: i32) -> Result {
    let default = MaybeUninit::<SigAction>::zeroed();
    // SAFETY: the kernel reads one action, and zero is `SIG_DFL`.
    unsafe { call!(RT_SIGACTION, signal, default.as_ptr(), 0, MASK_SIZE) }.map(drop)
}

pub(crate) fn set_tracee_mask(pid: i32, mask: &Mask) -> Result {
    // SAFETY: the kernel reads one mask.
    unsafe { call!(PTRACE, PTRACE_SETSIGMASK, pid, MASK_SIZE, ptr::from_ref(mask)) }.map(drop)
}
