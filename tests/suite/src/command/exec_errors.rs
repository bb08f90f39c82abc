//! Each way in which an exec can fail, and the cause that is given for it.

use alloc::format;
use alloc::string::ToString;

use bareclone::{Command, Errno, Limit, Resource, Step};
use linux_raw_sys::general as k;

use super::kit::*;
use crate::harness::{Host, host, need, own_path, temp_dir};
use crate::support::{self, fs};

tests! {
    each_bad_file_has_its_own_cause,
    a_missing_or_bad_loader_is_named,
    a_script_by_descriptor_has_its_cause,
    a_noexec_mount_is_named,
    a_folder_that_cannot_be_entered_is_not_searched,
    the_search_reports_the_most_telling_failure,
    a_limit_that_stops_the_exec_is_named,
    an_emulators_refusals_are_named,
}

#[track_caller]
pub fn assert_cause(command: &Command<'_>, errno: Errno, part: &str) {
    let error = refusal(command);
    assert_eq!((error.step(), error.errno()), (Step::Exec, errno), "{error}");
    assert!(error.to_string().contains(part), "{error}");
}

fn script(name: &str, text: &str) -> &'static str {
    make_file(name, text, 0o755)
}

fn link_to(target: &str, name: &str) -> &'static str {
    link(target, temp(name));
    temp(name)
}

/// Paths, with the errno of their exec and a part of its cause.
pub fn bad_files() -> [(&'static str, Errno, &'static str); 17] {
    let (plain, busy) = (make_file("plain", "#!/bin/sh\n", 0o644), script("busy", "#!/bin/sh\n"));
    keep(fs::open(busy, k::O_WRONLY | k::O_CLOEXEC).unwrap());
    let missing = "exec: no such file or directory (ENOENT)";
    [
        ("/no/such/program", Errno::NOENT, missing),
        ("no-such-program", Errno::NOENT, missing),
        ("", Errno::NOENT, missing),
        (link_to("/no/such", "dangling"), Errno::NOENT, "a symbolic link to a missing file"),
        (script("dos", "#!/bin/sh\r\nexit\r\n"), Errno::NOENT, "ends in a carriage return"),
        (
            script("orphan", "#!/no/such\n\r\n"),
            Errno::NOENT,
            "interpreter in the script's #! line is missing",
        ),
        (script("text", "exit 0\n"), Errno::NOEXEC, "a script needs a #! line"),
        (script("empty", "#!\n"), Errno::NOEXEC, "#! line is empty or too long"),
        (script("elf", "\x7fELF and no more"), Errno::NOEXEC, "is for another machine"),
        (plain, Errno::ACCES, "lacks execute permission"),
        (
            script("denied", &format!("#!{plain}\n")),
            Errno::ACCES,
            "its interpreter may not be executed",
        ),
        ("/", Errno::ACCES, "is a directory"),
        ("/dev/null/program", Errno::NOTDIR, "a part of the path"),
        ("/x".repeat(3000).leak(), Errno::NAMETOOLONG, "the path, or a part of it, is too long"),
        (link_to("loop", "loop"), Errno::LOOP, "too many symbolic links"),
        (
            script("self", &format!("#!{}\n", temp("self"))),
            Errno::LOOP,
            "each other's interpreters",
        ),
        (busy, Errno::TXTBSY, "open for writing"),
    ]
}

fn each_bad_file_has_its_own_cause() {
    for (path, errno, part) in bad_files() {
        assert_cause(Command::new(path).search_path("/"), errno, part);
    }
}

/// An ELF program for this port, with one segment: the name of its loader.
fn program_with_loader(name: &str, loader: &str) -> &'static str {
    const WORD: usize = size_of::<usize>();
    let (header, segment) = if WORD == 8 { (64, 56) } else { (52, 32) };
    let mut bytes = alloc::vec![0; header + segment];
    open(own_path()).as_fd().read(&mut bytes[..header]).unwrap();
    let mut put = |at: usize, value: &[u8]| bytes[at..][..value.len()].copy_from_slice(value);
    // Where the segments are and how many, and then the kind, the place and the size of this one.
    put(24 + WORD, &header.to_ne_bytes());
    put(header - 8, &1u16.to_ne_bytes());
    put(header, &3u32.to_ne_bytes());
    put(header + WORD, &(header + segment).to_ne_bytes());
    put(header + 4 * WORD, &(loader.len() + 1).to_ne_bytes());
    let path = script(name, "");
    fs::write(path, [&bytes, loader.as_bytes(), &[0]].concat()).unwrap();
    path
}

fn a_missing_or_bad_loader_is_named() {
    need::real_kernel();
    for (name, loader, errno, part) in [
        ("a", "/no/such", Errno::NOENT, "its dynamic loader is missing"),
        ("b", script("junk", &"x".repeat(100)), Errno::LIBBAD, "dynamic loader is damaged"),
        ("c", script("short", "x"), Errno::IO, "is cut short"),
    ] {
        assert_cause(&Command::new(program_with_loader(name, loader)), errno, part);
    }
}

fn a_script_by_descriptor_has_its_cause() {
    need::real_kernel();
    let by_fd = |name, text| Command::from_fd(keep(open(script(name, text))), "x");
    assert_cause(&by_fd("dos", "#!/no/sh\r\n"), Errno::NOENT, "carriage return");
    assert_cause(
        &by_fd("orphan", "#!/no/sh\n"),
        Errno::NOENT,
        "interpreter or dynamic loader is missing",
    );
    assert_cause(&by_fd("text", "exit\n"), Errno::NOEXEC, "needs a #! line");
}

fn a_noexec_mount_is_named() {
    unshare_mounts();
    fs::mount("tmpfs", temp_dir(), k::MS_NOEXEC).unwrap();
    assert_cause(&Command::new(script("script", "#!/bin/sh\n")), Errno::ACCES, "noexec mount");
}

fn a_folder_that_cannot_be_entered_is_not_searched() {
    need::real_kernel();
    support::give_up_root(USER);
    let closed = make_dir("closed", 0o755);
    let inside = script("closed/tool", "");
    fs::chmod(closed, 0);
    let path = format!("/none:{closed}:/");
    assert_cause(Command::new("tool").search_path(&*path), Errno::NOENT, "no such file");
    assert_cause(&Command::new(inside), Errno::ACCES, "a directory on the way to the program");
}

fn the_search_reports_the_most_telling_failure() {
    let [denied, looped, dos] = ["denied", "looped", "dos"].map(|name| make_dir(name, 0o755));
    make_file("denied/tool", "", 0o644);
    link_to("tool", "looped/tool");
    script("dos/tool", "#!/bin/sh\r\n");
    for (path, errno, part) in [
        (format!("{denied}:{looped}:{dos}:/none"), Errno::ACCES, "execute permission"),
        (format!("{looped}:{denied}"), Errno::ACCES, "execute permission"),
        (format!("{looped}:/none"), Errno::LOOP, "symbolic links"),
        (format!("/none:{dos}:/none"), Errno::NOENT, "carriage return"),
    ] {
        assert_cause(Command::new("tool").search_path(&*path), errno, part);
    }
}

fn a_limit_that_stops_the_exec_is_named() {
    need::root();
    let _first_of_that_user = Resident::new(|command| _ = command.uid(54_321));
    let limits = [Limit::new(Resource::NPROC, 0, 0)];
    let error = probe_by_fd(&[]).limits(&limits).uid(54_321).spawn().unwrap_err();
    assert_eq!(error.to_string(), "exec: the new user is at RLIMIT_NPROC (EAGAIN)");
}

/// On a real kernel, filters stand in for the emulator.
fn an_emulators_refusals_are_named() {
    use bareclone::nr;
    if host() != Host::Emulator {
        [nr::EXECVEAT, nr::PTRACE]
            .into_iter()
            .for_each(|call| support::seccomp::fail(call, Errno::NOSYS));
        support::seccomp::fail(k::__NR_clone3, Errno::NOSYS);
    }
    let (text, missing) = (open(script("text", "")), || Command::new("/no/such"));
    let mut errors = alloc::vec![refusal(missing().traced(true))];
    // Later versions of QEMU can execute a descriptor.
    errors.extend(
        Some(refusal(&Command::from_fd(&text, "x"))).filter(|error| error.errno() != Errno::NOEXEC),
    );
    if host() != Host::Emulator {
        support::seccomp::fail(k::__NR_clone, Errno::INVAL);
    }
    errors.push(refusal(missing().namespaces(bareclone::CloneFlags::NEWUSER)));
    for error in errors {
        assert!(error.to_string().contains("an emulator"), "{error}");
    }
}
