//! The ways out of a root, a mount or a set of capabilities that a tree's owner could try.

use alloc::format;

use bareclone::{CloneFlags as F, Command, Errno, FdMap, Mount, OpenFlags, Step, nr, thread};
use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::SECCOMP_RET_ALLOW;

use super::confinement::filter;
use super::kit::*;
use super::mounts::{be_ordinary_with_probe, in_new_root};
use crate::harness::need;
use crate::programs::program;
use crate::support::cgroup::Cgroup;
use crate::support::{self, Latch, Status, fs, seccomp};

tests! {
    no_path_follows_a_magic_link_out_of_a_foreign_tree,
    without_openat2_a_path_resolves_as_with_it,
    a_directory_may_name_a_descriptor_outright,
    paths_have_the_access_of_the_program,
    a_hook_keeps_the_childs_own_capabilities,
    a_source_after_a_join_is_the_callers_or_the_spawn_fails,
    a_joined_tree_has_no_say_in_proc_or_the_devices,
    a_mount_that_is_renamed_meanwhile_is_read_only_all_the_same,
    a_covered_mount_that_a_rename_could_bring_out_fails_the_spawn,
    mount_proc_goes_under_what_the_list_hides,
    a_filter_that_only_pretends_is_found_out,
    a_pretended_select_does_not_hide_the_size_of_the_table,
    a_foreign_path_has_the_programs_access_with_no_other_option,
    dev_needs_neither_mount_setattr_nor_proc,
    a_filters_einval_does_not_leave_the_old_root,
    a_child_that_is_killed_at_birth_in_a_cgroup_has_a_cause,
    a_pretended_mount_filter_or_personality_is_found_out,
}

fn bind(from: &str, to: &str) {
    sys!(nr::MOUNT, fs::c(from).as_ptr(), fs::c(to).as_ptr(), 0, k::MS_BIND | k::MS_REC).unwrap();
}

/// A probe whose root is `root` in the temporary folder. That has a /proc, and links through it: `/out` to
/// the temporary folder, which has a file `secret`, and `/self` to the program that is running.
pub fn image(questions: &[&str]) -> Command<'static> {
    unshare_mounts();
    let root = make_dir("root", 0o755);
    bind("/proc", make_dir("root/proc", 0o755));
    bind(program("suite"), make_file("root/probe", "", 0o755));
    make_file("secret", "secret", 0o644);
    link(&format!("/proc/{}/root{}", bareclone::process::id(), temp("")), temp("root/out"));
    link("/proc/self/exe", temp("root/self"));
    Command::new("/probe").chroot(root).args(asking(questions)).clone()
}

fn with_and_without_openat2(body: impl Fn()) {
    support::in_child(&body);
    for errno in [Errno::NOSYS, Errno::INVAL] {
        support::in_child(|| {
            seccomp::fail(k::__NR_openat2, errno);
            body();
        });
    }
    bareclone::set_legacy_only(true);
    body();
}

fn no_path_follows_a_magic_link_out_of_a_foreign_tree() {
    let (command, maps) = (image(&[]), [FdMap::open("/out/secret", OpenFlags::RDONLY, 0, 0)]);
    let joined = joining_mounts(&[], || {});
    // The exec would pass over this folder.
    ["root/first", "root/first/self"].into_iter().for_each(|name| _ = make_dir(name, 0o755));
    with_and_without_openat2(|| {
        assert_fails(command.clone().current_dir("/out"), Step::Chdir, Errno::LOOP);
        assert_fails(command.clone().fds(&maps), Step::Open, Errno::LOOP);
        assert_fails(joined.clone().chroot(temp("root/out")), Step::Chroot, Errno::LOOP);
        assert_fails(joined.clone().current_dir(temp("root/out")), Step::Chdir, Errno::LOOP);
        for (name, search_path) in [("/self", ""), ("self", "/none:/first:/")] {
            assert_fails(
                Command::new(name).search_path(search_path).chroot(temp("root")),
                Step::Exec,
                Errno::LOOP,
            );
        }
        // The caller may ask for its own program outright.
        answers(Command::new("/proc/self/exe").args(asking(&[])).chroot(temp("root")));
    });
}

fn without_openat2_a_path_resolves_as_with_it() {
    let command = image(&["fds:1", "cwd"]);
    make_dir("root/a", 0o755);
    make_file("root/a/file", "", 0o644);
    for (target, name) in [
        ("a", "near"),
        ("/near/", "far"),
        ("../../../a/./file", "up"),
        ("circle", "circle"),
        ("a/made", "dangling"),
    ] {
        link(target, temp(format_args!("root/{name}")));
    }
    let (read, create) = (OpenFlags::RDONLY, OpenFlags::WRONLY | OpenFlags::CREAT);
    let cases = [
        ("/far/file", read, Ok("file")),
        ("../up", read, Ok("file")),
        ("//far//../near/", read, Ok("a")),
        ("/proc/self/stat", read, Ok("stat")),
        ("/", read, Ok("")),
        ("/dangling", create, Ok("made")),
        ("/up", OpenFlags::PATH | OpenFlags::NOFOLLOW, Ok("up")),
        ("/up", OpenFlags::NOFOLLOW, Err(Errno::LOOP)),
        ("/dangling", create | OpenFlags::EXCL, Err(Errno::EXIST)),
        ("/up/", read, Err(Errno::NOTDIR)),
        ("/far/none/file", read, Err(Errno::NOENT)),
        ("/circle", read, Err(Errno::LOOP)),
        ("/far", create, Err(Errno::ISDIR)),
        ("", read, Err(Errno::NOENT)),
    ];
    with_and_without_openat2(|| {
        for (path, flags, expected) in cases {
            let (mut command, maps) = (command.clone(), [FdMap::open(path, flags, 0o644, 0)]);
            match (command.current_dir("/far").fds(&maps), expected) {
                (command, Ok(name)) => {
                    assert_eq!(answers(command), [&format!("0={name}"), "/a"], "{path}")
                }
                (command, Err(errno)) => assert_eq!(
                    command.spawn().map(drop).map_err(|error| error.errno()),
                    Err(errno),
                    "{path}"
                ),
            }
        }
        fs::remove_all(temp("root/a/made"));
    });
}

fn a_directory_may_name_a_descriptor_outright() {
    let (mut command, folder) = (image(&["list:."]), open(make_dir("folder", 0o755)));
    make_dir("folder/inner", 0o755);
    make_file("folder/inner/note", "", 0o644);
    let path = format!("/proc/self/fd/{}/inner", folder.as_raw_fd());
    assert_fails(command.current_dir(&*path), Step::Chdir, Errno::NOENT);
    assert_eq!(answer(command.inherit_fds(true)), "note");
    let run_together = path.replace("/inner", "inner");
    assert_fails(command.current_dir(&*run_together), Step::Chdir, Errno::NOENT);
}

fn paths_have_the_access_of_the_program() {
    need::root();
    let (closed, probe) = (make_dir("closed", 0), make_file("closed/probe", "", 0o755));
    unshare_mounts();
    bind(program("suite"), probe);
    let maps = [FdMap::open(probe, OpenFlags::RDONLY, 0, 0)];
    type Options = fn(&mut Command<'_>);
    let rows: [(Options, bool); 8] = [
        (|command| _ = command.uid(0), true),
        (|command| _ = command.bounding_capabilities(&[k::CAP_DAC_OVERRIDE]), true),
        (|command| _ = command.uid(USER).ambient_capabilities(&[k::CAP_DAC_READ_SEARCH]), true),
        (|command| _ = command.securebits(1).ambient_capabilities(&[k::CAP_DAC_READ_SEARCH]), true),
        (|command| _ = command.bounding_capabilities(&[k::CAP_SYS_ADMIN]), false),
        (|command| _ = command.securebits(1), false),
        (|command| _ = command.namespaces(F::NEWUSER).map_user(5).map_group(5), false),
        (
            |command| _ = command.namespaces(F::NEWUSER).map_root_user().bounding_capabilities(&[]),
            false,
        ),
    ];
    for (index, (options, may_enter)) in rows.into_iter().enumerate() {
        let mut commands = [
            probe_by_fd(&[]).current_dir(closed).clone(),
            probe_by_fd(&[]).fds(&maps).clone(),
            Command::new(probe).args(asking(&[])).clone(),
        ];
        let mut witness = probe_by_fd(&[&format!("mode:{probe}")]);
        options(&mut witness);
        assert_eq!(answer(&witness) != "EACCES", may_enter, "{index}");
        for command in &mut commands {
            options(command);
            let result = command
                .spawn()
                .map(|child| support::wait(child.pid()))
                .map_err(|error| error.errno());
            assert_eq!(
                result,
                if may_enter { Ok(Status::Exited(0)) } else { Err(Errno::ACCES) },
                "{index}"
            );
        }
    }
}

fn a_hook_keeps_the_childs_own_capabilities() {
    need::root();
    let path = fs::c(make_file("closed", "", 0));
    let hook = || sys!(nr::OPENAT, k::AT_FDCWD, path.as_ptr(), k::O_CLOEXEC).map(drop);
    answers(&unsafe { probe(&[]).bounding_capabilities(&[]).pre_exec(&hook).clone() });
}

/// A probe that binds `source` in a joined mount namespace, where that is covered.
pub fn with_a_foreign_source() -> Command<'static> {
    need::root();
    let (source, target) = (make_dir("source", 0o755), make_dir("target", 0o755));
    let fill = |text| {
        let _ = fs::make_dir(temp("source/inner"));
        ["source/file", "source/inner/file"]
            .into_iter()
            .for_each(|name| _ = make_file(name, text, 0o644));
    };
    fill("callers");
    let mut command = joining_mounts(
        &[&format!("read:{target}/file"), &format!("read:{target}/inner/file")],
        || {
            fs::mount("tmpfs", source, 0).unwrap();
            fill("foreign");
        },
    );
    command
        .namespaces(F::NEWNS)
        .mounts(alloc::vec![Mount::bind(source, target).read_only()].leak())
        .clone()
}

fn a_source_after_a_join_is_the_callers_or_the_spawn_fails() {
    let mut command = with_a_foreign_source();
    for launch in Launch::ALL {
        assert_eq!(answers_by(launch, &command), ["callers"; 2]);
    }
    let error = refusal(command.namespaces(F::NEWUSER | F::NEWNS).map_root_user());
    assert!(format!("{error}").contains("entry 0: with a joined mount namespace"), "{error}");
    // Where the two trees agree, a new user namespace is no obstacle.
    make_dir("same", 0o755);
    make_file("same/file", "callers", 0o644);
    let entries = [Mount::bind(temp("same"), temp("target"))];
    assert_eq!(answers(command.mounts(&entries))[0], "callers");

    // Unless the caller's restricts or hides something.
    support::in_child(|| {
        unshare_mounts();
        bind(temp("same"), temp("same"));
        fs::mount("none", temp("same"), k::MS_REMOUNT | k::MS_BIND | k::MS_RDONLY).unwrap();
        assert_fails(&command, Step::Mount, Errno::INVAL);
    });
    support::in_child(|| {
        unshare_mounts();
        bind("/dev/null", temp("same/file"));
        assert_fails(&command, Step::Mount, Errno::INVAL);
    });

    // An ordinary user has the right to take a source only from the joined user namespace on.
    be_ordinary_with_probe();
    let cover = alloc::vec![Mount::tmpfs(temp("source"))].leak();
    let resident = Resident::new(|command| {
        _ = command.namespaces(F::NEWUSER | F::NEWNS).map_root_user().mounts(cover)
    });
    let (mut command, entries) = (
        joining(&resident, &["user"], &[&format!("read:{}", temp("target/file"))]),
        [Mount::bind(temp("source"), temp("target"))],
    );
    command.join_namespaces(keep(open(&resident.namespace_path("mnt"))), F::NEWNS);
    assert_eq!(answer(command.namespaces(F::NEWNS).mounts(&entries)), "callers");
}

fn a_joined_tree_has_no_say_in_proc_or_the_devices() {
    need::root();
    let top = make_dir("top", 0o755);
    let mut command = joining_mounts(&[&format!("node:{top}/new")], || {
        fs::mount("tmpfs", "/proc", 0).unwrap();
        bind(make_file("plain", "", 0o666), "/dev/urandom");
    });
    let (read_only, dev) = ([Mount::bind(top, top).read_only()], [Mount::dev(top)]);
    seccomp::fail(nr::MOUNT_SETATTR, Errno::NOSYS);
    assert_eq!(answer(command.namespaces(F::NEWNS).mounts(&read_only)), "EROFS");
    assert_fails(command.mounts(&dev), Step::Mount, Errno::NOENT);
}

fn a_mount_that_is_renamed_meanwhile_is_read_only_all_the_same() {
    unshare_mounts();
    let (top, _) = (make_dir("top", 0o755), make_dir("top/a", 0o755));
    fs::mount("tmpfs", make_dir("top/a/below", 0o755), 0).unwrap();
    let ([a, b], done) = (["top/a", "top/b"].map(|name| fs::c(temp(name))), Latch::new());
    let rename = move || {
        for [from, to] in [[a, b], [b, a]].into_iter().cycle().take_while(|_| !done.is_open()) {
            sys!(nr::RENAMEAT2, k::AT_FDCWD, from.as_ptr(), k::AT_FDCWD, to.as_ptr(), 0).unwrap();
            sys!(nr::SCHED_YIELD).unwrap();
        }
    };
    let renamer = unsafe { thread::Builder::new().spawn(rename) }.unwrap();
    seccomp::fail(nr::MOUNT_SETATTR, Errno::NOSYS);
    let (mut command, entries) = (
        probe(&[&format!("mounts:{}/", temp("bound"))]),
        [Mount::bind(top, temp("bound")).read_only()],
    );
    command.namespaces(F::NEWNS).mounts(&entries);
    for _ in 0..20 {
        let seen = answer(&command);
        assert!(seen.ends_with("/below=ro"), "{seen}");
    }
    done.open();
    renamer.join();
}

fn a_covered_mount_that_a_rename_could_bring_out_fails_the_spawn() {
    unshare_mounts();
    let mount = |name: &str| {
        let _ = fs::make_dir(temp(name));
        fs::mount("tmpfs", temp(name), 0).unwrap();
    };
    // No path can ever lead to these.
    ["top", "top/stack", "top/stack/deep", "top/stack", "top/stack"].into_iter().for_each(mount);
    seccomp::fail(nr::MOUNT_SETATTR, Errno::NOSYS);
    let (mut command, entries) = (
        probe(&[&format!("node:{}", temp("top/stack/new"))]),
        [Mount::bind(temp("top"), temp("top")).read_only()],
    );
    assert_eq!(answer(command.namespaces(F::NEWNS).mounts(&entries)), "EROFS");
    ["top/a", "top/a/movable"].into_iter().for_each(|name| _ = make_dir(name, 0o755));
    ["top/a/movable/hidden", "top/a"].into_iter().for_each(mount);
    assert_fails(&command, Step::Mount, Errno::BUSY);
}

fn mount_proc_goes_under_what_the_list_hides() {
    let in_image = image(&[]);
    let questions = ["read:/proc/version", "link:/proc/self", "write:/proc/self/comm"];
    fs::mount("proc", make_dir("plain", 0o755), 0).unwrap();
    let mask = |target| Mount::bind("/dev/null", target);
    let new_root = [Mount::tmpfs("/"), Mount::bind(program("suite"), "/probe")];
    let rows = [
        (
            Command::new("/probe"),
            [&new_root[..], &[mask("/proc/version")]].concat(),
            ["", "1", "written"],
        ),
        (in_image, alloc::vec![mask(temp("root/proc/version"))], ["", "1", "written"]),
        (
            Command::new(program("suite")),
            alloc::vec![Mount::tmpfs("/proc").read_only()],
            ["ENOENT"; 3],
        ),
        (
            Command::new(program("suite")),
            alloc::vec![Mount::bind(temp("plain"), "/proc").read_only(), mask("/proc/version")],
            ["", "1", "EROFS"],
        ),
    ];
    for (mut command, entries, expected) in rows {
        command.args(asking(&questions)).namespaces(F::NEWNS | F::NEWPID).mount_proc(true);
        assert_eq!(answers(command.mounts(entries.leak())), expected);
    }
    // A target may reach /proc through a link.
    link("proc", temp("root/p"));
    let (mut command, entries) =
        (Command::new("/probe"), [Mount::bind(temp("root"), "/"), mask("/p/version")]);
    command.args(asking(&questions)).namespaces(F::NEWNS | F::NEWPID).mount_proc(true);
    assert_eq!(answers(command.mounts(&entries)), ["", "1", "written"]);
    // The source of a bind may hide something too.
    bind("/dev/null", temp("root/proc/version"));
    let entries = [Mount::bind(temp("root/proc"), "/proc")];
    assert_fails(
        probe(&[]).namespaces(F::NEWNS).mount_proc(true).mounts(&entries),
        Step::Mount,
        Errno::INVAL,
    );
    be_ordinary();
    assert_eq!(
        answers(in_new_root(&questions, &[mask("/proc/version")]).mount_proc(true)),
        ["", "1", "written"]
    );
}

fn a_foreign_path_has_the_programs_access_with_no_other_option() {
    let (mut command, maps) = (image(&[]), [FdMap::open("/closed", OpenFlags::RDONLY, 0, 0)]);
    make_file("root/closed", "", 0);
    answers(command.fds(&maps));
    for capability in [k::CAP_DAC_OVERRIDE, k::CAP_DAC_READ_SEARCH] {
        sys!(nr::PRCTL, linux_raw_sys::prctl::PR_CAPBSET_DROP, capability).unwrap();
    }
    assert_fails(&command, Step::Open, Errno::ACCES);
}

fn dev_needs_neither_mount_setattr_nor_proc() {
    unshare_mounts();
    let (mut command, entries) =
        (probe(&[&format!("chmod:{}", temp("dev/null"))]), [Mount::dev(temp("dev"))]);
    seccomp::fail(nr::MOUNT_SETATTR, Errno::NOSYS);
    fs::mount("tmpfs", "/proc", 0).unwrap();
    assert_eq!(answer(command.namespaces(F::NEWNS).mounts(&entries)), "EROFS");
}

/// Such a filter answers with success, and the call is never made.
fn a_filter_that_only_pretends_is_found_out() {
    need::root();
    sys!(nr::SETGROUPS, 1, [7u32].as_ptr()).unwrap();
    let command = probe_by_fd(&[]).uid(USER).gid(USER).clone();
    for (call, step) in
        [(nr::SETRESUID, Step::Uid), (nr::SETRESGID, Step::Gid), (nr::SETGROUPS, Step::Groups)]
    {
        support::in_child(|| {
            seccomp::ignore(call);
            assert_fails(&command, step, Errno::PERM);
        });
    }
}

fn a_pretended_select_does_not_hide_the_size_of_the_table() {
    let command = probe(&[]);
    [nr::CLOSE_RANGE, nr::GETDENTS64]
        .into_iter()
        .for_each(|call| seccomp::fail(call, Errno::NOSYS));
    seccomp::ignore(k::__NR_pselect6);
    let error = command.spawn().unwrap_err();
    assert_eq!((error.step(), error.errno()), (Step::Descriptors, Errno::PERM));
}

/// The kernel says that of the root of an initramfs, which can only be covered.
fn a_filters_einval_does_not_leave_the_old_root() {
    be_ordinary_with_probe();
    seccomp::fail(nr::PIVOT_ROOT, Errno::INVAL);
    assert_fails(&in_new_root(&[], &[]), Step::Mount, Errno::INVAL);
}

fn a_child_that_is_killed_at_birth_in_a_cgroup_has_a_cause() {
    let cgroup = Cgroup::new();
    cgroup.write("cgroup.freeze", "1");
    let command = probe(&[]).cgroup(cgroup.fd()).clone();
    let starting = command.start().unwrap();
    support::kill(starting.pid(), bareclone::Signal::KILL);
    let text = format!("{}", starting.finish().unwrap_err());
    assert!(text.starts_with("clone3: the child was killed at its birth in the cgroup"), "{text}");
}

fn a_pretended_mount_filter_or_personality_is_found_out() {
    be_ordinary_with_probe();
    let entries = [Mount::bind(make_dir("data", 0o755), "/data").read_only()];
    let mut command = in_new_root(&["node:/data/new"], &entries);
    command.personality(0x0040000).seccomp(filter(&[], 0, SECCOMP_RET_ALLOW));
    for (call, step) in [
        (nr::SECCOMP, Step::Seccomp),
        (k::__NR_personality, Step::Personality),
        (nr::MOUNT, Step::Mount),
        (nr::MOVE_MOUNT, Step::Mount),
        (nr::PIVOT_ROOT, Step::Mount),
    ] {
        support::in_child(|| {
            seccomp::ignore(call);
            assert_fails(&command, step, Errno::PERM);
        });
    }
    seccomp::ignore(nr::MOUNT_SETATTR);
    assert_eq!(answer(&command), "EROFS");
}
