//! `process::Builder`: what each option does, and what it refuses.

use alloc::format;
use core::time::Duration;

use bareclone::process::{self, Builder};
use bareclone::{CloneFlags, Errno, Signal, SignalSet, nr};
use linux_raw_sys::{general as k, prctl};

use super::tools::*;
use crate::harness::need;
use crate::support::cgroup::{self, Cgroup};
use crate::support::{self, Status, fs, signals};

tests! {
    flags_that_need_a_pointer_are_refused_by_name,
    thread_and_a_cgroup_with_no_descriptor_are_refused,
    the_default_exit_signal_is_sigchld,
    every_exit_signal_is_sent_and_waited_for,
    with_no_exit_signal_none_is_sent,
    set_tid_chooses_the_pid_at_each_level,
    cgroup_places_the_child,
    a_sibling_can_be_polled_and_killed_but_not_waited_for,
    autoreap_leaves_no_zombie,
    nnp_sets_no_new_privs,
    autokill_ends_the_child_with_its_handle,
    empty_mntns_hides_every_mount,
}

fn flags_that_need_a_pointer_are_refused_by_name() {
    for name in ["SETTLS", "PARENT_SETTID", "CHILD_SETTID", "CHILD_CLEARTID"] {
        assert_eq!(
            refusal(with(CloneFlags::VM | CloneFlags::from_name(name).unwrap())),
            format!("clone: {name} needs a pointer; use clone_raw or clone3_raw (EINVAL)")
        );
    }
}

fn thread_and_a_cgroup_with_no_descriptor_are_refused() {
    assert!(refusal(with(support::THREAD)).contains("use thread::Builder"));
    assert!(refusal(with(CloneFlags::INTO_CGROUP)).contains("use Builder::cgroup"));
}

fn the_default_exit_signal_is_sigchld() {
    SignalSet::empty().with(Signal::CHLD).block().unwrap();
    assert_eq!(run(Builder::new(), || 7), Some(7));
    assert!(signals::take(Signal::CHLD, Duration::ZERO));
}

fn every_exit_signal_is_sent_and_waited_for() {
    // The kernel drops the two that cannot be blocked, when they are for an init.
    as_init(|| {
        SignalSet::all().block().unwrap();
        for signal in (1..).map_while(Signal::from_raw) {
            let builder = with(CloneFlags::VM).exit_signal(signal);
            assert_eq!(run(builder, || 7), Some(7), "{signal}");
            let is_dropped = matches!(signal, Signal::KILL | Signal::STOP);
            assert!(is_dropped || signals::take(signal, Duration::ZERO), "{signal}");
        }
    });
}

fn with_no_exit_signal_none_is_sent() {
    need::real_kernel();
    SignalSet::all().block().unwrap();
    assert_eq!(run(Builder::new().exit_signal(None), || 7), Some(7));
    assert!(support::status_field("self", "ShdPnd").bytes().all(|digit| digit == b'0'));
}

fn set_tid_chooses_the_pid_at_each_level() {
    need::linux(5, 5);
    as_init(|| {
        let own_pid = || process::id().as_raw();
        for (flags, pids) in [(CloneFlags::empty(), &[42][..]), (CloneFlags::NEWPID, &[1, 99])] {
            let mut child = spawn(with(flags).set_tid(pids), own_pid);
            assert_eq!(Some(&child.pid().as_raw()), pids.last());
            assert_eq!(child.wait().unwrap().code(), Some(pids[0]));
        }
        let taken = refusal(Builder::new().set_tid(&[1]));
        assert_eq!(taken, "clone3: a PID in set_tid is taken (EEXIST)");
    });
}

fn cgroup_places_the_child() {
    let group = Cgroup::new();
    let (mut child, latch) = held(Builder::new().cgroup(group.fd()));
    assert_eq!(cgroup::of(child.pid()), group.name());
    assert_ne!(cgroup::of("self"), group.name());
    latch.open();
    assert_eq!(child.wait().unwrap().code(), Some(7));
}

fn a_sibling_can_be_polled_and_killed_but_not_waited_for() {
    need::linux(5, 4);
    support::in_child(|| {
        let (mut child, _latch) = held(with(CloneFlags::PARENT));
        assert_eq!(child.wait().unwrap_err().errno(), Errno::CHILD);
        child.kill(Signal::TERM).unwrap();
        assert!(fs::polls_readable(child.pidfd().unwrap(), 60));
    });
    let (_, status) = support::wait4(-1, 0).unwrap().unwrap();
    assert_eq!(status, Status::Killed(Signal::TERM));
}

fn autoreap_leaves_no_zombie() {
    need::newest_flags();
    let (mut child, latch) = held(with(CloneFlags::AUTOREAP));
    assert_eq!(child.try_wait(), Ok(None));
    latch.open();
    assert!(fs::polls_readable(child.pidfd().unwrap(), 60));
    until(|| !fs::exists(&format!("/proc/{}", child.pid())));
    support::assert_no_children();
    // The pidfd has kept the status.
    assert_eq!(child.wait().unwrap().code(), Some(7));
}

fn nnp_sets_no_new_privs() {
    need::newest_flags();
    let read = || sys!(nr::PRCTL, prctl::PR_GET_NO_NEW_PRIVS).unwrap() as i32;
    need::that(read() == 0, "new-privs");
    assert_eq!([run(with(CloneFlags::NNP), read), run(Builder::new(), read)], [Some(1), Some(0)]);
}

fn autokill_ends_the_child_with_its_handle() {
    need::newest_flags();
    let flags = CloneFlags::AUTOREAP | CloneFlags::NNP | CloneFlags::PIDFD_AUTOKILL;
    let (mut child, _latch) = held(with(flags));
    assert_eq!(child.try_wait(), Ok(None));
    drop(child);
    assert_eq!(support::wait4(-1, k::__WALL), Err(Errno::CHILD));
}

fn empty_mntns_hides_every_mount() {
    need::newest_flags();
    need::root();
    let sees_proc = || fs::exists("/proc/self").into();
    assert_eq!(run(with(CloneFlags::NEWNS), sees_proc), Some(1));
    assert_eq!(run(with(CloneFlags::EMPTY_MNTNS), sees_proc), Some(0));
}
