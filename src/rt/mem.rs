//! The C functions that `core` and the compiler call.
//!
//! Every access is volatile, or the optimiser would turn each loop into a call to itself.

use core::ffi::c_int;
use core::mem::MaybeUninit;

const WORD: usize = size_of::<usize>();

/// # Safety
/// As for C's `memmove`.
pub unsafe fn copy(to: *mut u8, from: *const u8, len: usize) {
    // SAFETY: the caller's contract. Words are used only if both ends and the length suit them.
    unsafe {
        if (to as usize | from as usize | len) & (WORD - 1) == 0 {
            copy_units::<usize>(to.cast(), from.cast(), len / WORD);
        } else {
            copy_units::<u8>(to.cast(), from.cast(), len);
        }
    }
}

/// The units are not integers, because they may be padding, uninitialised, or parts of pointers.
unsafe fn copy_units<T>(to: *mut MaybeUninit<T>, from: *const MaybeUninit<T>, count: usize) {
    // Start at the end that the copy would overwrite last.
    let backwards = to as usize > from as usize;
    let mut done = 0;
    while done < count {
        let at = if backwards { count - 1 - done } else { done };
        // SAFETY: the index is below `count`.
        unsafe { to.add(at).write_volatile(from.add(at).read_volatile()) };
        done += 1;
    }
}

/// # Safety
/// As for C's `memset`.
#[inline]
pub unsafe fn fill(to: *mut u8, byte: u8, len: usize) {
    let word = usize::MAX / 0xff * byte as usize;
    let mut at = 0;
    // SAFETY: every offset is within `len`, and words are written only from an aligned start.
    unsafe {
        while to as usize & (WORD - 1) == 0 && len - at >= WORD {
            to.add(at).cast::<usize>().write_volatile(word);
            at += WORD;
        }
        while at < len {
            to.add(at).write_volatile(byte);
            at += 1;
        }
    }
}

/// # Safety
/// As for C's `memcmp`.
#[inline]
pub unsafe fn compare(left: *const u8, right: *const u8, len: usize) -> c_int {
    let mut at = 0;
    while at < len {
        // SAFETY: the offset is within `len`.
        let (a, b) = unsafe { (left.add(at).read_volatile(), right.add(at).read_volatile()) };
        if a != b {
            return a as c_int - b as c_int;
        }
        at += 1;
    }
    0
}

/// # Safety
/// As for C's `strlen`.
#[inline]
pub unsafe fn length(string: *const u8) -> usize {
    let mut len = 0;
    // SAFETY: a NUL ends the string.
    while unsafe { string.add(len).read_volatile() } != 0 {
        len += 1;
    }
    len
}

/// Defines `memcpy`, `memmove`, `memset`, `memcmp`, `bcmp` and `strlen`. They are small, not fast.
#[doc(hidden)]
#[macro_export]
macro_rules! __memory_functions {
    () => {
        // SAFETY: each has the contract of the C function that it is named for.
        const _: () = {
            use ::core::ffi::{c_char, c_int, c_void};
            use $crate::rt::mem;

            #[unsafe(no_mangle)]
            unsafe extern "C" fn memcpy(
                to: *mut c_void,
                from: *const c_void,
                len: usize,
            ) -> *mut c_void {
                unsafe { mem::copy(to.cast(), from.cast(), len) };
                to
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn memmove(
                to: *mut c_void,
                from: *const c_void,
                len: usize,
            ) -> *mut c_void {
                unsafe { mem::copy(to.cast(), from.cast(), len) };
                to
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn memset(to: *mut c_void, byte: c_int, len: usize) -> *mut c_void {
                unsafe { mem::fill(to.cast(), byte as u8, len) };
                to
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn memcmp(
                left: *const c_void,
                right: *const c_void,
                len: usize,
            ) -> c_int {
                unsafe { mem::compare(left.cast(), right.cast(), len) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn bcmp(
                left: *const c_void,
                right: *const c_void,
                len: usize,
            ) -> c_int {
                unsafe { mem::compare(left.cast(), right.cast(), len) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C" fn strlen(string: *const c_char) -> usize {
                unsafe { mem::length(string.cast()) }
            }
        };
    };
}
