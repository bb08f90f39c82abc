//! Creating and joining namespaces.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use bareclone::{CloneFlags as F, Command, Errno, Step, nr};
use linux_raw_sys::general as k;

use super::kit::*;
use crate::harness::{need, temp_dir};
use crate::support::{self, fs, seccomp};

tests! {
    each_kind_is_created_alone,
    an_ordinary_user_is_told_to_add_newuser,
    an_ordinary_user_gets_a_hostname_and_a_fresh_proc,
    mounts_are_private_unless_asked_otherwise,
    a_fresh_proc_needs_a_mount_namespace_and_stays_in_it,
    a_fresh_proc_is_nosuid_nodev_and_noexec,
    a_fresh_proc_matches_the_modes_that_are_locked,
    a_hidden_proc_and_a_chroot_are_explained,
    id_maps_are_written_within_a_joined_user_namespace,
    an_intermediate_process_is_refused_while_a_pid_namespace_is_pending,
    each_kind_is_joined_alone,
    an_ordinary_user_joins_with_the_user_namespace,
    a_pidfd_joins_several_kinds,
    a_namespace_that_the_joined_user_does_not_own_is_joined_too,
    namespaces_are_created_within_those_joined,
    a_bad_join_is_an_error,
    a_time_namespace_is_created_and_joined,
    a_time_namespace_is_never_dropped_for_lack_of_clone3,
    a_pending_time_namespace_gets_the_program,
}

const KINDS: [(F, &str); 7] = [
    (F::NEWUSER, "user"),
    (F::NEWCGROUP, "cgroup"),
    (F::NEWIPC, "ipc"),
    (F::NEWNS, "mnt"),
    (F::NEWNET, "net"),
    (F::NEWPID, "pid"),
    (F::NEWUTS, "uts"),
];
const ALL: F = F::NEWUSER
    .union(F::NEWCGROUP.union(F::NEWIPC).union(F::NEWNS))
    .union(F::NEWNET.union(F::NEWPID).union(F::NEWUTS));
const TIME: [&str; 1] = ["link:/proc/self/ns/time"];

fn namespaces(command: &mut Command<'_>) -> Vec<String> {
    let questions = KINDS.map(|(_, name)| &*format!("link:/proc/self/ns/{name}").leak());
    answers(command.args(asking(&questions)))
}

/// The namespaces of `resident` for `kinds`, and this process's for the rest.
fn mixed(resident: &Resident, kinds: F) -> [String; 7] {
    KINDS.map(|(kind, name)| match kinds.contains(kind) {
        true => own("link", &resident.namespace_path(name)),
        false => own("link", &format!("/proc/self/ns/{name}")),
    })
}

fn resident_of(kinds: F) -> Resident {
    Resident::new(|command| _ = command.namespaces(kinds | F::NEWUSER).map_root_user())
}

fn joining_kinds(resident: &Resident, kinds: F) -> Command<'static> {
    let mut command = probe_by_fd(&[]);
    for (kind, name) in KINDS.into_iter().filter(|&(kind, _)| kinds.contains(kind)) {
        command.join_namespaces(keep(open(&resident.namespace_path(name))), kind);
    }
    command
}

fn each_kind_is_created_alone() {
    need::root();
    let ours = namespaces(&mut probe(&[]));
    for (kind, name) in KINDS {
        let seen = namespaces(probe_by_fd(&[]).namespaces(kind));
        let new: Vec<_> = seen.iter().filter(|link| !ours.contains(link)).collect();
        assert!(new.len() == 1 && new[0].starts_with(name), "{name}: {new:?}");
    }
}

fn an_ordinary_user_is_told_to_add_newuser() {
    be_ordinary();
    let text = "clone: NEWNET needs CAP_SYS_ADMIN; add NEWUSER to get it";
    assert_says(probe(&[]).namespaces(F::NEWNET), Step::Clone, Errno::PERM, text);
}

fn an_ordinary_user_gets_a_hostname_and_a_fresh_proc() {
    be_ordinary();
    let (name, before) = ("x".repeat(64), support::uname(1));
    let mut command =
        probe_by_fd(&["read:/proc/sys/kernel/hostname", "pid", "link:/proc/self", "status:Uid"]);
    command.namespaces(F::NEWUSER | F::NEWUTS | F::NEWPID | F::NEWNS);
    command.map_root_user().hostname(&*name).mount_proc(true);
    with_and_without_clone3(|| assert_eq!(answers(&command), [&name, "1", "1", "0 0 0 0"]));
    assert_eq!(support::uname(1), before);
}

fn mounts_are_private_unless_asked_otherwise() {
    unshare_mounts();
    fs::mount("tmpfs", temp_dir(), 0).unwrap();
    fs::mount("none", temp_dir(), k::MS_SHARED).unwrap();
    let mut command = probe(&["read:/proc/self/mountinfo"]);
    assert!(!answer(command.namespaces(F::NEWNS)).contains(" shared:"));
    assert!(answer(command.private_mounts(false)).contains(" shared:"));
}

fn a_fresh_proc_needs_a_mount_namespace_and_stays_in_it() {
    let (mut command, mut rooted) =
        (probe(&["link:/proc/self"]), probe_in_temp_root(&["link:/proc/self"]));
    fs::mount("none", "/proc", k::MS_SHARED).unwrap();
    let before = fs::read("/proc/self/mountinfo");
    let text = "mount: a fresh /proc needs a mount namespace of its own; add NEWNS";
    assert_says(command.mount_proc(true), Step::Mount, Errno::INVAL, text);
    assert_eq!(answer(command.namespaces(F::NEWNS | F::NEWPID).private_mounts(false)), "1");
    assert_fails(
        rooted.namespaces(F::NEWNS | F::NEWPID).mount_proc(true),
        Step::Mount,
        Errno::NOENT,
    );
    make_dir("proc", 0o755);
    assert_eq!(answer(&rooted), "1");
    assert_eq!(fs::read("/proc/self/mountinfo"), before);
}

fn each_kind_is_joined_alone() {
    need::root();
    let resident = resident_of(ALL);
    for (kind, _) in KINDS {
        assert_eq!(namespaces(&mut joining_kinds(&resident, kind)), mixed(&resident, kind));
    }
}

fn an_ordinary_user_joins_with_the_user_namespace() {
    be_ordinary();
    let resident = resident_of(ALL);
    with_and_without_clone3(|| {
        for kinds in [ALL, ALL - F::NEWPID] {
            assert_eq!(namespaces(&mut joining_kinds(&resident, kinds)), mixed(&resident, kinds));
        }
        for kind in [F::NEWUTS, F::NEWPID] {
            assert_fails(&joining_kinds(&resident, kind), Step::Join, Errno::PERM);
        }
    });
}

fn a_pidfd_joins_several_kinds() {
    need::linux(5, 8);
    be_ordinary();
    let kinds = F::NEWUSER | F::NEWUTS | F::NEWPID;
    let resident = resident_of(kinds | F::NEWIPC);
    let pidfd = raw(sys!(nr::PIDFD_OPEN, resident.child.pid().as_raw(), 0).unwrap() as i32);
    let seen = namespaces(probe_by_fd(&[]).join_namespaces(pidfd, kinds));
    assert_eq!(seen, mixed(&resident, kinds));
}

fn a_namespace_that_the_joined_user_does_not_own_is_joined_too() {
    need::root();
    let (user, host) = (resident_of(F::NEWUSER), resident_of(F::NEWUTS));
    let (mut command, uts) = (joining_kinds(&user, F::NEWUSER), host.namespace_path("uts"));
    let seen = namespaces(command.join_namespaces(keep(open(&uts)), F::NEWUTS));
    assert_eq!([&seen[0], &seen[6]], [&mixed(&user, F::NEWUSER)[0], &own("link", &uts)]);
}

fn namespaces_are_created_within_those_joined() {
    be_ordinary();
    let resident = resident_of(F::NEWPID);
    // Only the joined user namespace gives the right to create this one.
    let mut command = joining_kinds(&resident, F::NEWUSER | F::NEWPID);
    let seen = namespaces(command.namespaces(F::NEWUTS).hostname("inner"));
    let expected = mixed(&resident, F::NEWUSER | F::NEWPID);
    assert!(seen[..6] == expected[..6] && seen[6] != expected[6], "{seen:?}");
    assert_eq!(command.namespaces(F::NEWPID).spawn().unwrap_err().errno(), Errno::INVAL);
}

fn a_bad_join_is_an_error() {
    need::real_kernel();
    let uts = open("/proc/self/ns/uts");
    let text = "setns: not a namespace of that kind, or one that the caller cannot enter";
    for kind in [F::NEWNET, F::NEWPID] {
        assert_says(probe(&[]).join_namespaces(&uts, kind), Step::Join, Errno::INVAL, text);
    }
    for kind in [F::empty(), F::VM] {
        assert_fails(probe(&[]).join_namespaces(&uts, kind), Step::Clone, Errno::INVAL);
    }
}

fn a_time_namespace_is_created_and_joined() {
    need::time_namespace();
    need::root();
    let resident = Resident::new(|command| _ = command.namespaces(F::NEWTIME));
    let path = resident.namespace_path("time");
    assert_ne!(own("link", &path), answer(&probe(&TIME)));
    assert_eq!(answer(probe(&TIME).join_namespaces(&open(&path), F::NEWTIME)), own("link", &path));
}

fn a_time_namespace_is_never_dropped_for_lack_of_clone3() {
    need::real_kernel();
    seccomp::fail(k::__NR_clone3, Errno::NOSYS);
    let text = "clone3: NEWTIME needs clone3, which is not available";
    assert_says(probe(&[]).namespaces(F::NEWTIME), Step::Clone3, Errno::NOSYS, text);
}

fn a_pending_time_namespace_gets_the_program() {
    need::time_namespace();
    need::root();
    with_and_without_clone3(|| {
        unshare(F::NEWTIME);
        assert_eq!(answer(&probe(&TIME)), own("link", "/proc/self/ns/time_for_children"));
    });
}

/// The options of the mount that is on top at /proc.
fn options_of_proc(command: &mut Command<'_>) -> String {
    let mounts = answer(command.args(asking(&["read:/proc/self/mountinfo"])));
    mounts.rsplit_once(" /proc ").unwrap().1.split(' ').next().unwrap().into()
}

fn with_fresh_proc() -> Command<'static> {
    probe_by_fd(&[]).namespaces(F::NEWUSER | F::NEWNS | F::NEWPID).mount_proc(true).clone()
}

fn a_fresh_proc_is_nosuid_nodev_and_noexec() {
    be_ordinary();
    assert!(options_of_proc(&mut with_fresh_proc()).starts_with("rw,nosuid,nodev,noexec"));
}

fn a_fresh_proc_matches_the_modes_that_are_locked() {
    unshare_mounts();
    for (flags, expected) in [
        (k::MS_NOATIME, "rw,nosuid,nodev,noexec,noatime"),
        (k::MS_STRICTATIME, "rw,nosuid,nodev,noexec"),
        (k::MS_RELATIME | k::MS_NODIRATIME, "rw,nosuid,nodev,noexec,nodiratime,relatime"),
        (k::MS_NOATIME | k::MS_RDONLY, "ro,nosuid,nodev,noexec,noatime"),
    ] {
        fs::mount("none", "/proc", k::MS_REMOUNT | k::MS_BIND | flags).unwrap();
        assert_eq!(options_of_proc(&mut with_fresh_proc()), expected);
    }
}

fn a_hidden_proc_and_a_chroot_are_explained() {
    let says = |command: &Command<'_>, errno, part| {
        let error = command.spawn().unwrap_err();
        assert_eq!((error.step(), error.errno()), (Step::Mount, errno));
        assert!(format!("{error}").contains(part), "{error}");
    };
    unshare_mounts();
    let mut command = with_fresh_proc();
    says(
        command.clone().namespaces(F::NEWUSER | F::NEWNS),
        Errno::PERM,
        "a fresh /proc needs NEWPID",
    );
    fs::mount("tmpfs", "/proc/sys", 0).unwrap();
    says(&command, Errno::PERM, "with no part of it covered");
    sys!(nr::CHROOT, fs::c(temp_dir()).as_ptr()).unwrap();
    says(
        command.namespaces(F::NEWNS),
        Errno::INVAL,
        "the root is not a mount point, as in a chroot",
    );
}

fn id_maps_are_written_within_a_joined_user_namespace() {
    be_ordinary();
    let resident = resident_of(F::NEWPID | F::NEWNS);
    with_and_without_clone3(|| {
        let mut command = joining_kinds(&resident, F::NEWUSER | F::NEWPID | F::NEWNS);
        command.args(asking(&["read:/proc/self/uid_map", "read:/proc/sys/kernel/hostname"]));
        command.namespaces(F::NEWUSER | F::NEWUTS).hostname("inner").map_user(5);
        for launch in Launch::ALL {
            assert_eq!(answers_by(launch, &command), ["5 0 1", "inner"]);
        }
        let (own_id, ranges) = ([bareclone::IdMap::new(6, 0, 1)], [bareclone::IdMap::new(5, 0, 2)]);
        assert_eq!(answers(command.clone().uid_map(&own_id))[0], "6 0 1");
        let error = command.uid_map(&ranges).spawn().unwrap_err();
        assert!(format!("{error}").contains("only root may map other ids"), "{error}");
    });
}

fn an_intermediate_process_is_refused_while_a_pid_namespace_is_pending() {
    need::root();
    let mut command = probe(&[]);
    command.join_namespaces(keep(open("/proc/self/ns/ipc")), F::NEWIPC).namespaces(F::NEWUTS);
    unshare(F::NEWPID);
    let _init = Resident::new(|_| {});
    let error = command.spawn().unwrap_err();
    assert_eq!((error.step(), error.errno()), (Step::Clone, Errno::OPNOTSUPP));
    assert_eq!(support::children_of(bareclone::process::id()).len(), 1);
}
