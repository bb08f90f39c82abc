//! `INTO_CGROUP`, and the ways in which a cgroup turns a child away.

use alloc::format;

use bareclone::{CloneArgs, Errno, nr};
use linux_raw_sys::general as k;

use super::caller::unshare;
use super::child::{
    BARE_THREAD, accepted, await_end, flags, refused, refused_only_for, run, start,
    without_and_with,
};
use crate::harness::need;
use crate::support::Call::Clone3;
use crate::support::cgroup::{self, Cgroup};
use crate::support::{self, Latch, Status, fs, process_args, wait, with_stack};

tests! {
    into_cgroup_starts_the_child_there,
    a_frozen_cgroup_holds_the_child_until_it_thaws,
    a_thread_can_start_in_a_threaded_cgroup_only,
    a_cgroup_with_a_domain_controller_is_busy,
    an_invalid_domain_is_not_supported,
    a_removed_cgroup_is_refused,
    a_cgroup_that_the_caller_cannot_write_is_refused,
    a_cgroup_outside_the_callers_namespace_is_refused,
    the_descriptor_must_be_a_cgroups,
}

fn into(group: &Cgroup) -> CloneArgs {
    into_fd(group.fd().as_raw_fd())
}

fn into_fd(fd: i32) -> CloneArgs {
    process_args(flags!(INTO_CGROUP)).cgroup(fd)
}

fn into_cgroup_starts_the_child_there() {
    let (group, own) = (Cgroup::new(), cgroup::of("self"));
    let by_path = fs::open(&group.path(""), k::O_PATH).unwrap();
    for fd in [group.fd().as_raw_fd(), by_path.as_raw_fd()] {
        for (flags, is_set) in without_and_with(flags!(INTO_CGROUP)) {
            run(Clone3, process_args(flags).cgroup(fd), || {
                assert_eq!(cgroup::of("self"), if is_set { group.name() } else { &own });
            });
        }
    }
    assert_eq!(cgroup::of("self"), own);
}

fn a_frozen_cgroup_holds_the_child_until_it_thaws() {
    let (group, ran) = (Cgroup::new(), Latch::new());
    group.write("cgroup.freeze", "1");
    let pid = start(Clone3, into(&group), || ran.open()).unwrap();
    while support::status_field(pid, "State").starts_with(['R', 'D']) {
        sys!(nr::SCHED_YIELD).unwrap();
    }
    assert_eq!((&*group.read("cgroup.events"), ran.is_open()), ("populated 1\nfrozen 1", false));
    group.write("cgroup.freeze", "0");
    assert_eq!((wait(pid), ran.is_open()), (Status::Exited(0), true));
}

fn a_thread_can_start_in_a_threaded_cgroup_only() {
    let (domain, other) = (Cgroup::new(), Cgroup::new());
    let threaded = domain.child("threads");
    threaded.write("cgroup.type", "threaded");
    let thread_in = |group: &Cgroup| {
        CloneArgs::new(BARE_THREAD | flags!(INTO_CGROUP)).cgroup(group.fd().as_raw_fd())
    };
    run(Clone3, into(&domain), || {
        let look = || assert_eq!(cgroup::of("thread-self"), threaded.name());
        await_end(start(Clone3, thread_in(&threaded), look).unwrap());
        let cause = "outside the thread's domain";
        refused(Clone3, with_stack(thread_in(&other)), Errno::OPNOTSUPP, cause);
    });
}

fn a_cgroup_with_a_domain_controller_is_busy() {
    let group = Cgroup::new();
    let set_memory = |folder, sign| {
        group.write(&format!("{folder}/cgroup.subtree_control"), &format!("{sign}memory"));
    };
    let root_had_it = group.read("cgroup.controllers").contains("memory");
    set_memory("..", '+');
    set_memory(".", '+');
    let cause = "the cgroup has a domain controller enabled for its children";
    refused_only_for(Clone3, into(&group), Errno::BUSY, cause);
    set_memory(".", '-');
    if !root_had_it {
        set_memory("..", '-');
    }
    accepted(Clone3, into(&group));
}

fn an_invalid_domain_is_not_supported() {
    let parent = Cgroup::new();
    let (group, sibling) = (parent.child("domain"), parent.child("threads"));
    sibling.write("cgroup.type", "threaded");
    assert_eq!(group.read("cgroup.type"), "domain invalid");
    refused(Clone3, into(&group), Errno::OPNOTSUPP, "is an invalid domain");
}

fn a_removed_cgroup_is_refused() {
    let group = Cgroup::new();
    group.remove();
    refused(Clone3, into(&group), Errno::NOENT, "the cgroup was removed");
}

fn a_cgroup_that_the_caller_cannot_write_is_refused() {
    let group = Cgroup::new();
    support::in_child(|| {
        support::become_user(1000);
        refused(Clone3, into(&group), Errno::ACCES, "may not move a process into that cgroup");
    });
}

/// Only where the hierarchy is mounted with `nsdelegate`.
fn a_cgroup_outside_the_callers_namespace_is_refused() {
    let (inside, outside) = (Cgroup::new(), Cgroup::new());
    let remount = |options: &str| {
        let (root, options) = (fs::c(&inside.path("..")).as_ptr(), fs::c(options).as_ptr());
        sys!(nr::MOUNT, 0, root, 0, k::MS_REMOUNT, options).unwrap();
    };
    remount("nsdelegate");
    let pid = start(Clone3, into(&inside), || {
        accepted(Clone3, into(&outside));
        unshare(flags!(NEWCGROUP));
        refused(Clone3, into(&outside), Errno::NOENT, "outside the caller's cgroup namespace");
    });
    let status = pid.map(wait);
    remount("");
    assert_eq!(status, Ok(Status::Exited(0)));
}

fn the_descriptor_must_be_a_cgroups() {
    need::clone3();
    need::linux(5, 7);
    let folder = fs::open("/", k::O_DIRECTORY).unwrap();
    for fd in [folder.as_raw_fd(), i32::MAX] {
        let cause = "the descriptor is not an open version 2 cgroup";
        refused_only_for(Clone3, into_fd(fd), Errno::BADF, cause);
    }
    refused(Clone3, into_fd(-1), Errno::INVAL, "the cgroup descriptor is negative");
}
