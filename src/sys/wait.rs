//! Calls that wait: for a child, or for time to pass.

use core::mem::{self, MaybeUninit};
use core::ptr;
use core::time::Duration;

use linux_raw_sys::general as k;
use static_assertions::assert_eq_size;

use super::{BorrowedFd, Errno, Result, retry};

assert_eq_size!(k::siginfo, [u8; 128]);

/// Signal 128 does not fit the seven bits that a wait status has for it. `waitid` reports a child
/// that it killed as having exited with 0, and only `wait4` shows the eighth bit.
const HAS_SIGNAL_128: bool = k::_NSIG >= 128;

/// What `waitid` reports; `pid` is 0 if nothing has happened yet.
pub(crate) struct WaitInfo {
    pub(crate) pid: i32,
    pub(crate) code: i32,
    pub(crate) status: i32,
}

impl WaitInfo {
    /// Decodes a status of `wait4`.
    pub(crate) const fn from_wait_status(pid: i32, raw: i32) -> Self {
        let (code, status) = match (raw >> 8, raw & 0xff) {
            (0xff, 0xff) => (k::CLD_CONTINUED, k::SIGCONT as i32),
            (code, 0) => (k::CLD_EXITED, code),
            (signal @ 1.., 0x7f) => (k::CLD_STOPPED, signal),
            (_, signal @ ..=0x80) => (k::CLD_KILLED, signal),
            (_, signal) => (k::CLD_DUMPED, signal & 0x7f),
        };
        Self { pid, code: code as i32, status }
    }
}

/// Which child a wait is for.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(crate) enum Waitee<'a> {
    Any = k::P_ALL,
    Pid(i32) = k::P_PID,
    Pidfd(BorrowedFd<'a>) = k::P_PIDFD,
}

/// Waits for a child to end, whatever its exit signal.
#[inline]
pub(crate) fn waitid(child: Waitee<'_>, options: u32) -> Result<WaitInfo> {
    if HAS_SIGNAL_128 {
        return waitid_with_usage(child, options, &mut no_usage());
    }
    waitid_once(child, options | k::__WALL, None)
}

/// `ECHILD` unless the child's exit signal is `SIGCHLD`, or with `__WCLONE` unless it is not. This neither
/// waits nor reaps.
pub(crate) fn find_child(child: Waitee<'_>, class: u32) -> Result<WaitInfo> {
    waitid_once(child, class | k::WNOHANG | k::WNOWAIT, None)
}

pub(crate) const fn no_usage() -> k::rusage {
    // SAFETY: the structure is plain integers.
    unsafe { mem::zeroed() }
}

/// As [`waitid`], with the child's resource use.
///
/// It looks before it takes, because in two cases only `wait4` has the whole answer: signal 128, and
/// QEMU's user mode, whose `waitid` leaves `usage` alone.
pub(crate) fn waitid_with_usage(
    child: Waitee<'_>,
    options: u32,
    usage: &mut k::rusage,
) -> Result<WaitInfo> {
    let options = options | k::__WALL;
    loop {
        usage.ru_maxrss = -1;
        let seen = waitid_once(child, options | k::WNOWAIT, Some(usage))?;
        if seen.pid == 0 || options & k::WNOWAIT != 0 {
            return Ok(seen);
        }
        let may_be_128 = HAS_SIGNAL_128 && (seen.code as u32, seen.status) == (k::CLD_EXITED, 0);
        let child = if let Waitee::Any = child { Waitee::Pid(seen.pid) } else { child };
        let options = options | k::WNOHANG;
        let taken = (may_be_128 || usage.ru_maxrss == -1)
            .then(|| wait4(seen.pid, options, usage).ok())
            .flatten()
            .map_or_else(|| waitid_once(child, options, Some(usage)), Ok);
        // Another thread may have taken it in between.
        if !matches!(taken, Ok(WaitInfo { pid: 0, .. }) | Err(Errno::CHILD)) {
            return taken;
        }
    }
}

#[inline(never)]
fn waitid_once(child: Waitee<'_>, options: u32, usage: Option<&mut k::rusage>) -> Result<WaitInfo> {
    let (kind, id) = match child {
        Waitee::Any => (k::P_ALL, 0),
        Waitee::Pid(pid) => (k::P_PID, pid),
        Waitee::Pidfd(pidfd) => (k::P_PIDFD, pidfd.as_raw_fd()),
    };
    let options = options | k::WEXITED;
    let usage = usage.map_or(ptr::null_mut(), ptr::from_mut);
    let mut info = MaybeUninit::<k::siginfo>::uninit();
    // SAFETY: the kernel writes at most one `siginfo`, and `usage` unless that is null. The three fields are of
    // its form for a child, and have values even if a filter only pretends.
    unsafe {
        let fields = &raw mut (*info.as_mut_ptr()).__bindgen_anon_1.__bindgen_anon_1;
        let child = &raw mut (*fields)._sifields._sigchld;
        ((*child)._pid, (*fields).si_code, (*child)._status) = (0, 0, 0);
        retry(|| call!(WAITID, kind, id, fields, options, usage))?;
        Ok(WaitInfo { pid: (*child)._pid, code: (*fields).si_code, status: (*child)._status })
    }
}

fn wait4(pid: i32, options: u32, usage: &mut k::rusage) -> Result<WaitInfo> {
    let (mut status, options) = (0, options & !k::WEXITED);
    // SAFETY: the kernel writes one status and one `rusage`.
    let pid = unsafe { call!(WAIT4, pid, &raw mut status, options, ptr::from_mut(usage)) }?;
    Ok(WaitInfo::from_wait_status(pid as i32, status))
}

/// A timeout as the kernel takes it, cut to 68 years.
pub(super) fn timespec(time: Duration) -> k::__kernel_timespec {
    let tv_sec = time.as_secs().min(i32::MAX as u64) as i64;
    k::__kernel_timespec { tv_sec, tv_nsec: time.subsec_nanos().into() }
}

/// Sleeps for 2 ms, or `at_most`, where there is no descriptor to sleep on. A handler ends it early.
///
/// It polls no entry, since `ppoll` refuses more of them than `RLIMIT_NOFILE`, which can be 0.
pub(crate) fn pause_briefly(at_most: Duration) -> Result {
    const MOST: u32 = 2_000_000;
    let nanos = if at_most.as_secs() == 0 { at_most.subsec_nanos().min(MOST) } else { MOST };
    let mut time = timespec(Duration::new(0, nanos));
    // SAFETY: the kernel updates the timeout.
    match unsafe { call!(PPOLL, 0, 0, &raw mut time) } {
        Err(Errno::INTR) => Ok(()),
        result => result.map(drop),
    }
}
