//! Ids, groups and privileges.

use alloc::format;

use bareclone::{CloneFlags, Errno, FdMap, OpenFlags, Step, nr};
use linux_raw_sys::{general as k, prctl};

use super::kit::*;
use crate::harness::need;
use crate::support::{self, seccomp};

tests! {
    ids_past_16_bits_are_set_in_the_child_alone,
    groups_are_dropped_with_the_uid_unless_given,
    groups_are_never_carried_to_another_user,
    groups_are_kept_when_that_is_asked_for,
    an_ordinary_user_may_name_its_own_ids_and_no_others,
    the_caller_stays_dumpable_unless_memory_is_shared,
    joining_another_users_namespace_leaves_the_caller_dumpable,
    paths_are_reached_as_the_new_user,
    ambient_capabilities_outlast_the_uid,
    a_services_capabilities_do_not_pass_to_another_user,
    no_new_privs_is_set_in_the_child_alone,
}

const IDS: [&str; 3] = ["status:Uid", "status:Gid", "status:Groups"];

pub fn be_root_in_groups() {
    need::root();
    sys!(nr::SETGROUPS, 2, [5u32, 6].as_ptr()).unwrap();
}

fn ids_past_16_bits_are_set_in_the_child_alone() {
    be_root_in_groups();
    let expected = ["70001 70001 70001 70001", "70002 70002 70002 70002", "7 70003"];
    with_and_without_clone3(|| {
        let mut command = probe_by_fd(&IDS);
        assert_eq!(answers(command.uid(70_001).gid(70_002).groups(&[7, 70_003])), expected);
        assert_eq!([own("status", "Uid"), own("status", "Groups")], ["0 0 0 0", "5 6"]);
    });
}

fn groups_are_dropped_with_the_uid_unless_given() {
    be_root_in_groups();
    assert_eq!(answers(probe_by_fd(&IDS).uid(USER))[1..], [&own("status", "Gid"), ""]);
    assert_eq!(answers(probe_by_fd(&IDS).gid(USER))[2], "5 6");
    assert_eq!(answers(probe_by_fd(&IDS).groups(&[]))[2], "");
}

fn groups_are_never_carried_to_another_user() {
    be_root_in_groups();
    seccomp::fail(nr::SETGROUPS, Errno::PERM);
    assert_fails(probe_by_fd(&[]).uid(USER), Step::Groups, Errno::PERM);
}

fn an_ordinary_user_may_name_its_own_ids_and_no_others() {
    let (uid, gid) = be_ordinary();
    let (mut command, uid, gid) = (probe_by_fd(&IDS), uid as u32, gid as u32);
    assert_eq!(answers(command.uid(uid).gid(gid))[0], format!("{uid} {uid} {uid} {uid}"));
    assert_fails(command.clone().gid(gid + 1), Step::Gid, Errno::PERM);
    assert_fails(command.clone().groups(&[0]), Step::Groups, Errno::PERM);
    assert_eq!(refusal(command.uid(0)).errno(), Errno::PERM);
}

fn the_caller_stays_dumpable_unless_memory_is_shared() {
    need::root();
    with_and_without_clone3(|| {
        answers(probe_by_fd(&[]).uid(USER));
        answers(probe_by_fd(&[]).gid(USER));
        answers(probe_by_fd(&[]).groups(&[USER]).ambient_capabilities(&[k::CAP_KILL]));
        assert!(is_dumpable());
    });
    assert_eq!(answers(probe_by_fd(&IDS).uid(7).share_memory(true))[0], "7 7 7 7");
    assert_eq!(is_dumpable(), own("read", "/proc/sys/fs/suid_dumpable") == "1");
}

fn joining_another_users_namespace_leaves_the_caller_dumpable() {
    need::root();
    need::real_kernel();
    // Only the effective id counts for who owns a namespace.
    sys!(nr::SETRESUID, 0, USER, 0).unwrap();
    let resident = Resident::new(|command| _ = command.namespaces(CloneFlags::NEWUSER));
    sys!(nr::SETRESUID, 0, 0, 0).unwrap();
    support::become_user(0);
    let path = resident.namespace_path("user");
    let mut command = probe_by_fd(&["link:/proc/self/ns/user"]);
    command.join_namespaces(keep(open(&path)), CloneFlags::NEWUSER);
    assert_eq!(answer(&command), own("link", &path));
    assert!(is_dumpable());
}

fn paths_are_reached_as_the_new_user() {
    need::root();
    let maps = [FdMap::open(make_file("secret", "", 0o600), OpenFlags::RDONLY, 0, 0)];
    let mut command = probe_by_fd(&[]);
    command.uid(USER).gid(USER).ambient_capabilities(&[k::CAP_KILL]);
    assert_fails(command.clone().fds(&maps), Step::Open, Errno::ACCES);
    assert_fails(command.current_dir(make_dir("private", 0o700)), Step::Chdir, Errno::ACCES);
}

fn ambient_capabilities_outlast_the_uid() {
    need::root();
    let mut command = probe_by_fd(&["status:CapAmb", "status:CapEff"]);
    assert_eq!(answers(command.uid(USER)), ["0000000000000000"; 2]);
    // One from each half of the set.
    command.ambient_capabilities(&[k::CAP_KILL, k::CAP_SYSLOG]);
    assert_eq!(answers(&command), ["0000000400000020"; 2]);
    support::become_user(USER);
    assert_fails(&command, Step::Capabilities, Errno::PERM);
}

fn a_services_capabilities_do_not_pass_to_another_user() {
    need::root();
    let maps = [FdMap::open(make_file("secret", "", 0o600), OpenFlags::RDONLY, 0, 0)];
    let mut command = probe_by_fd(&["status:CapAmb", "status:CapEff"]);
    // Not root, but with these as ambient capabilities.
    let held = [k::CAP_DAC_OVERRIDE, k::CAP_SETGID, k::CAP_SETUID];
    let bits = held.iter().fold(0u32, |bits, capability| bits | 1 << capability);
    sys!(nr::PRCTL, prctl::PR_SET_KEEPCAPS, 1).unwrap();
    support::become_user(USER);
    support::capabilities::change(|sets| *sets = [bits.into(); 3]);
    held.into_iter().for_each(support::capabilities::make_ambient);
    assert_eq!(answers(command.uid(USER)), ["00000000000000c2"; 2]);
    assert_eq!(answers(command.uid(USER + 1)), ["0000000000000000"; 2]);
    assert_fails(command.clone().fds(&maps), Step::Open, Errno::ACCES);
    assert_eq!(answers(command.ambient_capabilities(&[k::CAP_SETGID])), ["0000000000000040"; 2]);
}

fn no_new_privs_is_set_in_the_child_alone() {
    let mut command = probe(&["status:NoNewPrivs"]);
    need::that(own("status", "NoNewPrivs") == "0", "new-privs");
    assert_eq!(answer(command.no_new_privs(true)), "1");
    assert_eq!(answer(command.no_new_privs(false)), "0");
}

fn groups_are_kept_when_that_is_asked_for() {
    be_root_in_groups();
    let mut command = probe_by_fd(&IDS);
    assert_eq!(answers(command.keep_groups(true).uid(USER))[2], "5 6");
    assert_eq!(answers(command.clone().groups(&[9]))[2], "9");
    assert_eq!(answers(command.keep_groups(false))[2], "");
}
