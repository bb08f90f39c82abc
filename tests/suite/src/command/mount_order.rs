//! No entry of a list of mounts undoes another, and no other option undoes an entry.

use alloc::format;

use bareclone::{CloneFlags as F, Command, Errno, FdMap, Mount, Propagation, Step, nr};
use linux_raw_sys::general as k;

use super::escapes::image;
use super::kit::*;
use super::mounts::{be_ordinary_with_probe, in_new_root, in_place, with_and_without_setattr};
use crate::harness::{need, temp_dir};
use crate::programs::program;
use crate::support::{self, fs};

tests! {
    a_remount_leaves_a_read_only_tmpfs_so,
    a_remount_of_the_root_tells_its_own_mounts_among_copies,
    propagation_outlasts_later_entries_and_uncovers_nothing,
    a_shared_root_leaves_no_old_root_beneath,
    an_old_root_over_a_shared_mount_is_not_merely_covered,
    no_link_leads_the_callers_directory_elsewhere,
    a_link_into_proc_leads_to_the_fresh_one,
    mount_proc_gets_its_place_before_a_remount_and_is_not_repeated_after,
    a_mask_holds_from_either_root_of_a_chroot,
    a_relative_guard_holds_or_is_refused,
    a_descriptor_for_null_cannot_change_the_callers_file,
    no_copy_uncovers_what_an_unbindable_mount_of_the_callers_hides,
}

/// A probe that is `/probe` in the root that `entries` make, with a fresh /proc.
fn with_proc(questions: &[&str], entries: &[Mount<'static>]) -> Command<'static> {
    let mut command = Command::new("/probe");
    command.args(asking(questions)).mounts(entries.to_vec().leak());
    command.namespaces(F::NEWNS | F::NEWPID).mount_proc(true).clone()
}

fn the_probe() -> Mount<'static> {
    Mount::bind(program("suite"), "/probe")
}

fn a_remount_leaves_a_read_only_tmpfs_so() {
    be_ordinary_with_probe();
    let entries = [
        Mount::tmpfs("/a/fixed").read_only(),
        Mount::dev("/dev").read_only(),
        Mount::remount("/a").no_exec(),
        Mount::remount("/dev/shm").no_exec(),
        Mount::directory("/a/fixed/late"),
    ];
    let questions =
        ["node:/a/fixed/late/new", "node:/dev/shm/new", "node:/a/new", "write:/dev/null"];
    with_and_without_setattr(|| {
        assert_eq!(
            answers(&in_new_root(&questions, &entries)),
            ["EROFS", "EROFS", "made", "written"]
        );
    });
}

fn a_remount_of_the_root_tells_its_own_mounts_among_copies() {
    unshare_mounts();
    let [root, ..] = ["root", "root/a", "root/a/b", "root/a/b/c"].map(|name| make_dir(name, 0o755));
    fs::mount("tmpfs", make_dir("root/a/b/c/own", 0o755), k::MS_NOEXEC).unwrap();
    let questions = ["/", "/a", "/a/b/c", "/a/b/c/own", "/a/tmp", "/a/b/tmp"]
        .map(|folder| &*format!("node:{folder}/new").leak());
    with_and_without_setattr(|| {
        for paths in [&["/a"][..], &["/a/b", "/a"], &["/a", "/a/b"]] {
            let mut entries = alloc::vec![Mount::bind(root, "/"), the_probe()];
            entries.extend(["/a/tmp", "/a/b/tmp"].map(Mount::tmpfs));
            entries.extend(paths.iter().map(|&path| Mount::remount(path).no_exec()));
            entries.push(Mount::remount("/").read_only());
            let said = answers(&with_proc(&questions, &entries));
            assert_eq!(said, ["EROFS", "EROFS", "EROFS", "EROFS", "made", "made"], "{paths:?}");
        }
    });
}

fn propagation_outlasts_later_entries_and_uncovers_nothing() {
    unshare_mounts();
    let [data, ..] = ["data", "data/a", "data/a/hidden"].map(|name| make_dir(name, 0o755));
    make_file("data/a/hidden/secret", "", 0o644);
    let entries = [
        Mount::filesystem("tmpfs", "", temp("data/a/hidden"), "shared"),
        Mount::tmpfs("/"),
        the_probe(),
        Mount::bind(data, "/data"),
        Mount::filesystem("tmpfs", "", "/data/a/hidden", "unbindable"),
        Mount::filesystem("tmpfs", "", "/common", "shared"),
        Mount::remount("/data/a").read_only(),
        Mount::from_fd(keep(open(data)), "/again"),
    ];
    let questions = ["list:/data/a/hidden", "shares", "cwd", "read:/proc/self/mountinfo"];
    let said = answers(&with_proc(&questions, &entries));
    assert_eq!(said[..3], ["", "true", "/"]);
    assert!(said[3].contains("/data/a/hidden ro,relatime unbindable"), "{}", said[3]);
}

fn a_shared_root_leaves_no_old_root_beneath() {
    unshare_mounts();
    let is_left_with = |options| {
        let entries = [Mount::filesystem("tmpfs", "", "/", options), the_probe()];
        let (reader, writer) = bareclone::pipe().unwrap();
        let maps = [FdMap::new(&reader, 0)];
        let child = with_proc(&["wait"], &entries).clone().fds(&maps).spawn().unwrap();
        let namespace = open(&format!("/proc/{}/ns/mnt", child.pid()));
        let is_left = support::shared(core::cell::Cell::new(false));
        support::in_child(|| {
            sys!(nr::SETNS, namespace.as_raw_fd(), 0).unwrap();
            sys!(nr::UMOUNT2, c"/".as_ptr(), k::MNT_DETACH).unwrap();
            sys!(nr::SETNS, namespace.as_raw_fd(), 0).unwrap();
            is_left.set(fs::exists(temp_dir()));
        });
        drop(writer);
        support::wait(child.pid());
        is_left.get()
    };
    // The root of an initramfs is left in either case.
    assert_eq!(is_left_with("shared"), is_left_with("private"));
    let entries = [Mount::filesystem("tmpfs", "", "/", "shared"), the_probe()];
    assert_eq!(answer(&with_proc(&["shares"], &entries)), "true");
}

fn an_old_root_over_a_shared_mount_is_not_merely_covered() {
    unshare_mounts();
    let (command, entries) = (probe_by_fd(&[]), [Mount::tmpfs("/")]);
    fs::mount("tmpfs", "/", 0).unwrap();
    sys!(nr::CHROOT, c"/..".as_ptr()).unwrap();
    fs::mount("none", "/", k::MS_SHARED).unwrap();
    fs::mount("tmpfs", "/", 0).unwrap();
    sys!(nr::CHROOT, c"/..".as_ptr()).unwrap();
    fs::make_dir("/proc").unwrap();
    fs::mount("proc", "/proc", 0).unwrap();
    let error = command.clone().namespaces(F::NEWNS).mounts(&entries).spawn().unwrap_err();
    assert!(format!("{error}").contains("the old root cannot be unmounted"), "{error}");
}

fn no_link_leads_the_callers_directory_elsewhere() {
    image(&[]);
    let place = make_dir("place", 0o755);
    make_dir("root/closed", 0o700);
    make_dir("root/closed/inner", 0o755);
    link("closed/inner", temp("root/in"));
    for name in ["place/out", "place/in"] {
        sys!(nr::CHDIR, fs::c(make_dir(name, 0o755)).as_ptr()).unwrap();
        let entries = [Mount::bind(temp("root"), place)];
        let mut command = probe_by_fd(&["cwd"]);
        assert_eq!(answer(command.namespaces(F::NEWNS).mounts(&entries).uid(USER)), "/", "{name}");
    }
}

fn a_link_into_proc_leads_to_the_fresh_one() {
    unshare_mounts();
    let start = [Mount::tmpfs("/"), the_probe(), Mount::symlink("/proc/version", "/version")];
    for (entry, text) in [
        (Mount::mask("/version"), ""),
        (Mount::file("/version", "ours"), "ours"),
        (Mount::file("/new/../version", "ours"), "ours"),
    ] {
        let command =
            with_proc(&["read:/version", "link:/proc/self"], &[&start[..], &[entry]].concat());
        assert_eq!(answers(&command), [text, "1"], "{entry}");
    }
}

fn mount_proc_gets_its_place_before_a_remount_and_is_not_repeated_after() {
    unshare_mounts();
    let questions = ["read:/proc/cmdline", "write:/proc/self/comm", "node:/new"];
    let entries = [Mount::tmpfs("/"), the_probe(), Mount::remount("/").read_only()];
    assert_eq!(answers(&with_proc(&questions[1..], &entries)), ["written", "EROFS"]);
    let root = make_dir("root", 0o755);
    let entries = [
        Mount::bind(program("suite"), temp("root/probe")),
        Mount::mask(temp("root/proc/cmdline")),
        Mount::remount(root).read_only(),
    ];
    assert_eq!(answers(with_proc(&questions, &entries).chroot(root)), ["", "EROFS", "EROFS"]);
}

fn a_mask_holds_from_either_root_of_a_chroot() {
    let mut command = image(&["read:/link", "read:/plain", "read:/proc/version", "read:/open"]);
    for name in ["linked", "plain", "open"] {
        make_file(format!("root/{name}"), "text", 0o644);
    }
    link("/linked", temp("root/link"));
    let entries = [temp("root/link"), "/plain", "/proc/version"].map(Mount::mask);
    command.namespaces(F::NEWNS | F::NEWPID).mounts(&entries);
    for fresh in [false, true] {
        assert_eq!(answers(command.mount_proc(fresh)), ["", "", "", "text"]);
    }
    let maps = [FdMap::new(keep(open(temp("root"))), 7)];
    assert_fails(command.fds(&maps).chroot("/proc/self/fd/7"), Step::Mount, Errno::INVAL);
}

fn a_relative_guard_holds_or_is_refused() {
    be_ordinary_with_probe();
    make_file("secret", "text", 0o644);
    sys!(nr::CHDIR, fs::c(temp_dir()).as_ptr()).unwrap();
    for entry in [Mount::mask("secret"), Mount::remount("secret").read_only().optional()] {
        assert_fails(&in_place(&[], &[entry]), Step::Mount, Errno::INVAL);
    }
    let mut command = in_new_root(&["read:proc/version"], &[Mount::mask("proc/version")]);
    assert_eq!(answer(&command), "");
    assert_fails(command.current_dir("/proc"), Step::Mount, Errno::INVAL);
}

fn a_descriptor_for_null_cannot_change_the_callers_file() {
    unshare_mounts();
    need::user_namespace();
    program("suite");
    fs::mount("tmpfs", "/dev", 0).unwrap();
    for name in ["null", "zero", "full", "random", "urandom", "tty"] {
        let path = fs::c(&format!("/dev/{name}"));
        sys!(nr::MKNODAT, k::AT_FDCWD, path.as_ptr(), k::S_IFCHR | 0o600, 1 << 8 | 3).unwrap();
    }
    let maps = [FdMap::null(0), FdMap::null(9), FdMap::same_as(9, 4)];
    let questions = ["chmod:/dev/stdin", "chmod:/dev/fd/9", "chmod:/dev/fd/4", "write:/dev/fd/9"];
    let mut command = in_new_root(&questions, &[Mount::dev("/dev")]);
    assert_eq!(answers(command.fds(&maps)), ["EROFS", "EROFS", "EROFS", "written"]);
    assert_eq!(own("mode", "/dev/null"), "600 0:0");
}

fn no_copy_uncovers_what_an_unbindable_mount_of_the_callers_hides() {
    unshare_mounts();
    let [data, hidden, target] =
        ["data", "data/hidden", "target"].map(|name| make_dir(name, 0o755));
    make_file("data/hidden/secret", "", 0o644);
    fs::mount("tmpfs", hidden, 0).unwrap();
    fs::mount("none", hidden, k::MS_UNBINDABLE).unwrap();
    let entries = [Mount::remount(data).read_only(), Mount::bind(data, target)];
    let mut command =
        probe(&[&format!("list:{hidden}"), &format!("list:{target}/hidden"), "shares"]);
    command.namespaces(F::NEWNS).mounts(&entries);
    for propagation in [Propagation::Private, Propagation::Slave] {
        assert_eq!(answers(command.propagation(propagation)), ["", "", "false"]);
    }
}
