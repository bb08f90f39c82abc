//! Masks, remounts, files, descriptors, propagation, and the options of a file system.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use bareclone::{CloneFlags as F, Command, Errno, IdMap, Mount, OwnedFd, Propagation, Step, nr};
use linux_raw_sys::general as k;

use super::kit::*;
use crate::harness::need;
use crate::programs::program;
use crate::support::{self, fs};

tests! {
    a_mask_skips_what_is_absent,
    a_file_has_its_bytes_and_leaves_the_image,
    a_remount_reaches_below_and_adds_only,
    a_read_only_bind_is_never_written_to,
    a_descriptor_is_bound_with_its_flags_locked,
    a_detached_mount_comes_in,
    a_slave_sees_later_mounts_and_passes_none_out,
    a_dangling_link_gets_its_file_inside_the_tree,
    a_missing_place_in_proc_or_sys_is_named,
    a_source_is_found_with_the_callers_privilege,
    options_give_what_mount_gives,
    an_overlay_takes_many_layers_and_quoted_commas,
}

/// The probe in a tree of its own, as an ordinary user's root or as root.
fn in_a_tree(
    questions: &[&str],
    root: Mount<'static>,
    more: &[Mount<'static>],
) -> Command<'static> {
    let base = [root, Mount::bind(program("suite"), "/probe"), Mount::proc("/proc")];
    let mut command = Command::new("/probe");
    command.args(asking(questions)).mounts([&base, more].concat().leak());
    command.namespaces(F::NEWUSER | F::NEWNS | F::NEWPID).map_root_user().clone()
}

fn as_an_ordinary_user() -> Mount<'static> {
    program("suite");
    be_ordinary();
    Mount::bind(make_dir("root", 0o755), "/")
}

fn a_mask_skips_what_is_absent() {
    let root = as_an_ordinary_user();
    let masks =
        ["/no/such", "/probe/below", "/proc/none", "/proc/version", "/proc/sys"].map(Mount::mask);
    let questions = [
        "list:/",
        "read:/proc/version",
        "list:/proc/sys",
        "write:/proc/version",
        "write:/proc/sys/a",
    ];
    assert_eq!(
        answers(&in_a_tree(&questions, root, &masks)),
        ["probe proc", "", "", "EROFS", "EROFS"]
    );
}

fn a_file_has_its_bytes_and_leaves_the_image() {
    let (root, large) = (as_an_ordinary_user(), &*"ab".repeat(5000).leak());
    make_file("root/hostname", "image", 0o644);
    let files = [Mount::file("/hostname", b"a\0b"), Mount::file("/large", large).mode(0o4750)];
    let command = in_a_tree(
        &["read:/hostname", "mode:/hostname", "write:/hostname", "read:/large", "mode:/large"],
        root,
        &files,
    );
    for launch in Launch::ALL {
        assert_eq!(answers_by(launch, &command), ["a,b", "644 0:0", "written", large, "4750 0:0"]);
    }
    assert_eq!(fs::read(temp("root/hostname")), "image");
}

fn a_remount_reaches_below_and_adds_only() {
    let root = as_an_ordinary_user();
    let entries = [
        Mount::tmpfs("/a/b/c"),
        Mount::remount("/a/b").read_only(),
        Mount::remount("/a/b/c").no_exec(),
        Mount::remount("/none").optional(),
    ];
    let questions = ["write:/a/new", "write:/a/b/new", "write:/a/b/c/new", "mounts:/a/b/c"];
    let said = answers(&in_a_tree(&questions, root, &entries));
    assert!(
        said[..3] == ["written", "EROFS", "EROFS"] && said[3].contains("=ro,nosuid,nodev,noexec"),
        "{said:?}"
    );
    assert_says(
        &in_a_tree(&[], root, &[Mount::remount("/none")]),
        Step::Mount,
        Errno::NOENT,
        "mount: entry 3: the path is not in the new tree",
    );

    // What a remount has made of the root's own files is the root's too.
    let entries =
        [Mount::remount("/a").no_exec(), Mount::tmpfs("/new/tmp"), Mount::remount("/").read_only()];
    assert_eq!(
        answers(&in_a_tree(&["write:/b", "write:/a/other", "write:/new/tmp/b"], root, &entries)),
        ["EROFS", "EROFS", "written"]
    );
}

fn a_read_only_bind_is_never_written_to() {
    let root = as_an_ordinary_user();
    assert_fails(
        &in_a_tree(&[], root.read_only(), &[Mount::remount("/").read_only()]),
        Step::Mount,
        Errno::ROFS,
    );
    assert_eq!(fs::list(temp("root")), [""; 0]);
}

fn a_descriptor_is_bound_with_its_flags_locked() {
    unshare_mounts();
    need::user_namespace();
    let (root, source) = (Mount::tmpfs("/"), make_dir("source", 0o755));
    fs::mount("tmpfs", source, k::MS_NOEXEC).unwrap();
    let (file, folder) = (keep(open(make_file("source/file", "bytes", 0o644))), keep(open(source)));
    let entries = [Mount::from_fd(file, "/file"), Mount::from_fd(folder, "/folder")];
    let mut command = in_a_tree(&["read:/file", "list:/folder", "unlock:/folder"], root, &entries);
    for launch in Launch::ALL {
        assert_eq!(answers_by(launch, &command), ["bytes", "file", "EPERM"]);
    }
    // Another file has its path by now.
    sys!(nr::UNLINKAT, k::AT_FDCWD, fs::c(temp("source/file")).as_ptr(), 0).unwrap();
    make_file("source/file (deleted)", "other", 0o644);
    assert_fails(&command, Step::Mount, Errno::INVAL);
    assert_fails(command.mounts(&[Mount::from_fd(raw(99), "/a")]), Step::Mount, Errno::BADF);
}

fn a_detached_mount_comes_in() {
    unshare_mounts();
    need::user_namespace();
    make_dir("source", 0o755);
    make_file("source/file", "bytes", 0o644);
    let tree = sys!(
        nr::OPEN_TREE,
        k::AT_FDCWD,
        fs::c(temp("source")).as_ptr(),
        k::OPEN_TREE_CLONE | k::O_CLOEXEC
    )
    .unwrap();
    let tree = keep(unsafe { OwnedFd::from_raw_fd(tree as i32) });
    let command =
        in_a_tree(&["read:/data/file"], Mount::tmpfs("/"), &[Mount::from_fd(tree, "/data")]);
    assert_eq!(answer(&command), "bytes");
    match support::kernel_version() >= (6, 15) {
        true => assert_eq!(answer(&command), "bytes"),
        false => assert!(format!("{}", refusal(&command)).contains("still unused")),
    }
}

fn a_slave_sees_later_mounts_and_passes_none_out() {
    unshare_mounts();
    let (source, target) = (make_dir("source", 0o755), make_dir("target", 0o755));
    fs::mount("tmpfs", source, 0).unwrap();
    fs::mount("none", source, k::MS_SHARED).unwrap();
    let (early, late, fd) =
        (make_dir("source/early", 0o755), make_dir("source/late", 0o755), keep(open(source)));
    for (propagation, count) in [(Propagation::Slave, 2), (Propagation::Private, 0)] {
        for bind in [Mount::bind(source, target), Mount::from_fd(fd, target)] {
            let entries = &*alloc::vec![bind, Mount::tmpfs(temp("target/early"))].leak();
            let resident = Resident::new(|command| {
                _ = command.namespaces(F::NEWNS).mounts(entries).propagation(propagation)
            });
            fs::mount("tmpfs", late, 0).unwrap();
            assert_eq!(
                fs::read(&format!("/proc/{}/mountinfo", resident.child.pid()))
                    .matches("/late ")
                    .count(),
                count
            );
            assert_eq!(own("mounts", early), "");
            sys!(nr::UMOUNT2, fs::c(late).as_ptr(), 0).unwrap();
        }
    }
}

fn a_dangling_link_gets_its_file_inside_the_tree() {
    let (root, outside) = (as_an_ordinary_user(), temp("outside"));
    make_dir("root/etc", 0o755);
    for (contents, path) in [
        ("../../../run/a/b", "etc/relative"),
        ("second", "etc/first"),
        (outside, "etc/second"),
        ("circle", "circle"),
    ] {
        link(contents, temp(format!("root/{path}")));
    }
    let entries = [Mount::file("/etc/relative", "one"), Mount::file("/etc/first/below", "two")];
    assert_eq!(
        answers(&in_a_tree(&["read:/run/a/b", &format!("read:{outside}/below")], root, &entries)),
        ["one", "two"]
    );
    assert!(!fs::exists(outside));
    assert_fails(&in_a_tree(&[], root, &[Mount::tmpfs("/circle")]), Step::Mount, Errno::LOOP);
}

fn a_missing_place_in_proc_or_sys_is_named() {
    unshare_mounts();
    for target in ["/proc/none", "/proc/sys/none/below", "/sys/none"] {
        for entry in [Mount::tmpfs(target), Mount::file(target, "")] {
            let error = refusal(probe(&[]).namespaces(F::NEWNS).mounts(&[entry]));
            assert!(format!("{error}").contains("such as /proc or /sys"), "{entry}: {error}");
        }
    }
}

fn a_source_is_found_with_the_callers_privilege() {
    unshare_mounts();
    need::user_namespace();
    const RANGES: [IdMap; 1] = [IdMap::new(0, 100_000, 10)];
    let (closed, data) = (make_dir("closed", 0o700), make_dir("closed/data", 0o755));
    fs::mount("tmpfs", data, k::MS_NOEXEC).unwrap();
    make_file("closed/data/file", "bytes", 0o644);
    sys!(nr::FCHOWNAT, k::AT_FDCWD, fs::c(closed).as_ptr(), USER, USER, 0).unwrap();
    sys!(nr::CHDIR, fs::c(temp("")).as_ptr()).unwrap();
    let entries = [
        Mount::bind(data, "/a"),
        Mount::bind("closed/data/file", "/b"),
        Mount::bind("closed/none", "/c").optional(),
        Mount::from_fd(keep(open(data)), "/d"),
    ];
    let mut command = in_a_tree(
        &["read:/a/file", "read:/b", "exists:/c", "list:/d", "unlock:/a"],
        Mount::tmpfs("/"),
        &entries,
    );
    with_and_without_clone3(|| {
        assert_eq!(answers(&command), ["bytes", "bytes", "false", "file", "EPERM"])
    });
    command.uid_map(&RANGES).gid_map(&RANGES).uid(0).gid(0);
    assert_eq!(answers_by(Launch::Hold, &command), ["bytes", "bytes", "false", "file", "EPERM"]);
}

/// The two lists of options that the table of mounts has for `path`.
fn options_in(table: &str, path: &str) -> String {
    let fields: Vec<_> =
        table.lines().find(|line| line.contains(path)).unwrap().split(' ').collect();
    format!("{} {}", fields[5], fields[fields.len() - 1])
}

fn options_give_what_mount_gives() {
    unshare_mounts();
    let (ours, theirs) = (make_dir("ours", 0o755), make_dir("theirs", 0o755));
    for (options, flags) in [
        (
            "norelatime,nostrictatime,silent,loud,async,defaults,nofail,x-a=b,comment=\"c,d\",noauto",
            0,
        ),
        ("noatime,strictatime", k::MS_NOATIME | k::MS_STRICTATIME),
        ("strictatime,nostrictatime,noatime,relatime,nodiratime", k::MS_NOATIME | k::MS_NODIRATIME),
        ("nodev,dev,noatime,atime,ro,rw,sync,async,iversion", k::MS_I_VERSION),
        ("comment=a\\,ro,x-a\\,noexec", k::MS_RDONLY | k::MS_NOEXEC),
        ("user=name,helper=a,uhelper=b,comment,X-mount.mkdir=0700", 0),
        ("user,exec", k::MS_NOSUID | k::MS_NODEV),
        (
            "ro,sync,dirsync,lazytime,rprivate",
            k::MS_RDONLY | k::MS_SYNCHRONOUS | k::MS_DIRSYNC | k::MS_LAZYTIME,
        ),
    ] {
        fs::mount("tmpfs", theirs, flags).unwrap();
        let entries = &*alloc::vec![Mount::filesystem("tmpfs", "tmpfs", ours, options)].leak();
        let resident = Resident::new(|command| _ = command.namespaces(F::NEWNS).mounts(entries));
        let table = fs::read(&format!("/proc/{}/mountinfo", resident.child.pid()));
        assert_eq!(options_in(&table, ours), options_in(&table, theirs), "{options}");
        sys!(nr::UMOUNT2, fs::c(theirs).as_ptr(), 0).unwrap();
    }
    let with = |entry| {
        probe(&["shares", &format!("mounts:{ours}")])
            .namespaces(F::NEWNS)
            .mounts(alloc::vec![entry].leak())
            .clone()
    };
    assert_eq!(
        answers(&with(Mount::filesystem("tmpfs", "", ours, "shared,rw").read_only())),
        ["true", &format!("{ours}=ro")]
    );
    assert_fails(&with(Mount::filesystem("tmpfs", "", ours, "rbind")), Step::Mount, Errno::INVAL);
    let refused = with(Mount::filesystem("tmpfs", "", ours, "X-mount.subdir=a"));
    assert!(format!("{}", refusal(&refused)).contains("X-mount"));
    for (options, shares) in
        [("unbindable,shared", "true"), ("shared,unbindable", "false"), ("shared,slave", "false")]
    {
        assert_eq!(
            answers(&with(Mount::filesystem("tmpfs", "", ours, options)))[0],
            shares,
            "{options}"
        );
    }
    // Too long for the newer call, on any kernel.
    let size = format!("size={}1m", "0".repeat(300)).leak();
    assert_eq!(
        answers(&with(Mount::filesystem("tmpfs", "", ours, size).no_exec())),
        ["false", &format!("{ours}=rw,noexec")]
    );
}

fn an_overlay_takes_many_layers_and_quoted_commas() {
    unshare_mounts();
    need::that(sys!(nr::FSOPEN, c"overlay".as_ptr(), k::FSOPEN_CLOEXEC).is_ok(), "overlay");
    fs::mount("tmpfs", make_dir("layers", 0o755), 0).unwrap();
    let merged = make_dir("merged", 0o755);
    let layers = Vec::from_iter((0..500).map(|index| {
        let name = format!("layers/{index:020}{}", if index == 1 { ",a" } else { "" });
        (make_dir(&name, 0o755), make_file(format!("{name}/{index}"), "", 0o644)).0
    }));
    let most = if support::kernel_version() >= (6, 8) { 500 } else { 40 };
    for (count, comma, quote) in
        [(2, ",", "\""), (2, "\\,", ""), (40, "\\,", ""), (most, ",", "\"")]
    {
        let options =
            format!("lowerdir={quote}{}{quote},ro", layers[..count].join(":").replace(',', comma));
        let entries = [Mount::filesystem("overlay", "overlay", merged, options.as_str())];
        let names =
            answer(probe(&[&format!("list:{merged}")]).namespaces(F::NEWNS).mounts(&entries));
        assert_eq!(names.split(' ').count(), count);
    }
    let options = format!("lowerdir=\"{}:{merged}\"", layers.join(":"));
    let entries = [Mount::filesystem("overlay", "overlay", merged, options.as_str())];
    let error = refusal(probe(&[]).namespaces(F::NEWNS).mounts(&entries));
    assert!(format!("{error}").contains("at most 500 layers"), "{error}");
}
