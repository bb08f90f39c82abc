//! `process::Builder`: who drops a closure, and when its stack is freed.

use core::hint::black_box;
use core::mem;
use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::process::{self, Builder};
use bareclone::{Child, CloneFlags, Signal, Stack, nr, thread};
use linux_raw_sys::general as k;

use super::tools::*;
use crate::harness::{need, own_path};
use crate::support::{self, Latch, Status, fs};

tests! {
    the_result_is_the_exit_code,
    only_vm_shares_memory,
    unshared_captures_are_dropped_on_each_side,
    with_vm_or_files_only_the_child_drops_captures,
    a_captured_descriptor_is_closed_where_the_table_says,
    a_failed_spawn_drops_captures_once_and_unmaps,
    a_wait_frees_a_shared_stack,
    vfork_frees_the_stack_before_spawn_returns,
    a_dropped_handle_keeps_the_stack_until_the_child_ends,
    a_dropped_handle_keeps_the_stack_until_exec,
    a_long_list_of_dropped_handles_is_swept_within_a_few_spawns,
    a_forgotten_handle_keeps_the_stack_for_good,
    the_callers_memory_is_not_touched_after_its_child_and_handle,
    a_panic_ends_only_the_child,
    a_crash_with_vm_spares_the_caller_from_linux_5_16,
    returning_ends_the_childs_threads,
}

const VM: CloneFlags = CloneFlags::VM;

fn the_result_is_the_exit_code() {
    for (result, code) in [(0, 0), (7, 7), (255, 255), (256, 0), (-1, 255)] {
        let pid = spawn(Builder::new(), move || result).pid();
        assert_eq!(support::wait(pid), Status::Exited(code));
    }
}

fn only_vm_shares_memory() {
    static WORD: AtomicI32 = AtomicI32::new(1);
    need::real_kernel();
    for (flags, after) in [(CloneFlags::empty(), 1), (VM, 2)] {
        assert_eq!(run(with(flags), || WORD.swap(2, SeqCst)), Some(1));
        assert_eq!(WORD.load(SeqCst), after);
    }
}

fn drops_with(flags: CloneFlags) -> [usize; 2] {
    let (drops, token) = Drops::new();
    assert_eq!(run(with(flags), token.closure()), Some(7));
    drops.here_and_there()
}

fn unshared_captures_are_dropped_on_each_side() {
    assert_eq!([CloneFlags::empty(), CloneFlags::VFORK].map(drops_with), [[1, 1]; 2]);
}

fn with_vm_or_files_only_the_child_drops_captures() {
    need::real_kernel();
    let flags = [VM, VM | CloneFlags::VFORK, VM | CloneFlags::FILES, CloneFlags::FILES];
    assert_eq!(flags.map(drops_with), [[0, 1]; 4]);
}

fn a_captured_descriptor_is_closed_where_the_table_says() {
    need::real_kernel();
    for (flags, open_during_and_after) in [
        (CloneFlags::empty(), [false, false]),
        (CloneFlags::FILES, [true, false]),
        (VM | CloneFlags::FILES, [true, false]),
        (VM, [true, true]),
    ] {
        let (file, latch) = (fs::open("/dev/null", k::O_RDONLY).unwrap(), Latch::new());
        let number = file.as_raw_fd();
        let mut child = spawn(with(flags), move || {
            latch.wait();
            fs::is_open(file.as_raw_fd()).into()
        });
        let during = fs::is_open(number);
        latch.open();
        assert_eq!(child.wait().unwrap().code(), Some(1));
        assert_eq!([during, fs::is_open(number)], open_during_and_after, "{flags:?}");
    }
}

fn a_failed_spawn_drops_captures_once_and_unmaps() {
    let by_kernel = CloneFlags::NEWNS | CloneFlags::FS;
    for bad in [by_kernel, CloneFlags::SETTLS] {
        for flags in [CloneFlags::empty(), CloneFlags::FILES, VM, VM | CloneFlags::VFORK] {
            let (drops, token) = Drops::new();
            let (builder, stack) = on_new_stack(flags | bad);
            unsafe { builder.spawn(token.closure()) }.unwrap_err();
            assert_eq!((drops.here_and_there(), is_readable(stack)), ([1, 0], false), "{flags:?}");
        }
    }
    support::assert_no_children();
}

/// A builder, and the lowest byte of its stack.
fn on_new_stack(flags: CloneFlags) -> (Builder<'static>, usize) {
    let stack = Stack::new(64 << 10).unwrap();
    let lowest = stack.lowest_byte() as usize;
    (with(flags).stack(stack), lowest)
}

/// A child with `VM` that, once the latch is open, exits with 7 if its captures are whole.
fn sharing() -> (Child, Latch, usize) {
    need::real_kernel();
    let (latch, captured) = (Latch::new(), [7; 500]);
    let (builder, stack) = on_new_stack(VM);
    let child = spawn(builder, move || {
        latch.wait();
        black_box(&captured).iter().sum::<i32>() / 500
    });
    (child, latch, stack)
}

/// Any spawn frees the stacks that are no longer in use. This one maps nothing.
fn sweep() {
    assert_eq!(run(Builder::new(), || 0), Some(0));
}

fn a_wait_frees_a_shared_stack() {
    for is_killed in [false, true] {
        let (mut child, latch, stack) = sharing();
        assert_eq!((child.try_wait(), is_readable(stack)), (Ok(None), true));
        if is_killed {
            support::kill(child.pid(), Signal::KILL)
        } else {
            latch.open()
        }
        assert_eq!(child.wait().unwrap().code(), (!is_killed).then_some(7));
        assert!(!is_readable(stack));
    }
    let before = mapped_bytes();
    assert_eq!((run(with(VM), || 7), mapped_bytes()), (Some(7), before));
}

fn vfork_frees_the_stack_before_spawn_returns() {
    let (builder, stack) = on_new_stack(VM | CloneFlags::VFORK);
    let mut child = spawn(builder, || 7);
    assert!(!is_readable(stack));
    assert_eq!(child.wait().unwrap().code(), Some(7));
}

fn a_dropped_handle_keeps_the_stack_until_the_child_ends() {
    let children = [sharing(), sharing(), sharing()];
    let children = children.map(|(child, latch, stack)| (child.pid(), latch, stack));
    let mut expected = [true; 3];
    for index in [1, 0, 2] {
        let (pid, latch, _) = children[index];
        latch.open();
        assert_eq!(support::wait(pid), Status::Exited(7));
        sweep();
        expected[index] = false;
        assert_eq!(children.map(|(.., stack)| is_readable(stack)), expected);
    }
}

fn a_dropped_handle_keeps_the_stack_until_exec() {
    need::real_kernel();
    let latch = Latch::new();
    let (builder, stack) = on_new_stack(VM);
    let child = spawn(builder, move || {
        latch.wait();
        // A tracee stops right after its exec.
        sys!(nr::PTRACE, linux_raw_sys::ptrace::PTRACE_TRACEME).unwrap();
        let argv = [fs::c(own_path()).as_ptr(), core::ptr::null()];
        sys!(nr::EXECVE, argv[0], argv.as_ptr(), argv[1..].as_ptr()).unwrap_err().as_raw()
    });
    let pid = child.pid();
    drop(child);
    sweep();
    assert!(is_readable(stack));
    latch.open();
    assert_eq!(support::wait(pid), Status::Stopped(Signal::TRAP.as_raw()));
    sweep();
    assert!(!is_readable(stack));
    support::kill(pid, Signal::KILL);
    support::wait(pid);
}

fn a_long_list_of_dropped_handles_is_swept_within_a_few_spawns() {
    let children: [_; 130] = core::array::from_fn(|_| {
        let (child, latch, stack) = sharing();
        (child.pid(), latch, stack)
    });
    for (pid, latch, _) in children {
        latch.open();
        assert_eq!(support::wait(pid), Status::Exited(7));
    }
    (0..3).for_each(|_| sweep());
    assert!(children.iter().all(|&(.., stack)| !is_readable(stack)));
}

fn a_forgotten_handle_keeps_the_stack_for_good() {
    let (child, latch, stack) = sharing();
    let pid = child.pid();
    mem::forget(child);
    sweep();
    latch.open();
    assert_eq!(support::wait(pid), Status::Exited(7));
    sweep();
    assert!(is_readable(stack));
}

fn the_callers_memory_is_not_touched_after_its_child_and_handle() {
    const SIZE: usize = 64 << 10;
    need::real_kernel();
    let memory = support::map(SIZE, k::MAP_PRIVATE);
    let (child, latch) = held(with(VM).stack(unsafe { Stack::from_raw_parts(memory, SIZE) }));
    let pid = child.pid();
    drop(child);
    latch.open();
    assert_eq!(support::wait(pid), Status::Exited(7));
    sys!(nr::MPROTECT, memory, SIZE, k::PROT_NONE).unwrap();
    sweep();
    assert_eq!(sys!(nr::MPROTECT, memory, SIZE, k::PROT_READ), Ok(0));
}

fn a_panic_ends_only_the_child() {
    for flags in [CloneFlags::empty(), VM | CloneFlags::VFORK] {
        let (drops, _in_the_parents_frame) = Drops::new();
        let code = run(with(flags), || {
            silence();
            panic!("on purpose")
        });
        assert_eq!((code, drops.here_and_there()), (Some(101), [0, 0]));
    }
}

fn a_crash_with_vm_spares_the_caller_from_linux_5_16() {
    need::real_kernel();
    process::set_subreaper(true).unwrap();
    let status = fate_of(|| {
        let (mut child, _latch, stack) = sharing();
        child.kill(Signal::SEGV).unwrap();
        assert_eq!(
            (child.wait().unwrap().signal(), is_readable(stack)),
            (Some(Signal::SEGV), false)
        );
    });
    if support::kernel_version() < (5, 16) {
        assert_eq!(status, Status::Killed(Signal::SEGV));
        support::wait4(-1, 0).unwrap();
    } else {
        assert_eq!(status, Status::Exited(0));
    }
}

fn returning_ends_the_childs_threads() {
    let never = Latch::new();
    let code = run(Builder::new(), move || {
        start(thread::Builder::new(), move || never.wait()).detach();
        7
    });
    assert_eq!(code, Some(7));
}
