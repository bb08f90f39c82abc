//! The example programs, run as their users run them.

mod init;
mod jobs;
mod locals;
pub mod roles;
mod sandbox;
mod sandbox_tree;
mod small;
mod startup;

use alloc::format;
use alloc::string::String;

use bareclone::rt::println;
use bareclone::{Child, Command, FdMap, OwnedFd, Pid, nr};
use linux_raw_sys::ioctl;

use crate::harness::{Test, need, own_path, temp_dir};
use crate::support::{self, Status, fs};

pub const GROUPS: &[&[Test]] = &[
    small::TESTS,
    startup::TESTS,
    locals::TESTS,
    init::TESTS,
    sandbox::TESTS,
    sandbox_tree::TESTS,
    jobs::TESTS,
];

/// The path of a copy of the program `name`, which any user can run.
pub fn program(name: &str) -> &'static str {
    need::real_kernel();
    let (folder, _) = own_path().rsplit_once('/').unwrap();
    let source = if name == "suite" { own_path().into() } else { format!("{folder}/{name}") };
    let copy = format!("{}/{name}", temp_dir());
    if !fs::exists(&copy) {
        let from = fs::open(&source, 0).unwrap_or_else(|errno| panic!("{source}: {errno}"));
        let to = OwnedFd::open(
            copy.as_str(),
            bareclone::OpenFlags::WRONLY | bareclone::OpenFlags::CREAT,
            0o755,
        )
        .unwrap();
        let mut chunk = alloc::vec![0; 64 << 10];
        while let len @ 1.. = from.as_fd().read(&mut chunk).unwrap() {
            to.as_fd().write_all(&chunk[..len]).unwrap();
        }
        fs::chmod(&copy, 0o755);
    }
    copy.leak()
}

fn shell() -> &'static str {
    need::that(fs::exists("/bin/sh"), "shell");
    "/bin/sh"
}

/// Gives up root, if the test has it.
fn become_ordinary() {
    support::give_up_root(12345);
    need::user_namespace();
}

/// Runs `body` in the leader of a session that has a new terminal.
fn with_terminal(body: impl FnOnce(&OwnedFd)) {
    let (_master, terminal) = fs::terminal();
    support::in_child(|| {
        sys!(nr::SETSID).unwrap();
        sys!(nr::IOCTL, terminal.as_raw_fd(), ioctl::TIOCSCTTY, 0).unwrap();
        body(&terminal);
    });
}

/// The process group in the foreground of `terminal`.
fn foreground(terminal: &OwnedFd) -> i32 {
    let mut group = 0;
    sys!(nr::IOCTL, terminal.as_raw_fd(), ioctl::TIOCGPGRP, &raw mut group).unwrap();
    group
}

/// The oldest child. Where the kernel lists children, that spares reading all of /proc.
fn child_of(pid: Pid) -> Option<Pid> {
    match fs::try_read(&format!("/proc/{pid}/task/{pid}/children")) {
        Ok(list) => Pid::from_raw(list.split(' ').next()?.parse().ok()?),
        Err(_) => support::children_of(pid).first().copied(),
    }
}

/// Waits until /proc shows the process in this state: `S` for asleep, `T` for stopped, or `Z` for ended.
fn until_state(pid: Pid, state: char) {
    while !support::status_field(pid, "State").starts_with(state) {
        let mut pause = [0i64, 1_000_000];
        sys!(nr::PPOLL, 0, 0, &raw mut pause).unwrap();
    }
}

/// A program whose output and errors go to one pipe.
struct Running {
    child: Child,
    output: OwnedFd,
}

impl Running {
    fn start(command: &Command<'_>) -> Self {
        let (output, writer) = bareclone::pipe().unwrap();
        let fds = [FdMap::null(0), FdMap::new(&writer, 1), FdMap::new(&writer, 2)];
        Self { child: command.clone().fds(&fds).spawn().unwrap(), output }
    }

    fn finish(self) -> (Status, String) {
        let text = String::from_utf8(fs::read_to_end(self.output.as_fd()).unwrap()).unwrap();
        (support::wait(self.child.pid()), text)
    }
}

/// Reads from `fd` until `word` has come. If the test times out here, its log shows what came.
fn expect(fd: &OwnedFd, word: &str) {
    let (mut seen, mut byte) = (String::new(), [0]);
    while !seen.ends_with(word) {
        if !fs::polls_readable(fd.as_fd(), 30) {
            println!("no {word:?} in {seen:?} so far");
        }
        assert_eq!(fd.as_fd().read(&mut byte), Ok(1), "no {word:?} in {seen:?}");
        seen.push(byte[0].into());
    }
}

fn run(program: &str, args: &[&str]) -> (Status, String) {
    Running::start(Command::new(program).args(args)).finish()
}

#[track_caller]
fn assert_says((status, text): (Status, String), code: i32, part: &str) {
    assert!(status == Status::Exited(code) && text.contains(part), "{status:?}: {text}");
}
