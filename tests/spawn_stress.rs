//! Spawns from several threads of a program with libc, while others allocate, open files and signal.

use std::fs::File;
use std::hint::black_box;
use std::io::Read;
use std::os::fd::FromRawFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicUsize};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{process, ptr, thread};

use bareclone::{BorrowedFd, Command, Errno, FdMap, OwnedFd, Step};

const THREADS: usize = 4;
const SPAWNS: usize = 10_000;
/// How long no spawn may finish before that counts as a hang.
const PATIENCE: Duration = Duration::from_secs(30);

/// How often a handler has run. A child that has only a copy of our memory shares this too.
struct Handled {
    here: AtomicUsize,
    in_a_child: AtomicUsize,
}

static HANDLED: AtomicPtr<Handled> = AtomicPtr::new(ptr::null_mut());
static PID: AtomicI32 = AtomicI32::new(0);
static STOP: AtomicBool = AtomicBool::new(false);

extern "C" fn handler(_: i32) {
    let handled = unsafe { &*HANDLED.load(SeqCst) };
    let is_here = unsafe { libc::getpid() } == PID.load(SeqCst);
    if is_here { &handled.here } else { &handled.in_a_child }.fetch_add(1, SeqCst);
}

/// Also starts a process group, which then has only this process and its children.
fn install_handlers() -> &'static Handled {
    PID.store(process::id() as i32, SeqCst);
    unsafe {
        libc::setpgid(0, 0);
        assert_eq!(libc::getpgrp(), libc::getpid());
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_SHARED | libc::MAP_ANONYMOUS;
        let page = libc::mmap(ptr::null_mut(), size_of::<Handled>(), access, flags, -1, 0);
        assert_ne!(page, libc::MAP_FAILED);
        HANDLED.store(page.cast(), SeqCst);
        // Without SA_RESTART.
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = handler as *const () as usize;
        for signal in [libc::SIGUSR1, libc::SIGWINCH, libc::SIGCHLD] {
            assert_eq!(libc::sigaction(signal, &action, ptr::null_mut()), 0);
        }
        &*page.cast()
    }
}

fn send_signals() {
    unsafe {
        libc::kill(libc::getpid(), libc::SIGUSR1);
        // The children get this one too. With its default action it does nothing to them.
        libc::kill(0, libc::SIGWINCH);
    }
}

fn allocate() {
    black_box([100, 10_000, 300_000].map(|size| vec![1u8; size]));
}

fn open_files() -> impl Sized {
    let inheritable = || unsafe { File::from_raw_fd(libc::open(c"/".as_ptr(), libc::O_RDONLY)) };
    (inheritable(), File::open("/dev/null").unwrap(), inheritable())
}

/// Repeats `work` until the spawns are done, and keeps what it makes during each pause.
fn keep_doing<T>(work: impl Fn() -> T) {
    while !STOP.load(SeqCst) {
        let _kept = work();
        thread::sleep(Duration::from_micros(300));
    }
}

/// The shell lists its descriptors. It reads the list through the lowest free one, which is 3.
fn spawn_and_check(round: usize, high: BorrowedFd<'_>) {
    let (reader, writer) = bareclone::pipe().unwrap();
    let seventh = if round.is_multiple_of(7) { high } else { writer.as_fd() };
    let maps = [FdMap::null(0), FdMap::new(&writer, 1), FdMap::new(seventh, 7)];
    let mut command = Command::new(c"/bin/sh");
    command.args(&[c"-c", c"echo *"]).current_dir(c"/proc/self/fd").fds(&maps);
    command.pidfd(round.is_multiple_of(3));
    if round.is_multiple_of(20) {
        // This child gets a copy of our memory.
        command.gid(unsafe { libc::getegid() });
    }
    if round % 50 == 1 {
        let error = command.clone().current_dir(c"/no/such").spawn().unwrap_err();
        assert_eq!((error.step(), error.errno()), (Step::Chdir, Errno::NOENT));
    }
    let mut child = command.spawn().unwrap();
    drop(writer);
    let mut listing = String::new();
    unsafe { File::from_raw_fd(reader.into_raw_fd()) }.read_to_string(&mut listing).unwrap();
    assert!(child.wait().unwrap().success());
    assert_eq!(listing, "0 1 2 3 7\n", "in round {round}");
}

#[test]
fn ten_thousand_spawns_among_busy_threads() {
    let handled = install_handlers();
    let high = unsafe { libc::fcntl(2, libc::F_DUPFD, 900) };
    assert!(high >= 900);
    let high = unsafe { OwnedFd::from_raw_fd(high) };
    let open_count = || std::fs::read_dir("/proc/self/fd").unwrap().count();
    let open_before = open_count();

    let (progress, watchdog) = mpsc::channel();
    let mut finished = 0;
    thread::scope(|scope| {
        scope.spawn(|| keep_doing(send_signals));
        scope.spawn(|| keep_doing(allocate));
        scope.spawn(|| keep_doing(open_files));
        for progress in vec![progress; THREADS] {
            let high = high.as_fd();
            scope.spawn(move || {
                for round in 0..SPAWNS / THREADS {
                    spawn_and_check(round, high);
                    progress.send(()).unwrap();
                }
            });
        }
        loop {
            match watchdog.recv_timeout(PATIENCE) {
                Ok(()) => finished += 1,
                Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => {
                    // The test runner would hold back what `eprintln` prints.
                    let _ = BorrowedFd::STDERR.write_all(b"a spawn hangs\n");
                    unsafe { libc::kill(0, libc::SIGKILL) };
                }
            }
            // The last fifth go without clone3, and so reset their handlers one by one.
            bareclone::set_legacy_only(finished >= SPAWNS / 5 * 4);
        }
        STOP.store(true, SeqCst);
    });

    assert_eq!(finished, SPAWNS);
    assert!(handled.here.load(SeqCst) > 0);
    assert_eq!(handled.in_a_child.load(SeqCst), 0);
    assert_eq!(open_count(), open_before);
    assert_eq!(unsafe { libc::waitpid(-1, ptr::null_mut(), libc::WNOHANG | libc::__WALL) }, -1);
}
