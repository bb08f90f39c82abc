//! The flags that come with a pointer: thread ids, the thread pointer and the pidfd.

use alloc::format;
use core::ptr;
use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::{CloneArgs, Errno, Pid, Signal, nr};
use linux_raw_sys::general as k;

use super::child::{
    BARE_THREAD, accepted, await_end, await_readable, end_stopped, exec_and_stop, flags,
    refused_only_for, run, start, without_and_with,
};
use crate::harness::need;
use crate::support::{self, Call, Latch, Status, fs, port, process_args, wait, with_stack};

tests! {
    clone3_stores_a_pidfd_and_an_id_in_two_slots;
    both:
    parent_settid_stores_the_id_in_the_parent,
    child_settid_stores_the_id_in_the_child,
    child_cleartid_clears_the_word_at_exit,
    child_cleartid_wakes_a_futex,
    child_cleartid_clears_the_word_at_exec,
    child_cleartid_does_nothing_in_memory_of_its_own,
    bad_id_pointers_are_ignored,
    settls_sets_the_childs_thread_pointer,
    pidfd_refers_to_the_child,
    pidfd_of_a_thread_needs_linux_6_9,
}

const UNTOUCHED: i32 = -7;

fn parent_settid_stores_the_id_in_the_parent(call: Call) {
    need::real_kernel();
    for (flags, is_set) in without_and_with(flags!(PARENT_SETTID)) {
        let word = AtomicI32::new(UNTOUCHED);
        let args = process_args(flags).parent_tid(word.as_ptr());
        let pid = run(call, args, || assert_eq!(word.load(SeqCst), UNTOUCHED));
        assert_eq!(word.load(SeqCst), if is_set { pid.as_raw() } else { UNTOUCHED });
    }
}

fn child_settid_stores_the_id_in_the_child(call: Call) {
    for (flags, is_set) in without_and_with(flags!(CHILD_SETTID)) {
        let word = AtomicI32::new(UNTOUCHED);
        run(call, process_args(flags).child_tid(word.as_ptr()), || {
            assert_eq!(word.load(SeqCst), if is_set { support::gettid() } else { UNTOUCHED });
        });
        assert_eq!(word.load(SeqCst), UNTOUCHED);
    }
}

fn child_cleartid_clears_the_word_at_exit(call: Call) {
    need::real_kernel();
    for (flags, is_set) in without_and_with(flags!(CHILD_CLEARTID)) {
        let word = AtomicI32::new(UNTOUCHED);
        let args = process_args(flags | flags!(VM)).child_tid(word.as_ptr());
        run(call, args, || assert_eq!(word.load(SeqCst), UNTOUCHED));
        assert_eq!(word.load(SeqCst), if is_set { 0 } else { UNTOUCHED });
    }
}

fn child_cleartid_wakes_a_futex(call: Call) {
    need::real_kernel();
    let word = AtomicI32::new(1);
    let futex = word.as_ptr();
    let args = CloneArgs::new(BARE_THREAD | flags!(CHILD_CLEARTID)).child_tid(futex);
    // Moving a futex's waiters onto itself counts them, and wakes none.
    let end_once_awaited = || {
        while sys!(nr::FUTEX, futex, k::FUTEX_REQUEUE, 0, 1, futex).unwrap() == 0 {
            sys!(nr::SCHED_YIELD).unwrap();
        }
    };
    start(call, args, end_once_awaited).unwrap();
    assert_eq!(sys!(nr::FUTEX, futex, k::FUTEX_WAIT, 1, 0), Ok(0));
    assert_eq!(word.load(SeqCst), 0);
}

fn child_cleartid_clears_the_word_at_exec(call: Call) {
    need::real_kernel();
    let word = AtomicI32::new(UNTOUCHED);
    let args = process_args(flags!(VM | CHILD_CLEARTID)).child_tid(word.as_ptr());
    let pid = start(call, args, exec_and_stop).unwrap();
    end_stopped(pid, || assert_eq!(word.load(SeqCst), 0));
}

/// Even though the parent can see the word, through a shared mapping.
fn child_cleartid_does_nothing_in_memory_of_its_own(call: Call) {
    need::real_kernel();
    let word = support::shared(AtomicI32::new(UNTOUCHED));
    let args = process_args(flags!(CHILD_SETTID | CHILD_CLEARTID)).child_tid(word.as_ptr());
    let pid = run(call, args, || {});
    assert_eq!(word.load(SeqCst), pid.as_raw());
}

fn bad_id_pointers_are_ignored(call: Call) {
    need::real_kernel();
    let args = process_args(flags!(VM | PARENT_SETTID | CHILD_SETTID | CHILD_CLEARTID));
    accepted(call, args.parent_tid(ptr::dangling_mut()).child_tid(ptr::dangling_mut()));
}

fn settls_sets_the_childs_thread_pointer(call: Call) {
    const TLS: usize = 0x7654_3210;
    let (argument, own) = (port::tls_argument(TLS), port::thread_pointer());
    for (flags, is_set) in without_and_with(flags!(SETTLS)) {
        run(call, process_args(flags).tls(argument), || {
            assert_eq!(port::thread_pointer(), if is_set { TLS } else { own });
        });
        assert_eq!(port::thread_pointer(), own);
    }
}

#[track_caller]
fn assert_refers_to(pidfd: i32, pid: Pid) {
    assert!(fs::read(&format!("/proc/self/fdinfo/{pidfd}")).contains(&format!("\nPid:\t{pid}\n")));
}

fn pidfd_refers_to_the_child(call: Call) {
    need::linux(5, 2);
    let (mut pidfd, before, checked) = (UNTOUCHED, fs::open_fds(), Latch::new());
    accepted(call, process_args(flags!()).pidfd(&raw mut pidfd));
    assert_eq!((pidfd, &fs::open_fds()), (UNTOUCHED, &before));

    let args = process_args(flags!(PIDFD)).pidfd(&raw mut pidfd);
    let pid = start(call, args, || {
        checked.open();
        Latch::new().wait();
    });
    let pid = pid.unwrap();
    checked.wait();
    assert_refers_to(pidfd, pid);
    assert!(!fs::exists(&format!("/proc/{pid}/fd/{pidfd}")));
    assert_eq!(sys!(nr::FCNTL, pidfd, k::F_GETFD), Ok(k::FD_CLOEXEC as usize));
    sys!(nr::PIDFD_SEND_SIGNAL, pidfd, k::SIGTERM, 0, 0).unwrap();
    await_readable(pidfd);
    assert_eq!(wait(pid), Status::Killed(Signal::TERM));
}

fn pidfd_of_a_thread_needs_linux_6_9(call: Call) {
    need::linux(5, 2);
    let (mut pidfd, looked) = (UNTOUCHED, Latch::new());
    let args = CloneArgs::new(BARE_THREAD | flags!(PIDFD)).pidfd(&raw mut pidfd);
    if support::kernel_version() < (6, 9) {
        let cause = "PIDFD with THREAD needs Linux 6.9";
        return refused_only_for(call, with_stack(args), Errno::INVAL, cause);
    }
    let thread = start(call, args, || looked.wait()).unwrap();
    assert_refers_to(pidfd, thread);
    looked.open();
    await_readable(pidfd);
    await_end(thread);
}

fn clone3_stores_a_pidfd_and_an_id_in_two_slots() {
    need::clone3();
    let (mut pidfd, mut id) = (UNTOUCHED, UNTOUCHED);
    let args = process_args(flags!(PIDFD | PARENT_SETTID)).pidfd(&raw mut pidfd);
    let pid = start(Call::Clone3, args.parent_tid(&raw mut id), || {}).unwrap();
    assert_refers_to(pidfd, pid);
    assert_eq!((id, wait(pid)), (pid.as_raw(), Status::Exited(0)));
}
