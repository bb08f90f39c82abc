//! Calls that confine the calling process.

use linux_raw_sys::ptrace::{SECCOMP_SET_MODE_FILTER, sock_filter, sock_fprog};
use linux_raw_sys::{general as k, ioctl, net};

use super::{BorrowedFd, Errno, OwnedFd, Result, syscall};

plain_calls! {
    fn landlock_restrict_self(ruleset: BorrowedFd<'_>) = LANDLOCK_RESTRICT_SELF;
    fn socket(family: u32, kind: u32) -> OwnedFd = SOCKET;
}

/// A filter can answer a call with success, and not make it. Where the state is hard to read back, the call is
/// tried first in a way for which the kernel gives `refusal`. `trial` is the result of that.
pub(crate) fn expect_refusal<T>(trial: Result<T>, refusal: Errno) -> Result {
    match trial {
        Err(errno) if errno == refusal => Ok(()),
        trial => trial.and(Err(Errno::PERM)),
    }
}

pub(crate) fn personality() -> Result<u32> {
    // SAFETY: the argument is no pointer, and this value changes nothing.
    unsafe { syscall(k::__NR_personality, [u32::MAX as usize]) }.map(|persona| persona as u32)
}

/// `filter` is a whole number of instructions, and at most 4096 of them. Gives the number of any listener.
pub(crate) fn install_seccomp_filter(filter: &[u8], flags: u32) -> Result<i32> {
    let len = (filter.len() / size_of::<sock_filter>()) as u16;
    let program = sock_fprog { len, filter: filter.as_ptr().cast_mut().cast() };
    // SAFETY: the kernel only reads, within the slice, and needs no alignment.
    unsafe { call!(SECCOMP, SECCOMP_SET_MODE_FILTER, flags, &raw const program) }
        .map(|fd| fd as i32)
}

pub(crate) fn set_affinity(mask: &[usize]) -> Result {
    // SAFETY: the kernel reads within the slice.
    unsafe { call!(SCHED_SETAFFINITY, 0, size_of_val(mask), mask.as_ptr()) }.map(drop)
}

// linux-raw-sys lacks `linux/ioprio.h`.
const WHO_PROCESS: usize = 1;

pub(crate) fn set_io_priority(pid: i32, priority: usize) -> Result {
    // SAFETY: no argument is a pointer.
    unsafe { syscall(k::__NR_ioprio_set, [WHO_PROCESS, pid as usize, priority]) }.map(drop)
}

pub(crate) fn io_priority() -> Result<usize> {
    // SAFETY: no argument is a pointer.
    unsafe { syscall(k::__NR_ioprio_get, [WHO_PROCESS, 0]) }
}

/// Brings up the loopback device of the network namespace in which `socket` was made.
pub(crate) fn bring_loopback_up(socket: BorrowedFd<'_>) -> Result {
    // SAFETY: the structure is plain data, and these two requests read or write its name and its flags.
    unsafe {
        let mut request: net::ifreq = core::mem::zeroed();
        request.ifr_ifrn.ifrn_name[..2].copy_from_slice(&[b'l' as _, b'o' as _]);
        call!(IOCTL, socket.as_raw_fd(), ioctl::SIOCGIFFLAGS, &raw mut request)?;
        request.ifr_ifru.ifru_flags |= net::net_device_flags::IFF_UP as i16;
        call!(IOCTL, socket.as_raw_fd(), ioctl::SIOCSIFFLAGS, &raw mut request).map(drop)
    }
}
