//! Calls on descriptors and paths.

use core::ffi::{CStr, c_char};
use core::time::Duration;

use linux_raw_sys::general::{self as k, __kernel_timespec, pollfd};
use linux_raw_sys::ioctl;
use static_assertions::assert_eq_size;

use super::{Errno, Result, retry};

/// linux-raw-sys lacks `linux/close_range.h`.
pub(crate) const CLOSE_RANGE_UNSHARE: u32 = 1 << 1;

assert_eq_size!(__kernel_timespec, [i64; 2]);
assert_eq_size!(pollfd, u64);

plain_calls! {
    fn close(fd: i32) = CLOSE;
    fn close_range(first: u32, last: u32, flags: u32) = CLOSE_RANGE;
    fn dup3(fd: i32, target: i32) = DUP3;
    fn fchdir(fd: i32) = FCHDIR;
    fn fcntl(fd: i32, command: u32, value: i32) -> i32 = FCNTL;
    fn umask(mask: u32) -> u32 = UMASK;
}

pub(crate) fn dup3_close_on_exec(fd: i32, target: i32) -> Result {
    // SAFETY: no argument is a pointer.
    unsafe { call!(DUP3, fd, target, k::O_CLOEXEC) }.map(drop)
}

#[inline]
pub(crate) fn open(path: &CStr, flags: u32, mode: u32) -> Result<i32> {
    open_at(k::AT_FDCWD, path, flags, mode)
}

pub(crate) fn open_at(directory: i32, path: &CStr, flags: u32, mode: u32) -> Result<i32> {
    let flags = flags | k::O_LARGEFILE;
    // SAFETY: the kernel reads a C string.
    retry(|| unsafe { call!(OPENAT, directory, path.as_ptr(), flags, mode) }).map(|fd| fd as i32)
}

/// openat2, from Linux 5.6. Unlike `openat` it refuses flags and modes that it would ignore.
pub(crate) fn open_resolving(
    directory: i32,
    path: &CStr,
    flags: u32,
    mode: u32,
    resolve: u32,
) -> Result<i32> {
    let how = k::open_how { flags: flags.into(), mode: mode.into(), resolve: resolve.into() };
    let args =
        [directory as usize, path.as_ptr() as usize, &raw const how as usize, size_of_val(&how)];
    // SAFETY: the kernel reads a C string and one `open_how`.
    retry(|| unsafe { super::syscall(k::__NR_openat2, args) }).map(|fd| fd as i32)
}

/// Whether `errno` came from an old kernel or a filter. The call itself refuses a size of 0 with `EINVAL`.
pub(crate) fn lacks_openat2(errno: Errno) -> bool {
    // SAFETY: the call fails before it reads anything.
    matches!(errno, Errno::NOSYS | Errno::PERM)
        && unsafe { super::syscall(k::__NR_openat2, []) } == Err(errno)
}

/// Whether the real user may execute `path`.
pub(crate) fn may_execute(path: &CStr) -> bool {
    // SAFETY: the kernel reads a C string.
    unsafe { call!(FACCESSAT, k::AT_FDCWD, path.as_ptr(), k::X_OK) }.is_ok()
}

pub(crate) fn pipe() -> Result<[i32; 2]> {
    let mut ends = [0; 2];
    // SAFETY: the kernel writes two descriptors.
    unsafe { call!(PIPE2, &raw mut ends, k::O_CLOEXEC) }.map(|_| ends)
}

pub(crate) fn read(fd: i32, buffer: &mut [u8]) -> Result<usize> {
    // SAFETY: the kernel writes within the buffer.
    retry(|| unsafe { call!(READ, fd, buffer.as_mut_ptr(), buffer.len()) })
}

/// Reads from the start of a file, and leaves its position alone.
pub(crate) fn read_start(fd: i32, buffer: &mut [u8]) -> Result<usize> {
    // SAFETY: the kernel writes within the buffer. An offset of 0 is the same in any port's registers.
    unsafe {
        super::syscall(k::__NR_pread64, [fd as usize, buffer.as_mut_ptr() as usize, buffer.len()])
    }
}

pub(crate) fn write(fd: i32, bytes: &[u8]) -> Result<usize> {
    // SAFETY: the kernel reads within the slice.
    retry(|| unsafe { call!(WRITE, fd, bytes.as_ptr(), bytes.len()) })
}

pub(crate) fn getdents(fd: i32, buffer: &mut [u8]) -> Result<usize> {
    // SAFETY: the kernel writes within the buffer.
    unsafe { call!(GETDENTS64, fd, buffer.as_mut_ptr(), buffer.len()) }
}

pub(crate) fn readlink(directory: i32, path: &CStr, buffer: &mut [u8]) -> Result<usize> {
    // SAFETY: the kernel reads a C string and writes within the buffer.
    unsafe { call!(READLINKAT, directory, path.as_ptr(), buffer.as_mut_ptr(), buffer.len()) }
}

/// Whether `fd` became readable within `timeout`. A negative `fd` makes this a sleep.
pub(crate) fn poll_readable(fd: i32, timeout: Duration) -> Result<bool> {
    let mut entry = pollfd { fd, events: k::POLLIN as i16, revents: 0 };
    let mut limit = __kernel_timespec {
        tv_sec: timeout.as_secs().min(i32::MAX as u64) as i64,
        tv_nsec: timeout.subsec_nanos().into(),
    };
    // With no limit, the kernel sets no timer.
    let limit = if timeout == Duration::MAX { core::ptr::null_mut() } else { &raw mut limit };
    // SAFETY: the kernel updates one entry and the limit, if there is one.
    unsafe { call!(PPOLL, &raw mut entry, 1, limit) }.map(|ready| ready != 0)
}

pub(crate) fn chdir(path: &CStr) -> Result {
    // SAFETY: the kernel reads a C string.
    unsafe { call!(CHDIR, path.as_ptr()) }.map(drop)
}

pub(crate) fn chroot(path: &CStr) -> Result {
    // SAFETY: the kernel reads a C string.
    unsafe { call!(CHROOT, path.as_ptr()) }.map(drop)
}

pub(crate) fn take_terminal(fd: i32) -> Result {
    // SAFETY: this request takes an integer.
    unsafe { call!(IOCTL, fd, ioctl::TIOCSCTTY, 0) }.map(drop)
}

pub(crate) fn give_up_terminal(fd: i32) -> Result {
    // SAFETY: this request takes nothing.
    unsafe { call!(IOCTL, fd, ioctl::TIOCNOTTY) }.map(drop)
}

pub(crate) fn tcgetpgrp(fd: i32) -> Result<i32> {
    let mut group = 0;
    // SAFETY: the kernel writes one `pid_t`.
    unsafe { call!(IOCTL, fd, ioctl::TIOCGPGRP, &raw mut group) }.map(|_| group)
}

pub(crate) fn tcsetpgrp(fd: i32, group: i32) -> Result {
    // SAFETY: the kernel reads one `pid_t`.
    unsafe { call!(IOCTL, fd, ioctl::TIOCSPGRP, &raw const group) }.map(drop)
}

/// A null-terminated array of C strings.
pub(crate) type Vector = *const *const c_char;

pub(crate) fn execve(path: &CStr, argv: Vector, envp: Vector) -> Result {
    // SAFETY: the kernel only reads, and checks the pointers.
    unsafe { call!(EXECVE, path.as_ptr(), argv, envp) }.map(drop)
}

pub(crate) fn fexecve(fd: i32, argv: Vector, envp: Vector) -> Result {
    // SAFETY: the kernel only reads, and checks the pointers.
    unsafe { call!(EXECVEAT, fd, c"".as_ptr(), argv, envp, k::AT_EMPTY_PATH) }.map(drop)
}
