//! Calls on processes and threads, and on their attributes.

use core::mem;
use core::time::Duration;

use linux_raw_sys::general::{self as k, rlimit64};
use linux_raw_sys::{prctl, ptrace, system};
use static_assertions::assert_eq_size;

use super::{BorrowedFd, Errno, OwnedFd, Result, nr, shared_call, syscall};

/// Makes `pidfd_open` take a thread. linux-raw-sys lacks `linux/pidfd.h`.
pub(crate) const PIDFD_THREAD: u32 = k::O_EXCL;

assert_eq_size!(rlimit64, [u64; 2]);

plain_calls! {
    fn getpgid(pid: i32) -> i32 = GETPGID;
    fn getpid() -> i32 = GETPID;
    fn getppid() -> i32 = GETPPID;
    fn getsid(pid: i32) -> i32 = GETSID;
    fn gettid() -> i32 = GETTID;
    fn group_count() -> u32 = GETGROUPS;
    fn pidfd_getfd(pidfd: BorrowedFd<'_>, number: i32) -> OwnedFd = PIDFD_GETFD;
    fn sched_yield() = SCHED_YIELD;
    fn setns(fd: BorrowedFd<'_>, kind: u32) = SETNS;
    fn setpgid(pid: i32, group: i32) = SETPGID;
    fn setpriority(which: u32, who: i32, nice: i32) = SETPRIORITY;
    fn setresgid(real: u32, effective: u32, saved: u32) = SETRESGID;
    fn setresuid(real: u32, effective: u32, saved: u32) = SETRESUID;
    fn setsid() = SETSID;
    fn unshare(flags: u32) = UNSHARE;
    // With no arguments, the address is null.
    fn forget_tid_address() = SET_TID_ADDRESS;
}

/// The descriptor is [lifted](OwnedFd::lift).
pub(crate) fn pidfd_open(pid: i32, flags: u32) -> Result<OwnedFd> {
    // SAFETY: no argument is a pointer.
    unsafe { super::fd::opened(call!(PIDFD_OPEN, pid, flags)) }?.lift()
}

#[inline]
pub(crate) fn getuid() -> Result<u32> {
    own_id(nr::GETUID, nr::GETRESUID, 0)
}

#[inline]
pub(crate) fn geteuid() -> Result<u32> {
    own_id(nr::GETEUID, nr::GETRESUID, 1)
}

#[inline]
pub(crate) fn getegid() -> Result<u32> {
    own_id(nr::GETEGID, nr::GETRESGID, 1)
}

/// The real, effective and saved uids.
pub(crate) fn getresuid() -> Result<[u32; 3]> {
    let mut ids = [0u32; 3];
    // SAFETY: the kernel writes one id through each pointer.
    unsafe { shared_call(nr::GETRESUID, ids.each_mut().map(|id| &raw mut *id as usize)) }?;
    Ok(ids)
}

/// In a 32-bit register, the highest 4095 ids look like errors. There `get_three`, which writes the
/// real, effective and saved ids to memory, tells such an id from a filter's refusal.
#[inline]
fn own_id(get_one: u32, get_three: u32, index: usize) -> Result<u32> {
    // SAFETY: the call takes nothing.
    match unsafe { syscall(get_one, []) } {
        Err(errno) if usize::BITS == 32 => {
            let (id, mut ids) = (-errno.as_raw() as u32, [0u32; 3]);
            // SAFETY: the kernel writes one id through each pointer.
            unsafe { shared_call(get_three, ids.each_mut().map(|id| &raw mut *id as usize)) }?;
            if ids.get(index) == Some(&id) { Ok(id) } else { Err(errno) }
        }
        result => result.map(|id| id as u32),
    }
}

/// The PID behind a pidfd, since Linux 6.13. linux-raw-sys lacks `PIDFD_GET_INFO`.
///
/// # Safety
/// `pidfd` is a pidfd. Another kind of file could give the request another meaning.
pub(crate) unsafe fn pidfd_info(pidfd: BorrowedFd<'_>) -> Result<PidfdInfo> {
    const EXIT: u64 = 1 << 3;
    // `_IOWR(0xff, 11)` for the first 64 bytes of `pidfd_info`, which is this number on every port.
    const GET_INFO: u32 = 0xc040_ff0b;
    #[repr(C)]
    struct Info(u64, [i32; 14]);
    let mut info = Info(EXIT, [0; 14]);
    // SAFETY: the kernel writes at most those 64 bytes.
    unsafe { call!(IOCTL, pidfd.as_raw_fd(), GET_INFO, &raw mut info) }?;
    let Info(mask, words) = info;
    Ok(PidfdInfo {
        pid: words[2],
        parent: words[4],
        status: (mask & EXIT != 0).then_some(words[13]),
    })
}

pub(crate) struct PidfdInfo {
    pub pid: i32,
    pub parent: i32,
    /// From Linux 6.15, the wait status of a process that has been reaped.
    pub status: Option<i32>,
}

#[inline]
pub(crate) fn exit_group(code: i32) -> ! {
    loop {
        // SAFETY: neither call returns, unless a filter refuses it.
        let _ = unsafe { call!(EXIT_GROUP, code).and(call!(EXIT, code)) };
    }
}

/// Calls clone3 with an address that no process has mapped. A kernel answers `EFAULT`.
pub(crate) fn probe_clone3() -> Result {
    // SAFETY: the call fails before it makes anything.
    unsafe { shared_call(k::__NR_clone3, [!0xfff, size_of::<k::clone_args>()]) }.map(drop)
}

/// Whether the calling thread's children may be born in another PID namespace than its own.
///
/// The kernel refuses such a caller a new thread, with `EINVAL`, before it looks at the thread's id or
/// its cgroup. Unlike a look at /proc, this works everywhere that clone3 does.
pub(crate) fn has_pending_pid_namespace() -> bool {
    let flags = u64::from(k::CLONE_THREAD | k::CLONE_SIGHAND | k::CLONE_VM | k::CLONE_FILES)
        | k::CLONE_INTO_CGROUP;
    let init = 1i32;
    // SAFETY: the structure is plain integers, and the kernel only reads. It makes no thread, for two
    // reasons: the id 1 is always taken, and no descriptor can have this number.
    unsafe {
        let (set_tid, cgroup) = (&raw const init as usize as u64, i32::MAX as u64);
        let args = k::clone_args { flags, set_tid, set_tid_size: 1, cgroup, ..mem::zeroed() };
        let result = shared_call(k::__NR_clone3, [&raw const args as usize, size_of_val(&args)]);
        result == Err(Errno::INVAL)
    }
}

pub(crate) fn monotonic_time() -> Result<Duration> {
    monotonic_nanos().map(Duration::from_nanos)
}

#[inline]
pub(crate) fn monotonic_nanos() -> Result<u64> {
    let mut time = k::__kernel_timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the kernel writes one timespec.
    unsafe { call!(CLOCK_GETTIME, k::CLOCK_MONOTONIC, &raw mut time) }?;
    Ok((time.tv_sec as u64).wrapping_mul(1_000_000_000).wrapping_add(time.tv_nsec as u64))
}

/// The kernel's release, such as `6.1.0-9-amd64`, padded with zeros.
pub(crate) fn kernel_release() -> Result<[u8; 65]> {
    // SAFETY: the structure is plain bytes, and the kernel writes one.
    unsafe {
        let mut names: system::new_utsname = mem::zeroed();
        call!(UNAME, &raw mut names)?;
        Ok(names.release.map(|byte| byte as _))
    }
}

pub(crate) fn sethostname(name: &[u8]) -> Result {
    let len = name.len().min(i32::MAX as usize);
    // SAFETY: the kernel reads within the slice.
    unsafe { call!(SETHOSTNAME, name.as_ptr(), len) }.map(drop)
}

pub(crate) fn setgroups(groups: &[u32]) -> Result {
    let len = groups.len().min(i32::MAX as usize);
    // SAFETY: the kernel reads within the slice.
    unsafe { call!(SETGROUPS, len, groups.as_ptr()) }.map(drop)
}

/// The soft and the hard limit.
pub(crate) fn limit(resource: u32) -> Result<[u64; 2]> {
    let mut limit = [0; 2];
    // SAFETY: the kernel writes one `rlimit64`, which is these two numbers.
    unsafe { call!(PRLIMIT64, 0, resource, 0, &raw mut limit) }.map(|_| limit)
}

pub(crate) fn set_limit(resource: u32, soft: u64, hard: u64) -> Result {
    let limit = rlimit64 { rlim_cur: soft, rlim_max: hard };
    // SAFETY: the kernel reads one limit.
    unsafe { call!(PRLIMIT64, 0, resource, &raw const limit) }.map(drop)
}

/// Raises the hard limit of another process, if it is lower.
pub(crate) fn raise_limit_of(pid: i32, resource: u32, hard: u64) -> Result {
    let mut limit = rlimit64 { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the kernel writes one limit, and then reads one.
    unsafe {
        call!(PRLIMIT64, pid, resource, 0, &raw mut limit)?;
        limit.rlim_max = limit.rlim_max.max(hard);
        call!(PRLIMIT64, pid, resource, &raw const limit).map(drop)
    }
}

pub(crate) fn set_personality(persona: u32) -> Result {
    // SAFETY: the argument is no pointer.
    unsafe { syscall(k::__NR_personality, [persona as usize]) }.map(drop)
}

pub(crate) fn sched_setscheduler(pid: i32, policy: u32, priority: i32) -> Result {
    // SAFETY: the kernel reads a `sched_param`, which is one integer.
    unsafe { call!(SCHED_SETSCHEDULER, pid, policy, &raw const priority) }.map(drop)
}

pub(crate) fn trace_me() -> Result {
    // SAFETY: this request takes nothing.
    unsafe { call!(PTRACE, ptrace::PTRACE_TRACEME) }.map(drop)
}

/// The requests of `prctl` that the crate makes, none of which takes a pointer.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Prctl {
    Ambient = prctl::PR_CAP_AMBIENT,
    BoundingDrop = prctl::PR_CAPBSET_DROP,
    BoundingRead = prctl::PR_CAPBSET_READ,
    Dumpable = prctl::PR_SET_DUMPABLE,
    GetNoNewPrivs = prctl::PR_GET_NO_NEW_PRIVS,
    GetSecurebits = prctl::PR_GET_SECUREBITS,
    GetSeccomp = prctl::PR_GET_SECCOMP,
    KeepCaps = prctl::PR_SET_KEEPCAPS,
    NoNewPrivs = prctl::PR_SET_NO_NEW_PRIVS,
    ParentDeathSignal = prctl::PR_SET_PDEATHSIG,
    Securebits = prctl::PR_SET_SECUREBITS,
    Subreaper = prctl::PR_SET_CHILD_SUBREAPER,
}

#[inline]
pub(crate) fn prctl(request: Prctl, first: u32, second: u32) -> Result<usize> {
    // SAFETY: no argument is a pointer.
    unsafe { call!(PRCTL, request, first, second) }
}

pub(crate) fn set_thread_name(name: &[u8; 16]) -> Result {
    // SAFETY: the kernel reads at most 16 bytes.
    unsafe { call!(PRCTL, prctl::PR_SET_NAME, name.as_ptr()) }.map(drop)
}
