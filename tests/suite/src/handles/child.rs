//! `Child`: waiting, killing and the status.

use alloc::string::ToString;
use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use bareclone::process::{self, Builder};
use bareclone::{Child, CloneFlags, Errno, Error, ExitStatus, Signal, Step, nr};
use linux_raw_sys::{general as k, ptrace};

use super::tools::*;
use crate::harness::{Host, host, need, temp_dir};
use crate::support::{self, Latch, Status, fs, seccomp, signals};

tests! {
    pid_is_the_childs_own,
    each_wait_reaps_and_can_be_repeated,
    each_wait_takes_only_its_own_child,
    a_running_child_outlasts_a_timeout,
    a_timeout_works_where_there_can_be_no_pidfd,
    handlers_do_not_end_a_wait,
    handlers_neither_shorten_nor_extend_a_timeout,
    kill_sends_the_signal,
    a_stopped_child_has_not_ended,
    a_tracer_sees_each_stop_once,
    a_core_dump_is_reported,
    a_status_that_went_elsewhere_is_in_the_pidfd_or_is_echild,
    after_a_wait_kill_spares_a_recycled_pid,
    a_pidfd_spares_a_recycled_pid_even_without_a_wait,
    kill_spares_a_stranger_with_the_pid,
    dropping_the_handle_neither_kills_nor_reaps,
}

type Wait = fn(&mut Child) -> Result<Option<ExitStatus>, Error>;

const WAITS: [Wait; 3] =
    [|child| child.wait().map(Some), |child| child.wait_timeout(Duration::MAX), Child::try_wait];
const BRIEF: Duration = Duration::from_millis(20);

fn pid_is_the_childs_own() {
    let seen = support::shared(AtomicI32::new(0));
    let mut child = spawn(Builder::new(), || seen.swap(support::gettid(), SeqCst));
    assert!(child.wait().unwrap().success());
    assert_eq!(child.pid().as_raw(), seen.load(SeqCst));
}

fn each_wait_reaps_and_can_be_repeated() {
    for first in WAITS {
        let mut child = spawn(Builder::new(), || 7);
        until_ended(child.pid());
        let status = first(&mut child).unwrap().unwrap();
        support::assert_no_children();
        assert_eq!((status.code(), status.signal(), status.success()), (Some(7), None, false));
        assert_eq!(status.to_string(), "exited with code 7");
        assert_eq!(WAITS.map(|again| again(&mut child)), [Ok(Some(status)); 3]);
    }
}

fn each_wait_takes_only_its_own_child() {
    let other = support::fork(|| 1);
    until_ended(other);
    for wait in WAITS {
        let mut child = spawn(Builder::new(), || 7);
        until_ended(child.pid());
        assert_eq!(wait(&mut child).unwrap().unwrap().code(), Some(7));
    }
    assert_eq!(support::wait(other), Status::Exited(1));
}

fn a_running_child_outlasts_a_timeout() {
    let (mut child, latch) = held(Builder::new());
    assert_eq!([child.try_wait(), child.wait_timeout(Duration::ZERO)], [Ok(None); 2]);
    let started = support::now();
    assert_eq!(child.wait_timeout(BRIEF), Ok(None));
    assert!(support::now() - started >= BRIEF);
    latch.open();
    assert_eq!(child.wait_timeout(Duration::MAX).unwrap().unwrap().code(), Some(7));
}

fn a_timeout_works_where_there_can_be_no_pidfd() {
    need::real_kernel();
    seccomp::fail(nr::PIDFD_OPEN, Errno::NOSYS);
    a_running_child_outlasts_a_timeout();
}

fn handlers_do_not_end_a_wait() {
    for flags in [CloneFlags::empty(), CloneFlags::PIDFD] {
        for wait in &WAITS[..2] {
            let mut child = spawn(with(flags), interrupter());
            assert_eq!(wait(&mut child).unwrap().unwrap().code(), Some(7));
            assert!(was_interrupted());
        }
    }
}

/// The signals never stop, so a timeout that began anew after each would never end.
fn handlers_neither_shorten_nor_extend_a_timeout() {
    let (_, parent, sending) = (interrupter(), process::id(), Latch::new());
    let mut child = spawn(Builder::new(), move || {
        until(|| {
            support::kill(parent, Signal::USR1);
            sending.open();
            false
        });
        0
    });
    sending.wait();
    let started = support::now();
    assert_eq!(child.wait_timeout(5 * BRIEF), Ok(None));
    assert!(support::now() - started >= 5 * BRIEF && was_interrupted());
    child.kill(Signal::KILL).unwrap();
    child.wait().unwrap();
}

fn kill_sends_the_signal() {
    for flags in [CloneFlags::empty(), CloneFlags::PIDFD] {
        for signal in [Signal::KILL, Signal::TERM, Signal::USR2] {
            let (mut child, _latch) = held(with(flags));
            child.kill(signal).unwrap();
            until_ended(child.pid());
            assert_eq!(child.kill(Signal::INT), Ok(()), "a zombie takes signals");
            let status = child.wait().unwrap();
            assert_eq!((status.code(), status.signal()), (None, Some(signal)));
            assert!(!status.success() && !status.core_dumped());
        }
    }
}

fn a_stopped_child_has_not_ended() {
    let (mut child, latch) = held(Builder::new());
    child.kill(Signal::STOP).unwrap();
    until(|| support::status_field(child.pid(), "State").starts_with('T'));
    assert_eq!(child.try_wait(), Ok(None));
    latch.open();
    child.kill(Signal::CONT).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(7));
}

fn a_tracer_sees_each_stop_once() {
    need::real_kernel();
    let mut child = spawn(Builder::new(), || {
        sys!(nr::PTRACE, ptrace::PTRACE_TRACEME).unwrap();
        support::kill(process::id(), Signal::USR1);
        7
    });
    let stop = child.wait().unwrap();
    assert_eq!((stop.stopped_signal(), stop.signal()), (Some(Signal::USR1), None));
    assert_eq!(child.try_wait(), Ok(None));
    sys!(nr::PTRACE, ptrace::PTRACE_CONT, child.pid().as_raw()).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(7));
}

fn a_core_dump_is_reported() {
    need::real_kernel();
    // Any other pattern may put the dump outside the test's folder.
    let is_local = fs::read("/proc/sys/kernel/core_pattern") == "core\n";
    let limit = support::hard_limit(k::RLIMIT_CORE);
    need::that(is_local && limit >= 1 << 20, "core-file");
    sys!(nr::CHDIR, fs::c(temp_dir()).as_ptr()).unwrap();
    fs::write("/proc/self/coredump_filter", "0").unwrap();
    for (soft, text) in [(0, "killed by SIGQUIT"), (1 << 20, "killed by SIGQUIT (core dumped)")] {
        support::set_limit(k::RLIMIT_CORE, soft, limit);
        let (mut child, _latch) = held(Builder::new());
        child.kill(Signal::QUIT).unwrap();
        let status = child.wait().unwrap();
        assert_eq!((status.signal(), &*status.to_string()), (Some(Signal::QUIT), text));
        assert_eq!(status.core_dumped(), !fs::list(temp_dir()).is_empty());
    }
}

/// From Linux 6.15 a pidfd has the status of a child that was reaped elsewhere.
fn keeps_status(flags: CloneFlags) -> bool {
    flags == CloneFlags::PIDFD && host() != Host::Emulator && support::kernel_version() >= (6, 15)
}

fn a_status_that_went_elsewhere_is_in_the_pidfd_or_is_echild() {
    for action in [signals::DEFAULT, signals::IGNORE] {
        signals::set_action(Signal::CHLD, action);
        for flags in [CloneFlags::empty(), CloneFlags::PIDFD] {
            let mut child = spawn(with(flags), || 7);
            let _ = support::wait4(-1, 0);
            for result in WAITS.map(|wait| wait(&mut child)) {
                let found = result.map(|status| status.unwrap().code());
                assert_eq!(
                    found.map_err(|error| (error.step(), error.errno())),
                    if keeps_status(flags) { Ok(Some(7)) } else { Err((Step::Wait, Errno::CHILD)) }
                );
            }
        }
    }
    support::until_children_are_released();
}

/// Checks that `kill`, a wait and `pidfd` all miss a new child that has the PID of `old`.
fn assert_misses_its_heir(mut old: Child, killed: Result<(), Errno>) {
    let (mut heir, latch) = held(Builder::new().set_tid(&[old.pid().as_raw()]));
    assert_eq!(heir.pid(), old.pid());
    assert_eq!(old.kill(Signal::KILL).map_err(Errno::from), killed);
    if let Ok(pidfd) = old.pidfd() {
        assert_eq!(sys!(nr::PIDFD_SEND_SIGNAL, pidfd.as_raw_fd(), 0), Err(Errno::SRCH));
    }
    latch.open();
    until_ended(heir.pid());
    let _ = old.try_wait();
    assert_eq!(heir.wait().unwrap().code(), Some(7));
}

fn after_a_wait_kill_spares_a_recycled_pid() {
    need::linux(5, 5);
    as_init(|| {
        for flags in [CloneFlags::empty(), CloneFlags::PIDFD] {
            for wait in WAITS {
                for is_reaped_elsewhere in [false, true] {
                    let is_lost = is_reaped_elsewhere && !keeps_status(flags);
                    let mut old = spawn(with(flags), || 1);
                    until_ended(old.pid());
                    if is_reaped_elsewhere {
                        support::wait(old.pid());
                    }
                    assert_eq!(wait(&mut old).is_err(), is_lost);
                    assert_misses_its_heir(old, if is_lost { Err(Errno::SRCH) } else { Ok(()) });
                }
            }
        }
    });
}

fn a_pidfd_spares_a_recycled_pid_even_without_a_wait() {
    need::linux(5, 5);
    as_init(|| {
        let old = spawn(with(CloneFlags::PIDFD), || 1);
        support::wait(old.pid());
        assert_misses_its_heir(old, Err(Errno::SRCH));
    });
}

fn kill_spares_a_stranger_with_the_pid() {
    need::linux(5, 5);
    as_init(|| {
        let old = spawn(Builder::new(), || 1);
        let (pid, born, tried) = (old.pid(), Latch::new(), Latch::new());
        support::wait(pid);
        let middle = support::fork(|| {
            let (mut stranger, latch) = held(Builder::new().set_tid(&[pid.as_raw()]));
            born.open();
            tried.wait();
            latch.open();
            stranger.wait().unwrap().code().unwrap()
        });
        born.wait();
        assert_eq!(old.kill(Signal::KILL).map_err(Errno::from), Err(Errno::SRCH));
        assert_eq!(old.pidfd().unwrap_err().errno(), Errno::SRCH);
        tried.open();
        assert_eq!(support::wait(middle), Status::Exited(7));
    });
}

fn dropping_the_handle_neither_kills_nor_reaps() {
    let (child, latch) = held(with(CloneFlags::PIDFD));
    let pid = child.pid();
    drop(child);
    latch.open();
    assert_eq!(support::wait(pid), Status::Exited(7));
}
