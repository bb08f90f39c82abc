//! `park_on`.

use alloc::format;

use bareclone::{Command, Errno, FdMap, Filter, Pid, Step, nr, pipe, process};
use linux_raw_sys::general as k;
use linux_raw_sys::ptrace::SECCOMP_RET_ALLOW;

use super::confinement::{filter, refuse};
use super::kit::*;
use crate::harness::need;
use crate::support::{self, Status, fs};

tests! {
    a_parked_child_has_taken_its_steps_and_holds_nothing,
    it_outlives_its_caller,
    it_ends_at_the_end_of_its_descriptor,
    what_can_fail_fails_the_spawn,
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
            [FdMap::open(done, bareclone::OpenFlags::WRONLY, 0, 1)],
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
    for path in ["/no/such", "missing", make_file("plain", "", 0o644), "/proc"] {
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
