//! `park_on`.

use alloc::format;

use bareclone::{
    Command, Errno, FdMap, Filter, Limit, OpenFlags, Pid, Resource, Step, nr, pipe, process,
};
use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::SECCOMP_RET_ALLOW;

use super::confinement::{filter, refuse};
use super::kit::*;
use crate::harness::need;
use crate::programs::program;
use crate::support::{self, Status, fs, seccomp};

tests! {
    a_parked_child_has_taken_its_steps_and_holds_nothing,
    it_outlives_its_caller,
    it_ends_at_the_end_of_its_descriptor,
    what_can_fail_fails_the_spawn,
    it_waits_though_the_program_may_open_nothing,
    the_program_is_judged_as_its_exec_would_be,
    a_descriptor_that_a_path_names_is_closed_before_the_wait,
}

fn a_parked_child_has_taken_its_steps_and_holds_nothing() {
    need::root();
    let (_secret, _stray) = (put("secret", 20, k::O_CLOEXEC), put("stray", 21, 0));
    with_and_without_clone3(|| {
        for launch in Launch::ALL {
            let ((reader, writer), mut command) = (pipe().unwrap(), probe_by_fd(&[]));
            // The wait is a `read`, which comes before the filter.
            command.seccomp(filter(&[nr::READ], refuse(Errno::DOM), SECCOMP_RET_ALLOW));
            let child = launch
                .of(command.park_on(&reader).umask(0o77).inherit_fds(true).share_memory(true))
                .unwrap();
            let (pid, field) = (child.pid(), |name| support::status_field(child.pid(), name));
            until_at_rest(pid);
            assert_eq!(
                [field("Umask"), field("NoNewPrivs"), field("Seccomp_filters")],
                ["0077", "1", &own("status", "Seccomp_filters")]
            );
            let held = fs::list(&format!("/proc/{pid}/fd"));
            // What the program inherits, the program itself, and the pipe.
            let is_inherited = |fd: &i32| sys!(nr::FCNTL, *fd, k::F_GETFD) == Ok(0);
            let inherited = fs::open_fds().into_iter().filter(is_inherited).count();
            assert!(held.len() == inherited + 2 && held.contains(&"21".into()), "{held:?}");
            assert!(!shares_memory_with(pid));
            writer.as_fd().write_all(b"12").unwrap();
            assert_eq!(
                (support::wait(pid), reader.as_fd().read(&mut [0; 2])),
                (Status::Exited(0), Ok(1))
            );
        }
    });
}

fn it_outlives_its_caller() {
    let (fifo, done, command) =
        (make_fifo("fifo"), make_file("done", "", 0o644), probe(&["exists:/"]));
    let pid = support::shared(core::cell::Cell::new(None::<Pid>));
    process::set_subreaper(true).unwrap();
    support::in_child(|| {
        let (fifo, maps) = (
            fs::open(fifo, k::O_NONBLOCK | k::O_CLOEXEC).unwrap(),
            [FdMap::open(done, OpenFlags::WRONLY, 0, 1)],
        );
        pid.set(Some(command.clone().fds(&maps).park_on(&fifo).spawn().unwrap().pid()));
    });
    until_at_rest(pid.get().unwrap());
    assert_eq!(fs::read(done), "");
    fs::write(fifo, "!").unwrap();
    assert_eq!(
        (support::wait(pid.get().unwrap()), fs::read(done)),
        (Status::Exited(0), "true\n".into())
    );
}

fn it_ends_at_the_end_of_its_descriptor() {
    on_each_host(|| {
        let (reader, writer) = pipe().unwrap();
        let child = succeeding().park_on(&reader).spawn().unwrap();
        drop(writer);
        // An ordinary wait finds it.
        assert_eq!(
            support::wait4(child.pid().as_raw(), 0),
            Ok(Some((child.pid(), Status::Exited(127))))
        );
    });
}

fn what_can_fail_fails_the_spawn() {
    need::real_kernel();
    let (reader, writer) = pipe().unwrap();
    let plain = make_file("plain", "", 0o644);
    for path in [plain, "/proc"] {
        let mut command = Command::from_fd(keep(open(path)), "name");
        assert_eq!(refusal(&command), refusal(command.park_on(&reader)), "{path}");
    }
    link("nowhere", temp("dangling"));
    link("circle", temp("circle"));
    for path in ["/no/such", "missing", "", plain, "/proc", temp("dangling"), temp("circle")] {
        assert_eq!(
            refusal(Command::new(path).park_on(&reader)),
            refusal(&Command::new(path)),
            "{path}"
        );
    }
    assert_fails(probe(&[]).park_on(&reader).current_dir("/no/such"), Step::Chdir, Errno::NOENT);
    assert_fails(probe(&[]).park_on(&reader).traced(true), Step::Park, Errno::INVAL);
    let filters = [Filter::new(filter(&[], 0, SECCOMP_RET_ALLOW)).listener()];
    assert_fails(probe(&[]).park_on(&reader).filters(&filters), Step::Park, Errno::INVAL);
    assert_fails(probe(&[]).park_on(&writer), Step::Park, Errno::BADF);
}

/// A pipe that has the byte already.
fn released() -> bareclone::BorrowedFd<'static> {
    let (reader, writer) = pipe().unwrap();
    writer.as_fd().write_all(b"!").unwrap();
    keep(reader)
}

fn it_waits_though_the_program_may_open_nothing() {
    let limits = [Limit::new(Resource::NOFILE, 0, 0)];
    let mut command = probe(&[&format!("limit:{}", k::RLIMIT_NOFILE)]);
    assert_eq!(answer(command.limits(&limits).park_on(released())), "[0, 0]");
}

fn the_program_is_judged_as_its_exec_would_be() {
    need::root();
    need::linux(5, 8);
    let path = program("suite");
    fs::chmod(path, 0o700);
    for mut command in [Command::new(path), Command::from_fd(keep(open(path)), "name")] {
        command.args(asking(&["uid"])).uid(USER);
        assert_eq!(refusal(&command), refusal(command.park_on(released())));
        assert_eq!(answer(command.ambient_capabilities(&[k::CAP_DAC_OVERRIDE])), "1000");
    }
    for call in [nr::FACCESSAT, k::__NR_faccessat2, nr::STATX, nr::READLINKAT] {
        seccomp::fail(call, Errno::ACCES);
        assert_eq!(answer(Command::new(path).args(asking(&["uid"])).park_on(released())), "0");
    }
}

fn a_descriptor_that_a_path_names_is_closed_before_the_wait() {
    need::root();
    let (reader, writer) = pipe().unwrap();
    let _ = (put("secret", 40, k::O_CLOEXEC), duplicate(open("/").as_fd(), 41).into_raw_fd());
    fs::chmod(temp("secret"), 0o644);
    let own = duplicate(open("/proc/self/exe").as_fd(), 42);
    let (maps, path) = (
        [FdMap::open("/proc/self/fd/40", OpenFlags::RDONLY, 0, 0)],
        format!("/proc/self/fd/{}", own.as_raw_fd()),
    );
    let mut command = Command::new(path.as_str());
    command.args(asking(&[])).inherit_fds(true).fds(&maps).current_dir("/proc/self/fd/41");
    let child = command.park_on(&reader).spawn().unwrap();
    let is_held = |fd| fs::exists(&format!("/proc/{}/fd/{fd}", child.pid()));
    assert_eq!([40, 41, 42].map(is_held), [false, false, true]);
    writer.as_fd().write_all(b"!").unwrap();
    assert_eq!(support::wait(child.pid()), Status::Exited(0));
}
