//! A child's pidfd: when it is made, and what it tells.

use bareclone::process::Builder;
use bareclone::{CloneFlags, Errno, Signal, Step, nr};
use linux_raw_sys::general as k;

use super::tools::*;
use crate::harness::{Host, host, need};
use crate::support::{self, fs, seccomp};

tests! {
    it_is_opened_once_when_asked_for_and_closed_with_the_handle,
    it_polls_readable_once_the_child_has_ended,
    one_made_at_creation_needs_no_pidfd_open,
    a_reaped_child_cannot_get_one,
    it_is_moved_off_descriptor_0,
    with_no_descriptor_free_only_the_pidfd_fails,
    kill_works_where_pidfd_send_signal_is_filtered,
}

fn it_is_opened_once_when_asked_for_and_closed_with_the_handle() {
    let count = || fs::open_fds().len();
    let before = count();
    for (flags, at_creation) in [(CloneFlags::empty(), 0), (CloneFlags::PIDFD, 1)] {
        let (mut child, _latch) = held(with(flags));
        child.kill(Signal::CONT).unwrap();
        assert_eq!((child.try_wait(), count()), (Ok(None), before + at_creation));
        let fd = child.pidfd().unwrap().as_raw_fd();
        assert_eq!((child.pidfd().unwrap().as_raw_fd(), count()), (fd, before + 1));
        assert_eq!(pid_behind(fd), Some(child.pid()));
        assert_eq!(sys!(nr::FCNTL, fd, k::F_GETFD), Ok(k::FD_CLOEXEC as usize));
        child.kill(Signal::KILL).unwrap();
        child.wait().unwrap();
        drop(child);
        assert_eq!(count(), before);
    }
}

fn it_polls_readable_once_the_child_has_ended() {
    for flags in [CloneFlags::empty(), CloneFlags::PIDFD] {
        let (mut child, latch) = held(with(flags));
        assert!(!fs::polls_readable(child.pidfd().unwrap(), 0));
        latch.open();
        assert!(fs::polls_readable(child.pidfd().unwrap(), 60));
        assert_eq!(child.try_wait().unwrap().unwrap().code(), Some(7));
    }
}

fn one_made_at_creation_needs_no_pidfd_open() {
    need::linux(5, 4);
    seccomp::kill_on(nr::PIDFD_OPEN);
    for is_legacy in [false, true] {
        bareclone::set_legacy_only(is_legacy);
        let mut child = spawn(with(CloneFlags::PIDFD), || 7);
        assert_eq!(pid_behind(child.pidfd().unwrap().as_raw_fd()), Some(child.pid()));
        assert_eq!(child.wait().unwrap().code(), Some(7));
    }
}

fn a_reaped_child_cannot_get_one() {
    let mut child = spawn(Builder::new(), || 7);
    child.wait().unwrap();
    let error = child.pidfd().unwrap_err();
    assert_eq!((error.step(), error.errno()), (Step::Pidfd, Errno::SRCH));
}

fn it_is_moved_off_descriptor_0() {
    let _ = sys!(nr::CLOSE, 0);
    for is_filtered in [false, true] {
        if is_filtered && host() != Host::Emulator {
            seccomp::fail(k::__NR_clone3, Errno::NOSYS);
        }
        let mut child = spawn(with(CloneFlags::PIDFD), || 7);
        let number = child.pidfd().unwrap().as_raw_fd();
        assert_eq!(
            (number > 2, pid_behind(number), fs::is_open(0)),
            (true, Some(child.pid()), false)
        );
        child.wait().unwrap();
        drop(child);
        assert!(!fs::is_open(number));
    }
}

fn with_no_descriptor_free_only_the_pidfd_fails() {
    need::linux(5, 4);
    support::set_limit(k::RLIMIT_NOFILE, 1, 1);
    let _lowest = fs::open("/dev/null", k::O_RDONLY);
    let error = unsafe { with(CloneFlags::PIDFD).spawn(|| 0) }.unwrap_err();
    assert_eq!((error.step(), error.errno()), (Step::Clone, Errno::MFILE));
    let (mut child, latch) = held(Builder::new());
    assert_eq!(child.pidfd().unwrap_err().errno(), Errno::MFILE);
    assert_eq!(child.wait_timeout(core::time::Duration::from_millis(5)), Ok(None));
    latch.open();
    assert_eq!(child.wait().unwrap().code(), Some(7));
}

fn kill_works_where_pidfd_send_signal_is_filtered() {
    need::real_kernel();
    seccomp::fail(nr::PIDFD_SEND_SIGNAL, Errno::PERM);
    let (mut child, _latch) = held(with(CloneFlags::PIDFD));
    child.kill(Signal::TERM).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(Signal::TERM));
}
