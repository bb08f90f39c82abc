//! Calls the C library on any port, with no C compiler. It asks only for what qemu-user can do.

#![no_std]
#![no_main]

use core::ffi::{c_int, c_void};
use core::ptr::null_mut;
use core::sync::atomic::{AtomicI32, Ordering::SeqCst};

use bareclone::{CloneFlags, Errno, Signal, Stack, nr, process, rt, syscall};

bareclone::entry!(main);

type Pointer = *mut c_void;
type Entry = Option<extern "C" fn(Pointer) -> c_int>;

unsafe extern "C" {
    fn bareclone_clone(
        entry: Entry,
        stack_top: *mut u8,
        flags: c_int,
        arg: Pointer,
        parent_tid: *mut c_int,
        tls: Pointer,
        child_tid: *mut c_int,
    ) -> c_int;
    fn bareclone_clone3(args: *const [u64; 8], size: usize, entry: Entry, arg: Pointer) -> c_int;
    fn bareclone_clone3_fork(args: *const [u64; 8], size: usize) -> c_int;
}

static SEEN: AtomicI32 = AtomicI32::new(0);

extern "C" fn entry(arg: Pointer) -> c_int {
    SEEN.store(arg as c_int, SeqCst);
    arg as c_int
}

fn assert_exits_with_7(pid: c_int) {
    let (ended, status) = process::reap().unwrap().unwrap();
    assert_eq!((ended.as_raw(), status.code()), (pid, Some(7)));
}

fn main(_: rt::Start) -> i32 {
    let stack = Stack::new(64 << 10).unwrap();
    let (guard, top) = (stack.lowest_byte(), stack.lowest_byte().wrapping_add(stack.size()));
    let (parent_tid, running) = (AtomicI32::new(0), AtomicI32::new(1));
    let (seven, invalid) = (7 as Pointer, -Errno::INVAL.as_raw());
    // SAFETY: one child at a time uses the stack, and the thread ends before the words do.
    let clone = |entry, top, flags| unsafe {
        bareclone_clone(entry, top, flags, seven, parent_tid.as_ptr(), null_mut(), running.as_ptr())
    };
    // SAFETY: the only child that this makes shares nothing.
    let clone3 = |args| unsafe { bareclone_clone3(args, 64, Some(entry), seven) };

    assert_exits_with_7(clone(Some(entry), top, Signal::CHLD.as_raw()));
    assert_eq!(SEEN.load(SeqCst), 0);

    let shared = CloneFlags::VM | CloneFlags::FS | CloneFlags::FILES | CloneFlags::SYSVSEM;
    let ids = CloneFlags::PARENT_SETTID | CloneFlags::CHILD_CLEARTID;
    let thread = (shared | ids | CloneFlags::SIGHAND | CloneFlags::THREAD).bits() as c_int;
    assert_eq!(clone(Some(entry), top, thread), parent_tid.load(SeqCst));
    while running.load(SeqCst) != 0 {
        // SAFETY: FUTEX_WAIT only reads the word.
        let _ = unsafe { syscall(nr::FUTEX, [running.as_ptr() as usize, 0, 1]) };
    }
    assert_eq!(SEEN.load(SeqCst), 7);

    assert_eq!(clone(None, top, 0), invalid);
    assert_eq!(clone(Some(entry), null_mut(), 0), invalid);
    assert_eq!(clone(Some(entry), guard, thread), invalid);
    assert_eq!(clone3(&[CloneFlags::VM.bits(), 0, 0, 0, 0, 0, 0, 0]), invalid);

    // SAFETY: as above.
    let fork = |args| unsafe { bareclone_clone3_fork(args, 64) };
    assert_eq!(fork(&[CloneFlags::VM.bits(), 0, 0, 0, 0, 0, 0, 0]), invalid);
    assert_eq!(fork(&[0, 0, 0, 0, 0, guard as u64, 4096, 0]), invalid);

    let unreadable = -clone3(guard.wrapping_sub(8).cast());
    if unreadable != Errno::NOSYS.as_raw() {
        assert_eq!(unreadable, Errno::FAULT.as_raw());
        assert_exits_with_7(clone3(&[0, 0, 0, 0, Signal::CHLD.as_raw() as u64, 0, 0, 0]));
        match fork(&[0, 0, 0, 0, Signal::CHLD.as_raw() as u64, 0, 0, 0]) {
            0 => process::exit(7),
            pid => assert_exits_with_7(pid),
        }
    }
    rt::println!("passed");
    0
}
