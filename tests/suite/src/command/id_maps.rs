//! The id maps of a new user namespace.

use alloc::format;
use alloc::vec::Vec;

use bareclone::{CloneFlags, Command, Errno, FdMap, IdMap, OpenFlags, Step, nr};
use linux_raw_sys::{general as k, prctl};

use super::identity::be_root_in_groups;
use super::kit::*;
use super::supervisor::{self, Reply};
use crate::harness::need;
use crate::support::{self, fs};

tests! {
    root_maps_itself_only_with_cap_setfcap,
    a_uid_that_looks_like_an_errno_is_mapped,
    an_ordinary_user_maps_its_own_ids,
    an_ordinary_user_maps_no_others,
    ranges_are_mapped_before_the_ids_are_set,
    ranges_are_mapped_through_the_proc_of_another_pid_namespace,
    ranges_are_mapped_while_a_pid_namespace_is_pending,
    setgroups_is_allowed_or_denied_as_asked,
    bad_ranges_are_an_error,
    a_map_that_cannot_be_written_is_explained,
    a_child_that_is_killed_before_its_maps_are_written_is_reported_so,
    an_unmapped_caller_is_not_taken_for_the_overflow_user,
    an_unmapped_caller_reaches_paths_only_as_the_new_user,
}

const WIDE: [IdMap; 2] = [IdMap::new(0, 100_000, 65_536), IdMap::new(70_000, 5, 1)];

fn mapping<'a>() -> Command<'a> {
    let files = ["read:/proc/self/uid_map", "read:/proc/self/gid_map", "read:/proc/self/setgroups"];
    let mut command = probe_by_fd(&[files[0], files[1], files[2], "status:Uid", "status:CapEff"]);
    command.namespaces(CloneFlags::NEWUSER).clone()
}

fn an_ordinary_user_maps_its_own_ids() {
    let (uid, gid) = be_ordinary();
    let (uids, gids) = ([IdMap::new(5, uid as u32, 1)], [IdMap::new(6, gid as u32, 1)]);
    let expected = [&format!("5 {uid} 1"), &format!("6 {gid} 1"), "deny", "5 5 5 5"];
    with_and_without_clone3(|| {
        assert_eq!(answers(mapping().map_user(5).map_group(6))[..4], expected);
        assert_eq!(answers(mapping().uid_map(&uids).gid_map(&gids))[..4], expected);
        assert_eq!(answers(mapping().uid_map(&uids).map_group(6).uid(5).gid(6))[..4], expected);
        // Root keeps its capabilities only if it is mapped before the exec.
        let seen = answers(mapping().map_root_user());
        assert!(seen[3] == "0 0 0 0" && seen[4].ends_with("ffffffff"), "{seen:?}");
        assert!(is_dumpable());
    });
}

fn an_ordinary_user_maps_no_others() {
    be_ordinary();
    let text = "id map: the caller may not map these ids, or allow setgroups";
    assert_says(mapping().uid_map(&WIDE), Step::IdMap, Errno::PERM, text);
    assert_says(mapping().map_root_user().setgroups(true), Step::IdMap, Errno::PERM, text);
    let text = "setgid: the id is not mapped in this user namespace";
    assert_says(mapping().map_root_user().gid(1), Step::Gid, Errno::INVAL, text);
}

fn assert_wide_ranges_are_mapped() {
    let wide = "0 100000 65536 70000 5 1";
    let seen = answers(mapping().uid_map(&WIDE).gid_map(&WIDE).uid(7).gid(7));
    assert_eq!(seen, [wide, wide, "allow", "7 7 7 7", "0000000000000000"]);
    assert_eq!(answers(mapping().uid_map(&WIDE))[..2], [wide, ""]);
}

fn ranges_are_mapped_before_the_ids_are_set() {
    be_root_in_groups();
    with_and_without_clone3(assert_wide_ranges_are_mapped);
    let most: Vec<_> = (0..340).map(|id| IdMap::new(id, id, 1)).collect();
    assert_eq!(answers(mapping().uid_map(&most))[0].split(' ').count(), 340 * 3);
}

fn ranges_are_mapped_through_the_proc_of_another_pid_namespace() {
    need::root();
    unshare(CloneFlags::NEWPID);
    support::in_child(assert_wide_ranges_are_mapped);
}

fn ranges_are_mapped_while_a_pid_namespace_is_pending() {
    need::root();
    unshare(CloneFlags::NEWPID);
    let _init = Resident::new(|_| {});
    assert_wide_ranges_are_mapped();
}

fn setgroups_is_allowed_or_denied_as_asked() {
    need::root();
    assert_eq!(answers(mapping().map_root_user().setgroups(true).groups(&[0]))[2], "allow");
    assert_eq!(answers(mapping().gid_map(&WIDE).setgroups(false))[2], "deny");
    assert_eq!(answers(mapping().setgroups(false))[..3], ["", "", "deny"]);
    assert_fails(mapping().map_root_user().groups(&[0]), Step::Groups, Errno::PERM);
}

fn bad_ranges_are_an_error() {
    need::root();
    let too_many = |count| (0..count).map(|id| IdMap::new(id, id, 1)).collect::<Vec<_>>();
    let text = "id map: ranges are empty, overlap, wrap around or are too many";
    for ranges in [
        &[][..],
        &[IdMap::new(0, 0, 0)],
        &[IdMap::new(0, 0, 10), IdMap::new(5, 100, 10)],
        &[IdMap::new(5, 5, u32::MAX)],
        &too_many(341),
        &too_many(5000),
    ] {
        assert_says(mapping().uid_map(ranges), Step::IdMap, Errno::INVAL, text);
    }
}

fn a_map_that_cannot_be_written_is_explained() {
    unshare_mounts();
    let commands = [mapping().map_root_user().clone(), mapping().uid_map(&WIDE).clone()];
    support::in_child(|| {
        support::become_user(USER);
        sys!(nr::PRCTL, prctl::PR_SET_DUMPABLE, 0).unwrap();
        let text = "id map: the caller is not dumpable, or a policy forbids it";
        assert_says(&commands[0], Step::IdMap, Errno::ACCES, text);
    });
    fs::mount("tmpfs", "/proc", k::MS_RDONLY).unwrap();
    for command in commands {
        let text = "id map: /proc is not mounted, or does not show the child (ENOENT)";
        assert_eq!(format!("{}", command.spawn().unwrap_err()), text);
    }
}

fn a_child_that_is_killed_before_its_maps_are_written_is_reported_so() {
    let ranges = [IdMap::new(0, be_ordinary().0 as u32, 1)];
    let command = mapping().uid_map(&ranges).clone();
    let subject = || {
        supervisor::enter();
        let error = command.spawn().unwrap_err();
        // Linux 7.3 lets the maps of a dead child be written. The step is then the one that the child was at.
        let steps = [Step::IdMap, Step::Clone, Step::Descriptors, Step::Channel];
        assert!(steps.contains(&error.step()) && error.errno() == Errno::CANCELED, "{error}");
        support::assert_no_children();
    };
    supervisor::run(subject, |call| {
        match (call.process, call.number) {
            (0, nr::OPENAT) if call.nth == 0 => {
                support::children_of(call.pid).into_iter().for_each(supervisor::kill_and_wait);
            }
            _ => {}
        }
        Reply::Allow
    });
}

/// To itself, a process whose uid is not mapped seems to be 65534, which here is another user.
fn an_unmapped_caller_is_not_taken_for_the_overflow_user() {
    be_root_in_groups();
    assert_fails(mapping().uid_map(&WIDE).uid(65_534), Step::Groups, Errno::PERM);
    assert_eq!(answers(mapping().map_user(65_534).uid(65_534))[3], "65534 65534 65534 65534");
}

/// The kernel takes capabilities away at a change of uid only from the namespace's root.
fn an_unmapped_caller_reaches_paths_only_as_the_new_user() {
    need::root();
    let secret = make_file("secret", "", 0o600);
    sys!(nr::FCHOWNAT, k::AT_FDCWD, fs::c(secret).as_ptr(), 100_001, 100_001, 0).unwrap();
    let (mut command, maps) = (mapping(), [FdMap::open(secret, OpenFlags::RDONLY, 0, 0)]);
    command.uid_map(&WIDE).gid_map(&WIDE).gid(7).fds(&maps);
    assert_fails(command.uid(7), Step::Open, Errno::ACCES);
    assert_eq!(answers(command.uid(1))[3], "1 1 1 1");
    assert_eq!(answers(command.uid(0))[3], "0 0 0 0");
}

fn root_maps_itself_only_with_cap_setfcap() {
    need::root();
    need::linux(5, 12);
    support::capabilities::change(|sets| sets[0] &= !(1 << k::CAP_SETFCAP));
    let text = "id map: root may map its own uid only if it has CAP_SETFCAP";
    assert_says(mapping().map_root_user(), Step::IdMap, Errno::PERM, text);
    assert_says(mapping().uid_map(&[IdMap::new(5, 0, 1)]), Step::IdMap, Errno::PERM, text);
}

fn a_uid_that_looks_like_an_errno_is_mapped() {
    need::root();
    let mut command = mapping();
    support::become_user(u32::MAX - 1);
    need::user_namespace();
    assert_eq!(answers(command.map_root_user())[..2], ["0 4294967294 1"; 2]);
}
