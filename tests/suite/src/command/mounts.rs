//! The tree that a list of mounts builds.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use bareclone::{CloneFlags as F, Command, Errno, IdMap, Mount, nr};
use linux_raw_sys::general as k;

use super::kit::*;
use crate::harness::{need, temp_dir};
use crate::programs::program;
use crate::support::{self, fs, seccomp};

tests! {
    an_ordinary_user_gets_a_new_root_and_nothing_else,
    the_old_root_is_gone,
    the_last_root_wins_however_it_is_spelled,
    dev_has_working_devices_and_terminals_of_its_own,
    without_a_root_the_list_applies_to_the_existing_tree,
    a_source_is_as_the_caller_sees_it,
    read_only_reaches_every_submount_whatever_is_locked,
    read_only_without_mount_setattr_is_whole_or_fails,
    a_tmpfs_has_its_size_and_mode_and_is_filled_before_it_is_read_only,
    any_type_is_mounted_with_its_options,
    no_link_leads_out_of_the_new_tree,
    no_mount_reaches_the_caller,
    a_chroot_below_a_shared_mount_lets_nothing_out,
    mount_proc_works_with_a_new_root,
    files_are_made_for_a_caller_that_is_not_mapped,
    mounts_come_before_the_ids_and_the_directory,
    more_mounts_fit_than_the_soft_limit_has_descriptors,
}

/// A probe in a new root, which has `/probe`, `/proc` and then `entries`.
pub fn in_new_root(questions: &[&str], entries: &[Mount<'static>]) -> Command<'static> {
    let first = [Mount::tmpfs("/"), Mount::bind(program("suite"), "/probe"), Mount::proc("/proc")];
    with_mounts(Command::new("/probe"), questions, &[&first, entries].concat())
}

/// A probe in the existing tree, with `entries`.
pub fn in_place(questions: &[&str], entries: &[Mount<'static>]) -> Command<'static> {
    with_mounts(probe_by_fd(&[]), questions, entries)
}

fn with_mounts(
    mut command: Command<'static>,
    questions: &[&str],
    entries: &[Mount<'static>],
) -> Command<'static> {
    need::user_namespace();
    command.args(asking(questions)).mounts(entries.to_vec().leak());
    command.namespaces(F::NEWUSER | F::NEWNS | F::NEWPID).map_root_user().clone()
}

/// Makes the probe's copy while this process may still read the original, and then gives up root.
pub fn be_ordinary_with_probe() {
    program("suite");
    be_ordinary();
}

/// Runs `body` as the kernel is, and then with no `mount_setattr`.
pub fn with_and_without_setattr(body: impl Fn()) {
    support::in_child(&body);
    seccomp::fail(nr::MOUNT_SETATTR, Errno::NOSYS);
    body();
}

fn an_ordinary_user_gets_a_new_root_and_nothing_else() {
    be_ordinary_with_probe();
    let data = make_dir("data", 0o755);
    let entries = [
        Mount::bind(data, "/deep/down/data"),
        Mount::bind(make_file("data/note", "hello", 0o644), "etc//note"),
        Mount::bind("/no/such", "/skipped").optional(),
        Mount::symlink("deep/down", "/link"),
        Mount::symlink("deep/down", "/link"),
        Mount::directory("/link/work/").mode(0o1770),
    ];
    let questions = [
        "list:/",
        "cwd",
        "read:/etc/note",
        "write:/link/data/new",
        "mode:/deep/down/work",
        "mode:/deep",
        "mode:/",
        "status:Umask",
    ];
    sys!(nr::UMASK, 0o77).unwrap();
    for launch in Launch::ALL {
        let expected = [
            "deep etc link probe proc",
            "/",
            "hello",
            "written",
            "1770 0:0",
            "755 0:0",
            "755 0:0",
            "0077",
        ];
        assert_eq!(answers_by(launch, &in_new_root(&questions, &entries)), expected);
    }
    assert_eq!(fs::read(temp("data/new")), "x");
}

#[track_caller]
fn assert_has_no_other_root(command: &Command<'_>) {
    assert_eq!(answer(command.clone().args(asking(&["nest"]))), "nested");
    let seen = answers(command.clone().args(asking(&["mounts:/", "escape"])));
    let mut paths: Vec<_> =
        seen[0].split(' ').map(|mount| mount.split('=').next().unwrap()).collect();
    paths.sort();
    assert_eq!((paths, &*seen[1]), (alloc::vec!["/", "/probe", "/proc"], "probe proc"));
}

/// In a guest, the caller's root is an initramfs.
fn the_old_root_is_gone() {
    need::root();
    let entries =
        [Mount::tmpfs("/"), Mount::bind(program("suite"), "/probe"), Mount::proc("/proc")];
    assert_has_no_other_root(Command::new("/probe").namespaces(F::NEWNS).mounts(&entries));
    be_ordinary();
    assert_has_no_other_root(&in_new_root(&[], &[]));
}

fn the_last_root_wins_however_it_is_spelled() {
    be_ordinary_with_probe();
    let root = make_dir("root", 0o755);
    let entries = [
        Mount::directory("/gone"),
        Mount::tmpfs("/gone/.."),
        Mount::bind(root, "//."),
        Mount::bind(program("suite"), "/probe"),
        Mount::proc("/proc"),
    ];
    assert_has_no_other_root(&in_new_root(&[], &entries));
}

fn dev_has_working_devices_and_terminals_of_its_own() {
    be_ordinary_with_probe();
    let _takes_a_number = terminal();
    let questions = [
        "list:/dev",
        "write:/dev/null",
        "write:/dev/full",
        "pty",
        "mode:/dev/shm",
        "mode:/dev",
        "link:/dev/stdin",
        "write:/dev/new",
    ];
    let names = "core fd full null ptmx pts random shm stderr stdin stdout tty urandom zero";
    with_and_without_setattr(|| {
        let seen = answers(&in_new_root(&questions, &[Mount::dev("/dev").read_only()]));
        assert_eq!(
            seen,
            [
                names,
                "written",
                "ENOSPC",
                "/dev/pts/0",
                "1777 0:0",
                "755 0:0",
                "/proc/self/fd/0",
                "EROFS"
            ]
        );
    });
}

fn without_a_root_the_list_applies_to_the_existing_tree() {
    be_ordinary();
    let (private, guarded) = (make_dir("private", 0o755), make_dir("guarded", 0o755));
    make_file("private/secret", "", 0o644);
    let entries = [Mount::tmpfs(private), Mount::bind(guarded, guarded).read_only()];
    let questions = [
        &*format!("list:{private}"),
        &format!("mode:{private}"),
        "exists:/dev/null",
        "cwd",
        "write:new",
    ];
    // The working directory is entered again, and so is on the read-only mount.
    sys!(nr::CHDIR, fs::c(guarded).as_ptr()).unwrap();
    with_and_without_setattr(|| {
        assert_eq!(
            answers(&in_place(&questions, &entries)),
            ["", "1777 0:0", "true", guarded, "EROFS"]
        );
    });
    sys!(nr::CHDIR, fs::c(make_dir("private/inner", 0o755)).as_ptr()).unwrap();
    assert_eq!(answer(&in_place(&["cwd"], &entries)), "/");
}

fn a_source_is_as_the_caller_sees_it() {
    be_ordinary_with_probe();
    let folder = make_dir("folder", 0o755);
    let note = make_file("folder/note", "hello", 0o644);
    // Although an earlier entry has covered it.
    let entries = [Mount::tmpfs(folder), Mount::bind(note, temp("folder/again"))];
    assert_eq!(answer(&in_place(&[&format!("read:{folder}/again")], &entries)), "hello");
    // And through the caller's links and working directory.
    link(note, temp("absolute"));
    sys!(nr::CHDIR, fs::c(folder).as_ptr()).unwrap();
    let entries = [Mount::bind(temp("absolute"), "/a"), Mount::bind("../folder/note", "/b")];
    assert_eq!(answers(&in_new_root(&["read:/a", "read:/b"], &entries)), ["hello"; 2]);
}

fn read_only_reaches_every_submount_whatever_is_locked() {
    unshare_mounts();
    let mount = |name: &str, flags| fs::mount("tmpfs", make_dir(name, 0o755), flags).unwrap();
    mount("top", k::MS_NOSUID | k::MS_NOATIME);
    mount("top/a b\\", k::MS_NOEXEC | k::MS_NODEV | k::MS_STRICTATIME);
    mount("top/a b\\/inner", k::MS_NODIRATIME);
    make_dir("top/c", 0o755);
    mount("top/c/covered", 0);
    fs::mount("tmpfs", temp("top/c"), 0).unwrap();
    be_ordinary_with_probe();
    let entries =
        [Mount::bind(temp("top"), "/t").read_only().no_setuid(), Mount::bind(temp("top"), "/t2")];
    let questions = [
        "write:/t/x",
        "write:/t/a b\\/x",
        "write:/t/a b\\/inner/x",
        "write:/t/c/x",
        "write:/t2/c/x",
        "mounts:/t/a",
        "mounts:/t2/a",
    ];
    with_and_without_setattr(|| {
        let seen = answers(&in_new_root(&questions, &entries));
        assert_eq!(seen[..5], ["EROFS", "EROFS", "EROFS", "EROFS", "written"]);
        assert_eq!(
            seen[5],
            r"/t/a\040b\134/inner=ro,nosuid,nodiratime /t/a\040b\134=ro,nosuid,nodev,noexec"
        );
        assert_eq!(seen[6], r"/t2/a\040b\134/inner=rw,nodiratime /t2/a\040b\134=rw,nodev,noexec");
    });
}

fn read_only_without_mount_setattr_is_whole_or_fails() {
    unshare_mounts();
    let (top, _) = (make_dir("top", 0o755), make_dir("top/closed", 0o700));
    fs::mount("tmpfs", make_dir("top/closed/inner", 0o755), 0).unwrap();
    be_ordinary_with_probe();
    seccomp::fail(nr::MOUNT_SETATTR, Errno::NOSYS);
    let error = refusal(&in_new_root(&[], &[Mount::bind(top, "/t").read_only()]));
    assert!(format!("{error}").starts_with("mount: entry 3: without mount_setattr"), "{error}");
}

fn a_tmpfs_has_its_size_and_mode_and_is_filled_before_it_is_read_only() {
    be_ordinary_with_probe();
    let entries = [
        Mount::tmpfs("/t").size(128 << 10).mode(0o711).no_exec().read_only(),
        Mount::tmpfs("/t/inner"),
    ];
    let questions = ["mounts:/t", "mode:/t", "read:/proc/self/mounts"];
    with_and_without_setattr(|| {
        let seen = answers(&in_new_root(&questions, &entries));
        assert_eq!(seen[..2], ["/t/inner=rw,nosuid,nodev /t=ro,nosuid,nodev,noexec", "711 0:0"]);
        assert!(seen[2].contains("size=128k"), "{}", seen[2]);
    });
}

fn any_type_is_mounted_with_its_options() {
    be_ordinary_with_probe();
    let entries = [
        Mount::filesystem(
            "ramfs",
            "name",
            "/r",
            "defaults,ro,noexec,nodev,mode=700,,noatime,rw,dev,suid",
        )
        .no_setuid(),
        Mount::filesystem("sysfs", "", "/sys", "").read_only(),
    ];
    let mut command =
        in_new_root(&["mounts:/r", "mode:/r", "list:/sys/class/net", "write:/sys/x"], &entries);
    let seen = answers(command.namespaces(F::NEWUSER | F::NEWNS | F::NEWPID | F::NEWNET));
    assert_eq!(seen[..2], ["/r=rw,nosuid,noexec,noatime", "700 0:0"]);
    assert!(seen[2].split(' ').any(|name| name == "lo") && seen[3] == "EROFS", "{seen:?}");
}

fn no_link_leads_out_of_the_new_tree() {
    be_ordinary_with_probe();
    let (hostile, outside) = (make_dir("hostile", 0o755), make_dir("outside", 0o755));
    link(outside, temp("hostile/absolute"));
    link(&format!("../../../../../..{outside}"), temp("hostile/relative"));
    link(&format!("/proc/self/root{outside}"), temp("hostile/magic"));
    let note = make_file("note", "", 0o644);
    let each_kind = |target: &'static str| {
        [
            Mount::directory(target),
            Mount::tmpfs(target),
            Mount::bind(note, target),
            Mount::symlink("x", target),
        ]
    };
    for entry in each_kind("/h/magic/made") {
        let error = in_new_root(&[], &[Mount::bind(hostile, "/h"), entry]).spawn().unwrap_err();
        assert_eq!((error.errno(), error.entry()), (Errno::LOOP, Some(4)), "{error}");
    }
    for entry in ["/h/absolute/made", "/h/relative/made"].into_iter().flat_map(each_kind) {
        let entries = [Mount::bind(hostile, "/h"), entry];
        assert_eq!(answer(&in_new_root(&[&format!("list:{outside}")], &entries)), "made");
    }
    // Where the new tree has the place that a link names, it leads there.
    let entries = [
        Mount::bind(hostile, "/h"),
        Mount::directory(format!("{outside}/covered").leak()),
        Mount::tmpfs("/h/absolute"),
        Mount::tmpfs("/h/absolute/a"),
        Mount::directory("/../h/relative/b"),
    ];
    assert_eq!(answer(&in_new_root(&[&format!("list:{outside}")], &entries)), "a b");
    assert_eq!(fs::list(outside), Vec::<String>::new());
}

fn no_mount_reaches_the_caller() {
    unshare_mounts();
    fs::mount("tmpfs", temp_dir(), 0).unwrap();
    fs::mount("none", temp_dir(), k::MS_SHARED).unwrap();
    let before = fs::read("/proc/self/mountinfo");
    let entries =
        [Mount::bind(temp_dir(), temp("a")), Mount::tmpfs(temp("a/b")), Mount::tmpfs(temp("c"))];
    let mut command = probe(&[]);
    answers(command.namespaces(F::NEWNS).private_mounts(false).mounts(&entries));
    let text = "mount: mounts need a mount namespace of their own; add NEWNS";
    assert_says(command.namespaces(F::empty()), bareclone::Step::Mount, Errno::INVAL, text);
    assert_eq!(fs::read("/proc/self/mountinfo"), before);
}

/// Only what is below the root can be made private, and `pivot_root` refuses such a root.
fn a_chroot_below_a_shared_mount_lets_nothing_out() {
    unshare_mounts();
    let (mut command, proc) = (probe_by_fd(&[]), open("/proc/self"));
    fs::mount("tmpfs", temp_dir(), 0).unwrap();
    fs::mount("none", temp_dir(), k::MS_SHARED).unwrap();
    fs::mount("tmpfs", make_dir("jail", 0o755), 0).unwrap();
    make_dir("share", 0o755);
    sys!(nr::FCHDIR, proc.as_raw_fd()).unwrap();
    let before = fs::read("mountinfo");
    support::in_child(|| {
        sys!(nr::CHDIR, fs::c(temp_dir()).as_ptr()).unwrap();
        sys!(nr::CHROOT, c"jail".as_ptr()).unwrap();
        let mut fails = |entries: &[Mount<'static>]| {
            let command = command.namespaces(F::NEWNS).mounts(entries.to_vec().leak());
            format!("{}", command.spawn().unwrap_err())
        };
        let text = fails(&[Mount::bind("share", "/s"), Mount::tmpfs("/s/below")]);
        assert!(text.contains("the working directory is not within the root"), "{text}");
        let text = fails(&[Mount::tmpfs("/")]);
        assert!(text.contains("the old root cannot be unmounted"), "{text}");
    });
    assert_eq!(fs::read("mountinfo"), before);
}

fn mount_proc_works_with_a_new_root() {
    be_ordinary_with_probe();
    let entries = [Mount::tmpfs("/").read_only(), Mount::bind(program("suite"), "/probe")];
    let mut command = with_mounts(Command::new("/probe"), &["mounts:/proc"], &entries);
    assert!(answer(command.mount_proc(true)).starts_with("/proc=rw,nosuid,nodev,noexec"));
}

fn files_are_made_for_a_caller_that_is_not_mapped() {
    need::root();
    // Only the caller can reach this source.
    make_dir("closed", 0o700);
    let entries = [
        Mount::bind(make_dir("closed/data", 0o755), "/data"),
        Mount::dev("/dev"),
        Mount::filesystem("tmpfs", "", "/any", "mode=750"),
    ];
    let (with_root, without) = ([IdMap::new(0, 100_000, 10)], [IdMap::new(7, 100_000, 1)]);
    let mut command = in_new_root(&["mode:/", "mode:/dev/shm", "mode:/any"], &entries);
    let error = refusal(command.uid_map(&with_root).gid_map(&with_root));
    assert!(format!("{error}").contains("ids that the user namespace does not map"), "{error}");
    assert_eq!(answers(command.uid(7).gid(7)), ["755 0:0", "1777 0:0", "750 0:0"]);
    assert_eq!(answers(command.uid_map(&without).gid_map(&without))[0], "755 7:7");
}

fn mounts_come_before_the_ids_and_the_directory() {
    need::root();
    let entries =
        [Mount::tmpfs("/"), Mount::bind(program("suite"), "/probe"), Mount::tmpfs("/work")];
    let mut command = Command::new("/probe");
    command
        .args(asking(&["cwd", "uid", "write:here", "write:/x"]))
        .namespaces(F::NEWNS)
        .mounts(&entries);
    assert_eq!(
        answers(command.uid(USER).gid(USER).current_dir("/work")),
        ["/work", "1000", "written", "EACCES"]
    );
}

fn more_mounts_fit_than_the_soft_limit_has_descriptors() {
    be_ordinary_with_probe();
    support::set_limit(k::RLIMIT_NOFILE, 32, 150);
    let data = make_dir("data", 0o755);
    let entries: Vec<_> = (0..150).map(|n| Mount::bind(data, &*format!("/m/{n}").leak())).collect();
    let seen = answers(&in_new_root(
        &["mounts:/m/", &format!("limit:{}", k::RLIMIT_NOFILE)],
        &entries[..100],
    ));
    assert_eq!((seen[0].split(' ').count(), &*seen[1]), (100, "[32, 150]"));
    assert_eq!(in_new_root(&[], &entries).spawn().unwrap_err().errno(), Errno::MFILE);
}
