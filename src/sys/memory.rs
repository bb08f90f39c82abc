//! Calls on memory.

use core::sync::atomic::{AtomicI32, Ordering};

use linux_raw_sys::general as k;

use super::{Result, untimed};
use crate::sys::{Errno, arch, nr};

/// Maps `len` bytes of zeros, readable and writable, wherever the kernel likes.
#[cfg_attr(thread_sanitizer, allow(unreachable_code))]
pub(crate) fn mmap(len: usize, flags: u32) -> Result<*mut u8> {
    let mut args = [0; arch::SYSCALL_ARGS];
    args[1] = len;
    args[2] = (k::PROT_READ | k::PROT_WRITE) as usize;
    args[3] = (flags | k::MAP_ANONYMOUS) as usize;
    args[4] = usize::MAX;
    #[cfg(thread_sanitizer)]
    return super::thread_sanitizer::mmap(len, args[2], args[3]);
    // SAFETY: with no address given, the mapping replaces nothing.
    Errno::check(unsafe { arch::mmap(args) }).map(|address| address as *mut u8)
}

/// # Safety
/// Nothing uses the range.
pub(crate) unsafe fn make_inaccessible(base: *mut u8, len: usize) -> Result {
    // SAFETY: the caller's contract.
    unsafe { call!(MPROTECT, base, len, k::PROT_NONE) }.map(drop)
}

/// # Safety
/// The range is a mapping of the caller's, and nothing uses it.
pub(crate) unsafe fn munmap(base: *mut u8, len: usize) {
    #[cfg(thread_sanitizer)]
    // SAFETY: the caller's contract.
    let _ = unsafe { super::thread_sanitizer::munmap(base, len) };
    #[cfg(not(thread_sanitizer))]
    // SAFETY: the caller's contract. If the kernel refuses, there is nothing else to try.
    let _ = unsafe { call!(MUNMAP, base, len) };
}

/// Sleeps until `CHILD_CLEARTID` has turned `word` from 1 to 0. Its futex is not a private one.
pub(crate) fn wait_until_cleared(word: &AtomicI32) {
    let args = [word.as_ptr() as usize, k::FUTEX_WAIT as usize, 1, 0];
    while word.load(Ordering::Acquire) != 0 {
        // SAFETY: the kernel reads the word.
        let _ = unsafe { untimed(k::__NR_futex, nr::FUTEX, args) };
    }
}
