//! The three calls that ThreadSanitizer has to see. It intercepts them in libc, which it always links.
//!
//! Otherwise it takes memory that is mapped again for the same memory, and a child for a thread, in which
//! one of its own locks may be held for ever.

use core::ffi::{c_int, c_long, c_void};

use super::arch::{Entry, LegacyArgs};
use super::{Errno, Result};

unsafe extern "C" {
    #[link_name = "mmap"]
    fn c_mmap(
        at: usize,
        len: usize,
        access: c_int,
        flags: c_int,
        fd: c_int,
        offset: c_long,
    ) -> isize;
    pub(super) fn munmap(base: *mut u8, len: usize) -> c_int;
    #[link_name = "clone"]
    fn c_clone(entry: Entry, stack: usize, flags: c_int, arg: *mut c_void, ...) -> c_int;
    fn __errno_location() -> *mut c_int;
}

fn check(result: isize) -> Result<usize> {
    // SAFETY: every thread of a sanitized program has an errno.
    let errno = || Errno::from_raw(unsafe { *__errno_location() }).unwrap_or(Errno::INVAL);
    if result == -1 { Err(errno()) } else { Ok(result as usize) }
}

pub(super) fn mmap(len: usize, access: usize, flags: usize) -> Result<*mut u8> {
    // SAFETY: with no address given, the mapping replaces nothing.
    check(unsafe { c_mmap(0, len, access as c_int, flags as c_int, -1, 0) }).map(|at| at as *mut u8)
}

/// # Safety
/// As for the legacy call, without `VM`.
pub(crate) unsafe fn clone(args: LegacyArgs, entry: Entry, arg: *mut c_void) -> Result<usize> {
    let LegacyArgs { flags, stack, parent_tid, child_tid, tls } = args;
    // SAFETY: the caller's contract.
    check(unsafe { c_clone(entry, stack, flags as c_int, arg, parent_tid, tls, child_tid) } as isize)
}
