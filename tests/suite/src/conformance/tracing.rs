//! Clones by a process that the test traces.

use core::cell::Cell;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::{CloneFlags, Pid, Signal, nr, process};
use linux_raw_sys::{general as k, ptrace as p};

use super::child::{accepted, ask, flags, without_and_with};
use crate::harness::need;
use crate::support::{self, Call, Status, process_args, signals, wait, wait4};

tests! {
    ;
    both:
    ptrace_passes_the_tracer_on,
    untraced_keeps_the_tracer_from_following,
    a_pending_signal_restarts_the_call,
}

/// Starts `body` in a traced process, stopped.
fn tracee(options: u32, body: impl FnOnce()) -> Pid {
    let pid = support::fork(|| {
        sys!(nr::PTRACE, p::PTRACE_TRACEME, 0, 0, 0).unwrap();
        support::kill(process::id(), Signal::STOP);
        body();
        0
    });
    assert_eq!(wait(pid), Status::Stopped(Signal::STOP.as_raw()));
    sys!(nr::PTRACE, p::PTRACE_SETOPTIONS, pid.as_raw(), 0, options | p::PTRACE_O_EXITKILL)
        .unwrap();
    pid
}

fn resume(how: u32, pid: Pid) {
    sys!(nr::PTRACE, how, pid.as_raw(), 0, 0).unwrap();
}

/// Whether this process, tracing with `options`, comes to trace its tracee's child.
fn traces_the_child(call: Call, options: u32, flags: CloneFlags) -> bool {
    let tracer = || support::status_field("self", "TracerPid").parse().unwrap();
    let seen = support::shared(Cell::new(-1));
    resume(p::PTRACE_CONT, tracee(options, || seen.set(ask(call, flags, tracer))));
    while let Ok(Some((pid, status))) = wait4(-1, k::__WALL) {
        match status {
            Status::Stopped(_) => resume(p::PTRACE_CONT, pid),
            status => assert_eq!(status, Status::Exited(0)),
        }
    }
    assert!([0, process::id().as_raw()].contains(&seen.get()));
    seen.get() != 0
}

fn ptrace_passes_the_tracer_on(call: Call) {
    need::real_kernel();
    for (flags, is_set) in without_and_with(flags!(PTRACE)) {
        assert_eq!(traces_the_child(call, 0, flags), is_set);
    }
}

fn untraced_keeps_the_tracer_from_following(call: Call) {
    need::real_kernel();
    let is_traced = [flags!(), flags!(UNTRACED), flags!(UNTRACED | PTRACE)]
        .map(|flags| traces_the_child(call, p::PTRACE_O_TRACEFORK, flags));
    assert_eq!(is_traced, [true, false, true]);
}

/// Runs `pid` to its next system-call stop. Gives the call's number, or on the way out its result.
fn next_stop(pid: Pid) -> (u32, i64) {
    resume(p::PTRACE_SYSCALL, pid);
    assert_eq!(wait(pid), Status::Stopped(Signal::TRAP.as_raw() | 0x80));
    let mut info = [0i64; 4];
    sys!(nr::PTRACE, p::PTRACE_GET_SYSCALL_INFO, pid.as_raw(), size_of_val(&info), &raw mut info)
        .unwrap();
    (info[0].to_ne_bytes()[0].into(), info[3])
}

/// The handler has no `SA_RESTART`, and still only the tracer sees an error.
fn a_pending_signal_restarts_the_call(call: Call) {
    const ERESTARTNOINTR: i64 = 513;
    static HANDLED: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn count(_: i32) {
        HANDLED.fetch_add(1, SeqCst);
    }
    need::linux(5, 3);
    signals::handle(Signal::USR1, count);
    let pid = tracee(p::PTRACE_O_TRACESYSGOOD, || {
        accepted(call, process_args(flags!()).exit_signal(None));
        assert_eq!(HANDLED.load(SeqCst), 1);
        support::assert_no_children();
    });
    let number = if call == Call::Clone { k::__NR_clone } else { k::__NR_clone3 };
    while next_stop(pid) != (p::PTRACE_SYSCALL_INFO_ENTRY, number.into()) {}
    support::kill(pid, Signal::USR1);
    assert_eq!(next_stop(pid), (p::PTRACE_SYSCALL_INFO_EXIT, -ERESTARTNOINTR));
    resume(p::PTRACE_DETACH, pid);
    assert_eq!(wait(pid), Status::Exited(0));
}
