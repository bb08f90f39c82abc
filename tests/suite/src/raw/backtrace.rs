//! `suite --backtrace`: a child for a debugger to stop in. It is a thread, which gdb follows.

use core::ffi::{c_int, c_void};
use core::hint::black_box;
use core::ptr;
use core::sync::atomic::AtomicI32;

use bareclone::{CloneArgs, CloneFlags, clone_raw};

use crate::support::{THREAD, wait_while, with_stack};

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn backtrace_probe() -> c_int {
    black_box(0)
}

extern "C" fn entry(_: *mut c_void) -> c_int {
    black_box(backtrace_probe())
}

pub fn main() -> i32 {
    let alive = AtomicI32::new(1);
    let args = with_stack(CloneArgs::new(THREAD | CloneFlags::CHILD_CLEARTID));
    unsafe { clone_raw(&args.child_tid(alive.as_ptr()), entry, ptr::null_mut()) }.unwrap();
    wait_while(&alive, 1);
    0
}
