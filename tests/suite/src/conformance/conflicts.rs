//! `EINVAL` for flags that do not go with each other, or with the caller's state.

use alloc::format;
use core::cell::Cell;

use bareclone::{CloneArgs, CloneFlags, Errno, Signal, nr};
use linux_raw_sys::general as k;

use super::caller::{as_init, isolate, unshare};
use super::child::{BARE_THREAD, accepted, flags, refused, refused_only_for, start};
use crate::harness::need;
use crate::support::{Call, Latch, Status, fs, in_child, process_args, wait, with_stack};

tests! {
    clone3_refuses_its_own_conflicts,
    clone3_refuses_the_conflicts_of_linux_7_1,
    clone3_refuses_an_exit_signal_that_it_would_not_send,
    clone3_refuses_unknown_flags,
    legacy_refuses_what_pidfd_excludes;
    both:
    conflicting_flags_are_refused,
    an_init_cannot_use_parent,
    an_unshared_pid_namespace_rules_out_thread_and_newpid,
    a_joined_pid_namespace_rules_out_thread,
}

/// Each set of flags is refused, for the cause beside it and no other.
fn check(call: Call, signal: Option<Signal>, conflicts: &[(CloneFlags, &str)]) {
    let slot = Cell::new(0);
    for &(flags, cause) in conflicts {
        let args = CloneArgs::new(flags).pidfd(slot.as_ptr()).parent_tid(slot.as_ptr());
        refused_only_for(call, with_stack(args.exit_signal(signal)), Errno::INVAL, cause);
    }
}

fn conflicting_flags_are_refused(call: Call) {
    // Without the capability, the last would be EPERM.
    isolate(flags!());
    let conflicts = [
        (flags!(SIGHAND), "SIGHAND cannot be used without VM"),
        (flags!(THREAD | VM), "THREAD cannot be used without SIGHAND"),
        (flags!(NEWNS | FS), "NEWNS cannot be combined with FS"),
        (flags!(NEWUSER | FS), "NEWUSER cannot be combined with FS"),
        (flags!(NEWUSER) | BARE_THREAD, "NEWUSER cannot be combined with THREAD"),
        (flags!(NEWPID) | BARE_THREAD, "NEWPID cannot be combined with THREAD"),
        (flags!(NEWIPC | SYSVSEM), "NEWIPC cannot be combined with SYSVSEM"),
    ];
    check(call, None, &conflicts);
}

fn clone3_refuses_its_own_conflicts() {
    need::clone3();
    let conflicts = [
        (flags!(VM | SIGHAND | CLEAR_SIGHAND), "SIGHAND cannot be combined with CLEAR_SIGHAND"),
        (flags!(DETACHED), "DETACHED cannot be used with clone3"),
        (flags!(PIDFD | PARENT_SETTID), "pidfd and parent_tid are the same address"),
    ];
    check(Call::Clone3, None, &conflicts);
}

fn clone3_refuses_the_conflicts_of_linux_7_1() {
    need::newest_flags();
    let conflicts = [
        (flags!(AUTOREAP) | BARE_THREAD, "AUTOREAP cannot be combined with THREAD"),
        (flags!(AUTOREAP | PARENT), "AUTOREAP cannot be combined with PARENT"),
        (flags!(NNP) | BARE_THREAD, "NNP cannot be combined with THREAD"),
        (flags!(PIDFD_AUTOKILL | AUTOREAP), "PIDFD_AUTOKILL cannot be used without PIDFD"),
        (flags!(PIDFD_AUTOKILL | PIDFD), "PIDFD_AUTOKILL cannot be used without AUTOREAP"),
        (flags!(EMPTY_MNTNS | FS), "EMPTY_MNTNS cannot be combined with FS"),
    ];
    check(Call::Clone3, None, &conflicts);
    let signalled = (flags!(AUTOREAP), "AUTOREAP cannot be combined with an exit signal");
    check(Call::Clone3, Some(Signal::CHLD), &[signalled]);
}

fn clone3_refuses_an_exit_signal_that_it_would_not_send() {
    need::clone3();
    let conflicts = [
        (BARE_THREAD, "THREAD cannot be combined with an exit signal"),
        (flags!(PARENT), "PARENT cannot be combined with an exit signal"),
    ];
    check(Call::Clone3, Some(Signal::CHLD), &conflicts);
}

/// The low seven bits are where the legacy call has its exit signal.
fn clone3_refuses_unknown_flags() {
    need::clone3();
    for bit in (0..7).chain([63]) {
        let args = process_args(CloneFlags::from_bits_retain(1 << bit));
        refused(Call::Clone3, args, Errno::INVAL, "a flag is unknown to this kernel");
    }
}

fn legacy_refuses_what_pidfd_excludes() {
    need::linux(5, 2);
    let conflicts = [
        (flags!(PIDFD | DETACHED), "PIDFD cannot be combined with DETACHED"),
        (flags!(PIDFD | PARENT_SETTID), "PIDFD with PARENT_SETTID needs clone3"),
    ];
    check(Call::Clone, Some(Signal::CHLD), &conflicts);
}

fn an_init_cannot_use_parent(call: Call) {
    isolate(flags!());
    as_init(|| check(call, None, &[(flags!(PARENT), "an init process cannot use PARENT")]));
}

fn refused_for_the_pid_namespace(call: Call, flags: CloneFlags) {
    let cause = "has unshared or joined a PID namespace";
    refused(call, with_stack(CloneArgs::new(flags)), Errno::INVAL, cause);
}

fn an_unshared_pid_namespace_rules_out_thread_and_newpid(call: Call) {
    isolate(flags!());
    unshare(flags!(NEWPID));
    refused_for_the_pid_namespace(call, BARE_THREAD);
    refused_for_the_pid_namespace(call, flags!(NEWPID));
    accepted(call, process_args(flags!(VM)));
}

fn a_joined_pid_namespace_rules_out_thread(call: Call) {
    isolate(flags!());
    let done = Latch::new();
    let init = start(call, process_args(flags!(NEWPID)), || done.wait()).unwrap();
    in_child(|| {
        let namespace = fs::open(&format!("/proc/{init}/ns/pid"), k::O_RDONLY).unwrap();
        sys!(nr::SETNS, namespace.as_raw_fd(), 0).unwrap();
        refused_for_the_pid_namespace(call, BARE_THREAD);
    });
    done.open();
    assert_eq!(wait(init), Status::Exited(0));
}
