//! Requests that `spawn` refuses, with the step, the errno and the text, and with nothing left behind.

use alloc::vec;

use bareclone::{CloneFlags, Command, Errno, FdMap, Limit, OpenFlags, Resource, Signal, Step};
use linux_raw_sys::general as k;

use super::kit::*;
use crate::harness::{need, own_path};
use crate::support::{self, signals};

tests! {
    an_exec_error_comes_back_on_every_way,
    an_exec_error_comes_back_with_sigchld_ignored,
    a_bad_directory_is_an_error,
    a_nul_in_a_string_is_an_error,
    too_many_arguments_are_an_error,
    bad_descriptor_maps_are_errors,
    a_closed_descriptor_is_an_error_wherever_it_is_given,
    values_out_of_range_are_errors,
    an_option_without_its_namespace_is_an_error,
    an_overlong_hostname_is_an_error,
}

/// Its own error would be `ENOENT` at exec.
fn doomed<'a>() -> Command<'a> {
    Command::new("/no/such/program")
}

fn an_exec_error_comes_back_on_every_way() {
    let (uid, _) = be_ordinary();
    let ranges = [bareclone::IdMap::new(0, uid as u32, 1)];
    let user = doomed().namespaces(CloneFlags::NEWUSER).pidfd(true).clone();
    with_and_without_clone3(|| {
        for command in [
            &doomed(),
            doomed().inherit_fds(true),
            doomed().uid(uid as u32),
            doomed().traced(true),
            user.clone().uid_map(&ranges),
            user.clone().uid_map(&ranges).uid(0),
        ] {
            assert_fails(command, Step::Exec, Errno::NOENT);
        }
    });
}

fn an_exec_error_comes_back_with_sigchld_ignored() {
    signals::set_action(Signal::CHLD, signals::IGNORE);
    assert_fails(&doomed(), Step::Exec, Errno::NOENT);
    support::until_children_are_released();
}

fn a_bad_directory_is_an_error() {
    let text = "chdir: no such file or directory";
    assert_says(doomed().current_dir("/no/such"), Step::Chdir, Errno::NOENT, text);
    assert_says(doomed().current_dir(""), Step::Chdir, Errno::NOENT, text);
    assert_fails(doomed().current_dir_fd(&open("/dev/null")), Step::Chdir, Errno::NOTDIR);
    assert_fails(doomed().chroot("/no/such"), Step::Chroot, Errno::NOENT);
}

fn a_nul_in_a_string_is_an_error() {
    for command in [&Command::new("a\0b"), doomed().args(&["a\0b"]), doomed().environ(&["A=\0"])] {
        assert_says(command, Step::Arguments, Errno::INVAL, "arguments: a string has a NUL in it");
    }
    assert_fails(Command::new("/bin/sh\0x").arg0("sh"), Step::Exec, Errno::INVAL);
    assert_fails(doomed().current_dir("/\0x"), Step::Chdir, Errno::INVAL);
}

fn too_many_arguments_are_an_error() {
    // One string of more than 32 pages; more than 6 MiB in all; and too much to be worth reading.
    let (text, len) = (b"x".repeat(2 << 20), 63 << 20);
    let unread = unsafe { core::slice::from_raw_parts(support::map(len, k::MAP_PRIVATE), len) };
    for (args, step) in [
        (vec![&text[..]], Step::Exec),
        (vec![&text[..100_000]; 64], Step::Exec),
        (vec![&text[..1 << 20], unread], Step::Arguments),
    ] {
        let error = refusal(Command::new(own_path()).args(&args[..]));
        assert_eq!((error.step(), error.errno()), (step, Errno::TOOBIG));
        assert!(
            alloc::format!("{error}")
                .starts_with(&alloc::format!("{step}: argument list too long"))
        );
    }
}

fn bad_descriptor_maps_are_errors() {
    let file = open("/dev/null");
    let (twice, bad) = (
        "a target descriptor is given twice",
        "a source is closed, or a target is negative or past RLIMIT_NOFILE",
    );
    support::set_limit(k::RLIMIT_NOFILE, 100, 100);
    for (maps, errno, text) in [
        (&[FdMap::new(&file, 5), FdMap::null(1), FdMap::new(&file, 5)][..], Errno::INVAL, twice),
        (&[FdMap::null(0), FdMap::close(0)], Errno::INVAL, twice),
        (&[FdMap::new(raw(77), 1)], Errno::BADF, bad),
        (&[FdMap::new(raw(-1), 1)], Errno::BADF, bad),
        (&[FdMap::new(&file, -1)], Errno::BADF, bad),
        (&[FdMap::new(&file, 100)], Errno::BADF, bad),
        (&[FdMap::null(i32::MAX)], Errno::BADF, bad),
    ] {
        let text = alloc::format!("descriptors: {text}");
        assert_says(doomed().fds(maps), Step::Descriptors, errno, &text);
    }
    let maps = [FdMap::open("/no/such", OpenFlags::RDONLY, 0, 0)];
    assert_says(doomed().fds(&maps), Step::Open, Errno::NOENT, "open: no such file or directory");
}

fn a_closed_descriptor_is_an_error_wherever_it_is_given() {
    // The lowest free number, which the library's own pidfd or pipe is about to get.
    let closed = raw(open("/dev/null").as_raw_fd());
    let maps = [FdMap::new(closed, 1)];
    for (command, step) in [
        (&mut Command::from_fd(closed, "x"), Step::Exec),
        (doomed().fds(&maps), Step::Descriptors),
        (doomed().current_dir_fd(closed), Step::Chdir),
        (doomed().join_namespaces(closed, CloneFlags::NEWUTS), Step::Join),
        (doomed().setsid(true).controlling_terminal(closed), Step::Terminal),
        (doomed().give_up_terminal(closed), Step::Terminal),
        (doomed().foreground(closed), Step::Terminal),
    ] {
        assert_fails(command.parent_death_signal(Signal::KILL), step, Errno::BADF);
    }
}

fn values_out_of_range_are_errors() {
    let limits = [Limit::new(Resource::NOFILE, 20, 10)];
    let uid = sys!(bareclone::nr::GETEUID).unwrap() as u32;
    for (command, step, text) in [
        (doomed().nice(20), Step::Nice, "setpriority: a nice value runs from -20 to 19"),
        (doomed().limits(&limits), Step::Limit, "prlimit: the soft limit is above the hard one"),
        (doomed().uid(uid).gid(u32::MAX), Step::Gid, "setgid: 4294967295 is not an id"),
        (doomed().uid(u32::MAX), Step::Uid, "setuid: 4294967295 is not an id"),
        (
            doomed().namespaces(CloneFlags::EMPTY_MNTNS),
            Step::Clone,
            "clone: a command does not take EMPTY_MNTNS; use NEWNS, and a list of mounts",
        ),
        (doomed().namespaces(CloneFlags::VM), Step::Clone, "clone: VM is not a namespace"),
        (doomed().process_group(-1), Step::Setpgid, "setpgid: invalid argument"),
        (
            doomed().ambient_capabilities(&[64]),
            Step::Capabilities,
            "capabilities: invalid argument",
        ),
    ] {
        assert_says(command, step, Errno::INVAL, text);
    }
}

fn an_option_without_its_namespace_is_an_error() {
    let hostname = support::uname(1);
    for (command, step, text) in [
        (
            doomed().hostname(&*hostname),
            Step::Hostname,
            "sethostname: a hostname needs a UTS namespace of its own; add NEWUTS",
        ),
        (
            doomed().map_root_user(),
            Step::IdMap,
            "id map: id maps need a user namespace of their own; add NEWUSER",
        ),
    ] {
        assert_says(command, step, Errno::INVAL, text);
    }
}

fn an_overlong_hostname_is_an_error() {
    need::user_namespace();
    let (name, mut command) = ("x".repeat(65), doomed());
    command.namespaces(CloneFlags::NEWUSER | CloneFlags::NEWUTS).hostname(&*name);
    let text = "sethostname: a hostname has at most 64 bytes";
    assert_says(&command, Step::Hostname, Errno::INVAL, text);
    assert_fails(command.hostname("a\0b"), Step::Hostname, Errno::INVAL);
}
