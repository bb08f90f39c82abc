//! The descriptors that the program gets.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use bareclone::{Errno, FdMap, OpenFlags, Signal, nr, process, set_legacy_only};
use linux_raw_sys::general as k;

use super::kit::*;
use crate::harness::{need, temp_dir};
use crate::support::{self, Status, fs, seccomp};

tests! {
    by_default_only_the_standard_three_are_passed_on,
    inherit_fds_passes_on_all_that_are_not_close_on_exec,
    a_path_is_opened_in_the_childs_directory_with_its_umask,
    null_reads_and_writes,
    a_standard_descriptor_that_is_close_on_exec_is_not_passed_on,
    same_as_shares_the_file_that_the_child_opens,
    same_as_takes_only_the_programs_descriptors,
    a_child_that_is_abandoned_for_a_second_try_has_left_no_trace,
    strays_are_closed_with_neither_close_range_nor_proc,
    a_thousand_maps_fit_under_a_limit_of_1024,
    a_plain_spawn_needs_no_free_descriptor,
    the_table_is_not_copied_whole,
    a_high_source_is_fetched_alone,
    a_high_source_arrives_where_it_cannot_be_fetched,
    a_high_source_comes_from_the_calling_threads_table,
    a_high_source_passes_through_a_reserved_number_under_a_filter,
    a_high_source_reaches_another_user,
    a_high_source_reaches_the_init_of_an_unshared_pid_namespace,
    legacy_only_mode_makes_none_of_the_newer_calls,
}

/// The descriptors past the standard three that the probe of `command` has.
fn extra_fds(command: &mut bareclone::Command<'_>) -> String {
    let seen = answers(command.args(asking(&["fds:1024", "fds:3"])));
    assert_eq!(seen[1].split(' ').count(), 3, "{seen:?}");
    seen[0].strip_prefix(&seen[1]).unwrap().trim().into()
}

fn by_default_only_the_standard_three_are_passed_on() {
    for fd in [3, 63, 64, 900] {
        put("stray", fd, 0);
    }
    with_and_without_clone3(|| {
        let before = fs::open_fds();
        assert_eq!(extra_fds(&mut probe(&[])), "");
        assert_eq!(fs::open_fds(), before);
    });
}

fn inherit_fds_passes_on_all_that_are_not_close_on_exec() {
    need::real_kernel();
    sys!(nr::CLOSE_RANGE, 3, u32::MAX, 0).unwrap();
    let (_, secret, _) = (put("a", 10, 0), put("b", 11, k::O_CLOEXEC), put("c", 900, 0));
    put("d", 12, 0);
    with_and_without_clone3(|| {
        assert_eq!(extra_fds(probe(&[]).inherit_fds(true)), "10=a 12=d 900=c");
        let maps = [FdMap::new(secret, 20), FdMap::close(12)];
        assert_eq!(extra_fds(probe(&[]).inherit_fds(true).fds(&maps)), "10=a 20=b 900=c");
    });
}

fn a_path_is_opened_in_the_childs_directory_with_its_umask() {
    let maps = [FdMap::open("log", OpenFlags::WRONLY | OpenFlags::CREAT, 0o666, 1)];
    assert_eq!(answer(probe(&["exists:/"]).current_dir(temp_dir()).umask(0o027).fds(&maps)), "");
    assert_eq!(fs::read(temp("log")), "true\n");
    let mut status: k::statx = unsafe { core::mem::zeroed() };
    let path = fs::c(temp("log")).as_ptr();
    sys!(nr::STATX, k::AT_FDCWD, path, 0, k::STATX_MODE, &raw mut status).unwrap();
    assert_eq!(status.stx_mode & 0o777, 0o640);
}

fn null_reads_and_writes() {
    let maps = [FdMap::null(0), FdMap::null(1)];
    assert_eq!(answer(probe(&["wait", "pid"]).fds(&maps)), "");
}

fn strays_are_closed_with_neither_close_range_nor_proc() {
    unshare_mounts();
    fs::mount("tmpfs", "/proc", 0).unwrap();
    seccomp::fail(nr::CLOSE_RANGE, Errno::NOSYS);
    let maps = [FdMap::new(put("a", 900, 0), 7)];
    // One that is open can be past even the hard limit.
    put("stray", 901, 0);
    support::set_limit(k::RLIMIT_NOFILE, 64, 64);
    assert_eq!(extra_fds(probe(&[]).fds(&maps)), "7=?");
}

fn a_thousand_maps_fit_under_a_limit_of_1024() {
    need::real_kernel();
    support::set_limit(k::RLIMIT_NOFILE, 1024, 1024);
    sys!(nr::CLOSE_RANGE, 3, u32::MAX, 0).unwrap();
    let sources: Vec<_> = (3..1003).map(|fd| put(fd, fd, k::O_CLOEXEC)).collect();
    // Multiplying by 7 makes cycles of many lengths.
    let source_of = |index: usize| sources[index * 7 % 1000];
    let maps: Vec<_> = (0..1000).map(|i| FdMap::new(source_of(i), i as i32 + 3)).collect();
    let expected: String =
        (0..1000).map(|i| format!("{}={} ", i + 3, source_of(i).as_raw_fd())).collect();
    assert_eq!(extra_fds(probe(&[]).fds(&maps)), expected.trim());
    seccomp::fail(k::__NR_clone3, Errno::NOSYS);
    seccomp::fail(nr::CLOSE_RANGE, Errno::NOSYS);
    assert_eq!(extra_fds(probe(&[]).fds(&maps)), expected.trim());
}

fn a_plain_spawn_needs_no_free_descriptor() {
    need::clone3();
    let command = probe(&[]);
    support::set_limit(k::RLIMIT_NOFILE, 64, 64);
    while sys!(nr::DUP, 2).is_ok() {}
    assert_eq!(support::wait(command.spawn().unwrap().pid()), Status::Exited(0));
}

/// The kernel shows how many entries the program's table has room for, and exec never shrinks it.
fn table_size(maps: &[FdMap<'_>]) -> u32 {
    answer(probe(&["status:FDSize"]).fds(maps)).parse().unwrap()
}

fn the_table_is_not_copied_whole() {
    need::clone3();
    put("high", 900, k::O_CLOEXEC);
    assert!(table_size(&[FdMap::new(put("low", 9, 0), 5)]) <= 64);
}

fn high_source() -> [FdMap<'static>; 2] {
    let high = put("high", 900, k::O_CLOEXEC);
    [FdMap::new(high, 3), FdMap::new(high, 5)]
}

const HIGH_SOURCE: &str = "3=high 5=high";

fn a_high_source_is_fetched_alone() {
    need::clone3();
    let parent = process::id().as_raw();
    let fetch = || sys!(nr::PIDFD_GETFD, sys!(nr::PIDFD_OPEN, parent, 0)?, 2, 0);
    let may_fetch = support::wait(support::fork(|| fetch().is_err().into())) == Status::Exited(0);
    need::that(may_fetch && own("status", "Seccomp") == "0", "pidfd-getfd");
    let maps = high_source();
    assert_eq!(extra_fds(probe(&[]).fds(&maps)), HIGH_SOURCE);
    assert!(table_size(&maps) <= 64);
}

fn a_high_source_arrives_where_it_cannot_be_fetched() {
    let (mut command, maps) = (probe_by_fd(&[]), high_source());
    support::in_child(|| {
        seccomp::kill_on(nr::PIDFD_GETFD);
        assert_eq!(extra_fds(command.fds(&maps)), HIGH_SOURCE);
    });
    // No ordinary user may trace a process that is not dumpable.
    be_ordinary();
    sys!(nr::PRCTL, linux_raw_sys::prctl::PR_SET_DUMPABLE, 0).unwrap();
    for _ in 0..2 {
        assert_eq!(extra_fds(command.fds(&maps)), HIGH_SOURCE);
    }
}

fn a_high_source_comes_from_the_calling_threads_table() {
    need::real_kernel();
    put("main-threads", 900, k::O_CLOEXEC);
    in_thread(|| {
        unshare(bareclone::CloneFlags::FILES);
        assert_eq!(extra_fds(probe(&[]).fds(&high_source())), HIGH_SOURCE);
    });
}

fn a_high_source_reaches_another_user() {
    need::root();
    let maps = high_source();
    for share in [false, true] {
        let mut command = probe_by_fd(&[]);
        assert_eq!(extra_fds(command.uid(USER).share_memory(share).fds(&maps)), HIGH_SOURCE);
    }
}

/// There is no second try here: the namespace ends with its first process.
fn a_high_source_reaches_the_init_of_an_unshared_pid_namespace() {
    need::root();
    unshare(bareclone::CloneFlags::NEWPID);
    assert_eq!(extra_fds(probe(&[]).fds(&high_source())), HIGH_SOURCE);
}

fn legacy_only_mode_makes_none_of_the_newer_calls() {
    let (mut command, maps) = (probe_by_fd(&[]), high_source());
    put("stray", 40, 0);
    // What the host has shown before must not count.
    assert_eq!(extra_fds(command.clone().fds(&[FdMap::null(9)])), "9=null");
    set_legacy_only(true);
    let pidfd_calls = [nr::PIDFD_OPEN, nr::PIDFD_GETFD, nr::PIDFD_SEND_SIGNAL];
    [k::__NR_clone3, nr::CLOSE_RANGE].into_iter().chain(pidfd_calls).for_each(seccomp::kill_on);
    command.fds(&maps).pidfd(true).parent_death_signal(Signal::KILL);
    for _ in 0..2 {
        assert_eq!(extra_fds(&mut command), HIGH_SOURCE);
    }
    assert_fails(command.clone().current_dir("/none"), bareclone::Step::Chdir, Errno::NOENT);
    let text = "clone3: set_tid needs clone3, which is not available";
    assert_says(command.set_tid(&[77]), bareclone::Step::Clone3, Errno::NOSYS, text);
}

fn a_standard_descriptor_that_is_close_on_exec_is_not_passed_on() {
    put("input", 0, k::O_CLOEXEC);
    for launch in Launch::ALL {
        assert_eq!(answers_by(launch, &probe(&["fds:1"])), [""]);
    }
    assert_eq!(answer(probe(&["fds:1"]).fds(&[FdMap::new(raw(0), 0)])), "0=input");
}

fn same_as_shares_the_file_that_the_child_opens() {
    let (log, flags) = (temp("log"), OpenFlags::WRONLY | OpenFlags::CREAT);
    // In any order, and through each other.
    let maps = [
        FdMap::same_as(2, 7),
        FdMap::same_as(1, 2),
        FdMap::open(log, flags, 0o644, 1),
        FdMap::same_as(7, 5),
    ];
    let questions = ["exists:/", "read:/proc/self/fdinfo/5", "fds:8"];
    assert_eq!(answer(probe(&questions).fds(&maps)), "");
    // Descriptor 5 has the position that the first answer left descriptor 1 at.
    let seen = fs::read(log);
    assert!(
        seen.starts_with("true\npos: 5 ") && seen.ends_with(" 1=log 2=log 5=log 7=log\n"),
        "{seen}"
    );
    assert_eq!(extra_fds(probe(&[]).fds(&[FdMap::same_as(1, 3)])), "3=pipe");
}

fn same_as_takes_only_the_programs_descriptors() {
    use bareclone::Step::Descriptors;
    let (_, _) = (put("secret", 9, k::O_CLOEXEC), put("stray", 10, 0));
    // The program's own file is at some low number while the maps are made.
    for source in (3..12).chain([-1]) {
        let maps = [FdMap::same_as(source, 20)];
        assert_fails(probe_by_fd(&[]).fds(&maps), Descriptors, Errno::BADF);
    }
    assert_fails(
        probe(&[]).inherit_fds(true).fds(&[FdMap::same_as(9, 1)]),
        Descriptors,
        Errno::BADF,
    );
    let text = "descriptors: descriptors are given as the same as each other, in a circle";
    let maps = [FdMap::same_as(5, 4), FdMap::same_as(6, 5), FdMap::same_as(5, 6)];
    assert_says(probe(&[]).fds(&maps), Descriptors, Errno::INVAL, text);
    assert_says(probe(&[]).fds(&[FdMap::same_as(10, 10)]), Descriptors, Errno::INVAL, text);
    assert_eq!(answer(probe(&["exists:/"]).fds(&[FdMap::same_as(1, 1)])), "true");
}

fn a_child_that_is_abandoned_for_a_second_try_has_left_no_trace() {
    use super::supervisor::{self, Reply};
    need::clone3();
    let (mut command, maps) = (probe(&[]), high_source());
    command.umask(0).current_dir("/").fds(&maps);
    for refused in [&[nr::PIDFD_GETFD][..], &[nr::CLOSE_RANGE, nr::UNSHARE]] {
        let subject = || {
            supervisor::enter();
            assert_eq!(support::wait(command.spawn().unwrap().pid()), Status::Exited(0));
        };
        let calls = supervisor::run(subject, |call| match (call.number, call.first_argument) {
            (nr::PRCTL, linux_raw_sys::prctl::PR_GET_SECCOMP) => Reply::Return(0),
            (number, _) if refused.contains(&number) => Reply::Fail(Errno::PERM),
            _ => Reply::Allow,
        });
        let traces = calls.iter().filter(|call| [nr::UMASK, nr::CHDIR].contains(&call.number));
        assert_eq!(traces.map(|call| call.process).collect::<Vec<_>>(), [2, 2]);
    }
}

fn a_high_source_passes_through_a_reserved_number_under_a_filter() {
    need::clone3();
    seccomp::kill_on(nr::PIDFD_GETFD);
    let maps = high_source();
    assert_eq!(FdMap::reserve_low_numbers(33), Err(Errno::INVAL));
    // With one number for the two maps, and then with enough.
    for (count, is_flat) in [(1, false), (2, true), (2, true)] {
        FdMap::reserve_low_numbers(count).unwrap();
        let files = || {
            fs::open_fds()
                .into_iter()
                .map(|fd| own("link", &format!("/proc/self/fd/{fd}")))
                .collect::<Vec<_>>()
        };
        let before = files();
        assert_eq!(extra_fds(probe(&[]).fds(&maps)), HIGH_SOURCE);
        assert_eq!(table_size(&maps) <= 64, is_flat);
        assert_fails(
            probe(&[]).fds(&maps).current_dir("/none"),
            bareclone::Step::Chdir,
            Errno::NOENT,
        );
        assert_eq!(files(), before);
        assert_eq!(before.iter().filter(|file| file.contains("eventpoll")).count(), count + 1);
    }
    assert!(!extra_fds(probe(&[]).inherit_fds(true)).contains("anon_inode"));
}
