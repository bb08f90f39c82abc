//! The socket between `start` and its child: either may be the first there, and it may be full.

use core::time::Duration;

use bareclone::{
    CloneFlags as F, Command, Errno, FdMap, IdMap, Pid, Signal, Step, nr, pipe, process,
};
use linux_raw_sys::general as k;

use super::kit::*;
use super::supervisor::{self, Call, Focus, Reply};
use crate::harness::need;
use crate::support::{self, Latch, Status, fs, seccomp};

tests! {
    start_needs_no_room_for_a_descriptor_in_flight,
    a_child_that_is_early_waits_until_its_handle_is_whole,
    a_child_that_is_late_finds_its_go,
    a_held_child_does_without_a_pidfd_that_cannot_be_opened,
    a_child_that_inherits_descriptors_stops_waiting_if_its_caller_dies,
    a_fork_that_holds_the_socket_hides_no_early_failure,
    a_fork_that_holds_the_socket_hides_no_death_from_a_handle_without_a_pidfd,
    a_pidfd_that_could_not_be_sent_is_opened,
    an_intermediate_process_needs_no_pidfd,
    a_pidfd_that_cannot_be_opened_leaves_no_second_child,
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

/// Starts a program to its end, with `pause` at each call that has this number.
fn start_with_pause(number: u32, started: Latch, pause: impl Fn(&Call)) {
    need::clone3();
    let command = probe(&[]);
    let subject = || {
        Focus::on(&[number], &[]).enter();
        let starting = command.start().unwrap();
        started.open();
        assert_eq!(support::wait(starting.finish().unwrap().pid()), Status::Exited(0));
        supervisor::leave();
    };
    let calls = supervisor::run(subject, |call| {
        pause(call);
        Reply::Allow
    });
    assert!(calls.iter().any(|call| call.number == number));
}

fn a_child_that_is_early_waits_until_its_handle_is_whole() {
    start_with_pause(nr::RT_SIGPROCMASK, Latch::new(), |call| {
        // This is the caller's first call after the clone.
        if (call.process, call.number, call.nth) == (0, nr::RT_SIGPROCMASK, 1) {
            let child = support::children_of(call.pid)[0];
            until_at_rest(child);
            assert!(support::status_field(child, "State").starts_with('S'));
        }
    });
}

fn a_child_that_is_late_finds_its_go() {
    let started = Latch::new();
    start_with_pause(nr::CLOSE_RANGE, started, |_| started.wait());
}

fn a_held_child_does_without_a_pidfd_that_cannot_be_opened() {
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
    assert_eq!(calls.iter().filter(|call| call.number == k::__NR_clone).count(), 2);
}

/// Runs `subject`, and holds on to both ends of its sync socket as another thread's fork would.
fn with_the_socket_held(subject: impl FnOnce()) {
    let clones = [k::__NR_clone, k::__NR_clone3];
    let subject = || {
        Focus::on(&clones, &[]).enter();
        subject();
        supervisor::leave();
    };
    let mut copies = alloc::vec::Vec::new();
    supervisor::run(subject, |call| {
        if call.process == 0 {
            let is_socket = |fd: &_| {
                fs::read_link(&alloc::format!("/proc/{}/fd/{fd}", call.pid))
                    .is_ok_and(|link| link.starts_with("socket:"))
            };
            let fds = (3..32).filter(is_socket);
            copies.extend(fds.map(|fd| supervisor::copy_of(call.pid, fd)));
        }
        Reply::Allow
    });
    assert!(copies.len() >= 2);
}

fn a_fork_that_holds_the_socket_hides_no_early_failure() {
    with_the_socket_held(|| {
        let error = succeeding().join_namespaces(&open("/"), F::NEWNET).start_held().unwrap_err();
        assert_eq!((error.step(), error.errno()), (Step::Join, Errno::INVAL));
    });
}

/// A probe that joins the caller's own PID namespace, and so is made by an intermediate process.
fn through_an_intermediate() -> Command<'static> {
    need::root();
    probe(&[]).join_namespaces(keep(open("/proc/self/ns/pid")), F::NEWPID).clone()
}

fn a_fork_that_holds_the_socket_hides_no_death_from_a_handle_without_a_pidfd() {
    let command = through_an_intermediate();
    with_the_socket_held(|| {
        bareclone::set_legacy_only(true);
        let held = command.start_held().unwrap();
        support::kill(held.pid(), Signal::KILL);
        assert_eq!(held.wait_timeout(Duration::from_secs(50)), Ok(true));
        assert_eq!(held.finish().unwrap_err().errno(), Errno::CANCELED);
    });
}

fn a_pidfd_that_could_not_be_sent_is_opened() {
    let command = through_an_intermediate();
    let subject = || {
        supervisor::enter();
        let child = Launch::Start.of(&command).unwrap();
        supervisor::leave();
        assert_eq!(support::wait(child.pid()), Status::Exited(0));
        // It is too late to open one now.
        child.pidfd().unwrap();
    };
    supervisor::run(subject, |call| match (call.process, call.number, call.nth) {
        (1, nr::SENDMSG, 0) => Reply::Fail(Errno::TOOMANYREFS),
        _ => Reply::Allow,
    });
}

/// Launches `command` in each way where no clone gives a pidfd. `decide` gets each `pidfd_open`.
fn launch_with_no_pidfd_from_clone(command: &Command<'_>, decide: impl Fn(&Call) -> Reply) {
    for launch in Launch::ALL {
        let subject = || {
            seccomp::refuse_pidfds_at_the_clone();
            Focus::on(&[nr::PIDFD_OPEN], &[]).enter();
            let child = launch.of(command).unwrap();
            supervisor::leave();
            assert_eq!(support::wait(child.pid()), Status::Exited(0));
            support::assert_no_children();
        };
        supervisor::run(subject, &decide);
    }
}

fn an_intermediate_process_needs_no_pidfd() {
    launch_with_no_pidfd_from_clone(&through_an_intermediate(), |_| Reply::Fail(Errno::NOSYS));
}

fn a_pidfd_that_cannot_be_opened_leaves_no_second_child() {
    launch_with_no_pidfd_from_clone(through_an_intermediate().gid(0), |_| {
        Reply::Fail(Errno::MFILE)
    });
}

/// The caller's end of the socket is among those that the child starts with.
fn a_child_that_inherits_descriptors_stops_waiting_if_its_caller_dies() {
    need::root();
    need::user_namespace();
    process::set_subreaper(true).unwrap();
    let (mut command, ranges) = (probe(&[]), [IdMap::new(0, 0, 10)]);
    command.namespaces(F::NEWUSER).uid_map(&ranges).inherit_fds(true);
    let subject = || {
        supervisor::enter();
        drop(command.spawn());
    };
    let mut caller = None;
    let (status, calls) = supervisor::watch(subject, |call| {
        let caller = *caller.get_or_insert(call.pid);
        match (call.process, call.number) {
            // The `Go` is never sent.
            (0, nr::SENDMSG) => return Reply::Return(4),
            (1, nr::READ) => supervisor::kill_and_wait(caller),
            _ => {}
        }
        Reply::Allow
    });
    assert_eq!(status, Status::Killed(Signal::KILL));
    assert!(calls.iter().all(|call| call.number != nr::EXECVE));
    support::assert_no_children();
}
