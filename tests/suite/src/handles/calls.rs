//! Choosing between clone3 and the legacy call.

use alloc::format;
use core::time::Duration;

use bareclone::process::Builder;
use bareclone::{BorrowedFd, CloneFlags, Errno, Signal, SignalSet, nr, set_legacy_only, thread};
use linux_raw_sys::general as k;

use super::tools::*;
use crate::harness::{Host, host, need};
use crate::support::{self, fs, in_child, seccomp};

tests! {
    clone3_comes_first,
    a_filtered_clone3_falls_back_with_the_whole_request,
    a_filtered_clone3_is_tried_only_once,
    a_request_that_needs_a_filtered_clone3_says_so,
    the_fallback_refuses_what_the_legacy_call_would_drop,
    a_real_refusal_does_not_turn_clone3_off,
    a_filter_in_one_thread_does_not_deny_clone3_to_another,
    legacy_only_mode_makes_no_new_call,
    legacy_only_mode_can_be_left,
}

/// Runs `body` in a new sandbox for each answer to clone3. An emulator is such a sandbox.
fn in_each_sandbox(body: impl Fn(Errno)) {
    if host() == Host::Emulator {
        return body(Errno::NOSYS);
    }
    for errno in [Errno::NOSYS, Errno::PERM, Errno::INVAL, Errno::TOOBIG] {
        in_child(|| {
            seccomp::fail(k::__NR_clone3, errno);
            body(errno);
        });
    }
}

fn a_process_and_a_thread_start() {
    assert_eq!(
        (run(Builder::new(), || 7), start(thread::Builder::new(), || 8).join()),
        (Some(7), 8)
    );
}

fn clone3_comes_first() {
    need::clone3();
    seccomp::kill_on(k::__NR_clone);
    a_process_and_a_thread_start();
}

fn a_filtered_clone3_falls_back_with_the_whole_request() {
    // Each of these is the first to meet its filter.
    in_each_sandbox(|_| {
        let thread =
            start(thread::Builder::new().tls(4096 as *mut _), support::port::thread_pointer);
        assert_eq!(thread.join(), 4096);
    });
    in_each_sandbox(|_| {
        let fds = fs::open_fds().len();
        let mut child = spawn(with(CloneFlags::PIDFD), || 7);
        assert_eq!(fs::open_fds().len(), fds + 1);
        assert_eq!(child.wait().unwrap().code(), Some(7));
    });
    if host() != Host::Emulator {
        in_each_sandbox(|_| {
            SignalSet::all().block().unwrap();
            let (builder, before) = (with(CloneFlags::VM | CloneFlags::FS), mapped_bytes());
            let set_umask = || sys!(nr::UMASK, 0o123).is_ok().into();
            assert_eq!(run(builder.exit_signal(Signal::USR2), set_umask), Some(1));
            assert!(support::signals::take(Signal::USR2, Duration::ZERO));
            assert_eq!((sys!(nr::UMASK, 0), mapped_bytes()), (Ok(0o123), before));
        });
    }
}

fn a_filtered_clone3_is_tried_only_once() {
    need::real_kernel();
    in_each_sandbox(|_| {
        a_process_and_a_thread_start();
        seccomp::kill_on(k::__NR_clone3);
        a_process_and_a_thread_start();
    });
}

fn assert_clone3_is_missed(errno: Errno) {
    for (part, builder) in [
        ("NEWTIME", with(CloneFlags::NEWTIME)),
        ("CLEAR_SIGHAND", with(CloneFlags::CLEAR_SIGHAND | CloneFlags::PIDFD)),
        ("AUTOREAP", with(CloneFlags::AUTOREAP)),
        ("INTO_CGROUP", Builder::new().cgroup(BorrowedFd::STDOUT)),
        ("set_tid", Builder::new().set_tid(&[1])),
    ] {
        let expected = format!("clone3: {part} needs clone3, which is not available ({errno})");
        assert_eq!(refusal(builder), expected);
    }
    for bits in [1 << 60, 17] {
        let cause = "an unknown flag needs clone3, which is not available";
        let expected = format!("clone3: {cause}; if it is a signal, use exit_signal ({errno})");
        assert_eq!(refusal(with(CloneFlags::from_bits_retain(bits))), expected);
    }
}

fn a_request_that_needs_a_filtered_clone3_says_so() {
    in_each_sandbox(assert_clone3_is_missed);
}

fn the_fallback_refuses_what_the_legacy_call_would_drop() {
    let check = || {
        assert_eq!(
            refusal(with(CloneFlags::PARENT).exit_signal(Signal::USR1)),
            "clone: PARENT cannot be combined with an exit signal (EINVAL)"
        );
        assert_eq!(
            refusal(with(CloneFlags::DETACHED)),
            "clone: DETACHED cannot be used with clone3 (EINVAL)"
        );
    };
    check();
    in_each_sandbox(|_| check());
}

fn a_real_refusal_does_not_turn_clone3_off() {
    need::clone3();
    drop_privileges();
    seccomp::kill_on(k::__NR_clone);
    assert!(refusal(with(CloneFlags::NEWNET)).ends_with("(EPERM)"));
    a_process_and_a_thread_start();
    assert!(refusal(with(CloneFlags::SIGHAND)).ends_with("(EINVAL)"));
    a_process_and_a_thread_start();
}

fn a_filter_in_one_thread_does_not_deny_clone3_to_another() {
    need::clone3();
    need::linux(5, 5);
    let filtered = start(thread::Builder::new(), || {
        seccomp::fail(k::__NR_clone3, Errno::NOSYS);
        run(Builder::new(), || 7)
    });
    assert_eq!([filtered.join(), run(with(CloneFlags::CLEAR_SIGHAND), || 7)], [Some(7); 2]);
    // The request that is explained is the one that was made.
    let flags = CloneFlags::PIDFD_AUTOKILL | CloneFlags::PIDFD;
    let text = refusal(with(flags));
    assert_eq!(text, "clone3: PIDFD_AUTOKILL cannot be used without AUTOREAP (EINVAL)");
}

fn legacy_only_mode_makes_no_new_call() {
    need::real_kernel();
    for call in [k::__NR_clone3, nr::PIDFD_OPEN, nr::PIDFD_SEND_SIGNAL, nr::PIDFD_GETFD] {
        seccomp::kill_on(call);
    }
    set_legacy_only(true);
    a_process_and_a_thread_start();
    for flags in [CloneFlags::VM, CloneFlags::PIDFD] {
        let (mut child, _latch) = held(with(flags));
        let pidfd = child.pidfd().map(drop).map_err(Errno::from);
        assert_eq!(pidfd, if flags == CloneFlags::PIDFD { Ok(()) } else { Err(Errno::NOSYS) });
        assert_eq!(child.wait_timeout(Duration::from_millis(5)), Ok(None));
        child.kill(Signal::TERM).unwrap();
        assert_eq!(
            child.wait_timeout(Duration::MAX).unwrap().unwrap().signal(),
            Some(Signal::TERM)
        );
    }
    assert!(refusal(with(CloneFlags::SIGHAND)).contains("cannot be used without VM"));
    assert_clone3_is_missed(Errno::NOSYS);
}

fn legacy_only_mode_can_be_left() {
    need::clone3();
    set_legacy_only(true);
    a_process_and_a_thread_start();
    set_legacy_only(false);
    seccomp::kill_on(k::__NR_clone);
    a_process_and_a_thread_start();
}
