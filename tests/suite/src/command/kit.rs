//! Starting the probe, and seeing that a spawn leaves nothing behind.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt::Display;

use bareclone::{
    BorrowedFd, Child, CloneFlags, Command, Errno, Error, FdMap, OwnedFd, Step, nr, pipe, thread,
};
use linux_raw_sys::{general as k, prctl};

use crate::harness::{Host, host, need, own_path, temp_dir};
pub use crate::support::unshare;
use crate::support::{self, Status, fs, seccomp, signals};

pub const USER: u32 = 1000;

/// The arguments that put these [questions](super::probe) to the probe.
pub fn asking(questions: &[&str]) -> &'static [&'static str] {
    let questions = questions.iter().map(|&question| &*String::from(question).leak());
    ["--probe"].into_iter().chain(questions).collect::<Vec<_>>().leak()
}

pub fn probe<'a>(questions: &[&str]) -> Command<'a> {
    need::real_kernel();
    Command::new(own_path()).args(asking(questions)).clone()
}

/// For a child whose user or root keeps it from the probe's path.
pub fn probe_by_fd<'a>(questions: &[&str]) -> Command<'a> {
    need::real_kernel();
    Command::from_fd(keep(open("/proc/self/exe")), "suite").args(asking(questions)).clone()
}

/// For a child whose root is the temporary folder. This process gets a mount namespace of its own.
pub fn probe_in_temp_root<'a>(questions: &[&str]) -> Command<'a> {
    unshare_mounts();
    let (from, to) = (fs::c(own_path()), fs::c(make_file("probe", "", 0o755)));
    sys!(nr::MOUNT, from.as_ptr(), to.as_ptr(), 0, k::MS_BIND).unwrap();
    Command::new("/probe").chroot(temp_dir()).args(asking(questions)).clone()
}

pub fn link(target: &str, path: &str) {
    sys!(nr::SYMLINKAT, fs::c(target).as_ptr(), k::AT_FDCWD, fs::c(path).as_ptr()).unwrap();
}

/// The lines that `command` writes to the standard output that it inherits. It must succeed.
#[track_caller]
pub fn answers(command: &Command<'_>) -> Vec<String> {
    answers_by(Launch::Spawn, command)
}

#[track_caller]
pub fn answers_by(launch: Launch, command: &Command<'_>) -> Vec<String> {
    let (reader, writer) = pipe().unwrap();
    let saved = duplicate(BorrowedFd::STDOUT, 3);
    sys!(nr::DUP3, writer.as_raw_fd(), 1, 0).unwrap();
    drop(writer);
    let child = launch.of(command);
    sys!(nr::DUP3, saved.as_raw_fd(), 1, 0).unwrap();
    let child = child.unwrap();
    let output = String::from_utf8(fs::read_to_end(reader.as_fd()).unwrap()).unwrap();
    assert_eq!(support::wait(child.pid()), Status::Exited(0));
    output.lines().map(String::from).collect()
}

#[track_caller]
pub fn answer(command: &Command<'_>) -> String {
    answers(command).join("\n")
}

/// What the probe would answer if it were this process.
pub fn own(kind: &str, what: &str) -> String {
    super::probe::answer(kind, what).unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
}

/// What a spawn must not leave changed in its caller.
#[derive(Debug, PartialEq)]
pub struct Holdings {
    pub fds: Vec<i32>,
    pub mapped_size: String,
    pub mask: u128,
}

impl Holdings {
    pub fn now() -> Self {
        // An emulator's own mappings are in its status, but it keeps them out of the maps.
        let mapped_size = match host() {
            Host::Emulator => fs::read("/proc/self/maps"),
            _ => support::status_field("self", "VmSize"),
        };
        Self { fds: fs::open_fds(), mapped_size, mask: signals::mask() }
    }
}

/// The error of a spawn that must fail, and leave nothing behind. `start` must give the same one.
#[track_caller]
pub fn refusal(command: &Command<'_>) -> Error {
    let before = Holdings::now();
    let error = command.spawn().unwrap_err();
    support::assert_no_children();
    assert_eq!(Holdings::now(), before, "after {error}");
    let started = Launch::Start.of(command).unwrap_err();
    assert_eq!(started.to_string(), error.to_string());
    support::assert_no_children();
    assert_eq!(fs::open_fds(), before.fds, "after {error}");
    error
}

#[track_caller]
pub fn assert_fails(command: &Command<'_>, step: Step, errno: Errno) {
    let error = refusal(command);
    assert_eq!((error.step(), error.errno()), (step, errno), "{error}");
}

/// As `assert_fails`, with the text that comes before the errno's name.
#[track_caller]
pub fn assert_says(command: &Command<'_>, step: Step, errno: Errno, text: &str) {
    let error = refusal(command);
    let found = (error.step(), error.errno(), error.to_string());
    assert_eq!(found, (step, errno, format!("{text} ({errno})")));
}

/// A probe that runs until this is dropped.
pub struct Resident {
    pub child: Child,
    input: Option<OwnedFd>,
}

impl Resident {
    #[track_caller]
    pub fn new(options: impl FnOnce(&mut Command<'_>)) -> Self {
        let (reader, writer) = pipe().unwrap();
        let (mut command, maps) = (probe_by_fd(&["wait"]), [FdMap::new(&reader, 0)]);
        options(command.fds(&maps));
        Self { child: command.spawn().unwrap(), input: Some(writer) }
    }

    pub fn namespace_path(&self, name: &str) -> String {
        format!("/proc/{}/ns/{name}", self.child.pid())
    }
}

impl Drop for Resident {
    fn drop(&mut self) {
        self.input = None;
        assert_eq!(support::wait(self.child.pid()), Status::Exited(0));
    }
}

/// Runs `body` in throwaway processes: as the host is, and then with no clone3.
pub fn with_and_without_clone3(body: impl Fn()) {
    need::real_kernel();
    support::in_child(&body);
    support::in_child(|| {
        seccomp::fail(k::__NR_clone3, Errno::NOSYS);
        // The first spawn finds out what the host has, and the second relies on it.
        body();
        body();
    });
}

pub fn in_thread<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> T {
    unsafe { thread::Builder::new().spawn(body) }.unwrap().join()
}

/// Gives up root, if the suite has it, and returns the uid and gid. Skips without user namespaces.
pub fn be_ordinary() -> (usize, usize) {
    need::real_kernel();
    support::give_up_root(USER);
    need::user_namespace();
    (sys!(nr::GETEUID).unwrap(), sys!(nr::GETEGID).unwrap())
}

pub fn is_dumpable() -> bool {
    sys!(nr::PRCTL, prctl::PR_GET_DUMPABLE) == Ok(1)
}

/// Moves this process to a mount namespace from which nothing passes out.
pub fn unshare_mounts() {
    need::root();
    unshare(CloneFlags::NEWNS);
    fs::mount("none", "/", k::MS_REC | k::MS_PRIVATE).unwrap();
}

/// Runs `body` as the init of a new PID namespace, in which every process is the test's own.
#[track_caller]
pub fn as_init(mounts_proc: bool, body: impl FnOnce()) {
    support::in_child(|| {
        unshare_mounts();
        unshare(CloneFlags::NEWPID);
        support::in_child(|| {
            if mounts_proc {
                fs::mount("proc", "/proc", 0).unwrap();
            }
            body();
        });
    });
}

pub fn temp(name: impl Display) -> &'static str {
    format!("{}/{name}", temp_dir()).leak()
}

/// Makes a file in the temporary folder, and returns its path.
pub fn make_file(name: impl Display, text: &str, mode: u32) -> &'static str {
    let path = temp(name);
    fs::write(path, text).unwrap();
    fs::chmod(path, mode);
    path
}

pub fn make_dir(name: &str, mode: u32) -> &'static str {
    let path = temp(name);
    fs::make_dir(path).unwrap();
    fs::chmod(path, mode);
    path
}

/// For reading, and close-on-exec.
#[track_caller]
pub fn open(path: &str) -> OwnedFd {
    fs::open(path, k::O_RDONLY | k::O_CLOEXEC).unwrap()
}

/// Leaves `fd` open for good.
pub fn keep(fd: OwnedFd) -> BorrowedFd<'static> {
    raw(fd.into_raw_fd())
}

pub fn raw(fd: i32) -> BorrowedFd<'static> {
    unsafe { BorrowedFd::borrow_raw(fd) }
}

/// A close-on-exec copy, at `lowest` or above.
pub fn duplicate(fd: BorrowedFd<'_>, lowest: i32) -> OwnedFd {
    let copy = sys!(nr::FCNTL, fd.as_raw_fd(), k::F_DUPFD_CLOEXEC, lowest).unwrap();
    unsafe { OwnedFd::from_raw_fd(copy as i32) }
}

/// Opens a file called `name` at the number `fd`, with `flags` of 0 or `O_CLOEXEC`.
pub fn put(name: impl Display, fd: i32, flags: u32) -> BorrowedFd<'static> {
    let file = duplicate(fs::open(temp(name), k::O_CREAT).unwrap().as_fd(), fd + 1);
    sys!(nr::DUP3, file.as_raw_fd(), fd, flags).unwrap();
    raw(fd)
}

/// A caller that has this descriptor open counts as having many.
pub const CROWDED_FROM: u32 = 255;

/// Opens each number below `end` that is free.
pub fn fill_up_to(end: i32) {
    need::clone3();
    need::linux(5, 9);
    while keep(open("/")).as_raw_fd() < end - 1 {}
}

/// A new pseudo-terminal, which is no process's controlling terminal.
pub fn terminal() -> BorrowedFd<'static> {
    let (master, slave) = fs::terminal();
    keep(master);
    keep(slave)
}

/// Makes a FIFO in the temporary folder. Whoever opens it for reading waits for [`unblock`].
pub fn make_fifo(name: &str) -> &'static str {
    let path = temp(name);
    sys!(nr::MKNODAT, k::AT_FDCWD, fs::c(path).as_ptr(), k::S_IFIFO | 0o600, 0).unwrap();
    fs::chmod(path, 0o666);
    path
}

/// Waits for a reader of the FIFO, and lets it go on.
pub fn unblock(fifo: &str) {
    fs::open(fifo, k::O_WRONLY | k::O_CLOEXEC).unwrap();
}

/// Waits until the child sleeps or has ended.
pub fn until_at_rest(child: bareclone::Pid) {
    while !support::status_field(child, "State").starts_with(['S', 'Z']) {
        sys!(nr::SCHED_YIELD).unwrap();
    }
}

/// A hook.
pub fn stop_self() -> Result<(), Errno> {
    sys!(nr::KILL, sys!(nr::GETPID)?, k::SIGSTOP).map(drop)
}

/// A command that succeeds. An emulator can start only the host's own programs.
pub fn succeeding<'a>() -> Command<'a> {
    match host() {
        Host::Emulator => Command::new("/bin/true"),
        _ => probe_by_fd(&[]),
    }
}

pub fn shares_memory_with(pid: bareclone::Pid) -> bool {
    const KCMP_VM: u32 = 1;
    sys!(nr::KCMP, bareclone::process::id().as_raw(), pid.as_raw(), KCMP_VM).unwrap() == 0
}

/// The ways to get from a command to a child.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Launch {
    Spawn,
    Start,
    Hold,
}

impl Launch {
    pub const ALL: [Self; 3] = [Self::Spawn, Self::Start, Self::Hold];

    pub fn of(self, command: &Command<'_>) -> Result<Child, Error> {
        match self {
            Self::Spawn => command.spawn(),
            Self::Start => command.start()?.finish(),
            Self::Hold => command.start_held()?.finish(),
        }
    }
}

/// A probe that joins these namespaces of `resident`, by their names in /proc.
pub fn joining(resident: &Resident, names: &[&str], questions: &[&str]) -> Command<'static> {
    let mut command = probe_by_fd(questions);
    for name in names {
        let kind = CloneFlags::from_name(&format!("NEW{}", name.to_uppercase())).unwrap();
        command.join_namespaces(keep(open(&resident.namespace_path(name))), kind);
    }
    command
}

/// Runs `body` as the host is, and on a real kernel also with no clone3.
pub fn on_each_host(body: impl Fn()) {
    if host() == Host::Emulator { body() } else { with_and_without_clone3(body) }
}

/// A command that succeeds once its child has opened `fifo`.
pub fn waiting_for(fifo: &'static str) -> Command<'static> {
    let maps = alloc::vec![FdMap::open(fifo, bareclone::OpenFlags::RDONLY, 0, 0)];
    succeeding().fds(maps.leak()).clone()
}

/// A probe that joins a mount namespace, in which `prepare` has been run.
pub fn joining_mounts(questions: &[&str], prepare: impl FnOnce()) -> Command<'static> {
    // By a path, since some kernels execute a descriptor only through /dev/fd.
    let (mut command, home) =
        (Command::new(crate::programs::program("suite")), open("/proc/self/ns/mnt"));
    command.args(asking(questions));
    unshare_mounts();
    let foreign = keep(open("/proc/self/ns/mnt"));
    prepare();
    sys!(nr::SETNS, home.as_raw_fd(), 0).unwrap();
    command.join_namespaces(foreign, CloneFlags::NEWNS).clone()
}
