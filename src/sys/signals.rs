//! Calls on signals.

use core::mem::offset_of;
use core::time::Duration;

use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::{PTRACE_GETSIGMASK, PTRACE_SETSIGMASK};
use static_assertions::{const_assert, const_assert_eq};

use super::fd::opened;
use super::wait::timespec;
use super::{BorrowedFd, OwnedFd, Result, retry, untimed};
use crate::sys::arch::SigAction;
use crate::sys::nr;

/// The kernel's `sigset_t`.
pub(crate) type Mask = [usize; (k::_NSIG / usize::BITS) as usize];

const MASK_SIZE: usize = size_of::<Mask>();
/// The handler is the first word of a `SigAction`, or the second where the flags come first.
pub(super) const HANDLER_WORD: usize = (offset_of!(SigAction, sa_flags) == 0) as usize;
/// Room for a `SigAction` with a restorer. On riscv64 and mips the kernel has none, but QEMU 7.2 reads and writes one.
pub(super) type ActionWords = [usize; 3 + MASK_SIZE / size_of::<usize>()];

const_assert!(
    size_of::<SigAction>() <= size_of::<ActionWords>()
        && align_of::<SigAction>() <= align_of::<usize>()
);
const_assert_eq!(offset_of!(SigAction, sa_mask) + MASK_SIZE, size_of::<SigAction>());

plain_calls! {
    fn kill(pid: i32, signal: i32) = KILL;
    fn pidfd_send_signal(pidfd: BorrowedFd<'_>, signal: i32) = PIDFD_SEND_SIGNAL;
    fn tgkill(pid: i32, thread: i32, signal: i32) = TGKILL;
}

/// Sends `signal` to a thread of the calling process, as sigqueue(3) does.
pub(crate) fn queue_signal(process: i32, thread: i32, signal: i32) -> Result {
    // SAFETY: the structure is plain integers, and the kernel reads one.
    unsafe {
        let mut info: k::siginfo = core::mem::zeroed();
        let fields = &mut info.__bindgen_anon_1.__bindgen_anon_1;
        (fields.si_signo, fields.si_code) = (signal, k::SI_QUEUE);
        (fields._sifields._rt._pid, fields._sifields._rt._uid) = (process, super::getuid()? as _);
        let args = [process as usize, thread as usize, signal as usize, &raw const info as usize];
        super::syscall(k::__NR_rt_tgsigqueueinfo, args).map(drop)
    }
}

/// Signals the group that the process leads or led, since Linux 6.9.
pub(crate) fn pidfd_signal_group(pidfd: BorrowedFd<'_>, signal: i32) -> Result {
    // linux-raw-sys lacks `linux/pidfd.h`.
    const PIDFD_SIGNAL_PROCESS_GROUP: u32 = 1 << 2;
    // SAFETY: the only pointer is null.
    unsafe { call!(PIDFD_SEND_SIGNAL, pidfd.as_raw_fd(), signal, 0, PIDFD_SIGNAL_PROCESS_GROUP) }
        .map(drop)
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

/// `EAGAIN` when the time is up, and `EINTR` after a handler or a stop.
pub(crate) fn sigtimedwait(mask: &Mask, timeout: Duration) -> Result<i32> {
    let timeout = timespec(timeout);
    // SAFETY: the kernel reads one mask and one timeout.
    unsafe { call!(RT_SIGTIMEDWAIT, mask.as_ptr(), 0, &raw const timeout, MASK_SIZE) }
        .map(|signal| signal as i32)
}

pub(crate) fn signalfd(mask: &Mask) -> Result<OwnedFd> {
    let flags = k::O_CLOEXEC | k::O_NONBLOCK;
    // SAFETY: the kernel reads one mask.
    unsafe { opened(call!(SIGNALFD4, -1i32, mask.as_ptr(), MASK_SIZE, flags)) }
}

/// The address of the handler of `signal`, or 0 for the default, or 1 if it is ignored.
#[inline]
pub(crate) fn handler_of(signal: i32) -> Result<usize> {
    let mut old = ActionWords::default();
    // SAFETY: the kernel writes one action.
    unsafe { call!(RT_SIGACTION, signal, 0, &raw mut old, MASK_SIZE) }?;
    Ok(old[HANDLER_WORD])
}

/// What the end of a child sets off in this process.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OnSigchld {
    Nothing,
    Handler,
    /// The kernel reaps the child.
    Reap,
}

pub(crate) fn sigchld_action() -> Result<OnSigchld> {
    let mut old = ActionWords::default();
    // SAFETY: the kernel writes one action, and that is within the words.
    let flags = unsafe {
        call!(RT_SIGACTION, k::SIGCHLD, 0, &raw mut old, MASK_SIZE)?;
        (*old.as_ptr().cast::<SigAction>()).sa_flags
    };
    Ok(match old[HANDLER_WORD] {
        _ if flags as u64 & u64::from(k::SA_NOCLDWAIT) != 0 => OnSigchld::Reap,
        0 => OnSigchld::Nothing,
        1 => OnSigchld::Reap,
        _ => OnSigchld::Handler,
    })
}

pub(crate) fn set_default_action(signal: i32) -> Result {
    let default = ActionWords::default();
    // SAFETY: the kernel reads one action, and zero is `SIG_DFL`.
    unsafe { call!(RT_SIGACTION, signal, default.as_ptr(), 0, MASK_SIZE) }.map(drop)
}

/// Sets the mask of a tracee that is stopped.
pub(crate) fn set_tracee_mask(pid: i32, mask: &Mask) -> Result {
    let ptrace = |request: u32, mask: &mut Mask| {
        // SAFETY: the kernel reads or writes one mask.
        unsafe { call!(PTRACE, request, pid, MASK_SIZE, mask.as_mut_ptr()) }.map(drop)
    };
    let mut mask = *mask;
    if cfg!(all(target_endian = "big", target_pointer_width = "32")) {
        match_word_order(&mut mask, ptrace)?;
    }
    ptrace(PTRACE_SETSIGMASK, &mut mask)
}

/// Unlike the other calls, ptrace copies a 32-bit program's mask as if it had the kernel's own words.
/// So a big-endian 64-bit kernel reads each pair of words the other way round.
///
/// `uname` can hide such a kernel. But the kernel takes `SIGKILL` out of a full mask, and that shows
/// which word it counts as the first.
fn match_word_order<const N: usize>(
    mask: &mut [usize; N],
    mut ptrace: impl FnMut(u32, &mut [usize; N]) -> Result,
) -> Result {
    let mut full = [usize::MAX; N];
    ptrace(PTRACE_SETSIGMASK, &mut full)?;
    ptrace(PTRACE_GETSIGMASK, &mut full)?;
    if full[0] == usize::MAX {
        mask.chunks_exact_mut(2).for_each(<[usize]>::reverse);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No guest is big-endian and runs 32-bit programs, so this uses a model of the two requests.
    #[test]
    fn a_tracee_gets_its_mask_in_either_word_order() {
        for order in [[0, 1, 2, 3], [1, 0, 3, 2]] {
            let mut blocked = [0; 4];
            let mut ptrace = |request, mask: &mut [usize; 4]| {
                if request == PTRACE_SETSIGMASK {
                    blocked = order.map(|word| mask[word]);
                    blocked[0] &= !(1 << (k::SIGKILL - 1));
                } else {
                    *mask = order.map(|word| blocked[word]);
                }
                Ok(())
            };
            let mut mask = [1, 2, 3, 4];
            match_word_order(&mut mask, &mut ptrace).unwrap();
            ptrace(PTRACE_SETSIGMASK, &mut mask).unwrap();
            assert_eq!(blocked, [1, 2, 3, 4]);
        }
    }
}
