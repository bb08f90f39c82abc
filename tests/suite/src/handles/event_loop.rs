//! A pidfd in other hands than its handle's, and hosts on which it cannot be had or polled.

use core::time::Duration;

use bareclone::process::{self, Builder};
use bareclone::{Child, CloneFlags, Errno, OwnedFd, Pid, Signal, Step, nr, thread};
use linux_raw_sys::{general as k, ptrace as bpf};

use super::tools::*;
use crate::harness::{Host, host, need};
use crate::support::seccomp::{self, fail_if, refuse_pidfds_at_the_clone};
use crate::support::{self, Status, fs};

tests! {
    a_copy_of_the_pidfd_is_polled_beside_try_wait,
    every_wait_waits_on_a_non_blocking_pidfd,
    a_timeout_works_with_no_descriptors_allowed,
    a_handle_goes_to_its_pidfd_and_back,
    a_pidfds_number_is_the_callers_under_an_outer_proc,
    a_handle_for_another_process_signals_but_cannot_wait,
    only_a_live_pidfd_makes_a_handle,
    a_child_that_is_gone_before_its_late_pidfd_is_not_mistaken,
    a_spawn_whose_late_pidfd_fails_leaves_nothing,
    a_pidfd_that_cannot_be_waited_on_spares_a_recycled_pid,
}

fn a_copy_of_the_pidfd_is_polled_beside_try_wait() {
    let (mut child, latch) = held(Builder::new());
    let copy = child.pidfd().unwrap().try_clone_to_owned().unwrap();
    assert_eq!(sys!(nr::FCNTL, copy.as_raw_fd(), k::F_GETFD), Ok(k::FD_CLOEXEC as usize));
    assert_eq!((child.try_wait(), fs::polls_readable(copy.as_fd(), 0)), (Ok(None), false));
    latch.open();
    assert!(fs::polls_readable(copy.as_fd(), 60));
    assert_eq!(child.try_wait().unwrap().unwrap().code(), Some(7));
}

fn every_wait_waits_on_a_non_blocking_pidfd() {
    let waits: [fn(&mut Child) -> Option<i32>; 3] = [
        |child| child.wait().unwrap().code(),
        |child| child.wait_timeout(Duration::MAX).unwrap().unwrap().code(),
        |child| child.wait_event().unwrap().status().code(),
    ];
    for wait in waits {
        // It ends only once it has seen the caller asleep.
        let mut child = spawn(with(CloneFlags::PIDFD), interrupter());
        sys!(nr::FCNTL, child.pidfd().unwrap().as_raw_fd(), k::F_SETFL, k::O_NONBLOCK).unwrap();
        assert_eq!(wait(&mut child), Some(7));
        support::assert_no_children();
    }
}

fn a_timeout_works_with_no_descriptors_allowed() {
    let children = [CloneFlags::empty(), CloneFlags::PIDFD].map(|flags| held(with(flags)));
    support::set_limit(k::RLIMIT_NOFILE, 0, 0);
    for (mut child, latch) in children {
        assert_eq!(child.wait_timeout(Duration::from_millis(5)), Ok(None));
        latch.open();
        assert_eq!(child.wait_timeout(Duration::MAX).unwrap().unwrap().code(), Some(7));
    }
}

fn go_to_the_pidfd_and_back() {
    let before = fs::open_fds();
    let (child, _latch) = held(Builder::new());
    let (pid, pidfd) = (child.pid(), child.into_pidfd().unwrap());
    let number = pidfd.as_raw_fd();
    let mut child = Child::from_pidfd(pidfd).unwrap();
    assert_eq!((child.pid(), child.pidfd().unwrap().as_raw_fd()), (pid, number));
    child.kill(Signal::TERM).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(Signal::TERM));
    drop(child);
    assert_eq!(fs::open_fds(), before);
}

fn a_handle_goes_to_its_pidfd_and_back() {
    go_to_the_pidfd_and_back();
    if host() != Host::Emulator {
        seccomp::fail(nr::IOCTL, Errno::NOTTY);
        go_to_the_pidfd_and_back();
    }
}

fn a_pidfds_number_is_the_callers_under_an_outer_proc() {
    as_init(a_handle_goes_to_its_pidfd_and_back);
}

fn open_pidfd(pid: Pid) -> OwnedFd {
    unsafe { OwnedFd::from_raw_fd(sys!(nr::PIDFD_OPEN, pid.as_raw(), 0).unwrap() as i32) }
}

fn a_handle_for_another_process_signals_but_cannot_wait() {
    let (sibling, _latch) = held(Builder::new());
    support::in_child(|| {
        let mut handle = Child::from_pidfd(open_pidfd(sibling.pid())).unwrap();
        assert_eq!(
            (handle.pid(), handle.wait().unwrap_err().errno()),
            (sibling.pid(), Errno::CHILD)
        );
        handle.kill(Signal::TERM).unwrap();
    });
    assert_eq!(support::wait(sibling.pid()), Status::Killed(Signal::TERM));
}

fn only_a_live_pidfd_makes_a_handle() {
    let (before, pid) = (fs::open_fds(), support::fork(|| 0));
    let stale = open_pidfd(pid);
    support::wait(pid);
    for (fd, errno) in [(stale, Errno::SRCH), (fs::open("/dev/null", 0).unwrap(), Errno::BADF)] {
        let error = Child::from_pidfd(fd).unwrap_err();
        assert_eq!((error.step(), error.errno()), (Step::Pidfd, errno));
    }
    assert_eq!(fs::open_fds(), before);
}

fn refuse_pidfds_of_others(errno: Errno) {
    fail_if(nr::PIDFD_OPEN, (0, bpf::BPF_JEQ, process::id().as_raw() as u32, false), errno);
}

fn assert_kill_misses_its_heir(old: &Child) {
    let (heir, latch) = held(Builder::new().set_tid(&[old.pid().as_raw()]));
    assert_eq!(old.kill(Signal::KILL).map_err(Errno::from), Err(Errno::SRCH));
    latch.open();
    assert_eq!(support::wait(heir.pid()), Status::Exited(7));
}

fn a_child_that_is_gone_before_its_late_pidfd_is_not_mistaken() {
    need::linux(5, 5);
    as_init(|| {
        let spawner = start(thread::Builder::new(), || {
            refuse_pidfds_at_the_clone();
            // The kernel's answer if another thread has reaped the child by then.
            refuse_pidfds_of_others(Errno::SRCH);
            spawn(with(CloneFlags::PIDFD), || 0)
        });
        let old = spawner.join();
        support::wait(old.pid());
        assert_kill_misses_its_heir(&old);
    });
}

fn a_spawn_whose_late_pidfd_fails_leaves_nothing() {
    need::linux(5, 4);
    refuse_pidfds_at_the_clone();
    // As if another thread had taken the last descriptor after the spawn's own check.
    refuse_pidfds_of_others(Errno::MFILE);
    assert!(refusal(with(CloneFlags::PIDFD)).ends_with("(EMFILE)"));
}

/// As on Linux 5.3.
fn a_pidfd_that_cannot_be_waited_on_spares_a_recycled_pid() {
    need::linux(5, 5);
    as_init(|| {
        fail_if(nr::WAITID, (0, bpf::BPF_JEQ, k::P_PIDFD, true), Errno::INVAL);
        let old = spawn(with(CloneFlags::PIDFD), || 0);
        support::wait(old.pid());
        assert_kill_misses_its_heir(&old);
    });
}
