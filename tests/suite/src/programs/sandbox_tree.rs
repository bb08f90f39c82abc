//! The options of `sandbox` for mounts, subordinate ids, loopback and descriptors, as an ordinary user.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use bareclone::{BorrowedFd, Command, Errno, FdMap, OpenFlags, OwnedFd, nr};
use linux_raw_sys::general as k;

use super::{assert_says, become_ordinary, program, run};
use crate::harness::temp_dir;
use crate::support::{self, Status, fs};

tests! {
    builds_a_tree_from_an_empty_root,
    proc_is_fresh_only_with_a_pid_namespace,
    root_inside_cannot_make_a_bind_writable,
    names_the_option_that_fails,
    takes_a_thousand_mount_options,
    a_new_network_has_its_loopback_up,
    keeps_descriptors_only_if_asked,
    maps_subordinate_ids_through_the_helpers,
}

fn sandbox() -> &'static str {
    let path = program("sandbox");
    program("suite");
    become_ordinary();
    path
}

/// Runs `line`, split at its spaces, with the suite at /suite. In it, `@` is the test's folder.
fn in_tree(sandbox: &str, line: &str) -> (Status, String) {
    let words = format!("--ro-bind @/suite /suite {line}");
    let words: Vec<_> = words.split(' ').map(|word| word.replace('@', temp_dir())).collect();
    run(sandbox, &words.iter().map(String::as_str).collect::<Vec<_>>())
}

fn builds_a_tree_from_an_empty_root() {
    let sandbox = sandbox();
    let tree =
        "--bind @ /rw --tmpfs /tmp --dir /a/b --symlink a/b /link --dev /dev --proc /proc -p";
    let ask = |role| in_tree(sandbox, &format!("{tree} /suite --role {role}"));
    assert_says(ask("list /"), 0, r#"["a", "dev", "link", "proc", "rw", "suite", "tmp"]"#);
    assert_says(ask("link /link"), 0, "a/b");
    let (_, mounts) = ask("read /proc/self/mountinfo");
    for part in ["/ rw", "/suite ro", "/rw rw", "/tmp rw", "/dev rw", "/proc rw"] {
        assert!(mounts.contains(&format!(" {part},nosuid,nodev")), "{part}: {mounts}");
    }
    let (_, status) = ask("read /proc/self/status");
    let uid = format!("Uid:\t{}\t", sys!(nr::GETUID).unwrap());
    for part in [&uid, "NoNewPrivs:\t1", "CapEff:\t0000000000000000"] {
        assert!(status.contains(part), "{part}: {status}");
    }
}

fn proc_is_fresh_only_with_a_pid_namespace() {
    let sandbox = sandbox();
    for options in ["--proc /proc -p", "-p --mount-proc"] {
        assert_says(in_tree(sandbox, &format!("{options} /suite --role identify")), 0, "1 of [1]");
    }
    let own = format!("--proc /p /suite --role read /p/{}/stat", bareclone::process::id());
    assert_says(in_tree(sandbox, &own), 0, "(suite)");
}

fn root_inside_cannot_make_a_bind_writable() {
    let line = "-r --ro-bind @ /data /suite --role remount /data";
    assert_says(in_tree(sandbox(), line), 0, "uid 0, refused: true");
}

fn names_the_option_that_fails() {
    let sandbox = sandbox();
    for (line, text) in [
        ("--dir /a --bind /no/such /b /suite", "sandbox: bind of /no/such at /b: "),
        ("--tmpfs /suite/below /suite", "sandbox: tmpfs at /suite/below: "),
        ("--symlink x /suite /suite", "sandbox: link to x at /suite: "),
        ("--bind /", "option '--bind' needs a value"),
    ] {
        assert_says(in_tree(sandbox, line), 125, text);
    }
}

/// Most of them are folders, which cost a guest least.
fn takes_a_thousand_mount_options() {
    let sandbox = sandbox();
    // With the root and the suite, the first two are on either side of the shortest list's length.
    for count in [30, 31, 1000] {
        let option = |n| format!("--{} /{n} ", if n % 50 == 0 { "tmpfs" } else { "dir" });
        let options: String = (0..count).map(option).collect();
        let (_, names) = in_tree(sandbox, &format!("{options}/suite --role list /"));
        assert_eq!(names.split(',').count(), count + 1, "{names}");
    }
}

fn a_new_network_has_its_loopback_up() {
    let line = "--net --proc /proc /suite --role read /proc/net/fib_trie";
    assert_says(in_tree(sandbox(), line), 0, "127.0.0.1");
}

fn keeps_descriptors_only_if_asked() {
    let sandbox = sandbox();
    for (option, code) in [("--keep-fds", 1), ("--fork", 0)] {
        let args = ["-U", option, program("suite"), "--role", "is-open", "63"];
        let fds = [FdMap::new(BorrowedFd::STDERR, 63)];
        let child = Command::new(sandbox).args(&args).fds(&fds).spawn().unwrap();
        assert_eq!(support::wait(child.pid()), Status::Exited(code));
    }
}

/// The guests have no uidmap. So the helpers are scripts, in a root of the test's own, that print their
/// arguments. `tests/run` tries the real ones.
fn maps_subordinate_ids_through_the_helpers() {
    let sandbox = sandbox();
    let (uid, gid) = (sys!(nr::GETUID).unwrap(), sys!(nr::GETGID).unwrap());
    let write = |name: &str, text: &str| {
        let path = format!("{}/{name}", temp_dir());
        let file = OwnedFd::open(path.as_str(), OpenFlags::WRONLY | OpenFlags::CREAT, 0o755);
        file.unwrap().as_fd().write_all(text.as_bytes()).unwrap();
    };
    write("passwd", &format!("{}\nme:x:{uid}:{gid}::/:\n", "long:".repeat(1000)));
    write("subuid", "other:1:1\nme:2000:0\nme:3000:10\nme:4000:10\n");
    write("subgid", &format!("{uid}:5000:20"));
    write("helper", "#!/suite --role\n");
    let tree = "--ro-bind @ /etc --proc /proc";
    let helpers = "--ro-bind @/helper /bin/newuidmap --ro-bind @/helper /bin/newgidmap";
    let inner = "--ro-bind @/sandbox /sandbox /sandbox --map-auto -r /suite --role exit 3";
    let expected = format!("0 {uid} 1 1 3000 9\n0 {gid} 1 1 5000 19\n");
    assert_eq!(
        in_tree(sandbox, &format!("{tree} {helpers} {inner}")),
        (Status::Exited(3), expected)
    );
    assert_says(in_tree(sandbox, &format!("{tree} {inner}")), 125, "newuidmap, of the package");
    assert_says(in_tree(sandbox, inner), 125, "cannot read /etc/subuid");
}

/// For the role `remount`: whether the kernel refuses to make the mount at `path` writable.
pub fn is_remount_refused(path: &str) -> bool {
    let flags = k::MS_REMOUNT | k::MS_BIND | k::MS_NOSUID | k::MS_NODEV;
    fs::mount("none", path, flags) == Err(Errno::PERM)
}
