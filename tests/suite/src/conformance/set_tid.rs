//! Choosing the child's PIDs, in PID namespaces that the test makes.

use alloc::vec::Vec;
use core::ptr;

use bareclone::{CloneArgs, Errno};
use linux_raw_sys::general as k;

use super::caller::{as_init, isolate, keep_capabilities};
use super::child::{flags, refused, refused_only_for, run};
use crate::harness::need;
use crate::support::Call::Clone3;
use crate::support::{self, process_args};

tests! {
    three_levels_get_7_42_and_31496,
    two_levels_get_7_and_42_and_the_third_the_next_pid,
    a_new_namespace_takes_only_1,
    a_pid_that_is_taken_is_refused,
    a_pid_out_of_range_is_refused,
    more_entries_than_levels_are_refused,
    the_array_must_be_whole_and_readable,
    each_level_needs_a_capability,
}

/// Runs `body` as an init, below `depth` new PID namespaces.
fn nested(depth: usize, body: impl FnOnce()) {
    fn descend(depth: usize, body: impl FnOnce()) {
        if depth == 0 { body() } else { as_init(|| descend(depth - 1, body)) }
    }
    need::clone3();
    need::linux(5, 5);
    isolate(flags!());
    descend(depth, body);
}

fn choosing(pids: &'static [i32]) -> CloneArgs {
    process_args(flags!()).set_tid(pids.as_ptr(), pids.len())
}

/// Makes a child, whose PIDs from the inside out must start with `expected`. Gives the result.
#[track_caller]
fn check_pids(args: CloneArgs, expected: &[i32]) -> i32 {
    let look = || {
        let levels = support::status_field("self", "NSpid");
        let pids: Vec<i32> = levels.rsplit('\t').map(|pid| pid.parse().unwrap()).collect();
        assert_eq!(pids[..expected.len()], *expected);
    };
    run(Clone3, args, look).as_raw()
}

fn three_levels_get_7_42_and_31496() {
    nested(3, || assert_eq!(check_pids(choosing(&[7, 42, 31496]), &[7, 42, 31496]), 7));
}

/// In the outermost namespace, the three inits have taken 1 to 3.
fn two_levels_get_7_and_42_and_the_third_the_next_pid() {
    nested(3, || {
        assert_eq!(check_pids(choosing(&[7, 42]), &[7, 42, 4]), 7);
        assert_eq!(check_pids(process_args(flags!()), &[2, 3, 5]), 2);
    });
}

fn a_new_namespace_takes_only_1() {
    nested(1, || {
        let args = |pids: &'static [i32; 2]| process_args(flags!(NEWPID)).set_tid(pids.as_ptr(), 2);
        refused(Clone3, args(&[7, 42]), Errno::INVAL, "is not 1 in a namespace with no init");
        assert_eq!(check_pids(args(&[1, 42]), &[1, 42]), 42);
    });
}

fn a_pid_that_is_taken_is_refused() {
    nested(2, || {
        for pids in [&[1][..], &[7, 2]] {
            refused_only_for(Clone3, choosing(pids), Errno::EXIST, "a PID in set_tid is taken");
        }
    });
}

fn a_pid_out_of_range_is_refused() {
    nested(1, || {
        for pids in [&[0], &[-1], &[i32::MAX]] {
            refused(Clone3, choosing(pids), Errno::INVAL, "a PID in set_tid is out of range");
        }
    });
}

/// A test cannot count the levels above its `/proc`, so these are the most that fit, and one more.
fn more_entries_than_levels_are_refused() {
    nested(1, || {
        for pids in [&[7; 32][..], &[7; 33]] {
            refused(Clone3, choosing(pids), Errno::INVAL, "more entries than there are PID name");
        }
    });
}

fn the_array_must_be_whole_and_readable() {
    nested(1, || {
        let at = |pids, len| process_args(flags!()).set_tid(pids, len);
        for args in [at(ptr::null(), 1), at(&7, 0)] {
            refused(Clone3, args, Errno::INVAL, "set_tid is null or empty");
        }
        refused_only_for(
            Clone3,
            at(ptr::dangling(), 1),
            Errno::FAULT,
            "the set_tid pointer is bad",
        );
    });
}

fn each_level_needs_a_capability() {
    const CAUSE: &str = "set_tid needs CAP_CHECKPOINT_RESTORE or CAP_SYS_ADMIN";
    need::linux(5, 9);
    nested(1, || {
        // The second level is not the test's own.
        refused(Clone3, choosing(&[7, 42]), Errno::PERM, CAUSE);
        for capability in [k::CAP_SYS_ADMIN, k::CAP_CHECKPOINT_RESTORE] {
            support::in_child(|| {
                keep_capabilities(1 << capability);
                check_pids(choosing(&[7]), &[7]);
            });
        }
        keep_capabilities(0);
        refused(Clone3, choosing(&[7]), Errno::PERM, CAUSE);
    });
}
