//! What the tests of this area share.

use alloc::format;
use alloc::string::{String, ToString};
use core::hint::black_box;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

use bareclone::process::{self, Builder};
use bareclone::thread::{self, JoinHandle};
use bareclone::{Child, CloneFlags, Errno, Fork, Pid, Signal, nr};
use linux_raw_sys::general as k;

use crate::harness::need;
use crate::support::{self, Call, Latch, Status, fs, signals};

pub fn with(flags: CloneFlags) -> Builder<'static> {
    Builder::new().flags(flags)
}

#[track_caller]
pub fn spawn(builder: Builder<'_>, body: impl FnOnce() -> i32 + Send + 'static) -> Child {
    unsafe { builder.spawn(body) }.unwrap()
}

/// The exit code of `body`.
#[track_caller]
pub fn run(builder: Builder<'_>, body: impl FnOnce() -> i32 + Send + 'static) -> Option<i32> {
    spawn(builder, body).wait().unwrap().code()
}

/// A child that exits with 7 once the latch is open.
#[track_caller]
pub fn held(builder: Builder<'_>) -> (Child, Latch) {
    let latch = Latch::new();
    let child = spawn(builder, move || {
        latch.wait();
        7
    });
    (child, latch)
}

/// The text of the error with which `builder` fails, having left nothing behind.
#[track_caller]
pub fn refusal(builder: Builder<'_>) -> String {
    let fds = fs::open_fds();
    let error = unsafe { builder.spawn(|| 0) }.unwrap_err();
    support::assert_no_children();
    assert_eq!(fs::open_fds(), fds);
    error.to_string()
}

#[track_caller]
pub fn start<T: Send + 'static>(
    builder: thread::Builder,
    body: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    unsafe { builder.spawn(body) }.unwrap()
}

/// Waits for what the kernel announces through no descriptor or futex.
pub fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        let mut pause = [0i64, 200_000];
        let _ = sys!(nr::PPOLL, 0, 0, &raw mut pause);
    }
}

pub fn signal_thread(id: i32, signal: i32) -> Result<usize, Errno> {
    sys!(nr::TGKILL, process::id().as_raw(), id, signal)
}

pub fn until_gone(thread: Pid) {
    until(|| signal_thread(thread.as_raw(), 0) == Err(Errno::SRCH));
}

/// Waits for a child to end, and leaves it unreaped.
pub fn until_ended(child: Pid) {
    let (mut info, options) = ([0u64; 16], k::WEXITED | k::WNOWAIT | k::__WALL);
    sys!(nr::WAITID, k::P_PID, child.as_raw(), &raw mut info, options).unwrap();
}

/// An address in the calling thread's stack.
#[inline(never)]
pub fn here() -> usize {
    let local = 0u8;
    black_box(&raw const local) as usize
}

/// Whether the kernel can read the byte at `address`.
pub fn is_readable(address: usize) -> bool {
    let (_reader, writer) = bareclone::pipe().unwrap();
    sys!(nr::WRITE, writer.as_raw_fd(), address, 1) != Err(Errno::FAULT)
}

/// The size of the private, writable mappings, but for the first stack, which grows.
pub fn mapped_bytes() -> usize {
    let size = |line: &str| {
        let (start, end) = line.split_once(" rw-p ")?.0.split_once('-')?;
        Some(u64::from_str_radix(end, 16).ok()? - u64::from_str_radix(start, 16).ok()?)
    };
    let maps = fs::read("/proc/self/maps");
    maps.lines().filter(|line| !line.ends_with("[stack]")).filter_map(size).sum::<u64>() as usize
}

/// Counts the drops of a [`Token`], in any thread or process.
#[derive(Clone, Copy)]
pub struct Drops {
    maker: i32,
    counts: &'static [AtomicUsize; 2],
}

pub struct Token(Drops);

impl Drops {
    pub fn new() -> (Self, Token) {
        let drops = Self { maker: support::gettid(), counts: support::shared(Default::default()) };
        (drops, Token(drops))
    }

    /// By the thread that made the token, and by any other.
    pub fn here_and_there(self) -> [usize; 2] {
        self.counts.each_ref().map(|count| count.load(SeqCst))
    }
}

impl Token {
    /// A closure that owns the token, and returns 7.
    pub fn closure(self) -> impl FnOnce() -> i32 {
        move || {
            let _token = self;
            7
        }
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        self.0.counts[usize::from(support::gettid() != self.0.maker)].fetch_add(1, SeqCst);
    }
}

static HANDLED: AtomicUsize = AtomicUsize::new(0);

/// Returns a closure for a child or a thread. Three times, it waits until the caller is asleep and
/// makes a handler without `SA_RESTART` run there. Then it returns 7.
pub fn interrupter() -> impl FnOnce() -> i32 {
    extern "C" fn count(_: i32) {
        HANDLED.fetch_add(1, SeqCst);
    }
    signals::handle(Signal::USR1, count);
    HANDLED.store(0, SeqCst);
    let caller = process::id();
    move || {
        for _ in 0..3 {
            until(|| support::status_field(caller, "State").starts_with('S'));
            sys!(nr::TGKILL, caller.as_raw(), caller.as_raw(), Signal::USR1.as_raw()).unwrap();
        }
        7
    }
}

pub fn was_interrupted() -> bool {
    HANDLED.load(SeqCst) > 0
}

/// Runs `body` as the init of a new PID namespace, in which it may choose PIDs.
#[track_caller]
pub fn as_init(body: impl FnOnce()) {
    need::clone3();
    need::user_namespace();
    let args = support::process_args(CloneFlags::NEWUSER | CloneFlags::NEWPID);
    match unsafe { Call::Clone.fork(&args) }.unwrap() {
        Fork::Parent(pid) => assert_eq!(support::wait(pid), Status::Exited(0)),
        Fork::Child => {
            body();
            support::assert_no_children();
            process::exit(0);
        }
    }
}

/// How `body` ends a process of its own, whose last words are not shown.
pub fn fate_of(body: impl FnOnce()) -> Status {
    support::wait(support::fork(|| {
        silence();
        body();
        0
    }))
}

pub fn silence() {
    sys!(nr::DUP3, fs::open("/dev/null", k::O_WRONLY).unwrap().into_raw_fd(), 2).unwrap();
}

pub fn drop_privileges() {
    support::give_up_root(1000);
}

/// The process that a pidfd stands for.
pub fn pid_behind(pidfd: i32) -> Option<Pid> {
    let info = fs::read(&format!("/proc/self/fdinfo/{pidfd}"));
    Pid::from_raw(info.lines().find_map(|line| line.strip_prefix("Pid:"))?.trim().parse().ok()?)
}
