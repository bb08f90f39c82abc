//! Calls that only threads and the start-up make.

use core::ffi::{c_int, c_void};
use core::mem;
use core::sync::atomic::{AtomicI32, AtomicU32};

use linux_raw_sys::general as k;
use linux_raw_sys::prctl;

use super::signals::{ActionWords, HANDLER_WORD};
use super::{BorrowedFd, Mask, Result, untimed};
use crate::sys::arch::{ABI, SigAction};
use crate::sys::nr;

/// The calling thread's name, padded with zeros.
pub(crate) fn thread_name() -> Result<[u8; 16]> {
    let mut name = [0; 16];
    // SAFETY: the kernel writes at most 16 bytes.
    unsafe { call!(PRCTL, prctl::PR_GET_NAME, &raw mut name) }.map(|_| name)
}

/// Has the kernel clear `word` when the calling thread exits.
pub(crate) fn set_tid_address(word: &'static AtomicI32) -> Result {
    // SAFETY: the word is atomic, and lasts for good.
    unsafe { call!(SET_TID_ADDRESS, word.as_ptr()) }.map(drop)
}

/// Sleeps if `word` holds `value`. It may return early.
pub(crate) fn futex_wait(word: &AtomicU32, value: u32) {
    let args = [word.as_ptr() as usize, k::FUTEX_WAIT_PRIVATE as usize, value as usize, 0];
    // SAFETY: the kernel reads the word.
    let _ = unsafe { untimed(k::__NR_futex, nr::FUTEX, args) };
}

/// Wakes a thread that is in [`futex_wait`] on `word`, which may have been freed.
pub(crate) fn futex_wake(word: *const AtomicU32) {
    let args = [word as usize, k::FUTEX_WAKE_PRIVATE as usize, 1, 0];
    // SAFETY: the kernel uses only the address, and any futex's waiters allow for a stray wake-up.
    let _ = unsafe { untimed(k::__NR_futex, nr::FUTEX, args) };
}

/// The lowest byte of the calling thread's signal stack, if it has one.
pub(crate) fn signal_stack() -> Option<*mut u8> {
    // SAFETY: the structure is plain numbers, and the kernel writes one.
    unsafe {
        let mut stack: k::sigaltstack = mem::zeroed();
        call!(SIGALTSTACK, 0, &raw mut stack).ok()?;
        (stack.ss_flags as u32 & k::SS_DISABLE == 0).then_some(stack.ss_sp.cast())
    }
}

/// # Safety
/// The memory is the calling thread's alone, for as long as it can take a signal.
pub(crate) unsafe fn set_signal_stack(base: *mut u8, size: usize) -> Result {
    let stack = k::sigaltstack { ss_sp: base.cast(), ss_flags: 0, ss_size: size as _ };
    // SAFETY: the kernel reads one structure, and the caller answers for the memory.
    unsafe { call!(SIGALTSTACK, &raw const stack) }.map(drop)
}

pub(crate) type Handler = unsafe extern "C" fn(c_int, *mut c_void, *mut c_void);

/// Has `handler` take `signal` on the signal stack. While it runs, that signal is blocked, or else all are.
///
/// # Safety
/// The handler may run in any thread, at any instruction.
#[inline]
pub(crate) unsafe fn set_handler(signal: i32, handler: Handler, blocks_all: bool) -> Result {
    // SAFETY: zero is valid in every field, the words that are used are within the structure, and the kernel reads one.
    unsafe {
        let mut room = ActionWords::default();
        let action = room.as_mut_ptr().cast::<SigAction>();
        // The ports disagree on the names of these fields, and not all have a third.
        let words = action.cast::<usize>();
        let mut flags = k::SA_SIGINFO | k::SA_ONSTACK | k::SA_RESTART;
        if let Some((flag, restorer)) = ABI.restorer {
            flags |= flag;
            *words.add(2) = restorer as usize;
        }
        *words.add(HANDLER_WORD) = handler as usize;
        (*action).sa_flags = flags as _;
        (&raw mut (*action).sa_mask).write_bytes(if blocks_all { 0xff } else { 0 }, 1);
        call!(RT_SIGACTION, signal, action, 0, size_of::<Mask>()).map(drop)
    }
}

/// The soft limit on the size of the main thread's stack.
pub(crate) fn stack_limit() -> Result<u64> {
    let mut limit = k::rlimit64 { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the kernel writes one limit.
    unsafe { call!(PRLIMIT64, 0, k::RLIMIT_STACK, 0, &raw mut limit) }.map(|_| limit.rlim_cur)
}

/// # Safety
/// Nothing writes to the range again.
#[inline]
pub(crate) unsafe fn make_read_only(address: usize, len: usize) -> Result {
    // SAFETY: the caller's contract.
    unsafe { call!(MPROTECT, address, len, k::PROT_READ) }.map(drop)
}

/// Sleeps until a write to `fd` would not block. It may return early.
pub(crate) fn wait_until_writable(fd: BorrowedFd<'_>) {
    let mut entry = k::pollfd { fd: fd.as_raw_fd(), events: k::POLLOUT as i16, revents: 0 };
    // SAFETY: the kernel updates one entry.
    let _ = unsafe { untimed(k::__NR_ppoll, nr::PPOLL, [&raw mut entry as usize, 1, 0, 0]) };
}
