//! The socket between `start` and its child: either may be the first there, and it may be full.

use bareclone::{Errno, FdMap, Pid, Signal, nr, pipe};
use linux_raw_sys::general as k;

use super::kit::*;
use super::supervisor::{self, Call, Focus, Reply};
use crate::harness::need;
use crate::support::{self, Latch, Status, seccomp};

tests! {
    start_needs_no_room_for_a_descriptor_in_flight,
    a_child_that_is_early_waits_until_its_handle_is_whole,
    a_child_that_is_late_finds_the_gate_open,
    a_child_that_was_given_up_opens_no_gate_for_the_next,
}

fn start_needs_no_room_for_a_descriptor_in_flight() {
    // The program goes on running, so only its exec can make the handle ready.
    let (reader, _writer) = pipe().unwrap();
    let (mut command, maps) = (probe_by_fd(&["wait"]), [FdMap::new(&reader, 0)]);
    let subject = || {
        supervisor::enter();
        let pid = Launch::Start.of(command.fds(&maps)).unwrap().pid();
        support::kill(pid, Signal::KILL);
        assert_eq!(support::wait(pid), Status::Killed(Signal::KILL));
    };
    supervisor::run(subject, |call| match (call.process, call.number, call.nth) {
        (1, nr::SENDMSG, 0) => Reply::Fail(Errno::TOOMANYREFS),
        _ => Reply::Allow,
    });
}

/// Starts a program to its end, with `pause` at each call that has this number. Returns how many
/// messages the caller sent.
fn start_with_pause(number: u32, started: Latch, pause: impl Fn(&Call)) -> usize {
    need::clone3();
    let command = probe(&[]);
    let subject = || {
        Focus::on(&[number, nr::SENDMSG], &[]).enter();
        let starting = command.start().unwrap();
        started.open();
        assert_eq!(support::wait(starting.finish().unwrap().pid()), Status::Exited(0));
        supervisor::leave();
    };
    let calls = supervisor::run(subject, |call| {
        pause(call);
        Reply::Allow
    });
    calls.iter().filter(|call| (call.process, call.number) == (0, nr::SENDMSG)).count()
}

/// Waits until the child sleeps or has ended.
fn until_at_rest(child: Pid) {
    while !support::status_field(child, "State").starts_with(['S', 'Z']) {
        sys!(nr::SCHED_YIELD).unwrap();
    }
}

fn a_child_that_is_early_waits_until_its_handle_is_whole() {
    let messages = start_with_pause(nr::RT_SIGPROCMASK, Latch::new(), |call| {
        // This is the caller's first call after the clone.
        if (call.process, call.number, call.nth) == (0, nr::RT_SIGPROCMASK, 1) {
            until_at_rest(support::children_of(call.pid)[0]);
        }
    });
    assert_eq!(messages, 1);
}

fn a_child_that_is_late_finds_the_gate_open() {
    let started = Latch::new();
    let pause = |call: &Call| {
        if call.process == 1 {
            started.wait();
        }
    };
    assert_eq!(start_with_pause(nr::FCNTL, started, pause), 0);
}

/// Where a clone gives no pidfd and none can be opened afterwards, the child is killed and made again.
fn a_child_that_was_given_up_opens_no_gate_for_the_next() {
    let command = probe(&[]);
    let subject = || {
        seccomp::fail(k::__NR_clone3, Errno::NOSYS);
        let _ = command.spawn().unwrap().wait();
        Focus::on(&[k::__NR_clone, nr::PIDFD_OPEN], &[]).enter();
        let held = command.start_held().unwrap();
        until_at_rest(held.pid());
        assert_eq!(held.is_ready(), Ok(false));
        assert_eq!(support::wait(held.finish().unwrap().pid()), Status::Exited(0));
        supervisor::leave();
    };
    let calls = supervisor::run(subject, |call| {
        let target = Pid::from_raw(call.first_argument as i32).filter(|&pid| pid != call.pid);
        match (call.number, call.nth, target) {
            (k::__NR_clone, 0, _) => Reply::Fail(Errno::INVAL),
            (nr::PIDFD_OPEN, _, Some(child)) if call.process == 0 => {
                until_at_rest(child);
                Reply::Fail(Errno::MFILE)
            }
            _ => Reply::Allow,
        }
    });
    assert_eq!(calls.iter().filter(|call| call.number == k::__NR_clone).count(), 3);
}
