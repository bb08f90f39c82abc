//! Entries that cannot be mounted, and what is said of them.

use alloc::format;
use alloc::string::ToString;

use bareclone::{Errno, Mount, Step};

use super::kit::*;
use super::mounts::{be_ordinary_with_probe, in_new_root, in_place};
use crate::support::fs;

tests! {
    each_bad_entry_is_named_with_its_cause,
    a_malformed_entry_is_refused_before_anything_is_made,
    an_entry_prints_as_its_paths,
}

fn each_bad_entry_is_named_with_its_cause() {
    be_ordinary_with_probe();
    let (folder, file) = (make_dir("folder", 0o755), make_file("file", "", 0o644));
    link("loop", temp("loop"));
    let (long, before) = (&*"x".repeat(300).leak(), fs::read("/proc/self/mountinfo"));
    let of_type = |fs_type, options| Mount::filesystem(fs_type, "", "/t", options);
    for (entry, errno, part) in [
        (Mount::bind("/no/such", "/t"), Errno::NOENT, "the source does not exist"),
        (Mount::bind("", "/t"), Errno::NOENT, "the source does not exist"),
        (Mount::bind(temp("loop"), "/t").optional(), Errno::LOOP, "the source cannot be reached"),
        (
            Mount::bind(file, "/ro"),
            Errno::ISDIR,
            "the source is a file, and the target is a directory",
        ),
        (
            Mount::bind(file, "/"),
            Errno::ISDIR,
            "the source is a file, and the target is a directory",
        ),
        (Mount::bind(folder, "/probe"), Errno::NOTDIR, "a directory is needed at the target"),
        (Mount::directory("/probe/below"), Errno::NOTDIR, "a directory is needed at the target"),
        (Mount::tmpfs("/ro/new"), Errno::ROFS, "cannot be made on a read-only mount"),
        (Mount::symlink("other", "/dangling"), Errno::EXIST, "something else is at the target"),
        (Mount::symlink("", "/link"), Errno::NOENT, "a link needs contents, and a name"),
        (Mount::symlink("a", "/"), Errno::NOENT, "a link needs contents, and a name"),
        (Mount::symlink("a", "/proc/none"), Errno::NOENT, "such as /proc or /sys"),
        (Mount::directory(long), Errno::NAMETOOLONG, "a part of one, is too long"),
        (of_type("no-such-type", ""), Errno::NODEV, "no such type of file system"),
        (of_type("tmpfs", "size=lots"), Errno::INVAL, "does not accept these options"),
        (of_type("devtmpfs", ""), Errno::PERM, "a user namespace may not mount this type"),
        (of_type("sysfs", ""), Errno::PERM, "sysfs needs NEWNET"),
    ] {
        let entries =
            [Mount::bind(folder, "/ro").read_only(), Mount::symlink("nowhere", "/dangling"), entry];
        let error = refusal(&in_new_root(&[], &entries));
        assert_eq!(
            (error.step(), error.errno(), error.entry()),
            (Step::Mount, errno, Some(5)),
            "{entry}: {error}"
        );
        let text = error.to_string();
        assert!(text.starts_with("mount: entry 5: ") && text.contains(part), "{entry}: {text}");
    }
    assert_eq!(fs::read("/proc/self/mountinfo"), before);
}

fn a_malformed_entry_is_refused_before_anything_is_made() {
    let long = &*"/x".repeat(2048).leak();
    for (entry, errno, part) in [
        (Mount::bind("a\0b", "/t").optional(), Errno::INVAL, "a NUL"),
        (Mount::tmpfs("/a\0b"), Errno::INVAL, "a NUL"),
        (Mount::filesystem("tmpfs", "", "/t", "\0"), Errno::INVAL, "a NUL"),
        (Mount::bind(long, "/t"), Errno::NAMETOOLONG, "too long"),
        (Mount::directory(long), Errno::NAMETOOLONG, "too long"),
        (Mount::tmpfs(""), Errno::NOENT, "does not exist"),
        (Mount::tmpfs("/t").size(0), Errno::INVAL, "out of range"),
        (Mount::tmpfs("/t").size(u64::MAX), Errno::INVAL, "out of range"),
        (Mount::tmpfs("/t").mode(0o10000), Errno::INVAL, "out of range"),
        (Mount::directory("/t").mode(0o2775), Errno::INVAL, "out of range"),
        (Mount::bind("/proc/self/fd/3", "/t"), Errno::INVAL, "names a descriptor"),
        (Mount::filesystem("ext4", "/dev/fd/3", "/t", ""), Errno::INVAL, "names a descriptor"),
        (Mount::tmpfs("/t").optional(), Errno::INVAL, "does not suit its kind"),
        (Mount::bind("/", "/t").size(1), Errno::INVAL, "does not suit its kind"),
        (Mount::directory("/t").read_only(), Errno::INVAL, "does not suit its kind"),
    ] {
        let error = refusal(&in_place(&[], &[Mount::directory(temp("made")), entry]));
        assert_eq!((error.errno(), error.entry()), (errno, Some(1)), "{error}");
        assert!(error.to_string().contains(part) && !fs::exists(temp("made")), "{error}");
    }
}

fn an_entry_prints_as_its_paths() {
    let entries = [
        Mount::bind("/a\n", "/b"),
        Mount::symlink("c", "/d"),
        Mount::filesystem("ext4", "/e", "/f", "ro"),
    ];
    assert_eq!(
        entries.map(|entry| format!("{entry}")),
        [r"bind of /a\n at /b", "link to c at /d", "ext4 of /e at /f"]
    );
}
