//! The four flags of Linux 7.1.

use alloc::format;
use core::cell::Cell;
use core::time::Duration;

use bareclone::{CloneArgs, CloneFlags, Errno, Signal, nr};
use linux_raw_sys::{general as k, prctl};

use super::caller::{block, isolate, keep_capabilities, name_of};
use super::child::{
    ask, attempt, await_end, flags, refused, refused_only_for, start, without_and_with,
};
use crate::harness::need;
use crate::support::Call::Clone3;
use crate::support::{self, Latch, Status, fs, signals, wait4};

tests! {
    each_flag_needs_linux_7_1,
    autoreap_leaves_no_zombie,
    an_autoreaped_caller_cannot_use_parent,
    nnp_sets_no_new_privs_in_the_child,
    pidfd_autokill_kills_the_child_at_close,
    pidfd_autokill_needs_nnp_or_a_capability,
    empty_mntns_has_nothing_mounted,
}

const AUTOKILL: CloneFlags = flags!(PIDFD_AUTOKILL | PIDFD | AUTOREAP);

/// Waits for the only child. Gives its status, unless it left none.
fn outcome() -> Option<Status> {
    let found = wait4(-1, k::__WALL).inspect_err(|&errno| assert_eq!(errno, Errno::CHILD));
    found.ok().flatten().map(|(_, status)| status)
}

fn each_flag_needs_linux_7_1() {
    need::clone3();
    isolate(flags!());
    let mut pidfd = -1;
    for flags in [flags!(AUTOREAP), flags!(NNP), AUTOKILL, flags!(EMPTY_MNTNS)] {
        let args = CloneArgs::new(flags).pidfd(&raw mut pidfd);
        if support::has_newest_flags() {
            attempt(Clone3, args).unwrap();
            assert_eq!(outcome().is_none(), flags.contains(flags!(AUTOREAP)));
        } else if support::kernel_version() < (7, 1) {
            let cause = format!("{} needs Linux 7.1", name_of(flags - flags!(PIDFD)));
            refused_only_for(Clone3, args, Errno::INVAL, &cause);
        } else {
            refused(Clone3, args, Errno::INVAL, "this kernel lacks a flag of Linux 7.1");
        }
    }
}

fn autoreap_leaves_no_zombie() {
    need::newest_flags();
    block(&[Signal::CHLD]);
    for (flags, is_set) in without_and_with(flags!(AUTOREAP)) {
        let ran = Latch::new();
        await_end(start(Clone3, CloneArgs::new(flags), || ran.open()).unwrap());
        assert_eq!((ran.is_open(), outcome()), (true, (!is_set).then_some(Status::Exited(0))));
        assert!(!signals::take(Signal::CHLD, Duration::ZERO));
    }
}

fn an_autoreaped_caller_cannot_use_parent() {
    need::newest_flags();
    let checked = Latch::new();
    let check = || {
        refused(Clone3, CloneArgs::new(flags!(PARENT)), Errno::INVAL, "was made with AUTOREAP");
        checked.open();
    };
    start(Clone3, CloneArgs::new(flags!(AUTOREAP)), check).unwrap();
    assert_eq!((outcome(), checked.is_open()), (None, true));
}

fn nnp_sets_no_new_privs_in_the_child() {
    need::newest_flags();
    let is_on = || sys!(nr::PRCTL, prctl::PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0).unwrap() == 1;
    need::that(!is_on(), "new-privileges");
    for (flags, is_set) in without_and_with(flags!(NNP)) {
        assert_eq!((ask(Clone3, flags, is_on), is_on()), (is_set, false));
    }
}

fn pidfd_autokill_kills_the_child_at_close() {
    need::newest_flags();
    for (flags, is_set) in without_and_with(AUTOKILL) {
        let (pidfd, closed, survived) = (Cell::new(-1), Latch::new(), Latch::new());
        let args = CloneArgs::new(flags | flags!(PIDFD | AUTOREAP | NNP)).pidfd(pidfd.as_ptr());
        let survive = || {
            closed.wait();
            survived.open();
        };
        start(Clone3, args, survive).unwrap();
        sys!(nr::CLOSE, pidfd.get()).unwrap();
        if !is_set {
            closed.open();
        }
        assert_eq!((outcome(), survived.is_open()), (None, !is_set));
    }
}

fn pidfd_autokill_needs_nnp_or_a_capability() {
    need::newest_flags();
    keep_capabilities(0);
    let pidfd = Cell::new(-1);
    let args = |flags| CloneArgs::new(flags).pidfd(pidfd.as_ptr());
    let cause = "PIDFD_AUTOKILL needs NNP or CAP_SYS_ADMIN";
    refused_only_for(Clone3, args(AUTOKILL), Errno::PERM, cause);
    attempt(Clone3, args(AUTOKILL | flags!(NNP))).unwrap();
    assert_eq!(outcome(), None);
}

fn empty_mntns_has_nothing_mounted() {
    need::newest_flags();
    isolate(flags!());
    for (flags, is_set) in without_and_with(flags!(EMPTY_MNTNS)) {
        assert_eq!(ask(Clone3, flags, || fs::list("/").is_empty()), is_set);
        assert!(fs::exists("/proc/self"));
    }
    keep_capabilities(0);
    let cause = "EMPTY_MNTNS needs CAP_SYS_ADMIN; add NEWUSER to get it";
    refused_only_for(Clone3, CloneArgs::new(flags!(EMPTY_MNTNS)), Errno::PERM, cause);
}
