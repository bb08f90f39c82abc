//! Calls `clone3_raw` and waits, to be weighed.

#![no_std]
#![no_main]

use core::ffi::{c_int, c_void};

use bareclone::{CloneArgs, CloneFlags, Signal, clone3_raw, process, rt::Start};

bareclone::entry!(main, minimal);

extern "C" fn child(_: *mut c_void) -> c_int {
    0
}

fn main(_: Start) -> i32 {
    let args = CloneArgs::new(CloneFlags::empty()).exit_signal(Signal::CHLD);
    // SAFETY: the child only returns.
    match (unsafe { clone3_raw(&args, child, core::ptr::null_mut()) }, process::reap()) {
        (Ok(_), Ok(Some((_, status)))) => status.code().unwrap_or(1),
        _ => 1,
    }
}
