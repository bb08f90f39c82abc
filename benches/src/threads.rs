//! Detached threads, and threads with storage of their own.

use std::ffi::c_void;
use std::process::Command;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::{mem, ptr};

use bareclone::{nr, syscall, thread};

use crate::contenders::in_own_process;
use crate::measure::Contender;
use crate::program;

static HAS_RUN: AtomicU32 = AtomicU32::new(0);

fn futex(operation: i32, value: usize) {
    let operation = (operation | libc::FUTEX_PRIVATE_FLAG) as usize;
    let _ = unsafe { syscall(nr::FUTEX, [HAS_RUN.as_ptr() as usize, operation, value]) };
}

extern "C" fn announce(arg: *mut c_void) -> *mut c_void {
    HAS_RUN.store(1, Release);
    futex(libc::FUTEX_WAKE, 1);
    arg
}

fn until_it_has_run() {
    while HAS_RUN.swap(0, Acquire) == 0 {
        futex(libc::FUTEX_WAIT, 0);
    }
}

pub fn detached() -> Vec<Contender> {
    let attributes = unsafe {
        let attributes = Box::into_raw(Box::new(mem::zeroed()));
        assert_eq!(libc::pthread_attr_init(attributes), 0);
        assert_eq!(libc::pthread_attr_setdetachstate(attributes, libc::PTHREAD_CREATE_DETACHED), 0);
        attributes as usize
    };
    let work = || _ = announce(ptr::null_mut());
    vec![
        Contender::new("bareclone", 1, move || {
            unsafe { thread::Builder::new().spawn(work) }.unwrap().detach();
            until_it_has_run();
        }),
        Contender::new("glibc", 1, move || {
            let attributes = attributes as *const _;
            assert_eq!(
                unsafe { libc::pthread_create(&mut 0, attributes, announce, ptr::null_mut()) },
                0
            );
            until_it_has_run();
        }),
        Contender::new("std", 1, move || {
            std::thread::spawn(work);
            until_it_has_run();
        }),
    ]
}

pub fn with_storage() -> Vec<Contender> {
    extern "C" fn same(arg: *mut c_void) -> *mut c_void {
        arg
    }
    vec![
        in_own_process("bareclone", Command::new(program("safe-threads")), 1),
        in_own_process("with a destructor", Command::new(program("local-threads")), 1),
        Contender::new("glibc", 1, || unsafe {
            let mut id = 0;
            assert_eq!(libc::pthread_create(&mut id, ptr::null(), same, ptr::null_mut()), 0);
            assert_eq!(libc::pthread_join(id, ptr::null_mut()), 0);
        }),
        in_own_process("origin", Command::new(program("origin-threads")), 1),
    ]
}
