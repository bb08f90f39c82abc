//! Running out: of processes, memory, descriptors and namespaces.

use alloc::format;
use core::cell::Cell;

use bareclone::{Errno, nr};
use linux_raw_sys::general as k;

use super::caller::{id_maps, isolate, namespaces_of, unshare, write_id_map};
use super::child::{accepted, attempt, explained, flags, refused, refused_only_for, start};
use crate::harness::{Host, host, need};
use crate::support::cgroup::Cgroup;
use crate::support::{self, Call, Status, fs, port, process_args, wait, wait4};

tests! {
    a_late_failure_leaves_a_closed_number_in_the_pidfd_slot;
    both:
    rlimit_nproc_is_eagain,
    pids_max_is_eagain,
    threads_max_is_eagain,
    pid_max_is_eagain,
    sched_deadline_is_eagain,
    memory_that_cannot_be_copied_is_enomem,
    a_dead_init_is_enomem,
    no_descriptor_for_the_pidfd_is_emfile,
    pid_namespaces_nest_32_deep,
    user_namespaces_nest_33_deep,
    a_namespace_quota_is_enospc,
}

fn rlimit_nproc_is_eagain(call: Call) {
    need::real_kernel();
    // The limit does not bind root.
    if sys!(nr::GETEUID) == Ok(0) {
        need::root();
        support::become_user(65534);
    }
    accepted(call, process_args(flags!()));
    support::set_limit(k::RLIMIT_NPROC, 1, 1);
    refused(call, process_args(flags!()), Errno::AGAIN, "RLIMIT_NPROC");
}

fn pids_max_is_eagain(call: Call) {
    let group = Cgroup::new();
    support::in_child(|| {
        group.write("cgroup.procs", "0");
        group.write("pids.max", "2");
        accepted(call, process_args(flags!()));
        group.write("pids.max", "1");
        refused(call, process_args(flags!()), Errno::AGAIN, "pids.max");
    });
}

/// Lowers one of the machine's limits, and makes zombies until it is reached.
fn exhaust(call: Call, setting: &str, lowest: usize) {
    need::guest();
    let (path, args) = (format!("/proc/sys/kernel/{setting}"), process_args(flags!()));
    let before = fs::read(&path);
    fs::write(&path, format!("{lowest}")).unwrap();
    let errno = (0..=lowest).find_map(|_| attempt(call, args).err());
    fs::write(&path, before).unwrap();
    while wait4(-1, 0).is_ok() {}
    assert_eq!(errno, Some(Errno::AGAIN));
    explained(call, args, Errno::AGAIN, setting);
    accepted(call, args);
}

fn threads_max_is_eagain(call: Call) {
    exhaust(call, "threads-max", 20);
}

fn pid_max_is_eagain(call: Call) {
    exhaust(call, "pid_max", 301);
}

fn sched_deadline_is_eagain(call: Call) {
    need::guest();
    // `struct sched_attr`: its size and policy, and last the run time, deadline and period.
    #[repr(C)]
    struct Attributes([u32; 6], [u64; 3]);
    // A small share, because the kernel keeps it reserved for a while after the test.
    let times = [20_000_000, 100_000_000, 100_000_000];
    let attributes = Attributes([48, k::SCHED_DEADLINE, 0, 0, 0, 0], times);
    sys!(k::__NR_sched_setattr, 0, &raw const attributes, 0).unwrap();
    refused(call, process_args(flags!()), Errno::AGAIN, "SCHED_DEADLINE");
}

/// The kernel will not promise more than all its memory at once. It grants this mapping in three
/// parts, and a copy asks for the whole.
fn memory_that_cannot_be_copied_is_enomem(call: Call) {
    need::guest();
    let kibibytes = fs::read("/proc/meminfo").split_whitespace().nth(1).unwrap().parse::<usize>();
    let part = (kibibytes.unwrap() << 9).next_multiple_of(1 << 20);
    let kind = (k::MAP_PRIVATE | k::MAP_ANONYMOUS) as usize;
    let base = unsafe { port::mmap([0, 3 * part, 0, kind, usize::MAX, 0]) }.unwrap();
    for index in 0..3 {
        sys!(nr::MPROTECT, base + index * part, part, k::PROT_READ | k::PROT_WRITE).unwrap();
    }
    refused(call, process_args(flags!()), Errno::NOMEM, "out of memory");
    accepted(call, process_args(flags!(VM)));
}

fn a_dead_init_is_enomem(call: Call) {
    isolate(flags!());
    unshare(flags!(NEWPID));
    accepted(call, process_args(flags!()));
    refused(call, process_args(flags!()), Errno::NOMEM, "PID namespace has died");
}

fn no_descriptor_for_the_pidfd_is_emfile(call: Call) {
    need::linux(5, 2);
    let mut pidfd = -1;
    support::set_limit(k::RLIMIT_NOFILE, 0, 0);
    let args = process_args(flags!(PIDFD)).pidfd(&raw mut pidfd);
    refused_only_for(call, args, Errno::MFILE, "no descriptor is free for the pidfd");
    accepted(call, process_args(flags!()));
}

/// The kernel looks at the cgroup after it has stored the number.
fn a_late_failure_leaves_a_closed_number_in_the_pidfd_slot() {
    need::clone3();
    need::linux(5, 7);
    let mut pidfd = -1;
    let args = process_args(flags!(PIDFD | INTO_CGROUP)).pidfd(&raw mut pidfd).cgroup(i32::MAX);
    assert_eq!(attempt(Call::Clone3, args), Err(Errno::BADF));
    assert!(pidfd >= 0 && !fs::is_open(pidfd), "{pidfd}");
}

/// Outside a guest, the test may have started some levels down.
#[track_caller]
fn assert_depth(reached: usize, limit: usize) {
    let least = if host() == Host::Guest { limit } else { 1 };
    assert!((least..=limit).contains(&reached), "{reached} levels");
}

fn pid_namespaces_nest_32_deep(call: Call) {
    fn descend(call: Call, depth: &Cell<usize>) {
        let args = process_args(flags!(NEWPID));
        let deeper = || {
            depth.set(depth.get() + 1);
            descend(call, depth);
        };
        match start(call, args, deeper) {
            Ok(init) => assert_eq!(wait(init), Status::Exited(0)),
            Err(_) => _ = refused(call, args, Errno::NOSPC, "PID namespaces are nested too deeply"),
        }
    }
    isolate(flags!());
    let depth = support::shared(Cell::new(0));
    descend(call, depth);
    assert_depth(depth.get(), 32);
}

fn user_namespaces_nest_33_deep(call: Call) {
    isolate(flags!());
    let (maps, mut depth) = (id_maps(), 1);
    while sys!(nr::UNSHARE, k::CLONE_NEWUSER).is_ok() {
        maps.iter().for_each(write_id_map);
        depth += 1;
    }
    assert_depth(depth, 33);
    let cause = "user namespaces are nested too deeply";
    refused(call, process_args(flags!(NEWUSER)), Errno::NOSPC, cause);
}

/// Each user namespace has quotas of its own.
fn a_namespace_quota_is_enospc(call: Call) {
    isolate(flags!());
    for (flag, kind) in namespaces_of(call) {
        fs::write(&format!("/proc/sys/user/max_{kind}_namespaces"), "0").unwrap();
        refused(call, process_args(flag), Errno::NOSPC, "a limit in /proc/sys/user");
    }
}
