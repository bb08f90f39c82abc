//! What the tests share. It asks the kernel directly, not the code under test.

pub mod capabilities;
pub mod cgroup;
pub mod fs;
pub mod seccomp;
pub mod signals;

/// The assembly and the facts by which the tests check a port, from `port/`.
///
/// | Item | What it is |
/// |---|---|
/// | `STACK_ALIGN`, `PUSHED_BY_CALL` | The ABI's alignment at a call, and what the call then pushes |
/// | `CALLEE_AREA` | The bytes above that which belong to the callee |
/// | `NUMBERS` | SIGCHLD, SIGUSR1, SIGSTOP, ENOSYS and EOPNOTSUPP |
/// | `RESTORER` | The flag and the code for returning from a handler, where the kernel has none |
/// | `record_entry` | An entry function that stores its stack pointer and frame pointer |
/// | `call_with_registers` | Loads the callee-saved registers, calls a function, and stores them |
/// | `tls_argument`, `thread_pointer` | A thread pointer as raw clone takes it, and read back |
pub mod port {
    use core::arch::naked_asm;
    use core::ffi::{c_int, c_void};

    include!(concat!("../../port/", env!("SUITE_PORT"), ".rs"));
}

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::ffi::{c_int, c_void};
use core::sync::atomic::AtomicI32;
use core::sync::atomic::Ordering::SeqCst;
use core::time::Duration;

use bareclone::{CloneArgs, CloneFlags, Errno, Fork, Pid, Signal, nr, process};
use linux_raw_sys::general as k;

/// Any system call, with its arguments cast.
macro_rules! sys {
    ($number:expr $(, $arg:expr)* $(,)?) => {
        match [$($arg as usize),*] {
            #[allow(unused_unsafe)]
            args => unsafe { bareclone::syscall($number, args) },
        }
    };
}
pub(crate) use sys;

pub type Entry = unsafe extern "C" fn(*mut c_void) -> c_int;

/// The flags of a thread, as QEMU's user mode wants them.
pub const THREAD: CloneFlags = CloneFlags::VM
    .union(CloneFlags::FS)
    .union(CloneFlags::FILES)
    .union(CloneFlags::SIGHAND)
    .union(CloneFlags::THREAD)
    .union(CloneFlags::SYSVSEM);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Clone,
    Clone3,
}

impl Call {
    pub unsafe fn raw(
        self,
        args: &CloneArgs,
        entry: Entry,
        arg: *mut c_void,
    ) -> Result<Pid, Errno> {
        match self {
            Self::Clone => unsafe { bareclone::clone_raw(args, entry, arg) },
            Self::Clone3 => unsafe { bareclone::clone3_raw(args, entry, arg) },
        }
    }

    pub unsafe fn fork(self, args: &CloneArgs) -> Result<Fork, Errno> {
        match self {
            Self::Clone => unsafe { bareclone::clone_fork(args) },
            Self::Clone3 => unsafe { bareclone::clone3_fork(args) },
        }
    }
}

/// Tries to make a child that only exits.
pub fn attempt(call: Call, args: CloneArgs) -> Result<Pid, Errno> {
    extern "C" fn nothing(_: *mut c_void) -> c_int {
        0
    }
    unsafe { call.raw(&args, nothing, core::ptr::null_mut()) }
}

/// These flags, with `SIGCHLD` as the exit signal.
pub fn process_args(flags: CloneFlags) -> CloneArgs {
    CloneArgs::new(flags).exit_signal(Signal::CHLD)
}

/// Runs `body` in a copy of this process.
pub fn fork(body: impl FnOnce() -> i32) -> Pid {
    match unsafe { Call::Clone.fork(&process_args(CloneFlags::empty())) }.unwrap() {
        Fork::Parent(pid) => pid,
        Fork::Child => process::exit(body()),
    }
}

/// Runs `body` in a throwaway copy of this process, and fails if that does.
#[track_caller]
pub fn in_child(body: impl FnOnce()) {
    let pid = fork(|| {
        body();
        0
    });
    assert_eq!(wait(pid), Status::Exited(0));
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Status {
    Exited(i32),
    Killed(Signal),
    /// With the bits above the signal, which tell a tracer the event.
    Stopped(i32),
}

/// wait4(2); `None` if `WNOHANG` found nothing yet.
pub fn wait4(pid: i32, options: u32) -> Result<Option<(Pid, Status)>, Errno> {
    let mut raw = 0i32;
    let found = loop {
        match sys!(nr::WAIT4, pid, &raw mut raw, options) {
            Err(Errno::INTR) => {}
            result => break result?,
        }
    };
    let status = match raw & 0x7f {
        0 => Status::Exited(raw >> 8 & 0xff),
        0x7f => Status::Stopped(raw >> 8),
        signal => Status::Killed(Signal::from_raw(signal).unwrap()),
    };
    Ok(Pid::from_raw(found as i32).map(|pid| (pid, status)))
}

/// Waits for `pid`, whatever its exit signal.
#[track_caller]
pub fn wait(pid: Pid) -> Status {
    wait4(pid.as_raw(), k::__WALL).unwrap().unwrap().1
}

#[track_caller]
pub fn assert_no_children() {
    assert_eq!(wait4(-1, k::WNOHANG | k::__WALL), Err(Errno::CHILD), "there is a child");
}

/// With `SIGCHLD` ignored, a wait returns before the kernel has released the dead child, which until
/// then is still in its process group.
pub fn until_children_are_released() {
    while !children_of(process::id()).is_empty() {
        sys!(nr::SCHED_YIELD).unwrap();
    }
}

/// Call this between the end of a thread and a fork. In QEMU's user mode a thread still holds locks
/// after its `CHILD_CLEARTID` word is clear, and a child that is forked then can hang on them.
pub fn until_thread_is_gone(thread: Pid) {
    while sys!(nr::TGKILL, process::id().as_raw(), thread.as_raw(), 0).is_ok() {
        sys!(nr::SCHED_YIELD).unwrap();
    }
}

pub fn children_of(parent: Pid) -> Vec<Pid> {
    let pids = fs::list("/proc").into_iter().filter_map(|name| Pid::from_raw(name.parse().ok()?));
    let parent = format!("{parent}");
    pids.filter(|pid| try_status_field(pid, "PPid").as_ref() == Some(&parent)).collect()
}

#[track_caller]
pub fn kill(pid: Pid, signal: Signal) {
    sys!(nr::KILL, pid.as_raw(), signal.as_raw()).unwrap();
}

pub fn gettid() -> i32 {
    sys!(nr::GETTID).unwrap() as i32
}

/// A line of `/proc/<process>/status`, where `process` is a PID, `self` or `thread-self`.
#[track_caller]
pub fn status_field(process: impl core::fmt::Display, name: &str) -> String {
    try_status_field(process, name).unwrap_or_else(|| panic!("no {name} in the status"))
}

pub fn try_status_field(process: impl core::fmt::Display, name: &str) -> Option<String> {
    let status = fs::try_read(&format!("/proc/{process}/status")).ok()?;
    status.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim().into()))
}

/// Becomes the user and group `id`, with no other groups and no capabilities, and stays dumpable.
pub fn become_user(id: u32) {
    sys!(nr::SETGROUPS, 0, 0).unwrap();
    sys!(nr::SETRESGID, id, id, id).unwrap();
    sys!(nr::SETRESUID, id, id, id).unwrap();
    sys!(nr::PRCTL, linux_raw_sys::prctl::PR_SET_DUMPABLE, 1).unwrap();
}

/// Becomes the user `id` if the test is root's, and otherwise stays who it is.
pub fn give_up_root(id: u32) {
    if sys!(nr::GETEUID) == Ok(0) {
        crate::harness::need::root();
        become_user(id);
    }
}

#[track_caller]
pub fn unshare(kinds: CloneFlags) {
    sys!(nr::UNSHARE, kinds.bits()).unwrap();
}

pub fn hard_limit(resource: u32) -> u64 {
    let mut limit = [0u64; 2];
    sys!(nr::PRLIMIT64, 0, resource, 0, &raw mut limit).unwrap();
    limit[1]
}

#[track_caller]
pub fn set_limit(resource: u32, soft: u64, hard: u64) {
    let limit = [soft, hard];
    sys!(nr::PRLIMIT64, 0, resource, &raw const limit).unwrap();
}

/// A field of `struct utsname`: 1 is the hostname, 2 the kernel's release, and 4 its machine.
pub fn uname(field: usize) -> String {
    let mut names = [[0u8; 65]; 6];
    sys!(nr::UNAME, &raw mut names).unwrap();
    // A name that is set through /proc keeps the rest of the old one after its NUL.
    core::ffi::CStr::from_bytes_until_nul(&names[field]).unwrap().to_string_lossy().into()
}

pub fn kernel_version() -> (u32, u32) {
    let release = uname(2);
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|n| n.parse().unwrap());
    (numbers.next().unwrap(), numbers.next().unwrap())
}

/// Whether clone3 takes the flags of Linux 7.1, which a kernel's version does not prove.
pub fn has_newest_flags() -> bool {
    const NNP: u64 = 1 << 35;
    // The cgroup descriptor is checked after the flags, and this one is not open.
    let mut args: k::clone_args = unsafe { core::mem::zeroed() };
    (args.flags, args.cgroup) = (NNP | k::CLONE_INTO_CGROUP, i32::MAX as u64);
    sys!(k::__NR_clone3, &raw const args, size_of_val(&args)) == Err(Errno::BADF)
}

pub fn now() -> Duration {
    let mut time = [0i64; 2];
    sys!(nr::CLOCK_GETTIME, k::CLOCK_MONOTONIC, &raw mut time).unwrap();
    Duration::new(time[0] as u64, time[1] as u32)
}

/// New memory that is never unmapped. `kind` is `MAP_PRIVATE` or `MAP_SHARED`.
pub fn map(len: usize, kind: u32) -> *mut u8 {
    let protection = (k::PROT_READ | k::PROT_WRITE) as usize;
    let args = [0, len, protection, (kind | k::MAP_ANONYMOUS) as usize, usize::MAX, 0];
    unsafe { port::mmap(args) }.unwrap() as *mut u8
}

/// `value`, in memory that stays shared with children that share nothing else.
pub fn shared<T>(value: T) -> &'static T {
    let place = map(size_of::<T>(), k::MAP_SHARED).cast::<T>();
    unsafe {
        place.write(value);
        &*place
    }
}

/// `args`, with a new stack that is never freed.
pub fn with_stack(args: CloneArgs) -> CloneArgs {
    const SIZE: usize = 128 << 10;
    args.stack(map(SIZE, k::MAP_PRIVATE), SIZE)
}

/// Sleeps until `word` is no longer `value`.
pub fn wait_while(word: &AtomicI32, value: i32) {
    while word.load(SeqCst) == value {
        let _ = sys!(nr::FUTEX, word.as_ptr(), k::FUTEX_WAIT, value);
    }
}

/// Something that happens once, and that any thread or descendant can wait for.
#[derive(Clone, Copy)]
pub struct Latch(&'static AtomicI32);

impl Latch {
    pub fn new() -> Self {
        Self(shared(AtomicI32::new(0)))
    }

    pub fn open(self) {
        self.0.store(1, SeqCst);
        sys!(nr::FUTEX, self.0.as_ptr(), k::FUTEX_WAKE, i32::MAX).unwrap();
    }

    pub fn is_open(self) -> bool {
        self.0.load(SeqCst) != 0
    }

    pub fn wait(self) {
        wait_while(self.0, 0);
    }
}

/// A seeded stream of numbers (xorshift64*), the same on every port.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 ^= self.0 >> 12;
        self.0 ^= self.0 << 25;
        self.0 ^= self.0 >> 27;
        (self.0.wrapping_mul(0x2545_f491_4f6c_dd1d) >> 33) as usize % bound
    }
}
