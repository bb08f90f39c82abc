//! Several filters, and one with a listener.

use alloc::format;

use bareclone::{Errno, FdMap, Filter, Limit, OpenFlags, Resource, Scheduler, Step, nr};
use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::{
    SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO, SECCOMP_RET_KILL_THREAD, SECCOMP_RET_USER_NOTIF,
};

use super::confinement::{filter, refuse};
use super::kit::*;
use super::supervisor::{self, Reply};
use crate::harness::need;
use crate::support::{self, Status, fs};

tests! {
    the_last_filter_has_the_last_word,
    the_caller_gets_the_listener_whatever_the_filter_refuses,
    a_listener_can_answer_the_exec_itself,
    a_real_time_child_hands_its_listener_on,
    a_failure_beside_a_listener_leaves_nothing,
    a_missing_program_is_never_taken_for_a_notified_exec,
    a_filter_cannot_pretend_to_install_the_next,
    the_programs_limits_leave_room_for_a_listener,
    a_listener_gets_no_new_user_past_the_limit_of_processes,
}

fn acting(calls: &[u32], action: u32) -> Filter<'static> {
    Filter::new(filter(calls, action, SECCOMP_RET_ALLOW))
}

fn the_last_filter_has_the_last_word() {
    let filters = [Errno::DOM, Errno::RANGE]
        .map(|errno| acting(&[nr::GETCWD], refuse(errno)).log().allow_speculation());
    let mut command = probe(&["cwd"]);
    assert_eq!(answer(command.filters(&filters)), "ERANGE");
    assert_eq!(
        answer(command.seccomp(filter(&[nr::GETCWD], refuse(Errno::IO), SECCOMP_RET_ALLOW))),
        "EIO"
    );
}

/// Answers the next notification, which is of this call.
fn reply(listener: &bareclone::OwnedFd, call: u32, reply: Reply) {
    let notice = supervisor::receive(listener).unwrap();
    assert_eq!(notice.data.nr as u32, call);
    supervisor::reply(listener, &notice, reply);
}

fn the_caller_gets_the_listener_whatever_the_filter_refuses() {
    with_and_without_clone3(|| {
        for launch in Launch::ALL {
            let maps = [FdMap::open(make_file("said", "", 0o644), OpenFlags::WRONLY, 0, 1)];
            let filters = [
                acting(&[nr::SENDMSG, nr::FUTEX], SECCOMP_RET_KILL_THREAD),
                acting(&[nr::GETCWD, nr::CLOSE_RANGE], SECCOMP_RET_USER_NOTIF).listener(),
            ];
            let mut child =
                launch.of(probe(&["cwd", "status:Threads"]).filters(&filters).fds(&maps)).unwrap();
            reply(&child.take_listener().unwrap(), nr::GETCWD, Reply::Fail(Errno::DOM));
            assert_eq!(
                (support::wait(child.pid()), fs::read(temp("said"))),
                (Status::Exited(0), "EDOM\n1\n".into())
            );
        }
    });
}

fn a_listener_can_answer_the_exec_itself() {
    let filters = [acting(&[nr::EXECVE], SECCOMP_RET_USER_NOTIF).listener()];
    for launch in Launch::ALL {
        for (answer, code) in [(Reply::Allow, 0), (Reply::Fail(Errno::PERM), 127)] {
            let mut child = launch.of(probe(&[]).filters(&filters)).unwrap();
            reply(&child.take_listener().unwrap(), nr::EXECVE, answer);
            assert_eq!(child.wait().unwrap().code(), Some(code));
        }
    }
}

fn a_real_time_child_hands_its_listener_on() {
    need::guest();
    let filters = [acting(&[], 0).listener()];
    let mut child = probe(&[])
        .filters(&filters)
        .scheduler(Scheduler::Fifo(1))
        .cpu_affinity(&[0])
        .spawn()
        .unwrap();
    assert!(child.take_listener().is_some() && child.wait().unwrap().success());
}

fn a_failure_beside_a_listener_leaves_nothing() {
    let listener = acting(&[], 0).listener();
    assert_fails(probe(&[]).filters(&[listener, listener]), Step::Seccomp, Errno::INVAL);
    assert_fails(
        probe(&[]).filters(&[Filter::new(&[0xff; 8]), listener]),
        Step::Seccomp,
        Errno::INVAL,
    );
    assert_fails(
        bareclone::Command::new("/no/such").filters(&[listener]),
        Step::Exec,
        Errno::NOENT,
    );
    assert_fails(
        probe(&[]).filters(&[acting(&[nr::EXECVE], SECCOMP_RET_KILL_THREAD).listener()]),
        Step::Exec,
        Errno::CANCELED,
    );
}

/// The helper thread sees the listener hang up just before the first thread has ended.
fn a_missing_program_is_never_taken_for_a_notified_exec() {
    need::real_kernel();
    let filters = [acting(&[], 0).listener()];
    let exits = [acting(&[nr::EXIT], SECCOMP_RET_USER_NOTIF).listener()];
    let rounds = crate::harness::seeds(0, 300, 20).map(|_| &filters);
    for filters in rounds.chain([&exits]) {
        let error = bareclone::Command::new("/no/such").filters(filters).spawn().unwrap_err();
        assert_eq!((error.step(), error.errno()), (Step::Exec, Errno::NOENT));
    }
}

fn a_filter_cannot_pretend_to_install_the_next() {
    assert_fails(
        probe(&[]).filters(&[acting(&[nr::SECCOMP], SECCOMP_RET_ERRNO), acting(&[], 0)]),
        Step::Seccomp,
        Errno::PERM,
    );
}

fn the_programs_limits_leave_room_for_a_listener() {
    be_ordinary();
    const SIZE: u64 = 256 << 20;
    support::map(SIZE as usize, k::MAP_PRIVATE | k::MAP_NORESERVE);
    let filters = [acting(&[], 0).listener()];
    for (resource, number, value) in [
        (Resource::NPROC, k::RLIMIT_NPROC, 0),
        (Resource::AS, k::RLIMIT_AS, SIZE),
        (Resource::DATA, k::RLIMIT_DATA, SIZE),
    ] {
        let limits = [Limit::new(resource, 0, value), Limit::new(resource, value, value)];
        let mut command = probe_by_fd(&[&format!("limit:{number}")]);
        assert_eq!(answer(command.filters(&filters).limits(&limits)), format!("{:?}", [value; 2]));
    }
}

fn a_listener_gets_no_new_user_past_the_limit_of_processes() {
    need::root();
    // No other test has processes of this user.
    let uid = 3_000_000 + bareclone::process::id().as_raw() as u32;
    let (filters, limits) = ([acting(&[], 0).listener()], [Limit::new(Resource::NPROC, 1, 1)]);
    let mut command = probe_by_fd(&[&format!("limit:{}", k::RLIMIT_NPROC)]);
    let _others = [(); 2].map(|()| Resident::new(|other| _ = other.uid(uid)));
    command.filters(&filters).limits(&limits);
    assert_eq!(command.uid(uid).spawn().unwrap_err().errno(), Errno::AGAIN);
    assert_eq!(answer(command.uid(uid + 5_000_000)), "[1, 1]");
    let none = [Limit::new(Resource::NPROC, 0, 0)];
    assert_eq!(answer(command.uid(uid + 10_000_000).limits(&none)), "[0, 0]");
    assert_eq!(command.uid(uid).spawn().unwrap_err().errno(), Errno::AGAIN);
}
